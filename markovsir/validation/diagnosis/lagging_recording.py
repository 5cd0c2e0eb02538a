"""Detection of a simulator that writes at most one row of its grid for each event."""

import numpy as np

from markovsir.numbers.arithmetic import FLOAT
from markovsir.validation.aggregation import totals
from markovsir.validation.data.paths import Paths
from markovsir.validation.hypothesis import Hypothesis

#: The model must expect at least this many rows to repeat the row before, and at most this share of them may be seen.
_FEWEST_EXPECTED, _MOST_SEEN = 10, 0.2


def lagging(paths: Paths, hypothesis: Hypothesis) -> str | None:
    """Describe the evidence for this fault, or return None if there is none.

    Such a simulator has an event between any two rows, whereas the model often has none.
    """
    has_rates = paths.view.tells_state or (paths.view.is_whole and not hypothesis.groups)
    if (
        paths.grid is None
        or hypothesis.has_fixed_period
        or hypothesis.epidemic.chain.is_timed
        or not has_rates
    ):
        return None
    # A run's last row may have been added after its loop.
    is_inner = ~paths.is_first[1:] & ~np.append(paths.is_first[2:], True) & ~paths.is_ended[paths.state[:-1]]
    before, after, gaps = paths.state[:-1][is_inner], paths.state[1:][is_inner], np.diff(paths.time)[is_inner]
    source, _, rate = hypothesis.epidemic.chain.transitions(paths.states, FLOAT)
    expected = float(np.exp(-totals(source, rate, paths.is_ended.size)[before] * gaps).sum())
    seen = int(np.count_nonzero(before == after))
    if expected < _FEWEST_EXPECTED or seen > _MOST_SEEN * expected:
        return None
    return f"{seen:,} rows repeat the row before, where {expected:,.0f} would have had no event"

"""Observations of simulated runs, drawn at random."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Numbers
from markovsir.chains.chain import Chain
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.expressions.pieces import TIME
from markovsir.numbers.arithmetic import as_typed
from markovsir.observations.measurement import counts_of_moves, measurements
from markovsir.observations.observation import Observation


def drawn_columns(
    observation: Observation,
    epidemic: Epidemic[Chain],
    value_at: Callable[[Floats, str], Numbers],
    runs: int,
    times: Any,
    rng: np.random.Generator,
) -> dict[str, Numbers]:
    """A row for each run and time. `value_at` gives a count in each run, at times since the start."""
    if taken := sorted(observation.columns.keys() & {"run", "time"}):
        raise InvalidModel(
            f"{taken[0]} is a column of its own in the table, so it cannot be observed. Rename it."
        )
    written = checks.floats("times", times).ravel()
    if not (
        written.size and np.isfinite(written).all() and all(a < b for a, b in itertools.pairwise(written))
    ):
        raise InvalidModel(
            f"times must be finite numbers that rise, as in [1, 2, 3], not {checks.shown(times)}."
        )
    since = [as_typed(time) - _origin(observation.t0) for time in written.tolist()]
    if since[0] < 0:
        raise InvalidModel(f"The time {written[0]:g} is before t0, when the model starts. Give later times.")

    measured = measurements(observation, epidemic)
    names = list(dict.fromkeys(name for each in measured for name in each.names if name != TIME))
    counts = np.zeros((max(len(names), 1), runs, written.size), np.int64)
    for k, name in enumerate(names):
        so_far = value_at(np.array(since, float), name)
        counts[k] = np.diff(so_far, prepend=0) if name in counts_of_moves(measured) else so_far

    columns: dict[str, Numbers] = {
        "run": np.repeat(np.arange(runs), written.size),
        "time": np.tile(written, runs),
    }
    for each in measured:
        each, values = each.bound({name: k for k, name in enumerate(names)}), np.empty((runs, written.size))
        for k, time in enumerate(since):
            arguments = each.at(epidemic.chain.time + time).values(counts[:, :, k])
            values[:, k] = each.column.distribution.frozen(arguments).rvs(size=runs, random_state=rng)
        columns[each.column.name] = values.ravel().astype(
            np.int64 if (values == np.floor(values)).all() else float
        )
    return columns


def _origin(t0: Any) -> Fraction:
    """Beside a t0 that is a date, such as "2024-03-31" or "20240331", numbers are days since then."""
    if not (isinstance(t0, str) and len(t0.strip()) == len("20240331") and t0.strip().isdecimal()):
        with suppress(InvalidModel):
            return as_typed(checks.real("t0", t0))
    return Fraction(0)

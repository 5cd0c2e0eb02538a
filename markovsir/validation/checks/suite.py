"""Running every test on one hypothesis, and sharing alpha between them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from markovsir.arrays import Numbers
from markovsir.errors import TooLarge
from markovsir.results.runs import Runs
from markovsir.validation.checks.samples import Sample
from markovsir.validation.evidence import Evidence, Finding, shared
from markovsir.validation.hypothesis import (
    DURATION,
    FINAL_SIZE,
    PEAK,
    Hypothesis,
    Statistic,
    Unaffordable,
)

#: If a distribution cannot be solved, runs are simulated instead. These are the number for each of the user's
#: runs, the range to which the total is clipped, and the smallest total that is still used.
_SIMULATED_EACH, _WANTED, _FEWEST = 5, (2000, 200_000), 100


def shares(evidence: Sequence[Evidence], total: float = 1.0) -> dict[Evidence, float]:
    """Split `total` equally between the kinds of data, and then equally within each kind."""
    kinds = Counter(each.data for each in evidence)
    return {each: total / len(kinds) / kinds[each.data] for each in evidence}


def pooled(findings: dict[Evidence, list[Finding]], total: float = 1.0) -> list[Finding]:
    return [
        finding
        for each, share in shares(list(findings), total).items()
        for finding in shared(findings[each], share)
    ]


def by_simulation(
    samples: Sequence[Sample], hypothesis: Hypothesis, rng: np.random.Generator
) -> tuple[dict[Evidence, list[Finding]], int]:
    """Test the samples against as many simulated runs as the limits allow. Return the findings and that number."""
    times = sorted({time for sample in samples for time in sample.statistic.times})
    if hypothesis.groups and hypothesis.is_conditioned:
        raise Unaffordable("Under a condition, only the model's own compartments are simulated.")
    count = int(np.clip(_SIMULATED_EACH * max(sample.size for sample in samples), *_WANTED))
    while True:
        try:
            runs = hypothesis.observed.simulate(count, rng=rng, times=times or None, **hypothesis.limits)
            if hypothesis.groups and any(sample.statistic == PEAK for sample in samples):
                # The peak refers to the model's own I, which may differ from a group that is named I.
                runs.peak = hypothesis.model.simulate(count, rng=rng, **hypothesis.limits).peak
        except TooLarge as error:
            if (count := count // 2) < _FEWEST:
                raise Unaffordable(str(error)) from None
        else:
            return {
                sample: sample.against(_values(runs, sample.statistic, times)) for sample in samples
            }, count


def _values(runs: Runs, statistic: Statistic, times: list[float]) -> Numbers:
    if statistic.time is not None:
        return np.asarray(runs.paths[statistic.name].to_numpy()[times.index(statistic.time) :: len(times)])
    if statistic == DURATION:
        return runs.duration * (1 - 1e-9)  # A time on a step belongs to the cell that ends there.
    return runs.final_size if statistic == FINAL_SIZE else runs.peak

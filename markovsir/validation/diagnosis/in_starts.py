"""Faults in how a run starts."""

from fractions import Fraction

import numpy as np

from markovsir.models.faulty import people
from markovsir.models.faulty.people import Seeding
from markovsir.models.interface import original_of, unconditioned
from markovsir.validation.diagnosis.alternatives import Alternative, Alternatives, Failure
from markovsir.validation.hypothesis import FINAL_SIZE, PEAK, Hypothesis

_ADVICE = "Look at the initial state. The population counts everybody, the initial infectives included."


def initial_cases(failure: Failure) -> Alternatives:
    own, seeding = failure.hypothesis, Seeding.of(failure.model)
    if failure.observations.paths:
        yield from _as_in_the_rows(failure, failure.observations.paths.start)
    elif seeding:
        if "final_size" in failure.observations.summaries and (cases := own.infected_at_start[0]):
            finding = "leave the initial infectives out of the final size"
            remedy = f"Add {cases} to each, or count N - S at the end."
            yield Alternative(finding, remedy, own.but(uncounted=cases), {"uncounted": cases})
        if failure.has("infected"):
            size = failure.inner.population
            finding = f"start with {size} susceptibles beside the infectives"
            yield from failure.changed(finding, _ADVICE, {"population": size + seeding.count})
        most = min(seeding.room, 100 * max(seeding.count, 1))
        count = failure.fitter.whole(lambda count: failure.as_if(seeding.with_cases(count)), 1, most)
        if count != seeding.count:
            finding, other = f"start with {count} infected, not {seeding.count}", seeding.with_cases(count)
            yield Alternative(finding, _ADVICE, failure.as_if(other), {"infected": count}, 1)


def random_start(failure: Failure) -> Alternatives:
    if not (seeding := Seeding.of(failure.model)):
        return
    finding, paths = "start with a random number of initial cases", failure.observations.paths
    remedy = "as infected=" if failure.has("infected") else "by starting_from"
    advice = f"Look at how the first cases are drawn, or give the model that distribution {remedy}."
    if anywhere := people.at_random_nodes(failure.model):
        remedy = "Look at how the first cases are placed, or leave infected= out of on_graph."
        yield Alternative("start at nodes that it draws at random", remedy, failure.as_if(anywhere), {})
    if paths and seeding.compartment in paths.counts and not paths.time[paths.first].any():
        counts, runs = np.unique(
            paths.counts[seeding.compartment][paths.state[paths.first]], return_counts=True
        )
        if counts.size > 1:
            law = {
                int(count): Fraction(int(each), len(paths)) for count, each in zip(counts, runs, strict=True)
            }
            values = {"infected": {count: float(share) for count, share in law.items()}}
            other = failure.as_if(seeding.with_cases(law))
            yield Alternative(
                f"{finding}, from {counts[0]} to {counts[-1]}", advice, other, values, counts.size - 1
            )
        return

    def independent(factors: list[float]) -> Hypothesis:
        from scipy.stats import binom

        return failure.as_if(seeding.with_cases(binom(seeding.room, min(factors[0] / seeding.room, 1))))

    def uniform(most: int) -> Hypothesis:
        return failure.as_if(seeding.with_cases(range(1, most + 1)))

    # Seeding each person independently gives runs without a case. Without those, a uniform number is tried.
    if any(each.floor == 0 for each in failure.observations.samples if each.statistic in (FINAL_SIZE, PEAK)):
        (mean,) = failure.fitter.factors(independent, 1)
        finding += f", infecting each person with the probability {mean / seeding.room:.3g}"
        yield Alternative(finding, advice, independent([mean]), {"mean": mean}, 1)
    else:
        most = failure.fitter.whole(uniform, 2, min(seeding.room, 100))
        yield Alternative(f"{finding}, from 1 to {most}", advice, uniform(most), {"most": most}, 1)


def _as_in_the_rows(failure: Failure, start: dict[str, int]) -> Alternatives:
    own, model = failure.hypothesis, failure.model
    is_fixed = unconditioned(model) is original_of(model) and isinstance(
        vars(failure.inner).get("infected", 0), int
    )
    if is_fixed and (variant := people.starting_with(model, start, own.epidemic)):
        other = failure.as_if(variant)
        # The paths' final sizes were counted from the model's own start.
        shift = other.infected_at_start[0] - own.infected_at_start[0]
        if "S" in own.epidemic.totals:
            shift += people.at_start(other.epidemic, "S") - people.at_start(own.epidemic, "S")
        finding = f"start with {', '.join(f'{each}={count}' for each, count in start.items())}"
        yield Alternative(finding, _ADVICE, other.but(uncounted=shift), dict(start))

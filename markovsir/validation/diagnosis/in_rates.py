"""Faults in the rates: their values, their units and their formulas."""

import math
from collections.abc import Callable

from markovsir.models.compartmental import Compartmental
from markovsir.models.faulty import formulas, layers, rates
from markovsir.models.interface import nodes_of
from markovsir.models.reed_frost import ReedFrost
from markovsir.models.tuckwell_williams import TuckwellWilliams
from markovsir.validation.diagnosis.alternatives import Alternative, Alternatives, Failure
from markovsir.validation.hypothesis import Hypothesis

#: On a graph the states are about (stages + 2) to the power of the nodes, so few stages are tried there.
_STAGES, _STAGES_ON_A_GRAPH = (2, 3, 4, 5, 6, 8, 10, 20), (2, 3)
_UNITS = {7: ("day", "week"), 12: ("month", "year"), 24: ("hour", "day"), 365: ("day", "year")}
#: Factors on all rates that have a usual cause.
_LOGARITHMS = {
    math.log(base): f"A wait that is drawn with log{base} in place of the natural logarithm does that."
    for base in (2, 10)
}
_OTHER_UNITS = {
    factor: f"Rates per {rate} that are used as rates per {used} do that."
    for count, (short, long) in _UNITS.items()
    for factor, rate, used in [(1 / count, short, long), (count, long, short)]
}
#: A usual factor is tested if its logarithm is this near to that of the fitted one.
_NEAR = 0.2


def one_parameter(failure: Failure) -> Alternatives:
    for name in failure.hypothesis.parameters:
        yield _refitted(failure, [name])


def all_parameters(failure: Failure) -> Alternatives:
    if 1 < len(names := list(failure.hypothesis.parameters)) <= 3:
        yield _refitted(failure, names)


def one_factor(failure: Failure) -> Alternatives:
    hypothesis, model = failure.hypothesis, failure.model
    is_stepped = layers.steps_of(model) is not None
    # In continuous time, only data with times can show it.
    if not (is_stepped or (not hypothesis.step and failure.observations.time_step is not None)):
        return
    is_named = not isinstance(failure.inner, Compartmental)
    are_rates = is_named and not hypothesis.epidemic.definitions

    def scaled(factor: float) -> Hypothesis:
        if are_rates:
            return hypothesis.scaled(dict.fromkeys(hypothesis.parameters, factor))
        return failure.as_if(rates.all_scaled(model, factor))

    def alternative(factor: float, advice: str, fitted: int) -> Alternative:
        values = {"factor": factor} | (scaled(factor).parameters if are_rates else {})
        return Alternative(f"multiply all rates by {factor:.4g}", advice, scaled(factor), values, fitted)

    (best,) = failure.fitter.factors(lambda factors: scaled(factors[0]), 1)
    yield alternative(best, "Check the unit of time, and the logarithm that makes a wait.", 1)
    causes = _OTHER_UNITS | ({} if is_stepped else _LOGARITHMS)
    if is_stepped and hypothesis.step != 1:
        causes[1 / hypothesis.step] = "Leaving dt out of the probabilities does that."
    for factor, cause in causes.items():
        if abs(math.log(factor / best)) < _NEAR:
            yield alternative(factor, cause, 0)


def rate_for_period(failure: Failure) -> Alternatives:
    advice = "NumPy's exponential takes the mean, and random.expovariate the rate."
    own = failure.hypothesis.parameters
    for names in _each_and_all([name for name in own if name in ("gamma", "sigma") and own[name] != 1]):
        finding = f"use {' and '.join(f'{name} where 1/{name} belongs' for name in names)}"
        yield from failure.changed(finding, advice, {name: 1 / own[name] for name in names})


def rate_or_probability(failure: Failure) -> Alternatives:
    own, unit = failure.hypothesis.parameters, failure.hypothesis.step or 1
    advice = (
        "A rate r gives the probability p = 1 - exp(-r*dt) in a time dt, and r = -log(1 - p)/dt. Look for a "
        "conversion that is missing, or that is made where none belongs."
    )
    conversions: dict[str, Callable[[float], float]] = {
        "a probability as a rate": lambda value: -math.expm1(-value),
        "a rate as a probability": lambda value: -math.log1p(-value) if value < 1 else math.nan,
    }
    for what, convert in conversions.items():
        other = {name: convert(value * unit) / unit for name, value in own.items() if value > 0}
        for names in _each_and_all([name for name, value in other.items() if not math.isnan(value)]):
            changes = {name: other[name] for name in names}
            yield from failure.changed(f"use {what}, which gives {_in_place(changes, own)}", advice, changes)


def missing_count(failure: Failure) -> Alternatives:
    advice = (
        "The rate of an event is that of the whole population, such as gamma*I, and not that of one person."
    )
    for flow, name, variant in rates.without_a_count(failure.model):
        finding = f"leave the count {name} out of the rate of {flow}"
        yield Alternative(finding, advice, failure.as_if(variant), {"transition": flow, "count": name})


def wrong_count(failure: Failure) -> Alternatives:
    advice = "Compute every rate again after each event or step, from the counts themselves."
    for flow, name, used, variant in rates.with_another_count(failure.model):
        finding = f"use {used} in place of the count {name} in the rate of {flow}"
        yield Alternative(
            finding, advice, failure.as_if(variant), {"transition": flow, "count": name, "used": used}
        )


def swapped_events(failure: Failure) -> Alternatives:
    advice = "Look for > in place of <, or for rates and events that are listed in different orders."
    for pair, variant in rates.swapped(failure.model):
        finding = f"choose {pair[0]} with the probability of {pair[1]}, and the reverse"
        yield Alternative(finding, advice, failure.as_if(variant), {"transitions": pair})


def event_choice(failure: Failure) -> Alternatives:
    advice = "Compare the random number with rate/total, or multiply it by the total rate."
    for order, variant in rates.chosen_without_total(failure.model):
        finding = f"choose an event without dividing by the total rate, with {order[0]} first"
        yield Alternative(finding, advice, failure.as_if(variant), {"order": order})


def period_shape(failure: Failure) -> Alternatives:
    model = failure.inner
    advice = "Look at when an infective recovers: on the day of infection, or a day after the period."
    if isinstance(model, TuckwellWilliams) and model.infectious_period < math.inf:
        for period in (model.infectious_period - 1, model.infectious_period + 1):
            finding = f"keep people infectious for {period} days, not {model.infectious_period}"
            yield from failure.changed(finding, advice, {"infectious_period": period})
    elif isinstance(model, ReedFrost) and not model.community:
        longer = failure.with_inner(formulas.two_generations(model))
        yield Alternative(
            "keep people infectious for 2 steps, not 1", advice, longer, {"infectious_period": 2}
        )
    elif failure.has("stages"):
        yield from _other_stages(failure, model.stages)


def _other_stages(failure: Failure, own: float) -> Alternatives:
    advice = "Look at how the infectious period is drawn, or give the model those stages."
    plain = {"infectivity": None} if failure.has("infectivity") else {}
    for stages, shape, value in [(1, "an exponential", 1), (math.inf, "a fixed", "inf")]:
        if stages != own:
            for each in failure.changed(
                f"use {shape} infectious period", advice, {"stages": stages, **plain}
            ):
                yield each._replace(values={"stages": value})

    def staged(k: int) -> Hypothesis:
        """Under this shorter limit, most numbers of stages are tested on the final size alone.

        Other distributions would be slow, because the chain grows fast with the stages.
        """
        return failure.with_fields(stages=candidates[k], **plain).with_time_share(0.6)

    candidates = [
        count for count in (_STAGES_ON_A_GRAPH if nodes_of(failure.model) else _STAGES) if count != own
    ]
    k = failure.fitter.whole(staged, 0, len(candidates) - 1)
    finding = f"use an infectious period in {candidates[k]} stages"
    yield Alternative(finding, advice, staged(k), {"stages": candidates[k]}, 1)


def _refitted(failure: Failure, names: list[str]) -> Alternative:
    def family(factors: list[float]) -> Hypothesis:
        return failure.hypothesis.scaled(dict(zip(names, factors, strict=True)))

    fitted = family(failure.fitter.factors(family, len(names)))
    values = {name: fitted.parameters[name] for name in names}
    advice = (
        "Check the value that reaches the simulator, its unit of time, and any factor on the rate. "
        "Another formula can look the same until there are more data."
    )
    return Alternative(
        f"use {_in_place(values, failure.hypothesis.parameters)}", advice, fitted, values, len(names)
    )


def _in_place(values: dict[str, float], own: dict[str, float]) -> str:
    return " and ".join(f"{name} = {value:.4g} in place of {own[name]:.4g}" for name, value in values.items())


def _each_and_all(names: list[str]) -> list[list[str]]:
    return [[name] for name in names] + [names] * (len(names) > 1)

"""Faults of a simulator that takes steps in time."""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial

from markovsir.checks import Real
from markovsir.models.faulty import layers, rates, steps
from markovsir.models.interface import step_of
from markovsir.models.stepped import SteppedSIR
from markovsir.numbers.arithmetic import as_typed
from markovsir.validation.diagnosis.alternatives import Alternative, Alternatives, Failure
from markovsir.validation.hypothesis import Hypothesis, Unanswered

#: The numbers of simulator steps per recorded time step that are tried.
_STEPS_PER_ROW = (1, 2, 3, 4, 5, 8, 10, 16, 20, 25, 50, 100)
_RULES = {"linear": "rate*dt", "exponential": "1 - exp(-rate*dt)"}


def time_step(failure: Failure) -> Alternatives:
    if not layers.continuous_of(failure.model):
        return
    if own := layers.steps_of(failure.model):
        (rule,) = _RULES.keys() - {own.rule}
        finding = f"turn a rate into the probability {_RULES[rule]}, not {_RULES[own.rule]}"
        remedy = f"Change that, or give the model the {rule} rule."
        yield Alternative(finding, remedy, _stepped(failure, rule, own.dt), {"rule": rule})
    for rule, step, fitted in _steps(failure):
        finding = f"take steps of dt = {step:.3g}, with the probability {_RULES[rule]}"
        advice = (
            "Look at the step and at how a rate becomes a probability, or give the model that dt and rule."
            if own
            else f"If that is meant, validate against model.stepped({step:.3g}, rule={rule!r}). Otherwise take shorter "
            "steps or exact events."
        )
        yield Alternative(finding, advice, _stepped(failure, rule, step), {"dt": step, "rule": rule}, fitted)


def same_step_exit(failure: Failure) -> Alternatives:
    if not (layers.continuous_of(failure.model) and (names := steps.passable(failure.model))):
        return
    advice = "Make all the draws of a step from the counts at its start, and only then change the counts."
    own, row = layers.steps_of(failure.model), _row_step(failure)
    # In continuous time it is a second fault beside a time step, so it counts as a fitted number.
    tried = [(own.rule, float(step_of(own)))] if own else [(rule, row) for rule in _RULES if row]
    for rule, step in tried:
        for passed in [names] + [[name] for name in names] * (len(names) > 1):
            finding = f"let people leave {' and '.join(passed)} in the step in which they arrive"
            values: dict[str, object] = {"compartments": passed}
            if not own:
                finding = f"take steps of dt = {step:.3g}, with the probability {_RULES[rule]}, and {finding}"
                values |= {"dt": step, "rule": rule}
            other = _stepped(failure, rule, own.dt if own else step, passed)
            yield Alternative(finding, advice, other, values, int(not own))


def step_count(failure: Failure) -> Alternatives:
    model, dt = failure.inner, step_of(failure.model)
    if (own := layers.steps_of(failure.model)) and dt != 1 and not failure.hypothesis.epidemic.chain.is_timed:
        if isinstance(model, SteppedSIR):
            other = failure.with_fields(
                beta=as_typed(model.beta) * dt, gamma=as_typed(model.gamma) * dt, dt=1
            )
        else:
            other = failure.as_if(steps.in_steps(rates.all_scaled(failure.model, dt), 1, own.rule))
        finding = "write the number of the step in place of the time"
        yield Alternative(finding, f"Multiply it by dt = {float(dt):g}.", other, {"dt": 1})
    if failure.hypothesis.step and not failure.observations.paths:
        advice = (
            "The duration is the time of the first row in which nobody is infected, where the start is 0."
        )
        for count, what in [(1, "few"), (-1, "many")]:
            other = failure.hypothesis.but(uncounted_steps=count)
            yield Alternative(
                f"count one step too {what} in the duration", advice, other, {"uncounted": count}
            )


def _stepped(failure: Failure, rule: str, step: Real, passed: Collection[str] = ()) -> Hypothesis:
    return failure.as_if(steps.in_steps(failure.model, step, rule, passed))


def _row_step(failure: Failure) -> float:
    """The step of which all recorded times are multiples, or 0 if they have none that a simulator would take."""
    written = failure.observations.time_step or 0.0
    return written if written > failure.hypothesis.time_scale / 200 else 0.0


def _steps(failure: Failure) -> Iterator[tuple[str, float, int]]:
    """Each rule, with the steps to try and whether they are fitted. One step for each row needs no fit."""
    row = _row_step(failure)
    if row and not failure.hypothesis.step:
        yield from ((rule, row, 0) for rule in _RULES)
    for rule in _RULES if row or failure.observations.time_step is None else ():
        with suppress(Unanswered):
            yield rule, _likeliest_step(failure, partial(_stepped, failure, rule)), 1


def _likeliest_step(failure: Failure, family: Callable[[float], Hypothesis]) -> float:
    """If there are recorded times, it must divide their step."""
    row, scale = _row_step(failure), failure.hypothesis.time_scale
    if not row:
        return scale / 4 * failure.fitter.factors(lambda factors: family(scale / 4 * factors[0]), 1)[0]
    lengths = [row / count for count in _STEPS_PER_ROW if row / count > scale / 200]
    return lengths[failure.fitter.whole(lambda k: family(lengths[k]), 0, len(lengths) - 1)]

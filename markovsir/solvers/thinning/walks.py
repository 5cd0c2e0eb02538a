"""Walks of a window: to given steps, until every path has ended, and into the long run."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains import siphons
from markovsir.chains.quantities import ALWAYS, NEVER, Condition, Quantity
from markovsir.chains.rates import Rates
from markovsir.chains.states import values_at
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.chains.structure import BIRTH
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions import trees
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import UNWATCHED_SECONDS, Job
from markovsir.solvers.thinning.window import Window

#: From the rates that remain, the states in which the answer can change no more.
Settled: TypeAlias = Callable[[SteppedChain, Rates], Condition]

METHOD = "thinning"
LEAST_TOL = 1e-290
#: A walk is forecast once it has taken this many seconds, and if its end is unknown, this many steps.
_SECONDS_TO_FORECAST, _STEPS_TO_FORECAST = 1.0, 2048
#: The long run is reached when doubling the steps moves no more than this probability.
_STEADY = 1e-11
_REMEDY = "a larger tol, a longer dt or a smaller population"


class Ended(NamedTuple):
    """The paths that end at one step, and the probability of those that go on."""

    states: Ints
    probabilities: Floats
    left: float


def job_for(budget: Budget, what: str) -> Job:
    """How far a window spreads is not known beforehand, so the job's limits are checked as it grows."""
    return Job(budget, what, Cost(10.0, UNWATCHED_SECONDS, 0), _REMEDY)


def to_steps(window: Window, steps: list[float], tol: float, budget: Budget) -> Iterator[None]:
    """Yields when the window is at each of the steps."""
    is_still, chain = False, window.chain
    for step in steps:
        while window.steps < step and not is_still:
            seconds = window.seconds
            window.advance(tol * (0.4 / steps[-1] + 0.4 * _share(window.steps)))
            if _is_round(window.steps) and window.steps < steps[-1]:
                is_still = _came_to_rest(window, 0.1 * tol)
            if window.seconds > _SECONDS_TO_FORECAST:
                ahead = steps[-1] - window.steps
                if not (chain.has_cycles or chain.timed_steps > window.steps):
                    ahead = min(ahead, window.steps)
                _admit(budget, "The distribution at a time", ahead * (window.seconds - seconds))
        yield None


def to_the_end(
    window: Window, stop: Condition, settled: Settled, tol: float, budget: Budget, what: str
) -> Iterator[Ended]:
    """Takes out the paths that meet `stop`, have settled or can move no more, at the start and after each step."""
    changes = {step: stop | settled(window.chain, rates) for step, rates in window.chain.remaining_rates()}
    ending, before = NEVER, (1.0, 0.0)
    while True:
        ending = changes.get(window.steps, ending)
        states, probabilities, places = window.listed()
        has_ended = ending.holds(states)
        if _is_round(window.steps):
            has_ended |= are_still(window.chain, window.steps, states)
        window.remove(places[has_ended])
        left = float(probabilities[~has_ended].sum())
        yield Ended(states[:, has_ended], probabilities[has_ended], left)
        # The last paths are cheap to follow, and weigh most in the moments of a time.
        if left <= max(0.003 * tol, 1e-300):
            return
        if _is_round(window.steps):
            if window.steps >= _STEPS_TO_FORECAST and window.seconds > _SECONDS_TO_FORECAST:
                # What is left is taken to go on falling as it has since half as many steps.
                rounds = math.log(left / max(tol, 1e-300)) / max(math.log(before[0] / left), 1e-15)
                going = f"A probability of {left:.3g} has not ended after {window.steps:,} steps. {what}"
                _admit(budget, going, rounds * (window.seconds - before[1]))
            before = left, window.seconds
        window.advance(0.6 * tol * _share(window.steps))


def to_steady_state(
    window: Window, read: Callable[[], tuple[Ints, Floats]], tol: float, budget: Budget
) -> float:
    """Returns how much the last half of the steps has changed the distribution that `read` takes from the window."""
    chain = window.chain
    if chain.timed_steps == math.inf:
        raise InvalidModel("The rates change for ever, so the model has no long run. Give finite times.")
    (states, probabilities), before = read(), 1.0
    for doubling in itertools.count(4):
        seconds = window.seconds
        for _ in to_steps(window, [chain.timed_steps + 2**doubling], tol / doubling**2, budget):
            earlier, (states, probabilities) = (states, probabilities), read()
        moved = float(np.maximum(probabilities - values_at(states, *earlier), 0).sum())
        if moved <= max(_STEADY, tol):
            break
        if window.seconds > _SECONDS_TO_FORECAST and window.steps >= _STEPS_TO_FORECAST:
            rounds = math.log(moved / _STEADY) / max(math.log(before / moved), 1e-15)
            _admit(budget, "The counts have not settled. The long run", rounds * (window.seconds - seconds))
        before = moved
    # The steps so far differ by powers of two, which would hide a cycle with such a period.
    for _ in to_steps(window, [window.steps + 1], 0.01 * tol, budget):
        earlier, (states, probabilities) = (states, probabilities), read()
    if np.maximum(probabilities - values_at(states, *earlier), 0).sum() > 10 * max(_STEADY, tol):
        raise InvalidModel(
            "The counts go round in a cycle for ever, so their distribution has no limit. Give finite times."
        )
    *_, (_, rates) = chain.remaining_rates()
    for k, name in enumerate(chain.continuous.network.species[: chain.stepping.species]):
        count = Quantity((0,) * k + (1,))
        extinct = unable(chain, count, 1, rates) & count.at_most(0)
        # A siphon that nobody leaves, such as the whole of a closed population, never empties.
        can_empty = any(
            all(chain.can_fall(each.quantity) or Condition(((each,),)).holds(states).any() for each in clause)
            for clause in extinct.clauses
        )
        if can_empty and chain.can_fall(count):
            is_alive = (states[k] > 0) & ~are_still(window.chain, window.steps, states)
            if probabilities[is_alive].sum() > 1e3 * max(_STEADY, tol):
                raise TooLarge(
                    f"{name} may die out in the end, but only after more steps than can be taken, so the long run is "
                    "not known. Ask for transient(times) at a late time."
                )
    return moved


def unable(chain: SteppedChain, quantity: Quantity, sign: int, rates: Rates) -> Condition:
    """Where the quantity can never again rise (sign 1), fall (-1), or change (0)."""
    reads = trees.counts_in(quantity.tree)
    finals = [mark.final for mark in chain.marks if mark.coordinate in reads]
    return reduce(operator.and_, finals, siphons.unable(chain.continuous, quantity, sign, rates))


def when_unable(quantity: Quantity, sign: int) -> Settled:
    return lambda chain, rates: unable(chain, quantity, sign, rates)


def when_idle(quantity: Quantity) -> Settled:
    return lambda chain, rates: siphons.idle(chain.continuous, quantity, rates)


def out_of_reach(target: Condition, chain: SteppedChain, rates: Rates) -> Condition:
    failures = (
        [unable(chain, each.quantity, each.sign, rates) & Condition(((each.negated(),),)) for each in clause]
        for clause in target.clauses
    )
    return reduce(operator.and_, (reduce(operator.or_, each, NEVER) for each in failures), ALWAYS)


def are_still(chain: SteppedChain, step: int, states: Ints) -> Mask:
    """Whether nobody can ever move again from each state."""
    is_still = np.full(states.shape[1], step >= chain.timed_steps)
    for exit in chain.stepping.exits:
        is_asked = is_still & (exit.source == BIRTH or states[exit.source] > 0)
        is_still[is_asked] = (
            exit.at(chain.time + step * chain.step).odds(states[:, is_asked]).odds == 0
        ).all(axis=0)
    return is_still


def _came_to_rest(window: Window, tol: float) -> bool:
    """If at most `tol` can still move, that is dropped."""
    states, probabilities, places = window.listed()
    if window.steps < window.chain.timed_steps:
        return False
    is_moving = ~are_still(window.chain, window.steps, states)
    if (moving := float(probabilities[is_moving].sum())) > max(tol, 1e-300):
        return False
    window.remove(places[is_moving])
    window.dropped += 1.001 * moving
    return True


def _is_round(steps: int) -> bool:
    return steps >= 64 and steps.bit_count() == 1


def _share(step: int) -> float:
    """These add up to 1 over all the steps from 0."""
    return 30 / ((step + 30) * (step + 31))


def _admit(budget: Budget, what: str, seconds: float) -> None:
    if seconds > budget.max_seconds:
        budget.admit(what, Cost(0, seconds, 0), _REMEDY)

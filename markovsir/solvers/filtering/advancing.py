"""The distribution of the state after some time, from one that is held as logarithms."""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.chain import Chain
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.chains.gating import switched_off
from markovsir.chains.quantities import NEVER, Condition
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import Start
from markovsir.chains.states import numbered
from markovsir.errors import TooLarge
from markovsir.expressions.pieces import Time
from markovsir.jobs.budget import Budget
from markovsir.numbers.extended import log_sum
from markovsir.numbers.rounding import rounding_bound
from markovsir.solvers.problems import Evolution, LongRun
from markovsir.solvers.schedules.course import Course
from markovsir.solvers.select import solve
from markovsir.solvers.solutions import Accuracy, StateDistribution

#: The logarithms of the probabilities in one start lie within this of one another, so that floats hold them all.
_BAND = 600.0
#: The steps of uniformization, for each person, beyond which an interval is stiff.
_STIFF_STEPS = 1000
NO_ERROR = Accuracy("", 0.0, True)


class LogMasses(NamedTuple):
    """States with the coordinates of a `Start`, one per column, and the logarithms of their masses."""

    states: Ints
    logs: Floats

    def part(self, where: Mask) -> "LogMasses":
        return self if where.all() else LogMasses(self.states.compress(where, 1), self.logs[where])

    def as_start(self, time: Fraction) -> Start:
        return Start(self.states, np.exp(self.logs), time=time)

    def bands(self) -> Iterator[tuple["LogMasses", float]]:
        """Parts whose masses floats can hold together. Each is divided by its sum, whose logarithm comes with it."""
        bands = np.floor((self.logs.max() - self.logs) / _BAND)
        for band in np.unique(bands).tolist():
            states, logs = self.part(bands == band)
            scale = log_sum(logs)
            yield LogMasses(states, logs - scale), scale

    @staticmethod
    def joined(parts: list["LogMasses"]) -> "LogMasses":
        if len(parts) == 1:
            return parts[0]
        states, logs = zip(*parts, strict=True)
        return LogMasses(np.hstack(states), np.concatenate(logs)).merged()

    def merged(self) -> "LogMasses":
        """With each state once."""
        if not self.logs.size:
            return self
        states, numbers = numbered(self.states)
        tops = np.full(states.shape[1], -np.inf)
        np.maximum.at(tops, numbers, self.logs)
        return LogMasses(states, tops + np.log(np.bincount(numbers, np.exp(self.logs - tops[numbers]))))


class Advanced(NamedTuple):
    law: LogMasses
    dropped: float = 0.0
    #: Its `error_bound` is relative to each mass.
    accuracy: Accuracy = NO_ERROR

    def then(self, later: "Advanced") -> "Advanced":
        return Advanced(later.law, self.dropped + later.dropped, added(self.accuracy, later.accuracy))


def added(first: Accuracy, second: Accuracy) -> Accuracy:
    """The accuracy of a product."""
    methods, _, certified = first._joined(second)
    return Accuracy(methods.strip(" +"), first.error_bound + second.error_bound, certified)


def advance(
    chain: Chain,
    law: LogMasses,
    now: Fraction,
    duration: Time,
    stop: Condition,
    budget: Budget,
    tol: float,
    *,
    may_be_stiff: bool = True,
) -> Advanced:
    """From masses that add up to at most 1. About `tol` is dropped, and with a `tol` of 0 nothing, however small.

    Paths that meet `stop` are of no further use, and may be left out. But in the long run they stay where they met it.
    Paths that meet what the chain avoids are always left out.
    """
    found, avoided, chain = Advanced(law), chain.avoided, chain.avoiding(NEVER)
    if tol and duration:
        is_heavy = law.logs > math.log(tol / 4 / law.logs.size)
        found = Advanced(law.part(is_heavy), float(np.exp(law.logs[~is_heavy]).sum()))
    if duration == math.inf:
        found = found.then(
            _solved(chain, found.law, now, LongRun(stop | avoided, needs_states=True), budget, tol)
        )
    elif isinstance(chain, DiscreteChain):
        steps = round(duration / chain.step)
        for stride in [1] * steps if avoided.clauses else [steps] * bool(steps):
            problem = Evolution(np.array([float(stride)]), with_whole_tail=not tol, needs_states=True)
            law = found.law.part(~avoided.holds(found.law.states))
            found = found.then(_solved(chain, law, now, problem, budget, tol * stride / steps))
            now += stride * chain.step
    elif duration:
        assert isinstance(chain, ReactionChain)
        needs_list = not tol or budget.method or (may_be_stiff and is_stiff(chain, now, duration))
        advancing = _piece_by_piece if needs_list else _in_a_window
        found = found.then(advancing(chain, found.law, now, Fraction(duration), stop | avoided, budget, tol))
    return found._replace(law=found.law.part(~avoided.holds(found.law.states)))


def is_stiff(chain: Chain, now: Fraction, duration: Time) -> bool:
    """Whether a window would take so many steps that a list of the states may offer a shortcut."""
    if not isinstance(chain, ReactionChain) or duration == math.inf:
        return False
    if chain.is_timed:
        chain = chain.changed(rates=chain.schedule.piece(now).rates)
    if chain.is_timed or not chain.is_finite:
        return False
    return chain.path_bounds.fastest_rate * duration > _STIFF_STEPS * max(chain.population, 10)


def _in_a_window(
    chain: ReactionChain,
    law: LogMasses,
    now: Fraction,
    duration: Fraction,
    stop: Condition,
    budget: Budget,
    tol: float,
) -> Advanced:
    course = Course(chain.started_from(law.as_start(now)), budget, 3 * tol, stop)
    course.advance(now + duration)
    accuracy = Accuracy(" + ".join(course.methods), course.rounding, course.certified)
    is_held = course.masses > 0
    return Advanced(
        LogMasses(course.states.compress(is_held, 1), np.log(course.masses[is_held])),
        course.dropped,
        accuracy,
    )


def _piece_by_piece(
    chain: ReactionChain,
    law: LogMasses,
    now: Fraction,
    duration: Fraction,
    stop: Condition,
    budget: Budget,
    tol: float,
) -> Advanced:
    """By the solvers that list all the states, from each breakpoint to the next."""
    found, end = Advanced(law), now + duration
    while now < end:
        piece = chain.schedule.piece(now)
        if piece.rates.network.is_timed:
            raise TooLarge(
                "Rates that change smoothly are solved only by the default method, and down to about 1e-290."
            )
        own = chain.changed(rates=switched_off(piece.rates, stop) if stop.clauses else piece.rates)
        until = Fraction(min(end, piece.end))
        problem = Evolution(np.array([float(until - now)]), with_whole_tail=not tol, needs_states=True)
        found, now = found.then(_solved(own, found.law, now, problem, budget, tol)), until
        law = found.law.part(~stop.holds(found.law.states))
        if now == piece.end and chain.network.assigned and law.logs.size:
            at, after = chain.crossed(law.states, now, piece)
            law = LogMasses(after, law.logs).part(~stop.holds(at)).merged()
        found = found._replace(law=law)
    return found


def _solved(
    chain: Chain, law: LogMasses, now: Fraction, problem: Evolution | LongRun, budget: Budget, tol: float
) -> Advanced:
    """Masses of very different sizes are solved apart, and the results are added."""
    if not law.logs.size:
        return Advanced(law)
    parts, dropped, accuracy = [], 0.0, NO_ERROR
    for band, scale in law.bands():
        started = chain.started_from(band.as_start(now))
        solution: Any = solve(started, problem, replace(budget, tol=tol or None))
        states, masses, *_ = _refined(
            solution if isinstance(solution, StateDistribution) else next(solution), tol
        )
        with np.errstate(divide="ignore"):
            logs = np.log(masses.probabilities) if masses.logs is None else masses.logs
        parts.append(LogMasses(started.in_full(states), logs + scale).part(logs > -np.inf))
        dropped += math.exp(scale) * masses.dropped * (masses.logs is None)
        rounding = masses.rounding + rounding_bound(2 * _BAND)
        accuracy = added(accuracy, Accuracy(masses.method, rounding, masses.certified))
    return Advanced(LogMasses.joined(parts), dropped, accuracy)


def _refined(found: StateDistribution, tol: float) -> StateDistribution:
    while found.masses.logs is None and found.masses.dropped > tol and found.refine:
        found = found.refine()
    if not tol and found.masses.logs is None and found.masses.dropped:
        raise TooLarge("This model's probabilities are solved only down to about 1e-290.")
    return found

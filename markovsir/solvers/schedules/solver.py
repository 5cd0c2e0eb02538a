"""The problems of a chain that has triggers, or rates in time."""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from markovsir.chains import siphons
from markovsir.chains.chain import Hidden
from markovsir.chains.quantities import ALWAYS, NEVER, Condition, Quantity
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.reactions import Trigger
from markovsir.chains.starts import Start
from markovsir.errors import InvalidModel
from markovsir.expressions.pieces import has_time
from markovsir.expressions.trees import Operation
from markovsir.numbers.arithmetic import FLOAT, as_typed
from markovsir.numbers.poisson import SMALLEST_TOL
from markovsir.solvers.first_passage import UNIFORMIZATION
from markovsir.solvers.goals import Goal, cannot_happen
from markovsir.solvers.omissions import Omission, with_omission
from markovsir.solvers.problems import (
    Absorption,
    Avoidance,
    Evolution,
    FirstPassage,
    Integral,
    LongRun,
    Maximum,
    PassageTimes,
    PeakTime,
    Problem,
    QuasiStationary,
)
from markovsir.solvers.protocol import DEFAULT_TOL, Solver
from markovsir.solvers.schedules.arrivals import fluxes_of
from markovsir.solvers.schedules.course import INTEGRATION, Course, Settled
from markovsir.solvers.schedules.passage import Arrived, Rest, ScheduledPassage
from markovsir.solvers.schedules.replay import Replay, Values
from markovsir.solvers.schedules.totals import ScheduledTotal
from markovsir.solvers.solutions import Accuracy, Estimate, Masses, Moments, StateDistribution
from markovsir.solvers.trivial import Never

S = TypeVar("S")

#: The relative error that a second pass of the integrator is taken to add.
_REPLAY_ROUNDING = 1e-9
#: The hidden coordinate that holds the largest value so far. Its trigger has the same name.
_RECORD = Hidden("The peak so far")


class TriggerSolver(Solver[ReactionChain]):
    """It fires the triggers of the start, in any arithmetic."""

    chains = ReactionChain
    methods: ClassVar = dict.fromkeys(
        (
            Absorption,
            Maximum,
            FirstPassage,
            Integral,
            PeakTime,
            PassageTimes,
            Evolution,
            LongRun,
            QuasiStationary,
        ),
        (),
    )
    ignores_method = is_general = True

    def unsupported(self, problem: Problem[Any]) -> str | None:
        return None if self.chain.awaits_triggers else "nothing happens at the start"

    def solve(self, problem: Problem[Any]) -> Any:
        return self.solve_other(self.chain.begun, problem)


class ScheduleSolver(Solver[ReactionChain]):
    chains = ReactionChain
    methods: ClassVar = dict.fromkeys((Absorption, Maximum, FirstPassage, Integral, Evolution, LongRun), ())
    ignores_method = is_general = True

    def unsupported(self, problem: Problem[Any]) -> str | None:
        is_timed = self.chain.is_timed or (isinstance(problem, Integral) and has_time(problem.quantity.tree))
        return None if is_timed else "nothing depends on the time"

    def solve(self, problem: Problem[Any]) -> Any:
        if self.budget.arithmetic != FLOAT or self.budget.method:
            asked = (
                f"by method={self.budget.method!r}"
                if self.budget.method
                else f"in {self.budget.arithmetic.name}"
            )
            raise InvalidModel(
                f"What depends on the time t is solved in floats only, and by the default method, not {asked}. "
                "For rates that change at a few times, starting_from(transient) chains one constant model to the next."
            )
        return super().solve(problem)

    def absorption(self, problem: Absorption) -> Masses:
        settled = partial(siphons.unable, self.chain, problem.quantity, 0)
        return self._bounded(self._to_the_end(self.chain, problem, settled, self._tol), problem.quantity)

    def maximum(self, problem: Maximum) -> Masses:
        """A hidden coordinate keeps the largest value so far, by a last trigger."""
        quantity, size = problem.quantity, len(self.chain.initial)
        chain = self.chain.started_from(
            self.chain.start_distribution.extended(partial(_values, quantity)), _RECORD
        )
        record = Trigger(Operation("<", (size, quantity.tree)), ((size, quantity.tree),), _RECORD.name)
        network = replace(chain.network, triggers=(*chain.network.triggers, record))
        so_far = Quantity.from_expression(Operation("max", (size, quantity.tree)), quantity.name, size + 1)
        found = self._to_the_end(
            chain.changed(rates=Rates(network, chain.rates.values)),
            replace(problem, quantity=so_far),
            partial(_without_record, partial(siphons.unable, chain, quantity, 1)),
            self._tol,
        )
        return self._bounded(found, quantity)

    def long_run(self, problem: LongRun) -> StateDistribution:
        species = range(len(self.chain.initial) - len(self.chain.hidden))
        anything = Quantity((), 0, "the state", Operation("max", (*species, Fraction(0))))
        return self._to_the_end(
            self.chain, problem, partial(siphons.unable, self.chain, anything, 0), self._tol
        )

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        return self._evolution(self._tol, problem)

    def first_passage(self, problem: FirstPassage) -> Moments:
        is_blocked_before = partial(self._is_blocked_before, problem.target)
        passage = ScheduledPassage(partial(self._arrived, problem), self.budget.tol, is_blocked_before)
        return passage if passage.is_reached else Never(FLOAT, "The goal is never reached.")

    def integral(self, problem: Integral) -> Moments:
        return ScheduledTotal(partial(self._moments, problem.quantity))

    @property
    def _tol(self) -> float:
        return DEFAULT_TOL / 2 if self.budget.tol is None else self.budget.tol

    def _finished(self, course: Course, settled: Settled) -> ReactionChain:
        """Also what the chain avoids must have been met, or be out of reach."""
        chain = course.chain

        def is_decided(rates: Rates) -> Condition:
            found = settled(rates) & _decided(chain, rates)
            if (
                not _can_hold(found, chain, rates)
                and rates.network.is_timed
                and chain.schedule.remaining(course.time)[1] == math.inf
            ):
                raise InvalidModel(
                    "The rates or the triggers never stop changing, and there is no state in which this answer is "
                    "settled, so it does not exist: there is no long run. Ask for transient(times)."
                )
            return found

        return course.finish(is_decided)

    def _to_the_end(self, chain: ReactionChain, problem: Problem[S], settled: Settled, tol: float) -> S:
        course = Course(chain, self.budget, tol / 2, chain.avoided)
        last = self._finished(course, settled)
        if isinstance(problem, Maximum):
            last = last.changed(rates=_without_record(lambda rates: rates, last.rates))
        dropped = course.dropped / self._chance(course, last)
        if dropped > 2 * max(tol, self._tol) and tol > SMALLEST_TOL:
            return self._to_the_end(chain, problem, settled, _finer(tol))
        again = partial(self._to_the_end_again, chain, settled, _finer(tol)) if tol > SMALLEST_TOL else None
        omission = Omission(dropped, course.rounding * (1 + bool(chain.avoided.clauses)), course.certified)
        return _named(with_omission(self.solve_other(last, problem), last, problem, omission, again), course)

    def _to_the_end_again(
        self, chain: ReactionChain, settled: Settled, tol: float, problem: Problem[Any]
    ) -> Any:
        return self._to_the_end(chain, problem, settled, tol)

    def _bounded(self, masses: Masses, quantity: Quantity) -> Masses:
        masses.is_bounded = self.chain.limits(quantity)[1] < math.inf
        return masses

    def _chance(self, course: Course, last: ReactionChain) -> float:
        """The probability of never meeting what is avoided. It is above 0."""
        if not last.avoided.clauses:
            return 1.0
        start = course.start()
        return max(float(start.probabilities @ self._last_chances(last, start).values[0]), 5e-324)

    def _last_chances(self, last: ReactionChain, start: Start) -> Values:
        """h where the homogeneous chain takes over."""
        if not start.probabilities.size:
            return Values(start.states, np.zeros((1, 0)))
        return Values(start.states, self.solve_other(last, Avoidance())[None])

    def _evolution(self, tol: float, problem: Evolution) -> Iterator[StateDistribution]:
        chain, times = self.chain, [self.chain.time + as_typed(each) for each in problem.times.tolist()]
        is_conditioned = bool(chain.avoided.clauses)
        course = Course(chain, self.budget, tol / 2, chain.avoided, keeps_history=is_conditioned)
        again = partial(self._evolution, _finer(tol)) if tol > SMALLEST_TOL else None
        seen = []
        for k, time in enumerate(times):
            while course.time < time and not course.piece.is_last:
                course.advance(min(time, course.piece.end), len(times) - k)  # type: ignore[arg-type]
            if course.time < time:
                break
            states = course.states
            masses = Masses(
                course.masses,
                " + ".join(course.methods) or UNIFORMIZATION,
                0.0,
                course.rounding,
                certified=course.certified,
            )
            found = StateDistribution(states[: len(chain.start)], masses)
            own = Evolution(problem.times[k : k + 1])
            if not is_conditioned:
                yield from with_omission(iter([found]), chain, own, Omission(course.dropped), again)
            seen.append((found, own, len(course.history or ()), states))
        if not is_conditioned and len(seen) == len(times):
            return
        last, chance = self._finished(course, lambda _: ALWAYS if is_conditioned else NEVER), 1.0
        if is_conditioned:
            if course.dropped > 2 * max(tol, self._tol) * (chance := self._chance(course, last)):
                if again is None:
                    raise cannot_happen()
                yield from again(problem)
                return
            chances = Replay(course, self.budget, tol * chance / 100).chances(
                self._last_chances(last, course.start())
            )
            omission = Omission(2 * course.dropped / chance, 2 * course.rounding, course.certified)
            for found, own, part, after in seen:
                probabilities = found.masses.probabilities * chances[part].at(after)[0] / chance
                masses = replace(found.masses, probabilities=probabilities[probabilities > 0])
                yield from with_omission(
                    iter([StateDistribution(found.states[:, probabilities > 0], masses)]),
                    chain,
                    own,
                    omission,
                    again,
                )
        if len(seen) < len(times):
            later = Evolution(np.array([float(each - course.time) for each in times[len(seen) :]]))
            omission = Omission(
                course.dropped / chance, course.rounding * (1 + is_conditioned), course.certified
            )
            rest = with_omission(
                self.solve_other(last, later), last, Evolution(problem.times[len(seen) :]), omission, again
            )
            yield from (_named(each, course) for each in rest)

    def _arrived(self, problem: FirstPassage, tol: float) -> Arrived:
        chain, target = self.chain, problem.target
        settled: Settled = partial(siphons.out_of_reach, chain, target)
        if is_replayed := bool(chain.avoided.clauses and not problem.is_certain):
            # The probability of the condition needs the paths that go on from the goal, too.
            course = Course(chain, self.budget, tol, chain.avoided, keeps_history=True)
            start = Values(course.states, course.masses[None])
            seen = Course(chain, self.budget, tol, target | chain.avoided)
            self._finished(seen, settled)
            course.advance(seen.time)
            last = self._finished(course, lambda _: ALWAYS)
            replay = Replay(course, self.budget, tol)
            chances = replay.chances(self._last_chances(last, course.start()))
            atoms, fluxes, left = replay.arrivals(start, target, chances)
            is_left = left.values[0] > tol / left.values.size
            rest, missed = Start(left.states[:, is_left], left.values[0, is_left], time=course.time), 0.0
            dropped = 2 * (course.dropped + float(np.abs(left.values[0, ~is_left]).sum()) + tol)
        else:
            course = Course(chain, self.budget, tol, target | chain.avoided, Goal(target, chain.avoided))
            last = self._finished(course, settled)
            atoms, fluxes = course.atoms, [each for step in course.steps for each in fluxes_of(*step)]
            rest, missed, dropped = course.start(), course.missed, course.dropped
        rounding, after = course.rounding + _REPLAY_ROUNDING * is_replayed, None
        if total := float(rest.probabilities.sum()):
            rest = replace(rest, probabilities=rest.probabilities / total)
            last = last.started_from(rest)
            if last.avoided.clauses:
                total *= float(rest.probabilities @ self._last_chances(last, rest).values[0])
        if total:
            passage: Any = self.solve_other(
                last, replace(problem, is_certain=False) if _is_still(last) else problem
            )
            log_chance, (chance, accuracy) = passage.log_probability(), passage.probability()
            missed, rounding = (
                missed - total * math.expm1(log_chance),
                rounding + accuracy.error_bound / (chance or 1),
            )
            after = Rest(float(course.time - chain.time), total * chance, passage) if total * chance else None
        if problem.is_certain and missed > 2 * dropped:
            raise InvalidModel(
                "The epidemic can go on for ever, so it has no duration. Ask for time_to() or transient(times)."
            )
        methods = (
            " + ".join({**course.methods, **({INTEGRATION: None} if is_replayed else {})}) or UNIFORMIZATION
        )
        return Arrived(
            atoms,
            fluxes,
            after,
            missed,
            dropped,
            Accuracy(methods, rounding, course.certified and not is_replayed),
        )

    def _is_blocked_before(self, target: Condition, time: float) -> bool:
        """Whether every clause of the target needs an indicator to be 1 that is 0 until this time since the start."""
        chain, now = self.chain, self.chain.time
        while now - chain.time < time:
            piece, at = chain.schedule.piece(now), chain.schedule.at(now)
            unset = {
                k
                for (k, value), later in zip(at.indicators, piece.indicators, strict=True)
                if not (value or later)
            }
            needs = ([each for each in clause if each.sign > 0 < each.threshold] for clause in target.clauses)
            if not all(
                any(each.quantity.tree in unset for each in clause if isinstance(each.quantity.tree, int))
                for clause in needs
            ):
                return False
            if not isinstance(piece.end, Fraction):
                break
            now = piece.end
        return True

    def _moments(self, quantity: Quantity, order: int) -> list[Estimate]:
        """Y accrues until the chain is homogeneous, and Z after that. Given the state then, they are independent."""
        chain, tol = self.chain, self._tol / 1e3
        course = Course(chain, self.budget, tol, chain.avoided, further=(quantity.tree,), keeps_history=True)
        start = Values(course.states, course.masses[None])
        last = self._finished(course, partial(siphons.idle, chain, quantity))
        (later,) = (Fraction(0),) if _is_still(last) else course.piece.further
        clock = Quantity.from_expression(later, quantity.name, len(chain.start))
        states, rows = Replay(course, self.budget, tol).moments(start, quantity, order)
        weights = self._last_chances(last, course.start()).at(states)[0] if chain.avoided.clauses else 1
        totals = np.zeros(order + 1)
        for j, row in enumerate(rows):
            if (is_held := (row * weights > 0) & (rows[0] > tol / row.size)).any():
                own = last.started_from(
                    Start(states[:, is_held], row[is_held] / row[is_held].sum(), time=course.time)
                )
                rest = self.solve_other(own, Integral(clock))
                for k in range(j, order + 1):
                    totals[k] += (
                        math.comb(k, j)
                        * (row * weights)[is_held].sum()
                        * (rest.moment(k - j).value if k > j else 1)
                    )
        if not totals[0]:
            raise cannot_happen()
        error = course.rounding + _REPLAY_ROUNDING + 1e3 * course.dropped / totals[0]
        return [
            Estimate(value, Accuracy(INTEGRATION, value * error * k, False))
            for k, value in enumerate((totals / totals[0]).tolist())
        ]


def _finer(tol: float) -> float:
    return max(min(tol**2, 1e-24), SMALLEST_TOL)


def _values(quantity: Quantity, start: Start) -> np.ndarray:
    return quantity.counts(start.states)


def _without_record(function: Any, rates: Rates) -> Any:
    """Call a function of rates without the trigger that keeps the peak."""
    triggers = tuple(each for each in rates.network.triggers if each.label != _RECORD.name)
    return function(Rates(replace(rates.network, triggers=triggers), rates.values))


def _decided(chain: ReactionChain, rates: Rates) -> Condition:
    avoided = chain.avoided
    return avoided | siphons.out_of_reach(chain, avoided, rates) if avoided.clauses else ALWAYS


def _can_hold(condition: Condition, chain: ReactionChain, rates: Rates) -> bool:
    """False if each clause needs a closed population to be empty."""
    if rates.network.is_open:
        return bool(condition.clauses)
    return any(
        all(
            max(each.sign * (end - each.threshold) for end in chain.limits(each.quantity)) >= 0
            for each in clause
        )
        for clause in condition.clauses
    )


def _is_still(chain: ReactionChain) -> bool:
    return not chain.rates.possible


def _named(solution: S, course: Course) -> S:
    """With the methods of the course before its own."""
    masses = solution.masses if isinstance(solution, StateDistribution) else cast(Masses, solution)
    masses.method = " + ".join({**course.methods, **dict.fromkeys(masses.method.split(" + "))})
    return solution

"""The solvers of stepped chains: on a window in floats, and by a list of the states once a timer is part of them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from markovsir.arrays import Floats, Ints, Number
from markovsir.chains import siphons
from markovsir.chains.quantities import NEVER, Condition, Quantity
from markovsir.chains.rates import Rates
from markovsir.chains.states import numbered
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions import trees
from markovsir.expressions.trees import Operation
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.rounding import as_float, rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.goals import cannot_happen, check_stops, never_settles
from markovsir.solvers.problems import (
    Absorption,
    Evolution,
    FirstPassage,
    LongRun,
    Maximum,
    PassageTimes,
    Problem,
)
from markovsir.solvers.protocol import DEFAULT_TOL, REFERENCE, Solver
from markovsir.solvers.solutions import Accuracy, Estimate, Masses, StateDistribution, StepPassage, single
from markovsir.solvers.thinning import walks
from markovsir.solvers.thinning.walks import Settled
from markovsir.solvers.thinning.window import Window
from markovsir.solvers.trivial import never_met

METHOD = "thinning"
LEAST_TOL = 1e-290
#: A list of the states is used for up to so many transitions: always; where a window would need a coordinate for the
#: time; and with cycles, where a window might have to walk for very long.
_FEW, _SOME, _MANY = 100_000, 3 * 10**7, 2 * 10**8
#: By default nothing is dropped from a distribution at a time, if the states times the steps are at most this.
_SMALL = 100_000


def smaller(tol: float) -> float:
    return max(min(tol**3, 1e-36), LEAST_TOL)


class _Tally(NamedTuple):
    """The probability of each value of a count, among the paths that count."""

    probabilities: Floats
    #: The probability of the paths that are not avoided, whether they count or not.
    whole: float
    #: What the window left out, and the probability of the paths that were still going on.
    dropped: float
    left: float
    rounding: float


class ThinningSolver(Solver[SteppedChain]):
    chains = SteppedChain
    methods: ClassVar = dict.fromkeys((Absorption, Maximum, FirstPassage, Evolution, LongRun), (METHOD,))
    is_general = True

    def unsupported(self, problem: Problem[Any]) -> str | None:
        chain = self.chain
        if reason := super().unsupported(problem):
            return reason
        if isinstance(problem, Evolution | LongRun) and chain.avoided.clauses:
            return "it needs the probability of the condition from each state"
        if isinstance(problem, Evolution):
            return "its floats underflow" if problem.with_whole_tail else None
        if self.budget.method == METHOD or (listed := _listable(chain)) is None:
            return None
        if chain.is_open:
            return None
        most = _MANY if chain.has_cycles and not chain.is_timed else _FEW
        if isinstance(problem, FirstPassage) and (problem.clock or _needs_arrival(chain, problem)):
            most = max(most, _SOME)
        return "a list of the states is better" if listed.transition_count(self.budget) <= most else None

    def method_names(self, problem: Problem[Any]) -> tuple[str, ...]:
        return (
            ()
            if replace(self, budget=replace(self.budget, method=METHOD)).unsupported(problem)
            else (METHOD,)
        )

    @property
    def tol(self) -> float:
        return DEFAULT_TOL if self.budget.tol is None else self.budget.tol

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        steps, solver = problem.times.tolist(), self
        if self.budget.tol is None and self.chain.state_count * (steps[-1] + 10) <= _SMALL:
            solver = self.with_tol(0.0)
        with walks.job_for(self.budget, "The distribution at a time") as job:
            window = Window(self.chain, job)
            for step, _ in zip(steps, walks.to_steps(window, steps, solver.tol, self.budget), strict=True):
                again = partial(solver.finer, Evolution(np.array([step])))
                yield self._distribution(window, partial(single, again))

    def long_run(self, problem: LongRun) -> StateDistribution:
        chain, again = self.chain, partial(self.finer, problem)
        with walks.job_for(self.budget, "The distribution at the end") as job:
            window = Window(chain, job)
            if not problem.stop.clauses and (chain.has_cycles or chain.timed_steps == math.inf):
                moved = walks.to_steady_state(window, self.tol, self.budget)
                found = self._distribution(window, _too_small)
                return found._replace(
                    masses=replace(
                        found.masses,
                        event_rounding=math.inf,
                        dropped=found.masses.dropped + moved,
                        certified=False,
                    )
                )
            counts = Quantity((), 0, "", trees.total(*range(len(chain.initial))))
            settled = partial(walks.unable, chain, counts, 0)
            ends = list(walks.to_the_end(window, problem.stop, settled, self.tol, self.budget, "The end"))
        states, numbers = numbered(np.hstack([each.states for each in ends]))
        probabilities = np.bincount(numbers, np.concatenate([each.probabilities for each in ends]))
        rounding = window.rounding + rounding_bound(len(ends))
        masses = Masses(probabilities, METHOD, window.dropped + 1.001 * ends[-1].left, rounding)
        return StateDistribution(states[: len(chain.start)], masses, again)

    def absorption(self, problem: Absorption) -> Masses:
        settled = partial(walks.unable, self.chain, problem.quantity, 0)
        if self._never_holds(settled):
            raise never_settles(problem.quantity)
        return self._count(problem, self.chain, problem.quantity, settled, problem.what)

    def maximum(self, problem: Maximum) -> Masses:
        chain, quantity, size = self.chain, problem.quantity, len(self.chain.initial)
        if self._never_holds(settled := partial(walks.unable, chain, quantity, 1)):
            raise _goes_on(quantity)
        marked = chain.marked("peak", Operation("max", (size, quantity.tree)))
        return self._count(problem, marked, _coordinate(size), settled, "The peak")

    def first_passage(self, problem: FirstPassage) -> StepPassage:
        if problem.clock and self._never_holds(partial(siphons.idle, self.chain.continuous, problem.clock)):
            raise _goes_on(problem.clock)
        return never_met(self.chain, problem.target, self.budget) or _WalkedPassage(self, problem)

    def finer(self, problem: Problem[Any]) -> Any:
        """The solution with more of its tails."""
        if self.tol > LEAST_TOL:
            return self.with_tol(smaller(self.tol)).solve(problem)
        return self.in_balls(problem)

    def in_balls(self, problem: Problem[Any]) -> Any:
        if isinstance(problem, Evolution):
            problem = replace(problem, with_whole_tail=True)
        if _listable(self.chain, problem) is None:
            _too_small()
        return self.solve_other(self.chain, problem, replace(self.budget, method=REFERENCE))

    def tally(
        self,
        chain: SteppedChain,
        stop: Condition,
        settled: Settled,
        value: Callable[[Ints, int], Ints],
        what: str,
        horizon: float = math.inf,
    ) -> _Tally:
        """`value(states, step)` is the count for the paths that end in these states, or -1 if they have none."""
        avoided, table, whole, most = chain.avoided, np.zeros(1), 0.0, 0

        def decided(rates: Rates) -> Condition:
            return settled(rates) & walks.out_of_reach(chain, avoided, rates)

        with walks.job_for(self.budget, what) as job:
            window = Window(chain, job)
            for ended in walks.to_the_end(window, stop | avoided, decided, self.tol, self.budget, what):
                states, probabilities, left = ended
                is_kept = ~avoided.holds(states)
                values, probabilities = value(states[:, is_kept], window.steps), probabilities[is_kept]
                job.check_memory(24.0 * values.max(initial=0))
                added = np.bincount(values + 1, probabilities)
                table = np.pad(table, (0, max(added.size - table.size, 0)))
                table[: added.size] += added
                whole, most = whole + float(added.sum()), max(most, values.size)
                if window.steps >= horizon:
                    break
        rounding = window.rounding + rounding_bound(most + window.steps + table.size)
        return _Tally(table[1:], whole, window.dropped, left, rounding)

    def is_too_coarse(self, lost: float, total: float, allowed: float) -> bool:
        """Whether what is lost is not small beside the probability that the answer is divided by."""
        return lost > max(10 * allowed, LEAST_TOL) * total and self.tol > LEAST_TOL

    def relative_to(self, total: float, allowed: float) -> "ThinningSolver":
        return self.with_tol(
            max(min(allowed * total, self.tol / 10), LEAST_TOL) if total else smaller(self.tol)
        )

    def _count(
        self,
        problem: Absorption | Maximum,
        chain: SteppedChain,
        quantity: Quantity,
        settled: Settled,
        what: str,
    ) -> Masses:
        solver, is_given = self, bool(chain.avoided.clauses)
        while True:
            found = solver.tally(chain, NEVER, settled, lambda states, _: quantity.counts(states), what)
            lost, total = found.dropped + 1.001 * found.left, found.whole if is_given else 1.0
            if not solver.is_too_coarse(lost, total, self.tol):
                break
            solver = solver.relative_to(total, self.tol)
        if is_given and not lost < 1e-6 * total + self.tol * total * 10:
            if not total and lost < LEAST_TOL and _listable(self.chain) is None:
                raise cannot_happen()
            return cast(Masses, self.in_balls(problem))
        size = self.chain.table_size(problem.quantity, problem.size)
        return Masses(
            np.pad(found.probabilities, (0, max(size - found.probabilities.size, 0))) / total,
            METHOD,
            (1 + is_given) * lost / total,
            (1 + is_given) * found.rounding,
            refine=partial(solver.finer, problem),
            is_bounded=self.chain.limits(problem.quantity)[1] < math.inf,
        )

    def _never_holds(self, settled: Settled) -> bool:
        *_, (_, rates) = self.chain.remaining_rates()
        return self.chain.stepping.has_births and not settled(rates).clauses

    def _distribution(self, window: Window, refine: Callable[[], StateDistribution]) -> StateDistribution:
        states, probabilities, _ = window.listed()
        masses = Masses(probabilities, METHOD, window.dropped, window.rounding)
        return StateDistribution(states[: len(self.chain.start)], masses, refine)


@dataclass(frozen=True)
class _WalkedPassage:
    """Everything is read from the table of the steps at which paths arrive."""

    solver: ThinningSolver
    problem: FirstPassage

    def probability(self) -> Estimate:
        if self._is_sure:
            return Estimate(1.0, Accuracy(METHOD, 0.0, True))
        solver, found = self._tallied
        reached, lost = float(found.probabilities.sum()), found.dropped + 1.001 * found.left
        if not lost < (1e-6 + 10 * self.solver.tol) * reached and _listable(solver.chain):
            return self._reference.probability()
        whole = found.whole if solver.chain.avoided.clauses else 1.0
        if not whole:
            raise cannot_happen()
        return Estimate(
            reached / whole, Accuracy(METHOD, 2 * (lost + reached * found.rounding) / whole, True)
        )

    def log_probability(self) -> Number:
        value, accuracy = self.probability()
        if self._is_sure or accuracy.error_bound < (1e-6 + 20 * self.solver.tol) * value:
            return math.log(value)
        return self._reference.log_probability()

    def moment(self, order: int) -> Estimate:
        table = self._table
        with np.errstate(over="ignore", invalid="ignore"):
            value = as_float(
                "A moment of the time",
                table.probabilities @ np.arange(table.probabilities.size * 1.0) ** order,
            )
            # Nothing bounds the time of a path that is left out. It is taken to be at most twice the longest.
            lost = table.dropped * float(np.float64(2 * table.probabilities.size) ** order)
        if lost > max(1e-7, 1e5 * self.solver.tol) * value > 0 and self._tallied[0].tol > LEAST_TOL:
            return self._finer.moment(order)
        return Estimate(value, Accuracy(METHOD, lost + value * table.rounding, False))

    def variance(self) -> Number:
        pmf = self._table.probabilities
        steps = np.arange(pmf.size) - np.argmax(pmf)
        return float(pmf @ (steps - pmf @ steps) ** 2)

    def generating_function(self, z: Number) -> Number:
        if abs(z) > 1:  # The latest steps then have the largest weights, and the table lacks them.
            return self._reference.generating_function(z)
        pmf = self._table.probabilities
        return (pmf @ FLOAT.argument(z) ** np.arange(pmf.size)).item()

    def laplace(self, s: Number) -> Number:
        return self._reference.laplace(s) if s.real < 0 else self.generating_function(FLOAT.exp(-s))

    def masses(self, horizon: int | None) -> Masses:
        refine = partial(self._finer_masses, horizon)
        if horizon is None or not self._is_sure or self.problem.clock or "_tallied" in vars(self):
            return replace(self._table, refine=refine)
        found = self._tally(self.solver, horizon)
        if found.left <= self.solver.tol:
            vars(self)["_tallied"] = self.solver, found
            return self.masses(horizon)
        pmf = np.pad(found.probabilities, (0, horizon + 1 - found.probabilities.size))
        return Masses(np.append(pmf, found.left), METHOD, found.dropped, found.rounding, refine=refine)

    @property
    def _is_sure(self) -> bool:
        return self.problem.is_certain and not self.solver.chain.avoided.clauses

    @cached_property
    def _tallied(self) -> tuple[ThinningSolver, _Tally]:
        solver = self.solver
        while True:
            found = self._tally(solver)
            reached = float(found.probabilities.sum())
            if not solver.is_too_coarse(found.dropped + found.left, reached, self.solver.tol):
                return solver, found
            solver = solver.relative_to(reached, self.solver.tol)

    @cached_property
    def _table(self) -> Masses:
        _, found = self._tallied
        lost, pmf = found.dropped + 1.001 * found.left, np.trim_zeros(found.probabilities, "b")
        if self._is_sure:
            return Masses(pmf, METHOD, lost, found.rounding)
        if not lost < (1e-6 + 10 * self.solver.tol) * (reached := float(pmf.sum())):
            return self._reference.masses(None)
        return Masses(pmf / reached, METHOD, 2 * lost / reached, 2 * found.rounding)

    @cached_property
    def _finer(self) -> StepPassage:
        solver = self._tallied[0] if "_tallied" in vars(self) else self.solver
        return cast(StepPassage, solver.finer(self.problem))

    @cached_property
    def _reference(self) -> StepPassage:
        return cast(StepPassage, self.solver.in_balls(self.problem))

    def _finer_masses(self, horizon: int | None) -> Masses:
        return self._finer.masses(horizon)

    def _tally(self, solver: ThinningSolver, horizon: float = math.inf) -> _Tally:
        chain, (target, clock), what = (
            solver.chain,
            (self.problem.target, self.problem.clock),
            "The time's distribution",
        )
        size = len(chain.initial)
        if clock:
            marked = chain.marked("total", trees.total(size, clock.tree))
            idle = partial(siphons.idle, chain.continuous, clock)
            return solver.tally(marked, NEVER, idle, partial(_total, clock, size), what)
        missed = partial(walks.out_of_reach, chain, target)
        if not _needs_arrival(chain, self.problem):
            return solver.tally(chain, target, missed, partial(_arrival, self.problem), what, horizon)
        # A path that has arrived may still meet what is avoided. So it goes on, with the step of its arrival.
        has_arrived, timed = (
            _coordinate(size + 1).at_least(1),
            chain.marked("steps", trees.total(size, Fraction(1))),
        )
        first = Operation(
            "if", (has_arrived.tree, size + 1, Operation("if", (target.tree, size, Fraction(0))))
        )
        return solver.tally(
            timed.marked("arrival", first),
            NEVER,
            lambda rates: has_arrived | missed(rates),
            lambda states, _: states[-1] - 1,
            what,
        )


class TimerSolver(Solver[SteppedChain]):
    """It makes the number of steps a coordinate, so that a chain which depends on the time can be listed."""

    chains = SteppedChain
    methods: ClassVar = dict.fromkeys(
        (Absorption, Maximum, FirstPassage, Evolution, LongRun, PassageTimes), ()
    )
    ignores_method = is_general = True

    def unsupported(self, problem: Problem[Any]) -> str | None:
        return None if self.chain.why_not_listable() else "the states can be listed as they are"

    def solve(self, problem: Problem[Any]) -> Any:
        chain = None if isinstance(problem, PassageTimes) else _listable(self.chain, problem)
        if chain is None:
            if isinstance(problem, Evolution) and problem.with_whole_tail:
                _too_small()
            is_timed = (
                self.chain.is_timed
                and self.chain.timed_steps < math.inf
                and not isinstance(problem, PassageTimes)
            )
            (self.chain.with_timer(1) if is_timed else self.chain).check_listable()
        found = self.solve_other(cast(SteppedChain, chain), problem)
        if isinstance(problem, Evolution):
            return map(self._without_timer, found)
        return self._without_timer(found) if isinstance(problem, LongRun) else found

    def _without_timer(self, found: StateDistribution) -> StateDistribution:
        """At one time all paths have the same timer."""
        refine = found.refine and partial(self._refined, found.refine)
        return found._replace(states=found.states[: len(self.chain.start)], refine=refine)

    def _refined(self, refine: Callable[[], StateDistribution]) -> StateDistribution:
        return self._without_timer(refine())


def _listable(chain: SteppedChain, problem: Problem[Any] | None = None) -> SteppedChain | None:
    """The chain, with a timer if it needs one, or None if its states cannot be listed."""
    if chain.is_timed:
        last = chain.timed_steps
        if isinstance(problem, Evolution) and not chain.avoided.clauses:
            last = min(last, problem.times[-1])
        if last == math.inf:
            return None
        chain = chain.with_timer(int(last))
    return None if chain.why_not_listable() else chain


def _needs_arrival(chain: SteppedChain, problem: FirstPassage) -> bool:
    return bool(chain.avoided.clauses) and not problem.is_certain


def _coordinate(number: int) -> Quantity:
    return Quantity((0,) * number + (1,))


def _arrival(problem: FirstPassage, states: Ints, step: int) -> Ints:
    is_met = problem.target.holds(states)
    if problem.is_certain and not is_met.all():
        raise InvalidModel(
            "The epidemic can go on for ever, so it has no duration. Ask for time_to() or transient(times)."
        )
    return np.where(is_met, step, -1)


def _total(clock: Quantity, coordinate: int, states: Ints, _: int) -> Ints:
    check_stops(clock, clock.floats(states))
    return np.asarray(states[coordinate])


def _goes_on(quantity: Quantity) -> InvalidModel:
    return InvalidModel(
        f"In this model {quantity.name} can go on changing for ever, so it has no peak and no total. Ask for "
        "transient(times), or for the time_to a level."
    )


def _too_small() -> StateDistribution:
    raise TooLarge(
        "This needs a tail that is too small for the solve to tell from 0, and this model's states cannot be listed. "
        "Ask for the form without log, which is right to within error_bound."
    )

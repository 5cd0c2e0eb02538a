"""The solver of stepped chains in floats. It turns each problem into a walk or a sweep of a window."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.groups import FEWER_GROUPS, estimated_states, groups_of
from markovsir.chains.quantities import NEVER, Quantity
from markovsir.chains.states import StateSpace, numbered
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.expressions import trees
from markovsir.expressions.trees import Operation
from markovsir.jobs.costs import Cost
from markovsir.numbers.rounding import rounding_bound
from markovsir.solvers.goals import (
    cannot_happen,
    has_no_peak_or_total,
    never_settles,
)
from markovsir.solvers.problems import (
    Absorption,
    Evolution,
    FirstPassage,
    LongRun,
    Maximum,
    Problem,
)
from markovsir.solvers.protocol import REFERENCE, Solver, tol_of
from markovsir.solvers.schedules.handover import can_hold
from markovsir.solvers.solutions import (
    LOG_UNDERFLOW,
    Masses,
    StateDistribution,
    StepPassage,
    single,
)
from markovsir.solvers.thinning import in_logs, sweep, walks
from markovsir.solvers.thinning.avoidance import AvoidanceTable
from markovsir.solvers.thinning.endings import Endings, ToTheEnd
from markovsir.solvers.thinning.passage import WalkedPassage
from markovsir.solvers.thinning.timer import listable, too_small
from markovsir.solvers.thinning.walks import LEAST_TOL, METHOD, Ended, Settled
from markovsir.solvers.thinning.window import Window
from markovsir.solvers.trivial import never_met, unreachable

T = TypeVar("T")

#: A list of the states is used for up to so many transitions: always; where a window would need a coordinate for a
#: total; and with cycles, where a window might have to walk for very long.
_FEW, _SOME, _MANY = 100_000, 3 * 10**7, 2 * 10**8
#: By default nothing is dropped from a distribution at a time, if the states times the steps are at most this.
_SMALL = 100_000
_SECONDS_PER_STATE_OF_GROUPS = 5e-5


def _smaller(tol: float) -> float:
    return max(min(tol**3, 1e-36), LEAST_TOL)


class ThinningSolver(Solver[SteppedChain]):
    chains = SteppedChain
    methods: ClassVar = dict.fromkeys((Absorption, Maximum, FirstPassage, Evolution, LongRun), (METHOD,))
    is_general = True

    def unsupported(self, problem: Problem[Any]) -> str | None:
        chain = self.chain
        if reason := super().unsupported(problem):
            return reason
        if isinstance(problem, LongRun) and chain.avoided.clauses and problem.stop.clauses:
            return "it does not weigh the states at which paths stop by the probability of the condition"
        if isinstance(problem, Evolution) and (problem.with_whole_tail or not chain.avoided.clauses):
            return "its floats underflow" if problem.with_whole_tail else None
        if self.budget.method == METHOD or chain.is_open or (listed := listable(chain)) is None:
            return None
        most = _MANY if chain.has_cycles and not chain.is_timed else _FEW
        if isinstance(problem, FirstPassage) and problem.clock:
            most = max(most, _SOME)
        return "a list of the states is better" if listed.transition_count(self.budget) <= most else None

    def solve(self, problem: Problem[Any]) -> Any:
        """Among many small groups, a walk to the end meets most states, so one that is far too long can be foreseen."""
        is_whole = (
            problem.is_certain if isinstance(problem, FirstPassage) else not isinstance(problem, Evolution)
        )
        groups = groups_of(self.chain.continuous.rates) if is_whole and self.budget.tol is None else None
        if groups and self.chain.population <= 2 * len(groups) and not self.chain.avoided.clauses:
            states = estimated_states(groups, self.chain.initial)
            self.budget.admit(
                "Stepping to the end", Cost.of(states, _SECONDS_PER_STATE_OF_GROUPS), FEWER_GROUPS
            )
        return super().solve(problem)

    def method_names(self, problem: Problem[Any]) -> tuple[str, ...]:
        asked = replace(self, budget=replace(self.budget, method=METHOD))
        return () if asked.unsupported(problem) else (METHOD,)

    @property
    def tol(self) -> float:
        return tol_of(self.budget)

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        steps, solver, given = problem.times.tolist(), self, None
        if self.budget.tol is None and self.chain.state_count * (steps[-1] + 10) <= _SMALL:
            solver = self.with_tol(0.0)
        if self.chain.avoided.clauses:
            solver, given = self.with_avoidance()
        with walks.job_for(self.budget, "The distribution at a time") as job:
            window = Window(self.chain, job)
            for step, _ in zip(steps, walks.to_steps(window, steps, solver.tol, self.budget), strict=True):
                again = partial(solver.finer, Evolution(np.array([step])))
                yield self._distribution(window, partial(single, again), given)

    def long_run(self, problem: LongRun) -> StateDistribution:
        chain, what = self.chain, "The distribution at the end"
        settled = walks.when_unable(Quantity((), 0, "", trees.total(*range(len(chain.initial)))), 0)
        may_go_on = chain.has_cycles
        if chain.timed_steps == math.inf:  # There is then no steady state, but every path may come to rest.
            *_, (_, rates) = chain.remaining_rates()
            may_go_on = not can_hold(settled(chain, rates), chain.continuous, rates)
        if not problem.stop.clauses and may_go_on:
            solver, given = self.with_avoidance() if chain.avoided.clauses else (self, None)
            with walks.job_for(self.budget, what) as job:
                window = Window(chain, job)
                moved = walks.to_steady_state(
                    window, partial(_weighted, window, given), solver.tol, self.budget
                )
            found = self._distribution(window, too_small, given)
            masses = replace(found.masses, dropped=found.masses.dropped + moved, certified=False)
            return found._replace(masses=masses)

        def collected(window: Window, ends: Iterator[Ended]) -> StateDistribution:
            states, probabilities, left = zip(*ends, strict=True)
            distinct, numbers = numbered(np.hstack(states))
            found = np.bincount(numbers, np.concatenate(probabilities)) * ~chain.avoided.holds(distinct)
            lost, rounding = window.dropped + 1.001 * left[-1], window.rounding + rounding_bound(numbers.size)
            masses = Masses(found[found > 0], METHOD, lost, rounding)
            return StateDistribution(
                distinct[: len(chain.start), found > 0], masses, partial(self.finer, problem)
            )

        walk = ToTheEnd(chain, problem.stop, settled, what, self.tol, self.budget, sweep.rows_of(chain))
        found = walk.read(collected)
        if not chain.avoided.clauses:
            return found
        masses, whole = found.masses, float(found.masses.probabilities.sum())
        if masses.dropped > 1e-11 * whole and masses.dropped > 10 * (self.budget.tol or 0) * whole:
            return cast(StateDistribution, self.finer(problem))
        masses = Masses(masses.probabilities / whole, METHOD, 2 * masses.dropped / whole, 2 * masses.rounding)
        return found._replace(masses=masses)

    def with_avoidance(self) -> tuple[Self, AvoidanceTable]:
        """A solver that drops little beside the probability of the condition, and that probability from each state."""
        solver, found = self.refined(
            lambda solver: AvoidanceTable.of(self.chain, solver.tol, self.budget),
            lambda found: (found.dropped, found.probability),
        )
        if not self.can_divide(found.dropped, found.probability):
            too_small()
        return solver, found

    def absorption(self, problem: Absorption) -> Masses:
        settled = walks.when_unable(problem.quantity, 0)
        if self._never_holds(settled):
            raise never_settles(problem.quantity)
        return self._count(
            problem, self.chain, problem.quantity, settled, problem.what, sweep.rows_of(self.chain)
        )

    def maximum(self, problem: Maximum) -> Masses:
        chain, quantity, size = self.chain, problem.quantity, len(self.chain.initial)
        if self._never_holds(settled := walks.when_unable(quantity, 1)):
            raise has_no_peak_or_total(quantity)
        marked = chain.marked("peak", Operation("max", (size, quantity.tree)))
        peak = Quantity((0,) * size + (1,))
        return self._count(problem, marked, peak, settled, "The peak", sweep.rows_of(marked, quantity))

    def first_passage(self, problem: FirstPassage) -> StepPassage:
        if problem.clock and self._never_holds(walks.when_idle(problem.clock)):
            raise has_no_peak_or_total(problem.clock)
        chain = self.chain
        if (
            not problem.is_certain
            and chain.continuous.is_full
            and not chain.hidden
            and chain.state_count <= 10 * _FEW
        ):
            space = StateSpace(chain.continuous.network.species[:-1], chain.population)
            if problem.target.is_linear and not problem.target.holds(space.to_array().T).any():
                return unreachable(chain, problem.target, self.budget)
        # A moment weighs what is dropped by a power of its time, so by default a time drops less than a count.
        solver = self.with_tol(self.tol / 30) if self.budget.tol is None else self
        return never_met(self.chain, problem.target, self.budget) or WalkedPassage(solver, problem)

    def finer(self, problem: Problem[Any]) -> Any:
        """The solution with more of its tails."""
        if self.tol > LEAST_TOL:
            return self.with_tol(_smaller(self.tol)).solve(problem)
        return self.in_balls(problem)

    def in_balls(self, problem: Problem[Any]) -> Any:
        if isinstance(problem, Evolution):
            if not self.chain.avoided.clauses:
                return map(self._in_logs, problem.times.tolist())
            problem = replace(problem, with_whole_tail=True)
        if listable(self.chain, problem) is None:
            too_small()
        return self.solve_other(self.chain, problem, replace(self.budget, method=REFERENCE))

    def _in_logs(self, step: float) -> StateDistribution:
        chain, steps = self.chain, int(step)
        if chain.stepping.has_births:
            too_small()
        with walks.job_for(self.budget, "The distribution at a time, with its whole tail,") as job:
            states, logs = in_logs.advanced(chain.with_timer(steps) if chain.is_timed else chain, steps, job)
        # A logarithm is rounded relative to itself, and those that floats can hold go down to LOG_UNDERFLOW.
        rounding = rounding_bound(steps * (chain.rate_roundings - LOG_UNDERFLOW * logs.size))
        masses = Masses.from_logs(logs, METHOD, rounding)
        return StateDistribution(states[: len(chain.start)], replace(masses, certified=False))

    def refined(
        self, compute: Callable[[Self], T], lost_and_total: Callable[[T], tuple[float, float]]
    ) -> tuple[Self, T]:
        """The solver that loses little beside the total that the answer is divided by, and what it computes."""
        solver = self
        while True:
            lost, total = lost_and_total(found := compute(solver))
            if lost <= max(10 * self.tol, LEAST_TOL) * total or solver.tol <= LEAST_TOL:
                return solver, found
            finer = min(self.tol * total, solver.tol / 10) if total else _smaller(solver.tol)
            solver = solver.with_tol(max(finer, LEAST_TOL))

    def can_divide(self, lost: float, total: float) -> bool:
        """Whether a total is known well enough to divide by. `refined` cannot always achieve that."""
        return lost < (1e-6 + 10 * self.tol) * total

    def _count(
        self,
        problem: Absorption | Maximum,
        chain: SteppedChain,
        quantity: Quantity,
        settled: Settled,
        what: str,
        rows: sweep.Rows | None,
    ) -> Masses:
        is_given = bool(chain.avoided.clauses)

        def counted(solver: ThinningSolver) -> Endings:
            walk = ToTheEnd(chain, NEVER, settled, what, solver.tol, solver.budget, rows)
            return walk.tallied(lambda states, _: quantity.counts(states))

        def lost_and_total(found: Endings) -> tuple[float, float]:
            return found.lost, found.whole if is_given else 1.0

        solver, found = self.refined(counted, lost_and_total)
        lost, total = lost_and_total(found)
        if is_given and not self.can_divide(lost, total):
            if not total and lost < LEAST_TOL and listable(self.chain) is None:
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
        return self.chain.stepping.has_births and not settled(self.chain, rates).clauses

    def _distribution(
        self, window: Window, refine: Callable[[], StateDistribution], given: AvoidanceTable | None
    ) -> StateDistribution:
        states, probabilities = _weighted(window, given)
        lost, rounding = window.dropped, window.rounding
        if given:
            lost, rounding = (lost + 2 * given.dropped) / given.probability, rounding + 2 * given.rounding
        masses = Masses(probabilities, METHOD, lost, rounding)
        return StateDistribution(states[: len(self.chain.start)], masses, refine)


def _weighted(window: Window, given: AvoidanceTable | None) -> tuple[Ints, Floats]:
    """The window's states, and their probabilities under the chain's condition."""
    states, probabilities, _ = window.listed()
    if not given:
        return states, probabilities
    probabilities = probabilities * given.at(states, window.steps) / given.probability
    return states[:, probabilities > 0], probabilities[probabilities > 0]

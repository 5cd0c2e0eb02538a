"""The solvers of stepped chains: on a window in floats, and by a list of the states once a timer is part of them."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np

from markovsir.arrays import Floats, Ints, Number
from markovsir.chains.groups import FEWER_GROUPS, estimated_states, groups_of
from markovsir.chains.quantities import ALWAYS, NEVER, Condition, Quantity
from markovsir.chains.rates import Rates
from markovsir.chains.states import StateSpace, numbered
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.errors import TooLarge
from markovsir.expressions import trees
from markovsir.expressions.trees import Operation
from markovsir.jobs.costs import Cost
from markovsir.numbers.rounding import as_float, rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.goals import (
    cannot_happen,
    check_stops,
    has_no_peak_or_total,
    never_ends,
    never_settles,
)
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
from markovsir.solvers.solutions import (
    LOG_UNDERFLOW,
    Accuracy,
    Estimate,
    Masses,
    StateDistribution,
    StepPassage,
    single,
)
from markovsir.solvers.tabled_steps import TabledSteps
from markovsir.solvers.thinning import in_logs, sweep, walks
from markovsir.solvers.thinning.hindsight import Hindsight
from markovsir.solvers.thinning.walks import Ended, Settled
from markovsir.solvers.thinning.window import Window
from markovsir.solvers.trivial import never_met, unreachable

T = TypeVar("T")

METHOD = "thinning"
LEAST_TOL = 1e-290
#: A list of the states is used for up to so many transitions: always; where a window would need a coordinate for a
#: total; and with cycles, where a window might have to walk for very long.
_FEW, _SOME, _MANY = 100_000, 3 * 10**7, 2 * 10**8
#: By default nothing is dropped from a distribution at a time, if the states times the steps are at most this.
_SMALL = 100_000
_SECONDS_PER_STATE_OF_GROUPS = 5e-5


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
        if isinstance(problem, LongRun) and chain.avoided.clauses and _may_go_on(chain):
            return "it needs the probability of the condition from each state"
        if isinstance(problem, Evolution) and (problem.with_whole_tail or not chain.avoided.clauses):
            return "its floats underflow" if problem.with_whole_tail else None
        if self.budget.method == METHOD or chain.is_open or (listed := _listable(chain)) is None:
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
        return (
            ()
            if replace(self, budget=replace(self.budget, method=METHOD)).unsupported(problem)
            else (METHOD,)
        )

    @property
    def tol(self) -> float:
        return DEFAULT_TOL if self.budget.tol is None else self.budget.tol

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        steps, solver, given = problem.times.tolist(), self, None
        if self.budget.tol is None and self.chain.state_count * (steps[-1] + 10) <= _SMALL:
            solver = self.with_tol(0.0)
        if self.chain.avoided.clauses:
            solver, given = self.with_hindsight()
        with walks.job_for(self.budget, "The distribution at a time") as job:
            window = Window(self.chain, job)
            for step, _ in zip(steps, walks.to_steps(window, steps, solver.tol, self.budget), strict=True):
                again = partial(solver.finer, Evolution(np.array([step])))
                yield self._distribution(window, partial(single, again), given)

    def long_run(self, problem: LongRun) -> StateDistribution:
        chain, what = self.chain, "The distribution at the end"
        if not problem.stop.clauses and _may_go_on(chain):
            with walks.job_for(self.budget, what) as job:
                window = Window(chain, job)
                moved = walks.to_steady_state(window, self.tol, self.budget)
            found = self._distribution(window, _too_small)
            return found._replace(
                masses=replace(found.masses, dropped=found.masses.dropped + moved, certified=False)
            )
        settled = walks.when_unable(Quantity((), 0, "", trees.total(*range(len(chain.initial)))), 0)

        def collected(window: Window, ends: Iterator[Ended]) -> StateDistribution:
            states, probabilities, left = zip(*ends, strict=True)
            distinct, numbers = numbered(np.hstack(states))
            found = np.bincount(numbers, np.concatenate(probabilities)) * ~chain.avoided.holds(distinct)
            lost, rounding = window.dropped + 1.001 * left[-1], window.rounding + rounding_bound(numbers.size)
            masses = Masses(found[found > 0], METHOD, lost, rounding)
            return StateDistribution(
                distinct[: len(chain.start), found > 0], masses, partial(self.finer, problem)
            )

        found = self._to_the_end(
            chain, problem.stop | chain.avoided, settled, what, sweep.rows_of(chain), collected
        )
        if not chain.avoided.clauses:
            return found
        masses, whole = found.masses, float(found.masses.probabilities.sum())
        if masses.dropped > 1e-11 * whole and masses.dropped > 10 * (self.budget.tol or 0) * whole:
            return cast(StateDistribution, self.finer(problem))
        return found._replace(
            masses=Masses(
                masses.probabilities / whole, METHOD, 2 * masses.dropped / whole, 2 * masses.rounding
            )
        )

    def with_hindsight(self) -> tuple["ThinningSolver", Hindsight]:
        """A solver that drops little beside the probability of the condition, and that probability from each state."""
        solver = self
        while True:
            found = Hindsight.of(self.chain, solver.tol, self.budget)
            if not solver.is_too_coarse(found.dropped, found.probability, self.tol):
                break
            solver = solver.relative_to(found.probability, self.tol)
        if not found.dropped < (1e-6 + 10 * self.tol) * found.probability:
            _too_small()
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
        return self._count(
            problem, marked, _coordinate(size), settled, "The peak", sweep.rows_of(marked, quantity)
        )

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
        return never_met(self.chain, problem.target, self.budget) or _WalkedPassage(solver, problem)

    def finer(self, problem: Problem[Any]) -> Any:
        """The solution with more of its tails."""
        if self.tol > LEAST_TOL:
            return self.with_tol(smaller(self.tol)).solve(problem)
        return self.in_balls(problem)

    def in_balls(self, problem: Problem[Any]) -> Any:
        if isinstance(problem, Evolution):
            if not self.chain.avoided.clauses:
                return map(self._in_logs, problem.times.tolist())
            problem = replace(problem, with_whole_tail=True)
        if _listable(self.chain, problem) is None:
            _too_small()
        return self.solve_other(self.chain, problem, replace(self.budget, method=REFERENCE))

    def _in_logs(self, step: float) -> StateDistribution:
        chain, steps = self.chain, int(step)
        if chain.stepping.has_births:
            _too_small()
        with walks.job_for(self.budget, "The distribution at a time, with its whole tail,") as job:
            states, logs = in_logs.advanced(chain.with_timer(steps) if chain.is_timed else chain, steps, job)
        # A logarithm is rounded relative to itself, and those that floats can hold go down to LOG_UNDERFLOW.
        rounding = rounding_bound(steps * (chain.rate_roundings - LOG_UNDERFLOW * logs.size))
        masses = Masses.from_logs(logs, METHOD, rounding)
        return StateDistribution(states[: len(chain.start)], replace(masses, certified=False))

    def tally(
        self,
        chain: SteppedChain,
        stop: Condition,
        settled: Settled,
        value: Callable[[Ints, int], Ints],
        what: str,
        *,
        horizon: float = math.inf,
        rows: sweep.Rows | None = None,
        given: Hindsight | None = None,
    ) -> _Tally:
        """`value(states, step)` is the count for the paths that end in these states, or -1 if they have none.

        A path that meets `stop` counts as not avoided, with the probability that is `given` if there is one.
        """
        avoided = chain.avoided

        def decided(chain: SteppedChain, rates: Rates) -> Condition:
            return settled(chain, rates) & (ALWAYS if given else walks.out_of_reach(chain, avoided, rates))

        def counted(window: Window, ends: Iterator[Ended]) -> _Tally:
            table, most, left = np.zeros(1), 0, 0.0
            for ended in ends:
                is_kept, left = ~avoided.holds(ended.states), ended.left
                states, probabilities = ended.states[:, is_kept], ended.probabilities[is_kept]
                values = value(states, window.steps)
                window.job.check_memory(24.0 * values.max(initial=0))
                added = np.bincount(
                    values + 1, probabilities * given.at(states, window.steps) if given else probabilities
                )
                if added.size > table.size:
                    table = np.append(table, np.zeros(added.size - table.size))
                table[: added.size] += added
                most = max(most, values.size)
                if window.steps >= horizon:
                    break
            rounding = window.rounding + rounding_bound(most + window.steps + table.size)
            if given:
                return _Tally(
                    table[1:],
                    given.probability,
                    window.dropped + given.dropped,
                    left,
                    rounding + given.rounding,
                )
            return _Tally(table[1:], float(table.sum()), window.dropped, left, rounding)

        return self._to_the_end(chain, stop | avoided, decided, what, rows, counted)

    def _to_the_end(
        self,
        chain: SteppedChain,
        stop: Condition,
        settled: Settled,
        what: str,
        rows: sweep.Rows | None,
        read: Callable[[Window, Iterator[Ended]], T],
    ) -> T:
        """By a sweep along the rows if there are any, in which the window's steps mean nothing. Otherwise by a walk."""
        with walks.job_for(self.budget, what) as job:
            if rows:
                with suppress(sweep.OutOfRange):
                    window, ending = (
                        Window(chain, job, (rows.direction, rows.exit.source)),
                        stop | settled(chain, chain.continuous.rates),
                    )
                    return read(window, sweep.to_the_end(window, rows, ending, self.tol))
            window = Window(chain, job)
            return read(window, walks.to_the_end(window, stop, settled, self.tol, self.budget, what))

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
        rows: sweep.Rows | None,
    ) -> Masses:
        solver, is_given = self, bool(chain.avoided.clauses)
        while True:
            found = solver.tally(
                chain, NEVER, settled, lambda states, _: quantity.counts(states), what, rows=rows
            )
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
        return self.chain.stepping.has_births and not settled(self.chain, rates).clauses

    def _distribution(
        self, window: Window, refine: Callable[[], StateDistribution], given: Hindsight | None = None
    ) -> StateDistribution:
        states, probabilities, _ = window.listed()
        masses = Masses(probabilities, METHOD, window.dropped, window.rounding)
        if given:
            probabilities = probabilities * given.at(states, window.steps) / given.probability
            lost, rounding = (
                (window.dropped + 2 * given.dropped) / given.probability,
                window.rounding + 2 * given.rounding,
            )
            states, masses = (
                states[:, probabilities > 0],
                Masses(probabilities[probabilities > 0], METHOD, lost, rounding),
            )
        return StateDistribution(states[: len(self.chain.start)], masses, refine)


@dataclass(frozen=True)
class _WalkedPassage(TabledSteps):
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
        chain, target, what, given = solver.chain, self.problem.target, "The distribution of the time", None
        if clock := self.problem.clock:
            marked = chain.marked("total", trees.total(size := len(chain.initial), clock.tree))
            return solver.tally(marked, NEVER, walks.when_idle(clock), partial(_total, clock, size), what)
        if chain.avoided.clauses and not self.problem.is_certain:
            solver, given = solver.with_hindsight()

        def missed(chain: SteppedChain, rates: Rates) -> Condition:
            return walks.out_of_reach(chain, target, rates)

        return solver.tally(
            chain, target, missed, partial(_arrival, self.problem), what, horizon=horizon, given=given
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


def _may_go_on(chain: SteppedChain) -> bool:
    return chain.has_cycles or chain.timed_steps == math.inf


def _coordinate(number: int) -> Quantity:
    return Quantity((0,) * number + (1,))


def _arrival(problem: FirstPassage, states: Ints, step: int) -> Ints:
    is_met = problem.target.holds(states)
    if problem.is_certain and not is_met.all():
        raise never_ends()
    return np.where(is_met, step, -1)


def _total(clock: Quantity, coordinate: int, states: Ints, _: int) -> Ints:
    check_stops(clock, clock.floats(states))
    return np.asarray(states[coordinate])


def _too_small() -> StateDistribution:
    raise TooLarge(
        "This needs a tail that is too small for the solve to tell from 0, and this model's states cannot be listed. "
        "Ask for the form without log, which is right to within error_bound."
    )

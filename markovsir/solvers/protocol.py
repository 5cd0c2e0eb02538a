"""The base class of the solvers. A solver lists the problems that it takes, and has one method for each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, Generic, Self, TypeAlias, TypeVar, cast

from markovsir.chains.chain import Chain
from markovsir.chains.quantities import Quantity
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import FLOAT
from markovsir.solvers.problems import Problem

S = TypeVar("S")
C = TypeVar("C", bound=Chain, covariant=True)

Select: TypeAlias = Callable[[Chain, Problem[Any], Budget], Any]
Kinds: TypeAlias = "tuple[type[Solver[Any]], ...]"

#: The values of `method=` that ask for the reference solver, and those that several families of solvers accept.
REFERENCE, SWEEP, UNIFORMIZATION = "reference", "sweep", "uniformization"
#: The most probability that is dropped by default, where any is.
DEFAULT_TOL = 1e-12
#: A size, a peak or a moment of a chain with up to this many states drops only what float64 cannot hold.
_LARGEST_UNTRIMMED = 10**8
#: A distribution at a time drops nothing by default if its chain and its estimated time are within these.
_FEW_STATES, _BRIEF_SECONDS = 5000, 0.02


@dataclass
class Solver(Generic[C]):
    """A solver for one problem. A subclass defines the method that each of its problems names as its `handler`."""

    #: The kind of chain that it works on.
    chains: ClassVar[type] = Chain
    #: The problems that it solves, each with the names under which `method=` asks for it.
    methods: ClassVar[Mapping[type[Problem[Any]], tuple[str, ...]]]
    #: Whether it may answer whichever method was asked for.
    ignores_method: ClassVar[bool] = False
    #: Whether it takes random starts, hidden coordinates, conditioned chains and any quantity or condition.
    is_general: ClassVar[bool] = False
    #: False if it takes only such chains and problems, so that a plain question does not wait for its refusal.
    takes_plain: ClassVar[bool] = True

    chain: C
    budget: Budget
    #: The solvers that come after it, in order.
    later: Kinds = ()
    #: Gives any problem on any chain to the solver that is best for it.
    select: "Select | None" = None

    def unsupported(self, problem: Problem[Any]) -> str | None:
        """Why it cannot solve one of its problems on this chain, or None if it can. No states are listed."""
        return None if self.budget.arithmetic == FLOAT else "it works in floats only"

    def method_names(self, problem: Problem[Any]) -> tuple[str, ...]:
        """The values of `method=` that this solver accepts for the problem."""
        return () if self.unsupported(problem) else self.methods[type(problem)]

    def solve(self, problem: Problem[S]) -> S:
        return cast(S, getattr(self, problem.handler)(problem))

    def fall_back(self, problem: Problem[S]) -> S:
        """The solution of the next solver that takes the problem."""
        return first_solver(self.later, self.chain, problem, self.budget, self.select).solve(problem)

    def solve_other(self, chain: Chain, problem: Problem[S], budget: Budget | None = None) -> S:
        """The solution of a problem that this one is reduced to."""
        assert self.select is not None
        return cast(S, self.select(chain, problem, budget or self.budget))

    def with_tol(self, tol: float) -> Self:
        return replace(self, budget=replace(self.budget, tol=tol))

    def whole_tail_job(self, what: str, cost: Cost) -> Job:
        """The job for a solve in which no probability underflows."""
        return Job(self.budget, f"{what}, with its whole tail,", cost, "the form without log")

    def exact_job(self, what: str, cost: Cost) -> Job:
        """The job for a solve in fractions, digits or symbols."""
        name = self.budget.arithmetic.name
        return Job(self.budget, f"{what} in {name}", cost, f"floats instead of {name}")


def is_for_tuned_solvers(chain: Chain, problem: Problem[Any]) -> bool:
    """They take a plain chain and a plain problem, whose quantity counts some of the people."""
    if not (chain.is_plain and problem.is_plain):
        return False
    quantity: Quantity | None = getattr(problem, "quantity", None)
    if quantity is None:
        return True
    lowest, highest = min(*quantity.weights, 0), max(*quantity.weights, 0)
    population = chain.population
    if highest - lowest > 1:
        return False
    if -lowest * population <= quantity.constant <= (1 - highest) * population:
        return True
    least, most = chain.limits(quantity)
    return least >= 0 and most <= population


def first_solver(
    kinds: Kinds,
    chain: Chain,
    problem: Problem[Any],
    budget: Budget,
    select: Select | None = None,
) -> Solver[Any]:
    """The first of these that takes the problem, with the method that the budget asks for."""
    is_plain = is_for_tuned_solvers(chain, problem)
    # mypy does not see that classes can be hashed.
    for kind, later in _candidates(kinds, type(chain), type(problem), budget.method, is_plain):  # type: ignore[arg-type]
        if not (solver := kind(chain, budget, later, select)).unsupported(problem):
            return solver
    raise AssertionError("the reference solver takes every problem")


@lru_cache(512)
def _candidates(
    kinds: Kinds, chain: type, problem: type, method: str | None, is_plain: bool
) -> list[tuple[type[Solver[Any]], Kinds]]:
    """The solvers that need to be asked, each with those that come after it."""
    return [
        (kind, kinds[k + 1 :])
        for k, kind in enumerate(kinds)
        if (names := kind.methods.get(problem)) is not None
        and (method is None or method in names or kind.ignores_method)
        and (kind.takes_plain if is_plain else kind.is_general)
        and issubclass(chain, kind.chains)
    ]


def tol_of(budget: Budget) -> float:
    """The probability that may be dropped, for a problem that has no default of its own."""
    return DEFAULT_TOL if budget.tol is None else budget.tol


def absorption_tol(budget: Budget, states: float) -> float:
    """The probability that may be dropped from a size, a peak or a moment of a chain with this many states."""
    if budget.tol is not None:
        return budget.tol
    return 0.0 if states <= _LARGEST_UNTRIMMED else DEFAULT_TOL


def evolution_tol(budget: Budget, states: float, cost_without_tol: Callable[[], Cost]) -> float:
    """The probability that may be dropped from a distribution at a time. By default a small job drops nothing."""
    if budget.tol is not None:
        return budget.tol
    is_small = (
        states <= _FEW_STATES
        and (cost := cost_without_tol()).seconds <= _BRIEF_SECONDS
        and budget.allows(cost)
    )
    return 0.0 if is_small else DEFAULT_TOL

"""Choosing the engine for a chain, and running it within a budget."""

from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

from markovsir.arrays import Floats
from markovsir.chains.binomial_chain import BinomialChain, odds
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.rounding import ROUNDOFF, rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.binomial import costs
from markovsir.solvers.binomial.cohorts.engine import CohortEngine
from markovsir.solvers.binomial.engine_base import (
    SCALE,
    Accumulators,
    ChainParameters,
    Engine,
    Exits,
    TargetBoundary,
    WalkStep,
)
from markovsir.solvers.binomial.plane_engine import PlaneEngine
from markovsir.solvers.binomial.work_estimator import WorkEstimator
from markovsir.solvers.protocol import absorption_tol
from markovsir.solvers.reference.discrete import DiscreteReference
from markovsir.solvers.solutions import Masses

WALK = "stepping"
#: A bound on the total probability that is lost to underflow.
_UNDERFLOW = 1e-300

#: An estimate of memory may be too low by this factor.
_MEMORY_MARGIN = 4

#: When a job is refused, the message suggests the first of these that would fit the budget.
_LARGER_TOLS = (1e-12, 1e-9, 1e-6, 1e-4, 1e-2)


def smaller(tol: float) -> float:
    """The next tol to try, on the way down to 0."""
    return tol**3 if tol > 1e-30 else 0.0


@dataclass(frozen=True)
class Runner:
    chain: BinomialChain
    budget: Budget
    _estimators: dict[float, WorkEstimator] = field(default_factory=dict, compare=False)

    @cached_property
    def parameters(self) -> ChainParameters:
        chain = self.chain
        recovery, community = (odds([event], [1]).item() for event in (chain.recovery, chain.community))
        seconds = sum(2e-5 + 3e-6 * event.size[0] for event in chain.infection)
        susceptible, infected = chain.start[: chain.groups], chain.infected.at(chain.start)
        return ChainParameters(
            susceptible, infected, partial(odds, chain.infection), seconds, chain.period, recovery, community
        )

    @cached_property
    def reference(self) -> DiscreteReference:
        """The reference solver, which is used for tails that float64 cannot hold."""
        return DiscreteReference(self.chain, self.budget)

    @property
    def absorption_tol(self) -> float:
        return absorption_tol(self.budget, self.chain.states.size)

    def finer(self, tol: float) -> "Runner | None":
        """A runner that keeps more of the tails than this `tol` does, or None if `tol` is already 0."""
        return replace(self, budget=replace(self.budget, tol=smaller(tol))) if tol else None

    @property
    def at_the_end(self) -> TargetBoundary:
        """A boundary that no path reaches, so that every path runs to the end of the epidemic."""
        return TargetBoundary(self.chain.population + 1)

    def sweep(self, what: str, boundary: TargetBoundary, accumulators: Accumulators, tol: float) -> Exits:
        with self.engine(what, partial(self.sweep_cost, accumulators.layers), tol) as engine:
            return engine.sweep(boundary, accumulators, tol)

    def walk(
        self, what: str, boundary: TargetBoundary, tol: float, horizon: float
    ) -> Generator[WalkStep, None, None]:
        with self.engine(what, partial(self.walk_cost, horizon), tol) as engine:
            steps = min(horizon + 1, self.estimator(tol).steps)
            yield from engine.walk(boundary, tol, steps, horizon)

    def masses(self, scaled: Floats, exits: Exits, method: str, steps: float) -> Masses:
        """Scaled masses as probabilities, with the errors of `exits`. No path took more than `steps` steps."""
        worst = self.chain.roundings_in(int(steps))
        return Masses(
            scaled / SCALE,
            method,
            exits.dropped / SCALE + _UNDERFLOW,
            rounding_bound(worst),
            event_rounding=1.01 * ROUNDOFF * (exits.roundings / SCALE + 8 * self.chain.population),
        )

    @contextmanager
    def engine(self, what: str, cost: Callable[[float], Cost], tol: float) -> Iterator[Engine]:
        """An engine inside a new job. The job is refused if `cost(tol)` is beyond the budget."""
        estimate, remedy = cost(tol), ""
        if not self.budget.allows(estimate):
            fitting = (
                f"tol={larger:g}"
                for larger in _LARGER_TOLS
                if larger > tol and self.budget.allows(cost(larger))
            )
            remedy = next(fitting, "a shorter infectious period" * (self.parameters.period > 1))
        with Job(self.budget, what, estimate, remedy) as job:
            if self.parameters.has_cohorts:
                room = min(_MEMORY_MARGIN * estimate.memory, self.budget.max_memory)
                yield CohortEngine(
                    self.parameters, job, room, allows_float32=self.estimator(tol).allows_float32
                )
            else:
                yield PlaneEngine(self.parameters, job)

    def sweep_cost(self, layers: int, tol: float) -> Cost:
        return costs.of_sweep(self.estimator(tol), layers)

    def walk_cost(self, horizon: float, tol: float) -> Cost:
        return costs.of_walk(self.estimator(tol), horizon)

    def estimator(self, tol: float) -> WorkEstimator:
        return self._estimators.setdefault(tol, WorkEstimator(self.parameters, tol))

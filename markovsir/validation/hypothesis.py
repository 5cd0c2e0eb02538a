"""A hypothesis about the source of the data: a model, and any faults in how its runs were recorded."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.chain import Chain, TransitionsOf
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.stepped_chain import reactions_of
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel, TooLarge
from markovsir.files import recording
from markovsir.files.column_groups import Groups
from markovsir.jobs.budget import Budget, Limits
from markovsir.models.base import Model
from markovsir.models.interface import (
    adjustable,
    clock_of,
    condition_of,
    epidemic_of,
    has_fixed_period,
    step_of,
    unconditioned,
    with_compartments,
    with_finite_chain,
)
from markovsir.numbers.arithmetic import FLOAT
from markovsir.results.counts import CountLaw
from markovsir.results.transient import state_distributions
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.protocol import DEFAULT_TOL
from markovsir.solvers.reductions.transitions import ConditionedTransitions
from markovsir.solvers.sparse.chances import ListedChances
from markovsir.validation.aggregation import totals

T = TypeVar("T")

#: The relative change of a parameter in the finite difference that gives a score.
_PERTURBATION = 1e-3
#: An upper limit on the speed at which a distribution over time is solved for a chain with stages.
_STATES_PER_SECOND = 200_000
_MANY_STAGES = 8
#: It stands for the largest count in an open population.
UNBOUNDED = 2**60


class Statistic(NamedTuple):
    """One number for each run: its final size, duration or peak, or a compartment's count at a time."""

    name: str
    time: float | None = None
    #: All the times that are tested. One solve gives the distributions at all of them.
    times: tuple[float, ...] = ()

    def __str__(self) -> str:
        return self.name if self.time is None else f"{self.name} at t = {self.time:.6g}"


FINAL_SIZE, DURATION, PEAK = Statistic("final size"), Statistic("duration"), Statistic("peak")


class CellProbabilities(NamedTuple):
    #: The probability of each cell: up to the first edge, from there up to the second, ..., and above the last.
    cells: Floats
    #: A bound on the error in any sum of these probabilities.
    error: float


class Unanswered(Exception):
    """The hypothesis gives no distribution for some data."""


class Unaffordable(Unanswered):
    """The distribution exists, but solving for it would pass the limits."""


@contextmanager
def answering() -> Iterator[None]:
    try:
        yield
    except TooLarge as error:
        raise Unaffordable(str(error)) from None
    except InvalidModel as error:
        raise Unanswered(str(error)) from None


@dataclass(frozen=True, eq=False)
class Hypothesis:
    model: Model[Any]
    #: The limits on each solve.
    limits: Limits
    #: The number of cases that are left out of the final size.
    uncounted: int = 0
    #: The number of steps that are left out of the duration.
    uncounted_steps: int = 0
    #: A run is dropped unless this statistic is at least this large.
    kept: tuple[Statistic, float] | None = None
    #: If some runs below that threshold are kept anyway, the share of all runs that has each smaller final size.
    others: Floats | None = None
    #: Whether the state recorded for a time is the state after the next event.
    is_late: bool = False
    #: What the columns count, if that is not the model's own compartments.
    groups: Groups | None = None
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def epidemic(self) -> Epidemic[Chain]:
        """That of all outbreaks, whether or not they meet a condition. It says what a row of counts means."""
        epidemic = epidemic_of(self._regrouped(with_finite_chain(unconditioned(self.model))))
        if not (isinstance(chain := epidemic.chain, ReactionChain) and chain.network.triggers):
            return epidemic
        # The state at time 0 is the one after the triggers of that time.
        if chain.random_start:
            return epidemic.on(chain.begun)
        _, start = chain.crossed(chain.start_distribution.states, Fraction(0), None)
        return epidemic.on(chain.changed(initial=tuple(start[:, 0].tolist())))

    @property
    def most(self) -> int:
        """No count can be above this."""
        chain = self.epidemic.chain
        return UNBOUNDED if chain.is_open else self.model.population

    @cached_property
    def observed(self) -> Model[Any]:
        """The model, with its compartments regrouped to match the columns of the data."""
        return self._regrouped(self.model)

    @property
    def is_conditioned(self) -> bool:
        return condition_of(self.model) is not None

    def transitions(self) -> TransitionsOf:
        """The transitions that the runs follow, in the states of `epidemic`. A condition reweights them."""

        def reweighted() -> TransitionsOf:
            chain, budget = epidemic_of(self._solvable()).chain, Budget.of(self.limits, kind=Limits)
            if chain.hidden or chain.is_timed or not chain.is_finite:
                raise Unanswered("The counts do not tell how far a run has come towards the condition.")
            return ConditionedTransitions(chain, budget, ListedChances.of(chain, budget))

        return (
            self.once("transitions", reweighted) if self.is_conditioned else self.epidemic.chain.transitions
        )

    def infected(self, states: Ints) -> Ints:
        """The count whose largest value is the peak."""
        return epidemic_of(unconditioned(self.model)).count("I", states)

    @property
    def step(self) -> float:
        """The model's time step, or 0 in continuous time."""
        return float(step_of(self.model)) if clock_of(self.model) else 0.0

    @property
    def has_fixed_period(self) -> bool:
        return has_fixed_period(self.model)

    @property
    def follows_transitions(self) -> bool:
        """Whether the recorded runs follow the transitions of `epidemic`, so that they can be tested one by one."""
        return not (self.kept or self.is_late or self.has_fixed_period)

    @cached_property
    def infected_at_start(self) -> tuple[int, int]:
        """The fewest and the most, apart from infections from outside at time 0."""
        epidemic = self.epidemic
        chain = epidemic.chain
        starts = chain.start_states if chain.random_start else np.array([chain.start]).T
        infected = epidemic.people_in(epidemic.roles.infected).of(starts)
        return int(infected.min()), int(infected.max())

    @cached_property
    def parameters(self) -> dict[str, float]:
        """The rates and probabilities that a simulator could have slightly wrong."""
        return {name: float(value) for name, value in adjustable(self.model).items() if value}

    @cached_property
    def transmission(self) -> str | None:
        """The parameter that sets the rate of infection or, if nobody is infected in this model, the first."""
        if not self.epidemic.roles.infected:
            return next(iter(self.parameters), None)
        for name in ("beta", "p"):
            if name in adjustable(self.model):
                return name if name in self.parameters else None
        start, epidemic = recording.typical_start(self.epidemic)[0], recording.as_at_start(self.epidemic)
        states = np.hstack([start, epidemic.chain.transitions(start, FLOAT).target])
        own = epidemic.infections(states, FLOAT).sum()
        for name in self.parameters:
            with suppress(Unanswered), answering():
                lower = recording.as_at_start(self.perturbed(name)[0].epidemic)
                if lower.infections(states, FLOAT).sum() < own:
                    return name
        return None

    @cached_property
    def has_duration(self) -> bool:
        try:
            self.duration()
        except Unanswered as error:
            return isinstance(error, Unaffordable)
        return True

    @cached_property
    def density_bound(self) -> float:
        """A generous upper bound on the density of the time of a run's first or last event."""
        if self.epidemic.chain.is_timed:  # A pulse or a trigger may come at any time.
            return math.inf
        people = self.infected_at_start[1] if self.epidemic.roles.infected else self.model.population
        return 100 * max(max(people, 1) / self.time_scale, *map(abs, self.parameters.values()), 0)

    def duration(self) -> Any:
        # Without a tolerance, a solve in discrete time would continue until the remaining probability underflows.
        tol = DEFAULT_TOL if self.step else None
        return self.once(DURATION, lambda: self._solvable().duration(tol=tol, **self.limits))

    def but(self, **changes: Any) -> "Hypothesis":
        return dataclasses.replace(self, **changes)

    def with_time_share(self, share: float) -> "Hypothesis":
        """The same hypothesis, with only this share of `max_minutes` for each solve."""
        return self.but(limits=self.limits | {"max_minutes": share * cast(float, self.limits["max_minutes"])})

    def scaled(self, factors: dict[str, float]) -> "Hypothesis":
        changes = {name: self.parameters[name] * factor for name, factor in factors.items()}
        return self.but(model=self.model.replace(**changes))

    def perturbed(self, parameter: str) -> tuple["Hypothesis", float]:
        """The hypothesis with a parameter slightly lower, and the change in its logarithm.

        The parameter is lowered because a probability of 1 cannot be raised. If it cannot be lowered, as when
        it is a count or makes a rate 0, this raises `Unanswered`, and the parameter has no score test.
        """
        lower = self.once(("perturbed", parameter), lambda: self.scaled({parameter: 1 - _PERTURBATION}))
        return lower, math.log1p(-_PERTURBATION)

    def once(self, key: Hashable, solve: Callable[[], T]) -> T:
        """Call `solve` only once for each key, and cache its result or its `Unanswered` error."""
        if key not in self._known:
            try:
                with answering():
                    self._known[key] = solve()
            except Unanswered as error:
                self._known[key] = error
        if isinstance(self._known[key], Unanswered):
            raise self._known[key]
        return cast(T, self._known[key])

    def chances(self, statistic: Statistic, edges: Floats) -> CellProbabilities:
        if self.kept and statistic != self.kept[0]:
            raise Unanswered
        if statistic == DURATION:
            return self.once(edges.tobytes(), lambda: self._duration_chances(edges))
        if self.is_late and statistic.time is not None and not self.step:
            probabilities, error = self.once(statistic, lambda: self._after_next_event(statistic))
        else:
            law = self.law(statistic)
            probabilities, error = law.probabilities, law.error_bound
            if self.others is not None:
                probabilities = np.append(
                    self.others, probabilities[self.others.size :] * (1 - self.others.sum())
                )
        cells = np.searchsorted(edges, np.arange(probabilities.size) - self._uncounted(statistic))
        return CellProbabilities(totals(cells, probabilities, edges.size + 1), error)

    def impossible(self, statistic: Statistic, counts: Ints) -> Ints:
        """The counts that have probability exactly 0, and not merely a probability that underflows in floats."""
        if self.kept or (self.is_late and statistic.time is not None):
            if statistic != FINAL_SIZE:
                return counts[:0]
            return self.but(kept=None, others=None).impossible(statistic, counts)
        true = counts + self._uncounted(statistic)
        try:
            law = self.law(statistic)
        except Unaffordable:  # Some counts can be ruled out without a solve.
            fewest = self.infected_at_start[0] if statistic == FINAL_SIZE else 0
            return np.asarray(counts[(true < fewest) | (true > self.most)])
        try:
            low, high = law._outer_support
        except (InvalidModel, TooLarge):  # It may need a list of the states. The probabilities tell the same.
            low, high = 0, math.inf
        is_impossible = (true < low) | (true > high)
        unsure = ~is_impossible & (law.pmf(true) == 0)
        try:
            is_impossible[unsure] = law.logpmf(true[unsure]) == -np.inf
        except TooLarge:  # The tests fail such a count in any case.
            is_impossible[unsure] = False
        return np.asarray(counts[is_impossible])

    def law(self, statistic: Statistic) -> CountLaw:
        return self.once(("law", statistic), lambda: self._count_law(statistic))

    @cached_property
    def time_scale(self) -> float:
        """About how long it is until something happens to an infective at the start."""
        if reactions_of(self.epidemic.chain):
            return max(recording.time_scale(self.epidemic), self.step)
        start, infected = recording.typical_start(self.epidemic)
        stay = float(cast(DiscreteChain, self.epidemic.chain).stay(start, FLOAT)[0])
        return self.step * (max(1, max(infected, 1) / -math.log(stay)) if 0 < stay < 1 else 1)

    def _regrouped(self, model: Model[Any]) -> Model[Any]:
        if not self.groups:
            return model
        if self.has_fixed_period or (regrouped := with_compartments(model, self.groups)) is None:
            raise Unanswered
        return regrouped

    def _solvable(self) -> Model[Any]:
        if self.has_fixed_period:
            raise Unaffordable("A fixed infectious period has no finite chain.")
        chain = self.epidemic.chain
        # With very many stages, the solver would need seconds of listing states to refuse the chain, and would repeat
        # that for each alternative.
        is_listed = isinstance(chain, ReactionChain) and chain.is_full and len(chain.initial) > _MANY_STAGES
        most = 60 * cast(float, self.limits["max_minutes"]) * _STATES_PER_SECOND
        if is_listed and cast(ReactionChain, chain).path_bounds.states > most:
            raise Unaffordable("The chain has too many states for max_minutes.")
        return self.model

    def _uncounted(self, statistic: Statistic) -> int:
        return self.uncounted * (statistic == FINAL_SIZE)

    def _count_law(self, statistic: Statistic) -> CountLaw:
        if statistic.time is not None:
            laws = self._transient(statistic.times).marginal(statistic.name)
            return cast(CountLaw, laws[statistic.times.index(statistic.time)])
        if statistic == PEAK:
            self.epidemic.check_infected()
            return self._solvable().peak(**self.limits)
        law = self.model.final_size(**self.limits)
        return law.conditional(self.kept[1]) if self.kept else law

    def _transient(self, times: tuple[float, ...]) -> Any:
        delay = self.step if self.is_late else 0

        def solve() -> Any:
            self._solvable()
            return self.observed.transient(np.add(times, delay), **self.limits)

        return self.once(times, solve)

    def _duration_chances(self, edges: Floats) -> CellProbabilities:
        if self.is_late:
            raise Unanswered
        law = self.duration().conditional(self.kept[1]) if self.kept else self.duration()
        true = edges + self.uncounted_steps * self.step
        below = np.maximum.accumulate(np.concatenate([[0], law.cdf(true), [1]]))
        return CellProbabilities(np.diff(below), law.error_bound + 1e-15)

    def _after_next_event(self, statistic: Statistic) -> tuple[Floats, float]:
        transitions = self.transitions()
        transient = self._transient(statistic.times)
        states, masses, *_ = state_distributions(transient)[
            statistic.times.index(cast(float, statistic.time))
        ]
        source, target, rate = transitions(states, FLOAT)
        leaving = totals(source, rate, states.shape[1])
        moved = masses.probabilities[source] * rate / leaving[source]
        stayed = masses.probabilities * (leaving == 0)
        counts = self.epidemic.count(statistic.name, np.hstack([target, states]))
        return totals(counts, np.append(moved, stayed)), transient.error_bound

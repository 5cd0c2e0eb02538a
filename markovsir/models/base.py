"""The questions, written once for all models."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self, Unpack

from markovsir import checks, matrices
from markovsir.arrays import Numbers
from markovsir.budget import Budget, Limits, Options
from markovsir.chain import Chain, Goal
from markovsir.errors import InvalidModel
from markovsir.matrices import Matrix
from markovsir.results.counts import CountLaw
from markovsir.results.runs import Runs
from markovsir.results.times import TimeLaw
from markovsir.results.transient import Transient
from markovsir.simulation.record import Simulator, simulate
from markovsir.solvers import reference
from markovsir.solvers.answers import Passage, Solver
from markovsir.solvers.degenerate import AtOnce, Never
from markovsir.solvers.reference import Reference
from markovsir.states import StateSpace


def parameter(help: str, default: Any = dataclasses.MISSING) -> Any:
    """A model's field. The command line makes an option of it."""
    return dataclasses.field(default=default, metadata={"help": help})


@dataclass(frozen=True)
class Model(ABC):
    """What every model can be asked. Questions take the keyword arguments of `Options`."""

    #: The solvers, other than the reference, that `method=` can force for each question.
    _methods: ClassVar[dict[str, tuple[str, ...]]] = {}

    population: int = parameter("The number of people, the initial infectives included.")

    @property
    @abstractmethod
    def _chain(self) -> Chain: ...

    @abstractmethod
    def _shortcut(self, plain: Reference) -> Solver:
        """The tuned solver for this model's shape of chain."""

    @abstractmethod
    def _simulator(self) -> Simulator: ...

    @abstractmethod
    def _check_ends(self, from_every_state: bool = False) -> None:
        """Refuse a duration if the epidemic can go on for ever."""

    def _check_floats(self) -> None:  # noqa: B027
        """Refuse parameters that float64 cannot work with."""

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some parameters changed."""
        for name in changes:
            checks.choice(
                f"a parameter of {type(self).__name__}", name, [f.name for f in dataclasses.fields(self)]
            )
        return dataclasses.replace(self, **changes)

    @property
    def states(self) -> StateSpace:
        """Every state, in the order of the matrices."""
        return self._chain.states

    def final_size(self, **options: Unpack[Options]) -> CountLaw:
        """The law of the number ever infected, the initial infectives included."""
        masses = self._solver(self._budget("final_size", options)).final_size()
        return CountLaw(self, "final size", masses, self._chain.peak_bounds("I"))

    def peak(self, of: str = "I", **options: Unpack[Options]) -> CountLaw:
        """The law of the largest number that a compartment ever holds."""
        checks.choice("of", of, self._chain.compartments)
        masses = self._solver(self._budget("peak", options)).peak(of)
        return CountLaw(self, f"peak of {of}", masses, self._chain.peak_bounds(of))

    def duration(self, **options: Unpack[Options]) -> TimeLaw:
        """The law of the time until nobody is infected."""
        self._check_ends()
        return self._time_law("duration", None, self._budget("passage", options))

    def time_to(self, /, **goal_and_options: Any) -> TimeLaw:
        """The law of the time until a compartment first holds at least so many, as in `time_to(I=50)`.

        It is conditional on that ever happening, of which its `probability` is the chance.
        """
        compartments = self._chain.compartments
        for name in goal_and_options:
            checks.choice("a compartment or option", name, [*compartments, *Options.__annotations__])
        goals = [
            Goal(name, checks.count(name, goal_and_options.pop(name)))
            for name in compartments
            if name in goal_and_options
        ]
        if len(goals) != 1:
            raise InvalidModel(
                f"time_to needs one compartment and a count, as in time_to(I=50); it got {len(goals)}."
            )
        options: Any = goal_and_options
        return self._time_law(
            f"time until {goals[0].compartment} ≥ {goals[0].at_least}",
            goals[0],
            self._budget("passage", options),
        )

    def transient(self, times: Any, **options: Unpack[Options]) -> Transient:
        """The law of the state at one time, or at each of several."""
        budget = self._budget("transient", options)
        return Transient(self, self._chain, checks.times(times), self._solver(budget).transient, budget)

    def duration_system(self, **options: Unpack[Options]) -> tuple[Matrix, Matrix]:
        """(D, d), where the solution of Dτ = d is `expected_durations()`."""
        self._check_ends(from_every_state=True)
        return matrices.duration_system(self._chain, self._budget("matrix", options))

    def expected_durations(self, **options: Unpack[Options]) -> Numbers:
        """The mean duration from every state, in the order of `states`."""
        self._check_ends(from_every_state=True)
        return self._solver(self._budget("expected_durations", options)).expected_durations()

    def simulate(
        self, runs: int, *, rng: Any = None, times: Any = None, events: bool = False, **limits: Unpack[Limits]
    ) -> Runs:
        """Random runs, as a cross-check. `paths` holds the state at `times`, or after each of the `events`."""
        budget = Budget.of(limits, self.population, kind=Limits)
        if checks.flag("events", events) and times is not None:
            raise InvalidModel(
                "paths hold either the state at some times or every event; give times or events=True."
            )
        self._check_floats()
        grid = None if times is None else checks.times(times).ravel()
        runs, generator = checks.count("runs", runs, least=1), checks.random_generator("rng", rng)
        return simulate(self, self._simulator(), runs, generator, grid, events, budget)

    def _budget(self, question: str, options: Options) -> Budget:
        budget = Budget.of(options, self.population, (*self._methods.get(question, ()), reference.METHOD))
        if not budget.exact:
            self._check_floats()
        elif budget.method not in (None, reference.METHOD):
            raise InvalidModel(
                f"method={budget.method!r} works in floats only. Leave it out, or leave out exact=True."
            )
        return budget

    def _solver(self, budget: Budget) -> Solver:
        """The one place where a solver is chosen."""
        plain = Reference(self._chain, budget)
        return plain if budget.exact or budget.method == reference.METHOD else self._shortcut(plain)

    def _time_law(self, name: str, goal: Goal | None, budget: Budget) -> TimeLaw:
        chain = self._chain
        passage: Passage
        if chain.is_met_at_start(goal):
            return TimeLaw(self, name, AtOnce(budget.arithmetic), (0.0, 0.0))
        if goal and goal.at_least > (most := chain.bounds(goal.compartment)[1]):
            passage = Never(
                budget.arithmetic, f"{goal.compartment} never reaches {goal.at_least}: it is at most {most}."
            )
        else:
            passage = self._solver(budget).passage(goal)
        return TimeLaw(self, name, passage, (0.0, math.inf))

    def _set(self, **checked: Any) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class ContinuousModel(Model):
    """A model in continuous time."""

    def generator(self, **options: Unpack[Options]) -> Matrix:
        """The sparse matrix of rates. Rows are "from", in the order of `states`, and add up to 0."""
        return matrices.generator(self._chain, self._budget("matrix", options))

    def embedded(self, **options: Unpack[Options]) -> Matrix:
        """The sparse matrix of the jump chain. An absorbing state leads to itself."""
        return matrices.embedded(self._chain, self._budget("matrix", options))

"""Models in continuous time, and the chain that SIR and SI share."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, Unpack

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints, Numbers
from markovsir.chains import matrices
from markovsir.chains.chain import ContinuousChain, Goal, Moves, moves_from
from markovsir.chains.matrices import Matrix
from markovsir.chains.reaction_chain import DeclaredChain
from markovsir.jobs.budget import Budget, Options
from markovsir.models.base import Model
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, as_typed, bits_of
from markovsir.results.formula_times import FormulaTimeLaw
from markovsir.results.times import TimeLaw
from markovsir.simulation import gillespie, transitions
from markovsir.simulation.record import Simulator
from markovsir.solvers.reference import base
from markovsir.solvers.reference.continuous import ContinuousReference
from markovsir.solvers.sir import Lattice, LatticeSolver, RowSolver
from markovsir.solvers.solutions import Passage, Solver
from markovsir.solvers.sparse import SparseSolver


@dataclass(frozen=True)
class MassAction(ContinuousChain):
    """Infections at the rate infection * S * I, and recoveries at recovery * I. States are (s, i), or (s,)."""

    infection: Fraction
    recovery: Fraction

    def moves(self, states: Ints, arithmetic: Arithmetic) -> Moves:
        infections = self.infections(states, arithmetic)
        if len(self.start) == 1:
            return moves_from(states, {(-1,): infections})
        recoveries = arithmetic.counts(states[1]) * arithmetic.number(self.recovery)
        return moves_from(states, {(0, -1): recoveries, (-1, 1): infections})

    def infections(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        s, i = arithmetic.counts(self.count("S", states)), arithmetic.counts(self.count("I", states))
        return np.asarray(s * i * arithmetic.number(self.infection))

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.start[0], self._infected, float(self.infection), float(self.recovery))

    @property
    def _infected(self) -> int:
        return self.start[1] if len(self.start) > 1 else self.states.population - self.start[0]

    @property
    def size_bounds(self) -> tuple[int, int]:
        infected = self._infected
        most = infected + self.at_risk
        return infected if self.recovery else most, most

    @property
    def at_risk(self) -> int:
        return self.start[0] if self.infection and self._infected else 0

    @property
    def recovers(self) -> bool:
        return bool(self.recovery)

    @property
    def move_count(self) -> int:
        return int(self.states.population ** len(self.start))

    @property
    def depth(self) -> int:
        return 2 * self.at_start("S") + self.at_start("I")

    @property
    def fastest_rate(self) -> float:
        return self.lattice.fastest_rate

    @property
    def roundings(self) -> float:
        return 12 * self.depth

    @property
    def denominator_size(self) -> tuple[float, float]:
        # Each state that a path can pass brings its factor γ + βs. Most states have few before them.
        return self.states.size / 6, bits_of(self.infection, self.recovery) + math.log2(self.start[0] + 1)


def lattice_solver(chain: MassAction, budget: Budget) -> Solver[Passage]:
    if budget.method == base.METHOD:
        return ContinuousReference(chain, budget)
    if budget.arithmetic != FLOAT:
        return RowSolver(chain, budget, infection=chain.infection, recovery=chain.recovery)
    return LatticeSolver(chain.lattice, ContinuousReference(chain, budget))


def declared_solver(chain: DeclaredChain, budget: Budget) -> ContinuousReference | SparseSolver:
    is_plain = budget.method == base.METHOD or budget.arithmetic != FLOAT
    return ContinuousReference(chain, budget) if is_plain else SparseSolver(chain, budget)


@dataclass(frozen=True, repr=False)
class ContinuousModel(Model[TimeLaw]):
    """A model in continuous time."""

    @property
    @abstractmethod
    def _chain(self) -> MassAction | DeclaredChain: ...

    def generator(self, **options: Unpack[Options]) -> Matrix:
        """The sparse matrix of rates. Rows are "from", in the order of `states`, and add up to 0."""
        return matrices.generator(self._chain, self._budget("matrix", options))

    def embedded(self, **options: Unpack[Options]) -> Matrix:
        """The sparse matrix of the jump chain. An absorbing state leads to itself."""
        return matrices.embedded(self._chain, self._budget("matrix", options))

    def _methods(self, question: str) -> tuple[str, ...]:
        return (LatticeSolver if isinstance(self._chain, MassAction) else SparseSolver).methods.get(
            question, ()
        )

    def _solver(self, budget: Budget) -> Solver[Passage]:
        chain = self._chain
        return (
            lattice_solver(chain, budget) if isinstance(chain, MassAction) else declared_solver(chain, budget)
        )

    def _transient_request(self, times: Any, options: Options) -> tuple[Numbers, Budget]:
        """Outside floats, times are read as typed, and may be symbols."""
        budget = self._budget("transient", options, in_symbols=checks.has_symbols(times))
        if budget.arithmetic == FLOAT:
            return checks.times(times), budget
        if not budget.arithmetic.is_numeric:
            budget = replace(budget, arithmetic=self._symbolic(is_timed=True))
        given = np.array(checks.sized("times", times), object)
        checks.times(np.zeros(given.shape))  # For its shape.
        typed = (
            time if time == math.inf else as_typed(checks.non_negative("times", time, symbols=True))
            for time in given.flat
        )
        return budget.arithmetic.array(typed).reshape(given.shape), budget

    def _simulator(self) -> Simulator:
        if isinstance(self._chain, DeclaredChain):
            return transitions.simulator(self._chain.scheme)
        return gillespie.sir(*self._chain.lattice, ends_with_everybody=len(self._chain.start) == 1)

    def _time_law(self, name: str, goal: Goal | None, budget: Budget) -> TimeLaw:
        passage = self._settled(goal, budget) or self._solver(budget).passage(goal)
        support = (0.0, 0.0 if self._chain.is_met_at_start(goal) else math.inf)
        kind = TimeLaw if budget.arithmetic == FLOAT else FormulaTimeLaw
        return kind(self, name, budget.arithmetic, passage, support, partial(self._twin, name, goal, budget))

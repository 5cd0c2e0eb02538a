"""The general stochastic epidemic."""

import math
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from functools import cached_property
from typing import ClassVar

from markovsir import checks
from markovsir.arithmetic import FLOAT, Arithmetic, as_typed
from markovsir.arrays import Ints, Numbers
from markovsir.chain import Chain, Moves, moves_from
from markovsir.checks import Real
from markovsir.errors import InvalidModel
from markovsir.models.base import ContinuousModel, parameter
from markovsir.simulation import gillespie
from markovsir.simulation.record import Simulator
from markovsir.solvers.lattice import Lattice, LatticeSolver
from markovsir.solvers.reference import Reference
from markovsir.states import StateSpace

#: Between these, no product or ratio of rates and counts leaves the range of float64.
_SLOWEST, _FASTEST = 1e-100, 1e100


@dataclass(frozen=True)
class _SIRChain(Chain):
    #: Per pair of a susceptible and an infective.
    infection: Fraction
    recovery: Fraction

    def moves(self, states: Ints, arithmetic: Arithmetic) -> Moves:
        s, i = arithmetic.counts(states)
        infection, recovery = arithmetic.number(self.infection), arithmetic.number(self.recovery)
        return moves_from(states, {(0, -1): i * recovery, (-1, 1): s * i * infection})

    def infections(self, states: Ints) -> Numbers:
        s, i = FLOAT.counts(states)
        return np.asarray(s * i * float(self.infection))

    @property
    def lattice(self) -> Lattice:
        s, i = self.start
        return Lattice(s, i, float(self.infection), float(self.recovery))

    @property
    def spreads(self) -> bool:
        return bool(self.infection and all(self.start))

    @property
    def recovers(self) -> bool:
        return bool(self.recovery)

    @property
    def move_count(self) -> int:
        return self.states.population**2

    @property
    def depth(self) -> int:
        return 2 * self.start[0] + self.start[1]

    @property
    def fastest_rate(self) -> float:
        return self.lattice.fastest_rate

    @property
    def roundings(self) -> float:
        return 12 * self.depth

    @property
    def fraction_bits(self) -> float:
        # Each state that a path can pass puts its factor γ + βs into a common denominator.
        odds = self.infection / (self.recovery or 1)
        factor = odds.denominator + odds.numerator * self.start[0]
        return math.log2(factor + 1) * self.states.size / 2


@dataclass(frozen=True)
class SIR(ContinuousModel):
    """Susceptible, infected, recovered, in continuous time.

    An infection happens at the rate beta*S*I/N, and a recovery at the rate gamma*I. `scaling` says what
    stands in the place of N: "N", "N-1" or "none". States are (s, i).
    """

    _methods: ClassVar[dict[str, tuple[str, ...]]] = LatticeSolver.methods

    _: KW_ONLY
    beta: Real = parameter("The infection rate.")
    gamma: Real = parameter("The recovery rate, one over the mean infectious period.", 1)
    infected: int = parameter("The number infected at the start.", 1)
    recovered: int = parameter("The number immune at the start. They are not cases.", 0)
    scaling: str = parameter("What beta*S*I is divided by: N, N-1 or none.", "N")

    def __post_init__(self) -> None:
        self._set(
            population=checks.count("population", self.population, least=1),
            beta=checks.non_negative("beta", self.beta),
            gamma=checks.non_negative("gamma", self.gamma),
            infected=checks.count("infected", self.infected),
            recovered=checks.count("recovered", self.recovered),
            scaling=checks.choice("scaling", self.scaling, ("N", "N-1", "none")),
        )
        if self.infected + self.recovered > self.population:
            immune = f" plus recovered={self.recovered}" if self.recovered else ""
            raise InvalidModel(
                f"infected={self.infected}{immune} is more than population={self.population}, which counts everybody."
            )

    @cached_property
    def _chain(self) -> _SIRChain:
        # Alone, a person meets nobody, so the divisor does not matter.
        divisor = {"N": self.population, "N-1": max(self.population - 1, 1), "none": 1}[self.scaling]
        start = (self.population - self.infected - self.recovered, self.infected)
        return _SIRChain(
            StateSpace(("s", "i"), self.population),
            start,
            as_typed(self.beta) / divisor,
            as_typed(self.gamma),
        )

    def _shortcut(self, plain: Reference) -> LatticeSolver:
        return LatticeSolver(self._chain.lattice, plain)

    def _simulator(self) -> Simulator:
        return gillespie.sir(*self._chain.lattice)

    def _check_ends(self, from_every_state: bool = False) -> None:
        if not self.gamma and (self.infected or from_every_state):
            everybody = self.population - self.recovered
            raise InvalidModel(
                "With gamma=0 nobody recovers, so the epidemic has no duration. That is the SI model, which ends "
                f"when everybody is infected: ask for time_to(I={everybody})."
            )

    def _check_floats(self) -> None:
        for name, rate in (("beta", self.beta), ("gamma", self.gamma)):
            if rate and not _SLOWEST <= rate <= _FASTEST:
                raise InvalidModel(
                    f"{name}={checks.shown(rate)} is beyond what floats can solve: a rate must be 0, or from "
                    f"{_SLOWEST:g} to {_FASTEST:g}. Use another unit of time, or exact=True."
                )

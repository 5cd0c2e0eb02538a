"""What SIR and SEIR share: an infectious period in stages, or of fixed length."""

import math
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import Any, NamedTuple, Unpack

from markovsir import checks
from markovsir.chains.reaction_chain import DeclaredChain
from markovsir.chains.reactions import Delay, Scheme, Transition
from markovsir.chains.states import StateSpace
from markovsir.checks import Real
from markovsir.deterministic import Deterministic, Flows, KermackMcKendrick, StagedFlows
from markovsir.errors import InvalidModel
from markovsir.expressions.trees import product, total
from markovsir.jobs.budget import Options
from markovsir.models.binomial_chain import BinomialChain, Hazard
from markovsir.models.continuous import ContinuousModel, MassAction, lattice_solver
from markovsir.models.discrete import binomial_solver
from markovsir.models.parameters import parameter, per_pair
from markovsir.numbers.arithmetic import as_typed
from markovsir.results.counts import CountLaw
from markovsir.runtime.thread_safety import cached_property
from markovsir.simulation import transitions
from markovsir.simulation.record import Simulator
from markovsir.solvers.binomial import BinomialSolver
from markovsir.solvers.reference import base
from markovsir.solvers.sir import LatticeSolver, stages
from markovsir.solvers.sir.stages import OneAtATime
from markovsir.solvers.sparse import SparseSolver

MOST_STAGES = 1000


def stages_field() -> Any:
    return parameter(
        "The number of stages of the infectious period, or inf for a fixed period.", 1, is_shown=False
    )


def checked_stages(name: str, stages: Any, *, may_be_fixed: bool = False) -> int | float:
    if may_be_fixed and isinstance(stages, float) and stages == math.inf:
        return math.inf
    if (count := checks.count(name, stages, least=1)) > MOST_STAGES:
        fixed = " For a fixed period give math.inf." * may_be_fixed
        raise InvalidModel(f"{name} must be at most {MOST_STAGES}, not {count}.{fixed}")
    return count


def checked_infectivity(infectivity: Any, stages: float) -> tuple[Real, ...]:
    if stages == math.inf:
        raise InvalidModel(
            "infectivity has one factor for each stage, so it needs a finite number of stages."
        )
    if isinstance(infectivity, str | dict | set) or not isinstance(infectivity, Iterable):
        raise InvalidModel(
            f"infectivity must be a sequence with one factor per stage, not {checks.shown(infectivity)}."
        )
    factors = tuple(
        checks.non_negative("each infectivity", factor, symbols=True)
        for factor in islice(infectivity, 2 * MOST_STAGES)
    )
    if len(factors) != stages:
        raise InvalidModel(
            f"infectivity needs one factor per stage, but it has {len(factors)} and stages={stages}. "
            f"Give {stages}, or stages={len(factors)}."
        )
    return factors


class Latency(NamedTuple):
    exposed: int = 0
    stages: int = 0
    sigma: Real = 1


class StagedModel(ContinuousModel):
    """Susceptible, perhaps exposed, infectious and recovered."""

    # These are the subclasses' fields, in their own order. This class is no dataclass, so that it adds none.
    beta: Real
    gamma: Real
    infected: int
    recovered: int
    scaling: str
    stages: int | float

    _latency = Latency()

    @property
    def _infectivity(self) -> tuple[Real, ...]:
        """One factor for each stage, or one for a fixed period."""
        return (1,) * (1 if self.stages == math.inf else int(self.stages))

    @property
    def _force(self) -> Real:
        """beta times the mean infectivity."""
        return self.beta

    def final_size(self, **options: Unpack[Options]) -> CountLaw:
        """The law of the number ever infected, the initial infectives included."""
        if self._is_plain or self._latency.sigma == 0 or self.gamma == 0:  # Or else cases stop short.
            return super().final_size(**options)
        # Stages and a latent period change when people infect, but not whom. That leaves a chain in two counts.
        if self.stages == math.inf:
            methods = BinomialSolver.methods["final_size"]
        elif options.get("method") in (base.METHOD, *(whole := SparseSolver.methods["final_size"])):
            return super().final_size(**options)
        else:
            own = LatticeSolver.methods["final_size"] if self.stages == 1 else (stages.METHOD,)
            methods = own + whole
        budget, infections, gamma = (
            self._checked_options(options, methods),
            self._infections,
            as_typed(self.gamma),
        )
        start = self._susceptible, self.infected + self._latency.exposed
        plain = MassAction(
            StateSpace(("s", "i"), self.population), start, sum(infections, Fraction(0)), gamma
        )
        odds = tuple(rate / (gamma * len(infections)) for rate in infections)
        if self.stages == math.inf:
            # A susceptible escapes each case with the same chance, exp(-b/γ): Reed and Frost's chain.
            risk = Hazard(odds[0], self.population, "exponential")
            masses = binomial_solver(
                BinomialChain(plain.states, start, (risk,), period=1), budget
            ).final_size()
        elif self.stages == 1:
            masses = lattice_solver(plain, budget).final_size()
        else:
            masses = OneAtATime(*start, odds, budget).final_size()
        return CountLaw(self, "final size", budget.arithmetic, masses, plain.size_bounds)

    def deterministic(self) -> Deterministic:
        """The ODE that the chain follows in a large population, or for a fixed period the delay equation."""
        plain = KermackMcKendrick(
            self,
            population=self.population,
            infected=self.infected + self._latency.exposed,
            recovered=self.recovered,
            beta=self._force,
            gamma=self.gamma,
            scaling=self.scaling,
        )
        if self._is_plain:
            return plain
        if self._latency.sigma == 0 or (self.gamma == 0 and len(set(self._infectivity)) > 1):
            return Flows(self, self._scheme, None)  # Cases stop short of some of their force.
        return StagedFlows(self, self._scheme, plain)

    @property
    def _is_plain(self) -> bool:
        return self.stages == 1 and not self._latency.stages

    @property
    def _susceptible(self) -> int:
        return self.population - self.infected - self.recovered - self._latency.exposed

    @property
    def _infections(self) -> tuple[Fraction, ...]:
        """The rate at which an infective in each stage infects one susceptible."""
        pair = per_pair(self.beta, self.scaling, self.population)
        return tuple(pair * as_typed(factor) for factor in self._infectivity)

    @cached_property
    def _chain(self) -> MassAction | DeclaredChain:
        if self._is_plain:
            infection = per_pair(self._force, self.scaling, self.population)
            states, start = StateSpace(("s", "i"), self.population), (self._susceptible, self.infected)
            return MassAction(states, start, infection, as_typed(self.gamma))
        if self._scheme.delay:
            raise InvalidModel(
                "With stages=inf the infectious period is fixed, so the state would have to hold the age of each "
                "infection, and there is no finite chain. That leaves final_size(), deterministic() and simulate(). "
                "For the duration, the peak, the course or a matrix, take many stages, such as stages=8."
            )
        return DeclaredChain.on_full_space(self._scheme)

    @cached_property
    def _scheme(self) -> Scheme:
        exposed, latent_stages, sigma = self._latency
        latent = tuple(range(1, 1 + latent_stages))
        infectious = tuple(range(1 + latent_stages, 1 + latent_stages + len(self._infections)))
        places = ("s", *_names("e", len(latent)), *_names("i", len(infectious)), "r")
        initial = dict.fromkeys(range(len(places)), 0) | {0: self._susceptible, 1: exposed}
        initial |= {infectious[0]: self.infected, len(places) - 1: self.recovered}
        force = total(
            *(product(rate, place) for rate, place in zip(self._infections, infectious, strict=True))
        )
        scheme = Scheme(
            places,
            tuple(initial.values()),
            (Transition(0, 1, product(0, force), "The rate of infection"), *_progress(latent, sigma, places)),
            {"S": (0,)} | ({"E": latent} if latent else {}) | {"I": infectious, "R": (len(places) - 1,)},
            susceptible=(0,),
            infected=latent + infectious,
        )
        if self.stages == math.inf and self.gamma != 0:
            return replace(scheme, delay=Delay(infectious[0], 1 / as_typed(self.gamma)))
        return replace(scheme, transitions=scheme.transitions + _progress(infectious, self.gamma, places))

    def _simulator(self) -> Simulator:
        return super()._simulator() if self._is_plain else transitions.simulator(self._scheme)

    def _check_ends(self, from_every_state: bool = False) -> None:
        exposed, _, sigma = self._latency
        has_cases = self.infected + exposed > 0 or from_every_state
        self._check_recovers(self.gamma, has_cases=has_cases, immune=self.recovered)
        if sigma == 0 and (
            exposed or from_every_state or (self.infected and self._susceptible and self.beta != 0)
        ):
            raise InvalidModel("With sigma=0 the exposed stay so for ever, and the epidemic has no duration.")


def _names(letter: str, count: int) -> list[str]:
    return [letter] if count == 1 else [f"{letter}{stage}" for stage in range(1, count + 1)]


def _progress(stages: tuple[int, ...], rate: Real, places: tuple[str, ...]) -> tuple[Transition, ...]:
    """Each of m stages is left at m times the rate, so that together they take 1/rate on average."""
    each = len(stages) * as_typed(rate)
    return tuple(Transition(k, k + 1, product(each, k), f"The rate out of {places[k]}") for k in stages)

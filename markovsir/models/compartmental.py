"""A model that the user declares."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self, Unpack

from markovsir import checks
from markovsir.chains.reaction_chain import DeclaredChain
from markovsir.chains.reactions import Scheme
from markovsir.checks import Real
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Options
from markovsir.models import declarations
from markovsir.models.continuous import declared_solver
from markovsir.models.cyclic import CyclicModel, check_can_end
from markovsir.models.parameters import apportioned, parameter
from markovsir.results.counts import CountLaw
from markovsir.runtime.thread_safety import cached_property


@dataclass(frozen=True, repr=False)
class Compartmental(CyclicModel):
    """A closed population in compartments of your own, in continuous time.

    Each transition, such as `{"S -> I": "beta*S*I/N"}`, moves one person at the rate of its expression. That may
    name the compartments, the parameters and the population N. States count every compartment, in the order of
    `initial`, and only those that can be reached are listed.
    """

    population: int = field(init=False)
    initial: Mapping[str, int] = parameter("The number in each compartment at the start.")
    transitions: Mapping[str, str] = parameter("The rate of each transition.")
    parameters: Mapping[str, Real] | None = parameter("The value of each name in the rates.", None)
    _: KW_ONLY
    susceptible_in: str | Sequence[str] = parameter("The compartments from which people become cases.", "S")
    infected_in: str | Sequence[str] = parameter(
        "The compartments that hold the infected, latent or not.", "I"
    )

    def __post_init__(self) -> None:
        initial = declarations.checked_initial(self.initial)
        self._set(
            population=sum(initial.values()),
            initial=initial,
            transitions=declarations.checked_rates(self.transitions),
            parameters=declarations.checked_parameters(self.parameters, initial),
            susceptible_in=declarations.checked_members("susceptible_in", self.susceptible_in, initial),
            infected_in=declarations.checked_members("infected_in", self.infected_in, initial),
        )
        scheme = self._chain.scheme
        if both := set(scheme.susceptible) & set(scheme.infected):
            raise InvalidModel(f"{scheme.places[min(both)]} is in both susceptible_in and infected_in.")
        for transition in scheme.transitions:
            scheme.checked_rate(transition, scheme.initial)
        declarations.warn_of_unnamed_latency(scheme)
        declarations.warn_of_unnamed_infectious(scheme)
        declarations.warn_of_unnamed_susceptible(scheme)

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some arguments changed. A parameter, or a compartment's initial count, can be named directly."""
        fields = [each.name for each in self._fields()]
        for name in changes:
            checks.choice("a parameter of this model", name, [*self._parameters, *self.initial, *fields])
        whole = {name: value for name, value in changes.items() if name in fields}
        for name, own in (("parameters", self._parameters), ("initial", self.initial)):
            if named := {key: value for key, value in changes.items() if key in own}:
                whole[name] = {**whole.get(name, own), **named}
        return super().replace(**whole)

    def final_size(self, **options: Unpack[Options]) -> CountLaw:
        """The law of the initial infected plus the moves from a susceptible into an infected compartment."""
        self._check_immunity()
        budget = self._budget("final_size", options)
        if self._chain.recovers:
            self._check_no_restart("final size")
        chain = self._chain.counting_cases
        chain.explored(budget)
        masses = declared_solver(chain, budget).final_size()
        return CountLaw(self, "final size", budget.arithmetic, masses, chain.size_bounds)

    @cached_property
    def _chain(self) -> DeclaredChain:
        places = tuple(self.initial)

        def members(names: str | Sequence[str]) -> tuple[int, ...]:
            return tuple(map(places.index, [names] if isinstance(names, str) else names))

        scheme = Scheme(
            places,
            tuple(self.initial.values()),
            declarations.read_transitions(self.transitions, self.initial, self._parameters),
            {name: (place,) for place, name in enumerate(places)},
            members(self.susceptible_in),
            members(self.infected_in),
        )
        return DeclaredChain.on_reachable_states(scheme)

    def _resized(self, population: int) -> Self:
        counts = apportioned(list(self.initial.values()), population)
        return self.replace(initial=dict(zip(self.initial, counts, strict=True)))

    @property
    def _title(self) -> str:
        rates = [f"{key}: {rate}" for key, rate in self.transitions.items()]
        values = [
            f"{name}={checks.shown(value)}"
            for name, value in (self._parameters | {"N": self.population}).items()
        ]
        return f"{';  '.join(rates)}  ({', '.join(values)})"

    @property
    def _parameters(self) -> dict[str, Real]:
        return dict(self.parameters or {})

    def _beyond_floats(self) -> str | None:
        """Only a symbol is. It is the rates that must be in range, and each is checked where it is met."""
        return next((name for name, value in self._parameters.items() if checks.is_symbolic(value)), None)

    def _check_immunity(self) -> None:
        scheme = self._chain.scheme
        if again := scheme.downstream(scheme.infected, scheme.is_possible) & set(scheme.susceptible):
            raise InvalidModel(
                f"This model has no final size: the infected can become susceptible again, in "
                f"{scheme.places[min(again)]}, and be cases many times. Ask for duration(), peak(), "
                "quasi_stationary() or transient(times)."
            )

    def _check_ends(self, from_every_state: bool = False) -> None:
        self._check_no_restart("duration")
        check_can_end(self._chain, "duration", "time_to() or transient(times)")

    def _check_no_restart(self, what: str) -> None:
        chain = self._chain
        network = chain.network
        if (restart := network.move_out_of(chain.is_over)) is None:
            return
        before, after = network.states[list(restart)]
        source, target = (
            chain.scheme.places[k] for k in ((after - before).argmin(), (after - before).argmax())
        )
        if not chain.recovers:
            raise InvalidModel(
                f"This model has no {what}: nobody recovers, so it would end when nobody is susceptible, but "
                f"{source} -> {target} brings people back where {chain.scheme.shown(before)}. Ask for time_to() "
                "or transient(times)."
            )
        is_susceptible = chain.scheme.places.index(source) in chain.scheme.susceptible
        unnamed = declarations.unnamed_infectious(chain.scheme) if is_susceptible else [source]
        hint = f" If those in {unnamed[0]} are infected, name it in infected_in." if unnamed else ""
        raise InvalidModel(
            f"This model has no {what}: the epidemic can restart from none, as {source} -> {target} has a positive "
            f"rate where {chain.scheme.shown(before)}.{hint} Ask for time_to() or transient(times)."
        )

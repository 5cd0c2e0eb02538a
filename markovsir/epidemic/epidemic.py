"""A chain together with the roles of its species. This turns a question's words into quantities and conditions."""

import operator
from collections.abc import Mapping
from functools import lru_cache
from types import MappingProxyType
from typing import Generic, TypeVar, cast

import numpy as np

from markovsir.arrays import Ints, Mask, Numbers
from markovsir.chains.chain import Chain, Hidden, TransitionsOf, possible
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.chains.quantities import ALWAYS, Condition, Quantity
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.states import State, places_among, summed
from markovsir.chains.stepped_chain import reactions_of
from markovsir.chains.structure import BIRTH, downstream
from markovsir.checks import Real
from markovsir.epidemic.roles import Members, Roles
from markovsir.errors import InvalidModel
from markovsir.expressions.signs import Sign, sign_of
from markovsir.expressions.trees import Expression
from markovsir.numbers.arithmetic import Arithmetic
from markovsir.runtime.thread_safety import cached_property

C = TypeVar("C", bound=Chain, covariant=True)
D = TypeVar("D", bound=Chain)


class Epidemic(Generic[C]):
    """A chain and its roles. Methods take states in the chain's coordinates, one per column."""

    def __init__(
        self,
        chain: C,
        roles: Roles,
        parameters: Mapping[str, Real],
        *,
        definitions: Mapping[str, Expression] = MappingProxyType({}),
    ) -> None:
        """`definitions` are the parameters that are not numbers, as trees in the names of totals and of parameters."""
        self.chain, self.roles, self.parameters = chain, roles, parameters
        self.definitions = dict(definitions)
        #: The chain without hidden coordinates.
        self.plain: Chain = chain
        #: If infection can come from outside until some time, the condition that it no longer can.
        self.is_shut = ALWAYS

    def on(self, chain: D) -> "Epidemic[D]":
        """The same epidemic on a chain that was made from its own."""
        other = Epidemic(chain, self.roles, self.parameters, definitions=self.definitions)
        other.plain, other.is_shut = self.plain if chain.hidden else chain, self.is_shut
        return other

    def check_infected(self) -> None:
        if not self.roles.infected:
            raise self._lacks("I", "infected")

    def check_cases(self) -> None:
        """Refuse to count cases unless it is known who is infected, and who can be."""
        self.check_infected()
        roles = self.roles
        if not roles.susceptible and any(
            source >= 0 and source not in roles.infected and target in roles.infected
            for source, target in roles.moves
        ):
            raise self._lacks("S", "susceptible")

    def check_has_end(self) -> None:
        """Refuse to say when it is over unless it is known whose absence ends it."""
        self.check_infected()
        if not self.roles.recovers and not self.roles.susceptible:
            raise self._lacks("S", "susceptible")

    def _lacks(self, name: str, role: str) -> InvalidModel:
        return InvalidModel(
            f"This needs to know who is {role}, but there is no compartment {name}, which {role}_in names unless it is "
            f"given. Set {role}_in to the {role} among {', '.join(self.roles.compartments)}."
        )

    @property
    def coordinates(self) -> int:
        """The number of coordinates of a state of the model as it is constructed."""
        return len(self.plain.start)

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(self.roles.compartments)

    @cached_property
    def totals(self) -> dict[str, Quantity]:
        """All that a question can name: the compartments, and "S" and "I" as totals if they are not among them."""
        return {name: self.people_in(members, name) for name, members in self.roles.totals.items()}

    def people_in(self, members: Members, name: str = "") -> Quantity:
        return self.plain.total(self.roles.weights(members), name)

    def count(self, total: str, states: Ints) -> Ints:
        return self.totals[total].of(states)

    def at_start(self, total: str) -> int:
        self.check_fixed_start(f"The number in {total} at the start")
        return self.totals[total].at(self.chain.start)

    @property
    def cases_at_start(self) -> int:
        self.check_fixed_start("The number of cases at the start")
        return sum(map(self.chain.initial.__getitem__, self.roles.infected))

    def check_fixed_start(self, what: str) -> None:
        if self.chain.random_start:
            raise InvalidModel(f"{what} needs a model with one start, and this one starts at random.")

    @property
    def tells_cases(self) -> bool:
        """Whether the state determines how many have been infected."""
        return self.roles.case_weights is not None and not self.has_triggers

    @property
    def keeps_population(self) -> bool:
        """Whether the compartments always add up to the population."""
        return (chain := reactions_of(self.chain)) is None or chain.network.is_conservative

    @property
    def has_triggers(self) -> bool:
        return (chain := reactions_of(self.chain)) is not None and bool(chain.network.triggers)

    @property
    def cases(self) -> Quantity:
        """The number ever infected, those at the start included."""
        assert self.roles.case_weights is not None
        # The last species has the weight 0, so it does not matter whether the states leave it out.
        start = self.chain.start
        weights = self.roles.case_weights[: len(start)]
        return Quantity(weights, self.cases_at_start - sum(map(operator.mul, weights, start)), "cases")

    @cached_property
    def over(self) -> Condition:
        """The condition that nobody is infected or, in a model without recovery, that nobody is susceptible."""
        self.check_has_end()
        nobody = self.people_in(self.roles.unfinished).at_most(0)
        return nobody if self.is_shut is ALWAYS else nobody & self.is_shut

    def is_over(self, states: Ints) -> Mask:
        return self.over.holds(states)

    @cached_property
    def at_rest(self) -> Condition:
        """The condition that the epidemic is over, or that nobody is infected and nothing can happen."""
        nobody = self.people_in(self.roles.infected).at_most(0)
        return (
            self.over | nobody
            if not self.roles.recovers and self.stops_without(self.roles.infected)
            else self.over
        )

    def ever_occupied(self) -> list[str]:
        """The compartments that hold somebody at the start, or that a possible move leads to from one that does."""
        chain = reactions_of(self.chain) or self.chain
        starts = chain.with_rest(chain.start_states[: self.coordinates])
        moves = chain.rates.possible_moves if isinstance(chain, ReactionChain) else self.roles.moves
        sources = [*np.flatnonzero(starts.any(axis=1)).tolist(), BIRTH]
        reached = downstream(
            [*sources, *(chain.network.assigned if isinstance(chain, ReactionChain) else ())], moves
        )
        return [name for name, members in self.roles.compartments.items() if reached.intersection(members)]

    def stops_without(self, members: Members) -> bool:
        """Whether the form of the rates shows that nothing happens once these species are empty."""
        if (chain := reactions_of(self.chain)) is None:
            return True
        pairs = zip(chain.network.reactions, chain.rates.forms, strict=True)
        is_still = all(each.source in members or sign_of(rate, members) == Sign.ZERO for each, rate in pairs)
        return is_still and not chain.network.triggers

    def infections(
        self, states: Ints, arithmetic: Arithmetic, transitions: TransitionsOf | None = None
    ) -> Numbers:
        """The expected number of new cases per unit of time. A conditioned chain needs its own `transitions`."""
        chain = self.chain
        if isinstance(chain, ReactionChain):
            return self._infections_by_reactions(chain, states, arithmetic, transitions)
        if not transitions:
            return cast(DiscreteChain, chain).infections(states, arithmetic)
        if not self.tells_cases:
            raise InvalidModel(
                "A step's change of state does not tell its cases in this model, so given a condition it has no "
                "incidence. Ask for mean('cases') at several times, whose differences are the new cases."
            )
        source, target, weight = transitions(states, arithmetic)
        new = arithmetic.counts(
            Quantity(cast(tuple[int, ...], self.roles.case_weights)).of(target - states[:, source])
        )
        return _by_source(
            source, weight / arithmetic.number(cast(DiscreteChain, chain).step) * new, states, arithmetic
        )

    def _infections_by_reactions(
        self, chain: ReactionChain, states: Ints, arithmetic: Arithmetic, transitions: TransitionsOf | None
    ) -> Numbers:
        cases = np.array([sum(map(self.roles.is_case, each.moves)) for each in chain.network.reactions])
        rates = chain.rates.table(chain.in_full(states), arithmetic)
        if not transitions and not chain.network.triggers:
            return np.asarray(
                (rates[cases > 0] * arithmetic.counts(cases[cases > 0])[:, None]).sum(axis=0)
                + arithmetic.number(0)
            )
        reaction, source = np.nonzero(possible(rates))
        target = states[:, source] + chain.network.changes.T[: len(states), reaction]
        weight, new = rates[reaction, source], cases[reaction]
        if chain.network.triggers:
            fired = chain.after_triggers(
                states[:, source], target, Hidden("cases", entered=self.roles.infected)
            )
            target, new = fired[:-1], new + fired[-1]
        if transitions:
            # The condition multiplies the rates of all reactions between two states by one factor.
            pairs, moves = np.vstack([target, source]), (target != states[:, source]).any(axis=0)
            (own, totals), given = summed(pairs, weight), transitions(states, arithmetic)
            places = places_among(pairs[:, moves], np.vstack([given.target, given.source]))
            conditioned = np.append(given.weight, arithmetic.full(1, 0))[places]
            weight[moves] *= conditioned / totals[places_among(pairs[:, moves], own)]
        return _by_source(source, weight * arithmetic.counts(new), states, arithmetic)

    @property
    def columns(self) -> dict[str, Ints]:
        """What a column of data can count, as weights on the species of the chain's structure.

        They are the compartments, each coordinate that is no compartment, and the derived totals.
        """
        return _columns(self.roles, self.coordinates)

    def name_of(self, weights: Ints) -> str:
        """A total of species in the names of columns, such as "S + I"."""
        names, left = [], np.abs(weights)
        for name, members in self.columns.items():
            if members.any() and (members <= left).all():
                names.append(name)
                left = left - members
        return " + ".join(names + ["everybody else"] * bool(left.any()))

    def started_at(self, state: State) -> "Epidemic[Chain]":
        return self.on(self.chain.started_at(state))


def _by_source(source: Ints, values: Numbers, states: Ints, arithmetic: Arithmetic) -> Numbers:
    totals = arithmetic.full(states.shape[1], 0)
    np.add.at(totals, source, values)
    return totals


@lru_cache(32)
def _columns(roles: Roles, coordinates: int) -> dict[str, Ints]:
    stages = {
        name: (k,)
        for k, name in enumerate(roles.species[:coordinates])
        if (k,) not in roles.compartments.values()
    }
    members = {**roles.compartments, **stages, **roles.derived}
    return {
        name: np.isin(np.arange(coordinates + 1), each).astype(np.int64) for name, each in members.items()
    }

"""Any model with other people at the start, with a person who is never updated, or with other edges."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np

from markovsir.chains.binomial_chain import IMPOSSIBLE, BinomialChain
from markovsir.chains.chain import Chain
from markovsir.chains.clock import Clock
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.stepping import per_person
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.expressions import trees
from markovsir.models import contacts
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.derived.base import DerivedModel
from markovsir.models.derived.on_graph import GraphModel, graph_model_of
from markovsir.models.discrete import DiscreteModel
from markovsir.models.faulty.layers import Reacting, continuous_of, with_changed_reactions
from markovsir.models.interface import innermost, on_other_edges, substituted, unconditioned
from markovsir.results.steps import StepLaw
from markovsir.simulation.record import Simulator


@dataclass(frozen=True)
class Seeding:
    """How a model's first cases are set. More of them make fewer susceptibles."""

    model: Model[Any]
    #: The compartment that they are in, their number, and the most that there could be.
    compartment: str
    count: int
    room: int

    @classmethod
    def of(cls, model: Model[Any]) -> "Seeding | None":
        """None if the model has no infection, or if its own numbers do not give its start."""
        own = innermost(model)
        if unconditioned(model) is not model._root or own._is_seeded_at_random:
            return None
        if not isinstance(own, Compartmental):
            return cls(model, "I", own._least_infected, own._room)
        roles = own._epidemic.roles
        if not (roles.infected and roles.susceptible):
            return None
        name = max((roles.species[k] for k in roles.infected), key=own.initial.__getitem__)
        return cls(model, name, own.initial[name], own.initial[name] + own.initial[_pool(own)])

    def with_cases(self, infected: Any) -> Model[Any]:
        """`infected` is as for a named model. On a graph the cases are then placed at random."""
        model, own = at_random_nodes(self.model) or self.model, innermost(self.model)
        if not isinstance(own, Compartmental):
            return model.replace(infected=infected)
        if isinstance(infected, int):
            return model.replace(**{self.compartment: infected, _pool(own): self.room - infected})
        if contacts.is_distribution(infected):
            law: dict[int, Any] = dict(enumerate(infected.pmf(np.arange(self.room + 1)).tolist()))
        else:
            law = contacts.law_of("infected", infected)
        table: dict[str, Any] = {name: [count] * len(law) for name, count in own.initial.items()}
        table |= {self.compartment: list(law), _pool(own): [self.room - count for count in law]}
        return substituted(
            model, model._root, model._root.starting_from(table | {"probability": list(law.values())})
        )


def at_random_nodes(model: Model[Any]) -> Model[Any] | None:
    """The variant whose first cases are placed at random, and not at the nodes that the model lists."""
    if (own := graph_model_of(model)) is None or own.infected_nodes is None:
        return None
    return substituted(model, own, GraphModel(own.model, own._graph, None))


def starting_with(
    model: Model[Any], start: Mapping[str, int], epidemic: Epidemic[Chain]
) -> Model[Any] | None:
    """The model with these initial counts, or None if it has them already."""
    own = innermost(model)
    if not (changes := {name: count for name, count in start.items() if count != at_start(epidemic, name)}):
        return None
    if not isinstance(own, Compartmental):
        filled = {"R": "recovered"} | own._start_fields()
        changes = {filled[name]: count for name, count in changes.items() if name in filled}
        if "S" in start and "I" in start:
            changes["population"] = sum(
                start.get(name, at_start(epidemic, name)) for name in epidemic.compartments
            )
    return (at_random_nodes(model) or model).replace(**changes)


def at_start(epidemic: Epidemic[Chain], name: str) -> int:
    """A compartment's count at the start. On a graph, only the places of those people may be random."""
    return epidemic.totals[name].at(epidemic.chain.start)


def missing_one(model: Model[Any]) -> Iterator[tuple[str, Any, Model[Any]]]:
    """Variants in which one person never changes. Each comes with "node" or "compartment", and with which one."""
    root = model._root
    if own := graph_model_of(model):
        for node in dict.fromkeys([own.nodes[-1], own.nodes[0]]):
            if node in (own.infected_nodes or ()):
                species = own._epidemic.roles.compartments["I"][own._classes.of_node[own.nodes.index(node)]]
                yield "node", node, with_changed_reactions(model, partial(_with_one_still, species))
            else:
                yield (
                    "node",
                    node,
                    on_other_edges(model, [edge for edge in own._graph.edges if edge[1] != node]),
                )
    elif continuous := continuous_of(model):
        chain = continuous._epidemic.chain
        for name, members in continuous._epidemic.roles.compartments.items():
            if (
                members
                and chain.initial[members[0]]
                and any(members[0] == move[0] for move in chain.network.moves)
            ):
                yield "compartment", name, with_changed_reactions(model, partial(_with_one_still, members[0]))
    elif isinstance(root, DiscreteModel) and not (root._is_seeded_at_random or root._chain.starts_at_random):
        yield "compartment", "S", substituted(model, root, _OneNeverInfected(root))


def other_directions(model: Model[Any]) -> Iterator[tuple[str, Model[Any]]]:
    """Variants whose edges go only one way or, if the graph is directed, the other way."""
    if (own := graph_model_of(model)) is None:
        return
    graph, edges = own._graph, own._graph.edges
    if graph.is_directed:
        yield (
            "backwards",
            on_other_edges(model, [(target, source, weight) for source, target, weight in edges]),
        )
        return
    orders = {
        "in the order of the nodes": graph.sources < graph.targets,
        "as it is listed": graph.is_as_listed,
    }
    with suppress(TypeError):  # Labels of different types have no order.
        orders["from the lower label to the higher"] = np.array([cast(Any, a) < b for a, b, _ in edges], bool)
    seen = set()
    for way, is_forwards in orders.items():
        for name, is_kept in (way, is_forwards), (f"{way}, but backwards", ~is_forwards):
            if is_kept.tobytes() not in seen:
                seen.add(is_kept.tobytes())
                yield name, on_other_edges(model, [edges[k] for k in np.flatnonzero(is_kept)])


def _pool(model: Compartmental) -> str:
    roles = model._epidemic.roles
    return max((roles.species[k] for k in roles.susceptible), key=model.initial.__getitem__)


def _with_one_still(species: int, epidemic: Reacting) -> Reacting:
    """One person is put in a new last species, which counts as theirs but which no reaction takes from."""
    chain, roles, still = epidemic.chain, epidemic.roles, len(epidemic.roles.species)
    if chain.random_start or chain.hidden or chain.network.triggers:
        raise InvalidModel("One person can be set apart only in a fixed start, and without triggers.")
    reactions, both = [], {species: trees.total(species, still)}
    for each in chain.network.reactions:
        rate = trees.substituted(each.rate, both)
        if species in each.reactants:
            if hazard := per_person(each.rate, species):
                rate = trees.product(species, trees.substituted(hazard, both))
            else:
                rate = trees.Operation("/", (trees.product(species, rate), both[species]))
        reactions.append(each._replace(rate=rate))
    names = (*roles.species, "(missed)")
    network = replace(chain.network, species=names, reactions=tuple(reactions))
    initial = (*(count - (k == species) for k, count in enumerate(chain.initial)), 1)

    def joined(members: tuple[int, ...]) -> tuple[int, ...]:
        return members + (still,) * (species in members)

    roles = replace(
        roles,
        species=names,
        compartments={name: joined(members) for name, members in roles.compartments.items()},
        susceptible=joined(roles.susceptible),
        infected=joined(roles.infected),
    )
    chain = ReactionChain(Rates(network, chain.rates.values), initial, is_full=False)
    return Epidemic(chain, roles, epidemic.parameters, definitions=epidemic.definitions)


@dataclass(frozen=True, repr=False, eq=False)
class _OneNeverInfected(DerivedModel[StepLaw], DiscreteModel):
    """One susceptible is in a group of their own, whose probability of infection is 0."""

    model: DiscreteModel

    def _made_from(self, model: Any) -> Self:
        return type(self)(model)

    @property
    def _call(self) -> str:
        return "with_a_fault()"

    @property
    def _clock(self) -> Clock:
        return self.model._clock

    def _binomial_chain(self) -> BinomialChain:
        chain = self.model._binomial_chain()
        first, *others = chain.start
        if not first:
            raise InvalidModel("There is no susceptible to set apart.")
        return replace(
            chain,
            names=("missed", *chain.names),
            start=(1, first - 1, *others),
            infection=(IMPOSSIBLE, *chain.infection),
        )

    def _simulator(self) -> Simulator:
        raise InvalidModel("A model with this fault has no simulator.")

"""All that the rest of the package may ask of a model, beyond its public questions.

Validation, fits, sweeps, files and the command go through these functions, and touch no private member of a model.
They are functions so that they do not become part of the interface that users see.
"""

import dataclasses
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeGuard, TypeVar, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints
from markovsir.chains.chain import Chain
from markovsir.chains.clock import Clock
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.reactions import REMOVED
from markovsir.chains.starts import Start
from markovsir.chains.states import State
from markovsir.chains.stepped_chain import reactions_of
from markovsir.checks import Real
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.derived.base import DerivedModel
from markovsir.models.derived.derivation import taken_apart
from markovsir.models.derived.given import GivenModel
from markovsir.models.derived.on_graph import GraphModel, graph_model_of
from markovsir.models.graphs.contact_graph import ContactGraph
from markovsir.models.multitype import Multitype
from markovsir.models.parameters import numbers_in, table_of
from markovsir.models.tuckwell_williams import TuckwellWilliams
from markovsir.numbers.arithmetic import Arithmetic

M = TypeVar("M", bound=Model[Any])


def check_model(model: Any) -> None:
    if isinstance(model, Multitype):
        raise InvalidModel(
            "A Multitype gives only final sizes and has no Markov chain, so it can be fitted but not validated "
            "against or swept. Declare the types as compartments of a Compartmental, or ask for final_size() in a loop."
        )
    if not isinstance(model, Model):
        raise InvalidModel(f"model must be a model such as ms.SIR(100, beta=2), not {checks.shown(model)}.")


def check_in_floats(model: Any, what: str) -> None:
    """Refuse anything but a model that can be solved in floats. `what` starts the message, as in "A likelihood"."""
    check_model(model)
    if model._symbols:
        raise checks.needs_numbers(what)
    model._check_floats()


def check_arithmetic(model: Model[Any], arithmetic: Arithmetic) -> None:
    """Refuse an arithmetic that cannot represent the model's parameters."""
    model._check_arithmetic(arithmetic)


def epidemic_of(model: Model[Any]) -> Epidemic[Chain]:
    """The model's chain, with the role of each coordinate."""
    return model._epidemic


def original_of(model: Model[Any]) -> Model[Any]:
    """The model without what `starting_from` and `given` did to it."""
    return model._root


def innermost(model: Model[Any]) -> Model[Any]:
    """The named or declared model that this one is, or is made from."""
    return innermost(model.model) if isinstance(model, DerivedModel) else model


def substituted(model: Model[Any], layer: Model[Any], other: Model[Any]) -> Model[Any]:
    """The model with `other` in place of one of its layers."""
    if model is layer:
        return other
    assert isinstance(model, DerivedModel)
    return model._made_from(substituted(model.model, layer, other))


def is_declared(model: Model[Any]) -> TypeGuard[Compartmental]:
    """Whether it is a `Compartmental`, or is made from one and so has its attributes."""
    return isinstance(innermost(model), Compartmental)


class Nodes(NamedTuple):
    """The graph of a model, and how its nodes are counted in the chain's states."""

    #: It has the `nodes`, the `edges` as (infector, infected, weight), and `is_directed`.
    graph: ContactGraph
    #: The nodes that are infected at the start, or None if they are drawn at random.
    infected: tuple[Hashable, ...] | None
    #: The class of each node, in the order of `graph.nodes`. The nodes of a class are counted together.
    classes: Ints
    #: For each compartment, its coordinates in a state, with a row for each class and a column for each stage.
    coordinates: dict[str, Ints]


def nodes_of(model: Model[Any]) -> Nodes | None:
    """None unless the model is on a graph, or is made from one that is."""
    if (on_graph := graph_model_of(model)) is None:
        return None
    classes, compartments = on_graph._classes, on_graph._epidemic.roles.compartments
    coordinates = {
        name: np.array(members, np.int64).reshape(len(classes.sizes), -1)
        for name, members in compartments.items()
    }
    return Nodes(on_graph._graph, on_graph.infected_nodes, classes.of_node.copy(), coordinates)


def node_hazards(model: Model[Any]) -> dict[str, float]:
    """On a graph, a node's rate of leaving each compartment. That of S is for each infected neighbour, at the weight 1.

    A compartment is left out if its rate depends on anything else, such as a stage or the time.
    """
    on_graph, chain = graph_model_of(model), reactions_of(model._epidemic.chain)
    if (
        on_graph is None
        or chain is None
        or chain.is_timed
        or chain.rates is not on_graph._epidemic.chain.rates
    ):
        return {}
    mixed = on_graph.model._epidemic
    rates, members, hazards = mixed.chain.rates, mixed.roles.compartments, {}
    for name, own in members.items():
        ways = [k for k, reaction in enumerate(rates.reactions) if reaction.source in own]
        if len(ways) == len(own) == 1 and (terms := rates.polynomials[ways[0]]) is not None:
            monomials = {(*own, k) for k in members["I"]} if name == "S" else {own}
            if not terms or (terms.keys() == monomials and len(set(terms.values())) == 1):
                hazards[name] = float(cast(Fraction, next(iter(terms.values()), 0)))
    return hazards


def on_other_edges(model: M, edges: Iterable[tuple[Hashable, Hashable, Real]]) -> M:
    """The same model on the same nodes, with these edges, each of which goes one way as in `Nodes.graph.edges`.

    Its classes may differ, and so may its coordinates.
    """
    own = cast(GraphModel, graph_model_of(model))
    return cast(
        M, substituted(model, own, own.model.on_graph(own._graph.with_edges(edges), own.infected_nodes))
    )


def condition_of(model: Model[Any]) -> str | None:
    return model.condition if isinstance(model, GivenModel) else None


def unconditioned(model: Model[Any]) -> Model[Any]:
    """The model of all outbreaks. Its chain has no hidden coordinates, and avoids nothing."""
    return model.model if isinstance(model, GivenModel) else model


def has_own_start(model: Model[Any]) -> bool:
    """Whether the fields give the start, as whole numbers."""
    return unconditioned(model) is model._root and not model._root._is_seeded_at_random


def clock_of(model: Model[Any]) -> Clock | None:
    """The conversion between times and steps, or None in continuous time."""
    return model._clock


def step_of(model: Model[Any]) -> Fraction:
    """The length of a step, or 1 in continuous time."""
    return model._step


def fields_of(kind: Model[Any] | type[Model[Any]]) -> tuple[dataclasses.Field[Any], ...]:
    """The fields that are arguments of the model's constructor."""
    return kind._fields()


def start_fields(model: Model[Any]) -> dict[str, str]:
    """The field that gives each compartment's count at the start, where one does."""
    return model._start_fields()


def arguments_of(model: Model[Any]) -> dict[str, Any]:
    """The arguments that would construct the same model again."""
    return {field.name: getattr(model, field.name) for field in model._fields()}


def parameters_of(model: Model[Any]) -> dict[str, Real]:
    """The model's rates, probabilities and lengths of time."""
    return model._parameters


def numbers_of(model: Model[Any]) -> dict[str, Real]:
    """The parameters, and the numbers in any field that is a list, such as `infectivity`."""
    return model._numbers


def adjustable(model: Model[Any]) -> dict[str, Real]:
    """The parameters that are numbers, and the entries of tables.

    The length of a step sets the clock, and is none. Nor is a parameter from which a file computed other numbers.
    """
    sources = getattr(taken_apart(model)[0], "_sources", {}).values()
    return {
        name: value
        for name, value in numbers_in(model._parameters).items()
        if not (name == "dt" and model._clock)
        and not any((table_of(name) or name) in each for each in sources)
    }


def with_sources(model: Compartmental, sources: Mapping[str, Collection[str]]) -> Compartmental:
    """Tell a new model the names from which each of its parts was computed, which `replace` must not change."""
    own = frozenset({*model._parameters, *model.initial})
    model._set(
        _sources={part: kept for part, names in sources.items() if (kept := own.intersection(names) - {part})}
    )
    return model


def described(model: Model[Any] | Multitype, without: Collection[str]) -> str:
    """The model's repr, with some fields left out."""
    return model._text(without)


def contact_groups(model: TuckwellWilliams) -> tuple[tuple[int, dict[int, Fraction]], ...]:
    """Each group's number of susceptibles, and the probability of each number of contacts in a day."""
    return model._groups


def has_fixed_period(model: Model[Any]) -> bool:
    """Whether the model is in continuous time and has a fixed infectious period. It then has no Markov chain."""
    chain = unconditioned(model)._chain
    return isinstance(chain, ReactionChain) and chain.network.delay is not None


def check_has_chain(model: Model[Any]) -> None:
    """Refuse a model with a fixed period."""
    model._check_chain()


def with_finite_chain(model: M) -> M:
    """The model with any fixed period made exponential. The compartments, start and transitions stay the same."""
    return model.replace(stages=1) if has_fixed_period(model) else model


def started_at(model: M, state: State, time: Fraction | None = None) -> M:
    """A copy whose chain starts in this state. The fields cannot describe every state, so they stay as they are.

    With a time, the state holds then, after the triggers of that time.
    """
    epidemic = model._epidemic
    if time is None:
        return model._with_epidemic(epidemic.started_at(state))
    start = dataclasses.replace(
        Start.certain(tuple(epidemic.plain.in_full(np.array(state)).tolist())), time=time
    )
    return model._with_epidemic(epidemic.on(epidemic.chain.started_from(start)))


def with_compartments(model: M, compartments: Mapping[str, Sequence[str]]) -> M | None:
    """A copy in which each compartment counts the species named, or None unless each species is named once."""
    chain, roles = model._chain, model._epidemic.roles
    named = [name for names in compartments.values() for name in names]
    if reactions_of(chain) is None or sorted({*roles.species, REMOVED}) != sorted(
        named + [REMOVED] * (REMOVED not in named)
    ):
        return None
    members = {name: tuple(map(roles.species.index, species)) for name, species in compartments.items()}
    own = unconditioned(model)._epidemic
    plain = Epidemic(
        own.plain,
        dataclasses.replace(roles, compartments=members),
        model._numbers,
        definitions=own.definitions,
    )
    plain.is_shut = own.is_shut
    return model._with_epidemic(plain.on(chain))


def computed_parts(model: object) -> dict[str, frozenset[str]]:
    """For each part of an imported model that was computed as a number, the names whose values went into it."""
    return dict(getattr(model, "_sources", None) or {})

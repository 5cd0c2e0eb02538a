"""Check what a user declares, and turn it into a reaction network."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

from markovsir import checks
from markovsir.chains.reactions import REMOVED, Reaction, ReactionNetwork, Trigger
from markovsir.checks import Real
from markovsir.epidemic.roles import Roles
from markovsir.errors import InvalidModel
from markovsir.expressions import parsing, trees
from markovsir.expressions.pieces import TIME
from markovsir.expressions.trees import Expression
from markovsir.jobs.budget import Options
from markovsir.models import reaction_text
from markovsir.models.frozen import Frozen
from markovsir.models.parameters import Forms, definitions
from markovsir.models.parameters import checked as checked_parameter

#: These names are reserved. A compartment's name becomes a keyword of `time_to` and a column of the paths,
#: and a parameter's name becomes a keyword of `replace`.
_NOT_COMPARTMENTS = {"run", "time", *Options.__annotations__}
_NOT_PARAMETERS = {"population", "initial", "transitions", "parameters", "susceptible_in", "infected_in"}
_MOST_COMPARTMENTS = 200
#: The name of the constant N in a tree. No user's name is like it.
POPULATION = "(N)"


def reserved_names(*, of_compartments: bool) -> Collection[str]:
    return _NOT_COMPARTMENTS if of_compartments else _NOT_PARAMETERS


def checked_initial(initial: Any) -> Frozen[int]:
    items = _items("initial", initial, "{'S': 99, 'I': 1, 'R': 0}")
    counts = Frozen(
        (_name("compartment", name, _NOT_COMPARTMENTS), checks.count(f"initial {name}", n))
        for name, n in items
    )
    if not 1 <= len(counts) <= _MOST_COMPARTMENTS:
        raise InvalidModel(
            f"initial must list from 1 to {_MOST_COMPARTMENTS} compartments, not {len(counts)}."
        )
    checks.count("the sum of the initial counts", sum(counts.values()))
    return counts


def checked_parameters(parameters: Any, compartments: Collection[str]) -> Frozen[Any]:
    items = _items("parameters", {} if parameters is None else parameters, "{'beta': 2, 'gamma': 1}")
    values = Frozen(
        (_name("parameter", name, _NOT_PARAMETERS), checked_parameter(name, value)) for name, value in items
    )
    for name in values:
        if name in compartments:
            raise InvalidModel(f"{name} names both a compartment and a parameter. Rename one of them.")
    return values


def checked_rates(transitions: Any) -> Frozen[str]:
    """The rate of each transition as text. A rate that is given as a number is converted to text."""
    rates = {}
    for key, rate in _items("transitions", transitions, "{'S -> I': 'beta*S*I/N', 'I -> R': 'gamma*I'}"):
        if not isinstance(rate, str) and (
            checks.is_symbolic(rate) or not isinstance(rate, Real) or isinstance(rate, bool)
        ):
            raise InvalidModel(
                f"The rate of {checks.shown(key)} must be text such as 'gamma*I', not {checks.shown(rate)}."
            )
        rates[key] = str(rate)
    if not rates:
        raise InvalidModel("transitions is empty. Give at least one, such as {'I -> R': 'gamma*I'}.")
    return Frozen(rates)


def checked_members(argument: str, names: Any, compartments: Collection[str]) -> str | tuple[str, ...]:
    """Check `susceptible_in` or `infected_in`, which names one compartment or several."""
    if isinstance(names, str) and names == argument[0].upper():  # The default, which a model need not have.
        return names
    if isinstance(names, str) or not isinstance(names, Iterable):
        return checks.choice(argument, names, compartments)
    listed = [checks.choice(f"each of {argument}", name, compartments) for name in names]
    if not listed:
        raise InvalidModel(f"{argument} is empty. Name at least one of {', '.join(compartments)}.")
    return tuple(name for name in compartments if name in listed)


def checked_triggers(triggers: Any) -> Frozen[Frozen[str]] | None:
    """For each condition, the text of each count that it sets."""
    checked = {}
    for condition, counts in _items(
        "triggers", {} if triggers is None else triggers, "{'t >= 5': {'I': 'I + 2'}}"
    ):
        if not isinstance(condition, str):
            raise InvalidModel(
                f"A trigger's condition is text such as 't >= 5', not {checks.shown(condition)}."
            )
        what = f"The trigger {reaction_text.quoted(condition)}"
        checked[condition] = Frozen(
            (name, value if isinstance(value, str) else str(checks.count(f"{what}'s {name}", value)))
            for name, value in _items(what, counts, "{'I': 'I + 2'}")
        )
        if not counts:
            raise InvalidModel(f"{what} sets nothing. Give it counts, such as {{'I': 'I + 2'}}.")
    return Frozen(checked) if checked else None


class Declaration(NamedTuple):
    """All that the shape of a declared model depends on."""

    species: tuple[str, ...]
    transitions: tuple[tuple[str, str], ...]
    parameters: tuple[str, ...]
    susceptible: tuple[str, ...]
    infected: tuple[str, ...]
    forms: Forms = ()
    triggers: tuple[tuple[str, tuple[tuple[str, str], ...]], ...] = ()


@lru_cache(64)
def shape(declaration: Declaration) -> tuple[ReactionNetwork, Roles]:
    """The network and the roles of its species. They are cached, since they depend on no value or count."""
    species, transitions, parameters, susceptible, infected, forms, triggers = declaration
    numbers = {name: k for k, name in enumerate(species)}

    def parsed(everybody: Expression) -> tuple[list[Reaction], list[Trigger]]:
        meanings: dict[str, Expression] = {**numbers, **{name: name for name in parameters}}
        meanings = meanings | {"N": everybody, "t": TIME} | meanings
        for name, tree in definitions(forms, (*species, *parameters)).items():
            meanings[name] = trees.bound(tree, {each: each for each in trees.names_in(tree)} | meanings)
        reactions = reaction_text.reactions_of(transitions, numbers, meanings)
        return reactions, [reaction_text.trigger_of(*each, numbers, meanings) for each in triggers]

    reactions, fired = parsed(POPULATION)
    is_conservative = all(len(each.reactants) == len(each.products) for each in reactions)
    if not (is_conservative := is_conservative and all(map(reaction_text.keeps_total, fired))):
        reactions, fired = parsed(trees.total(*numbers.values()))
        if not fired and all(len(each.reactants) >= len(each.products) for each in reactions):
            dead = len(species)
            reactions = [
                each._replace(products=each.products + (dead,) * (len(each.reactants) - len(each.products)))
                for each in reactions
            ]
            species = (*species, REMOVED)
    network = ReactionNetwork(
        species, tuple(reactions), triggers=tuple(fired), is_conservative=is_conservative
    )
    members = (tuple(numbers[name] for name in names if name in numbers) for names in (susceptible, infected))
    return network, Roles(species, network.moves, {name: (k,) for name, k in numbers.items()}, *members)


def named_shape(
    reactions: Mapping[str, str], parameters: Sequence[str], infected: Sequence[str], empty: Sequence[str]
) -> tuple[ReactionNetwork, Roles]:
    """The `shape` of a built-in model. Its species are named after the compartments, in lower case.

    Its N is a parameter, by which the `scaling` divides.
    """
    names = tuple(dict.fromkeys(end.strip() for key in reactions for end in reaction_text.ARROW.split(key)))
    network, roles = shape(
        Declaration(names, tuple(reactions.items()), (*parameters, "N"), names[:1], tuple(infected))
    )
    species, compartments = (
        tuple(name.lower() for name in names),
        {**roles.compartments, **dict.fromkeys(empty, ())},
    )
    return replace(network, species=species), replace(roles, species=species, compartments=compartments)


@lru_cache(64)
def with_forms(
    network: ReactionNetwork, roles: Roles, forms: Forms, parameters: tuple[str, ...]
) -> ReactionNetwork:
    """A built-in model's network, in which some parameters are expressions or tables."""
    totals: dict[str, Expression] = {
        name: trees.total(*members) if members else Fraction(0) for name, members in roles.totals.items()
    }
    defined = {
        name: trees.bound(tree, {each: each for each in trees.names_in(tree)} | totals | {"N": POPULATION})
        for name, tree in definitions(forms, (*totals, *parameters)).items()
    }
    if network.delay:
        raise InvalidModel(
            f"With stages=inf the infectious period is fixed, and {forms[0][0]} must be a number. Take many stages, "
            "such as stages=8."
        )
    reactions = (
        each._replace(
            rate=trees.bound(each.rate, {name: name for name in trees.names_in(each.rate)} | defined)
        )
        for each in network.reactions
    )
    return replace(network, reactions=tuple(reactions))


def _items(argument: str, mapping: Any, example: str) -> Iterable[tuple[Any, Any]]:
    if not isinstance(mapping, Mapping):
        raise InvalidModel(f"{argument} must be a dict such as {example}, not {checks.shown(mapping)}.")
    return mapping.items()


def _name(kind: str, name: Any, taken: Collection[str]) -> str:
    if not isinstance(name, str) or not parsing.NAME.fullmatch(name):
        raise InvalidModel(
            f"{checks.shown(name)} cannot name a {kind}: a name is letters, digits and _, and starts with no digit."
        )
    if name in taken:
        raise InvalidModel(f"{name} cannot name a {kind}, as it is reserved.")
    return str(name)

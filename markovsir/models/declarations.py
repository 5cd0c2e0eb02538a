"""Check what a user declares, and turn it into a reaction network."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NoReturn, TypeVar

from markovsir import checks
from markovsir.chains.reactions import Reaction, ReactionNetwork
from markovsir.checks import Real
from markovsir.epidemic.roles import Roles
from markovsir.errors import InvalidModel
from markovsir.expressions import parsing, trees
from markovsir.expressions.trees import Expression
from markovsir.jobs.budget import Options

V = TypeVar("V")

_ARROW = re.compile(r"->|→")
#: These names are reserved. A compartment's name becomes a keyword of `time_to` and a column of the paths,
#: and a parameter's name becomes a keyword of `replace`.
_NOT_COMPARTMENTS = {"run", "time", *Options.__annotations__}
_NOT_PARAMETERS = {"population", "initial", "transitions", "parameters", "susceptible_in", "infected_in"}
_MOST_COMPARTMENTS = 200


class Frozen(dict[str, V]):
    """A dict that cannot be changed. It keeps a model immutable and hashable."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (dict(self),)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A model cannot be changed. Its replace() gives a changed copy.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


def checked_initial(initial: Any) -> Frozen[int]:
    items = _items("initial", initial, "{'S': 99, 'I': 1, 'R': 0}")
    counts = Frozen(
        (_name("compartment", name, _NOT_COMPARTMENTS), checks.count(f"initial {name}", n))
        for name, n in items
    )
    if not 2 <= len(counts) <= _MOST_COMPARTMENTS:
        raise InvalidModel(
            f"initial must list from 2 to {_MOST_COMPARTMENTS} compartments, not {len(counts)}."
        )
    checks.count("the sum of the initial counts", sum(counts.values()), least=1)
    return counts


def checked_parameters(parameters: Any, compartments: Collection[str]) -> Frozen[Real]:
    items = _items("parameters", {} if parameters is None else parameters, "{'beta': 2, 'gamma': 1}")
    values = Frozen(
        (_name("parameter", name, _NOT_PARAMETERS), checks.quantity(name, value)) for name, value in items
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
    if isinstance(names, str) and names == argument[0].upper() and names not in compartments:
        raise InvalidModel(
            f"There is no compartment {names}, which {argument} names unless it is given. Set {argument} to the "
            f"{argument.removesuffix('_in')} among {', '.join(compartments)}."
        )
    if isinstance(names, str) or not isinstance(names, Iterable):
        return checks.choice(argument, names, compartments)
    listed = [checks.choice(f"each of {argument}", name, compartments) for name in names]
    if not listed:
        raise InvalidModel(f"{argument} is empty. Name at least one of {', '.join(compartments)}.")
    return tuple(name for name in compartments if name in listed)


@lru_cache(64)
def shape(
    species: tuple[str, ...],
    transitions: tuple[tuple[str, str], ...],
    parameters: tuple[str, ...],
    susceptible: tuple[str, ...],
    infected: tuple[str, ...],
) -> tuple[ReactionNetwork, Roles]:
    """The network and the roles of its species. They are cached, since they depend on no value or count."""
    numbers = {name: k for k, name in enumerate(species)}
    meanings: dict[str, Expression] = {**numbers, **{name: name for name in (*parameters, "N")}}
    reactions: dict[tuple[str, str], Reaction] = {}
    for key, text in transitions:
        source, target = ends = _ends(key, numbers)
        if ends in reactions:
            raise InvalidModel(
                f"The transition {source} -> {target} is given twice. Give it once, with the sum of the rates."
            )
        label = f"The rate of {source} -> {target}, {_quoted(text)},"
        try:
            rate = trees.bound(parsing.parse(text, meanings), meanings)
        except (InvalidModel, trees.Undefined) as cause:
            raise InvalidModel(f"{label} {cause}{'.' * isinstance(cause, trees.Undefined)}") from None
        reactions[ends] = Reaction((numbers[source],), (numbers[target],), rate, label)
    network = ReactionNetwork(species, tuple(reactions.values()))
    members = (tuple(numbers[name] for name in names) for names in (susceptible, infected))
    return network, Roles(species, network.moves, {name: (k,) for name, k in numbers.items()}, *members)


def named_shape(
    reactions: Mapping[str, str], parameters: Sequence[str], infected: Sequence[str], empty: Sequence[str]
) -> tuple[ReactionNetwork, Roles]:
    """The `shape` of a built-in model. Its species are named after the compartments, in lower case."""
    names = tuple(dict.fromkeys(end.strip() for key in reactions for end in _ARROW.split(key)))
    network, roles = shape(names, tuple(reactions.items()), tuple(parameters), names[:1], tuple(infected))
    species, compartments = (
        tuple(name.lower() for name in names),
        {**roles.compartments, **dict.fromkeys(empty, ())},
    )
    return replace(network, species=species), replace(roles, species=species, compartments=compartments)


def _items(argument: str, mapping: Any, example: str) -> Iterable[tuple[Any, Any]]:
    if not isinstance(mapping, Mapping):
        raise InvalidModel(f"{argument} must be a dict such as {example}, not {checks.shown(mapping)}.")
    return mapping.items()


def _name(kind: str, name: Any, taken: Collection[str]) -> str:
    if not isinstance(name, str) or not parsing.NAME.fullmatch(name):
        raise InvalidModel(
            f"{checks.shown(name)} cannot name a {kind}: a name is letters, digits and _, and starts with no digit."
        )
    if name == "N" or name in taken:
        reason = (
            "it stands for the population, the sum of the initial counts" if name == "N" else "it is reserved"
        )
        raise InvalidModel(f"{name} cannot name a {kind}, as {reason}.")
    return str(name)


def _ends(key: Any, compartments: Collection[str]) -> tuple[str, str]:
    ends = [end.strip() for end in _ARROW.split(key)] if isinstance(key, str) else []
    if len(ends) != 2:
        raise InvalidModel(
            f"A transition is written as 'S -> I', with one arrow, not as {checks.shown(key)}."
        )
    for end in ends:
        if end not in compartments:
            raise InvalidModel(
                f"The transition {_quoted(key)} has the unknown compartment {checks.shown(end)}."
                f"{checks.hint(end, compartments)} Those in initial are {', '.join(compartments)}."
            )
    if ends[0] == ends[1]:
        raise InvalidModel(
            f"The transition {_quoted(key)} moves nobody. It needs two different compartments."
        )
    return ends[0], ends[1]


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 80 else f"{text[:77]}...")

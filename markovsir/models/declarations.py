"""From what a user declares to a scheme, with each fault named."""

import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any, NoReturn, TypeVar

import numpy as np

from markovsir import checks
from markovsir.chains.reactions import Scheme, Transition
from markovsir.checks import Real
from markovsir.errors import InvalidModel, warn
from markovsir.expressions import parsing, trees
from markovsir.expressions.trees import Expression
from markovsir.jobs.budget import Options
from markovsir.numbers.arithmetic import as_typed

V = TypeVar("V")

_ARROW = re.compile(r"->|→")
#: A compartment's name is a keyword of `time_to` and a column of the paths, and a parameter's one of `replace`.
_NOT_COMPARTMENTS = {"run", "time", *Options.__annotations__}
_NOT_PARAMETERS = {"population", "initial", "transitions", "parameters", "susceptible_in", "infected_in"}
_MOST_COMPARTMENTS = 200


class Frozen(dict[str, V]):
    """A dict that cannot be changed, so that a model cannot be."""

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
    """A number stands for its own text."""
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
    """One compartment or several."""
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


def read_transitions(
    rates: Mapping[str, str], initial: Mapping[str, int], parameters: Mapping[str, Real]
) -> tuple[Transition, ...]:
    places = {name: place for place, name in enumerate(initial)}
    constants = {name: as_typed(value) for name, value in parameters.items()}
    meanings: dict[str, Expression] = {**places, **constants, "N": Fraction(sum(initial.values()))}
    transitions: dict[tuple[str, str], Transition] = {}
    for key, text in rates.items():
        source, target = ends = _ends(key, places)
        if ends in transitions:
            raise InvalidModel(
                f"The transition {source} -> {target} is given twice. Give it once, with the sum of the rates."
            )
        label = f"The rate of {source} -> {target}, {_quoted(text)},"
        try:
            rate = trees.bound(parsing.parse(text, meanings), meanings)
        except (InvalidModel, trees.Undefined) as cause:
            raise InvalidModel(f"{label} {cause}{'.' * isinstance(cause, trees.Undefined)}") from None
        transitions[ends] = Transition(places[source], places[target], rate, label)
    return tuple(transitions.values())


def warn_of_unnamed_latency(scheme: Scheme) -> None:
    """A compartment that the infected drive people into, and that those then leave for an infected one unaided."""
    needs_infected = partial(_needs_infected, scheme)
    for entry in filter(needs_infected, scheme.transitions):
        if entry.source in scheme.susceptible and entry.target not in scheme.infected + scheme.susceptible:
            unaided = np.array(
                [not needs_infected(t) and t.target not in scheme.susceptible for t in scheme.transitions]
            )
            if scheme.downstream([entry.target], unaided) & set(scheme.infected):
                name = scheme.places[entry.target]
                message = f"{name} looks latent but is not in infected_in, so a move into it is not counted as a case."
                warn(message)


def unnamed_infectious(scheme: Scheme) -> list[str]:
    """Compartments that are not in infected_in, and of which one person makes infections where there were none."""

    def infects(state: list[int]) -> bool:
        moves = itertools.compress(scheme.transitions, scheme.infects)
        return any(scheme.checked_rate(transition, state) != 0 for transition in moves)

    named, found = scheme.susceptible + scheme.infected, []
    nobody = [count * (place in scheme.susceptible) for place, count in enumerate(scheme.initial)]
    for place in sorted(scheme.downstream(named, scheme.is_possible) - set(named)):
        with suppress(InvalidModel):  # The chain may never reach these states, so their rates need not exist.
            if infects([count + (k == place) for k, count in enumerate(nobody)]) and not infects(nobody):
                found.append(scheme.places[place])
    return found


def warn_of_unnamed_infectious(scheme: Scheme) -> None:
    for name in unnamed_infectious(scheme):
        message = (
            f"{name} infects others but is not in infected_in, so R₀ and the counts of cases leave it out."
        )
        warn(message)


def warn_of_unnamed_susceptible(scheme: Scheme) -> None:
    """A compartment whose people can be infected, and would then not be counted as cases."""
    named = scheme.susceptible + scheme.infected
    occupied = [place for place, count in enumerate(scheme.initial) if count]
    # Those who come through a latent compartment that is not named have a warning of their own.
    unaided = np.array(
        [not _needs_infected(scheme, t) or t.source in scheme.infected for t in scheme.transitions]
    )
    reached = scheme.downstream([*occupied, *named], scheme.is_possible & unaided)
    infections = (
        t
        for t in itertools.compress(scheme.transitions, scheme.is_possible)
        if t.target in scheme.infected and _needs_infected(scheme, t)
    )
    if unnamed := sorted({t.source for t in infections} & reached - set(named)):
        names = [scheme.places[place] for place in sorted([*scheme.susceptible, *unnamed])]
        warn(
            f"People in {', '.join(scheme.places[place] for place in unnamed)} can be infected, but are not in "
            f"susceptible_in, so R₀ and the counts of cases leave them out. To count them, give susceptible_in={names}."
        )


def _needs_infected(scheme: Scheme, transition: Transition) -> bool:
    return any(isinstance(part, int) and part in scheme.infected for part in trees.parts(transition.rate))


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

"""From an SBML model to a `Compartmental`."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from markovsir.errors import InvalidModel
from markovsir.expressions import trees
from markovsir.expressions.signs import sign_of
from markovsir.files.notation import plainest
from markovsir.files.sbml import events
from markovsir.files.sbml.document import named, read_document
from markovsir.files.sbml.formulas import PRODUCT, Text, number
from markovsir.files.sbml.symbols import Symbols, SymbolValues, exact
from markovsir.models.compartmental import Compartmental
from markovsir.models.interface import with_sources
from markovsir.models.reaction_text import MOST_MOVED


class SbmlFile:
    """As in SBML, the id of a reaction stands for its rate. So it is a parameter, and errors in a rate name it."""

    def __init__(self, text: str) -> None:
        self._document = read_document(text)
        self._symbols = Symbols(self._document)

    @property
    def unchanged(self) -> dict[str, Any]:
        """The names that a user may give a value, each with None, which stands for what the file says."""
        symbols = self._symbols
        return {
            "initial": dict.fromkeys(symbols.counts),
            "transitions": {},
            "parameters": dict.fromkeys(name for name in symbols.elements if name not in symbols.counts),
        }

    def model(self, changed: Mapping[str, Any]) -> Compartmental:
        """From `unchanged` with a user's values, and perhaps with other arguments."""
        symbols, changes = self._symbols, dict[str, Any]()
        for table, own in self.unchanged.items():
            if not isinstance(given := changed[table], Mapping) or not given.keys() <= own.keys():
                raise InvalidModel(
                    f"The file gives {table}. Change single values by their names, or use replace."
                )
            changes |= {name: value for name, value in given.items() if value is not None}
        values = SymbolValues(symbols, changes)
        initial = {
            name: values.whole(name, name, f"{named(symbols.elements[name])} starts with an amount that")
            for name in symbols.counts
        }
        transitions, found = _transitions(values), events.events_of(values)
        triggers, tables = events.triggers_of(found), events.tables_of(values, found)
        texts = [
            *transitions.values(),
            *triggers,
            *(text for each in triggers.values() for text in each.values()),
        ]
        parameters = _parameters(values, tables, texts)
        translated = {"initial": initial, "transitions": transitions, "parameters": parameters}
        arguments: dict[str, Any] = {"triggers": triggers, **changed, **translated}
        return with_sources(Compartmental(**arguments), values.sources)


def _transitions(values: SymbolValues) -> dict[str, str]:
    symbols, keys = values.symbols, dict[object, str]()
    rates: dict[str, list[str]] = {}
    for reaction in symbols.model.getListOfReactions():
        sides = [
            _side(values, reaction, each)
            for each in (reaction.getListOfReactants(), reaction.getListOfProducts())
        ]
        if sides[0] != sides[1]:
            written = (" + ".join(f"{f'{n} ' * (n > 1)}{name}" for name, n in side.items()) for side in sides)
            key = keys.setdefault(
                tuple(frozenset(side.items()) for side in sides), " -> ".join(written).strip()
            )
            rates.setdefault(key, []).append(symbols.names[reaction.getId()])
    if not rates:
        raise InvalidModel(
            "The model has no reaction that changes the amount of a species, so nothing in it is random."
        )
    return {key: _total_rate(values, names) for key, names in rates.items()}


def _total_rate(values: SymbolValues, names: list[str]) -> str:
    """Of reactions with the same sides. A negative rate must be refused, and so must not hide in a positive sum."""
    total, least = " + ".join(names), f"min({', '.join(names)})"
    if len(names) == 1:
        return total
    rates = list(map(values.tree, names))
    if any(map(trees.names_in, rates)) or all(sign_of(rate) is not None for rate in rates):
        return total
    return f"{total} if {least} >= 0 else {least}"


def _side(values: SymbolValues, reaction: Any, references: Any) -> Counter[str]:
    symbols, side = values.symbols, Counter[str]()
    for reference in references:
        if (species := symbols.model.getSpecies(reference.getSpecies())) is None:
            raise InvalidModel(
                f"{named(reaction)} uses {reference.getSpecies()}, which is no species of the model."
            )
        if species.getBoundaryCondition():
            continue
        if (name := symbols.names[species.getId()]) not in symbols.counts:
            raise InvalidModel(
                f"{named(reaction)} changes {name}, which is constant or set by a rule. Give {name} "
                'boundaryCondition="true".'
            )
        text = _stoichiometry(symbols, reaction, reference).within(PRODUCT)
        subject = f"{named(reaction)} has a stoichiometry of {name} that"
        if factor := species.getConversionFactor() or symbols.model.getConversionFactor():
            if symbols.model.getParameter(factor) is None:
                raise InvalidModel(
                    f"{named(species)} has the conversion factor {factor}, which is no parameter."
                )
            text, subject = (
                f"{text}*{symbols.names[factor]}",
                f"{subject}, times the conversion factor {factor},",
            )
        if _varies(values, text):
            raise InvalidModel(f"{subject} is not constant. Write one reaction for each of its values.")
        side[name] += values.whole(text, "a stoichiometry", subject)
        if side[name] > MOST_MOVED:
            raise InvalidModel(f"{subject} is above {MOST_MOVED:,}, which is the limit.")
    return +side


def _stoichiometry(symbols: Symbols, reaction: Any, reference: Any) -> Text:
    if reference.isSetStoichiometryMath():
        return symbols.text(reference.getStoichiometryMath(), reaction)
    if reference.getLevel() > 2 and reference.isSetId():
        return symbols.meaning(reference.getId())
    try:
        return number(reference.getStoichiometry())
    except InvalidModel:
        raise InvalidModel(
            f"{named(reaction)} needs a number as the stoichiometry of {reference.getSpecies()}."
        ) from None


def _parameters(values: SymbolValues, tables: Mapping[str, Any], texts: list[str]) -> dict[str, Any]:
    """A constant that no rate uses is left out if it went into a number, such as a starting count, or came from one."""
    symbols, found = values.symbols, dict(tables)
    others = [name for name in symbols.elements if name not in symbols.counts]
    frozen = {
        name: _constant(values, name)
        for name in others
        if name not in tables
        and not values.is_rule(name)
        and (name in symbols.starts or name in values.changes)
    }
    needed = [name for text in texts for name in values.names_in(text)]
    computed = {
        name for name, value in frozen.items() if not isinstance(value, str) and _reads_names(values, name)
    }
    spent = computed.union(*values.sources.values())
    needed += [name for name in others if values.is_rule(name) or (name in frozen and name not in spent)]
    needed += [name for name in frozen if symbols.elements[name].getElementName() == "species"]
    for name in needed:
        if name not in found and name not in symbols.counts:
            found[name] = value = frozen[name] if name in frozen else values.definition(name)
            if name in computed:
                values.note_sources(name, name)
            if isinstance(value, str):
                values.tree(name)
                needed += values.names_in(value)
                # Text such as "E - 1" or "inf" would be taken for a number.
                found[name] = f"({value})" if re.fullmatch(r"(?i)[^a-df-z]*|inf|nan", value) else value
    return {name: found[name] for name in others if name in found}


def _reads_names(values: SymbolValues, name: str) -> bool:
    return isinstance(text := values.definition(name), str) and bool(values.names_in(text))


def _constant(values: SymbolValues, name: str) -> Any:
    """An initial assignment stays a formula if it reads only constants, so that it follows a change to them."""
    text = values.definition(name)
    if not isinstance(text, str) or (_reads_names(values, name) and not _varies(values, text)):
        return text
    return plainest(exact(values.at_start(text), named(values.symbols.elements[name])))


def _varies(values: SymbolValues, text: str) -> bool:
    return any(isinstance(part, int | str) for part in trees.parts(values.tree(text)))

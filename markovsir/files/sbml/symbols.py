"""What each id of an SBML model stands for, and its value at the start.

A species always stands for its amount. One that reactions or events change is a count, and all else is a parameter.
"""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any

from markovsir import checks
from markovsir.errors import InvalidModel, warn
from markovsir.expressions import parsing, trees
from markovsir.expressions.pieces import TIME
from markovsir.expressions.trees import Expression
from markovsir.files.notation import plainest
from markovsir.files.sbml.document import Document, named
from markovsir.files.sbml.formulas import POWER, PRODUCT, Text, formula, number
from markovsir.models.declarations import reserved_names
from markovsir.models.parameters import checked as checked_parameter
from markovsir.numbers.arithmetic import as_typed

#: Files give 15 digits, so a concentration of 1/3 in a size of 3 misses a whole number by about this part of it.
_ROUNDING_IN_FILES = Fraction(1, 10**14)
#: Of a formula in which every rule is written out, and of a chain of rules that each use the next.
_MOST_NODES, _LONGEST_CHAIN = 20_000, 50


class Symbols:
    """The definitions in a file. They do not depend on the values that a user changes."""

    def __init__(self, document: Document) -> None:
        self.model = model = document.model
        self._elements: dict[str, Any] = {}
        for element in _with_ids(model):
            if self._elements.setdefault(element.getId(), element) is not element:
                raise InvalidModel(f"{named(element)} has an id that is already taken.")
        rules, assignments = (
            self._by_target(each) for each in (model.getListOfRules(), model.getListOfInitialAssignments())
        )
        set_by_events = {
            target
            for event in model.getListOfEvents()
            for target in self._by_target(event.getListOfEventAssignments())
        }
        if both := rules.keys() & {*assignments, *set_by_events}:
            raise InvalidModel(
                f"{named(rules[min(both)])} holds at all times, so nothing else may set {min(both)}."
            )
        counted = [
            each.getId()
            for each in model.getListOfSpecies()
            if each.getId() not in rules
            and (each.getId() in set_by_events or not (each.getBoundaryCondition() or each.getConstant()))
        ]
        #: The element of each name.
        self.elements: dict[str, Any] = {}
        #: The name of each id. They are the same, unless the id is reserved.
        self.names: dict[str, str] = {}
        for key, element in self._elements.items():
            is_reserved = key in document.builtins or key in reserved_names(of_compartments=key in counted)
            self.names[key] = name = self._unused(f"{key}_") if is_reserved else key
            self.elements[name] = element
            if is_reserved:
                warn(f"{named(element)} is called {name} here, as {key} is reserved.")
        self.counts = [self.names[key] for key in counted]
        self.set_by_events = {self.names[key] for key in set_by_events}
        for species in model.getListOfSpecies():
            self._compartment(species)
        self._sized = {*rules, *assignments}
        #: The text that gives a name its value at all times, and that which gives it only at the start.
        self.rules = {self.names[key]: self.assigned(each) for key, each in rules.items()}
        self.starts = {self.names[key]: self.assigned(each) for key, each in assignments.items()}
        for name, element in list(self.elements.items()):
            if element.getElementName() == "reaction":
                self.rules[name] = self._rate(element)
            elif name not in self.rules and name not in self.starts and (start := self._start(element)):
                self.starts[name] = start

    def text(self, element: Any, owner: Any = None) -> Text:
        return formula(self.model, element, self.meaning, owner)

    def assigned(self, assignment: Any) -> str:
        """The value that a rule or an assignment gives. For a species it is the amount."""
        value, target = self.text(assignment), self._elements[assignment.getId()]
        return f"{value.within(PRODUCT)}*{size}" if (size := self._size_in_formulas(target)) else value.text

    def meaning(self, key: str) -> Text:
        if key not in self.names:
            raise InvalidModel(f"uses {key}, which the model does not define.{checks.hint(key, self.names)}")
        size = self._size_in_formulas(self._elements[key])
        return Text(f"{self.names[key]}/{size}", PRODUCT) if size else Text(self.names[key])

    def _size_in_formulas(self, element: Any) -> str | None:
        """The name of the size of its compartment, if formulas mean the concentration of this element."""
        if element.getElementName() != "species" or element.getHasOnlySubstanceUnits():
            return None
        compartment = self._compartment(element)
        has_size = compartment.isSetSize() or compartment.getId() in self._sized
        is_point = compartment.getSpatialDimensionsAsDouble() == 0 and not has_size
        return None if is_point else self.names[compartment.getId()]

    def _compartment(self, species: Any) -> Any:
        if (compartment := self.model.getCompartment(species.getCompartment())) is None:
            raise InvalidModel(
                f"{named(species)} is in {species.getCompartment()!r}, which is no compartment."
            )
        return compartment

    def _start(self, element: Any) -> str | None:
        """What its own attributes give."""
        match element.getElementName():
            case "species" if element.isSetInitialConcentration():
                size = self.names[self._compartment(element).getId()]
                return f"{_attribute(element, element.getInitialConcentration()).within(POWER)}*{size}"
            case "species" if element.isSetInitialAmount():
                return _attribute(element, element.getInitialAmount()).text
            case "compartment" if element.isSetSize():
                return _attribute(element, element.getSize()).text
            case "speciesReference" if element.isSetStoichiometry():
                return _attribute(element, element.getStoichiometry()).text
            case "parameter" | "localParameter" if element.isSetValue():
                return _attribute(element, element.getValue()).text
        return None

    def _rate(self, reaction: Any) -> str:
        """Each local parameter gets a name of its own, which begins with the id of the reaction."""
        law, local = reaction.getKineticLaw(), {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            local[parameter.getId()] = name = self._unused(f"{reaction.getId()}_{parameter.getId()}")
            self.elements[name] = parameter
            if start := self._start(parameter):
                self.starts[name] = start

        def meaning(key: str) -> Text:
            return Text(local[key]) if key in local else self.meaning(key)

        return formula(self.model, law, meaning, reaction).text

    def _unused(self, name: str) -> str:
        while (
            name in self._elements or name in self.elements or name in reserved_names(of_compartments=False)
        ):
            name += "_"
        return name

    def _by_target(self, assignments: Any) -> dict[str, Any]:
        """SBML lets one without math stand, and gives it no effect."""
        found: dict[str, Any] = {}
        for each in filter(lambda each: each.isSetMath(), assignments):
            target = self._elements.get(each.getId())
            if target is None or target.getElementName() == "reaction":
                raise InvalidModel(f"{named(each)} sets no species, parameter or compartment of the model.")
            if each.getElementName() != "initialAssignment" and target.getConstant():
                raise InvalidModel(f'{named(each)} changes a constant. Give {each.getId()} constant="false".')
            if found.setdefault(each.getId(), each) is not each:
                raise InvalidModel(f"{named(each)} is the second of its kind. Keep only one.")
        return found


class SymbolValues:
    """The symbols, with the values that a user gives in place of those in the file."""

    def __init__(self, symbols: Symbols, changes: Mapping[str, Any]) -> None:
        self.symbols = symbols
        self.changes = {
            name: checks.count(f"initial {name}", value)
            if name in symbols.counts
            else checked_parameter(name, value)
            for name, value in changes.items()
        }
        #: For each part of the model that was computed as a number, the names whose values went into it.
        self.sources: dict[str, set[str]] = {}
        self._trees: dict[tuple[str, bool], tuple[Expression, int]] = {}
        self._texts: dict[str, Expression] = {}
        self._open: list[str] = []
        self._known = dict.fromkeys([*symbols.elements, "t"])

    def definition(self, name: str) -> Any:
        symbols = self.symbols
        if (found := self.changes.get(name, symbols.rules.get(name, symbols.starts.get(name)))) is None:
            raise InvalidModel(
                f"{named(symbols.elements[name])} has no {'size' if self._is(name, 'compartment') else 'value'}. Give "
                f"it one in the file, or as {name}=... when you load the file."
            )
        return found

    def is_rule(self, name: str) -> bool:
        """Whether its definition holds at all times."""
        return not _is_number(self.changes[name]) if name in self.changes else name in self.symbols.rules

    def names_in(self, text: str) -> list[str]:
        return [name for name in trees.names_in(self._parsed(text)) if name in self.symbols.elements]

    def tree(self, text: str) -> Expression:
        """Its leaves are numbers, counts, the time, and the names of the parameters that change in steps."""
        return self._written_out(text, False)[0]

    def at_start(self, text: str) -> Expression:
        return self._written_out(text, True)[0]

    def note_sources(self, part: str, text: str) -> None:
        """Record that `part` was computed from this text, and so from all the names that define it."""
        sources = self.sources.setdefault(part, set())
        for name in self.names_in(text):
            if name not in sources:
                sources.add(name)
                if isinstance(definition := self.definition(name), str):
                    self.note_sources(part, definition)

    def whole(self, text: str, part: str, subject: str) -> int:
        """The value at the start, which must be a count. The message of an error begins with `subject`."""
        value = exact(self.at_start(text), subject)
        self.note_sources(part, text)
        if value < 0 or abs(value - round(value)) > min(_ROUNDING_IN_FILES * value, Fraction(1, 1000)):
            raise InvalidModel(
                f"{subject} is {checks.shown(plainest(value))}, but individuals are counted in whole numbers from 0 up."
            )
        return round(value)

    def _is(self, name: str, kind: str) -> bool:
        return bool(self.symbols.elements[name].getElementName() == kind)

    def _parsed(self, text: str) -> Expression:
        try:
            if text not in self._texts:
                self._texts[text] = parsing.parse(text, self._known)
        except InvalidModel as cause:
            raise InvalidModel(f"The formula {checks.shown(text)} {cause}") from None
        return self._texts[text]

    def _written_out(self, text: str, is_start: bool) -> tuple[Expression, int]:
        """The tree, and at least the number of its nodes."""
        parsed = self._parsed(text)
        meanings = {name: self._meaning(name, is_start) for name in trees.names_in(parsed)}
        size = sum(meanings[part][1] if isinstance(part, str) else 1 for part in trees.parts(parsed))
        subject = (
            named(self.symbols.elements[self._open[-1]])
            if self._open
            else f"The formula {checks.shown(text)}"
        )
        if size > _MOST_NODES:
            raise InvalidModel(f"{subject} is too long once the rules that it uses are written out.")
        try:
            tree = trees.bound(parsed, {name: tree for name, (tree, _) in meanings.items()})
        except trees.Undefined as cause:
            raise InvalidModel(f"{subject} {cause}{' at the start' * is_start}.") from None
        return tree, 1 if isinstance(tree, Fraction) else size

    def _meaning(self, name: str, is_start: bool) -> tuple[Expression, int]:
        symbols = self.symbols
        if name not in symbols.elements:
            return Fraction(0) if is_start else TIME, 1
        if not is_start and name in symbols.counts:
            return symbols.counts.index(name), 1
        definition = self.definition(name)
        if isinstance(definition, Mapping):
            return as_typed(definition[0]) if is_start else name, 1
        if not is_start and not self.is_rule(name):
            return (name, 1) if name in symbols.set_by_events else self._meaning(name, True)
        if not isinstance(definition, str):
            return as_typed(definition), 1
        if (name, is_start) not in self._trees:
            if name in self._open or len(self._open) > _LONGEST_CHAIN:
                raise InvalidModel(
                    f"{named(symbols.elements[name])} is defined by itself, or by a chain of more than "
                    f"{_LONGEST_CHAIN} formulas: {', '.join(self._open[-5:])}, {name}."
                )
            self._open.append(name)
            self._trees[name, is_start] = self._written_out(definition, is_start)
            self._open.pop()
        return self._trees[name, is_start]


def exact(constant: Expression, subject: str) -> Fraction:
    """An irrational value is rounded to a float, as SBML's own numbers are."""
    if trees.has_symbols(constant):
        raise checks.needs_numbers(subject)
    try:
        value = trees.close_value(constant, ())
    except trees.Undefined as cause:
        raise InvalidModel(f"{subject} {cause}.") from None
    return value if isinstance(value, Fraction) else as_typed(checks.real(subject, float(value)))


def _is_number(value: Any) -> bool:
    return not isinstance(value, str | Mapping)


def _attribute(element: Any, value: float) -> Text:
    try:
        return number(value)
    except InvalidModel as cause:
        raise InvalidModel(f"{named(element)} {cause}") from None


def _with_ids(model: Any) -> Iterator[Any]:
    """The elements that a formula may name."""
    yield from model.getListOfSpecies()
    yield from model.getListOfParameters()
    yield from model.getListOfCompartments()
    for reaction in model.getListOfReactions():
        yield reaction
        if model.getLevel() > 2:
            references = (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            yield from (each for each in references if each.isSetId())

"""From XML to a document of libsbml that has only what a Markov chain can hold."""

import re
from typing import Any, NamedTuple
from xml.parsers import expat

from markovsir.errors import InvalidModel, warn

#: libsbml recurses over the depth of the XML, and over the terms of a sum, and would overflow its stack.
_DEEPEST, _MOST_OPERANDS = 150, 1000
_DECLARATION = re.compile(r"\A\s*(<\?xml\s[^>]*>)?")


class Document(NamedTuple):
    #: It owns the memory of the model and of all its elements, so it must live as long as they are used.
    owner: Any
    model: Any
    #: Those of the names t and pi that the formulas need for the time and for the constant.
    builtins: frozenset[str]


def is_xml(text: str) -> bool:
    return text.lstrip().startswith("<")


def read_document(text: str) -> Document:
    # The text is already decoded, whatever encoding it declares. Its lines keep their numbers.
    text = _DECLARATION.sub(
        lambda old: '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * old[0].count("\n"), text
    )
    builtins = _scanned(text)
    try:
        import libsbml
    except ImportError:
        raise InvalidModel(
            'Reading SBML needs python-libsbml. Install it with: pip install "python-libsbml>=5.20.4"'
        ) from None
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            details = error.getMessage().strip().rpartition("\n")[2].strip()
            cause = error.getShortMessage().rstrip(".")
            details = "" if details.startswith("Reference:") else f" {details}"
            raise InvalidModel(f"Line {error.getLine()} is not valid SBML: {cause}.{details}")
    if document.getLevel() < 2:
        raise InvalidModel("This is SBML Level 1. Convert it to Level 2 or 3.")
    if (model := document.getModel()) is None:
        raise InvalidModel("This SBML has no model.")
    _check_elements(model)
    return Document(document, model, builtins)


def named(element: Any) -> str:
    """Such as "The reaction recovery (line 31)", to begin a message."""
    kind = re.sub(r"[A-Z]", lambda letter: f" {letter[0].lower()}", element.getElementName())
    if kind.endswith(("rule", "assignment")):  # For these, libsbml gives the id of what they set.
        name = f" for {element.getId()}" if element.getId() else ""
    else:
        name = f" {element.getId()}" if element.isSetId() else ""
    return f"The {kind}{name} (line {element.getLine()})"


def _scanned(text: str) -> frozenset[str]:
    """Refuse XML that is not SBML, or that is not safe to hand to libsbml. Returns the document's `builtins`."""
    parser, builtins = expat.ParserCreate(), set()
    #: For each element that is open, the number of its operands so far, or None if it is no operation.
    operands: list[int | None] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if not operands:
            _check_root(tag, attributes)
        elif operands[-1] is not None:
            operands[-1] += 1
        if len(operands) > _DEEPEST or sum(filter(None, operands)) > _MOST_OPERANDS:
            raise InvalidModel(
                f"In line {parser.CurrentLineNumber}, the XML is nested more than {_DEEPEST} deep, or a formula has "
                f"more than {_MOST_OPERANDS:,} terms. These are the limits."
            )
        operands.append(0 if tag in ("apply", "piecewise") else None)
        if tag == "pi":
            builtins.add("pi")
        if tag == "csymbol" and attributes.get("definitionURL", "").strip().endswith("/time"):
            builtins.add("t")

    def doctype(*_: object) -> None:
        raise InvalidModel(
            f"Line {parser.CurrentLineNumber} has a DOCTYPE, which can define entities. SBML needs none, and XML "
            "with entities is not read. Remove it, and write out each entity."
        )

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: operands.pop()
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InvalidModel(f"This is not valid XML: {error}.") from None
    return frozenset(builtins)


def _check_root(tag: str, attributes: dict[str, str]) -> None:
    if tag != "sbml":
        raise InvalidModel(f"This XML is not SBML. Its first element is <{tag[:80]}>, and not <sbml>.")
    for name, value in attributes.items():
        if name.endswith(":required") and value.strip() in ("true", "1"):
            raise InvalidModel(
                f"The model needs the SBML package {name.partition(':')[0]}, and only core SBML is read. Export it "
                "without packages."
            )


def _check_elements(model: Any) -> None:
    for rule in model.getListOfRules():
        if rule.isRate():
            raise InvalidModel(
                f"{named(rule)} is a differential equation, which a Markov chain of counts cannot follow. Write it "
                "as reactions, or as an assignment rule in the time."
            )
        if rule.isAlgebraic():
            raise InvalidModel(
                f"{named(rule)} is not supported. Solve it, and write it as an assignment rule."
            )
    for reaction in model.getListOfReactions():
        if reaction.getReversible():
            raise InvalidModel(
                f"{named(reaction)} is reversible, so its kinetic law is one net rate, which does not tell how often "
                'each direction happens. Split it into two reactions, or set reversible="false" if it goes one way.'
            )
        if reaction.isSetFast() and reaction.getFast():
            raise InvalidModel(
                f'{named(reaction)} is fast, so it has no rate. Give it one, and set fast="false".'
            )
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            raise InvalidModel(f"{named(reaction)} has no kinetic law. Give it its rate.")
    for event in model.getListOfEvents():
        if event.isSetDelay() and event.getDelay().isSetMath():
            raise InvalidModel(
                f"{named(event)} has a delay, which a Markov chain cannot remember. If it happens at a fixed time, "
                "add the delay to the time in its trigger."
            )
    for constraint in model.getListOfConstraints():
        warn(
            f"{named(constraint)} is not checked. Trajectories that break it go on, and count in every answer."
        )
    _check_units(model)


def _check_units(model: Any) -> None:
    """Level 2 has moles by default, but most files that declare no unit mean counts."""
    import libsbml

    default = model.getSubstanceUnits() or ("substance" if model.getUnitDefinition("substance") else "item")
    units = {each.getSubstanceUnits() or default for each in model.getListOfSpecies()}
    for name in sorted(units | {model.getExtentUnits() or default}):
        if (definition := model.getUnitDefinition(name)) is None:
            is_count = name in ("item", "dimensionless", "substance")
        else:
            is_count = all(
                unit.getKind() in (libsbml.UNIT_KIND_ITEM, libsbml.UNIT_KIND_DIMENSIONLESS)
                and unit.getMultiplier() * 10.0 ** min(unit.getScale(), 300) == 1
                for unit in definition.getListOfUnits()
            )
        if not is_count:
            warn(
                f"The amounts are in the unit {name}, and are not converted: an amount of 1 is read as one individual."
            )

"""Small SBML documents, written as text. Formulas are in libsbml's infix notation."""

import libsbml

_LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "unitDefinition": "UnitDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    "Rule": "Rules",
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def tag(name, /, *children, **attributes):
    shown = (str(value).lower() if isinstance(value, bool) else value for value in attributes.values())
    pairs = "".join(
        f' {key}="{value}"' for key, value in zip(attributes, shown, strict=True) if value is not None
    )
    return f"<{name}{pairs}>{''.join(children)}</{name}>"


def listed(name, elements):
    return tag(f"listOf{name}", *elements) if elements else ""


def math(formula):
    """Text that begins with < is MathML already."""
    if str(formula).startswith("<"):
        return tag("math", formula, xmlns="http://www.w3.org/1998/Math/MathML")
    written = libsbml.writeMathMLToString(libsbml.parseL3Formula(str(formula)))
    return " ".join(written.partition("?>")[2].split())


def species(name, amount=None, **attributes):
    defaults = {
        "hasOnlySubstanceUnits": True,
        "boundaryCondition": False,
        "constant": False,
        "compartment": "cell",
    }
    return tag("species", id=name, initialAmount=amount, **defaults | attributes)


def parameter(name, value=None, constant=True):
    return tag("parameter", id=name, value=value, constant=constant)


def function(name, formula):
    return tag("functionDefinition", math(formula), id=name)


def rule(name, formula, kind="assignment"):
    return tag(f"{kind}Rule", math(formula), variable=name)


def initially(name, formula):
    return tag("initialAssignment", math(formula), symbol=name)


def reaction(name, reactants, products, rate, local=(), **attributes):
    """Each side is a dict of stoichiometries, or of the attributes of the reference."""
    sides = (
        [
            tag(
                "speciesReference",
                species=key,
                constant=True,
                **n if isinstance(n, dict) else {"stoichiometry": n},
            )
            for key, n in side.items()
        ]
        for side in (reactants, products)
    )
    own = [tag("localParameter", id=key, value=value) for key, value in dict(local).items()]
    law = "" if rate is None else tag("kineticLaw", math(rate), listed("LocalParameters", own))
    return tag(
        "reaction",
        *map(listed, ("Reactants", "Products"), sides),
        law,
        id=name,
        **{"reversible": False} | attributes,
    )


def event(
    name, condition, assignments, *, initial=False, persistent=True, early=True, priority=None, delay=None
):
    """With `early`, the values are those at the time of the trigger."""
    return tag(
        "event",
        tag("trigger", math(condition), initialValue=initial, persistent=persistent),
        "" if priority is None else tag("priority", math(priority)),
        "" if delay is None else tag("delay", math(delay)),
        listed(
            "EventAssignments", [tag("eventAssignment", math(v), variable=k) for k, v in assignments.items()]
        ),
        id=name,
        useValuesFromTriggerTime=early,
    )


def document(*elements, size=None, **attributes):
    """In Level 3 Version 2, with the compartment `cell` unless another is given."""
    if not any(each.startswith("<compartment") for each in elements):
        elements = (tag("compartment", id="cell", size=size, constant=True), *elements)
    lists = (
        listed(
            name, [f"\n{each}" for each in elements if each[1:].replace(">", " ").split()[0].endswith(kind)]
        )
        for kind, name in _LISTS.items()
    )
    model = tag("model", *lists, **attributes)
    root = tag("sbml", model, xmlns="http://www.sbml.org/sbml/level3/version2/core", level=3, version=2)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}'

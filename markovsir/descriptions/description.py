"""A model in symbols, as its user wrote it. The equations and the diagram of the compartments are made from this."""

import operator
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

from markovsir.expressions.trees import Expression, Operation

#: A SymPy expression.
Formula: TypeAlias = Any


class Flow(NamedTuple):
    """How many of each compartment a reaction takes and gives."""

    taken: Counter[str]
    given: Counter[str]
    #: The rate in the whole population. In steps it is the probability for one person, or the mean number of births.
    rate: Formula
    #: Whether everybody makes the move after a fixed time, which is then 1 / rate.
    is_delay: bool = False

    def change(self, compartment: str) -> int:
        return self.given[compartment] - self.taken[compartment]


class DescribedTrigger(NamedTuple):
    condition: Formula
    counts: Mapping[str, Formula]


@dataclass(frozen=True)
class Description:
    compartments: tuple[str, ...]
    susceptible: frozenset[str]
    infected: frozenset[str]
    flows: tuple[Flow, ...]
    time: Formula
    #: What each parameter stands for. A value may name other keys. A key may be a function, with a Lambda.
    parameters: Mapping[Formula, Formula] = field(default_factory=dict)
    #: The symbol for everybody present, if that changes.
    total: Formula = None
    triggers: tuple[DescribedTrigger, ...] = ()
    #: The length of a step in discrete time.
    step: Formula = None
    #: Sentences about what the flows do not show.
    notes: tuple[str, ...] = ()
    #: Why the flows give no forward equation, and why no ODE.
    no_forward: str | None = None
    no_ode: str | None = None

    def with_values(self) -> "Description":
        plain = {name: value for name, value in self.parameters.items() if not isinstance(name, type)}

        def filled(formula: Formula) -> Formula:
            for _ in self.parameters:
                formula = formula.xreplace(plain)
            for function in self.parameters.keys() - plain.keys():
                formula = formula.replace(function, self.parameters[function])
            return formula

        return replace(
            self,
            flows=tuple(each._replace(rate=filled(each.rate)) for each in self.flows),
            triggers=tuple(
                DescribedTrigger(filled(condition), {name: filled(value) for name, value in counts.items()})
                for condition, counts in self.triggers
            ),
            step=None if self.step is None else filled(self.step),
            parameters={},
            total=None,
        )


def as_number(formula: Formula) -> Formula:
    """A condition is 1 where it holds, and 0 elsewhere."""
    import sympy

    return formula if isinstance(formula, sympy.Expr) else sympy.Piecewise((1, formula), (0, True))


def formula_of(
    expression: Expression, names: Mapping[str, Formula], counts: Sequence[Formula] = ()
) -> Formula:
    """A tree in SymPy."""
    import sympy

    def number(part: Expression) -> Formula:
        return as_number(formula_of(part, names, counts))

    def truth(part: Expression) -> Formula:
        value = formula_of(part, names, counts)
        return sympy.Ne(value, 0) if isinstance(value, sympy.Expr) else value

    if not isinstance(expression, Operation):
        if isinstance(expression, str | int):
            return names[expression] if isinstance(expression, str) else counts[expression]
        return sympy.Rational(expression) if isinstance(expression, Fraction) else expression
    name, operands = expression
    if name == "if":
        return sympy.Piecewise((number(operands[1]), truth(operands[0])), (number(operands[2]), True))
    if name in ("and", "or", "not"):
        return getattr(sympy, name.title())(*map(truth, operands))
    values = list(map(number, operands))
    if name in ("<", "<=") and values[0].is_number:  # The parser has turned I > 5 round.
        return (sympy.Gt if name == "<" else sympy.Ge)(*reversed(values))
    functions: dict[str, Callable[..., Formula]] = {
        **{
            "+": operator.add,
            "-": operator.sub,
            "*": operator.mul,
            "/": operator.truediv,
            "**": operator.pow,
        },
        **{"<": sympy.Lt, "<=": sympy.Le, "==": sympy.Eq, "!=": sympy.Ne, "%": sympy.Mod},
        **{"min": sympy.Min, "max": sympy.Max, "abs": sympy.Abs, "pi": lambda value: sympy.pi * value},
    }
    function = functions.get(name) or getattr(sympy, name)
    return reduce(function, values) if len(values) > 1 else function(*values)

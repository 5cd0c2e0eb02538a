"""LaTeX and text as modellers write them: parameters first, then compartments in order. This imports SymPy."""

import re
from collections import Counter
from decimal import Decimal
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

from markovsir.descriptions.description import DescribedTrigger, Description, Flow, Formula

#: A longer table is shown without its middle.
_MOST_CASES = 8
#: A number whose numerator and denominator are both larger was computed, and not typed.
_LONG = 10**10


class _InModellersOrder(Printer):  # type: ignore[misc]
    def __init__(self, description: Description | None = None) -> None:
        super().__init__()
        self._time = description and description.time
        self._places = {name: k for k, name in enumerate(description.compartments if description else ())}

    def __call__(self, formula: Formula) -> str:
        return str(self.doprint(formula))

    def _place(self, formula: Formula) -> int:
        """That of the first compartment in it, or -1."""
        named = [getattr(each, "name", "") for each in formula.atoms(sympy.Symbol, sympy.Function)]
        return min((self._places[name] for name in named if name in self._places), default=-1)

    def _as_ordered_terms(self, expr: Formula, order: Any = None) -> list[Formula]:
        terms = sorted(expr.args, key=sympy.default_sort_key)
        if self._time in terms:  # As in t + 1.
            return sorted(terms, key=lambda term: (term.could_extract_minus_sign(), term != self._time))
        has_count = any(getattr(each, "name", "") in self._places for each in terms)
        return sorted(
            terms,
            key=lambda term: (
                term.could_extract_minus_sign() and not (has_count and self._place(term) >= 0),
                term.is_number == has_count,
                term.could_extract_minus_sign(),
                has_count and self._place(term) < 0,
                self._place(term),
            ),
        )

    def _as_fraction(self, expr: Formula) -> tuple[str, list[Formula], list[Formula]]:
        """The sign of a product, and the factors above and below the line."""
        coefficient, rest = expr.as_coeff_Mul(rational=True)
        size = abs(coefficient)
        above, below = ([size], []) if _is_decimal(size) else ([size.numerator], [size.denominator])
        for factor in sympy.Mul.make_args(rest):
            is_divisor = factor.is_Pow and factor.exp.is_number and factor.exp.is_negative
            (below if is_divisor else above).append(1 / factor if is_divisor else factor)

        def order(factor: Formula) -> tuple[int, ...]:
            name = getattr(factor, "name", None)
            return (
                name in ("dt", "P"),
                not factor.is_number,
                not isinstance(factor, sympy.binomial),
                self._place(factor) >= 0,
                not name,
                name not in greek_letters_set,
                self._place(factor),
            )

        def ordered(factors: list[Formula]) -> list[Formula]:
            return sorted((each for each in map(sympy.sympify, factors) if each != 1), key=order)

        return "-" * bool(coefficient < 0), ordered(above), ordered(below)


class PlainPrinter(_InModellersOrder, StrPrinter):  # type: ignore[misc]
    def _print_Mul(self, expr: Formula) -> str:
        sign, above, below = self._as_fraction(expr)
        top, bottom = ("*".join(map(self.factor, factors)) for factors in (above, below))
        return sign + (top or "1") + (f"/({bottom})" if len(below) > 1 else f"/{bottom}" * len(below))

    def factor(self, formula: Formula) -> str:
        return f"({self(formula)})" if formula.is_Add else self(formula)

    def _print_Rational(self, expr: Formula) -> str:
        return _as_decimal(expr) or str(super()._print_Rational(expr))

    def _print_Max(self, expr: Formula) -> str:
        arguments = sorted(expr.args, key=lambda each: (each.is_number, str(each)))
        return f"{type(expr).__name__.lower()}({', '.join(map(self, arguments))})"

    _print_Min = _print_Max


class Typesetter(_InModellersOrder, LatexPrinter):  # type: ignore[misc]
    def __init__(self, description: Description | None = None, *, is_for_plot: bool = False) -> None:
        """Matplotlib reads only a part of LaTeX, without environments."""
        super().__init__(description)
        self._is_for_plot, self._is_in_power = is_for_plot, False

    def name(self, compartment: str) -> str:
        return self(sympy.Symbol(compartment))

    def sides(self, flow: Flow) -> tuple[str, str]:
        def side(counts: Counter[str]) -> str:
            terms = (rf"{n}\," * (n > 1) + self.name(name) for name, n in counts.items())
            return " + ".join(terms) or r"\emptyset"

        return side(flow.taken), side(flow.given)

    def rate(self, flow: Flow) -> str:
        return rf"\mathrm{{after}}\ {self(1 / flow.rate)}" if flow.is_delay else self(flow.rate)

    def trigger(self, trigger: DescribedTrigger) -> str:
        counts = r",\ \ ".join(
            rf"{self.name(name)} \leftarrow {self(each)}" for name, each in trigger.counts.items()
        )
        return rf"\mathrm{{when}}\ {self(trigger.condition)}\mathrm{{:}}\ \ {counts}"

    def definition(self, name: Formula, value: Formula) -> str:
        if isinstance(value, sympy.Lambda):
            name, value = name(*value.variables), value.expr
        return f"{self(name)} = {self(value)}"

    def term(self, factors: list[Formula], *, is_first: bool) -> str:
        """A product with its sign, as a term of a sum."""
        is_negative = factors[0] == -1 if len(factors) > 1 else factors[0].could_extract_minus_sign()
        if is_negative:
            factors = factors[1:] or [-factors[0]]
        return ("- " if is_negative else "+ " * (not is_first)) + r"\,".join(map(self._bracketed, factors))

    def _print_Mul(self, expr: Formula) -> str:
        sign, above, below = self._as_fraction(expr)

        def product(factors: list[Formula], *, is_alone: bool) -> str:
            is_bare = is_alone and len(factors) == 1
            return (
                r"\,".join(self._print(each) if is_bare else self._bracketed(each) for each in factors) or "1"
            )

        if not below:
            return sign + product(above, is_alone=False)
        if self._is_in_power:
            return f"{sign}{product(above, is_alone=False)}/{self._bracketed(sympy.Mul(*below), sympy.Mul)}"
        fraction = r"\dfrac" if self._is_for_plot else r"\frac"
        return rf"{sign}{fraction}{{{product(above, is_alone=True)}}}{{{product(below, is_alone=True)}}}"

    def _print_ExpBase(self, expr: Formula, exp: str | None = None) -> str:
        was, self._is_in_power = self._is_in_power, True
        text = str(super()._print_ExpBase(expr, exp))
        self._is_in_power = was
        return text

    def _bracketed(self, factor: Formula, *also: type) -> str:
        is_loose = isinstance(factor, (sympy.Add, sympy.Piecewise, sympy.Mod, *also))
        return rf"\left({self._print(factor)}\right)" if is_loose else str(self._print(factor))

    def _print_Rational(self, expr: Formula) -> str:
        if decimal := _as_decimal(expr):
            return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", decimal)
        return (
            f"{expr.p}/{expr.q}" if self._is_for_plot and expr.q > 1 else str(super()._print_Rational(expr))
        )

    def _print_Piecewise(self, expr: Formula) -> str:
        cases = [(self._print(value), self._print(condition)) for value, condition in _shortened(expr.args)]
        rows = [rf"{value} &\mathrm{{if}}\ {condition}" for value, condition in cases[:-1]]
        if len(cases) < len(expr.args):
            rows.append(r"\ldots")
        rows.append(rf"{cases[-1][0]} &\mathrm{{otherwise}}")
        if self._is_for_plot:
            return r",\ \ ".join(rows).replace("&", r"\ ")
        return r"\begin{cases}" + r" \\ ".join(rows) + r"\end{cases}"

    def _print_Mod(self, expr: Formula, exp: str | None = None) -> str:
        text = r"\ \mathrm{mod}\ ".join(map(self._bracketed, expr.args))
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"

    def _print_And(self, expr: Formula) -> str:
        return str(self._print_LogOp(expr.args, r"\ \mathrm{and}\ "))

    def _print_Or(self, expr: Formula) -> str:
        return str(self._print_LogOp(expr.args, r"\ \mathrm{or}\ "))

    def _print_Symbol(self, expr: Formula, style: str = "plain") -> str:
        """SymPy would read a name such as Icheck as an I with an accent, and Inorm as a norm."""
        letters = re.sub(r"(?<=.)(_.+|\d*\[.+|\d+)$", "", expr.name, count=1)
        if letters == "dt":
            return r"\Delta t"
        index = re.sub(r"[\W_]+", ",", expr.name[len(letters) :]).strip(",")
        if len(letters) > 1:
            is_greek = letters.lower() in greek_letters_set
            letters = super()._print_Symbol(sympy.Symbol(letters)) if is_greek else rf"\mathrm{{{letters}}}"
        letters = letters.replace("_", r"\_")
        return f"{letters}_{{{index}}}" if index else letters


def _is_decimal(number: Formula) -> bool:
    """0.6 was surely typed so, and 1/100 may have been a division by 100."""
    return bool(number.p > 1 and _as_decimal(number))


def _as_decimal(number: Formula) -> str:
    """Or nothing, for a whole number or a fraction such as 1/3. A long one, such as an estimate, has six digits."""
    if number.q > 1 and min(abs(number.p), number.q) > _LONG:
        return f"{Decimal(number.p) / number.q:.6g}"
    return f"{Decimal(number.p) / number.q:g}" if number.q > 1 and 10**20 % number.q == 0 else ""


def _shortened(cases: tuple[Any, ...]) -> tuple[Any, ...]:
    return cases if len(cases) <= _MOST_CASES else (*cases[:3], cases[-1])

"""What a notebook shows of a result in fractions, digits or symbols: lines of LaTeX, each short enough to read.

Each function for a kind of result gives the right-hand side of each line under its left-hand side.
"""

import itertools
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from markovsir.arrays import Number
from markovsir.errors import InvalidModel, TooLarge
from markovsir.numbers import balls
from markovsir.numbers.arithmetic import Arithmetic, Digits
from markovsir.results.summaries import if_cheap

Lines: TypeAlias = dict[str, str]

#: Of a longer table, so many first and last lines are shown.
_FIRST_LINES, _LAST_LINES = 8, 3
#: The printed characters of a formula that is shown whole. Those of a fraction take two rows.
_ROOM = 200
#: The most digits of a decimal, and of the numerator or the denominator of a fraction.
_DIGITS = 40
#: Of a sum of exponentials, at most so many terms are handed to SymPy.
_EXPONENTIALS = 12
#: A formula is only described if its polynomials have more terms than the first. Formulas that have more than the
#: second in all are not added up or put into lowest terms.
_TERMS_SHOWN, _TERMS_ADDED = 400, 30_000
#: The estimated seconds that may be spent on each line that needs a solve.
_SECONDS = 0.3


def of_count(law: Any) -> Lines:
    held, arithmetic = law._masses.probabilities, law._arithmetic
    lines = _table(arithmetic, {f"P(X = {k})": held[k] for k in np.flatnonzero(held)})
    return lines | _mean("X", law)


def of_time(law: Any) -> Lines:
    """The probability that it happens unless that is 1, and its mean. All else is given that it happens."""
    arithmetic, lines = law._arithmetic, {}
    if (chance := _cheap(lambda: law._passage.probability().value)) is None:
        return {}
    if chance != 1:
        lines[r"P(T < \infty)"] = _value(arithmetic, chance)
    given = r" \mid T < \infty" * bool(lines)
    if hasattr(law, "pmf"):
        lines |= _cheap(partial(_first_steps, law, given)) or {}
    elif not isinstance(arithmetic, Digits):
        lines |= _cheap(partial(_survival, law, given)) or {}
    if (mean := _cheap(partial(law._moment, 1))) is not None:
        lines[f"E[T{given}]"] = _value(arithmetic, mean)
    return lines


def of_state(state: Any) -> Lines:
    """The mean of each compartment, at the first and the last time."""
    import sympy

    lines: Lines = {}
    times = state._distinct.tolist()
    for k in sorted({0, len(times) - 1}):
        time = sympy.latex(times[k]) if hasattr(times[k], "free_symbols") else _time(float(times[k]))
        for name in state._epidemic.compartments[: _FIRST_LINES + _LAST_LINES]:
            lines |= _mean(rf"{sympy.latex(sympy.Symbol(name))}({time})", state._marginals[k][name])
    return lines


def of_ode(ode: Any) -> Lines:
    """Those of its quantities for which it has a formula."""
    import sympy

    lines: Lines = {}
    for name, label in {"r0": "R_0", "final_size": _words("final size"), "peak": _words("peak")}.items():
        with suppress(InvalidModel, TooLarge):
            lines[label] = f"= {_cut(sympy.sympify(getattr(ode, name)), 2 * _ROOM)}"
    return lines


def _cheap(compute: Callable[[], Any]) -> Any:
    return if_cheap(compute, _SECONDS)


def _time(time: float) -> str:
    return r"\infty" if time == np.inf else _with_power_of_ten(f"{time:g}")


def _mean(name: str, law: Any) -> Lines:
    if sum(map(_terms, law._masses.probabilities)) > _TERMS_ADDED:
        return {}
    return {f"E[{name}]": _value(law._arithmetic, law._moment(1))}


def _first_steps(law: Any, given: str) -> Lines:
    first, last = law._steps
    steps = np.arange(first, min(first + _FIRST_LINES - 1, last) + 1)
    table, unit = law._covering(steps), r" \, \mathrm{steps}" * (law._clock.step != 1)
    held = table._tables["pdf"][table._rows("pdf", steps)]
    lines = {f"P(T = {k:.0f}{unit}{given})": each for k, each in zip(steps, held, strict=True) if each}
    return _table(law._arithmetic, lines) | ({r"\vdots": ""} if last > steps[-1] else {})


def _survival(law: Any, given: str) -> Lines:
    import sympy

    taken = {str(each) for value in law.model._symbols for each in value.free_symbols}
    time = next(each for each in sympy.symbols("t u x_:99") if str(each) not in taken)
    exact = law._in_symbols()
    return {f"P(T > {sympy.latex(time)}{given})": _value(exact._arithmetic, exact._value("sf", time))}


def _table(arithmetic: Arithmetic, values: dict[str, Number]) -> Lines:
    names = list(values)
    if len(names) > _FIRST_LINES + _LAST_LINES + 1:
        names[_FIRST_LINES:-_LAST_LINES] = [r"\vdots"]
    return {name: _value(arithmetic, values[name]) if name in values else "" for name in names}


def _value(arithmetic: Arithmetic, held: Number) -> str:
    """A held number, after the sign that relates it to its name."""
    if isinstance(arithmetic, Digits):
        return rf"\approx {_decimal(held, min(arithmetic.digits, _DIGITS))}"
    if not isinstance(held, Fraction):
        return f"= {_formula(arithmetic, held if _terms(held) > _TERMS_ADDED else arithmetic.tidy(held))}"
    if max(abs(held.numerator), held.denominator) >= 10**_DIGITS:
        return rf"\approx {_decimal(held, 10)} \quad {_words('(a long fraction)')}"
    if held.denominator == 1:
        return f"= {held}"
    return rf"= \dfrac{{{held.numerator}}}{{{held.denominator}}} \approx {_decimal(held, 4)}"


def _decimal(value: Number, digits: int) -> str:
    with balls.functions(balls.bits_for(digits)) as mp:
        return _with_power_of_ten(mp.nstr(balls.to_mpf(value, digits + 3), digits))


def _with_power_of_ten(text: str) -> str:
    mantissa, _, exponent = text.partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa


def _words(text: str) -> str:
    return rf"\text{{{text}}}"


def _terms(held: Number) -> int:
    """The number of terms in the numerators of a formula. A plain number has none."""
    if hasattr(held, "divisors"):
        return sum(_terms(each) for _, each in itertools.chain(held.terms.items(), *held.divisors))
    return len(held.numerator) if hasattr(held, "powers") else 0


def _formula(arithmetic: Arithmetic, held: Number) -> str:
    count = len(held.terms) if hasattr(held, "divisors") and not held.divisors else 0
    part = held
    while _terms(part) > _TERMS_SHOWN or (count and len(part.terms) > _EXPONENTIALS):
        if not count or len(part.terms) == 1:
            return _words(f"a formula with {_terms(held):,} terms")
        part = type(held)(itertools.islice(held.terms.items(), min(len(part.terms) // 2, _EXPONENTIALS)))
    text = _cut(arithmetic.shown(part), _ROOM)
    if part is not held and not text.endswith(r"\cdots"):
        text += r" + \cdots"
    return rf"{text} \quad {_words(f'({count} exponentials)')}" if count > 1 and r"\cdots" in text else text


def _cut(formula: Any, room: int) -> str:
    """LaTeX of about this length at most. Dots stand for the later terms of a sum, or factors of a product."""
    import sympy

    if any(max(abs(each.p), each.q) >= 10**_DIGITS for each in formula.atoms(sympy.Rational)):
        if formula.is_Rational:
            mantissa, space, power = _decimal(Fraction(formula.p, formula.q), 6).partition(" ")
            return rf"{mantissa}\ldots{space}{power}"
    elif _width(whole := str(sympy.latex(formula))) <= room:
        return whole
    if formula.is_Add:
        terms = (_cut(each, room) for each in formula.as_ordered_terms())
        return _joined(terms, " + ", room).replace("+ -", "-")
    if formula.could_extract_minus_sign() and formula.is_Mul:
        return f"- {_product(-formula, room)}"
    return _product(formula, room) if formula.is_Mul or formula.is_Pow else r"\cdots"


def _product(formula: Any, room: int) -> str:
    import sympy

    def factor(each: Any, room: int) -> str:
        base, power = each.args if each.is_Pow and each.exp.is_Integer else (each, 1)
        if not base.is_Add:
            return r"\cdots" if each.is_Pow and len(str(each)) > room else _cut(each, max(room, _ROOM))
        return rf"\left({_cut(base, room)}\right)" + f"^{{{power}}}" * (power != 1)

    def side(factors: list[Any], room: int) -> str:
        kept = [each for each in factors if each != 1] or [sympy.S.One]
        return _joined((factor(each, room // 2) for each in kept), r" \, ", room)

    exponentials, above, below = [], [], []
    for each in formula.as_ordered_factors():
        if isinstance(each, sympy.exp):
            exponentials.append(factor(each, room))
        else:
            top, bottom = (1, 1 / each) if each.is_Pow and each.exp.is_negative else sympy.fraction(each)
            above.append(top)
            below.append(bottom)
    if all(each == 1 for each in below):
        return " ".join([side(above, room), *exponentials])
    return " ".join([rf"\frac{{{side(above, room // 2)}}}{{{side(below, room // 2)}}}", *exponentials])


def _width(latex: str) -> int:
    """About how many characters are printed. A command such as that of a Greek letter is one."""
    return len(re.sub(r"\\[a-zA-Z]+", "x", re.sub(r"\\(left|right|frac|,)|[{}^_ ]", "", latex)))


def _joined(parts: Iterable[str], sign: str, room: int) -> str:
    """The first part, and as many more as fit."""
    kept: list[str] = []
    for part in parts:
        if kept and sum(map(_width, [*kept, part])) > room:
            return sign.join([*kept, r"\cdots"])
        kept.append(part)
    return sign.join(kept)

"""The distribution of a continuous time in fractions, digits or symbols."""

import math
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Number, Numbers
from markovsir.errors import InvalidModel, TooLarge
from markovsir.numbers.arithmetic import FLOAT, Digits, as_typed, no_fraction
from markovsir.results.law import each
from markovsir.results.times import TimeLaw
from markovsir.solvers.solutions import Accuracy, Curve, FormulaPassage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Each of Newton's steps doubles the digits.
_MOST_STEPS = 30


class FormulaTimeLaw(TimeLaw):
    """A `TimeLaw` whose answers are fractions, proven digits or formulas.

    `duration` and `time_to` give one with `exact=True` or `digits=`, or if a parameter is a SymPy symbol. A
    time is read as the decimal that was typed. Plots and random draws are computed in floats. The density,
    the cdf and the quantiles are in general irrational, so with `exact=True` they raise `InvalidModel`. See
    `TimeLaw` for the attributes.

    Examples
    --------
    >>> import markovsir as ms
    >>> import mpmath
    >>> model = ms.SIR(3, beta=2)
    >>> model.duration(exact=True).mean()
    Fraction(751, 525)
    >>> mpmath.nstr(model.duration(digits=30).cdf(1), 25)
    '0.4896103176676999275973352'
    """

    def ppf(self, q: Any) -> Any:
        return each(partial(self._quantile, "cdf"), q)

    def isf(self, q: Any) -> Any:
        return each(partial(self._quantile, "sf"), q)

    def _at(self, curve: Curve, x: Any) -> Any:
        if checks.has_symbols(x) and self._arithmetic.is_numeric:
            return self._in_symbols()._at(curve, x)
        return each(lambda time: self._arithmetic.shown(self._value(curve, time)), x)

    def _log_at(self, curve: Curve, x: Any) -> Any:
        return each(partial(self._log, curve), x)

    def _log(self, curve: Curve, time: Any) -> Number:
        if checks.is_symbolic(time) and self._arithmetic.is_numeric:
            return self._in_symbols()._log(curve, time)
        value = self._value(curve, time)
        if curve != "pdf" and self._arithmetic.is_numeric and value > 0.5:
            return self._arithmetic.log_complement(self._value("sf" if curve == "cdf" else "cdf", time))
        # The density at a point mass is inf.
        return value if isinstance(value, float) else self._arithmetic.log(value)

    def _value(self, curve: Curve, time: Any) -> Number:
        if not checks.is_symbolic(time) and not 0 <= (rounded := checks.limit("t", time)) < math.inf:
            return self._arithmetic.held(int(curve == ("sf" if rounded < 0 else "cdf")))
        return cast(FormulaPassage, self._passage).value_at(curve, as_typed(checks.quantity("t", time)))

    def _listed(self, times: Any) -> Numbers:
        return np.atleast_1d(np.array(checks.sized("times", times), object))

    def _quantile(self, curve: Curve, q: Any) -> Number:
        """Refine the float answer by Newton's method, until the quantile is bracketed to the digits asked for."""
        self._arithmetic.check_numeric("A quantile")
        if self._support[1] == 0:
            return self._quantiles_or_nan(curve, q)
        if not isinstance(arithmetic := self._arithmetic, Digits):
            raise no_fraction("A quantile of a continuous time")
        plain = self._in_arithmetic(FLOAT)
        rough = plain.ppf(q) if curve == "cdf" else plain.isf(q)
        if not (0 < rough < math.inf or (rough == 0 and self._may_have_atom and 0 < q < 1)):
            return rough
        target, time, sign = as_typed(checks.real("q", q)), Fraction(rough), 1 if curve == "cdf" else -1
        # Twice the digits, because a cdf may be nearly flat where it crosses.
        passage, slack = (
            cast(FormulaPassage, self._in_arithmetic(Digits(2 * arithmetic.digits))._passage),
            Fraction(1, 10 ** (arithmetic.digits + 1)),
        )

        def at(curve: Curve, time: Fraction) -> Fraction:
            return Fraction(checks.real("a value", passage.value_at(curve, time)))

        # Floats cannot tell whether an atom at 0 covers a level that is very near its edge.
        if self._may_have_atom and sign * (target - at(curve, Fraction(0))) <= 0:
            return 0.0
        for _ in range(_MOST_STEPS):
            if not (density := at("pdf", time)):
                break
            step = max(sign * (target - at(curve, time)) / density, -time / 2)
            time = Fraction(checks.real("a time", arithmetic.held(time + step)))
            if abs(step) < slack * time:
                below, above = (sign * (at(curve, time * (1 + d)) - target) for d in (-slack, slack))
                if below < 0 < above:
                    return arithmetic.shown(time)
        raise TooLarge(f"The {curve} is too flat at {rough:g} for its quantile to be proven. Try floats.")

    def _draws(self, uniform: Floats) -> Numbers:
        return self._in_arithmetic(FLOAT)._draws(uniform)

    def _cumulative(self, curve: Curve) -> tuple[Floats, Floats]:
        return self._in_arithmetic(FLOAT)._cumulative(curve)

    def _plot(self, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
        return self._in_arithmetic(FLOAT)._plot(ax, style)

    def _grid(self, points: int) -> Floats:
        self._arithmetic.check_numeric("A table without given times")
        return self._in_arithmetic(FLOAT)._grid(points)

    def _accuracy(self) -> Accuracy:
        return self._passage.probability().accuracy._replace(error_bound=self._arithmetic.rounding(0))

    def _between(self, low: float, high: float) -> Self:
        raise InvalidModel(
            f"A continuous time is conditioned by quadrature, so in floats only. In {self._arithmetic.name}, "
            "divide cdf(t) - cdf(low) by cdf(high) - cdf(low)."
        )

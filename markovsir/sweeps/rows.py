"""The solved part of a row, and the text that a sweep's file keeps of it."""

import math
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple, Self

from markovsir.arrays import Number
from markovsir.errors import InvalidModel
from markovsir.numbers import balls
from markovsir.numbers.arithmetic import RATIONAL, Arithmetic, Digits

#: The parts of a result that are in the arithmetic that was asked for. The bounds are always floats.
_IN_ARITHMETIC = ("given_probability", "probability", "decay_rate", "mean", "std")


class Result(NamedTuple):
    """The part of a row that has to be solved for."""

    given_probability: Number = math.nan
    probability: Number = math.nan
    decay_rate: Number = math.nan
    mean: Number = math.nan
    mean_error: float = math.nan
    std: Number = math.nan
    error_bound: float = math.nan
    method: str | None = None
    certified: bool = False
    error: str | None = None
    #: The further columns that were asked for, as pairs of a name and a value.
    risks: tuple[tuple[str, Number], ...] = ()

    def by_column(self) -> dict[str, Any]:
        """The values by the names of their columns. A row that failed has no further columns."""
        values = self._asdict()
        risks = values.pop("risks")
        return values | dict(risks)

    @classmethod
    def failure(cls, error: BaseException) -> Self:
        return cls(error=" ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":"))

    @property
    def is_final(self) -> bool:
        """Whether the point needs no retry.

        Any failure but InvalidModel may go away with higher limits or another machine.
        """
        return self.error is None or self.error.startswith(InvalidModel.__name__)


def cells_of(result: Result, arithmetic: Arithmetic) -> dict[str, str]:
    """A result's cells, with enough digits to read each number back exactly. A missing value is an empty cell."""

    def cell(value: Any) -> str:
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return ""
        if isinstance(value, Fraction):
            return str(RATIONAL.number(value))
        if isinstance(arithmetic, Digits) and hasattr(value, "_mpf_"):
            import mpmath

            return str(mpmath.nstr(value, arithmetic.digits + 4))
        return str(value)

    return {name: cell(value) for name, value in result.by_column().items()}


def result_of(cells: Mapping[str, str], arithmetic: Arithmetic, risks: Mapping[str, bool]) -> Result:
    """`risks` says of each further column whether it is in the arithmetic, or always in floats."""

    def value(name: str, cell: str) -> Any:
        if name in ("method", "error"):
            return cell
        if name == "certified":
            return cell == "True"
        if risks.get(name, name in _IN_ARITHMETIC) and "inf" not in cell:
            if isinstance(arithmetic, Digits):
                return balls.to_mpf(Fraction(Decimal(cell)), arithmetic.digits)
            if arithmetic == RATIONAL and name != "std":
                import flint

                return RATIONAL.shown(RATIONAL.result(flint.fmpq(cell)))
        return float(cell)

    result = Result(**{name: value(name, cells[name]) for name in Result().by_column() if cells.get(name)})
    return result._replace(risks=tuple((name, value(name, cells[name])) for name in risks if cells.get(name)))

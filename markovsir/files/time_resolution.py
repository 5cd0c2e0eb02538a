"""How finely times were written down, told from the times themselves."""

from dataclasses import dataclass

import numpy as np

from markovsir.arrays import Floats

#: Times this near, relative to themselves, are the same: a clock that adds up its steps drifts by less.
SAME = 1e-9
_LOOKED_AT = 20_000
_MOST_DIGITS, _FLOAT32_DIGITS = 13, 9


@dataclass(frozen=True)
class Resolution:
    #: Every time is a multiple of this, or it is 0.
    step: float
    #: No time has more significant digits.
    digits: int
    #: The relative rounding of the binary format that held them.
    rounding: float

    @classmethod
    def of(cls, times: Floats) -> "Resolution":
        times = times[:: times.size // _LOOKED_AT + 1]
        times = np.unique(times[(times > 0) & (times < np.inf)])
        if not times.size:
            return cls(0.0, _MOST_DIGITS, 0.0)
        mantissas = times / _decade(times)
        digits = next(
            (d for d in range(2, _MOST_DIGITS) if _whole(mantissas * 10.0 ** (d - 1))), _MOST_DIGITS
        )
        with np.errstate(over="ignore"):
            is_single = digits <= _FLOAT32_DIGITS or bool(np.all(times.astype(np.float32) == times))
        rounding = 2.0**-23 if is_single else 0.0
        return cls(_step(times, digits, rounding), digits, rounding)

    def widths(self, times: Floats) -> Floats:
        """The most by which each may differ from the true time, whether it was rounded up, down or off."""
        return np.maximum(self.printing(times), self.step)

    def printing(self, times: Floats) -> Floats:
        """The part of that which comes from the number of digits."""
        if self.digits == _MOST_DIGITS:
            return times * max(self.rounding, 10.0 ** (1 - _MOST_DIGITS))
        return np.maximum(_decade(times) * 10.0 ** (1 - self.digits), times * self.rounding)


def _decade(times: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(10.0 ** np.floor(np.log10(times)))


def _whole(numbers: Floats) -> bool:
    return bool(np.all(np.abs(numbers - np.round(numbers)) <= np.minimum(1e-12 * numbers, 0.01)))


def _step(times: Floats, digits: int, rounding: float) -> float:
    """The times are sorted, distinct and above 0."""
    powers = 10.0 ** np.arange(_MOST_DIGITS)
    unit = next((1 / power for power in powers if times[-1] * power < 1e13 and _whole(times * power)), 0.0)
    time_error = np.maximum(
        _decade(times) * 10.0 ** (1 - digits), np.maximum(times * max(SAME, rounding), unit)
    )
    gaps = np.diff(times, prepend=0)
    gaps = gaps[gaps > times * max(SAME, rounding)]
    if gaps.size < 3:  # Too few to tell a common step from chance.
        return float(unit)
    # A step such as 1/3 has no last decimal, so each multiple in turn tells it more closely.
    step = gaps.min()
    for time in [*times[2 ** np.arange(times.size.bit_length()) - 1], times[-1]]:
        step = time / max(round(time / step), 1)
    if time_error.max() < step / 8 and np.all(np.abs(times - step * np.round(times / step)) <= time_error):
        return float(step)
    return float(unit * np.gcd.reduce(np.round(times / unit).astype(np.int64))) if unit else 0.0

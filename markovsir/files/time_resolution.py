"""The precision with which times were recorded, inferred from the times themselves."""

from dataclasses import dataclass

import numpy as np

from markovsir.arrays import Floats

#: Times with a smaller relative difference count as equal. A clock that adds up its steps drifts by less.
SAME = 1e-9
_LOOKED_AT = 20_000
_MOST_DIGITS, _FLOAT32_DIGITS = 13, 9


@dataclass(frozen=True)
class TimeResolution:
    #: A step of which every time is a multiple, or 0 if there is none.
    step: float
    #: The largest number of significant digits in any time.
    digits: int
    #: The relative rounding error if the times may have been stored in single precision, and otherwise 0.
    rounding: float

    @classmethod
    def of(cls, times: Floats) -> "TimeResolution":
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
        """A bound on each time's distance from the true time, whether it was rounded up, down or to nearest."""
        return np.maximum(self.printing(times), self.step)

    def printing(self, times: Floats) -> Floats:
        """The part of `widths` that comes from the limited number of significant digits."""
        if self.digits == _MOST_DIGITS:
            return times * max(self.rounding, 10.0 ** (1 - _MOST_DIGITS))
        return np.maximum(_decade(times) * 10.0 ** (1 - self.digits), times * self.rounding)


def _decade(times: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(10.0 ** np.floor(np.log10(times)))


def _whole(numbers: Floats) -> bool:
    return bool(np.all(np.abs(numbers - np.round(numbers)) <= np.minimum(1e-12 * numbers, 0.01)))


def _step(times: Floats, digits: int, rounding: float) -> float:
    """A step of which all times are multiples, or 0. The times must be sorted, distinct and above 0."""
    powers = 10.0 ** np.arange(_MOST_DIGITS)
    unit = next((1 / power for power in powers if times[-1] * power < 1e13 and _whole(times * power)), 0.0)
    time_error = np.maximum(
        _decade(times) * 10.0 ** (1 - digits), np.maximum(times * max(SAME, rounding), unit)
    )
    gaps = np.diff(times, prepend=0)
    gaps = gaps[gaps > times * max(SAME, rounding)]
    if gaps.size < 3:  # With so few gaps, a common step could be a coincidence.
        return float(unit)
    # A step such as 1/3 has no exact decimal, so its estimate is refined from larger and larger multiples.
    step = gaps.min()
    for time in [*times[2 ** np.arange(times.size.bit_length()) - 1], times[-1]]:
        step = time / max(round(time / step), 1)
    if time_error.max() < step / 8 and np.all(np.abs(times - step * np.round(times / step)) <= time_error):
        return float(step)
    return float(unit * np.gcd.reduce(np.round(times / unit).astype(np.int64))) if unit else 0.0

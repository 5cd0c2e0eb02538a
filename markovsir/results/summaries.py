"""The quantiles and the modes of a distribution, in floats, for a person to read."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from markovsir.arrays import Floats, Numbers
from markovsir.errors import InvalidModel, TooLarge
from markovsir.jobs.budget import in_total
from markovsir.jobs.public_calls import public
from markovsir.results.modes import LEAST_PROBABILITY, mode_starts

T = TypeVar("T")

#: The levels of the quantiles that summaries and plots give.
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
#: The range of a mode is its own central 90%.
_RANGE = np.array([0.05, 0.95])
#: The estimated seconds that may be spent on something that the user did not ask for.
_CHEAP_SECONDS = 2.0
#: The grid of a continuous time leaves out this probability at each end.
_TAIL = 1e-4
#: The grid starts with about this many cells of equal width, and this many more for each tenfold of early times.
_EVEN_CELLS, _CELLS_PER_DECADE = 100, 12
#: A cell with more probability than this is halved, up to so many times.
_HEAVIEST_CELL, _HALVINGS = 0.02, 20


class Mode(NamedTuple):
    """The part of a distribution between two valleys."""

    probability: float
    #: The mean and the central 90%, given that the value is in this mode.
    mean: float
    low: float
    high: float
    #: The mode holds the values up to this one that no earlier mode holds. It is inf for the last mode.
    up_to: float


class Summary(NamedTuple):
    #: The quantile at each of `LEVELS`.
    quantiles: list[float]
    #: The modes from left to right. The list is empty if there is only one.
    modes: list[Mode]

    def facts(self, prefix: str = "") -> dict[str, str]:
        facts = {f"{prefix}quantiles": quantiles_text(self.quantiles)}
        for number, mode in enumerate(self.modes, 1):
            place = f"mean {_rounded(mode.mean)}, central 90% {_text(mode.low)} to {_text(mode.high)}"
            place = f"at {_text(mode.low)}" if mode.low == mode.mean == mode.high else place
            facts[f"{prefix}mode {number}"] = f"probability {_probability(mode.probability)}, {place}"
        return facts


def quantiles_text(quantiles: Iterable[float]) -> str:
    return ", ".join(f"{level:.0%}: {_text(value)}" for level, value in zip(LEVELS, quantiles, strict=True))


def course_text(times: Numbers, values: list[Any]) -> str:
    """The first and the last value, and between them the greatest if that is neither."""
    shown = sorted({0, int(np.argmax(values)), len(values) - 1})
    return ", ".join(f"{_rounded(float(values[k]))} at t = {float(times[k]):.4g}" for k in shown)


def _text(value: float) -> str:
    """A count is written in full."""
    return f"{value:.0f}" if float(value).is_integer() and abs(value) < 1e12 else _rounded(value)


def _rounded(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.4g}"


def _probability(value: float) -> str:
    """A probability near 1 keeps two digits of its complement."""
    return f"{value:.{max(4, 1 - math.floor(math.log10(1 - value))) if value < 1 else 4}g}"


class _NotCheap(Exception):
    """This is no `TooLarge`, which a solver would answer by trying another method."""


@public
def if_cheap(compute: Callable[[], T], seconds: float = _CHEAP_SECONDS) -> T | None:
    """The result of `compute`, or None if it has no answer or its solves are estimated to take longer."""
    try:
        with in_total(seconds, _NotCheap):
            return compute()
    except (_NotCheap, TooLarge, InvalidModel):
        return None


def of_masses(law: Any, values: Numbers, probabilities: Numbers, *, is_time: bool = False) -> Summary:
    """Summarise a discrete distribution, whose `values` are evenly spaced."""
    first, last = np.flatnonzero(probabilities)[[0, -1]]
    points, masses = values[first : last + 1].astype(float), probabilities[first : last + 1].astype(float)
    starts = _time_mode_starts(points, masses, 1.0) if is_time else mode_starts(points, masses)
    modes = []
    for start, end in itertools.pairwise([*starts, points.size] if starts[1:] else []):
        inside, below = points[start:end], np.cumsum(masses[start:end])
        low, high = inside[np.searchsorted(below, _RANGE * below[-1])].tolist()
        mean = low + float((inside - low) @ masses[start:end] / below[-1])
        up_to = float(inside[-1]) if end < points.size else math.inf
        modes.append(Mode(float(below[-1]), mean, low, high, up_to))
    return Summary(law.ppf(LEVELS).tolist(), modes)


def of_density(law: Any) -> Summary:
    """Summarise a continuous time. An atom at its least value is a mode of its own."""
    origin = float(law.support()[0])
    atom = float(law.cdf(origin))
    if atom > 1 - _TAIL:
        return Summary([origin] * len(LEVELS), [])
    edges, below = _grid(law, origin, atom)
    middles, widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges)
    starts = _time_mode_starts(middles - origin, np.diff(below), widths)
    # Each mode but the last ends at one of these edges.
    ends = starts if atom >= LEAST_PROBABILITY else starts[1:]
    bounds = np.array([0, *below[ends], 1])
    chances = np.diff(bounds)
    levels = np.append(LEVELS, bounds[:-1, None] + chances[:, None] * _RANGE if ends else [])
    quantiles = np.full(levels.size, origin)
    quantiles[levels > atom] = law.ppf(levels[levels > atom])
    modes = []
    if ends:
        # By parts, E[T - origin; T <= t] = (t - origin) F(t) - the integral of F, which Simpson's rule gives.
        areas = widths * (below[:-1] + 4 * law.cdf(middles) + below[1:]) / 6
        partial = (edges - origin) * below - np.append(0, np.cumsum(areas))
        means = origin + np.diff([0, *partial[ends], law.mean() - origin]) / chances
        ranges = quantiles[len(LEVELS) :].reshape(-1, 2)
        rows = np.column_stack([chances, means, ranges, [*edges[ends], math.inf]])
        modes = list(itertools.starmap(Mode, rows.tolist()))
    return Summary(quantiles[: len(LEVELS)].tolist(), modes)


def _time_mode_starts(times: Floats, masses: Floats, widths: Floats | float) -> list[int]:
    """The time to extinction of an endemic disease has a density that only falls, although early fade-out and
    late extinction are far apart. They show as two modes of the logarithm of the time.
    """
    starts = mode_starts(times, masses, widths)
    if starts[1:]:
        return starts
    with np.errstate(divide="ignore"):
        log_widths = (widths if np.ndim(widths) else np.ptp(times[:2]) or 1.0) / times
    skipped = int(times[0] == 0)  # The time 0 has no logarithm, and stays in the first mode.
    if times.size == skipped:
        return starts
    later = mode_starts(times[skipped:], masses[skipped:], log_widths[skipped:])[1:]
    return [0, *(start + skipped for start in later)]


def _grid(law: Any, origin: float, atom: float) -> tuple[Floats, Floats]:
    """Edges of cells that each hold little probability, and the cdf at them.

    The cells grow geometrically from the origin until they are as wide as those of an even grid.
    """
    first, last = law.ppf(atom + (1 - atom) * np.array([_TAIL, 1 - _TAIL])) - origin
    growth, step = 10 ** (1 / _CELLS_PER_DECADE), last / _EVEN_CELLS
    offsets = [0.0, first]
    while offsets[-1] < last:
        offsets.append(min(offsets[-1] * growth, offsets[-1] + step, last))
    edges = np.unique(origin + np.array(offsets))
    below = np.append(atom, law.cdf(edges[1:]))
    for _ in range(_HALVINGS):
        if not (heavy := np.flatnonzero(np.diff(below) > _HEAVIEST_CELL)).size:
            break
        middles = (edges[heavy] + edges[heavy + 1]) / 2
        edges, below = np.insert(edges, heavy + 1, middles), np.insert(below, heavy + 1, law.cdf(middles))
    return edges, below

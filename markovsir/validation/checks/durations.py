"""Durations as a sample: rounded, read off a grid, or cut off."""

import math
from dataclasses import dataclass

import numpy as np

from markovsir.arrays import Floats, Mask
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.errors import InvalidData
from markovsir.files.time_resolution import SAME, TimeResolution
from markovsir.validation.checks.samples import Sample
from markovsir.validation.evidence import Evidence
from markovsir.validation.hypothesis import DURATION, Hypothesis, Unanswered

#: Rounding to a step below this fraction of the model's time scale is too fine to be treated as a grid.
_FINE = 1e-4
#: An offset just below one step, so that a time on the grid stays in its own cell when it is rounded down.
_ROUNDED_DOWN = 1 - 1e-6


def ranged(
    hypothesis: Hypothesis,
    after: Floats,
    by: Floats,
    grid: Floats | float = 0.0,
    offsets: tuple[float, ...] = (0.0,),
    is_fitted: bool = False,
) -> Sample:
    """A sample of durations, each of which lies above `after` and at most at `by`, which may be inf.

    The edges of the cells lie on `grid`, which is an array of times or a step. For a test, the edges come from
    the model, because the test is exact only if they do not depend on the data. An alternative hypothesis may
    be far from the model, so with `is_fitted` the edges are quantiles of the data.
    """
    ended = by < np.inf
    if is_fitted and ended.any():
        points = np.quantile(by[ended], [0, 0.002, 0.01, *np.linspace(0.04, 0.96, 24), 0.99, 0.998, 1])
    else:
        points = spanning(hypothesis)
    if not ended.all():
        horizon = float(np.median(after[~ended]))
        points = np.append(points[points < horizon], horizon)
    if isinstance(grid, np.ndarray):
        points = np.where(points > grid[-1], points, nearest(grid, points))
    elif grid:
        points = grid * np.round(np.append(points, 0) / grid)
    edges = np.unique(points[points >= 0])
    first = np.searchsorted(edges, after + np.abs(after) * SAME, "right")
    last = np.searchsorted(edges, by * (1 - SAME))
    earliest = np.sort(after)[:5] if is_fitted else after[:1]
    floor = float(earliest[0] * (1 + 1e-6 * bool(np.any(grid))) - np.ptp(earliest) / 4)
    return Sample(DURATION, edges, np.minimum(first, last), last, offsets, floor)


def nearest(grid: Floats, points: Floats) -> Floats:
    return np.asarray(grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, points)])


def spanning(hypothesis: Hypothesis) -> Floats:
    """Times that cover both the minor outbreaks and the major ones."""
    early = hypothesis.time_scale * np.exp2(np.concatenate([[-9, -7, -5, -4], np.arange(-3, 8, 0.5)]))
    try:
        law = hypothesis.duration()
        mean, deviation = hypothesis.once("moments", lambda: (float(law.mean()), float(law.std())))
    except Unanswered:  # With rates in time, only this solve may show that there is no duration.
        return np.concatenate([early, hypothesis.time_scale * np.exp2(np.arange(2, 10, 0.1))])
    late = mean + deviation * np.concatenate([np.arange(-3, 3, 0.25), [3, 3.5, 4, 5, 6, 8, 11, 15]])
    late = late[late > deviation / 2]
    return np.concatenate([early[early < late.min(initial=math.inf) * 0.9], late])


@dataclass(eq=False)
class Times(Evidence):
    """Durations as they were recorded. As evidence, they are checked for times at which no run can end."""

    values: Floats
    #: The runs that were still going at their value.
    is_cut_off: Mask

    def __post_init__(self) -> None:
        self.data = DURATION.name
        self._ends = self.values[~self.is_cut_off]
        self.resolution = TimeResolution.of(self._ends)

    @classmethod
    def of(cls, values: Floats, hypothesis: Hypothesis, notes: list[str]) -> "Times":
        """A run counts as cut off if its duration is inf or NaN.

        So do several runs that share the longest duration, if the model expects longer ones.
        """
        is_open = ~np.isfinite(values)
        if is_open.all():
            raise InvalidData(
                "No duration is finite. For a run that was cut off, give the time at which it was."
            )
        longest = values[~is_open].max()
        is_longest = values == longest
        is_cut_off = is_open | (
            is_longest & (is_longest.sum() > 1 and _expects_longer(hypothesis, longest, values.size))
        )
        times = cls(np.where(is_open, longest, values), is_cut_off)
        if is_cut_off.any():
            notes.append(
                f"{is_cut_off.sum():,} of {values.size:,} runs may have been cut off at time {longest:g}, "
                "and are censored."
            )
        if step := times.grid(hypothesis):
            notes.append(
                f"Durations are multiples of {step:g}. They are censored to that grid, and may have been rounded up, "
                "off or down."
            )
        return times

    def grid(self, hypothesis: Hypothesis) -> float:
        """The step to which the durations were clearly rounded, or 0 if there is none."""
        step = self.resolution.step
        if step <= max(_FINE * hypothesis.time_scale, 1.5 * hypothesis.step):
            return 0.0
        # Times printed with few significant digits are also multiples of a step, but the large ones are then coarser.
        coarser = self._ends[self.resolution.printing(self._ends) > 1.5 * step]
        return step if np.unique(coarser).size < 2 else 0.0

    def sample(self, hypothesis: Hypothesis, *, is_fitted: bool) -> Sample:
        values = self.values
        if step := self.grid(hypothesis):
            by = step * np.round(values / step)
            after = by - step
            return ranged(
                hypothesis, after, self._open(by), step, (0, step / 2, step * _ROUNDED_DOWN), is_fitted
            )
        widths = self.resolution.widths(values)
        after, by = values - widths, values + widths
        if step := hypothesis.step:
            time_error = self._time_error(values, step)
            after, by = (
                step * (np.ceil((values - time_error) / step) - 1),
                step * np.floor((values + time_error) / step),
            )
        return ranged(hypothesis, after, self._open(by), step, is_fitted=is_fitted)

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        epidemic, ends = hypothesis.epidemic, self._ends
        if epidemic.chain.is_met_at_start(epidemic.over):
            wrong, why = ends > 0, "the epidemic is over at the start"
        elif isinstance(epidemic.chain, ReactionChain):
            is_exact = ends.any() and self.resolution.step * hypothesis.density_bound < 1e-7
            may_be_over = epidemic.is_over(epidemic.chain.start_states).any()
            wrong, why = (ends == 0) & (is_exact and not may_be_over), "an event takes time"
        else:
            step = hypothesis.step
            low, high = np.subtract(hypothesis.duration().support(), hypothesis.uncounted_steps * step)
            time_error = self._time_error(ends, step) + self.grid(hypothesis)
            is_between = np.abs(ends - step * np.round(ends / step)) > time_error
            wrong = is_between | (ends + time_error < low) | (ends - time_error > high)
            why = f"a run ends after a whole number of steps of {step:g}, from time {low:g} to {high:g}"
        if not (wrong.any() and hypothesis.has_duration):
            return []
        return [
            f"{wrong.sum():,} of {self.values.size:,} runs have a duration that cannot happen, such as "
            f"{ends[wrong][0]:g}: {why}."
        ]

    def _time_error(self, values: Floats, step: float) -> Floats:
        """How far a recorded time may be from a multiple of the model's step.

        If the step itself has few decimals, times with few decimals are exact and not rounded.
        """
        unit = 10.0 ** math.floor(math.log10(self.resolution.step)) if self.resolution.step else 0.0
        if self.resolution.step and abs(step / unit - round(step / unit)) < 1e-6:
            return values * max(SAME, self.resolution.rounding)
        return np.maximum(self.resolution.printing(values), np.maximum(min(unit, step), values * SAME))

    def _open(self, by: Floats) -> Floats:
        return np.where(self.is_cut_off, np.inf, by)


def _expects_longer(hypothesis: Hypothesis, time: float, runs: int) -> bool:
    try:
        return bool(runs * hypothesis.once(time, lambda: hypothesis.duration().sf(time)) > 2)
    except Unanswered:
        return True

"""The samples that paths hold: how each run ended, and its counts at a few times."""

import math
from collections.abc import Iterator

import numpy as np

from markovsir.arrays import Ints, Mask
from markovsir.models.interface import is_declared
from markovsir.validation.checks import durations
from markovsir.validation.checks.durations import Times
from markovsir.validation.checks.samples import Sample
from markovsir.validation.data.paths import Paths
from markovsir.validation.hypothesis import FINAL_SIZE, PEAK, Hypothesis, Statistic

#: Counts are tested at these multiples of the model's time scale.
_TIME_MULTIPLES = np.exp2(np.arange(8))
#: Where the start tells little of what follows, they are tested at these shares of the time that runs were watched.
_SHARES_OF_THE_TIME = np.array([1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4])


def outcomes(paths: Paths, hypothesis: Hypothesis, is_fitted: bool) -> Iterator[Sample]:
    """Samples of the final size, duration and peak, where the rows determine them and the model has them."""
    population, last, rows = hypothesis.most, paths.state[paths.last], paths.end_rows
    ends = paths.view.tells_end and hypothesis.has_duration
    is_final = paths.is_absorbing[last] | (paths.is_ended[last] & ends)
    if paths.cases and is_final.any():
        yield Sample.censored(FINAL_SIZE, paths.cases.of(paths.states[:, last]), ~is_final, population)
    if paths.has_every_state and paths.peaks is not None and is_final.any():
        yield Sample.censored(PEAK, paths.peaks, ~is_final, population)
    if not ends:
        return
    if paths.is_event_log or paths.are_ends:
        yield Times(paths.time[rows], paths.is_cut_off).sample(hypothesis, is_fitted=is_fitted)
        return
    after = np.where(
        paths.is_cut_off, paths.time[rows], np.where(rows > paths.first, paths.time[rows - 1], -1)
    )
    grid = paths.spacing or (0.0 if paths.grid is None else paths.grid)
    by = np.where(paths.is_cut_off, math.inf, paths.time[rows])
    yield durations.ranged(hypothesis, after, by, grid, is_fitted=is_fitted)


def start(paths: Paths, hypothesis: Hypothesis) -> Iterator[Sample]:
    """Samples of the counts at time 0, if those are random. The tests of events and steps take them as given."""
    chain = hypothesis.epidemic.chain
    is_random = chain.random_start or (chain.starts_at_random and hypothesis.is_conditioned)
    if is_random and not paths.time[paths.first].any():
        for name, column in paths.counts.items():
            counts = column[paths.state[paths.first]]
            yield Sample.of_counts(Statistic(name, 0.0, (0.0,)), counts, counts, hypothesis.most)


def times_of_course(paths: Paths, hypothesis: Hypothesis) -> tuple[float, ...]:
    """A few times, which are chosen without looking at the counts."""
    if paths.are_ends:
        return ()
    candidates, latest = hypothesis.time_scale * _TIME_MULTIPLES, paths.time.max()
    if paths.is_cut_off.any():
        latest = float(np.median(paths.time[paths.last[paths.is_cut_off]]))
    if not (paths.is_simple and paths.epidemic.roles.infected):
        candidates = latest * _SHARES_OF_THE_TIME
    chosen = candidates[candidates < latest]
    if not chosen.size or (paths.is_cut_off.any() and paths.grid is not None):
        chosen = np.append(chosen, latest)
    if paths.grid is not None and paths.grid[-1] > 0:
        chosen = durations.nearest(paths.grid[paths.grid > 0], chosen)
    elif not paths.is_event_log:
        return ()
    return tuple(np.unique(chosen).tolist())


def course(paths: Paths, hypothesis: Hypothesis) -> Iterator[Sample]:
    """Samples of the counts at a few times."""
    if paths.are_ends:
        last = paths.state[paths.last]
        yield from at_the_end(
            {name: column[last] for name, column in paths.counts.items()},
            ~paths.is_absorbing[last],
            hypothesis,
        )
        return
    times = times_of_course(paths, hypothesis)
    names = [name for name in paths.counts if name != "R" or paths.epidemic.roles.compartments[name]]
    for time in times:
        ranges = paths.ranges_at(time)
        for name in (
            names[-1:]
            if len(names) == 2 and paths.view.is_whole and paths.epidemic.keeps_population
            else names
        ):
            yield Sample.of_counts(Statistic(name, time, times), *ranges[name], hypothesis.most)


def at_the_end(counts: dict[str, Ints], may_change: Mask | bool, hypothesis: Hypothesis) -> Iterator[Sample]:
    """Samples of each compartment's last count. A named model needs none, since its final size determines them."""
    if is_declared(hypothesis.model) and not np.all(may_change):
        population = hypothesis.most
        for name, column in counts.items():
            least, most = np.where(may_change, 0, column), np.where(may_change, population, column)
            yield Sample.of_counts(Statistic(name, math.inf, (math.inf,)), least, most, population)

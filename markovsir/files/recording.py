"""How runs were recorded: at times that were chosen beforehand, or at each event.

Validation and fitting both use this module, so that they interpret a table in the same way.
"""

import numpy as np

from markovsir.arrays import Floats, Ints, Mask, Numbers
from markovsir.chains.chain import Chain
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.epidemic.epidemic import Epidemic
from markovsir.files.time_resolution import SAME, TimeResolution
from markovsir.numbers.arithmetic import FLOAT

#: Rows count as a grid, or as single events, if at least this share of them look like that.
_MOSTLY = 0.9


def shared_times(time: Floats, first: Ints, last: Ints) -> Floats | None:
    """The times of the longest run, if the other runs share them.

    `first` and `last` index each run's first and last row.
    """
    longest = int((last - first).argmax())
    times = time[first[longest] : last[longest] + 1]
    gaps = np.diff(times[:-1] if times.size > 1 and times[-1] == times[-2] else times)
    if not np.all(gaps > 0):
        return None
    # A run's last row may be the time at which it ended.
    is_informative = (time > 0) & (np.diff(time, append=0) > 0)
    is_informative[last] = False
    is_informative[first[longest] : last[longest] + 1] = False
    if not is_informative.any():
        is_informative[np.delete(last, longest)] = True
        if first.size == 1 or gaps.size > 1:
            return np.unique(times) if gaps.size > 1 and np.ptp(gaps) <= gaps.mean() / 8 else None
    rows = np.flatnonzero(is_informative)[:: is_informative.sum() // 20_000 + 1]
    places = rows - first[np.searchsorted(first, rows, "right") - 1]
    is_shared = np.abs(time[rows] - times[places]) <= SAME * times[places]
    return np.unique(times) if is_shared.mean() >= _MOSTLY else None


def are_events(
    epidemic: Epidemic[Chain], time: Floats, changes: Ints, is_single: Mask, *, is_whole: bool
) -> bool:
    """Whether rows that lie on no shared grid were written at each event.

    `changes` are the rows whose counts differ from the row before, and `is_single` says of each whether one event
    does that. If a compartment has no column (not `is_whole`), that is a guess, so it must hold for every row.
    """
    if isinstance(epidemic.chain, DiscreteChain) or not changes.size:
        return False
    if is_single.all() or not is_whole or is_single.mean() < _MOSTLY:
        return bool(is_single.all())
    # A simulator with fixed steps that records only changes also gives mostly single events. Its times lie on a grid.
    has_ties = np.any(time[changes] == time[changes - 1])
    return bool(has_ties or TimeResolution.of(time[changes]).step <= 1e-5 * time_scale(epidemic))


def time_scale(epidemic: Epidemic[Chain]) -> float:
    """In continuous time, about how long the first wait of an infective is or, with none, that of anybody."""
    states, infected = typical_start(epidemic)
    people = infected if epidemic.roles.infected else epidemic.chain.population
    return max(people, 1) / (float(as_at_start(epidemic).chain.transitions(states, FLOAT).weight.sum()) or 1)


def as_at_start(epidemic: Epidemic[Chain]) -> Epidemic[Chain]:
    """With the rates of the start for all time, and in continuous time if it was stepped from there."""
    if isinstance(epidemic.chain, SteppedChain):
        epidemic = epidemic.on(epidemic.chain.continuous)
    if isinstance(chain := epidemic.chain, ReactionChain) and chain.is_timed:
        return epidemic.on(chain.changed(rates=chain.schedule.rates_after(chain.time)))
    return epidemic


def typical_start(epidemic: Epidemic[Chain]) -> tuple[Ints, int]:
    """The likeliest start in which somebody is infected, if there is one, as a column, and the number infected."""
    chain = epidemic.chain
    states, chances = chain.starts(FLOAT) if chain.random_start else (np.array([chain.start]).T, np.ones(1))
    infected = epidemic.people_in(epidemic.roles.infected).of(states)
    best = int(np.argmax(chances * (infected > 0)))
    return states[:, [best]], int(infected[best])


def after_triggers(run: Numbers, time: Floats) -> Mask | None:
    """The last of each run's rows at each time, if some have the same time and rounding cannot be the reason."""
    is_tied = (run[1:] == run[:-1]) & (time[1:] == time[:-1])
    return np.append(~is_tied, True) if is_tied.any() and TimeResolution.of(time).step < 1e-9 else None

"""Gillespie's direct method for any reaction network, in which one species may have a fixed holding time.

A run stops at each breakpoint, where it may draw again since waiting times have no memory. Smooth rates are thinned
(Lewis and Shedler, 1979). Their bound over a window is proven: the stack machine is given the middle of the window as
the time and half its width as that time's error, and a rate is at most its value plus its error.
"""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.expressions import programs
from markovsir.runtime.kernels import inlined, interrupted, kernel
from markovsir.simulation.counting import Counting, begin_run, write_counts
from markovsir.simulation.firing import UNDECIDED, Firing, fire, value_of
from markovsir.simulation.record import Record, record_entry, record_stay
from markovsir.simulation.regimes import RegimeTable

_FINISHED, UNSURE, TOO_LONG, LACKS_PIECE, UNSURE_OF_TRIGGERS, INVALID, EXPLODES = range(7)
#: Where a run is left while it can still change: at the end of the epidemic, at the last time, or after some events.
WHEN_OVER, AT_LAST_TIME, AFTER_EVENTS = range(3)
#: What the triggers still have to do in a state: nothing, note which conditions hold, or fire.
SETTLED, _TO_NOTE, TO_FIRE = range(3)
#: The number of states for which a kernel keeps rates that were worked out exactly.
SLOTS = 509
#: The places in `EventMemory.whole`, and in `EventMemory.real`.
_RUN, _ROW, _GONE, _COME, _SEEN, _STEPS, _SKIPPED, _PEOPLE, PIECE, TRIGGERS, IS_NEW, SLOT = range(12)
NOW, _OVER_SINCE, _WIDTH, BEYOND = range(4)
#: A breakpoint counts as this share of the limit on events, unless it is one of a table's.
_SHARE_OF_A_BREAKPOINT = 1 / 2000
#: A window is no narrower than this part of the time, which is about the rounding of that time. If a rate has no
#: bound there, as the root of t has none at 0, the window is skipped. That may happen so many times in a
#: row, and only where the rates at its end expect at most so many events in it.
_RESOLUTION, _MOST_SKIPPED, _MOST_MISSED = 2.0**-48, 200, 1e-6


class EventRules(NamedTuple):
    #: For each reaction: the species that must not be empty or -1, whether its rate is 0 wherever it is undefined for
    #: lack of that species, and whether it adds to those that keep the epidemic going.
    sources: Ints
    vanishes: Mask
    restarts: Mask
    #: What each kind of event adds to the counts. The kinds are the reactions, and then the delay.
    changes: Ints
    counting: Counting
    #: Everybody moves from the species `delayed` to the next after exactly `stay`, which is inf if there is no delay.
    delayed: int
    stay: float
    #: The time of the start, and whether the triggers of that time are still to fire.
    origin: float
    awaits_triggers: bool
    #: A run that gains so many people is taken to grow without end.
    most_gained: float
    #: The breakpoints that a run may pass before they count towards its limit.
    free_pieces: int
    has_end: bool
    may_go_on: bool
    is_simple: bool
    is_timed: bool


class EventMemory(NamedTuple):
    """What a kernel works on. It holds all that is needed to resume after Python has worked something out."""

    state: Ints
    counters: Ints
    counts: Ints
    rates: Floats
    firing: Firing
    #: The queue of the times at which people leave the delayed species.
    departures: Floats
    #: States whose rates floats cannot decide, each with its regime in the slot that its hash gives, and those rates.
    unsure_states: Ints
    exact_rates: Floats
    #: The variables of `run_events` when it returned.
    whole: Ints
    real: Floats


@inlined
def _has_rates(
    rules: EventRules, table: RegimeTable, regime: int, state: Ints, stack: Floats, rates: Floats
) -> bool:
    """Write the rates in floats, with 0 for those that are smooth. False if one may be invalid."""
    first = regime * table.stride
    for kind in range(rates.size):
        if rules.is_timed and table.is_smooth[regime, kind]:
            rates[kind] = 0.0
            continue
        rate, error = programs.run(table.program, first + kind, state, stack)
        rates[kind] = rate = 0.0 if abs(rate) <= error else rate
        source = rules.sources[kind]
        if not (0 <= rate < np.inf and error < np.inf) or (rate and source >= 0 and not state[source]):
            return False
    return True


@kernel
def _has_exact_rates(memory: EventMemory, regime: int) -> bool:
    """Write the exact rates, if they have been worked out. Their slot is written in any case."""
    slot = regime % SLOTS
    for count in memory.state:
        slot = (slot * 31 + count) % SLOTS
    memory.whole[SLOT] = slot
    for species in range(memory.state.size):
        if memory.unsure_states[slot, species] != memory.state[species]:
            return False
    for kind in range(memory.rates.size):
        memory.rates[kind] = memory.exact_rates[slot, kind]
    return bool(memory.unsure_states[slot, -1] == regime)


@kernel
def _set_time(table: RegimeTable, regime: int, time: float, error: float) -> None:
    for k in range(table.first_clocks[regime], table.first_clocks[regime + 1]):
        table.program.operands[table.clocks[k]], table.program.errors[table.clocks[k]] = time, error


@kernel
def _window(
    rules: EventRules, table: RegimeTable, regime: int, state: Ints, stack: Floats, now: float, width: float
) -> tuple[float, float]:
    """A width up to the given one, and a bound on the sum of the smooth rates over it, or NaN if there is none.

    The bound is so close that at most one candidate in the window is expected to be rejected.
    """
    first, time = regime * table.stride, rules.origin + now
    narrowest = _RESOLUTION * max(time, 1e-6)
    while True:
        _set_time(table, regime, time + width / 2, width / 2 + _RESOLUTION * (time + width) / 4)
        bound = slack = 0.0
        for kind in range(rules.sources.size):
            if table.is_smooth[regime, kind]:
                rate, error = value_of(table.program, first + kind, state, stack)
                if error < np.inf or not (rules.vanishes[kind] and not state[rules.sources[kind]]):
                    bound, slack = bound + abs(rate) + error, slack + 2 * error
        if slack * width <= 1 and bound < np.inf:
            return width, bound * (1 + 1e-9)
        if width <= narrowest:
            return width, np.nan
        width /= 2


@kernel
def _has_smooth_rates(
    rules: EventRules, table: RegimeTable, regime: int, memory: EventMemory, stack: Floats, now: float
) -> bool:
    """Write the smooth rates at one time. False if one is invalid."""
    first = regime * table.stride
    _set_time(table, regime, rules.origin + now, _RESOLUTION * (rules.origin + now) / 16)
    for kind in range(rules.sources.size):
        if table.is_smooth[regime, kind]:
            rate, error = value_of(table.program, first + kind, memory.state, stack)
            is_lacking = rules.sources[kind] >= 0 and not memory.state[rules.sources[kind]]
            if abs(rate) <= error < np.inf or (is_lacking and rules.vanishes[kind] and not error < np.inf):
                rate = 0.0
            if not 0 <= rate < np.inf or (rate and is_lacking):
                return False
            memory.rates[kind] = rate
    return True


@kernel
def run_events(
    rules: EventRules,
    table: RegimeTable,
    leaves: int,
    most_events: float,
    rng: np.random.Generator,
    record: Record,
    memory: EventMemory,
    stack: Floats,
    resumes: bool,
    watch: Floats,
) -> int:
    """A step ends at an event, at a breakpoint, at the end of a window, or at a candidate that is rejected."""
    state, counters, counts, rates = memory.state, memory.counters, memory.counts, memory.rates
    departures, whole, real = memory.departures, memory.whole, memory.real
    counting, firing = rules.counting, memory.firing
    row, gone, come, seen = whole[_ROW], whole[_GONE], whole[_COME], whole[_SEEN]
    steps, skipped, people = whole[_STEPS], whole[_SKIPPED], whole[_PEOPLE]
    piece, pending, is_new = whole[PIECE], whole[TRIGGERS], whole[IS_NEW]
    now, over_since, width, beyond = real[NOW], real[_OVER_SINCE], real[_WIDTH], real[BEYOND]
    has_triggers, goes_on, outcome = firing.assigned.size > 0, leaves == AFTER_EVENTS, _FINISHED
    for run in range(whole[_RUN], record.peak.size):
        if not resumes:
            begin_run(counting, record.starts[record.start[run]], state, counters)
            people, gone, come = state.sum(), 0, state[rules.delayed] * (rules.stay < np.inf)
            departures[:come] = rules.stay
            now = record.reached[run] if goes_on else 0.0
            over_since, width, beyond, is_new = np.inf, 1.0, 0.0, 1
            firing.held[:] = seen = steps = skipped = piece = 0
            pending = TO_FIRE if rules.awaits_triggers and not goes_on else _TO_NOTE
        resumes = False
        while True:
            while pending == _TO_NOTE and piece < table.ends.size and table.ends[piece] <= now:
                piece += 1
            if piece == table.ends.size:
                outcome = LACKS_PIECE
                break
            regime, end = table.regimes[piece], table.ends[piece]
            if has_triggers and pending != SETTLED:
                first = regime * table.stride + rates.size + 2
                fired = fire(
                    firing, counting, table.program, first, state, counters, stack, pending == _TO_NOTE
                )
                if fired == UNDECIDED:
                    outcome = UNSURE_OF_TRIGGERS
                    break
                is_new |= fired
            if end == now:  # The state at a time is the one after all its triggers.
                piece, pending = piece + 1, TO_FIRE
                continue
            pending = SETTLED
            if not (
                _has_rates(rules, table, regime, state, stack, rates) or _has_exact_rates(memory, regime)
            ):
                outcome = UNSURE
                break
            peaking, unfinished = write_counts(counting, state, counters, counts)
            total = entering = 0.0
            for kind in range(rates.size):
                total += rates[kind]
                entering += rates[kind] * rules.restarts[kind]
            is_shut, is_smooth, stop = not entering, False, end
            if not rules.is_simple:
                ending = regime * table.stride + rates.size
                is_shut = not unfinished and value_of(table.program, ending, state, stack)[0] == 1
                is_smooth = table.first_clocks[regime] < table.first_clocks[regime + 1]
                if rules.is_timed and not total and value_of(table.program, ending + 1, state, stack)[0] == 1:
                    is_shut, is_smooth, stop = True, False, np.inf
                if steps > rules.most_gained and state.sum() - people > rules.most_gained:
                    outcome = EXPLODES
                    break
            if is_smooth:
                asked = min(2 * width, end - now, 1e300)
                found, bound = _window(rules, table, regime, state, stack, now, asked)
                if found < end - now:
                    width, stop = found, now + found
                skipped = skipped + 1 if np.isnan(bound) else 0
                if skipped > _MOST_SKIPPED:
                    outcome = INVALID
                    break
                total += 0.0 if skipped else bound
            over_since = np.inf if unfinished or (rules.is_timed and not is_shut) else min(over_since, now)
            due = departures[gone] if gone < come else np.inf
            later = min(now + rng.standard_exponential() / total if total else np.inf, due, stop)
            if is_new:
                record_entry(record, run, row, now, counts, peaking)
                row, is_new = row + 1, 0
            seen = record_stay(record, run, seen, later, counts)
            is_past, steps = seen == record.times.size, steps + 1
            is_beyond = is_past or record.times[seen] == np.inf
            beyond += is_beyond
            if interrupted(watch, 1):
                return _FINISHED
            if beyond > most_events:
                outcome = _FINISHED if goes_on else TOO_LONG
                break
            is_over = rules.may_go_on and rules.has_end and not unfinished and is_shut
            if later == np.inf or (is_past and is_over and not goes_on):
                now = np.inf if later == np.inf and goes_on else now
                break
            if is_past and leaves == AT_LAST_TIME:
                over_since = np.nan if unfinished or not (rules.is_simple or is_shut) else over_since
                break
            now, pending = later, TO_FIRE
            if now == end:
                piece += 1
                if is_beyond and not goes_on and piece > rules.free_pieces:
                    beyond += most_events * _SHARE_OF_A_BREAKPOINT
                continue
            if is_smooth and not _has_smooth_rates(rules, table, regime, memory, stack, now):
                outcome = INVALID
                break
            if now == stop:
                if skipped and rates.sum() * width > _MOST_MISSED:
                    outcome = INVALID
                    break
                continue
            if now == due:
                kind, gone = rates.size, gone + 1
            else:
                kind, left = 0, rng.random() * total
                for candidate in range(rates.size):
                    if rates[candidate] and left >= 0:
                        kind, left = candidate, left - rates[candidate]
                if is_smooth and left >= 0:
                    continue
                if rules.stay < np.inf and rules.changes[kind, rules.delayed] > 0:
                    departures[come], come = now + rules.stay, come + 1
            is_new = 1
            for counter in range(counters.size):
                counters[counter] += counting.counted[kind, counter]
            for species in range(state.size):
                state[species] += rules.changes[kind, species]
        if outcome != _FINISHED:
            whole[_RUN], whole[_ROW], whole[_GONE], whole[_COME], whole[_SEEN] = run, row, gone, come, seen
            whole[_STEPS], whole[_SKIPPED], whole[_PEOPLE] = steps, skipped, people
            whole[PIECE], whole[TRIGGERS], whole[IS_NEW] = piece, pending, is_new
            real[NOW], real[_OVER_SINCE], real[_WIDTH], real[BEYOND] = now, over_since, width, beyond
            return outcome
        record.final_size[run], record.duration[run] = counters[0], over_since
        if record.ends.size:
            record.reached[run] = now
            for species in range(state.size):
                record.ends[run, species] = state[species]
    return _FINISHED

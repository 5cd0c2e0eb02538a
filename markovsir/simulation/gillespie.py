"""Gillespie's direct method for any reaction network, in which one species may have a fixed holding time.

A run stops at each breakpoint, where it may draw again since waiting times have no memory. Smooth rates are thinned
(Lewis and Shedler, 1979). Their bound over a window is proven: the stack machine is given the middle of the window as
the time and half its width as that time's error, and a rate is at most its value plus its error.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache, partial
from typing import NamedTuple, NoReturn

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains import triggers
from markovsir.chains.chain import Hidden
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.schedule import Schedule
from markovsir.chains.structure import has_cycles
from markovsir.epidemic import words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions import programs
from markovsir.runtime.kernels import STOP, inlined, interrupted, kernel
from markovsir.simulation import sir
from markovsir.simulation.outcomes import lacking_outcomes
from markovsir.simulation.record import Record, RunTooLong, Simulator, record_entry, record_stay
from markovsir.simulation.regimes import Regime, Regimes, Table

_SECONDS_PER_EVENT, _SECONDS_PER_INSTRUCTION = 4e-8, 5e-9
#: If the network has cycles, a run may never end. These limit its events after the last time that was asked
#: for or, if none was, in all. Both limits grow by the third number for each person.
_EVENTS_BEYOND_TIMES, _EVENTS_WITHOUT_TIMES, _EVENTS_PER_PERSON = 10**5, 2 * 10**7, 100
#: A breakpoint counts as this share of the limit on events, unless it is one of a table's.
_SHARE_OF_A_BREAKPOINT = 1 / 2000
_MOST_PIECES_TO_GO_ON = 5000
_FINISHED, _UNSURE, _TOO_LONG, _LACKS_PIECE, _UNSURE_OF_TRIGGERS, _INVALID, _EXPLODES = range(7)
#: Where a run is left while it can still change: at the end of the epidemic, at the last time, or after some events.
_WHEN_OVER, _AT_LAST_TIME, _AFTER_EVENTS = range(3)
#: What the triggers still have to do in a state: nothing, note which conditions hold, or fire.
_SETTLED, _TO_NOTE, _TO_FIRE = range(3)
#: The number of states for which a kernel keeps rates that were worked out exactly.
_SLOTS = 509
#: Triggers that still fire after so many rounds are left to Python, which says what is wrong.
_ROUNDS = 8
#: A window is no narrower than this part of the time, which is about the rounding of that time. If a rate has no
#: bound there, as the root of t has none at 0, the window is skipped. That may happen so many times in a
#: row, and only where the rates at its end expect at most so many events in it.
_RESOLUTION, _MOST_SKIPPED, _MOST_MISSED = 2.0**-48, 200, 1e-6
#: The places in `_Memory.whole` and `_Memory.real` that Python reads or sets.
_PIECE, _TRIGGERS, _IS_NEW, _SLOT, _NOW = 6, 7, 8, 9, 0


class _Rules(NamedTuple):
    #: For each reaction: the species that must not be empty or -1, whether its rate is 0 wherever it is undefined for
    #: lack of that species, and whether it adds to those that keep the epidemic going.
    sources: Ints
    vanishes: Mask
    restarts: Mask
    #: For each reaction, and then for the delay: what it adds to the counts, and to each counter. The first counter
    #: has the cases, and the others are logged.
    changes: Ints
    counted: Ints
    #: For each counter: the species that it starts from, and those whose rise and fall by a trigger it counts.
    begins: Mask
    entered: Mask
    left: Mask
    #: For each expression of a trigger, the species that it sets, or -1 for a condition.
    assigned: Ints
    #: For each species: its compartment or -1, whether it is part of "I", and whether the epidemic goes on while
    #: anybody is in it.
    compartment: Ints
    in_peak: Mask
    keeps_going: Mask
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


class _Memory(NamedTuple):
    """What a kernel works on. It holds all that is needed to resume after Python has worked something out."""

    state: Ints
    counters: Ints
    counts: Ints
    rates: Floats
    #: Whether the condition of each trigger held when it was last read. They are at their places in `assigned`.
    held: Mask
    #: Triggers work on copies of the state, the counters and `held`, and on the changes that one of them makes.
    new_state: Ints
    new_counters: Ints
    new_held: Mask
    change: Ints
    #: The queue of the times at which people leave the delayed species.
    departures: Floats
    #: States whose rates floats cannot decide, each with its regime in the slot that its hash gives, and those rates.
    unsure_states: Ints
    exact_rates: Floats
    #: The variables of `_run` when it returned.
    whole: Ints
    real: Floats


def simulator(epidemic: Epidemic[ReactionChain]) -> Simulator:
    chain = epidemic.chain
    if coefficients := _as_textbook_sir(epidemic):
        susceptible, infected = chain.start_distribution.states[:2].max(axis=1).tolist()
        return sir.simulator(
            chain.population,
            susceptible,
            infected,
            *coefficients,
            ends_with_everybody=not epidemic.roles.recovers,
        )
    return _counting(epidemic, Regimes(epidemic), ())


def _counting(epidemic: Epidemic[ReactionChain], regimes: Regimes, logged: tuple[Hidden, ...]) -> Simulator:
    roles, network = epidemic.roles, epidemic.chain.network
    cases = Hidden(words.CASES, frozenset(filter(roles.is_case, roles.moves)), entered=roles.infected)
    rules = _rules(epidemic, (cases, *logged))
    length = 1 + epidemic.chain.population * max(len(roles.species) - 1, 1) / 2
    fill = partial(_fill, epidemic, rules, regimes, (cases, *logged), lru_cache(2**16)(_exact_rates))
    return Simulator(
        partial(fill, _WHEN_OVER, None),
        length,
        length
        * (
            _SECONDS_PER_EVENT
            + _SECONDS_PER_INSTRUCTION * regimes.table(1).program.starts[len(network.reactions)]
        ),
        partial(fill, _AT_LAST_TIME, None),
        (lambda states: partial(fill, _AFTER_EVENTS, states - 1)) if rules.may_go_on else None,
        partial(_counting, epidemic, regimes),
        len(logged),
    )


def _rules(epidemic: Epidemic[ReactionChain], counters: tuple[Hidden, ...]) -> _Rules:
    chain, roles, network = epidemic.chain, epidemic.roles, epidemic.chain.network
    species, delay = np.arange(len(roles.species)), network.delay
    compartment = np.full(species.size, -1)
    for number, members in enumerate(roles.compartments.values()):
        compartment[list(members)] = number
    delayed, keeps_going = delay.source if delay else 0, np.isin(species, roles.unfinished)
    changes = network.changes[:, : species.size]
    moves = [*(each.moves for each in network.reactions), [(delayed, delayed + 1)]]
    assigned = [k for each in network.triggers for k in (-1, *(species for species, _ in each.assignments))]
    has_end = "duration" not in lacking_outcomes(epidemic)
    return _Rules(
        sources=np.array([each.source for each in network.reactions]),
        vanishes=np.array(
            [not (network.is_conservative or each.needs or each.source < 0) for each in network.reactions]
        ),
        restarts=changes @ keeps_going > 0,
        changes=np.vstack([changes, (species == delayed + 1) * 1 - (species == delayed)]),
        counted=np.array([[sum(move in each.counted for move in own) for each in counters] for own in moves]),
        begins=np.array([np.isin(species, roles.infected) & (each.name == words.CASES) for each in counters]),
        entered=np.array([np.isin(species, each.entered) for each in counters]),
        left=np.array([np.isin(species, each.left) for each in counters]),
        assigned=np.array(assigned, np.int64),
        compartment=compartment,
        in_peak=np.isin(species, roles.totals.get("I", ())),
        keeps_going=keeps_going,
        delayed=delayed,
        stay=float(chain.rates.fixed_stay) if delay else math.inf,
        origin=float(chain.time),
        awaits_triggers=chain.awaits_triggers,
        most_gained=float(_EVENTS_WITHOUT_TIMES / 2 + _EVENTS_PER_PERSON * chain.population),
        free_pieces=2 * len(epidemic.parameters),
        has_end=has_end,
        may_go_on=not (network.is_simple and has_end) or has_cycles(chain.rates.possible_moves),
        is_simple=network.is_simple,
        is_timed=network.is_timed,
    )


def _as_textbook_sir(epidemic: Epidemic[ReactionChain]) -> tuple[float, float] | None:
    """The rates of infection and recovery if the model is plain SIR or SI, and otherwise None."""
    stages, roles = epidemic.chain.stages, epidemic.roles
    if stages is None or epidemic.chain.network.delay or roles.moves not in (((0, 1), (1, 2)), ((0, 1),)):
        return None
    usual = [("S", (0,)), ("I", (1,)), ("R", (2,) * (stages.removed is not None))]
    if (list(roles.compartments.items()), roles.susceptible, roles.infected, stages.stages) != (
        usual,
        (0,),
        (1,),
        (1,),
    ):
        return None
    infection, recovery = stages.infection[0], stages.leaving[0]
    if not (isinstance(infection, Fraction) and isinstance(recovery, Fraction)):
        return None
    return (
        (float(infection), float(recovery))
        if all(not rate or 1e-150 < rate < 1e150 for rate in (infection, recovery))
        else None
    )


def _exact_rates(rates: Rates, state: tuple[int, ...]) -> Floats:
    """The rates, rounded from their exact values. An invalid one is refused."""
    found = np.full(len(rates.reactions), np.nan)
    if refusal := rates.settle(list(state), found):
        raise InvalidModel(refusal)
    return found


def _fill(
    epidemic: Epidemic[ReactionChain],
    rules: _Rules,
    regimes: Regimes,
    counters: tuple[Hidden, ...],
    exact_rates: Callable[[Rates, tuple[int, ...]], Floats],
    leaves: int,
    events: int | None,
    rng: np.random.Generator,
    record: Record,
    watch: Floats,
) -> None:
    population, species, reactions = epidemic.chain.population, rules.compartment.size, rules.sources.size
    most = events or math.inf
    if rules.may_go_on and not events:
        most = _EVENTS_BEYOND_TIMES if record.times.size else _EVENTS_WITHOUT_TIMES
        most += _EVENTS_PER_PERSON * population
    memory = _Memory(
        state=np.zeros(species, np.int64),
        counters=np.zeros(len(counters), np.int64),
        counts=np.zeros(len(epidemic.compartments) + len(counters) - 1, np.int64),
        rates=np.zeros(reactions),
        held=np.zeros(rules.assigned.size, bool),
        new_state=np.zeros(species, np.int64),
        new_counters=np.zeros(len(counters), np.int64),
        new_held=np.zeros(rules.assigned.size, bool),
        change=np.zeros(species, np.int64),
        departures=np.zeros(population + 1 if epidemic.chain.network.delay else 1),
        unsure_states=np.full((_SLOTS, species + 1), -1, np.int64),
        exact_rates=np.zeros((_SLOTS, reactions)),
        whole=np.zeros(12, np.int64),
        real=np.zeros(4),
    )
    table, resumes = regimes.table(1), False
    stack = table.program.new_stack()
    while outcome := _run(rules, table, leaves, float(most), rng, record, memory, stack, resumes, watch):
        resumes, piece, now = True, memory.whole[_PIECE], memory.real[_NOW]
        if watch[STOP]:
            return
        if outcome == _LACKS_PIECE:
            if leaves == _AFTER_EVENTS and piece > rules.free_pieces + _MOST_PIECES_TO_GO_ON:
                raise TooLarge(
                    f"A run was still going at the time {now:.4g}, after {piece:,} breakpoints, and may never settle. "
                    "Ask for value_at(times), or give simulate the times."
                )
            table = regimes.table(piece + 1)
            stack = table.program.new_stack()
            continue
        regime, state = regimes.listed[table.regimes[piece]], memory.state.tolist()
        if outcome == _UNSURE:
            slot = memory.whole[_SLOT]
            memory.exact_rates[slot] = exact_rates(regime.constant_rates, tuple(state))
            memory.unsure_states[slot] = *state, table.regimes[piece]
        elif outcome == _UNSURE_OF_TRIGGERS:
            _settle_exactly(regime, rules, counters, memory)
        elif outcome == _INVALID:
            _refuse_rates(regime, state, rules.origin + now)
        elif outcome == _EXPLODES:
            raise TooLarge(
                f"A run had grown to {regime.network.shown(state)} by the time {now:.4g}, so this model explodes or "
                "grows without end. Ask for earlier times, or limit its growth, as with a rate of death that rises "
                "with the count."
            )
        elif rules.is_timed:
            raise RunTooLong(f"A run was still going at the time {now:.4g}")
        else:
            raise RunTooLong(f"A run was still going after {most:,} events")


def _settle_exactly(regime: Regime, rules: _Rules, counters: tuple[Hidden, ...], memory: _Memory) -> None:
    network, is_condition = regime.network, rules.assigned < 0
    before = after = np.append(memory.state, memory.counters)[:, None]
    if memory.whole[_TRIGGERS] == _TO_FIRE:
        after = triggers.fired(network, counters, before, memory.held[is_condition, None])
    memory.state[:], memory.counters[:] = np.split(after[:, 0], [memory.state.size])
    memory.held[is_condition] = triggers.truths(
        network, [each.condition for each in network.triggers], after
    )[:, 0]
    memory.whole[_TRIGGERS] = _SETTLED
    memory.whole[_IS_NEW] |= (after != before).any()


def _refuse_rates(regime: Regime, state: list[int], time: float) -> NoReturn:
    try:
        _exact_rates(Schedule(regime.rates).rates_at(Fraction(time)), tuple(state))
    except InvalidModel as cause:
        raise InvalidModel(f"At t = {time:.6g}: {cause}") from None
    raise InvalidModel(
        f"Near t = {time:.6g}, where {regime.network.shown(state)}, a rate has no bound that floats can show, so it "
        "cannot be simulated. Keep its divisors away from 0, or ask only for earlier times."
    )


@inlined
def _has_rates(rules: _Rules, table: Table, regime: int, state: Ints, stack: Floats, rates: Floats) -> bool:
    """Write the rates in floats, with 0 for those that are smooth. False if one may be invalid."""
    first = regime * (rates.size + 2 + rules.assigned.size)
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
def _has_exact_rates(memory: _Memory, regime: int) -> bool:
    """Write the exact rates, if they have been worked out. Their slot is written in any case."""
    slot = regime % _SLOTS
    for count in memory.state:
        slot = (slot * 31 + count) % _SLOTS
    memory.whole[_SLOT] = slot
    for species in range(memory.state.size):
        if memory.unsure_states[slot, species] != memory.state[species]:
            return False
    for kind in range(memory.rates.size):
        memory.rates[kind] = memory.exact_rates[slot, kind]
    return bool(memory.unsure_states[slot, -1] == regime)


@kernel
def _value(table: Table, which: int, state: Ints, stack: Floats) -> tuple[float, float]:
    return programs.run(table.program, which, state, stack)


@kernel
def _set_time(table: Table, regime: int, time: float, error: float) -> None:
    for k in range(table.first_clocks[regime], table.first_clocks[regime + 1]):
        table.program.operands[table.clocks[k]], table.program.errors[table.clocks[k]] = time, error


@kernel
def _window(
    rules: _Rules, table: Table, regime: int, state: Ints, stack: Floats, now: float, width: float
) -> tuple[float, float]:
    """A width up to the given one, and a bound on the sum of the smooth rates over it, or NaN if there is none.

    The bound is so close that at most one candidate in the window is expected to be rejected.
    """
    first, time = regime * (rules.sources.size + 2 + rules.assigned.size), rules.origin + now
    narrowest = _RESOLUTION * max(time, 1e-6)
    while True:
        _set_time(table, regime, time + width / 2, width / 2 + _RESOLUTION * (time + width) / 4)
        bound = slack = 0.0
        for kind in range(rules.sources.size):
            if table.is_smooth[regime, kind]:
                rate, error = _value(table, first + kind, state, stack)
                if error < np.inf or not (rules.vanishes[kind] and not state[rules.sources[kind]]):
                    bound, slack = bound + abs(rate) + error, slack + 2 * error
        if slack * width <= 1 and bound < np.inf:
            return width, bound * (1 + 1e-9)
        if width <= narrowest:
            return width, np.nan
        width /= 2


@kernel
def _has_smooth_rates(
    rules: _Rules, table: Table, regime: int, memory: _Memory, stack: Floats, now: float
) -> bool:
    """Write the smooth rates at one time. False if one is invalid."""
    first = regime * (rules.sources.size + 2 + rules.assigned.size)
    _set_time(table, regime, rules.origin + now, _RESOLUTION * (rules.origin + now) / 16)
    for kind in range(rules.sources.size):
        if table.is_smooth[regime, kind]:
            rate, error = _value(table, first + kind, memory.state, stack)
            is_lacking = rules.sources[kind] >= 0 and not memory.state[rules.sources[kind]]
            if abs(rate) <= error < np.inf or (is_lacking and rules.vanishes[kind] and not error < np.inf):
                rate = 0.0
            if not 0 <= rate < np.inf or (rate and is_lacking):
                return False
            memory.rates[kind] = rate
    return True


@kernel
def _settled(rules: _Rules, table: Table, regime: int, memory: _Memory, stack: Floats, fires: bool) -> int:
    """Fire the triggers that turn true, in their order. The result is whether any did, or -1 if floats cannot tell."""
    state, counters, held, change = memory.new_state, memory.new_counters, memory.new_held, memory.change
    first, has_changed = regime * (rules.sources.size + 2 + held.size) + rules.sources.size + 2, 0
    _copy(memory.state, state)
    _copy(memory.counters, counters)
    _copy(memory.held, held)
    for _ in range(_ROUNDS):
        has_fired = False
        for trigger in range(held.size):
            if rules.assigned[trigger] >= 0:
                continue
            holds, error = _value(table, first + trigger, state, stack)
            if error == 0 and holds and fires and not held[trigger]:
                change[:], at, has_fired = 0, trigger + 1, True
                while at < held.size and rules.assigned[at] >= 0:
                    count, error = _value(table, first + at, state, stack)
                    if error != 0 or not 0 <= count < programs.EXACT_BELOW or count != np.floor(count):
                        return -1
                    change[rules.assigned[at]], at = int(count) - state[rules.assigned[at]], at + 1
                for counter in range(counters.size):
                    rise = fall = is_move = 0
                    for species in range(state.size):
                        rise += change[species] * rules.entered[counter, species]
                        fall -= change[species] * rules.left[counter, species]
                        is_move += rules.left[counter, species]
                    counters[counter] += max(min(rise, fall) if is_move else rise, 0)
                for species in range(state.size):
                    state[species] += change[species]
                    has_changed |= change[species] != 0
                holds, error = _value(table, first + trigger, state, stack)
            if error != 0:
                return -1
            held[trigger] = holds != 0
        if not has_fired:
            _copy(state, memory.state)
            _copy(counters, memory.counters)
            _copy(held, memory.held)
            return has_changed
    return -1


@inlined
def _copy(source: Ints | Mask, target: Ints | Mask) -> None:
    for k in range(source.size):
        target[k] = source[k]


@kernel
def _run(
    rules: _Rules,
    table: Table,
    leaves: int,
    most_events: float,
    rng: np.random.Generator,
    record: Record,
    memory: _Memory,
    stack: Floats,
    resumes: bool,
    watch: Floats,
) -> int:
    """A step ends at an event, at a breakpoint, at the end of a window, or at a candidate that is rejected."""
    state, counters, counts, rates = memory.state, memory.counters, memory.counts, memory.rates
    departures, whole, real = memory.departures, memory.whole, memory.real
    row, gone, come, seen, steps, skipped = whole[1], whole[2], whole[3], whole[4], whole[5], whole[10]
    piece, pending, is_new, people = whole[_PIECE], whole[_TRIGGERS], whole[_IS_NEW], whole[11]
    now, over_since, width, beyond = real[_NOW], real[1], real[2], real[3]
    has_triggers, goes_on, outcome = rules.assigned.size > 0, leaves == _AFTER_EVENTS, _FINISHED
    compartments = counts.size - counters.size + 1
    for run in range(whole[0], record.peak.size):
        if not resumes:
            counters[:] = people = 0
            for species in range(state.size):
                state[species] = record.starts[record.start[run], species]
                people += state[species]
                for counter in range(counters.size):
                    counters[counter] += state[species] * rules.begins[counter, species]
            gone, come = 0, state[rules.delayed] * (rules.stay < np.inf)
            departures[:come] = rules.stay
            now = record.reached[run] if goes_on else 0.0
            over_since, width, beyond, is_new = np.inf, 1.0, 0.0, 1
            memory.held[:] = seen = steps = skipped = piece = 0
            pending = _TO_FIRE if rules.awaits_triggers and not goes_on else _TO_NOTE
        resumes = False
        while True:
            while pending == _TO_NOTE and piece < table.ends.size and table.ends[piece] <= now:
                piece += 1
            if piece == table.ends.size:
                outcome = _LACKS_PIECE
                break
            regime, end = table.regimes[piece], table.ends[piece]
            if has_triggers and pending != _SETTLED:
                fired = _settled(rules, table, regime, memory, stack, pending == _TO_FIRE)
                if fired < 0:
                    outcome = _UNSURE_OF_TRIGGERS
                    break
                is_new |= fired
            if end == now:  # The state at a time is the one after all its triggers.
                piece, pending = piece + 1, _TO_FIRE
                continue
            pending = _SETTLED
            if not (
                _has_rates(rules, table, regime, state, stack, rates) or _has_exact_rates(memory, regime)
            ):
                outcome = _UNSURE
                break
            counts[:] = peaking = unfinished = 0
            for species in range(state.size):
                if rules.compartment[species] >= 0:
                    counts[rules.compartment[species]] += state[species]
                peaking += state[species] * rules.in_peak[species]
                unfinished += state[species] * rules.keeps_going[species]
            for counter in range(1, counters.size):
                counts[compartments + counter - 1] = counters[counter]
            total = entering = 0.0
            for kind in range(rates.size):
                total += rates[kind]
                entering += rates[kind] * rules.restarts[kind]
            is_shut, is_smooth, stop = not entering, False, end
            if not rules.is_simple:
                ending = regime * (rates.size + 2 + rules.assigned.size) + rates.size
                is_shut = not unfinished and _value(table, ending, state, stack)[0] == 1
                is_smooth = table.first_clocks[regime] < table.first_clocks[regime + 1]
                if rules.is_timed and not total and _value(table, ending + 1, state, stack)[0] == 1:
                    is_shut, is_smooth, stop = True, False, np.inf
                if steps > rules.most_gained and state.sum() - people > rules.most_gained:
                    outcome = _EXPLODES
                    break
            if is_smooth:
                asked = min(2 * width, end - now, 1e300)
                found, bound = _window(rules, table, regime, state, stack, now, asked)
                if found < end - now:
                    width, stop = found, now + found
                skipped = skipped + 1 if np.isnan(bound) else 0
                if skipped > _MOST_SKIPPED:
                    outcome = _INVALID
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
                outcome = _FINISHED if goes_on else _TOO_LONG
                break
            is_over = rules.may_go_on and rules.has_end and not unfinished and is_shut
            if later == np.inf or (is_past and is_over and not goes_on):
                now = np.inf if later == np.inf and goes_on else now
                break
            if is_past and leaves == _AT_LAST_TIME:
                over_since = np.nan if unfinished or not (rules.is_simple or is_shut) else over_since
                break
            now, pending = later, _TO_FIRE
            if now == end:
                piece += 1
                if is_beyond and not goes_on and piece > rules.free_pieces:
                    beyond += most_events * _SHARE_OF_A_BREAKPOINT
                continue
            if is_smooth and not _has_smooth_rates(rules, table, regime, memory, stack, now):
                outcome = _INVALID
                break
            if now == stop:
                if skipped and rates.sum() * width > _MOST_MISSED:
                    outcome = _INVALID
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
                counters[counter] += rules.counted[kind, counter]
            for species in range(state.size):
                state[species] += rules.changes[kind, species]
        if outcome != _FINISHED:
            whole[0], whole[1], whole[2], whole[3], whole[4], whole[5] = run, row, gone, come, seen, steps
            whole[_PIECE], whole[_TRIGGERS], whole[_IS_NEW], whole[10], whole[11] = (
                piece,
                pending,
                is_new,
                skipped,
                people,
            )
            real[_NOW], real[1], real[2], real[3] = now, over_since, width, beyond
            return outcome
        record.final_size[run], record.duration[run] = counters[0], over_since
        if record.ends.size:
            record.reached[run] = now
            for species in range(state.size):
                record.ends[run, species] = state[species]
    return _FINISHED

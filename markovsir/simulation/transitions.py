"""Any scheme, event by event (Gillespie's direct method), with or without a stay of fixed length."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.reactions import Scheme
from markovsir.expressions import programs
from markovsir.expressions.programs import Program
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.simulation.record import Record, RunTooLong, Simulator, note

_SECONDS_PER_EVENT, _SECONDS_PER_INSTRUCTION = 4e-8, 5e-9
#: Where people go round in circles, a run may have so many events beyond the last time that was asked for, or
#: if none was, in all. Each person adds some to either.
_EVENTS_BEYOND_TIMES, _EVENTS_WITHOUT_TIMES, _EVENTS_PER_PERSON = 10**5, 2 * 10**7, 100
_FINISHED, _BAD_RATE, _TOO_LONG = range(3)


class _Rules(NamedTuple):
    program: Program
    start: Ints
    #: For each transition.
    sources: Ints
    targets: Ints
    infects: Mask
    #: For each place: its compartment, and whether it counts for "I", as infected, and as not being over.
    compartment: Ints
    in_peak: Mask
    is_infected: Mask
    keeps_going: Mask
    #: Everybody leaves this place for the next after just so long. Without such a place the stay is inf.
    fixed_place: int
    stay: float
    has_cycles: bool


def simulator(scheme: Scheme) -> Simulator:
    places = np.arange(len(scheme.places))
    compartment = np.zeros(places.size, np.int64)
    for number, members in enumerate(scheme.compartments.values()):
        compartment[list(members)] = number
    sources, targets = np.array([transition[:2] for transition in scheme.transitions]).T.copy()
    rules = _Rules(
        scheme.program,
        np.array(scheme.initial),
        sources,
        targets,
        scheme.infects,
        compartment,
        np.isin(places, scheme.totals["I"]),
        np.isin(places, scheme.infected),
        np.isin(places, scheme.unfinished),
        scheme.delay.place if scheme.delay else 0,
        float(scheme.delay.stay) if scheme.delay else math.inf,
        scheme.has_cycles,
    )
    length = 1 + sum(scheme.initial) * (places.size - 1) / 2
    return Simulator(
        partial(_fill, scheme, rules, False),
        length,
        length * (_SECONDS_PER_EVENT + _SECONDS_PER_INSTRUCTION * scheme.program.codes.size),
        tuple(scheme.compartments),
        tuple(
            name for name, members in scheme.compartments.items() if set(members) <= set(scheme.totals["I"])
        ),
        partial(_fill, scheme, rules, True),
    )


def _fill(
    scheme: Scheme, rules: _Rules, cuts_off: bool, rng: np.random.Generator, record: Record, watch: Floats
) -> None:
    population, most = sum(scheme.initial), math.inf
    if rules.has_cycles:
        most = (
            _EVENTS_BEYOND_TIMES if record.times.size else _EVENTS_WITHOUT_TIMES
        ) + _EVENTS_PER_PERSON * population
    state, counts = np.zeros_like(rules.start), np.zeros(len(scheme.compartments), np.int64)
    room = (
        np.zeros(rules.sources.size),
        rules.program.new_stack(),
        np.zeros(population + 1 if scheme.delay else 1),
    )
    outcome = _run(rules, cuts_off, float(most), rng, record, state, counts, *room, watch)
    if outcome == _BAD_RATE:
        raise scheme.fault_in(state.tolist())
    if outcome == _TOO_LONG:
        raise RunTooLong(
            f"A run was still going after {most:,} events. Give times=, and runs stop at the last of them."
        )


@kernel
def _total_rate(rules: _Rules, state: Ints, stack: Floats, rates: Floats) -> tuple[float, float]:
    """Of all transitions, or NaN if one is not allowed, and of those that keep the epidemic going."""
    total = entering = 0.0
    for kind in range(rates.size):
        rate, error = programs.run(rules.program, kind, state, stack)
        rates[kind] = rate = 0.0 if abs(rate) <= error < np.inf else rate
        if not 0 <= rate < np.inf or error != error or (rate and not state[rules.sources[kind]]):
            return np.nan, np.nan
        total += rate
        entering += rate * rules.keeps_going[rules.targets[kind]]
    return total, entering


@kernel
def _run(
    rules: _Rules,
    cuts_off: bool,
    most_events: float,
    rng: np.random.Generator,
    record: Record,
    state: Ints,
    counts: Ints,
    rates: Floats,
    stack: Floats,
    departures: Floats,
    watch: Floats,
) -> int:
    """`departures` is the queue of the times at which people leave the fixed place."""
    row = 0
    for run in range(record.peak.size):
        cases = 0
        for place in range(state.size):
            state[place] = rules.start[place]
            cases += state[place] * rules.is_infected[place]
        gone, come = 0, state[rules.fixed_place] * (rules.stay < np.inf)
        departures[:come] = rules.stay
        now, over_since, seen, beyond = 0.0, np.inf, 0, 0
        while True:
            counts[:] = peaking = unfinished = 0
            for place in range(state.size):
                counts[rules.compartment[place]] += state[place]
                peaking += state[place] * rules.in_peak[place]
                unfinished += state[place] * rules.keeps_going[place]
            over_since = np.inf if unfinished else min(over_since, now)
            total, entering = _total_rate(rules, state, stack, rates)
            if total != total:
                return _BAD_RATE
            due = departures[gone] if gone < come else np.inf
            later = min(now + rng.standard_exponential() / total if total else np.inf, due)
            seen = note(record, run, row, seen, now, later, counts[:-1], peaking)
            row, is_past = row + 1, seen == record.times.size
            beyond += is_past or record.times[seen] == np.inf
            if interrupted(watch, 1):
                return _FINISHED
            if beyond > most_events:
                return _TOO_LONG
            if later == np.inf or (is_past and rules.has_cycles and not unfinished and not entering):
                break
            if is_past and cuts_off:
                over_since = np.nan if unfinished else over_since
                break
            now = later
            if now == due:
                source, target, gone = rules.fixed_place, rules.fixed_place + 1, gone + 1
            else:
                kind, left = 0, rng.random() * total
                for candidate in range(rates.size):
                    if rates[candidate] and left >= 0:
                        kind, left = candidate, left - rates[candidate]
                source, target, cases = rules.sources[kind], rules.targets[kind], cases + rules.infects[kind]
                if target == rules.fixed_place and rules.stay < np.inf:
                    departures[come], come = now + rules.stay, come + 1
            state[source], state[target] = state[source] - 1, state[target] + 1
        record.final_size[run], record.duration[run] = cases, over_since
    return _FINISHED

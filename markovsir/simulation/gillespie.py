"""Gillespie's direct method for any reaction network, in which one species may have a fixed holding time."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.structure import has_cycles
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.expressions import programs
from markovsir.expressions.programs import Program
from markovsir.runtime.kernels import inlined, interrupted, kernel
from markovsir.simulation import sir
from markovsir.simulation.record import Record, RunTooLong, Simulator, record_state

_SECONDS_PER_EVENT, _SECONDS_PER_INSTRUCTION = 4e-8, 5e-9
#: If the network has cycles, a run may never end. These limit its events after the last time that was asked
#: for or, if none was, in all. Both limits grow by the third number for each person.
_EVENTS_BEYOND_TIMES, _EVENTS_WITHOUT_TIMES, _EVENTS_PER_PERSON = 10**5, 2 * 10**7, 100
_FINISHED, _UNSURE, _TOO_LONG = range(3)
#: Where a run is left while it can still change: at the end of the epidemic, at the last time, or after some events.
_WHEN_OVER, _AT_LAST_TIME, _AFTER_EVENTS = range(3)
#: The number of states for which a kernel keeps rates that were worked out exactly.
_SLOTS = 509


class _Rules(NamedTuple):
    program: Program
    #: For each reaction: the species that must not be empty or -1, and whether it adds to those that keep the
    #: epidemic going.
    sources: Ints
    restarts: Mask
    #: For each reaction, and then for the delay: what it adds to the counts, and to the cases.
    changes: Ints
    cases: Ints
    #: For each species: its compartment, whether it is part of "I", whether it is infected, and whether the
    #: epidemic goes on while anybody is in it.
    compartment: Ints
    in_peak: Mask
    is_infected: Mask
    keeps_going: Mask
    #: Everybody moves from the species `delayed` to the next after exactly `stay`, which is inf if there is no delay.
    delayed: int
    stay: float
    has_cycles: bool


class _Memory(NamedTuple):
    """What a kernel works on. It holds all that is needed to resume after Python has worked out some rates."""

    state: Ints
    counts: Ints
    rates: Floats
    stack: Floats
    #: The queue of the times at which people leave the delayed species.
    departures: Floats
    #: States whose rates floats cannot decide, each in the slot that its hash gives, and their exact rates.
    unsure_states: Ints
    exact_rates: Floats
    #: The variables of `_run` when it returned.
    whole: Ints
    real: Floats


def simulator(epidemic: Epidemic[ReactionChain]) -> Simulator:
    chain, roles, rates = epidemic.chain, epidemic.roles, epidemic.chain.rates
    if coefficients := _as_textbook_sir(epidemic):
        susceptible, infected = chain.start_distribution.states[:2].max(axis=1).tolist()
        return sir.simulator(
            chain.population, susceptible, infected, *coefficients, ends_with_everybody=not roles.recovers
        )
    species, delay = np.arange(len(roles.species)), chain.network.delay
    compartment = np.zeros(species.size, np.int64)
    for number, members in enumerate(roles.compartments.values()):
        compartment[list(members)] = number
    delayed, keeps_going = delay.source if delay else 0, np.isin(species, roles.unfinished)
    changes = np.vstack([chain.network.changes, (species == delayed + 1) * 1 - (species == delayed)])
    rules = _Rules(
        rates.program,
        np.array([reaction.source for reaction in rates.reactions]),
        chain.network.changes @ keeps_going > 0,
        changes,
        np.append(roles.infects[: len(rates.reactions)], 0).astype(np.int64),
        compartment,
        np.isin(species, roles.totals["I"]),
        np.isin(species, roles.infected),
        keeps_going,
        delayed,
        float(rates.fixed_stay) if delay else math.inf,
        has_cycles(rates.possible_moves),
    )
    length = 1 + chain.population * (species.size - 1) / 2
    fill = partial(_fill, epidemic, rules, lru_cache(2**16)(partial(_exact_rates, rates)))
    return Simulator(
        partial(fill, _WHEN_OVER, None),
        length,
        length * (_SECONDS_PER_EVENT + _SECONDS_PER_INSTRUCTION * rates.program.codes.size),
        partial(fill, _AT_LAST_TIME, None),
        (lambda states: partial(fill, _AFTER_EVENTS, states - 1)) if rules.has_cycles else None,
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
    exact_rates: Callable[[tuple[int, ...]], Floats],
    leaves: int,
    events: int | None,
    rng: np.random.Generator,
    record: Record,
    watch: Floats,
) -> None:
    population, species, reactions = epidemic.chain.population, rules.compartment.size, rules.sources.size
    most = events or math.inf
    if rules.has_cycles and not events:
        most = _EVENTS_BEYOND_TIMES if record.times.size else _EVENTS_WITHOUT_TIMES
        most += _EVENTS_PER_PERSON * population
    memory = _Memory(
        np.zeros(species, np.int64),
        np.zeros(len(epidemic.compartments), np.int64),
        np.zeros(reactions),
        rules.program.new_stack(),
        np.zeros(population + 1 if epidemic.chain.network.delay else 1),
        np.full((_SLOTS, species), -1, np.int64),
        np.zeros((_SLOTS, reactions)),
        np.zeros(8, np.int64),
        np.zeros(2),
    )
    resumes = False
    while (outcome := _run(rules, leaves, float(most), rng, record, memory, resumes, watch)) == _UNSURE:
        slot, resumes = memory.whole[-1], True
        memory.unsure_states[slot], memory.exact_rates[slot] = (
            memory.state,
            exact_rates(tuple(memory.state.tolist())),
        )
    if outcome == _TOO_LONG:
        raise RunTooLong(f"A run was still going after {most:,} events")


@inlined
def _has_rates(rules: _Rules, state: Ints, stack: Floats, rates: Floats) -> bool:
    """Write the rates in floats. False if one may be invalid."""
    for kind in range(rates.size):
        rate, error = programs.run(rules.program, kind, state, stack)
        rates[kind] = rate = 0.0 if abs(rate) <= error else rate
        source = rules.sources[kind]
        if not (0 <= rate < np.inf and error < np.inf) or (rate and source >= 0 and not state[source]):
            return False
    return True


@kernel
def _has_exact_rates(memory: _Memory) -> bool:
    """Write the exact rates, if they have been worked out. The last of `memory.whole` becomes their slot."""
    slot = 0
    for count in memory.state:
        slot = (slot * 31 + count) % _SLOTS
    memory.whole[-1] = slot
    for species in range(memory.state.size):
        if memory.unsure_states[slot, species] != memory.state[species]:
            return False
    for kind in range(memory.rates.size):
        memory.rates[kind] = memory.exact_rates[slot, kind]
    return True


@kernel
def _run(
    rules: _Rules,
    leaves: int,
    most_events: float,
    rng: np.random.Generator,
    record: Record,
    memory: _Memory,
    resumes: bool,
    watch: Floats,
) -> int:
    state, counts, rates, departures, whole = (
        memory.state,
        memory.counts,
        memory.rates,
        memory.departures,
        memory.whole,
    )
    row, cases, gone, come, seen, beyond = whole[1], whole[2], whole[3], whole[4], whole[5], whole[6]
    now, over_since = memory.real[0], memory.real[1]
    for run in range(whole[0], record.peak.size):
        if not resumes:
            cases = 0
            for species in range(state.size):
                state[species] = record.starts[record.start[run], species]
                cases += state[species] * rules.is_infected[species]
            gone, come = 0, state[rules.delayed] * (rules.stay < np.inf)
            departures[:come] = rules.stay
            now, over_since, seen, beyond = 0.0, np.inf, 0, 0
        resumes = False
        while True:
            if not (_has_rates(rules, state, memory.stack, rates) or _has_exact_rates(memory)):
                whole[0], whole[1], whole[2], whole[3] = run, row, cases, gone
                whole[4], whole[5], whole[6] = come, seen, beyond
                memory.real[0], memory.real[1] = now, over_since
                return _UNSURE
            counts[:] = peaking = unfinished = 0
            for species in range(state.size):
                counts[rules.compartment[species]] += state[species]
                peaking += state[species] * rules.in_peak[species]
                unfinished += state[species] * rules.keeps_going[species]
            over_since = np.inf if unfinished else min(over_since, now)
            total = entering = 0.0
            for kind in range(rates.size):
                total += rates[kind]
                entering += rates[kind] * rules.restarts[kind]
            due = departures[gone] if gone < come else np.inf
            later = min(now + rng.standard_exponential() / total if total else np.inf, due)
            seen = record_state(record, run, row, seen, now, later, counts, peaking)
            row, is_past = row + 1, seen == record.times.size
            beyond += is_past or record.times[seen] == np.inf
            if interrupted(watch, 1):
                return _FINISHED
            if beyond > most_events:
                if leaves == _AFTER_EVENTS:
                    break
                return _TOO_LONG
            is_over = rules.has_cycles and not unfinished and not entering
            if later == np.inf or (is_past and is_over and leaves != _AFTER_EVENTS):
                break
            if is_past and leaves == _AT_LAST_TIME:
                over_since = np.nan if unfinished else over_since
                break
            now = later
            if now == due:
                kind, gone = rates.size, gone + 1
            else:
                kind, left = 0, rng.random() * total
                for candidate in range(rates.size):
                    if rates[candidate] and left >= 0:
                        kind, left = candidate, left - rates[candidate]
                if rules.stay < np.inf and rules.changes[kind, rules.delayed] > 0:
                    departures[come], come = now + rules.stay, come + 1
            cases += rules.cases[kind]
            for species in range(state.size):
                state[species] += rules.changes[kind, species]
        record.final_size[run], record.duration[run] = cases, over_since
        for species in range(state.size * (record.ends.size > 0)):
            record.ends[run, species] = state[species]
    return _FINISHED

"""Gillespie's direct method for any reaction network, in which one species may have a fixed holding time."""

import math
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.structure import has_cycles
from markovsir.epidemic.epidemic import Epidemic
from markovsir.expressions import programs
from markovsir.expressions.programs import Program
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.simulation import sir
from markovsir.simulation.record import Record, RunTooLong, Simulator, record_state

_SECONDS_PER_EVENT, _SECONDS_PER_INSTRUCTION = 4e-8, 5e-9
#: If the network has cycles, a run may never end. These limit its events after the last time that was asked
#: for or, if none was, in all. Both limits grow by the third number for each person.
_EVENTS_BEYOND_TIMES, _EVENTS_WITHOUT_TIMES, _EVENTS_PER_PERSON = 10**5, 2 * 10**7, 100
_FINISHED, _BAD_RATE, _TOO_LONG = range(3)


class _Rules(NamedTuple):
    program: Program
    start: Ints
    #: For each reaction.
    sources: Ints
    targets: Ints
    infects: Mask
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


def simulator(epidemic: Epidemic[ReactionChain]) -> Simulator:
    chain, roles, rates = epidemic.chain, epidemic.roles, epidemic.chain.rates
    if coefficients := _as_textbook_sir(epidemic):
        return sir.simulator(
            chain.initial[0], chain.initial[1], *coefficients, ends_with_everybody=not roles.recovers
        )
    species, delay, reactions = np.arange(len(roles.species)), chain.network.delay, len(rates.reactions)
    compartment = np.zeros(species.size, np.int64)
    for number, members in enumerate(roles.compartments.values()):
        compartment[list(members)] = number
    sources, targets = np.array(roles.moves[:reactions]).T.copy()
    rules = _Rules(
        rates.program,
        np.array(chain.initial),
        sources,
        targets,
        roles.infects[:reactions],
        compartment,
        np.isin(species, roles.totals["I"]),
        np.isin(species, roles.infected),
        np.isin(species, roles.unfinished),
        delay.source if delay else 0,
        float(rates.fixed_stay) if delay else math.inf,
        has_cycles(rates.possible_moves),
    )
    length = 1 + chain.population * (species.size - 1) / 2
    return Simulator(
        partial(_fill, epidemic, rules, False),
        length,
        length * (_SECONDS_PER_EVENT + _SECONDS_PER_INSTRUCTION * rates.program.codes.size),
        epidemic.compartments,
        tuple(
            name
            for name, members in roles.compartments.items()
            if members and set(members) <= set(roles.totals["I"])
        ),
        partial(_fill, epidemic, rules, True),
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


def _fill(
    epidemic: Epidemic[ReactionChain],
    rules: _Rules,
    cuts_off: bool,
    rng: np.random.Generator,
    record: Record,
    watch: Floats,
) -> None:
    population, most = epidemic.chain.population, math.inf
    if rules.has_cycles:
        most = (
            _EVENTS_BEYOND_TIMES if record.times.size else _EVENTS_WITHOUT_TIMES
        ) + _EVENTS_PER_PERSON * population
    state, counts = np.zeros_like(rules.start), np.zeros(len(epidemic.compartments), np.int64)
    buffers = (
        np.zeros(rules.sources.size),
        rules.program.new_stack(),
        np.zeros(population + 1 if epidemic.chain.network.delay else 1),
    )
    outcome = _run(rules, cuts_off, float(most), rng, record, state, counts, *buffers, watch)
    if outcome == _BAD_RATE:
        raise epidemic.chain.rates.fault_in(state.tolist())
    if outcome == _TOO_LONG:
        raise RunTooLong(
            f"A run was still going after {most:,} events. Give times=, and runs stop at the last of them."
        )


@kernel
def _total_rate(rules: _Rules, state: Ints, stack: Floats, rates: Floats) -> tuple[float, float]:
    """The total rate of all transitions, and that of those into a species that keeps the epidemic going.

    Both are NaN if any rate is invalid. The single rates are written to `rates`.
    """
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
    """`departures` is the queue of the times at which people leave the delayed species."""
    row = 0
    for run in range(record.peak.size):
        cases = 0
        for species in range(state.size):
            state[species] = rules.start[species]
            cases += state[species] * rules.is_infected[species]
        gone, come = 0, state[rules.delayed] * (rules.stay < np.inf)
        departures[:come] = rules.stay
        now, over_since, seen, beyond = 0.0, np.inf, 0, 0
        while True:
            counts[:] = peaking = unfinished = 0
            for species in range(state.size):
                counts[rules.compartment[species]] += state[species]
                peaking += state[species] * rules.in_peak[species]
                unfinished += state[species] * rules.keeps_going[species]
            over_since = np.inf if unfinished else min(over_since, now)
            total, entering = _total_rate(rules, state, stack, rates)
            if total != total:
                return _BAD_RATE
            due = departures[gone] if gone < come else np.inf
            later = min(now + rng.standard_exponential() / total if total else np.inf, due)
            seen = record_state(record, run, row, seen, now, later, counts[:-1], peaking)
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
                source, target, gone = rules.delayed, rules.delayed + 1, gone + 1
            else:
                kind, left = 0, rng.random() * total
                for candidate in range(rates.size):
                    if rates[candidate] and left >= 0:
                        kind, left = candidate, left - rates[candidate]
                source, target, cases = rules.sources[kind], rules.targets[kind], cases + rules.infects[kind]
                if target == rules.delayed and rules.stay < np.inf:
                    departures[come], come = now + rules.stay, come + 1
            state[source], state[target] = state[source] - 1, state[target] + 1
        record.final_size[run], record.duration[run] = cases, over_since
    return _FINISHED

"""The simulator of any reaction network in continuous time. It does what `gillespie_kernel` cannot do in floats."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache, partial
from typing import NoReturn

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains import triggers
from markovsir.chains.chain import Hidden
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.schedule import Schedule
from markovsir.chains.structure import has_cycles
from markovsir.epidemic import words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel, TooLarge
from markovsir.runtime.kernels import STOP
from markovsir.simulation import gillespie_kernel as kernel
from markovsir.simulation import sir
from markovsir.simulation.counting import Counting
from markovsir.simulation.firing import Firing
from markovsir.simulation.gillespie_kernel import EventMemory, EventRules
from markovsir.simulation.outcomes import lacking_outcomes
from markovsir.simulation.record import Record, RunTooLong, Simulator
from markovsir.simulation.regimes import Regime, Regimes

_SECONDS_PER_EVENT, _SECONDS_PER_INSTRUCTION = 4e-8, 5e-9
#: If the network has cycles, a run may never end. These limit its events after the last time that was asked
#: for or, if none was, in all. Both limits grow by the third number for each person.
_EVENTS_BEYOND_TIMES, _EVENTS_WITHOUT_TIMES, _EVENTS_PER_PERSON = 10**5, 2 * 10**7, 100
_MOST_PIECES_TO_GO_ON = 5000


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
    instructions = regimes.table(1).program.starts[len(network.reactions)]
    fill = partial(_fill, epidemic, rules, regimes, (cases, *logged), lru_cache(2**16)(_exact_rates))
    return Simulator(
        partial(fill, kernel.WHEN_OVER, None),
        length,
        length * (_SECONDS_PER_EVENT + _SECONDS_PER_INSTRUCTION * instructions),
        partial(fill, kernel.AT_LAST_TIME, None),
        (lambda states: partial(fill, kernel.AFTER_EVENTS, states - 1)) if rules.may_go_on else None,
        partial(_counting, epidemic, regimes),
        len(logged),
    )


def _rules(epidemic: Epidemic[ReactionChain], counters: tuple[Hidden, ...]) -> EventRules:
    chain, roles, network = epidemic.chain, epidemic.roles, epidemic.chain.network
    species, delay = np.arange(len(roles.species)), network.delay
    delayed = delay.source if delay else 0
    changes = network.changes[:, : species.size]
    moves = [*(each.moves for each in network.reactions), [(delayed, delayed + 1)]]
    counting = Counting.of(roles, species.size, moves, counters)
    has_end = "duration" not in lacking_outcomes(epidemic)
    return EventRules(
        sources=np.array([each.source for each in network.reactions]),
        vanishes=np.array(
            [not (network.is_conservative or each.needs or each.source < 0) for each in network.reactions]
        ),
        restarts=changes @ counting.keeps_going > 0,
        changes=np.vstack([changes, (species == delayed + 1) * 1 - (species == delayed)]),
        counting=counting,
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
    is_usual = list(roles.compartments.items()) == usual and roles.susceptible == (0,)
    if not (is_usual and roles.infected == stages.stages == (1,)):
        return None
    infection, recovery = stages.infection[0], stages.leaving[0]
    if not (isinstance(infection, Fraction) and isinstance(recovery, Fraction)):
        return None
    is_in_range = all(not rate or 1e-150 < rate < 1e150 for rate in (infection, recovery))
    return (float(infection), float(recovery)) if is_in_range else None


def _exact_rates(rates: Rates, state: tuple[int, ...]) -> Floats:
    """The rates, rounded from their exact values. An invalid one is refused."""
    found = np.full(len(rates.reactions), np.nan)
    if refusal := rates.settle(list(state), found):
        raise InvalidModel(refusal)
    return found


def _fill(
    epidemic: Epidemic[ReactionChain],
    rules: EventRules,
    regimes: Regimes,
    counters: tuple[Hidden, ...],
    exact_rates: Callable[[Rates, tuple[int, ...]], Floats],
    leaves: int,
    events: int | None,
    rng: np.random.Generator,
    record: Record,
    watch: Floats,
) -> None:
    population, species, reactions = (
        epidemic.chain.population,
        rules.counting.compartment.size,
        rules.sources.size,
    )
    most = events or math.inf
    if rules.may_go_on and not events:
        most = _EVENTS_BEYOND_TIMES if record.times.size else _EVENTS_WITHOUT_TIMES
        most += _EVENTS_PER_PERSON * population
    own_state, own_counters = np.zeros(species, np.int64), np.zeros(len(counters), np.int64)
    memory = EventMemory(
        state=own_state,
        counters=own_counters,
        counts=rules.counting.new_counts(),
        rates=np.zeros(reactions),
        firing=Firing.of(epidemic.chain.network.triggers, own_state, own_counters, slack=0.0),
        departures=np.zeros(population + 1 if epidemic.chain.network.delay else 1),
        unsure_states=np.full((kernel.SLOTS, species + 1), -1, np.int64),
        exact_rates=np.zeros((kernel.SLOTS, reactions)),
        whole=np.zeros(kernel.SLOT + 1, np.int64),
        real=np.zeros(kernel.BEYOND + 1),
    )
    table, resumes = regimes.table(1), False
    stack = table.program.new_stack()
    while outcome := kernel.run_events(
        rules, table, leaves, float(most), rng, record, memory, stack, resumes, watch
    ):
        resumes, piece, now = True, memory.whole[kernel.PIECE], memory.real[kernel.NOW]
        if watch[STOP]:
            return
        if outcome == kernel.LACKS_PIECE:
            if leaves == kernel.AFTER_EVENTS and piece > rules.free_pieces + _MOST_PIECES_TO_GO_ON:
                raise TooLarge(
                    f"A run was still going at the time {now:.4g}, after {piece:,} breakpoints, and may never settle. "
                    "Ask for value_at(times), or give simulate the times."
                )
            table = regimes.table(piece + 1)
            stack = table.program.new_stack()
            continue
        regime, state = regimes.listed[table.regimes[piece]], memory.state.tolist()
        if outcome == kernel.UNSURE:
            slot = memory.whole[kernel.SLOT]
            memory.exact_rates[slot] = exact_rates(regime.constant_rates, tuple(state))
            memory.unsure_states[slot] = *state, table.regimes[piece]
        elif outcome == kernel.UNSURE_OF_TRIGGERS:
            _fire_exactly(regime, counters, memory)
        elif outcome == kernel.INVALID:
            _refuse_rates(regime, state, rules.origin + now)
        elif outcome == kernel.EXPLODES:
            raise TooLarge(
                f"A run had grown to {regime.network.shown(state)} by the time {now:.4g}, so this model explodes or "
                "grows without end. Ask for earlier times, or limit its growth, as with a rate of death that rises "
                "with the count."
            )
        elif rules.is_timed:
            raise RunTooLong(f"A run was still going at the time {now:.4g}")
        else:
            raise RunTooLong(f"A run was still going after {most:,} events")


def _fire_exactly(regime: Regime, counters: tuple[Hidden, ...], memory: EventMemory) -> None:
    network, held, is_condition = regime.network, memory.firing.held, memory.firing.assigned < 0
    before = after = np.append(memory.state, memory.counters)[:, None]
    if memory.whole[kernel.TRIGGERS] == kernel.TO_FIRE:
        after = triggers.fired(network, counters, before, held[is_condition, None])
    memory.state[:], memory.counters[:] = np.split(after[:, 0], [memory.state.size])
    held[is_condition] = triggers.truths(network, after)[:, 0]
    memory.whole[kernel.TRIGGERS] = kernel.SETTLED
    memory.whole[kernel.IS_NEW] |= (after != before).any()


def _refuse_rates(regime: Regime, state: list[int], time: float) -> NoReturn:
    try:
        _exact_rates(Schedule(regime.rates).rates_at(Fraction(time)), tuple(state))
    except InvalidModel as cause:
        raise InvalidModel(f"At t = {time:.6g}: {cause}") from None
    raise InvalidModel(
        f"Near t = {time:.6g}, where {regime.network.shown(state)}, a rate has no bound that floats can show, so it "
        "cannot be simulated. Keep its divisors away from 0, or ask only for earlier times."
    )

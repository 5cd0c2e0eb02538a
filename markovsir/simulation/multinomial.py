"""Runs of a reaction network in steps, each of which makes the draws that `chains/stepping.py` describes."""

import math
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains import siphons
from markovsir.chains.chain import Hidden
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.chains.stepping import LINEAR, SLACK
from markovsir.chains.structure import BIRTH, has_cycles
from markovsir.epidemic.epidemic import Epidemic
from markovsir.epidemic.words import CASES
from markovsir.errors import InvalidModel
from markovsir.expressions import programs, trees
from markovsir.expressions.pieces import TIME
from markovsir.expressions.programs import Program
from markovsir.expressions.signs import Sign, sign_of
from markovsir.runtime.kernels import inlined, interrupted, kernel
from markovsir.simulation.counting import Counting, begin_run, write_counts
from markovsir.simulation.firing import UNDECIDED, Firing, fire, trigger_expressions
from markovsir.simulation.record import Record, RunTooLong, Simulator, record_state

_SECONDS_PER_DRAW, _SECONDS_PER_INSTRUCTION = 6e-8, 5e-9
#: A run that may never end has at most so many steps after the last time that was asked for or, if none was, in all.
_STEPS_BEYOND_TIMES, _STEPS_WITHOUT_TIMES = 10**5, 10**7
_FINISHED, _BAD_HAZARD, _BAD_TRIGGER, _TOO_LONG = range(4)
_MOST_PROBABLE, _MOST_PEOPLE = 1 + 10 * float(SLACK), 2.0**53
#: The kernel cannot hand a trigger over to exact arithmetic, so it rounds a value whose error is at most this.
_TRIGGER_SLACK = 0.49


class _StepRules(NamedTuple):
    #: The hazards, the condition that the epidemic is over, and the expressions of the triggers. After the species, a
    #: state has the number of steps.
    program: Program
    #: For each exit: its source, and where its ways begin.
    sources: Ints
    ways: Ints
    #: What each way adds to the state.
    changes: Ints
    counting: Counting
    is_linear: bool
    awaits_triggers: bool
    #: The steps after which nothing depends on the time, and whether a run is left once the epidemic is over.
    timed_steps: float
    is_left: bool


class _StepMemory(NamedTuple):
    #: The state at the start of the step, and after its draws.
    state: Ints
    after: Ints
    counters: Ints
    counts: Ints
    hazards: Floats
    firing: Firing
    stack: Floats


def simulator(epidemic: Epidemic[SteppedChain], logged: tuple[Hidden, ...] = ()) -> Simulator:
    chain, roles = epidemic.chain, epidemic.roles
    stepping, network, species = chain.stepping, chain.continuous.schedule.network, chain.stepping.species
    counters = (Hidden(CASES, stepping.infecting, entered=roles.infected), *logged)
    time = trees.total(chain.time, trees.product(chain.step, species))
    try:
        over = epidemic.over.tree
    except InvalidModel:  # A model need not be an epidemic.
        over = Fraction(0)
    over = trees.substituted(over, {k: _strictly(chain, k, species) for k, _ in network.indicators})
    hazards = [hazard for exit in stepping.exits for hazard in exit.hazards]
    expressions = [*hazards, over, *trigger_expressions(network.triggers)]
    reactions = [each for exit in stepping.exits for each in exit.reactions]
    rules = _StepRules(
        Program.of([trees.bound(each, {TIME: time}) for each in expressions]),
        np.array([exit.source for exit in stepping.exits], np.int64),
        np.cumsum([0, *(len(exit.reactions) for exit in stepping.exits)]),
        np.array([chain.change_of(each)[:species] for each in reactions], np.int64).reshape(-1, species),
        Counting.of(roles, species, [each.moves for each in reactions], counters),
        stepping.rule == LINEAR,
        chain.awaiting is not None,
        float(chain.timed_steps),
        _is_left_when_over(epidemic),
    )
    length = 10 + 4 * math.log(chain.population + 2) * species / min(float(chain.step), 1)
    seconds = _SECONDS_PER_DRAW * len(reactions) + _SECONDS_PER_INSTRUCTION * rules.program.codes.size
    return Simulator(
        partial(_fill, chain, rules, False, 0),
        length,
        length * seconds,
        partial(_fill, chain, rules, True, 0),
        lambda rows: partial(_fill, chain, rules, False, rows),
        partial(simulator, epidemic),
        len(logged),
    )


def _is_left_when_over(epidemic: Epidemic[SteppedChain]) -> bool:
    """Whether people may go on moving for ever once the epidemic is over, and it cannot start again."""
    chain, unfinished = epidemic.chain, frozenset(epidemic.roles.unfinished)
    *_, (_, rates) = chain.remaining_rates()
    if not unfinished or not siphons.is_siphon(chain.continuous, unfinished, rates):
        return False
    late = [
        move
        for reaction, form in zip(rates.network.reactions, rates.forms, strict=True)
        if reaction.source not in unfinished and sign_of(form, unfinished) != Sign.ZERO
        for move in reaction.moves
    ]
    is_endless = any(source == BIRTH for source, _ in late) or has_cycles(late) or rates.network.triggers
    return bool(is_endless or chain.timed_steps == math.inf)


def _strictly(chain: SteppedChain, indicator: int, timer: int) -> trees.Expression:
    """An indicator turns to 1 for good, so it is a condition on the number of steps."""
    return trees.Operation("<=", (Fraction(chain.first_step_of(indicator)), timer))


def _fill(
    chain: SteppedChain,
    rules: _StepRules,
    cuts_off: bool,
    rows: int,
    rng: np.random.Generator,
    record: Record,
    watch: Floats,
) -> None:
    """If `rows` is not 0, the runs go on from where they were left, for so many rows."""
    most = _STEPS_BEYOND_TIMES if record.times.size else _STEPS_WITHOUT_TIMES
    most = most if chain.has_cycles or chain.timed_steps == math.inf else 2**62
    state, after = np.zeros((2, chain.stepping.species + 1), np.int64)
    counters = np.zeros(len(rules.counting.begins), np.int64)
    firing = Firing.of(chain.continuous.network.triggers, state, counters, _TRIGGER_SLACK)
    counts, hazards = rules.counting.new_counts(), np.zeros(len(rules.changes))
    memory = _StepMemory(state, after, counters, counts, hazards, firing, rules.program.new_stack())
    outcome = _run(rules, cuts_off, rows, most, rng, record, memory, watch)
    if outcome == _TOO_LONG:
        raise RunTooLong(f"A run was still going after {most:,} steps")
    if outcome == _FINISHED:
        return
    time = chain.time + int(state[-1]) * chain.step
    column = np.pad(state[:-1], (0, len(chain.hidden)))[:, None]
    if outcome == _BAD_TRIGGER:
        chain.finished(column, firing.held[firing.assigned < 0, None], time)
    for exit in chain.stepping.exits:
        if exit.source == BIRTH or state[exit.source]:
            exit.at(time).checked_odds(column)
    raise InvalidModel(
        f"Where {chain.continuous.network.shown(state[:-1])} and t={float(time):g}, a count or a part of a rate or of "
        "a trigger is beyond what floats can tell."
    )


@kernel
def _poisson(rng: np.random.Generator, mean: float) -> int:
    """The arrivals of a process of rate 1 up to `mean`, many at a time (Knuth, 3.4.1). numba's sampler allocates."""
    count = 0
    while mean > 16:
        many = int(0.875 * mean)
        time = rng.standard_gamma(float(many))
        if time >= mean:
            return count + int(rng.binomial(many - 1, mean / time))
        count, mean = count + many, mean - time
    mean -= rng.standard_exponential()
    while mean > 0:
        count, mean = count + 1, mean - rng.standard_exponential()
    return count


@inlined
def _draw(rules: _StepRules, rng: np.random.Generator, memory: _StepMemory) -> int:
    """Adds the draws to `after` and to the counters. Returns whether anybody could move, or -1 for a bad hazard."""
    state, hazards, can_move = memory.state, memory.hazards, 0
    for exit in range(rules.sources.size):
        source, first, end = rules.sources[exit], rules.ways[exit], rules.ways[exit + 1]
        left = state[source] if source >= 0 else 1
        if not left:
            continue
        total = 0.0
        for way in range(first, end):
            hazard, error = programs.run(rules.program, way, state, memory.stack)
            hazards[way] = hazard = 0.0 if abs(hazard) <= error < np.inf else hazard
            if not 0 <= hazard < np.inf or error != error:
                return -1
            total += hazard
        if total > (_MOST_PEOPLE if source < 0 else _MOST_PROBABLE if rules.is_linear else np.inf):
            return -1
        if not total:
            continue
        can_move = 1
        if source < 0:
            left = _poisson(rng, total)
        else:
            left = rng.binomial(left, min(total, 1.0) if rules.is_linear else -math.expm1(-total))
        for way in range(first, end):
            later = 0.0
            for other in range(way + 1, end):
                later += hazards[other]
            taken = rng.binomial(left, hazards[way] / (hazards[way] + later)) if later and left else left
            left -= taken
            for species in range(rules.changes.shape[1] if taken else 0):
                memory.after[species] += taken * rules.changes[way, species]
            for counter in range(memory.counters.size):
                memory.counters[counter] += taken * rules.counting.counted[way, counter]
    return can_move


@kernel
def _fired(rules: _StepRules, memory: _StepMemory, only_notes: bool) -> bool:
    """Whether the triggers were valid, and floats could follow them."""
    first, state, counters = len(rules.changes) + 1, memory.state, memory.counters
    return (
        fire(memory.firing, rules.counting, rules.program, first, state, counters, memory.stack, only_notes)
        != UNDECIDED
    )


@kernel
def _run(
    rules: _StepRules,
    cuts_off: bool,
    rows: int,
    most_steps: int,
    rng: np.random.Generator,
    record: Record,
    memory: _StepMemory,
    watch: Floats,
) -> int:
    state, after, counters, counts = memory.state, memory.after, memory.counters, memory.counts
    counting, firing, program, stack = rules.counting, memory.firing, rules.program, memory.stack
    row, size, over = 0, counting.compartment.size, len(rules.changes)
    for run in range(record.peak.size):
        begin_run(counting, record.starts[record.start[run]], state, counters)
        state[size] = int(record.reached[run]) if rows else 0
        firing.held[:] = False
        if firing.held.size and not _fired(rules, memory, rows > 0 or not rules.awaits_triggers):
            return _BAD_TRIGGER
        over_since, seen, beyond = np.inf, 0, 0
        while True:
            step, cases = state[size], counters[0]
            peaking, _ = write_counts(counting, state, counters, counts)
            for species in range(size):
                after[species] = state[species]
            holds, error = programs.run(program, over, state, stack)
            after[size], is_over = step + 1, holds == 1 and error == 0
            over_since = min(over_since, step) if is_over else np.inf
            can_move = _draw(rules, rng, memory)
            if can_move < 0:
                return _BAD_HAZARD
            is_still = not can_move and step >= rules.timed_steps
            seen = record_state(
                record, run, row, seen, step, np.inf if is_still else step + 1, counts, peaking
            )
            row, is_past = row + 1, seen == record.times.size
            beyond += is_past or record.times[seen] == np.inf
            if interrupted(watch, 1):
                return _FINISHED
            if is_still or (beyond == rows if rows else is_past and is_over and rules.is_left):
                break
            if is_past and cuts_off:
                over_since = over_since if is_over else np.nan
                break
            if beyond > most_steps:
                return _TOO_LONG
            for species in range(size + 1):
                state[species] = after[species]
            if firing.held.size and not _fired(rules, memory, False):
                return _BAD_TRIGGER
        record.final_size[run], record.duration[run] = cases, over_since
        if record.reached.size:
            record.reached[run] = np.inf if is_still else step
            for species in range(size):
                record.ends[run, species] = state[species]
    return _FINISHED

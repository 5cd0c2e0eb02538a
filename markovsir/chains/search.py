"""Finding the states that a scheme can reach: breadth first, with a hash table of those found."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Indices, Ints, Numbers
from markovsir.chains.reactions import FloatRates, Scheme, fill_rates
from markovsir.chains.state_graph import Moves, Network
from markovsir.errors import InvalidModel, TooLarge
from markovsir.jobs.budget import Budget, Cost, in_bytes
from markovsir.jobs.dry_runs import growth_curve
from markovsir.jobs.running import UNWATCHED_SECONDS, Job
from markovsir.runtime.kernels import inlined, interrupted, kernel

_SECONDS_PER_STATE, _SECONDS_PER_INSTRUCTION = 3.5e-7, 5e-9
#: What the solvers go on to hold, beside the network.
_BYTES_PER_STATE = 130
#: States are numbered in 32 bits.
_MOST_STATES = 2**30
#: So many states are found in a moment. A forecast explores no more than about that, in so much memory.
_SAMPLE, _SAMPLE_BYTES = 100_000, 2e7
#: A forecast is lowered by this factor, so that a chain that just fits is not refused.
_CAUTION = 0.8
_DONE, _FULL, _UNSURE, _PAUSED = range(4)


class Exploration(NamedTuple):
    network: Network
    #: Why the network's rates are only stand-ins, if they are.
    refusal: str | None


class _Room(NamedTuple):
    states: Numbers
    moves: Moves
    #: Open addressing. A slot holds the number of a state, or -1.
    slots: Indices


def explore(scheme: Scheme, budget: Budget, roots: Ints | None = None) -> Exploration:
    """From the start, or from several roots, one per row."""
    size = _forecast(scheme, budget) if roots is None else len(roots)
    budget.admit(f"A chain of about {size:.2g} states", cost_of(scheme, size))
    # The forecast may be far too low, so the search always runs where Ctrl-C can stop it.
    cost = Cost(max(size, _SAMPLE), max(cost_of(scheme, size).seconds, UNWATCHED_SECONDS), 0)
    with Job(budget, "Finding the states", cost, prepares=True) as job:
        states, moves, refusal = _search(
            scheme, np.array([scheme.start]) if roots is None else roots, size, budget, job
        )
    if _only_lead_on(moves):  # As when all paths to a state are equally long.
        network = Network(states, moves, np.arange(len(states) + 1, dtype=np.int32), 0)
    else:
        numbers = np.arange(1 if roots is None else len(roots), dtype=np.int32)
        network = Network.arranged(states, moves, numbers, np.zeros(len(states), bool), budget)
    return Exploration(network, refusal)


def cost_of(scheme: Scheme, size: float) -> Cost:
    seconds = _SECONDS_PER_STATE + _SECONDS_PER_INSTRUCTION * (
        scheme.program.codes.size + scheme.changes.size / 2
    )
    memory = _BYTES_PER_STATE + 4 * len(scheme.start) + 12 * len(scheme.transitions)
    return Cost(size, size * seconds, size * memory)


def _forecast(scheme: Scheme, budget: Budget) -> float:
    """About how many states there are, so that a chain that is far too large is refused at once.

    Without subtraction, whether a rate is 0 depends only on which places are empty. The number of states then
    grows as a polynomial in the population, and is extrapolated from smaller ones.
    """
    most = math.comb(budget.population + len(scheme.start) - 1, len(scheme.start) - 1)
    if most < 20 * _SAMPLE and budget.allows(cost_of(scheme, most)):
        return float(most)
    if scheme.is_symbolic or scheme.operations & {"-", "log"}:
        return 1.0
    sample = min(_SAMPLE / 5, _SAMPLE_BYTES / cost_of(scheme, 1).memory)
    largest, scale, counted = max(scheme.initial), 0, [(0, 1)]
    while scale < largest and counted[-1][1] <= sample:
        scale = min(math.floor(1.4 * scale) + 1, largest)
        smaller = replace(scheme, initial=tuple(-(-count * scale // largest) for count in scheme.initial))
        try:
            with Job(budget, "Counting the states", cost_of(scheme, 1), prepares=True) as job:
                size = len(
                    _search(smaller, np.array([smaller.start]), counted[-1][1], budget, job, 10 * sample)[0]
                )
        except InvalidModel:  # The state that it names may not be one of the real population's.
            return float(counted[-1][1])
        if size > 5 * sample and len(counted) > 2:  # The search may have been cut short.
            break
        counted.append((sum(smaller.initial), size))
    if counted[-1][0] == budget.population:
        return float(counted[-1][1])
    return min(_CAUTION * growth_curve(*counted[-2], *counted[-1])(budget.population), min(most, 10**200))


def _search(
    scheme: Scheme, roots: Ints, expected: float, budget: Budget, job: Job, enough: float = math.inf
) -> tuple[Numbers, Moves, str | None]:
    kinds = len(scheme.transitions)
    states = roots.astype(np.int32 if budget.population < 2**31 else np.int64)
    room = _Room(
        states, Moves(np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0)), np.empty(0, np.int32)
    )
    rates, stack = np.zeros(kinds), scheme.program.new_stack()
    # How many states have had their moves listed, and how many have been found.
    tally, outcome, refusal = np.array([0, len(roots)]), _FULL, None
    most = min(int(budget.max_memory / cost_of(scheme, 1).memory), _MOST_STATES)
    while outcome != _DONE and tally[1] < enough:
        if outcome == _UNSURE:
            reason = scheme.settle(room.states[tally[0]].tolist(), rates)
            refusal = refusal or reason
        elif outcome == _FULL and len(room.states) > most + kinds:
            raise TooLarge(
                f"The chain has more than {most:,} states, and outgrew max_memory, which is "
                f"{in_bytes(budget.max_memory)}. Try a smaller population, fewer compartments or stages, "
                "or a higher max_memory."
            )
        elif outcome == _FULL:
            capacity = min(int(max(2 * len(room.states), 1.1 * expected)), most) + kinds + 1
            if enough == math.inf:
                so_far = cost_of(scheme, min(tally[1], most))
                budget.admit(f"Finding more than {tally[1]:,} states", so_far)
            room = _enlarged(room, int(tally[0]), int(tally[1]), capacity, kinds, job)
        task = partial(
            _walk, scheme.float_rates, scheme.changes, room, tally, stack, rates, outcome == _UNSURE
        )
        outcome = job.run(task, is_quick=outcome == _UNSURE or len(room.states) < _SAMPLE)
    size, (first, target, rate) = tally[0], room.moves
    return room.states[:size], Moves(first[: size + 1], target[: first[size]], rate[: first[size]]), refusal


def _enlarged(room: _Room, listed: int, found: int, capacity: int, kinds: int, job: Job) -> _Room:
    """Memory that is never written to costs nothing, so there is room for every transition of every state."""

    def extended(array: Numbers, used: int, length: int) -> Numbers:
        longer = np.empty((length, *array.shape[1:]), array.dtype)
        longer[:used] = array[:used]
        return longer

    first, target, rate = room.moves
    moves = Moves(
        extended(first, listed + 1, capacity + 1),
        extended(target, first[listed], capacity * kinds),
        extended(rate, first[listed], capacity * kinds),
    )
    slots = np.full(1 << (capacity * 3 // 2).bit_length(), -1, np.int32)
    larger = _Room(extended(room.states, found, capacity), moves, slots)
    job.run(partial(_fill_slots, larger, found), is_quick=found < _SAMPLE)
    return larger


@inlined
def _number(states: Numbers, slots: Indices, candidate: int) -> int:
    """The number of the state in this row. If no earlier row has it, that is the row's own."""
    key = np.uint64(0)
    for place in range(states.shape[1]):
        key = (key + np.uint64(states[candidate, place])) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)  # A key that is linear in the counts would cluster on a lattice.
    slot = np.int64(key >> np.uint64(32))
    while True:
        slot &= slots.size - 1
        if slots[slot] < 0:
            slots[slot] = candidate
        number, is_same = slots[slot], True
        for place in range(states.shape[1]):
            is_same &= states[number, place] == states[candidate, place]
        if is_same:
            return int(number)
        slot += 1


@kernel
def _fill_slots(room: _Room, count: int, watch: Floats) -> None:
    for state in range(count):
        _number(room.states, room.slots, state)
        if interrupted(watch, 0):
            break


@kernel
def _walk(
    float_rates: FloatRates,
    changes: Ints,
    room: _Room,
    tally: Ints,
    stack: Floats,
    rates: Floats,
    has_rates: bool,
    watch: Floats,
) -> int:
    """List the moves of one state after another, until Python is needed. It may hand in the first one's rates."""
    states, moves = room.states, room.moves
    listed, found, outcome = tally[0], tally[1], _DONE
    # After handing in rates Python waits for this directly, and must soon get to see a Ctrl-C.
    last = listed + _SAMPLE if has_rates else _MOST_STATES
    while listed < found and not interrupted(watch, 1):
        if listed > last:
            outcome = _PAUSED
            break
        if found + rates.size >= states.shape[0]:
            outcome = _FULL
            break
        if not has_rates and not fill_rates(float_rates, states[listed], stack, rates):
            outcome = _UNSURE
            break
        move, has_rates = moves.first[listed], False
        for kind in range(rates.size):
            if rates[kind] > 0:
                for place in range(states.shape[1]):
                    states[found, place] = states[listed, place] + changes[kind, place]
                target = _number(states, room.slots, found)
                moves.target[move], moves.rate[move] = target, rates[kind]
                move, found = move + 1, found + (target == found)
        listed += 1
        moves.first[listed] = move
    tally[0], tally[1] = listed, found
    return outcome


@kernel
def _only_lead_on(moves: Moves) -> bool:
    for state in range(moves.first.size - 1):
        for move in range(moves.first[state], moves.first[state + 1]):
            if moves.target[move] < state:
                return False
    return True

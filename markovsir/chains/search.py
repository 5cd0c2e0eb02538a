"""The search for the states that a reaction network can reach: breadth first, with a hash table of those found."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Indices, Ints, Numbers
from markovsir.chains.gating import stopped
from markovsir.chains.groups import FEWER_GROUPS, estimated_states, groups_of
from markovsir.chains.hashing import empty_slots, fill_slots, number_of
from markovsir.chains.quantities import NEVER, Condition
from markovsir.chains.rates import FloatRates, Rates, fill_rates
from markovsir.chains.state_graph import Edges, Exploration, StateGraph
from markovsir.chains.structure import ways_to_place
from markovsir.errors import InvalidModel, TooLarge
from markovsir.jobs.budget import Budget, in_bytes
from markovsir.jobs.costs import Cost
from markovsir.jobs.dry_runs import growth_curve
from markovsir.jobs.running import UNWATCHED_SECONDS, Job
from markovsir.runtime.kernels import inlined, interrupted, kernel

_SECONDS_PER_STATE, _SECONDS_PER_INSTRUCTION = 3.5e-7, 5e-9
#: The memory that a solver needs for each state, in addition to the graph.
_BYTES_PER_STATE = 130
#: States are numbered in 32 bits.
_MOST_STATES = 2**30
#: A forecast of the number of states searches at most about this many states, in this many bytes.
_SAMPLE, _SAMPLE_BYTES = 100_000, 2e7
#: A forecast is lowered by this factor, so that a chain that just fits is not refused.
_CAUTION = 0.8
#: The tables for a chain of many groups have room for this multiple of the forecast.
_ROOM_FOR_GROUPS = 6
#: For a state whose rates the kernel leaves to Python: in numbers, and with symbols, which it leaves in every state.
_SECONDS_TO_SETTLE, _SECONDS_IN_SYMBOLS = 5e-5, 3e-4
_DONE, _FULL, _UNSURE, _PAUSED = range(4)


class Found(NamedTuple):
    """States in the order in which they were found, one per row, and the edges between them."""

    states: Numbers
    edges: Edges
    refusal: str | None


class _Tables(NamedTuple):
    states: Numbers
    edges: Edges
    slots: Indices


def explore(rates: Rates, roots: Ints, budget: Budget, stop: Condition, *, is_plain: bool) -> Exploration:
    """The graph of the states that some distinct roots, one per row, can reach. Those that meet `stop` are absorbing.

    Only the size of a plain network, without counters, births or deaths, can be foreseen.
    """
    initial, remedy = tuple(roots[0].tolist()), ""
    if groups := groups_of(rates):
        # A condition other than that some species are empty may leave few of the states.
        is_whole = all(each.sign < 0 and each.threshold <= 0 for each in stop.comparisons)
        size, remedy = _CAUTION * estimated_states(groups, initial) if is_whole else 1.0, FEWER_GROUPS
    else:
        size = _forecast(rates, initial, budget) if is_plain else 1.0
    budget.admit(f"A chain of about {size:.2g} states", cost_of(rates, size), remedy)
    # The estimate for groups is low, and tables that must grow are slow.
    return explore_from(rates, roots, budget, stop, size * _ROOM_FOR_GROUPS if groups else size)


def explore_from(
    rates: Rates, roots: Ints, budget: Budget, stop: Condition = NEVER, size: float = 0
) -> Exploration:
    """Like `explore`, where about `size` states are expected."""
    size = max(size, len(roots))
    # The forecast may be far too low, so the search always runs where Ctrl-C can stop it.
    cost = Cost(max(size, _SAMPLE), max(cost_of(rates, size).seconds, UNWATCHED_SECONDS), 0)
    with Job(budget, "Finding the states", cost, prepares=True) as job:
        states, edges, refusal = search(rates, roots, stop, size, budget, job)
    return Exploration(graph_of(states, edges, len(roots), budget), refusal)


def graph_of(states: Numbers, edges: Edges, roots: int, budget: Budget) -> StateGraph:
    """From the states in the order in which a search has found them. The first so many are its roots."""
    numbers = np.arange(roots, dtype=np.int32)
    if _only_lead_on(edges):  # This is so when all paths to a state are equally long.
        return StateGraph(states, edges, np.arange(len(states) + 1, dtype=np.int32), numbers)
    return StateGraph.arranged(states, edges, numbers, budget)


def cost_of(rates: Rates, size: float) -> Cost:
    """The cost of finding `size` states, and of holding them in a solver."""
    network = rates.network
    seconds = _SECONDS_PER_STATE + _SECONDS_PER_INSTRUCTION * (
        rates.program.codes.size + network.changes.size / 2
    )
    memory = _BYTES_PER_STATE + 4 * len(network.species) + 12 * len(network.reactions)
    return Cost.of(size, seconds, size * memory)


def _forecast(rates: Rates, initial: tuple[int, ...], budget: Budget) -> float:
    """About how many states there are, so that a chain that is far too large is refused at once.

    Without subtraction, whether a rate is 0 depends only on which species are empty. The number of states then
    grows as a polynomial in the population, and is extrapolated from smaller populations.
    """
    population = sum(initial)
    most = ways_to_place(population, len(initial))
    if most < 20 * _SAMPLE and budget.allows(cost_of(rates, most)):
        return float(most)
    if rates.is_symbolic or not rates.vanishes_only_when_empty:
        return 1.0
    sample = min(_SAMPLE / 5, _SAMPLE_BYTES / cost_of(rates, 1).memory)
    largest, scale, counted = max(initial), 0, [(0, 1)]
    while scale < largest and counted[-1][1] <= sample:
        scale = min(math.floor(1.4 * scale) + 1, largest)
        smaller = [-(-count * scale // largest) for count in initial]
        try:
            with Job(budget, "Counting the states", cost_of(rates, 1), prepares=True) as job:
                size = len(
                    search(rates, np.array([smaller]), NEVER, counted[-1][1], budget, job, 10 * sample).states
                )
        except InvalidModel:  # The state that it names may not be one of the real population's.
            return float(counted[-1][1])
        if size > 5 * sample and len(counted) > 2:  # The search may have been cut short.
            break
        counted.append((sum(smaller), size))
    if counted[-1][0] == population:
        return float(counted[-1][1])
    return min(_CAUTION * growth_curve(*counted[-2], *counted[-1])(population), min(most, 10**200))


def search(
    rates: Rates,
    roots: Ints,
    stop: Condition,
    expected: float,
    budget: Budget,
    job: Job,
    enough: float = math.inf,
) -> Found:
    """Search from distinct roots, one per row, until all states, or `enough` states, are found."""
    rates, stop = stopped(rates, stop)
    changes, reactions = rates.network.changes, len(rates.reactions)
    states = roots.astype(np.int32 if roots.sum(axis=1).max() < 2**30 else np.int64, order="C")
    tables = _Tables(
        states, Edges(np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0)), np.empty(0, np.int32)
    )
    row, stack = np.zeros(reactions), rates.program.new_stack()
    stops = stop.inequalities(roots.shape[1]), stop.clause_ends
    # How many states have had their edges listed, and how many have been found.
    tally, outcome, refusal = np.array([0, len(roots)]), _FULL, None
    most = min(int(budget.max_memory / cost_of(rates, 1).memory), _MOST_STATES)
    settled = 0
    while outcome != _DONE and tally[1] < enough:
        if outcome == _UNSURE:
            reason = rates.settle(tables.states[tally[0]].tolist(), row)
            refusal, settled = refusal or reason, settled + 1
            job.check_seconds(settled * (_SECONDS_IN_SYMBOLS if rates.is_symbolic else _SECONDS_TO_SETTLE))
        elif outcome == _FULL and len(tables.states) > most + reactions:
            raise TooLarge(
                f"The chain has more than {most:,} states, and outgrew max_memory, which is "
                f"{in_bytes(budget.max_memory)}. Try a smaller population, fewer compartments or stages, "
                "or a higher max_memory."
            )
        elif outcome == _FULL:
            capacity = min(int(max(2 * len(tables.states), 1.1 * expected)), most) + reactions + 1
            if enough == math.inf:
                budget.admit(f"Finding more than {tally[1]:,} states", cost_of(rates, min(tally[1], most)))
            tables = _enlarged(tables, int(tally[0]), int(tally[1]), capacity, reactions, job)
        task = partial(
            _list_edges, rates.float_rates, changes, stops, tables, tally, stack, row, outcome == _UNSURE
        )
        outcome = job.run(task, is_quick=outcome == _UNSURE or len(tables.states) < _SAMPLE)
    size, (first, target, rate) = tally[0], tables.edges
    return Found(
        tables.states[:size], Edges(first[: size + 1], target[: first[size]], rate[: first[size]]), refusal
    )


def _enlarged(tables: _Tables, listed: int, found: int, capacity: int, reactions: int, job: Job) -> _Tables:
    """Memory that is never written to costs nothing, so there is room for every transition of every state."""

    def longer_copy(array: Numbers, used: int, length: int) -> Numbers:
        longer = np.empty((length, *array.shape[1:]), array.dtype)
        longer[:used] = array[:used]
        return longer

    first, target, rate = tables.edges
    edges = Edges(
        longer_copy(first, listed + 1, capacity + 1),
        longer_copy(target, first[listed], capacity * reactions),
        longer_copy(rate, first[listed], capacity * reactions),
    )
    larger = _Tables(longer_copy(tables.states, found, capacity), edges, empty_slots(capacity))
    job.run(partial(fill_slots, larger.states, larger.slots, found), is_quick=found < _SAMPLE)
    return larger


@inlined
def _meets(inequalities: Ints, clause_ends: Ints, state: Numbers) -> bool:
    first = 0
    for end in clause_ends:
        holds = True
        for row in range(first, end):
            value = inequalities[row, state.size]
            for species in range(state.size):
                value += inequalities[row, species] * state[species]
            holds &= value >= 0
        if holds:
            return True
        first = end
    return False


@kernel
def _list_edges(
    float_rates: FloatRates,
    changes: Ints,
    stops: tuple[Ints, Ints],
    tables: _Tables,
    tally: Ints,
    stack: Floats,
    rates: Floats,
    has_rates: bool,
    watch: Floats,
) -> int:
    """List the edges of each state in turn, until Python is needed. If `has_rates`, the first state's are given."""
    states, edges = tables.states, tables.edges
    listed, found, outcome = tally[0], tally[1], _DONE
    # A call with given rates runs in the caller's thread, so it must return soon for Ctrl-C to be seen.
    last = listed + _SAMPLE if has_rates else _MOST_STATES
    while listed < found and not interrupted(watch, 1):
        if listed > last:
            outcome = _PAUSED
            break
        if found + rates.size >= states.shape[0]:
            outcome = _FULL
            break
        if _meets(stops[0], stops[1], states[listed]):
            rates[:] = 0
        elif not has_rates and not fill_rates(float_rates, states[listed], stack, rates):
            outcome = _UNSURE
            break
        edge, has_rates = edges.first[listed], False
        for reaction in range(rates.size):
            if rates[reaction] > 0:
                for species in range(states.shape[1]):
                    states[found, species] = states[listed, species] + changes[reaction, species]
                target = number_of(states, tables.slots, found)
                edges.target[edge], edges.rate[edge] = target, rates[reaction]
                edge, found = edge + 1, found + (target == found)
        listed += 1
        edges.first[listed] = edge
    tally[0], tally[1] = listed, found
    return outcome


@kernel
def _only_lead_on(edges: Edges) -> bool:
    for state in range(edges.first.size - 1):
        for edge in range(edges.first[state], edges.first[state + 1]):
            if edges.target[edge] < state:
                return False
    return True

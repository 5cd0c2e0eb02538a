"""The bridge of SIR, written down without a search: a box in (infections, recoveries)."""

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import kernel
from markovsir.solvers.transition_probability.bridges import Bridge


def box(
    susceptible: int, infected: int, infections: int, recoveries: int, infection: float, recovery: float
) -> Bridge | None:
    """The bridge of these events, at the rates infection * S * I and recovery * I. None if they cannot happen."""
    if (infections and not (infection and infected)) or (recoveries and not recovery):
        return None
    most = (infections + 1) * (recoveries + 1)
    first, sources, rates = np.empty(most + 1, np.int64), np.empty(2 * most, np.int64), np.empty(2 * most)
    exits, leaks = np.empty(most), np.empty(most)
    arrays = first, sources, rates, exits, leaks
    size = _fill(susceptible, infected, infections, recoveries, infection, recovery, *arrays)
    moves = first[size]
    return Bridge(
        first[: size + 1], sources[:moves], rates[:moves], exits[:size], leaks[:size], 0, size - 1, True
    )


@kernel
def _fill(
    susceptible: int,
    infected: int,
    infections: int,
    recoveries: int,
    infection: float,
    recovery: float,
    first: Ints,
    sources: Ints,
    rates: Floats,
    exits: Floats,
    leaks: Floats,
) -> int:
    """Number the states by their events, then by their infections k. Somebody is infected in all but the last."""
    state = move = 0
    before = low_before = 0  # With one event fewer, the state with k >= low_before infections is before + k.
    last = infections + recoveries
    for events in range(last + 1):
        low = infections if events == last else max(0, events - recoveries, (events - infected + 2) // 2)
        here = state - low
        for k in range(low, min(events, infections) + 1):
            s, i = float(susceptible - k), float(infected + 2 * k - events)
            first[state] = move
            if k > low_before:
                sources[move], rates[move] = before + k - 1, infection * (s + 1) * (i - 1)
                move += 1
            if k < events:
                sources[move], rates[move] = before + k, recovery * (i + 1)
                move += 1
            overshoots = events - k == recoveries or (i == 1 and events + 1 < last)
            exits[state] = (infection * s + recovery) * i
            leaks[state] = (infection * s * (k == infections) + recovery * overshoots) * i
            state += 1
        before, low_before = here, low
    first[state] = move
    return state

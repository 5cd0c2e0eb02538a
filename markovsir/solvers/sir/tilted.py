"""The chain in extended-range floats, with each path weighed by exp(-ct): far tails, moments and Laplace transforms.

A state's *weight* is the time spent in it, discounted at the rate c:

    weight = (rate of recovery * weight before it + rate of infection * weight before it) / (q + c),

where q is its exit rate. At c = 0 the flow through an exit is its probability. Each term's share of the sum is the
probability that a path came from that neighbour. These shares update the *accumulators*: the moments and the
characteristic function of the time at which the state is left, given that it is visited. They are of moderate size
whatever the weight is, so they are plain floats, and one sweep of the weights updates many.
"""

import math
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Complexes, Floats, Ints
from markovsir.numbers import extended
from markovsir.runtime.kernels import inlined, interrupted, kernel
from markovsir.runtime.vectors import aligned_zeros, load
from markovsir.solvers import characteristic
from markovsir.solvers.characteristic import GROUP, store_after_holding
from markovsir.solvers.sir.geometry import Boundary, Lattice

#: Each of two rates has five roundings, and the step has six. An accumulator adds as many again.
ROUNDINGS_PER_EVENT = 16
SECONDS_PER_STATE, SECONDS_PER_ACCUMULATOR = 4e-9, 3e-10

#: A smaller discount gives a weaker bound, and this one cannot overflow.
_LARGEST_DISCOUNT = 1e9


class WeightedFront(NamedTuple):
    """Arrays indexed by s."""

    s: Floats
    mantissa: Floats
    exponent: Ints
    by_recovery: Floats
    by_infection: Floats
    #: 1 / (q + c), the mean holding time under the tilt.
    hold: Floats


class _Accumulators(NamedTuple):
    #: The moments, indexed by order and then by s.
    moments: Floats
    #: The values of the characteristic function, with a row for each s.
    cf_values: Floats
    frequencies: Floats
    #: The moments and the characteristic function of the paths that have reached the goal.
    goal_moments: Floats
    goal_cf_values: Floats


class GoalTotals(NamedTuple):
    """Totals over the paths that reach the goal, each weighted by exp(-cT)."""

    log_weight: float
    #: E[T^k] / k! for k = 0, 1, ..., with T in the unit asked for.
    moments: Floats
    #: E[exp(-iωT)] for each frequency.
    cf_values: Complexes
    #: The weight of the paths that were left out.
    log_dropped: float


def _new_front(lattice: Lattice) -> WeightedFront:
    size = lattice.susceptible + 2
    return WeightedFront(np.arange(float(size)), *extended.zeros(size), *np.zeros((3, size)))


def arrival(
    lattice: Lattice,
    boundary: Boundary,
    c: float,
    order: int,
    unit: float,
    frequencies: Floats,
    log_tol: float,
    watch: Floats,
) -> GoalTotals:
    """Sweep from the start to the goal, leaving out a weight of at most exp(log_tol)."""
    size, grouped = lattice.susceptible + 2, characteristic.in_groups(frequencies)
    by_state = np.zeros((order + 1, size)), aligned_zeros((size, 2 * grouped.size))
    accumulators = _Accumulators(*by_state, grouped, np.zeros(order + 1), np.zeros(2 * grouped.size))
    accumulators.moments[0], accumulators.cf_values[-2] = 1, characteristic.at_time_zero(grouped)
    # No more states are trimmed than there are events.
    threshold = math.floor(max((log_tol - math.log(lattice.events + 1)) / math.log(2) - 1, extended.ZERO))
    mantissa, exponent, trimmed = _sweep_to_goal(
        lattice, boundary, c, 1 / unit, threshold, _new_front(lattice), accumulators, watch
    )
    return GoalTotals(
        math.log(mantissa) + exponent * math.log(2) if mantissa else -math.inf,
        accumulators.goal_moments,
        characteristic.as_complex(accumulators.goal_cf_values, frequencies.size),
        math.log(trimmed) + (threshold + 1) * math.log(2) if trimmed else -math.inf,
    )


def exits(
    lattice: Lattice, entering: extended.ExtendedArray, level: int, i_limit: int, watch: Floats
) -> tuple[extended.ExtendedArray, extended.ExtendedArray]:
    """The mass that ends and that passes, by s, as in `front` but in extended range and with nothing dropped."""
    ended, passed = extended.zeros(entering[0].size), extended.zeros(entering[0].size)
    _sweep_to_exits(lattice, *entering, level, i_limit, _new_front(lattice), *ended, *passed, watch)
    return ended, passed


@kernel
def _advance(lattice: Lattice, c: float, number: int, front: WeightedFront, low: int, high: int) -> None:
    """Move the weights of low <= s <= high on to the front with this number."""
    counts, mantissa, exponent = front.s[low : high + 1], front.mantissa[low:], front.exponent[low:]
    by_recovery, by_infection, hold = front.by_recovery[low:], front.by_infection[low:], front.hold[low:]
    for k in range(counts.size):
        s = counts[k]
        i = number - 2 * s
        top = max(exponent[k], exponent[k + 1])
        recovered = mantissa[k] * extended.power_of_two(exponent[k] - top) * (lattice.recovery * (i + 1))
        infected = (
            mantissa[k + 1]
            * extended.power_of_two(exponent[k + 1] - top)
            * (lattice.infection * (s + 1) * (i - 1))
        )
        total = recovered + infected
        share = 1 / total if total > 0 else 0.0
        wait = 1 / (i * (lattice.recovery + lattice.infection * s) + c)
        by_recovery[k], by_infection[k], hold[k] = recovered * share, infected * share, wait
        mantissa[k], exponent[k] = extended.widen(total * wait, top)


@kernel
def _carry(front: WeightedFront, per_unit: float, accumulators: _Accumulators, low: int, high: int) -> None:
    """Mix each accumulator from the two preceding states, and add an exponential holding time with mean h.

    With m_k = E[T^k] / k!, that adds h m_(k-1) to m_k.
    """
    by_recovery = front.by_recovery[low:]
    by_infection = front.by_infection[low:]
    hold = front.hold[low : high + 1]
    for order in range(1, accumulators.goal_moments.size):
        moment, lower = accumulators.moments[order, low:], accumulators.moments[order - 1, low:]
        for k in range(hold.size):
            moment[k] = (
                by_recovery[k] * moment[k] + by_infection[k] * moment[k + 1] + hold[k] * per_unit * lower[k]
            )
    rows, width = accumulators.cf_values, accumulators.goal_cf_values.size
    for k in range(hold.size if width else 0):
        stay, come, wait = by_recovery[k], by_infection[k], hold[k]
        for first in range(0, accumulators.frequencies.size, GROUP):
            at = (low + k) * width + 2 * first
            real = stay * load(rows, at, GROUP) + come * load(rows, at + width, GROUP)
            imaginary = stay * load(rows, at + GROUP, GROUP) + come * load(rows, at + width + GROUP, GROUP)
            store_after_holding(
                rows, at, real, imaginary, wait * load(accumulators.frequencies, first, GROUP)
            )


@kernel
def _flow(front: WeightedFront, s: int, rate: float) -> tuple[float, int]:
    return extended.widen(front.mantissa[s] * rate, front.exponent[s])


@kernel
def _clear(front: WeightedFront, s: int) -> None:
    front.mantissa[s], front.exponent[s] = 0, extended.ZERO


@kernel
def _gather(
    front: WeightedFront, s: int, rate: float, accumulators: _Accumulators, mantissa: float, exponent: int
) -> tuple[float, int]:
    """Add the flow from s to the weight at the goal, and mix its accumulators into the goal's."""
    flow, flow_exponent = _flow(front, s, rate)
    if flow == 0:
        return mantissa, exponent
    total, top = extended.add(mantissa, exponent, flow, flow_exponent)
    old = mantissa * extended.power_of_two(exponent - top) / total
    new = flow * extended.power_of_two(flow_exponent - top) / total
    for order in range(accumulators.goal_moments.size):
        accumulators.goal_moments[order] = (
            old * accumulators.goal_moments[order] + new * accumulators.moments[order, s]
        )
    at_goal, here = accumulators.goal_cf_values, accumulators.cf_values[s]
    for k in range(at_goal.size):
        at_goal[k] = old * at_goal[k] + new * here[k]
    return total, top


@inlined
def _bits_lost(infected: int, discount: float) -> int:
    """A lower bound on the bits of weight that a path loses, at c = discount * γ, while these infectives recover.

    That takes the longest of their periods, whose transform is the product of 1 / (1 + discount / k) for
    k = 1, ..., i. The sum of the logarithms is bounded by its integral.
    """
    if not discount:
        return 0
    after = infected + 1
    nats = discount * math.log1p(infected / (1 + discount)) + after * math.log1p(discount / after)
    return int((nats - math.log1p(discount)) / math.log(2))


@kernel
def _sweep_to_goal(
    lattice: Lattice,
    boundary: Boundary,
    c: float,
    per_unit: float,
    threshold: int,
    front: WeightedFront,
    accumulators: _Accumulators,
    watch: Floats,
) -> tuple[float, int, int]:
    """Returns the goal's weight as mantissa and exponent, and the number of trims, each below 2^(threshold + 1)."""
    low = high = lattice.susceptible
    all_must_recover = (
        lattice.recovery > 0 and boundary.total_limit == 0 and boundary.i_limit > low + lattice.infected
    )
    discount = min(c / lattice.recovery, _LARGEST_DISCOUNT) if all_must_recover and c > 0 else 0.0
    front.by_recovery[low] = 1
    front.hold[low] = 1 / (lattice.infected * (lattice.recovery + lattice.infection * low) + c)
    front.mantissa[low], front.exponent[low] = extended.widen(front.hold[low], 0)
    mantissa, exponent, trimmed = 0.0, extended.ZERO, 0
    for number in range(2 * low + lattice.infected, 0, -1):
        _carry(front, per_unit, accumulators, low, high)
        most, fewest = number - 2 * low, number - 2 * high
        passes, ends = most + 1 == boundary.i_limit, fewest == 1 or high + fewest - 1 == boundary.total_limit
        if passes:
            rate = lattice.infection * low * most
            mantissa, exponent = _gather(front, low, rate, accumulators, mantissa, exponent)
        if ends and high <= boundary.goal_up_to:
            rate = lattice.recovery * fewest
            mantissa, exponent = _gather(front, high, rate, accumulators, mantissa, exponent)
        # A transition whose rate is 0 is never made, and q + c need not be positive where it would lead.
        leaves = ends or lattice.recovery == 0
        low -= not passes and low > 0 and lattice.infection > 0
        _advance(lattice, c, number - 1, front, low, high - leaves)
        if leaves:
            _clear(front, high)
            high -= 1
        # Weight / hold is the discounted probability of visiting the state. For c >= 0 it bounds what the state can
        # add to the goal.
        for is_low in (True, False):
            while low <= high:
                end = low if is_low else high
                lost = _bits_lost(number - 1 - 2 * end, discount)
                if _flow(front, end, 1 / front.hold[end])[1] - lost > threshold:
                    break
                trimmed += front.mantissa[end] > 0
                _clear(front, end)
                low, high = (low + 1, high) if is_low else (low, high - 1)
        if low > high or interrupted(
            watch, (high - low + 1) * (accumulators.goal_moments.size + accumulators.goal_cf_values.size + 8)
        ):
            break
    return mantissa, exponent, trimmed


@kernel
def _sweep_to_exits(
    lattice: Lattice,
    entering: Floats,
    entering_exponent: Ints,
    level: int,
    i_limit: int,
    front: WeightedFront,
    ended: Floats,
    ended_exponent: Ints,
    passed: Floats,
    passed_exponent: Ints,
    watch: Floats,
) -> None:
    top = entering.size - 1
    for number in range(2 * top + level, 0, -1):
        # These states are inside the boundary, and have no more infections than there have been events.
        low = max(0, (number - i_limit + 2) // 2, number - top - level)
        high = min(top, (number - 1) // 2)
        _advance(lattice, 0.0, number, front, low, high)
        if high < top:
            _clear(front, high + 1)
        if number >= level and (number - level) % 2 == 0:
            s = (number - level) // 2
            weight, exponent = extended.widen(entering[s] * front.hold[s], entering_exponent[s])
            front.mantissa[s], front.exponent[s] = extended.add(
                front.mantissa[s], front.exponent[s], weight, exponent
            )
        if low <= high and number - 2 * high == 1:
            ended[high], ended_exponent[high] = _flow(front, high, lattice.recovery)
        if 0 < low <= high and number - 2 * low + 1 == i_limit:
            passed[low - 1], passed_exponent[low - 1] = _flow(
                front, low, lattice.infection * low * (i_limit - 1)
            )
        if interrupted(watch, high - low + 1):
            break

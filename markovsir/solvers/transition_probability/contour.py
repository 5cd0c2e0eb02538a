"""The probability of crossing a bridge without cycles, from its Laplace transform.

The cost does not grow with the rates.

Take the time as the unit, and let d_j be the exit rate of state j less the slowest, q. Then

    P = exp(-q) / (2πi) ∫ exp(z) F(z) dz,    F_j(z) = (sum over i of F_i(z) rate_ij) / (z + d_j),

where F is that of the last state. Its poles are on the real axis, from 0 down. The contour is a parabola
around them that crosses the axis near the saddle point z0 of the integrand. There the integrand is about as
large as the integral, however small that is, so the trapezoidal rule has a small *relative* error.

F(z0) is found in extended-range floats. F(z0 + ζ) / F(z0) is E[exp(-ζT)] for the time T that a path takes when
every rate is tilted by z0, and needs only ordinary floats.

Where slow states are seldom visited, T is nearly always short, and rounding hides the contribution of the slow paths.
Paths are then grouped by the slowest state that they visit, and each group has its own contour.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.runtime.kernels import STOP, add_to, inlined, interrupted, kernel
from markovsir.solvers.transition_probability.bridges import Bridge, EdgeList, longest_move

SECONDS_PER_STATE, BYTES_PER_STATE = 1e-7, 130

#: A logarithm x is accepted if its estimated error is at most _ERROR + _RELATIVE_ERROR * |x|.
_ERROR, _RELATIVE_ERROR = 2e-12, 1e-15
#: Nodes per sweep, and in all.
_NODES, _MOST_NODES = 32, 2048
#: The first spacing of the nodes, over the standard deviation of T.
_SPACING = 0.3
#: The contour keeps this far from the nearest pole.
_CLEARANCE = 3.0
#: Paths whose slowest rates differ by at most this are always of one kind.
_BAND = 4.0
#: A sweep checks for an interruption each time it has done this many states.
_STRIDE = 2**16


class _Integral(NamedTuple):
    """The logarithms of an integral, of its estimated error and of an upper bound."""

    value: float
    error: float
    #: The value is proven to be at most this.
    bound: float


def log_probability(bridge: Bridge, time: float, job: Job) -> float | None:
    """The log probability of crossing the bridge in this time, or None if it would not be accurate."""
    value = error = -math.inf
    rest: Bridge | None = bridge
    band = _BAND
    while rest:
        whole = _integrate(rest, time, job)
        if _is_accurate(total := _log_add(value, whole.value), _log_add(error, whole.error)):
            return total
        if _is_accurate(value, _log_add(error, whole.bound)):
            return value
        # Each band is tried at twice the width of the last, and narrowed until it is accurate with room to spare.
        while True:
            slow, others = _split(rest, time, band)
            part = _integrate(slow, time, job) if others else whole
            if band == _BAND or _is_accurate(_log_add(value, part.value), part.error + math.log(10)):
                break
            band /= 2
        rest, band = others, 2 * band
        value, error = _log_add(value, part.value), _log_add(error, part.error)
    return None


def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b))) if min(a, b) > -math.inf else max(a, b)


def _is_accurate(value: float, error: float) -> bool:
    # Where the logarithm is so large that it absorbs the tolerance, an upper bound is as good as the value.
    return value > -math.inf and error <= value + math.log(_ERROR + _RELATIVE_ERROR * abs(value))


def _split(bridge: Bridge, time: float, band: float) -> tuple[Bridge, Bridge | None]:
    """The paths that visit one of the slowest states, and those that do not.

    There are two copies of each state. A path moves to the second copies as it enters a slow state.
    """
    size, targets = bridge.size, bridge.targets
    is_slow = (bridge.exits - bridge.exits.min()) * time <= band
    doubled = EdgeList(
        np.concatenate([bridge.sources, bridge.sources + size]),
        np.concatenate([targets + size * is_slow[targets], targets + size]),
        np.tile(bridge.rates, 2),
        np.tile(bridge.leaks, 2),
    )
    start = size * int(is_slow[0])
    slow = doubled.bridge(start, 2 * size - 1)
    assert slow
    return slow, doubled.bridge(start, size - 1)


def _integrate(bridge: Bridge, time: float, job: Job) -> _Integral:
    first, sources = bridge.first, bridge.sources
    # A sweep keeps only as many states as an edge can span, so that they stay in the cache.
    kept = 1 << longest_move(first, sources).bit_length()
    scratch = (
        np.empty(sources.size),
        np.empty(bridge.size),
        np.empty((kept, 4)),
        np.empty((kept + 1, 2 * _NODES)),
    )
    return _Integral(*job.run(partial(_invert, first, sources, bridge.rates, bridge.exits, time, *scratch)))


@kernel
def _invert(
    first: Ints,
    sources: Ints,
    rates: Floats,
    exits: Floats,
    time: float,
    shares: Floats,
    waits: Floats,
    tilted: Floats,
    transforms: Floats,
    watch: Floats,
) -> tuple[float, float, float]:
    slowest = exits[0]
    for rate in exits:
        slowest = min(slowest, rate)

    # The saddle point is where T has the mean 1. Newton's method on 1 / mean is exact for equal rates.
    low, high = _CLEARANCE, _CLEARANCE + exits.size
    z = min(slowest * time + 2 * _CLEARANCE, high)
    for _ in range(60):
        log_peak, mean, variance = _tilt(
            first, sources, rates, exits, slowest, time, z, shares, waits, tilted
        )
        log_peak += z
        deviation = math.sqrt(variance)
        if -2 * deviation <= mean - 1 <= deviation or (mean < 1 and z <= 2 * _CLEARANCE) or watch[STOP]:
            break
        low, high = (z, high) if mean > 1 else (low, z)
        z = max(z + (mean - 1) * mean / variance + 0.5 / deviation, _CLEARANCE)
        if not low <= z <= high:
            z = math.sqrt(low * high)
    log_peak -= slowest * time
    bound = log_peak - math.log(waits[-1])  # The density of T is at most the rate of any state on its path.

    # The parabola is ζ = iy - bend y², close to the path of steepest descent for equal rates.
    bend, spacing = min(variance / mean, 1 / z) / 4, _SPACING / deviation
    nodes, last = transforms[-1], transforms[(exits.size - 1) % (transforms.shape[0] - 1)]
    value, error = -math.inf, bound
    for _ in range(5):
        even = odd = size = 0.0
        tail, count = math.inf, 0
        while count < _MOST_NODES and size < 1e9 and not tail < 1e-15 * size:
            for k in range(_NODES):
                y = (count + k) * spacing
                nodes[k], nodes[_NODES + k] = -bend * y * y, y
            if _sweep(first, sources, shares, waits, transforms, watch):
                return value, error, bound
            for k in range(_NODES):
                x, y = nodes[k], nodes[_NODES + k]
                weight = math.exp(x) * complex(math.cos(y), math.sin(y)) * complex(1, 2 * bend * y)
                term = weight * complex(last[k], last[_NODES + k]) * (1 if count + k else 0.5)
                even, odd = (even, odd + term.real) if k % 2 else (even + term.real, odd)
                magnitude = abs(term.real) + abs(term.imag)
                size, tail = size + magnitude, magnitude + (tail / 100 if k else 0)
            count += _NODES
        if not tail < 1e-15 * size:  # Some paths are so slow that the integrand grows along this parabola.
            bend /= 8
            continue
        # The even and the odd nodes are two rules of twice the spacing. Each takes in the density of T half
        # a period later, from where it falls at the rate z at least.
        gap, total = abs(even - odd), even + odd
        aliasing = gap * max(math.exp(-math.pi * z / spacing), 1e-4)
        rounding = 1e-15 * size
        log_unit = log_peak + math.log(spacing / math.pi)
        if total > 10 * (gap + rounding):
            value, error = log_unit + math.log(total), log_unit + math.log(aliasing + rounding)
        if aliasing < max(1e-13 * total, rounding):
            break
        spacing /= 2
    return value, error, bound


@kernel
def _tilt(
    first: Ints,
    sources: Ints,
    rates: Floats,
    exits: Floats,
    slowest: float,
    time: float,
    z: float,
    shares: Floats,
    waits: Floats,
    tilted: Floats,
) -> tuple[float, float, float]:
    """log F(z), and the mean and variance of T.

    It leaves each state's mean wait, 1 / (z + d), and each transition's share of what enters its target. A row of
    `tilted` holds a state's F as mantissa and exponent, and the first two moments of the time to leave it.
    """
    ring = tilted.shape[0] - 1
    mantissa, exponent, mean, square = 1.0, 0, 0.0, 0.0
    for state in range(exits.size):
        wait = waits[state] = 1 / (z + (exits[state] - slowest) * time)
        if state:
            exponent = extended.ZERO
            for move in range(first[state], first[state + 1]):
                exponent = max(exponent, int(tilted[sources[move] & ring, 1]))
            total = mean = square = 0.0
            for move in range(first[state], first[state + 1]):
                row = sources[move] & ring
                share = shares[move] = (
                    rates[move] * tilted[row, 0] * extended.power_of_two(int(tilted[row, 1]) - exponent)
                )
                total += share
                mean += share * tilted[row, 2]
                square += share * tilted[row, 3]
            per_total = 1 / total
            for move in range(first[state], first[state + 1]):
                shares[move] *= per_total
            mean, square = mean * per_total, square * per_total
            mantissa, exponent = extended.widen(total, exponent)
            mantissa *= time
        mantissa, exponent = extended.widen(mantissa * wait, exponent)
        mean, square = mean + wait, square + 2 * wait * (mean + wait)
        row = state & ring
        tilted[row, 0], tilted[row, 1], tilted[row, 2], tilted[row, 3] = mantissa, exponent, mean, square
    return math.log(mantissa) + exponent * math.log(2), mean, square - mean * mean


@kernel
def _sweep(
    first: Ints, sources: Ints, shares: Floats, waits: Floats, transforms: Floats, watch: Floats
) -> bool:
    """G_j(ζ) = (sum over i of share_ij G_i(ζ)) / (1 + ζ wait_j) at each node. Returns whether it was stopped.

    A row of `transforms` holds real parts, then imaginary parts. The last row is ζ.
    """
    ring, nodes = transforms.shape[0] - 2, transforms[-1]
    for state in range(waits.size):
        here, begin, end = transforms[state & ring], first[state], first[state + 1]
        if end - begin == 2:
            one, other = transforms[sources[begin] & ring], transforms[sources[begin + 1] & ring]
            _wait(one, shares[begin], other, shares[begin + 1], waits[state], nodes, here)
        else:
            here[:_NODES], here[_NODES:] = state == 0, 0
            for move in range(begin, end):
                add_to(here, transforms[sources[move] & ring], shares[move])
            _wait(here, 1.0, here, 0.0, waits[state], nodes, here)
        if state % _STRIDE == _STRIDE - 1 and interrupted(watch, _STRIDE):
            return True
    return interrupted(watch, waits.size % _STRIDE)


@inlined
def _wait(
    one: Floats, share: float, other: Floats, other_share: float, wait: float, nodes: Floats, out: Floats
) -> None:
    half = out.size // 2
    for k in range(half):
        real = share * one[k] + other_share * other[k]
        imaginary = share * one[half + k] + other_share * other[half + k]
        x, y = 1 + wait * nodes[k], wait * nodes[half + k]
        per_norm = 1 / (x * x + y * y)
        out[k] = (real * x + imaginary * y) * per_norm
        out[half + k] = (imaginary * x - real * y) * per_norm

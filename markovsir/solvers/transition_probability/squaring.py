"""The probability of crossing a small bridge, by squaring a dense matrix of extended-range floats: exp(2Qh) = exp(Qh)².

Nothing is subtracted, and the cost grows only with the logarithm of the rates. One more state takes in all
that leaks, so that rows add up to 1. Dividing by their computed sums keeps a rounding error from doubling
with every squaring.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.rounding import rounding_bound
from markovsir.runtime.kernels import LANES, inlined, interrupted, kernel, padded
from markovsir.runtime.vectors import filled, load, store
from markovsir.solvers.transition_probability.bridges import Bridge, grouped
from markovsir.solvers.transition_probability.powers import StepMatrix, step
from markovsir.solvers.transition_probability.series import uniform_rate

METHOD = "squaring"
SECONDS_PER_PRODUCT, SECONDS_IN_FLOATS, BYTES_PER_ENTRY = 8e-10, 2e-10, 32

#: Terms of the series for exp(Qh). A path that matters has, on average, a quarter of a step within h.
_TERMS = 20
#: Squaring stops before an exponent of two passes this. The logarithm is by then linear in time.
_LEAST_EXPONENT = extended.ZERO // 16
#: In ordinary floats, smaller entries are dropped, so that no product is subnormal.
_SMALLEST = 1e-153


def squarings(bridge: Bridge, time: float) -> int:
    return math.ceil(math.log2(4 * (uniform_rate(bridge) * time + bridge.size)))


def log_probability(bridge: Bridge, time: float, job: Job) -> float:
    for matrix, left in _squares(bridge, time, job):
        if not left or extended.ZERO < matrix[1][bridge.start, bridge.end] < _LEAST_EXPONENT:
            break
    return math.ldexp(extended.logs(*matrix)[bridge.start, bridge.end], left)


def cost(size: int, fastest_rate: float, times: Floats) -> Cost:
    """The cost of `log_law` at all the times. It is infinite where an exponent could leave its range."""
    if fastest_rate * float(times[-1]) > -_LEAST_EXPONENT / 16:
        return Cost(0, math.inf, 0)
    entries = (min(size, 10**20) + 1.0) ** 2
    products = entries**1.5 * float(np.log2(8 * (fastest_rate * times + math.sqrt(entries))).sum())
    return Cost.of(products, SECONDS_PER_PRODUCT, entries * BYTES_PER_ENTRY)


def log_law(
    edges: tuple[Ints, Ints, Floats], start: extended.ExtendedArray, time: float, job: Job
) -> tuple[Floats, float]:
    """The log probability of each state of a whole chain, and an estimate of the error of any event."""
    (sources, targets, rates), size, log_start = edges, start[0].size, extended.logs(*start)
    if not time:
        return log_start, 0.0
    first, order = grouped(targets, size)
    exits = np.bincount(sources, rates, size).astype(float)
    bridge = Bridge(first, sources[order], rates[order], exits, np.zeros(size), 0, 0, is_acyclic=False)
    *_, (matrix, _) = _squares(bridge, time, job)
    logs = np.logaddexp.reduce(log_start[:, None] + extended.logs(*matrix)[:size, :size])
    return logs, rounding_bound(4 * (size + _TERMS) * squarings(bridge, time))


def _squares(bridge: Bridge, time: float, job: Job) -> Iterator[tuple[extended.ExtendedArray, int]]:
    """exp(Qt / 2^k) with k, for each k down to 0. A matrix is valid until the next is asked for."""
    rate, count, size = uniform_rate(bridge), squarings(bridge, time), bridge.size + 1
    steps = StepMatrix.uniformized(_closed(bridge), rate)
    matrix, spare = (_zeros(size, size) for _ in range(2))
    mean, shift = math.frexp(rate * time)
    job.run(partial(_exponential, *steps, mean, shift - count, *matrix, *_zeros(2, size)))
    for left in range(count, 0, -1):
        yield matrix, left
        job.run(partial(_square, *matrix, *spare))
        matrix, spare = spare, matrix
    yield matrix, 0


def log_probability_in_floats(bridge: Bridge, time: float, job: Job) -> float | None:
    """Like `log_probability`, in ordinary floats. None if the entries that were too small to keep could matter."""
    rate, count, size = uniform_rate(bridge), squarings(bridge, time), bridge.size + 1
    closed, states = _closed(bridge), np.arange(size)
    matrix, spare, probabilities = np.zeros((3, size, padded(size)))
    np.add.at(probabilities, (closed.sources, closed.targets), closed.rates / rate)
    probabilities[states, states], matrix[states, states] = (rate - closed.exits) / rate, 1
    job.run(partial(_in_floats, probabilities, math.ldexp(rate * time, -count), count, matrix, spare))
    probability = float(matrix[bridge.start, bridge.end])
    # What a row loses is at most doubled by each later squaring.
    return math.log(probability) if math.ldexp(probability, -count) > 1e16 * size * _SMALLEST else None


def _zeros(rows: int, size: int) -> extended.ExtendedArray:
    mantissas, exponents = extended.zeros(rows * size)
    return mantissas.reshape(rows, size), exponents.reshape(rows, size)


def _closed(bridge: Bridge) -> Bridge:
    """The bridge with one more state, which is absorbing and receives all the leaks."""
    leaking = np.flatnonzero(bridge.leaks)
    return bridge._replace(
        first=np.append(bridge.first, bridge.first[-1] + leaking.size),
        sources=np.append(bridge.sources, leaking),
        rates=np.append(bridge.rates, bridge.leaks[leaking]),
        exits=np.append(bridge.exits, 0),
        leaks=np.zeros(bridge.size + 1),
    )


@kernel
def _exponential(
    first: Ints,
    sources: Ints,
    probabilities: Floats,
    probability_exponents: Ints,
    mean: float,
    mean_exponent: int,
    matrix: Floats,
    exponents: Ints,
    terms: Floats,
    term_exponents: Ints,
    watch: Floats,
) -> None:
    """Each row of exp(Qh), by uniformization with the mean Λh."""
    term, term_exponent, after, after_exponent = terms[0], term_exponents[0], terms[1], term_exponents[1]
    for i in range(term.size):
        row, row_exponent = matrix[i], exponents[i]
        term[:], term_exponent[:] = 0, extended.ZERO
        term[i], term_exponent[i] = row[i], row_exponent[i] = 1, 0
        for n in range(1, _TERMS):
            step(
                first,
                sources,
                probabilities,
                probability_exponents,
                term,
                term_exponent,
                after,
                after_exponent,
            )
            for j in range(term.size):
                term[j], term_exponent[j] = extended.widen(
                    after[j] * mean / n, after_exponent[j] + mean_exponent
                )
                row[j], row_exponent[j] = extended.add(row[j], row_exponent[j], term[j], term_exponent[j])
        _make_stochastic(row, row_exponent)
        if interrupted(watch, _TERMS * sources.size):
            return


@kernel
def _square(matrix: Floats, exponents: Ints, square: Floats, square_exponents: Ints, watch: Floats) -> None:
    size = matrix.shape[0]
    for i in range(size):
        row, top = square[i], square_exponents[i]
        row[:], top[:] = 0, extended.ZERO
        for k in range(size):
            exponent, others = exponents[i, k], exponents[k]
            for j in range(size):
                top[j] = max(top[j], exponent + others[j])
        for k in range(size):
            entry, exponent, other, others = matrix[i, k], exponents[i, k], matrix[k], exponents[k]
            for j in range(size if entry else 0):
                row[j] += entry * other[j] * extended.power_of_two(exponent + others[j] - top[j])
        _make_stochastic(row, top)
        if interrupted(watch, size * size):
            return


@kernel
def _make_stochastic(row: Floats, exponents: Ints) -> None:
    total = 0.0
    for j in range(row.size):
        total += row[j] * extended.power_of_two(exponents[j])
    for j in range(row.size):
        row[j], exponents[j] = extended.widen(row[j] / total, exponents[j])


@kernel
def _in_floats(
    probabilities: Floats, mean: float, count: int, matrix: Floats, spare: Floats, watch: Floats
) -> None:
    """From the identity to exp(Qt), with the first series in Horner's form."""
    size = matrix.shape[0]
    for n in range(_TERMS - 1, -count, -1):
        for i in range(size):
            row = spare[i]
            _multiply((probabilities if n > 0 else matrix)[i][:size], matrix, row)
            if n > 0:
                row[i] += n / mean
            scale = mean / n if n > 1 else 1 / row.sum()
            for j in range(size):
                row[j] = row[j] * scale if row[j] * scale > _SMALLEST else 0
            if interrupted(watch, size * size):
                return
        for i in range(size):
            for j in range(size):
                matrix[i, j] = spare[i, j]


@inlined
def _multiply(vector: Floats, matrix: Floats, out: Floats) -> None:
    """out = vector @ matrix, whose rows are a multiple of LANES long.

    The sums stay in registers through all the rows, which is three times as fast as the compiler's own loop.
    """
    for first in range(0, out.size, LANES):
        sums = filled(0.0, LANES)
        for j in range(vector.size):
            sums = sums + vector[j] * load(matrix, j * matrix.shape[1] + first, LANES)
        store(out, first, sums)

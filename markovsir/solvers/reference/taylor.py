"""The distribution at a time of any chain, by plain uniformization in extended-range floats.

With Λ at least every exit rate, A = Q + ΛI has no negative entry, and

    p(t) = exp(-Λt) * sum over n of p(0) (At)^n / n!.

Nothing is dropped, and the sum goes on until its remainder is negligible relative to the *smallest* entry. So every
entry has a small relative error, however small the entry is. The method is slow, and serves as the reference.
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
from markovsir.runtime.kernels import interrupted, kernel

_SECONDS_PER_TRANSITION = 6e-9

#: The rest of the series is cut off at 2 to this power, relative to the smallest entry.
_NEGLIGIBLE = -60


def terms_needed(mean: float, depth: float) -> float:
    """The approximate number of terms for Λt = mean, on a chain whose longest path has `depth` transitions."""
    return math.e * mean + 2 * depth + 30


def cost(transitions: float, fastest_rate: float, depth: float, times: Floats) -> Cost:
    """The cost of `log_laws` on a chain with this many transitions."""
    means = [min(fastest_rate * step, 1e200) for step in np.diff(times, prepend=0).tolist()]
    return Cost.of(transitions * sum(terms_needed(mean, depth) for mean in means), _SECONDS_PER_TRANSITION)


def log_laws(
    edges: tuple[Ints, Ints, Floats],
    start: extended.ExtendedArray,
    times: Floats,
    job: Job,
    rate_roundings: int,
) -> Iterator[tuple[Floats, float]]:
    """At each finite time, the logarithm of every state's probability, and their relative error.

    `edges` are the transitions' sources, targets and rates. Every state must be reachable from the start.
    """
    (sources, targets, rates), size = edges, start[0].size
    exit_rates = np.bincount(sources, rates, size)
    fastest = float(exit_rates.max()) or 1.0
    stay, probabilities = 1 - exit_rates / fastest, rates / fastest

    total, now, terms = extended.copy(start), 0.0, 0
    for time in times.tolist():
        if time > now:
            # Λt is kept as an extended-range float, so that it is as accurate at t = 1e-320 as at t = 1.
            (rate, rate_exponent), (step, step_exponent) = math.frexp(fastest), math.frexp(time - now)
            mean = (rate * step, rate_exponent + step_exponent)
            scratch = (total[0].copy(), total[1].copy(), *extended.zeros(size))
            terms += job.run(
                partial(_add_series, sources, targets, probabilities, stay, *mean, *total, *scratch)
            )
            now = time
        logs = extended.logs(*total) - fastest * now
        yield (
            logs,
            rounding_bound((24 + 2 * rate_roundings) * terms + 4 * float(np.abs(logs[total[0] > 0]).max())),
        )


@kernel
def _add_series(
    sources: Ints,
    targets: Ints,
    probabilities: Floats,
    stay: Floats,
    mean: float,
    mean_exponent: int,
    total: Floats,
    total_exponent: Ints,
    term: Floats,
    term_exponent: Ints,
    after: Floats,
    after_exponent: Ints,
    watch: Floats,
) -> int:
    """total += term P^n mean^n / n! for n = 1, 2, ..., where P = A / Λ. Returns the last n."""
    # The mass of a term, and so each of its entries, is below 2**bound.
    bound = max(total_exponent) + 1 + math.log2(total.size)
    n = 0
    while True:
        n += 1
        for k in range(stay.size):
            after[k], after_exponent[k] = extended.widen(term[k] * stay[k], term_exponent[k])
        for edge in range(sources.size):
            j, k = sources[edge], targets[edge]
            moved, exponent = extended.widen(term[j] * probabilities[edge], term_exponent[j])
            after[k], after_exponent[k] = extended.add(after[k], after_exponent[k], moved, exponent)
        for k in range(stay.size):
            term[k], term_exponent[k] = extended.widen(after[k] * mean / n, after_exponent[k] + mean_exponent)
            total[k], total_exponent[k] = extended.add(total[k], total_exponent[k], term[k], term_exponent[k])
        log_ratio = math.log2(mean / n) + mean_exponent
        bound += log_ratio
        # Once each term is at most half of the one before, all the rest add up to less than this one.
        if interrupted(watch, sources.size) or (
            log_ratio <= -1 and bound < min(total_exponent) + _NEGLIGIBLE
        ):
            return n

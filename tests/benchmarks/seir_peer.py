"""Gillespie's simulator, written in numba for SEIR alone with β = 2, σ = 0.5 and γ = 1. It has one thread."""

import math

import numba
import numpy as np

RUNS = 10**6


@numba.njit
def _simulate(rng, population, until, needs_times, durations, peaks, infected):
    per_pair = 2.0 / population
    for run in range(durations.size):
        s, e, i, peak, now = population - 1, 0, 1, 1, 0.0
        while e + i:
            infection, onset = per_pair * s * i, 0.5 * e
            total = infection + onset + i
            if needs_times:
                now += rng.standard_exponential() / total
                if now > until:
                    break
            choice = rng.random() * total
            if choice < infection:
                s, e = s - 1, e + 1
            elif choice < infection + onset:
                e, i = e - 1, i + 1
                peak = max(peak, i)
            else:
                i -= 1
        durations[run], peaks[run], infected[run] = now, peak, i


def runs(population, until=math.inf, needs_times=True):
    """Each run's duration, its peak of I, and its I at the end. A peak needs no times, so it draws none."""
    found = np.empty(RUNS), np.empty(RUNS, np.int64), np.empty(RUNS, np.int64)
    _simulate(np.random.default_rng(1), population, float(until), needs_times, *found)
    return found

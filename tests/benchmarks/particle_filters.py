"""Particle filters in numba, each written for one model, on one thread, with systematic resampling."""

import math

import numba
import numpy as np


@numba.njit(cache=False)
def _resampled(states, weights, rng):
    size, total = weights.size, weights.sum()
    chosen, at, reached, offset = np.empty_like(states), 0, weights[0], rng.random()
    for k in range(size):
        while reached < (k + offset) * total / size and at < size - 1:
            at += 1
            reached += weights[at]
        chosen[k] = states[at]
    return chosen


@numba.njit(cache=False)
def _poisson(value, mean):
    return math.exp(value * math.log(mean) - mean - math.lgamma(value + 1)) if mean else 1.0 * (value == 0)


@numba.njit(cache=False)
def prevalence_in_sir(values, population, beta, gamma, particles, rng):
    """Each day's value is Poisson with the mean I."""
    states, weights, loglik = np.empty((particles, 2), np.int64), np.empty(particles), 0.0
    states[:, 0], states[:, 1] = population - 1, 1
    for value in values:
        for k in range(particles):
            s, i, time = states[k, 0], states[k, 1], 0.0
            while i:
                per_case = beta * s / population + gamma
                time += rng.standard_exponential() / (per_case * i)
                if time > 1:
                    break
                is_infection = rng.random() * per_case > gamma
                s, i = s - is_infection, i + 2 * is_infection - 1
            states[k, 0], states[k, 1], weights[k] = s, i, _poisson(value, i)
        loglik += math.log(weights.mean())
        states = _resampled(states, weights, rng)
    return loglik


@numba.njit(cache=False)
def _looking_ahead(values, betas, sigma, gamma):
    """After each day: the later onsets, and their mean for each person in E and in I. The last is their dispersion."""
    ahead, from_e, from_i = np.zeros((values.size + 1, 4)), 0.0, 0.0
    ahead[:, 3] = 1
    for day in range(values.size - 1, -1, -1):
        for _ in range(100):
            from_e, from_i = (
                from_e + sigma * (1 + from_i - from_e) / 100,
                from_i + (betas[day] * from_e - gamma * from_i) / 100,
            )
        ahead[day] = float(values[day:].sum()), from_e, from_i, 0.8 + from_i / 2
    return ahead


@numba.njit(cache=False)
def _promise(ahead, e, i):
    total, mean = ahead[0], ahead[1] * e + ahead[2] * i
    return (total * math.log((mean + 0.1) / (total + 0.1)) + total - mean) / ahead[3]


@numba.njit(cache=False)
def onsets_in_seir(values, population, exposed, betas, sigma, gamma, particles, rng):
    """Each day's onsets are seen exactly. A bootstrap filter loses all of a million particles on the ship's data.

    So the onsets are put at uniform times, and a particle's weight is their density under the model (Black, 2019).
    Resampling also looks ahead, to how well the mean of the later onsets matches their total.
    """
    states, weights, loglik = np.zeros((particles, 3), np.int64), np.empty(particles), 0.0
    states[:, 0], states[:, 1] = population - exposed, exposed
    ahead = _looking_ahead(values, betas, sigma, gamma)
    loglik += _promise(ahead[0], exposed, 0)
    for day, value in enumerate(values):
        for k in range(particles):
            s, e, i, time, weight = states[k, 0], states[k, 1], states[k, 2], 0.0, 1.0
            exposure = _promise(ahead[day], e, i) / sigma
            for left in range(value, -1, -1):
                onset = 1 - (1 - time) * rng.random() ** (1 / left) if left else 1.0
                while True:
                    per_case = betas[day] * s / population + gamma
                    later = min(time + rng.standard_exponential() / (per_case * i), onset) if i else onset
                    time, exposure = later, exposure + e * (later - time)
                    if time == onset:
                        break
                    is_infection = rng.random() * per_case > gamma
                    s, e, i = s - is_infection, e + is_infection, i - 1 + is_infection
                if left:
                    weight, e, i = weight * sigma * e / left, max(e - 1, 0), i + 1
            states[k, 0], states[k, 1], states[k, 2], weights[k] = (
                s,
                e,
                i,
                weight * math.exp(_promise(ahead[day + 1], e, i) - sigma * exposure),
            )
        if not weights.any():
            return -math.inf
        loglik += math.log(weights.mean())
        states = _resampled(states, weights, rng)
    return loglik


@numba.njit(cache=False)
def incidence_in_steps(values, particles, rng):
    """The example of the R package mcstate: four steps a day, and Poisson reports of the new cases."""
    states, weights, loglik = np.empty((particles, 2), np.int64), np.empty(particles), 0.0
    states[:, 0], states[:, 1] = 1000, 10
    recovery = -math.expm1(-0.1) / 4
    for value in values:
        for k in range(particles):
            s, i = states[k, 0], states[k, 1]
            for _ in range(4):
                new = rng.binomial(s, -math.expm1(-0.2 * i / 1010) / 4)
                s, i = s - new, i + new - rng.binomial(i, recovery)
            weights[k] = _poisson(value, states[k, 0] - s + 1e-6)
            states[k, 0], states[k, 1] = s, i
        loglik += math.log(weights.mean())
        states = _resampled(states, weights, rng)
    return loglik

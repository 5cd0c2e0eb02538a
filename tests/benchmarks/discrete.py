"""The final size of Tuckwell and Williams's model, with 5 to 15 contacts a day, and of a daily SEIR."""

from functools import partial

import numpy as np
from harness import Row

import markovsir as ms

CONTACTS = range(5, 16)
RUNS = 10**6


def final_size(n, infected, p, period, tol):
    model = ms.TuckwellWilliams(n, infected=infected, p=p, contacts=CONTACTS, infectious_period=period)
    return model.final_size(tol=tol).probabilities


def final_size_with_four_cohorts():
    return final_size(500, 5, 0.05, 4, 1e-4)


def simulated(n, infected, p, period):
    """The same chain, with all runs in one array, from which those that have ended are taken out."""
    rng = np.random.default_rng(1)
    catch = 1 - np.mean([(1 - p * np.arange(n + 1) / (n - 1)) ** count for count in CONTACTS], axis=0)
    # The infected are those who were still susceptible `period` days ago.
    history = [np.full(RUNS, n, np.int32)] * period + [np.full(RUNS, n - infected, np.int32)]
    sizes = np.zeros(n + 1)
    while history[-1].size:
        x, y = history[-1], history[0] - history[-1]
        if not (alive := y > 0).all():
            sizes += np.bincount(n - x[~alive], minlength=n + 1)
            history, x, y = [each[alive] for each in history], x[alive], y[alive]
        history = [*history[1:], x - rng.binomial(x, catch[y]).astype(np.int32)]
    return sizes / RUNS


def daily_seir(n):
    return ms.SEIR(n, beta=0.6, sigma="1/3", gamma=0.25).stepped(1).final_size().probabilities


def simulated_daily_seir(n):
    rng, sizes = np.random.default_rng(1), np.zeros(n + 1)
    s, e, i = (np.full(RUNS, count) for count in (n - 1, 0, 1))
    catch, onset, recovery = (-np.expm1(-hazard) for hazard in (0.6 * np.arange(n + 1) / n, 1 / 3, 0.25))
    while s.size:
        exposed, ill = rng.binomial(s, catch[i]), rng.binomial(e, onset)
        s, e, i = s - exposed, e + exposed - ill, i + ill - rng.binomial(i, recovery)
        sizes += np.bincount(n - s[~(alive := e + i > 0)], minlength=n + 1)
        s, e, i = s[alive], e[alive], i[alive]
    return sizes / RUNS


def within_sampling_error(ours, theirs):
    """A correct sample's cdf strays this far with a probability below 1e-3 (Dvoretzky, Kiefer and Wolfowitz)."""
    return np.abs(np.cumsum(ours - theirs)).max() / (1.95 / RUNS**0.5 + 1e-4)


PEER = "a million NumPy runs"
ROWS = [
    Row(
        "Tuckwell–Williams, n = 1000, R = 2",
        PEER,
        partial(final_size, 1000, 10, 0.1, 2, None),
        partial(simulated, 1000, 10, 0.1, 2),
        8,
        within_sampling_error,
    ),
    Row(
        "Tuckwell–Williams, n = 500, R = 3, `tol=1e-9`",
        PEER,
        partial(final_size, 500, 5, 0.1, 3, 1e-9),
        partial(simulated, 500, 5, 0.1, 3),
        1,
        within_sampling_error,
    ),
    Row(
        "Tuckwell–Williams, n = 500, R = 4, `tol=1e-4`",
        PEER,
        final_size_with_four_cohorts,
        partial(simulated, 500, 5, 0.05, 4),
        1 / 3,
        within_sampling_error,
        memory_target=8e9,
    ),
    Row(
        "SEIR in daily steps, N = 100",
        PEER,
        partial(daily_seir, 100),
        partial(simulated_daily_seir, 100),
        1,
        within_sampling_error,
        memory_target=2e9,
    ),
]

"""The moving window, against uniformization in long doubles on a list of all the states."""

import itertools
import math
from contextvars import copy_context

import numpy as np
import pandas as pd
import pytest
from assertions import close
from networks import (
    Listed,
    event_error,
    logs_of,
    random_condition,
    random_model,
    random_starts,
    seconds_to_stop,
    started_at_random,
)
from scipy import linalg, stats

import markovsir as ms
from markovsir.chains.quantities import NEVER
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.runtime import kernels
from markovsir.solvers.uniformization import layout, workspace
from markovsir.solvers.uniformization.uniformizer import Uniformizer

TOLS = [None, 0, 1e-12, 1e-3]
SEEDS = range(6)


@pytest.mark.parametrize(("cycles", "spread"), [(False, 0), (True, 0), (True, 60)])
@pytest.mark.parametrize("seed", SEEDS)
def test_transients_on_random_networks(seed, cycles, spread):
    model = random_model(seed, cycles=cycles, spread=spread, size=0.7)
    listed = Listed(model)
    times = np.array([0.5, 40, 300]) / float(listed.exit_rates.max())
    laws = [listed.evolved(time) for time in times]
    counts = listed.count("I")
    for tol in TOLS:
        for law, exact in zip(model.transient(times, tol=tol).marginal("I"), laws, strict=True):
            exact = np.array([exact[counts == k].sum() for k in law.values])
            assert event_error(law.probabilities, exact) <= law.error_bound <= (tol or 0) + 1e-10
            is_sure = exact > (1e-250 if not spread else 1e-100)
            assert law.logpmf(law.values[is_sure]) == pytest.approx(logs_of(exact[is_sure]), abs=2e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_durations_with_cycles(seed):
    model = random_model(seed, cycles=True, size=0.5)
    infected = [list(model.initial).index(name) for name in model.infected_in]
    listed = Listed(model, stop=lambda state: not any(state[k] for k in infected))
    goal = listed.count(*model.infected_in) == 0
    if not goal[listed.exit_rates == 0].all():
        return
    law = model.duration(tol=TOLS[seed % 4])
    for time in np.array([0.5, 60, 1500]) / float(listed.exit_rates.max()):
        exact = listed.curves(goal, time, np.ones(goal.size))
        for curve, value in exact.items():
            assert getattr(law, f"log{curve}")(time) == pytest.approx(logs_of(value), abs=1e-7)
        assert abs(law.cdf(time) - exact["cdf"]) <= law.error_bound


def started_anywhere(seed):
    model = random_model(seed, cycles=seed % 4 > 1, size=0.7)
    starts = random_starts(seed, model)
    stop = random_condition(seed, starts) if seed % 3 else NEVER
    return model, starts, Uniformizer(started_at_random(model, starts), stop, Budget.of({}))


@pytest.mark.parametrize("seed", SEEDS)
def test_any_start_and_stopping_condition(seed):
    model, starts, uniformizer = started_anywhere(seed)
    listed = Listed(model, starts, uniformizer.stop.holds_at)
    for tol in (0, 1e-12, 1e-3):
        window = uniformizer.window(tol)
        for time in np.array([3, 300]) / float(listed.exit_rates.max() + 1):
            with uniformizer.job("A test", Cost(0, 0, 0)) as job:
                window.advance(time, job, 2)
            found, exact = listed.spread_over(*window.distribution()), listed.evolved(time)
            assert window.dropped <= max(tol, 1e-299)
            assert (found <= exact * (1 + window.rounding) + 1e-200).all()
            assert event_error(found, exact) <= window.dropped + window.rounding


def seir(population):
    return ms.SEIR(population, beta=2, sigma=0.5)


def test_known_means():
    assert seir(200).transient(10).mean("I") == pytest.approx(3.21907775053, abs=1e-10)


@pytest.mark.slow
def test_a_million_people():
    assert seir(10**6).transient(5).mean("I") == pytest.approx(1.541856, abs=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.filterwarnings("ignore:the DataFrame looks like a log of events")
def test_likelihoods_with_cycles(seed):
    """The rows are drawn from all that can be reached, so that some are very unlikely."""
    model, rng = random_model(seed, cycles=True, size=0.8), np.random.default_rng(seed)
    rows, times, expected = [tuple(model.initial.values())], [0.0], 0.0
    for _ in range(3):
        listed = Listed(model, {rows[-1]: 1})
        times.append(times[-1] + float(rng.choice([0.01, 0.3, 2])))
        law = listed.evolved(times[-1] - times[-2])
        end = rng.choice(np.flatnonzero((law > 1e-150) & (listed.count("I") > 0)))
        rows.append(listed.states[end])
        expected += float(logs_of(law[end]))
    counts = pd.DataFrame(rows, columns=list(model.initial)).assign(time=times)
    assert ms.loglik(model, counts=counts) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("people", "stages"), [(30_000, 1), (400, 2), (10, 6), (3, 20)])
def test_long_rows_and_many_species(people, stages):
    """People pass through the stages by themselves, so the number who are through is binomial."""
    names = [*(f"I{k}" for k in range(stages)), "R"]
    transitions = {f"{a} -> {b}": a for a, b in itertools.pairwise(names)} | {"S -> I0": "0*S*I0"}
    initial = dict.fromkeys(names, 0) | {"I0": people, "S": 1}
    model = ms.Compartmental(initial, transitions, {}, infected_in=names[:-1])
    law = model.transient(stages / 2, tol=1e-12).marginal("R")
    exact = stats.binom.pmf(law.values, people, stats.gamma.cdf(stages / 2, stages))
    assert event_error(law.probabilities, exact) <= law.error_bound + 1e-13 < 1e-10


@pytest.mark.parametrize("seed", SEEDS)
def test_layouts_that_are_always_too_small(seed, monkeypatch):
    for name, size in {"_LEAST_CELLS": 0, "_LEAST_SPARE": 2, "_SPARE": 0, "_SHORT": 2}.items():
        monkeypatch.setattr(layout, name, size)
    test_any_start_and_stopping_condition(seed)


@pytest.mark.parametrize("time", [300, 3e3, 1e5])
def test_long_times_with_cycles(time):
    """The mass settles into the quasi-stationary shape. The oracle squares a dense matrix of positive numbers."""
    model = ms.Compartmental(
        {"S": 21, "I": 3, "R": 0}, {"S -> I": "9*S*I/N", "I -> R": "I", "R -> S": "2*R"}, {}
    )
    listed = Listed(model)
    rate, squarings = listed.exit_rates.max() + 1, math.ceil(math.log2(time * 200))
    scaled = (listed.rates.toarray() + np.diag(rate - listed.exit_rates)).astype(float)
    matrix = linalg.expm(scaled * time / 2**squarings)
    for _ in range(squarings):
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
    alive = matrix[0] @ (listed.count("I") > 0)
    assert model.duration().sf(time) == close(alive, 1e-7)
    assert model.transient(time).marginal("I").sf(0) == pytest.approx(alive, abs=1e-9)


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(workspace, "_CELLS_FOR_THREADS", 100)

    def answers(threads):
        kernels.thread_share.set(threads)
        return seir(150).transient(8).marginal("I").probabilities.tolist()

    assert copy_context().run(answers, 1) == copy_context().run(answers, 2)


@pytest.mark.parametrize("limit", [{"max_memory": 2e7}, {"max_minutes": 1e-3}])
def test_a_window_that_outgrows_its_estimate_is_stopped(limit, monkeypatch):
    monkeypatch.setattr(Uniformizer, "cost", lambda *_, **__: Cost(1e6, 0.01, 0))
    with pytest.raises(ms.TooLarge, match=f"outgrew {next(iter(limit))}"):
        seir(5000).transient(30, **limit).mean("I")


def test_ctrl_c_stops_a_window():
    seir(10).transient(1).mean("I")
    assert seconds_to_stop(lambda: seir(1000).transient(30).mean("I")) < 1


@pytest.mark.parametrize("seed", [0, 3, 5])
def test_peaks_with_cycles(seed):
    """Against the chance of reaching each count, from a dense solve."""
    model = random_model(seed, cycles=True, size=0.4)
    listed, law = Listed(model), model.peak()
    rates, counts = listed.rates.toarray().astype(float), listed.count("I")
    for count in range(counts[0] + 1, counts.max() + 1):
        leads = counts >= count
        while (more := leads | (rates @ leads > 0)).sum() > leads.sum():
            leads = more
        live = leads & (counts < count)
        inner = np.diag(rates.sum(axis=1)[live]) - rates[np.ix_(live, live)]
        assert law.sf(count - 1) == close(np.linalg.solve(inner, rates[live] @ (counts >= count))[0], 1e-8)


def test_a_time_may_begin_with_a_stretch_in_which_nothing_can_happen():
    model = ms.Compartmental({"I": 1}, {"I ->": "k*I"}, {"k": {0: 0, 3: 2}})
    assert model.duration().cdf([2, 4]) == pytest.approx([0, 1 - np.exp(-2)], abs=1e-12)

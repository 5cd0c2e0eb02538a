"""Every question on random small discrete-time models, against the chains written out by hand."""

import functools
import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from assertions import assert_law
from discrete_oracle import Oracle
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracles import assert_close, log, worst_event_error
from scipy import stats
from strategies import discrete_models

import markovsir as ms
from markovsir.jobs import running
from markovsir.jobs.running import Job
from markovsir.solvers.binomial.cohorts import engine
from markovsir.solvers.binomial.cohorts.bucket_queue import (
    BucketQueue,
    enqueue,
    highest_level,
    levels_due,
    remove_batches,
)
from markovsir.solvers.binomial.cohorts.memory_pool import NOWHERE, MemoryPool, release
from markovsir.solvers.binomial.error_budget import new_error_budget
from markovsir.solvers.binomial.infection_tables import STRIP, infection_table, outcome_ranges
from markovsir.solvers.binomial.runner import Runner

MANY = settings(max_examples=60)
FLOATS = st.sampled_from([{}, {}, {"method": "reference"}, {"tol": 0.02}])


def step_of(model):
    return Fraction(str(getattr(model, "dt", 1)))


@MANY
@given(discrete_models(), FLOATS)
def test_final_size(model, options):
    exact = Oracle(model).final_size()
    assert model.final_size(exact=True).probabilities.tolist() == exact
    assert_law(model.final_size(**options), exact, options.get("tol", 0))


@MANY
@given(discrete_models(), FLOATS, st.sampled_from("IIISR"))
def test_peak(model, options, name):
    exact = Oracle(model).peak(name)
    assert model.peak(name, exact=True).probabilities.tolist() == exact
    assert_law(model.peak(name, **options), exact, options.get("tol", 0))


@pytest.mark.slow
@MANY
@given(discrete_models(), FLOATS)
def test_transient(model, options):
    oracle, dt, steps = Oracle(model), step_of(model), [3, 0, 1, 3, 9]
    laws = list(oracle.laws(10))
    times = [float(dt) * (step + 0.5 * (k == 3)) for k, step in enumerate(steps)]
    states, exact = model.transient(times, **options), model.transient(times, exact=True)
    for name in "SIR":
        for k, step in enumerate(steps):
            marginal = [
                sum(p for state, p in laws[step].items() if oracle.counts(state)[name] == n)
                for n in range(model.population + 1)
            ]
            assert exact.marginal(name)[k].probabilities.tolist() == marginal
            assert_law(states.marginal(name)[k], marginal, options.get("tol", 1e-12))
    left = [sum(p * sum(state[0]) for state, p in law.items()) for law in laws]
    incidence = [(left[step] - left[step + 1]) / dt for step in steps]
    assert exact.incidence().tolist() == incidence
    assert_close(states.incidence(), incidence, abs=30 * states.error_bound)
    assert_close(states.probabilities, exact.probabilities, abs=states.error_bound)


@pytest.mark.slow
@settings(max_examples=200)
@given(discrete_models(5), FLOATS, st.sampled_from([None, None, "I", "R", "S"]), st.integers(1, 5))
def test_times(model, options, name, count):
    oracle, dt = Oracle(model), step_of(model)
    goal = (lambda state: oracle.counts(state)[name] >= count) if name else oracle.is_over
    chance, first, second = oracle.partial_moments(goal)
    ask = (lambda **options: model.time_to(**{name: count}, **options)) if name else model.duration
    if not name and isinstance(model, ms.SteppedSIR):
        assume(model.gamma)
    if not chance:
        with pytest.raises(ms.InvalidModel, match="never"):
            ask(**options).mean()
        return

    moments = [chance, dt * first / chance, dt**2 * (second / chance - (first / chance) ** 2)]
    cdf, times = oracle.cdf(goal, 12), float(dt) * np.arange(13)
    pmf = np.diff(cdf, prepend=0).tolist()
    law = ask(exact=True)
    assert [law.probability, law.mean(), law.var()] == moments
    assert (law.pmf(times).tolist(), law.cdf(times + 0.1).tolist()) == (pmf, cdf)

    law = ask(**options)
    assert abs(law.mean() - moments[1]) <= law.accuracy("mean").error_bound
    assert_close(law.cdf(times), cdf, abs=law.error_bound)
    assert_close(law.logpmf(times), [log(Fraction(p)) for p in pmf], abs=2e-9)
    assert_close(law.logsf(times), [log(Fraction(1 - p)) for p in cdf], abs=2e-9)
    if "tol" not in options:
        assert law.error_bound < 1e-9
        assert_close([law.probability, law.mean(), law.var()], moments, rel=1e-10)
        assert_close(law.values @ law.probabilities, moments[1], rel=1e-9)
        assert_close(law.pgf(0.5), ask(exact=True).pgf(0.5), rel=1e-10)
        assert_close(law.laplace(np.log(2) / float(dt)), law.pgf(0.5), rel=1e-10)


@pytest.mark.slow
@given(discrete_models(5))
def test_matrices(model):
    oracle, groups = Oracle(model), len(getattr(model, "groups", None) or [0])
    states = [(state[:groups], state[groups:] or (model.population - sum(state),)) for state in model.states]
    expected = np.array([[oracle.successors(state).get(target, 0) for target in states] for state in states])
    assert model.transition_matrix(exact=True).tolist() == expected.tolist()
    assert_close(model.transition_matrix().toarray(), expected, rel=1e-13)

    assume(oracle.partial_moments(oracle.is_over)[0] and getattr(model, "gamma", 1))
    (matrix, constants), dt = model.duration_system(), step_of(model)
    moves = expected.diagonal() != 1
    assert_close(matrix.toarray(), expected - np.diag(moves), rel=1e-13)
    assert_close(constants, -dt * moves)
    for method in (None, "reference"):
        assert_close(
            model.expected_durations(method=method),
            np.linalg.solve(matrix.toarray(), constants),
            rel=1e-11,
            abs=1e-14,
        )
    matrix, constants = model.duration_system(exact=True)
    assert list(np.array(matrix) @ model.expected_durations(exact=True)) == list(constants)


@pytest.mark.parametrize("tol", [None, 1e-10, 1e-4, 0.3])
@pytest.mark.parametrize(
    "model",
    [
        ms.TuckwellWilliams(24, p=0.2, contacts=range(2, 7), infectious_period=2),
        ms.TuckwellWilliams(19, p=0.15, contacts=4, infectious_period=3, infected=2),
        ms.TuckwellWilliams(9, p=0.1, contacts=3, infectious_period=6),
        ms.TuckwellWilliams(3, p=0.1, contacts=1, infectious_period=20),
        ms.TuckwellWilliams(11, p=0.2, groups=[(3, 1), (3, 4), (4, 9)], infectious_period=2),
        ms.ReedFrost(40, p=0.08, community=0.01),
        ms.SteppedSIR(20, beta=3, dt=0.2, rule="exponential"),
    ],
    ids=repr,
)
def test_pruning_keeps_to_its_bound(model, tol, reference_answers):
    size, peak, duration, course = reference_answers(model)
    for law, expected in (
        (model.final_size(tol=tol), size),
        (model.peak(tol=tol), peak),
        (model.transient(4, tol=tol).marginal("I"), course),
    ):
        assert (
            worst_event_error(law.probabilities, expected)
            <= law.error_bound + 1e-14
            <= (tol or 1e-12) + 2e-12
        )
    law = model.duration(tol=tol)
    assert abs(law.mean() - duration) <= law.accuracy("mean").error_bound + 1e-13
    if tol is None:
        assert_close(model.final_size().probabilities, size, rel=1e-11)
        assert_close(model.peak().probabilities, peak, rel=1e-11)


@pytest.fixture(scope="module")
def reference_answers():
    def answers(model):
        plainly = {"method": "reference"}
        course = model.transient(4, **plainly).marginal("I").probabilities
        return (
            model.final_size(**plainly).probabilities,
            model.peak(**plainly).probabilities,
            model.duration(**plainly).mean(),
            course,
        )

    return functools.cache(answers)


@pytest.mark.parametrize("cut", [0, 1e-25, 1e-6])
@pytest.mark.parametrize("trials", [0, 5, 8, 9, 61, 900])
@pytest.mark.parametrize("odds", [[0, 1e-30, 1e-19, 1e-3], np.linspace(0.01, 0.6, 40), [2, 50, 1e19, 1e25]])
def test_tables_of_infections(odds, trials, cut):
    x, terms = np.array([trials]), (np.array([odds], float), (0, len(odds)), float(cut))
    table = infection_table(x, np.array([1]), *terms, outcome_ranges(x, *terms)[0])
    strips = table.probabilities[:, : STRIP * len(table.by_strip)]
    assert_close(table.by_strip.sum(axis=0)[: len(odds)], strips.sum(axis=1), rel=1e-14)
    assert not strips[:, table.infections.size :].any()
    for row, lost, each in zip(table.probabilities, table.lost, odds, strict=True):
        counts = np.arange(trials + 1)
        exact = stats.binom.pmf(counts if each < 1 else trials - counts, trials, min(each, 1) / (1 + each))
        found = np.zeros(trials + 1)
        found[table.infections] = row[: table.infections.size]
        assert_close(found[found > 0], exact[found > 0], rel=1e-11, abs=1e-290)
        assert exact[found == 0].sum() <= lost * (1 + 1e-9) + 1e-290
        assert lost <= 10 * STRIP * cut + 1e-290


def test_batches_keep_their_contents_and_their_order_and_their_memory_is_used_again():
    rng, pool, queue, waiting = (
        np.random.default_rng(1),
        MemoryPool(0, lambda _: None),
        BucketQueue.empty(),
        {},
    )
    for level in range(2020, 20, -1):
        rows, sizes = rng.random((12, 300)), rng.integers(0, 300, 12) * rng.integers(0, 2, 12)
        addresses = pool.add(rows, np.column_stack([0 * sizes, sizes]))
        assert ((addresses == NOWHERE) == (sizes == 0)).all()
        queue, floats = queue.with_room(12), pool.arrays.floats
        decrements = np.sort(rng.choice(20, 12, replace=False))
        enqueue(queue, floats, level, decrements, addresses)
        for k in np.flatnonzero(sizes):
            waiting.setdefault(level - decrements[k], {})[addresses[k]] = rows[k, 1 : sizes[k]]
        if level in waiting:
            assert levels_due(queue) == len(waiting)
            (number, taken), expected = highest_level(queue, floats), waiting.pop(level)
            assert (number, taken.tolist()) == (level, list(expected))
            assert all((floats[at + 1 :][: values.size] == values).all() for at, values in expected.items())
            remove_batches(queue, taken.size)
            release(pool.arrays, taken)
    assert pool.bytes < 200_000  # About 70 kB wait at a time, and 14 MB pass through.


@pytest.mark.slow
def test_threads_share_a_level_in_a_pool_that_grows_and_change_no_digit(monkeypatch):
    """With Poisson contacts each case is escaped independently, so the final size is that of Reed and Frost."""
    model = ms.TuckwellWilliams(36, p=0.15, contacts=stats.poisson(4), infectious_period=6)
    estimate, run_all, tasks_at_once = Runner.sweep_cost, Job.run_all, []

    def counted(job, tasks, **options):
        tasks_at_once.append(len(tasks))
        return run_all(job, tasks, **options)

    monkeypatch.setattr(Job, "run_all", counted)
    # No memory is then reserved beforehand, so the pool has to grow while the threads use it.
    monkeypatch.setattr(Runner, "sweep_cost", lambda *arguments: estimate(*arguments)._replace(memory=0))
    sizes = []
    for cores in (1, 5):
        monkeypatch.setattr(running, "threads", lambda cores=cores: cores)
        sizes.append(model.final_size(tol=1e-11).probabilities.tolist())
    assert max(tasks_at_once) > 1
    assert sizes[0] == sizes[1]
    hazard = 4 * model.p * model.infectious_period / (model.population - 1)
    expected = ms.ReedFrost(model.population, p=-math.expm1(-hazard)).final_size(method="reference")
    assert worst_event_error(sizes[0], map(Fraction, expected.probabilities)) < 1e-11


@pytest.mark.parametrize(
    "model",
    [
        ms.TuckwellWilliams(13, p=0.15, contacts=4, infectious_period=3, infected=2),
        ms.TuckwellWilliams(13, p=0.15, contacts=4, infectious_period=4, infected=2),
        ms.TuckwellWilliams(9, p=0.2, groups=[(4, 1), (4, 9)], infectious_period=4),
    ],
    ids=repr,
)
def test_what_float32_batches_lose_is_in_the_bound(model, monkeypatch, reference_answers):
    """With no trimming, all that is dropped was lost to float32.

    No option can turn trimming off and float32 on, which is why this test sets the engine's own values.
    """
    size, peak, duration, course = reference_answers(model)
    monkeypatch.setattr(engine, "_FLOATS_PER_TASK", 1)
    monkeypatch.setattr(engine, "new_error_budget", lambda tol: new_error_budget(tol) * [1, 1, 0, 1, 1])
    for law, expected in (
        (model.final_size(tol=1e-4), size),
        (model.peak(tol=1e-4), peak),
        (model.transient(4, tol=1e-4).marginal("I"), course),
    ):
        assert (law.probabilities <= expected * (1 + 1e-13)).all()
        assert 1e-8 < (expected - law.probabilities).sum() <= law.error_bound < 2e-6
    assert_close(model.duration(tol=1e-4).mean(), duration, rel=2e-6)


@pytest.mark.parametrize(
    ("model", "ask"),
    [
        (ms.TuckwellWilliams(300, p=0.1, contacts=10, infectious_period=2), lambda m: m.final_size()),
        (ms.TuckwellWilliams(6, p=0.01, contacts=10, infectious_period=20), lambda m: m.final_size()),
        (ms.TuckwellWilliams(60, p=0.05, contacts=10, infectious_period=4), lambda m: m.peak(tol=1e-4)),
        (ms.TuckwellWilliams(5000, p=0.1, contacts=10, infectious_period=14), lambda m: m.transient(3)),
        (
            ms.TuckwellWilliams(500, p=0.5, contacts=10, infectious_period=4, infected=5),
            lambda m: m.final_size(tol=1e-4, max_memory="1GB"),
        ),
        (ms.ReedFrost(500, p=0.004), lambda m: m.duration(tol=1e-9).mean()),
        (ms.Greenwood(2000, p=0.05), lambda m: m.transient(4)),
        (ms.SteppedSIR(60, beta=2, dt=0.1), lambda m: m.duration(tol=1e-9).cdf(5)),
    ],
)
def test_the_work_that_a_progress_bar_expects_is_within_a_factor_of_three(model, ask, monkeypatch):
    expected, done, create, advance = {}, Counter(), Job.__init__, Job.advance

    def created(job, budget, what, cost, *arguments, **options):
        expected[job] = cost.work
        create(job, budget, what, cost, *arguments, **options)

    def advanced(job, work):
        done[job] += work
        advance(job, work)

    monkeypatch.setattr(Job, "__init__", created)
    monkeypatch.setattr(Job, "advance", advanced)
    ask(model)
    *_, last = expected
    assert 1 / 3 < done[last] / expected[last] < 3

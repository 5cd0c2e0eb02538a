"""The level sweep, against recurrences in long doubles on a list of all the states."""

import functools
import itertools
import math
from contextlib import suppress
from contextvars import copy_context

import numpy as np
import pytest
from assertions import close
from declared_oracle import declared_seir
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
from scipy import integrate, special

import markovsir as ms
from markovsir.chains.quantities import NEVER, Quantity
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.numbers import extended
from markovsir.runtime import kernels
from markovsir.solvers.goals import Goal
from markovsir.solvers.levels import solver as level_solver
from markovsir.solvers.levels import sweep
from markovsir.solvers.levels.solver import LevelSolver
from markovsir.solvers.levels.sweeper import Sweeper
from markovsir.solvers.problems import FirstPassage, LongRun, Maximum
from markovsir.solvers.solutions import Tolerance

TOLS = [None, 0, 1e-12, 1e-3]
SEEDS = range(6)


def close_logs(exact, abs=2e-9):
    return pytest.approx(logs_of(exact), abs=abs, rel=1e-12)


def assert_counts(law, exact, tol):
    """Its bound holds and keeps to the tol. By default each entry is right to 1e-11, and so always is its log."""
    assert event_error(law.probabilities, exact) <= law.error_bound <= (tol or 0) + 1e-11
    assert abs(law.mean() - exact @ law.values) <= law.accuracy("mean").error_bound
    if not tol:
        assert law.probabilities == pytest.approx(exact.astype(float), rel=1e-11, abs=1e-300)
    assert law.logpmf(law.values) == close_logs(exact)


def assert_moments(law, listed, goal, tol):
    chance, *moments = listed.start @ listed.moments(goal, 3)
    assert law.probability == pytest.approx(float(chance), rel=1e-11, abs=1e-300)
    assert law.log_probability == close_logs(chance)
    if chance:
        mean, bound = moments[0] / chance, law.accuracy("mean").error_bound
        assert abs(law.mean() - mean) <= bound
        if not tol:
            assert bound <= 1e-10 * mean
            assert [law.moment(2), law.moment(3)] == close(np.array(moments[1:] / chance, float), 1e-10)


def goals_of(model, seed):
    """Each as a question that takes options, a list of the states before it, and those in which it is met."""
    names = list(model.initial)
    infected = [names.index(name) for name in model.infected_in]
    name = names[1 + seed % (len(names) - 1)]
    count = model.initial[name] + 1 + seed * 7 % (model.population - 2)
    for question, is_met in [
        (model.duration, lambda state: not any(state[k] for k in infected)),
        (
            lambda **options: model.time_to(**{name: count}, **options),
            lambda state: state[names.index(name)] >= count,
        ),
    ]:
        listed = Listed(model, stop=is_met)
        goal = np.array(list(map(is_met, listed.states)))
        # Some random epidemics can go on for ever, and then they have no duration.
        if question != model.duration or goal[listed.exit_rates == 0].all():
            yield question, listed, goal


@pytest.mark.parametrize("spread", [0, 60])
@pytest.mark.parametrize("seed", SEEDS)
def test_counts_on_random_networks(seed, spread):
    model = random_model(seed, spread=spread, size=0.5 if spread else 1)
    listed = Listed(model)
    size, peak, ends = listed.final_size(), listed.peak(listed.count("I")), listed.ends()
    for tol in TOLS:
        assert_counts(model.final_size(tol=tol), size, tol)
        assert_counts(model.peak(tol=tol), peak, tol)
        removed = np.array([ends[listed.count("R") == k].sum() for k in range(size.size)])
        assert_counts(model.transient(math.inf, tol=tol).marginal("R"), removed, tol)


@pytest.mark.parametrize("spread", [0, 30])
@pytest.mark.parametrize("seed", SEEDS)
def test_moments_and_transforms_on_random_networks(seed, spread):
    for question, listed, goal in goals_of(random_model(seed, spread=spread, size=0.7), seed):
        for tol in TOLS:
            assert_moments(question(tol=tol), listed, goal, tol)
        chances = listed.moments(goal)[:, 0]
        if chance := listed.start @ chances:
            law, slowest = question(), float(listed.exit_rates[(chances > 0) & ~goal].min())
            for s in (slowest, 50 * slowest, -0.9 * slowest, (0.3 + 0.5j) * slowest, (0.2j - 0.5) * slowest):
                exact = listed.start @ listed.moments(goal, 0, s)[:, 0] / chance
                assert law.laplace(s) == pytest.approx(complex(exact), rel=1e-9, abs=1e-300)
            assert law.laplace(-1.001 * slowest) == math.inf


@pytest.mark.parametrize("method", [None, "inversion", "uniformization"])
@pytest.mark.parametrize("seed", SEEDS)
def test_curves_on_random_networks(seed, method):
    for question, listed, goal in goals_of(random_model(seed, size=0.5), seed):
        if (law := question(method=method, tol=TOLS[seed % 4])).probability:
            for time in law.mean() * np.array([0.01, 1, 12]):
                if time * listed.exit_rates.max() < 5000:
                    for curve, exact in listed.curves(goal, time).items():
                        # Inversion alone may refuse a value that is not well above its own error.
                        with suppress(*[ms.TooLarge] * (method == "inversion")):
                            assert getattr(law, f"log{curve}")(time) == close_logs(exact, 1e-7)
                            assert curve != "cdf" or abs(law.cdf(time) - exact) <= law.error_bound


@pytest.mark.parametrize("seed", SEEDS)
def test_any_start(seed):
    model = random_model(seed, size=0.6)
    starts = random_starts(seed, model)
    chain, listed = started_at_random(model, starts), Listed(model, starts)
    bounds, rates = chain.path_bounds, listed.exit_rates[listed.exit_rates > 0]
    assert len(listed.states) <= bounds.states
    assert (listed.counts <= bounds.counts).all()
    assert ((bounds.slowest_rate <= rates) & (rates <= bounds.fastest_rate)).all()
    infected = Quantity(tuple(int(name == "I") for name in model.initial))
    peak = listed.peak(listed.count("I"))
    for tol in (0, 1e-3):
        solver = LevelSolver(chain, Budget.of({"tol": tol}))
        states, masses, *_ = solver.solve(LongRun())
        error = event_error(listed.spread_over(states, masses.probabilities), listed.ends())
        assert error <= masses.accuracy.error_bound <= tol + 1e-11
        masses = solver.solve(Maximum(infected, peak.size))
        assert event_error(masses.probabilities, peak) <= masses.accuracy.error_bound <= tol + 1e-11


@pytest.mark.parametrize("seed", SEEDS)
def test_any_stopping_condition(seed):
    model = random_model(seed, size=0.6)
    starts = random_starts(seed, model)
    stop = random_condition(seed, starts)
    listed = Listed(model, starts, stop.holds_at)
    goal = stop.holds(listed.counts.T)
    chance, mean = listed.start @ listed.moments(goal, 1)
    solver = LevelSolver(started_at_random(model, starts), Budget.of({}))
    passage = solver.solve(FirstPassage(stop, False))
    assert passage.probability().value == close(float(chance), 1e-11)
    if chance:
        value, accuracy = passage.moment(1)
        assert abs(value - mean / chance) <= accuracy.error_bound <= 1e-10 * value
        s = -0.5 * solver.chain.path_bounds.slowest_rate
        assert passage.laplace(s) == close(
            float(listed.start @ listed.moments(goal, 0, s)[:, 0] / chance), 1e-10
        )


@pytest.mark.parametrize("tol", [0, 1e-4])
@pytest.mark.parametrize("seed", SEEDS)
def test_outcomes_backwards(seed, tol):
    model = random_model(seed, size=0.7)
    starts = random_starts(seed, model)
    outcome, stop = random_condition(seed, starts), random_condition(seed + 1, starts) if seed % 3 else NEVER
    sweeper = Sweeper(started_at_random(model, starts), stop, Budget.of({}))
    found, _ = sweeper.outcomes(Goal(outcome).weights, math.log(tol) if tol else -math.inf)
    listed = Listed(model, starts, stop.holds_at, list(map(tuple, found.states.T.tolist())))
    exact = listed.moments(outcome.holds(listed.counts.T) & (listed.exit_rates == 0))[:, 0]
    values = listed.spread_over(found.states, extended.floats(found.weights))
    assert (values <= exact * (1 + sweeper.rounding())).all()
    assert listed.start @ (exact - values) <= tol + sweeper.rounding()
    if not tol:
        held = [listed.number[state] for state in Listed(model, starts, stop.holds_at).states]
        assert values[held].astype(float) == close(exact[held].astype(float), sweeper.rounding())


def seir(population):
    return ms.SEIR(population, beta=2, sigma=0.5)


def test_lanes_beyond_a_row_do_not_spoil_a_sweep_backwards():
    """There a count is negative, and so is a rate. With two groups, that once made the transform 0."""
    model = ms.Compartmental(
        {"S": 2, "T": 3, "I": 2, "J": 0, "R": 0},
        {"S -> I": "S*I/N", "T -> J": "0.2*T*(I + 2*J)/N", "I -> R": "2*I", "J -> R": "0.2*J"},
        {},
        infected_in=["I", "J"],
        susceptible_in=["S", "T"],
    )
    law, exact = model.duration(), model.duration(digits=30)
    assert law.laplace(-0.1) == close(float(exact.laplace(-0.1)))
    assert model.duration(method="inversion").logsf(500) == pytest.approx(float(exact.logsf(500)), abs=1e-7)


def test_far_tails():
    assert seir(100).peak().sf(80) == close(3.107696704296397e-51, 1e-11)
    assert seir(100).duration().logsf(1000) == pytest.approx(-342.2274869014, abs=1e-7)


@pytest.mark.parametrize(
    "ask",
    [
        lambda law: law.probabilities,
        lambda law: law.pmf([3, 50, 90]),
        lambda law: law.sf([3, 50, 90, 100]),
        lambda law: law.logpmf([3, 50, 90]),
        lambda law: law.logsf(np.arange(100)),
        lambda law: law.logcdf(np.arange(101)),
        lambda law: law.isf(10.0 ** -np.arange(1, 60, 0.01)),
        lambda law: law.pgf(1000),
        lambda law: law.moment(100),
        lambda law: law.to_frame().sf.to_numpy(),
        lambda law: law.conditional(2, 100).sf(90),
        lambda law: law.conditional(70, 100).mean(),
    ],
)
def test_provisional_tails_answer_as_whole_ones(ask, monkeypatch):
    monkeypatch.setattr(level_solver, "_SECONDS_FOR_TAILS", 0)
    law = seir(100).peak()
    assert law._masses.is_provisional
    assert ask(law) == pytest.approx(ask(whole_peak()), rel=1e-12, abs=0)


@functools.cache
def whole_peak():
    return seir(100).peak(method="elimination")


@pytest.mark.parametrize(
    ("population", "mean"),
    [(500, 22.95850975916), pytest.param(1000, 25.76035854912, marks=pytest.mark.slow)],
)
def test_mean_durations_of_large_populations(population, mean):
    assert seir(population).duration().mean() == pytest.approx(mean, abs=1e-11)


@pytest.mark.slow
def test_one_series_for_several_octaves():
    model, times = seir(170), np.array([0.7, 1.5, 3, 6, 12, 15])
    inverted, proven = model.duration(method="inversion"), model.duration(method="uniformization")
    assert model._chain.path_bounds.events > 500
    assert inverted.cdf(times) == pytest.approx(proven.cdf(times), abs=1e-10, rel=0)
    assert inverted.pdf(times) == close(proven.pdf(times), 1e-7)
    assert inverted.sf(times) == close(proven.sf(times), 1e-7)
    # This is in the last octave, but beyond the times that its series was made for.
    assert inverted.sf(15.9) == close(proven.sf(15.9), 1e-7)


def independent_people(people, stages):
    """Each passes through the stages by themselves, at the rate 1."""
    names = [*(f"I{k}" for k in range(stages)), "R"]
    transitions = {f"{a} -> {b}": a for a, b in itertools.pairwise(names)} | {"S -> I0": "0*S*I0"}
    initial = dict.fromkeys(names, 0) | {"I0": people, "S": 1}
    return ms.Compartmental(initial, transitions, {}, infected_in=names[:-1])


@pytest.mark.parametrize(("people", "stages"), [(20_000, 1), (1500, 2), (12, 7), (3, 16)])
def test_rows_of_one_state_long_rows_and_many_species(people, stages):
    """The duration is the largest of independent gamma times."""
    chain = independent_people(people, stages)._chain
    removed = Quantity((0,) * stages + (1,)).at_least(people)
    passage = LevelSolver(chain, Budget.of({"method": "sweep"}, ["sweep"])).solve(FirstPassage(removed, True))

    def sf(time):
        return -special.expm1(people * special.log1p(-special.gammaincc(stages, time)))

    assert passage.moment(1).value == close(integrate.quad(sf, 0, 90, epsabs=1e-12, epsrel=1e-12)[0], 1e-10)
    growth = integrate.quad(lambda time: math.exp(time / 4) * sf(time), 0, 150, epsabs=1e-12, epsrel=1e-12)[0]
    assert passage.laplace(-0.25) == close(1 + growth / 4, 1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_the_size_of_the_rings_changes_only_the_order_of_sums(seed, monkeypatch):
    def answers():
        model = random_model(seed)
        law = model.time_to(R=model.population // 2)
        return [*model.peak(tol=0).probabilities, law.mean(), law.laplace(-0.1), law.laplace(1j)]

    expected = answers()
    for name, size in {"_FIRST_ROWS": 1, "_FIRST_POOL": 0, "_FIRST_REPORT": 1, "_PAUSE": 100}.items():
        monkeypatch.setattr(sweep, name, size)
    assert answers() == close(expected, 1e-13)


def test_threads_change_no_digit():
    def answers(threads):
        kernels.thread_share.set(threads)
        model = seir(120)
        return [*model.peak(tol=1e-12).probabilities, *model.duration(method="inversion").cdf([5, 20])]

    assert copy_context().run(answers, 1) == copy_context().run(answers, 2)


@pytest.mark.parametrize("limit", [{"max_memory": 3e6}, {"max_minutes": 1e-3}])
def test_a_sweep_that_outgrows_its_estimate_is_stopped(limit, monkeypatch):
    monkeypatch.setattr(Sweeper, "cost", lambda *_, **__: Cost(1e6, 0.01, 0))
    with pytest.raises(ms.TooLarge, match=f"outgrew {next(iter(limit))}"):
        seir(5000).duration(**limit).mean()


@pytest.mark.parametrize(
    ("solve", "population"),
    [
        (lambda model: model.duration().mean(), 20_000),
        (lambda model: model.peak().mean(), 2500),
        (lambda model: model.duration(method="inversion").cdf(20), 2500),
    ],
)
def test_ctrl_c_stops_a_sweep(solve, population):
    solve(seir(10))
    assert seconds_to_stop(lambda: solve(seir(population))) < 1


def test_starts_that_meet_the_goal_add_nothing_to_the_density():
    model, goal = declared_seir(8), Quantity((0, 0, 1)).at_least(3)
    chain = started_at_random(model, {(6, 1, 2, 0): 0.25, (4, 1, 4, 0): 0.75})
    passage = LevelSolver(chain, Budget.of({})).solve(FirstPassage(goal, False))
    (log,) = passage.log_curve("pdf", np.zeros(1), Tolerance(1e-7)).logs
    assert math.exp(log) * passage.probability().value == close(0.25 * 0.5)


def test_a_slow_state_that_no_path_reaches_makes_no_pole():
    transitions = {
        "S -> E": "3*S*I*(I - 4)**2",
        "E -> I": "3*E*(S - 2)**2",
        "I -> R": "0.5*I*(E - 2)**2",
        "E -> R": "E*(0.01 + (I - 4)**2)",
    }
    model = ms.Compartmental({"S": 7, "E": 4, "I": 3, "R": 0}, transitions, {}, infected_in=["E", "I"])
    for question, listed, goal in goals_of(model, 7):
        chances = listed.moments(goal)[:, 0]
        s = -0.99 * float(listed.exit_rates[(chances > 0) & ~goal].min())
        assert question().laplace(s) == close(float(listed.moments(goal, 0, s)[0, 0] / chances[0]), 1e-10)
        assert question().laplace(1.02 * s) == math.inf


def test_the_quantiles_of_a_peak_time_do_not_step_a_copy_of_the_chain_for_each_peak():
    law = ms.SIR(150, beta=0.5, gamma=0.2, infected=2).peak_time()
    law.cdf(15)
    assert "inversion" in law.method

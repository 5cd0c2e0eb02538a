"""Every question about open and timed models, against an oracle that shares no code with the package."""

import math
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from timed_models import PAIRS
from timed_oracle import count_cases, keep_peak, later_than, passage, table

#: The oracle's own absolute error in a probability.
ORACLE_ERROR = 2e-13
TIMES = 0.5, 1, 2.5
QUICK = "lockdown", "imported case"

made = cache(lambda name: PAIRS[name]())


@pytest.fixture(
    params=[pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in PAIRS]
)
def pair(request):
    return made(request.param)


def assert_counts(law, expected):
    """The bound holds for the worst event, and is small."""
    size = max(law.values.size, expected.size)
    errors = np.subtract(*(np.pad(each, (0, size - each.size)) for each in (law.probabilities, expected)))
    assert max(errors[errors > 0].sum(), -errors[errors < 0].sum()) <= law.error_bound + ORACLE_ERROR
    assert law.error_bound < 1e-6
    assert abs(law.mean() - expected @ np.arange(expected.size)) <= law.accuracy("mean").error_bound + 1e-11


def assert_time(law, chance, moments, cdf):
    assert law.probability == pytest.approx(chance, rel=1e-9, abs=0)
    assert abs(law.mean() - moments[0]) <= law.accuracy("mean").error_bound + 1e-11
    assert law.var() == pytest.approx(moments[1] - moments[0] ** 2, rel=1e-8, abs=1e-11)
    assert np.abs(law.cdf(TIMES) - cdf).max() <= law.error_bound + ORACLE_ERROR / chance
    assert law.error_bound < 1e-6
    assert law.sf(TIMES) == pytest.approx(1 - cdf, abs=1e-9)
    for log, values in (law.logcdf, cdf), (law.logsf, 1 - cdf):
        assert log(np.array(TIMES)[values > 1e-4]) == pytest.approx(np.log(values[values > 1e-4]), abs=1e-7)
    quantile = law.ppf(0.6)
    assert law.cdf(quantile * (1 - 1e-6) - 1e-9) <= 0.6 <= law.cdf(quantile * (1 + 1e-6))
    assert "error" not in law._repr_html_().lower().replace("error bound", "").replace("error_bound", "")


def is_over(twin):
    return lambda t, x: not twin.sick(x) and not twin.is_exposed(t, x)


def test_the_state(pair):
    model, twin = pair
    state = model.transient([0, *TIMES])
    for time, law, chance in zip(state.times, state.marginal("I"), state.probability("I > t"), strict=True):
        expected = table(twin.chances(lambda x, _: x.I, time))
        assert_counts(law, expected)
        assert chance == pytest.approx(expected[math.floor(time) + 1 :].sum(), abs=1e-10)
    assert "times" in state._repr_html_()


def test_the_cases_so_far_and_the_incidence(pair):
    model, twin = pair
    state = model.transient([0.7, 1])
    assert_counts(state.marginal("cases")[1], table(twin.chances(lambda x, cases: cases, 1, count_cases)))
    before, after = (table(twin.chances(lambda x, cases: cases, t, count_cases)) for t in (0.6999, 0.7001))
    slope = (after @ np.arange(after.size) - before @ np.arange(before.size)) / 2e-4
    assert state.incidence()[0] == pytest.approx(slope, rel=1e-6, abs=1e-9)


def test_the_end(pair):
    model, twin = pair
    if "-> S" in str(model):
        twin = replace(twin, horizon=60)
    else:
        assert_counts(model.final_size(of="S"), table(twin.chances(lambda x, _: x.S)))
    assert_counts(model.transient(math.inf).marginal("S"), table(twin.chances(lambda x, _: x.S)))


def test_the_final_size(pair):
    model, twin = pair
    sizes = twin.chances(lambda x, cases: cases, remember=count_cases)
    assert_counts(model.final_size(), table(sizes))


def test_the_peak(pair):
    model, twin = pair
    assert_counts(model.peak(), table(twin.chances(lambda x, peak: peak, remember=keep_peak)))


def test_the_time_of_the_peak(pair):
    model, twin = pair

    def remember(memory, t, x, cases):
        return (x.I, later_than(t, TIMES)) if memory is None or memory[0] < x.I else memory

    cdf = np.cumsum(table(twin.chances(lambda x, memory: memory[1], remember=remember, breaks=TIMES)))
    law = model.peak_time()
    assert np.abs(law.cdf(TIMES) - np.append(cdf, [1, 1])[:3]).max() <= law.error_bound + ORACLE_ERROR < 1e-6
    assert 0 <= law.mean() < 3


def test_the_duration(pair):
    model, twin = pair
    law = model.duration()
    assert_time(law, *passage(twin, is_over(twin), TIMES))
    discounted = twin.follow(accrue=lambda _, t, x: not is_over(twin)(t, x), discount=0.7)
    assert law.laplace(0.7) == pytest.approx(sum(discounted.values())[0], rel=1e-8)
    for time in 0.8, 3:
        assert law.pdf(time) == pytest.approx((law.cdf(time + 1e-3) - law.cdf(time - 1e-3)) / 2e-3, abs=1e-5)


def test_the_time_to_a_count(pair):
    model, twin = pair
    assert_time(model.time_to("S <= 1"), *passage(replace(twin, horizon=50), lambda t, x: x.S <= 1, TIMES))


def test_the_time_to_a_condition_on_the_time(pair):
    model, twin = pair
    expected = passage(twin, lambda t, x: x.I >= 1 and t >= 0.75, TIMES, breaks=[0.75])
    assert_time(model.time_to("I >= 1 and t >= 0.75"), *expected)


def test_a_total(pair):
    model, twin = pair
    for text, speed in (
        ("I", lambda _, t, x: x.I),
        ("I if t < 2 else 3*I", lambda _, t, x: x.I * (1 + 2 * (t > 2))),
    ):
        law, (_, mean, square) = (
            model.total(text),
            sum(twin.follow(accrue=speed, order=2, breaks=[2]).values()),
        )
        assert abs(law.mean() - mean) <= law.accuracy("mean").error_bound + 1e-11 < 1e-7
        assert law.var() == pytest.approx(square - mean**2, rel=1e-8)
        assert "total of" in repr(law)
        assert f"{mean:.3f}"[:-1] in law._repr_html_()


def test_given_an_outcome(pair):
    model, twin = pair
    given, few = model.given("cases >= 2"), lambda *path: min(count_cases(*path), 2)

    def remember(memory, t, x, cases):
        so_far, peak, at_one = memory or (None,) * 3
        return few(so_far, t, x, cases), keep_peak(peak, t, x, cases), at_one if later_than(t, [1]) else x.I

    found = twin.chances(lambda x, memory: memory[1:] if memory[0] == 2 else None, None, remember, breaks=[1])
    chance = sum(found.values())[0]
    assert given.probability == pytest.approx(chance, rel=1e-9)
    for k, law in enumerate([given.peak(), given.transient(1).marginal("I")]):
        assert_counts(
            law, np.bincount([key[k] for key in found], [row[0] / chance for row in found.values()])
        )
    kept = few, lambda cases: cases == 2
    assert_time(given.duration(), *passage(twin, is_over(twin), TIMES, kept=kept))
    assert_time(
        given.time_to("S <= 1"), *passage(replace(twin, horizon=50), lambda t, x: x.S <= 1, TIMES, kept=kept)
    )
    totals = twin.chances(lambda x, cases: cases, None, few, lambda _, t, x: x.I, order=1)[2]
    assert given.total("I").mean() == pytest.approx(totals[1] / totals[0], rel=1e-8)


@pytest.mark.parametrize("time", [0.5, 1])
def test_going_on_from_a_transient(pair, time):
    model, twin = pair
    later = model.starting_from(model.transient(time))
    assert_counts(later.transient(2.5 - time).marginal("I"), table(twin.chances(lambda x, _: x.I, 2.5)))
    assert_counts(later.final_size(), model.final_size().probabilities)
    peaks = twin.chances(
        lambda x, peak: peak, None, lambda *path: keep_peak(*path) * (path[1] > time), breaks=[time]
    )
    assert_counts(later.peak(), table(peaks))
    assert later.duration().cdf([0, 2]) == pytest.approx(model.duration().cdf([time, time + 2]), abs=1e-9)


def test_a_pickle_gives_the_same_answers(pair):
    model, _ = pair
    copy = pickle.loads(pickle.dumps(model))
    assert repr(copy) == repr(model)
    assert copy.transient(1).mean("I") == model.transient(1).mean("I")
    for law in model.final_size(), model.peak(), model.duration(), model.total("I"), model.peak_time():
        mean = law.mean()
        assert pickle.loads(pickle.dumps(law)).mean() == pytest.approx(mean, rel=1e-12)
    state = model.transient([1, math.inf])
    assert list(pickle.loads(pickle.dumps(state)).mean("I")) == list(state.mean("I"))

"""Every question about an open or timed model, held against the oracle's twin of that model."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from timed_oracle import count_cases, keep_peak, later_than, passage, table

#: The oracle's own absolute error in a probability.
ORACLE_ERROR = 2e-13
TIMES = 0.5, 1, 2.5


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


def is_open(twin):
    return any(
        sum(change.values()) > 0 and "S" in change and change["S"] > 0 for change, *_ in twin.reactions
    )


def is_over(twin):
    return lambda t, x: not twin.sick(x) and not twin.is_exposed(t, x)


def check_state(model, twin):
    state = model.transient([0, *TIMES])
    for time, law, chance in zip(state.times, state.marginal("I"), state.probability("I > t"), strict=True):
        expected = table(twin.chances(lambda x, _: x.I, time))
        assert_counts(law, expected)
        assert chance == pytest.approx(expected[math.floor(time) + 1 :].sum(), abs=1e-10)
    assert "times" in state._repr_html_()


def check_cases(model, twin):
    state = model.transient([0.7, 1])
    assert_counts(state.marginal("cases")[1], table(twin.chances(lambda x, cases: cases, 1, count_cases)))
    before, after = (table(twin.chances(lambda x, cases: cases, t, count_cases)) for t in (0.6999, 0.7001))
    slope = (after @ np.arange(after.size) - before @ np.arange(before.size)) / 2e-4
    assert state.incidence()[0] == pytest.approx(slope, rel=1e-6, abs=1e-9)


def check_end(model, twin):
    if is_open(twin):
        twin = replace(twin, horizon=60)
    else:
        assert_counts(model.final_size(of="S"), table(twin.chances(lambda x, _: x.S)))
    assert_counts(model.transient(math.inf).marginal("S"), table(twin.chances(lambda x, _: x.S)))


def check_final_size(model, twin):
    sizes = twin.chances(lambda x, cases: cases, remember=count_cases)
    assert_counts(model.final_size(), table(sizes))


def check_peak(model, twin):
    assert_counts(model.peak(), table(twin.chances(lambda x, peak: peak, remember=keep_peak)))


def check_peak_time(model, twin):

    def remember(memory, t, x, cases):
        return (x.I, later_than(t, TIMES)) if memory is None or memory[0] < x.I else memory

    cdf = np.cumsum(table(twin.chances(lambda x, memory: memory[1], remember=remember, breaks=TIMES)))
    law = model.peak_time()
    assert np.abs(law.cdf(TIMES) - np.append(cdf, [1, 1])[:3]).max() <= law.error_bound + ORACLE_ERROR < 1e-6
    # The mean is the integral of the sf, which falls, so two sums enclose it.
    sf = law.sf(np.linspace(0, 20, 201))
    assert sf[1:].sum() / 10 - 1e-9 <= law.mean() <= sf.sum() / 10 + 1e-4


def check_duration(model, twin):
    law = model.duration()
    assert_time(law, *passage(twin, is_over(twin), TIMES))
    discounted = twin.follow(accrue=lambda _, t, x: not is_over(twin)(t, x), discount=0.7)
    assert law.laplace(0.7) == pytest.approx(sum(discounted.values())[0], rel=1e-8)
    for time in 0.8, 3:
        assert law.pdf(time) == pytest.approx((law.cdf(time + 1e-3) - law.cdf(time - 1e-3)) / 2e-3, abs=1e-5)


def check_time_to(model, twin):
    assert_time(model.time_to("S <= 1"), *passage(replace(twin, horizon=50), lambda t, x: x.S <= 1, TIMES))


def check_time_to_with_t(model, twin):
    expected = passage(twin, lambda t, x: x.I >= 1 and t >= 0.75, TIMES, breaks=[0.75])
    assert_time(model.time_to("I >= 1 and t >= 0.75"), *expected)


def check_total(model, twin):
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
        assert f"{law.mean():.10g}" in law._repr_html_()


def check_given(model, twin):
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


def check_going_on(model, twin, time=1):
    later = model.starting_from(model.transient(time))
    assert_counts(later.transient(2.5 - time).marginal("I"), table(twin.chances(lambda x, _: x.I, 2.5)))
    assert_counts(later.final_size(), model.final_size().probabilities)
    peaks = twin.chances(
        lambda x, peak: peak, None, lambda *path: keep_peak(*path) * (path[1] > time), breaks=[time]
    )
    assert_counts(later.peak(), table(peaks))
    assert later.duration().cdf([0, 2]) == pytest.approx(model.duration().cdf([time, time + 2]), abs=1e-9)


def check_pickles(model, twin):
    copy = pickle.loads(pickle.dumps(model))
    assert repr(copy) == repr(model)
    assert copy.transient(1).mean("I") == model.transient(1).mean("I")
    for law in model.final_size(), model.peak(), model.duration(), model.total("I"), model.peak_time():
        mean = law.mean()
        assert pickle.loads(pickle.dumps(law)).mean() == pytest.approx(mean, rel=1e-12)
    state = model.transient([1, math.inf])
    assert list(pickle.loads(pickle.dumps(state)).mean("I")) == list(state.mean("I"))


def check_state_given(model, twin):
    def remember(memory, t, x, cases):
        so_far, at_one = memory or (None, None)
        return min(count_cases(so_far, t, x, cases), 2), at_one if later_than(t, [0.5]) else x.I > 1

    found = twin.chances(
        lambda x, memory: memory[1] if memory[0] == 2 else None, None, remember, breaks=[0.5]
    )
    chance = model.given("cases >= 2").transient(0.5).probability("I > 1")
    assert chance == pytest.approx(np.sum(found[True]) / sum(found.values())[0], rel=1e-9)


def check_quasi_stationary(model, twin):
    earlier, later = (table(twin.chances(lambda x, _: x.I or None, time, atol=1e-40)) for time in (29, 30))
    law = model.quasi_stationary()
    assert law.pmf(np.arange(later.size)) == pytest.approx(later / later.sum(), abs=1e-8)
    assert law.decay_rate == pytest.approx(math.log(earlier.sum() / later.sum()), rel=1e-8)


def check_expected_durations(model, twin):
    for state, mean in list(zip(model.states, model.expected_durations(), strict=True))[-3:]:
        accrued = twin.starting({state: 1}).follow(accrue=lambda _, t, x: x.I > 0, order=1)
        assert mean == pytest.approx(sum(accrued.values())[1], rel=1e-8)

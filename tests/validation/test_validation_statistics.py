"""The tails and bets behind `validate`, against enumeration, and a small version of the study."""

import importlib.util
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from folders import TESTS
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import markovsir as ms
from markovsir.files.time_resolution import TimeResolution
from markovsir.validation.checks import e_values, tails
from markovsir.validation.checks.repeated_runs import Repeats

spec = importlib.util.spec_from_file_location("study", TESTS / "studies" / "validation.py")
study = importlib.util.module_from_spec(spec)
spec.loader.exec_module(study)


@given(
    st.dictionaries(st.integers(-40, 40), st.integers(1, 10**6), min_size=1, max_size=4),
    st.integers(1, 12),
    st.data(),
)
def test_the_tail_of_a_sum_equals_a_convolution_in_fractions(weights, draws, data):
    law = {0: Fraction(1)}
    for _ in range(draws):
        law, before = {}, law
        for (total, chance), (score, weight) in itertools.product(before.items(), weights.items()):
            law[total + score] = law.get(total + score, 0) + chance * Fraction(weight, sum(weights.values()))
    at = data.draw(st.sampled_from(sorted(law)))
    chances = np.array(list(weights.values())) / sum(weights.values())
    found = tails.sum_at_least(np.array(list(weights)), chances, draws, at)
    assert found == pytest.approx(float(sum(p for total, p in law.items() if total >= at)), rel=1e-6, abs=0)


@pytest.mark.parametrize("hits", [299_000, 300_001, 302_000, 315_000])
def test_the_tail_of_a_million_draws_is_right_however_small(hits):
    found = tails.sum_at_least(np.array([-3, 7]), np.array([0.7, 0.3]), 10**6, 10 * hits - 3 * 10**6)
    assert found == pytest.approx(stats.binom.sf(hits - 1, 10**6, 0.3), rel=1e-6, abs=0)


@pytest.mark.parametrize("draws", [20, 10**5])
def test_a_critical_sum_is_the_binomial_quantile(draws):
    found = tails.critical_sum(np.array([0, 1]), np.array([0.7, 0.3]), draws, 1e-4)
    assert 0 <= found - (stats.binom.isf(1e-4, draws, 0.3) + 1) <= math.sqrt(draws) / 100 + 1


@pytest.mark.parametrize("alpha", [0.001, 0.05, 0.3])
def test_every_sample_of_twenty_households_together_fails_with_at_most_alpha(alpha):
    """Reed and Frost's sizes among three are q², 2pq² and the rest, so the false-alarm rate is a finite sum."""
    model, chances = ms.ReedFrost(3, p=0.3), [0.49, 0.294, 0.216]
    rate = 0
    with study.solving_once():
        for ones, twos in itertools.product(range(21), repeat=2):
            if (counts := [ones, twos, 20 - ones - twos])[2] >= 0:
                report = ms.validate(model, final_size=np.repeat([1, 2, 3], counts), alpha=alpha)
                rate += stats.multinomial.pmf(counts, 20, chances) * (not report.passed)
    assert alpha / 10 < rate <= alpha


def test_a_stake_has_mean_one_even_if_the_draws_stop_when_it_suits():
    def mean(hits, trials):
        stake = math.exp(e_values.on_count(hits, hits, trials, 0.3))
        return (
            stake
            if stake > 1.2 or trials == 9
            else 0.3 * mean(hits + 1, trials + 1) + 0.7 * mean(hits, trials + 1)
        )

    assert mean(0, 0) == pytest.approx(1, rel=1e-12, abs=0)


def test_stakes_on_rates_and_on_pooled_chances_have_a_mean_of_at_most_one():
    counts, two = np.arange(120), np.array([2.0])
    stakes = [math.exp(e_values.on_rates(np.array([k]), two, two)) for k in counts]
    assert stats.poisson.pmf(counts, 2) @ stakes == pytest.approx(1, rel=1e-9, abs=0)
    trials, chances = np.array([3, 4, 2]), np.array([0.301, 0.31, 0.9])
    mean = sum(
        np.prod(stats.binom.pmf(hits, trials, chances))
        * math.exp(e_values.on_chances(np.array(hits), trials, chances, np.array([0, 0, 1])))
        for hits in itertools.product(range(4), range(5), range(3))
    )
    assert 0.999 < mean <= 1 + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("setting", study.ALARMS, ids=lambda each: f"{each.name}, {each.data}, {each.runs}")
def test_false_alarms_stay_within_alpha(setting):
    repeats = 2 if setting.runs > 10**5 else 8
    assert setting.failures(repeats, 0.05) <= study.most_alarms(repeats, 0.05)


def test_false_alarms_are_neither_too_many_nor_needlessly_few():
    assert 8 <= study.ALARMS[0].failures(500, 0.05) <= study.most_alarms(500, 0.05)


def test_dividing_by_one_less_is_caught_from_5000_final_sizes():
    setting, truth = study.N_MINUS_1
    assert setting.failures(60, 0.001, truth) >= 57


@pytest.mark.slow
@pytest.mark.parametrize("setting", [study.POWERS[1], study.POWERS[4]], ids=lambda each: each.data)
def test_the_detectable_error_is_caught_about_four_times_in_five(setting):
    _, powers = study.power_at_detectable(setting, 60)
    assert 0.65 <= min(powers) <= 0.95


@pytest.mark.parametrize(
    ("written", "step"),
    [
        (np.ceil, 1),
        (lambda t: np.round(t, 3), 0.001),
        (lambda t: np.ceil(t * 4) / 4, 0.25),
        (lambda t: np.round(np.ceil(t * 3) / 3, 3), 1 / 3),
        (lambda t: np.cumsum(np.full(999, 0.1))[np.ceil(t * 10).astype(int)], 0.1),
        (lambda t: t.astype(np.float32).astype(float), 0),
        (lambda t: t, 0),
    ],
)
def test_the_step_of_rounded_times_is_found_and_covers_their_error(written, step):
    times = np.random.default_rng(1).exponential(3, 2000) + 0.01
    resolution = TimeResolution.of(written(times))
    assert resolution.step == pytest.approx(step, rel=1e-4, abs=1e-12)
    assert np.all(np.abs(written(times) - times) <= 2 * resolution.widths(written(times)))


@pytest.mark.parametrize(
    ("arrange", "is_repeated"),
    [
        (lambda x: x, False),
        (np.sort, False),
        (lambda x: np.sort(x.reshape(8, -1)).ravel(), False),
        (lambda x: np.concatenate([x[x < 5], x[x >= 5]]), False),
        (lambda x: np.concatenate([x[x == value] for value in dict.fromkeys(x.tolist())]), False),
        (lambda x: np.tile(x, 2), True),
        (lambda x: np.tile(x[:7], 50), True),
        (lambda x: np.repeat(x[:500], 2), True),
    ],
)
def test_copies_are_told_from_runs_that_were_merely_sorted(arrange, is_repeated):
    keys = arrange(ms.SIR(20, beta=2).simulate(40_000, rng=1).final_size)
    pvalue = min(finding.pvalue for finding in Repeats(keys, keys[:0]).findings(None))
    assert pvalue < 1e-20 if is_repeated else pvalue == 1


@pytest.mark.slow
@pytest.mark.parametrize("setting", study.DERIVED_ALARMS[2::3], ids=lambda each: each.name)
def test_false_alarms_in_steps_and_on_graphs(setting):
    assert setting.failures(25, 0.1) <= study.most_alarms(25, 0.1)

"""Open populations and rates in time, against reference values and closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import markovsir as ms

OPEN = ms.Compartmental(
    {"S": 59, "I": 1},
    {"-> S": "mu*60", "S ->": "mu*S", "S + I -> 2 I": "beta*S*I/60", "I ->": "(gamma + mu)*I"},
    {"beta": 3, "gamma": 1, "mu": 0.1},
)


def test_an_open_model_has_the_reference_values():
    assert OPEN.duration().mean() == pytest.approx(6.00709291429, rel=1e-11)
    assert OPEN.transient(10).mean("I") == pytest.approx(0.665828530355, rel=1e-11)


def test_a_table_of_rates_has_the_reference_values():
    model = ms.SIR(50, beta={0: 2, 2: 0.5})
    assert model.final_size().mean() == pytest.approx(9.74372927513, rel=1e-11)
    assert model.duration().mean() == pytest.approx(2.86203287050, rel=1e-11)
    assert model.final_size().certified


@pytest.mark.slow
def test_a_seasonal_rate_has_the_reference_values():
    model = ms.SIR(50, beta="2*(1 + 0.5*cos(2*pi*t/4))")
    assert model.transient(3).mean("I") == pytest.approx(2.7969198356, rel=1e-10)
    assert model.final_size().mean() == pytest.approx(20.693356454, rel=1e-10)
    assert not model.final_size().certified


def test_immigration_at_a_varying_rate_and_death_give_a_poisson_distribution():
    """The mean m solves m' = 5 (1 + sin t) - m from m = 0."""
    law = ms.Compartmental({"X": 0}, {"-> X": "5*(1 + sin(t))", "X ->": "X"}).transient(3).marginal("X")
    mean = 5 * (1 - math.exp(-3)) + 2.5 * (math.sin(3) - math.cos(3) + math.exp(-3))
    counts = np.arange(25)
    assert law.pmf(counts) == pytest.approx(stats.poisson.pmf(counts, mean), rel=1e-8, abs=0)


def test_linear_birth_and_death_give_kendalls_geometric_distribution():
    birth, death, time = 1.5, 1, 2
    law = ms.Compartmental({"X": 1}, {"X -> 2 X": "1.5*X", "X ->": "X"}).transient(time).marginal("X")
    growth = math.exp((birth - death) * time)
    extinct, ratio = (rate * (growth - 1) / (birth * growth - death) for rate in (death, birth))
    counts = np.arange(1, 40)
    assert law.pmf(0) == pytest.approx(extinct, rel=1e-11)
    assert law.pmf(counts) == pytest.approx(
        (1 - extinct) * (1 - ratio) * ratio ** (counts - 1), rel=1e-8, abs=0
    )


def one_count(start, reactions, **more):
    return ms.Compartmental({"X": start}, reactions, **more)


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("1", 1 - math.exp(-2)),
        ("2 if t < 1 else 0.5", 2 * (math.exp(-1) - math.exp(-2)) + (1 - math.exp(-1)) / 2),
        ("t", 1 + math.exp(-2)),
    ],
)
def test_rare_events_at_a_time_are_right_relative_to_themselves(rate, mean):
    state, counts = one_count(0, {"-> X": rate, "X ->": "X"}).transient(2), np.array([9, 27])
    expected = stats.poisson.pmf(counts, mean)
    assert 1e-8 < expected[0] < 1e-5
    assert 1e-33 < expected[1] < 1e-26
    assert state.marginal("X").pmf(counts) == pytest.approx(expected, rel=1e-7, abs=0)
    assert state.probability("X > 27") == pytest.approx(stats.poisson.sf(27, mean), rel=1e-7, abs=0)


@pytest.mark.parametrize("rate", ["I", "I*(1 if t < 1 else 2)"])
def test_rare_outbreaks_are_right_relative_to_themselves(rate):
    """A common factor in the rates changes no final size. So it is that of a simple random walk from 1 to 0."""
    model = ms.Compartmental({"I": 1}, {"I -> 2 I": f"{rate}/99", "I ->": rate})
    sizes = 5, 22
    expected = [math.comb(2 * n - 2, n - 1) / n * 0.01 ** (n - 1) * 0.99**n for n in sizes]
    assert model.final_size().pmf(sizes) == pytest.approx(expected, rel=1e-7, abs=0)
    for level in 5, 16:
        assert model.time_to(I=level).probability == pytest.approx(98 / (99**level - 1), rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("rate", "time", "mean"),
    [
        ("1000*exp(-1e6*(t - 2)**2)", 5, math.sqrt(math.pi)),
        ("max(0, sin(t) - 0.99)", 7, 2 * math.sqrt(1 - 0.99**2) - 1.98 * math.acos(0.99)),
        ("max(0, 0.1 - t)", 1, 0.005),
    ],
)
def test_a_short_pulse_is_not_missed(rate, time, mean):
    assert one_count(0, {"-> X": rate}).transient(time).mean("X") == pytest.approx(mean, rel=1e-9)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("exp(-1e4*(t - 5.3*I)**2)", math.sqrt(math.pi)),
        ("exp(-1e4*I*(t - 5.3)**2)", math.sqrt(math.pi)),
        ("max(0, 1 - 100*abs(t - 5.3*I))", 1),
        ("(1 - min(1, 2, 1e4*(t - 5.3*I)**2))", 4 / 3),
        ("cos((t - 5.3)/4)**(4*I*40000)", 400 * math.sqrt(math.pi) * special.poch(80001, -0.5)),
    ],
)
def test_a_short_pulse_that_depends_on_a_count_is_not_missed(pulse, area):
    model = ms.Compartmental({"I": 1, "R": 0}, {"I -> R": f"I*(0.01 + 100*{pulse})"})
    assert model.transient(10).mean("I") == pytest.approx(math.exp(-0.1 - area), rel=1e-8)
    log = pd.DataFrame({"time": [0, 10], "I": [1, 0], "R": [0, 1]})
    assert ms.loglik(model, events=log) == pytest.approx(math.log(0.01) - 0.1 - area, abs=1e-8)


@pytest.mark.parametrize(
    ("rate", "area"), [("max(0, 1e4*(t - 9.99*I))", 0.5), ("(-log(t - 1) if 1 < t < 2 else 0)", 1)]
)
def test_a_log_of_events_sees_what_a_rate_does_at_the_ends_of_a_stay(rate, area):
    model = ms.Compartmental({"I": 1, "R": 0, "D": 0}, {"I -> R": "I", "I -> D": f"I*{rate}"})
    log = pd.DataFrame({"time": [0, 10], "I": [1, 0], "R": [0, 1], "D": [0, 0]})
    assert ms.loglik(model, events=log) == pytest.approx(-10 - area, abs=1e-8)


def test_each_state_has_its_own_pulse():
    model = ms.Compartmental({"I": 2, "R": 0}, {"I -> R": "100*min(I, 1)*exp(-1e4*(t - 7 + 2*I)**2)"})
    stays = math.exp(-math.sqrt(math.pi))
    expected = [(1 - stays) ** 2, (1 - stays) * stays, stays]
    assert model.transient(10).marginal("I").pmf([0, 1, 2]) == pytest.approx(expected, rel=1e-8)


def test_triggers_that_differ_only_in_their_compartment_are_told_apart():
    triggers = {"t < 1 and X >= 1": {"A": 0}, "t >= 1 and X >= 1": {"B": 0}}
    state = ms.Compartmental({"X": 0, "A": 1, "B": 1}, {"-> X": "1 - X"}, triggers=triggers).transient(3)
    assert [state.mean("A"), state.mean("B")] == pytest.approx([math.exp(-1), math.exp(-3)], rel=1e-10)


@pytest.mark.parametrize(
    "rate", ["-min(0, S*I*(t - 1))", "abs(min(0, S*I*(t - 1)))", "min(0, S*I*(t - 1))*cos(pi + 0*t)"]
)
def test_the_negative_part_of_a_function_of_the_time_is_a_rate(rate):
    model = ms.Compartmental({"S": 1, "I": 1}, {"S -> I": f"{rate} if t < 3 else 0"})
    assert model.transient(2).marginal("I").support() == (1, 2)
    assert model.time_to(I=2).probability == pytest.approx(1 - math.exp(-0.5), rel=1e-9)


@pytest.mark.parametrize("when", ["t == pi", "t*t == 2", "t % (2*pi) == 0", "exp(t) == 2"])
def test_a_trigger_at_exactly_an_irrational_time_is_refused(when):
    with pytest.raises(ms.InvalidModel, match=r"holds only at the irrational time.*Use >="):
        one_count(0, {"X ->": "0*X"}, triggers={when: {"X": "X + 1"}}).transient(7)


@pytest.mark.parametrize(("when", "times"), [("t*t == 4", 1), ("sin(pi*t) == 0", 8), ("t % 3 == 1", 3)])
def test_a_trigger_at_exactly_a_rational_time_fires(when, times):
    model = one_count(0, {"X ->": "0*X"}, triggers={when: {"X": "X + 1"}})
    assert model.transient(7.5).mean("X") == times


def test_supports_with_triggers_are_tight():
    start, reactions = {"S": 5, "I": 3, "R": 0}, {"S -> I": "S*I", "I -> R": "I"}
    # The cull at time 0 leaves one case, and a later one comes before a third case is seen.
    herd = ms.Compartmental(start, reactions, triggers={"I >= 3": {"I": 1}})
    assert herd.peak().support() == (1, 2)
    assert herd.peak().conditional(1, 1).mean() == 1
    assert herd.final_size().support() == (3, 8)
    timed = herd.replace(triggers={"t >= 0": {"I": 1}}).peak()
    assert timed.support()[0] <= 1
    assert timed.pmf(1) == pytest.approx(1 / 6, rel=1e-10)


def test_a_step_with_two_fast_ways_out_has_a_finite_likelihood():
    model = ms.Compartmental({"I": 2, "R": 0, "D": 0}, {"I -> R": "500*I", "I -> D": "500*I"}).stepped(1)
    counts = pd.DataFrame({"time": [0, 1], "I": [2, 1], "R": [0, 1], "D": [0, 0]})
    assert ms.loglik(model, counts=counts) == pytest.approx(-1000, rel=1e-12)


@pytest.mark.slow
def test_rare_events_after_a_rate_starts_from_0():
    law = one_count(0, {"-> X": "max(0, t - 5)"}).transient(7).marginal("X")
    assert law.pmf([12, 35]) == pytest.approx(stats.poisson.pmf([12, 35], 2), rel=1e-7, abs=0)
    assert law.logpmf(60) == pytest.approx(stats.poisson.logpmf(60, 2), abs=1e-7)


def test_a_bound_on_a_mean_over_unbounded_counts_is_an_estimate():
    state = one_count(0, {"-> X": "1", "X ->": "X"}).transient(1)
    assert state.certified
    assert not state.accuracy("mean").certified


@pytest.mark.parametrize(
    ("start", "reactions", "message"),
    [
        (1, {"X ->": "-X"}, "X ->, '-X', is negative"),
        (1, {"-> X": "2 - t"}, "At t = 2.*'2 - t', is negative"),
        (1, {"-> X": "1 if t < 1 else -1"}, "-> X.* is negative"),
        (1, {"X ->": "t"}, "X ->, 't'.*X is empty"),
        (3, {"2 X ->": "X"}, "2 X ->.*needs 2 in X"),
        (3, {"2 X ->": "X*t"}, "2 X ->.*needs 2 in X"),
        (1.5, {"X ->": "X"}, "X must be a whole number"),
    ],
)
def test_a_bad_reaction_is_named(start, reactions, message):
    with pytest.raises(ms.InvalidModel, match=message):
        one_count(start, reactions).transient(3)


def test_explosion_and_growth_without_end_are_too_large():
    with pytest.raises(ms.TooLarge):
        one_count(2, {"X -> 2 X": "X*X"}).transient(3, max_minutes=0.01)
    with pytest.raises(ms.TooLarge):
        ms.Compartmental({"I": 2}, {"I -> 2 I": "2*I", "I ->": "I"}).final_size(max_memory="20MB")


def test_an_epidemic_that_last_rates_can_freeze_has_no_duration():
    with pytest.raises(ms.InvalidModel, match="can go on for ever"):
        ms.SIR(6, beta=2, gamma={0: 1, 1: 0}).duration().mean()


def test_an_infinite_chain_says_why_it_has_no_states():
    for ask in (lambda: len(OPEN.states)), OPEN.generator:
        with pytest.raises(ms.InvalidModel, match=r"S has no largest value.*transient"):
            ask()


def test_a_goal_that_is_too_unlikely_is_not_called_impossible():
    law = ms.SIR(12, beta={0: 1e-40, 1: 2e-40}).time_to(I=12)
    assert law.probability == 0
    assert law.model.time_to(I=13).log_probability == -math.inf
    with pytest.raises(ms.TooLarge):
        law.log_probability  # noqa: B018


def test_a_total_of_the_compartment_that_states_leave_out_ends_under_seasons():
    declared = ms.Compartmental({"S": 3, "I": 1}, {"S -> I": "(1 + sin(t))*S*I/4", "I -> S": "2*I"})
    named = ms.SIS(4, beta="1 + sin(t)", gamma=2)
    assert named.total("2*I").mean() == pytest.approx(2 * declared.total("I").mean(), rel=1e-8)

"""Answers that do not exist are refused, by every method and in every number type."""

import math

import pytest
from oracles import assert_close

import markovsir as ms

NO_RECOVERY_LATER = ms.SIR(4, beta=2, gamma={0: 1, 1: 0})
ENDLESS = {
    "timed": NO_RECOVERY_LATER,
    "graph": NO_RECOVERY_LATER.on_graph([(0, 1), (1, 2), (2, 3)], infected=[0]),
    "open": ms.Compartmental(
        {"I": 1, "R": 0}, {"I -> 2 I": "I*(I < 2)", "I -> R": "I*(R < 1)"}, infected_in="I"
    ),
}
SWAPPING = ms.Compartmental({"A": 3, "B": 0}, {"A -> B": "A", "B -> A": "B"})


def birth_death(birth):
    return ms.Compartmental({"I": 1}, {"I -> 2 I": f"{birth}*I", "I ->": "I"}, infected_in="I")


@pytest.mark.parametrize(
    "options", [{}, {"method": "reference"}, {"method": "thinning"}, {"digits": 20}], ids=str
)
@pytest.mark.parametrize("kind", ["timed", "graph"])
def test_steps_that_may_never_end_have_no_duration_and_no_total(kind, options):
    model = ENDLESS[kind].stepped(1)
    for read in (lambda law: law.mean(), lambda law: law.probability):
        with pytest.raises(ms.InvalidModel, match="go on for ever"):
            read(model.duration(**options))
        with pytest.raises(ms.InvalidModel, match="can be infinite"):
            read(model.total("I", **({} if "thinning" in options.values() else options)))


def test_steps_end_if_nobody_is_left_when_recovery_stops():
    model = ms.SIR(3, beta=0, gamma={0: 1, 1: 0}).stepped(1, "linear")
    assert model.duration().mean() == model.duration(exact=True).mean() == 1


@pytest.mark.parametrize(
    "model", [*ENDLESS.values(), NO_RECOVERY_LATER.stepped(1)], ids=[*ENDLESS, "stepped"]
)
@pytest.mark.parametrize("condition", ["cases > 0", "R > 0"])
def test_no_condition_is_judged_at_an_end_that_may_not_come(model, condition):
    with pytest.raises(ms.InvalidModel, match="go on for ever"):
        model.given(condition).transient(1)


def test_a_condition_that_rules_out_the_endless_paths():
    assert_close(birth_death(2).given("cases < 2").duration().mean(), 1 / 3, rel=1e-9)


@pytest.mark.parametrize("tol", [0.5, 0.2])
@pytest.mark.parametrize("moment", ["mean", "var"])
def test_infinite_moments_at_the_threshold(tol, moment):
    model = birth_death(1)
    for law in (model.duration(tol=tol), model.total("I", tol=tol), model.peak(tol=tol)):
        with pytest.raises(ms.TooLarge, match="may be infinite"):
            getattr(law, moment)()


def test_the_cdf_at_the_threshold_and_the_mean_below_it():
    assert_close(birth_death(1).duration(tol=0.5).cdf(3), 3 / 4, rel=0.01)
    for birth in (0.5, 0.99):
        assert_close(birth_death(birth).duration(tol=1e-3).mean(), -math.log(1 - birth) / birth, rel=1e-3)


def test_an_infinite_mean_under_a_fading_rate():
    with pytest.raises(ms.TooLarge, match="may be infinite"):
        ms.SIR(1, beta=0, gamma="1/(1 + t)").stepped(1).duration(tol=0.3).mean()


@pytest.mark.parametrize("options", [{}, {"digits": 20}, {"method": "reference"}], ids=str)
def test_totals_that_are_zero_or_infinite(options):
    model = ms.SIR(3, beta=2)
    assert model.total("0*I", **options).pdf(0) == math.inf
    assert model.total("I > 1", **options).pdf(0) < math.inf
    with pytest.raises(ms.InvalidModel, match="can be infinite"):
        _ = model.total("R", **options).probability


def test_thinning_finds_the_long_run_of_a_closed_cycle():
    law = SWAPPING.stepped(1).transient(math.inf, method="thinning").marginal("A")
    assert_close(law.probabilities, [1 / 8, 3 / 8, 3 / 8, 1 / 8], rel=1e-9)


def test_thinning_does_not_take_one_phase_of_a_period_for_the_limit():
    with pytest.raises(ms.InvalidModel, match="no limit"):
        SWAPPING.stepped(1, "linear").transient(math.inf, method="thinning").marginal("A")


def test_a_sure_end_needs_no_list_of_the_states():
    for model in (ms.ReedFrost(5000, p=0.0004), ms.SIR(10**5, beta=2)):
        assert model.duration(method="reference", max_memory=10**7).probability == 1


def test_si_without_infected():
    with pytest.raises(ms.InvalidModel, match=r"never reach everybody.*Start with somebody infected"):
        ms.SI(5, beta=1, infected=0).duration()

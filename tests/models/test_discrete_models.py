"""Reference values, edges and bad input of the discrete-time models."""

import copy
import math
import pickle
from fractions import Fraction

import flint
import numpy as np
import pytest
import sympy
from assertions import assert_refused, pvalue
from oracles import assert_close, log
from scipy import stats

import markovsir as ms
from markovsir.solvers.binomial.runner import Runner

WIDE = range(5, 16)
SMALL = ms.TuckwellWilliams(30, p=0.1, contacts=4, infectious_period=2, infected=2)
STEPPED = ms.SteppedSIR(20, beta=2, dt=0.25)


def tw(population, infected, p, contacts, period):
    return ms.TuckwellWilliams(
        population, infected=infected, p=p, contacts=contacts, infectious_period=period
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "tol", "size", "duration"),
    [
        (SMALL, None, "5.8844281346686", "5.27874759401"),
        (tw(200, 2, 0.1, 4, 2), None, "8.328963972", "6.4718466467"),
        (tw(200, 1, 0.1, 5, 4), 1e-7, "127.412", "28.395"),
        (tw(500, 5, 0.1, WIDE, 1), None, "52.503152168", "11.050666649"),
        (tw(500, 5, 0.1, WIDE, 2), 1e-13, "399.25787072", "20.38579083"),
        (tw(500, 5, 0.1, WIDE, 3), 1e-9, "470.51328", "18.86619"),
        (tw(500, 5, 0.05, WIDE, 4), 1e-4, "399.3", "34.6"),
        (tw(1000, 10, 0.1, WIDE, 2), None, "799.52370401", "21.42836705"),
        (
            ms.TuckwellWilliams(12, p=0.2, groups=[(6, 2), (5, 6)], infectious_period=2),
            None,
            "5.3486704959875",
            "5.6315663277826",
        ),
        (ms.ReedFrost(20, p=0.1), None, "12.6944195574582", "5.2493122785309"),
        (ms.Greenwood(20, p=0.1), None, "7.1998127829884", "4.2475070825540"),
        (STEPPED, None, "9.2460180373401", "3.2878225107138"),
        (STEPPED.replace(rule="exponential"), None, "10.1617221685135", "3.8852650822974"),
    ],
    ids=repr,
)
def test_reference_means(model, tol, size, duration):
    """To one unit in the last digit given."""
    for law, printed in ((model.final_size(tol=tol), size), (model.duration(tol=tol), duration)):
        assert_close(law.mean(), float(printed), abs=10.0 ** -len(printed.partition(".")[2]))


def test_q0_of_equation_6_is_the_first_entry_of_the_law():
    size = tw(200, 2, 0.1, 4, 2).final_size()
    assert_close(size.pmf(2), float((1 - Fraction(2, 1990)) ** (4 * 198 * 2)), rel=1e-13)
    assert_close(size.std(), 8.684723, abs=5e-7)


def test_reed_frost_households():
    assert_close(
        ms.ReedFrost(4, p=0.23).final_size().probabilities[1:],
        [0.456533, 0.242556, 0.1840275, 0.1168835],
        abs=5e-8,
    )


def triangular(n, q):
    """Reed-Frost with n susceptibles and one infective, by Ball's (1986) equations in fractions."""
    law, q = [], flint.fmpq(q.numerator, q.denominator)
    for k in range(n + 1):
        earlier = sum(math.comb(n - j, k - j) * p * q ** ((n - k) * (k - j)) for j, p in enumerate(law))
        law.append(math.comb(n, k) * q ** ((n - k) * (k + 1)) - earlier)
    return [Fraction(int(p.numerator), int(p.denominator)) for p in law]


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p"), [(60, "0.005"), (100, "0.02"), (40, "1e-12"), (40, "0.999999")])
def test_reed_frost_where_closed_formulas_fail_in_floats(n, p):
    size, exact = ms.ReedFrost(n + 1, p=float(p)).final_size(), triangular(n, 1 - Fraction(p))
    assert_close(size.probabilities[1:], exact, rel=1e-12, abs=1e-300)
    assert_close(size.logpmf(range(1, n + 2)), [log(p) for p in exact], rel=1e-13, abs=1e-9)


def test_a_fine_stepped_sir_converges_to_sir_at_first_order():
    limit = ms.SIR(20, beta=2)
    for rule in ("linear", "exponential"):
        models = [STEPPED.replace(dt=dt, rule=rule) for dt in (0.002, 0.001, 1e-9)]
        for gap in (
            lambda model: np.abs(model.final_size().probabilities - limit.final_size().probabilities).sum(),
            lambda model: model.duration().mean() - limit.duration().mean(),
            lambda model: model.peak().mean() - limit.peak().mean(),
        ):
            coarse, fine, finest = map(gap, models)
            assert_close([coarse / fine, finest / fine], [2, 1e-6], rel=0.02)


@pytest.mark.parametrize("dt", [1e-14, 1e-25, 1e-60])
def test_steps_in_which_next_to_nothing_happens(dt):
    model, limit = ms.SteppedSIR(8, beta=2, dt=dt), ms.SIR(8, beta=2)
    assert_close(model.final_size().probabilities, limit.final_size().probabilities, rel=1e-11)
    assert_close(model.duration().moment([1, 2]), limit.duration().moment([1, 2]), rel=1e-11)


def test_stepped_times_are_in_units_of_time_and_snap_to_steps():
    model = ms.SteppedSIR(1, beta=1, gamma=2, dt=0.1)
    law, steps = model.duration(), stats.geom(0.2)
    assert_close(
        [law.mean(), law.var(), law.pmf(0.1 * 3), law.pmf(0.3 + 1e-11), law.cdf(0.39)],
        [0.5, 0.2, steps.pmf(3), steps.pmf(3), steps.cdf(3)],
        rel=1e-12,
    )
    assert law.pmf([0.35, 0.3 + 1e-8, 0, -1, math.inf]).tolist() == [0] * 5
    assert law.values[:4].tolist() == [0, 0.1, 0.2, 0.3]
    assert_close(law.ppf([0, 0.1, 0.9, 1]), steps.ppf([0, 0.1, 0.9, 1]) / 10)
    assert law.support() == (0.1, math.inf)
    assert_close(law.logsf([50, 1000]), steps.logsf([500, 10_000]), rel=1e-12)
    assert (law.cdf(1e300), law.sf(1e300), law.pgf(1.25), law.laplace(-3)) == (1, 0, math.inf, math.inf)
    assert_close(model.transient([0.29, 0.1 * 3, 0.39, 1e300]).mean("I"), [0.64, 0.512, 0.512, 0], rel=1e-14)
    assert set(law.rvs(50, 1)) <= set(law.values)


@pytest.mark.parametrize("options", [{}, {"method": "reference"}, {"exact": True}], ids=str)
def test_conditional_durations(options):
    law = ms.SteppedSIR(1, beta=1, gamma=2, dt=0.1).duration(**options)
    assert_close(law.conditional(0.2, 0.35).pmf([0.1, 0.2, 0.3, 0.4]), [0, 5 / 9, 4 / 9, 0], rel=1e-14)
    assert_close(law.conditional(0.2, 0.35).mean(), 2.2 / 9, rel=1e-14)
    assert_close(law.conditional(0.2, 0.35).pgf(0.5), 1.75 / 9, rel=1e-14)
    assert_close(law.conditional(30).pmf([29.9, 30, 30.1]), [0, 0.2, 0.16], rel=1e-11)
    if not options:
        assert_close(law.conditional(30).mean(), 30.4, rel=1e-11)
    with pytest.raises(ms.InvalidModel, match="probability 0"):
        law.conditional(0.21, 0.29)


def test_an_exact_time_with_no_largest_value_is_exact_beyond_its_table():
    law = ms.SteppedSIR(1, beta=1, dt=0.5).duration(exact=True)
    frame = law.to_frame()
    assert frame["sf"].tolist() == [Fraction(1, 2**k) for k in range(len(frame))]
    assert 1 - sum(law.probabilities) <= law.error_bound < 1e-11
    assert law.isf(1e-100) == math.ceil(100 * math.log2(10)) / 2


@pytest.mark.parametrize("tol", [0.3, 1e-2, 1e-4, 1e-8])
@pytest.mark.parametrize("dt", [0.3, 0.1, 0.001])
def test_all_that_a_waiting_state_loses_is_in_the_bound(dt, tol):
    size = ms.SteppedSIR(60, beta=2, dt=dt).final_size(tol=tol)
    assert 0 < 1 - size.probabilities.sum() <= size.error_bound <= tol


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"digits": 30}], ids=str)
def test_a_geometric_time_forgets_its_past_and_its_series_can_diverge(options):
    law = ms.SteppedSIR(1, beta=0, dt=0.5).duration(**options)
    for low in (1, 19, 600):
        assert_close(law.conditional(low).probabilities[2 * low :][:3], [1 / 2, 1 / 4, 1 / 8], rel=1e-12)
    assert law.pgf([2, -3]).tolist() == [math.inf] * 2
    assert_close(law.pgf([1.5, -1.5]), [3, -3 / 7], rel=1e-15)
    if not options:
        assert_close([law.conditional(600).mean(), law.logsf(1e4)], [600.5, -2e4 * math.log(2)], rel=1e-11)
        assert law.laplace([-2000, -2 + 1j]).tolist() == [math.inf] * 2


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"digits": 30}], ids=str)
def test_quantiles_at_ties(options):
    size = ms.Greenwood(2, p=0.7).final_size(**options)
    assert (size.isf(0.7), size.ppf(0.3), size.isf(0.69999), size.ppf(0.30001)) == (1, 1, 2, 2)
    assert size.ppf(Fraction(3, 10) + Fraction(1, 10**25)) == (2 if options else 1)


def test_early_steps_of_a_very_slow_epidemic():
    law = tw(2, 1, 1e-9, 1, math.inf).duration()
    assert_close(law.cdf(5), -math.expm1(5 * math.log1p(-1e-9)), rel=1e-12)


def test_a_chance_of_contacts_that_underflows_is_not_impossible():
    assert_close(tw(2, 1, 1, stats.poisson(900), 1).final_size().logpmf(1), -900, rel=1e-12)


def test_a_question_for_another_kind_of_model_says_what_to_ask():
    assert_refused(lambda: SMALL.generator(), r"Ask for transition_matrix\(\)")
    assert_refused(lambda: SMALL.deterministic(), "no ODE")
    assert_refused(lambda: ms.SI(3).transition_matrix(), r"Ask for generator\(\)")
    assert not hasattr(SMALL, "generator")


def test_a_nearly_certain_duration_has_the_right_variance():
    assert_close(ms.ReedFrost(2, p=1e-30).duration().var(), 1e-30, rel=1e-12)
    assert ms.ReedFrost(9, p=1).duration().var() == 0


def test_the_mean_course_of_a_large_pruned_chain_ends_at_its_final_size():
    model = tw(150, 3, 0.15, WIDE, 3)
    course = model.transient(range(80), tol=1e-7)
    assert_close(course.mean("R")[-1], model.final_size(tol=1e-9).mean(), abs=1e-4)
    assert_close(course.mean("I").sum(), 3 * course.mean("R")[-1], abs=1e-3)
    assert_close(3 + course.incidence().sum(), course.mean("R")[-1], abs=1e-3)
    assert_close((1 - course.probability(I=0)).sum(), model.duration(tol=1e-9).mean(), abs=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        tw(40, 2, 0.15, range(2, 9), 3),
        tw(25, 1, 0.3, stats.poisson(3), 1),
        tw(25, 1, 0.1, {0: 0.5, 6: 0.5}, math.inf),
        ms.TuckwellWilliams(30, p=0.2, groups=[(20, 1), (9, (4, 9))], infectious_period=2),
        ms.ReedFrost(90, p=0.03, infected=0, community=0.02),
        ms.Greenwood(90, p=0.4),
        STEPPED,
        ms.SteppedSIR(100, beta=0.05, gamma=2, dt=0.3, scaling="none", rule="exponential", infected=3),
    ],
    ids=repr,
)
def test_simulation_follows_the_exact_laws(model):
    runs = model.simulate(20_000, rng=1, times=[2.1])
    assert pvalue(runs.duration, model.duration(tol=1e-9)) > 1e-3
    assert pvalue(runs.final_size, model.final_size()) > 1e-3
    assert pvalue(runs.peak, model.peak(tol=1e-9)) > 1e-3
    assert pvalue(runs.paths["I"], model.transient(2.1).marginal("I")) > 1e-3
    log = model.simulate(1, rng=1, events=True)
    assert_close(log.paths["time"], np.arange(len(log.paths)) * getattr(model, "dt", 1), rel=1e-15)
    assert log.paths["time"].iloc[-1] == log.duration[0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"p": 0}, "p=0"),
        ({"infected": 0}, "infected=0"),
        ({"contacts": 0}, "no contacts"),
        ({"contacts": None, "groups": [(27, 2), (1, 0)]}, "no contacts"),
    ],
)
def test_an_epidemic_that_never_ends_says_so(changes, cause):
    model = SMALL.replace(infectious_period=math.inf, **changes)
    assert_refused(model.duration, f"{cause}.*never ends")
    runs = model.simulate(2, rng=1)
    assert runs.duration.tolist() == [math.inf] * 2
    assert_close(model.final_size().pmf(runs.final_size), [1, 1], rel=1e-12)
    assert_close(model.transient(math.inf).mean("I"), runs.final_size[0], rel=1e-12)


@pytest.mark.parametrize(
    ("contacts", "same"),
    [
        (stats.randint(5, 16), WIDE),
        (np.array([2, 2, 5]), {2: "2/3", 5: "1/3"}),
        ({1: 1 / 3, 2: 1 / 3, 3: 1 / 3}, range(1, 4)),
        (stats.binom(2, 0.5), [0, 1, 1, 2]),
        (stats.rv_discrete(values=([1, 70_000], [0.5, 0.5])), [1, 70_000]),
        (np.float64(4), 4),
    ],
)
def test_forms_of_contacts(contacts, same):
    model = SMALL.replace(contacts=contacts)
    assert_close(
        model.final_size().probabilities,
        SMALL.replace(contacts=same).final_size().probabilities,
        rel=1e-12,
        abs=1e-300,
    )
    assert hash(model) == hash(pickle.loads(pickle.dumps(model)))


def test_poisson_contacts_have_an_exponential_chance_of_escape():
    model = SMALL.replace(contacts=stats.poisson(4))
    assert_close(model.final_size().pmf(2), math.exp(-4 * 0.1 * 2 / 29 * 28 * 2), rel=1e-13)
    assert "contacts=poisson(4)" in repr(model)
    assert_refused(lambda: model.final_size(exact=True), "as a dict")
    assert_refused(lambda: model.duration().pgf(sympy.Symbol("z")), "as a dict")


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (SMALL, {"p": 1.1}, "p is a probability, so it must be from 0 to 1, not 1.1"),
        (SMALL, {"contacts": -1}, "contacts must be at least 0"),
        (SMALL, {"contacts": 2.5}, "contacts must be a whole number"),
        (SMALL, {"contacts": [1, -2]}, "a count in contacts must be at least 0, not -2"),
        (SMALL, {"contacts": []}, "contacts must list"),
        (SMALL, {"contacts": {1.5: 1}}, "a count in contacts must be a whole number"),
        (SMALL, {"contacts": {1: 1.5, 2: -0.5}}, "a probability in contacts must be 0 or more"),
        (SMALL, {"contacts": {1: 0.5, 2: 0.4}}, "must add up to 1, but they add up to 0.9"),
        (SMALL, {"contacts": stats.norm()}, "discrete distribution"),
        (SMALL, {"contacts": stats.poisson}, "parameters given"),
        (SMALL, {"contacts": stats.poisson(-1)}, "invalid parameters"),
        (SMALL, {"contacts": stats.randint(-2, 3)}, "least count in contacts must be at least 0"),
        (SMALL, {"contacts": stats.poisson(2, loc=0.5)}, "whole number"),
        (SMALL, {"contacts": stats.geom(1e-6)}, "Give a dict"),
        (SMALL, {"contacts": None}, "neither was given"),
        (SMALL, {"groups": [(28, 2)]}, "both were given"),
        (
            SMALL,
            {"contacts": None, "groups": [(20, 2), (10, 3)]},
            "add up to 30 people, but must add up to the 28",
        ),
        (SMALL, {"contacts": None, "groups": [28, 2]}, r"\(susceptibles, contacts\) pairs"),
        (SMALL, {"infectious_period": 0}, "infectious_period must be at least 1"),
        (SMALL, {"infectious_period": 2.5}, "infectious_period must be a whole number"),
        (SMALL, {"infectious_period": 10**9}, "at most 1000 or math.inf"),
        (ms.ReedFrost(5, p=0.1), {"community": -0.1}, "community is a probability"),
        (ms.Greenwood(5, p=0.1), {"p": math.nan}, "p must be a finite number"),
        (STEPPED, {"dt": 0}, "dt must be above 0"),
        (
            STEPPED,
            {"gamma": 6},
            r"gamma\*dt = 1.5 is used as a probability.*use dt <= 0.166666, or rule='exponential'",
        ),
        (STEPPED, {"scaling": "none"}, r"beta\*dt\*I at I=19 = 9.5 is used as a probability"),
        (STEPPED, {"rule": "exponental"}, "Did you mean 'exponential'"),
    ],
)
def test_bad_parameters_are_named(model, changes, message):
    assert_refused(lambda: model.replace(**changes), message)


def test_the_exponential_rule_has_no_fractions():
    assert_refused(lambda: STEPPED.replace(rule="exponential").final_size(exact=True), "digits=")


@pytest.mark.parametrize("question", ["final_size", "peak", "transition_matrix", "expected_durations"])
def test_a_job_that_cannot_fit_is_refused(question):
    with pytest.raises(ms.TooLarge, match="would take about"):
        getattr(tw(5000, 5, 0.1, WIDE, 14), question)()


def test_the_first_days_of_a_chain_that_cannot_fit_are_still_solved():
    state = tw(5000, 5, 0.1, 10, 14).transient([1, 2])
    assert_close(state.mean("I")[0], 5 + 4995 * (1 - (1 - 0.5 / 4999) ** 10), abs=1e-9)


def test_the_remedy_is_a_tol_that_fits():
    with pytest.raises(ms.TooLarge, match=r"Try tol=\d"):
        tw(500, 5, 0.05, WIDE, 4).final_size(max_memory="2GB")


def test_a_solve_that_outgrows_its_estimate_stops_at_max_memory(monkeypatch):
    estimate = Runner.sweep_cost
    monkeypatch.setattr(Runner, "sweep_cost", lambda *arguments: estimate(*arguments)._replace(memory=0))
    with pytest.raises(ms.TooLarge, match="outgrew max_memory, which is 20 MB"):
        tw(500, 5, 0.05, WIDE, 4).final_size(tol=1e-4, max_memory="20MB")


def test_step_laws_print_plot_and_pickle():
    law = STEPPED.duration()
    assert "on demand" in repr(law)
    assert list(law.to_frame()) == ["time", "pmf", "cdf", "sf"]
    assert_close(law.plot().patches[0].get_data().edges[:2], [0.125, 0.375])
    assert pickle.loads(pickle.dumps(law)).cdf(3) == law.cdf(3)


def test_models_with_the_same_distribution_of_contacts_are_equal():
    def model(mean, **more):
        return ms.TuckwellWilliams(6, p=0.2, infectious_period=2, **more or {"contacts": stats.poisson(mean)})

    for one in model(3), model(3, groups=[(2, stats.poisson(3)), (3, 4)]):
        assert len({one, pickle.loads(pickle.dumps(one)), copy.deepcopy(one)}) == 1
    assert model(3) == model(3.0) != model(4)
    assert model(3) != model(3).replace(p=0.3)


def test_a_step_that_is_too_rare_for_floats_is_still_possible():
    # The peak is 11 only if the first case infects all, and a second case comes with the probability 11 p.
    model = ms.ReedFrost(12, p=1e-40).given("cases >= 2")
    assert model.peak().support() == (1, 11)
    assert model.peak().logpmf(11) == pytest.approx(10 * math.log(1e-40) - math.log(11), rel=1e-12)
    assert float(11 * 10**400 * model.time_to(I=11, digits=20).probability) == pytest.approx(1, rel=1e-12)

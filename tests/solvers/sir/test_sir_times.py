"""The duration, and the time to a goal."""

import math
from fractions import Fraction

import numpy as np
import pytest
from assertions import assert_refused
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import Passage, assert_close, log
from scipy import integrate, stats
from strategies import sir_models

import markovsir as ms
from markovsir.solvers.sir import tilted
from markovsir.solvers.sir.geometry import Boundary, Lattice

METHODS = [None, "uniformization", "reference"]


def assert_curves_agree(law, oracle, times, bits=600):
    expected = [oracle.curves(time, bits) for time in times]
    for name in ("pdf", "cdf", "sf"):
        exact = [each[name] for each in expected]
        values = getattr(law, name)(times)
        assert_close(values, exact, rel=1e-7, abs=1e-320)
        assert_close(getattr(law, f"log{name}")(times), [log(value) for value in exact], abs=1e-7)
        if name != "pdf":
            assert_close(values, exact, abs=law.accuracy("cdf").error_bound)
    assert law.error_bound <= 1e-10


@pytest.mark.parametrize(
    ("beta", "means"),
    [
        (0.5, [1.3168, 1.3683, 1.3843]),
        (1, [1.8078, 2.3039, 3.0438]),
        (2, [2.8497, 5.2514, 8.7865]),
        (5, [3.6240, 5.3635, 7.7446]),
        (10, [3.6021, 5.2094, 7.5132]),
    ],
)
def test_table_of_mean_durations(beta, means):
    assert_close([ms.SIR(n, beta=beta).duration().mean() for n in (20, 100, 1000)], means, abs=5e-5)


def test_reference_values():
    means = [
        ms.SIR(n, beta=2, infected=i).duration().mean() for n, i in ((20, 1), (100, 1), (100, 5), (1000, 1))
    ]
    assert_close(means, [2.84971500758016, 5.25136465342612, 8.60610721668251, 8.78653939381451], rel=1e-13)
    assert_close(ms.SIR(100, beta=2).duration().cdf(5), 0.520958029483, abs=1e-12)
    assert_close(ms.SIR(1000, beta=2).duration().cdf(5), 0.50008574728, abs=1e-11)
    assert ms.SIR(3, beta=2).duration(exact=True).mean() == Fraction(751, 525)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "inversion", "uniformization", "reference"])
def test_the_far_tail_by_each_method(method):
    law = ms.SIR(100, beta=2).duration(method=method)
    assert_close(law.sf(60), 2.67256853e-16, rel=1e-8)
    assert law.method == (method or "inversion")
    assert law.certified == (law.method != "inversion")


def test_a_large_tol_does_not_spoil_a_logarithm():
    law = ms.SIR(100, beta=2).duration(method="uniformization", tol=0.1)
    assert_close(law.logcdf(5), math.log(0.520958029483), abs=1e-7)


@st.composite
def passages(draw):
    model = draw(sir_models())
    compartment = draw(st.sampled_from(["over", "I", "R"]))
    if compartment == "over":
        return model.duration, Passage(model)
    assume(model.beta)
    n = model.population
    low, high = (model.infected, n - model.recovered) if compartment == "I" else (model.recovered, n)
    assume(low < high)
    count = draw(st.integers(low + 1, high))
    goal = (lambda s, i: i >= count) if compartment == "I" else (lambda s, i: n - s - i >= count)
    return (lambda **options: model.time_to(**{compartment: count}, **options)), Passage(model, goal)


@given(passages())
def test_moments_and_transforms_agree_with_dense_algebra(case):
    ask, oracle = case
    exact = [oracle.probability, oracle.moment(1), oracle.moment(3), oracle.laplace(Fraction(7, 10))]
    law = ask(exact=True)
    assert [law.probability, law.mean(), law.moment(3), law.laplace(0.7)] == exact
    for method in (None, "reference"):
        law = ask(method=method)
        assert_close([law.probability, law.mean(), law.moment(3), law.laplace(0.7)], exact, rel=1e-13)
        assert_close(law.laplace(-0.05), oracle.laplace(Fraction(-1, 20)), rel=1e-13)
        assert_close(law.var(), oracle.moment(2) - exact[1] ** 2, rel=1e-12)
        accuracy = law.accuracy("mean")
        assert accuracy.certified
        assert abs(Fraction(law.mean()) - exact[1]) <= accuracy.error_bound < 1e-12 * exact[1]


@given(passages(), st.sampled_from(METHODS))
def test_curves_agree_with_the_matrix_exponential(case, method):
    ask, oracle = case
    assert_curves_agree(
        ask(method=method), oracle, float(oracle.moment(1)) * np.array([9, 1e-6, 0.3, 1, 1, 25])
    )


@pytest.mark.parametrize(("beta", "gamma"), [(1e-9, 1), (1e9, 1), (1, 1), (2e-12, 1e-12), (2e12, 1e12)])
def test_extreme_rates(beta, gamma):
    model = ms.SIR(7, beta=beta, gamma=gamma)
    assert_curves_agree(
        model.duration(), Passage(model), np.array([1e-12, 1e-8, 1e-4, 0.05, 1, 20, 21, 90]) / gamma
    )
    oracle = Passage(model, lambda s, i: i >= 5)
    assert_curves_agree(model.time_to(I=5), oracle, float(oracle.moment(1)) * np.array([1e-3, 1, 30]))


def test_a_valley_is_left_to_uniformization_and_the_method_says_so():
    model = ms.SIR(30, beta=1e9)
    law = model.duration()
    assert law.accuracy("cdf").method == "inversion"
    # The minor outbreaks are over, and in a major one all 30 recover independently.
    assert_close(law.pdf(0.01), 30 * math.exp(-0.01) * (-math.expm1(-0.01)) ** 29, rel=1e-4)
    assert law.method == "inversion + uniformization"
    with pytest.raises(ms.TooLarge, match="too small for inversion"):
        model.duration(method="inversion").pdf(0.01)


def test_a_valley_at_the_edge_of_the_floats():
    times = np.array([0.001, 0.005, 0.02, 0.1])
    log_density = math.log(150) - times + 149 * np.log(-np.expm1(-times))
    assert_close(
        ms.SIR(150, beta=1e9, infected=2).duration().pdf(times), np.exp(log_density), rel=1e-3, abs=1e-270
    )


def minor_outbreak_density(population, beta, times, most_cases=60):
    """The density of the duration over the paths with few cases, by integrating the forward equation."""
    infections, i = np.ogrid[:most_cases, : most_cases + 1]
    infect = beta * (population - 1 - infections) / population * i

    def derivative(_, flat):
        p = flat.reshape(infect.shape)
        change = -(infect + i) * p
        change[:, :-1] += (i * p)[:, 1:]
        change[1:, 1:] += (infect * p)[:-1, :-1]
        return change.ravel()

    start = np.zeros(infect.shape)
    start[0, 1] = 1
    solved = integrate.solve_ivp(
        derivative, (0, times[-1]), start.ravel(), t_eval=times, rtol=1e-9, atol=1e-16
    )
    return solved.y.reshape(*infect.shape, -1)[:, 1].sum(axis=0)


def test_a_valley_is_taken_from_uniformization_only_where_that_is_quick():
    """At these times the minor outbreaks are nearly all over, and the major ones are far from their end."""
    times = [1.6, 1.8]
    small, large = (ms.SIR(population, beta=8).duration() for population in (200, 3000))
    assert_close(small.pdf(times), minor_outbreak_density(200, 8, times), rel=1e-6)
    assert_close(large.pdf(times), minor_outbreak_density(3000, 8, times), rel=1e-5)
    assert (small.method, large.method) == ("inversion + uniformization", "inversion")


@pytest.mark.parametrize("infected", [1, 50, 400])
def test_without_spread_it_is_the_largest_of_exponentials(infected):
    law = ms.SIR(400, beta=0, gamma=2, infected=infected).duration()
    times = np.array([1e-40, 1e-9, 0.01, 1, 3, 10, 300])
    log_cdf = infected * np.where(
        times < 1, np.log(-np.expm1(-2 * times)), np.log1p(-np.exp(-2 * np.maximum(times, 1)))
    )
    assert_close(law.logcdf(times), log_cdf, rel=1e-7)
    assert_close(
        law.logpdf(times), math.log(2 * infected) - 2 * times + log_cdf * (1 - 1 / infected), abs=1e-7
    )
    assert_close(law.logsf([1e3, 1e9]), math.log(infected) - np.array([2e3, 2e9]), rel=1e-10)
    q = np.array([1e-200, 1e-9, 0.2, 0.9])
    assert_close(law.ppf(q), -np.log1p(-(q ** (1 / infected))) / 2, rel=1e-7)
    assert_close(law.isf(1e-200), math.log(infected * 1e200) / 2, rel=1e-9)


@pytest.mark.parametrize("method", [None, "uniformization"])
def test_times_at_the_ends_of_the_floats(method):
    law = ms.SIR(20, beta=2, gamma=3).duration(method=method)
    times = [-math.inf, -1, 0, 1e-300, 1e9, 1e300, math.inf]
    assert_close(law.cdf(times), [0, 0, 0, 3e-300, 1, 1, 1], rel=1e-9)
    assert_close(law.sf(times), [1, 1, 1, 1, 0, 0, 0], rel=1e-15)
    assert_close(law.pdf(times), [0, 0, 3, 3, 0, 0, 0], rel=1e-9)
    assert_close(law.logcdf(5e-324), math.log(3) + math.log(5e-324), rel=1e-12)
    with pytest.raises(ms.TooLarge):
        law.logsf(1e300)


@pytest.mark.parametrize("discount", [0.01, 1, 7.5, 200])
@pytest.mark.parametrize("share", [1e-2, 1e-8])
def test_a_discounted_sweep_drops_no_more_than_it_says(discount, share):
    """States are trimmed for what their infectives' recoveries will still cost."""
    lattice = Lattice(susceptible=60, infected=20, infection=1 / 40, recovery=1.0)
    whole = float(ms.SIR(80, beta=2, infected=20).duration(method="reference").laplace(discount))
    log_tol = math.log(share * whole)
    arrival = tilted.arrival(
        lattice, Boundary.at_the_end(lattice), discount, 0, 1.0, np.empty(0), log_tol, np.zeros(2)
    )
    assert -math.inf < arrival.log_dropped <= log_tol
    assert -1e-12 * whole <= whole - math.exp(arrival.log_weight) <= math.exp(arrival.log_dropped)


@pytest.mark.slow
def test_inversion_agrees_with_uniformization_on_a_sharp_law():
    """The mean is 12 standard deviations, so the series needs more terms than it starts with."""
    model = ms.SIR(200, beta=3, infected=75)
    law, certified = model.time_to(R=150), model.time_to(R=150, method="uniformization")
    times = law.mean() + law.std() * np.array([-7, -3, -1, 0, 0.5, 2, 6, 15])
    for name in ("pdf", "cdf", "sf"):
        assert_close(getattr(law, name)(times), getattr(certified, name)(times), rel=1e-7)


def test_a_goal_whose_chance_underflows_still_has_a_law():
    # The only way is 199 infections in a row, each after a time with mean 1 / (i (γ + βs/N)).
    law, i = ms.SIR(200, beta=0.01).time_to(I=200), np.arange(1, 200)
    pressure = 0.01 * (200 - i) / 200
    holds = 1 / (i * (1 + pressure))
    assert law.probability == 0
    assert_close(law.log_probability, np.log(pressure / (1 + pressure)).sum(), rel=1e-13)
    assert_close([law.mean(), law.var()], [holds.sum(), holds @ holds], rel=1e-11)
    assert_close(integrate.fixed_quad(law.sf, 0, 40, n=200)[0], holds.sum(), rel=1e-8)
    assert_close(abs(law.laplace(2 + 3j) * np.prod(1 + (2 + 3j) * holds) - 1), 0, abs=1e-12)


@pytest.mark.parametrize("method", [None, "reference"])
def test_the_transform_diverges_at_the_slowest_rate(method):
    model = ms.SIR(5, beta=2)
    assert model.duration(method=method).laplace([-1, -7]).tolist() == [math.inf] * 2
    assert_close(model.time_to(I=2, method=method).laplace([-2.5, -2.7]), [26, math.inf], rel=1e-12)


@pytest.mark.parametrize("options", [{}, {"exact": True}])
def test_goals_met_at_the_start(options):
    model = ms.SIR(10, beta=2, infected=3)
    for law in (
        model.replace(infected=0).duration(**options),
        model.time_to(I=3, **options),
        model.time_to(S=7, **options),
    ):
        assert (law.probability, law.mean(), law.var(), law.laplace(2), law.ppf(0.9), law.rvs()) == (
            1,
            0,
            0,
            1,
            0,
            0,
        )
        assert law.cdf([-1, 0, 1]).tolist() == [0, 1, 1]
        assert law.sf([-1, 0, 1]).tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("changes", "goal"),
    [
        ({}, {"I": 11}),
        ({}, {"S": 10}),
        ({"beta": 0}, {"I": 2}),
        ({"gamma": 0}, {"R": 1}),
        ({"infected": 0}, {"I": 1}),
    ],
)
def test_goals_never_met(changes, goal):
    law = ms.SIR(10, beta=2).replace(**changes).time_to(**goal)
    assert law.probability == 0
    for ask in (law.mean, law.median, lambda: law.cdf(1)):
        with pytest.raises(ms.InvalidModel, match="never reaches"):
            ask()


@pytest.mark.parametrize("method", METHODS)
def test_without_recovery_there_is_only_a_time_to_everybody(method):
    model = ms.SIR(6, beta=2, gamma=0)
    for question in (model.duration, model.duration_system, model.expected_durations):
        with pytest.raises(ms.InvalidModel, match=r"With gamma=0.*time_to\(I=6\)"):
            question()
    assert_curves_agree(
        model.time_to(I=6, method=method), Passage(model, lambda s, i: i == 6), np.array([0.01, 2, 40])
    )


def test_quantiles_invert_the_cdf_and_draws_follow_it():
    law = ms.SIR(200, beta=2).duration()
    q = np.array([1e-12, 0.01, 0.49, 0.5, 0.51, 0.99])
    assert_close(law.cdf(law.ppf(q)), q, rel=1e-7)
    assert_close(law.sf(law.isf(q)), q, rel=1e-7)
    assert law.ppf([0, 1]).tolist() == [0, math.inf]
    assert stats.kstest(law.rvs(5000, random_state=1), law.cdf).pvalue > 0.01
    assert (np.diff(law.cdf(np.linspace(0, 80, 2000))) >= 0).all()


@pytest.mark.parametrize(
    ("low", "high"), [(0, 1), (2, None), (0.5, 3), (40, 41), (900, None), (1, 1.0001), (None, 1e-8)]
)
def test_conditional_law_of_an_exponential(low, high):
    law = ms.SIR(1, beta=1).duration().conditional(low, high)
    start, width = low or 0, (high or math.inf) - (low or 0)
    expected = stats.truncexpon(width, loc=start) if high else stats.expon(loc=start)
    times = expected.ppf([0.001, 0.3, 0.9])
    for name in ("pdf", "cdf", "sf"):
        assert_close(getattr(law, name)(times), getattr(expected, name)(times), rel=1e-6)
    assert_close(law.ppf([0.001, 0.3, 0.9]), times, rel=1e-7)
    assert_close(law.mean(), mean := expected.expect(), rel=1e-7)
    assert_close(law.var(), expected.expect(lambda t: (t - mean) ** 2), rel=1e-5)
    assert_close(law.laplace(0.01), expected.expect(lambda t: np.exp(-0.01 * t)), rel=1e-7)
    assert law.cdf([start - 1, (high or math.inf) + 1]).tolist() == [0, 1]
    assert not law.accuracy("mean").certified


def test_conditional_means_add_up_to_the_mean():
    law = ms.SIR(100, beta=2).duration()
    parts = law.cdf(4) * law.conditional(0, 4).mean() + law.sf(4) * law.conditional(4, math.inf).mean()
    assert_close(parts, law.mean(), rel=1e-8)


@pytest.mark.parametrize(
    ("reactions", "condition"),
    [({"S -> I": "S*I"}, "S < 5"), ({"S -> I": "S*I", "I ->": "I"}, "S + I <= 4")],
    ids=["SI", "SIR"],
)
def test_with_nobody_infected_no_goal_is_reached(reactions, condition):
    law = ms.Compartmental({"S": 9, "I": 0}, reactions).time_to(condition)
    assert (law.probability, law.log_probability) == (0, -math.inf)
    assert_refused(law.mean, "never reached")


def test_with_nobody_infected_the_start_is_the_peak_and_the_end():
    model = ms.Compartmental({"S": 4, "I": 0, "R": 2}, {"S -> I": "S*I", "I -> R": "I"})
    assert model.peak().logpmf([0, 1]).tolist() == [0, -math.inf]
    assert model.final_size(of="R").logpmf([2, 3]).tolist() == [0, -math.inf]
    assert model.peak_time().logsf(1) == -math.inf


@pytest.mark.parametrize("goal", [{"I": 21}, {"I": 30}, {"R": 20}, {"R": 21}, {"R": 35}])
def test_a_goal_that_is_nearly_certain(goal):
    model = ms.SIR(60, beta=10, infected=20)
    law, proven = model.time_to(**goal), model.time_to(**goal, exact=True).probability
    assert_close(law.log_probability, math.log1p(proven - 1), rel=1e-10)
    assert abs(Fraction(law.probability) - proven) <= 2e-16
    assert law.probability <= 1


def test_a_moment_beyond_floats_is_refused():
    with pytest.raises(ms.TooLarge, match="about 1e401, beyond the largest float"):
        ms.SIR(1, beta=0, gamma=1e-100).duration().moment(4)

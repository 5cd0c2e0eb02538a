"""The branching, binomial and limit approximations: each is what it claims, and nears the exact answer."""

import math

import mpmath
import numpy as np
import pytest
import sympy
from oracles import assert_close
from scipy import integrate, stats

import markovsir as ms
from markovsir import approximations
from markovsir.approximations import (
    binomial_duration,
    gani_swift_duration,
    kendall_duration,
    outbreak_probability,
)

B = sympy.Symbol("b", positive=True)


def simple(susceptibles, infectives=1, beta=1):
    return ms.SI(susceptibles + infectives, beta=beta, infected=infectives, scaling="none")


def extinction_by_generations(offspring):
    """The chance that one line dies out, from the probabilities of 0, 1, ... children."""
    chance = 0.0
    for _ in range(500):
        chance = chance ** np.arange(offspring.size) @ offspring
    return chance


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (ms.SIR(100, beta=2), 0.5),
        (ms.SIR(100, beta=2, scaling="N-1"), 0.5),
        (ms.SIR(100, beta=0.02, scaling="none", infected=3), 0.875),
        (ms.SIR(100, beta=4, recovered=50), 0.5),
        (ms.SIR(100, beta=1), 0),
        (ms.SIR(100, beta=0.5), 0),
        (ms.SIR(100, beta=0, gamma=0), 0),
        (ms.SIR(100, beta=1, gamma=0), 1),
        (ms.SIR(100, beta=2, infected=0), 0),
        (ms.SIR(100, beta=1.000000000001), 1 / (10**12 + 1)),
        (ms.ReedFrost(11, p=0.1), 0),
        (ms.ReedFrost(11, p=0), 0),
        (ms.ReedFrost(2, p=1), 1),
        (ms.ReedFrost(3, p=0.75), 8 / 9),
        # With two susceptibles the root is (2p - 1)/p².
        (ms.ReedFrost(3, p="0.5" + "0" * 98 + "1"), 8e-100),
        (ms.SteppedSIR(100, beta=0, gamma=0, dt=0.1), 0),
        (ms.SteppedSIR(100, beta=1, gamma=0, dt=0.1), 1),
        (ms.SteppedSIR(100, beta=1, dt=0.1), 0),
        (ms.TuckwellWilliams(50, p=0.01, contacts=1, infectious_period=math.inf), 1),
        (ms.TuckwellWilliams(50, p=0.5, contacts=0, infectious_period=math.inf), 0),
    ],
    ids=repr,
)
def test_outbreak_probabilities_that_are_known(model, expected):
    assert_close(outbreak_probability(model), expected, rel=5e-16)


def test_chain_binomial_outbreaks_agree_with_iterating_the_offspring_law():
    lost = extinction_by_generations(stats.binom.pmf(np.arange(99), 98, 0.02))
    model = ms.ReedFrost(100, p=0.02, infected=2, community=0.01)
    seeds = stats.binom.pmf(np.arange(99), 98, 0.01)
    assert_close(outbreak_probability(model), 1 - seeds @ lost ** np.arange(2, 101), rel=1e-13)

    escapes = [(1 - 0.2 / 50) ** 2, np.mean((1 - 0.2 / 50) ** np.arange(3, 8))]
    laws = [stats.binom.pmf(np.arange(n + 1), n, 1 - q**3) for n, q in zip((20, 30), escapes, strict=True)]
    model = ms.TuckwellWilliams(51, p=0.2, groups=[(20, 2), (30, range(3, 8))], infectious_period=3)
    assert_close(outbreak_probability(model), 1 - extinction_by_generations(np.convolve(*laws)), rel=1e-12)


@pytest.mark.parametrize(
    ("rule", "chance"), [("linear", float), ("exponential", lambda dose: 1 - math.exp(-dose))]
)
def test_stepped_outbreaks_agree_with_iterating_the_offspring_law(rule, chance):
    steps, children = np.arange(1, 200)[:, None], np.arange(200)
    joint = stats.geom.pmf(steps, chance(0.25)) * stats.binom.pmf(children, 100 * steps, chance(0.005))
    model = ms.SteppedSIR(100, beta=2, dt=0.25, rule=rule)
    assert_close(outbreak_probability(model), 1 - extinction_by_generations(joint.sum(axis=0)), rel=1e-12)
    assert_close(outbreak_probability(model.replace(dt=1e-12)), 0.5, rel=1e-11)


@pytest.mark.parametrize(
    "model",
    [
        ms.SIR(1000, beta=2.3, infected=3),
        ms.ReedFrost(400, p=0.005),
        ms.TuckwellWilliams(200, p=0.25, contacts=range(3, 8), infectious_period=2),
    ],
    ids=repr,
)
def test_branching_is_near_the_exact_chance_of_a_large_outbreak(model):
    assert_close(outbreak_probability(model), model.final_size().sf(model.population // 4), abs=0.005)


def test_branching_in_symbols():
    formula = outbreak_probability(ms.SIR(100, beta=B, infected=2))
    assert [formula.subs(B, beta) for beta in (sympy.Rational(1, 2), 3)] == [0, sympy.Rational(8, 9)]


@pytest.mark.parametrize(("n", "i", "beta"), [(10, 1, 1), (7, 3, 0.4)])
def test_the_binomial_process_solves_its_forward_equations(n, i, beta):
    left, times = np.arange(n + 1), [0.5, 0.1, 0]

    def flows(t, law):
        growth = math.exp(beta * (n + i) * t)
        return left * law * beta * i * (n + i) * growth / (n + i * growth)

    solution = integrate.solve_ivp(
        lambda t, law: np.roll(flows(t, law), -1) - flows(t, law), (0, 0.5), 1.0 * (left == n), "DOP853",
        times[::-1], rtol=1e-13, atol=1e-15,
    )  # fmt: skip
    laws, process = solution.y.T[::-1], approximations.binomial(simple(n, i, beta), times)
    assert_close([law.pmf(left) for law in process.marginal("S")], laws, abs=1e-11)
    assert_close([law.pmf(n + i - left) for law in process.marginal("I")], laws, abs=1e-11)
    assert_close([process.mean("S"), n + i - process.mean("I")], [laws @ left] * 2, rel=1e-10)
    assert_close(process.var("I"), laws @ left**2 - (laws @ left) ** 2, rel=1e-9)
    assert_close(
        process.incidence(), [flows(t, law).sum() for t, law in zip(times, laws, strict=True)], rel=1e-10
    )


def test_the_binomial_tails():
    soon, late, end = approximations.binomial(simple(10), [1e-20, 100, math.inf]).marginal("S")
    assert_close(soon.pmf(8), 45e-40, rel=1e-12)
    assert_close(late.logpmf(1), math.log(110) - 1100, rel=1e-14)
    assert end.pmf(0) == approximations.binomial(simple(10, 0), math.inf).marginal("S").pmf(10) == 1


@pytest.mark.parametrize(("n", "gap"), [(10, 1.38), (20, 2.76)])
def test_the_largest_gap_between_the_means(n, gap):
    times = np.linspace(0, 0.6, 301)
    approximate = approximations.binomial(simple(n), times).mean("S")
    for exact in (ms.closed_forms.bailey_mean(simple(n), times), simple(n).transient(times).mean("S")):
        assert_close((exact - approximate).max(), gap, abs=0.005)


def integrals_over_time(n, i):
    """∫ f dt and ∫ t f dt for f as printed, and the mean of the process as the integral of its sf."""

    def f(t):
        decay = mpmath.exp(-(n + i) * t)
        return (
            n * i ** (n - 1) * (n + i) * (n + i - 1) * (1 - decay) ** (n - 1) * decay / (i + n * decay) ** n
        )

    def sf(t):
        return 1 - (1 - (n + i) / (n + i * mpmath.exp((n + i) * t))) ** n

    with mpmath.workdps(20):
        knots = [mpmath.mpf(k) / (n + i) for k in (0, 3, 6, 9, 12, 15, 20, 30, 70)]
        return [mpmath.quad(function, knots) for function in (f, lambda t: t * f(t), sf)]


@pytest.mark.parametrize(
    ("n", "of_printed_density", "of_process"),
    [
        (10, 0.4666941, 0.47607751),
        (20, 0.31162756, 0.31403627),
        (100, 0.09685733, 0.09695642),
        (500, 0.02595895, 0.02596294),
    ],
)
def test_the_corrected_table_of_gani_and_swift(n, of_printed_density, of_process):
    printed, process = gani_swift_duration(simple(n)), binomial_duration(simple(n))
    assert_close([printed.mean(), process.mean()], [of_printed_density, of_process], abs=5e-9)
    assert_close([printed.total, printed.mean(), process.mean()], integrals_over_time(n, 1), rel=1e-12)


@pytest.mark.parametrize(("n", "i"), [(1, 1), (6, 4), (2, 50)])
def test_the_durations_for_other_starts_and_rates(n, i):
    printed, process = gani_swift_duration(simple(n, i, 4)), binomial_duration(simple(n, i, 4))
    assert_close(
        [printed.total, 4 * printed.mean(), 4 * process.mean()], integrals_over_time(n, i), rel=1e-12
    )
    assert_close(integrate.quad(printed.pdf, 0, 10, points=[0.1, 1])[0], printed.total, rel=1e-9)


def test_the_misprints_of_gani_and_swift():
    assert_close(gani_swift_duration(simple(10)).total, 0.99890807, abs=5e-9)
    series = math.fsum(
        math.comb(9, j) * math.comb(10 + k, k) * (-1) ** (j + k) * 0.1**k / (j + k + 1) ** 2
        for j in range(10)
        for k in range(40)
    )
    assert_close(100 / 11 * series, 2.4925, abs=5e-5)


@pytest.mark.parametrize("approximation", [binomial_duration, kendall_duration])
def test_a_law_of_duration_is_consistent(approximation):
    law = approximation(simple(40, beta=0.5))
    for t in (0.15, 0.4, 0.5, 3):
        assert_close(law.cdf(t), integrate.quad(law.pdf, -1, t, points=[0], epsabs=0)[0], rel=1e-8)
        assert_close(law.sf(t), integrate.quad(law.pdf, t, t + 3, epsabs=0)[0], rel=1e-8)
    assert_close(law.mean(), integrate.quad(lambda t: t * law.pdf(t), 0, 4, epsabs=0)[0], rel=1e-8)
    ends = [[-math.inf, -1e308], [1e308, math.inf]]
    assert [curve(ends).tolist() for curve in (law.pdf, law.cdf, law.sf)] == [
        [[0, 0], [0, 0]], [[0, 0], [1, 1]], [[1, 1], [0, 0]],
    ]  # fmt: skip
    assert math.isnan(law.cdf(math.nan))


@pytest.mark.parametrize("w", [-9, -1, 0.99, 1.01, 5, 300])
def test_kendall_in_both_tails(w):
    law, t = kendall_duration(simple(1000)), (w + 2 * math.log(1000)) / 1001
    with mpmath.workdps(20 + max(w, 0) // 2):
        x = 2 * mpmath.exp(-mpmath.mpf(w) / 2)
        below = x * mpmath.besselk(1, x)
        assert_close([law.cdf(t), law.sf(t)], [below, 1 - below], rel=1e-12)


def test_the_exact_duration_tends_to_the_law_of_kendall():
    def distance(n):
        times = (np.linspace(-2, 6, 9) + 2 * math.log(n)) / (n + 1)
        return np.abs(simple(n).duration().cdf(times) - kendall_duration(simple(n)).cdf(times)).max()

    assert distance(1000) < min(distance(100) / 4, 0.005)


def test_plots_share_the_scale_of_the_exact_answer():
    model = simple(20)
    ax = model.duration().plot()
    for approximation in (binomial_duration, gani_swift_duration, kendall_duration):
        assert approximation(model).plot(ax) is ax
        assert "approximation" in ax.lines[-1].get_label()
        assert_close(np.trapezoid(ax.lines[-1].get_ydata(), ax.lines[-1].get_xdata()), 1, abs=0.005)
    ax = model.transient([0, 0.1, 0.3]).plot()
    approximations.binomial(model, [0.3, 0, 0.1]).plot(ax)
    (line,) = (line for line in ax.lines if line.get_label() == "S, binomial approximation")
    assert_close(line.get_ydata(), model.deterministic().solve([0, 0.1, 0.3]).S, rel=1e-14)
    assert_close(approximations.binomial(model, 0.2).plot().patches[0].get_data().values.sum(), 1, abs=1e-5)


@pytest.mark.parametrize(
    ("function", "model", "message"),
    [
        (outbreak_probability, ms.Greenwood(9, p=0.1), "no branching approximation"),
        (outbreak_probability, simple(5), "not SI"),
        (binomial_duration, ms.SIR(5, beta=1), "kind SI, not SIR"),
        (binomial_duration, simple(5, beta=0), "With beta=0"),
        (gani_swift_duration, simple(0), "Nobody is susceptible"),
        (kendall_duration, simple(5, 2), "infected=1, not 2"),
    ],
)
def test_a_model_without_the_approximation_is_refused(function, model, message):
    with pytest.raises(ms.InvalidModel, match=message):
        function(model)


def test_symbols_are_refused_where_there_is_no_formula():
    with pytest.raises(ms.InvalidModel, match="Substitute"):
        outbreak_probability(ms.ReedFrost(9, p=B))
    with pytest.raises(ms.InvalidModel, match="Substitute"):
        binomial_duration(simple(9, beta=B))

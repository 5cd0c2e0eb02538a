"""Bailey's solution, against its own PDE, the formula as printed, matrix exponentials and the chain."""

import math
from fractions import Fraction

import flint
import mpmath
import numpy as np
import pytest
import sympy
from assertions import assert_digits
from oracles import assert_close

import markovsir as ms
from markovsir.closed_forms import bailey_epidemic_curve, bailey_mean, bailey_pgf, bailey_probabilities

Z, T, EPSILON, BETA = sympy.symbols("z t epsilon beta", positive=True)
STARTS = [(1, 1), (2, 1), (3, 1), (4, 1), (4, 2), (5, 3), (2, 6)]


def simple(susceptibles, infectives=1, beta=1):
    return ms.SI(susceptibles + infectives, beta=beta, infected=infectives, scaling="none")


def by_uniformization(n, i, t, epsilon=0, digits=60):
    """The law of the number susceptible, as a sum of positive terms."""
    with mpmath.workdps(digits):
        t, epsilon = mpmath.mpf(t), mpmath.mpf(epsilon)
        rates = [k * (n + i + epsilon - k) for k in range(n + 1)] + [0]
        fastest = max(rates)
        term = [mpmath.mpf(0)] * n + [mpmath.exp(-fastest * t), 0]
        total, jumps = term, 0
        while jumps <= n or any(new > old * mpmath.eps for new, old in zip(term, total, strict=True)):
            jumps += 1
            term = [
                (term[k] * (fastest - rates[k]) + term[k + 1] * rates[k + 1]) * t / jumps
                for k in range(n + 1)
            ] + [0]
            total = [old + new for old, new in zip(total, term, strict=True)]
        return total[:-1]


@pytest.mark.parametrize(("n", "i"), STARTS)
def test_it_solves_the_pde_and_the_identity_for_the_mean(n, i):
    phi = bailey_pgf(simple(n, i), Z, T)
    assert sympy.expand(phi.subs(T, 0)) == Z**n
    assert sympy.expand(phi.diff(T) - Z * (Z - 1) * phi.diff(Z, 2) + (Z - 1) * (n + i - 1) * phi.diff(Z)) == 0
    mean = bailey_mean(simple(n, i), T)
    variance = phi.diff(Z, 2).subs(Z, 1) + mean - mean**2
    assert sympy.expand(mean - phi.diff(Z).subs(Z, 1)) == 0
    assert sympy.expand(mean.diff(T) + mean * (n + i - mean) - variance) == 0
    assert sympy.expand(mean.diff(T) + bailey_epidemic_curve(simple(n, i), T)) == 0


def test_a_symbolic_epsilon_solves_the_perturbed_pde():
    phi = bailey_pgf(simple(3), Z, T, EPSILON)
    residual = phi.diff(T) - Z * (Z - 1) * phi.diff(Z, 2) + (Z - 1) * (3 + EPSILON) * phi.diff(Z)
    assert sympy.cancel(residual.replace(sympy.exp, lambda power: sympy.Symbol(str(power.expand())))) == 0
    assert sympy.cancel(phi.subs(T, 0)) == Z**3


def test_repeated_rates_give_terms_in_t():
    one_left = bailey_probabilities(simple(3), T)[1]
    assert sympy.expand(one_left) == sympy.expand((12 * T - 12) * sympy.exp(-3 * T) + 12 * sympy.exp(-4 * T))


def test_a_symbolic_rate_scales_time():
    curve = bailey_epidemic_curve(ms.SI(5, beta=BETA), T)
    assert_close(curve.subs({BETA: 3, T: 2}), bailey_epidemic_curve(ms.SI(5, beta=3), 2), rel=1e-13)


def test_the_reference_values():
    exact = bailey_probabilities(simple(3), 1)
    assert_close(exact[::-1], [0.04978707, 0.09441429, 0.21978767, 0.63601098], abs=5e-9)
    assert 3.5e-4 < np.abs(bailey_probabilities(simple(3), 1, 1e-3) - exact).max() < 4.5e-4


@pytest.mark.parametrize(("n", "i"), [(3, 1), (10, 1), (6, 3)])
def test_a_given_epsilon_is_equation_6_as_printed(n, i):
    with mpmath.workdps(80):
        m, z, t, factorial = (
            n + i - 1 + mpmath.mpf("0.001"),
            mpmath.mpc("0.3", "-2"),
            mpmath.mpf("0.2"),
            mpmath.factorial,
        )
        printed = mpmath.fsum(
            (-1) ** j * factorial(n) * (m - 2 * j + 1) * factorial(m)
            / (factorial(j) * factorial(n - j) * factorial(m - n) * mpmath.fprod(m - j - r + 1 for r in range(n + 1)))
            * mpmath.exp(-j * (m + 1 - j) * t)
            * mpmath.hyp2f1(-j, j - m - 1, -m, z)
            for j in range(n + 1)
        )  # fmt: skip
    assert_digits([bailey_pgf(simple(n, i), 0.3 - 2j, 0.2, 0.001, digits=40)], [printed], 40)


@pytest.mark.parametrize("epsilon", ["0", "1e-60", "0.001", "1", "2.5"])
@pytest.mark.parametrize(("n", "i", "t"), [(20, 1, "0.2"), (21, 1, "1e-9"), (9, 4, "1.5"), (3, 8, "0.1")])
def test_40_digits_agree_with_uniformization(n, i, t, epsilon):
    law = by_uniformization(n, i, t, epsilon)
    with mpmath.workdps(60):
        mean = mpmath.fsum(k * p for k, p in enumerate(law))
        curve = mpmath.fsum(k * (n + i + mpmath.mpf(epsilon) - k) * p for k, p in enumerate(law))
    model = simple(n, i)
    assert_digits(bailey_probabilities(model, t, epsilon, digits=40), law, 40)
    moments = [function(model, t, epsilon, digits=40) for function in (bailey_mean, bailey_epidemic_curve)]
    assert_digits(moments, [mean, curve], 40)


@pytest.mark.parametrize("scaling", ["N", "N-1", "none"])
def test_it_agrees_with_the_chain(scaling):
    model, times = ms.SI(25, beta=0.7, infected=3, scaling=scaling), [2, 0.1, 0, 0.5]
    state = model.transient(times)
    laws = [law.probabilities[:23] for law in state.marginal("S")]
    assert_close(bailey_probabilities(model, times), laws, abs=2e-12)
    assert_close(bailey_mean(model, times), state.mean("S"), abs=1e-10)
    assert_close(bailey_epidemic_curve(model, times), state.incidence(), abs=1e-9)
    assert_close(
        bailey_pgf(model, [[0.5], [-1]], times),
        np.transpose([law.pgf([0.5, -1]) for law in state.marginal("S")]),
        abs=2e-12,
    )


def test_500_susceptibles():
    from scipy.stats import poisson

    rates, t = np.arange(501) * (501.0 - np.arange(501)), 0.012
    after, expected = np.identity(501)[500], np.zeros(501)
    for weight in poisson.pmf(np.arange(2000), rates.max() * t):
        expected += weight * after
        flow = after * rates / rates.max()
        after = after - flow + np.roll(flow, -1)
    assert_close(bailey_probabilities(simple(500), t), expected, rel=1e-10)
    assert_close(bailey_mean(simple(500), t), expected @ np.arange(501), rel=1e-11)
    assert_close(bailey_epidemic_curve(simple(500), t), expected @ rates, rel=1e-11)


def test_the_ends_of_time():
    model = simple(6, 2)
    start, soon, late, end = bailey_probabilities(model, [0, 1e-300, 1e300, math.inf]).tolist()
    assert (start, soon) == ([0] * 6 + [1], [0] * 5 + [1.2e-299, 1])
    assert late == end == [1] + [0] * 6
    assert list(bailey_mean(model, [0, math.inf], exact=True)) == [6, 0]
    assert list(bailey_epidemic_curve(model, [0, math.inf], digits=20)) == [12, 0]
    assert bailey_pgf(model, 0.1, 0, exact=True) == Fraction(1, 10**6)


@pytest.mark.parametrize(("n", "i", "beta"), [(4, 0, 1), (4, 1, 0), (0, 3, 1)])
def test_where_nothing_happens(n, i, beta):
    model, times = simple(n, i, beta), [0, 2, math.inf]
    assert list(bailey_pgf(model, 2, times, exact=True)) == [2**n] * 3
    assert list(bailey_mean(model, times, digits=10)) == [n] * 3
    assert list(bailey_epidemic_curve(model, times)) == [0] * 3


def test_the_precision_of_the_caller_plays_no_part():
    with mpmath.workprec(8), flint.ctx.workprec(9):
        law = bailey_probabilities(simple(5), "0.3", digits=40)
        assert (mpmath.mp.prec, flint.ctx.prec) == (8, 9)
    assert_digits(law, by_uniformization(5, 1, "0.3"), 40)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exact": True}, "powers of e.*digits="),
        ({"exact": True, "z": 1j, "t": 0}, "complex.*digits="),
        ({"exact": True, "digits": 5}, "not both"),
        ({"digits": 0}, "digits must be at least 1"),
        ({"digit": 5}, "Did you mean 'digits'"),
        ({"digits": 5, "t": T}, "Substitute"),
        ({"t": -1}, "t must be 0 or more"),
        ({"t": -sympy.sqrt(2)}, "t must be 0 or more"),
        ({"z": 1e200}, "beyond the largest float"),
        ({"t": math.nan}, "t must be a finite number"),
        ({"t": []}, "t must be one time or a flat sequence"),
        ({"t": [1, 2], "z": [1, 2, 3]}, "shapes"),
        ({"z": "z"}, "z must be a number"),
        ({"epsilon": -0.1}, "epsilon must be 0 or more"),
        ({"model": ms.SIR(4, beta=1)}, "kind SI, not SIR"),
        ({"model": 4}, "kind SI, not 4"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ms.InvalidModel, match=message):
        bailey_pgf(**{"model": simple(3), "z": 0.5, "t": 1} | changes)


@pytest.mark.parametrize(
    ("n", "t", "options"), [(10**5, 1, {}), (10**14, 1, {}), (5000, T, {}), (3, 1, {"digits": 10**12})]
)
def test_hours_of_work_are_refused(n, t, options):
    with pytest.raises(ms.TooLarge, match=r"a population of [\d,]+ or fewer|fewer digits"):
        bailey_probabilities(simple(n), t, **options)

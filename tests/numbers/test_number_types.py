"""What fractions, digits and symbols promise. That they agree in every model is tested with the models."""

import math
import pickle
from fractions import Fraction

import flint
import mpmath
import pytest
import sympy
from assertions import assert_digits, assert_refused
from oracles import Passage, assert_close, state_law, tails, triangular_final_size

import markovsir as ms
from markovsir.solvers.reference import taylor

b, g, s, t, z = sympy.symbols("beta gamma s t z")


@pytest.mark.parametrize("beta", [2, 1e-60, 1e60])
@pytest.mark.parametrize("method", [None, "reference"])
def test_digits_of_the_final_size(beta, method):
    model = ms.SIR(25, beta=beta)
    size, exact = model.final_size(digits=200, method=method), triangular_final_size(model)
    for k, above in enumerate(tails(exact)[1]):
        assert_digits(size.pmf(k), exact[k], 200)
        assert_digits(size.sf(k), above, 200)
    mean, square = (sum(k**order * p for k, p in enumerate(exact)) for order in (1, 2))
    assert_digits(size.var(), square - mean**2, 200)
    assert size.certified
    assert size.error_bound < 1e-199


@pytest.mark.parametrize("time", [Fraction(1, 3), Fraction(1, 10**20), Fraction(150)])
@pytest.mark.parametrize("terms", [math.inf, -1e9], ids=["closed form", "series"])
def test_digits_at_a_time_that_no_float_holds(terms, time, monkeypatch):
    monkeypatch.setattr(taylor, "terms_needed", lambda *_: terms)  # The cheaper route is taken.
    model = ms.SIR(4, beta=2)
    probabilities = model.transient(time, digits=60).probabilities
    for value, exact in zip(probabilities, state_law(model, time, bits=2000), strict=True):
        assert_digits(value, exact, 60)
    curves, law = Passage(model).curves(time, bits=1000), model.duration(digits=60)
    for name, exact in curves.items():
        assert_digits(getattr(law, name)(time), exact, 60)


def test_closed_forms_and_chain_solvers_agree_to_40_digits():
    forms, simple, town = ms.closed_forms, ms.SI(21, scaling="none"), ms.SIR(60, beta=2)
    state = simple.transient(0.2, digits=40)
    pairs = [
        (forms.bailey_probabilities(simple, 0.2, digits=40), state.marginal("S").pmf(range(21))),
        ([forms.bailey_epidemic_curve(simple, 0.2, digits=40)], [state.incidence()]),
        ([forms.mean_duration(simple, digits=40)], [simple.duration(digits=40).mean()]),
        (forms.final_size_probabilities(town, digits=40), town.final_size(digits=40).probabilities),
    ]
    with mpmath.workdps(60):
        for formula, chain in pairs:
            assert all(abs(x - y) <= 1e-40 * y for x, y in zip(formula, chain, strict=True))


def test_quantiles_and_logarithms_in_digits():
    law = ms.SIR(1, beta=1, gamma=3).duration(digits=50)
    with mpmath.workdps(70):
        assert abs(law.ppf(0.9) * 3 / mpmath.log(10) - 1) < 1e-50
        assert abs(law.isf(1e-30) / 10 / mpmath.log(10) - 1) < 1e-50
        assert abs(law.logsf(10**6) / -3e6 - 1) < 1e-50
        assert abs(law.std() * 3 - 1) < 1e-50
        assert abs(law.laplace(1j) * (3 + 1j) - 3) < 1e-50
    assert law.cdf([-1, math.inf]).tolist() == [0, 1]
    assert law.laplace(-3) == math.inf
    assert law.rvs(3, 1).shape == (3,)


def test_logarithms_of_probabilities_near_one_keep_their_digits():
    size, law = ms.SIR(2, beta="2e-80").final_size(digits=20), ms.SIR(1, beta=1).duration(digits=20)
    assert_digits(size.logpmf(1), -Fraction(1, 10**80), 20)
    assert_digits(law.logsf(1e-60), -Fraction(1, 10**60), 20)
    assert_digits(ms.SIR(2, beta="2e80").time_to(I=2, digits=20).log_probability, -Fraction(1, 10**80), 20)
    assert_close(ms.SIR(2, beta=2e-20).final_size().logpmf(1), -1e-20, rel=1e-14)


def test_digits_have_no_least_value():
    model = ms.SIR(2, beta=2e9)
    state = model.transient("1/3", digits=20)
    with mpmath.workdps(40):
        assert abs(state.probability(S=1, I=1) / mpmath.exp(-mpmath.mpf(10**9 + 1) / 3) - 1) < 1e-20
        assert abs(ms.SIR(1, beta=1).duration(digits=20).sf(1e9) / mpmath.exp(-(10**9)) - 1) < 1e-20
    assert pickle.loads(pickle.dumps(state)).mean("I") == state.mean("I")


def test_tables_and_complex_arguments_in_digits():
    law = ms.SIR(3, beta=2).duration(digits=30)
    assert law.to_frame([Fraction(1, 3)])["cdf"][0] == law.cdf("1/3")
    assert ms.SIR(2, beta=2).final_size(digits=30).pgf(1j) == -0.5 + 0.5j


def test_the_formulas_of_hernandez_read_as_they_do_on_paper():
    p1, p2 = (g / (g + b * k / 3) for k in (1, 2))
    size = ms.SIR(3, beta=b, gamma=g).final_size()
    for formula, printed in zip(
        size.pmf([1, 2, 3]), (p2, p1**2 * (1 - p2), (1 - p1**2) * (1 - p2)), strict=True
    ):
        assert sympy.cancel(formula - printed) == 0
    assert (
        sympy.latex(size.pmf(2))
        == r"\frac{18 \beta \gamma^{2}}{\left(\beta + 3 \gamma\right)^{2} \left(2 \beta + 3 \gamma\right)}"
    )
    assert ms.ReedFrost(4, p=b).final_size().pmf(2) == 3 * b * (1 - b) ** 4


def test_large_formulas_keep_their_denominators_factored():
    formula = ms.SIR(14, beta=b).final_size().pmf(14)
    assert {
        sympy.degree(factor.as_base_exp()[0], b) for factor in sympy.Mul.make_args(sympy.denom(formula))
    } <= {0, 1}
    assert formula.subs(b, 2) == triangular_final_size(ms.SIR(14, beta=2))[14]


def test_expressions_as_parameters():
    period, r0 = sympy.symbols("D R_0", positive=True)
    assert ms.SIR(2, beta=0.1 * r0 / period, gamma=1 / period).final_size().pmf(1) == 20 / (r0 + 20)
    assert ms.SIR(2, beta=sympy.sqrt(2)).final_size().pmf(1) == 2 / (2 + sympy.sqrt(2))
    assert ms.SIR(2, beta=sympy.Rational(1, 3)).final_size(exact=True).pmf(1) == Fraction(6, 7)
    assert ms.SteppedSIR(1, beta=1, gamma=g, dt=t).duration().mean() == 1 / g
    assert_refused(lambda: ms.SIR(2, beta=-r0), "beta must be 0 or more")
    assert_refused(lambda: ms.SIR(2, beta=sympy.I), "real and finite")


def test_symbolic_arguments_of_laws_in_numbers():
    model = ms.SIR(2, beta=2)
    assert model.final_size(exact=True).pgf(z) == z / 2 + z**2 / 2
    assert sympy.cancel(model.duration().laplace(s) - (1 + 2 / (s + 2) / (s + 1)) / (s + 2)) == 0
    assert model.duration().sf(t) == 2 * sympy.exp(-t) - sympy.exp(-2 * t) * (t + 1)
    assert sympy.expand(ms.Greenwood(2, p=0.5).duration().pgf(z)) == z / 2 + z**2 / 2


@pytest.mark.parametrize(
    "model", [ms.SI(6, scaling="none"), ms.SIR(4, beta=4), ms.SIR(3, beta=b, gamma=g)], ids=repr
)
def test_probabilities_in_time_solve_the_forward_equations(model):
    law = sympy.Matrix([model.transient(t).probabilities.tolist()])
    generator = model.generator(exact=not isinstance(model.beta, sympy.Expr))
    assert (
        (law.diff(t) - law * generator)
        .applyfunc(lambda entry: sympy.cancel(sympy.expand(entry).subs({b: 7, g: 2})))
        .is_zero_matrix
    )
    start = law.subs(t, 0).applyfunc(sympy.cancel)
    assert sorted(start)[-2:] == [0, 1]


def test_repeated_rates_give_the_terms_of_baileys_limit():
    law = ms.SI(4, scaling="none").transient(t).marginal("S")
    assert law.pmf(1).expand() == 12 * (t * sympy.exp(-3 * t) - sympy.exp(-3 * t) + sympy.exp(-4 * t))
    assert_close(
        [p.subs(t, 1) for p in law.pmf([3, 2, 1, 0])],
        [0.04978707, 0.09441429, 0.21978767, 0.63601098],
        abs=5e-9,
    )


SYMBOLIC = ms.SIR(3, beta=b)


@pytest.mark.parametrize(
    "call",
    [
        lambda: SYMBOLIC.final_size().plot(),
        lambda: SYMBOLIC.final_size().ppf(0.5),
        lambda: SYMBOLIC.final_size().rvs(),
        lambda: SYMBOLIC.final_size().pmf(z),
        lambda: SYMBOLIC.final_size(digits=20),
        lambda: SYMBOLIC.duration().median(),
        lambda: SYMBOLIC.duration().plot(),
        lambda: SYMBOLIC.duration().to_frame(),
        lambda: SYMBOLIC.simulate(3),
        lambda: ms.SIR(3, beta=2).transient(t).plot(),
        lambda: ms.ReedFrost(3, p=0.1).transient(t),
        lambda: ms.SteppedSIR(3, beta=b, dt=0.1).duration().probabilities,
        lambda: ms.SteppedSIR(3, beta=1, dt=t).duration().cdf(1),
    ],
)
def test_what_needs_numbers_says_to_substitute(call):
    assert_refused(call, "Substitute first")


def test_bad_digits_are_named():
    assert_refused(lambda: SYMBOLIC.replace(beta=2).final_size(digits=0), "digits must be at least 1")
    assert_refused(lambda: SYMBOLIC.replace(beta=2).final_size(digits=9, exact=True), "not both")


@pytest.mark.parametrize(
    "call",
    [
        lambda: ms.SIR(500, beta=b).final_size(),
        lambda: ms.SIR(200, beta=b, gamma=g).duration().mean(),
        lambda: ms.SIR(100, beta=2).transient(t),
        lambda: ms.SIR(10**5, beta=2).final_size(digits=50),
        lambda: ms.SIR(1000, beta=2).duration(digits=50).cdf(30),
        lambda: ms.TuckwellWilliams(200, p=0.1, contacts=4, infectious_period=2).final_size(exact=True),
    ],
)
def test_hours_of_work_are_refused_with_a_size_that_fits(call):
    with pytest.raises(ms.TooLarge, match=r"floats instead of \w+, or a population of \d"):
        call()


@pytest.mark.slow
def test_fractions_of_more_than_4300_digits_print_and_save(tmp_path):
    size = ms.SIR(120, beta=2).final_size(exact=True)
    longest = size.pmf(120)
    assert longest == triangular_final_size(size.model)[120]
    numerator, denominator = map(flint.fmpz, str(longest).split("/"))
    assert (numerator, denominator) == (longest.numerator, longest.denominator)
    assert len(repr(longest)) > len(f"{longest}") > 2 * 4300
    size.to_frame().to_csv(tmp_path / "size.csv")
    assert str(longest) in (tmp_path / "size.csv").read_text()
    assert pickle.loads(pickle.dumps(longest)) == longest
    assert f"mean: {float(size.mean()):.10g}" in repr(size)


def test_symbolic_laws_print_and_pickle():
    for result in (SYMBOLIC.final_size(), SYMBOLIC.duration(), SYMBOLIC.transient(t)):
        assert "beta=beta" in repr(pickle.loads(pickle.dumps(result)))
    assert pickle.loads(pickle.dumps(SYMBOLIC.final_size())).mean() == SYMBOLIC.final_size().mean()

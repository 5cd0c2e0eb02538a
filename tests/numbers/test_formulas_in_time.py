"""Formulas in time have one term for each exponential and no false pole, and agree with floats."""

import pickle
import random

import pytest
import sympy

import markovsir as ms

b, g, t, u, z = sympy.symbols("b g t u z")
#: In SIR(3), each of these makes two exit rates equal.
SPECIAL = [(sympy.Rational(3, 2), 1), (3, 1), (6, 1), (3, 2)]


def started(model, u):
    return model.starting_from(model.transient(u))


QUESTIONS = {
    "probability": lambda model, t, u: model.transient(t).probability("I >= 2 or S == 2"),
    "mean": lambda model, t, u: model.transient(t).mean("I"),
    "variance": lambda model, t, u: model.transient(t).var("I"),
    "variance of a quantity": lambda model, t, u: model.transient(t).var("S*I/N"),
    "marginal": lambda model, t, u: model.transient(t).marginal("cases").cdf(2),
    "pgf": lambda model, t, u: model.transient(t).marginal("I").pgf(u),
    "incidence": lambda model, t, u: model.transient(t).incidence(),
    "cdf": lambda model, t, u: model.duration().cdf(t),
    "sf": lambda model, t, u: model.time_to(I=2).sf(t),
    "pdf": lambda model, t, u: model.peak_time().pdf(t),
    "total": lambda model, t, u: model.total("I").sf(t),
    "given": lambda model, t, u: model.given("cases > 1").transient(t).mean("I"),
    "given, incidence": lambda model, t, u: model.given("cases > 1").transient(t).incidence(),
    "random start": lambda model, t, u: model.replace(infected=[1, 2]).transient(t).var("I"),
    "later start": lambda model, t, u: started(model, u).transient(t).mean("I"),
    "later start, mean time": lambda model, t, u: started(model, u).duration().mean(),
    "later start, final size": lambda model, t, u: started(model, u).final_size("I + R").var(),
}
QUOTIENTS = {
    "conditional": lambda model, t, u: model.transient(t).marginal("I").conditional(low=1).var(),
    "later start, given": lambda model, t, u: started(model, u).time_to("I >= 2").sf(t),
}


def by_exponent(formula):
    """Fails unless each exponential occurs once."""
    terms = {}
    for term in sympy.Add.make_args(formula):
        exponent = sympy.expand(sum(each.args[0] for each in term.atoms(sympy.exp)))
        assert exponent == 0 or exponent not in terms
        terms[exponent] = terms.get(exponent, 0) + term.replace(sympy.exp, lambda _: sympy.S.One)
    return terms


def assert_agrees(formula, ask, beta, gamma):
    value = formula.subs({t: sympy.Rational(7, 10), u: sympy.Rational(2, 5), g: gamma})
    near = value.subs(b, beta)
    if not near.is_finite:
        near = value.subs(b, beta + sympy.Rational(1, 10**20))
    expected = ask(ms.SIR(3, beta=float(beta), gamma=float(gamma)), 0.7, 0.4)
    assert float(near.evalf(20, maxn=400)) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("name", QUESTIONS | QUOTIENTS)
def test_a_formula_is_collected_and_agrees_with_floats(name):
    ask, rng = (QUESTIONS | QUOTIENTS)[name], random.Random(name)
    formula = ask(ms.SIR(3, beta=b, gamma=g), t, u)
    at_random = [sympy.Rational(rng.randint(10, 300), 97) for _ in range(2)]
    for beta, gamma in at_random, rng.choice(SPECIAL):
        assert_agrees(formula, ask, beta, gamma)
    if name in QUOTIENTS:
        return
    terms = by_exponent(formula)
    for beta, gamma in SPECIAL:
        # A coefficient may be infinite only where its exponent meets another of this formula.
        exponents = [each.subs({b: beta, g: gamma}) for each in terms]
        for exponent, coefficient in zip(exponents, terms.values(), strict=True):
            assert exponents.count(exponent) > 1 or not coefficient.subs({b: beta, g: gamma}).has(
                sympy.zoo, sympy.nan
            )


def test_a_pole_of_the_probabilities_cancels_in_the_mean():
    mean = ms.SIR(2, beta=b, gamma=g).transient(t).mean("I")
    assert mean.subs({b: 2, g: 1}) == 2 * sympy.exp(-t) - sympy.exp(-2 * t)
    assert len(ms.SIR(4, beta=b, gamma=g).transient(t).mean("I").args) == 7


def test_where_rates_coincide_the_limit_is_the_formula_of_the_model_with_those_rates():
    general = ms.SIR(2, beta=b).duration().sf(t)
    assert sympy.expand(sympy.limit(general, b, 2) - ms.SIR(2, beta=2).duration().sf(t)) == 0


def test_what_is_constant_comes_out_as_a_number():
    state = ms.SIR(3, beta=b, gamma=g).transient(t)
    infected = state.marginal("I")
    assert (state.mean("S + I + R"), state.var("S + I + R")) == (3, 0)
    assert infected.cdf(3) == infected.pgf(1) == infected.conditional(low=1).cdf(3) == 1


def test_a_later_start_only_shifts_the_time():
    model = ms.SIR(4, beta=b, gamma=g)
    assert started(model, u).transient(t).mean("I") == model.transient(t + u).mean("I")


def test_a_formula_survives_pickling():
    law = ms.SIR(2, beta=b, gamma=g).transient(t).marginal("I").conditional(low=1)
    assert pickle.loads(pickle.dumps(law)).mean() == law.mean()


def test_a_quantity_with_an_exponential_is_collected():
    state = ms.SIR(2, beta=b, gamma=g).transient(t)
    discounted = state.mean("exp(-t)*I")
    assert [len(term.atoms(sympy.exp)) for term in discounted.args] == [1] * len(state.mean("I").args)
    assert sympy.simplify(discounted - sympy.exp(-t) * state.mean("I")) == 0

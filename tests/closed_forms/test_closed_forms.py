"""The closed forms that are fractions, against the chain solvers, enumeration and the papers."""

import dataclasses
import itertools
import math
import re
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from oracles import assert_close
from scipy import stats

import markovsir as ms
from markovsir import closed_forms

P = sympy.Symbol("p", positive=True)
FINITE = [
    ms.SIR(12, beta=2),
    ms.SIR(12, beta=0.3, gamma=0.7, infected=3, recovered=2, scaling="none"),
    ms.SIR(9, beta="5/3", scaling="N-1"),
    ms.SIR(5, beta=0, gamma=0.1),
    ms.SIR(5, beta=0.1, gamma=0),
    ms.SIR(5, beta=0, gamma=0),
    ms.SIR(5, beta=0.1, infected=0),
    ms.SIR(1, beta=2),
    ms.ReedFrost(12, p=0.23, infected=2),
    ms.ReedFrost(8, p=0.1, infected=0, community=0.15),
    ms.ReedFrost(8, p=0.1, community="1/3"),
    ms.ReedFrost(5, p=0.1, infected=0),
    ms.ReedFrost(5, p=0),
    ms.ReedFrost(5, p=1),
    ms.ReedFrost(5, p=1, infected=0, community=0.1),
    ms.ReedFrost(5, p=0.1, community=1),
]
CONTACTS = [
    {"contacts": 3},
    {"contacts": range(3)},
    {"contacts": {0: 0.3, 4: 0.7}},
    {"contacts": 0},
    {"groups": [(3, 2), (2, range(1, 4))]},
]


def without_recovery(population=7, p=0.2, infected=2, **contacts):
    return ms.TuckwellWilliams(population, p=p, infected=infected, infectious_period=math.inf, **contacts)


def assert_in_every_arithmetic(function, model, expected):
    """The fractions are equal, the floats are the nearest, and 40 digits are right."""
    exact, floats, digits = (
        np.ravel(function(model, **options)) for options in ({"exact": True}, {}, {"digits": 40})
    )
    assert list(exact) == list(np.ravel(expected))
    assert all(isinstance(value, Fraction) for value in exact)
    assert list(floats) == [float(value) for value in exact]
    with mpmath.workdps(60):
        for value, fraction in zip(digits, exact, strict=True):
            assert (
                abs(value * fraction.denominator - fraction.numerator)
                <= fraction.numerator / mpmath.mpf(10) ** 40
            )


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (ms.SI, "beta scaling"),
        (ms.SIR, "beta gamma recovered scaling stages infectivity"),
        (ms.SteppedSIR, "beta dt gamma scaling rule"),
        (ms.ReedFrost, "p community"),
        (ms.Greenwood, "p"),
        (ms.TuckwellWilliams, "p infectious_period contacts groups"),
    ],
)
def test_the_formulas_know_every_parameter(kind, fields):
    """A new one must be used or refused by the closed forms, the approximations and the ODE, not ignored."""
    assert {field.name for field in dataclasses.fields(kind)} == {"population", "infected", *fields.split()}


@pytest.mark.parametrize("model", FINITE, ids=repr)
def test_the_triangular_equations_agree_with_the_chain(model):
    law = model.final_size(exact=True)
    assert_in_every_arithmetic(closed_forms.final_size_probabilities, model, law.probabilities)
    assert_in_every_arithmetic(closed_forms.no_spread_probability, model, law.pmf(model.infected))


@pytest.mark.parametrize(
    "model", [ms.SIR(300, beta=2), ms.SIR(200, beta=0.01), ms.ReedFrost(200, p=0.01)], ids=repr
)
def test_the_triangular_equations_survive_their_cancellation(model):
    assert_close(
        closed_forms.final_size_probabilities(model), model.final_size().probabilities, rel=1e-11, abs=1e-280
    )


def test_final_sizes_in_the_literature():
    law = closed_forms.final_size_probabilities
    assert list(law(ms.SIR(3, beta=2), exact=True)) == [
        0,
        Fraction(3, 7),
        Fraction(36, 175),
        Fraction(64, 175),
    ]
    assert_close(law(ms.SIR(100, beta=2))[100], 5.4288309478019e-6, rel=1e-13)
    assert_close(law(ms.ReedFrost(4, p=0.23))[1:], [0.456533, 0.242556, 0.1840275, 0.1168835], abs=5e-7)
    assert_close(law(ms.ReedFrost(20, p=0.1)) @ np.arange(21), 12.6944195574582, rel=1e-14)


def test_the_symbolic_law_is_that_of_hernandez():
    p1, p2 = (1 / (1 + P * s / 3) for s in (1, 2))
    law = closed_forms.final_size_probabilities(ms.SIR(3, beta=P))
    assert list(law) == [sympy.factor(p) for p in (0, p2, p1**2 * (1 - p2), (1 - p1**2) * (1 - p2))]


@pytest.mark.parametrize(
    ("function", "model", "field"),
    [
        (closed_forms.final_size_probabilities, ms.SIR(7, beta=2, infected=2), "gamma"),
        (closed_forms.final_size_probabilities, ms.SIR(4, beta=0), "gamma"),
        (closed_forms.final_size_probabilities, ms.ReedFrost(6, p=1, community=0.1), "p"),
        (closed_forms.final_size_probabilities, ms.ReedFrost(6, p=1, infected=0), "community"),
        (closed_forms.no_spread_probability, ms.SIR(7, beta=2, infected=2), "beta"),
        (closed_forms.no_spread_probability, ms.Greenwood(7, p=1), "p"),
        (
            closed_forms.no_spread_probability,
            without_recovery(**CONTACTS[4]).replace(infectious_period=3),
            "p",
        ),
        (closed_forms.increment_probabilities, without_recovery(**CONTACTS[4]), "p"),
        (closed_forms.increment_variance, without_recovery(**CONTACTS[1]), "p"),
        (closed_forms.mean_duration, ms.SI(9, infected=2), "beta"),
    ],
)
@pytest.mark.parametrize("expression", [P, 1 - sympy.exp(-P)], ids=str)
def test_a_formula_in_symbols_gives_the_fractions(function, model, field, expression):
    (value,) = sympy.solve(expression - sympy.Rational(2, 7))
    formulas = np.ravel(function(model.replace(**{field: expression})))
    exact = np.ravel(function(model.replace(**{field: "2/7"}), exact=True))
    assert [formula.subs(P, value) for formula in formulas] == list(exact)


@pytest.mark.parametrize("period", [1, 3, math.inf])
@pytest.mark.parametrize("contacts", CONTACTS, ids=str)
def test_no_spread_agrees_with_the_chain(contacts, period):
    model = without_recovery(**contacts).replace(infectious_period=period)
    assert_in_every_arithmetic(closed_forms.no_spread_probability, model, model.final_size(exact=True).pmf(2))


@pytest.mark.parametrize("infected", [0, 1, 3, 6])
def test_no_spread_in_greenwood(infected):
    model = ms.Greenwood(6, p=0.1, infected=infected)
    expected = model.final_size(exact=True).pmf(infected)
    assert_in_every_arithmetic(closed_forms.no_spread_probability, model, expected)


def test_q0_of_tuckwell_and_williams():
    model = ms.TuckwellWilliams(200, p=0.1, contacts=4, infectious_period=2, infected=2)
    assert_in_every_arithmetic(closed_forms.no_spread_probability, model, Fraction(994, 995) ** (4 * 198 * 2))
    assert round(closed_forms.no_spread_probability(model), 3) == 0.203
    huge = closed_forms.no_spread_probability(model.replace(population=10**15))
    assert_close(huge, math.exp(-1.6), rel=1e-14)


def test_contacts_from_scipy_give_floats_only():
    model = without_recovery(contacts=stats.poisson(4))
    # Poisson contacts, each of which infects with the chance 1/15, are escaped with the chance exp(-4/15).
    assert_close(closed_forms.increment_mean(model), 5 * -math.expm1(-4 / 15), rel=1e-14)
    for function, options in itertools.product(
        (closed_forms.increment_mean, closed_forms.no_spread_probability), ({"exact": True}, {"digits": 30})
    ):
        with pytest.raises(ms.InvalidModel, match="Give them as a dict"):
            function(model, **options)


def enumerated_increments(people, risk):
    """Equations 7 and 8 and those that would follow them, averaged over everybody's number of contacts."""
    law = [Fraction(0)] * (len(people) + 1)
    for draw in itertools.product(*people):
        for infected in itertools.product([False, True], repeat=len(people)):
            chances = (
                1 - (1 - risk) ** n if hit else (1 - risk) ** n for n, hit in zip(draw, infected, strict=True)
            )
            law[sum(infected)] += math.prod(chances) / math.prod(map(len, people))
    return law


@pytest.mark.parametrize(
    ("p", "contacts", "people"),
    [
        ("1/5", {"contacts": 3}, [[3]] * 4),
        ("1/5", {"contacts": range(3)}, [range(3)] * 4),
        ("1/5", {"groups": [(1, 5), (2, [1, 2]), (1, 0)]}, [[5], [1, 2], [1, 2], [0]]),
        ("0", {"contacts": range(3)}, [range(3)] * 4),
        ("1", {"contacts": range(1, 4)}, [range(1, 4)]),
        ("1", {"contacts": 2}, []),
    ],
)
def test_increments_agree_with_enumeration(p, contacts, people):
    model = without_recovery(6, p, 6 - len(people), **contacts)
    law = enumerated_increments(people, Fraction(p) * model.infected / 5)
    mean = sum(k * chance for k, chance in enumerate(law))
    variance = sum((k - mean) ** 2 * chance for k, chance in enumerate(law))
    assert_in_every_arithmetic(closed_forms.increment_probabilities, model, law)
    assert_in_every_arithmetic(closed_forms.increment_mean, model, mean)
    assert_in_every_arithmetic(closed_forms.increment_variance, model, variance)


def test_increments_agree_with_the_chain():
    model = without_recovery(200, 0.05, 30, contacts=range(5, 16))
    after_one_day = model.transient(1).marginal("I").probabilities[30:]
    assert_close(closed_forms.increment_probabilities(model), after_one_day, abs=2e-12)


@pytest.mark.parametrize(
    ("n", "printed"), [(10, 0.53253968), (20, 0.34264187), (100, 0.10272035), (500, 0.02711706)]
)
def test_the_exact_durations_of_gani_and_swift(n, printed):
    model = ms.SI(n + 1, scaling="none")
    assert_close(closed_forms.mean_duration(model), printed, abs=5e-9)
    assert_in_every_arithmetic(
        closed_forms.mean_duration, model, sum(Fraction(1, k * (n + 1 - k)) for k in range(1, n + 1))
    )


@pytest.mark.parametrize(
    "model", [ms.SI(12, beta=0.3, infected=4), ms.SI(2, scaling="N-1"), ms.SI(3, infected=3)], ids=repr
)
def test_the_mean_duration_agrees_with_the_chain(model):
    assert_in_every_arithmetic(closed_forms.mean_duration, model, model.duration(exact=True).mean())


@pytest.mark.parametrize(
    ("function", "model", "message"),
    [
        (closed_forms.mean_duration, ms.SI(5, beta=0), "With beta=0"),
        (closed_forms.mean_duration, ms.SI(5, infected=0), "With infected=0"),
        (closed_forms.mean_duration, ms.SIR(5, beta=1), "kind SI, not SIR"),
        (closed_forms.final_size_probabilities, ms.Greenwood(5, p=0.1), "SIR or ReedFrost, not Greenwood"),
        (closed_forms.no_spread_probability, ms.SteppedSIR(5, beta=1, dt=0.1), "not SteppedSIR"),
        (closed_forms.increment_mean, ms.ReedFrost(5, p=0.1), "TuckwellWilliams, not ReedFrost"),
        (
            closed_forms.increment_mean,
            without_recovery(contacts=2).replace(infectious_period=2),
            "math.inf, not 2",
        ),
    ],
)
def test_a_model_without_the_formula_is_refused(function, model, message):
    with pytest.raises(ms.InvalidModel, match=message):
        function(model)


@pytest.mark.parametrize(
    ("function", "model", "exact"),
    [
        (closed_forms.final_size_probabilities, ms.SIR(2000, beta=2), True),
        (closed_forms.final_size_probabilities, ms.SIR(10**6, beta=2), False),
        (closed_forms.no_spread_probability, ms.ReedFrost(10**12, p=0.1), True),
        (closed_forms.increment_probabilities, without_recovery(10**6, contacts=4), True),
        (closed_forms.mean_duration, ms.SI(10**12), True),
    ],
)
def test_hours_of_work_are_refused_with_a_size_that_works(function, model, exact):
    with pytest.raises(ms.TooLarge, match="a population of"):
        function(model, exact=exact)
    with pytest.raises(ms.TooLarge) as refusal:
        function(model, exact=exact, max_minutes=0.002)
    fits = int(re.search(r"population of ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    assert np.all(np.ravel(function(model.replace(population=fits), exact=exact, max_minutes=0.002)) >= 0)


def test_hours_of_algebra_are_refused():
    with pytest.raises(ms.TooLarge, match=r"in symbols.*a population of"):
        closed_forms.final_size_probabilities(ms.SIR(200, beta=P))

"""The equations that a model shows, against the matrices and the ODE that it solves."""

import math
import pickle

import numpy as np
import pytest
import sympy
from oracles import assert_close
from sympy.core.function import AppliedUndef

import markovsir as ms

T = sympy.Symbol("t")
SIRS = ms.Compartmental(
    {"S": 2, "I": 1, "R": 0},
    {"S + I -> 2 I": "beta*S*I/N", "I -> R": "gamma*I", "R -> S": "R/3", "S -> R": "0.2*S*(I < 2)"},
    {"beta": "b/(2 + I)", "b": 3, "gamma": 1},
)
DEATHS = ms.Compartmental(
    {"S": 3, "I": 1}, {"S -> I": "beta*S*I", "I ->": "I", "2 S ->": "S*(S - 1)"}, {"beta": "2/max(N, 1)"}
)


def counts_of(model):
    """Each state, with the compartment that it leaves out."""
    size = len(model.equations().forward.lhs.atoms(AppliedUndef).pop().args) - 1
    return [(*state, model.population - sum(state))[:size] for state in model.states]


def right_side(model, probabilities):
    forward = model.equations().with_values().forward
    names, counts = forward.lhs.atoms(AppliedUndef).pop().args[:-1], counts_of(model)
    known = dict(zip(counts, probabilities, strict=True))
    sides = (forward.rhs.xreplace(dict(zip(names, map(sympy.Integer, each), strict=True))) for each in counts)
    return [
        float(side.doit().replace(sympy.Function("P"), lambda *state: known.get(state[:-1], 0)))
        for side in sides
    ]


@pytest.mark.parametrize(
    "model",
    [
        ms.SIR(3, beta=2, scaling="N-1"),
        ms.SIR(2, beta=2, stages=2, infectivity=[3, 0.5]),
        ms.SEIR(2, beta="2*gamma", sigma=0.5, scaling="none"),
        ms.SIS(3, beta="2/(1 + I/N)"),
        ms.SI(3),
        ms.SIR(3, beta=2).on_graph([(0, 1), (1, 2)], infected=[1]),
        SIRS,
        DEATHS,
        ms.ReedFrost(3, p=0.3),
        ms.Greenwood(3, p=0.3),
        ms.SIS(2, beta=2).stepped(0.25, "linear"),
        ms.Compartmental(
            {"S": 1, "I": 1, "R": 0}, {"S + I -> 2 I": "S*I", "S -> R": "S/2", "I -> R": "I"}
        ).stepped(1),
        ms.SteppedSIR(3, beta=2, dt=0.25),
        ms.SteppedSIR(2, beta=2, dt=0.25, rule="exponential"),
        ms.TuckwellWilliams(3, p=0.3, contacts={1: 0.25, 3: 0.75}, infectious_period=2),
        ms.TuckwellWilliams(3, p=0.3, groups=[(1, 2), (1, 3)], infectious_period=math.inf),
    ],
    ids=repr,
)
def test_the_forward_equation_is_that_of_the_matrix(model):
    matrix = model.generator() if hasattr(model, "generator") else model.transition_matrix()
    probabilities = np.random.default_rng(0).random(matrix.shape[0])
    assert_close(right_side(model, probabilities), probabilities @ matrix, rel=1e-12, abs=1e-14)


def test_the_ode_is_the_one_that_is_solved():
    model = ms.Compartmental(
        {"S": 50, "I": 5},
        {"-> S": "mu*N", "S + I -> 2 I": "beta*S*I/N", "I ->": "gamma*I"},
        {"mu": {0: 0.1, 1: 0.3}, "beta": "2 + cos(pi*t/3)", "gamma": 1},
    )
    for time in (0.5, 2):
        course = model.deterministic().solve([time - 1e-4, time, time + 1e-4])
        state = {sympy.Function(name)(T): course[name][1] for name in "SI"}
        slopes = [
            float(each.rhs.xreplace(state).subs(T, time)) for each in model.equations().with_values().ode
        ]
        assert_close(slopes, [(course[name][2] - course[name][0]) / 2e-4 for name in "SI"], rel=1e-6)


def test_births_in_a_step_are_poisson():
    model = ms.Compartmental({"X": 2}, {"-> X": "3", "X ->": "X"}).stepped(0.5)
    side = model.equations().with_values().forward.rhs.subs(sympy.Symbol("X"), 3)
    # From the start, at most two die.
    finite = sympy.Sum(side.function, *((draw, 0, 3) for draw, *_ in side.limits)).doit()
    found = finite.replace(sympy.Function("P"), lambda count, _: int(count == 2))
    assert_close(float(found), model.transient(0.5).marginal("X").pmf(3), rel=1e-10)


def test_names_and_symbols():
    b, s, i, n = sympy.symbols("b S I N")
    assert ms.SIR(5, beta=b).equations().reactions["S -> I"] == b * s * i / n
    own = ms.Compartmental({"N": 2}, {"N ->": "t*N"}, {"t": 3}).equations()
    assert str(own.with_values().ode) == "[Eq(Derivative(N(time), time), -3*N(time))]"
    assert pickle.loads(pickle.dumps(own)).reactions == own.reactions


def test_typesetting():
    text = SIRS.equations()._repr_latex_()
    assert r"\gamma\,I" in text
    assert r"\frac{dI}{dt} = \frac{\beta{\left(I \right)}\,S\,I}{N} - \gamma\,I" in text
    assert r"\ldots" in ms.SIR(5, beta={k: k for k in range(50)}).equations().latex()
    assert "reactions: 101" in repr(ms.SIR(5, beta=2, stages=100).equations())


@pytest.mark.parametrize(
    ("model", "name", "reason"),
    [
        (ms.SIR(3, beta=2).given("cases > 1"), "forward", "condition changes the rates"),
        (ms.SIR(3, beta=2, stages=math.inf), "ode", "period is fixed"),
        (ms.ReedFrost(3, p=0.5), "ode", "Time is discrete"),
        (ms.SIR(2, beta=2).on_graph([(0, 1)]), "ode", "never average out"),
    ],
    ids=str,
)
def test_an_equation_that_does_not_hold_is_refused(model, name, reason):
    equations = model.equations()
    with pytest.raises(ms.InvalidModel, match=reason):
        getattr(equations, name)
    assert "\nODE\n" not in repr(equations)
    assert "{ODE}" not in equations.latex()


def test_matrices_with_labels():
    model = ms.SIR(3, beta=3)
    rates = model.labelled(model.generator())
    assert rates.index.names == ["S", "I"]
    assert (rates.loc[(2, 1), (1, 2)], rates.loc[(1, 2), (2, 1)]) == (2, 0)
    assert model.labelled(model.embedded(exact=True)).loc[(2, 1), (2, 0)] == sympy.Rational(1, 3)
    assert_close(model.labelled(model.expected_durations()).loc[0, 2], 1.5, rel=1e-14)
    with pytest.raises(ms.InvalidModel, match=r"10 states.*shape \(6, 6\)"):
        model.labelled(ms.SIR(2, beta=3).generator())

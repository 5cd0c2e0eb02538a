"""What a new user tries first: each gives an answer, or a message that leads to one."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sympy

import markovsir as ms

MODEL, B = ms.SIR(8, beta=2), sympy.Symbol("b")
DATA = pd.DataFrame({"date": pd.date_range("2024-03-01", periods=3), "ill": [1, 2, 1]})
SEEN = ms.Observation({"ill": "binomial(new(I), 0.6)"}, t0="2024-02-29")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return ms.fit(MODEL, counts=DATA, observe=SEEN, free="beta")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.fit(MODEL, data=DATA, free="beta"), "such as counts=.*It takes model, .*tol"),
        (lambda: ms.Likelihood(MODEL, counts=DATA, t0=1), "observe=ms.Observation"),
        (lambda: ms.validate(MODEL, final_sizes=[1]), "Did you mean 'final_size'"),
        (lambda: MODEL.peak(off="I"), "Did you mean 'of'"),
        (lambda: MODEL.simulate(1, seed=1), "rng="),
        (lambda: MODEL.peak().plot(log=True), "set_yscale.*It takes ax, kind, and Matplotlib"),
        (lambda: MODEL.transient([1, 2]).plot(off="I"), "Did you mean 'of'"),
        (lambda: MODEL.transient([1, 2]).plot(of=["I", "I/N"]), "I/N is no count"),
        (lambda: MODEL.transient("2025-11-25"), "forecast starts at the last row"),
        (lambda: MODEL.transient("t"), "sympy.Symbol..t"),
        (lambda: ms.SIR(3, beta="beta"), "sympy.Symbol..beta"),
        (lambda: ms.SIR(3, beta="b"), "sympy.Symbol..b"),
        (lambda: ms.SIR(3, beta=sympy.beta), "sympy.beta is a function"),
        (lambda: ms.SIR(B, beta=2), "can never be a symbol"),
        (lambda: MODEL.peak().pmf(B), "^k needs numbers"),
        (lambda: MODEL.r0, "deterministic...r0"),
        (lambda: ms.SIR(9, R0=2), "beta = R0.gamma"),
        (lambda: MODEL.replace(r0=2), "beta = R0.gamma"),
        (lambda: ms.SIR(9, beta=2, mu=1), "ms.Compartmental"),
        (lambda: ms.Compartmental({"S": 1}, {"birth -> S": "1"}), "empty: '-> S'"),
        (lambda: ms.Compartmental({"I": 1}, {"I -> None": "I"}), "empty: 'I ->'"),
        (
            lambda: ms.loglik(MODEL, counts=DATA, observe=SEEN.replace(t0="2024-03-01")),
            "counts with.*row is at t0",
        ),
        (lambda: ms.loglik(MODEL, counts={"time": [1], "n": [1]}, observe={"n": "0.6*new(I)"}), "binomial"),
    ],
)
def test_the_message_gives_the_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_rows_ahead_agree_with_the_forecast(fit):
    coming = fit.expected(ahead=4).tail(4)
    so_far = fit.forecast().transient(range(5)).mean("new(I)")
    np.testing.assert_allclose(coming["expected"], 0.6 * np.diff(so_far), rtol=1e-6)
    assert list(coming["date"]) == list(pd.date_range("2024-03-04", periods=4))
    assert len(fit.plot_data(ahead=4).lines[0].get_xdata()) == 7
    with pytest.raises(ms.InvalidModel, match="ahead=14"):
        fit.forecast(14)


def test_a_fit_shows_few_digits_and_the_intervals_that_it_has(fit):
    beta = fit.estimates["beta"]
    assert "ask for to_frame()" in str(fit)
    assert f"beta {fit.interval('beta')[0]:.4g} to" in str(fit)
    for text in str(fit), str(fit.model), repr(fit.model.equations()), fit.model.equations().latex():
        assert f"{beta:.6g}" in text
        assert str(beta)[:11] not in text


@pytest.mark.parametrize("kind", ["cdf", "sf"])
def test_a_cumulative_plot_has_the_values_of_its_curve(kind):
    for law in MODEL.final_size(), MODEL.duration(), ms.SteppedSIR(5, beta=1, dt=0.5).duration():
        x, y = law.plot(kind=kind).lines[0].get_data()
        np.testing.assert_allclose(y, getattr(law, kind)(x), atol=1e-8)
        assert np.ptp(y) > 0.99


def test_a_course_plots_any_quantity():
    course = MODEL.transient([1, 2, 3])
    medians = [law.median() for law in course.marginal("cases")]
    for of, values in ("cases", medians), ("I/N", course.mean("I") / 8), ("I == 0", course.probability(I=0)):
        (line,) = course.plot(of=of).lines
        np.testing.assert_allclose(line.get_ydata(), values)


def test_models_print_as_they_were_typed():
    model = ms.Compartmental({"S": 2, "I": 1}, {"S -> I": "beta*S*I/max(N, 1)", "I ->": "I"}, {"beta": 0.9})
    assert "S -> I: beta*S*I/max(N, 1)" in repr(model.equations())
    assert "beta = 0.9" in repr(model.equations())
    assert "gamma=1/4" in str(ms.SIR(3, beta=1, gamma="1/4"))


def test_symbols_are_typeset_and_every_label_is_shown():
    model = ms.SIR(2, beta=B)
    for each in model, ms.SIS(2, beta=B), ms.SEIR(2, beta=B, sigma=1):
        assert "R_0 = b" in each.deterministic()._repr_markdown_()
    table = model.labelled(model.generator())
    assert r"$\frac{b}{2}$" in table._repr_html_()
    assert "rowspan" not in table._repr_html_()
    assert not any(line.startswith(" ") for line in repr(table).splitlines())

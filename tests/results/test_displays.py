"""In a notebook every result shows its content, with valid LaTeX, and without an error or a long solve."""

import math
import re
from fractions import Fraction

import pytest
import sympy
from IPython.core.formatters import DisplayFormatter
from matplotlib.mathtext import MathTextParser

import markovsir as ms
from markovsir.jobs.running import Job

b, g, p, t = sympy.symbols("beta gamma p t")
MODELS = {
    "SIR": lambda x: ms.SIR(3, beta=x),
    "SIS": lambda x: ms.SIS(3, beta=x),
    "ReedFrost": lambda x: ms.ReedFrost(3, p=x),
    "SteppedSIR": lambda x: ms.SteppedSIR(2, beta=x, dt=0.5),
    "given": lambda x: ms.SIR(3, beta=x).given("cases > 1"),
    "random start": lambda x: ms.SIR(3, beta=x, infected=[1, 2]),
    "nobody infected": lambda x: ms.SIR(2, beta=x, infected=0),
}
NUMBERS = {
    "floats": (0.3, {}),
    "fractions": (0.3, {"exact": True}),
    "digits": (0.3, {"digits": 25}),
    "symbols": (p, {}),
}
QUESTIONS = [
    lambda model, **options: model.final_size(**options),
    lambda model, **options: model.peak(**options).conditional(low=1),
    lambda model, **options: model.duration(**options),
    lambda model, **options: model.duration(**options).conditional(high=2),
    lambda model, **options: model.time_to(I=2, **options),
    lambda model, **options: model.time_to(I=9, **options),
    lambda model, **options: model.peak_time(**options),
    lambda model, **options: model.total("I", **options),
    lambda model, **options: model.transient(1, **options),
    lambda model, **options: model.transient([0, 2, math.inf], **options),
    lambda model, **options: model.transient(1, **options).marginal("I"),
    lambda model, **options: model.quasi_stationary(**options),
]
_PARSER = MathTextParser("path")


def shown(result):
    """What a notebook shows. IPython would hide an error, so the methods are called directly."""
    table, markdown = result._repr_html_(), result._repr_markdown_()
    assert table.startswith("<table>")
    assert hasattr(result, "_ipython_display_") == (markdown is not None)
    assert len(markdown or table) < 12_000
    assert repr(result)
    return markdown or table


def lines(result):
    return re.findall(r"^\$\\displaystyle (.*)\$$", shown(result), re.MULTILINE)


def assert_valid(result):
    found = lines(result)
    for line in found[1], found[-1]:
        _PARSER.parse(f"${line}$")


@pytest.fixture
def seconds(monkeypatch):
    """The estimates of the jobs that were started."""
    started, enter = [], Job.__enter__
    monkeypatch.setattr(Job, "__enter__", lambda job: started.append(job._cost.seconds) or enter(job))
    return started


@pytest.mark.parametrize("numbers", NUMBERS)
@pytest.mark.parametrize(
    "name",
    [
        "SIR",
        "ReedFrost",
        *(pytest.param(each, marks=pytest.mark.slow) for each in MODELS if each not in ("SIR", "ReedFrost")),
    ],
)
def test_every_result_is_shown(name, numbers):
    (value, options), count = NUMBERS[numbers], 0
    for ask in QUESTIONS:
        if ask is QUESTIONS[-1] and name != "SIS":
            continue
        try:
            result = ask(MODELS[name](value), **options)
        except ms.InvalidModel:
            continue
        assert ("<table>" in shown(result)) == (numbers == "floats")
        assert ("\\displaystyle" in shown(result)) == (numbers != "floats")
        count += 1
    assert count >= 6


def test_a_distribution_shows_its_probabilities():
    assert lines(ms.SIR(2, beta=b).final_size()) == [
        r"P(X = 1) = \frac{2}{\beta + 2}",
        r"P(X = 2) = \frac{\beta}{\beta + 2}",
        r"E[X] = \frac{2 \left(\beta + 1\right)}{\beta + 2}",
    ]
    assert lines(ms.SIR(3, beta=2).final_size(exact=True))[2] == r"P(X = 3) = \dfrac{64}{175} \approx 0.3657"
    assert lines(ms.SIR(3, beta=2).final_size(digits=20))[0] == r"P(X = 1) \approx 0.42857142857142857143"


def test_a_time_shows_its_distribution_and_what_that_is_conditional_on():
    assert lines(ms.SIR(2, beta=2).time_to(I=2, exact=True)) == [
        r"P(T < \infty) = \dfrac{1}{2} \approx 0.5",
        r"P(T > t \mid T < \infty) = e^{- 2 t}",
        r"E[T \mid T < \infty] = \dfrac{1}{2} \approx 0.5",
    ]
    assert lines(ms.ReedFrost(2, p=p).duration()) == ["P(T = 1) = 1 - p", "P(T = 2) = p", "E[T] = p + 1"]
    assert lines(ms.SIR(1, beta=1, gamma=t).duration())[0] == "P(T > u) = e^{- t u}"


def test_a_state_shows_its_means():
    assert r"E[S(t)] = \frac{1}{2} + \frac{e^{- 2 t}}{2}" in lines(ms.SIR(2, beta=2).transient(t))
    assert "1 at t = 0, 2.077 at t = 2, 0.5" in shown(ms.SIR(20, beta=2).transient([0, 2, 5]))


def test_a_notebook_gets_the_mathematics(monkeypatch):
    sent = []
    monkeypatch.setattr("IPython.display.display", lambda forms, raw: sent.append(set(forms)))
    assert DisplayFormatter().format(ms.SIR(2, beta=b).final_size()) == ({}, {})
    assert set(DisplayFormatter().format(ms.SIR(2, beta=2).final_size())[0]) == {"text/plain", "text/html"}
    assert sent == [{"text/plain", "text/markdown"}]


def test_what_is_long_is_cut_and_stays_valid():
    size = ms.SIR(14, beta=b, gamma=g).final_size()
    assert lines(size)[8] == r"\vdots"
    assert r"\cdots" in lines(size)[-2]
    state = ms.SIR(6, beta=b, gamma=g).transient(t)
    assert "exponentials)" in lines(state)[1]
    fractions = ms.SIR(60, beta=Fraction(7, 3)).final_size(exact=True)
    assert "a long fraction" in lines(fractions)[-1]
    for result in size, state, fractions:
        assert_valid(result)


@pytest.mark.parametrize("numbers", NUMBERS)
def test_a_large_model_is_not_solved_for_its_display(numbers, seconds):
    value, options = NUMBERS[numbers]
    for model in ms.SIR(10**6, beta=9 * value), ms.ReedFrost(10**5, p=value):
        assert "on demand" in shown(model.duration(**options))
    assert sum(seconds) < 5


@pytest.mark.slow
def test_a_search_in_symbols_is_stopped_although_it_has_no_forecast():
    model = ms.SEIR(3000, beta=p, sigma=1, stages=3)
    assert "on demand" in shown(model.duration())
    with pytest.raises(ms.TooLarge, match="outgrew max_minutes"):
        model.duration(max_minutes=0.002).mean()


def test_other_results_are_shown():
    model = ms.SIR(5, beta=2)
    for result in model.simulate(3, rng=1), model.deterministic(), ms.SIR(5, beta=b).deterministic():
        assert (r"R_0 = \beta" if result._is_typeset else "<table>") in shown(result)
    assert_valid(ms.Multitype(2, 1, beta=b).final_size())

"""Every model, with every question, in every number type: the reference solver's answer, or a reason for none.

The grid in docs/limits.md says which it is, and each of its cells is held against what happens.
"""

import contextlib
import inspect
import math
import re
from fractions import Fraction
from functools import cache, partial
from typing import NamedTuple

import flint
import mpmath
import numpy as np
import pytest
import sympy
from declared_oracle import declared_sir
from folders import ROOT
from oracles import assert_close
from scipy import linalg, sparse

import markovsir as ms

#: By the names of the grid's rows, each with the parameter that becomes a symbol.
MODELS = {
    "SIR": [
        (ms.SIR(5, beta=1.7, gamma=0.3, recovered=1), "beta"),
        (ms.SIR(4, beta=0.7, infected=2, scaling="none"), "gamma"),
    ],
    "SIR, stages": [(ms.SIR(3, beta=1.7, stages=2, infectivity=[2, 0.5]), "beta")],
    "SEIR": [(ms.SEIR(3, beta=1.7, sigma=0.4), "sigma")],
    "SEIR, stages": [(ms.SEIR(2, beta=1.7, sigma=0.4, stages=2, latent_stages=2), "beta")],
    "SIR or SEIR, fixed period": [
        (ms.SIR(4, beta=1.7, gamma=0.8, stages=math.inf), "gamma"),
        (ms.SEIR(4, beta=1.7, sigma=0.4, exposed=1, stages=math.inf), "beta"),
    ],
    "SI": [(ms.SI(5, beta=0.3, scaling="N-1"), "beta")],
    "SIS": [(ms.SIS(4, beta=1.7, gamma=0.8), "beta")],
    "Declared, no cycles": [(declared_sir(3, S_R="0.2*S"), "beta")],
    "Declared, immunity wanes": [(declared_sir(3, R_S="0.2*R"), "beta")],
    "Declared, relapse": [
        (
            ms.Compartmental(
                {"S": 2, "I": 1, "L": 0, "R": 0},
                {"S -> I": "beta*S*I/N", "I -> L": "I/2", "L -> I": "L/4", "I -> R": "I"},
                {"beta": 2},
                infected_in=["I", "L"],
            ),
            "beta",
        )
    ],
    "Declared, deaths": [
        (ms.Compartmental({"S": 2, "I": 1}, {"S + I -> 2 I": "beta*S*I/3", "I ->": "I"}, {"beta": 2}), "beta")
    ],
    "Declared, trigger on the state": [
        (
            ms.Compartmental(
                {"S": 3, "I": 1, "R": 0},
                {"S -> I": "beta*S*I/4", "I -> R": "I"},
                {"beta": 1.7},
                triggers={"R >= 1": {"S": "0", "R": "R + S"}},
            ),
            "beta",
        )
    ],
    "Tuckwell–Williams": [
        (ms.TuckwellWilliams(4, p=0.3, contacts={1: 0.4, 2: 0.6}, infectious_period=2), "p")
    ],
    "Tuckwell–Williams, groups": [
        (ms.TuckwellWilliams(4, p=0.3, groups=[(1, 1), (2, 2)], infectious_period=1), "p")
    ],
    "Tuckwell–Williams, R = ∞": [
        (ms.TuckwellWilliams(4, p=0.3, contacts=2, infectious_period=math.inf), "p")
    ],
    "Reed-Frost": [(ms.ReedFrost(4, p=0.3), "p")],
    "Reed-Frost, community": [(ms.ReedFrost(4, p=0.3, community=0.1), "community")],
    "Greenwood": [(ms.Greenwood(4, p=0.3), "p")],
    "Stepped SIR, linear": [(ms.SteppedSIR(4, beta=1.5, dt=0.2), "beta")],
    "Stepped SIR, exponential": [(ms.SteppedSIR(3, beta=1.5, dt=0.2, rule="exponential"), "gamma")],
}

#: The grid's key. An error must give the reason, and then what to do instead.
REASONS = {
    "a": r"never returns to a state.*Ask for transient",
    "c": r"has no formula, as the chain has cycles.*digits=",
    "f": r"floats only|an option must be one of|unexpected keyword argument",
    "i": r"irrational.*digits=",
    "n": r"needs numbers, not symbols.*Substitute first",
    "o": r"it has no ODE.*Ask for",
    "p": r"period is fixed.*there is no finite chain.*take many stages",
    "s": r"has no final size.*susceptible again.*Ask for",
    "t": r"its time is (discrete|continuous).*Ask for",
}
ANSWERED = "✓"
DIGITS = 40
SYMBOL = sympy.Symbol("x")
PAGE = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")


class Request(NamedTuple):
    """One way to ask: of the model itself or of its twin with a symbol, and the type that must come back."""

    model: ms.Model
    asked: ms.Model
    options: dict
    kind: type
    symbol_value: sympy.Rational | None = None

    def value_of(self, answer):
        if isinstance(answer, mpmath.mpf):
            return sympy.Float(answer, 2 * DIGITS)
        return sympy.N(sympy.sympify(answer).xreplace({SYMBOL: self.symbol_value}), 60, chop=1e-55)


def requests(model, parameter):
    """In floats, fractions, digits and symbols."""
    typed = model.parameters[parameter] if isinstance(model, ms.Compartmental) else getattr(model, parameter)
    return [
        Request(model, model, {}, float),
        Request(model, model, {"exact": True}, Fraction),
        Request(model, model, {"digits": DIGITS}, mpmath.mpf),
        Request(model, model.replace(**{parameter: SYMBOL}), {}, sympy.Expr, sympy.Rational(str(typed))),
    ]


def flat(*answers):
    """The entries of numbers, arrays and matrices, each in its own type."""
    dense = (each.toarray() if sparse.issparse(each) else each for each in answers)
    return np.concatenate([np.array(each, object).ravel() for each in dense])


def counts(law):
    return flat(law.probabilities, law.mean(), law.var(), law.moment(3), law.cdf(2), law.sf(1), law.pgf(0.3))


def moments(law):
    transform = law.pgf if isinstance(law, ms.StepLaw) else law.laplace
    return flat(law.probability, law.mean(), law.var(), law.moment(3), transform("1/3"))


def curves(law):
    density = law.pmf if isinstance(law, ms.StepLaw) else law.pdf
    return flat(law.cdf([0, 0.6, 3]), law.sf(7), density(2))


def size_and_its_tail(law):
    return flat(counts(law), law.conditional(2).probabilities)


def settled(law):
    return flat(counts(law), law.decay_rate)


def course(state):
    return flat(
        state.mean("I"),
        state.var("S"),
        state.incidence(),
        state.probability(S=1, I=2),
        state.probabilities[0],
    )


def put(question, model, **options):
    if question == "time_to":
        return model.time_to(I=min(3, model.population), **options)
    if question == "total":
        return model.total("I*S", **options)
    if question == "given":
        if (
            "method" in options
        ):  # With a fixed period there is no chain for the reference solver to condition.
            return model.final_size(**options).conditional(2)
        return model.given("cases > 1").final_size(**options)
    if question == "starting_from":
        table = {name: [0, 0] for name in getattr(model, "initial", ())}
        table |= {"S": [model.population - 1, 0], "I": [1, model.population], "probability": ["2/3", "1/3"]}
        if getattr(model, "groups", None):
            table |= {"x0": [1, 0], "x1": [2, 0]}
            del table["S"]
        return model.starting_from(table).peak(**options)
    if question == "transient":
        return model.transient([2.1, 0], **options)
    return getattr(model, question)(**options)


@cache
def reference(question, read, model):
    answers = read(put(question, model, digits=DIGITS + 10, method="reference"))
    return [sympy.Float(answer, 2 * DIGITS) if answer else 0 for answer in answers]


def solved(read, question, request):
    """Floats are right to 1e-9 of themselves, but for what a state at a time drops. The rest have 40 digits."""
    precision = mpmath.mp.prec, flint.ctx.prec
    answers = read(put(question, request.asked, **request.options))
    assert (mpmath.mp.prec, flint.ctx.prec) == precision
    is_sympy_matrix = read is entries and request.kind is not float
    assert all(isinstance(answer, sympy.Expr if is_sympy_matrix else request.kind) for answer in answers)
    expected = reference(question, read, request.model)
    if request.kind is float:
        assert_close(answers, expected, rel=1e-9, abs=1e-12 * (question == "transient"))
        return
    for answer, proven in zip(answers, expected, strict=True):
        if answer or proven:  # Most of a matrix is 0.
            assert abs(request.value_of(answer) - proven) <= abs(proven) / 10**DIGITS


def entries(matrices):
    return flat(*matrices) if isinstance(matrices, tuple) else flat(matrices)


def with_rates(model):
    """A continuous chain with the same rates of infection at the start, and the same mean period."""
    if isinstance(model, ms.SteppedSIR):
        return ms.SIR(model.population, beta=model.beta, gamma=model.gamma, infected=model.infected)
    return model.replace(stages=1) if getattr(model, "stages", 1) == math.inf else model


def ode_r0(question, request):
    """The formula is the float. The ODE's own tests hold that against the literature."""
    r0 = request.value_of(put(question, request.asked, **request.options).r0)
    assert_close(r0, with_rates(request.model).deterministic().r0, rel=1e-12)


def ode_course(question, request):
    """At the start the chain's state is certain, so its epidemic curve is the ODE's."""
    start = put(question, request.asked, **request.options).solve([0, 1])
    chain = with_rates(request.model).transient(0, method="reference")
    assert_close([start.I[0], start.incidence()[0]], [chain.mean("I"), chain.incidence()], rel=1e-12)


def simulated(question, request):
    """The mean of each quantity that has a law is within four standard errors."""
    runs, laws = request.asked.simulate(4000, rng=1, **request.options), {}
    for name in ("final_size", "duration", "peak"):
        with contextlib.suppress(ms.InvalidModel):
            laws[name] = put(name, request.model, method="reference")
    assert laws
    for name, law in laws.items():
        error = getattr(runs, name).mean() - law.mean()
        assert abs(error) <= 4 * law.std() / math.sqrt(len(runs)) + 1e-12, name


#: The grid's columns: how an answer is checked, and the questions that are put.
COLUMNS = {
    "Final size": (partial(solved, size_and_its_tail), ["final_size", "given"]),
    "Peak": (partial(solved, counts), ["peak", "starting_from"]),
    "Moments": (partial(solved, moments), ["duration", "time_to", "peak_time", "total"]),
    "Curves": (partial(solved, curves), ["duration", "time_to", "peak_time", "total"]),
    "State": (partial(solved, course), ["transient"]),
    "Quasi-stationary": (partial(solved, settled), ["quasi_stationary"]),
    "Rates": (partial(solved, entries), ["generator", "embedded"]),
    "Step": (partial(solved, entries), ["transition_matrix"]),
    "D, d": (partial(solved, entries), ["duration_system"]),
    "τ": (partial(solved, flat), ["expected_durations"]),
    "R₀": (ode_r0, ["deterministic"]),
    "ODE": (ode_course, ["deterministic"]),
    "Runs": (simulated, ["simulate"]),
}
CASES = [(row, *case) for row, cases in MODELS.items() for case in cases]
each_model = pytest.mark.parametrize(("row", "model", "parameter"), CASES, ids=[case[0] for case in CASES])


@cache
def table(heading):
    """The rows of the page's table whose first heading this is, by their first cells."""
    lines = re.search(rf"^\| {heading} \|.*?(?=\n\n|\Z)", PAGE, re.DOTALL | re.MULTILINE)[0].splitlines()
    headings, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {name: dict(zip(headings[1:], cells, strict=True)) for name, *cells in rows}


def outcome(check, question, request):
    try:
        check(question, request)
    except (ms.InvalidModel, TypeError) as error:
        keys = [key for key, reason in REASONS.items() if re.search(reason, str(error))]
        if len(keys) != 1 or "\n" in str(error):
            raise
        return keys[0]
    return ANSWERED


@pytest.mark.parametrize("column", COLUMNS)
@each_model
def test_a_cell(row, model, parameter, column):
    check, questions = COLUMNS[column]
    for question in questions:
        marks = "".join(outcome(check, question, request) for request in requests(model, parameter))
        cell = marks[0] if len(set(marks)) == 1 else marks
        assert table("Model").get(row, {}).get(column) == cell, f"docs/limits.md must have {cell} here"


@pytest.mark.parametrize(
    ("row", "model", "parameter"),
    [case for case in CASES if "fixed period" not in case[0]],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_matrices_give_the_reference_solvers_answers(row, model, parameter):
    """A matrix has no solver to differ in, so the grid compares only its number types."""
    start, later, end = model.transient([0, 2, math.inf], method="reference").probabilities
    if hasattr(model, "generator"):
        moves, jumps = linalg.expm(2 * model.generator().toarray()), model.embedded().toarray()
    else:
        jumps = model.transition_matrix().toarray()
        moves = np.linalg.matrix_power(jumps, round(2 / getattr(model, "dt", 1)))
    assert_close(start @ moves, later, abs=1e-12)
    assert_close(start @ np.linalg.matrix_power(jumps, 1024), end, abs=1e-12)
    matrix, constants = model.duration_system()
    assert_close(matrix @ model.expected_durations(method="reference"), constants, abs=1e-12)


def test_the_grid_has_every_model_and_every_question():
    exported = (getattr(ms, name) for name in ms.__all__)
    kinds = {each for each in exported if inspect.isclass(each) and issubclass(each, ms.Model)} - {ms.Model}
    assert {type(model) for _, model, _ in CASES} == kinds
    methods = {name for kind in kinds for name, _ in inspect.getmembers(kind, inspect.isfunction)}
    public = {name for name in methods if not name.startswith("_")} - {"replace", "on_graph", "stepped"}
    public -= {"equations", "plot", "plot_states", "labelled"}  # They show the model, and solve nothing.
    assert {question for _, questions in COLUMNS.values() for question in questions} == public


@each_model
def test_every_model_shows_its_equations(row, model, parameter):
    equations = model.equations()
    assert all(reaction in repr(equations) for reaction in equations.reactions)
    assert equations.latex().count(r"\to ") == len(equations.with_values().reactions) > 0


def test_the_page_has_nothing_more():
    grid = table("Model")
    assert {row: list(cells) for row, cells in grid.items()} == {row: list(COLUMNS) for row in MODELS}
    marks = {mark for cells in grid.values() for cell in cells.values() for mark in cell}
    assert marks - {ANSWERED} == set(table("Key")) == set(REASONS)
    for column, (_, questions) in COLUMNS.items():
        assert all(f"`{question}" in table("Column")[column]["Asked as"] for question in questions)

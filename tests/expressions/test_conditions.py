"""Conditions, floor, % and the periodic functions, against Python's own evaluation of the same text in fractions."""

import itertools
import math
import random
import re
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy

import markovsir as ms
from markovsir.expressions import evaluation, programs, trees
from markovsir.expressions.evaluation import exact_values
from markovsir.expressions.intervals import interval, truth
from markovsir.expressions.parsing import parse, parse_condition
from markovsir.expressions.signs import Sign, sign_of
from markovsir.expressions.trees import Operation

_NUMBERS = [
    *("({n} + {n})", "({n} - {n})", "({n} * {n})", "({n} / {n})", "({n} % {n})", "min({n}, {n})", "(-{n})"),
    *("max({n}, {n})", "abs({n})", "floor({n})", "({n})**2", "({n} if {c} else {n})", "({n} * {c})"),
]
_COMPARISONS = [
    *(f"({{n}} {sign} {{n}})" for sign in ("<", "<=", ">", ">=", "==", "!=")),
    "({n} < {n} <= {n})",
]
_CONNECTIVES = ["({c} and {c})", "({c} or {c} or {c})", "(not {c})", "({c} if {c} else {c})"]
_LEAVES = ["x", "y", "x", "y", "x", "0", "1", "2", "3", "0.1", "0.3", "0.5", "1e-17", "9007199254740991"]
_BOX = list(itertools.product(range(5), range(4)))


def random_text(rng, depth, kind="n"):
    if kind == "n" and (depth <= 0 or rng.random() < 0.15):
        return rng.choice(_LEAVES)
    forms = _NUMBERS if kind == "n" else _CONNECTIVES if depth > 0 and rng.random() < 0.4 else _COMPARISONS
    return re.sub(r"{(.)}", lambda slot: random_text(rng, depth - 1, slot[1]), rng.choice(forms))


def in_python(text, x, y):
    """None where it is undefined."""
    names = {
        "F": Fraction,
        "floor": lambda value: Fraction(math.floor(value)),
        "x": Fraction(x),
        "y": Fraction(y),
    }
    try:
        return Fraction(eval(re.sub(r"\d[\d.]*(e-?\d+)?", r"F('\g<0>')", text), names))
    except ZeroDivisionError:
        return None


def tree(text):
    return trees.bound(parse(text, ["x", "y"]), {"x": 0, "y": 1})


def cases(seed, count=120):
    rng = random.Random(seed)
    for _ in range(count):
        text = random_text(rng, 3, rng.choice("nnc"))
        expected = {state: in_python(text, *state) for state in _BOX}
        try:
            yield text, tree(text), expected
        except trees.Undefined:
            assert set(expected.values()) == {None}, text


def in_kernel(expression, state):
    program = programs.Program.of([expression])
    return programs.run(program, 0, np.array(state), program.new_stack())


@pytest.mark.parametrize("seed", range(3))
def test_exact_and_symbolic_values(seed):
    for text, expression, expected in cases(seed):
        for (x, y), value in expected.items():
            if value is None:
                with pytest.raises(trees.Undefined):
                    trees.rational_value(expression, [x, y])
                continue
            assert trees.rational_value(expression, [x, y]) == value, text
            assert (
                trees.rational_value(trees.substituted(expression, {0: Fraction(x)}), [None, y]) == value
            ), text
            assert x != y or trees.symbolic_value(expression, [x, y]) == value, text


@pytest.mark.parametrize("seed", range(3))
def test_the_bounds_of_the_programs_hold(seed):
    decided = defined = 0
    for text, expression, expected in cases(seed):
        program = programs.Program.of([expression])
        rows = program.new_row_stack(5)
        for (x, y), exact in expected.items():
            programs.run_row(program, 0, np.array([0.0, y]), np.array([1.0, 0.0]), 0, 5, rows)
            for value, error in (
                programs.run(program, 0, np.array([x, y]), program.new_stack()),
                rows[0, :, x],
            ):
                defined += exact is not None
                if math.isfinite(error):
                    assert exact is not None, text
                    assert abs(Fraction(value) - exact) <= error * (1 + 1e-12), (text, x, y)
                    decided += 1
    assert decided > 0.85 * defined


@pytest.mark.parametrize("seed", range(3))
def test_values_in_many_states(seed):
    for text, expression, expected in cases(seed):
        shown = {
            state: value
            for state, value in expected.items()
            if value is not None and (value.denominator == 1 or abs(value) < 2**52)
        }
        found = exact_values(expression, np.array(list(shown), np.int64).reshape(-1, 2).T)
        for value, exact in zip(found, shown.values(), strict=True):
            assert value.is_integer() == (exact.denominator == 1), text
            assert math.floor(value) == math.floor(exact) or abs(exact) > 2**53, text
            assert abs(Fraction(value) - exact) <= abs(exact) * evaluation.ROUNDINGS / 2**53, text
        if faults := [state for state in _BOX if state not in shown]:
            with pytest.raises(trees.Undefined) as caught:
                exact_values(expression, np.array(_BOX).T)
            assert tuple(caught.value.state) == faults[0], text


@pytest.mark.parametrize("seed", range(3))
def test_intervals_and_signs_hold(seed):
    boxes = [([0, 0], [4, 3]), ([1, 0], [math.inf, 0]), ([2, 1], [3, 1]), ([3, 3], [3, 3]), ([0, 1], [0, 2])]
    for text, expression, expected in cases(seed):
        values = {state: value for state, value in expected.items() if value is not None}
        for fewest, most in boxes:
            found = interval(expression, fewest, most)
            for (x, y), value in values.items():
                if fewest[0] <= x <= most[0] and fewest[1] <= y <= most[1]:
                    assert found.least <= value <= found.most, (text, x, y)
                    assert value <= 0 or found.least_positive <= value, (text, x, y)
        for empty, occupied in [([], []), ([0], [1]), ([1], []), ([], [0, 1])]:
            sign = sign_of(expression, empty, occupied)
            for state, value in values.items():
                if all(state[k] for k in occupied) and not any(state[k] for k in empty):
                    allowed = {Sign.ZERO: value == 0, Sign.NON_NEGATIVE: value >= 0, Sign.POSITIVE: value > 0}
                    assert allowed.get(sign, True), (text, state)


@pytest.mark.parametrize(
    "text",
    ["sin(x)", "cos(0.7*x - y)", "sin(pi*x/7)*y", "abs(cos(x) - 0.5)", "x*pi % 2", "floor(exp(x)) + sqrt(y)"],
)
def test_irrational_values(text):
    expression, states = tree(text), np.array(_BOX).T
    with mpmath.workdps(60):
        code = text.replace("0.7", "mpf('0.7')")
        expected = [eval(code, dict(vars(mpmath)), {"x": mpmath.mpf(x), "y": mpmath.mpf(y)}) for x, y in _BOX]
        for state, exact in zip(_BOX, expected, strict=True):
            value, error = in_kernel(expression, state)
            assert not abs(value - exact) > error
            for widths in ([0, 0], [1, 0], [2, 1]):
                found = interval(expression, state, np.add(state, widths).tolist())
                inside = ((state <= states.T) & (np.add(state, widths) >= states.T)).all(axis=1)
                assert all(found.least <= each <= found.most for each in itertools.compress(expected, inside))
    expected = pytest.approx(np.array(expected, float), rel=1e-13, abs=0)
    assert exact_values(expression, states) == expected
    assert trees.float_values(expression, states.astype(float)) == expected
    assert [float(trees.symbolic_value(expression, state)) for state in _BOX] == expected


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.1*x >= 0.3", [0, 0, 0, 1, 1]),
        ("cos(pi*x/2)", [1, 0, -1, 0, 1]),
        ("cos(pi*x/3) >= 0.5", [1, 1, 0, 0, 0]),
        ("floor(2*sin(pi/6 + x*pi/3))", [1, 2, 1, -1, -2]),
        ("sqrt(x)*sqrt(x)", [0, 1, 2, 3, 4]),
        ("floor(log(exp(x)))", [0, 1, 2, 3, 4]),
        ("floor(x - exp(-200))", [-1, 0, 1, 2, 3]),
        ("x*pi % pi", [0, 0, 0, 0, 0]),
        ("x + exp(-100) > x", [1, 1, 1, 1, 1]),
        ("12/x if x > 0 else -1", [-1, 12, 6, 4, 3]),
        ("x == 0 or 1/x < 0.3", [1, 0, 0, 0, 1]),
        ("1/0 if x > 4 else 7", [7, 7, 7, 7, 7]),
        ("(x - 2) % 3", [1, 2, 0, 1, 2]),
        ("1 ≤ x ≠ 2 ≥ 0", [0, 1, 0, 1, 1]),
    ],
)
def test_decisions_are_exact(text, values):
    assert exact_values(tree(text), np.arange(5)[None]).tolist() == values


def test_a_value_that_is_not_whole_does_not_look_whole():
    states = np.array([[3]])
    assert exact_values(tree("x + 1e-30"), states) == math.nextafter(3, 4)
    assert exact_values(tree("x - exp(-99)"), states) == math.nextafter(3, 2)
    assert exact_values(tree("exp(-999*x)"), states) == math.nextafter(0, 1)


def test_counts_that_floats_cannot_hold():
    assert exact_values(tree("x - y + (x > y)"), np.array([[2**60 + 1], [2**60]])) == 2


def test_each_distinct_unsure_state_is_computed_once(monkeypatch):
    calls, exact = [], evaluation._exact_value
    monkeypatch.setattr(evaluation, "_exact_value", lambda *given: calls.append(given) or exact(*given))
    states = np.random.default_rng(0).integers(0, 10, (2, 100_000))
    assert np.array_equal(exact_values(tree("sqrt(x) >= 2"), states), states[0] >= 4)
    assert len(calls) == 1


@pytest.mark.parametrize(
    "text",
    ["x >= 5", "x % 2", "x*y - 2 == 13", "floor(x/5)", "floor(y/2)", "0.1*y >= 0.3", "x**2 <= 25", "x/5 + y"],
)
def test_the_kernel_knows_that_whole_arithmetic_is_exact(text):
    assert in_kernel(tree(text), [5, 3]) == (in_python(text, 5, 3), 0)


def test_the_kernel_does_not_guess():
    assert math.isnan(in_kernel(tree("x*x + 1 > x*x"), [2**27, 0])[1])
    assert math.isnan(in_kernel(tree("2 if y/x >= 0.1 else 1"), [30, 3])[1])


def test_decided_conditions_tighten_intervals_and_signs():
    rate = tree("7*x if x >= 5 else x")
    assert interval(rate, [5], [9]) == pytest.approx((35, 63, 35), rel=1e-12, abs=0)
    assert interval(rate, [0], [4]) == pytest.approx((0, 4, 1), rel=1e-12, abs=0)
    assert [truth(tree("0.1*x >= 0.3"), [low], [high]) for low, high in [(3, 9), (0, 2), (2, 3)]] == [
        True,
        False,
        None,
    ]
    for text in ["x > 0", "x >= 1", "x != 0", "not x < 1", "1/x if x > 0 else 0", "x > 0 and x + y > 0"]:
        assert sign_of(tree(text), empty=[0]) == Sign.ZERO
        assert sign_of(tree(text), occupied=[0]) == Sign.POSITIVE


def test_trees():
    names = ["E", "I"]
    assert parse("I > E", names) == Operation("<", ("E", "I"))
    assert parse("I >= E", names) == Operation("<=", ("E", "I"))
    for arrow in ("->", " --> ", "→"):
        assert parse(f"new( E{arrow}I ) - new(I)", names, counters=True) == ("-", ("new(E -> I)", "new(I)"))
    assert trees.is_condition(parse_condition("I > 1 if E > 1 else not I > 2", names))
    assert not trees.is_condition(parse("1*(I > 1)", names))
    assert tree("x if pi > 3 and 1 < 2 else 1/0") == 0
    assert tree("1 > 2 or x < y") == ("<", (0, 1))
    assert trees.substituted(tree("x/y if y > 0 else 7"), {1: Fraction(0)}) == 7


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("pi*sin + new", 2 * 3 + 5),
        ("if*and - or + else", 7 * 11 - 13 + 17),
        ("not - 1", 18),
        ("not*abs(-abs)", 19 * 23),
        ("if if if < and and and < or else else", 7),
        ("not (not > 20)", 1),
        ("not not > 20", 1),
        ("not if not pi > 2 else 0", 19),
    ],
)
def test_a_users_own_name_wins(text, value):
    names = {"pi": 2, "sin": 3, "new": 5, "if": 7, "and": 11, "or": 13, "else": 17, "not": 19, "abs": 23}
    meanings = {name: Fraction(number) for name, number in names.items()}
    assert trees.bound(parse(text, names, counters=True), meanings) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("I", "is a number, not a condition"),
        ("1 if I > 0 else 0", "is a number, not a condition"),
        ("I and E > 0", "has a number where 'and' needs a condition"),
        ("not I", "has a number where 'not' needs a condition"),
        ("I = 1", "Write '=='"),
        ("I => 1", "Write '>='"),
        ("I > 1 & E > 1", "Write 'and'"),
        ("I > 1 && E > 1", "has '&&' at character 7. Write 'and'"),
        ("I > 1 || E > 1", "Write 'or'"),
        ("!(I > 1)", "Write 'not'"),
        ("I > 1 if E > 1", "a if condition else b"),
        ("I > 1 and", "makes no sense"),
        ("I is E", "no operator between 'I' and 'is'"),
        ("E -> I", "An arrow belongs only in new"),
        ("new(R) > 1", "unknown name 'R'"),
        ("new(E + I) > 1", "one compartment or one transition"),
        ("new(E", "one compartment or one transition"),
        ("pi(I) > 1", "A product needs its"),
        ("(0 < " * 30 + "I" + " < 1)" * 30, "too many chained comparisons"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(text, message):
    with pytest.raises(ms.InvalidModel, match=message):
        parse_condition(text, ["E", "I"], counters=True)


def test_new_needs_counters():
    with pytest.raises(ms.InvalidModel, match="new cannot be used here"):
        parse("new(I)", ["I"])


def test_nested_irrational_decisions_take_linear_time():
    assert trees.rational_value(tree("floor(pi + " * 40 + "x" + ")" * 40), [1]) == 121


def test_symbols_decide_only_what_their_assumptions_show():
    a = sympy.Symbol("a", positive=True)

    def value(text):
        return trees.symbolic_value(trees.bound(parse(text, ["a", "x"]), {"a": a, "x": 0}), [3])

    assert value("a*x if a*x > 0 and x > 2 else 1/0") == 3 * a
    assert value("abs(a) + cos(a) if x > 2 or a > 1 else 0") == a + sympy.cos(a)
    for text in ["a > 1", "a == x", "floor(a)", "x % a"]:
        with pytest.raises(ms.InvalidModel, match="needs numbers, not symbols"):
            value(text)

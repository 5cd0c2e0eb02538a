"""Rate expressions: what they mean, what is refused, and the bound that floats carry."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import markovsir as ms
from markovsir.expressions import parsing, programs, trees


def rate(text, **options):
    """At S = 3, I = 2, N = 5."""
    model = ms.Compartmental(
        {"S": 3, "I": 2},
        {"S -> I": f"min(S, 1)*max(3 - I, 0)*({text})"},
        {"beta": 2, "lambda": 0.1, "β": 7, "E": 5, "gamma": 3, "None": 4, "exp": 1},
    )
    return 1 / model.time_to(I=3, **options).mean()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("beta*S*I^2/N", Fraction(24, 5)),
        ("2*I^3^2", 1024),
        ("9 + -I^2", 5),
        ("I**-1", Fraction(1, 2)),
        ("lambda*S + β + None", Fraction(113, 10)),
        ("E*gamma", 15),
        ("12/S/I - 1 - .5", Fraction(1, 2)),
        ("1e-2 + 007 + 2.", Fraction(901, 100)),
        ("0.1000000000000000000001", Fraction(10**21 + 1, 10**22)),
        ("min(S, I, 9) + max(+S, I)", 5),
        ("sqrt(8*I) + exp(I - 2)*exp + log(N - 4) + 27^(2/3)", 14),
        (" S\n\t* I ", 6),
    ],
)
def test_meaning(text, value):
    assert rate(text, exact=True) == value
    assert rate(text) == pytest.approx(float(value), rel=1e-14, abs=0)


def test_irrational_functions():
    assert rate("exp(I) + log(S) + sqrt(I) + S^0.123456789") == pytest.approx(
        math.e**2 + math.log(3) + 2**0.5 + 3**0.123456789, rel=1e-14, abs=0
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "at character"),
        ("S.real", "has '.' at character"),
        ("S[0]", r"has '\[' at character"),
        ("S = 1", "has '=' at character .* Write '=='"),
        ("S − 1", "has '−'"),
        ("S // 2", "makes no sense"),
        ("S if I else 1", "has a number where 'if' needs a condition"),
        ("2S", "no operator between '2' and 'S'"),
        ("1j", "no operator"),
        ("0x10", "no operator"),
        ("beta(S + I)", "A product needs its"),
        ("(S)(I)", "A product needs its"),
        ("0,5*S", "Decimals take a point"),
        ("max(*S)", "calls max with 1"),
        ("max(S, *I)", "is not one formula"),
        ("tan(S)", "calls 'tan', but the functions are"),
        ("sqr(S)", "Did you mean 'sqrt'"),
        ("log(S, 2)", "takes one argument"),
        ("True", "unknown name 'True'"),
        ("(S", "bracket without its partner"),
        ("S +", "makes no sense"),
        ("9**9**9", "power above 1000"),
        ("S^9^9", "power above 1000"),
        ("((S + 1)^100)^100", "power above 1000"),
        ("(9^999)^2", "more than 1000 digits"),
        ("(9^999)^999", "beyond what floats can solve"),
        ("1e999999999", "out of range"),
        ("1/0", "divides by zero"),
        ("exp(exp(exp(exp(exp(S)))))", "not a finite number"),
        ("S^S^S^S^S", "not a finite number"),
        ("S+" * 1000 + "S", "characters, and the limit is 2,000"),
        ("-" * 150 + "S", "nested more than 100 deep"),
        ("(" * 900 + "S" + ")" * 900, "nested more than 100 deep"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(text, message):
    with pytest.raises(ms.InvalidModel, match=f"The rate of S -> I, .*{message}"):
        rate(text)


def test_text_is_never_run(tmp_path):
    with pytest.raises(ms.InvalidModel):
        rate(f"open({str(tmp_path / 'made')!r}, 'w')")
    assert not list(tmp_path.iterdir())


TOKENS = [
    *"SIN+-*/^(),.09e _",
    "**",
    "beta",
    "lambda",
    "min(",
    "max(",
    "exp(",
    "log(",
    "sqrt(",
    "1e308",
    "999",
]
FORMULAS = st.recursive(
    st.sampled_from(["S", "I", "S", "I", "0", "1", "0.1", "0.3", "3", "1e-200", "1e200", "700"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *(f"({{}} {op} {{}})" for op in "+-*/^-"),
                "min({}, {})",
                "max({}, {})",
                "exp({})",
                "log({})",
                "sqrt({})",
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=7,
)


@settings(max_examples=600)
@given(st.text() | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | FORMULAS)
@example("\0")
@example("\ud800")
@example("S²")
def test_any_text_gives_a_model_or_its_own_error(text):
    try:
        law = ms.Compartmental({"S": 2, "I": 1}, {"S -> I": text}, {"beta": 2, "lambda": 1}).peak()
    except ms.InvalidModel as error:
        assert "S -> I" in str(error)  # noqa: PT017
    else:
        assert law.probabilities.sum() == pytest.approx(1, rel=1e-14, abs=0)


@settings(max_examples=600)
@given(FORMULAS, st.integers(0, 3), st.sampled_from([0, 1, 3, 1000]))
def test_the_bound_of_the_floats_holds(text, s, i):
    try:
        expression = trees.bound(parsing.parse(text, "SI"), {"S": 0, "I": 1})
    except trees.Undefined:
        return
    program = programs.Program.of([expression])
    value, error = programs.run(program, 0, np.array([s, i]), program.new_stack())
    if math.isfinite(value + error):
        exact = trees.close_value(expression, [s, i])
        exact = exact if isinstance(exact, Fraction) else Fraction(float(exact))
        assert abs(Fraction(value) - exact) <= error * (1 + 1e-12) + abs(exact) / 2**53

"""The command as a newcomer types it: slips that get advice, and checking a model file."""

from pathlib import Path

import pytest
import sympy
from commands import is_refused

import markovsir as ms

HERD = """[initial]
Sus = 4
Inf = 1
[transitions]
"Sus -> Inf" = "infect"
"Inf ->" = "g*Inf*crowding"
[parameters]
infect = "b*Sus*Inf"
crowding = "1 + Inf + Sus"
b = 0.5
g = 1
"""


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("sir final-size --population 3", "as in markovsir final-size sir."),
        ("herd.toml peak", "as in markovsir peak herd.toml."),
        ("validate sir --population 3 --beta 2 cases.csv", "write --data cases.csv."),
        ("transient sir --population 3 --beta 2 0..5", "write --times 0..5."),
        ("plot herd.toml", "markovsir describe MODEL --plot FILE"),
        ("final-size herd.toml", "--set infected_in=NAMES"),
        ("final-size odd.toml", "has no [reactions]"),
        ("describe types.toml", "Ask for 'final-size'"),
        (
            "fit sir --population 70 --data cases.csv --free beta",
            "cases.csv: cannot find any of S, I, R. For counts",
        ),
    ],
)
def test_a_slip_gets_advice_that_fits_what_was_typed(run, command, words):
    Path("herd.toml").write_text(HERD)
    Path("odd.toml").write_text(HERD.replace("transitions", "reactions"))
    Path("types.toml").write_text('model = "multitype"\nsusceptible = 2\ninfected = 1\nbeta = 1\n')
    Path("cases.csv").write_text("Date,cases\n2025-11-04,4\n2025-11-05,3\n")
    is_refused(run(command), words)


def test_describe_prints_the_equations_and_draws_the_diagram(ask, ask_csv, ask_json):
    Path("herd.toml").write_text(HERD)
    text = ask("describe herd.toml --plot herd.png")
    assert repr(ms.load_model("herd.toml").equations()) in text
    assert Path("herd.png").read_bytes().startswith(b"\x89PNG")
    # A rate that is only a name is written out, and a function has its arguments in the order of P's.
    assert ("infect(" in text, "crowding(Sus, Inf)" in text) == (False, True)
    table = ask_csv("describe sis --population 5 --beta 2")
    assert table["reaction"] == ["S -> I", "I -> S"]
    assert sympy.sympify(table["rate"][1], {"I": sympy.Symbol("x"), "gamma": 3}) == 3 * sympy.Symbol("x")
    assert ask_json("describe sir --population 5 --beta 2 --stages inf")["latex"].startswith(
        r"\begin{aligned}"
    )


def test_describe_lists_reactions_that_are_too_many_for_equations(ask):
    Path("ring.csv").write_text("".join(f"{k},{(k + 1) % 25}\n" for k in range(25)))
    assert ask("describe sir --population 25 --beta 2 --graph ring.csv --infected-nodes 0").count("->") >= 50


def test_a_table_has_plain_fractions_and_no_heading_twice(ask):
    text = ask("transient sir --population 5 --beta 2 --gamma 1/4 --times 0..2")
    assert "gamma=1/4," in text
    assert "I 95%  bars: I 50%" in text

"""Quantities, conditions, random starts and conditioned models in the command."""

import math
import re
from fractions import Fraction
from pathlib import Path

import pytest

import markovsir as ms

SIR = "sir --population 8 --beta 2"
MODEL = ms.SIR(8, beta=2)
STARTED = MODEL.starting_from({"S": [7, 5], "I": [1, 3], "probability": ["1/3", "2/3"]})


@pytest.fixture(autouse=True)
def files(run):
    Path("start.csv").write_text("S,I,probability\n7,1,1/3\n5,3,2/3\n")
    Path("home.toml").write_text(
        'model = "multitype"\nbeta = 1.4\nsusceptible = {a = 2, b = 1}\ninfected = {b = 1}'
    )


@pytest.mark.parametrize(
    ("command", "law"),
    [
        (f"final-size {SIR} --of S", lambda: MODEL.final_size("S")),
        ("final-size home.toml --of a", lambda: ms.load_model("home.toml").final_size("a")),
        (f"peak {SIR} --of 'I + R'", lambda: MODEL.final_size()),
        (f"peak-time {SIR} --of R", lambda: MODEL.peak_time("R")),
        (f"total {SIR} --of 2*I", lambda: MODEL.total("2*I")),
        (f"time-to {SIR} --reach 'S <= 4 or I >= 3'", lambda: MODEL.time_to("S <= 4 or I >= 3")),
        (f"time-to {SIR} --reach S==4", lambda: MODEL.time_to("S == 4")),
        (f"time-to {SIR} --reach cases=4", lambda: MODEL.time_to("S == 4")),
        (f"time-to {SIR} --reach 'new(S -> I)=3'", lambda: MODEL.time_to("S == 4")),
        (f"duration {SIR} --given 'cases > 3'", lambda: MODEL.given("cases > 3").duration()),
        (
            f"peak {SIR} --given 'S < 1 or S > 4' --given S<7",
            lambda: MODEL.given("S == 0 or 4 < S < 7").peak(),
        ),
        (f"peak {SIR} --given 'cases > 3' --start start.csv", lambda: STARTED.given("cases > 3").peak()),
        (f"peak {SIR} --infected 1:1/3,3:2/3", lambda: STARTED.peak()),
        (f"peak {SIR} --infected 1,3,3", lambda: STARTED.peak()),
    ],
)
def test_the_answer_is_that_of_the_library(ask_json, command, law):
    assert ask_json(command)["mean"] == pytest.approx(law().mean(), rel=1e-10)


def test_the_probability_of_the_condition_has_the_number_type_that_was_asked_for(ask, ask_json):
    command = "peak sir --population 3 --beta 2 --given 'cases > 1'"
    answer = ask_json(f"{command} --exact")
    assert (answer["given"], answer["given_probability"]) == ("cases > 1", "4/7")
    assert answer["parameters"]["beta"] == 2
    assert ask_json(f"{command} --digits 20")["given_probability"] == "0.57142857142857142857"
    assert re.search(r"P\(cases > 1\) +0.5714285714\n", ask(command))
    assert "given_probability" not in ask_json(f"peak {SIR}")


def test_an_atom_at_zero_is_reported(ask_json):
    assert ask_json("peak-time sir --population 2 --beta 2 --exact")["probability_of_zero"] == "1/2"
    assert ask_json("peak-time sir --population 2 --beta 2")["probability_of_zero"] == pytest.approx(0.5)
    assert "probability_of_zero" not in ask_json(f"duration {SIR}")


def test_a_total_in_steps_is_listed_in_its_own_unit(ask_csv):
    columns = ask_csv("total reed-frost --population 3 --p 1/3 --of I/2 --exact")
    assert columns["total"][:4] == ["0", "0.5", "1", "1.5"]
    assert columns["pmf"][:4] == ["0", "4/9", "8/27", "7/27"]


def test_quantities_and_conditions_at_some_times(ask, ask_json):
    command = f"transient {SIR} --times 2,1 --of 'max(S, I),I/N' --of 'I >= 2'"
    answer, state = ask_json(command), MODEL.transient([2, 1])
    assert answer["mean_max(S, I)"] == state.mean("max(S, I)").tolist()
    assert answer["std_I/N"] == pytest.approx(state.std("I") / 8)
    assert answer["probability_I >= 2"] == pytest.approx([law.sf(1) for law in state.marginal("I")])
    assert "quantile_0.5_max(S, I)" in answer
    assert "quantile_0.5_I/N" not in answer
    assert 0 < answer["mean_error"] < 1e-9
    assert answer["mean_certified"] is False
    assert "P(I >= 2)" in ask(f"{command} --plot course.png")


def test_the_bound_on_a_mean_grows_with_the_quantity(ask_json):
    small, large = (ask_json(f"transient {SIR} --times 1 --of {of}")["mean_error"] for of in ("I", "1000*I"))
    assert large > 100 * small > 0


def test_a_course_from_a_random_start_may_fade_out(ask):
    assert "--given" in ask("transient sis --population 30 --beta 2 --infected 1..2 --times 0..5")


@pytest.mark.parametrize(
    "table",
    ["Susceptible;Infected;Probability\n7;1;0,25\n5;3;0,75", ",I,R,probability\n0,1,0,0.25\n1,3,0,3/4"],
)
def test_a_start_is_read_as_other_tables_are(ask_json, table):
    Path("start.csv").write_text(table)
    answer = ask_json(f"transient {SIR} --start start.csv --times 0")
    assert (answer["mean_S"], answer["mean_I"]) == ([5.5], [2.5])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("S,Ii,R,probability\n7,1,0,1", "has the column 'Ii'"),
        ("S,I\n7,1", "needs a column probability"),
        ("S,I,R,probability\n7,1,0,0.5\n7,2,0,0.5", "start.csv, line 3: The row has 9 people"),
        ("S,I,probability\n7,1,0.5\n6,2,0.4", "start.csv: The probabilities of the start must add up to 1"),
        ("S,I,probability\n7,1,-0.5\n6,2,1.5", "line 2, column 'probability'"),
        ("S,I,probability\n6.5,1.5,1", "line 2, column 'S'"),
    ],
)
def test_a_bad_start(run, table, cause):
    Path("start.csv").write_text(table)
    status, _, err = run(f"peak {SIR} --start start.csv")
    assert status == 2
    assert cause in err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("matrix home.toml", "has no generator"),
        ("peak-time home.toml", "has no 'peak-time'"),
        ("final-size home.toml --given cases>1", "takes no 'given'"),
        ("peak sir --population 2000 --beta 2 --infected 1,000", "could be either"),
        (f"peak {SIR} --start start.csv --infected 2", "infected cannot be set as well as a start"),
        (f"peak {SIR} --start start.csv --start start.csv", "takes one path"),
        (f"peak {SIR} --start start.csv --output start.csv", "would replace the start"),
        (f"peak {SIR} --given 'cases > 8'", "No outbreak meets"),
        (f"transient {SIR} --times 1 --of 'J > 2'", "unknown name 'J'"),
        (f"sweep {SIR} --over gamma=1,2 --question total", "needs --of"),
        (f"sweep {SIR} --over infected=1,2 --start start.csv", "infected cannot be set as well as a start"),
    ],
)
def test_refusals(run, command, cause):
    status, out, err = run(command)
    assert (status, out) == (2, "")
    assert cause in err


class TestSweeps:
    def test_a_derived_model(self, ask_json):
        command = f"sweep {SIR} --over gamma=2,1 --question total --of I --start start.csv --given cases>3"
        answer, model = ask_json(f"{command} --plot risk.png"), STARTED.given("cases>3")
        assert answer["model"].endswith(".starting_from(2 states).given('cases>3')")
        assert answer["rows"][1]["mean"] == pytest.approx(model.total("I").mean())
        assert answer["rows"][1]["given_probability"] == pytest.approx(model.probability)

    def test_conditions(self, ask_csv):
        swept = ask_csv(f"sweep {SIR} --question time-to --over 'condition=S<=4,max(I, R)>2' --exact")
        assert swept["condition"] == ["S<=4", "max(I, R)>2"]
        assert Fraction(swept["mean"][1]) == MODEL.time_to("max(I, R)>2", exact=True).mean()
        fixed = ask_csv(f"sweep {SIR} --question time-to --reach S<=4 --over gamma=1 --exact")
        assert fixed["mean"] == swept["mean"][:1]

    def test_a_minus_sign_stays_one(self, ask_csv):
        columns = ask_csv(f"sweep {SIR} --question transient --times inf --of N-S --over gamma=1")
        assert float(columns["mean"][0]) == pytest.approx(MODEL.transient(math.inf).mean("R"))


class TestRuns:
    def test_a_simulation_has_the_start_and_the_condition(self, ask_json):
        answer = ask_json(f"simulate {SIR} --start start.csv --given cases>3 --runs 200 --seed 1 --times 0")
        assert min(answer["final_size"]) == 4
        assert set(answer["paths"]["I"]) == {1, 3}
        assert answer["given_probability"] == pytest.approx(STARTED.final_size().sf(3))

    def test_large_outbreaks_pass_and_are_fitted_only_with_the_condition(self, run, ask, ask_json):
        ask(f"simulate {SIR} --given cases>3 --runs 300 --seed 1 --events --output runs.csv")
        assert run(f"validate {SIR} --data runs.csv --given cases>3").status == 0
        assert run(f"validate {SIR} --data runs.csv").status == 1
        command = f"fit {SIR} --data runs.csv --kind events --free beta --no-intervals"
        conditioned, plain = ask_json(f"{command} --given cases>3"), ask_json(command)
        assert conditioned["given"] == "cases>3"
        assert conditioned["parameters"]["beta"] == pytest.approx(2, abs=0.3)
        assert plain["parameters"]["beta"] > conditioned["parameters"]["beta"] + 0.15

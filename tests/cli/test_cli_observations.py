"""Hidden states in the command: observations, one kind of event, and forecasts."""

import re
from pathlib import Path

import pytest
from commands import is_refused

import markovsir as ms

MODEL, SIR = "sir --population 12 --beta 2", ms.SIR(12, beta=2)
LAW = "binomial(new(I), rho)"
SEEN = ms.Observation({"new-cases": LAW}, {"rho": 0.7}, t0="2024-02-29")
DATA = f"--data seen.csv --observe 'new-cases={LAW}' --t0 2024-02-29"
FILE = f"""model = "sir"
population = 12
beta = 2

[observe]
t0 = 2024-02-29
columns = {{ new-cases = "{LAW}" }}
parameters = {{ rho = "7/10" }}
"""


@pytest.fixture(autouse=True)
def _files(run):
    Path("seen.csv").write_text("date,new-cases\n2024-03-01,1\n2024-03-02,3\n2024-03-03,\n2024-03-04,1\n")
    Path("removals.csv").write_text("case,day\n1,0\n2,0.5\n3,2\n")
    Path("model.toml").write_text(FILE)


@pytest.mark.slow
def test_a_fit_is_the_librarys(ask, ask_json):
    fit = ms.fit(SIR, counts="seen.csv", observe=SEEN, free="beta")
    for command in f"{MODEL} {DATA} --observe-with rho=0.7", "model.toml --data seen.csv":
        found = ask_json(f"fit {command} --free beta --no-intervals --expected")
        assert found["estimates"] == pytest.approx(fit.estimates, rel=1e-6)
        assert (found["observe"]["t0"], found["expected"]["date"][0]) == ("2024-02-29", "2024-03-01")
    assert LAW in ask("fit model.toml --data seen.csv --free beta --no-intervals --expected --plot fit.svg")
    assert "mean, given the rows before" in Path("fit.svg").read_text()


def test_a_free_parameter_of_the_observation_needs_no_value(ask_json):
    found = ask_json(f"fit {MODEL} {DATA} --free rho --no-intervals")
    assert found["estimates"] == pytest.approx(
        ms.fit(SIR, counts="seen.csv", observe=SEEN, free="rho").estimates, 1e-4
    )


def test_the_runs_of_a_table_may_have_their_own_populations(ask_json):
    Path("two.csv").write_text("run,population,time,ill\na,5,1,2\nb,8,1,1\n")
    found = ask_json(f"fit {MODEL} --data two.csv --observe ill=I --free beta --no-intervals")
    assert found["loglik"] == pytest.approx(
        ms.fit(SIR, counts="two.csv", observe={"ill": "I"}, free="beta").loglik
    )


@pytest.mark.parametrize("until", ["4", "inf"])
def test_one_kind_of_event(ask_json, until):
    found = ask_json(
        f"fit model.toml --data removals.csv --event 'I -> R' --until {until} --free beta --no-intervals"
    )
    fit = ms.fit(SIR, events={"I -> R": [0, 0.5, 2]}, until=float(until), free="beta")
    assert found["loglik"] == pytest.approx(fit.loglik)


def test_a_forecast_answers_the_three_questions(ask, ask_json):
    command = "forecast model.toml --set rho=0.6 --data seen.csv --times 0,2 --of I --of 'I > 1'"
    found, now = ask_json(command), ms.forecast(SIR, counts="seen.csv", observe=SEEN.replace(rho=0.6))
    assert found["probability_over"] == pytest.approx(now.transient(0).probability(I=0))
    assert found["more"]["mean"] == pytest.approx(now.final_size().mean() - now.transient(0).mean("cases"))
    assert found["mean_I"] == pytest.approx(now.transient([0, 2]).mean("I"))
    assert found["probability_I > 1"] == pytest.approx(now.transient([0, 2]).probability("I > 1"))
    assert "P(over now)" in ask(f"{command} --plot ahead.png")


def test_a_forecast_after_a_fit_and_under_a_condition(ask_json):
    fit = ms.fit(SIR, counts="seen.csv", observe=SEEN, free="beta")
    found = ask_json("forecast model.toml --data seen.csv --free beta")
    assert found["mean_I"][7] == pytest.approx(fit.forecast().transient(7).mean("I"), rel=1e-5)
    large = ms.forecast(SIR, counts="seen.csv", observe=SEEN).given("cases > 9")
    found = ask_json("forecast model.toml --data seen.csv --given 'cases > 9'")
    assert found["probability_over"] == pytest.approx(large.duration().cdf(0))


def test_a_forecast_of_whole_states_says_what_it_leaves_out(ask_json):
    Path("ward.csv").write_text("time,S,I\n0,4,1\n1,2,3\n")
    Path("none.toml").write_text('[initial]\nS = 4\nI = 1\n[transitions]\n"S -> I" = "S"\n"I -> S" = "I"')
    found = ask_json("forecast none.toml --data ward.csv")
    assert (found["mean_I"][0], found["more"], found["probability_over"]) == (3, None, None)
    assert "No count of what is to come" in " ".join(found["notes"])


@pytest.mark.slow
def test_simulated_observations_can_be_fitted(ask, ask_json):
    ask("simulate model.toml --observed --runs 3 --times 1..4 --seed 1 --output drawn.csv --plot drawn.png")
    assert Path("drawn.csv").read_text().startswith("run,time,new-cases\n0,1.0,")
    assert ask_json("fit model.toml --data drawn.csv --free beta --no-intervals")["converged"]
    assert "new-cases" not in ask("simulate model.toml --runs 3 --times 1..4")


def test_the_advice_works_as_it_is_printed(run, ask_json):
    command = f"fit {MODEL} --data seen.csv --free beta --no-intervals"
    advice = re.search(r"Try (--observe .*?)\. ", run(command).err)[1]
    assert ask_json(f"{command} {advice}")["observe"]["columns"] == {"new-cases": "new(I)"}


def test_a_fit_shows_its_progress(run):
    assert "The fit" in run("fit model.toml --data seen.csv --free beta --no-intervals --progress").err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"forecast {MODEL} {DATA}", "--observe-with rho=0.5"),
        (f"forecast {MODEL} {DATA} --observe-with roh=1", "roh, which no observed column uses"),
        (f"forecast {MODEL} --data seen.csv --observe new-cases=I", "as in --t0 2024-02-29."),
        (f"forecast {MODEL} --data seen.csv --observe I", "a column and how it arises"),
        (f"forecast {MODEL} --data seen.csv --t0 3", "--t0 belongs to an observation"),
        (f"forecast {MODEL} --data removals.csv --until 3", "--event 'I -> R'"),
        (f"forecast {MODEL} --data removals.csv --event R", "written as 'I -> R'"),
        (f"forecast {MODEL} --data removals.csv --event 'I -> R' --until 1", "before the last event"),
        (f"forecast {MODEL} {DATA} --event 'I -> R'", "cannot go with data of events"),
        ("forecast model.toml --data seen.csv --bounds beta=0:1", "Give --free"),
        ("forecast model.toml --data seen.csv --more Q", "Q"),
        ("fit model.toml --data seen.csv --free rhoo", "Did you mean 'rho'"),
        ("simulate model.toml --observed", "Give --times"),
        (f"simulate {MODEL} --observed --times 1", "needs a model file with [observe]"),
    ],
)
def test_bad_input(run, command, cause):
    is_refused(run(command), cause)


class TestModelFiles:
    def test_the_observation_is_read_apart_from_the_model(self):
        seen = ms.load_observation("model.toml", rho=0.7)
        assert ms.load_model("model.toml") == SIR
        assert ms.loglik(SIR, counts="seen.csv", observe=seen) == ms.loglik(
            SIR, counts="seen.csv", observe=SEEN
        )

    @pytest.mark.parametrize(
        ("old", "new", "cause"),
        [
            ("t0 =", "gamma =", "line 6: gamma is under"),
            ("binomial", "binomal", "line 5: .* unknown distribution"),
            ("columns =", "# ", "line 5: .* needs columns"),
            ("[observe]", "[observes]", "Did you mean 'observe'"),
            (FILE[FILE.index("[") :], "", "holds no observation"),
        ],
    )
    def test_faults(self, old, new, cause):
        Path("model.toml").write_text(FILE.replace(old, new))
        with pytest.raises(ms.InvalidModel, match=cause):
            ms.load_observation("model.toml")

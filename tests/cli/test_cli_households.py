"""A Multitype in a model file, and households in the command's fit."""

import math
from pathlib import Path

import pytest
from commands import is_refused
from folders import TESTS

import markovsir as ms

STORED = TESTS / "stored" / "format-1" / "multitype.toml"
MODEL = ms.Multitype(
    {"0-17": 2, "adult": 1},
    {"adult": 1},
    beta=1.4,
    susceptibility={"0-17": 0.65},
    infectivity={"adult": 2},
    mixing={"adult": {"0-17": "3/2"}},
    shape=math.inf,
    community="1/100",
    scaling=0.5,
)


def test_the_stored_file_keeps_its_meaning(ask_json):
    assert ms.load_model(STORED) == MODEL
    found = ask_json(f"final-size {STORED} --set susceptibility.0-17=1/3 --set shape=2")
    assert found["mean"] == MODEL.replace(shape=2, susceptibility={"0-17": "1/3"}).final_size().mean()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.65", "-1", r"line 11: susceptibility\.0-17 must be 0 or more"),
        ("infectivity.adult = 2", "infectivity.adult = -2", r"line 9: infectivity\.adult must be 0 or more"),
        ("infectivity.adult", "infectivity.adlut", r"line 9: infectivity must name only"),
        ("shape = inf", "shape = 0", "line 4: shape must be above 0"),
        ("shape", "gamma", "line 4: a key of the model multitype"),
    ],
)
def test_a_fault_in_a_file_has_its_line(tmp_path, old, new, words):
    (tmp_path / "home.toml").write_text(STORED.read_text().replace(old, new))
    with pytest.raises(ms.InvalidModel, match=words):
        ms.load_model(tmp_path / "home.toml")


def test_simulated_runs_are_fitted(ask, ask_json):
    ask(f"simulate {STORED} --runs 300 --seed 1 --set beta=0.3 --output runs.csv")
    found = ask_json(
        f"fit {STORED} --data runs.csv --free beta,susceptibility.0-17 --bounds susceptibility.0-17=0:5"
    )
    fit = ms.fit(MODEL, households="runs.csv", free=["beta", "susceptibility.0-17"])
    assert found["estimates"] == pytest.approx(fit.estimates, rel=1e-5)
    assert found["covariance"]["beta"] == pytest.approx(fit.covariance()["beta"].to_dict(), rel=1e-3)
    assert sum(found["loglik_by_row"]["loglik"]) == pytest.approx(fit.loglik)


def test_ascertained(run, ask_json):
    """Given a case in a pair, it is the only one with the probability 2(1 - c)(1 - p) / (2 - c)."""
    Path("pairs.csv").write_text("susceptible,infected,cases,households\n2,0,1,30\n2,0,2,70\n")
    Path("pair.toml").write_text('model = "multitype"\nsusceptible = 2\ninfected = 0\ncommunity = 0.5\n')
    fit = "--data pairs.csv --ascertained --no-intervals --free"
    assert ask_json(f"fit reed-frost --community 0.5 {fit} p")["estimates"]["p"] == pytest.approx(0.55)
    assert ask_json(f"fit pair.toml {fit} beta")["estimates"]["beta"] == pytest.approx(2 * 0.55 / 0.45)
    is_refused(run("fit pair.toml --data pairs.csv --free beta --kind counts"), "only final sizes")


def test_a_declared_template(ask_json):
    Path("pairs.csv").write_text("S,I,cases,households\n1,1,0,30\n1,1,1,60\n")
    Path("own.toml").write_text(
        'initial = { S = 5, I = 1, R = 0 }\ntransitions = { "S -> I" = "beta*S*I/N", "I -> R" = "I" }\n'
    )
    found = ask_json("fit own.toml --data pairs.csv --free beta --expected")
    assert found["estimates"]["beta"] == pytest.approx(4)
    assert found["parameters"]["initial"] == {"S": 1, "I": 1, "R": 0}


@pytest.mark.parametrize("question", ["duration", "peak", "time-to --reach I=2", "transient --times 1"])
def test_other_questions_are_refused(run, question):
    name, _, options = question.partition(" ")
    is_refused(run(f"{name} {STORED} {options}"), "no Markov chain")

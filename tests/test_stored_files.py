"""Files in format 1, as users keep them, open whole and with the same values. They are never edited."""

import csv
import datetime
import io
import json
import math
import shlex
import shutil
from fractions import Fraction
from pathlib import Path

import pandas as pd
import pytest
import scipy.stats

import markovsir as ms
from markovsir.cli import main
from markovsir.files.model_lookup import all_models

STORED = Path(__file__).parent / "stored" / "format-1"

MODELS = {
    "sir": ms.SIR(
        6, beta=0.3, gamma="1/7", infected=2, recovered=1, scaling="N-1", stages=2, infectivity=[1.5, "1/2"]
    ),
    "seir": ms.SEIR(
        5,
        beta=2,
        sigma=0.5,
        gamma=1.25,
        infected=0,
        exposed=1,
        recovered=1,
        scaling="none",
        stages=math.inf,
        latent_stages=2,
    ),
    "si": ms.SI(4, beta=1.5, scaling="none"),
    "sis": ms.SIS(6, beta=2, gamma=0.5, infected=2),
    "tuckwell-williams": ms.TuckwellWilliams(6, p=0.2, infectious_period=2, infected=2, contacts=range(1, 4)),
    "tuckwell-williams-groups": ms.TuckwellWilliams(
        7,
        p=0.1,
        infectious_period=1,
        groups=[(1, [2, 3, 7]), (2, {2: 0.25, 6: Fraction(3, 4)}), (3, scipy.stats.binom(n=4, p=0.5))],
    ),
    "reed-frost": ms.ReedFrost(4, p=0.25, infected=0, community=0.1),
    "greenwood": ms.Greenwood(4, p=Fraction(10**19 + 1, 10**20), infected=2),
    "stepped-sir": ms.SteppedSIR(4, beta=2, dt="1/4", gamma=0.5, scaling="N-1", rule="exponential"),
    "compartmental": ms.Compartmental(
        {"Well": 3, "E": 0, "Ill": 1, "R": 0, "V": 0},
        {
            "Well -> E": "beta * Well * Ill / N",
            "Well -> V": "nu * min(Well, 2)",
            "E -> Ill": "lambda * E",
            "Ill -> R": "gamma * Ill",
        },
        {"beta": 2, "nu": 0.05, "lambda": 0.1, "gamma": Fraction(1, 7)},
        susceptible_in="Well",
        infected_in=["E", "Ill"],
    ),
    "reactions": ms.Compartmental(
        {"S": 3, "I": 1},
        {"-> S": "admissions", "S ->": "S", "S + I -> 2 I": "beta*S*I/4", "I ->": "gamma*I"},
        {"admissions": "2 if t < 3 else 0", "beta": {0: 2, 0.5: Fraction(1, 3)}, "gamma": {0: 1, 2: 1.5}},
        triggers={"t >= 1": {"I": "I + 1"}, "I >= 4": {"I": 0, "S": "S + 1"}},
    ),
    "sir-in-time": ms.SIR(5, beta="2*(1 + 0.5*cos(2*pi*t/4))", gamma={0: 1, 2: Fraction(3, 2)}),
}

#: sweeps/NAME.csv and NAME.json were written by `markovsir sweep models/NAME.toml` with these options.
SWEEPS = {
    "sir": "--over beta=1/3,-1 --over scaling=N,N-1 --exact",
    "seir": "--over beta=1,2 --over gamma=0.5,1 --together beta,gamma",
    "si": "--over I=3,9 --question time-to --exact",
    "sis": "--over beta=2,3 --question quasi-stationary --digits 20",
    "tuckwell-williams": "--over 'contacts=2,[1..3],[2:0.5,6:0.5]' --question duration --tol 1e-9",
    "tuckwell-williams-groups": "--over p=0.1,0.2",
    "reed-frost": "--over p=0.25,0.5 --question transient --times 1,inf --of S,I",
    "greenwood": "--over of=I,R --question peak --method reference",
    "stepped-sir": "--over dt=1/4,0.5 --question duration",
    "compartmental": "--over lambda=0.1,1 --over Ill=1,2",
    "reactions": "--over 'beta[0.5]=0,1' --question transient --times 2 --of I",
    "sir-in-time": "--over 'beta=[0:2,1:0.5],[2*exp(-t)]' --question transient --times 3 --of I",
}
#: A later solver may have another name and other bounds, and a model more parameters to print.
MAY_DIFFER = ("model", "method", "mean_error", "error_bound", "certified")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED / "sweeps", tmp_path / "sweeps")


def sweep(name, output):
    model = STORED / "models" / f"{name}.toml"
    assert main(["sweep", str(model), *shlex.split(SWEEPS[name]), "--output", str(output)]) == 0


def rows_of(path):
    return list(csv.DictReader(io.StringIO(path.read_text(encoding="utf-8"))))


def agrees(now, before):
    """Whether JSON has all that it had, with floats to seven digits. An error keeps its kind."""
    if isinstance(before, dict):
        return all(name in now and (name in MAY_DIFFER or agrees(now[name], before[name])) for name in before)
    if isinstance(before, list):
        return len(now) == len(before) and all(map(agrees, now, before))
    if isinstance(before, str):
        return now.partition(": ")[0] == before.partition(": ")[0]
    return now == (pytest.approx(before, rel=1e-7, abs=1e-12) if isinstance(before, float) else before)


def test_there_is_a_file_for_every_kind_of_model():
    assert (
        {path.stem for path in STORED.glob("models/*")}
        == MODELS.keys()
        == SWEEPS.keys()
        >= all_models().keys()
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_gives_its_model(name):
    assert repr(ms.load_model(STORED / "models" / f"{name}.toml")) == repr(MODELS[name])


@pytest.mark.parametrize("name", SWEEPS)
def test_a_finished_sweep_is_opened_whole_and_left_as_it_is(name, folder, solved, monkeypatch):
    tables = []

    def keeping_the_table(*arguments, **keywords):
        tables.append(ms.sweep(*arguments, **keywords))
        return tables[0]

    monkeypatch.setattr("markovsir.cli.sweeping.sweep", keeping_the_table)
    sweep(name, path := folder / f"{name}.csv")
    assert solved == []
    assert path.read_bytes() == (STORED / "sweeps" / path.name).read_bytes()

    # The reader takes each row from its record, so the plain cells beside that are a second copy.
    for row, cells in zip(tables[0].to_dict("records"), rows_of(path), strict=True):
        for column in {
            "probability",
            "decay_rate",
            "mean",
            "std",
            "mean_error",
            "error_bound",
        } & cells.keys():
            value, cell = row[column], cells[column]
            if not cell:
                assert math.isnan(value)
            elif isinstance(value, float | Fraction):
                assert value == type(value)(cell)
            else:
                assert abs(value * Fraction(cell).denominator / Fraction(cell).numerator - 1) < 1e-15
        assert row["certified"] == (cells["certified"] == "True")
        assert all(row[column] == cells[column] for column in ("method", "error") if cells[column])


@pytest.mark.parametrize("name", SWEEPS)
def test_the_same_command_still_gives_the_stored_values_under_the_same_keys(name, tmp_path, solved):
    sweep(name, path := tmp_path / "now.json")
    now, before = (json.loads(each.read_text("utf-8")) for each in (path, STORED / "sweeps" / f"{name}.json"))
    assert agrees(now, before), f"{now} no longer has {before}"


def test_a_sweep_that_was_killed_is_resumed(folder, solved):
    """It has one whole row, a point that was too large and half a line, with its lock and a draft beside it."""
    path = folder / "killed" / "compartmental.csv"
    assert {each.name for each in path.parent.iterdir()} == {
        path.name,
        f".{path.name}.lock",
        f".{path.name}.part",
    }
    finished = path.read_bytes().splitlines()[:2]
    sweep("compartmental", path)
    assert solved == [{"lambda": 0.1, "Ill": 2}, {"lambda": 1, "Ill": 1}, {"lambda": 1, "Ill": 2}]
    assert path.read_bytes().splitlines()[:2] == finished
    assert [each.name for each in path.parent.iterdir()] == [path.name]
    means = [[float(row["mean"]) for row in rows_of(each)] for each in (path, folder / path.name)]
    assert means[0] == pytest.approx(means[1], rel=1e-12, abs=0)


def test_a_sweep_that_a_spreadsheet_has_saved_keeps_every_digit(folder, solved):
    """It was rounded and sorted, and saved in UTF-16 with semicolons and decimal commas."""
    grid = {"lambda": [0.1, 1], "Ill": [1, 2]}
    table = ms.sweep(MODELS["compartmental"], "final_size", grid, output=folder / "spreadsheet.csv")
    assert solved == []
    assert table["mean"].tolist() == [float(row["mean"]) for row in rows_of(folder / "compartmental.csv")]


@pytest.mark.parametrize("name", ["events", "grid", "summaries"])
def test_what_simulate_has_written_is_read_whole(name):
    path = STORED / "runs" / f"{name}.csv"
    pd.testing.assert_frame_equal(ms.read_runs(path), pd.read_csv(path), rtol=1e-14, atol=0)


def test_a_file_with_an_observation():
    path = STORED / "observed.toml"
    seen = ms.Observation({"onsets": "binomial(new(I), rho)"}, {"rho": "7/10"}, t0=datetime.date(2024, 2, 29))
    assert (ms.load_model(path), ms.load_observation(path)) == (ms.SIR(12, beta=2), seen)

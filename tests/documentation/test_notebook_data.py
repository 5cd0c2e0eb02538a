"""Tuckwell and Williams's stored grids are the output of the commands in their notebook, and are still right."""

import math
import re
import shlex

import nbformat
import pandas as pd
import pytest
from folders import ROOT

import markovsir as ms
from markovsir.cli import main

FOLDER = ROOT / "notebooks"
PROSE = "\n".join(cell.source for cell in nbformat.read(FOLDER / "tuckwell-williams.ipynb", 4).cells)
COMMANDS = {
    re.search(r"data/tuckwell-williams-(.*)\.csv", command)[1]: shlex.split(command)
    for command in re.findall(r"(?m)^markovsir (.*)", PROSE.replace("\\\n", " "))
}

#: The rows that are solved again, by the start of their file's name.
CHEAP = {
    "contacts": "contacts == 1 or (infectious_period == 1 and contacts == 10)",
    "population": "population == 100 and infected in (1, 20)",
    "p": "(p == 0.02 and infectious_period <= 2) or (p == 0.2 and infectious_period == 1)",
}


def path_of(name, folder=FOLDER):
    return folder / "data" / f"tuckwell-williams-{name}.csv"


def stored(name):
    return pd.read_csv(path_of(name))


def test_each_file_has_its_command():
    assert set(map(path_of, COMMANDS)) == set(FOLDER.glob("data/tuckwell-williams-*"))


@pytest.mark.parametrize("name", COMMANDS)
def test_its_command_restores_the_rows_that_a_file_has_lost(name, tmp_path, monkeypatch):
    """A sweep refuses a file that another command wrote, and solves only what is missing."""
    before, lost = stored(name), CHEAP.get(name.partition("-")[0])
    kept = before.query(f"not ({lost})") if lost else before
    assert len(kept) < len(before) or name == "course"
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    kept.to_csv(path_of(name, tmp_path), index=False)
    assert main([*COMMANDS[name], "--max-minutes", "0.5"]) == 0

    point = list(before.columns[: before.columns.get_loc("mean")])
    now = pd.read_csv(path_of(name, tmp_path))
    now, before = (table.set_index(point).sort_index() for table in (now, before))
    assert now.index.equals(before.index)
    assert ((now["mean"] - before["mean"]).abs() <= now["mean_error"] + before["mean_error"]).all()
    # A standard deviation has no bound of its own, and the dropped tail moves it more than the mean.
    assert now["std"].tolist() == pytest.approx(before["std"].tolist(), rel=1e-2, abs=0)


def test_the_courses_start_as_they_are_stored():
    for (period, contacts), course in (
        stored("course").query("time <= 3").groupby(["infectious_period", "contacts"])
    ):
        model = ms.TuckwellWilliams(500, p=0.1, contacts=contacts, infectious_period=period)
        for row, law in zip(course.itertuples(), model.transient(course["time"]).marginal("I"), strict=True):
            assert abs(law.mean() - row.mean) <= law.accuracy("mean").error_bound + row.mean_error


@pytest.mark.parametrize(
    ("stem", "swept", "fixed"),
    [("contacts", "contacts", {"p": 0.1}), ("p", "p", {"contacts": range(5, 16), "infected": 5})],
)
def test_the_rows_that_are_too_slow_to_solve_agree_with_runs(stem, swept, fixed):
    runs = 150
    sizes, durations = (
        stored(f"{stem}-{name}").query("infectious_period == 4").set_index(swept)
        for name in ("size", "duration")
    )
    assert len(sizes) >= 7
    for value in sizes.index:
        sample = ms.TuckwellWilliams(500, infectious_period=4, **fixed, **{swept: value}).simulate(
            runs, rng=1
        )
        for row, values in [(sizes.loc[value], sample.final_size), (durations.loc[value], sample.duration)]:
            assert abs(values.mean() - row["mean"]) <= 4 * row["std"] / math.sqrt(runs) + row["mean_error"]

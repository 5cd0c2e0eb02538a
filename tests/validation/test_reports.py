"""What a failed report says and draws, and the forms in which a simulator of one's own returns its runs."""

import math
import random
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import markovsir as ms
from markovsir.validation.diagnosis.pointers import without_diagnosis

MODEL, COLUMNS = ms.SIR(35, beta=0.6, gamma=0.3, infected=2), ["time", "S", "I", "R"]


def gillespie(seed, bug=None, until=math.inf):
    rng, (t, s, i, r) = random.Random(seed), (0.0, 33, 2, 0)
    rows = [(t, s, i, r)]
    while i:
        infection = 0.6 * {"stale": 33, "derived": 35 - i}.get(bug, s) * i / 35 * (s > 0)
        total, drawn = infection + 0.3 * i, rng.random()
        t -= math.log(1 - (drawn if bug == "reuse" else rng.random())) / total
        if t > until:
            break
        chance = 0.5 if bug == "coin" else infection / total
        if s and (drawn < chance) != (bug == "reversed"):
            s, i = s - 1, i + 1
        else:
            i, r = i - 1, r + 1
        rows.append((t, s, i, r))
    return rows


def report_of(bug, runs=150, **options):
    return ms.validate(
        MODEL, paths=[gillespie(seed, bug, **options) for seed in range(runs)], columns=COLUMNS
    )


def plotted(report, **options):
    ax = report.plot(**options)
    plt.close(ax.figure)
    return ax, "outside the band" in ax.get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    "form",
    [
        list,
        np.array,
        lambda rows: list(map(list, rows)),
        lambda rows: tuple(zip(*rows, strict=True)),
        lambda rows: (np.array(rows)[:, 0], np.array(rows)[:, 1:]),
        lambda rows: [dict(zip(COLUMNS, row, strict=True)) for row in rows],
    ],
)
def test_runs_are_read_as_a_simulator_returns_them(form):
    runs = [gillespie(seed) for seed in range(5)]
    rows = [[run, *row] for run, each in enumerate(runs, 1) for row in each]
    assert ms.read_runs([form(each) for each in runs], COLUMNS).to_numpy().tolist() == rows


def test_one_run_and_an_array_of_runs_are_read():
    run = gillespie(1)[:2]
    assert [len(ms.read_runs(each, COLUMNS)) for each in (run, np.array(run), np.array([run] * 3))] == [
        2,
        2,
        6,
    ]


@pytest.mark.parametrize(
    ("paths", "words"),
    [
        ([1, 2], "The runs must be .* rows of equal length"),
        ([[(0, 33, 2, 0)], [(0, 33, 2, 0), (1, 33)]], "Item 1 of the list must be"),
        ([[(0, 33, 2, 0)]], "Name its 4 columns in order"),
    ],
)
def test_runs_in_another_form_are_refused(paths, words):
    with pytest.raises(ms.InvalidData, match=words):
        ms.validate(MODEL, paths=paths)


def test_a_name_in_columns_may_be_any_that_a_heading_may_be():
    runs = ms.read_runs(
        {"Datum": ["2025-11-04", "2025-11-06"], "krank": [1, 2]}, {"Datum": "date", "krank": "infected"}
    )
    assert runs[["time", "I"]].to_numpy().tolist() == [[0, 1], [2, 2]]


@pytest.mark.parametrize(
    ("bug", "name", "used"),
    [
        ("reversed", "swapped-events", None),
        ("stale", "wrong-count", "the initial S"),
        ("derived", "wrong-count", "N - I"),
    ],
)
def test_a_common_bug_in_the_direct_method_is_named(bug, name, used):
    report = report_of(bug)
    assert [(each.name, each.values.get("used")) for each in report.diagnosis] == [(name, used)]
    assert "Not tried" not in str(report)
    assert max(map(int, re.findall(r"while S is \d+ to (\d+)", str(report))), default=0) <= 33


def test_a_report_with_no_diagnosis_says_where_to_look():
    report = report_of("coin", 500)
    assert report.diagnosis == ()
    assert "look first at how the event is chosen" in " ".join(str(report).split())
    assert "diagnoses.md" in str(report)
    assert "every event" in without_diagnosis([("final size", "shape")], has_every_move=False)[1]
    assert "impossible" in without_diagnosis([], has_every_move=True)[0]


@pytest.mark.parametrize(("bug", "label"), [("reuse", "waits before "), ("reversed", "choice of event")])
def test_the_plot_of_a_failed_log_shows_what_failed(bug, label):
    ax, is_outside = plotted(report_of(bug))
    assert (ax.get_xlabel()[: len(label)], is_outside, "FAILED" in ax.get_title()) == (label, True, False)


@pytest.mark.parametrize("until", [math.inf, 2])
def test_the_plot_of_a_correct_log_stays_in_the_band(until):
    assert not plotted(report_of(None, 500, until=until), of="events")[1]


def test_a_plot_that_cannot_show_the_failure_says_so():
    sizes = MODEL.simulate(100, rng=1).final_size
    ax, is_outside = plotted(ms.validate(MODEL, final_size=np.tile(sizes, 2)))
    assert not is_outside
    assert "FAILED" in ax.get_title()

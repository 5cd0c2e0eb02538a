"""The same runs in the layouts that tools write give the same runs, the same verdict and the same likelihood."""

import ast
import io
import math
import re
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from oracles import assert_close

import markovsir as ms
from markovsir.files import workbooks

MODEL = ms.SIR(12, beta=2, infected=2)
RUNS = MODEL.simulate(60, rng=1, times=range(4))
WIDE, ONE = RUNS.paths, RUNS.paths[RUNS.paths["run"] == 1]
WORDS = {"S": "Susceptible", "I": "Infected", "R": "Recovered"}
SUMMARY = RUNS.to_frame()
ENDS = pd.DataFrame({"S": 12 - RUNS.final_size, "I": 0, "R": RUNS.final_size, "time": RUNS.duration})
TALLY = SUMMARY["final_size"].value_counts().reset_index()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def long(wide, label="state", value="count"):
    keys = [name for name in ("run", "time") if name in wide]
    return wide.rename(columns=WORDS).melt(keys, var_name=label, value_name=value, ignore_index=False)


def by_time(frame):
    return frame.sort_index(kind="stable").reset_index(drop=True)


def relabelled(label):
    frame = by_time(long(ONE))
    frame.loc[3, "state"] = label
    return frame


def saved(frame, **options):
    frame.to_csv("data.csv", **{"index": False} | options)
    return "data.csv"


def netlogo_plot(*plots):
    lines = [
        '"export-plots data (NetLogo 6.4.0)"',
        '"flu.nlogo"',
        "",
        '"MODEL SETTINGS"',
        '"people","R"',
        '"12","3"',
    ]
    for pens in plots:
        lines += ["", '"""A plot"""', '"x min","x max"', '"0","10"', ""]
        lines += [
            ",,,,".join(f'"""{name}"""' for name in pens),
            ",".join(['"x","y","color","pen down?"'] * len(pens)),
        ]
        points = zip(*(enumerate(values) for values in pens.values()), strict=True)
        lines += [",".join(f'"{x}","{y}","15","true"' for x, y in row) for row in points]
    Path("data.csv").write_text("\n".join(lines))
    return "data.csv"


def behaviorspace(settings, reporters):
    runs = pd.DataFrame({"[run number]": range(1, 61), **settings, "[step]": 9, **reporters})
    Path("data.csv").write_text(
        f'"BehaviorSpace results (NetLogo 6.4.0)"\n"flu.nlogo"\n{runs.to_csv(index=False)}'
    )
    return "data.csv"


def advised(error):
    """Each value of `columns` that an error suggests."""
    return [ast.literal_eval(text) for text in re.findall(r"columns=(\{[^}]*\})", str(error.value))]


def with_totals():
    parts = long(WIDE.drop(columns="R"))
    return pd.concat([parts.assign(state=parts["state"] + ending) for ending in ("_0", "_total")])


LAYOUTS = {
    "tidyr": lambda: saved(by_time(long(WIDE, "name", "value")), index=True),
    "a table of R": lambda: long(WIDE, "Var1", "Freq"),
    "melted": lambda: long(WIDE, "variable", "value"),
    "epiworld": lambda: saved(
        by_time(long(WIDE, value="counts"))
        .rename(columns={"run": "sim_num", "time": "date"})
        .assign(nviruses=1)
    ),
    "long, without runs": lambda: saved(by_time(long(WIDE)).drop(columns="run"), sep=";"),
    "long, without the empty": lambda: by_time(long(WIDE)).query("count > 0"),
    "long, with totals": with_totals,
    "wide, with totals": lambda: WIDE.rename(columns={k: f"{v}_total" for k, v in WORDS.items()}).assign(
        Infected_0=0
    ),
    "pomp": lambda: saved(WIDE.sort_values("time", kind="stable").rename(columns={"run": ".id"})),
    "epydemic": lambda: WIDE.rename(columns={name: f"epydemic.sir.{name}" for name in "SIR"}),
    "a list of frames": lambda: [run.drop(columns="run") for _, run in WIDE.groupby("run")],
    "a list of dicts": lambda: [run.drop(columns="run").to_dict("list") for _, run in WIDE.groupby("run")],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_paths(layout):
    source = LAYOUTS[layout]()
    assert (
        ms.read_runs(source)[["time", "S", "I"]].to_numpy().tolist()
        == WIDE[["time", "S", "I"]].to_numpy().tolist()
    )
    assert ms.validate(MODEL, paths=source).tests == ms.validate(MODEL, paths=WIDE).tests
    assert ms.loglik(MODEL, counts=source) == ms.loglik(MODEL, counts=WIDE)


def test_a_folder_can_be_fitted():
    for number, run in WIDE.groupby("run"):
        run.drop(columns="run").to_csv(f"run{number}.csv", index=False)
    assert ms.loglik(MODEL, counts=".") == ms.loglik(MODEL, counts=WIDE)


def test_a_long_log_keeps_its_ties_in_order():
    log = MODEL.simulate(5, rng=1, events=True).paths.round(0)
    for frame in long(log), by_time(long(log)).reset_index(names="row"):
        assert ms.loglik(MODEL, events=frame) == ms.loglik(MODEL, events=log)


def test_the_columns_and_labels_of_a_long_table_can_be_named():
    frame = long(ONE.drop(columns="run"), "who", "heads").replace({"Infected": "Ill"}).assign(other=range(12))
    with pytest.raises(ms.InvalidData, match="counts could be in any of 'heads', 'other'"):
        ms.read_runs(frame)
    named = ms.read_runs(frame, {"heads": "count", "Ill": "I"})
    assert named["I"].tolist() == ONE["I"].tolist()
    assert ms.read_runs(frame, ["time", "state", "count", None])["S"].tolist() == ONE["S"].tolist()


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (by_time(long(ONE)).drop(index=3), "line 5: there is no row for 'Susceptible'"),
        (
            by_time(long(ONE)).replace({"count": {10: 9.5}}),
            "line 2, column 'count': S must be a whole number.*'9.5'",
        ),
        (relabelled("Suscpetible"), "line 5: there is no row for 'Susceptible'"),
        (by_time(long(ONE)).replace({"time": {1: "x"}}), "line 5, column 'time': time must be a number"),
        (pd.concat([long(ONE).assign(age=age) for age in ("young", "old")]), "which 'age' tells apart"),
    ],
)
def test_a_bad_long_table_is_refused_with_its_line(frame, cause):
    with pytest.raises(ms.InvalidData, match=cause):
        ms.read_runs(saved(frame))


def test_labels_that_look_the_same_are_one_compartment():
    assert ms.read_runs(relabelled("Susceptible\u200b "))["S"].tolist() == ONE["S"].tolist()


def test_a_plot_of_netlogo():
    pens = {WORDS[name]: ONE[name].tolist() for name in "SI"}
    for plots in [pens], [{"rate": [0.5, 0.25]}, pens, {"mood": [1]}]:
        assert ms.loglik(MODEL, counts=netlogo_plot(*plots)) == ms.loglik(MODEL, counts=ONE)
    Path("data.csv").write_text(Path(netlogo_plot(pens)).read_text().replace('true","2"', 'true","2.5"'))
    with pytest.raises(ms.InvalidData, match="pens at different times in line 16"):
        ms.read_runs("data.csv")


@pytest.mark.parametrize("name", ["duration", "R", "days", "num-infected", "peak", "frequency"])
def test_a_setting_of_netlogo_is_no_result(name):
    source = behaviorspace({name: 3, "random-seed": range(60)}, {"final-size": RUNS.final_size})
    assert ms.validate(MODEL, paths=source).tests == ms.validate(MODEL, final_size=RUNS.final_size).tests


@pytest.mark.parametrize(
    "source",
    [
        lambda: behaviorspace({"catch-chance": [10, 20] * 30}, {"final-size": RUNS.final_size}),
        lambda: SUMMARY.assign(beta=[1.9, 2.1] * 30),
        lambda: WIDE.assign(scenario=np.where(WIDE["run"] < 30, "open", "closed")),
        lambda: WIDE.assign(weight=WIDE["run"] % 3),
        lambda: SUMMARY.assign(weight=np.linspace(0.5, 1, 60)),
    ],
)
def test_a_column_that_sets_runs_apart_is_refused_until_it_is_left_out(source):
    with pytest.raises(ms.InvalidData) as error:
        ms.validate(MODEL, paths=source())
    assert ms.validate(MODEL, paths=source(), columns=advised(error)[-1]).passed
    assert len(ms.read_runs(source())) >= 60


@pytest.mark.parametrize("heading", ["frequency", "Freq", "count", "n", "runs"])
def test_a_tally(heading):
    tally = saved(TALLY.rename(columns={"count": heading}))
    report, sizes = ms.validate(MODEL, paths=tally), np.sort(RUNS.final_size)
    assert (report.runs, report.tests) == (60, ms.validate(MODEL, final_size=sizes).tests)
    assert sorted(ms.read_runs(tally)["final_size"]) == sizes.tolist()
    assert_close(ms.loglik(MODEL, households=tally), MODEL.final_size().logpmf(sizes).sum(), rel=1e-13)


@pytest.mark.parametrize("heading", ["observed", "number of runs", "Anzahl"])
def test_what_may_be_a_tally_is_refused_with_advice_that_works(heading):
    tally = TALLY.rename(columns={"count": heading})
    with pytest.raises(ms.InvalidData, match="may count the runs") as error:
        ms.validate(MODEL, paths=tally)
    assert [ms.validate(MODEL, paths=tally, columns=each).runs for each in advised(error)] == [60, len(TALLY)]


def test_a_tally_of_several_outcomes_is_not_taken_for_repeated_runs():
    tally = MODEL.simulate(5000, rng=2).to_frame().value_counts(["final_size", "peak"]).reset_index()
    assert ms.validate(MODEL, paths=tally).passed
    assert not ms.validate(MODEL.replace(beta=2.3), paths=tally).passed


def test_a_tally_that_cannot_be_held_is_refused():
    with pytest.raises(ms.TooLarge, match="by its frequencies"):
        ms.read_runs(pd.DataFrame({"final_size": [1, 2], "frequency": [10**13, 1]}))


def test_end_states():
    by_summaries = ms.validate(MODEL, paths=SUMMARY.drop(columns="peak"))
    loglik = MODEL.final_size().logpmf(RUNS.final_size).sum()
    for ends in ENDS, ENDS.sort_values("time"), ENDS.assign(run=range(60)):
        assert ms.validate(MODEL, paths=ends).tests == by_summaries.tests
        assert_close(ms.loglik(MODEL, households=ends), loglik, rel=1e-13)
    assert not ms.validate(MODEL, paths=ENDS.assign(time=3 * ENDS["time"])).passed
    assert ms.validate(MODEL, paths=ENDS.drop(columns="time")).tests[0].data == "final size"
    assert (
        "add up to 12" in ms.validate(MODEL.replace(population=13), paths=ENDS[["S", "I", "R"]]).impossible[0]
    )
    with pytest.raises(ms.InvalidData, match="give the table as households="):
        ms.loglik(MODEL, counts=ENDS)


def test_end_states_of_runs_that_were_stopped_or_all_seen_at_once():
    log = MODEL.simulate(2000, rng=3, events=True).paths
    ends = log[log["time"] <= 3].groupby("run").tail(1).drop(columns="run")
    for seen in ends.assign(time=ends["time"].where(ends["I"] == 0, 3)), ends.assign(time=3):
        assert ms.validate(MODEL, paths=seen).passed
        assert not ms.validate(MODEL.replace(beta=2.4), paths=seen).passed
        with pytest.raises(ms.InvalidData, match="is not over"):
            ms.loglik(MODEL, households=seen)


def test_households_of_one_size():
    frost, cases = ms.ReedFrost(3, p=0.3), pd.DataFrame({"cases": [0, 1, 2], "households": [7, 4, 2]})
    expected = 7 * math.log(0.49) + 4 * math.log(0.294) + 2 * math.log(0.216)
    assert_close(ms.loglik(frost, households=cases), expected, rel=1e-13)
    sizes = cases.rename(columns={"cases": "final_size"}).assign(
        final_size=[1, 2, 3], susceptible=2, infected=1
    )
    assert_close(ms.loglik(frost.replace(population=9), households=sizes), expected, rel=1e-13)
    chains = pd.DataFrame({"chain": ["1", "1-1-1", "2-1"]})
    assert_close(ms.loglik(frost, chains=chains), math.log(0.49 * 0.42 * 0.3 * 0.51), rel=1e-13)
    declared = ms.Compartmental({"S": 1, "I": 1, "R": 0}, {"S -> I": "3*S*I", "I -> R": "I"})
    assert_close(
        ms.loglik(declared, households=cases[:2]), 7 * math.log(1 / 4) + 4 * math.log(3 / 4), rel=1e-13
    )
    with pytest.raises(
        ms.InvalidData, match="row 2, column 'cases': cases must be at most the number susceptible, 1,"
    ):
        ms.loglik(declared, households=cases)


@pytest.mark.parametrize("row", [3, 4], ids=["inside", "at the end"])
def test_a_row_of_error_values_in_a_workbook_is_refused(row):
    book = openpyxl.Workbook()
    for line, cells in enumerate([("final_size", "duration"), (2, 0.5), (3, 1.5), (4, 2.5)], 1):
        book.active.append(("#DIV/0!", "#N/A") if line == row else cells)
    book.save("data.xlsx")
    with pytest.raises(ms.InvalidData, match=f"row {row}, column 'final_size'.*not '#DIV/0!'"):
        ms.read_runs("data.xlsx")


def test_error_values_in_ods_and_xls():
    cells = [
        '<table:table-cell office:value-type="string"><text:p>peak</text:p></table:table-cell>',
        '<table:table-cell office:value-type="float" office:value="3"/>',
        '<table:table-cell office:value-type="string" office:string-value="" calcext:value-type="error">'
        "<text:p>#N/A</text:p></table:table-cell>",
    ]
    rows = "".join(f"<table:table-row>{cell}</table:table-row>" for cell in cells)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="runs">{rows}</table:table>')
    Path("data.ods").write_bytes(packed.getvalue())
    with pytest.raises(ms.InvalidData, match=r"row 3.*not '#N/A'"):
        ms.read_runs("data.ods")
    # The record BoolErr holds a row, a column, a format, a code, and whether that is an error or a truth value.
    records = [struct.pack("<HHHHHBB", 0x205, 8, *fields) for fields in [(7, 1, 0, 0x2A, 1), (8, 1, 0, 0, 0)]]
    assert workbooks._errors_in_xls(b"".join(records)) == [(7, 1)]


@pytest.mark.parametrize(
    "data",
    [
        {"households": pd.DataFrame({"size": [2, 2, 6], "cases": [0, 1, 5], "households": [6, 4, 3]})},
        {"households": pd.DataFrame({"size": [2, 2, 6], "final_size": [1, 2, 5]})},
        {"chains": pd.DataFrame({"size": [2, 2, 6], "chain": ["1", "1-1", "1-3"]})},
    ],
)
def test_households_that_may_differ_in_size_are_not_taken_for_one_size(data):
    with pytest.raises(ms.InvalidData, match="'size' may be the size of each household") as error:
        ms.loglik(ms.ReedFrost(6, p=0.3), **data)
    assert ms.loglik(ms.ReedFrost(6, p=0.3), **data, columns=advised(error)[0]) < 0


@pytest.mark.parametrize("cut", [math.inf, 2])
def test_runs_that_were_cut_off_are_not_fitted_as_final_sizes(cut):
    with pytest.raises(ms.InvalidData, match="seems to have been cut off"):
        ms.loglik(
            MODEL, households=SUMMARY.assign(duration=SUMMARY["duration"].where(SUMMARY["duration"] < 2, cut))
        )


def test_tables_of_a_list_must_be_of_one_model():
    with pytest.raises(ms.InvalidData, match="the list: 'beta' differs between the runs"):
        ms.validate(MODEL, paths=[WIDE.assign(beta=2), ONE.assign(beta=2.1)])
    with pytest.warns(UserWarning, match="'beta' differs"):
        ms.loglik(MODEL, counts=[ONE.assign(beta=2), ONE.assign(beta=2.1)])


@pytest.mark.parametrize(
    "tally",
    [TALLY.assign(run=range(len(TALLY))), TALLY.assign(share=TALLY["count"].map("{}%".format), count=1)],
)
def test_a_tally_with_numbered_rows_or_in_percent_is_refused(tally):
    with pytest.raises(ms.InvalidData, match="may count the runs"):
        ms.validate(MODEL, paths=tally)


def test_a_compartment_may_have_the_name_of_any_other_column():
    for name in "frequency", "count", "state":
        model = ms.Compartmental({"S": 10, "I": 2, name: 0}, {"S -> I": "2*S*I/N", f"I -> {name}": "I"})
        assert_close(
            ms.loglik(model, counts=WIDE.rename(columns={"R": name})),
            ms.loglik(MODEL, counts=WIDE),
            rel=1e-12,
        )


def test_a_run_that_ends_at_a_time_rounded_to_the_start_is_followed_by_another():
    assert ms.read_runs({"time": [0, 0, 0, 0.5], "S": 3, "I": [1, 0, 1, 0]})["run"].tolist() == [1, 1, 2, 2]

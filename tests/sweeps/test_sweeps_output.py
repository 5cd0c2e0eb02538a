"""A sweep's file: its format, and all that can happen to it between two calls."""

import csv
import errno
import io
import math
import os
from fractions import Fraction

import pandas as pd
import pytest
from folders import TESTS
from pandas.testing import assert_frame_equal
from sweeping import SIR, SIRS, TW, Serial, sweep

import markovsir as ms
from markovsir.sweeps import output

SMALL = ms.ReedFrost(3, p=0.5)
GRID = {"p": [0.25, "1/3", 2]}

FORMAT_1 = (TESTS / "stored/format-1/sweeps/one-row-failed.csv").read_text(encoding="utf-8")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sweep.csv"


def small(path, executor=None, over=GRID, model=SMALL, question="final_size", **arguments):
    return ms.sweep(
        model, question, over, output=path, executor=executor or Serial(), **{"exact": True} | arguments
    )


def same(table, expected):
    assert_frame_equal(table, expected, check_exact=True)


def rows_of(path):
    return list(csv.reader(io.StringIO(path.read_text(encoding="utf-8"))))


def save(path, rows, encoding="utf-8", **dialect):
    with path.open("w", encoding=encoding, errors="replace", newline="") as file:
        csv.writer(file, **dialect).writerows(rows)


def test_format_1_is_read(path):
    path.write_bytes(FORMAT_1.encode())
    table = small(path, serial := Serial())
    assert not serial.solved
    # Of two susceptibles, one is infected with chance 2pq², and both with p² + 2p²q.
    means = [1 + 2 * p * (1 - p) ** 2 + 2 * p**2 * (3 - 2 * p) for p in (Fraction(1, 4), Fraction(1, 3))]
    assert table["mean"].tolist()[:2] == means
    assert table.error[2] == "InvalidModel: p is a probability, so it must be from 0 to 1, not 2."


def test_format_1_is_written(path):
    small(path)
    assert path.read_bytes() == FORMAT_1.encode()
    assert os.listdir(path.parent) == [path.name]


def test_pandas_reads_the_table_from_the_file(path):
    table = sweep(SIR, "time_to", {"scaling": ["N", "none"], "I": [2, 30]}, output=path)
    assert_frame_equal(pd.read_csv(path).drop(columns=["sweep", "record"]), table, rtol=1e-14, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "question", "arguments"),
    [
        (SIR, "duration", {}),
        (SIR, "transient", {"times": [1, "1/3", 1, math.inf]}),
        (ms.SIS(6, beta=2), "quasi_stationary", {"digits": 20}),
        (TW, "time_to", {"I": 4, "tol": 1e-6}),
        (ms.SIR(4, beta=2), "time_to", {"I": 2, "digits": 30}),
        (ms.SIR(4, beta=2), "final_size", {"digits": 5000}),
        (ms.ReedFrost(3, p=Fraction(1, 10**20000)), "final_size", {"exact": True}),
    ],
)
def test_a_finished_file_gives_the_table_to_the_last_bit_and_is_not_touched(path, model, question, arguments):
    table = sweep(model, question, {"infected": [1, 2, -1]}, output=path, **arguments)
    before, serial = path.stat().st_mtime_ns, Serial()
    same(sweep(model, question, {"infected": [1, 2, -1]}, output=path, executor=serial, **arguments), table)
    assert table.error[0:1].isna().all()
    assert (serial.solved, path.stat().st_mtime_ns) == ([], before)


def test_each_row_is_saved_before_the_next_point_starts(path):
    class Watching(Serial):
        def submit(self, *arguments):
            assert len(rows_of(path)) == 1 + len(self.solved)
            return super().submit(*arguments)

    assert len(small(path, Watching())) == 3


def test_a_file_that_is_cut_anywhere_is_resumed(path):
    whole, table = FORMAT_1.encode(), small(None)
    ends = [k for k, byte in enumerate(whole) if byte == ord("\n")]
    for cut in {*range(0, len(whole), 29), *(end + step for end in ends for step in range(-4, 3))}:
        path.write_bytes(whole[:cut] + b"\0" * (cut % 7 == 0))
        same(small(path, serial := Serial()), table)
        assert len(serial.solved) == sum(end > cut for end in ends[1:])
        assert path.read_bytes().rstrip(b"\n\0") == whole.rstrip()


def test_a_point_that_was_cut_between_its_rows_is_completed(path):
    table = sweep(SIR, "transient", {"beta": [1, 2]}, times=[1, 2], output=path)
    whole = path.read_bytes()
    path.write_bytes(b"".join(whole.splitlines(keepends=True)[:9]))
    same(sweep(SIR, "transient", {"beta": [1, 2]}, times=[1, 2], output=path), table)
    assert path.read_bytes() == whole


def test_a_grid_may_grow_and_be_written_another_way(path):
    small(path, over={"p": [0.25], "infected": [1, 2]})
    grown = {"infected": [2.0, 1], "p": ["1/4", 0.75]}
    same(small(path, serial := Serial(), grown, SMALL.replace(p=0.9), max_minutes=1), small(None, over=grown))
    assert serial.solved == [{"infected": 2, "p": 0.75}, {"infected": 1, "p": 0.75}]
    assert pd.read_csv(path).p.tolist() == [0.25, 0.25, 0.75, 0.75]


def test_a_file_from_before_a_parameter_was_added_stands_for_its_default(path, monkeypatch):
    definition = output.SweepPlan.definition

    def without_community(plan):
        found = definition(plan)
        del found["parameters"]["community"]
        return found

    with monkeypatch.context() as earlier:
        earlier.setattr(output.SweepPlan, "definition", without_community)
        table = small(path)
    same(small(path), table)
    with pytest.raises(ms.InvalidData, match=r"community is 0; in this one it is 0\.5"):
        small(path, model=SMALL.replace(community=0.5))


def test_a_declared_model_is_known_by_all_that_is_not_swept(path):
    over = {"beta": [1, 2], "I": [1, 2]}
    table = sweep(SIRS, "duration", over, output=path)
    same(sweep(SIRS.replace(beta=7, I=3), "duration", over, output=path), table)
    slower = dict(SIRS.transitions) | {"I -> R": "I/2"}
    for change in {"waning": 1}, {"R": 1}, {"transitions": slower}, {"infected_in": ["I", "R"]}:
        with pytest.raises(ms.InvalidData, match="different sweep"):
            sweep(SIRS.replace(**change), "duration", over, output=path)


def test_a_parameter_cannot_take_the_place_of_a_result():
    model = ms.Compartmental({"S": 2, "I": 1}, {"S -> I": "S*I/mean"}, {"mean": 2})
    with pytest.raises(ms.InvalidModel, match="mean is a column"):
        sweep(model, "duration", {"mean": [1]})


def test_points_that_were_too_large_are_tried_again_and_keep_one_row(path):
    over = {"population": [300, 20, 0, 400]}
    assert sweep(SIR, "peak", over, output=path, max_memory=10_000).error.notna().tolist() == [1, 0, 1, 1]
    before = path.read_bytes()
    sweep(SIR, "peak", over, output=path, max_memory=10_000)
    assert path.read_bytes() == before
    table = sweep(SIR, "peak", over, output=path, executor=(serial := Serial()))
    assert serial.solved == [{"population": 300}, {"population": 400}]
    assert table.error.notna().tolist() == [0, 0, 1, 0]
    assert sorted(pd.read_csv(path).population) == sorted(over["population"])


@pytest.mark.parametrize(
    ("different", "message"),
    [
        (
            {"model": SMALL.replace(population=4)},
            "line 2 is from a different sweep, where population is 3; in this",
        ),
        ({"model": ms.Greenwood(3, p=0.5)}, "model is ReedFrost"),
        ({"question": "duration"}, "question is final_size; in this one it is duration"),
        ({"exact": False}, "exact is True; in this one it is not given"),
        ({"tol": 1e-3}, "tol is not given; in this one it is 0.001"),
        ({"over": {"p": [0.25, 1 / 3, 2]}}, "line 3 .* no point with p=1/3"),
        ({"over": {"infected": [1]}}, "different sweep"),
    ],
)
@pytest.mark.parametrize("cut", [None, -20])
def test_a_different_sweep_is_refused_and_its_file_left_alone(path, different, message, cut):
    path.write_bytes(content := FORMAT_1.encode()[:cut])
    with pytest.raises(ms.InvalidData, match=message):
        small(path, **different)
    assert path.read_bytes() == content
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p,mean\n0.25,1\n", "not the header of a sweep"),
        ("notes", "not the header of a sweep"),
        ("PK\3\4\0\x9f\n\r\0\1", "not a text file"),
        ("q,sweep,record\n", "its columns are q, sweep, record"),
        (FORMAT_1.replace('format"":1', 'format"":2'), "format 2, and this markovsir reads format 1"),
        (FORMAT_1.replace('mean"":""51', 'mean"":""52'), "line 2 .* has been changed"),
        (FORMAT_1 + "=AVERAGE(B2:B3)\n", "line 5 is no row of a sweep"),
        (FORMAT_1.replace("\n", ",note\n"), "its columns are .* note"),
        (FORMAT_1[:-1] + ",note\n", "line 4 has cells that the header does not name"),
    ],
    ids=lambda text: ascii(text[-20:]),
)
def test_what_a_sweep_did_not_write_is_never_overwritten(path, text, message):
    path.write_bytes(text.encode())
    with pytest.raises(ms.InvalidData, match=message):
        small(path)
    assert path.read_bytes() == text.encode()


@pytest.mark.parametrize(
    "dialect",
    [
        {},
        {"encoding": "utf-8-sig"},
        {"encoding": "cp1252", "delimiter": ";"},
        {"encoding": "utf-16", "delimiter": "\t"},
        {"lineterminator": "\r", "quoting": csv.QUOTE_ALL},
    ],
    ids=str,
)
def test_a_file_that_a_spreadsheet_has_rounded_sorted_and_saved_loses_nothing(path, dialect):
    over = {"beta": ["3/7", 2, "β", 3]}
    table = sweep(SIR, "final_size", over, output=path)
    header, *rows = whole = rows_of(path)

    def as_shown(cell):
        try:
            return f"{float(cell):.3G}".replace(".", "," if dialect.get("delimiter") else ".")
        except ValueError:
            return {"3/7": "07-Mar", "True": "TRUE"}.get(cell, cell)

    shown = [[*map(as_shown, row), ""] for row in [header, *rows[2::-1]]]
    save(path, [*shown, [""] * len(header)], **dialect)
    same(sweep(SIR, "final_size", over, output=path, executor=(serial := Serial())), table)
    assert serial.solved == [{"beta": 3}]
    assert sorted(rows_of(path)) == sorted(whole)


@pytest.mark.parametrize("delimiter", [",", ";"])
def test_no_cell_is_a_formula_or_a_second_line(path, delimiter):
    over = {"scaling": ["=1+1", " @A1", "N;=2", "N\r\n=3", "\t-A1", '";"+4'], "beta": [-1, "-1/7", -math.inf]}
    table = sweep(SIR, "final_size", over, output=path)
    lines = path.read_text(encoding="utf-8").splitlines()
    assert len(lines) == 19
    cells = {cell.strip() for line in lines for cell in next(csv.reader([line], delimiter=delimiter))}
    assert {cell for cell in cells if cell.startswith(("=", "+", "-", "@"))} <= {"-1"}
    same(sweep(SIR, "final_size", over, output=path), table)


def test_a_second_sweep_on_the_file_is_refused_while_the_first_runs(path):
    class Meddling(Serial):
        def submit(self, *arguments):
            with pytest.raises(ms.InvalidData, match="another sweep is writing"):
                small(path)
            return super().submit(*arguments)

    small(path, Meddling())
    assert path.read_bytes() == FORMAT_1.encode()


@pytest.mark.skipif(os.name == "nt", reason="Windows lets no program replace a file that is open")
@pytest.mark.parametrize("meddle", [os.unlink, lambda path: save(path, rows_of(path), delimiter=";")])
def test_a_file_that_is_deleted_or_saved_midway_is_made_whole(path, meddle):
    class Meddling(Serial):
        def submit(self, *arguments):
            meddle(path)
            return super().submit(*arguments)

    small(path, Meddling())
    assert path.read_bytes() == FORMAT_1.encode()


def test_a_full_disk_is_named_and_leaves_whole_rows(path, monkeypatch):
    lines = FORMAT_1.encode().splitlines(keepends=True)

    class Small(io.FileIO):
        def write(self, data):
            if not (room := len(lines[0] + lines[1]) + 50 - self.tell()):
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data[:room])

    with monkeypatch.context() as full:
        full.setattr(output, "FileIO", Small)
        with pytest.raises(
            OSError, match=r"Cannot write '.*sweep\.csv'. No space left on device. Its rows are safe"
        ):
            small(path)
    assert path.read_bytes() == lines[0] + lines[1]
    small(path)
    assert path.read_bytes() == FORMAT_1.encode()


def test_a_path_that_cannot_be_written_is_refused_before_any_solve(path):
    serial = Serial()
    with pytest.raises(FileNotFoundError, match="Its folder does not exist"):
        small(path / "inner.csv", serial)
    with pytest.raises(OSError, match="It is a folder"):
        small(path.parent, serial)
    assert not serial.solved

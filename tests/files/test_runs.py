"""Simulator output, in the layouts of real tools and as people save it."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from folders import SHARED
from hypothesis import given
from hypothesis import strategies as st

import markovsir as ms
from markovsir.files import cells
from markovsir.files.model_columns import Vocabulary
from markovsir.files.runs import as_runs

OUTPUT = SHARED / "simulator-output"
needs_shared = pytest.mark.skipif(not OUTPUT.is_dir(), reason="the sample output in ../shared is absent")

TIDY = "run,time,S,I,R\n1,0,9,1,0\n1,0.5,8,2,0\n1,1.25,8,0,2\n2,0,9,1,0\n2,0.75,9,0,1\n"
ROWS = [[1, 0, 9, 1, 0], [1, 0.5, 8, 2, 0], [1, 1.25, 8, 0, 2], [2, 0, 9, 1, 0], [2, 0.75, 9, 0, 1]]
HEADER, BODY = TIDY.split("\n", 1)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, columns=None):
    Path("runs.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return ms.read_runs("runs.csv", columns)


def rows(frame):
    return frame.to_numpy().tolist()


def each_line(change, text=TIDY):
    return "".join(change(line) + "\n" for line in text.splitlines())


def european(text):
    return text.replace(",", ";").replace(".", ",")


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return data.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


@needs_shared
class TestElevenLayouts:
    """The facts are those of the README beside the files."""

    SIZES = (
        *(*[1] * 10, *[2] * 5, *[3] * 4, 4, 6, 7, 9, 11, 13, 15, 17),
        *(20, 20, 20, 21, 22, 22, 23, 23, 24, 25, 26, 29, 30),
    )
    GRID, EVENTS = (3.75, 13, 3.95), (3.197995, 12.829569, 4.85)
    NAMES = (
        *("tidy.csv", "netlogo-table.csv", "epimodel-write-csv.csv", "epimodel-write-csv2.csv"),
        *("siminf-trajectory.csv", "SIR-gillespy2.odf", "copasi-repeats.txt", "matlab-writematrix.csv"),
        *("julia-dataframe.csv", "gillespiessa-events.csv", "summary.csv"),
    )

    @staticmethod
    def resaved(data, how):
        text = data.decode()
        if how == "windows":
            return ("\ufeff" + "\r\n".join(text.splitlines())).encode("utf-16-le")
        separator = next(mark for mark in ";\t," if mark in text)
        table = [line.replace('"', "").split(separator) for line in text.splitlines()]
        if how == "xlsx":
            number = re.compile(r"-?\d+([.,]\d+)?")
            typed = [[float(c.replace(",", ".")) if number.fullmatch(c) else c for c in row] for row in table]
            return workbook(data=typed)
        width = max(map(len, table))
        lines = (";".join(row + [""] * (width - len(row))) for row in table)
        return re.sub(r"(?<=\d)\.(?=\d)", ",", "\r\n".join(lines)).encode("utf-8-sig")

    @pytest.mark.parametrize("how", ["as it is", "windows", "european spreadsheet", "xlsx"])
    @pytest.mark.parametrize("name", NAMES)
    def test_each_gives_the_facts(self, name, how):
        path = OUTPUT / name
        if how != "as it is":
            for file in path.iterdir() if path.is_dir() else [path]:
                copy = file.relative_to(OUTPUT)
                copy.parent.mkdir(exist_ok=True)
                copy.write_bytes(self.resaved(file.read_bytes(), how))
            path = name
        columns = {"matlab": ["run", "time", "S", "I", "R"], "julia": ["time", "S", "I", "R"]}
        runs = ms.read_runs(path, columns.get(name.split("-")[0]))
        if name == "summary.csv":
            size, duration, peak = runs.final_size, runs.duration, runs.peak
        else:
            size, peak = 30 - runs.groupby("run").S.last(), runs.groupby("run").I.max()
            duration = runs[runs.I == 0].groupby("run").time.first()
        assert tuple(sorted(size)) == self.SIZES
        facts = self.EVENTS if name in self.NAMES[-2:] else self.GRID
        assert (duration.mean(), duration.max(), peak.mean()) == pytest.approx(facts, rel=0, abs=5e-7)
        if facts == self.GRID:
            assert rows(runs) == rows(pd.read_csv(OUTPUT / "tidy.csv"))

    def test_what_was_used_is_stated(self):
        attrs = ms.read_runs(OUTPUT / "epimodel-write-csv.csv").attrs
        assert attrs["columns"] == {"run": "sim", "time": "time", "S": "s.num", "I": "i.num", "R": "r.num"}
        assert (attrs["start_time"], attrs["source"]) == (1, str(OUTPUT / "epimodel-write-csv.csv"))
        assert "'num', 'si.flow'" in attrs["notes"][0]
        assert "shifted" in attrs["notes"][1]


SAME_RUNS = {
    "plain": TIDY,
    "no last line end": TIDY.strip(),
    **{name: TIDY.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{name: f"Épidémie\n{TIDY}".encode(name) for name in ("cp1252", "mac-roman")},
    **{repr(end): TIDY.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,,,\n", "\n  \n")},
    **{repr(mark): TIDY.replace(",", mark) for mark in (";", "\t", "|", " ", ", ", " , ", "   ", " \t")},
    "decimal commas": european(TIDY),
    "decimal commas and tabs": european(TIDY).replace(";", "\t"),
    "decimal commas and spaces": european(TIDY).replace(";", " "),
    "quoted decimal commas": re.sub(r"(\d)\.(\d+)", r'"\1,\2"', TIDY),
    "declared separator": "sep=;\n" + european(TIDY),
    "aligned": each_line(lambda line: "".join(cell.rjust(8) for cell in line.split(",")) + " "),
    "all quoted": re.sub(r"[\w.]+", r'"\g<0>"', TIDY),
    "upper case": TIDY.upper(),
    "lower case": TIDY.lower(),
    "words": "Replicate,Time (days),Susceptible,n_infected,Number recovered\n" + BODY,
    "functions": "run_id,t,S(t),I(t),R(t)\n" + BODY,
    "particles": "Run,Time,S.ParticleNumber,I.ParticleNumber,R.ParticleNumber\n" + BODY,
    "invisible characters": "run\u200b,\xa0time,S ,I,R\n" + BODY.replace("9", "9\xa0"),
    "titles": 'My S, I and R model\nMade on,2024-01-31\n\n"A ""quoted""\ntitle"\n' + TIDY,
    "a title of numbers": "2024\n" + TIDY,
    "many settings": "".join(f"setting {k},{k}\n" for k in range(60)) + TIDY,
    "comments": "# S, I, R = 9, 1, 0\n" + TIDY.replace("\n2,0,", '\n# run 2, "a, b, c, d, e, f\n2,0,'),
    "a commented header": "# " + TIDY.replace(",", " "),
    "the header again": TIDY.replace("\n2,0,", f"\n{HEADER}\n2,0,"),
    "a comment under it": TIDY.replace("R\n", "R\n# one\n").replace("\n2,0,", f"\n{HEADER}\n2,0,"),
    "a remark below": TIDY + "\nMade by my simulator 2.0\n",
    "a fenced block": f"```csv\n{TIDY}```\n",
    "empty columns": each_line(lambda line: f",{line},,"),
    "separators after the rows": f"{HEADER}\n" + each_line(lambda line: f"{line},", BODY),
    "row names without a heading": HEADER + "".join(f'\n"{k}",{r}' for k, r in enumerate(BODY.split())),
    "a column of remarks": f"{HEADER},remark\n" + BODY.replace("2,0\n", '2,0,"two,\nlines"\n'),
    "steps beside times": f"step,{HEADER}\n" + each_line(lambda line: f"7,{line}", BODY),
    "settings in columns": "n_runs,num_days,sim_id,step,S,I,R\n"
    + each_line(lambda line: f"2,9,{line}", BODY),
    "exponents": f"{HEADER}\n" + re.sub(r"[\d.]+", lambda n: f"{float(n[0]):.18e}", BODY),
    "three decimals": european(f"{HEADER}\n" + re.sub(r"[\d.]+", lambda n: f"{float(n[0]):.3f}", BODY)),
    "shuffled": "\n".join([HEADER, *(BODY.split()[k] for k in (4, 1, 3, 2, 0))]),
    "no runs": each_line(lambda line: line.partition(",")[2]),
    "gzip": gzip.compress(TIDY.encode("utf-16")),
    "bzip2": bz2.compress(TIDY.encode()),
    "xz": lzma.compress(TIDY.encode()),
    "zip": zipped(runs=TIDY),
    "xlsx": workbook(about=[["beta", 2], ["gamma", 1]], runs=[["Title"], [], HEADER.split(","), *ROWS]),
}


@pytest.fixture(params=["whole", "in pieces"])
def _either_way(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(cells, "_PIECE", 3)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("content", SAME_RUNS.values(), ids=SAME_RUNS)
def test_an_ordinary_file_gives_the_same_runs(content):
    runs = read(content)
    assert runs.dtypes.to_dict() == {"run": int, "time": float, "S": int, "I": int, "R": int}
    assert rows(runs) == ROWS


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("cp1252", "Windows-1252"),
        ("titles", "3 lines above"),
        ("comments", "1 line of comment"),
        ("the header again", "1 line with the header again"),
        ("a remark below", "1 line of words below"),
        (r"'\n\n'", "5 blank lines"),
        ("steps beside times", "Ignored 'step'"),
        ("shuffled", "were sorted"),
        ("no runs", "wherever time starts again"),
        ("xlsx", "the sheet 'runs', and not 'about'"),
    ],
)
def test_every_choice_is_noted(name, note):
    assert note in " ".join(read(SAME_RUNS[name]).attrs["notes"])


def test_a_plain_file_needs_no_notes():
    columns = {name: name for name in HEADER.split(",")}
    assert read(TIDY).attrs == {"source": "runs.csv", "columns": columns, "start_time": 0, "notes": []}


class TestColumns:
    @pytest.mark.parametrize(
        ("content", "columns"),
        [
            (BODY, HEADER.split(",")),
            (BODY, HEADER),
            ("Title\n" + european(BODY), HEADER),
            ("Results, 2024\n" + BODY, HEADER),
            ("My results\n" + BODY.replace(",", " "), HEADER),
            ("a,b,c,d,e\n" + BODY, HEADER),
            ("0,1,2,3,4\n" + BODY, dict(enumerate(HEADER.split(",")))),
            ("0,1,2,3,4\n" + BODY, HEADER),
            ("run,time,I,S,R\n" + BODY, HEADER),
            (each_line(lambda line: f"7,{line}", BODY), [None, *HEADER.split(",")]),
            ("run,time,x,y,R\n" + BODY, {"x": "S", "y": "I"}),
            ("run,time,x,y,R\n" + BODY, {"S": "x", "I": "y"}),
            ("run,time,I,S,R\n" + BODY, {"I": "S", "S": "I"}),
            (f"E,{HEADER}\n" + each_line(lambda line: f"7,{line}", BODY), {"E": None}),
        ],
    )
    def test_they_can_be_named(self, content, columns):
        runs = read(content, columns)
        assert (",".join(runs), rows(runs)) == (HEADER, ROWS)

    @pytest.mark.parametrize(
        ("content", "columns", "cause"),
        [
            (BODY, None, "It has no header. Name its 5 columns"),
            ("timestamp,value1\n0,1\n", None, "Its headings are 'timestamp', 'value1'"),
            ("run,S,I\n1,9,1\n", None, "cannot find a column for time"),
            ("time,infected,infectious\n0,1,1\n", None, "'infected' (column 2) and 'infectious' (column 3)"),
            ("i,time,infected\n0,1,1\n", None, "could be I"),
            ("time,I,I\n0,1,1\n", None, "could be I"),
            ("time,infected (%),new infected,not infected,I'\n0,1,1,1,1\n", None, "cannot find any of"),
            (BODY, ["time", "S"], "has 5 columns, but columns names 2"),
            (BODY, "run,tim,S,I,R", "Did you mean 'time'"),
            (BODY, "run,time,S,S,R", "'S' to more than one"),
            (TIDY, {"sus": "S"}, "has no column 'sus'"),
            (TIDY, 5, "a list of names or a dict"),
        ],
    )
    def test_they_are_never_guessed(self, content, columns, cause):
        with pytest.raises(ms.InvalidData, match=re.escape(cause)):
            read(content, columns)

    def test_a_model_has_its_own_compartments(self):
        frame = pd.DataFrame({"t": [0], "T": [1], "s_young": [2], "[Ill]": [3], "N": [6]})
        runs = as_runs(frame, Vocabulary(("S_young", "Ill", "T"))).frame
        assert runs.to_dict("records") == [{"run": 1, "time": 0, "S_young": 2, "Ill": 3, "T": 1}]


@pytest.mark.parametrize("written", ["inf", "Inf", "+Infinity", "∞"])
@pytest.mark.parametrize("dialect", [str, european])
def test_a_time_or_a_duration_may_be_infinite(written, dialect):
    times = read(dialect(TIDY.replace("1.25", written)))["time"]
    assert times.tolist() == [0, 0.5, np.inf, 0, 0.75]
    assert read(dialect(f"duration\n{written}\n0.5\n"))["duration"].tolist() == [np.inf, 0.5]
    assert rows(read(dialect(f"run,t,inf\n1,{written},0\n2,{written},0\n"))) == [
        [1, np.inf, 0],
        [2, np.inf, 0],
    ]
    with pytest.raises(ms.InvalidData, match="line 4, column 'time': time must be a number"):
        read(dialect(TIDY.replace("1.25", "-inf")))


class TestBadFiles:
    @pytest.mark.parametrize(
        "cell", ["", "NA", "nan", "inf", "-1", "1.5", "1e30", "#N/A", "True", "2 people"]
    )
    @pytest.mark.parametrize(("name", "line"), [("plain", 3), ("titles", 8), (r"'\n\n'", 5), ("comments", 4)])
    def test_a_bad_count_gives_its_line(self, name, line, cell):
        with pytest.raises(ms.InvalidData) as error:
            read(SAME_RUNS[name].replace("0.5,8,2", f"0.5,8,{cell}"))
        found = f"not {cell!r}" if cell else "but it is missing"
        assert (
            str(error.value)
            == f"runs.csv, line {line}, column 'I': I must be a whole number from 0 up, {found}."
        )

    @pytest.mark.parametrize(
        ("content", "cause"),
        [
            ("", "runs.csv is empty"),
            (HEADER, "has no rows"),
            (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is not a text file"),
            (gzip.compress(TIDY.encode())[:-12], "cut short"),
            (TIDY.encode("utf-16")[:-1], "cut short"),
            (SAME_RUNS["xlsx"][:-50], "cut short"),
            (b"\xd0\xcf\x11\xe0 and no more", "as a workbook"),
            (zipped(a=TIDY, b=TIDY), "several files"),
            (BODY + TIDY, "rows of numbers above its header in line 6"),
            ("time birth rate S I seed\n0 1 9 1 7\n", "line 2: there are fewer than 6 values"),
            (TIDY[:-5], "line 6, column 'I'"),
            (TIDY.replace("0.5", "0,5"), "line 3: there is a value in column 6"),
            (TIDY + "2,1,9,0,1\n" * 99 + "2,1,5,9,0,1\n", "line 106: there is a value in column 6"),
            ("run,duration\n1,0,5\n2,1,25\n", "line 2: there is a value in column 3"),
            (TIDY.replace("0.5", '"0.5'), "quotation mark"),
            (TIDY.replace("\n2,0.75", "\n,0.75"), "line 6, column 'run'"),
            (TIDY.replace("0.75", "soon"), "line 6, column 'time': time must be a number, not 'soon'"),
            (SAME_RUNS["a column of remarks"].replace("9,0,1", "9,0,x"), "line 7, column 'R'"),
            (workbook(a=[[], ["time", "I"], [0, 1], [], [1, -1]]), "runs.csv, row 5, column 'I'"),
            (TIDY + BODY.replace("0.5,8,2", "0.5,9,0"), "line 8: run 1 has other counts at the same time"),
            ("time,I\n0,1\n2,0\n1,2\n", "line 4, column 'time': time goes back from 2 to 1"),
            ("world,time,I\n1,0,1\n2,0,1\n1,1,0\n2,1,2\n", "line 3: the start is given twice"),
            ("run,time,I\n1,0,1\n2,-1,2\n", "line 3, column 'time': time must be 0 or more"),
            ("run,final_size\n1,5\n2,7\nTotal,12\n", "line 4, column 'run'"),
            ("run,final_size\n1,5\nMean,5\n", "line 3, column 'run'"),
            ("run,final_size\n1,5\n2,7\n1,6\n", "line 4, column 'run': run 1 already has a row"),
            ("duration\n1\n-2\n", "line 3, column 'duration': duration must be 0 or more"),
            ("final_size\n1\n2\nno outbreak\n", "line 4"),
        ],
    )
    @pytest.mark.usefixtures("_either_way")
    def test_the_cause_is_named(self, content, cause):
        with pytest.raises(ms.InvalidData, match=re.escape(cause)):
            read(content)

    @pytest.mark.parametrize(
        ("source", "cause"), [("no.csv", "no.csv cannot be opened"), (".", "no table"), ([1], "not [1]")]
    )
    def test_what_is_no_file(self, source, cause):
        with pytest.raises(ms.InvalidData, match=re.escape(cause)):
            ms.read_runs(source)

    def test_a_huge_file_is_refused_unread(self):
        with open("huge.csv", "wb") as file:
            file.truncate(2 * 10**9 + 1)
        with pytest.raises(ms.TooLarge, match="2,000 MB"):
            ms.read_runs("huge.csv")

    @pytest.mark.parametrize("pack", [lambda text: gzip.compress(text.encode()), lambda text: zipped(a=text)])
    def test_the_limit_is_on_the_unpacked_size(self, monkeypatch, pack):
        monkeypatch.setattr(cells, "LARGEST_TABLE", 1000)
        with pytest.raises(ms.TooLarge):
            read(pack(TIDY * 100))

    @given(
        st.lists(st.tuples(st.integers(0, len(TIDY)), st.sampled_from([*',;"\n#. -\t', "", "x"])), max_size=6)
    )
    def test_damage_gives_only_our_error(self, edits):
        text = TIDY
        for position, new in edits:
            text = text[:position] + new + text[position + 1 :]
        try:
            runs = read(text)
        except ms.InvalidData as error:
            runs = error
        assert "runs.csv" in str(runs) if isinstance(runs, Exception) else runs.notna().all(axis=None)


class TestRunsAndTimes:
    def test_a_shared_first_row_is_time_zero(self):
        runs = read("run,time,I\n1,5,1\n1,7,0\n2,5,1\n2,6,0\n")
        assert (runs.time.tolist(), runs.attrs["start_time"]) == ([0, 2, 0, 1], 5)

    @pytest.mark.parametrize("firsts", [("1,1,2", "2,1,0"), ("1,0.5,2", "2,0.25,2")])
    def test_runs_without_their_start_keep_their_times(self, firsts):
        runs = read("\n".join(["run,time,I", *firsts]))
        assert runs.time.tolist() == [float(row.split(",")[1]) for row in firsts]
        assert (runs.attrs["start_time"], "not shifted" in runs.attrs["notes"][0]) == (0, True)

    def test_events_at_one_time_keep_their_order(self):
        runs = read("run,time,I\n2,0,1\n1,0,1\n2,1,2\n1,1,0\n2,1,3\n2,1,2\n")
        assert runs.I.tolist() == [1, 0, 1, 2, 3, 2]

    @pytest.mark.parametrize("labels", [["a", "b"], [2**63 + 1, 2**63 + 2], [2**70, 2**70 + 1], [-1, 0]])
    def test_runs_keep_their_labels(self, labels):
        assert read("run,peak\n{1},1\n\n{0},2\n".format(*labels)).run.tolist() == labels

    @pytest.mark.parametrize(
        ("content", "expected"),
        [
            ("Final size\n3\n1\n", {"run": [1, 2], "final_size": [3, 1]}),
            ("duration\n0,5\n1,25\n3\n", {"run": [1, 2, 3], "duration": [0.5, 1.25, 3]}),
            ("run,peak,duration\n2,4,1\n1,3,2\n", {"run": [1, 2], "duration": [2, 1], "peak": [3, 4]}),
        ],
    )
    def test_one_row_for_each_run(self, content, expected):
        assert read(content).to_dict("list") == expected

    @pytest.mark.parametrize("paths", [{"times": [0, 1, 2]}, {"events": True}])
    def test_our_own_simulator_is_read_back(self, paths):
        simulated = ms.SIR(20, beta=2).simulate(30, rng=1, **paths).paths
        pd.testing.assert_frame_equal(read(simulated.to_csv()), simulated, rtol=1e-12, atol=0)

    def test_a_row_leads_back_to_its_line(self):
        read(SAME_RUNS["shuffled"])
        runs = as_runs("runs.csv", Vocabulary())
        assert [runs.where(k) for k in range(5)] == [f"runs.csv, line {line}" for line in (6, 3, 5, 4, 2)]
        assert str(runs.error(1, "S", "No.")) == "runs.csv, line 3, column 'S': No."

    def test_a_dataframe_is_left_as_it_was(self):
        frame = pd.DataFrame({"time": [1.0, 2.0], "I": [1, 0]}, index=pd.Index([7, 7], name="sim"))
        before, runs = frame.copy(), as_runs(frame, Vocabulary())
        runs.start_at_zero()
        assert (rows(runs.frame), runs.where(1)) == ([[7, 0, 1], [7, 1, 0]], "the DataFrame, row 7")
        runs.frame.iloc[0] = 5
        pd.testing.assert_frame_equal(frame, before)


class TestFolders:
    @pytest.fixture(autouse=True)
    def _files(self, _in_an_empty_folder):
        for k in (9, 10, 11):
            Path(f"run{k}.csv").write_text(f"time,I\n0,1\n1,{k}\n")
        Path("plot.png").write_bytes(b"\0")

    def test_files_are_runs_in_the_order_of_their_numbers(self):
        runs = as_runs(".", Vocabulary())
        assert rows(runs.frame[1::2]) == [[1, 1, 9], [2, 1, 10], [3, 1, 11]]
        assert runs.where(3, "I") == "run10.csv, line 3, column 'I'"
        assert "Did not read 'plot.png'." in runs.notes

    def test_runs_of_the_same_number_stay_apart(self):
        for k in (9, 10, 11):
            Path(f"run{k}.csv").write_text(TIDY)
        assert np.bincount(ms.read_runs(".").run).tolist() == [0, 3, 2, 3, 2, 3, 2]

    def test_all_have_the_same_columns(self):
        Path("run12.csv").write_text("time,S\n0,1\n")
        with pytest.raises(ms.InvalidData, match=r"run12\.csv has time, S, but run9\.csv has time, I"):
            ms.read_runs(".")

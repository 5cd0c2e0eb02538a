"""The commands that read data: validate and fit."""

import csv
import io
import json
import math
import os
from pathlib import Path

import pytest
from commands import is_refused
from folders import SHARED

import markovsir as ms
from markovsir.cli import validating
from markovsir.validation import report

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the published data are not in ../shared")

MODEL = ms.SIR(10, beta=2)
VALIDATE = "validate sir --population 10 --beta 2"
#: With one susceptible each, 3 of 10 are infected: the estimate of p is 0.3.
PAIRS = "susceptible,infected,cases,households\n1,1,0,7\n1,1,1,3\n"
#: Of 10 infectives, 4 are left at time 1: exp(-gamma) is estimated as 0.4.
DECAY = "time,S,I,R\n0,0,10,0\n1,0,4,6\n"


def write_sizes(model, name="sizes.csv"):
    sizes = model.simulate(300, rng=1).final_size
    Path(name).write_text("".join(f"{size}\n" for size in ["final_size", *sizes]))
    return sizes


class TestValidate:
    def test_a_pass_is_the_librarys_in_each_format(self, ask, ask_json, ask_csv, run):
        write_sizes(MODEL)
        command, report = (
            f"{VALIDATE} --data sizes.csv --alpha 1/100",
            ms.validate(MODEL, paths="sizes.csv", alpha=0.01),
        )
        assert ask(f"{command} --plot check.svg") == f"{report}\n"
        assert "<svg" in Path("check.svg").read_text("utf-8")
        assert ask_json(command).items() >= report.to_dict().items()
        status, out, err = run(f"{command} --format csv")
        assert [float(row["pvalue"]) for row in csv.DictReader(io.StringIO(out))] == [
            t.pvalue for t in report.tests
        ]
        assert (status, "Read sizes.csv" in err) == (0, True)

    def test_a_failure_has_status_1_and_is_still_written(self, run):
        write_sizes(MODEL.replace(beta=5))
        assert run(f"{VALIDATE} --data sizes.csv --output verdict.json") == (1, "", "")
        verdict = json.loads(Path("verdict.json").read_text(), parse_constant=pytest.fail)
        assert (verdict["passed"], verdict["diagnosis"][0]["name"]) == (False, "parameter")

    def test_an_impossible_run_has_a_row(self, run):
        Path("sizes.csv").write_text("final_size\n3\n11\n")
        status, out, _ = run(f"{VALIDATE} --data sizes.csv --format csv")
        (row,) = csv.DictReader(io.StringIO(out))
        assert (status, row["test"], row["passed"], "11" in row["detail"]) == (1, "impossible", "False", True)

    def test_a_crash_is_not_a_verdict(self, run, monkeypatch):
        monkeypatch.setattr(validating, "validate", lambda *_, **__: 1 / 0)
        status, _, err = run(f"{VALIDATE} --data sizes.csv")
        assert (status, "ZeroDivisionError" in err) == (70, True)

    def test_the_verdict_stands_without_a_plot(self, run):
        Path("peaks.csv").write_text("peak\n1\n3\n1\n")
        model = "seir --population 2000 --beta 2 --sigma 1"
        status, out, err = run(f"validate {model} --data peaks.csv --plot check.png --max-minutes 0.005")
        assert (status, out[:6], "plot was not made" in err) == (0, "PASSED", True)
        assert not Path("check.png").exists()

    @pytest.mark.parametrize(
        "columns", ["-,final_size", "'a,b=c=final_size'", "'a,b=c=final_size' --columns peak=-"]
    )
    def test_columns(self, ask_json, columns):
        Path("sizes.csv").write_text('peak,"a,b=c"\n1,1\n2,4\n')
        read = ask_json(f"{VALIDATE} --data sizes.csv --columns={columns}")["columns"]
        assert (read["final_size"], "peak" in read) == ("a,b=c", "-" not in columns)

    def test_a_heading_cannot_drive_the_terminal(self, run):
        Path("sizes.csv").write_text("final_size,\x1b[31m[red]x\n1,1\n4,2\n")
        for format in ("table", "csv", "json"):
            status, out, err = run(f"{VALIDATE} --data sizes.csv --format {format}")
            assert (status, "\x1b" in out + err, "[red]x" in out + err) == (0, False, True)

    @pytest.mark.parametrize(
        ("options", "words"),
        [
            ("", "Missing option '--data'"),
            ("--data nothing.csv", "nothing.csv cannot be opened"),
            ("--data sizes.csv --data sizes.csv", "takes one path"),
            ("--data sizes.csv --output ./sizes.csv", "would replace the data"),
            ("--data sizes.csv --alpha 5", "between 0 and 1"),
            ("--data sizes.csv --seed -1", "seed must be"),
            ("--data sizes.csv --columns a=S,I", "'I' needs both"),
            ("--data sizes.csv --columns a=S,a=I", "'a' twice"),
            ("--data sizes.csv --columns time,S", "but --columns names 2"),
            ("--data sizes.csv", "line 3"),
        ],
    )
    def test_bad_input(self, run, options, words):
        Path("sizes.csv").write_text("final_size\n3\n-1\n")
        is_refused(run(f"{VALIDATE} {options}"), words)
        assert Path("sizes.csv").read_text() == "final_size\n3\n-1\n"

    @pytest.mark.slow
    @needs_shared
    def test_every_layout_passes(self, run):
        columns = {
            "matlab-writematrix.csv": "run,time,S,I,R",
            "julia-dataframe.csv": "value1=S,value2=I,value3=R",
        }
        layouts = [path for path in (SHARED / "simulator-output").iterdir() if path.suffix != ".md"]
        assert len(layouts) == 11
        for path in layouts:
            naming = f"--columns {columns[path.name]}" if path.name in columns else ""
            outcome = run(f"validate sir --population 30 --beta 2 --data '{path}' {naming} --format csv")
            assert outcome.status == 0, outcome


class TestFit:
    def test_households_need_no_values(self, ask, ask_json, run):
        Path("pairs.csv").write_text(PAIRS)
        command = "fit reed-frost --data pairs.csv --free p --confidence 0.9"
        found = ask_json(f"{command} --expected")

        def loglik(p):
            return 3 * math.log(p) + 7 * math.log(1 - p)

        assert (found["data"], found["parameters"]["population"]) == ("households", 2)
        assert found["estimates"]["p"] == pytest.approx(0.3, rel=1e-6, abs=0)
        assert found["aic"] == pytest.approx(2 - 2 * loglik(0.3), rel=1e-10, abs=0)
        assert [2 * (loglik(0.3) - loglik(p)) for p in found["intervals"]["p"]] == pytest.approx(
            [2.705543] * 2, rel=1e-6, abs=0
        )
        assert found["expected"]["expected"] == pytest.approx([7, 3], rel=1e-6, abs=0)
        assert run(f"{command} --format csv").out.split()[1] == "p,{},{},{}".format(
            found["estimates"]["p"], *found["intervals"]["p"]
        )
        assert run(f"{command} --expected --format csv").out.startswith(
            "susceptible,infected,cases,observed,"
        )
        assert "90%" in ask(f"{command} --plot profile.svg")
        assert "<svg" in Path("profile.svg").read_text("utf-8")

    @pytest.mark.parametrize(
        "model", ["sir --beta 0", "stepped-sir --beta 0 --dt 1 --rule exponential", "decay.toml", "sir.toml"]
    )
    def test_counts_of_every_compartment_tell_the_population(self, ask_json, model):
        Path("decay.csv").write_text(DECAY)
        Path("decay.toml").write_text('[initial]\nS = 0\nI = 10\nR = 0\n[transitions]\n"I -> R" = "gamma*I"')
        Path("sir.toml").write_text('model = "sir"\nbeta = 0')
        found = ask_json(f"fit {model} --data decay.csv --free gamma")
        assert found["estimates"] == {"gamma": pytest.approx(-math.log(0.4), rel=1e-6, abs=0)}

    def test_a_start_is_found_that_the_model_takes(self, ask_json):
        Path("decay.csv").write_text(DECAY.replace("1,0,4", "30,0,4"))
        found = ask_json("fit stepped-sir --beta 0 --dt 30 --data decay.csv --free gamma")
        assert found["estimates"] == {"gamma": pytest.approx(0.6 / 30, rel=1e-6, abs=0)}

    def test_the_intervals_can_be_left_out(self, ask, ask_json, run):
        Path("few.csv").write_text("susceptible,infected,cases,households\n1,1,0,3\n1,1,1,1\n")
        command = "fit reed-frost --data few.csv --free p --no-intervals"
        found = ask_json(command)
        assert (found["estimates"], found["intervals"]) == ({"p": pytest.approx(1 / 4, rel=1e-6, abs=0)}, {})
        assert run(f"{command} --format csv").out.startswith("parameter,estimate\n")
        assert "low" not in ask(command)

    @pytest.mark.parametrize(
        ("text", "cause"),
        [
            ("susceptible,cases\n2,1\n", "column for infected: the model's is not used"),
            ("susceptible,infected,cases\n2,1,3\n", "leaves out the initial cases"),
            ("day,new_cases\n0,1\n1,3\n", "Try --observe 'new_cases=new(I)' --t0 -1."),
        ],
    )
    def test_data_that_no_naming_would_mend(self, run, text, cause):
        Path("wrong.csv").write_text(text)
        status, _, err = run("fit reed-frost --population 9 --data wrong.csv --free p")
        assert (status, cause in err) == (2, True)

    def test_kind_and_columns(self, ask_json):
        Path("pairs.csv").write_text("1 1 7\n1 1-1 3\n")
        found = ask_json(
            "fit greenwood --data pairs.csv --kind chains --columns susceptible,chain,households --free p"
        )
        assert found["estimates"]["p"] == pytest.approx(0.3, rel=1e-6, abs=0)

    def test_each_warning_is_one_line_on_standard_error(self, run):
        Path("pairs.csv").write_text(PAIRS)
        status, out, err = run("fit sir --data pairs.csv --free beta --free gamma --format json")
        assert (status, err.count("\n"), "out of --free" in err) == (0, 1, True)
        assert json.loads(out, parse_constant=pytest.fail)["intervals"]["beta"] == [0, "inf"]
        status, out, err = run("fit reed-frost --data pairs.csv --free p --bounds p=:0.2")
        assert (status, "on boundary  p" in out, "highest at 0.2" in err) == (0, True, True)

    @pytest.mark.parametrize(
        ("command", "words"),
        [
            ("reed-frost --data pairs.csv", "Missing option '--free'"),
            ("sir --data pairs.csv --free bet", "Did you mean 'beta'?"),
            ("sir --data pairs.csv --free gamma", "Missing option '--beta'"),
            ("sir --data pairs.csv --free beta --confidence 95", "such as 0.95"),
            ("sir --data pairs.csv --free beta --bounds beta=3", "LOW:HIGH"),
            ("sir --data pairs.csv --free beta --kind counts --population 5", "time"),
            ("sir --data pairs.csv --free beta --columns households=-,cases=-", "cannot find"),
            ("sir --data decay.csv --free beta --columns R=-", "Give the population"),
            ("sir --data tally.csv --free beta", "--columns 'n=households' or --columns 'n=-'"),
        ],
    )
    def test_bad_input(self, run, command, words):
        for name, text in {"pairs": PAIRS, "decay": DECAY, "tally": PAIRS.replace("households", "n")}.items():
            Path(f"{name}.csv").write_text(text)
        is_refused(run(f"fit {command}"), words)

    @pytest.mark.skipif(os.name != "posix", reason="makes a pipe")
    def test_a_pipe_is_not_read_twice(self, run):
        os.mkfifo("pipe")
        is_refused(run("fit reed-frost --data pipe --free p"), "Give --kind")

    @needs_shared
    @pytest.mark.parametrize(
        ("command", "data", "loglik"),
        [
            ("sir --population 261 --scaling none --free beta,gamma", "eyam", -40.5179923),
            ("reed-frost --free p", "colds-households", -802.419213),
            ("greenwood --free p", "colds-chains", -926.077166),
        ],
    )
    def test_published_data(self, ask_json, command, data, loglik):
        found = ask_json(f"fit {command} --data '{SHARED / 'data' / data}.csv'")
        assert found["loglik"] == pytest.approx(loglik, rel=0, abs=1e-6)


class TestEventLogs:
    #: One infective recovers after 0.5, and another after 1.5.
    LOG = "run,time,S,I,R\n1,0,0,1,0\n1,0.5,0,0,1\n2,0,0,1,0\n2,1.5,0,0,1\n"
    FIT = "fit sir --beta 1 --data log.csv --free gamma --no-intervals --format json"

    def test_a_log_is_recognised_and_the_flag_settles_it(self, run):
        Path("log.csv").write_text(self.LOG)
        status, out, err = run(self.FIT)
        assert (status, "read as a log of every event" in err, "--kind counts" in err) == (0, True, True)
        assert (json.loads(out)["data"], json.loads(out)["estimates"]) == (
            "events",
            {"gamma": pytest.approx(1, rel=1e-6, abs=0)},
        )
        assert run(f"{self.FIT} --kind events") == (0, out, "")
        status, out, err = run(f"{self.FIT} --kind counts")
        assert (json.loads(out)["estimates"], "--kind events" in err) == ({"gamma": "inf"}, True)

    def test_a_few_rows_on_whole_days_stay_counts_with_a_warning(self, run):
        Path("log.csv").write_text("time,S,I,R\n0,0,3,0\n3,0,2,1\n7,0,2,1\n14,0,1,2\n")
        _, out, err = run(self.FIT)
        assert (json.loads(out)["data"], "--kind events" in err) == ("counts", True)

    def test_the_report_has_the_start_of_the_data(self, ask):
        Path("decay.csv").write_text(DECAY)
        text = " ".join(ask("fit sir --beta 1 --data decay.csv --free gamma --no-intervals").split())
        assert ("infected=10," in text, "give it --infected 10." in text) == (True, True)

    def test_households_of_one_size_need_the_population(self, run, ask_json):
        Path("pairs.csv").write_text("cases,households\n0,7\n1,3\n")
        command = "fit reed-frost --data pairs.csv --free p --no-intervals"
        for kind in "", "--kind households":
            is_refused(run(f"{command} {kind}"), "Give the population")
        assert ask_json(f"{command} --population 2")["estimates"] == {
            "p": pytest.approx(0.3, rel=1e-6, abs=0)
        }


def test_the_verdict_is_written_before_a_slow_diagnosis_starts(run, monkeypatch, capsys):
    diagnose, seen = report.diagnose, []

    def watched(*arguments):
        found = diagnose(*arguments)
        seen.append(capsys.readouterr())
        return found

    monkeypatch.setattr(report, "_DISPLAY_SECONDS", 0)
    monkeypatch.setattr(report, "diagnose", watched)
    write_sizes(MODEL.replace(beta=5))
    status, out, _ = run(f"{VALIDATE} --data sizes.csv")
    assert (status, "- parameter: " in out) == (1, True)
    assert (seen[0].out.startswith("FAILED"), "FAILED" in seen[0].err) == (True, True)

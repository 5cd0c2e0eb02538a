"""The sweep command."""

import csv
import io
import json
import math
import os
import re
import signal
import socket
import tempfile
from decimal import Decimal
from fractions import Fraction
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from assertions import close
from commands import is_refused, started

import markovsir as ms
from markovsir.sweeps import schedulers

SWEEP = "sweep sir --population 6"
MODEL = ms.SIR(6, beta=2)
DECLARED = '[initial]\nS = 5\nI = 1\nR = 0\n[transitions]\n"S -> I" = "name*S*I/N"\n"I -> R" = "I"'


@pytest.fixture
def means(ask_json, solved):
    return lambda command: [row["mean"] for row in ask_json(command)["rows"]]


def test_a_grid_in_each_format(ask, ask_json, ask_csv, solved, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    command = f"{SWEEP} --over beta=0.1:0.3:0.1 --over gamma=1/7,2"
    points = [(beta, gamma) for beta in (0.1, 0.2, 0.3) for gamma in ("1/7", 2)]
    answer = ask_json(command)
    assert [(row["beta"], row["gamma"]) for row in answer["rows"]] == points
    found = [row["mean"] for row in answer["rows"]]
    assert found == close(ms.SIR(6, beta=beta, gamma=gamma).final_size().mean() for beta, gamma in points)
    assert "beta" not in answer["model"] + "".join(answer["parameters"])
    assert list(map(float, ask_csv(command)["mean"])) == found
    table = ask(f"{SWEEP} --over beta=1..50,0.123456789")
    assert (table.count("\n") > 50, "0.123456789" in table) == (True, True)
    assert not list(tmp_path.iterdir())


def test_every_form_of_value(means):
    model = ms.TuckwellWilliams(6, p=0.1, contacts=1, infectious_period=1)
    command = "sweep tuckwell-williams --population 6 --p 0.1 --question duration"
    assert means(
        f"{command} --over 'contacts=1..2,[1..3], [2,5],[2:1/4,6:0.75]' --over infectious-period=2,inf"
    ) == close(
        model.replace(contacts=contacts, infectious_period=period).duration().mean()
        for contacts in (1, 2, range(1, 4), [2, 5], {2: 0.25, 6: 0.75})
        for period in (2, math.inf)
    )
    assert means(f"{command} --infectious-period 1 --over groups=[2:1,3:2..4],[5:2]") == close(
        model.replace(contacts=None, groups=groups).duration().mean()
        for groups in ([(2, 1), (3, range(2, 5))], [(5, 2)])
    )
    assert means(f"{SWEEP} --beta 2 --over scaling=N-1,none") == close(
        MODEL.replace(beta=beta).final_size().mean() for beta in (2.4, 12)
    )


def test_names_change_together(means):
    slow, fast = means(f"{SWEEP} --over beta=2,4 --over gamma=1,2 --together gamma,beta --question duration")
    assert [slow, 2 * fast] == close([MODEL.duration().mean()] * 2)


def test_questions_with_arguments(means):
    command = f"{SWEEP} --over beta=2 --question"
    assert means(f"{command} peak --of R") == close([MODEL.peak("R").mean()])
    assert means(f"{command} time-to --reach I=3") == close([MODEL.time_to(I=3).mean()])
    assert means(f"{command} time-to --over I=2,3") == close(MODEL.time_to(I=k).mean() for k in (2, 3))
    assert means(f"{command} transient --times 1..2 --of S,R") == close(
        MODEL.transient([1, 2]).mean(name)[k] for k in (0, 1) for name in "SR"
    )


def test_a_model_file_may_lack_what_is_swept(means, ask_json):
    Path("sir.toml").write_text(DECLARED)
    assert means("sweep sir.toml --over name=2 --over I=2 --set S=4") == close(
        [MODEL.replace(infected=2).final_size().mean()]
    )
    answer = ask_json("sweep sir.toml --over name=2 --over I=3 --question time-to")
    assert (answer["name"], answer["parameters"]["initial"]["I"]) == ("sweep of time-to", 1)
    assert [answer["rows"][0]["mean"]] == close([MODEL.time_to(I=3).mean()])


def test_fractions_and_digits_are_within_their_bounds(ask_json, solved):
    command = f"{SWEEP} --over beta=1/7 --question duration"
    exact = ms.SIR(6, beta="1/7").duration(exact=True).mean()
    assert Fraction(ask_json(f"{command} --exact")["rows"][0]["mean"]) == exact
    (row,) = ask_json(f"{command} --digits 30")["rows"]
    assert abs(Fraction(Decimal(row["mean"])) - exact) <= row["mean_error"] < 1e-28


def test_failed_points_are_told_and_the_rest_go_on(run, solved):
    status, out, err = run(f"{SWEEP} --beta 2 --over 'scaling==1+1,N,\x1bc' --format csv")
    rows = list(csv.DictReader(io.StringIO(out)))
    assert [(row["mean"] == "", row["error"] == "") for row in rows] == [
        (True, False),
        (False, True),
        (True, False),
    ]
    assert (status, "\x1b" in out + err, rows[0]["scaling"][0]) == (0, False, "'")
    assert err.splitlines()[2:] == ["markovsir: 2 of 3 points failed."]
    status, out, err = run(f"{SWEEP} --beta 2 --over infected=6..20 --format json")
    answer = json.loads(out, parse_constant=pytest.fail)
    assert (answer["failed"], answer["rows"][1]["mean"], err.count("\n")) == (14, None, 11)
    assert "At infected = 7: infected=7 is more than population=6" in err
    assert run(f"{SWEEP} --beta 2 --over I=9 --question time-to").status == 0


def test_the_same_command_resumes_and_another_is_refused(ask, run, solved):
    command, file = f"{SWEEP} --over beta=1..3 --output grid.csv", Path("grid.csv")
    assert ask(command) == ""
    whole = file.read_bytes()
    file.write_bytes(whole[:-20])
    ask(command)
    assert ([point["beta"] for point in solved], file.read_bytes()) == ([1, 2, 3, 3], whole)
    assert ms.sweep(MODEL, "final_size", {"beta": [1, 2, 3]}, output=file)["mean"].notna().sum() == 3
    is_refused(run(f"{command} --gamma 2"), "from a different sweep")
    assert (len(solved), file.read_bytes()) == (4, whole)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--beta 2", "Missing option '--over'"),
        ("--over gamma=1,2", "Missing option '--beta'"),
        ("--over bet=1,2", "Is --over bet a misspelling?"),
        ("--beta 2 --over gama=1,2", "Did you mean 'gamma'?"),
        ("--over beta", "a name and a value"),
        ("--over beta=1 --over beta=2", "gives beta twice"),
        ("--over beta=1..3,2..4", "beta = 2 twice"),
        ("--over beta=1,,2", "between commas"),
        ("--over beta=[1,2", "between commas"),
        ("--over beta=1,nan", "must be a number"),
        ("--over beta=1:3", "needs a step"),
        ("--over beta=3:1:1", "beta must rise"),
        ("--over beta=0:1:1e-9", "at most 1,000,000"),
        ("--over beta=-1,-2", "0 or more, not -1"),
        ("--over beta=1,2 --over gamma=1 --together beta,gamma", "beta has 2 and gamma has 1"),
        ("--over beta=1,2 --together beta,beta", "none of them twice"),
        ("--over beta=1,2 --together beta,gamma", "A name in --together"),
        ("--over beta=1 --times 1", "--times is for --question transient"),
        ("--over beta=1 --question transient", "needs --times"),
        ("--over beta=1 --question time-to", "needs one goal"),
        ("--over beta=1 --question quasi-stationary", "never returns"),
        ("--over beta=1,2 --method fast --output grid.csv", "Every point failed"),
        ("--over beta=1 --output nowhere/grid.csv", "Its folder does not exist"),
    ],
)
def test_bad_input(run, solved, options, words):
    is_refused(run(f"{SWEEP} {options}"), words)
    assert not list(Path().iterdir())


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="uses signals")
@pytest.mark.parametrize("output", ["--output {}/grid.csv", ""], ids=["in the output", "in a temporary file"])
def test_ctrl_c_keeps_the_finished_rows(tmp_path, ask, solved, output):
    stalled = """if True:
        import sys, time
        from markovsir.cli import main
        from markovsir.sweeps import local_pool
        def solve(tasks, _):
            yield {0: tasks[0].solve(1)}
            print("saved", flush=True)
            while True:
                yield time.sleep(0.05) or {}
        local_pool.solve = solve
        sys.exit(main())
    """
    command = f"{SWEEP} --over beta=1..3"
    with started(
        f"{command} {output.format(tmp_path)}", python=("-c", stalled), TMPDIR=str(tmp_path)
    ) as process:
        assert process.stdout.readline() == "saved\n"
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=60)
    file = Path(re.search("The finished rows are in (.*);", err)[1])
    assert (process.returncode, list(file.parent.iterdir())) == (130, [file])
    ask(f"{command} --output {file}")
    assert (solved, pd.read_csv(file).beta.tolist()) == ([{"beta": 2}, {"beta": 3}], [1, 2, 3])


@pytest.mark.slow
def test_a_scheduler_solves_the_points(means, solved):
    from distributed import Scheduler, SpecCluster, Worker

    local = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    workers = {0: {"cls": Worker, "options": local | {"nthreads": 1, "local_directory": "."}}}
    with SpecCluster(workers, {"cls": Scheduler, "options": local}) as cluster:
        found = means(f"{SWEEP} --over beta=1,2 --scheduler {cluster.scheduler_address}")
    assert (found, solved) == (close(MODEL.replace(beta=beta).final_size().mean() for beta in (1, 2)), [])


def test_a_scheduler_that_does_not_answer_is_named(run, monkeypatch):
    monkeypatch.setattr(schedulers, "connected", partial(schedulers.connected, seconds=0.3))
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        is_refused(
            run(f"{SWEEP} --over beta=1 --scheduler {address} --output grid.csv"),
            "No Dask scheduler answered",
        )
    assert not list(Path().iterdir())

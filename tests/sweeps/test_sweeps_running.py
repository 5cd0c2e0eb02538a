"""Sweeps on this machine's cores, on executors and on Dask, and how they end when something is killed."""

import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import cloudpickle
import pandas as pd
import psutil
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats
from sweeping import SIR, SIRS, TW, Serial, sweep

import markovsir as ms
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Bar, Job
from markovsir.runtime import kernels
from markovsir.sweeps import local_pool, schedulers, worker

pytestmark = pytest.mark.slow

GRID = {"beta": [1, 2, 3, -1, 4, 5]}
#: A process that a test starts imports this copy of the package.
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(ms.__file__).parent.parent), "NUMBA_NUM_THREADS": "2"}


def doing(action):
    """SIR, but for `action(beta)` before each final size. Like a notebook's classes, it cannot be imported."""

    class SIR(ms.SIR):
        def final_size(self, **options):
            action(self.beta)
            return super().final_size(**options)

    return SIR(20, beta=2)


def hanging(folder, at):
    """The first process to come to that beta leaves its number in the file "hung", and never returns."""

    def hang(beta):
        if beta == at and not (folder / "hung").exists():
            (folder / "draft").write_text(str(os.getpid()))
            (folder / "draft").replace(folder / "hung")
            time.sleep(600)

    return doing(hang)


def until(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def running(*arguments, **keywords):
    with subprocess.Popen([sys.executable, *map(str, arguments)], env=ENVIRONMENT, **keywords) as process:
        try:
            yield process
        finally:
            process.kill()


def is_serial(table):
    assert_frame_equal(table, sweep(SIR, "final_size", GRID), check_exact=True)


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    monkeypatch.setattr(local_pool, "threads", lambda: 2)


@pytest.mark.parametrize(
    ("model", "question", "over", "arguments"),
    [
        (SIR, "final_size", GRID, {}),
        (SIR, "duration", {"population": [3, 4]}, {"exact": True}),
        (SIR, "peak", {"population": [3, 4]}, {"digits": 40}),
        (SIR, "peak", {"population": [1500]}, {}),
        (SIRS, "quasi_stationary", {"waning": [1, 2]}, {}),
        (TW, "transient", {"contacts": [2, stats.poisson(4)]}, {"times": [1, 3]}),
    ],
)
def test_the_cores_give_the_serial_table(model, question, over, arguments):
    table = ms.sweep(model, question, over, **arguments)
    assert_frame_equal(table, sweep(model, question, over, **arguments), check_exact=True)
    assert table.error[0:1].isna().all()


def test_points_run_side_by_side_with_a_core_each_and_a_lone_one_gets_all(tmp_path):
    def meet(beta):
        print("a worker's output must not get into its pipe", flush=True)
        (tmp_path / str(beta)).write_text(f"{kernels.threads()} {os.environ['OPENBLAS_NUM_THREADS']}")
        while beta < 3 and not (tmp_path / str(3 - beta)).exists():
            time.sleep(0.01)

    for betas in [1, 2], [3]:
        assert ms.sweep(doing(meet), "final_size", {"beta": betas}).error.isna().all()
    assert [(tmp_path / name).read_text() for name in "123"] == ["1 1", "1 1", "2 1"]


def test_points_that_do_not_fit_together_take_turns(tmp_path):
    """Each first holds its memory until the other's process is gone, so without turns neither would end."""

    def starts(beta):
        return [int(mark.suffix[1:]) for mark in tmp_path.glob(f"{beta}.*")]

    def hold(beta):
        (tmp_path / f"{beta}.{os.getpid()}").touch()
        held = b"x" * 300_000_000
        while len(starts(beta)) == 1 and all(map(psutil.pid_exists, starts(3 - beta))):
            time.sleep(0.01)
        del held

    local_pool.close_idle_workers()
    table = ms.sweep(doing(hold), "final_size", {"beta": [1, 2]}, max_memory="700MB")
    assert table["mean"].tolist() == sweep(SIR, "final_size", {"beta": [1, 2]})["mean"].tolist()
    assert [len(starts(1)), len(starts(2))] == [1, 2]


def test_a_point_whose_process_dies_gets_one_more_try(tmp_path):
    def die(beta):
        if beta == 2 or (beta == 3 and not (tmp_path / "died").exists()):
            (tmp_path / ("died" if beta == 3 else "doomed")).touch()
            os._exit(9)

    table = ms.sweep(doing(die), "final_size", {"beta": [1, 2, 3]})
    assert table["mean"].isna().tolist() == [False, True, False]
    assert table.error[1].startswith("WorkerDied: The process that solved this point ended with status 9.")


def test_the_warnings_of_workers_reach_the_caller_once(capfd):
    local_pool.close_idle_workers()  # A new worker has the standard error that is captured here.
    model = doing(lambda beta: warnings.warn(f"above 2: {beta > 2}", FutureWarning, stacklevel=1))
    with pytest.warns(FutureWarning) as caught:
        is_serial(ms.sweep(model, "final_size", GRID))
    assert sorted(str(each.message) for each in caught) == ["above 2: False", "above 2: True"]
    assert {each.filename for each in caught} == {__file__}
    assert capfd.readouterr().err == ""


def test_a_model_that_cannot_be_sent_says_so():
    lock = threading.Lock()
    table = ms.sweep(doing(lambda _: lock), "final_size", {"beta": [1]})
    assert "cannot pickle" in table.error[0]


def test_a_worker_that_cannot_start_ends_the_sweep(monkeypatch):
    for module in local_pool, worker:
        monkeypatch.setattr(module, "import_path", list)
    with pytest.raises(ChildProcessError, match="could not start"):
        ms.sweep(SIR, "final_size", GRID)


@pytest.mark.parametrize(
    "ending",
    [
        subprocess.Popen.kill,
        pytest.param(
            lambda script: os.killpg(script.pid, signal.SIGINT),
            marks=pytest.mark.skipif(os.name == "nt", reason="Windows has no process groups to signal"),
            id="ctrl-c",
        ),
    ],
)
def test_a_script_that_is_stopped_leaves_no_process_and_resumes_with_each_row_once(tmp_path, ending):
    (tmp_path / "model").write_bytes(cloudpickle.dumps(hanging(tmp_path, at=3)))
    (tmp_path / "script.py").write_text(
        "import pickle, signal, markovsir as ms\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "print('no guard', flush=True)\n"
        f"ms.sweep(pickle.load(open('model', 'rb')), 'final_size', {GRID}, output='out.csv')\n"
    )
    path, pipes = tmp_path / "out.csv", dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    with running("script.py", cwd=tmp_path, start_new_session=True, text=True, **pipes) as script:
        until(lambda: (tmp_path / "hung").exists() and path.read_text().count("\n") == 6)
        workers = psutil.Process(script.pid).children(recursive=True)
        ending(script)
        out, err = script.communicate(timeout=100)
    until(lambda: all(map(is_gone, workers)))
    assert out == "no guard\n"
    assert err.count("KeyboardInterrupt") == err.count("Traceback") <= 1

    is_serial(ms.sweep(SIR, "final_size", GRID, output=path, executor=(serial := Serial())))
    assert serial.solved == [{"beta": 3}]
    assert sorted(pd.read_csv(path).beta) == sorted(GRID["beta"])


@pytest.mark.parametrize(
    "make",
    [lambda: ThreadPoolExecutor(3), lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))],
)
def test_the_standard_executors_give_the_serial_table_and_stay_open(make):
    with make() as executor:
        is_serial(ms.sweep(SIR, "final_size", GRID, executor=executor))
        assert executor.submit(abs, -1).result() == 1


def test_a_point_on_an_executor_has_one_thread():
    seen, before = [], kernels.threads()
    sweep(doing(lambda _: seen.append(kernels.threads())), "final_size", {"beta": [1]})
    assert (seen, kernels.threads()) == ([1], before)


def test_ctrl_c_stops_the_points_of_a_thread_pool(monkeypatch):
    started, ended = [], []

    def endless(beta):
        with Job(Budget.of({}), "A test", Cost(1, 1, 0)) as job, ExitStack() as stack:
            stack.callback(ended.append, beta)
            started.append(beta)
            until(lambda: job.advance(0))

    def interrupt(bar, what, part):
        if started and threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt

    monkeypatch.setattr(Bar, "show", interrupt)
    with ThreadPoolExecutor(1) as executor:
        with pytest.raises(KeyboardInterrupt):
            ms.sweep(doing(endless), "final_size", GRID, executor=executor)
        executor.submit(abs, -1).result(timeout=50)
    assert started == ended == [1]


@pytest.mark.parametrize(
    "fault", [Future.cancel, lambda future: future.set_exception(BrokenExecutor("gone"))]
)
def test_an_executor_that_breaks_ends_the_sweep_and_blames_no_point(tmp_path, fault):
    class Breaking(Serial):
        def submit(self, *arguments):
            if len(self.solved) < 2:
                return super().submit(*arguments)
            fault(future := Future())
            return future

    with pytest.raises(BrokenExecutor, match="the same call resumes"):
        ms.sweep(SIR, "final_size", GRID, executor=Breaking(), output=tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").beta.tolist() == [1, 2]


def test_dask_gives_the_serial_table_even_when_a_worker_is_killed_and_says_when_its_scheduler_is(tmp_path):
    about = tmp_path / "scheduler.json"
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        about,
    ]
    alone = ["--no-nanny", "--nthreads", 1, "--local-directory", tmp_path]
    with ExitStack() as stack:
        background = stack.enter_context(ThreadPoolExecutor(1))
        scheduler = stack.enter_context(running("-m", "distributed.cli.dask_scheduler", "--port", 0, *local))
        workers = [
            stack.enter_context(running("-m", "distributed.cli.dask_worker", *local, *alone)) for _ in "12"
        ]
        until(lambda: about.exists() and about.read_text().rstrip().endswith("}"))

        def kill_midway(victim):
            until((tmp_path / "hung").exists)
            victim(int((tmp_path / "hung").read_text())).kill()

        def worker_of(pid):  # On Windows it is the child of a launcher.
            return next(one for one in workers if one.pid in (pid, psutil.Process(pid).ppid()))

        def sweep_until_the_scheduler_is_killed():
            with schedulers.connected(json.loads(about.read_text())["address"], seconds=3) as executor:
                executor._client.wait_for_workers(2, timeout=100)
                is_serial(ms.sweep(SIR, "final_size", GRID, executor=executor._client))

                killing = background.submit(kill_midway, worker_of)
                is_serial(ms.sweep(hanging(tmp_path, at=3), "final_size", GRID, executor=executor))
                killing.result()
                until(lambda: sum(one.poll() is None for one in workers) == 1)

                (tmp_path / "hung").unlink()
                background.submit(kill_midway, lambda _: scheduler)
                ms.sweep(hanging(tmp_path, at=3), "final_size", GRID, executor=executor)

        with pytest.raises(ConnectionError, match="went away"):
            sweep_until_the_scheduler_is_killed()
        assert scheduler.poll() is not None


def test_a_point_that_kills_its_worker_takes_no_other_with_it():
    """As Dask does, this executor blames the points that were queued on the worker too."""
    from distributed import KilledWorker

    class OneWorker(Serial):
        def __init__(self):
            super().__init__()
            self.seen = []

        def submit(self, function, task, over):
            self.seen.append(beta := task.changes["beta"])
            if beta == 2 or (beta == 3 and self.seen.count(3) == 1):
                (future := Future()).set_exception(KilledWorker("point", mock.Mock(address="there"), 3))
                return future
            return super().submit(function, task, over)

    table = ms.sweep(SIR, "final_size", {"beta": [1, 2, 3, 4]}, executor=(executor := OneWorker()))
    assert table["error"].str.startswith("KilledWorker").fillna(False).tolist() == [False, True, False, False]
    assert (table["mean"][2], executor.seen) == (SIR.replace(beta=3).final_size().mean(), [1, 2, 3, 4, 2, 3])


def test_a_scheduler_that_cannot_be_used_is_named(monkeypatch):
    def refused(address, message):
        with pytest.raises(ms.InvalidModel, match=message), schedulers.connected(address, seconds=0.3):
            pass

    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        refused(address, "No Dask scheduler answered")
        silent.listen()
        refused(address, "No Dask scheduler answered")
    refused(" ", "address is empty")
    refused("tcp://127.0.0.1:port", "not the address of a Dask scheduler")
    monkeypatch.setitem(sys.modules, "distributed", None)
    refused(address, r"dask\[distributed\]")

"""What only a process of its own can show: imports, encodings, pipes, the cache and Ctrl-C."""

import os
import signal
import sys

import pytest
from commands import COMMAND, started

SIZE = "final-size sir --population 1000 --beta 2"

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="uses signals and /dev")]


def finished(arguments, **settings):
    with started(arguments, **settings) as process:
        out, err = process.communicate(timeout=120)
    assert process.returncode == 0, err
    return out, err


def test_only_the_first_run_says_that_it_is_compiling(tmp_path):
    first, second = (finished(SIZE, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first[1].count("compiling") == 1
    assert second == (first[0], "")


def test_the_main_job_imports_nothing_heavy():
    _, err = finished(SIZE, python=("-X", "importtime", *COMMAND))
    imported = {line.rpartition("|")[2].strip() for line in err.splitlines()}
    assert "numpy" in imported
    assert not imported & {"pandas", "matplotlib", "scipy.stats", "sympy"}


def test_a_table_needs_no_unicode():
    out, _ = finished("time-to sir --population 9 --beta 2 --reach I=3", PYTHONIOENCODING="ascii")
    assert out.startswith("time until I >= 3\n")
    assert "####" in out


def test_dev_stdout_adds_to_the_file_that_the_shell_opened(tmp_path):
    log = tmp_path / "log"
    log.write_text("before\n")
    with log.open("a") as file:
        finished(f"{SIZE} --format csv --output /dev/stdout", stdout=file)
    assert log.read_text().startswith("before\nvalue,pmf")


def test_a_closed_pipe_is_quiet():
    with started("matrix sir --population 300 --beta 2") as process:
        assert process.stdout.readline().startswith("%%MatrixMarket")
        process.stdout.close()
        assert process.stderr.read() == ""
        assert process.wait(timeout=60) == 141


@pytest.mark.parametrize("population", [20, 3000], ids=["short job", "job in a worker thread"])
def test_ctrl_c_does_not_wait_for_the_compiler(tmp_path, population):
    stalled = """if True:
        import sys, time
        from numba.core import compiler
        from markovsir.cli import main
        compiler.compile_extra = lambda *_, **__: time.sleep(600)
        sys.exit(main())
    """
    peak = f"peak sir --population {population} --beta 2"
    with started(peak, python=("-c", stalled), NUMBA_CACHE_DIR=str(tmp_path)) as process:
        assert "compiling" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60) == ("", "markovsir: interrupted\n")
    assert process.returncode == 130


@pytest.mark.parametrize("as_script", [False, True], ids=["python -m", "script"])
def test_ctrl_c_during_the_imports_gives_no_traceback(tmp_path, as_script):
    # Python may not see a signal that comes just before a sleep until that has ended, so the sleeps are short.
    (tmp_path / "numpy.py").write_text(
        "import time; print('importing', flush=True)\nwhile True: time.sleep(0.01)"
    )
    script = tmp_path / "bin" / "markovsir"
    script.parent.mkdir()
    script.write_text("from markovsir.cli import main; main()")
    path = os.pathsep.join([str(tmp_path), *sys.path])
    with started(SIZE, python=(script,) if as_script else COMMAND, PYTHONPATH=path) as process:
        assert process.stdout.readline() == "importing\n"
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60) == ("", "markovsir: interrupted\n")
    assert process.returncode == 130


def test_another_program_keeps_its_own_ctrl_c():
    code = "import signal, markovsir; assert signal.getsignal(signal.SIGINT) is signal.default_int_handler"
    finished("markovsir", python=("-c", code))


def test_ctrl_c_while_writing_leaves_the_old_file_and_no_other(tmp_path):
    stalled = """if True:
        import sys, time
        from markovsir.cli import formats, main
        def stall(report):
            yield "value,"
            print("writing", flush=True)
            time.sleep(600)
        formats.as_csv = stall
        sys.exit(main())
    """
    output = tmp_path / "size.csv"
    output.write_text("whole")
    with started(f"{SIZE} --output {output}", python=("-c", stalled)) as process:
        assert process.stdout.readline() == "writing\n"
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=60) == 130
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]

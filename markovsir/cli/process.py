"""The command as a process: its exit status, its messages on standard error, and its end on Ctrl-C."""

import functools
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import suppress
from threading import Event
from typing import NoReturn

import click
from numba.core import event

from markovsir.cli import atomic_files, commands
from markovsir.cli.terminal import reworded, takes_ansi_codes, tell
from markovsir.errors import InvalidData, InvalidModel, TooLarge
from markovsir.jobs.running import cancellation
from markovsir.runtime import startup

#: Exit statuses. A crash does not use Python's usual 1, which here means a failed validation. 141 is what a
#: shell reports for a process that SIGPIPE has ended.
_BAD_INPUT, _CRASHED, _PIPE_CLOSED = 2, 70, 141
#: After Ctrl-C, a job has this many seconds to stop its workers and close its file.
_GRACE_SECONDS = 0.6
_SHOW_CURSOR = "\x1b[?25h"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    The command runs on another thread while this one waits. Inside the compiler, Ctrl-C would be seen late, or
    lost in a callback.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    pool, cancelled = ThreadPoolExecutor(1, "command"), Event()
    try:
        startup.finish()
        status = pool.submit(_run, list(sys.argv[1:] if arguments is None else arguments), cancelled)
        while not status.done():
            wait([status], timeout=0.1)
        pool.shutdown()
    except KeyboardInterrupt:
        _quit(pool, cancelled)
    return status.result()


def _run(arguments: list[str], cancelled: Event) -> int:
    cancellation.set(cancelled)
    command = commands.build()
    try:
        with (
            warnings.catch_warnings(),
            event.install_listener("numba:compile", _CompileNotice()),
            command.make_context("markovsir", arguments or ["--help"]) as context,
        ):
            tell_once = functools.cache(tell)  # Each copy of a model repeats its warnings.
            warnings.showwarning = lambda message, *_: tell_once(reworded(str(message)))
            command.invoke(context)
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        return _refuse(error.format_message())
    except (InvalidModel, InvalidData, TooLarge) as error:
        return _refuse(str(error))
    except MemoryError:
        return _refuse("Memory ran out. Try a smaller population, or a larger --tol.")
    except OSError as error:
        _abandon_standard_output()
        return _PIPE_CLOSED if atomic_files.is_closed_pipe(error) else _refuse(str(error))
    except CancelledError:
        return startup.INTERRUPTED
    except Exception:
        traceback.print_exc()
        return _CRASHED
    return 0


def _refuse(message: str) -> int:
    tell(f"error: {reworded(message)}")
    return _BAD_INPUT


def _abandon_standard_output() -> None:
    """Redirect standard output to the null device, so that Python's flush at exit does not fail again."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def _quit(pool: ThreadPoolExecutor, cancelled: Event) -> NoReturn:
    """Leave within a second. A normal exit would wait for the other threads, and a compiler cannot be stopped."""
    try:
        cancelled.set()
        with suppress(KeyboardInterrupt):
            wait([pool.submit(int)], _GRACE_SECONDS)  # This empty task runs once the command has ended.
        atomic_files.discard_unfinished()
        if takes_ansi_codes():
            sys.stderr.write(_SHOW_CURSOR)
        tell("interrupted")
    finally:
        os._exit(startup.INTERRUPTED)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Tells the user once that a kernel is being compiled.

    numba raises the event only for a kernel that is not cached.
    """

    _given = False

    def on_start(self, _: object) -> None:
        if not self._given:
            self._given = True
            tell("compiling the solver; later runs take it from the cache")

    def on_end(self, _: object) -> None:
        pass

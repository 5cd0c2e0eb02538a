"""The command as a process: its exit status, its messages on standard error, and its end on Ctrl-C."""

import io
import os
import re
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NoReturn

import click
from numba.core import event

from markovsir.cli import commands, files
from markovsir.cli.terminal import tell
from markovsir.errors import InvalidData, InvalidModel, TooLarge

#: The last two are what a shell reports of a process that SIGINT or SIGPIPE has ended.
_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141
_SHOW_CURSOR = "\x1b[?25h"
#: The library words its remedies in Python.
_AS_TYPED_HERE = {
    r"\bmath\.inf\b": "inf",
    r"\b(exact|events)=True": r"--\1",
    r"\b(digits|tol|stages)=(\d|inf)": r"--\1 \2",
    r"\bdigits=": "--digits",
    r"\b(method|rule)='([\w-]+)'": r"--\1 \2",
    r"\btime_to\((\w+=\d+)\)": r"time-to --reach \1",
    r"\btransient\(inf\)": "'transient --times inf'",
    r"\b(final|quasi|time)_(size|stationary|to)\(\)": r"'\1-\2'",
    r"\b(duration|peak|transient|simulate)\((times)?\)": r"'\1'",
    r"\bdeterministic\(\)": "Python's deterministic()",
    r"`\.probability`": "the probability",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status.

    This thread only waits. Inside the compiler, Ctrl-C would be seen late, or lost in a callback.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        pool = ThreadPoolExecutor(1, "command")
        status = pool.submit(_run, list(sys.argv[1:] if arguments is None else arguments))
        while not status.done():
            wait([status], timeout=0.1)
        pool.shutdown()
    except KeyboardInterrupt:
        _quit()
    return status.result()


def _run(arguments: list[str]) -> int:
    command = commands.build()
    try:
        with (
            event.install_listener("numba:compile", _CompileNotice()),
            command.make_context("markovsir", arguments or ["--help"]) as context,
        ):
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
        return _PIPE_CLOSED if isinstance(error, BrokenPipeError) else _refuse(str(error))
    return 0


def _refuse(message: str) -> int:
    for python, option in _AS_TYPED_HERE.items():
        message = re.sub(python, option, message)
    tell(f"error: {' '.join(message.split())}")
    return _BAD_INPUT


def _abandon_standard_output() -> None:
    """Python flushes it on exit, and would meet a closed pipe or a full disk again."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def _quit() -> NoReturn:
    """Leave at once. A normal exit would wait for the other threads, and a compiler cannot be stopped."""
    try:
        files.discard_drafts()
        if sys.stderr.isatty():
            sys.stderr.write(_SHOW_CURSOR)
        tell("interrupted")
    finally:
        os._exit(_INTERRUPTED)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the wait, once. numba raises the event only for a kernel that is not in its cache."""

    _given = False

    def on_start(self, _: object) -> None:
        if not self._given:
            self._given = True
            tell("compiling the solver; later runs take it from the cache")

    def on_end(self, _: object) -> None:
        pass

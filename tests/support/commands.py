"""Helpers for the tests of the command."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

COMMAND = ("-m", "markovsir")


@contextmanager
def started(arguments, python=COMMAND, stdout=subprocess.PIPE, **environment):
    with subprocess.Popen(
        [sys.executable, *python, *arguments.split()],
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
        # A test run in the background ignores Ctrl-C, and its children would too.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def is_refused(outcome, words):
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert words in outcome.err

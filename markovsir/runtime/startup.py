"""Ctrl-C in the command's first second, while Python imports the package and no code of the command has run.

Importing this changes nothing in any other program.
"""

import os
import signal
import sys
from typing import NoReturn

#: What a shell reports of a process that SIGINT has ended.
INTERRUPTED = 130


def finish() -> None:
    """From here on, Ctrl-C raises KeyboardInterrupt as usual."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _leave(*_: object) -> NoReturn:
    """Exit at once. Nothing needs cleaning up yet, and some libraries would turn an exception into an ImportError."""
    try:
        print("markovsir: interrupted", file=sys.stderr, flush=True)
    finally:
        os._exit(INTERRUPTED)


def _is_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module, which stands just before the arguments.
        return sys.orig_argv[-len(sys.argv) :][:1] in (["markovsir"], ["-mmarkovsir"])
    return os.path.basename(program).removesuffix(".exe") == "markovsir"


if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _leave)

"""A process that solves points, and its parent's handle on it.

A pool from `multiprocessing` would not do. It runs the user's script again, and loses all its points when
one process is stopped or dies.
"""

import math
import os
import pickle
import subprocess
import sys
import time
import warnings
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Thread
from typing import IO, Any, NamedTuple, NoReturn, cast

from markovsir.sweeps.rows import Result
from markovsir.sweeps.tasks import Task

#: A worker exits after this many seconds without a task.
_IDLE_SECONDS = 60

#: The worker ignores Ctrl-C, which the parent handles. Its arguments are the parent's `sys.path`, so that both
#: import the same code.
_PROGRAM = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[1:]; "
    "from markovsir.sweeps.worker import serve; serve()"
)
_GREETING = b"markovsir worker "
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class WorkerDied(RuntimeError):
    """The process ended without an answer."""


class Answer(NamedTuple):
    results: list[Result]
    #: The message and category of each warning, for the parent to issue under its own filters.
    warned: tuple[tuple[str, type[Warning]], ...] = ()


class Worker:
    """A process that solves one point at a time, and exits when its parent does."""

    def __init__(self) -> None:
        self.path = import_path()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, *self.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | dict.fromkeys(_ONE_THREAD, "1"),
            cwd=sys.prefix if os.name == "nt" else None,  # Windows deletes no folder that a process is in.
        )
        self._requests, self._replies = cast(list[IO[bytes]], [self._process.stdin, self._process.stdout])
        #: The process id of the interpreter, once it has started. On Windows, `_process` may be only a launcher.
        self._pid: int | None = None
        self._busy_at = math.inf

    @property
    def is_ready(self) -> bool:
        """Whether the process is alive, and not about to exit for being idle."""
        return self._process.poll() is None and time.monotonic() < self._busy_at + _IDLE_SECONDS - 5

    def solve(self, task: Task, threads: int) -> Answer:
        """Wait for the answer. `kill`, from another thread, ends the wait."""
        # Unlike pickle, cloudpickle can send a distribution or a model whose class was defined in a notebook.
        import cloudpickle  # type: ignore[import-untyped]

        try:
            request = cloudpickle.dumps((task, threads))
        except Exception as error:
            return Answer(task.failed(error))
        try:
            self._pid = self._pid or self._greeted()
            _send(request, self._requests)
            reply = pickle.load(self._replies)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise self._death() from None
        self._busy_at = time.monotonic()
        return Answer(task.failed(reply)) if isinstance(reply, Exception) else cast(Answer, reply)

    def memory(self) -> int:
        import psutil

        try:
            return psutil.Process(self._pid or self._process.pid).memory_info().rss
        except psutil.Error:
            return 0

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        """End the process and close its pipes. Call this only when no thread is waiting in `solve`."""
        self.kill()
        self._process.wait()
        for pipe in self._requests, self._replies:
            with suppress(OSError):
                pipe.close()

    def _greeted(self) -> int:
        """Read the worker's process id, skipping anything that Python's start-up code printed before it."""
        for line in self._replies:
            if line.startswith(_GREETING):
                return int(line.removeprefix(_GREETING))
        raise EOFError

    def _death(self) -> Exception:
        self.kill()
        status = self._process.wait()
        if self._pid is None and status == 1:  # Python exits with 1 after an uncaught exception.
            return ChildProcessError(
                f"A worker could not start with {sys.executable!r}; its own message is on standard error. "
                "Try executor=concurrent.futures.ThreadPoolExecutor(), which needs no new process."
            )
        return WorkerDied(
            f"The process that solved this point ended with status {status}. If the system ran out of "
            "memory, try a lower max_memory or a larger tol."
        )


def import_path() -> list[str]:
    return [os.path.abspath(folder) for folder in sys.path]


def serve() -> NoReturn:
    """The worker's main loop. It redirects standard input and output, so that no other code can use the pipes."""
    requests, replies = open(os.dup(0), "rb"), open(os.dup(1), "wb")  # noqa: SIM115
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)
    inbox: SimpleQueue[bytes] = SimpleQueue()
    Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    with suppress(Empty, OSError):
        replies.write(b"\n%b%d\n" % (_GREETING, os.getpid()))
        replies.flush()
        while True:
            _send(_answer(inbox.get(timeout=_IDLE_SECONDS)), replies)
    os._exit(0)


def _listen(requests: IO[bytes], inbox: SimpleQueue[bytes]) -> NoReturn:
    """Queue the requests. The pipe closes when the parent ends in any way, and the worker then exits at once."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        os._exit(0)


def _answer(request: bytes) -> Answer | Exception:
    try:
        task, threads = pickle.loads(request)
    except Exception as error:
        return pickle.UnpicklingError(str(error))
    with warnings.catch_warnings(record=True) as caught:
        results = task.solve(threads)
    return Answer(results, tuple((str(each.message), _built_in(each.category)) for each in caught))


def _built_in(category: type[Warning]) -> type[Warning]:
    """The nearest built-in base class of a warning, which the parent can surely unpickle."""
    return next(kind for kind in category.__mro__ if kind.__module__ == "builtins")


def _send(message: Any, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()

"""Running an admitted job: its threads, its progress bar, and its end on Ctrl-C."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextvars import ContextVar
from threading import Event
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np

from markovsir.arrays import Floats
from markovsir.errors import TooLarge
from markovsir.jobs.budget import Budget, TimeLimit, in_bytes
from markovsir.jobs.costs import Cost
from markovsir.runtime.kernels import STOP, WORK_DONE, threads

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")

#: A job shorter than this runs in the caller's thread, because starting threads would cost more than it saves.
_INLINE_SECONDS = 0.002
#: A single task needs a thread only so that Ctrl-C is seen. One shorter than this runs without a thread.
UNWATCHED_SECONDS = 0.02
_QUIET_SECONDS, _REPORT_SECONDS = 2.0, 0.01
#: A job is stopped when it has run for this multiple of its time limit, plus these seconds for compiling.
_OVERRUN_FACTOR, _COMPILE_SECONDS = 3, 60
#: The seconds between checks of the process's memory, and the bytes allowed for compiling and importing.
_MEMORY_SECONDS, _COMPILE_BYTES = 0.05, 300e6
#: The length of a `watch` array. It fills a cache line, so that threads do not write to the same one.
_WATCH_SIZE = 16

#: Ctrl-C reaches only the main thread. Jobs that another thread waits for end when its event here is set.
cancellation: ContextVar[Event] = ContextVar("cancellation")


class Job:
    """One solve, as a context. It is refused on creation if it costs more than the budget allows.

    Python sees Ctrl-C only between bytecodes, so kernels run in other threads while this one waits. On
    any exception it sets their `watch` to stop them.
    """

    def __init__(
        self, budget: Budget, what: str, cost: Cost, remedy: str = "", *, prepares: bool = False
    ) -> None:
        """`prepares` marks work, such as a search for states, that is needed before a solve knows its cost."""
        budget.admit(what, cost, remedy, is_solve=not prepares)
        self._budget, self._what, self._cost = budget, what, cost
        # The job's threads do not see the caller's context, so its time limit is kept here.
        self._time_limit = TimeLimit.current()
        self._paid_seconds: float | None = None
        self._is_in_symbols = not (budget.arithmetic.is_numeric or prepares)
        self._started = time.monotonic()
        self._done = self._report_due = 0.0
        self._memory_seen_at, self._least_memory = 0.0, math.inf
        self._pool: ThreadPoolExecutor | None = None
        self._bar = Bar(budget.progress)

    def __enter__(self) -> Self:
        self._report(0)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)
        self._bar.close(is_complete=error is None)

    def advance(self, work: float) -> None:
        """Report work done by a Python loop."""
        self._done += work
        if time.monotonic() > self._report_due:
            self._report(self._done)

    def check_memory(self, *amounts: float) -> None:
        """Raise TooLarge if these amounts, in bytes, add up to more than `max_memory`."""
        if sum(amounts) > self._budget.max_memory:
            raise TooLarge(
                f"{self._what} outgrew max_memory, which is {in_bytes(self._budget.max_memory)}. "
                "Try a larger tol, a smaller population, or a higher max_memory."
            )

    def check_seconds(self, seconds: float) -> None:
        """Raise TooLarge if the estimated seconds of the work so far exceed the time limit.

        They may include earlier jobs. What they grow by beyond this job's estimate is charged to `in_total`.
        """
        self._charge(seconds)
        if seconds > self._budget.max_seconds:
            raise TooLarge(
                f"{self._what} outgrew max_minutes, which is {self._budget.max_seconds / 60:.3g}. "
                "Try a larger tol, a smaller population, or a higher max_minutes."
            )

    def run(self, task: Callable[[Floats], T], *, is_quick: bool = False) -> T:
        """Call `task(watch)`."""
        if not is_quick and self._cost.seconds >= UNWATCHED_SECONDS:
            return self.run_all([task])[0]
        watch = np.zeros(_WATCH_SIZE)
        result = task(watch)
        self.advance(watch.item(WORK_DONE))
        return result

    def run_all(self, tasks: Sequence[Callable[[Floats], T]], *, is_quick: bool = False) -> list[T]:
        """Call each `task(watch)` in the thread pool, or in this thread if the tasks are known to be quick."""
        if is_quick or self._cost.seconds < _INLINE_SECONDS:
            return [self.run(task, is_quick=True) for task in tasks]
        watches = np.zeros((len(tasks), _WATCH_SIZE))
        self._pool = self._pool or ThreadPoolExecutor(threads(), "markovsir")
        try:
            futures = [self._pool.submit(task, watch) for task, watch in zip(tasks, watches, strict=True)]
            while True:
                finished, running = wait(futures, timeout=0.1, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if not running:
                    break
                self._report(self._done + watches[:, WORK_DONE].sum())
        finally:
            watches[:, STOP] = 1
        self.advance(watches[:, WORK_DONE].sum())
        return [future.result() for future in futures]

    def _charge(self, seconds: float) -> None:
        if self._paid_seconds is None:
            self._paid_seconds = seconds + self._cost.seconds
        if self._time_limit and (unpaid := seconds - self._paid_seconds) > 0:
            self._paid_seconds = seconds
            self._time_limit.spend(unpaid)

    def _report(self, done: float) -> None:
        if (cancelled := cancellation.get(None)) and cancelled.is_set():
            raise CancelledError
        # No estimate foresees how long formulas grow. They need no compiling, so their true time can be charged.
        if self._is_in_symbols:
            self._charge(time.thread_time())
        elapsed = time.monotonic() - self._started
        self._report_due = self._started + elapsed + _REPORT_SECONDS
        if elapsed > _OVERRUN_FACTOR * self._budget.max_seconds + _COMPILE_SECONDS:
            raise TooLarge(
                f"{self._what} was stopped after {elapsed / 60:.3g} minutes, far beyond its estimate "
                "and max_minutes. Try a larger tol, a smaller population, or a higher max_minutes."
            )
        if elapsed > self._memory_seen_at + _MEMORY_SECONDS:
            self._memory_seen_at = elapsed
            self._check_growth()
        self._bar.show(self._what, done / max(self._cost.work, 1))

    def _check_growth(self) -> None:
        """Check the growth of resident memory. It can exceed a solver's own count, and the system kills by it."""
        import psutil

        resident = psutil.Process().memory_info().rss
        self._least_memory = min(self._least_memory, resident)
        self.check_memory(resident - self._least_memory - _COMPILE_BYTES)


class Bar:
    """A progress bar. If `progress` is None, it appears only after a wait, and only in a terminal or notebook."""

    def __init__(self, progress: bool | None) -> None:
        self._progress, self._started = progress, time.monotonic()
        self._shown: Progress | None = None

    def show(self, what: str, part_done: float) -> None:
        if not self._shown and self._is_due():
            self._shown = _start_bar(what, lasting=bool(self._progress))
        if self._shown:
            self._shown.update(self._shown.task_ids[0], description=what, completed=min(0.99, part_done))

    def close(self, *, is_complete: bool) -> None:
        if self._shown:
            if is_complete:
                self._shown.update(self._shown.task_ids[0], completed=1)
            self._shown.stop()

    def _is_due(self) -> bool:
        if self._progress is None:
            return time.monotonic() - self._started > _QUIET_SECONDS and _is_watched()
        return self._progress


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    return "ipykernel" in type(sys.stderr).__module__ or bool(sys.stderr and sys.stderr.isatty())


def _start_bar(what: str, *, lasting: bool) -> "Progress":
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        # Rich's own notebook display needs ipywidgets. Notebooks redraw a line of standard error without.
        console=Console(stderr=True, force_jupyter=False, force_terminal=_is_watched() or None),
        transient=not lasting,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    bar.add_task(what, total=1)
    bar.start()
    return bar

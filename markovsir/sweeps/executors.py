"""Solving points on an executor that the user brings, Dask's among them."""

import uuid
from collections.abc import Generator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Event, Thread
from typing import Any, cast

from markovsir import checks
from markovsir.errors import InvalidModel
from markovsir.jobs.running import cancellation
from markovsir.sweeps.rows import Result
from markovsir.sweeps.tasks import Task

#: The most points that are submitted at once. A whole large grid would overload a scheduler, and be slow to cancel.
_AHEAD = 1000
_TICK_SECONDS = 0.2


def checked(executor: Any) -> Executor:
    """Check the user's executor. A Dask client is replaced by its executor."""
    if hasattr(type(executor), "get_executor"):
        executor = executor.get_executor()
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise InvalidModel(
            "executor must be a concurrent.futures.Executor, such as ThreadPoolExecutor(4) or a Dask "
            f"client's get_executor(), not {checks.shown(executor)}."
        )
    return cast(Executor, executor)


def solve(tasks: dict[int, Task], executor: Executor) -> Generator[dict[int, list[Result]], None, None]:
    """Yield the results of finished points, several times a second. Closing the generator cancels the rest."""
    waiting, over = list(reversed(tasks)), _SweepEnded()
    # Dask blames every point that a worker held when it died. Each of those is tried once more, by itself.
    suspects: list[int] = []
    retried: set[int] = set()
    running: dict[Future[list[Result]], int] = {}
    finished: SimpleQueue[Future[list[Result]]] = SimpleQueue()
    try:
        while waiting or running or suspects:
            if is_alone := not waiting and not running:
                waiting.append(suspects.pop(0))
                retried.add(waiting[0])
            if waiting and len(running) < _AHEAD:
                index = waiting.pop()
                try:
                    future = executor.submit(solve_point, tasks[index], _SweepEnded() if is_alone else over)
                except Exception as error:
                    raise _broken(f"took no more points ({error})") from error
                running[future] = index
                future.add_done_callback(finished.put)
            try:
                future = finished.get(not waiting or len(running) == _AHEAD, _TICK_SECONDS)
            except Empty:
                yield {}
                continue
            if (index := running.pop(future)) not in retried and _lost_its_worker(future):
                suspects.append(index)
            else:
                yield {index: _results(future, tasks[index])}
    finally:
        over.set()
        # Dask takes a round trip to cancel each, and Ctrl-C does not wait for them all.
        cancelling = Thread(target=_cancel, args=(list(running),), daemon=True)
        cancelling.start()
        cancelling.join(_TICK_SECONDS)


def _cancel(futures: list[Future[list[Result]]]) -> None:
    for future in reversed(futures):  # Cancel the last first, so that no waiting point starts meanwhile.
        with suppress(Exception):  # A client that has lost its scheduler cannot cancel.
            future.cancel()


def solve_point(task: Task, over: Event) -> list[Result]:
    """Solve a point on one thread, since the executor already has a worker for each core that it should use."""
    watching = cancellation.set(over)
    try:
        return task.solve(threads=1)
    finally:
        cancellation.reset(watching)


class _SweepEnded(Event):
    """An event that is set when a sweep ends.

    A copy in another process is never set. The unique name stops Dask from confusing the tasks of two sweeps.
    """

    def __init__(self, name: str | None = None) -> None:
        super().__init__()
        self._name = name or uuid.uuid4().hex

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return _SweepEnded, (self._name,)


def _lost_its_worker(future: Future[list[Result]]) -> bool:
    """Whether Dask raised KilledWorker. Dask is optional, so the error is recognised by its name."""
    return not future.cancelled() and type(future.exception()).__name__ == "KilledWorker"


def _results(future: Future[list[Result]], task: Task) -> list[Result]:
    """The results of a finished point. A failure of the executor itself ends the whole sweep."""
    if future.cancelled():
        raise _broken("cancelled a point, as one does that is shut down or has lost its scheduler")
    if isinstance(error := future.exception(), BrokenExecutor):
        raise _broken(f"broke ({error})") from error
    if error and not isinstance(error, Exception):  # Such as Ctrl-C, which a pool's processes get too.
        raise error
    return task.failed(error) if error else future.result()


def _broken(what: str) -> BrokenExecutor:
    return BrokenExecutor(f"The executor {what}. With output=, the same call resumes from the finished rows.")

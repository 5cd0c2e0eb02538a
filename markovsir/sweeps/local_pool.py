"""Solving points on this machine, with no more threads than cores and no more memory than allowed.

Estimates of memory are too rough to pack a machine by, so the workers are measured. When together they hold
too much, the point that started last is stopped, and waits until there is room for twice what it held. The
oldest is never stopped. So every point that fits alone is solved, whatever the number of cores.
"""

import atexit
import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass

from markovsir.errors import warn
from markovsir.runtime.kernels import threads
from markovsir.sweeps.rows import Result
from markovsir.sweeps.tasks import Task
from markovsir.sweeps.worker import Answer, Worker, WorkerDied, import_path

#: The memory assumed for a point until it is measured: Python, its libraries and a small solve.
_WORKER_BYTES = 250e6
#: The allocator keeps much of what a large point has freed. A worker that holds more than this is replaced.
_LARGEST_IDLE_BYTES = 500e6
#: If less than this share of the machine's memory is available, the pool shrinks to one running point.
_SCARCE = 0.05
_TICK_SECONDS = 0.05

#: A worker takes about a second to start, so idle ones are kept for the next sweep.
_idle: list[Worker] = []


@atexit.register
def close_idle_workers() -> None:
    with suppress(IndexError):
        while True:
            _idle.pop().close()


def solve(tasks: dict[int, Task], max_memory: float) -> Generator[dict[int, list[Result]], None, None]:
    """Yield the results of finished points, several times a second. Closing the generator stops the rest.

    At the end, each warning that the workers met is issued once.
    """
    if any(worker.path != import_path() for worker in _idle):
        close_idle_workers()
    pool = _LocalPool(tasks, threads(), max_memory)
    try:
        while pool.is_busy:
            pool.start_what_fits()
            yield pool.finished()
            pool.make_room()
        for message, category in pool.warned:
            warn(message, category)
    finally:
        pool.stop()


@dataclass
class _Run:
    index: int
    worker: Worker
    threads: int
    answer: Future[Answer]
    memory: float = 0


class _LocalPool:
    def __init__(self, tasks: dict[int, Task], cores: int, max_memory: float) -> None:
        self._tasks, self._cores, self._max_memory = tasks, cores, max_memory
        self._untried = deque(tasks)
        self._postponed: list[int] = []
        #: The memory to allow for the points that were stopped.
        self._needs: dict[int, float] = {}
        self._died_once: set[int] = set()
        #: The running points, with the oldest first.
        self._running: list[_Run] = []
        self._waiters = ThreadPoolExecutor(cores, "markovsir-sweep")
        self._measured_at, self._is_scarce = 0.0, False
        self.warned: dict[tuple[str, type[Warning]], None] = {}

    @property
    def is_busy(self) -> bool:
        return bool(self._untried or self._postponed or self._running)

    def start_what_fits(self) -> None:
        while free := self._cores - sum(run.threads for run in self._running):
            if (index := self._next_that_fits()) is None:
                break
            # The last few points share the cores that would be left over.
            share = max(1, free // (1 + len(self._untried) + len(self._postponed)))
            worker = _take_worker()
            answer = self._waiters.submit(worker.solve, self._tasks[index], share)
            self._running.append(_Run(index, worker, share, answer))

    def finished(self) -> dict[int, list[Result]]:
        wait([run.answer for run in self._running], _TICK_SECONDS, FIRST_COMPLETED)
        results = {}
        for run in [run for run in self._running if run.answer.done()]:
            try:
                results[run.index], warned = run.answer.result()
                self.warned |= dict.fromkeys(warned)
            except WorkerDied as death:
                if run.index in self._died_once:
                    results[run.index] = self._tasks[run.index].failed(death)
                else:  # Most likely the system killed it for memory, so it tries again alone.
                    self._died_once.add(run.index)
                    self._postpone(run.index, self._max_memory)
            self._running.remove(run)
            if run.worker.is_ready and run.memory < _LARGEST_IDLE_BYTES:
                _idle.append(run.worker)
            else:
                run.worker.close()
        return results

    def make_room(self) -> None:
        import psutil

        if time.monotonic() < self._measured_at + _TICK_SECONDS:
            return
        self._measured_at = time.monotonic()
        for run in self._running:
            run.memory = run.worker.memory()
        system = psutil.virtual_memory()
        self._is_scarce = system.available < _SCARCE * system.total
        held = sum(run.memory for run in self._running)
        if self._running and held + _WORKER_BYTES * len(_idle) > self._max_memory:
            close_idle_workers()
        while len(self._running) > 1 and (held > self._max_memory or self._is_scarce):
            _end(run := self._running.pop())
            self._postpone(run.index, 2 * max(run.memory, self._need(run.index)))
            held -= run.memory

    def stop(self) -> None:
        for run in self._running:
            run.worker.kill()
        for run in self._running:
            _end(run)
        self._waiters.shutdown()
        if self.is_busy:
            close_idle_workers()

    def _next_that_fits(self) -> int | None:
        """The next point for which there is enough memory. If nothing is running, any point may start."""
        room = float("inf")
        if self._running:
            taken = sum(max(run.memory, self._need(run.index)) for run in self._running)
            room = 0 if self._is_scarce else self._max_memory - taken
        for index in self._postponed:
            if self._need(index) <= room:
                self._postponed.remove(index)
                return index
        return self._untried.popleft() if self._untried and room >= _WORKER_BYTES else None

    def _need(self, index: int) -> float:
        return self._needs.get(index, _WORKER_BYTES)

    def _postpone(self, index: int, need: float) -> None:
        self._needs[index] = need
        self._postponed.append(index)


def _take_worker() -> Worker:
    with suppress(IndexError):  # Another thread's sweep may take the last one.
        while not (worker := _idle.pop()).is_ready:
            worker.close()
        return worker
    return Worker()


def _end(run: _Run) -> None:
    run.worker.kill()
    wait([run.answer])
    run.worker.close()

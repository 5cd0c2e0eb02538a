"""Following every path of a stepped chain until its answer is known, and adding up those answers."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.quantities import Condition
from markovsir.chains.rates import Rates
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.jobs.budget import Budget
from markovsir.numbers.rounding import rounding_bound
from markovsir.solvers.thinning import sweep, walks
from markovsir.solvers.thinning.avoidance import AvoidanceTable
from markovsir.solvers.thinning.walks import Ended, Settled
from markovsir.solvers.thinning.window import Window

T = TypeVar("T")


class Endings(NamedTuple):
    """The probability of each value of a count, among the paths that have one."""

    probabilities: Floats
    #: The probability of the paths that are not avoided, whether they have a count or not.
    whole: float
    #: What the window left out, and the probability of the paths that were still going on.
    dropped: float
    left: float
    rounding: float

    @property
    def lost(self) -> float:
        return self.dropped + 1.001 * self.left


@dataclass(frozen=True)
class ToTheEnd:
    """A path ends when it meets `stop` or what is avoided, or when it has settled and can no longer be avoided."""

    chain: SteppedChain
    stop: Condition
    settled: Settled
    what: str
    tol: float
    budget: Budget
    #: With rows, a sweep is tried before a walk. The window's steps mean nothing in a sweep.
    rows: sweep.Rows | None = None
    #: With this, a path ends as soon as it has settled, and counts with its probability of not being avoided later.
    given: AvoidanceTable | None = None

    def read(self, read: Callable[[Window, Iterator[Ended]], T]) -> T:
        chain, stop = self.chain, self.stop | self.chain.avoided
        with walks.job_for(self.budget, self.what) as job:
            if rows := self.rows:
                with suppress(sweep.OutOfRange):
                    window = Window(chain, job, (rows.direction, rows.exit.source))
                    ending = stop | self._decided(chain, chain.continuous.rates)
                    return read(window, sweep.to_the_end(window, rows, ending, self.tol))
            window = Window(chain, job)
            return read(
                window, walks.to_the_end(window, stop, self._decided, self.tol, self.budget, self.what)
            )

    def tallied(self, value: Callable[[Ints, int], Ints], horizon: float = math.inf) -> Endings:
        """`value(states, step)` is the count for the paths that end in these states, or -1 if they have none."""
        given = self.given

        def counted(window: Window, ends: Iterator[Ended]) -> Endings:
            table, most, left = np.zeros(1), 0, 0.0
            for ended in ends:
                is_kept, left = ~self.chain.avoided.holds(ended.states), ended.left
                states, probabilities = ended.states[:, is_kept], ended.probabilities[is_kept]
                values = value(states, window.steps)
                window.job.check_memory(24.0 * values.max(initial=0))
                if given:
                    probabilities = probabilities * given.at(states, window.steps)
                added = np.bincount(values + 1, probabilities)
                if added.size > table.size:
                    table = np.append(table, np.zeros(added.size - table.size))
                table[: added.size] += added
                most = max(most, values.size)
                if window.steps >= horizon:
                    break
            rounding = window.rounding + rounding_bound(most + window.steps + table.size)
            if not given:
                return Endings(table[1:], float(table.sum()), window.dropped, left, rounding)
            dropped = window.dropped + given.dropped
            return Endings(table[1:], given.probability, dropped, left, rounding + given.rounding)

        return self.read(counted)

    def _decided(self, chain: SteppedChain, rates: Rates) -> Condition:
        settled = self.settled(chain, rates)
        return settled if self.given else settled & walks.out_of_reach(chain.avoided, chain, rates)

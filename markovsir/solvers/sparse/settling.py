"""Long times in a chain with cycles. A moving window is advanced only until its distribution has settled.

It may settle in its limit, or in the quasi-stationary shape, which then only decays. All later times follow without
more steps.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from markovsir.arrays import Floats, Mask
from markovsir.chains.states import values_at
from markovsir.errors import TooLarge
from markovsir.jobs.costs import Cost
from markovsir.numbers import extended
from markovsir.numbers.rounding import SMALLEST
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.protocol import UNIFORMIZATION
from markovsir.solvers.solutions import Masses
from markovsir.solvers.sparse import absorption
from markovsir.solvers.sparse.decay import Decay, decay_seconds, slowest_decay
from markovsir.solvers.sparse.factors import System
from markovsir.solvers.uniformization.listed_window import AnyWindow
from markovsir.solvers.uniformization.uniformizer import Uniformizer

#: Below this tol, rounding hides whether a distribution has settled.
_LEAST_TOL = 2e-13
#: It is not looked into unless the steps that are left would take so many seconds.
_LEAST_SECONDS = 0.02


class Settling:
    """The graph stops where the uniformizer does."""

    def __init__(self, system: System, uniformizer: Uniformizer, live: Mask) -> None:
        """The quasi-stationary shape lies on the live states."""
        self._system, self._graph, self.uniformizer, self._live = system, system.graph, uniformizer, live
        uniformizer.fastest_rate = float(self._graph.exit_rates.max())
        if (rates := self._graph.exit_rates).any():
            # Slow states come one after another, and at the slowest the mass must fall to a tol.
            patience = (1 + 2 * self._graph.has_cycles) * (3 * math.log(rates.size) + 30)
            uniformizer.settling_time = patience / self._graph.slowest_rate

    def cost(self, times: Floats, tol: float) -> Cost:
        return self.uniformizer.cost(times, tol, settles=tol >= _LEAST_TOL or not self._graph.has_cycles)

    def laws(self, times: Floats, tol: float) -> Iterator[Masses]:
        """On the graph's states, at finite times that are sorted."""
        ahead = None
        with self.uniformizer.job("The distribution at a time", self.cost(times, tol)) as job:
            window = self.uniformizer.window(tol / 2)
            for index, time in enumerate(times.tolist()):
                while window.now < time and not ahead:
                    window.time_step(time, job, times.size - index)
                    if tol >= _LEAST_TOL and self.is_worth_a_look(window, float(times[-1])):
                        ahead = self._settled(window, tol / 2)
                yield ahead(time) if ahead else _masses(window, self.on_graph(window))

    def is_worth_a_look(self, window: AnyWindow, time: float) -> bool:
        """Looking costs an elimination, which is worth it only beside more steps than that."""
        if not self._graph.has_cycles or window.seconds < 1e-7 * len(self._graph):
            return False
        stepping = (time - window.now) * window.pace.needed * window.seconds / window.steps
        return stepping > _LEAST_SECONDS and stepping > self._seconds_to_settle

    def on_graph(self, window: AnyWindow) -> Floats:
        """The window's probability of each of the graph's states."""
        return values_at(self._graph.states.T, *window.distribution())

    @cached_property
    def decay(self) -> Decay | None:
        return slowest_decay(self._system, self._live)

    def _settled(self, window: AnyWindow, tol: float) -> Callable[[float], Masses] | None:
        """A Markov chain never moves two distributions apart, so their distance now bounds all later errors."""
        graph, law = self._graph, self.on_graph(window)
        if graph.exit_rates[graph.is_recurrent].any():
            if (distance := float(np.abs(law - self._end * law.sum()).sum())) > tol:
                return None
            return lambda _: _masses(
                window, self._end, distance, absorption.rounding_at_the_end(self._system, 3)
            )
        if self.decay is None:
            return None
        shape = self.decay.compared(extended.from_floats(law * self._live))
        alive, distance = math.exp(shape.log_alive), math.exp(shape.log_astray)
        return (
            partial(_decayed, window, self.decay, alive, law * ~self._live, distance)
            if distance <= tol
            else None
        )

    @cached_property
    def _seconds_to_settle(self) -> float:
        """Infinite if there is no room for the elimination. The steps can do without it."""
        try:
            return decay_seconds(self._system)
        except TooLarge:
            return math.inf

    @cached_property
    def _end(self) -> Floats:
        return extended.floats(absorption.at_the_end(self._system))


def _decayed(
    window: AnyWindow, decay: Decay, alive: float, ended: Floats, distance: float, time: float
) -> Masses:
    decays = extended.decays(decay.rate, time - window.now)
    exits = extended.floats(extended.divided(decay.outflow, decay.rate))
    law = ended + alive * (math.exp(-decays) * extended.floats(decay.law) - math.expm1(-decays) * exits)
    return _masses(window, law, distance, decay.error * (2 + min(decays, 745)), f"{UNIFORMIZATION} + decay")


def _masses(
    window: AnyWindow,
    probabilities: Floats,
    lost: float = 0.0,
    rounding: float = 0.0,
    method: str = UNIFORMIZATION,
) -> Masses:
    lost += window.dropped + SMALLEST * probabilities.size
    return Masses(probabilities, method, lost, rounding + window.rounding, certified=method == UNIFORMIZATION)

"""The backward equation on a moving window: the mean of a function of the state at a time, from each state at time 0.

A run forwards finds the states that hold mass in each time step. The function is then carried back through the same
states by the transposed stencil. Paths that leave them count as 0.
"""

from collections.abc import Callable

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.states import values_at
from markovsir.jobs.running import Job
from markovsir.numbers import poisson
from markovsir.numbers.poisson import SMALLEST_TOL
from markovsir.solvers.uniformization import stencil
from markovsir.solvers.uniformization.layout import Layout
from markovsir.solvers.uniformization.rows import Rows
from markovsir.solvers.uniformization.stencil import Run
from markovsir.solvers.uniformization.window import SCALE, TimeStep, Window
from markovsir.solvers.uniformization.workspace import MIXTURE, START, Workspace


def expectations(
    window: Window, time: float, function: Callable[[Ints], Floats], job: Job
) -> tuple[Ints, Floats, Floats]:
    """The states that the window holds, the function's mean at this time from each, and a bound on each one's error.

    The function takes states as columns, and has values from 0 to 1. The window is advanced to the time.
    """
    states, _ = window.distribution()
    steps: list[tuple[TimeStep, Rows]] = []
    while window.now < time:
        before = window.rows
        step = window.time_step(time, job)
        steps.append((step, window.visited(step, before, job)))
    ends = steps[-1][1].listed()[0] if steps else states
    # The mean of the constant 1 is the probability of the paths that count.
    means, kept = (
        _carried_back(window, steps, ends, values, states, job) for values in (function(ends), 1.0)
    )
    return states, means, 1 - kept + 2 * window.rounding


def _carried_back(
    window: Window,
    steps: list[tuple[TimeStep, Rows]],
    states: Ints,
    given: Floats | float,
    wanted: Ints,
    job: Job,
) -> Floats:
    values = given * np.full(states.shape[1], SCALE)
    for step, region in reversed(steps):
        layout = Layout.around([region], window.rates.rates.changes, [np.inf] * len(states), lambda *_: None)
        places = layout.places_of(region)
        assert places is not None
        space = Workspace(layout, window.rates, job, is_backward=True)
        space.terms.confine(space.cells_of(region, places), 2 * step.rate)
        inside = region.along(region.origins, region.direction)
        space.put(START, region._replace(values=values_at(inside, states, values)), places)
        weights, later, _ = poisson.weights(step.rate * step.duration, SMALLEST_TOL)
        totals, nothing = np.zeros(stencil.THRESHOLD + 1), np.empty(0)
        totals[stencil.THRESHOLD] = least = SMALLEST_TOL * SCALE
        run = Run(
            step.rate,
            weights,
            later + weights,
            least,
            np.inf,
            np.empty((0, 0)),
            nothing.astype(np.int64),
            nothing,
            totals,
        )
        status, done = stencil.PAUSED, 0
        while status != stencil.DONE:
            status, done = space.take_steps(run, done, region.values.size, job)
        states, values = space.take(MIXTURE).listed()
    return values_at(wanted, states, values) / SCALE

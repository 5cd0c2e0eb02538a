"""The probability of going from one state to another in a chain with cycles, by a window that starts at the first."""

import math

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.bounds import Bounds
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.row_rates import RowRates
from markovsir.chains.states import numbered
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.poisson import SMALLEST_TOL, steps_needed
from markovsir.solvers.problems import TransitionProbabilities
from markovsir.solvers.uniformization import costs
from markovsir.solvers.uniformization.layout import Layout
from markovsir.solvers.uniformization.rows import direction_of
from markovsir.solvers.uniformization.window import RowWindow

#: What is dropped must be at most this part of a probability. The first try expects one of at least _USUAL.
_PRECISION, _USUAL = 1e-12, 1e-5
#: A window never stops early. After so many steps for each person a distribution has settled, and other methods do.
_MOST_STEPS_PER_PERSON = 1000


def log_probabilities(chain: ReactionChain, problem: TransitionProbabilities, budget: Budget) -> Floats:
    """NaN where the time is too long for a window, or the probability too small."""
    starts, ends = chain.in_full(problem.starts), chain.in_full(problem.ends)
    bounds, logs = Bounds(chain.rates, starts), np.full(problem.times.size, np.nan)
    steps = bounds.fastest_rate * problem.times
    chosen = np.flatnonzero(steps < _MOST_STEPS_PER_PERSON * chain.population)
    # Paths are given up once a total that cannot rise has fallen below the end's.
    falling = np.array([each for each in chain.structure.falling if np.ptp(each)], np.int64)
    falling = falling.reshape(-1, chain.structure.size)
    totals, kinds = numbered(np.vstack([falling @ chain.with_rest(problem.ends), 0 * ends[:1]]))
    # From a single state, the mass spreads by about ten standard deviations of the number of events.
    states = np.minimum(bounds.states, (20 * np.sqrt(steps[chosen] / 4) + 10) ** bounds.dimension)
    cells = float(states @ [steps_needed(each) for each in steps[chosen].tolist()])
    cost = Cost(cells, costs.seconds(chain.rates, cells, cells / 50), 100 * float(states.max(initial=0)))
    if not budget.allows(cost):
        return logs
    with Job(budget, "The likelihood of these counts", cost) as job:
        for kind in np.unique(kinds[chosen]).tolist():
            beyond = chain.any_below(falling, totals[:-1, kind].tolist())
            rates = RowRates(chain.rates, direction_of(bounds, beyond, None), beyond)
            window = RowWindow(bounds, rates)
            key = (Layout, rates.direction.tobytes(), chain.rates.changes.tobytes())
            window.layout = problem.prepared.get(key)
            for k in chosen[kinds[chosen] == kind].tolist():
                logs[k] = _log_probability(window, starts[:, k], ends[:, k], float(problem.times[k]), job)
            if window.layout and window.layout.is_closed:
                problem.prepared[key] = window.layout
    return logs


def _log_probability(window: RowWindow, start: np.ndarray, end: np.ndarray, time: float, job: Job) -> float:
    tol = _PRECISION * _USUAL
    while True:
        window.start(start[:, None], np.ones(1), tol)
        window.advance(time, job)
        if window.dropped <= _PRECISION * (probability := window.probability_of(end)):
            return math.log(probability)
        if tol <= SMALLEST_TOL:
            return math.nan
        # What was found is a lower bound, so it tells how little may be dropped.
        tol = _PRECISION * probability / 2 or tol**4

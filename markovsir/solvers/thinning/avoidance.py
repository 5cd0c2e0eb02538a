"""The probability that a stepped chain never meets what it avoids, from each state of its window at each step.

A walk records the states that are undecided at each step. Then each step is taken again, from the last to the first,
and its draws are run backwards: a state's value is the sum of its terms times the values of their targets.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.hashing import StateNumbers
from markovsir.chains.quantities import Condition
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.jobs.budget import Budget
from markovsir.solvers.thinning import walks
from markovsir.solvers.thinning.window import SCALE, Window

_WHAT = "The probability of the condition"


@dataclass
class AvoidanceTable:
    chain: SteppedChain
    #: From each of these steps on, the states from which what is avoided is out of reach.
    safe: dict[int, Condition]
    #: For each step, the undecided states and their values.
    known: dict[int, tuple[Ints, Floats]]
    #: From the start.
    probability: float = 0.0
    #: The values leave out paths of this probability, and are otherwise right to this relative error.
    dropped: float = 0.0
    rounding: float = 0.0

    @classmethod
    def of(cls, chain: SteppedChain, tol: float, budget: Budget) -> Self:
        is_safe = partial(walks.out_of_reach, chain.avoided)
        safe = {step: is_safe(chain, rates) for step, rates in chain.remaining_rates()}
        found, undecided, held = cls(chain, safe, {}), [], 0
        with walks.job_for(budget, _WHAT) as job:
            window = Window(chain, job)
            for ended in walks.to_the_end(window, chain.avoided, is_safe, tol / 2, budget, _WHAT):
                states, probabilities, _ = window.listed()
                undecided.append((states.astype(np.min_scalar_type(states.max(initial=0))), probabilities))
                held, left = held + undecided[-1][0].nbytes + probabilities.nbytes, ended.left
                job.check_memory(held)
            steps = len(undecided) - 1
            for step in reversed(range(steps)):
                states, probabilities = undecided.pop(step)
                window.steps = step
                window.fill(states.astype(np.int64), probabilities * SCALE)
                states, values = window.means(partial(found.at, step=step + 1), 0.3 * tol / steps)
                found.known[step] = states.astype(np.min_scalar_type(states.max(initial=0))), values
        start = chain.start_distribution
        found.probability = float(start.probabilities.astype(float) @ found.at(start.states, 0))
        found.dropped, found.rounding = window.dropped + 1.001 * left, 2 * window.rounding
        return found

    def at(self, states: Ints, step: int) -> Floats:
        values, is_open = np.zeros(states.shape[1]), ~self.chain.avoided.holds(states)
        is_safe = is_open & self.safe[max(each for each in self.safe if each <= step)].holds(states)
        values[is_safe], is_open = 1, is_open & ~is_safe
        if step in self.known:
            own, known = self.known[step]
            numbers = StateNumbers(len(own))
            numbers.enter(own)
            places = numbers.find(states[:, is_open])
            values[is_open], is_open[is_open] = np.append(known, 0)[places], places < 0
        values[is_open] = walks.are_still(self.chain, step, states[:, is_open])
        return values

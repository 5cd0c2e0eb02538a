"""Transition probabilities in discrete time. What does not depend on the parameters is kept for the next call."""

from typing import ClassVar

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.binomial_chain import BinomialChain
from markovsir.chains.draws import BinomialDraws, successors
from markovsir.chains.states import numbered
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.solvers.problems import TransitionProbabilities
from markovsir.solvers.protocol import REFERENCE, Solver
from markovsir.solvers.transition_probability import powers
from markovsir.solvers.transition_probability.bridges import grouped
from markovsir.solvers.transition_probability.solver import FINDING, REMEDY, WHAT

#: The seconds to find one transition, and the bytes to keep it with all that is computed from it.
_SECONDS_PER_TRANSITION, _BYTES_PER_TRANSITION = 6e-7, 200
#: The number of states whose successors are listed between two updates of the progress bar.
_BATCH = 256


class StepBridgeSolver(Solver[BinomialChain]):
    chains = BinomialChain
    methods: ClassVar = {TransitionProbabilities: (REFERENCE,)}

    def transition_probabilities(self, problem: TransitionProbabilities) -> Floats:
        chain, starts, ends = self.chain, problem.starts, problem.ends
        logs = BinomialDraws.between(chain, starts, ends).log_chances(chain)
        for k in np.flatnonzero((problem.times > 1) & (chain.infected.of(starts) > 0)).tolist():
            if k not in problem.prepared:
                problem.prepared[k] = _StepPaths(
                    chain, starts[:, k], ends[:, k], int(problem.times[k]), self.budget
                )
            logs[k] = problem.prepared[k].log_probability(chain, self.budget)
        return logs


class _StepPaths:
    """The paths of two or more steps from a start to an end.

    The distribution is advanced through all steps but the last. For the last step, only the probability of going to
    the end is needed.
    """

    def __init__(self, chain: BinomialChain, start: Ints, end: Ints, steps: int, budget: Budget) -> None:
        falls, structure = np.cumsum(start - end), chain.structure
        # With a fixed period, the epidemic is over after at most one period for each case, so later steps change
        # nothing.
        self._steps = (
            min(steps, chain.period * (int(falls[chain.groups - 1]) + 1) + 1) if chain.period else steps
        )
        # From a typical state, each draw has half as many outcomes as from the start.
        outcomes = np.prod((start - end)[: chain.groups] / 2 + 1) * (1 if chain.period else falls[-1] / 2 + 1)
        between = structure.states_between(chain.with_rest(start), chain.with_rest(end))
        with np.errstate(over="ignore"):
            count = float(min(between, (4 * outcomes) ** (self._steps - 2.0)) * outcomes)
        cost = Cost.of(count, _SECONDS_PER_TRANSITION, count * _BYTES_PER_TRANSITION)
        with Job(budget, FINDING, cost, REMEDY) as job:
            states, sources, targets = _within(chain, start, end, self._steps - 1, job)
        self._first, order = grouped(targets, states.shape[1])
        self._sources = sources[order]
        self._between = BinomialDraws.between(chain, states[:, self._sources], states[:, targets[order]])
        self._last = BinomialDraws.between(chain, states, np.broadcast_to(end[:, None], states.shape))

    def log_probability(self, chain: BinomialChain, budget: Budget) -> float:
        work = float(self._sources.size) * self._steps
        cost = Cost.of(work, powers.SECONDS_PER_MOVE, 40.0 * self._steps)
        with Job(budget, WHAT, cost, REMEDY) as job:
            steps = powers.StepMatrix.from_logs(self._first, self._sources, self._between.log_chances(chain))
            law = steps.certain(0)
            steps.advance(law, self._steps - 1, 0, job)
        return extended.log_sum(extended.logs(*law) + self._last.log_chances(chain))


def _within(chain: BinomialChain, start: Ints, end: Ints, steps: int, job: Job) -> tuple[Ints, Ints, Ints]:
    """The states within `steps` steps of the start that may still lead to the end, and the transitions among them.

    Returns the states, one per column, and the index of each transition's source and target. The start has index 0.
    """
    least = chain.structure.falling @ chain.with_rest(end)
    numbers, states = {tuple(start.tolist()): 0}, [start[:, None]]
    sources, targets, done = [], [], 0
    for _ in range(steps):
        level, found = states[-1], []
        for first in range(0, level.shape[1], _BATCH):
            source, target = successors(chain, level[:, first : first + _BATCH], end)
            kept = (chain.structure.falling @ chain.with_rest(target) >= least[:, None]).all(axis=0)
            distinct, positions = numbered(target[:, kept])
            known = len(numbers)
            own = np.array(
                [numbers.setdefault(tuple(state), len(numbers)) for state in distinct.T.tolist()], np.int64
            )
            found.append(distinct[:, own >= known])
            sources.append(done + first + source[kept])
            targets.append(own[positions])
            job.advance(source.size)
        if not (following := np.hstack(found)).size:
            break
        done += level.shape[1]
        states.append(following)
    return np.hstack(states), np.concatenate(sources), np.concatenate(targets)

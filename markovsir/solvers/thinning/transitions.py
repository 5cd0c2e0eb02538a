"""The probability of going from one state of a stepped chain to another, for likelihoods."""

import math
from functools import partial
from typing import ClassVar

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains import outcomes
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.chains.structure import BIRTH
from markovsir.errors import InvalidModel, TooLarge
from markovsir.jobs.running import Job
from markovsir.numbers.stirling import log_poisson
from markovsir.solvers.problems import TransitionProbabilities
from markovsir.solvers.protocol import REFERENCE, Solver
from markovsir.solvers.thinning import in_logs, walks
from markovsir.solvers.thinning.walks import LEAST_TOL
from markovsir.solvers.thinning.window import Window

#: A probability is accepted when what the window has dropped is at most this part of it.
_PRECISION = 1e-12


class SteppedBridgeSolver(Solver[SteppedChain]):
    chains = SteppedChain
    methods: ClassVar = {TransitionProbabilities: (REFERENCE,)}
    is_general = True

    def transition_probabilities(self, problem: TransitionProbabilities) -> Floats:
        if self.chain.is_timed:
            raise InvalidModel(
                "A stepped model that depends on the time is fitted to counts with observe=, as in "
                "observe={'I': 'I'}, which knows the time of each row."
            )
        logs, is_open = np.empty(problem.times.size), np.ones(problem.times.size, bool)
        if (is_single := problem.times == 1).any() and (changes := self._independent_changes()) is not None:
            logs[is_single] = self._of_one_step(
                changes, problem.starts[:, is_single], problem.ends[:, is_single]
            )
            is_open = ~is_single
        with walks.job_for(self.budget, "The likelihood") as job:
            for k in np.flatnonzero(is_open).tolist():
                logs[k] = self._walked(problem.starts[:, k], problem.ends[:, k], int(problem.times[k]), job)
        return logs

    def _independent_changes(self) -> Ints | None:
        """The change of each draw, as columns, if a step's net change tells all the draws."""
        chain = self.chain
        changes = np.array(
            [chain.change_of(each) for exit in chain.stepping.exits for each in exit.reactions]
        ).T
        is_told = changes.size and np.linalg.matrix_rank(changes) == changes.shape[1]
        return changes if is_told and not chain.needs_finishing else None

    def _of_one_step(self, changes: Ints, starts: Ints, ends: Ints) -> Floats:
        before, after = self.chain.in_full(starts), self.chain.in_full(ends)
        draws = np.rint(np.linalg.lstsq(changes, after - before)[0]).astype(np.int64)
        fits = (draws >= 0).all(axis=0) & (changes @ draws == after - before).all(axis=0)
        logs, hits = np.where(fits, 0.0, -np.inf), iter(draws * fits)
        for exit in self.chain.stepping.exits:
            if exit.source == BIRTH:
                pairs = zip(next(hits), exit.checked_odds(before).odds[0], strict=True)
                logs += [log_poisson(k, mean) if mean else -math.inf if k else 0 for k, mean in pairs]
                continue
            left = before[exit.source]
            found = np.zeros((2, len(exit.reactions), left.size))
            found[:, :, left > 0] = exit.checked_odds(before[:, left > 0])[:2]
            for odds, log_miss in zip(*found, strict=True):
                taken = next(hits)
                logs[taken > left] = -np.inf
                taken = np.minimum(taken, left)
                logs += outcomes.log_binomial(taken, left, odds, log_miss)
                left = left - taken
        return logs

    def _walked(self, start: Ints, end: Ints, steps: int, job: Job) -> float:
        chain, tol = self.chain.started_at(tuple(start.tolist())), 1e-20
        while True:
            window = Window(chain, job)
            for _ in walks.to_steps(window, [*range(1, min(steps, 1000)), steps], tol, self.budget):
                states, probabilities, places = window.listed()
                window.remove(places[~self._may_lead_to(states[: end.size], end)])
            found = float(probabilities[(states[: end.size] == end[:, None]).all(axis=0)].sum())
            if window.dropped <= _PRECISION * found:
                return math.log(found) if found else -math.inf
            if tol <= LEAST_TOL:
                return self._in_logs(start, end, steps, job)
            tol = max(min(_PRECISION * found, tol / 10) if found else tol**4, LEAST_TOL)

    def _in_logs(self, start: Ints, end: Ints, steps: int, job: Job) -> float:
        """By all the outcomes of each step, whose logarithms cannot underflow."""
        if self.chain.stepping.has_births:
            raise TooLarge(
                "The probability of some of the data is below 1e-278, or is 0, and with births it cannot be solved "
                "any further. Start from parameters that are nearer to the data."
            )
        chain, keeps = self.chain.started_at(tuple(start.tolist())), partial(self._may_lead_to, end=end)
        states, logs = in_logs.advanced(chain, steps, job, keeps)
        return float(logs[(states == end[:, None]).all(axis=0)].max(initial=-np.inf))

    def _may_lead_to(self, states: Ints, end: Ints) -> Mask:
        """Whether no total that can only fall is already below its value at the end."""
        chain = self.chain
        if chain.is_open or chain.hidden:
            return np.ones(states.shape[1], bool)
        falling = chain.structure.falling
        return np.asarray(
            (falling @ chain.with_rest(states) >= (falling @ chain.with_rest(end))[:, None]).all(axis=0)
        )

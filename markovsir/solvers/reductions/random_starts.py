"""What a random start needs in floats, beyond a solver that can start from a distribution."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.chain import Chain
from markovsir.chains.discrete_chain import ModifiedChain
from markovsir.chains.quantities import Comparison, Condition, Quantity
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import Start
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.numbers import extended
from markovsir.numbers.rounding import rounding_bound
from markovsir.solvers.binomial.solver import BinomialSolver
from markovsir.solvers.goals import Chances
from markovsir.solvers.mixtures import MixedPassage, mixed_distributions, mixed_masses
from markovsir.solvers.omissions import Omission, with_chances, with_omission
from markovsir.solvers.problems import (
    Absorption,
    Evolution,
    FirstPassage,
    Integral,
    LongRun,
    Maximum,
    PeakTime,
    Problem,
)
from markovsir.solvers.protocol import DEFAULT_TOL, REFERENCE, Solver
from markovsir.solvers.reductions.reweighting import chances_of
from markovsir.solvers.sir.outbreak import outbreak_of
from markovsir.solvers.solutions import Moments, StateDistribution, merged
from markovsir.solvers.thinning.solver import ThinningSolver
from markovsir.solvers.trivial import AtOnce

#: A mixture is of at most so many starts. In continuous time it is worth it only for more than so many people.
_MOST_PARTS, _MANY_PEOPLE = 300, 2000


class RandomStartSolver(Solver[Chain]):
    """It solves as if the start were exact, and adds the start's own errors to the solution."""

    methods: ClassVar = dict.fromkeys(
        (Absorption, Maximum, FirstPassage, Integral, PeakTime, Evolution, LongRun), ()
    )
    ignores_method = is_general = True
    takes_plain = False

    def unsupported(self, problem: Problem[Any]) -> str | None:
        if self.chain.is_timed:
            return "a course through a schedule keeps the errors of its start"
        start = self.chain.random_start
        is_ready = start is None or (
            start.probabilities.dtype == float and not (start.dropped or start.rounding)
        )
        return "the start has no error" if is_ready else super().unsupported(problem)

    def solve(self, problem: Problem[Any]) -> Any:
        if (prepared := self.chain.kept.get(RandomStartSolver)) is None:
            start = cast(Start, self.chain.random_start).in_floats()
            prepared = start, self.chain.started_from(merged(start.taken_as_exact()))
            self.chain.kept[RandomStartSolver] = prepared
        start, chain = prepared
        dropped, finer = start.dropped, start.refine and partial(self._solve_finer, start.refine)
        if chain.avoided.clauses and dropped:
            dropped = math.exp(min(math.log(dropped) - self._log_chance(chain), 0))
            if finer and dropped > max(self.budget.tol or DEFAULT_TOL, 100 * start.dropped):
                return finer(problem)
        rounding = start.rounding + rounding_bound(start.states.shape[1] - chain.start_states.shape[1])
        omission = Omission(dropped, rounding * (1 + bool(chain.avoided.clauses)), start.certified)
        return with_omission(self.solve_other(chain, problem), chain, problem, omission, finer)

    def _solve_finer(self, refine: Callable[[], Start], problem: Problem[Any]) -> Any:
        return self.solve_other(self.chain.started_from(refine()), problem)

    def _log_chance(self, chain: Chain) -> float:
        """The logarithm of the probability of never meeting what is avoided."""
        if isinstance(chain, SteppedChain) and chain.why_not_listable():
            return math.log(ThinningSolver(chain, self.budget).with_avoidance()[1].probability)
        return extended.log(chances_of(chain, self.budget).probability)


class AtomSolver(Solver[ReactionChain]):
    """The starts that are at the goal give a continuous time an atom at 0. The others are solved by themselves."""

    chains = ReactionChain
    methods: ClassVar = {FirstPassage: ()}
    ignores_method = is_general = True

    def unsupported(self, problem: Problem[Any]) -> str | None:
        if reason := super().unsupported(problem):
            return reason
        problem = cast(FirstPassage, problem)
        may_be_there = self.chain.random_start or problem.clock
        return None if may_be_there and self._is_there(problem).any() else "no start is at the goal"

    def first_passage(self, problem: FirstPassage) -> Moments:
        if self.chain.avoided.clauses:
            return with_chances(
                partial(self._split, problem), chances_of(self.chain, self.budget), self.chain, problem
            )
        return self._split(problem, None)

    def _split(self, problem: FirstPassage, chances: Chances | None) -> Moments:
        chain, start, is_there = self.chain, self.chain.start_distribution, self._is_there(problem)
        logs = np.log(chain.start_probabilities) + (
            extended.logs(*chances.at(start.states)) if chances else 0
        )
        log_weights = np.array([extended.log_sum(logs[where]) for where in (is_there, ~is_there)])
        if log_weights[1] == -math.inf:
            return AtOnce(self.budget.arithmetic)
        rest = start.part(~is_there)
        rest = replace(rest, probabilities=rest.probabilities / rest.probabilities.sum())
        passage = self.solve_other(chain.started_from(rest), problem)
        if log_weights[0] == -math.inf:
            return passage
        return MixedPassage(log_weights - extended.log_sum(logs), [AtOnce(self.budget.arithmetic), passage])

    def _is_there(self, problem: FirstPassage) -> Mask:
        states = self.chain.start_distribution.states
        return problem.clock.floats(states) == 0 if problem.clock else problem.target.holds(states)


class MixtureSolver(Solver[Chain]):
    """It solves from each start by itself, where that lets a tuned solver do the work."""

    methods: ClassVar = dict.fromkeys((Absorption, Maximum, FirstPassage, Evolution, LongRun), ())
    ignores_method = is_general = True
    takes_plain = False

    def unsupported(self, problem: Problem[Any]) -> str | None:
        chain = self.chain
        if chain.random_start is None or chain.avoided.clauses or any(each.counted for each in chain.hidden):
            return "the chain is not a mixture of plain ones"
        if isinstance(chain, SteppedChain):
            return "its solvers take all the starts at once"
        if isinstance(chain, ReactionChain) and chain.network.delay:
            return None
        if reason := super().unsupported(problem):
            return reason
        if (
            self.budget.method == REFERENCE
            or not problem.is_plain
            or chain.start_states.shape[1] > _MOST_PARTS
        ):
            return "one solve from all the starts is better"
        plain, own = self._part(chain.start_distribution.states[:, 0], problem)
        if isinstance(plain, ReactionChain):
            is_tuned = isinstance(own, Absorption) and outbreak_of(plain, own.quantity) is not None
            is_tuned &= chain.population > _MANY_PEOPLE
        else:
            is_tuned = not BinomialSolver(cast(Any, plain), self.budget).unsupported(own)
        return None if is_tuned else "no tuned solver takes its parts"

    def solve(self, problem: Problem[Any]) -> Any:
        start = self.chain.start_distribution
        parts = [self.solve_other(*self._part(state, problem)) for state in start.states.T]
        if start.probabilities.dtype == object:  # Only a final size with a fixed period comes here.
            arithmetic = self.budget.arithmetic
            weights = arithmetic.solve(lambda: start.numbers(arithmetic))
            total = sum(weight * part.probabilities for weight, part in zip(weights, parts, strict=True))
            return replace(parts[0], probabilities=total)
        log_weights = np.log(start.probabilities)
        if isinstance(problem, Evolution):
            return map(partial(self._mixed, log_weights), zip(*parts, strict=True))
        if isinstance(problem, LongRun):
            return self._mixed(log_weights, parts)
        if isinstance(problem, FirstPassage):
            return MixedPassage(log_weights, parts)
        return mixed_masses(log_weights, parts)

    def _mixed(self, log_weights: Floats, parts: Any) -> StateDistribution:
        if self.chain.hidden:
            visible = len(self.chain.start) - len(self.chain.hidden)
            parts = list(map(partial(_with_hidden, visible), self.chain.start_states.T, parts))
        return mixed_distributions(log_weights, parts)

    def _part(self, state: Ints, problem: Problem[Any]) -> tuple[Chain, Problem[Any]]:
        """The plain chain from one start, and the problem with that start's hidden values put in."""
        chain, visible = self.chain, len(state) - len(self.chain.hidden)
        plain: Chain
        if isinstance(chain, ModifiedChain):
            plain = chain.plain.started_at(tuple(state[:visible].tolist()))
        else:
            plain = cast(ReactionChain, chain).without_hidden(tuple(state[:visible].tolist()))

        def fixed(quantity: Quantity) -> Quantity:
            size = len(plain.start)
            constant = quantity.constant + int(
                np.dot(quantity.weights[visible:], state[visible:][: len(quantity.weights[visible:])])
            )
            return Quantity((*quantity.weights[:size], *[0] * size)[:size], constant, quantity.name)

        if isinstance(problem, Absorption | Maximum):
            size = chain.table_size(problem.quantity, problem.size)
            return plain, replace(problem, quantity=fixed(problem.quantity), size=size)
        if isinstance(problem, FirstPassage):
            clauses = problem.target.clauses
            target = Condition(
                tuple(tuple(Comparison(fixed(q), *rest) for q, *rest in each) for each in clauses)
            )
            return plain, replace(problem, target=target)
        return plain, problem


def _with_hidden(visible: int, start: Ints, found: StateDistribution) -> StateDistribution:
    states = np.tile(start[:, None], found.states.shape[1])
    states[:visible] = np.pad(found.states, ((0, visible - len(found.states)), (0, 0)))
    refine = found.refine and partial(_refined_with_hidden, visible, start, found)
    return found._replace(states=states, refine=refine)


def _refined_with_hidden(visible: int, start: Ints, found: StateDistribution) -> StateDistribution:
    assert found.refine is not None
    return _with_hidden(visible, start, found.refine())

"""Solves on a list of the states of an infinite chain.

Paths are stopped where a coordinate that has no largest value reaches a cap. The caps are doubled until the
probability of reaching one may be dropped. This is the finite state projection of Munsky and Khammash (2006).
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from markovsir.chains.quantities import NEVER
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.search import cost_of
from markovsir.errors import InvalidModel, TooLarge
from markovsir.numbers.arithmetic import FLOAT
from markovsir.solvers.omissions import Omission, with_omission
from markovsir.solvers.problems import (
    Absorption,
    Evolution,
    FirstPassage,
    LongRun,
    Maximum,
    PassageTimes,
    Problem,
    QuasiStationary,
)
from markovsir.solvers.protocol import DEFAULT_TOL, Solver
from markovsir.solvers.solutions import Masses

_FIRST_CAP = 16
#: The truncation drops this part of what may be dropped.
_SHARE_OF_TOL = 1e-3
#: From so many states on, the next caps are forecast, and refused at once if they would be too large.
_MANY_STATES = 10**6


class TruncationSolver(Solver[ReactionChain]):
    chains = ReactionChain
    methods: ClassVar = dict.fromkeys(
        (Absorption, Maximum, FirstPassage, LongRun, Evolution, PassageTimes, QuasiStationary), ()
    )
    ignores_method = is_general = True

    def unsupported(self, problem: Problem[Any]) -> str | None:
        return "the chain is finite" if self.chain.is_finite else None

    def solve(self, problem: Problem[Any]) -> Any:
        chain = self.chain
        unbounded = [
            name for name, most in zip(chain.network.species, chain.ceilings, strict=True) if most == math.inf
        ]
        if self.budget.arithmetic != FLOAT or isinstance(problem, PassageTimes | QuasiStationary):
            how = "by no list of states" if self.budget.arithmetic == FLOAT else "in floats only"
            raise InvalidModel(
                f"{unbounded[0]} has no largest value in this model, so the chain is infinite, and this question can "
                f"be solved {how}. A condition that compares {unbounded[0]} with a number keeps the chain finite."
            )
        if isinstance(problem, Evolution):
            raise TooLarge(
                f"{unbounded[0]} has no largest value in this model, so its state at a time is solved only by a moving "
                "window, and not below the smallest float. Leave method out, and ask for the form without log."
            )
        most = chain.start_states.max(axis=1).tolist()
        caps = [
            2.0 * each + _FIRST_CAP if top == math.inf else math.inf
            for each, top in zip(most, chain.ceilings, strict=True)
        ]
        tol = DEFAULT_TOL if self.budget.tol is None else self.budget.tol
        return self._within(tuple(caps), max(_SHARE_OF_TOL * tol, 1e-300), problem)

    def _within(self, caps: tuple[float, ...], tol: float, problem: Problem[Any]) -> Any:
        stop = self.chain.avoided | getattr(problem, "target", NEVER) | getattr(problem, "stop", NEVER)
        before = math.inf
        while True:
            chain = self.chain.changed(caps=caps)
            plain = chain.avoiding(NEVER)
            states, masses, *_ = self.solve_other(plain, LongRun(stop), replace(self.budget, method=None))
            is_at_cap = (states >= np.array(caps)[:, None]) & ~stop.holds(states)
            escapes = is_at_cap @ masses.probabilities * (1 + masses.rounding)
            if (escape := float(escapes.sum() + masses.dropped * is_at_cap.any())) <= tol:
                break
            self._forecast(len(plain.explored(self.budget, stop).graph), before, escape, tol)
            is_low = escapes >= escapes.max() / 100
            caps, before = (
                tuple(cap * (1 + low) for cap, low in zip(caps, is_low.tolist(), strict=True)),
                escape,
            )
        if chain.avoided.clauses and escape:
            chance = float(masses.probabilities[~chain.avoided.holds(states)].sum())
            if chance < 0.01 and tol > max(chance * _SHARE_OF_TOL * DEFAULT_TOL, 1e-300):
                return self._within(caps, max(chance * _SHARE_OF_TOL * DEFAULT_TOL, 1e-300), problem)
            escape = min(escape / (chance or escape), 1)
        finer = partial(self._within, caps, max(tol**4, 1e-300)) if tol > 1e-300 else None
        solution = with_omission(
            self.solve_other(chain, problem), chain, problem, Omission(2 * escape), finer
        )
        if isinstance(solution, Masses):
            solution.is_bounded = self.chain.limits(problem.quantity)[1] < math.inf  # type: ignore[attr-defined]
        return solution

    def _forecast(self, states: int, before: float, escape: float, tol: float) -> None:
        """A tail that falls geometrically from half the caps to the caps tells how far they must go."""
        if states > _MANY_STATES and before < math.inf:
            fall = max(2 * math.log(before / escape), 1e-6)
            needed = states * (1 + math.log(escape / tol) / fall)
            self.budget.admit(
                f"Leaving out only {tol:.1g} of an infinite chain",
                cost_of(self.chain.rates, needed),
                "a larger tol",
            )

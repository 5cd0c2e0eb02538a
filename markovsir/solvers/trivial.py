"""Problems that need no solving: a condition that holds at the start or never, and a peak that is the start."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, Self, cast

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.chains.chain import Chain
from markovsir.chains.quantities import Condition, Quantity
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import FLOAT, Arithmetic
from markovsir.solvers.problems import FirstPassage, Maximum, Problem
from markovsir.solvers.protocol import Solver
from markovsir.solvers.solutions import CERTAIN, Curve, Estimate, LogValues, Masses, Tolerance


@dataclass(frozen=True)
class AtOnce:
    """The time is 0. All its probability is in that atom, where the density is infinite."""

    arithmetic: Arithmetic

    def probability(self) -> Estimate:
        return self.moment(0)

    def log_probability(self) -> Number:
        return self.arithmetic.log(self.moment(0).value)

    def moment(self, order: int) -> Estimate:
        return Estimate(self.arithmetic.held(0**order), CERTAIN)

    def variance(self) -> Number:
        return self.moment(1).value

    def laplace(self, s: Number) -> Number:
        return self.moment(0).value

    def generating_function(self, z: Number) -> Number:
        return self.moment(0).value

    def value_at(self, curve: Curve, time: Number) -> Number:
        return math.inf if curve == "pdf" and time == 0 else self.arithmetic.held(int(curve == "cdf"))

    def masses(self, horizon: int | None) -> Masses:
        logs = np.zeros(1) if self.arithmetic == FLOAT else None
        return Masses(self.arithmetic.array([self.moment(0).value]), CERTAIN.method, logs=logs)

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        logs = np.where(times == 0, np.inf, -np.inf) if curve == "pdf" else 0 if curve == "cdf" else -np.inf
        return LogValues(np.zeros(times.size) + logs, CERTAIN)


@dataclass(frozen=True)
class Never:
    """The goal has probability 0, and there is no distribution given that it is met."""

    arithmetic: Arithmetic
    reason: str = "The goal is never reached."

    @classmethod
    def reaches(cls, quantity: Quantity, threshold: int, most: int, budget: Budget) -> Self:
        return cls(budget.arithmetic, f"{quantity.name} never reaches {threshold}: it is at most {most}.")

    def probability(self) -> Estimate:
        return AtOnce(self.arithmetic).moment(1)

    def log_probability(self) -> float:
        return -math.inf

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise InvalidModel(f"{self.reason} So `.probability` is 0, and the time has no distribution.")

    moment = variance = laplace = generating_function = masses = log_curve = value_at = _refuse


def never_met(chain: Chain, target: Condition, budget: Budget) -> Never | None:
    """The solution if the target is that a quantity reaches more than its greatest value."""
    if (comparison := target.threshold) is None or comparison.sign < 0:
        return None
    quantity, _, threshold = comparison
    # States are listed in floats, so with symbols only the bounds that need no list can be used.
    can_tell = budget.arithmetic.is_numeric or (chain.is_plain and quantity.is_linear)
    most = (chain.bounds(quantity, budget) if can_tell else chain.limits(quantity))[1]
    return None if threshold <= most else Never.reaches(quantity, threshold, int(most), budget)


def unreachable(chain: Chain, target: Condition, budget: Budget) -> Never:
    """The solution for a target that a solve has found to have the probability 0."""
    return never_met(chain, target, budget) or Never(budget.arithmetic)


class TrivialSolver(Solver[Chain]):
    methods: ClassVar = {FirstPassage: (), Maximum: ()}
    ignores_method = is_general = True

    def unsupported(self, problem: Problem[Any]) -> str | None:
        chain = self.chain
        if isinstance(problem, FirstPassage):
            if problem.clock is None and (
                chain.is_met_at_start(problem.target) or not problem.target.clauses
            ):
                return None
            if (comparison := problem.target.threshold) is None or comparison.sign < 0:
                return "the target may be met later"
            quantity = comparison.quantity
        else:
            quantity = cast(Maximum, problem).quantity
        return "the quantity can rise" if chain.starts_at_random or chain.can_rise(quantity) else None

    def first_passage(self, problem: FirstPassage) -> AtOnce | Never:
        if self.chain.is_met_at_start(problem.target):
            return AtOnce(self.budget.arithmetic)
        if (comparison := problem.target.threshold) is None:
            return Never(self.budget.arithmetic, "The condition never holds.")
        quantity, _, threshold = comparison
        return Never.reaches(quantity, threshold, quantity.at(self.chain.start), self.budget)

    def maximum(self, problem: Maximum) -> Masses:
        arithmetic, peak = self.budget.arithmetic, problem.quantity.at(self.chain.start)
        masses = Masses.certain(peak, max(problem.size, peak + 1), self.budget, CERTAIN.method)
        if arithmetic == FLOAT:
            return masses
        held = arithmetic.array(map(arithmetic.held, (0, 1)))
        return Masses(held[masses.probabilities.astype(int)], CERTAIN.method)

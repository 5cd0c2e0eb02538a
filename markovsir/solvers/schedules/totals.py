"""The moments of an integral under a schedule."""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import NoReturn

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains import siphons
from markovsir.chains.quantities import Quantity
from markovsir.chains.starts import Start
from markovsir.chains.states import places_among
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions.trees import counts_in
from markovsir.solvers.problems import Integral
from markovsir.solvers.schedules.course import (
    INTEGRATION,
    LEAST_SMOOTH_TOL,
    MOST_OF_A_MOMENT,
    STILL_TO_ACCRUE,
    Course,
    has_heavy_tail,
)
from markovsir.solvers.schedules.handover import Handover
from markovsir.solvers.schedules.replay import REPLAY_ROUNDING, Replay, StateValues
from markovsir.solvers.solutions import CERTAIN, Accuracy, Estimate

#: A path that is dropped is taken to have at most this many times the usual total.
_OUTLIER = 1e3


@dataclass(frozen=True)
class ScheduledTotal:
    """The clock of an integral is not the time that the rates follow, so it is the duration of no chain."""

    handover: Handover
    quantity: Quantity
    _moments: list[Estimate] = field(default_factory=list)
    has_only_moments = True

    def probability(self) -> Estimate:
        return Estimate(1.0, CERTAIN)

    def log_probability(self) -> float:
        return 0.0

    def moment(self, order: int) -> Estimate:
        if order >= len(self._moments):
            self._moments[:] = self._solved(order, max(self.handover.tol / _OUTLIER, LEAST_SMOOTH_TOL))
        return self._moments[order]

    def variance(self) -> float:
        mean, square = self.moment(1).value, self.moment(2).value
        if not counts_in(self.quantity.tree):
            return 0.0
        if square - mean**2 < REPLAY_ROUNDING * square:
            raise TooLarge(
                f"The total of {self.quantity.name} is constant, or so nearly that its variance is lost in the error "
                f"of its moments. The variance is below {2 * REPLAY_ROUNDING * square:.1e}."
            )
        return float(square - mean**2)

    def _refuse(self, *_: object) -> NoReturn:
        raise InvalidModel(
            "With rates or a quantity that depend on the time, a total has only moments: mean(), std(), var() and "
            "moment(k). For its distribution, simulate."
        )

    laplace = log_curve = _refuse

    def _solved(self, order: int, tol: float) -> list[Estimate]:
        """The moments up to an order, and the second if that is known too.

        It is solved again if the condition is rare, the total nearly always 0, or its tail heavy.
        """
        totals, given_up, course = self._unscaled(max(order, 2), tol)
        lost, late = _OUTLIER * (course.dropped + tol), STILL_TO_ACCRUE * given_up
        is_small = lost > 100 * self.handover.tol * totals[:2].min() and totals[:2].min() < 0.01
        is_heavy = late > max(MOST_OF_A_MOMENT, lost) * totals
        if (is_small or is_heavy[order]) and tol > LEAST_SMOOTH_TOL:
            return self._solved(order, max(tol**2, LEAST_SMOOTH_TOL))
        if not totals[0] > lost:
            raise TooLarge("The condition is too unlikely for a total to be solved with rates in time.")
        if is_heavy[order] and totals[order]:
            raise has_heavy_tail(order)
        values, late = totals / totals[0], late / totals[0]
        relative, absolute = course.rounding + REPLAY_ROUNDING, lost / float(totals[0])
        errors = np.arange(values.size) * (values * relative + absolute * np.maximum(values, 1) + late)
        known = order + 1 if is_heavy[-1] else values.size
        return [
            Estimate(value, Accuracy(INTEGRATION, error, False))
            for value, error in zip(values[:known].tolist(), errors.tolist(), strict=False)
        ]

    def _unscaled(self, order: int, tol: float) -> tuple[Floats, Floats, Course]:
        """The moments, and those of Y on the paths that the course gives up.

        Y accrues until the chain is homogeneous, and Z after that. Given the state then, they are independent.
        """
        handover, chain, quantity = self.handover, self.handover.chain, self.quantity
        course = Course(
            chain, handover.budget, tol, chain.avoided, further=(quantity.tree,), keeps_history=True
        )
        start = StateValues(course.states, course.masses[None])
        last = handover.last_chain(course, partial(siphons.idle, chain, quantity))
        (later,) = course.piece.further if course.piece.is_last else (Fraction(0),)
        clock = Quantity.from_expression(later, quantity.name, len(chain.start))
        states, rows = Replay(course, handover.budget, tol).moments(start, quantity, order)
        weights = handover.chances(last, course.start()).at(states)[0]
        totals = np.zeros(order + 1)
        for j, row in enumerate(rows):
            if (is_held := (row * weights > 0) & (rows[0] > tol / max(row.size, 1))).any():
                own = Start(states[:, is_held], row[is_held] / row[is_held].sum(), time=course.time)
                rest = handover.solve(last.started_from(own), Integral(clock))
                mass = (row * weights)[is_held].sum()
                for k in range(j, order + 1):
                    totals[k] += math.comb(k, j) * mass * (rest.moment(k - j).value if k > j else 1)
        is_given_up = ~chain.avoided.holds(states) & (places_among(states, course.start().states) < 0)
        return totals, np.abs(rows[:, is_given_up]).sum(axis=1), course

"""The moments of an integral under a schedule."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NoReturn

from markovsir.errors import InvalidModel
from markovsir.solvers.solutions import Estimate
from markovsir.solvers.trivial import CERTAIN


@dataclass(frozen=True)
class ScheduledTotal:
    """The clock of an integral is not the time that the rates follow, so it is the duration of no chain."""

    #: Gives the moments up to an order.
    solve: Callable[[int], list[Estimate]]
    _moments: list[Estimate] = field(default_factory=list)

    def probability(self) -> Estimate:
        return Estimate(1.0, CERTAIN)

    def log_probability(self) -> float:
        return 0.0

    def moment(self, order: int) -> Estimate:
        if order >= len(self._moments):
            self._moments[:] = self.solve(max(order, 2))
        return self._moments[order]

    def variance(self) -> float:
        return float(self.moment(2).value - self.moment(1).value ** 2)

    def _refuse(self, *_: object) -> NoReturn:
        raise InvalidModel(
            "With rates or a quantity that depend on the time, a total has only moments: mean(), std(), var() and "
            "moment(k). For its distribution, simulate."
        )

    laplace = log_curve = value_at = _refuse

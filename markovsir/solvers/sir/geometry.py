"""The lattice of states, and the absorbing boundary at which a path stops."""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.stages import fastest_rate
from markovsir.runtime.kernels import LANES


class Lattice(NamedTuple):
    """The start, and the rates: infection * s * i and recovery * i."""

    susceptible: int
    infected: int
    infection: float
    recovery: float

    @property
    def events(self) -> int:
        """The length of the longest path, and the number of the first front."""
        return 2 * self.susceptible + self.infected

    @property
    def state_count(self) -> float:
        return (self.susceptible + 1) * (self.infected + 1 + self.susceptible / 2)

    @property
    def fastest_rate(self) -> float:
        return fastest_rate(*self)

    def step_probabilities(self) -> tuple[Floats, Floats]:
        """For each s, the probability that the next event is a recovery, and that it is an infection.

        The arrays have spare entries past the start, for padded loops.
        """
        pressure = self.infection * np.arange(self.susceptible + 2.0 + LANES)
        total = pressure + self.recovery
        return self.recovery / total, np.divide(pressure, total, out=pressure)


class Boundary(NamedTuple):
    """An absorbing boundary. A path continues while 0 < i < i_limit and s + i > total_limit.

    A recovery can *end* the path, at i = 0 or s + i = total_limit, and an infection can *pass* to i = i_limit. For
    each s there is one way to do either, so two arrays indexed by s hold all exits.
    """

    i_limit: int
    total_limit: int
    #: A path that ends meets the goal if s is at most this. A path that reaches `i_limit` always does.
    goal_up_to: int

    @staticmethod
    def at_the_end(lattice: Lattice) -> "Boundary":
        return Boundary(lattice.susceptible + lattice.infected + 1, 0, lattice.susceptible)

    @staticmethod
    def at(lattice: Lattice, by_infection: int, by_recovery: int, gap: int) -> "Boundary | None":
        """The boundary where a quantity with these changes has risen by `gap`, or None if the kernels have none."""
        everybody, changes = lattice.susceptible + lattice.infected, (by_infection, by_recovery)
        if changes == (1, -1) or (by_infection == 1 and not lattice.recovery):
            # With fewer than that many left to infect, the target is out of reach.
            return Boundary(lattice.infected + gap, lattice.infected + gap - 1, -1)
        if changes == (0, 1) and gap <= everybody:
            return Boundary(everybody + 1, everybody - gap, everybody - gap)
        is_end = changes == (-1, 1) and gap == lattice.infected and lattice.recovery
        return Boundary.at_the_end(lattice) if is_end else None

    def is_reachable(self, lattice: Lattice) -> bool:
        """Whether some path meets the goal."""
        most_cases = lattice.infected + (lattice.susceptible if lattice.infected and lattice.infection else 0)
        if self.goal_up_to < 0:
            return self.i_limit <= most_cases
        # The path with the most cases has the fewest susceptibles left when it ends.
        return (
            bool(lattice.recovery) and lattice.susceptible + lattice.infected - most_cases <= self.goal_up_to
        )

    def slowest_rate(self, lattice: Lattice) -> float:
        """The smallest exit rate of a reachable state inside the boundary."""
        susceptible, infected, infection, recovery = lattice
        # The fewest infectives at s are edge - s, or 1. Along either line the rate is least at an end.
        edge = self.total_limit + 1 if recovery else susceptible + infected
        fewest = max(0, edge - self.i_limit + 1) if infection and self.i_limit > 2 else susceptible
        corners = (fewest, max(fewest, min(edge - 1, susceptible)))
        return min(max(1, edge - s) * (recovery + infection * s) for s in corners)

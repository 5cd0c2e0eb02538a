"""Shortcuts for chains in which each step infects a binomial number of the susceptible.

Two engines move the mass. `plane` does where the number infected is all that need be known of them, and
`cohorts` where each is infectious for a fixed number of steps. `runner` chooses between them.
"""

from markovsir.solvers.binomial.engine import Contagion
from markovsir.solvers.binomial.runner import Runner
from markovsir.solvers.binomial.solver import BinomialSolver

__all__ = ["BinomialSolver", "Contagion", "Runner"]

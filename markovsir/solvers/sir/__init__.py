"""Shortcuts for the chain whose two moves are (s, i) -> (s - 1, i + 1) and (s, i) -> (s, i - 1).

Either move lowers 2s + i by one. The states with one value of 2s + i are a *front*: none of them leads to
another, so a loop over a front vectorises, and one array indexed by s holds it.
"""

from markovsir.solvers.sir.geometry import Lattice
from markovsir.solvers.sir.rows import RowSolver
from markovsir.solvers.sir.solver import LatticeSolver

__all__ = ["Lattice", "LatticeSolver", "RowSolver"]

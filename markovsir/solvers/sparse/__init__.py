"""Kernels for any chain in continuous time, cycles included, that is written out as a `Network`."""

from markovsir.solvers.sparse.solver import SparseSolver

__all__ = ["SparseSolver"]

"""Solvers for any chain in continuous time, cycles and stiff rates included, whose states can all be listed."""

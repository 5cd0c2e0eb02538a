"""Tuned solvers for SIR, whose two transitions are (s, i) -> (s - 1, i + 1) and (s, i) -> (s, i - 1).

They serve any network with that pattern, named or declared, and SI as the case without recovery. Final sizes are
also given for SEIR and for more stages.

Either transition lowers 2s + i by one. The states with one value of 2s + i are a *front*: none of them leads to
another, so a loop over a front vectorises, and one array indexed by s holds it.
"""

"""Solvers in discrete time, for chains in which each step infects a binomial number of the susceptible.

Two engines move the probability mass. `plane_engine` is for chains whose state is the number susceptible, x, and the
number infected, y. `cohorts` is for chains in which each case is infectious for a fixed number of steps. `runner`
chooses between them.

Each engine works in two ways. A *sweep* visits every state once, in an order that no transition goes against, and so
finds where the mass is absorbed. A *walk* advances the whole distribution by one time step after another.
"""

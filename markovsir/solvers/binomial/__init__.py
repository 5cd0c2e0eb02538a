"""Solvers in discrete time, for chains in which each step infects a binomial number of the susceptible.

Two engines move the mass. `plane` does where the number infected is all that need be known of them, and
`cohorts` where each is infectious for a fixed number of steps. `runner` chooses between them.
"""

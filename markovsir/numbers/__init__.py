"""The kinds of number that answers are in, their rounding errors, and Poisson and binomial weights."""

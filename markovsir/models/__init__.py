"""A model checks its parameters, declares its chain, and may name a shortcut for solving it."""

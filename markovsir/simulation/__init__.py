"""The cross-check. It shares no code with the solvers, and no exact answer comes from it."""

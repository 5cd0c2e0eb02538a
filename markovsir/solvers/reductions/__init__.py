"""Solvers that turn a problem into others, and put its solution together from theirs. None has a kernel."""

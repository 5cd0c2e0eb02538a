"""Simulators, which cross-check the solvers. They share no code with them, and give no exact answer."""

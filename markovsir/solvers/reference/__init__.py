"""The reference solver. It solves every problem on any chain and in any arithmetic, by simple but slow methods.

All other solvers are tested against it, so it uses none of their code.
"""

"""The reference solver: every problem on any chain, in any arithmetic, plainly and slowly.

All other solvers are tested against it, so it uses none of their code.
"""

"""The ODE needs rates that are continuous in the counts.

Where a rate jumps, the flows on both sides may point towards the jump, and the ODE then has no solution in the usual
sense. A condition such as I == 5 also means nothing for counts that need not be whole.
"""

from markovsir.chains.reactions import Reaction
from markovsir.errors import InvalidModel
from markovsir.expressions import trees


def check_continuous(reaction: Reaction, what: str) -> None:
    if trees.has_jumps(reaction.rate):
        raise InvalidModel(
            f"{reaction.label} has a comparison, floor or % of the counts, so it can jump, and {what} needs rates "
            "that are continuous. Write the rate with min, max or exp, or ask the stochastic model: "
            "transient(times).mean(...) gives its mean counts."
        )

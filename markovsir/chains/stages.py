"""The one pattern of reactions that has tuned solvers: SI, SIR, SEIR, and these with more stages.

One reaction takes a person from a pool S to the first stage, at the rate S (b_1 X_1 + ... + b_m X_m). The others
take a person out of the stage k at the rate c_k X_k, into the next stage or, from the last, out of play. The
pattern is read from the form of the rates, so it does not depend on names or on the order of the species.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Generic, NamedTuple, TypeVar

from markovsir.chains.structure import Move
from markovsir.expressions.polynomials import Polynomial
from markovsir.expressions.trees import Expression

T = TypeVar("T")


class Stages(NamedTuple, Generic[T]):
    """The coefficients are expressions in the parameters, or their values."""

    #: The numbers of the species. Where the last stage is never left, `removed` is None.
    pool: int
    stages: tuple[int, ...]
    removed: int | None
    #: b_k for each stage whose count is in the rate of infection, by k and in order.
    infection: dict[int, T]
    #: c_k for each stage.
    leaving: tuple[T, ...]


def find_stages(moves: Sequence[Move], rates: Sequence[Polynomial | None]) -> Stages[Expression] | None:
    onward = {source: (target, rate) for (source, target), rate in zip(moves, rates, strict=True) if rate}
    path = list(onward.keys() - {target for _, target in moves})
    if len(onward) < len(moves) or len(path) != 1:
        return None
    while path[-1] in onward and len(path) <= len(moves):
        path.append(onward[path[-1]][0])
    if path[-1] in onward or len(path) <= len(moves):
        return None
    pool, *stages = path
    if any(onward[stage][1].keys() != {(stage,)} for stage in stages[:-1]):
        return None
    force = onward[pool][1]
    infection = {
        k: force[pair] for k, stage in enumerate(stages) if (pair := tuple(sorted((pool, stage)))) in force
    }
    if len(infection) < len(force):
        return None
    leaving = tuple(onward[stage][1][stage,] for stage in stages[:-1])
    if len(leaving) in infection:
        return Stages(pool, tuple(stages), None, infection, (*leaving, Fraction(0)))
    return Stages(pool, tuple(stages[:-1]), stages[-1], infection, leaving)


def fastest_rate(susceptible: int, infected: int, infection: float, recovery: float) -> float:
    """The largest exit rate with one stage. It is on the edge where nobody has recovered."""
    people = susceptible + infected
    best = (people - recovery / infection) / 2 if infection else susceptible
    s = min(max(best, 0), susceptible)
    return (people - s) * (recovery + infection * s)

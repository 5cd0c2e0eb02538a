"""Parameters that several models have."""

import dataclasses
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from markovsir import checks
from markovsir.checks import Real
from markovsir.errors import InvalidModel
from markovsir.numbers.arithmetic import as_typed


def parameter(help: str, default: Any = dataclasses.MISSING, *, is_shown: bool = True) -> Any:
    """A model's field. The command line makes an option of it. Unless `is_shown`, a repr leaves out its default."""
    return dataclasses.field(default=default, repr=is_shown, metadata={"help": help})


def infected_field() -> Any:
    return parameter("The number infected at the start.", 1)


def scaling_field() -> Any:
    return parameter("What beta*S*I is divided by: N, N-1 or none.", "N")


def checked_people(population: Any, **parts: Any) -> dict[str, int]:
    """The population, and the parts of it that are not susceptible at the start."""
    total = checks.count("population", population, least=1)
    counts = {name: checks.count(name, value) for name, value in parts.items()}
    if sum(counts.values()) > total:
        listed = " plus ".join(f"{name}={count}" for name, count in counts.items() if count)
        raise InvalidModel(f"{listed} is more than population={total}, which counts everybody.")
    return {"population": total, **counts}


def checked_scaling(scaling: Any) -> str:
    return checks.choice("scaling", scaling, ("N", "N-1", "none"))


def per_pair(beta: Real, scaling: str, population: int) -> Fraction:
    """The rate at which one infective infects one susceptible."""
    # Alone, a person meets nobody, so the divisor does not matter.
    divisor = population if scaling == "N" else max(population - 1, 1) if scaling == "N-1" else 1
    return Fraction(beta, divisor) if type(beta) is int else as_typed(beta) / divisor


def apportioned(counts: Sequence[int], total: int) -> list[int]:
    """Whole numbers in about the same proportions that add up to the total. Where there is room, none becomes 0."""
    shares = [max(count * total // sum(counts), min(count, 1)) for count in counts]
    while excess := sum(shares) - total:
        largest = max(range(len(shares)), key=lambda k: (shares[k], counts[k]))
        shares[largest] -= min(excess, 1)
    return shares

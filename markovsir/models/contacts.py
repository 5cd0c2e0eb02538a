"""The ways to say how many people somebody meets in a day."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import islice
from typing import Any, Protocol, TypeAlias

import numpy as np

from markovsir import checks
from markovsir.checks import Real
from markovsir.errors import InvalidModel
from markovsir.numbers.arithmetic import as_typed


class SciPyDistribution(Protocol):
    """A frozen discrete SciPy distribution."""

    def pmf(self, k: Any) -> Any: ...
    def logpmf(self, k: Any) -> Any: ...
    def support(self) -> tuple[Any, Any]: ...


Contacts: TypeAlias = int | Sequence[int] | Mapping[int, Real] | SciPyDistribution

#: Probabilities whose sum is this near to 1, such as three times the float 1/3, are rescaled to add up to 1.
ROUNDING = 1e-12
#: An unbounded distribution is cut where its tail is below this, which is far below the rounding of its pmf.
_TAIL = 1e-30
_MOST_VALUES = 2**14


def checked(name: str, contacts: Any) -> Contacts:
    """Check the contacts, and copy them into plain Python types, so that the caller cannot change them later."""
    plain: Contacts
    if is_distribution(contacts):
        plain = contacts
    elif isinstance(contacts, Mapping):
        plain = {
            checks.count(f"a count in {name}", k): checks.non_negative(f"a probability in {name}", v)
            for k, v in contacts.items()
        }
    elif (
        isinstance(contacts, Iterable)
        and not isinstance(contacts, str | bytes)
        and getattr(contacts, "ndim", True)
    ):
        counts = tuple(checks.count(f"a count in {name}", k) for k in islice(contacts, 10**6 + 1))
        if not 0 < len(counts) <= 10**6:
            raise InvalidModel(f"{name} must list from 1 to 1,000,000 counts, not {checks.shown(contacts)}.")
        plain = contacts if isinstance(contacts, range) else counts
    elif hasattr(contacts, "rvs"):
        raise InvalidModel(
            f"{name} must be a discrete distribution with its parameters given, such as poisson(4)."
        )
    else:
        plain = checks.count(name, contacts)
    law_of(name, plain)
    return plain


def is_distribution(contacts: Any) -> bool:
    return hasattr(contacts, "pmf") and not getattr(contacts, "numargs", 0)


def sf_of(distribution: Any) -> Any:
    """SciPy's newer classes call the survival function `ccdf`."""
    return getattr(distribution, "sf", None) or distribution.ccdf


def law_of(name: str, contacts: Any) -> dict[int, Fraction]:
    """The probability of each number of contacts. Numbers with probability 0 are left out."""
    if isinstance(contacts, int):
        return {contacts: Fraction(1)}
    if isinstance(contacts, Sequence):
        return {count: Fraction(times, len(contacts)) for count, times in Counter(contacts).items()}
    probabilities = _tabulated(name, contacts) if is_distribution(contacts) else contacts
    exact = {count: as_typed(probability) for count, probability in probabilities.items() if probability}
    if abs((total := sum(exact.values(), Fraction(0))) - 1) > ROUNDING:
        raise InvalidModel(
            f"The probabilities in {name} must add up to 1, but they add up to {float(total):.15g}."
        )
    return {count: probability / total for count, probability in exact.items()}


def _tabulated(name: str, distribution: Any) -> dict[int, Real]:
    # It was made from a list of values, which may be fractional or far apart.
    if hasattr(distribution, "xk"):
        values = distribution.xk
    else:
        low, high = (float(end) for end in distribution.support())
        if math.isnan(low):
            raise InvalidModel(f"{name} is a distribution with invalid parameters.")
        checks.count(f"the least count in {name}", low)
        length, sf = 16, sf_of(distribution)
        while low + length <= high and sf(low + length - 1) > _TAIL:
            if (length := 2 * length) > _MOST_VALUES:
                raise InvalidModel(
                    f"{name} has weight on more than {_MOST_VALUES:,} counts. Give a dict that ends sooner."
                )
        values = low + np.arange(length)
        values = values[(sf(values - 1) > _TAIL) & (values <= high)]
    rows = zip(
        values.tolist(), distribution.pmf(values).tolist(), distribution.logpmf(values).tolist(), strict=True
    )
    return {
        checks.count(f"a count in {name}", count): _without_underflow(probability, log)
        for count, probability, log in rows
    }


def _without_underflow(probability: float, log: float) -> Real:
    """The probability, rebuilt from its logarithm if it underflows, so that a possible count stays possible."""
    if probability > 1e-300 or log == -math.inf:
        return probability
    halvings = round(-log / math.log(2))
    return Fraction(math.exp(log + halvings * math.log(2))) / (1 << halvings)

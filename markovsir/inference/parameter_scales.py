"""Transforms from each free parameter's range to the whole real line, so that the search needs no constraints."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from markovsir import checks
from markovsir.checks import in_words
from markovsir.errors import InvalidModel
from markovsir.inference.fitted_models import adjustable
from markovsir.inference.likelihood import Likelihood
from markovsir.models.compartmental import Compartmental
from markovsir.models.derived.derivation import taken_apart
from markovsir.models.interface import computed_parts
from markovsir.models.multitype import Multitype
from markovsir.models.multitype_arguments import LARGEST_EXPONENT

#: The largest absolute position. It corresponds to a rate of about 1e-90 or 1e90.
FURTHEST = 207.0


class Scale(NamedTuple):
    """The map from a value to its position: a logit with two bounds, a logarithm with one, and asinh with none."""

    low: float
    high: float

    def value(self, position: float) -> float:
        """The parameter's value at a position. The positions -inf and inf give the bounds."""
        if math.isinf(position):
            return self.high if position > 0 else self.low
        x = min(max(position, -FURTHEST), FURTHEST)
        if math.isinf(self.low):
            return math.sinh(x) if math.isinf(self.high) else self.high - math.exp(-x)
        if math.isinf(self.high):
            return self.low + math.exp(x)
        part = (self.high - self.low) / (1 + math.exp(abs(x)))
        return self.high - part if x > 0 else self.low + part

    def derivatives(self, position: float) -> tuple[float, float]:
        """The derivative of the value by the position, and the second derivative over the first."""
        if math.isinf(self.low):
            return (
                (math.cosh(position), math.tanh(position))
                if math.isinf(self.high)
                else (math.exp(-position), -1)
            )
        if math.isinf(self.high):
            return math.exp(position), 1
        return (self.high - self.low) / (2 * math.cosh(position / 2)) ** 2, -math.tanh(position / 2)

    def position(self, value: float) -> float:
        if not self.low < value < self.high:
            return math.inf if value >= self.high else -math.inf
        if math.isinf(self.low) and math.isinf(self.high):
            return math.asinh(value)
        above, below = (gap if gap < math.inf else 1 for gap in (value - self.low, self.high - value))
        return math.log(above) - math.log(below)


def scales_of(likelihood: Likelihood, free: Any, bounds: Any) -> dict[str, Scale]:
    known = adjustable(likelihood._subject)
    if not known:
        raise InvalidModel(
            "The model has no parameters to fit. Give the numbers in its rates names, and values."
        )
    listed = [name.strip() for name in free.split(",")] if isinstance(free, str) else free
    if not isinstance(listed, Collection) or len(listed) == 0:
        raise InvalidModel(
            f"free must list the parameters to fit, of {in_words(list(known))}, not {checks.shown(free)}."
        )
    for part, sources in computed_parts(taken_apart(likelihood.model)[0]).items():
        for name in (
            name for name in listed if isinstance(name, str) and name in sources and part not in listed
        ):
            raise InvalidModel(
                f"{name} cannot be free, since {part} was computed from it when the file was read, and would not "
                f"follow it. Fit the other parameters for each of several load_model(path, {name}=...), and compare "
                "their loglik."
            )
    names = [checks.choice("A free parameter", name, known) for name in listed]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InvalidModel(f"free names {twice[0]} twice.")
    if not isinstance(bounds := bounds or {}, Mapping):
        raise InvalidModel(
            f"bounds must be a dict such as {{'{names[0]}': (0, 1)}}, not {checks.shown(bounds)}."
        )
    for name in bounds:
        checks.choice("A parameter in bounds", name, names)
    return {name: _scale(likelihood, name, bounds.get(name)) for name in names}


def _scale(likelihood: Likelihood, name: str, bounds: Any) -> Scale:
    """A named model sets its own limits. A parameter of a declared model is treated as a rate, unless it has bounds."""
    is_declared = isinstance(taken_apart(likelihood.model)[0], Compartmental)
    is_observed = bool(likelihood.observation and name in likelihood.observation.parameters)
    is_exponent = isinstance(likelihood.model, Multitype) and name == "scaling"
    if is_exponent:
        widest = Scale(-float(LARGEST_EXPONENT), float(LARGEST_EXPONENT))
    elif is_observed:
        largest = _largest(likelihood, name)
        widest = (
            Scale(0, largest)
            if 0 < adjustable(likelihood._subject)[name] <= largest < math.inf
            else Scale(-math.inf, math.inf)
        )
    else:
        widest = Scale(-math.inf, math.inf) if is_declared else Scale(0, _largest(likelihood, name))
    if bounds is None:
        return (
            widest if is_exponent or adjustable(likelihood._subject)[name] < 0 else widest._replace(low=0.0)
        )
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InvalidModel(f"The bounds of {name} must be a pair (low, high), not {checks.shown(bounds)}.")
    low, high = (
        end if given is None else checks.limit(f"A bound of {name}", given)
        for given, end in zip(bounds, widest, strict=True)
    )
    scale = Scale(max(low, widest.low), min(high, widest.high))
    if not scale.low < scale.high:
        raise InvalidModel(
            f"The bounds {checks.shown(bounds)} leave {name} no room. It can be from {widest.low:g} to {widest.high:g}."
        )
    return scale


def _largest(likelihood: Likelihood, name: str) -> float:
    """The largest value that the model accepts, by bisection.

    It is 1 for a probability. It is finite for a rate that the model turns into a probability, such as
    gamma*dt.
    """

    def is_allowed(value: float) -> bool:
        try:
            likelihood._data.check(likelihood._subject.replace(**{name: value}))
        except InvalidModel:
            return False
        return True

    low, high = math.exp(-FURTHEST), math.exp(FURTHEST)
    if is_allowed(high):
        return math.inf
    for _ in range(64):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if is_allowed(middle) else (low, middle)
    return rounded if is_allowed(rounded := float(f"{low:.12g}")) else low

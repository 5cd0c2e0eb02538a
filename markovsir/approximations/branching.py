"""The start of an epidemic as a branching process, in which no susceptibles are used up.

Let u be the probability that the line of one case never dies out, and g(u) the probability that a case
has at least one child whose line never does. Then u is the largest root of u = g(u).
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import TypeAlias

from markovsir.arrays import Number
from markovsir.checks import is_symbolic
from markovsir.closed_forms import arguments
from markovsir.closed_forms.arguments import given
from markovsir.errors import InvalidModel
from markovsir.jobs.public_calls import public
from markovsir.models.reed_frost import Greenwood, ReedFrost
from markovsir.models.sir import SIR
from markovsir.models.stepped import SteppedSIR
from markovsir.models.tuckwell_williams import TuckwellWilliams
from markovsir.numbers.arithmetic import RATIONAL
from markovsir.numbers.balls import FLOAT_BITS, Ball, proven
from markovsir.numbers.rounding import SMALLEST

#: 1 - g(u), which is the generating function of the number of children at 1 - u.
_Extinction: TypeAlias = Callable[[Ball], Ball]

#: This precision can tell g(u) from u, which differ by about u², even for the smallest float u.
_BITS = 2300


@public
def outbreak_probability(model: SIR | SteppedSIR | ReedFrost | TuckwellWilliams) -> Number:
    """The probability of a major outbreak, approximated by a branching process.

    It is the probability that some line of infection never dies out, if susceptibles are never used up. For
    SIR with one stage it is 1 - (1/R₀) ** infected, where R₀ is multiplied by the share of people who are not
    immune at the start. The exact counterpart is `model.final_size().sf(k)`, for a size k between the minor
    and the major outbreaks.

    Parameters
    ----------
    model : SIR, SteppedSIR, ReedFrost or TuckwellWilliams
        The model. Only an SIR with one stage may have SymPy symbols for its rates.

    Returns
    -------
    float or SymPy expression
        The probability. It is 0 at and below the epidemic threshold.

    Examples
    --------
    >>> import markovsir as ms
    >>> ms.approximations.outbreak_probability(ms.SIR(1000, beta=2))
    0.5
    >>> ms.approximations.outbreak_probability(ms.SIR(1000, beta=2, infected=3))
    0.875
    """
    if isinstance(model, Greenwood):
        raise InvalidModel(
            "Greenwood has no branching approximation: its risk does not grow with the infectives, so cases "
            "have no lines of their own. Use final_size().sf(k)."
        )
    arguments.check_kind("outbreak_probability", model, SIR, SteppedSIR, ReedFrost, TuckwellWilliams)
    if not (susceptibles := arguments.susceptibles(model)):
        return 0.0
    if isinstance(model, SIR) and (model.stages == 1 or model.gamma == 0):
        return _birth_and_death(model)
    outside = given("community", model.community) if isinstance(model, ReedFrost) else Fraction(0)
    _check_numbers(outside)
    survival = _survival(_extinction(model))
    return _any_survives(survival, model.infected, susceptibles, outside)


def _birth_and_death(model: SIR) -> Number:
    """Hernandez's equation 13."""
    birth, death = arguments.stage_rates(model)[0] * _exposed(model), given("gamma", model.gamma)
    if not birth or not model.infected:
        return 0.0
    if is_symbolic(birth) or is_symbolic(death):
        import sympy

        return sympy.Piecewise((1 - (death / birth) ** model.infected, birth > death), (0, True))
    return _any_survives(1 - death / birth, model.infected) if birth > death else 0.0


def _exposed(model: SIR | SteppedSIR) -> int:
    """The number of people who are not immune, less one for the scaling "N-1".

    If nobody is immune, R₀ is then beta/gamma for both "N" and "N-1".
    """
    return model.population - (model.scaling == "N-1") - (model.recovered if isinstance(model, SIR) else 0)


def _extinction(model: SIR | SteppedSIR | ReedFrost | TuckwellWilliams) -> _Extinction:
    if isinstance(model, SIR):
        return _staged(model)
    if isinstance(model, SteppedSIR):
        return _stepped(model)
    _check_numbers(model.p)
    if isinstance(model, ReedFrost):
        return lambda u: (1 - _ball(given("p", model.p)) * u) ** arguments.susceptibles(model)
    return _tuckwell_williams(model)


def _staged(model: SIR) -> _Extinction:
    """The number of people that a case infects is geometric in each stage, or Poisson for a fixed period."""
    rates = arguments.stage_rates(model)
    means = [rate * _exposed(model) / (len(rates) * given("gamma", model.gamma)) for rate in rates]
    arguments.check_numbers("With stages, outbreak_probability", *means)
    if model.stages == math.inf:
        return lambda u: (-_ball(means[0]) * u).exp()
    return lambda u: math.prod(1 / (1 + _ball(mean) * u) for mean in means)


def _tuckwell_williams(model: TuckwellWilliams) -> _Extinction:
    """A lone infective reaches each susceptible independently, on any of its R days."""
    risk, days = arguments.contact_risk(model, 1), model.infectious_period
    groups = [group for group in arguments.groups(model) if risk and any(group.contacts)]

    def extinction(u: Ball) -> Ball:
        chance = _ball(1)
        for group in groups:
            missed = 0 if days == math.inf else arguments.daily_escape(group, _ball(1 - risk), _ball) ** days
            chance *= (1 - (1 - missed) * u) ** group.susceptibles
        return chance

    return extinction


def _stepped(model: SteppedSIR) -> _Extinction:
    """A case infects a binomial number of people in each step, for a geometric number of steps from 1 up."""
    _check_numbers(model.beta, model.gamma, model.dt)
    dt = given("dt", model.dt)
    infection, recovery = arguments.pair_rate(model) * dt, given("gamma", model.gamma) * dt

    def chance(dose: Fraction) -> Ball:
        return _ball(dose) if model.rule == "linear" else -_ball(-dose).expm1()

    def extinction(u: Ball) -> Ball:
        if not infection:
            return _ball(1)
        one_step, recovers = (1 - chance(infection) * u) ** _exposed(model), chance(recovery)
        return recovers * one_step / (1 - (1 - recovers) * one_step)

    return extinction


def _survival(extinction: _Extinction) -> Fraction:
    """Find the largest root of u = g(u) by bisection.

    g is concave and g(0) = 0, so g(u) > u exactly when u is between 0 and the root.
    """
    from flint import arb

    def is_below(u: float) -> bool:
        (total,) = proven(lambda: [arb(u) + extinction(arb(u))], _BITS)
        return bool(total < 1)

    if proven(lambda: [1 + extinction(arb(1))], _BITS)[0] == 1:
        return Fraction(1)
    if not is_below(SMALLEST):
        return Fraction(0)
    low, high = SMALLEST, 1.0
    while low < (middle := math.sqrt(low) * math.sqrt(high) if high > 2 * low else (low + high) / 2) < high:
        low, high = (middle, high) if is_below(middle) else (low, middle)
    return Fraction(high)


def _any_survives(
    survival: Fraction, infected: int, susceptibles: int = 0, outside: Fraction = Fraction(0)
) -> float:
    """The probability that some line survives. Lines start from the initial infectives and from outside infections."""

    def compute() -> list[Ball]:
        return [1 - _ball(1 - survival) ** infected * _ball(1 - outside * survival) ** susceptibles]

    return float(proven(compute, FLOAT_BITS)[0])


def _check_numbers(*values: Number) -> None:
    arguments.check_numbers("In discrete time, outbreak_probability", *values)


def _ball(value: Fraction | int) -> Ball:
    from flint import arb

    return arb(RATIONAL.number(value))

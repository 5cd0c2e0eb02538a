"""Logistic growth where nobody recovers: Tuckwell and Williams's equations 15 to 19."""

from fractions import Fraction
from typing import Any

from markovsir import checks
from markovsir.arrays import Number
from markovsir.checks import is_symbolic
from markovsir.closed_forms import arguments
from markovsir.closed_forms.arguments import Given, given
from markovsir.deterministic import KermackMcKendrick, Trajectory
from markovsir.errors import InvalidModel
from markovsir.jobs.public_calls import public
from markovsir.models.interface import check_arithmetic
from markovsir.models.tuckwell_williams import TuckwellWilliams
from markovsir.numbers.arithmetic import FLOAT, log_of


@public
def logistic(model: TuckwellWilliams, times: Any) -> Trajectory:
    """The logistic approximation to the mean number infected, where nobody recovers.

    It is n / (1 + (n/y₀ - 1) exp(-pNt)), for a population of n with y₀ initial infectives and N contacts a
    day on average. The exact counterpart is `model.transient(times).mean("I")`.

    Parameters
    ----------
    model : TuckwellWilliams
        A model with `infectious_period=math.inf`. If it has groups, they must have the same mean number of
        contacts.
    times : float or sequence of float
        Times from 0 up, in days (the model's steps).

    Returns
    -------
    Trajectory
        The same kind of result as `model.deterministic().solve(times)`, with `S`, `I`, `incidence`,
        `to_frame` and `plot`.

    Examples
    --------
    >>> import math
    >>> import markovsir as ms
    >>> model = ms.TuckwellWilliams(20, p=0.1, contacts=2, infected=2, infectious_period=math.inf)
    >>> ms.approximations.logistic(model, [0, 5, 10]).I.round(2)
    array([2.  , 4.64, 9.02])
    """
    rate = growth_rate("logistic", model)
    arguments.check_numbers("logistic", rate)
    start = {"population": model.population, "infected": model.infected}
    return KermackMcKendrick(model, beta=rate, scaling="N", name="logistic approximation", **start).solve(
        times
    )


@public
def logistic_time(model: TuckwellWilliams, fraction: Any, *, few_infected: bool = False) -> Number:
    """The time at which the logistic approximation has a given fraction of the population infected.

    It is log((n/y₀ - 1) / (1/α - 1)) / (pN), for the fraction α of a population of n with y₀ initial
    infectives and N contacts a day on average. The exact counterpart is `model.time_to(I=k)`.

    Parameters
    ----------
    model : TuckwellWilliams
        A model with `infectious_period=math.inf`. If it has groups, they must have the same mean number of
        contacts.
    fraction : number or SymPy expression
        The fraction α. It must be at least the fraction that is infected at the start, and below 1.
    few_infected : bool, default False
        Use n/y₀ in place of n/y₀ - 1, as Tuckwell and Williams's equation 19 does.

    Returns
    -------
    float or SymPy expression
        The time, in days. It is an expression if `fraction` or the model's `p` is one.

    Examples
    --------
    >>> import math
    >>> import markovsir as ms
    >>> model = ms.TuckwellWilliams(20, p=0.1, contacts=2, infected=2, infectious_period=math.inf)
    >>> round(ms.approximations.logistic_time(model, 0.5), 2)
    10.99
    """
    rate, share = growth_rate("logistic_time", model), given("fraction", fraction)
    if not rate or not model.infected:
        raise InvalidModel("With no infectives, no contacts or p=0, the logistic never reaches any fraction.")
    start = Fraction(model.infected, model.population)
    if not is_symbolic(share) and not start <= share < 1:
        raise InvalidModel(
            f"fraction must be from {float(start):g}, the share infected at the start, to below 1, "
            f"not {checks.shown(fraction)}."
        )
    odds_ratio = (1 / start - (not checks.flag("few_infected", few_infected))) * share / (1 - share)
    if is_symbolic(rate) or is_symbolic(share):
        import sympy

        return sympy.log(odds_ratio) / rate
    return log_of(odds_ratio) / float(rate)


def growth_rate(function: str, model: TuckwellWilliams) -> Given:
    """pN, where N is the mean number of contacts in a day."""
    arguments.check_no_recovery(function, model)
    means = {
        sum(count * chance for count, chance in group.contacts.items()) for group in arguments.groups(model)
    }
    if len(means) > 1:
        raise InvalidModel(
            f"{function} takes all people to be alike, but these groups differ in their mean contacts. "
            "Give contacts= in the place of groups=."
        )
    if not is_symbolic(model.p):
        check_arithmetic(model, FLOAT)
    return given("p", model.p) * sum(means)

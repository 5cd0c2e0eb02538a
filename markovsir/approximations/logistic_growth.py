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
    """The logistic approximation to the mean number infected: n / (1 + (n/y₀ - 1) exp(-pNt))."""
    rate = growth_rate("logistic", model)
    arguments.check_numbers("logistic", rate)
    start = {"population": model.population, "infected": model.infected}
    return KermackMcKendrick(model, beta=rate, scaling="N", name="logistic approximation", **start).solve(
        times
    )


@public
def logistic_time(model: TuckwellWilliams, fraction: Any, *, few_infected: bool = False) -> Number:
    """t_α, the approximate time at which this fraction is infected: log((n/y₀ - 1) / (1/α - 1)) / (pN).

    `few_infected=True` puts n/y₀ in the place of n/y₀ - 1, as equation 19 does.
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

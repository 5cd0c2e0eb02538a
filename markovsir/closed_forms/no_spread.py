"""Q₀, the probability that nobody is infected apart from the initial infectives."""

import math
from fractions import Fraction
from typing import Unpack

from markovsir.arrays import Number
from markovsir.closed_forms import arguments
from markovsir.closed_forms.arguments import Given, given, total_bits
from markovsir.closed_forms.costs import FormulaSize
from markovsir.closed_forms.evaluation import FormulaOptions, WorkingArithmetic, evaluate
from markovsir.jobs.public_calls import public
from markovsir.models.reed_frost import Greenwood, ReedFrost
from markovsir.models.sir import SIR
from markovsir.models.tuckwell_williams import TuckwellWilliams

_WHAT = "The probability of no spread"


@public
def no_spread_probability(
    model: TuckwellWilliams | ReedFrost | Greenwood | SIR, **options: Unpack[FormulaOptions]
) -> Number:
    """The probability that nobody is infected apart from the initial infectives.

    For `TuckwellWilliams` this is Q₀, equation 6 of their paper.

    Parameters
    ----------
    model : TuckwellWilliams, ReedFrost, Greenwood or SIR
        The model.
    **options
        `exact=True` for fractions, `digits=50` for mpmath numbers, and `max_minutes`, `max_memory` and
        `progress`; see `Options`. By default the answer is in floats, or in SymPy expressions if any input is
        one.

    Returns
    -------
    number
        The probability that the final size equals `model.infected`.

    Examples
    --------
    >>> import markovsir as ms
    >>> ms.closed_forms.no_spread_probability(ms.ReedFrost(4, p=0.5), exact=True)
    Fraction(1, 8)
    """
    arguments.check_kind("no_spread_probability", model, TuckwellWilliams, ReedFrost, Greenwood, SIR)
    if isinstance(model, TuckwellWilliams):
        return _all_escape_every_day(model, options)
    if isinstance(model, SIR) and arguments.has_fixed_period(model):
        pairs = arguments.susceptibles(model) * model.infected
        dose = pairs * arguments.pair_rate(model) / given("gamma", model.gamma)
        return evaluate(
            _WHAT,
            lambda working: [working.exp(working.number(-dose))],
            [dose],
            FormulaSize(10),
            model.population,
            options,
        ).item()
    powers = _powers(model)

    def formula(working: WorkingArithmetic) -> list[Number]:
        return [math.prod(working.number(chance) ** power for chance, power in powers)]

    bits = sum(total_bits(chance) * power for chance, power in powers)
    size = FormulaSize(10, fraction_bits=bits)
    return evaluate(_WHAT, formula, [chance for chance, _ in powers], size, model.population, options).item()


def _powers(model: ReedFrost | Greenwood | SIR) -> list[tuple[Given, int]]:
    """Pairs (probability, count) of independent escapes from infection. No spread means that all of them happen."""
    s, i = arguments.susceptibles(model), model.infected
    if isinstance(model, SIR):
        rates = arguments.stage_rates(model)
        leaving = len(rates) * given("gamma", model.gamma)
        passed = rates if leaving else rates[:1]
        return [(leaving / (leaving + rate * s) if rate * s else Fraction(1), i) for rate in passed]
    if isinstance(model, Greenwood):
        return [(1 - given("p", model.p), s if i else 0)]
    return [(1 - given("p", model.p), s * i), (1 - given("community", model.community), s)]


def _all_escape_every_day(model: TuckwellWilliams, options: FormulaOptions) -> Number:
    arguments.check_exact_contacts(model, options)
    risk, days = arguments.contact_risk(model, model.infected), model.infectious_period
    at_risk = [group for group in arguments.groups(model) if risk and any(group.contacts)]

    def formula(working: WorkingArithmetic) -> list[Number]:
        if not at_risk or days == math.inf:
            return [working.number(0 if at_risk else 1)]
        contact_escape = working.number(1 - risk)
        return [
            math.prod(
                arguments.daily_escape(group, contact_escape, working.number)
                ** (group.susceptibles * int(days))
                for group in at_risk
            )
        ]

    daily_bits = sum(group.susceptibles * arguments.escape_bits(group, risk) for group in at_risk)
    operations = 10 + sum(len(group.contacts) for group in at_risk)
    size = FormulaSize(operations, fraction_bits=0 if days == math.inf else days * daily_bits)
    return evaluate(_WHAT, formula, [risk], size, model.population, options).item()

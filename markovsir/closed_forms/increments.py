"""The new cases in one step where nobody recovers: Tuckwell and Williams's equations 7 to 11.

Given the infectives, susceptibles are infected independently. So each group's new cases are binomial.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Unpack

import numpy as np

from markovsir.arrays import Number, Numbers
from markovsir.closed_forms import arguments
from markovsir.closed_forms.costs import FormulaSize
from markovsir.closed_forms.evaluation import FormulaOptions, WorkingArithmetic, evaluate
from markovsir.jobs.public_calls import public
from markovsir.models.tuckwell_williams import TuckwellWilliams


class _Binomial(NamedTuple):
    trials: int
    risk: Number
    escape: Number

    def probabilities(self, working: WorkingArithmetic) -> Numbers:
        ways, probabilities = working.number(1), np.empty(self.trials + 1, object)
        for k in range(self.trials + 1):
            probabilities[k] = ways * self.risk**k * self.escape ** (self.trials - k)
            ways = ways * (self.trials - k) / (k + 1)
            working.advance(10)
        return probabilities


@public
def increment_probabilities(model: TuckwellWilliams, **options: Unpack[FormulaOptions]) -> Numbers:
    """The chance of 0, 1, ... new cases in the first step. For y infectives, use `model.replace(infected=y)`."""
    arguments.check_no_recovery("increment_probabilities", model)

    def convolved(binomials: Sequence[_Binomial], working: WorkingArithmetic) -> list[Number]:
        law = np.array([working.number(1)], object)
        for binomial in binomials:
            law = np.convolve(law, binomial.probabilities(working))
        return list(law)

    sizes = [group.susceptibles for group in arguments.groups(model)]
    pairs = (sum(sizes) ** 2 - sum(size**2 for size in sizes)) / 2
    size = FormulaSize(10 * sum(sizes) + 2 * pairs, results=sum(sizes) + 1)
    return _evaluate("The law of the increment", model, convolved, size, options)


@public
def increment_mean(model: TuckwellWilliams, **options: Unpack[FormulaOptions]) -> Number:
    """The mean number of new cases in the first step."""
    arguments.check_no_recovery("increment_mean", model)

    def mean(binomials: Sequence[_Binomial], working: WorkingArithmetic) -> list[Number]:
        return [sum((trials * risk for trials, risk, _ in binomials), working.number(0))]

    return _evaluate("The mean increment", model, mean, FormulaSize(10), options).item()


@public
def increment_variance(model: TuckwellWilliams, **options: Unpack[FormulaOptions]) -> Number:
    """The variance of the number of new cases in the first step."""
    arguments.check_no_recovery("increment_variance", model)

    def variance(binomials: Sequence[_Binomial], working: WorkingArithmetic) -> list[Number]:
        return [sum((trials * risk * escape for trials, risk, escape in binomials), working.number(0))]

    return _evaluate("The variance of the increment", model, variance, FormulaSize(10), options).item()


def _evaluate(
    what: str,
    model: TuckwellWilliams,
    summary: Callable[[Sequence[_Binomial], WorkingArithmetic], list[Number]],
    size: FormulaSize,
    options: FormulaOptions,
) -> Numbers:
    arguments.check_exact_contacts(model, options)
    risk, groups = arguments.contact_risk(model, model.infected), arguments.groups(model)

    def formula(working: WorkingArithmetic) -> list[Number]:
        contact_escape = working.number(1 - risk)
        binomials = [
            _Binomial(
                group.susceptibles,
                arguments.daily_risk(group, contact_escape, working.number),
                arguments.daily_escape(group, contact_escape, working.number),
            )
            for group in groups
        ]
        return summary(binomials, working)

    # A probability has one factor per susceptible, and a moment at most two per group.
    is_law = size.results > 1
    bits = sum(arguments.escape_bits(group, risk) * (group.susceptibles if is_law else 2) for group in groups)
    size = size._replace(fraction_bits=bits)
    return evaluate(what, formula, [risk], size, model.population, options)

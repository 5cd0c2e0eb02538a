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
    """The distribution of the number of new cases in the first step, where nobody recovers.

    For a step that starts with y infectives, give `model.replace(infected=y)`.

    Parameters
    ----------
    model : TuckwellWilliams
        A model with `infectious_period=math.inf`.
    **options
        `exact=True` for fractions, `digits=50` for mpmath numbers, and `max_minutes`, `max_memory` and
        `progress`; see `Options`. By default the answer is in floats, or in SymPy expressions if any input is
        one.

    Returns
    -------
    numpy.ndarray
        Entry k is the probability of k new cases, for k from 0 to the number susceptible.

    Examples
    --------
    >>> import math
    >>> import markovsir as ms
    >>> model = ms.TuckwellWilliams(3, p=0.5, contacts=2, infectious_period=math.inf)
    >>> ms.closed_forms.increment_probabilities(model, exact=True).tolist()
    [Fraction(81, 256), Fraction(63, 128), Fraction(49, 256)]
    """
    arguments.check_no_recovery("increment_probabilities", model)

    def convolved(binomials: Sequence[_Binomial], working: WorkingArithmetic) -> list[Number]:
        law = np.array([working.number(1)], object)
        for binomial in binomials:
            law = np.convolve(law, binomial.probabilities(working))
        return list(law)

    sizes = [group.susceptibles for group in arguments.groups(model)]
    pairs = (sum(sizes) ** 2 - sum(size**2 for size in sizes)) / 2
    size = FormulaSize(10 * sum(sizes) + 2 * pairs, results=sum(sizes) + 1)
    return _evaluate("The distribution of the increment", model, convolved, size, options)


@public
def increment_mean(model: TuckwellWilliams, **options: Unpack[FormulaOptions]) -> Number:
    """The mean number of new cases in the first step, where nobody recovers.

    For a step that starts with y infectives, give `model.replace(infected=y)`.

    Parameters
    ----------
    model : TuckwellWilliams
        A model with `infectious_period=math.inf`.
    **options
        `exact=True` for fractions, `digits=50` for mpmath numbers, and `max_minutes`, `max_memory` and
        `progress`; see `Options`. By default the answer is in floats, or in SymPy expressions if any input is
        one.

    Returns
    -------
    number
        The mean, in people.

    Examples
    --------
    >>> import math
    >>> import markovsir as ms
    >>> model = ms.TuckwellWilliams(3, p=0.5, contacts=2, infectious_period=math.inf)
    >>> ms.closed_forms.increment_mean(model, exact=True)
    Fraction(7, 8)
    """
    arguments.check_no_recovery("increment_mean", model)

    def mean(binomials: Sequence[_Binomial], working: WorkingArithmetic) -> list[Number]:
        return [sum((trials * risk for trials, risk, _ in binomials), working.number(0))]

    return _evaluate("The mean increment", model, mean, FormulaSize(10), options).item()


@public
def increment_variance(model: TuckwellWilliams, **options: Unpack[FormulaOptions]) -> Number:
    """The variance of the number of new cases in the first step, where nobody recovers.

    For a step that starts with y infectives, give `model.replace(infected=y)`.

    Parameters
    ----------
    model : TuckwellWilliams
        A model with `infectious_period=math.inf`.
    **options
        `exact=True` for fractions, `digits=50` for mpmath numbers, and `max_minutes`, `max_memory` and
        `progress`; see `Options`. By default the answer is in floats, or in SymPy expressions if any input is
        one.

    Returns
    -------
    number
        The variance, in people squared.

    Examples
    --------
    >>> import math
    >>> import markovsir as ms
    >>> model = ms.TuckwellWilliams(3, p=0.5, contacts=2, infectious_period=math.inf)
    >>> ms.closed_forms.increment_variance(model, exact=True)
    Fraction(63, 128)
    """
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

    # A probability is a product with one factor per susceptible. A moment has at most two factors per group.
    is_law = size.results > 1
    bits = sum(arguments.escape_bits(group, risk) * (group.susceptibles if is_law else 2) for group in groups)
    size = size._replace(fraction_bits=bits)
    return evaluate(what, formula, [risk], size, model.population, options)

"""The mean duration of the simple epidemic: Gani and Swift's equation 10."""

from typing import Unpack

from markovsir.arrays import Number
from markovsir.closed_forms.arguments import check_kind, pair_rate, susceptibles
from markovsir.closed_forms.costs import FormulaSize
from markovsir.closed_forms.evaluation import FormulaOptions, WorkingArithmetic, evaluate
from markovsir.errors import InvalidModel
from markovsir.jobs.public_calls import public
from markovsir.models.si import SI


@public
def mean_duration(model: SI, **options: Unpack[FormulaOptions]) -> Number:
    """The mean time until nobody is susceptible in the simple epidemic.

    With N susceptibles, I infectives and the rate b at which one infective infects one susceptible, it is the
    sum of 1 / (b k (N+I-k)) over k from 1 to N.

    Parameters
    ----------
    model : SI
        The simple epidemic, in which nobody recovers.
    **options
        `exact=True` for fractions, `digits=50` for mpmath numbers, and `max_minutes`, `max_memory` and
        `progress`; see `Options`. By default the answer is in floats, or in SymPy expressions if any input is
        one.

    Returns
    -------
    number
        The mean duration, in the model's unit of time.

    Raises
    ------
    InvalidModel
        If the susceptibles are never infected, because `beta` or `infected` is 0.

    Examples
    --------
    >>> import markovsir as ms
    >>> ms.closed_forms.mean_duration(ms.SI(4, scaling="none"), exact=True)
    Fraction(11, 12)
    """
    check_kind("mean_duration", model, SI)
    check_ends(model)
    s, i, rate = susceptibles(model), model.infected, pair_rate(model)

    def formula(working: WorkingArithmetic) -> list[Number]:
        if not s:
            return [working.number(0)]
        # 1/(k(N+I-k)) = (1/k + 1/(N+I-k)) / (N+I), so the sum is one of harmonic numbers.
        total = working.harmonic(s) + working.harmonic(s + i - 1) - working.harmonic(i - 1)
        return [total / ((s + i) * working.number(rate))]

    size = FormulaSize(30, fraction_bits=1.5 * model.population)
    return evaluate("The mean duration", formula, [rate], size, model.population, options).item()


def check_ends(model: SI) -> None:
    if susceptibles(model) and not (model.infected and model.beta):
        cause = "beta=0" if model.infected else "infected=0"
        raise InvalidModel(f"With {cause} nobody is ever infected, so the epidemic has no duration.")

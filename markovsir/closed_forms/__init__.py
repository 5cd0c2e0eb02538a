"""Exact formulas from the literature, each a function of a model.

They give floats that are right to the last bit, however much the formula cancels. `exact=True` gives
Fractions, `digits=50` gives mpmath numbers proven to that many digits, and a SymPy symbol among the
arguments or the model's parameters gives SymPy expressions.
"""

from markovsir.closed_forms.bailey import bailey_epidemic_curve, bailey_mean, bailey_pgf, bailey_probabilities
from markovsir.closed_forms.duration import mean_duration
from markovsir.closed_forms.final_size import final_size_probabilities
from markovsir.closed_forms.increments import increment_mean, increment_probabilities, increment_variance
from markovsir.closed_forms.no_spread import no_spread_probability

__all__ = [
    "bailey_epidemic_curve",
    "bailey_mean",
    "bailey_pgf",
    "bailey_probabilities",
    "final_size_probabilities",
    "increment_mean",
    "increment_probabilities",
    "increment_variance",
    "mean_duration",
    "no_spread_probability",
]


def __dir__() -> list[str]:
    return __all__

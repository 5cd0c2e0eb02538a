"""The final-size distribution from the triangular equations of Whittle (1955) and Ball (1986).

Of n susceptibles and m infectives, let P(k) be the probability of k new cases, and φ(k) the probability
that a given n - k susceptibles all escape one infective. Then

    Σ_{j ≤ k} C(n-j, k-j) P(j) / φ(k)^(m+j) = C(n, k) (1 - c)^(n-k),

where c is the probability of infection from outside. Solving them cancels about n log₂ n bits, which ruins
floats but does no harm to fractions or balls.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Unpack

from markovsir.arrays import Number, Numbers
from markovsir.checks import is_symbolic
from markovsir.closed_forms import arguments
from markovsir.closed_forms.arguments import given
from markovsir.closed_forms.costs import FormulaSize
from markovsir.closed_forms.evaluation import FormulaOptions, WorkingArithmetic, evaluate
from markovsir.closed_forms.simplification import in_factored_ratios
from markovsir.jobs.public_calls import public
from markovsir.models.reed_frost import ReedFrost
from markovsir.models.sir import SIR
from markovsir.numbers.arithmetic import is_zero


@public
def final_size_probabilities(model: SIR | ReedFrost, **options: Unpack[FormulaOptions]) -> Numbers:
    """The distribution of the final size, from the triangular equations of Whittle and Ball.

    These equations build no Markov chain, so they are an independent check on `model.final_size()`, which is
    far faster.

    Parameters
    ----------
    model : SIR or ReedFrost
        The model. An SIR may have stages or a fixed infectious period.
    **options
        `exact=True` for fractions, `digits=50` for mpmath numbers, and `max_minutes`, `max_memory` and
        `progress`; see `Options`. By default the answer is in floats, or in SymPy expressions if any input is
        one.

    Returns
    -------
    numpy.ndarray
        Entry k is the probability that k people are ever infected, the initial infectives included. The shape
        is (population + 1,).

    Examples
    --------
    >>> import markovsir as ms
    >>> ms.closed_forms.final_size_probabilities(ms.SIR(3, beta=2), exact=True).tolist()
    [Fraction(0, 1), Fraction(3, 7), Fraction(36, 175), Fraction(64, 175)]
    """
    arguments.check_kind("final_size_probabilities", model, SIR, ReedFrost)
    n, m = arguments.susceptibles(model), model.infected
    is_fixed = isinstance(model, SIR) and arguments.has_fixed_period(model)
    escapes = _reed_frost_escapes if isinstance(model, ReedFrost) or is_fixed else _sir_escapes
    if isinstance(model, ReedFrost):
        parameters = [1 - given("p", model.p), 1 - given("community", model.community)]
        bits = arguments.total_bits(*parameters) * n * (n / 2 + m)
    elif is_fixed:  # This is Reed-Frost with the escape probability exp(parameters[0]).
        parameters, bits = [-arguments.pair_rate(model) / given("gamma", model.gamma), Fraction(1)], 0
    else:
        rates = arguments.stage_rates(model)
        parameters = [len(rates) * given("gamma", model.gamma), *rates]
        bits = (arguments.total_bits(*parameters) + len(rates) * n.bit_length()) * n * (n / 4 + m)
    symbols = {symbol for value in parameters if is_symbolic(value) for symbol in value.free_symbols}
    extra = min(len(symbols), 9) - 1  # Each symbol beyond the first multiplies the terms by about n.

    def formula(working: WorkingArithmetic) -> list[Number]:
        def solve(*numbers: Number) -> list[Number]:
            return _solve(escapes(n, *numbers), m, working)

        numbers = [working.number(value) for value in parameters]
        if is_fixed:
            numbers[0] = working.exp(numbers[0])
        inside = in_factored_ratios(solve, numbers) if any(map(is_symbolic, parameters)) else solve(*numbers)
        zero = working.number(0)
        return [zero] * m + inside + [zero] * (model.population - n - m)

    size = FormulaSize(
        operations=2 * n**2 + 10,
        results=model.population + 1,
        lost_bits=n * n.bit_length(),
        fraction_bits=bits,
        algebra_seconds=2e-7 * n**3 * (n + m) ** 3 * max(n, 1) ** extra,
    )
    return evaluate("The final-size distribution", formula, parameters, size, model.population, options)


def _sir_escapes(n: int, leaving: Number, *infections: Number) -> list[tuple[Number, Number]]:
    """For each k, φ(k) and the probability of escaping infection from outside, which for SIR is 1.

    φ(k) is the probability that an infective passes through every stage without infecting any of n - k people.
    """
    one = _power(leaving, 0)
    if leaving == 0:  # Nobody gets beyond the first stage.
        infections = infections[:1]
    rates = ([infection * (n - k) for infection in infections] for k in range(n + 1))
    return [
        (math.prod((leaving / (leaving + rate) for rate in each if not is_zero(rate)), start=one), one)
        for each in rates
    ]


def _reed_frost_escapes(n: int, escape: Number, outside: Number) -> list[tuple[Number, Number]]:
    return [(_power(escape, n - k), _power(outside, n - k)) for k in range(n + 1)]


def _solve(
    escapes: Sequence[tuple[Number, Number]], infected: int, working: WorkingArithmetic
) -> list[Number]:
    """Solve equation k for P(k) by Horner's rule in φ(k). This avoids dividing by a φ that may be 0."""
    n, probabilities = len(escapes) - 1, list[Number]()
    for k, (escape, outside) in enumerate(escapes):
        rest = _power(escape, infected) * outside
        for j, earlier in enumerate(probabilities):
            rest = (rest - earlier) * escape * (n - j) / (k - j)
        probabilities.append(rest)
        working.advance(4 * k)
    return probabilities


def _power(base: Number, exponent: int) -> Number:
    """A power in which 0 ** 0 is 1. SymPy's ratios of polynomials raise an error for that."""
    return base**exponent if exponent else 1 + 0 * base

"""The final-size law from the triangular equations of Whittle (1955) and Ball (1986).

Of n susceptibles and m infectives, let P(k) be the chance of k new cases, and φ(k) the chance that a given
n - k susceptibles all escape one infective. Then

    Σ_{j ≤ k} C(n-j, k-j) P(j) / φ(k)^(m+j) = C(n, k) (1 - c)^(n-k),

where c is the chance of infection from outside. Solving them cancels about n log₂ n bits, which ruins
floats but does no harm to fractions or balls.
"""

from collections.abc import Sequence
from typing import Unpack

from markovsir.arrays import Number, Numbers
from markovsir.checks import is_symbolic
from markovsir.closed_forms import arguments
from markovsir.closed_forms.algebra import in_factored_ratios
from markovsir.closed_forms.arguments import given
from markovsir.closed_forms.costs import Growing, Size
from markovsir.closed_forms.evaluation import FormulaOptions, Working, evaluate
from markovsir.models.reed_frost import ReedFrost
from markovsir.models.sir import SIR


def final_size_probabilities(model: SIR | ReedFrost, **options: Unpack[FormulaOptions]) -> Numbers:
    """The chance of each final size from 0 to the population, by a route that builds no chain."""
    arguments.check_kind("final_size_probabilities", model, SIR, ReedFrost)
    n, m = arguments.susceptibles(model), model.infected
    escapes = _reed_frost_escapes if isinstance(model, ReedFrost) else _sir_escapes
    if isinstance(model, ReedFrost):
        parameters = [1 - given("p", model.p), 1 - given("community", model.community)]
        bits = arguments.total_bits(*parameters) * n * (n / 2 + m)
    else:
        parameters = [arguments.pair_rate(model), given("gamma", model.gamma)]
        bits = (arguments.total_bits(*parameters) + n.bit_length()) * n * (n / 4 + m)
    symbols = {symbol for value in parameters if is_symbolic(value) for symbol in value.free_symbols}
    extra = min(len(symbols), 9) - 1  # Each symbol beyond the first multiplies the terms by about n.

    def formula(working: Working) -> list[Number]:
        def solve(*numbers: Number) -> list[Number]:
            return _solve(escapes(n, *numbers), m, working)

        numbers = [working.number(value) for value in parameters]
        inside = in_factored_ratios(solve, numbers) if any(map(is_symbolic, parameters)) else solve(*numbers)
        zero = working.number(0)
        return [zero] * m + inside + [zero] * (model.population - n - m)

    size = Size(
        operations=Growing(2 * n**2 + 10, 2),
        results=Growing(model.population + 1, 1),
        lost_bits=Growing(n * n.bit_length(), 1),
        fraction_bits=Growing(bits, 2),
        algebra_seconds=Growing(2e-7 * n**3 * (n + m) ** 3 * max(n, 1) ** extra, 6 + extra),
    )
    return evaluate("The final-size law", formula, parameters, size, model.population, options)


def _sir_escapes(n: int, infection: Number, recovery: Number) -> list[tuple[Number, Number]]:
    """φ(k), the chance of recovering before meeting any of the n - k; and 1, as there is no outside."""
    one = _power(infection, 0)
    rates = (infection * (n - k) for k in range(n + 1))
    return [(one if rate == 0 else recovery / (recovery + rate), one) for rate in rates]


def _reed_frost_escapes(n: int, escape: Number, outside: Number) -> list[tuple[Number, Number]]:
    return [(_power(escape, n - k), _power(outside, n - k)) for k in range(n + 1)]


def _solve(escapes: Sequence[tuple[Number, Number]], infected: int, working: Working) -> list[Number]:
    """Row k gives P(k), by Horner's rule in φ(k), so that nothing is divided by a φ that may be 0."""
    n, probabilities = len(escapes) - 1, list[Number]()
    for k, (escape, outside) in enumerate(escapes):
        rest = _power(escape, infected) * outside
        for j, earlier in enumerate(probabilities):
            rest = (rest - earlier) * escape * (n - j) / (k - j)
        probabilities.append(rest)
        working.advance(4 * k)
    return probabilities


def _power(base: Number, exponent: int) -> Number:
    """SymPy's ratios of polynomials refuse 0 ** 0."""
    return base**exponent if exponent else 1 + 0 * base

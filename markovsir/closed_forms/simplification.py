"""Putting symbolic answers into forms that a person can read."""

from collections import defaultdict
from collections.abc import Callable

from markovsir.arrays import Number


def gathered(total: Number) -> Number:
    """Rewrite a sum so that each exponential appears only once."""
    import sympy

    factors = defaultdict(list)
    for term in sympy.Add.make_args(total):
        factor, exponential = term.as_independent(sympy.exp, as_Add=False)
        factors[exponential].append(factor)
    return sympy.Add(*(sympy.Add(*parts) * exponential for exponential, parts in factors.items()))


def in_factored_ratios(solve: Callable[..., list[Number]], parameters: list[Number]) -> list[Number]:
    """Compute `solve(*parameters)` in ratios of polynomials, and factor the results.

    With plain SymPy expressions, the size of a recurrence's terms would double at each step.
    """
    import sympy

    _, ratios = sympy.sfield(parameters, domain=sympy.QQ)
    return [_factored(ratio.numer, ratio.denom) for ratio in solve(*ratios)]


def _factored(top: Number, bottom: Number) -> Number:
    """Factor a ratio of polynomials with flint, because SymPy takes minutes if there are two symbols."""
    import flint
    import sympy

    ring = top.ring
    context = flint.fmpq_mpoly_ctx.get(("x", ring.ngens), "lex")
    constant, factors = sympy.Integer(1), []
    for polynomial, sign in ((top, 1), (bottom, -1)):
        terms = {powers: flint.fmpq(int(c.numerator), int(c.denominator)) for powers, c in polynomial.items()}
        content, irreducibles = context.from_dict(terms).factor()
        constant *= sympy.Rational(int(content.p), int(content.q)) ** sign
        for factor, power in irreducibles:
            terms = {tuple(map(int, powers)): int(c) for powers, c in factor.terms()}
            factors.append(ring.from_dict(terms).as_expr() ** (sign * int(power)))
    return sympy.Mul(constant, *factors)

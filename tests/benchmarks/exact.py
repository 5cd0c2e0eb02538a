"""SIR's whole final-size distribution in fractions and in symbols, beside Storm's one entry P(size = N)."""

from functools import partial

import flint
import sir_peers as peers
import sympy
from harness import Row
from sympy.core.cache import clear_cache

import markovsir as ms

BETA = sympy.Symbol("beta")


def in_fractions(n):
    return ms.SIR(n, beta=2).final_size(exact=True).probabilities


def in_symbols(n):
    clear_cache()
    return ms.SIR(n, beta=BETA).final_size().probabilities


def same_fraction(ours, theirs):
    return 0 if flint.fmpq(ours[-1].numerator, ours[-1].denominator) == flint.fmpq(str(theirs)) else 2


def same_function(ours, theirs):
    """a/b = c/d just where the polynomials ad and bc are equal."""
    parsed = sympy.sympify(str(theirs), locals={"beta": BETA})
    a, b, c, d = (sympy.poly(part, BETA) for f in (ours[-1], parsed) for part in f.as_numer_denom())
    return 0 if (a * d - b * c).is_zero else 2


ROWS = [
    Row(
        "final size in fractions, N = 100",
        "Storm's exact engine, one entry",
        partial(in_fractions, 100),
        partial(peers.storm_everybody_infected, 100, symbolic=False),
        10,
        same_fraction,
    ),
    Row(
        "final size in symbols, N = 20",
        "Storm's parametric engine, one entry",
        partial(in_symbols, 20),
        partial(peers.storm_everybody_infected, 20, symbolic=True),
        3,
        same_function,
    ),
]

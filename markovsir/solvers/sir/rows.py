"""The final size in fractions, digits or symbols: row by row, over one denominator per row.

With whole rates g for a recovery and b s for an infection, a step in the row s has the denominator
d = g + b s. A path makes at most m steps in a row that it enters with m cases. So with everything in the
row over d^m, numerators stay whole, and only the results are reduced.
"""

import operator
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from itertools import accumulate, repeat

from markovsir.arrays import Number
from markovsir.jobs.budget import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import Arithmetic, Digits
from markovsir.solvers.reference.continuous import ContinuousReference
from markovsir.solvers.solutions import Masses

METHOD = "rows"


def _final_sizes(
    susceptible: int, infected: int, infection: Fraction, recovery: Fraction, arithmetic: Arithmetic, job: Job
) -> list[Number]:
    """The chances of 0 to `susceptible` new cases. Somebody is infected at the start, and people recover."""
    if isinstance(infection, Fraction) and isinstance(recovery, Fraction):
        odds = infection / recovery
        b, g = arithmetic.number(odds.numerator), arithmetic.number(odds.denominator)
    else:
        b, g = arithmetic.number(infection), arithmetic.number(recovery)
    # entering[r] / denominator is the chance of entering the row with r recoveries so far.
    per_denominator, entering, law = arithmetic.number(1), [arithmetic.number(1)], []
    for cases, s in enumerate(range(susceptible, -1, -1), infected):
        d = g + b * s
        powers = list(accumulate(repeat(d, cases - 1), operator.mul, initial=arithmetic.number(1)))
        entering += [0] * (cases - len(entering))
        visits = arithmetic.number(0)  # The chance of visiting the row with r recoveries, times d^r.
        for r in range(cases):
            visits = visits * g + entering[r] * powers[r]
            entering[r] = visits * (powers[cases - 1 - r] * (b * s))
        job.advance(cases)
        per_denominator *= (1 / d) ** cases
        law.append(visits * g * per_denominator)
    return law


@dataclass(frozen=True)
class RowSolver(ContinuousReference):
    """The reference solver, with this shortcut for the final size."""

    infection: Fraction = Fraction(0)
    recovery: Fraction = Fraction(0)

    def final_size(self) -> Masses:
        chain, arithmetic = self.chain, self.arithmetic
        if not (chain.recovers and chain.at_risk):
            return super().final_size()
        susceptible, infected = chain.start
        states = (susceptible + 1) * (infected + susceptible / 2)
        seconds, memory = arithmetic.cost_of_step(states / 2, chain.denominator_size[1])
        # A step here takes no gcd and finds no common denominator.
        seconds /= 1 if isinstance(arithmetic, Digits) else 30 if arithmetic.is_numeric else 10
        cost = Cost(states, states * (2e-6 + seconds), 200 * memory * (susceptible + infected))
        with self.job("The final size", cost) as job:
            inside = partial(
                _final_sizes, susceptible, infected, self.infection, self.recovery, arithmetic, job
            )
            held = arithmetic.solve(lambda: [0] * infected + inside() + [0] * chain.at_start("R"))
        return Masses(held, METHOD, rounding=arithmetic.rounding(0))

"""The final size in fractions, digits or symbols: row by row, over one denominator per row.

With whole rates g for a recovery and b s for an infection, a step in the row s has the denominator
d = g + b s. A path makes at most m steps in a row that it enters with m cases. So with everything in the
row over d^m, numerators stay whole, and only the results are reduced.
"""

import math
import operator
from fractions import Fraction
from functools import partial
from itertools import accumulate, repeat
from typing import Any, ClassVar, cast

from markovsir.arrays import Number
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, Digits, bits_of
from markovsir.solvers.problems import Absorption, Problem
from markovsir.solvers.protocol import Solver
from markovsir.solvers.sir.outbreak import Outbreak, outbreak_of, placed
from markovsir.solvers.solutions import Masses

METHOD = "rows"


def _final_sizes(
    susceptible: int, infected: int, infection: Fraction, recovery: Fraction, arithmetic: Arithmetic, job: Job
) -> list[Number]:
    """The probabilities of 0 to `susceptible` new cases. Somebody is infected at the start, and people recover."""
    if isinstance(infection, Fraction) and isinstance(recovery, Fraction):
        odds = infection / recovery
        b, g = arithmetic.number(odds.numerator), arithmetic.number(odds.denominator)
    else:
        b, g = arithmetic.number(infection), arithmetic.number(recovery)
    # The probability of visiting the row with r recoveries so far is unit * visits[r] * (g / d)^r. A recovery
    # multiplies that by g / d, so `visits` is a running sum of what enters the row.
    one = arithmetic.number(1)
    unit, visits, onward, law = one, [one], [one], []
    for cases, s in enumerate(range(susceptible, -1, -1), infected):
        d = g + b * s
        powers = list(accumulate(repeat(d, cases - 1), operator.mul, initial=one))
        # onward[r] brings the last row to its common denominator. The two short factors are multiplied first, so that
        # each long number takes part in only one product.
        visits = list(accumulate(map(operator.mul, visits, map(operator.mul, onward, powers))))
        visits += visits[-1:] * (cases - len(visits))
        job.advance(cases)
        unit *= (1 / d) ** cases
        law.append(visits[-1] * g**cases * unit)
        unit, onward = unit * (b * s), powers[::-1]
    return law


class ExactSIRSolver(Solver[ReactionChain]):
    chains = ReactionChain
    methods: ClassVar = {Absorption: ()}

    def unsupported(self, problem: Problem[Any]) -> str | None:
        chain = self.chain
        outbreak = outbreak_of(chain, cast(Absorption, problem).quantity)
        if not (outbreak and outbreak.is_exact and len(outbreak.rates) == 1):
            return "the chain has not the final size of SIR"
        is_trivial = not (outbreak.susceptible and outbreak.infected and outbreak.rates[0][0])
        return (
            "it is for outbreaks that spread, outside floats"
            if is_trivial or self.budget.arithmetic == FLOAT
            else None
        )

    def absorption(self, problem: Absorption) -> Masses:
        susceptible, infected, rates, least = cast(Outbreak, outbreak_of(self.chain, problem.quantity))
        (infection, recovery), arithmetic = cast(tuple[Fraction, Fraction], rates[0]), self.budget.arithmetic
        states = (susceptible + 1) * (infected + susceptible / 2)
        seconds, memory = arithmetic.cost_of_step(
            states / 2, bits_of(infection, recovery) + math.log2(susceptible + 1)
        )
        # A step here takes no gcd and finds no common denominator.
        seconds /= 1 if isinstance(arithmetic, Digits) else 30 if arithmetic.is_numeric else 10
        with self.exact_job(
            problem.what, Cost.of(states, 2e-6 + seconds, 200 * memory * (susceptible + infected))
        ) as job:
            held = arithmetic.solve(
                partial(_final_sizes, susceptible, infected, infection, recovery, arithmetic, job)
            )
        return Masses(
            placed(held, least, problem.size, arithmetic.held(0)), METHOD, rounding=arithmetic.rounding(0)
        )

"""The integral of a quantity q is the duration of the chain in which time runs at the rate q."""

from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import ClassVar

from markovsir.chains.chain import Chain
from markovsir.chains.quantities import NEVER, Condition, Quantity
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.expressions.signs import Sign, sign_of
from markovsir.expressions.trees import Operation
from markovsir.numbers.arithmetic import FLOAT
from markovsir.solvers.goals import check_stops
from markovsir.solvers.levels.order import order_of
from markovsir.solvers.problems import FirstPassage, Integral, LongRun
from markovsir.solvers.protocol import Solver
from markovsir.solvers.solutions import Moments, start_at


class IntegralSolver(Solver[Chain]):
    methods: ClassVar = {Integral: ()}
    ignores_method = is_general = True

    def unsupported(self, problem: object) -> None:
        return None

    def integral(self, problem: Integral) -> Moments:
        """In continuous time and floats, the chain is started where q first is not 0, or has ended without that.

        Until then its clock stands still. So only the ends of the second kind give the integral an atom at 0.
        """
        chain, clock = self.chain, problem.quantity
        if isinstance(chain, ReactionChain) and self.budget.arithmetic == FLOAT:
            self._check(chain, clock)
            runs = _compared(chain, clock, "!=")
            if not chain.is_met_at_start(runs):
                budget = replace(self.budget, tol=self.budget.tol or 0.0)
                entered = self.solve_other(chain.avoiding(NEVER), LongRun(runs | chain.avoided), budget)
                chain = chain.started_from(start_at(entered, partial(ReactionChain.in_full, chain)))
        return self.solve_other(chain, FirstPassage(NEVER, is_certain=True, clock=clock))

    def _check(self, chain: ReactionChain, clock: Quantity) -> None:
        """Refuse a quantity that can be negative or stay above 0, even in states so rare that a sweep drops them."""
        starts = chain.start_states
        if (least := clock.floats(starts[:, ~chain.avoided.holds(starts)]).min(initial=0)) < 0:
            raise clock.is_negative(least)
        if not order_of(chain.path_bounds):  # With cycles all the states are listed, and each is checked.
            return
        # Without cycles a path ends where no reaction is possible, so a species that can always be left is empty.
        emptied = [
            each.source
            for each in chain.rates.reactions
            if sign_of(each.rate, occupied=[each.source]) == Sign.POSITIVE
        ]
        if chain.limits(clock)[0] < 0 or sign_of(clock.tree, emptied) != Sign.ZERO:
            problem = LongRun(_compared(chain, clock, "<") | chain.avoided)
            ends = self.solve_other(
                chain.avoiding(NEVER), problem, replace(self.budget, tol=0.0, method=None)
            )
            counts = (ends.masses.probabilities > 0) & ~chain.avoided.holds(ends.states)
            check_stops(clock, clock.floats(ends.states[:, counts]))


def _compared(chain: Chain, quantity: Quantity, comparison: str) -> Condition:
    """The condition that the quantity compares so with 0."""
    tree = Operation(comparison, (quantity.tree, Fraction(0)))
    return Condition.from_expression(tree, quantity.name, len(chain.start))

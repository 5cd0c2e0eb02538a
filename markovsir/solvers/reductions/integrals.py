"""The integral of a quantity q is the duration of the chain in which time runs at the rate q."""

from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import ClassVar

from markovsir.chains.chain import Chain
from markovsir.chains.quantities import NEVER, Condition
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.expressions.trees import Operation
from markovsir.numbers.arithmetic import FLOAT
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
            runs = Condition.from_expression(
                Operation("!=", (clock.tree, Fraction(0))), clock.name, len(chain.start)
            )
            if not chain.is_met_at_start(runs):
                budget = replace(self.budget, tol=self.budget.tol or 0.0)
                entered = self.solve_other(chain.avoiding(NEVER), LongRun(runs | chain.avoided), budget)
                chain = chain.started_from(start_at(entered, partial(ReactionChain.in_full, chain)))
        return self.solve_other(chain, FirstPassage(NEVER, is_certain=True, clock=clock))

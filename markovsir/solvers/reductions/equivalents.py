"""Problems that have the same solution as a simpler one."""

from dataclasses import replace
from fractions import Fraction
from typing import Any, TypeVar, cast

from markovsir.chains.binomial_chain import BinomialChain, Hazard
from markovsir.chains.chain import Chain
from markovsir.chains.quantities import Quantity
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.jobs.budget import Budget
from markovsir.solvers.binomial.solver import BinomialSolver
from markovsir.solvers.problems import Absorption, Maximum, Problem
from markovsir.solvers.protocol import is_for_tuned_solvers
from markovsir.solvers.sir.outbreak import outbreak_of

S = TypeVar("S")


def reduced(chain: Chain, problem: Problem[S]) -> tuple[Chain, Problem[S]]:
    if isinstance(chain, ReactionChain) and chain.network.delay:
        if isinstance(problem, Absorption) and problem.is_plain and not chain.avoided.clauses:
            if chain.random_start and not any(each.counted for each in chain.hidden):
                return chain, cast(Problem[S], problem)  # It becomes a mixture over the starts.
            if chain.is_plain and (generations := _in_generations(chain, problem)):
                return cast(tuple[Chain, Problem[S]], generations)
        chain.check_markov()
    if isinstance(problem, Maximum) and not chain.can_fall(problem.quantity):
        problem = cast(Problem[S], Absorption(problem.quantity, problem.size, "The peak"))
    if isinstance(chain, SteppedChain) and (same := chain.as_binomial_chain) and _is_tuned_for(same, problem):
        return same, problem
    return chain, problem


def _is_tuned_for(chain: BinomialChain, problem: Problem[Any]) -> bool:
    is_listed = type(problem) in BinomialSolver.methods and is_for_tuned_solvers(chain, problem)
    return is_listed and not BinomialSolver(chain, Budget.by_default()).unsupported(problem)


def _in_generations(chain: ReactionChain, problem: Absorption) -> tuple[BinomialChain, Absorption] | None:
    """With a fixed infectious period 1/γ, a susceptible escapes each case with the same probability, exp(-b/γ).

    So the final size is that of Reed and Frost's chain.
    """
    if (outbreak := outbreak_of(chain, problem.quantity)) is None:
        return None
    ((infection, recovery),), population = outbreak.rates, chain.population
    risk = Hazard(cast(Fraction, infection) / cast(Fraction, recovery), population, "exponential")
    generations = BinomialChain(
        population, ("x", "y0"), (outbreak.susceptible, outbreak.infected), (risk,), period=1
    )
    cases = Quantity((-1, 0), outbreak.least + outbreak.susceptible, problem.quantity.name)
    return generations, replace(problem, quantity=cases)

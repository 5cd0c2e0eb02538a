"""Problems that have the same solution as a simpler one."""

from dataclasses import replace
from fractions import Fraction
from typing import TypeVar, cast

from markovsir.chains.binomial_chain import BinomialChain, Hazard
from markovsir.chains.chain import Chain
from markovsir.chains.quantities import Quantity
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.solvers.problems import Absorption, Maximum, Problem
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
        return chain, cast(Problem[S], Absorption(problem.quantity, problem.size, "The peak"))
    return chain, problem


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

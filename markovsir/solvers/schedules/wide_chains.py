"""Homogeneous chains that are cheaper to advance until they have settled than to list."""

from dataclasses import replace
from fractions import Fraction

from markovsir.chains import siphons
from markovsir.chains.quantities import Quantity
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.structure import BIRTH, DEATH, downstream, upstream
from markovsir.expressions.signs import Sign, sign_of
from markovsir.expressions.trees import Operation, counts_in
from markovsir.solvers.problems import FirstPassage


def is_too_wide_to_list(chain: ReactionChain) -> bool:
    """Whether births never stop, people can be in three species or more before they die, and one of those can die out.

    The states then lie on cycles in three dimensions, where elimination costs the sixth power of the counts. Advancing
    the distribution costs their third power, times the events until nearly every path has died out.
    """
    if not chain.is_open or chain.is_timed or chain.caps:
        return False
    size, rates = len(chain.initial), chain.rates
    on_cycles = downstream([BIRTH], rates.possible_moves) & upstream([DEATH], rates.possible_moves)
    species = on_cycles - {BIRTH, DEATH}
    return (
        len(species) >= 3
        and any(
            each.source == BIRTH and sign_of(each.rate, occupied=range(size)) == Sign.POSITIVE
            for each in rates.reactions
        )
        and any(siphons.unable(chain, Quantity.from_expression(k, "", size), 0).clauses for k in species)
    )


def stops_for_good(chain: ReactionChain, clock: Quantity) -> bool:
    """Whether the clock runs exactly until the species that it reads have died out."""
    read = frozenset(counts_in(clock.tree))
    return (
        sign_of(clock.tree, read) == Sign.ZERO
        and all(sign_of(clock.tree, occupied=[k]) == Sign.POSITIVE for k in read)
        and siphons.is_siphon(chain, read)
    )


def on_its_clock(chain: ReactionChain, clock: Quantity) -> tuple[ReactionChain, FirstPassage]:
    """The chain with its rates divided by a clock that stops for good, and the time until it does."""
    read = counts_in(clock.tree)
    stopped = chain.total([int(k in read) for k in range(len(chain.initial))]).at_most(0)
    divisor = Operation("if", (stopped.tree, Fraction(1), clock.tree))
    reactions = tuple(
        each._replace(rate=Operation("/", (each.rate, divisor))) for each in chain.network.reactions
    )
    rates = Rates(replace(chain.network, reactions=reactions), chain.rates.values)
    return chain.changed(rates=rates), FirstPassage(stopped, is_certain=True)

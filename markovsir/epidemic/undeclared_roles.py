"""Compartments that act as susceptible or infected, but that a declared model does not name as such."""

from contextlib import suppress

from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.structure import BIRTH, DEATH, Move, downstream
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel, warn
from markovsir.expressions import trees


def warn_of_all(epidemic: Epidemic[ReactionChain]) -> None:
    roles = epidemic.roles
    if not roles.infected:
        return
    for name in _latent(epidemic):
        warn(
            f"{name} looks latent but is not in infected_in, so those who enter it are not counted as cases."
        )
    for name in infectious(epidemic):
        warn(f"{name} infects others but is not in infected_in, so R₀ and the counts of cases leave it out.")
    if unnamed := _susceptible(epidemic):
        names = [roles.species[k] for k in sorted([*roles.susceptible, *unnamed])]
        warn(
            f"People in {', '.join(roles.species[k] for k in unnamed)} can be infected, but are not in "
            f"susceptible_in, so R₀ and the counts of cases leave them out. To count them, give susceptible_in={names}."
        )


def infectious(epidemic: Epidemic[ReactionChain]) -> list[str]:
    """The species that are not declared infected, although one person in them can cause infections."""
    rates, roles = epidemic.chain.rates, epidemic.roles

    def infects(state: list[int]) -> bool:
        infecting = (each for each in rates.reactions if any(map(roles.is_case, each.moves)))
        return any(rates.checked_rate(each, state) != 0 for each in infecting)

    named, found = roles.susceptible + roles.infected, []
    nobody = [count * (k in roles.susceptible) for k, count in enumerate(epidemic.chain.initial)]
    for species in sorted(downstream(named, rates.possible_moves) - {*named, DEATH}):
        with suppress(InvalidModel):  # The chain may never reach these states, so their rates need not exist.
            if infects([count + (k == species) for k, count in enumerate(nobody)]) and not infects(nobody):
                found.append(roles.species[species])
    return found


def _latent(epidemic: Epidemic[ReactionChain]) -> list[str]:
    """Undeclared latent species: people enter them by infection, and then become infected without contact."""
    roles, aided = epidemic.roles, _aided_moves(epidemic)
    unaided = [move for move in roles.moves if move not in aided and move[1] not in roles.susceptible]
    return [
        roles.species[target]
        for source, target in aided
        if source in roles.susceptible
        and target not in (*roles.infected, *roles.susceptible, DEATH)
        and downstream([target], unaided) & set(roles.infected)
    ]


def _susceptible(epidemic: Epidemic[ReactionChain]) -> list[int]:
    """The species whose people can be infected, but which are not declared susceptible."""
    roles, aided, moves = epidemic.roles, _aided_moves(epidemic), epidemic.chain.rates.possible_moves
    named = roles.susceptible + roles.infected
    occupied = [k for k, count in enumerate(epidemic.chain.initial) if count]
    # Those who come through a latent compartment that is not named have a warning of their own.
    reached = downstream(
        [*occupied, *named], (move for move in moves if move not in aided or move[0] in roles.infected)
    )
    sources = {source for source, target in moves if target in roles.infected and (source, target) in aided}
    return sorted(sources & reached - {*named, BIRTH})


def _aided_moves(epidemic: Epidemic[ReactionChain]) -> list[Move]:
    """The moves whose rates depend on the count of an infected species."""
    infected, reactions = set(epidemic.roles.infected), epidemic.chain.network.reactions
    return [move for each in reactions if trees.counts_in(each.rate) & infected for move in each.moves]

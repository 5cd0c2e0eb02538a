"""Checks that an epidemic in continuous time has a final size and a duration.

The form of the rates nearly always decides this. The states are listed only where it does not. The definition of the
end is `Roles.unfinished`, and the condition on the state is `Epidemic.over`.
"""

from fractions import Fraction
from typing import cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints
from markovsir.chains import siphons
from markovsir.chains.chain import Chain, Hidden
from markovsir.chains.quantities import ALWAYS, Condition, Quantity
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import zeros
from markovsir.chains.stepped_chain import SteppedChain, reactions_of
from markovsir.chains.structure import BIRTH, DEATH, downstream, upstream
from markovsir.epidemic import undeclared_roles
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.expressions import trees
from markovsir.expressions.pieces import TIME
from markovsir.expressions.signs import Sign, sign_of
from markovsir.expressions.trees import Operation
from markovsir.jobs.budget import Budget

_OTHER_QUESTIONS = "time_to() or transient(times)"


def timed_epidemic(epidemic: Epidemic[ReactionChain]) -> Epidemic[ReactionChain]:
    """An epidemic is over only when no infection can follow.

    If some can come until a time, it gains indicators of that. Between two such times, the form of the remaining rates
    tells in which states none can.
    """
    chain, unfinished = epidemic.chain, frozenset(epidemic.roles.unfinished)
    if not (chain.is_timed and epidemic.roles.infected) or any(
        map(checks.is_symbolic, epidemic.parameters.values())
    ):
        return epidemic
    periods: list[tuple[Fraction, Condition]] = []
    for time, rates in chain.schedule.all_remaining(Fraction(0)):
        shut = ALWAYS
        if not siphons.is_siphon(chain, unfinished, rates):
            shut = siphons.unable(chain, epidemic.people_in(tuple(unfinished)), 1, rates)
        if not periods or shut != periods[-1][1]:
            periods.append((time, shut))
        if periods[-1][1] is ALWAYS:
            break
    if len(periods) == 1 or periods[-1][1] is not ALWAYS:
        return epidemic
    is_shut = periods[0][1]
    for start, shut in periods[1:]:
        indicator = Hidden(f"t > {start}", indicates=Operation("<", (start, TIME)))
        chain = chain.started_from(chain.start_distribution.extended(zeros), indicator)
        is_shut |= Quantity((0,) * (len(chain.start) - 1) + (1,)).at_least(1) & shut
    timed = epidemic.on(chain)
    timed.is_shut = is_shut
    return timed


def _final_rates(chain: ReactionChain) -> Rates:
    """Those that remain when all that happens only until some time is past."""
    if not chain.is_timed:
        return chain.rates
    *_, (_, rates) = chain.schedule.all_remaining(Fraction(0))
    return rates


def check_immunity(epidemic: Epidemic[ReactionChain], model: object) -> None:
    """Refuse a final size where a person can be a case twice."""
    roles = epidemic.roles
    if epidemic.chain.network.stages and roles.susceptible == (epidemic.chain.network.stages.pool,):
        return
    if again := downstream(roles.infected, epidemic.chain.rates.possible_moves) & set(roles.susceptible):
        subject = type(model).__name__ if epidemic.chain.is_full else "This model"
        compartment = next(name for name, members in roles.compartments.items() if min(again) in members)
        raise InvalidModel(
            f"{subject} has no final size: the infected can become susceptible again, in "
            f"{compartment}, and be cases many times. Ask for duration(), peak(), "
            "quasi_stationary() or transient(times)."
        )


def check_no_restart(epidemic: Epidemic[ReactionChain], what: str, budget: Budget) -> None:
    """Refuse where the epidemic can go on after it was over."""
    chain, roles = epidemic.chain, epidemic.roles
    epidemic.check_has_end()
    unfinished = frozenset(roles.unfinished)
    if _is_chain_of_stages(epidemic) or siphons.is_siphon(chain, unfinished, _final_rates(chain)):
        return
    if chain.is_timed or chain.is_open:
        if not chain.is_timed and (finite := chain.if_finite(budget)):
            graph = finite.explored(budget).graph
            if graph.edge_out_of(epidemic.is_over(chain.states_of(graph))) is None:
                return
        names = " + ".join(
            name for name, members in roles.compartments.items() if unfinished.intersection(members)
        )
        raise InvalidModel(
            f"This model has no {what}: the epidemic can restart from none, however late. Ask for "
            f"time_to('{names} == 0') or transient(times). Or let what restarts it end, as in 'a if t < 100 else 0'."
        )
    graph = chain.explored(budget).graph
    if (restart := graph.edge_out_of(epidemic.is_over(chain.states_of(graph)))) is None:
        return
    before, after = graph.states[list(restart)]
    source, target = int((after - before).argmin()), int((after - before).argmax())
    move, where = f"{roles.species[source]} -> {roles.species[target]}", chain.network.shown(before)
    if not roles.recovers:
        raise InvalidModel(
            f"This model has no {what}: nobody recovers, so it would end when nobody is susceptible, but "
            f"{move} brings people back where {where}. Ask for {_OTHER_QUESTIONS}."
        )
    carriers = (
        undeclared_roles.infectious(epidemic) if source in roles.susceptible else [roles.species[source]]
    )
    hint = f" If those in {carriers[0]} are infected, name it in infected_in." if carriers else ""
    raise InvalidModel(
        f"This model has no {what}: the epidemic can restart from none, as {move} has a positive "
        f"rate where {where}.{hint} Ask for {_OTHER_QUESTIONS}."
    )


def check_ends(
    epidemic: Epidemic[ReactionChain],
    what: str,
    budget: Budget,
    instead: str = _OTHER_QUESTIONS,
    *,
    from_every_state: bool = False,
) -> None:
    """Refuse where the epidemic can go on for ever."""
    chain, roles = epidemic.chain, epidemic.roles
    from_every_state &= chain.is_full
    if _is_left_to_solver(chain):
        return
    if (not from_every_state and chain.is_met_at_start(epidemic.over)) or _surely_ends(epidemic):
        return
    if (stuck := _endless_state(epidemic, from_every_state=from_every_state)) is None:
        graph = (
            chain.whole_space(budget) if from_every_state else chain.explored(budget, epidemic.over)
        ).graph
        is_over = (epidemic.at_rest if from_every_state else epidemic.over).holds(chain.states_of(graph))
        if not (is_endless := graph.is_recurrent & ~graph.over_components(np.logical_or, is_over)).any():
            return
        stuck = graph.states[is_endless.argmax()]
    zeros = [
        f"{name}=0"
        for reaction in chain.network.reactions
        if reaction.moves[0] not in chain.rates.possible_moves
        for name in trees.names_in(reaction.rate)
        if chain.rates.values[name] == 0
    ]
    cases = epidemic.people_in(roles.infected).of(chain.start_states).min()
    cause = " and ".join(dict.fromkeys(zeros)) or "nobody infected at the start" * (not cases)
    if _is_chain_of_stages(epidemic) and len(roles.infected) == 1 and cases:
        name = next(name for name, members in roles.totals.items() if members == roles.infected)
        instead = f"time_to({name}={chain.bounds(epidemic.totals[name], budget)[1]}) or transient(times)"
    if not (roles.recovers or cases):
        raise InvalidModel(
            f"With nobody infected at the start, the infection may never reach everybody. Nobody recovers either, so "
            f"nothing marks the end, and the model has no {what}. Start with somebody infected, or ask for {instead}."
        )
    who = "infected" if roles.recovers else "susceptible, while nobody recovers"
    raise InvalidModel(
        f"{f'With {cause}, the' if cause else 'The'} epidemic can go on for ever, so it has no {what}: once "
        f"{chain.network.shown(stuck)}, somebody is always {who}. Ask for {instead}."
    )


def may_never_end(epidemic: Epidemic[Chain]) -> bool:
    """Whether that is still open after `check_ends` has passed."""
    if not isinstance(epidemic.chain, ReactionChain | SteppedChain):
        return False
    chain = cast(ReactionChain, reactions_of(epidemic.chain))
    return _is_left_to_solver(chain) and not _surely_ends(epidemic.on(chain))


def _is_left_to_solver(chain: ReactionChain) -> bool:
    """Whether only a solve can show that some paths never end."""
    return chain.is_timed or not chain.is_finite


def check_settles(epidemic: Epidemic[Chain], chain: Chain, quantity: Quantity, budget: Budget) -> None:
    """Refuse a quantity with a counter that can count for ever. `chain` is the epidemic's, with that counter."""
    if chain.is_finite or not epidemic.chain.is_finite or chain.is_timed or chain.is_open:
        return
    graph, is_visited = epidemic.chain.visited(budget)
    for_ever = (graph.is_recurrent & is_visited)[graph.sources]
    changes = graph.states[graph.edges.target[for_ever]] - graph.states[graph.sources[for_ever]]
    changes = changes[:, : len(epidemic.roles.species)]
    moves = set(zip(changes.argmin(axis=1).tolist(), changes.argmax(axis=1).tolist(), strict=True))
    for each in chain.hidden[len(epidemic.chain.hidden) :]:
        if each.counted & moves:
            raise InvalidModel(
                f"{each.name} can grow for ever, so {quantity.name} has no last value, no peak and no distribution in "
                f"the long run. Ask for transient(times).marginal({quantity.name!r}) at finite times."
            )


def _is_chain_of_stages(epidemic: Epidemic[ReactionChain]) -> bool:
    """Whether the network is a chain of stages that ends in removal, and its stages are the infected species."""
    stages = epidemic.chain.network.stages
    return stages is not None and stages.stages == epidemic.roles.infected and stages.removed is not None


def _surely_ends(epidemic: Epidemic[ReactionChain]) -> bool:
    """Whether everybody in an unfinished species can leave those species, whatever the other counts are."""
    chain, unfinished = epidemic.chain, set(epidemic.roles.unfinished)
    stages = not chain.is_timed and _is_chain_of_stages(epidemic) and chain.stages
    if stages and all(rate != 0 for rate in stages.leaving):
        return True
    rates = _final_rates(chain)
    left = {source for source, _ in chain.rates.possible_moves}
    always_occupied = [
        k for k, count in enumerate(chain.start_distribution.states.min(axis=1)) if count and k not in left
    ]
    sure = [
        reaction.moves[0]
        for reaction, rate in zip(rates.network.reactions, rates.forms, strict=True)
        if len(reaction.moves) == 1
        and sign_of(rate, occupied=[reaction.source, *always_occupied]) == Sign.POSITIVE
    ]
    is_growing = any(source == BIRTH for source, _ in chain.rates.possible_moves) or chain.network.triggers
    return not is_growing and unfinished <= upstream({*range(len(chain.initial)), DEATH} - unfinished, sure)


def _endless_state(epidemic: Epidemic[ReactionChain], *, from_every_state: bool) -> Ints | None:
    """A state near the start from which the epidemic cannot end, or None if this quick check finds none."""
    chain, unfinished = epidemic.chain, set(epidemic.roles.unfinished)
    species = range(len(chain.initial))
    if chain.is_open:
        return None
    traps = sorted(unfinished - upstream(set(species) - unfinished, chain.rates.possible_moves))
    is_enabled = [chain.rates.checked_rate(each, chain.initial) != 0 for each in chain.rates.reactions]
    near = np.array([chain.initial, *(chain.initial + chain.network.changes[is_enabled])])
    if (is_trapped := near[:, traps].any(axis=1)).any():
        return np.asarray(near[is_trapped.argmax()])
    if traps and from_every_state:
        return np.array([chain.population * (k == traps[0]) for k in species])
    return None if any(is_enabled) or epidemic.over.holds_at(chain.start) else near[0]

"""What a reaction chain does during observed stays in known states: its rates over each, and its triggers.

Each function takes one state for each stay, as a column. It may lack the species that holds the rest, and any hidden
coordinates. Times are counted from the chain's start.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains import triggers
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.reactions import Reaction, ReactionNetwork
from markovsir.chains.schedule import Piece
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions import trees
from markovsir.expressions.pieces import TIME, Time, has_time
from markovsir.expressions.resolution import Resolution
from markovsir.expressions.trees import Expression
from markovsir.numbers.arithmetic import FLOAT

#: The Gauss–Lobatto rule of degree 11. Its nodes include the ends, so it sees a kink however near an end that is.
_LEGENDRE = np.polynomial.Legendre.basis(6)
_NODES = np.r_[-1, _LEGENDRE.deriv().roots().real, 1]  # Newer NumPy gives real roots as complex numbers.
_WEIGHTS = 1 / (21 * _LEGENDRE(_NODES) ** 2)
#: An integral is accepted when halving its steps changes it by at most this part. A step is halved at most so often.
_TOLERANCE, _MOST_HALVINGS = 1e-11, 60
_MOST_PIECES, _MOST_CELLS, _BATCH = 200_000, 100_000, 2**16


class MeanRates(NamedTuple):
    """Means over each stay (the column). For a stay of length 0 they are the rates at its time."""

    #: Of each reaction, where it changes the state and fires no trigger that changes it further.
    plain: Floats
    #: Of all the reactions after which triggers change the state, unless they lead back to where it was.
    triggered: Floats
    #: Of all the reactions that lead to the given next state.
    leading: Floats


def mean_rates(
    chain: ReactionChain, states: Ints, begins: Floats, ends: Floats, after: Ints | None = None
) -> MeanRates:
    network, states, lengths = chain.network, _in_full(chain, states), ends - begins
    after = states if after is None else _in_full(chain, after)
    found = MeanRates(
        np.zeros((len(network.reactions), lengths.size)), np.zeros(lengths.size), np.zeros(lengths.size)
    )
    for start, end, piece in _pieces(chain, ends.max(initial=0)):
        inside = np.flatnonzero((begins < end) & ((ends > start) | (begins >= start)))
        if not inside.size:
            continue
        low, high, own = np.maximum(begins[inside], start), np.minimum(ends[inside], end), states[:, inside]
        shares = np.divide(high - low, lengths[inside], out=np.ones(inside.size), where=lengths[inside] > 0)
        rates = shares * _means(piece.rates, own, low + float(chain.time), high + float(chain.time))
        for rate, plain, change in zip(rates, found.plain, network.changes, strict=True):
            can = np.flatnonzero(rate)
            before, stays = own[:, can], inside[can]
            target = triggers.after_reaction(
                piece.rates.network, (), before, next_state := before + change[:, None]
            )
            moves, is_plain = (target != before).any(axis=0), (target == next_state).all(axis=0)
            plain[stays] += rate[can] * (moves & is_plain)
            found.triggered[stays] += rate[can] * (moves & ~is_plain)
            found.leading[stays] += rate[can] * (moves & (target == after[:, stays]).all(axis=0))
    return found


def by_triggers(
    chain: ReactionChain, before: Ints, after: Ints, times: Floats, widths: Floats
) -> tuple[Mask, Mask]:
    """Whether a reaction and the triggers that it fires make each change, and whether the triggers of a time do.

    The true time of a change is within its width of the given one.
    """
    before, after, visible = _in_full(chain, before), _in_full(chain, after), _visible(chain)
    is_fired, is_scheduled = np.zeros((2, times.size), bool)
    for start, end, piece in _pieces(chain, (times + widths).max(initial=0)):
        inside = np.flatnonzero((times - widths < end) & (times + widths >= start))
        if piece.rates.network.triggers and inside.size:
            low, high = (
                np.clip(times + sign * widths, start, end)[inside] + float(chain.time) for sign in (-1, 1)
            )
            for rate, change in zip(
                _means(piece.rates, before[:, inside], low, high), chain.network.changes, strict=True
            ):
                can = inside[rate > 0]
                target = triggers.after_reaction(
                    piece.rates.network, (), before[:, can], next_state := before[:, can] + change[:, None]
                )
                is_fired[can] |= (target == after[:, can]).all(axis=0) & (target != next_state).any(axis=0)
        if end < math.inf and (near := np.flatnonzero(np.abs(times - end) <= widths)).size:
            for target in chain.crossed(before[:, near], Fraction(piece.end), piece):
                is_scheduled[near] |= (target == after[:, near])[:visible].all(axis=0)
    return is_fired, is_scheduled


def are_overdue(chain: ReactionChain, states: Ints, begins: Floats, ends: Floats) -> Mask:
    """Whether each stay goes on past a time whose triggers would have ended it."""
    states, visible, found = _in_full(chain, states), _visible(chain), np.zeros(begins.size, bool)
    for _, end, piece in _pieces(chain, ends.max(initial=0)) if chain.network.triggers else ():
        if (inside := np.flatnonzero((begins < end) & (ends > end))).size:
            _, target = chain.crossed(states[:, inside], Fraction(piece.end), piece)
            found[inside] |= (target != states[:, inside])[:visible].any(axis=0)
    return found


def _visible(chain: ReactionChain) -> int:
    return len(chain.network.species) - len(chain.hidden)


def _in_full(chain: ReactionChain, states: Ints) -> Ints:
    states = chain.with_rest(states) if len(states) < _visible(chain) else states[: _visible(chain)]
    return np.pad(states, ((0, len(chain.hidden)), (0, 0))) if chain.hidden else states


def _pieces(chain: ReactionChain, until: float) -> Iterator[tuple[float, float, Piece]]:
    """Each after its start and its end."""
    pieces: list[Piece] = chain.kept.setdefault(_pieces, [])
    time: Time = chain.time
    for number in range(_MOST_PIECES):
        if not isinstance(time, Fraction) or (start := float(time - chain.time)) > max(until, 0):
            return
        if number == len(pieces):
            pieces[number : number + 1] = [chain.schedule.piece(time)]
        yield start, float(pieces[number].end - chain.time), pieces[number]
        time = pieces[number].end
    raise TooLarge(f"The model has more than {_MOST_PIECES:,} breakpoints before the time {until:g}.")


def _means(rates: Rates, states: Ints, begins: Floats, ends: Floats) -> Floats:
    network = rates.network
    constant = (
        each._replace(rate=Fraction(0), needs=()) if has_time(each.rate) else each
        for each in network.reactions
    )
    table = (Rates(replace(network, reactions=tuple(constant)), {}) if network.is_timed else rates).table(
        states, FLOAT
    )
    table = np.array(table, float)
    for row, reaction in zip(table, network.reactions, strict=True):
        if has_time(reaction.rate):
            mesh = _mesh(reaction.rate, states, float(begins.min()), float(ends.max()))
            cells = begins.size + int(np.ptp(np.searchsorted(mesh, [begins, ends]), axis=0).sum())
            size = max(_BATCH * begins.size // cells, 1)
            for part in (slice(first, first + size) for first in range(0, begins.size, size)):
                row[part] = _smooth_means(network, reaction, states[:, part], begins[part], ends[part], mesh)
    return table


def _mesh(rate: Expression, states: Ints, begin: float, end: float) -> Floats:
    """Times so near each other that no pulse of the rate fits between two of them."""
    points = list(islice(Resolution([rate], states).mesh(begin, end), _MOST_CELLS + 1))
    if len(points) > _MOST_CELLS:
        raise TooLarge(f"A rate changes too often before the time {end:g} to be integrated.")
    return np.array(points[:-1])


def _smooth_means(
    network: ReactionNetwork, reaction: Reaction, states: Ints, begins: Floats, ends: Floats, mesh: Floats
) -> Floats:
    """By adaptive Gauss–Lobatto quadrature, from the cells of the mesh."""
    rate, counts = trees.bound(reaction.rate, {TIME: len(states)}), states.astype(float)
    is_lacking = (states[reaction.source] == 0) & (reaction.source >= 0)

    def means(stay: Ints, low: Floats, high: Floats) -> Floats:
        times = low + (high - low) * (_NODES[:, None] + 1) / 2
        values = trees.float_values(rate, [*counts[:, stay], times])
        values = np.where(is_lacking[stay] & ~np.isfinite(values), 0, values)
        # A rate such as -log(t - 1) after t = 1 has an integral, although it has no value at one end.
        values[[0, -1]] = np.where(np.isfinite(values[[0, -1]]), values[[0, -1]], values[[1, -2]])
        noise = 1e-12 * np.abs(values[np.isfinite(values)]).max(initial=1)
        for node, k in np.argwhere(
            ~(values >= -noise) | (values == np.inf) | (is_lacking[stay] & (values > noise))
        )[:1]:
            raise InvalidModel(
                f"{reaction.label} is {values[node, k]:g} at t = {times[node, k]:g} where "
                f"{network.shown(states[:, stay[k]])}. A rate is 0 or more, and 0 where its reactants are lacking."
            )
        return np.asarray(_WEIGHTS @ np.maximum(values, 0) / 2)

    first = np.searchsorted(mesh, begins, "right")
    cells = np.maximum(np.searchsorted(mesh, ends) - first, 0) + 1
    stay = np.repeat(np.arange(begins.size), cells)
    cell, edges = (
        np.arange(stay.size) + np.repeat(first - np.cumsum(cells) + cells, cells),
        np.r_[-np.inf, mesh, np.inf],
    )
    low, high = np.maximum(edges[cell], begins[stay]), np.minimum(edges[cell + 1], ends[stay])
    share = np.divide(high - low, (ends - begins)[stay], out=np.ones(stay.size), where=cells[stay] > 1)
    found, rough = np.zeros(begins.size), means(stay, low, high)
    scale = np.bincount(stay, share * rough, begins.size) + 1e-4 * rough.max()
    for _ in range(_MOST_HALVINGS):
        middle = (low + high) / 2
        left, right = means(stay, low, middle), means(stay, middle, high)
        is_done = share * np.abs((left + right) / 2 - rough) <= _TOLERANCE * scale[stay]
        found += np.bincount(stay[is_done], (share * (left + right) / 2)[is_done], begins.size)
        if is_done.all():
            return found
        stay, share = np.tile(stay[~is_done], 2), np.tile(share[~is_done], 2) / 2
        low, high, rough = (
            np.append(a[~is_done], b[~is_done]) for a, b in ((low, middle), (middle, high), (left, right))
        )
        if stay.size > 64 * _BATCH:
            break
    raise InvalidModel(
        f"{reaction.label} cannot be integrated near t = {low[0]:g}. Keep its divisors away from 0."
    )

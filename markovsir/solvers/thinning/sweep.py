"""Where the paths of a stepped chain without cycles end, by one pass over its states in place of one for each step.

The end does not depend on the time, so it is enough to know G, the mean number of steps spent in each state. One draw
is singled out, and the states that differ only by it form a *row*. A weighting of the counts, the *level*, is constant
along a row and rises with every other draw. Within a row, from the state with the most trials down,

    G(x) = (what has come from lower levels + the sum of G(y) P(y, x) over the row) / (1 - P(x, x)).

One step of the window from G then gives all that the level sends on. What that step leaves on the level is discarded.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.binomial_chain import all_outcomes
from markovsir.chains.quantities import Condition, Quantity
from markovsir.chains.states import numbered
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.chains.stepping import Exit
from markovsir.chains.structure import Structure
from markovsir.runtime.kernels import kernel
from markovsir.solvers.thinning.kernel import Tiles
from markovsir.solvers.thinning.walks import Ended
from markovsir.solvers.thinning.window import LEAST_THRESHOLD, SCALE, Window

#: A sweep cannot start a row's terms below exp(-this), nor hold G in a state that is left less often than the second.
_DEEPEST, _RAREST = 300.0, 1e-20
_FIRST_MARGIN, _SECONDS_PER_STATE, _SECONDS_PER_LEVEL = 16, 6e-7, 5e-4


class OutOfRange(Exception):
    """The sweep has met a state whose probabilities it cannot hold. A walk can."""


class Rows(NamedTuple):
    #: The last way of this exit is the draw along the rows. `direction` undoes one hit of it.
    exit: Exit
    direction: Ints
    #: The weight of each species in the level.
    weights: Ints


def rows_of(chain: SteppedChain, peaking: Quantity | None = None) -> Rows | None:
    """None if the chain cannot be swept. Its one mark may be the peak of `peaking`, which must not rise along a row."""
    network = chain.continuous.network
    if chain.has_cycles or chain.is_open or network.is_timed or len(chain.marks) > bool(peaking):
        return None
    exits, species = chain.stepping.exits, chain.stepping.species
    for exit in sorted(exits, key=lambda each: -len(each.reads)):
        change, (source, target) = chain.change_of(own := exit.reactions[-1]), own.moves[0]
        if any(
            step and each.cap < math.inf for step, each in zip(change[species:], chain.hidden, strict=True)
        ):
            continue
        if peaking and not (peaking.is_linear and peaking.at(change.tolist()) <= peaking.constant):
            continue
        # The two ends of the row's move count as one species.
        same = [source if k == target else k for k in range(species)]
        others = [each.moves[0] for other in exits for each in other.reactions if each is not own]
        if (depths := Structure.of(species, tuple((same[a], same[b]) for a, b in others)).depths) is not None:
            return Rows(exit, -change, depths[same])
    return None


def to_the_end(window: Window, rows: Rows, ending: Condition, tol: float) -> Iterator[Ended]:
    """Takes out the paths that meet `ending` or can move no more, level by level."""
    chain, species = window.chain, rows.weights.size
    waiting: defaultdict[int, list[Tiles]] = defaultdict(list)
    levels, margin, roundings = int(rows.weights.max()) * chain.population + 1, _FIRST_MARGIN, 0.0

    def put_by(done: int) -> None:
        keys, masses = window.tiles
        order = np.argsort(level := keys[:, :species] @ rows.weights, kind="stable")
        distinct, first = np.unique(level[order], return_index=True)
        for each, part in zip(distinct.tolist(), np.split(order, first[1:]), strict=False):
            if each > done:
                waiting[each].append(Tiles(keys[part], masses[part]))

    put_by(-1)
    while waiting:
        window.join(waiting.pop(level := min(waiting)))
        given, masses, _ = window.listed()
        while masses.size:
            states, visits, has_ended, lost, beyond, hop = _visits(
                chain, rows, given, masses * SCALE, ending, margin, tol / levels
            )
            if beyond <= max(0.1 * tol / levels, LEAST_THRESHOLD):
                break
            margin *= 2
        else:
            continue
        window.account(
            1.001 * (lost + beyond),
            chain.population * max(hop - roundings, 0),
            _SECONDS_PER_LEVEL + visits.size * _SECONDS_PER_STATE,
        )
        roundings, is_held = max(hop, roundings), visits > 0
        yield Ended(states[:, has_ended & is_held], visits[has_ended & is_held] / SCALE, 0.0)
        window.fill(states[:, is_held & ~has_ended], visits[is_held & ~has_ended])
        window.advance(0.6 * tol / levels)
        put_by(level)
        if not level % 16:
            window.job.check_memory(
                sum(each.keys.nbytes + each.masses.nbytes for own in waiting.values() for each in own)
            )


def _visits(
    chain: SteppedChain, rows: Rows, given: Ints, masses: Floats, ending: Condition, margin: int, tol: float
) -> tuple[Ints, Floats, Mask, float, float, float]:
    """The states of a level's rows, which go on for a margin beyond the given ones, and G there.

    Also where paths end, the probability that is trimmed and that passes the margin, and the roundings of one step.
    """
    source = rows.exit.source
    feet, row = numbered(given - given[source] * rows.direction[:, None])
    top, bottom = np.zeros(feet.shape[1], np.int64), np.full(feet.shape[1], 2**62)
    np.maximum.at(top, row, given[source])
    np.minimum.at(bottom, row, given[source])
    owner, below = all_outcomes(lengths := top - np.maximum(bottom - margin, 0))
    first, trials = np.append(0, np.cumsum(lengths + 1)), top[owner] - below
    states, visits = feet[:, owner] + trials * rows.direction[:, None], np.zeros(owner.size)
    visits[first[row] + top[row] - given[source]] = masses
    # Minus the logarithm of the probability that nobody takes the row's way, and that nobody takes any other.
    own, others, roundings = np.zeros(owner.size), np.zeros(owner.size), 0.0
    for exit in chain.stepping.exits:
        found, people = exit.odds(states), states[exit.source]
        with np.errstate(invalid="ignore"):
            depths = np.where(people > 0, -found.log_miss * people, 0)
        if exit is rows.exit:
            odds, own, depths = np.where(people > 0, found.odds[-1], 0), depths[-1], depths[:-1]
        others, roundings = others + depths.sum(axis=0), max(roundings, np.nan_to_num(found.roundings).max())
    has_ended, sums = ending.holds(states) | (own + others == 0), np.zeros(3)
    threshold = max(0.05 * tol / visits.size, LEAST_THRESHOLD) * SCALE
    if not _along_rows(first, trials, odds, own, others, has_ended, threshold, visits, sums):
        raise OutOfRange
    hop = (roundings + 8) * (1 + sums[2]) + lengths.max()
    return states, visits, has_ended, float(sums[0]) / SCALE, float(sums[1]) / SCALE, float(hop)


@kernel
def _along_rows(
    first: Ints,
    trials: Ints,
    odds: Floats,
    own: Floats,
    others: Floats,
    has_ended: Mask,
    threshold: float,
    visits: Floats,
    sums: Floats,
) -> bool:
    """`sums` gets what is trimmed, what passes the ends of the rows, and the largest -log P(x, x) that was used."""
    for row in range(first.size - 1):
        for state in range(first[row], first[row + 1]):
            if has_ended[state] or not visits[state]:
                continue
            if visits[state] < threshold:
                sums[0], visits[state] = sums[0] + visits[state], 0.0
                continue
            depth = own[state] + others[state]
            if not (own[state] < _DEEPEST and depth > _RAREST):
                return False
            visits[state] /= -math.expm1(-depth)
            if others[state] > _DEEPEST or visits[state] * math.exp(-others[state]) < threshold:
                sums[0] += visits[state] * math.exp(-others[state])
                continue
            term, sums[2] = visits[state] * math.exp(-depth), max(sums[2], depth)
            for k in range(1, trials[state] + 1):
                factor = odds[state] * (trials[state] - k + 1) / k
                term *= factor
                if term < threshold and factor < 0.5:
                    sums[0] += 2 * term
                    break
                if state + k < first[row + 1]:
                    visits[state + k] += term
                else:
                    sums[1] += term
    return True

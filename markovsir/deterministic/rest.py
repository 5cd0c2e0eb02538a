"""Whether an ODE has come to rest, judged over windows of time that double in length."""

import math
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Mask
from markovsir.chains.reactions import ReactionNetwork
from markovsir.expressions import trees
from markovsir.expressions.pieces import TIME, has_time
from markovsir.expressions.polynomials import expanded
from markovsir.expressions.resolution import Resolution
from markovsir.expressions.trees import Expression, Operation

#: At equilibrium, each count changes by at most this fraction of itself, or is falling and below this many people.
AT_REST = 1e-11
#: A count below this is numerical noise, and is given as 0.
NOISE = 1e-36
#: A function of the time is followed through the next 15 powers of ten, in at most so many cells of a mesh.
_MOST_CELLS = 5000


class Envelope(NamedTuple):
    """The range of each count over a time."""

    least: Floats
    most: Floats
    #: The logarithm of the most infected, which may underflow a float. NaN if it was not followed.
    log_infected: float

    def joined(self, other: "Envelope") -> "Envelope":
        least, most = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        return Envelope(least, most, max(self.log_infected, other.log_infected))


def limit(before: Envelope, after: Envelope, end: Floats, is_read: Mask) -> Floats | None:
    """The limit of each count, if two windows in a row show it.

    A count that nothing reads, such as the cases so far, may go on rising while the others rest. Its limit is inf.
    """
    is_spent = (after.most < AT_REST) & ((after.most < before.most) | (after.most < NOISE))
    both = before.joined(after)
    is_still = both.most - both.least <= AT_REST * before.most
    is_rising = after.log_infected > before.log_infected + AT_REST
    is_settled = is_spent | is_still
    if is_rising or not is_settled[is_read].all():
        return None
    return np.where(is_still, end, np.where(is_spent, 0, math.inf))


def _time_parts(expression: Expression) -> list[Expression]:
    """The largest parts that read the time and no count."""
    if not has_time(expression):
        return []
    if isinstance(expression, Operation) and trees.counts_in(expression):
        return [part for operand in expression.operands for part in _time_parts(operand)]
    return [expression]


def _in_time(part: Expression, times: Floats) -> Floats:
    return np.broadcast_to(trees.float_values(trees.bound(part, {TIME: 0}), times[None]), times.shape)


def _stays(trend: Expression, now: float) -> bool:
    """Whether a smooth function of the time keeps the value that it has now."""
    past, before = _in_time(trend, np.linspace(0, now, 100)), now
    mesh = Resolution([trend], np.zeros((0, 1), np.int64)).mesh(now, 1e15 * now)
    for time in islice(mesh, _MOST_CELLS):
        later = _in_time(trend, np.linspace(before, time, 64))
        if not np.abs(later - past[-1]).max() <= AT_REST * np.abs(past).max():
            return False
        before = time
    return before == 1e15 * now


def repeats(network: ReactionNetwork, now: float, window: float) -> bool:
    """Whether each function of the time has reached its limit by `now`, or repeats within a window."""

    def without_cycles(part: Expression) -> Expression:
        if not isinstance(part, Operation) or not has_time(part):
            return part
        name, operands = part
        if name in ("sin", "cos", "%") and not any(map(has_time, operands[1:])):
            line = expanded(trees.bound(operands[0], {TIME: 0}))
            if line and max(map(len, line)) == 1:
                turn = float(trees.close_value(operands[1], ())) if name == "%" else 2 * math.pi
                if abs(turn) <= window * abs(float(trees.close_value(line[0,], ()))):
                    return Fraction(1, 3)
        return Operation(name, tuple(map(without_cycles, operands)))

    for part in (part for each in network.expressions() for part in _time_parts(each)):
        trend = without_cycles(part)
        if any(
            isinstance(each, Operation) and each.name in ("sin", "cos", *trees.JUMPS) and has_time(each)
            for each in trees.parts(trend)
        ):
            return False
        if not _stays(trend, now):
            return False
    return True

"""A network as a table that a kernel can follow: the pieces between breakpoints, and the expressions that hold in each.

Pieces with the same expressions share a *regime*. A schedule may have no last piece, so the table grows on demand.
"""

import math
import threading
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains import siphons
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.reactions import Trigger
from markovsir.epidemic.epidemic import Epidemic
from markovsir.expressions import trees
from markovsir.expressions.pieces import TIME, Time, has_time
from markovsir.expressions.programs import Program
from markovsir.expressions.signs import Sign, sign_of
from markovsir.expressions.trees import Expression, Operation
from markovsir.runtime.thread_safety import cached_property
from markovsir.simulation.firing import trigger_expressions

_FEWEST_ADDED, _MOST_ADDED = 4, 256
_FALSE, _TRUE = Fraction(0), Fraction(1)


class Regime:
    def __init__(
        self, rates: Rates, triggers: tuple[Trigger, ...], ending: tuple[Expression, Expression]
    ) -> None:
        """`ending` has the conditions that an epidemic which stops cannot restart, and that nothing can happen."""
        self.rates, self.ending = rates, ending
        self.network = replace(rates.network, triggers=triggers)
        self.reactions = rates.network.reactions if rates.network.is_timed else rates.reactions
        self.is_smooth = np.array([has_time(each.rate) for each in self.reactions])

    @property
    def expressions(self) -> list[Expression]:
        """The rates, the two conditions of `ending`, and then each trigger's condition and values."""
        rates = [each.rate for each in self.reactions]
        return [*rates, *self.ending, *trigger_expressions(self.network.triggers)]

    @cached_property
    def program(self) -> tuple[Program, Ints]:
        """The program of `expressions`, and the instructions in it that push the time."""
        clock = len(self.network.species)
        timed = [trees.bound(each, {TIME: clock}) if has_time(each) else each for each in self.expressions]
        return Program.of(timed).with_constant_for(clock)

    @cached_property
    def constant_rates(self) -> Rates:
        """With 0 for each rate that depends on the time."""
        if not self.is_smooth.any():
            return self.rates
        kept = (
            each._replace(rate=_FALSE, needs=()) if has_time(each.rate) else each for each in self.reactions
        )
        return Rates(replace(self.rates.network, reactions=tuple(kept), triggers=()), {})


class RegimeTable(NamedTuple):
    #: For each piece so far: when it ends, counted from the start, and its regime.
    ends: Floats
    regimes: Ints
    #: The expressions of one regime after another, and the number that each regime has.
    program: Program
    stride: int
    #: Whether each rate (the column) depends on the time in each regime.
    is_smooth: Mask
    #: The instructions that push the time, and where those of each regime start among them.
    clocks: Ints
    first_clocks: Ints


class Regimes:
    """Several threads may ask it for a table."""

    def __init__(self, epidemic: Epidemic[ReactionChain]) -> None:
        self._pieces, self._lock = _pieces(epidemic), threading.Lock()
        self._numbers: dict[str, int] = {}
        self._rows: list[tuple[float, int]] = []
        self._error: Exception | None = None
        self.listed: list[Regime] = []

    def table(self, pieces: int) -> RegimeTable:
        """A table with at least so many pieces. Its program is a copy, in which a kernel may set the time."""
        with self._lock:
            if len(self._rows) < pieces:
                self._extend()
            if len(self._rows) < pieces:
                assert self._error
                raise self._error
            rows, regimes = list(self._rows), list(self.listed)
        programs, clocks = zip(*(each.program for each in regimes), strict=True)
        offsets = np.cumsum([0, *(each.codes.size for each in programs)])
        starts = [each.starts[:-1] + offset for each, offset in zip(programs, offsets, strict=False)]
        codes, operands, errors = (np.concatenate([each[k] for each in programs]) for k in range(3))
        return RegimeTable(
            np.array([end for end, _ in rows]),
            np.array([number for _, number in rows]),
            Program(codes, operands, errors, np.concatenate([*starts, offsets[-1:]])),
            len(starts[0]),
            np.array([each.is_smooth for each in regimes]),
            np.concatenate([each + offset for each, offset in zip(clocks, offsets, strict=False)]),
            np.cumsum([0, *map(len, clocks)]),
        )

    def _extend(self) -> None:
        try:
            for end, regime in islice(self._pieces, min(max(len(self._rows), _FEWEST_ADDED), _MOST_ADDED)):
                key = repr(regime.expressions) if self._rows or end < math.inf else ""
                if self._numbers.setdefault(key, len(self.listed)) == len(self.listed):
                    self.listed.append(regime)
                self._rows.append((end, self._numbers[key]))
        except Exception as error:  # A fault in a later piece matters only to a run that gets there.
            self._error = error


def _pieces(epidemic: Epidemic[ReactionChain]) -> Iterator[tuple[float, Regime]]:
    """Where a trigger's condition at a breakpoint is not that just after it, the instant is a piece of length 0."""
    chain = epidemic.chain
    if not chain.is_timed:
        triggers = chain.schedule.network.triggers if chain.network.triggers else ()
        shut = _TRUE if chain.network.is_simple else _shut(epidemic, chain.rates)
        yield math.inf, Regime(chain.rates, triggers, (shut, _FALSE))
        return
    schedule, origin = chain.schedule, chain.time
    now: Time = origin
    holds_until: Time = origin
    ending: tuple[Expression, Expression] = _FALSE, _FALSE
    while isinstance(now, Fraction):
        piece, triggers = schedule.piece(now), schedule.at(now).triggers
        later = tuple(
            each._replace(condition=own) for each, own in zip(triggers, piece.conditions, strict=True)
        )
        if repr(later) != repr(triggers):
            yield float(now - origin), Regime(piece.rates, triggers, (_FALSE, _FALSE))
        if now >= holds_until:
            remaining, holds_until = schedule.remaining(now)
            ending = _shut(epidemic, remaining), _still(remaining)
        yield float(piece.end - origin), Regime(piece.rates, later, ending)
        now = piece.end


def _shut(epidemic: Epidemic[ReactionChain], rates: Rates) -> Expression:
    unfinished = epidemic.roles.unfinished
    if not unfinished or siphons.is_siphon(epidemic.chain, frozenset(unfinished), rates):
        return _TRUE
    return siphons.unable(epidemic.chain, epidemic.people_in(unfinished), 1, rates).tree


def _still(rates: Rates) -> Expression:
    """No trigger waits for a time, and each rate is 0 by its form, given which species are empty."""
    network = rates.network
    if any(has_time(each.condition) for each in network.triggers):
        return _FALSE
    species = set(range(len(network.species)))
    conditions: list[Expression] = [_TRUE]
    for rate in (rates.forms[k] for k in rates.possible):
        read = sorted(trees.counts_in(rate) & species)
        ways = [[k] for k in read if sign_of(rate, [k]) == Sign.ZERO] or [read] * (
            sign_of(rate, read) == Sign.ZERO
        )
        empties = (Operation("==", (trees.total(*each), _FALSE)) for each in ways)
        conditions.append(Operation("or", (_FALSE, _FALSE, *empties)))
    return Operation("and", (_TRUE, *conditions))

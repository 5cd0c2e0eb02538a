"""A network whose rates or triggers depend on the time, as a sequence of pieces between breakpoints."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from markovsir.chains.rates import MomentaryRates, Rates
from markovsir.chains.reactions import Need, ReactionNetwork, Trigger, labelled
from markovsir.errors import InvalidModel
from markovsir.expressions.pieces import Time, at_time, has_time, piece_after
from markovsir.expressions.trees import Expression
from markovsir.runtime.thread_safety import cached_property


class Piece(NamedTuple):
    """What holds from just after one breakpoint until just before the next."""

    end: Time
    #: They are constant in time or smooth, and have only the triggers that a change of state can fire.
    rates: Rates
    #: The condition of every trigger, the value of each indicator, and the schedule's further expressions.
    conditions: tuple[Expression, ...]
    indicators: tuple[Expression, ...]
    further: tuple[Expression, ...]

    @property
    def is_last(self) -> bool:
        """Whether nothing depends on the time from here on."""
        return (
            self.end == math.inf and not self.rates.network.is_timed and not any(map(has_time, self.further))
        )


@dataclass(frozen=True, eq=False)
class Schedule:
    rates: Rates
    #: Expressions in the time and the counts, whose breakpoints count too.
    further: tuple[Expression, ...] = ()

    @cached_property
    def network(self) -> ReactionNetwork:
        """With values for the parameters."""
        return _changed(self.rates.network, self.rates.with_values)

    def piece(self, now: Fraction) -> Piece:
        network, further, end = self._simplified(now, for_good=False)
        triggers = tuple(each for each in network.triggers if not isinstance(each.condition, Fraction))
        for trigger in triggers:
            if any(has_time(value) for _, value in trigger.assignments):
                raise InvalidModel(
                    f"{trigger.label} is fired by the state, so its counts cannot use the time."
                )
        rates = Rates(replace(network, triggers=triggers, indicators=()), {})
        # Pieces that repeat share their rates, and all that is worked out from them. Trees are compared by their
        # text, since the count 1 equals the number 1 in Python.
        rates = self._rates_so_far.setdefault(repr((network.reactions, triggers)), rates)
        conditions = tuple(trigger.condition for trigger in network.triggers)
        return Piece(end, rates, conditions, tuple(value for _, value in network.indicators), further)

    def at(self, now: Fraction) -> ReactionNetwork:
        """The triggers and the indicators at one time, without the reactions."""
        return _changed(replace(self.network, reactions=()), lambda expression: at_time(expression, now))

    def rates_at(self, now: Fraction) -> Rates:
        """The rates at one time, as if they stayed so. There are no triggers."""
        return _held(replace(self.network, triggers=(), indicators=()), now)

    def rates_after(self, now: Fraction) -> Rates:
        """Like `rates_at`, but for just after a breakpoint, and with the triggers that a change of state can fire."""
        return _held(self.piece(now).rates.network, now)

    def remaining(self, now: Fraction) -> tuple[Rates, Time]:
        """Rates that hold for all later times, without what is past. Also the next time at which more is past."""
        network, _, end = self._simplified(now, for_good=True)
        triggers = tuple(each for each in network.triggers if not isinstance(each.condition, Fraction))
        indicators = tuple(each for each in network.indicators if not isinstance(each[1], Fraction))
        return Rates(replace(network, triggers=triggers, indicators=indicators), {}), end

    def all_remaining(self, start: Fraction) -> Iterator[tuple[Fraction, Rates]]:
        """The start and each later time at which more is past, with the rates that then remain."""
        time: Time = start
        while isinstance(time, Fraction):
            rates, end = self.remaining(time)
            yield time, rates
            time = end

    @cached_property
    def _rates_so_far(self) -> dict[str, Rates]:
        return {}

    def _simplified(
        self, now: Fraction, *, for_good: bool
    ) -> tuple[ReactionNetwork, tuple[Expression, ...], Time]:
        ends: list[Time] = [math.inf]

        def simple(expression: Expression) -> Expression:
            simpler, end = piece_after(expression, now, for_good=for_good)
            ends.append(end)
            return simpler

        network = _changed(self.network, simple, keeps_assignments=True)
        further = tuple(labelled("The quantity", simple, each) for each in self.further)
        return network, further, min(ends)


def _held(network: ReactionNetwork, now: Fraction) -> Rates:
    return MomentaryRates(_changed(network, lambda expression: at_time(expression, now)), {})


def _changed(
    network: ReactionNetwork, change: Callable[[Expression], Expression], *, keeps_assignments: bool = False
) -> ReactionNetwork:
    def trigger(
        condition: Expression, assignments: tuple[tuple[int, Expression], ...], label: str
    ) -> Trigger:
        if not keeps_assignments:
            assignments = tuple((species, labelled(label, change, value)) for species, value in assignments)
        return Trigger(labelled(label, change, condition), assignments, label)

    def need(each: Need) -> Need:
        return each._replace(rate=labelled(each.label, change, each.rate))

    return replace(
        network,
        reactions=tuple(
            each._replace(rate=labelled(each.label, change, each.rate), needs=tuple(map(need, each.needs)))
            for each in network.reactions
        ),
        triggers=tuple(trigger(*each) for each in network.triggers),
        indicators=tuple(
            (species, labelled("The condition", change, each)) for species, each in network.indicators
        ),
    )

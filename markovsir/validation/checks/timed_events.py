"""Event logs of a model that depends on the time. The integral of a rate takes the place of the rate times the wait."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains import stays
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.epidemic.view import View
from markovsir.validation.checks.events import Events
from markovsir.validation.checks.uniforms import Uniforms
from markovsir.validation.data.paths import Paths
from markovsir.validation.hypothesis import Hypothesis, answering

#: The order of the events is tested only if their times are rounded to less than this part of the model's time scale.
_FINE = 1e-5


class TimedEvents(Events):
    """Each stay has three parts, which are tested as if they were states, at their mean rates.

    The stay began somewhere in the first, surely lasted through the second, and ended somewhere in the third.
    """

    def __init__(self, paths: Paths, hypothesis: Hypothesis) -> None:
        super().__init__(paths, hypothesis)
        done, widths = paths.changes.size, paths.resolution.widths
        state = np.append(self._waits.state, self._open.state)
        since = np.append(paths.time[self._entries[~self._is_final]], self._open_since)
        until, first = paths.time[paths.changes], np.maximum(since - widths(since), 0)
        last = np.append(until + widths(until), self._open_since + self._open.most)
        begun = np.minimum(since + widths(since), last)
        ending = np.maximum(np.append(until - widths(until), self._open_since + self._open.least), begun)
        # The window of an event is whole, even where it overlaps that of the event before.
        self._begins = np.concatenate([first, begun, np.maximum(until - widths(until), 0), ending[done:]])
        self._ends = np.concatenate([begun, ending, last])
        self._most = self._ends - self._begins
        self._least = self._most * np.repeat([0, 1, 0], state.size)
        self._counts = {name: np.tile(column[state], 3) for name, column in paths.counts.items()}
        self._since = np.tile(since / hypothesis.time_scale, 3).astype(np.int64)

        flow = paths.flow[paths.pair]
        self._is_event = (flow >= 0) & (flow < len(self._flows))
        self._events = np.zeros((len(self._flows), 3 * state.size))
        self._at = 2 * state.size + np.arange(done)
        self._events[flow[self._is_event], self._at[self._is_event]] = 1
        self._rounding = np.zeros(1)
        # The chance of each kind of event depends on its time, so that must be known well.
        self._tells_order = bool(widths(paths.time.max(keepdims=True))[0] < _FINE * hypothesis.time_scale)

    def waits_are_means(self, hypothesis: Hypothesis) -> bool:
        return False

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        paths, rates = self._paths, self._rates(hypothesis)
        is_never = ((self._events > 0) & (rates == 0)).any(axis=0)[self._at]
        middle = self._at - self._least.size // 3
        chain, states = cast(ReactionChain, hypothesis.epidemic.chain), paths.states[:, self._waits.state]
        with answering():
            is_overdue = stays.are_overdue(chain, states, self._begins[middle], self._ends[middle])
        faults = {
            "that event has the rate 0 there and then": is_never,
            "a trigger was due between them": is_overdue,
        }
        return [paths.shown(paths.changes[is_so], why) for why, is_so in faults.items() if is_so.any()]

    def _rates_at(self, hypothesis: Hypothesis, view: View, states: Ints, which: slice) -> Floats:
        chain = cast(ReactionChain, view.epidemic.chain)
        plain, triggered, _ = stays.mean_rates(chain, states, self._begins[which], self._ends[which])
        is_made = (self._paths.view.events[:, None] == view.reactions).all(axis=2)
        return np.vstack([is_made @ plain, *[triggered] * self._paths.epidemic.has_triggers])

    def _strata(self) -> dict[str, Ints]:
        return self._counts | {
            f"the time of the last event, in units of {self._hypothesis.time_scale:.3g},": self._since
        }

    def _kinds_of_waits(self, whens: tuple[str, ...] = ("after",)) -> Iterator[tuple[list[str], Ints]]:
        """A wait is not independent of the event that ends it, as the chances of events change with the time."""
        return super()._kinds_of_waits(whens)

    def _uniforms(self, rates: Floats) -> Uniforms:
        least, most = (
            (rates.sum(axis=0) * time).reshape(3, -1).sum(axis=0) for time in (self._least, self._most)
        )
        most[~np.append(self._is_event, np.zeros(self._open.state.size, bool))] = np.inf
        return Uniforms(-np.expm1(-least), -np.expm1(-most))

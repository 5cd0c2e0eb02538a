"""The times of one kind of event, such as each removal, while all other events go unseen.

The start is at an unknown time, so the first event only sets the clock. The state just after it is where the chain is
when it first makes that move. The likelihood is the density of the later times, times the probability of no more until
the end of the watch (Ball and Neal, 2025).
"""

import datetime
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats
from markovsir.chains.chain import Chain
from markovsir.chains.quantities import Quantity
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.epidemic import words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidData, InvalidModel
from markovsir.expressions.pieces import Time
from markovsir.files.headings import Columns
from markovsir.files.tables import read_table
from markovsir.inference.fitted_models import name_of
from markovsir.inference.hidden_states import HiddenStates, Series, counting_cases
from markovsir.inference.observation_tables import as_time, days_between, exact_numbers
from markovsir.jobs.budget import Budget
from markovsir.models.base import Model
from markovsir.models.interface import check_has_chain, clock_of, condition_of, epidemic_of
from markovsir.models.reaction_text import ARROW
from markovsir.numbers.arithmetic import FLOAT
from markovsir.solvers.filtering.advancing import LogMasses
from markovsir.solvers.filtering.forward import PRECISION, Filter, Filtered, Reading, weighed
from markovsir.solvers.filtering.listed_events import Listing, log_terms

if TYPE_CHECKING:
    from pandas import DataFrame


def are_times_of_one_kind(source: Any) -> bool:
    return isinstance(source, Mapping) and any(
        isinstance(key, str) and (ARROW.search(key) or key.startswith("new(")) for key in source
    )


@dataclass(frozen=True)
class _Wait:
    """A time without the event. It ends with the first event, with a later one, or with the end of the watch."""

    epidemic: Epidemic[Chain]
    name: str
    duration: Time
    end: Literal["first", "event", "watch"]
    log_most: float = 0.0

    def reading(self, chain: Chain) -> Reading:
        coordinates = len(chain.start_distribution.states)
        chain, tree = words.counter(self.epidemic, chain, self.name)
        count = Quantity.from_expression(tree, self.name, len(chain.start))
        return Reading(chain, count.at_least(1), partial(self._update, chain, count, coordinates))

    def _update(self, chain: Chain, count: Quantity, coordinates: int, law: LogMasses) -> LogMasses:
        law = law.part(count.of(law.states) == (self.end == "first"))
        if self.end != "event":
            return weighed(law, np.zeros(law.logs.size), coordinates)
        source, target, rate = chain.transitions(law.states[: len(chain.start)], FLOAT)
        after = LogMasses(chain.in_full(target)[:coordinates], law.logs[source] + np.log(rate))
        return after.part(count.of(target) == 1).merged()


class EventTimes(HiddenStates):
    def __init__(self, model: Model[Any], source: Mapping[str, Any], columns: Columns, until: Any) -> None:
        if len(source) != 1:
            raise InvalidData(
                f"events gives the times of {checks.shown(list(source))}, but it can have only one kind of event. For "
                "several, count them in each day and give counts= with observe=, or give a log of every event."
            )
        ((self._kind, times),) = source.items()
        self._name = self._checked_name(model)
        chain = cast(ReactionChain, epidemic_of(model).chain)
        moves = words.counter_of(epidemic_of(model), self._name).counted
        self._is_seen = np.array([not moves.isdisjoint(each.moves) for each in chain.network.reactions])
        self._listing = Listing.of(chain, Budget.by_default())
        is_table = isinstance(times, str | os.PathLike) or hasattr(times, "columns")
        if not is_table and np.ndim(times := list(times) if hasattr(times, "__iter__") else times) != 1:
            raise InvalidData(
                f"The times of {self._kind} must be a list of numbers or dates, not {checks.shown(times)}."
            )
        table = read_table(times if is_table else {"time": times}, ["time", "run"], columns)
        if "run" in table and np.unique(table.labels("run")).size > 1:
            raise InvalidData(
                f"{table.source} has several runs, but the times of one kind of event are of one outbreak."
            )
        self._dates = dates = table.dates("time")
        own = [days_between(min(dates), each) for each in dates] if dates else exact_numbers(table, "time")
        order = sorted(range(len(own)), key=own.__getitem__)
        self._times: list[Time] = [own[row] for row in order]
        self._times.append(self._checked_end(until))
        super().__init__(table, np.array([*order, order[-1]]))
        if len(order) == 1 and self._times[0] == self._times[1]:
            raise InvalidData(
                f"There is one time of {self._kind}, which only sets the clock. Give more, or a later until=."
            )

    def expected(self, model: Model[Any], budget: Budget) -> "DataFrame":
        """Each event with the probability that it would have come by then, given those before it.

        If the model is right, these probabilities are independent and uniform.
        """
        import pandas as pd

        series, budget = self._series(model, 0), replace(budget, tol=None)
        found = self._filtered(
            series, Filter(series.chain, series.data, budget, keeps_laws=True), Filter.solve
        )
        chances = []
        for wait, (law, _) in zip(series.data[1:-1], found.laws[1:], strict=False):
            assert isinstance(wait, _Wait)
            chain, quiet = (
                series.chain.started_from(law.as_start(Fraction(0))),
                replace(wait, end="watch", log_most=0.0),
            )
            chances.append(0.0 - math.expm1(Filter(chain, [quiet], budget).rough().loglik))
        times = np.array(self._times[1 : len(chances) + 1], float)
        return pd.DataFrame(
            {"event": np.arange(2, times.size + 2), "time": times, "probability_by_then": chances}
        )

    def loglik_by_row(self, model: Model[Any], budget: Budget) -> "DataFrame":
        """The last row is for the end of the watch."""
        import pandas as pd

        kinds = [self._kind] * (len(self._times) - 1) + ["no more"]
        return pd.DataFrame(
            {"time": np.array(self._times, float), "event": kinds, "loglik": self.log_chances(model, budget)}
        )

    def _terms(self, model: Model[Any], budget: Budget, method: Callable[[Filter], Filtered]) -> Floats:
        terms = None
        if self._listing and not budget.method:
            chain = cast(ReactionChain, epidemic_of(model).chain)
            waits = np.diff(np.array(self._times, float))
            terms = log_terms(self._listing, chain, self._is_seen, waits, budget.tol or PRECISION)
        terms = super()._terms(model, budget, method) if terms is None else terms
        # The first event is taken as given.
        terms[0] = 0 if terms[0] > -math.inf else terms[0]
        return terms

    def _series(self, model: Model[Any], run: int, *, counts_cases: bool = False) -> Series:
        epidemic = epidemic_of(model)
        chain, cases = counting_cases(epidemic, is_needed=counts_cases)
        wait, log_fastest = partial(_Wait, epidemic, self._name), _log_fastest(chain)
        *gaps, last = (later - earlier for earlier, later in zip(self._times, self._times[1:], strict=False))
        data = [
            wait(math.inf, "first"),
            *(wait(gap, "event", log_fastest) for gap in gaps),
            wait(last, "watch"),
        ]
        return Series(model, chain, data, np.arange(len(data)), cases)

    def _checked_name(self, model: Model[Any]) -> str:
        check_has_chain(model)
        epidemic = epidemic_of(model)
        reason = ""
        if clock_of(model):
            reason = "moves in steps, so it has no times of events"
        elif condition_of(model):
            reason = "is under a condition, which the times of one kind of event cannot be"
        elif epidemic.chain.is_timed:
            reason = "depends on the time since its start, which the times of one kind of event do not tell"
        if reason:
            raise InvalidModel(
                f"{name_of(model)} {reason}. Count the events in each day, and give counts= with "
                "observe={'events': 'new(I -> R)'} and a t0."
            )
        text = self._kind if self._kind.startswith("new(") else f"new({self._kind})"
        name = words.parsed(epidemic, text, is_condition=False)
        if not isinstance(name, str):
            raise InvalidModel(f"A kind of event is written as 'I -> R' or 'new(I)', not as {self._kind!r}.")
        moves, chain = words.counter_of(epidemic, name).counted, epidemic.chain
        assert isinstance(chain, ReactionChain)
        if chain.network.triggers or any(
            sum(map(moves.__contains__, each.moves)) > 1 for each in chain.network.reactions
        ):
            raise InvalidModel(
                f"In this model a trigger or a reaction may make several events at once, so {self._kind} has no "
                "density. Count the events in each day, and give counts= with observe=."
            )
        return name

    def _checked_end(self, until: Any) -> Time:
        if until is None or (isinstance(until, float) and until == math.inf):
            return until or self._times[-1]
        end = as_time("until", until)
        if isinstance(end, datetime.datetime) != bool(self._dates):
            raise InvalidModel(
                f"until is on the clock of the data, so it must be a {'date' if self._dates else 'number'}."
            )
        time = days_between(min(self._dates or []), end) if isinstance(end, datetime.datetime) else end
        if time < self._times[-1]:
            raise InvalidModel(f"until is {checks.shown(until)}, which is before the last event.")
        return time

    def _describe(self, outcome: int) -> str:
        if outcome == len(self._times) - 1:
            return f"no further {self._kind} after this one"
        return f"{self._kind} for the time number {outcome + 1}"


def _log_fastest(chain: Chain) -> float:
    """The logarithm of a bound on the rate of any event."""
    assert isinstance(chain, ReactionChain)
    fastest = chain.path_bounds.fastest_rate
    return math.log(fastest) if fastest > 0 else 0.0

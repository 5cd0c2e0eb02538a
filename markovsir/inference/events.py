"""A log of every event. Its likelihood needs the rates in the states that were visited, and no solve.

A stay of length t in a state that is left at the total rate q, and that ends with an event of rate r, has the density
r exp(-q t). A stay that no event ends has the probability exp(-q t). Times are taken as they are written, so events
whose rounded times are tied follow each other after stays of length 0, in the order of their rows.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.chain import TransitionsOf
from markovsir.errors import InvalidModel
from markovsir.files.headings import Columns
from markovsir.inference import conditions
from markovsir.inference.fitted_models import name_of
from markovsir.inference.trajectories import ObservedRows, Trajectories, plain_chain
from markovsir.jobs.budget import Budget
from markovsir.models.base import Model
from markovsir.models.interface import clock_of, epidemic_of
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.rounding import LARGEST_PARAMETER
from markovsir.solvers.reductions.transitions import ConditionedTransitions

if TYPE_CHECKING:
    from pandas import DataFrame


class EventLog(Trajectories):
    def __init__(self, model: Model[Any], source: Any, columns: Columns) -> None:
        import pandas as pd

        if clock_of(model):
            raise InvalidModel(
                f"{name_of(model)} moves in steps, so it has no times of events. Give its rows as counts=."
            )
        rows = ObservedRows(model, source, columns)
        start, first = np.array([epidemic_of(model).chain.start]).T, np.flatnonzero(rows.is_first)
        # If all runs begin in the same state, that may be their true start, each at its own time.
        #: Whether each run begins with the event that follows the model's own start, which was at time 0.
        self._lacks_start = bool(
            not rows.chain.random_start
            and rows.times[first].min() >= 0
            and np.median(rows.times[first]) > 0
            and np.ptp(rows.states[:, first], axis=1).any()
            and (rows.moves(start, rows.states[:, first]) >= 0).all()
        )
        outcomes = np.arange(len(rows.table)) if self._lacks_start else rows.later
        super().__init__(model, rows, outcomes)

        is_first = rows.is_first[outcomes]
        before = np.where(is_first, start, rows.states[:, outcomes - 1])
        with np.errstate(over="ignore"):
            self._stays = rows.times[outcomes] - np.where(is_first, 0, rows.times[outcomes - 1])
        self._check_gaps(
            self._stays[~is_first] <= LARGEST_PARAMETER, "floats cannot solve that. Use another unit."
        )
        self._moves = rows.moves(before, rows.states[:, outcomes])
        for outcome in np.flatnonzero(self._moves < -1)[:1]:
            problem = (
                f"no single event leads to {self._describe(outcome)}. A log has a row for each event, also where "
                "times are tied. If these are counts at times that were chosen beforehand, give them as counts=."
            )
            raise rows.table.error(outcomes[outcome], None, problem)
        #: `_states` holds the distinct states that were visited, and `_state` the index of each outcome's state
        #: in it.
        self._state = pd.DataFrame(before.T).groupby(list(range(len(before))), sort=False).ngroup().to_numpy()
        self._states = before[:, np.unique(self._state, return_index=True)[1]]
        self._before = before
        self.notes += self._notes_on_the_ends(model)

    def log_chances(self, model: Model[Any], budget: Budget) -> Floats:
        rates = self._rates(plain_chain(model).transitions)
        factors = conditions.log_factors(model, self._before, self.rows.states[:, self._rows], budget)
        with np.errstate(divide="ignore"):
            by_event = np.where(self._moves >= 0, np.log(rates)[self._moves, self._state], 0)
        return np.asarray(by_event - rates.sum(axis=0)[self._state] * self._stays + factors)

    def expected(self, model: Model[Any], budget: Budget) -> "DataFrame":
        """For each kind of event, how many there were, and the integral of its rate over the runs."""
        import pandas as pd

        structure, chain = self.rows.chain.structure, conditions.started_at_each(model, self._states)
        names = [self.rows.epidemic.name_of(unit) for unit in np.eye(structure.size, dtype=np.int64)]
        return pd.DataFrame(
            {
                "event": [f"{names[source]} -> {names[target]}" for source, target in structure.moves],
                "observed": np.bincount(self._moves[self._moves >= 0], minlength=len(structure.moves)),
                "expected": self._rates(ConditionedTransitions(chain, budget))
                @ np.bincount(self._state, self._stays),
            }
        )

    def unused_fields(self, model: Model[Any]) -> Collection[str]:
        return () if self._lacks_start else super().unused_fields(model)

    def _rates(self, transitions: TransitionsOf) -> Floats:
        """The rate of each transition in each distinct state, with shape (transitions, states)."""
        source, target, rate = transitions(self._states, FLOAT)
        rates = np.zeros((len(self.rows.chain.structure.moves), self._states.shape[1]))
        rates[self.rows.moves(self._states[:, source], target), source] = rate
        return rates

    def _notes_on_the_ends(self, model: Model[Any]) -> list[str]:
        rows, notes = self.rows, []
        if self._lacks_start:
            notes.append(
                "The log begins with each run's first event, so the model's start was put before it, at time 0."
            )
        is_last = np.append(rows.is_first[1:], True)[self._rows] & (self._moves >= 0)
        if going := int(np.count_nonzero(~epidemic_of(model).is_over(rows.states[:, self._rows[is_last]]))):
            notes.append(
                f"{going:,} run(s) stop at an event before the epidemic is over, and are taken to be watched until "
                "then. If one was watched for longer, add a row with the same counts at the time when that stopped."
            )
        return notes

"""Runs whose whole state is known in every row. Subclasses give the likelihood of what happens between rows."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any, cast

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.chain import Chain
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import Start
from markovsir.epidemic.view import View
from markovsir.errors import InvalidData, InvalidModel, warn
from markovsir.files import recording
from markovsir.files.headings import Columns
from markovsir.files.model_columns import vocabulary_of
from markovsir.files.runs import RunSource, RunTable, as_runs, with_advice
from markovsir.inference import conditions
from markovsir.inference.fitted_models import has_random_start, name_of
from markovsir.inference.last_rows import start_after
from markovsir.inference.observation_advice import advice_for_unread
from markovsir.inference.observed_data import ObservedData, chosen_run
from markovsir.inference.row_states import states_of
from markovsir.jobs.budget import Budget
from markovsir.models.base import Model
from markovsir.models.interface import (
    check_has_chain,
    condition_of,
    epidemic_of,
    has_own_start,
    is_declared,
    original_of,
    start_fields,
    unconditioned,
)

_FEW_ROWS = 10


class KnownStates:
    """The state in each row of a table of runs, and the pairs of rows that follow each other."""

    def __init__(self, model: Model[Any], source: "RunSource | RunTable", columns: Columns) -> None:
        conditions.check_state_tells(model)
        model = unconditioned(model)
        self.epidemic = epidemic_of(model)
        self.chain = self.epidemic.plain
        check_has_chain(model)
        self.table = table = source if isinstance(source, RunTable) else read(model, source, columns)
        self.is_first = table.is_first
        if "time" not in table or self.is_first.all():
            raise _no_second_row(table)
        self.times: Floats = table.frame["time"].to_numpy(float)
        for row in np.flatnonzero(~np.isfinite(self.times))[:1]:
            raise table.error(row, "time", f"time must be finite for a likelihood, not {self.times[row]}.")
        #: The time on the model's clock at which that of the rows is 0.
        self.origin = self.epidemic.chain.time
        for row in np.flatnonzero((self.times < 0) & self.chain.is_timed)[:1]:
            raise table.error(
                row,
                "time",
                f"the model depends on the time, which starts at 0, but this is {self.times[row]:g}.",
            )
        self.states = states_of(table, model)
        self.later = np.flatnonzero(~self.is_first)
        self.earlier = self.later - 1

    def moves(self, before: Ints, after: Ints) -> Ints:
        """For each pair of states, the index of the reaction that joins them.

        It is -1 if the states are equal, and -2 if no single reaction joins them.
        """
        change = after - before
        found = np.where(change.any(axis=0), -2, -1)
        for k, own in enumerate(self.chain.network.changes if isinstance(self.chain, ReactionChain) else ()):
            found[(change == own[: len(change), None]).all(axis=0)] = k
        return found

    def is_event_log(self) -> bool:
        """Whether the rows look as if they were written at each event."""
        moves = self.moves(self.states[:, self.earlier], self.states[:, self.later])
        changes, is_single = self.later[moves != -1], moves[moves != -1] >= 0
        # With only two rows, there is no evidence that the times are those of events.
        if self.later.size < 2 or not recording.are_events(
            self.epidemic, self.times, changes, is_single, is_whole=True
        ):
            return False
        first = np.flatnonzero(self.is_first)
        since_start = self.times - np.repeat(self.times[first], np.diff(first, append=self.times.size))
        last = np.append(first[1:], self.times.size) - 1
        return all(recording.shared_times(times, first, last) is None for times in (self.times, since_start))

    def may_be_visits(self) -> bool:
        """Whether the rows are few and at whole-number intervals, so that they may be counts and not a log."""
        gaps = self.times[self.later] - self.times[self.earlier]
        return bool(gaps.size < _FEW_ROWS and np.all((gaps > 0) & (gaps == np.floor(gaps))))

    def shown(self, row: int) -> str:
        state = self.chain.with_rest(self.states[:, row])
        counts = (
            f"{name}={sums @ state}" for name, sums in self.epidemic.columns.items() if name in self.table
        )
        return f"{', '.join(counts)} at time {self.times[row]:g}"


class Trajectories(ObservedData):
    has_every_event = False

    def __init__(self, model: Model[Any], rows: KnownStates, outcomes: Ints) -> None:
        """`outcomes` holds the indices of the rows that add a factor to the likelihood."""
        super().__init__(rows.table, outcomes, np.ones(outcomes.size, np.int64))
        self.rows = rows
        for doubt in rows.table.doubts:
            warn(doubt)
        falling = _falling(rows)
        totals = falling @ rows.chain.with_rest(rows.states)
        if (rises := totals[:, rows.later] > totals[:, rows.earlier]).any():
            pair, total = np.argwhere(rises.T)[0]
            before, after = np.abs(totals[total, [rows.earlier[pair], rows.later[pair]]])
            change = f"{'rises' if after > before else 'falls'} from {before} to {after}"
            name = rows.epidemic.name_of(falling[total])
            problem = f"{name} {change}, which cannot happen in this {name_of(model)}."
            raise rows.table.error(rows.later[pair], name, problem)
        if has_random_start(model):
            warn(
                "The first row of each run is taken as given, so the likelihood leaves out the model's random start."
            )
        if condition := condition_of(model):
            self._check_after_start(totals, condition)
            self.notes.append(
                f"Each run is conditioned on {condition!r} at its end, as well as on its first row."
            )

    def unused_fields(self, model: Model[Any]) -> Collection[str]:
        starts = self.rows.states[:, self.rows.is_first]
        is_own = (
            not epidemic_of(model).chain.starts_at_random
            and not (starts.T - epidemic_of(model).plain.start).any()
        )
        return () if is_own else (*start_fields(original_of(model)).values(), "community", "initial")

    def start(self, model: Model[Any]) -> dict[str, Any] | None:
        starts = self.rows.states[:, self.rows.is_first]
        # A model that depends on the time starts at 0, and fires the triggers of that time.
        is_later = self.rows.chain.is_timed and self.rows.times[self.rows.is_first].any()
        if (
            np.ptp(starts, axis=1).any()
            or not has_own_start(model)
            or is_later
            or self.rows.epidemic.has_triggers
        ):
            return None
        model = original_of(model)
        epidemic, filled = epidemic_of(model), start_fields(model)
        changes = {name: int(epidemic.count(name, starts[:, 0])) for name in epidemic.compartments}
        changes = {name: count for name, count in changes.items() if count != epidemic.at_start(name)}
        if not is_declared(model):
            changes = {filled[name]: count for name, count in changes.items() if name in filled}
            changes |= {"community": 0} if epidemic.chain.starts_at_random else {}
        with suppress(InvalidModel):
            if epidemic_of(model.replace(**changes)).plain.start == tuple(starts[:, 0].tolist()):
                return changes
        return None

    def last_state(self, model: Model[Any], budget: Budget, run: Any) -> tuple[Model[Any], Start]:
        rows, labels = self.rows, self.rows.table.frame["run"].to_numpy()
        runs = labels[rows.is_first].tolist()
        own = np.flatnonzero(labels == runs[chosen_run(runs, run, "forecast")])
        if self.loglik(model, budget) == -np.inf:
            raise self.ruled_out(model, budget, "with these parameters, so there is nothing to forecast from")
        states, times = rows.states[:, own], rows.times[own].tolist()
        if own[0] in self._rows:  # The log begins with the event that follows the model's own start.
            states, times = (
                np.column_stack([cast(ReactionChain, rows.chain).begun.start, states]),
                [0.0, *times],
            )
        return model, start_after(model, states, times, budget, is_log=self.has_every_event)

    def _describe(self, outcome: int) -> str:
        row = self._rows[outcome]
        return f"{self.rows.shown(row)} from {'its start' if self.rows.is_first[row] else self.rows.shown(row - 1)}"

    def _check_after_start(self, totals: Ints, condition: str) -> None:
        """A condition counts from the model's start, so each run must be able to follow that."""
        rows, chain = self.rows, self.rows.chain
        most = (chain.structure.falling @ chain.with_rest(chain.start_states)).max(axis=1, keepdims=True)
        for row in np.flatnonzero((totals > most).any(axis=0))[:1]:
            problem = (
                f"{rows.shown(row)} cannot follow the model's start, from which {condition!r} is judged. Give the "
                "model the start of the data."
            )
            raise rows.table.error(row, None, problem)

    def _check_gaps(self, right: Mask, reason: str) -> None:
        rows = self.rows
        for row in rows.later[~right][:1]:
            problem = f"time goes from {rows.times[row - 1]:.15g} to {rows.times[row]:.15g}, but {reason}"
            raise rows.table.error(row, "time", problem)


def _falling(rows: KnownStates) -> Ints:
    """Weights of totals that cannot rise, one per row."""
    if not rows.chain.is_open:
        return rows.chain.structure.falling
    columns, sets = rows.epidemic.columns, View(rows.epidemic, rows.epidemic.compartments).one_way_sets()
    weights = [-sign * np.sum([columns[name] for name in names], axis=0) for names, sign in sets]
    return np.array(weights, np.int64).reshape(-1, rows.epidemic.coordinates + 1)


def plain_chain(model: Model[Any]) -> Chain:
    """The chain without a condition or a random start, for what happens from states that are given."""
    chain = epidemic_of(unconditioned(model)).plain
    return chain.started_at(chain.start) if chain.random_start else chain


def read(model: Model[Any], source: RunSource, columns: Columns) -> RunTable:
    """Read runs as `validate` does. An error for missing counts shows how to observe the columns that there are."""
    try:
        return as_runs(source, vocabulary_of(model), columns)
    except InvalidData as error:
        raise with_advice(error, advice_for_unread(model, source, columns)) from None


def _no_second_row(table: RunTable) -> InvalidData:
    if "time" in table and len(table) == 1:
        return InvalidData(
            f"{table.source} has only one row. The first row is taken as given, so there must be a second."
        )
    return InvalidData(
        f"{table.source} has only one row in each run. The first row is taken as given, so there must be a second. "
        "To fit the final sizes of runs that have ended, give the table as households=."
    )

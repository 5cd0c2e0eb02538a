"""Runs as rows of counts over time: how they were recorded, and what they determine about each run."""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from markovsir.arrays import Floats, Ints, Mask, Numbers
from markovsir.chains import stays
from markovsir.chains.quantities import Quantity
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.stepped_chain import reactions_of
from markovsir.epidemic.view import View
from markovsir.errors import InvalidData
from markovsir.files import recording
from markovsir.files.runs import RunTable, differs
from markovsir.files.time_resolution import SAME, TimeResolution
from markovsir.files.told_cases import told_cases
from markovsir.numbers.arithmetic import FLOAT
from markovsir.runtime.thread_safety import cached_property
from markovsir.validation.aggregation import distinct
from markovsir.validation.evidence import Evidence
from markovsir.validation.hypothesis import Hypothesis, answering

#: If the runs' only rows have at most this many distinct times, those may be observation times and not ends.
_FEW_TIMES = 3


class Paths(Evidence):
    """The rows of all runs. As evidence, they are checked for rows that cannot follow each other."""

    data = "paths"

    def __init__(
        self,
        hypothesis: Hypothesis,
        run: Numbers,
        time: Floats,
        given: dict[str, Ints],
        where: Callable[[int], str],
    ) -> None:
        """The rows must be sorted by run and then by time. `where(row)` says where a row is in the user's file."""
        self.epidemic, self.time, self.given, self.where = hypothesis.epidemic, time, given, where
        self._step, self._infected, self._most = hypothesis.step, hypothesis.infected, hypothesis.most
        #: Whether each row is the first of its run; and each run's first and last row.
        self.is_first = differs(run)
        self.first = np.flatnonzero(self.is_first)
        self.last = np.append(self.first[1:], run.size) - 1
        #: For each row, the index of its counts among the distinct counts, of which there are far fewer.
        self.state, examples = distinct(*self.given.values())
        self.counts = self._completed({name: column[examples] for name, column in self.given.items()})
        self.view = View(self.epidemic, tuple(self.counts))
        #: The rows whose counts differ from the row before, and the distinct pairs of counts that they join.
        self.changes = np.flatnonzero((self.state[1:] != self.state[:-1]) & ~self.is_first[1:]) + 1
        before, after = self.state[self.changes - 1], self.state[self.changes]
        # Where few pairs repeat, merging them saves nothing. What a trigger does to a pair may depend on its time.
        is_sparse = 4 * examples.size > before.size or self.epidemic.has_triggers
        self.pair, examples = (np.arange(before.size),) * 2 if is_sparse else distinct(before, after)
        self.before, self.after = before[examples], after[examples]
        #: The times at which runs are seen, if they share them, and their even spacing, if they have one.
        self.grid, self.spacing = recording.shared_times(time, self.first, self.last), 0.0
        self.is_event_log = self.grid is None and self._has_single_events()
        if self.grid is not None:
            self._even_out(self.grid, hypothesis.step)
        elif not self.is_event_log and 2 * (times := np.unique(self.time)).size <= self.time.size:
            self.grid = times

    @classmethod
    def of(cls, table: RunTable, given: dict[str, Ints], hypothesis: Hypothesis, notes: list[str]) -> "Paths":
        """Make the paths.

        If a log of events or of steps lacks its initial row, add it, so that the first of them is tested.
        """
        frame, epidemic = table.frame, hypothesis.epidemic
        run, time = frame["run"].to_numpy(), frame["time"].to_numpy(float)
        if epidemic.has_triggers and (kept := recording.after_triggers(run, time)) is not None:
            notes.append(
                "Of the rows that a run has at one time, the last is taken for the state after the triggers."
            )
            return cls.of(
                table.only(kept), {name: column[kept] for name, column in given.items()}, hypothesis, notes
            )
        paths = cls(hypothesis, run, time, given, table.where)
        if epidemic.chain.random_start:
            if paths.is_event_log and (late := paths.first[time[paths.first] != 0]).size:
                raise InvalidData(
                    f"{table.where(int(late[0]))}: the run begins at time {time[late[0]]:g}. The model starts at "
                    "random, so each run of an event log needs a row with its own start, at time 0."
                )
            return paths
        is_at_start = np.all(
            [column[paths.first] == epidemic.at_start(name) for name, column in given.items()]
        )
        if (
            is_at_start
            and np.ptp(time[paths.first])
            and not epidemic.chain.is_timed
            and (paths.view.is_whole or not paths.is_event_log)
        ):
            notes.append("The runs start at different times, so each was shifted to start at 0.")
            lengths = paths.last - paths.first + 1
            return cls(hypothesis, run, time - np.repeat(time[paths.first], lengths), given, table.where)
        # A first event's time may have been rounded to 0.
        is_later = (time[paths.first] > 0) | np.any(
            [column[paths.first] != epidemic.at_start(name) for name, column in given.items()], axis=0
        )
        is_one_step_on = hypothesis.step and np.allclose(time[paths.first], hypothesis.step)
        lacks_step = is_one_step_on and not (paths.are_ends or epidemic.chain.starts_at_random)
        if not (lacks_step or (paths.is_event_log and is_later.all() and np.median(time[paths.first]) > 0)):
            return paths
        unit = "step" if lacks_step else "event"
        notes.append(f"The log begins with each run's first {unit}, so the model's start was put before it.")
        rows = np.insert(np.arange(time.size), paths.first, paths.first)
        given = {
            name: np.insert(column, paths.first, epidemic.at_start(name)) for name, column in given.items()
        }
        time = np.insert(time, paths.first, 0)
        return cls(hypothesis, run[rows], time, given, lambda row: table.where(int(rows[row])))

    def __len__(self) -> int:
        return self.first.size

    @property
    def is_simple(self) -> bool:
        """Whether all that happens is that people move between compartments, at rates that are constant in time."""
        chain = reactions_of(self.epidemic.chain)
        return chain is None or (chain.network.is_simple and chain.network.is_conservative)

    @cached_property
    def states(self) -> Ints:
        return self.view.states(self.counts)

    @cached_property
    def cases(self) -> Quantity | None:
        return told_cases(self.view)

    @cached_property
    def is_ended(self) -> Mask:
        """For each of the distinct counts, whether the epidemic is surely over."""
        return (
            self.epidemic.is_over(self.states)
            if self.view.tells_end
            else np.zeros(self.states.shape[1], bool)
        )

    @cached_property
    def is_absorbing(self) -> Mask:
        """For each of the distinct counts, whether no further event can happen."""
        if (chain := reactions_of(self.epidemic.chain)) is None:
            return self.is_ended
        if not (self.view.is_whole and self.view.tells_state):
            return self.is_ended & self.view.end_is_still
        if not (self.is_simple and self.view.tells_end):
            return self.view.is_still(self.states)
        asked = np.flatnonzero(self.is_ended & self._adds_up(self.epidemic.chain.population))
        still = np.zeros(self.is_ended.size, bool)
        still[asked] = True
        still[asked[chain.transitions(self.states[:, asked], FLOAT).source]] = False
        return still

    @cached_property
    def is_cut_off(self) -> Mask:
        """For each run, whether the epidemic was still going, or may have been, at its last row."""
        return np.asarray(~self.is_ended[self.state[self.last]])

    @cached_property
    def are_ends(self) -> bool:
        """Whether each run has one row, at the time at which it ended or was stopped."""
        if self.time.size > len(self) or not self.view.tells_end:
            return False
        ends = self.time[~self.is_cut_off]
        times = np.unique(ends).size
        return times > 1 and (bool(self._step) or times > _FEW_TIMES or 2 * times > ends.size)

    @cached_property
    def has_every_state(self) -> bool:
        """Whether the rows are every event, or every step from the start."""
        if not self._step or self.time[self.first].any():
            return self.is_event_log
        strides = np.diff(self.time) / self._step
        is_step = (strides < 1 + 1e-6) | self.is_absorbing[self.state[:-1]]
        return bool(is_step[~self.is_first[1:]].all())

    @property
    def are_single_steps(self) -> bool:
        """Whether each row is one step after the one before, from time 0."""
        strides, later = np.diff(self.time) / self._step, ~self.is_first[1:]
        is_repeat = (strides == 0) & (np.diff(self.state) == 0) & (np.append(self.is_first[2:], True))
        is_step = (np.abs(strides - 1) < 1e-6) | is_repeat | self.is_absorbing[self.state[:-1]]
        # If all runs stop before their end, at different times, the simulator may have left out each last step.
        stops_short = self.is_cut_off.all() and np.ptp(self.time[self.last]) > 0
        return bool(
            is_step[later].all()
            and (strides[later] > 0).any()
            and not (self.time[self.first].any() or stops_short)
        )

    @property
    def has_exact_ends(self) -> bool:
        return self.has_every_state or self.are_ends

    @cached_property
    def peaks(self) -> Ints | None:
        """Each run's largest number infected in any row, if the columns tell that number."""
        if not (self.epidemic.roles.infected and self.view.tells(self._infected)):
            return None
        return np.asarray(np.maximum.reduceat(self._infected(self.states)[self.state], self.first))

    @property
    def start(self) -> dict[str, int]:
        """The counts at time 0, if every run has the same."""
        if self.time[self.first].any() or np.ptp(self.state[self.first]):
            return {}
        return {name: int(column[0]) for name, column in self.given.items()}

    @cached_property
    def resolution(self) -> TimeResolution:
        return TimeResolution.of(self.time[self.changes])

    @cached_property
    def differences(self) -> Ints:
        """The change in each compartment (rows) for each pair of consecutive counts (columns)."""
        return np.array([column[self.after] - column[self.before] for column in self.counts.values()])

    @cached_property
    def flow(self) -> Ints:
        """For each pair of consecutive counts, the index of the view's event that joins them, or -1 if none does.

        The next two indices stand for a reaction that fires triggers, and for the triggers of a time.
        """
        flow, count = np.full(self.before.size, -1), len(self.view.events)
        for k, change in enumerate(self.view.events):
            flow[(self.differences == change[:, None]).all(axis=0)] = k
        if self.epidemic.has_triggers and self.view.tells_state:
            chain, times = cast(ReactionChain, self.epidemic.chain), self.time[self.changes]
            with answering():
                is_fired, is_scheduled = stays.by_triggers(
                    chain,
                    self.states[:, self.before],
                    self.states[:, self.after],
                    times,
                    self.resolution.widths(times),
                )
            flow[is_fired & (flow < 0)], flow[is_scheduled] = count, count + 1
        return flow

    def rows_up_to(self, time: float) -> Ints:
        """Each run's last row at this time or before it. With none, it is the row before its first."""
        return np.asarray(self.first + np.add.reduceat(self.time <= time, self.first, dtype=np.int64) - 1)

    def ranges_at(self, time: float) -> dict[str, tuple[Ints, Ints]]:
        """The least and the most that each compartment may hold at a time, in each run."""
        width = float(self.resolution.widths(np.array(time))) if self.is_event_log else 0.0
        rows = self.rows_up_to(time * (1 + SAME) + width)
        state, uncertainty = self.state[rows], np.zeros(len(self), np.int64)
        if self.is_event_log:
            uncertainty = rows - self.rows_up_to(time - width)
            is_known = (rows < self.last) | (self.time[rows] >= time + width)
        else:
            is_known = self.time[rows] >= time * (1 - SAME)
        is_known = (is_known | self.is_absorbing[state]) & (rows - uncertainty >= self.first)
        if self.is_event_log:
            uncertainty *= np.abs(self.differences).max(initial=1)
        uncertainty[~is_known] = population = self._most
        return {
            name: (
                np.maximum(column[state] - uncertainty, 0),
                np.minimum(column[state] + uncertainty, 2 * population),
            )
            for name, column in self.counts.items()
        }

    @cached_property
    def end_rows(self) -> Ints:
        """Each run's first row in which the epidemic is over, or else its last."""
        going = np.add.reduceat(~self.is_ended[self.state], self.first, dtype=np.int64)
        return np.asarray(np.minimum(self.first + going, self.last))

    def fingerprints(self) -> Ints:
        """A number for each run, which two share only if they are the same."""
        mixed = self.time.view(np.uint64) + (self.state.view(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
        for _ in range(2):
            mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
        return np.asarray(np.add.reduceat(mixed, self.first).view(np.int64))

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        return [self.shown(rows, why) for rows, why in self._faults(hypothesis) if rows.size]

    def shown(self, rows: Ints, why: str) -> str:
        """A sentence on the first of these rows: where it is in the user's data, and what is wrong with it."""
        row = int(rows[0])
        before = "" if self.is_first[row] else f" follows {self._written(row - 1)}"
        others = f" {rows.size - 1:,} more rows are like it." * (rows.size > 1)
        return f"{self.where(row)}: {self._written(row)}{before}, but {why}.{others}"

    def rows_of(self, pairs: Mask) -> Ints:
        return self.changes[pairs[self.pair]] if pairs.any() else self.changes[:0]

    def _written(self, row: int) -> str:
        counts = ", ".join(f"{name}={column[row]}" for name, column in self.given.items())
        return f"{counts} at time {self.time[row]:g}"

    def _faults(self, hypothesis: Hypothesis) -> Iterator[tuple[Ints, str]]:
        epidemic = hypothesis.epidemic
        if not (adds_up := self._adds_up(population := epidemic.chain.population)).all():
            yield np.flatnonzero(~adds_up[self.state]), f"the population is {population:,}"
            return
        starts = self.first[self.time[self.first] == 0]
        if (random := epidemic.chain.random_start) and not hypothesis.is_late:
            if not random.dropped:  # Otherwise a state that it lacks may only be very unlikely.
                own = random.states.shape[1]
                kinds, _ = distinct(
                    *(
                        np.append(epidemic.count(name, epidemic.chain.start_states), column[starts])
                        for name, column in self.given.items()
                    )
                )
                yield starts[~np.isin(kinds[own:], kinds[:own])], "the model never starts so"
        elif not hypothesis.is_late:
            fixed = [name for name in self.given if not epidemic.chain.starts_at_random or name == "R"]
            differs = np.any([self.given[name][starts] != epidemic.at_start(name) for name in fixed], axis=0)
            start = ", ".join(f"{name}={epidemic.at_start(name)}" for name in fixed)
            yield starts[differs] if fixed else starts[:0], f"the model starts with {start}"
        is_restart = self.is_absorbing[self.before]
        yield (
            self.rows_of(is_restart),
            "nothing happens once the epidemic is over"
            if self.is_simple and self.view.tells_end
            else "nothing can happen then",
        )
        is_backwards, seen = is_restart.copy(), list(self.counts)
        for names, sign in self.view.one_way_sets():
            against = sign * self.differences[[seen.index(name) for name in names]].sum(axis=0) < 0
            why = f"{' + '.join(names)} never {'falls' if sign > 0 else 'rises'}"
            yield self.rows_of(against & ~is_backwards), why
            is_backwards |= against
        if not (self.is_simple or epidemic.has_triggers):
            events = self.view.events.T
            is_beyond = (
                np.abs(self.differences - events @ np.linalg.pinv(events) @ self.differences).max(axis=0)
                > 1e-3
            )
            yield self.rows_of(is_beyond & ~is_backwards), "no sequence of reactions does that"
            is_backwards |= is_beyond
        if self.is_event_log and self.view.is_whole:
            why = "no single event does that, and this is an event log"
            yield self.rows_of((self.flow < 0) & ~is_backwards), why

    def _adds_up(self, population: int) -> Mask:
        total = np.sum([self.counts[name] for name in self.given], axis=0)
        if not self.epidemic.keeps_population:
            return np.asarray((total <= population) | self.epidemic.chain.is_open)
        is_all = len(self.given) == len(self.epidemic.compartments)
        return np.asarray(total == population if is_all else total <= population)

    def _completed(self, counts: dict[str, Ints]) -> dict[str, Ints]:
        """The counts, together with those of the compartments that they determine."""
        epidemic, view = self.epidemic, View(self.epidemic, tuple(counts))
        if len(counts) == len(epidemic.compartments) - 1 and epidemic.keeps_population:
            rest = epidemic.chain.population - np.sum(list(counts.values()), axis=0)
            return {name: counts.get(name, rest) for name in epidemic.compartments}
        if view.tells_state:
            return {
                name: counts.get(name, epidemic.count(name, view.states(counts)))
                for name in epidemic.compartments
            }
        return counts

    def _even_out(self, grid: Floats, step: float) -> None:
        """Undo the rounding of times such as 0.333, 0.667, ...."""
        spacing = TimeResolution.of(grid[:-1]).step if grid.size > 4 else 0.0
        if not spacing or np.diff(grid[:-1]).max() > 1.5 * spacing:
            return
        if step and abs(spacing / step - round(spacing / step)) < 0.01 * spacing / step:
            spacing = step * round(spacing / step)
        even = spacing * np.round(self.time / spacing)
        time_error = np.abs(grid[:-1] - spacing * np.round(grid[:-1] / spacing)).max() + SAME * spacing
        if time_error < spacing / 4:
            self.time = np.where(np.abs(self.time - even) <= 1.5 * time_error, even, self.time)
            self.spacing, self.grid = float(spacing), spacing * np.unique(np.round(grid / spacing))

    def _has_single_events(self) -> bool:
        if not isinstance(self.epidemic.chain, ReactionChain):
            return False
        is_single = (
            self.flow >= 0
            if self.view.is_whole or not self.is_simple
            else np.abs(self.differences).max(axis=0, initial=0) == 1
        )
        by_change = is_single if is_single.all() else is_single[self.pair]
        return recording.are_events(
            self.epidemic, self.time, self.changes, by_change, is_whole=self.view.is_whole
        )

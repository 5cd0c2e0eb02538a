"""Turning the user's data into evidence that can be tested, with a note on each choice that was made."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Mask, Numbers
from markovsir.epidemic.view import View
from markovsir.errors import InvalidData, InvalidModel
from markovsir.files.column_groups import grouped
from markovsir.files.headings import Columns
from markovsir.files.model_columns import vocabulary_of
from markovsir.files.node_histories import NodeHistories, node_histories
from markovsir.files.node_tables import NodeRecords, node_records
from markovsir.files.runs import RunTable, as_runs
from markovsir.files.told_cases import told_cases
from markovsir.models.interface import nodes_of
from markovsir.runtime.thread_safety import cached_property
from markovsir.validation.checks import node_shares, path_samples
from markovsir.validation.checks.durations import Times
from markovsir.validation.checks.events import Events
from markovsir.validation.checks.node_transitions import NodeTransitions
from markovsir.validation.checks.reaction_steps import ReactionSteps
from markovsir.validation.checks.repeated_runs import Repeats
from markovsir.validation.checks.samples import Sample
from markovsir.validation.checks.steps import ObservedSteps
from markovsir.validation.checks.timed_events import TimedEvents
from markovsir.validation.data import extra_columns
from markovsir.validation.data.nodes import NodePaths, start_shares
from markovsir.validation.data.paths import Paths
from markovsir.validation.data.transmissions import Transmissions
from markovsir.validation.evidence import Evidence
from markovsir.validation.hypothesis import FINAL_SIZE, PEAK, Hypothesis, Statistic, Unanswered

#: With fewer runs than this, all may have the same first row by coincidence, although it is not their start.
_FEW_RUNS = 10
#: A first row that all runs share with more than this probability is no sign of a clock that starts later.
_PLAUSIBLE = 1e-3


@dataclass(eq=False)
class _PeakWithinSize(Evidence):
    table: RunTable

    data = "rows"

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        peak, size = (self.table.frame[name].to_numpy() for name in ("peak", "final_size"))
        rows = np.flatnonzero(peak > size + hypothesis.uncounted)[:1]
        return [
            f"{self.table.where(int(k))}: the peak, {peak[k]}, is above the final size, {size[k]}."
            for k in rows
        ]


@dataclass(eq=False)
class _Contradictions(Evidence):
    """Rows that contradict themselves, so that no model with these compartments can produce them."""

    sentences: list[str]

    data = "rows"

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        return self.sentences


@dataclass(eq=False)
class _EverybodyAtTheEnd(Evidence):
    table: RunTable
    counts: dict[str, Ints]

    data = "rows"

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        total, population = np.sum(list(self.counts.values()), axis=0), hypothesis.model.population
        if not hypothesis.epidemic.keeps_population:
            return []
        is_all = len(self.counts) == len(hypothesis.epidemic.compartments)
        return [
            f"{self.table.where(int(k))}: the counts add up to {total[k]:,}, but the population is {population:,}."
            for k in np.flatnonzero(total != population if is_all else total > population)[:1]
        ]


class SimulatorOutput:
    def __init__(
        self,
        hypothesis: Hypothesis,
        summaries: dict[str, Any],
        paths: Any,
        columns: Columns,
        rng: np.random.Generator,
    ) -> None:
        #: The hypothesis, with its compartments regrouped to match the columns if that is needed.
        self.hypothesis = hypothesis
        self.notes: list[str] = []
        #: Where a table came from, which of its columns were used, and the time that was taken for its start.
        self.reading: dict[str, Any] = {}
        self.paths: Paths | None = None
        #: Whether the runs came from a table of frequencies, so that their order is unknown.
        self._is_tally = False
        self.summaries = {name: self._summary(name, values, columns) for name, values in summaries.items()}
        #: The summaries that were given as arguments, and not found in a table.
        self.named = set(summaries)
        self._row_checks: list[Evidence] = []
        self.ends: list[Sample] = []
        #: The evidence that can be tested without a solve: single events, or single steps.
        self.direct: list[Evidence] = []
        #: On a graph, what each node did, and the evidence on how often each node is in each compartment.
        self._histories: NodeHistories | None = None
        self.by_node: list[Evidence] = []
        if paths is not None and not self._take_nodes(paths, columns, rng):
            self._take_table(self._read(paths, columns), rng)
        durations = self.summaries.get("duration")
        self.times = None if durations is None else Times.of(durations, self.hypothesis, self.notes)
        self.runs = max(
            [len(self.paths or ()), *map(len, self.summaries.values()), *(each.size for each in self.ends)]
        )

    @cached_property
    def structure(self) -> list[Evidence]:
        """The evidence that is checked for impossible observations before any statistical test."""
        return [*(each for each in (self.paths, self.times) if each is not None), *self._row_checks]

    @cached_property
    def tested(self) -> list[Evidence]:
        samples = self._samples(of_paths=not self.has_outcomes_to_come, is_fitted=False)
        return [*self.direct, *samples, *self.by_node]

    @cached_property
    def has_outcomes_to_come(self) -> bool:
        """Whether the paths are tested event by event or step by step first, and only then by how they ended."""
        return bool(self.direct) and not any(
            each.is_partial or (isinstance(each, Events) and each.has_coarse_times) for each in self.direct
        )

    @cached_property
    def samples(self) -> list[Sample]:
        """The samples for plots and for alternative hypotheses.

        Some alternatives have a state that the columns do not determine, so they cannot be tested event by
        event.
        """
        return list(self._samples(of_paths=True, is_fitted=True))

    @property
    def compared(self) -> list[Evidence]:
        return [*self.direct, *self.samples, *self.by_node]

    @cached_property
    def repeats(self) -> list[Repeats]:
        found = [Repeats(values, values[:0]) for name, values in self.summaries.items() if name != "duration"]
        if self.times:
            ends = self.times.values[~self.times.is_cut_off]
            found.append(
                Repeats(self.times.values, ends, self._collision(self.times.resolution.widths(ends)))
            )
        if paths := self.paths:
            keys = paths.fingerprints()
            has_event = paths.is_event_log & (
                paths.state[paths.first] != paths.state[np.minimum(paths.first + 1, paths.last)]
            )
            widths = paths.resolution.widths(paths.time[paths.first[has_event] + 1])
            found.append(Repeats(keys, keys[has_event], self._collision(widths)))
        return [replace(each, keys=np.sort(each.keys)) for each in found] if self._is_tally else found

    @cached_property
    def time_step(self) -> float | None:
        """A step of which every time is a multiple. It is 0 for continuous times, and None if there are no times."""
        if self.paths:
            return self.paths.spacing or self.paths.resolution.step
        return self.times.resolution.step if self.times else None

    def _collision(self, widths: Floats) -> float:
        is_smooth = not (self.hypothesis.step or self.hypothesis.has_fixed_period)
        return 2 * widths.max() * self.hypothesis.density_bound if is_smooth and widths.size else 1.0

    def _read(self, source: Any, columns: Columns) -> RunTable:
        return self._begun(as_runs(source, vocabulary_of(self.hypothesis.model), columns))

    def _take_nodes(self, source: Any, columns: Columns, rng: np.random.Generator) -> bool:
        """Use the source and return True, if it tells of each node of the model's graph."""
        hypothesis, model, names = (
            self.hypothesis,
            self.hypothesis.model,
            self.hypothesis.epidemic.compartments,
        )
        if (nodes := nodes_of(model)) is None:
            return False
        if (records := node_records(source, nodes.graph.nodes, names, vocabulary_of(model), columns)) is None:
            return False
        if records.are_transmissions:
            self._take_transmissions(records)
            return True
        shares = start_shares(hypothesis)
        usual_start = shares.argmax(axis=0) if np.all(np.count_nonzero(shares, axis=0) == 1) else None
        self._histories = node_histories(records, model.population, names, usual_start, hypothesis.step)
        totals = self._histories.totals
        if "time" not in totals.table and hypothesis.epidemic.roles.recovers:
            is_going = np.any([totals.counts(name) for name in "EI" if name in totals], axis=0)
            for row in np.flatnonzero(is_going)[:1]:
                problem = (
                    "with no times, these are the states in which runs ended, but a node is still infected."
                )
                raise totals.error(row, None, f"{problem} Add a column time.")
        self._take_table(self._begun(totals), rng)
        if not self.paths:
            self.by_node += node_shares.in_states(self._histories.start, np.inf, hypothesis)
        return True

    def _take_transmissions(self, records: NodeRecords) -> None:
        transmissions, columns = Transmissions(records, self.hypothesis), records.tables[0].columns
        self._row_checks.append(transmissions)
        self.summaries.setdefault("final_size", transmissions.final_sizes)
        self.by_node += transmissions.shares(self.hypothesis)
        self.reading = {"source": records.source, "columns": columns, "start_time": 0.0}
        self.notes += [
            f"Read {records.source}: {', '.join(f'{name} from {heading!r}' for name, heading in columns.items())}.",
            *records.notes,
            "The rows are transmissions, of runs that are taken to have ended. They are tested by the final size, and "
            "by when each node is infected.",
        ]

    def _begun(self, table: RunTable) -> RunTable:
        """The table, with the time of its start as 0."""
        epidemic = self.hypothesis.epidemic
        if table.doubts:
            raise InvalidData(table.doubts[0])
        if "time" in table:
            first = table.frame.iloc[0]
            is_start = not epidemic.chain.random_start and all(
                first[name] == epidemic.at_start(name) for name in epidemic.totals if name in table
            )
            if self._begins_as_the_model_does(table):
                table.notes.append(
                    f"The model depends on the time, and gives the first row at time {first['time']:g}. So times "
                    "were not shifted."
                )
            elif is_start or first["time"] <= 0 or table.is_first.sum() >= _FEW_RUNS:
                table.start_at_zero()
            elif first["time"] < np.inf:
                table.notes.append("The first row is not the model's start, so times were not shifted.")
        self.reading, self._is_tally = table.reading, self._is_tally or table.is_tally
        used = ", ".join(f"{name} from {heading!r}" for name, heading in table.table.columns.items())
        start = f" Runs start at its time {table.start_time:g}." * ("time" in table.table)
        self.notes += [f"Read {table.source}: {used}.{start}", *table.notes]
        return table

    def _begins_as_the_model_does(self, table: RunTable) -> bool:
        """Whether all runs share a first row after time 0 that the model may well give then, as before an import."""
        hypothesis, firsts = self.hypothesis, table.first_rows
        time = float(firsts["time"].iloc[0])
        if not (
            hypothesis.epidemic.chain.is_timed and 0 < time < np.inf and len(firsts.drop_duplicates()) == 1
        ):
            return False
        try:
            probability = min(
                hypothesis.law(Statistic(name, time, (time,))).pmf(firsts[name].iloc[0])
                for name in firsts.columns.drop("time")
            )
        except Unanswered:
            return False
        return bool(probability ** len(firsts) > _PLAUSIBLE)

    def _summary(self, name: str, values: Any, columns: Columns) -> Numbers:
        if isinstance(values, str | os.PathLike) or (hasattr(values, "columns") and values.shape[1] > 1):
            frame = self._read(values, columns).frame
            if name not in frame:
                raise InvalidData(
                    f"{self.reading['source']} has no column for {name}. Give trajectories as paths=."
                )
            values = frame[name]
        return _checked(name, values)

    def _take_table(self, table: RunTable, rng: np.random.Generator) -> None:
        if "time" not in table.frame:
            self._take_summaries(table)
            return
        groups, counts, contradictions, notes = grouped(self.hypothesis.model, table)
        if groups:
            self.hypothesis = self.hypothesis.once(
                tuple(groups.items()), lambda: self.hypothesis.but(groups=groups)
            )
        self._row_checks.append(_Contradictions(contradictions))
        self.notes += notes
        if (is_end := table.frame["time"].to_numpy() == np.inf).any():
            self._take_ends(table, counts, is_end)
            table, counts = table.only(~is_end), {name: column[~is_end] for name, column in counts.items()}
        if len(table):
            self._take_paths(table, counts, rng)

    def _take_summaries(self, table: RunTable) -> None:
        for name in table.frame.columns.drop("run"):
            if name in self.summaries:
                raise InvalidData(f"{name} is given twice: as an argument, and in {self.reading['source']}.")
            self.summaries[name] = _checked(name, table.frame[name])
        if "peak" in table.frame and "final_size" in table.frame:
            self._row_checks.append(_PeakWithinSize(table))

    def _take_ends(self, table: RunTable, counts: dict[str, Ints], is_end: Mask) -> None:
        """Use the rows at time inf. If only some runs have such a row, they are a biased sample and are not tested."""
        epidemic, is_last = self.hypothesis.epidemic, is_end & table.is_last
        counts = {name: column[is_last] for name, column in counts.items()}
        view, is_every_run = View(epidemic, tuple(counts)), is_last.sum() == table.is_first.sum()
        self._row_checks.append(_EverybodyAtTheEnd(table.only(is_last), counts))
        if is_every_run and (cases := told_cases(view)) and "final_size" not in self.summaries:
            self.summaries["final_size"] = cases.of(view.states(counts))
            rows = "rows at time inf" if "time" in table.table else "states in which the runs ended"
            is_settled = "time" in table.table or view.end_is_still
            self.ends = list(path_samples.at_the_end(counts, not is_settled, self.hypothesis))
            tested = "the final size and the counts are" if self.ends else "only the final size is"
            self.notes.append(f"Of the {rows}, {tested} tested.")
        elif (
            is_every_run
            and "time" in table.table
            and not (epidemic.roles.infected and epidemic.keeps_population)
        ):
            self.ends = list(path_samples.at_the_end(counts, False, self.hypothesis))
        else:
            self.notes.append("The rows at time inf are not tested.")

    def _take_paths(self, table: RunTable, counts: dict[str, Ints], rng: np.random.Generator) -> None:
        self.paths = paths = Paths.of(table, counts, self.hypothesis, self.notes)
        extra_columns.check_compartments(table, paths)
        for name, values in extra_columns.summaries_beside(table, paths):
            if name not in self.summaries:
                self.summaries[name], heading = _checked(name, values), table.heading_beside(name)
                self.notes.append(
                    f"{heading!r} is ignored in the trajectories, but each run's last value is tested as its {name}."
                )
        nodes = self._histories and NodePaths(self._histories, paths, self.hypothesis)
        if nodes and NodeTransitions.suits(nodes, self.hypothesis):
            self.direct.append(NodeTransitions(nodes, self.hypothesis, rng))
        elif Events.suits(paths, self.hypothesis):
            self.direct.append(
                (TimedEvents if paths.epidemic.chain.is_timed else Events)(paths, self.hypothesis)
            )
        elif ObservedSteps.suits(paths, self.hypothesis):
            self.direct.append(ObservedSteps(paths, self.hypothesis, rng))
        elif ReactionSteps.suits(paths, self.hypothesis):
            self.direct.append(ReactionSteps(paths, self.hypothesis, rng))
        self.notes += self._notes_on(paths)
        if nodes:
            self._take_shares(nodes)

    def _take_shares(self, nodes: NodePaths) -> None:
        self._row_checks.append(nodes)
        if nodes.has_start:
            shares = node_shares.in_states(nodes.start, 0.0, self.hypothesis)
            (self.by_node if nodes.paths.epidemic.chain.random_start else self._row_checks).extend(shares)
        moves = [each for each in self.direct if isinstance(each, NodeTransitions)]
        if moves:
            self.notes.append(
                "Each node is tested at its own hazard"
                + ", where no stage hides that" * moves[0].is_partial
                + "."
            )
        if not moves or moves[0].is_partial:
            self.by_node += node_shares.course(nodes, self.hypothesis)
            self.notes.append("Each node is tested by how often it is in S and in I.")

    def _notes_on(self, paths: Paths) -> Iterator[str]:
        if derived := [name for name in paths.counts if name not in paths.given]:
            yield f"There is no column for {', '.join(derived)}, which follows from the population and the others."
        if paths.is_event_log:
            how = (
                "one by one"
                if self.direct
                else "by their counts at a few times, as the rates under the condition cannot be had for their states"
                if paths.view.tells_state and self.hypothesis.is_conditioned
                else "by their counts at a few times, as the counts do not tell the model's whole state"
            )
            yield f"The rows are an event log. Its {paths.changes.size:,} events are tested {how}."
            if (step := paths.resolution.step) > 1e-7:
                yield f"Times are rounded to {step:g}, which the tests allow for."
        elif self.direct:
            yield "The rows hold every step, and are tested step by step."
        elif paths.has_every_state and self.hypothesis.is_conditioned:
            yield "The rows hold every step. Under a condition they are tested by their counts at a few times."
        elif paths.has_every_state and not paths.are_ends:
            yield "The rows hold every step, but not its draws. So they are tested by their counts at a few times."
        elif paths.are_ends:
            yield "Each run has one row, whose time is taken for that at which the run ended or was stopped."
        else:
            kind = (
                "at times that differ between runs"
                if paths.grid is None
                else f"on a grid of {paths.grid.size:,} times"
            )
            yield f"The rows are states {kind}." + bool(paths.epidemic.roles.infected) * (
                " So a duration is known only to lie between two rows, and the peak, which may fall between them, is "
                "not tested."
            )
        if paths.epidemic.chain.random_start and paths.epidemic.tells_cases and not paths.cases:
            yield "From this random start the counts do not tell the final size. To test it, give it as final_size=."
        if paths.view.tells_end and paths.is_cut_off.any():
            yield f"{paths.is_cut_off.sum():,} of {len(paths):,} runs are cut off before they end, and are censored."

    def _samples(self, *, of_paths: bool, is_fitted: bool) -> Iterator[Sample]:
        for statistic, name in [(FINAL_SIZE, "final_size"), (PEAK, "peak")]:
            if name in self.summaries:
                values = self.summaries[name]
                is_paired = self.times is not None and self.times.values.size == values.size
                is_cut_off = self.times.is_cut_off if self.times and is_paired else False
                yield Sample.censored(statistic, values, is_cut_off, self.hypothesis.most)
        if self.times and (self.hypothesis.has_duration or "duration" in self.named):
            yield self.times.sample(self.hypothesis, is_fitted=is_fitted)
        yield from self.ends
        if self.paths:
            yield from path_samples.start(self.paths, self.hypothesis)
        if self.paths and of_paths:
            yield from path_samples.outcomes(self.paths, self.hypothesis, is_fitted)
            if not (
                is_fitted and self.direct and self.paths.is_event_log and not self.paths.is_cut_off.any()
            ):
                yield from path_samples.course(self.paths, self.hypothesis)


def _checked(name: str, values: Any) -> Numbers:
    try:
        array = np.squeeze(checks.floats(name, list(values) if isinstance(values, Iterator) else values))
    except InvalidModel as error:
        raise InvalidData(str(error)) from None
    if array.ndim > 1:
        raise InvalidData(f"{name} must hold one number for each run, not an array of shape {array.shape}.")
    array = np.atleast_1d(array)
    if not array.size:
        raise InvalidData(f"{name} is empty. Give one number for each run.")
    if name == "duration":
        is_wrong, wanted = array < 0, "0 or more"
    else:
        is_whole = (array >= 0) & (array == np.floor(array)) & (array < 2**53)
        is_wrong, wanted = ~is_whole, "a whole number of people"
    for k in np.flatnonzero(is_wrong)[:1]:
        raise InvalidData(f"{name}[{k}] must be {wanted}, not {checks.shown(array[k])}.")
    return array if name == "duration" else array.astype(np.int64)

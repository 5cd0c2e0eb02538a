"""Columns that an `Observation` relates to the state."""

import copy
import math
import statistics
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir import checks
from markovsir.chains.chain import Chain
from markovsir.chains.quantities import NEVER
from markovsir.chains.structure import has_cycles
from markovsir.epidemic import words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidData, InvalidModel
from markovsir.expressions import trees
from markovsir.expressions.pieces import TIME
from markovsir.expressions.trees import Operation
from markovsir.files.headings import Columns
from markovsir.inference import predictions
from markovsir.inference.fitted_models import Observed, name_of
from markovsir.inference.hidden_states import HiddenStates, Series, counting_cases
from markovsir.inference.observation_tables import ObservationTable, ObservedOutbreak
from markovsir.inference.observed_rows import ObservedRow, with_counters
from markovsir.jobs.budget import Budget
from markovsir.models.base import Model
from markovsir.models.interface import (
    check_has_chain,
    clock_of,
    epidemic_of,
    is_declared,
    original_of,
    step_of,
)
from markovsir.observations.distributions import Binomial
from markovsir.observations.measurement import Measurement, counts_of_moves, measurements
from markovsir.solvers.filtering.advancing import advance
from markovsir.solvers.filtering.forward import Filter

if TYPE_CHECKING:
    from pandas import DataFrame

#: The probability that a prediction leaves out.
_PREDICTION_TOL = 1e-10
#: Predicting one row takes as much memory as about this many numbers.
_NUMBERS_PER_ROW = 100


class ObservedCounts(HiddenStates):
    def __init__(self, subject: Observed, source: Any, columns: Columns) -> None:
        model, observation = subject
        check_has_chain(model)
        measured = measurements(observation, epidemic_of(model))
        counts = [each.column.name for each in measured if _is_count(each)]
        self._read = read = ObservationTable(
            source, columns, list(observation.columns), counts, observation.t0
        )
        labels = [each.label for each in read.outbreaks] if read.has_runs else []
        super().__init__(read.table, np.arange(len(read.table)), labels)
        self.sets_people = read.outbreaks[0].population is not None
        if all(np.isnan(values).all() for values in read.values.values()):
            raise read.table.error(0, measured[0].column.name, "every cell is empty, so nothing is observed.")
        self._durations = [self._checked_durations(model, each) for each in read.outbreaks]
        self._places = {
            name: [read.table.where(row, name) for row in range(len(read.table))] for name in read.values
        }
        for run, outbreak in enumerate(read.outbreaks):
            self._check_limits(self._series(subject, run).model, outbreak, observation)

    def check(self, model: Observed) -> None:
        for each in measurements(model.observation, epidemic_of(model.model)):
            each.constants()

    def with_empty_rows(self, model: Observed, count: int) -> "ObservedCounts":
        """The rows have the gap that is most common in their outbreak."""
        checks.fits_in_memory("ahead", count * self._runs * _NUMBERS_PER_ROW)
        gaps = [
            statistics.mode(list(filter(None, own[::-1])) or [step_of(model.model)])
            for own in self._durations
        ]
        longer, last = copy.copy(self), [each.rows[-1] for each in self._read.outbreaks]
        longer._read = self._read.with_empty_rows(count, gaps)
        longer._durations = [own + [gap] * count for own, gap in zip(self._durations, gaps, strict=True)]
        longer._rows = np.append(self._rows, np.repeat(last, count))
        longer._places = {
            name: own + ["after the data"] * count * self._runs for name, own in self._places.items()
        }
        return longer

    def expected(self, model: Observed, budget: Budget) -> "DataFrame":
        """Each value beside its distribution given the rows before it."""
        import pandas as pd

        lines, budget = [], replace(budget, tol=None)
        for run, outbreak in enumerate(self._read.outbreaks):
            series = self._series(model, run, keeps_empty=True)
            if series.chain.avoided.clauses:
                raise InvalidModel(
                    "Under a condition there is no prediction of each row. Fit the model without it."
                )
            found = self._filtered(
                series,
                Filter(series.chain, self._series(model, run).data, budget, keeps_laws=True),
                Filter.solve,
            )
            for row, datum, (law, now) in zip(outbreak.rows.tolist(), series.data, found.laws, strict=False):
                assert isinstance(datum, ObservedRow)
                started = series.chain.started_from(law.as_start(now))
                chain, meanings = with_counters(
                    datum.epidemic, started, counts_of_moves([each for each, *_ in datum.cells])
                )
                law = law._replace(states=chain.start_distribution.states)
                states, logs = advance(chain, law, now, datum.duration, NEVER, budget, _PREDICTION_TOL).law
                for each, value, _ in datum.cells:
                    summary = predictions.summary(
                        each.column.distribution, each.bound(meanings).values(states), np.exp(logs)
                    )
                    lines.append(self._keys(row) | {"column": each.column.name, "observed": value} | summary)
        return pd.DataFrame(lines)

    def loglik_by_row(self, model: Observed, budget: Budget) -> "DataFrame":
        import pandas as pd

        return pd.DataFrame(map(self._keys, range(len(self.table)))).assign(
            loglik=self.log_chances(model, budget)
        )

    def _keys(self, row: int) -> dict[str, Any]:
        read = self._read
        keys = {"run": read.labels[row]} if read.has_runs else {}
        return keys | ({"date": read.dates[row]} if read.dates else {}) | {"time": read.times[row]}

    def _series(
        self, model: Observed, run: int, *, counts_cases: bool = False, keeps_empty: bool = False
    ) -> Series:
        outbreak = self._read.outbreaks[run]
        own = self._sized(model.model, outbreak)
        epidemic = epidemic_of(own)
        measured = measurements(model.observation, epidemic)
        meanings = {name: total.tree for name, total in epidemic.totals.items()}
        uses_cases = words.CASES not in meanings and any(words.CASES in each.names for each in measured)
        chain, cases = counting_cases(epidemic, is_needed=counts_cases or uses_cases)
        meanings = ({words.CASES: cases.tree} if cases else {}) | meanings
        measured, data = [each.bound(meanings) for each in measured], []
        now = chain.time
        for row, duration in zip(outbreak.rows.tolist(), self._durations[run], strict=True):
            now += duration
            values = ((each, float(self._read.values[each.column.name][row])) for each in measured)
            cells = [
                (each.at(now), value, self._places[each.column.name][row])
                for each, value in values
                if keeps_empty or not math.isnan(value)
            ]
            data.append(ObservedRow(epidemic, duration, cells))
        return Series(own, chain, data, outbreak.rows, cases)

    def _sized(self, model: Model[Any], outbreak: ObservedOutbreak) -> Model[Any]:
        """The model with the outbreak's population. Only the number susceptible differs."""
        if outbreak.population in (None, model.population):
            return model
        original, size = original_of(model), outbreak.population or 0
        try:
            if not is_declared(original):
                return model.replace(population=size)
            roles = (epidemic := epidemic_of(original)).roles
            epidemic.check_cases()
            name = roles.species[roles.susceptible[0] if roles.susceptible else 0]
            return model.replace(
                initial={**original.initial, name: original.initial[name] + size - original.population}
            )
        except InvalidModel as cause:
            raise self.table.error(outbreak.rows[0], "population", str(cause)) from None

    def _checked_durations(self, model: Model[Any], outbreak: ObservedOutbreak) -> list[Fraction]:
        times = outbreak.times
        if clock := clock_of(model):
            steps = clock.steps(np.array(times, float))
            for k in np.flatnonzero((steps != np.floor(steps)) | (np.diff(steps, prepend=-1) == 0))[:1]:
                step = float(step_of(model))
                problem = (
                    f"{name_of(model)} moves in whole steps of {step:g} from t0, and each row needs its own."
                )
                raise self.table.error(outbreak.rows[k], "time", problem)
            times = [int(each) * step_of(model) for each in steps]
        return [later - earlier for earlier, later in zip([Fraction(0), *times], times, strict=False)]

    def _check_limits(self, model: Model[Any], outbreak: ObservedOutbreak, observation: Any) -> None:
        """Refuse at once a count that is more than there can be."""
        epidemic = epidemic_of(model)
        for each in measurements(observation, epidemic):
            name, tree = each.column.name, each.arguments[0]
            if not (each.is_exact or isinstance(each.column.distribution, Binomial)) or not isinstance(
                tree, str
            ):
                continue
            values, is_sum = self._read.values[name][outbreak.rows], tree.startswith("new(")
            values = np.nancumsum(values) if is_sum else values
            for k in np.flatnonzero(values > (most := _most(epidemic, tree)))[:1]:
                found = f"{name} {'adds up to' if is_sum else 'is'} {values[k]:g} here"
                problem = f"{found}, but in this model {tree} is at most {most:g}"
                raise self.table.error(outbreak.rows[k], name, f"{problem}. No parameters could give that.")

    def _describe(self, outcome: int) -> str:
        values = ((name, column[outcome]) for name, column in self._read.values.items())
        seen = ", ".join(f"{name}={value:g}" for name, value in values if not math.isnan(value))
        is_first = any(each.rows[0] == outcome for each in self._read.outbreaks)
        return f"{seen} {'from its initial counts' if is_first else 'after the rows before'}"

    def _cannot_produce(self, model: Observed, outcome: int, reason: str) -> InvalidData:
        advice = (
            " This row is at t0, where the model has its initial counts and every new(…) is 0. Give a t0 before the "
            "first row."
        ) * (self._read.times.item(outcome) == 0)
        for each in measurements(model.observation, epidemic_of(model.model)):
            if each.is_exact and not _is_count(each):
                advice += (
                    f" {each.column.name} is taken to be exactly {each.column.text}. If only some are reported, write "
                    "a distribution, such as 'binomial(new(I), 0.6)'."
                )
        return InvalidData(f"{super()._cannot_produce(model, outcome, reason)}{advice}")


def _is_count(measurement: Measurement) -> bool:
    """Whether its values are whole numbers from 0 up. Those of a bare quantity are, if it is a sum of counts."""
    if not measurement.is_exact:
        return measurement.column.distribution.is_count
    parts = trees.parts(measurement.arguments[0])
    return all(
        part.name == "+" if isinstance(part, Operation) else isinstance(part, str) and part[0] != "("
        for part in parts
    )


def _most(epidemic: Epidemic[Chain], name: str) -> float:
    """The most that a compartment or a count of moves can reach, with any parameters."""
    chain = epidemic.chain
    if name == TIME or chain.is_open:
        return math.inf
    if name in epidemic.totals:
        return chain.population
    if has_cycles(epidemic.roles.moves) or chain.random_start:
        return math.inf
    return chain.population * max(len(words.counter_of(epidemic, name).counted), 1)

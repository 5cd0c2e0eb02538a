"""Compartments seen at some times. By the Markov property, each row depends only on the row before."""

from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Mask
from markovsir.budget import Budget
from markovsir.errors import InvalidData
from markovsir.files.tables import Table
from markovsir.inference.determination import states_of
from markovsir.inference.flows import flows_of
from markovsir.inference.intervals import Intervals, RateIntervals, StepIntervals
from markovsir.inference.observations import Observations, options_of
from markovsir.models.base import Model
from markovsir.models.binomial_chain import BinomialChain
from markovsir.rounding import LARGEST_PARAMETER, SMALLEST_PARAMETER
from markovsir.solvers import reference

if TYPE_CHECKING:
    from pandas import DataFrame


class Counts(Observations):
    def __init__(self, model: Model[Any], table: Table) -> None:
        self._flows = flows_of(model)
        self._times, self._states = table.times("time"), states_of(table, model, self._flows)
        table.check("time", np.isfinite(self._times), "finite for a likelihood")
        self._runs = table.labels("run") if "run" in table else None
        self._earlier, later = _neighbours(table, self._runs)
        super().__init__(table, later, np.ones(later.size, np.int64))
        self._gaps = self._checked_gaps(model)
        self._check_totals(model)
        kind = StepIntervals if model._clock else RateIntervals
        self._intervals: Intervals = kind(
            self._flows, self._states[:, self._earlier], self._states[:, later], self._gaps
        )

    @staticmethod
    def names(model: Model[Any]) -> list[str]:
        return ["run", "time", *flows_of(model).columns]

    def log_chances(self, model: Model[Any], budget: Budget) -> Floats:
        return self._intervals.log_chances(model._chain, budget)

    def expected(self, model: Model[Any], budget: Budget) -> "DataFrame":
        import pandas as pd

        compartments = [name for name in model._chain.compartments if name in self.table]
        compartments = compartments or list(model._chain.compartments)
        options, lines = options_of(budget), []
        if isinstance(model._chain, BinomialChain) and model._chain.period > 1:
            options["method"] = reference.METHOD  # The shortcut takes all initial cases to be new.
        for before, row, gap in zip(self._earlier, self._rows, self._gaps, strict=True):
            law = model._started_at(tuple(self._states[:, before].tolist())).transient(
                gap * float(model._step), **options
            )
            when = ({} if self._runs is None else {"run": self._runs[row]}) | {"time": self._times[row]}
            for name in compartments:
                observed = int(model._chain.count(name, self._states[:, row]))
                moments = {"expected": law.mean(name), "std": law.var(name) ** 0.5}
                lines.append(when | {"compartment": name, "observed": observed} | moments)
        return pd.DataFrame(lines)

    def _are_possible(self, model: Model[Any], budget: Budget) -> Mask:
        return self._intervals.are_possible(model._chain, budget)

    def _describe(self, outcome: int) -> str:
        before, after = (self._shown(rows[outcome]) for rows in (self._earlier, self._rows))
        return f"{after} from {before}"

    def _shown(self, row: int) -> str:
        places = self._flows.places(self._states[:, row])
        counts = (
            f"{name}={sums @ places}" for name, sums in self._flows.columns.items() if name in self.table
        )
        return f"{', '.join(counts)} at time {self._times[row]:g}"

    def _checked_gaps(self, model: Model[Any]) -> Floats:
        """In the model's steps, if it has any."""
        with np.errstate(over="ignore"):
            gaps = self._times[self._rows] - self._times[self._earlier]
        hint = "" if self._runs is not None else " Several outbreaks in one table need a column called run."
        self._check_gaps(gaps > 0, f"times must rise.{hint}")
        self._check_gaps(
            (gaps >= SMALLEST_PARAMETER) & (gaps <= LARGEST_PARAMETER),
            "floats cannot solve that. Use another unit.",
        )
        if not model._clock:
            return gaps
        steps = model._clock.steps(gaps)
        step = checks.shown(float(model._step)).removesuffix(".0")
        self._check_gaps(steps == np.floor(steps), f"{type(model).__name__} moves in whole steps of {step}.")
        return steps

    def _check_gaps(self, right: Mask, reason: str) -> None:
        if not right.all():
            before, row = self._earlier[np.argmin(right)], self._rows[np.argmin(right)]
            problem = f"time goes from {self._times[before]:.15g} to {self._times[row]:.15g}, but {reason}"
            raise self.table.error(row, "time", problem)

    def _check_totals(self, model: Model[Any]) -> None:
        totals = self._flows.totals(self._states)
        rises = totals[:, self._rows] > totals[:, self._earlier]
        if rises.any():
            outcome, total = np.argwhere(rises.T)[0]
            before, after = np.abs(totals[total, [self._earlier[outcome], self._rows[outcome]]])
            change = f"{'rises' if after > before else 'falls'} from {before} to {after}"
            name = self._flows.name(self._flows.falling[total])
            problem = f"{name} {change}, which cannot happen in this {type(model).__name__}."
            raise self.table.error(self._rows[outcome], name if name in self.table else None, problem)


def _neighbours(table: Table, runs: np.ndarray | None) -> tuple[Ints, Ints]:
    """Each pair of rows that follow each other in a run."""
    run = np.zeros(len(table), np.int64) if runs is None else np.unique(runs, return_inverse=True)[1]
    order = np.argsort(run, kind="stable")
    follows = run[order[1:]] == run[order[:-1]]
    if not follows.any():
        raise InvalidData(
            f"{table.source} has only one row{'' if runs is None else ' in each run'}. The first row is taken "
            "as given, so there must be a second."
        )
    return order[:-1][follows], order[1:][follows]

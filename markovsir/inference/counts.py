"""Compartments seen at some times. By the Markov property, each row depends only on the row before."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Mask
from markovsir.chains.binomial_chain import BinomialChain
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.epidemic.view import View
from markovsir.errors import TooLarge, warn
from markovsir.files.headings import Columns
from markovsir.inference import conditions
from markovsir.inference.fitted_models import name_of
from markovsir.inference.observed_data import options_of
from markovsir.inference.trajectories import KnownStates, Trajectories, plain_chain
from markovsir.inference.transitions import log_transitions
from markovsir.jobs.budget import Budget, in_total
from markovsir.models.base import Model
from markovsir.models.interface import adjustable, clock_of, epidemic_of, started_at, step_of
from markovsir.numbers.arithmetic import as_typed
from markovsir.numbers.rounding import LARGEST_PARAMETER, SMALLEST_PARAMETER
from markovsir.solvers.filtering.forward import Filter, Filtered, Unresolved
from markovsir.solvers.problems import TransitionProbabilities
from markovsir.solvers.protocol import REFERENCE

if TYPE_CHECKING:
    from pandas import DataFrame


_SECONDS_TO_RULE_OUT = 1.0


class LooksLikeEvents(UserWarning):
    """Counts were given that seem to be a log of events."""


class Counts(Trajectories):
    def __init__(self, model: Model[Any], source: Any, columns: Columns) -> None:
        rows = KnownStates(model, source, columns)
        super().__init__(model, rows, rows.later)
        is_log = rows.is_event_log()
        self._gaps = self._checked_gaps(model, is_log)
        starts, ends = rows.states[:, rows.earlier], rows.states[:, rows.later]
        if rows.chain.is_open:
            # A rate of 0 may be a parameter that a fit will raise, so only the counts are to decide.
            positive = model.replace(**{name: 1 for name, value in adjustable(model).items() if not value})
            is_still = View(epidemic_of(positive), rows.epidemic.compartments).is_still(starts)
            for outcome in np.flatnonzero(is_still & (starts != ends).any(axis=0))[:1]:
                raise self._cannot_produce(model, int(outcome), "since nothing can happen in that state")
        if is_log:
            warn(
                f"{rows.table.source} looks like a log of events, as each row differs from the last by one event. "
                "Counts are taken to be at times chosen beforehand, which biases the rates of a log upwards. If it "
                "is one, give it as events=.",
                LooksLikeEvents,
            )
        # Intervals with the same start, end and length are solved only once.
        numbers: dict[tuple[float, ...], int] = {}
        since = rows.times[rows.earlier] * rows.chain.is_timed
        intervals = zip(*starts.tolist(), *ends.tolist(), self._gaps.tolist(), since.tolist(), strict=True)
        self._kinds = np.array([numbers.setdefault(interval, len(numbers)) for interval in intervals])
        first = np.unique(self._kinds, return_index=True)[1]
        self._problem = TransitionProbabilities(starts[:, first], ends[:, first], self._gaps[first])
        self.is_filtered = isinstance(rows.chain, ReactionChain) and not rows.chain.network.is_simple
        #: If the chain needs a filter, the times of each such interval on the model's clock.
        self._begins: list[Fraction] = []
        self._ends: list[Fraction] = []
        if self.is_filtered:
            until = rows.times[rows.later] if rows.chain.is_timed else self._gaps
            self._begins, self._ends = (
                [rows.origin + as_typed(each) for each in times[first].tolist()] for times in (since, until)
            )

    def log_chances(self, model: Model[Any], budget: Budget) -> Floats:
        return self._solved(model, self._problem, budget, Filter.solve)

    def rough_loglik(self, model: Model[Any], budget: Budget) -> float:
        return float(self._solved(model, self._problem, budget, Filter.rough).sum())

    def expected(self, model: Model[Any], budget: Budget) -> "DataFrame":
        import pandas as pd

        rows = self.rows
        compartments = [name for name in epidemic_of(model).compartments if name in rows.table]
        compartments = compartments or list(epidemic_of(model).compartments)
        options, lines = options_of(budget), []
        if isinstance(chain := plain_chain(model), BinomialChain) and chain.period > 1:
            # The faster solver assumes that all initial cases are on their first day.
            options["method"] = REFERENCE
        runs = rows.table.frame["run"].to_numpy()
        has_runs = "run" in rows.table.table or rows.is_first[1:].any()
        for row, gap in zip(rows.later, self._gaps, strict=True):
            # With a time, the triggers do not fire again at the row.
            since = as_typed(float(rows.times[row - 1]) * rows.chain.is_timed)
            begin = rows.origin + since if rows.chain.is_timed or rows.chain.is_open else None
            law = started_at(model, tuple(rows.states[:, row - 1].tolist()), begin).transient(
                gap * float(step_of(model)), **options
            )
            when = ({"run": runs[row]} if has_runs else {}) | {"time": rows.times[row]}
            for name in compartments:
                observed = int(epidemic_of(model).count(name, rows.states[:, row]))
                moments = {"expected": law.mean(name), "std": law.var(name) ** 0.5}
                lines.append(when | {"compartment": name, "observed": observed} | moments)
        return pd.DataFrame(lines)

    def _are_possible(self, model: Model[Any], budget: Budget) -> Mask:
        problem = replace(self._problem, only_if_possible=True)
        if not self.is_filtered:
            return self._solved(model, problem, budget, Filter.rough) > -np.inf
        # A filter's cost grows with the rates, which may be extreme here. What it cannot soon rule out may be.
        with suppress(TooLarge), in_total(_SECONDS_TO_RULE_OUT, TooLarge):
            return self._solved(model, problem, budget, Filter.rough) > -np.inf
        return np.ones(self._kinds.size, bool)

    def _solved(
        self,
        model: Model[Any],
        problem: TransitionProbabilities,
        budget: Budget,
        method: Callable[[Filter], Filtered],
    ) -> Floats:
        rows = self.rows
        factors = conditions.log_factors(
            model, rows.states[:, rows.earlier], rows.states[:, rows.later], budget
        )
        try:
            logs = log_transitions(plain_chain(model), problem, self._begins, self._ends, budget, method)
        except Unresolved as refusal:
            row = rows.later[np.argmax(self._kinds == refusal.datum)]
            raise TooLarge(f"{rows.table.where(row)}: {refusal}") from None
        return np.asarray(logs.take(self._kinds) + factors)

    def _checked_gaps(self, model: Model[Any], is_log: bool) -> Floats:
        """The time between consecutive rows. In discrete time it is a number of steps."""
        rows = self.rows
        with np.errstate(over="ignore"):
            gaps = rows.times[rows.later] - rows.times[rows.earlier]
        hint = " Several outbreaks in one table need a column called run." * ("run" not in rows.table.table)
        hint = " The rows look like a log of events. If they are, give them as events=." if is_log else hint
        self._check_gaps(gaps > 0, f"times must rise.{hint}")
        self._check_gaps(
            (gaps >= SMALLEST_PARAMETER) & (gaps <= LARGEST_PARAMETER),
            "floats cannot solve that. Use another unit.",
        )
        if not (clock := clock_of(model)):
            return gaps
        steps = clock.steps(gaps)
        step = checks.shown(float(step_of(model))).removesuffix(".0")
        self._check_gaps(steps == np.floor(steps), f"{name_of(model)} moves in whole steps of {step}.")
        return steps

"""The base class for data that do not tell the state, so that their likelihood needs a filter."""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.chain import Chain
from markovsir.chains.quantities import Quantity
from markovsir.chains.starts import Start
from markovsir.epidemic import words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel, TooLarge
from markovsir.files.tables import DataTable
from markovsir.inference.observed_data import ObservedData, chosen_run
from markovsir.jobs.budget import Budget
from markovsir.models.base import Model
from markovsir.results.starts import visible
from markovsir.solvers.filtering.advancing import NO_ERROR, added
from markovsir.solvers.filtering.data import MetCondition
from markovsir.solvers.filtering.forward import PRECISION, Datum, Filter, Filtered, Unresolved
from markovsir.solvers.solutions import Accuracy

#: The probability that a forecast's start leaves out, at first and at the least.
_FORECAST_TOL, _LEAST_TOL = 1e-13, 1e-200


class Series(NamedTuple):
    """One outbreak, ready for the filter."""

    model: Model[Any]
    chain: Chain
    data: Sequence[Datum]
    #: The number of each datum among all the outcomes.
    outcomes: Ints
    #: The cases so far, if the chain tells them.
    cases: Quantity | None


class HiddenStates(ObservedData):
    """Each outcome's probability is given those before it in the same outbreak."""

    is_filtered = True
    #: Much larger rates would take a filter too long.
    _other_factors = (0.613, 1e-9, 1.63, 31.7)

    def __init__(self, table: DataTable, rows: Ints, labels: Sequence[Any] = ()) -> None:
        """`labels` names the outbreaks, if the table has a column of runs."""
        super().__init__(table, rows, np.ones(rows.size, np.int64))
        self._labels, self._runs = labels, len(labels) or 1

    @abstractmethod
    def _series(self, model: Any, run: int, *, counts_cases: bool = False) -> Series: ...

    def log_chances(self, model: Any, budget: Budget) -> Floats:
        return self._terms(model, budget, Filter.solve)

    def rough_loglik(self, model: Any, budget: Budget) -> float:
        return float(self._terms(model, budget, Filter.rough).sum())

    def is_stiff(self, model: Any) -> bool:
        runs = (self._series(model, run) for run in range(min(self._runs, 5)))
        return any(Filter(each.chain, each.data, Budget.by_default()).is_stiff for each in runs)

    def accuracy(self, model: Any, budget: Budget) -> Accuracy:
        found = (each.accuracy for _, solved in self._solved(model, budget, Filter.solve) for each in solved)
        return reduce(added, found, NO_ERROR)

    def unused_fields(self, model: Any) -> Collection[str]:
        return ()

    def last_state(self, model: Any, budget: Budget, run: Any) -> tuple[Model[Any], Start]:
        number = chosen_run(self._labels, run, "forecast")
        return self._series(model, number).model, self._last_state(
            model, budget, number, False, _FORECAST_TOL
        )

    def _last_state(self, model: Any, budget: Budget, run: int, counts_cases: bool, tol: float) -> Start:
        series = self._series(model, run, counts_cases=counts_cases)
        found = self._filtered(series, Filter(series.chain, series.data, budget, tol), Filter.solve)
        if found.loglik == -math.inf:
            outcome = int(series.outcomes[found.terms.argmin()])
            raise self._cannot_produce(
                model, outcome, "with these parameters, so there is nothing to forecast from"
            )
        start, again = found.start(), partial(self._last_state, model, budget, run)
        start = visible(len(start.states) - len(series.chain.hidden), series.cases, start)
        finer = partial(again, counts_cases, max(tol**3, _LEAST_TOL)) if tol > _LEAST_TOL else None
        return replace(start, refine=finer, cases=start.cases if series.cases else partial(again, True, tol))

    def _terms(self, model: Any, budget: Budget, method: Callable[[Filter], Filtered]) -> Floats:
        terms = np.empty(self.weights.size)
        for series, (found, *condition) in self._solved(model, budget, method):
            count = series.outcomes.size
            terms[series.outcomes] = found.terms[:count]
            for alone in condition:  # What the condition adds goes to the last row.
                factor = found.terms[count] - alone.loglik if alone.loglik > -math.inf else -math.inf
                terms[series.outcomes[-1]] += factor
        return terms

    def _solved(
        self, model: Any, budget: Budget, method: Callable[[Filter], Filtered]
    ) -> Iterator[tuple[Series, list[Filtered]]]:
        """Each outbreak with its solution, and under a condition with a second one for the condition alone."""
        precision, budget = (budget.tol or PRECISION) / self._runs, replace(budget, tol=None)
        for run in range(self._runs):
            series = self._series(model, run)
            lists = [series.data]
            if series.chain.avoided.clauses:
                lists = [[*series.data, MetCondition(budget)], [MetCondition(budget)]]
            filters = (Filter(series.chain, data, budget, precision) for data in lists)
            yield series, [self._filtered(series, each, method) for each in filters]

    def _filtered(self, series: Series, problem: Filter, method: Callable[[Filter], Filtered]) -> Filtered:
        try:
            return method(problem)
        except Unresolved as refusal:
            row = self._rows[series.outcomes[min(refusal.datum, series.outcomes.size - 1)]]
            raise TooLarge(f"{self.table.where(row)}: {refusal}") from None

    def _are_possible(self, model: Any, budget: Budget) -> Mask:
        return self._terms(model, budget, Filter.rough) > -np.inf


def counting_cases(epidemic: Epidemic[Chain], *, is_needed: bool) -> tuple[Chain, Quantity | None]:
    """A chain whose state tells the cases so far, and that count. Unless it is needed, only if that costs nothing."""
    chain = epidemic.chain
    if not is_needed and (chain.starts_at_random or not epidemic.roles.infected or not epidemic.tells_cases):
        return chain, None
    try:
        chain, tree = words.counter(epidemic, chain, words.CASES)
    except InvalidModel:
        if is_needed:
            raise
        return chain, None
    return chain, Quantity.from_expression(tree, words.CASES, len(chain.start))

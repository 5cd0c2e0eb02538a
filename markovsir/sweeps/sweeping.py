"""`sweep`: from a grid to a table."""

import math
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

from markovsir.checks import Real
from markovsir.jobs.public_calls import public_on_data
from markovsir.jobs.running import Bar, cancellation
from markovsir.models.base import Model
from markovsir.sweeps import executors, local_pool
from markovsir.sweeps.output import Output
from markovsir.sweeps.plan import Key, SweepPlan
from markovsir.sweeps.rows import Result

if TYPE_CHECKING:
    from pandas import DataFrame


@public_on_data
def sweep(
    model: Model[Any],
    question: str,
    over: Mapping[Any, Iterable[Any]],
    *,
    above: Real | str | Iterable[Real | str] | None = None,
    at_most: Real | str | Iterable[Real | str] | None = None,
    quantiles: Real | str | Iterable[Real | str] | None = None,
    executor: Executor | None = None,
    output: str | os.PathLike[str] | None = None,
    **arguments: Any,
) -> "DataFrame":
    """Ask one question at every combination of some parameter values, and collect the answers in a table.

    A point that fails does not stop the others, so look at the column `error`.

    Parameters
    ----------
    model : Model
        The model. It gives the values of the parameters that are not swept. If it was made by `given` or
        `starting_from`, every point has that condition and that start.
    question : str
        The model's method to call: "final_size", "duration", "peak", "peak_time", "total", "time_to",
        "transient" or "quasi_stationary".
    over : dict
        The values of each name to sweep, as in {"beta": [1, 2], "gamma": [0.5, 1]}. A name is a parameter of
        the model, an entry of a table such as "beta[10]", the goal or the `condition` of `time_to`, the question's
        `of`, or `tol`. A rate's values may be tables or expressions. Names in a tuple
        change together, as in {("beta", "gamma"): [(1, 0.5), (2, 1)]}.
    above, at_most : number or sequence of numbers, optional
        Counts or times x. Each gives a column of tail probabilities: `above_50` is P(X > 50), and
        `at_most_50` is P(X <= 50).
    quantiles : number or sequence of numbers, optional
        Probabilities between 0 and 1. Each gives a column: `quantile_0.95` is the least x with
        P(X <= x) >= 0.95.
    executor : concurrent.futures.Executor, optional
        Where to solve the points, such as a thread pool or a Dask client's executor. It is left open. By
        default the points run in worker processes on this machine's cores, and share `max_memory`.
    output : str or os.PathLike, optional
        A CSV file to which each row is added as soon as it is finished. The same call then solves only the
        rows that are missing.
    **arguments
        The question's own arguments, such as `times`, `of`, `I=50` or `condition="S <= 25"`, and options such
        as `exact`, `tol` and `max_minutes`; see `Options`.

    Returns
    -------
    pandas.DataFrame
        One row for each point, with the last name in `over` changing fastest. The columns are the swept
        names, the `mean` and `std` of the distribution, any tail probabilities and quantiles, its accuracy
        (`mean_error`, `error_bound`, `method` and `certified`), and `error`, which holds the message of a
        point that failed. "time_to" adds the `probability` of reaching the goal, and its other columns are
        conditional on that. "quasi_stationary" adds `decay_rate`. "transient" has a row for each `time` and
        `compartment`; the mean of a condition is its probability. A model made by `given` adds
        `given_probability`.

    Raises
    ------
    InvalidModel
        If something would be wrong at every point, such as a misspelt name.
    InvalidData
        If `output` holds another sweep, or has other columns. The file is then left as it is.

    Examples
    --------
    Worker processes take about a second to start, so a thread is quicker for a sweep as small as this:

    >>> import markovsir as ms
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> with ThreadPoolExecutor(1) as pool:
    ...     table = ms.sweep(ms.SIR(5, beta=1), "final_size", over={"beta": [1, 2, 4]}, executor=pool)
    >>> table[["beta", "mean", "std"]].round(3)
       beta   mean    std
    0     1  1.938  1.273
    1     2  2.734  1.649
    2     4  3.645  1.697

    A risk table, with the probability of more than 3 cases and the median:

    >>> with ThreadPoolExecutor(1) as pool:
    ...     table = ms.sweep(
    ...         ms.SIR(5, beta=1), "final_size", {"beta": [1, 4]}, above=3, quantiles=0.5, executor=pool
    ...     )
    >>> table[["beta", "above_3", "quantile_0.5"]].round(3)
       beta  above_3  quantile_0.5
    0     1    0.157           1.0
    1     4    0.642           5.0
    """
    plan = SweepPlan(
        model, question, over, arguments, {"above": above, "at_most": at_most, "quantiles": quantiles}
    )
    executor = None if executor is None else executors.checked(executor)
    file = None if output is None else Output(output, plan)
    results: dict[Key, Result] = file.results() if file else {}
    if _unsolved(plan, results):
        with ExitStack() as stack:
            if file:
                results = stack.enter_context(file).results()  # Another sweep may have finished meanwhile.
            _solve(plan, results, executor, file)
    return _frame(plan, results)


def _unsolved(plan: SweepPlan, results: dict[Key, Result]) -> list[int]:
    return [
        index
        for index, point in enumerate(plan.points)
        if not all(key in results and results[key].is_final for key in point.keys)
    ]


def _solve(
    plan: SweepPlan, results: dict[Key, Result], executor: Executor | None, file: Output | None
) -> None:
    tasks = {index: plan.points[index].task for index in _unsolved(plan, results)}
    batches = (
        executors.solve(tasks, executor) if executor else local_pool.solve(tasks, plan.budget.max_memory)
    )
    total, left, failed, bar = len(plan.points), len(tasks), 0, Bar(plan.budget.progress)
    try:
        with closing(batches):
            for batch in batches:
                rows = {
                    key: result
                    for index, solved in batch.items()
                    for key, result in zip(plan.points[index].keys, solved, strict=True)
                    if key not in results or not results[key].is_final
                }
                results |= rows
                if file and rows:
                    file.save(rows)
                if (cancelled := cancellation.get(None)) and cancelled.is_set():
                    raise CancelledError
                left -= len(batch)
                failed += sum(solved[0].error is not None for solved in batch.values())
                count = f"{total - left:,} of {total:,} points" + (f", {failed:,} failed" if failed else "")
                bar.show(count, 1 - left / max(len(tasks), 1))
    finally:
        bar.close(is_complete=not left)


def _frame(plan: SweepPlan, results: dict[Key, Result]) -> "DataFrame":
    import pandas as pd

    columns = {name: [values[k] for _, values in plan.rows] for k, name in enumerate(plan.label_columns)}
    solved = [results[key].by_column() for key, _ in plan.rows]
    columns |= {name: [row.get(name, math.nan) for row in solved] for name in plan.result_columns}
    texts = {name: pd.Series(columns[name], dtype=str) for name in ("method", "error")}
    return pd.DataFrame({name: pd.Series(values) for name, values in columns.items()} | texts)

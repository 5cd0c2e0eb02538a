"""`sweep`: from a grid to a table."""

import os
from collections.abc import Iterable, Mapping
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

from markovsir.jobs.public_calls import public_on_data
from markovsir.jobs.running import Bar, cancellation
from markovsir.models.base import Model
from markovsir.sweeps import executors, local_pool
from markovsir.sweeps.output import Output
from markovsir.sweeps.plan import Key, Plan
from markovsir.sweeps.tasks import Result

if TYPE_CHECKING:
    from pandas import DataFrame


@public_on_data
def sweep(
    model: Model[Any],
    question: str,
    over: Mapping[Any, Iterable[Any]],
    *,
    executor: Executor | None = None,
    output: str | os.PathLike[str] | None = None,
    **arguments: Any,
) -> "DataFrame":
    """Ask a question at every combination of the values in `over`, and give one row for each.

    `question` names a method of the model, and `arguments` are that method's, options included. A tuple
    of names in `over` changes them together. The columns are the names swept, then `mean`, `mean_error`,
    `std`, `error_bound`, `method`, `certified`, and `error`, which holds the message of a point that failed.

    Points run on this machine's cores and share `max_memory`, unless an `executor` is given. With `output`,
    each row is saved to that CSV file as it is finished, and the same call resumes from there.
    """
    plan = Plan(model, question, over, arguments)
    executor = None if executor is None else executors.checked(executor)
    file = None if output is None else Output(output, plan)
    results: dict[Key, Result] = file.results() if file else {}
    if _unsolved(plan, results):
        with ExitStack() as stack:
            if file:
                results = stack.enter_context(file).results()  # Another sweep may have finished meanwhile.
            _solve(plan, results, executor, file)
    return _frame(plan, results)


def _unsolved(plan: Plan, results: dict[Key, Result]) -> list[int]:
    return [
        index
        for index, point in enumerate(plan.points)
        if not all(key in results and results[key].is_final for key in point.keys)
    ]


def _solve(plan: Plan, results: dict[Key, Result], executor: Executor | None, file: Output | None) -> None:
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


def _frame(plan: Plan, results: dict[Key, Result]) -> "DataFrame":
    import pandas as pd

    columns = {name: [values[k] for _, values in plan.rows] for k, name in enumerate(plan.label_columns)}
    columns |= {name: [getattr(results[key], name) for key, _ in plan.rows] for name in plan.result_columns}
    texts = {name: pd.Series(columns[name], dtype=str) for name in ("method", "error")}
    return pd.DataFrame({name: pd.Series(values) for name, values in columns.items()} | texts)

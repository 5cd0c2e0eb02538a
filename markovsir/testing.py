"""An assertion for the test suite of a simulator."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np

from markovsir import checks
from markovsir.errors import InvalidData, InvalidModel
from markovsir.files.headings import Columns
from markovsir.files.model_columns import vocabulary_of
from markovsir.files.node_tables import histories, is_full_data
from markovsir.files.returned_runs import columns_in
from markovsir.files.runs import SUMMARIES, as_runs
from markovsir.files.tables import is_lack
from markovsir.jobs.budget import Limits
from markovsir.jobs.public_calls import public_on_data
from markovsir.models.base import Model
from markovsir.results.runs import Runs
from markovsir.validation import ValidationReport, validate

__all__ = ["assert_matches"]

#: Seeds are below this and above 0, which suits every generator, those in C included.
_SEEDS = 2**31
#: Storing one run takes at least as much memory as this many numbers.
_NUMBERS_PER_RUN = 10


@public_on_data
def assert_matches(
    model: Model[Any],
    simulator: Callable[[int], Any],
    *,
    runs: int = 2000,
    alpha: float = 0.001,
    rng: Any = 0,
    columns: Columns = None,
    **limits: Unpack[Limits],
) -> ValidationReport:
    """Run a simulator many times, and assert that its runs come from the model.

    This is `validate` for use in a test suite.

    Parameters
    ----------
    model : Model
        The model that the simulator is meant to follow.
    simulator : callable
        It is called as `simulator(seed)` once for each run, with distinct whole numbers from 1 to 2**31 - 1.
        It returns one run, as one of:

        - its final size, the initial cases included;
        - a dict with any of "final_size", "duration" and "peak";
        - its path, as a DataFrame or a dict of columns, such as time, S, I and R;
        - its path, as its times and a dict of counts: `(times, {"S": ..., "I": ...})`;
        - its path, as a tuple of columns, or a list or an array of rows, which `columns` names in order;
        - on a graph, such a table of each node's states or of the transmissions, or EoN's full data.
    runs : int, default 2000
        The number of runs. More runs detect smaller errors.
    alpha : float, default 0.001
        The significance level: a correct simulator fails with at most this probability.
    rng : int or numpy.random.Generator, default 0
        The source of the seeds. By default they are the same every time, and so is the verdict.
    columns : list or dict, optional
        Names for columns whose headings are missing or not recognised. A list names every column in order, as
        in ["time", "S", "I"]. A dict maps some headings to names, as in {"ill": "I"}. None leaves a column
        out.
    **limits
        `max_minutes` (0.25 by default), `max_memory` and `progress`, for each solve; see `Options`.

    Returns
    -------
    ValidationReport
        The report of runs that passed. Its `detectable` says how large an error would have been detected.

    Raises
    ------
    AssertionError
        If the runs fail. The message holds the report, with its diagnosis.

    Examples
    --------
    In a household of two, the first case infects the other person with probability p:

    >>> import markovsir as ms
    >>> import random
    >>> def final_size(seed):
    ...     return 2 if random.Random(seed).random() < 0.3 else 1
    >>> ms.testing.assert_matches(ms.ReedFrost(2, p=0.3), final_size, runs=200).passed
    True
    """
    __tracebackhide__ = True
    if not callable(simulator):
        raise InvalidModel(f"simulator must be a function of a seed, not {checks.shown(simulator)}.")
    generator = checks.random_generator("rng", rng)
    checks.fits_in_memory("runs", _NUMBERS_PER_RUN * (runs := checks.count("runs", runs, least=1)))
    seeds = (1 + generator.choice(_SEEDS - 1, runs, replace=False)).tolist()
    results = [_run(simulator, seed) for seed in seeds]
    data = _gathered(results, seeds, columns)
    try:
        report = validate(model, **data, alpha=alpha, rng=generator, **limits)
    except InvalidData as error:
        if is_lack(error) and columns is None:
            # Read one run alone, so that the error does not list the column of runs that was added here.
            as_runs(results[0], vocabulary_of(model))
        raise
    if not report.passed:
        raise AssertionError(f"The simulator does not match the model.\n\n{report}")
    return report


def _run(simulator: Callable[[int], Any], seed: int) -> dict[Any, Any]:
    """Call the simulator, and return its run as columns. They are copied, since it may reuse its arrays."""
    import pandas as pd

    try:
        result = simulator(seed)
    except Exception as error:
        error.add_note(f"The simulator was called with the seed {seed}.")
        raise
    if is_full_data(result):
        result = histories(result)
    if isinstance(result, Runs):
        result = result._outcomes if result._paths is None else result.paths
    if hasattr(result, "reset_index") and hasattr(result, "columns"):
        result = dict(result.reset_index(drop=result.index.name is None).items())
    elif (columns := columns_in(result)) is not None:
        result = columns
    elif not isinstance(result, Mapping):
        result = {"final_size": result}
    try:
        # A tuple in a list is the label of a node.
        table = {
            name: np.array(pd.Series(values) if _has_tuples(values) else values, ndmin=1)
            for name, values in result.items()
        }
    except ValueError:  # Its rows differ in length.
        table = {}
    sizes = {values.shape for values in table.values()}
    is_summary = table.keys() <= set(SUMMARIES)
    if len(sizes) != 1 or len(size := sizes.pop()) > 1 or not size[0] or (is_summary and size[0] > 1):
        raise InvalidData(
            f"With the seed {seed} the simulator gave {checks.shown(result)}. It must give one run: a final size, "
            "a dict of final_size, duration and peak, or columns of equal length such as time, S, I and R."
        )
    return table


def _has_tuples(values: Any) -> bool:
    return isinstance(values, list) and any(isinstance(each, tuple) for each in values)


def _gathered(results: list[dict[Any, Any]], seeds: list[int], columns: Columns) -> dict[str, Any]:
    """The arguments for `validate`."""
    import pandas as pd

    for seed, result in zip(seeds, results, strict=True):
        if result.keys() != results[0].keys():
            raise InvalidData(
                f"With the seed {seed} the simulator gave {checks.shown(list(result))}, "
                f"but with {seeds[0]} it gave {checks.shown(list(results[0]))}."
            )
    joined = {name: np.concatenate([result[name] for result in results]) for name in results[0]}
    if columns is None and joined.keys() <= set(SUMMARIES):
        return joined
    if columns is not None and not isinstance(columns, Mapping):
        if isinstance(columns, str) or len(columns) != len(joined):
            raise InvalidData(
                f"The simulator gives {len(joined)} columns, but columns is {checks.shown(columns)}."
            )
        joined = {name: values for name, values in zip(columns, joined.values(), strict=True) if name}
        columns = None
    elif all(isinstance(name, int) for name in joined) and columns is None:
        raise InvalidData(
            "The simulator's columns have no names. Give them, as in columns=['time', 'S', 'I', 'R']."
        )
    lengths = [len(next(iter(result.values()))) for result in results]
    frame = pd.DataFrame(joined | {"run": np.repeat(np.arange(1, len(results) + 1), lengths)})
    return {"paths": frame, "columns": columns}


def __dir__() -> list[str]:
    return __all__

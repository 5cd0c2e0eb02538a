"""Columns beside the paths that could change the verdict. Each is used or refused."""

from collections.abc import Iterator

import numpy as np

from markovsir.arrays import Floats
from markovsir.errors import InvalidData
from markovsir.files.headings import is_like
from markovsir.files.runs import SUMMARIES, RunTable
from markovsir.validation.paths import Paths


def summaries_beside(table: RunTable, paths: Paths) -> Iterator[tuple[str, Floats]]:
    """Each run's final size, duration or peak, where a column holds more of it than the paths tell."""
    first = np.flatnonzero(table.is_first)
    last = np.append(first[1:], len(table)) - 1
    view, end = paths.view, paths.time[paths.end_rows] + table.start_time
    told = {
        "final_size": view.tells_cases,
        "duration": view.tells_end and paths.has_exact_ends,
        "peak": paths.peaks is not None and paths.has_every_state,
    }
    for name in SUMMARIES:
        if told[name] or (values := table.beside(name)) is None:
            continue
        final, steps = values[last], np.delete(np.diff(values), last[:-1])
        read_off = {"duration": [end, end - table.start_time, paths.time[paths.last]], "peak": [paths.peaks]}
        # A constant is a setting, and a column that falls within a run counts something else.
        if np.all(final == final[0]) or np.any(steps < 0) or np.isnan(final).all():
            continue
        if any(np.array_equal(final, each) for each in read_off.get(name, ()) if each is not None):
            continue
        if paths.is_cut_off.any() and (view.tells_end or np.any(steps > 0)):
            heading = table.heading_beside(name)
            raise InvalidData(
                f"{table.source}: {heading!r} may hold each run's {name}, but some runs may not have ended. Give the "
                f"values of whole runs as {name}=, or leave the column out with columns={{{heading!r}: None}}."
            )
        yield name, final


def check_compartments(table: RunTable, paths: Paths) -> None:
    """Refuse counts of a compartment that the model lacks, unless the other counts would show the difference."""
    if paths.view.is_whole:
        return
    for column, heading in table.table.unexplained().items():
        for name in "SEIR":
            is_foreign = name not in table and heading != name.lower() and is_like(heading, name)
            if is_foreign and table.table.cells.kinds(column).any():
                raise InvalidData(
                    f"{table.source}: {heading!r} seems to count {name}, which this model does not have. Validate "
                    f"against a model that has it, or leave the column out with columns={{{heading!r}: None}}."
                )

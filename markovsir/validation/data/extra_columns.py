"""Columns beside the paths that could change the verdict. Each is used or refused."""

from collections.abc import Iterator

import numpy as np

from markovsir.arrays import Floats, Numbers
from markovsir.errors import InvalidData
from markovsir.files import netlogo
from markovsir.files.headings import is_like
from markovsir.files.runs import SUMMARIES, RunTable
from markovsir.files.time_resolution import TimeResolution
from markovsir.validation.data.paths import Paths


def summaries_beside(table: RunTable, paths: Paths) -> Iterator[tuple[str, Floats]]:
    """Yield each run's final size, duration or peak from a column that tells more about it than the paths do."""
    for name in SUMMARIES:
        if (values := table.beside(name)) is None:
            continue
        last = np.flatnonzero(table.is_last)
        final, steps = values[last], np.delete(np.diff(values), last[:-1])
        # A constant is a setting, and a column that falls within a run counts something else.
        if np.all(values == values[0]) or np.any(steps < 0) or np.isnan(final).all():
            continue
        heading = table.heading_beside(name)
        remedy = f"If it is something else, leave it out with columns={{{heading!r}: None}}."
        if name == "duration" and np.allclose(final, table.frame["time"].to_numpy()[last]):
            continue  # It is the time of the last row, whether or not the run had ended before.
        least, most, is_told = _range(name, paths, final)
        for run in np.flatnonzero((final < least) | (final > most))[:1]:
            problem = f"{heading!r} seems to be the run's {name}, but its rows do not allow {final[run]:g}. {remedy}"
            raise table.error(last[run], None, problem)
        if is_told:
            continue
        if paths.is_cut_off.any() and (paths.view.tells_end or np.any(steps > 0)):
            raise InvalidData(
                f"{table.source}: {heading!r} may hold each run's {name}, but some runs may not have ended. Leave it "
                f"out with columns={{{heading!r}: None}}, and validate the values of whole runs by themselves."
            )
        yield name, final


def _range(name: str, paths: Paths, final: Floats) -> tuple[Numbers | float, Numbers | float, bool]:
    """The smallest and largest value that each run's rows allow, and whether the column adds no information."""
    is_open = np.where(paths.is_cut_off, np.inf, 0)
    if name == "final_size" and paths.cases:
        sizes = paths.cases.of(paths.states[:, paths.state[paths.last]])
        return sizes, sizes + is_open, True
    if name == "peak" and paths.peaks is not None:
        most = paths.peaks + is_open if paths.has_every_state else np.inf
        return paths.peaks, most, paths.has_every_state or np.array_equal(final, paths.peaks)
    if name == "duration" and paths.view.tells_end:
        rows = paths.end_rows
        end, before = paths.time[rows], np.where(rows > paths.first, paths.time[rows - 1], 0)
        # Both the column and the rows' times may have been rounded.
        time_error = TimeResolution.of(final).widths(end) + paths.resolution.widths(end) * paths.is_event_log
        least = end if paths.has_exact_ends else before
        return least - time_error, end + time_error + is_open, paths.has_exact_ends or np.allclose(final, end)
    return 0.0, np.inf, False


def check_compartments(table: RunTable, paths: Paths) -> None:
    """Refuse counts of a compartment that the model lacks, unless the other counts would show the difference."""
    if len(paths.given) == len(paths.epidemic.compartments):
        return
    cells = table.table.cells
    for column, heading in table.table.unexplained().items():
        for name in "SEIR":
            is_foreign = name not in table and heading != name.lower() and is_like(heading, name)
            if is_foreign and column not in netlogo.settings(cells.headings) and cells.kinds(column).any():
                raise InvalidData(
                    f"{table.source}: {heading!r} seems to count {name}, which this model does not have. Validate "
                    f"against a model that has it, or leave the column out with columns={{{heading!r}: None}}."
                )

"""The states of nodes over time, as each run's start, its changes, and the totals that follow from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Mask
from markovsir.errors import InvalidData
from markovsir.files.node_tables import NodeRecords
from markovsir.files.runs import RunTable, differs
from markovsir.files.time_resolution import TimeResolution


class Changes(NamedTuple):
    """In the order of the runs, and then of time."""

    run: Ints
    #: The first row of the totals that shows the change.
    row: Ints
    node: Ints
    before: Ints
    after: Ints


class NodeHistories(NamedTuple):
    totals: RunTable
    #: The compartment of each node (the column) in the first row of each run.
    start: Ints
    changes: Changes
    #: Whether only changes were written, so that a run may have been watched beyond its last row.
    is_log: bool


def node_histories(
    records: NodeRecords, size: int, compartments: Sequence[str], usual_start: Ints | None, step: float
) -> NodeHistories:
    """`size` is the number of nodes. `usual_start` has their compartments, if the model always starts so."""
    import pandas as pd

    entry = np.lexsort((records.time, records.run))
    run, node, state = (each[entry] for each in (records.run, records.node, records.value))
    time = records.time[entry]
    moment = np.cumsum(is_new := differs(run) | differs(time)) - 1
    repeat = np.asarray(pd.Series(key := moment * size + node).groupby(key).cumcount())
    rounds = np.maximum.reduceat(repeat, np.flatnonzero(is_new)) + 1
    is_whole = np.bincount(moment) == size * rounds
    first = np.flatnonzero(differs(run))
    checks.fits_in_memory(f"{records.source}, with every node of every run,", first.size * size)
    start, start_time, notes = np.zeros((first.size, size), np.int64), time[first], list(records.notes)
    if (is_log := not is_whole.all()) and time[0] == np.inf:
        raise InvalidData(
            f"{records.where(entry[np.argmin(is_whole[moment])])}: with no column of times, these are the states in "
            "which runs ended, so each run must list each node once."
        )
    if time[0] == np.inf and repeat.any():
        raise InvalidData(
            f"{records.where(entry[repeat.argmax()])}: this node is listed twice. Add a column run or time."
        )
    is_start = (moment == moment[first][run]) & (repeat == 0)
    if np.any(np.bincount(run[is_start], minlength=first.size) < size):
        is_start &= time == 0
        start_time = np.zeros(first.size)
        for k in np.flatnonzero(time[first] < 0 if usual_start is not None else time[first] != 0)[:1]:
            raise InvalidData(
                f"{records.where(entry[first[k]])}: the run begins at time {time[first[k]]:g}, but does not list every "
                "node then. Begin each run with its initial cases, at time 0."
            )
        if usual_start is not None:
            start[:] = usual_start
            # An early event's time may have been rounded to 0.
            is_start &= bool(step) or TimeResolution.of(time).step < 1e-9
        whose = "susceptible" if usual_start is None else "as the model does"
        notes.append(f"A node that has no row at time 0 starts {whose}.")
    start[run[is_start], node[is_start]] = state[is_start]

    by_node = np.lexsort((node, run))
    before = np.empty_like(state)
    before[by_node] = np.where(
        differs((run * size + node)[by_node]), start[run, node][by_node], np.roll(state[by_node], 1)
    )
    is_change, is_last = before != state, np.roll(differs(run), -1)
    if is_log:
        _check_log(records, entry, is_change, ~is_start & (moment != moment[is_last][run]), is_whole[moment])
        notes.append("The rows were taken for every change of every node.")
    # Each entry belongs to a row of totals. In a log in continuous time, each change has a row of its own.
    if is_log and not step:
        _check_ties(records, entry, is_change, moment)
        is_shown = is_change | (is_last & (time > start_time[run]))
        is_shown[is_last] &= is_change[is_last] | ~np.isin(moment[is_last], moment[is_change])
        place = np.cumsum(is_shown)
        place -= (place - is_shown)[first][run]
    elif is_log and _are_steps(strides := (time - start_time[run]) / step):
        place = np.rint(strides).astype(np.int64)
    else:
        place = (np.cumsum(rounds) - rounds)[moment] + repeat * (not is_log)
        place = pd.factorize(place, sort=True)[0]
        place += ((time[first] > start_time) - place[first])[run]
    lengths = np.maximum.reduceat(place, first) + 1
    checks.fits_in_memory(f"{records.source}, with a row for every step,", 10 * int(lengths.sum()))
    firsts = np.cumsum(lengths) - lengths
    row, runs = firsts[run] + place, np.repeat(np.arange(first.size), lengths)
    times = start_time[runs] + step * (np.arange(runs.size) - firsts[runs])
    times[row[::-1]] = time[::-1]
    sources = records.row[entry][np.argsort(row, kind="stable")][
        np.searchsorted(np.sort(row), np.arange(runs.size))
    ]
    order = np.flatnonzero(is_change)[np.argsort(row[is_change], kind="stable")]
    changes = Changes(*(each[order] for each in (run, row, node, before, state)))
    counts = {}
    for k, name in enumerate(compartments):
        gains = np.cumsum(
            np.bincount(changes.row[changes.after == k], minlength=runs.size)
            - np.bincount(changes.row[changes.before == k], minlength=runs.size)
        )
        counts[name] = gains + ((start == k).sum(axis=1) - np.append(0, gains[firsts[1:] - 1]))[runs]
    frame = pd.DataFrame({"run": runs + 1, "time": times} | counts)
    totals = RunTable(frame, records.source, records.tables, sources, notes, [], is_tally=False)
    return NodeHistories(totals, start, changes, is_log)


def _are_steps(strides: Floats) -> bool:
    return bool(np.all(np.abs(strides - np.rint(strides)) < 0.01))


def _check_log(records: NodeRecords, entry: Ints, is_change: Mask, is_inner: Mask, is_whole: Mask) -> None:
    """Rows that repeat most states were written on a grid. Taken for a log, they would hide what happened between."""
    if 2 * np.count_nonzero(is_change & is_inner) < np.count_nonzero(is_inner):
        raise InvalidData(
            f"{records.where(entry[np.argmin(is_whole)])}: not every node is listed once at this time. List every "
            "node at every time, or only the nodes that change, at the times of their changes."
        )


def _check_ties(records: NodeRecords, entry: Ints, is_change: Mask, moment: Ints) -> None:
    is_in_order = np.array_equal(entry, np.argsort(records.run, kind="stable"))
    for k in np.flatnonzero(~differs(moment[is_change]) & (not is_in_order))[:1] if is_change.any() else ():
        raise InvalidData(
            f"{records.where(entry[is_change][k])}: another node changes at the same time, and the rows are not in "
            "order of time, so the order of the events is lost. Write them in their order or with all their digits. "
            "If the simulator works in steps, validate it against model.stepped(dt)."
        )

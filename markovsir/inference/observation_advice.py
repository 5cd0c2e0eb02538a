"""The `observe=` to try, for a table that does not tell the whole state."""

import os
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from markovsir.errors import InvalidData, InvalidModel
from markovsir.files.headings import Columns, words_of
from markovsir.files.runs import is_several
from markovsir.files.tables import DataTable, read_table
from markovsir.models.base import Model
from markovsir.models.interface import epidemic_of, step_of

#: What a column probably is, by the words of its heading. The first that fits is taken.
_GUESSES = {
    "cases": "cumulative cum",
    "new(I)": "new cases case onsets onset incidence reported reports notified notifications infections",
}
#: Times that begin this many times their span from 0 are years or the like, and do not count from the start.
_FAR = 10


def advice_for_unread(model: Model[Any], source: Any, columns: Columns) -> str:
    """For data that could not be read as counts. It is empty unless they lack the compartments or have empty cells."""
    if is_several(source) or (
        isinstance(source, str | os.PathLike) and not os.path.isfile(os.path.expanduser(source))
    ):
        return ""  # A pipe cannot be read again.
    with suppress(InvalidData, InvalidModel):
        names = list(epidemic_of(model).columns)
        table = read_table(source, ["run", "time", *names], columns)
        cells = [table.observed(name, whole=True) for name in names if name in table]
        if not cells or np.isnan(cells).any():
            return advice(model, table)
    return ""


def advice(model: Model[Any], table: DataTable) -> str:
    """Sentences to end an error with, or nothing if no column could be observed."""
    with suppress(InvalidData, InvalidModel):
        known = {name: name for name in epidemic_of(model).totals if name in table}
        if "time" in table and (seen := known or _guessed(model, table)):
            t0 = _t0(model, table, list(known))
            observe = f"ms.Observation({seen!r}, t0={t0!r})" if t0 else repr(seen)
            return (
                f" For counts that do not tell the whole state, say how each column arises from it. Try "
                f"observe={observe}. The model's own start then holds at {'t0' if t0 else 'time 0'}."
            )
    return ""


def _guessed(model: Model[Any], table: DataTable) -> dict[str, str]:
    """The first column of counts whose heading suggests cases, or else the first of all, as a noisy prevalence."""
    epidemic, found = epidemic_of(model), []
    for position, heading in table.unexplained().items():
        with suppress(InvalidData):
            if not np.isnan(table.with_column(heading, position).observed(heading, whole=True)).all():
                found.append(heading)
    for quantity, words in _GUESSES.items() if "I" in epidemic.totals else ():
        for heading in found:
            if set(words_of(heading)) & set(words.split()):
                return {heading: quantity}
    counted = "I" if "I" in epidemic.totals else epidemic.compartments[0]
    return dict.fromkeys(found[:1], f"poisson({counted})")


def _t0(model: Model[Any], table: DataTable, known: list[str]) -> float | str:
    """The first time if its rows can be the model's start, or else one gap earlier. 0 is kept if it will do."""
    epidemic, dates = epidemic_of(model), table.dates("time")
    times = (
        np.array([(each - min(dates)) / timedelta(days=1) for each in dates])
        if dates
        else table.numbers("time")
    )
    first, *later = np.unique(times).tolist()
    if not dates and 0 < first <= _FAR * (later[-1] - first if later else first):
        return 0
    is_start = bool(known) and not epidemic.chain.starts_at_random
    for name in known if is_start else ():
        cells = table.observed(name, whole=True)[times == first]
        is_start &= bool(np.all(np.isnan(cells) | (cells == epidemic.at_start(name))))
    t0 = first - (0 if is_start else later[0] - first if later else float(step_of(model)))
    if dates:
        start: datetime = min(dates) + timedelta(days=t0)
        return str(start).removesuffix(" 00:00:00")
    return int(t0) if float(t0).is_integer() else float(f"{t0:.15g}")

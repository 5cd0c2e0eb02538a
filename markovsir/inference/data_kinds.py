"""Which kind of data a table holds, for the command."""

from typing import Any, NamedTuple

from markovsir.errors import InvalidData
from markovsir.files.headings import Columns
from markovsir.files.model_columns import vocabulary_of
from markovsir.files.runs import RunSource, RunTable
from markovsir.files.tables import is_lack
from markovsir.inference import household_chains, household_tables, trajectories
from markovsir.models.base import Model
from markovsir.models.interface import is_declared, original_of


class Recognised(NamedTuple):
    #: The argument of `fit` that takes this table. A log of events is reported as "counts".
    kind: str
    #: Whether its rows say how many people there are.
    has_people: bool
    #: The table, if it was read as runs.
    runs: RunTable | None = None


def recognise(source: RunSource, model: Model[Any], columns: Columns = None) -> Recognised:
    """Decide from a table's columns which kind of data it holds."""
    counted = vocabulary_of(model).counted
    table = household_tables.read_as(
        source, ["run", "time", *household_tables.NAMES, *household_chains.NAMES, *counted], model, columns
    )
    if table and "chain" in table:
        return Recognised("chains", "susceptible" in table)
    # Households may be dated, and counts may have their new cases beside them.
    if table and "cases" in table and ("time" not in table or "households" in table):
        own = original_of(model)
        starts = ("susceptible", "infected", *(own.initial if is_declared(own) else ()))
        return Recognised("households", any(name in table for name in starts))
    if table and "time" not in table and household_tables.is_of_households(table):
        return Recognised("households", "susceptible" in table)
    try:
        runs = trajectories.read(model, source, columns)
    except InvalidData as error:
        if table and is_lack(error) and not any(name in table for name in ("time", *counted)):
            raise table.lacks(
                "a column for time (counts), for cases (households) or for chain (chains)"
            ) from None
        raise
    is_final = "time" not in runs or (runs.is_first.all() and len(runs) > 1)
    return Recognised("households" if is_final else "counts", False, runs)

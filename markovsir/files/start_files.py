"""A random start in a file: a table with a column for each compartment and one for `probability`."""

import re
from typing import Any

import numpy as np

from markovsir.errors import InvalidData, InvalidModel
from markovsir.files import notation
from markovsir.files.headings import listed
from markovsir.files.tables import DataTable, read_table
from markovsir.models.base import Model
from markovsir.models.interface import epidemic_of
from markovsir.models.start_tables import PROBABILITY

_ROW = re.compile(r"Row (\d+) of the start")


def started_from_file(model: Model[Any], path: str) -> Model[Any]:
    epidemic = epidemic_of(model)
    names = [name for name in epidemic.columns if name not in epidemic.roles.derived]
    table = read_table(path, [*names, PROBABILITY])
    # If a misspelt column were ignored, its compartment would be given the rest of the population.
    if unknown := list(table.unexplained().values()):
        raise InvalidData(
            f"{table.source} has the column {unknown[0]!r}, but the columns of a start must be among "
            f"{listed([PROBABILITY, *names])}."
        )
    if PROBABILITY not in table:
        raise InvalidData(f"{table.source} needs a column {PROBABILITY}, with that of each row.")
    counts = {name: table.counts(name).tolist() for name in names if name in table}
    try:
        return model.starting_from(counts | {PROBABILITY: _probabilities(table)})
    except InvalidModel as error:
        if row := _ROW.match(str(error)):
            raise table.error(int(row[1]), None, f"The row{str(error)[row.end() :]}") from None
        raise InvalidData(f"{table.source}: {error}") from None


def _probabilities(table: DataTable) -> list[Any]:
    """Fractions and decimals are kept as they were typed. The table reads any other form, such as a decimal comma."""
    typed = list(map(notation.scalar, table.text(PROBABILITY)))
    if any(isinstance(each, str) for each in typed):
        typed = table.numbers(PROBABILITY).tolist()
    table.check(PROBABILITY, np.array([0 <= each <= 1 for each in typed]), "from 0 to 1")
    return typed

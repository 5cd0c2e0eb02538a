"""From the columns of a table to the states that they stand for."""

from typing import Any

import numpy as np

from markovsir.arrays import Ints
from markovsir.errors import InvalidData
from markovsir.files.runs import RunTable
from markovsir.inference.observations import in_words
from markovsir.models.base import Model
from markovsir.models.flows import Flows
from markovsir.numbers.linear_algebra import independent


def states_of(table: RunTable, model: Model[Any], flows: Flows) -> Ints:
    """One per column. Columns are sums of places, and so are the totals that the model conserves."""
    given = [name for name in flows.columns if name in table]
    used = [given[k] for k in independent((flows.columns[name] for name in given), flows.conserved)]
    sums = np.array([*flows.conserved, *(flows.columns[name] for name in used)])
    if len(sums) < len(flows.leads):
        raise _undetermined(table, model, flows, given, sums)

    totals = flows.conserved @ flows.places(np.array(model._chain.start))
    values = np.array([*(np.full(len(table), total) for total in totals), *map(table.counts, used)])
    places: Ints = np.rint(np.linalg.solve(sums, values)).astype(np.int64)

    def contradiction(row: int, problem: str) -> InvalidData:
        seen = [f"{name} = {value}" for name, value in zip(used, values[len(totals) :, row], strict=True)]
        return table.error(
            row, None, f"with {in_words([f'population={model.population}', *seen])}, {problem}."
        )

    if (places < 0).any():
        row, place = np.argwhere(places.T < 0)[0]
        name = flows.name(np.eye(len(places), dtype=np.int64)[place])
        problem = f"{name} would be {places[place, row]}. The population must count everybody"
        raise contradiction(row, problem)
    for name in given:
        if name not in used and (differs := flows.columns[name] @ places != table.counts(name)).any():
            row = int(np.argmax(differs))
            raise contradiction(
                row, f"{name} must be {flows.columns[name] @ places[:, row]}, not {table.counts(name)[row]}"
            )
    return places[:-1]


def _undetermined(
    table: RunTable, model: Model[Any], flows: Flows, given: list[str], sums: Ints
) -> InvalidData:
    missing = len(flows.leads) - len(sums)
    useful = [
        name
        for name, places in flows.columns.items()
        if name not in flows.derived and independent([places], sums)
    ]
    needs = (
        f"a column for {in_words(useful, 'or')}"
        if missing == 1
        else f"{missing} more columns, of {in_words(useful)}"
    )
    hidden = [name for name in useful if name not in model._chain.compartments]
    hint = f" {in_words(hidden)} count the people in each stage or group." if hidden else ""
    return InvalidData(
        f"{table.source}: {in_words(given)} cannot determine the state of this {type(model).__name__}, "
        f"and an exact likelihood needs all of it. It needs {needs}.{hint}"
    )

"""From the columns of a table to the states that they stand for."""

from typing import Any

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.chain import Chain
from markovsir.checks import in_words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidData, InvalidModel
from markovsir.files.runs import RunTable
from markovsir.inference.observation_advice import advice
from markovsir.models.base import Model
from markovsir.models.interface import epidemic_of, nodes_of, original_of
from markovsir.numbers.linear_algebra import independent


def states_of(table: RunTable, model: Model[Any]) -> Ints:
    """The state in each row of the table, as one column of the result.

    Each column of the table, and each total that the model conserves, is a sum of compartments. Together they
    give a linear system for the state.
    """
    epidemic = epidemic_of(model)
    chain, conserved = epidemic.plain, _conserved(epidemic)
    given = [name for name in epidemic.columns if name in table]
    used = [given[k] for k in independent((epidemic.columns[name] for name in given), conserved)]
    sums = np.array([*conserved, *(epidemic.columns[name] for name in used)])
    if len(sums) <= epidemic.coordinates:
        raise _undetermined(table, model, given, sums)

    if chain.random_start and np.ptp(conserved @ chain.with_rest(chain.start_states), axis=1).any():
        raise InvalidModel(
            "The model's starts differ in a total that never changes, so its columns would not determine the state. "
            "Fit the model without starting_from."
        )
    totals = conserved @ chain.with_rest(np.array(chain.start))
    values = np.array([*(np.full(len(table), total) for total in totals), *map(table.counts, used)])
    counts: Ints = np.rint(np.linalg.solve(sums, values)).astype(np.int64)

    def contradiction(row: int, problem: str) -> InvalidData:
        seen = [f"{name} = {value}" for name, value in zip(used, values[len(totals) :, row], strict=True)]
        return table.error(
            row, None, f"with {in_words([f'population={model.population}', *seen])}, {problem}."
        )

    if (not chain.is_open and (counts < 0).any()) or (counts[:-1] < 0).any():
        row, compartment = np.argwhere(counts.T < 0)[0]
        name = epidemic.name_of(np.eye(len(counts), dtype=np.int64)[compartment])
        problem = f"{name} would be {counts[compartment, row]}. The population must count everybody"
        raise contradiction(row, problem)
    for name in given:
        if name not in used and (differs := epidemic.columns[name] @ counts != table.counts(name)).any():
            row = int(np.argmax(differs))
            raise contradiction(
                row,
                f"{name} must be {epidemic.columns[name] @ counts[:, row]}, not {table.counts(name)[row]}",
            )
    return counts[:-1]


def _conserved(epidemic: Epidemic[Chain]) -> Ints:
    """Totals of the coordinates and of the rest of the population. In an open one, that rest may be any number."""
    if not epidemic.plain.is_open:
        return epidemic.plain.structure.conserved
    everybody = np.ones(epidemic.coordinates + 1, np.int64)
    return np.array([everybody, *[np.append(everybody[1:], 0)] * epidemic.keeps_population])


def _undetermined(table: RunTable, model: Model[Any], given: list[str], sums: Ints) -> InvalidData:
    epidemic = epidemic_of(model)
    if nodes_of(model):
        return InvalidData(
            f"{table.source}: {in_words(given)} cannot tell who on the graph is infected. Give the totals as counts= "
            "with observe=, such as observe={'I': 'I'}, which sums over the states that could have given them."
        )
    missing = epidemic.coordinates + 1 - len(sums)
    useful = [
        name
        for name, counts in epidemic.columns.items()
        if name not in epidemic.roles.derived and independent([counts], sums)
    ]
    needs = (
        f"a column for {in_words(useful, 'or')}"
        if missing == 1
        else f"{missing} more columns, of {in_words(useful)}"
    )
    hidden = [name for name in useful if name not in epidemic.compartments]
    hint = f" {in_words(hidden)} count the people in each stage or group." if hidden else ""
    return InvalidData(
        f"{table.source}: {in_words(given)} cannot determine the state of this {type(original_of(model)).__name__}. "
        f"That needs {needs}.{hint}{advice(model, table.table)}"
    )

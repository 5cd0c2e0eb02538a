"""Columns that count several compartments together, or one stage of a compartment.

Each column counts a set of species, and two such sets are either disjoint or nested. So the columns
split the species into groups with known counts. Those groups then serve as the model's compartments.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from markovsir.arrays import Ints, Mask
from markovsir.chains.stepped_chain import reactions_of
from markovsir.errors import InvalidData
from markovsir.files.runs import RunTable
from markovsir.models.base import Model
from markovsir.models.interface import epidemic_of

#: The names of the species in each group.
Groups: TypeAlias = Mapping[str, tuple[str, ...]]


class Grouped(NamedTuple):
    #: The groups, or None if they are the model's own compartments.
    groups: Groups | None
    #: The counts of those groups that the columns determine.
    counts: dict[str, Ints]
    #: A sentence on each total that does not agree with its parts.
    contradictions: list[str]
    notes: list[str]


def grouped(model: Model[Any], table: RunTable) -> Grouped:
    epidemic = epidemic_of(model)
    columns, derived = epidemic.columns, epidemic.roles.derived
    counts = {name: table.counts(name) for name in columns if name in table}
    if not (others := [name for name in counts if name not in epidemic.compartments]):
        return Grouped(None, counts, [], [])
    if reactions_of(epidemic.chain) is None:
        left_out = ", ".join(f"{table.table.columns[name]!r}: None" for name in others)
        raise InvalidData(
            f"{table.source}: the counts by cohort or by group cannot be tested. Give their totals S and I, and "
            f"leave the others out with columns={{{left_out}}}."
        )

    species = epidemic.roles.species
    sets = {name: frozenset(np.flatnonzero(members).tolist()) for name, members in columns.items()}
    names = {members: name for name, members in reversed(sets.items()) if members}
    told: dict[frozenset[int], Ints] = {}
    contradictions = []
    for name in sorted(counts, key=lambda name: len(sets[name])):
        parts = [members for members in told if members <= sets[name]]
        rest, count = sets[name].difference(*parts), counts[name] - sum(told[members] for members in parts)
        if (is_wrong := count < 0 if rest else count != 0).any():
            contradictions.append(_contradiction(table, name, is_wrong, count))
        if rest:
            told[rest] = np.maximum(count, 0)
    # Species that no column counts are grouped by their named total or compartment, so that the population may
    # determine their count.
    partition = list(told)
    for members in [*(sets[name] for name in derived), *(sets[name] for name in epidemic.compartments)]:
        if rest := members.difference(*partition):
            partition.append(rest)

    def named(members: frozenset[int]) -> str:
        return names.get(members) or " + ".join(species[k] for k in sorted(members))

    groups = {
        named(members): tuple(species[k] for k in sorted(members)) for members in sorted(partition, key=min)
    }
    totals = [
        f"{name} as {' + '.join(species[k] for k in sorted(sets[name]))}"
        for name in others
        if name in derived
    ]
    return Grouped(
        None if tuple(groups) == epidemic.compartments else groups,
        {name: count for name in groups for members, count in told.items() if named(members) == name},
        contradictions,
        [f"Took {', '.join(totals)}."] if totals else [],
    )


def _contradiction(table: RunTable, name: str, is_wrong: Mask, excess: Ints) -> str:
    row = int(np.argmax(is_wrong))
    total = table.counts(name)[row]
    return f"{table.where(row, name)}: {name} is {total}, but its parts add up to {total - excess[row]}."

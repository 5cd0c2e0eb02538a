"""Places for the nodes of a directed graph, such that most edges lead from left to right (Sugiyama's method)."""

from collections.abc import Sequence

import numpy as np

from markovsir.arrays import Floats, Ints


def layered(size: int, edges: Sequence[tuple[int, int]]) -> tuple[Ints, Floats]:
    """The column and the row of each node. Rows in one column are at least 1 apart."""
    forward = _without_cycles(size, edges)
    columns = np.zeros(size, np.int64)
    for _ in range(size):
        for source, target in forward:
            columns[target] = max(columns[target], columns[source] + 1)
    rows = np.zeros(size)
    for column in range(columns.max() + 1):
        members = np.flatnonzero(columns == column)
        wanted = np.array([np.mean([rows[a] for a, b in forward if b == node] or [0]) for node in members])
        order = np.argsort(wanted, kind="stable")
        rows[members[order]] = _spread(wanted[order])
    return columns, rows


def _without_cycles(size: int, edges: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """Edges are taken in the order in which a search from the first node meets them, unless they close a cycle."""
    found: list[int] = []
    for root in range(size):
        waiting = [root]
        for node in waiting:
            if node not in found:
                found.append(node)
                waiting += [target for source, target in edges if source == node]
    leads, kept = np.eye(size, dtype=bool), []
    for source, target in sorted(edges, key=lambda edge: found.index(edge[0])):
        if not leads[target, source]:
            leads[leads[:, source]] |= leads[target]
            kept.append((source, target))
    return kept


def _spread(wanted: Floats) -> Floats:
    """The nearest places that are in the same order and 1 apart."""
    from scipy.optimize import isotonic_regression

    steps = np.arange(wanted.size)
    return np.asarray(isotonic_regression(wanted - steps).x + steps)

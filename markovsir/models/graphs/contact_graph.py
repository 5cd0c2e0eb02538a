"""A contact graph, read from any of the forms in which users give one."""

import hashlib
import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints, Mask
from markovsir.errors import InvalidModel, warn
from markovsir.numbers.arithmetic import as_typed
from markovsir.runtime.thread_safety import cached_property

_FORMS = "a NetworkX graph, a square array, or a list of edges such as [(0, 1), (1, 2)]"
#: An edge in a list has at most two nodes and a weight.
_LONGEST_EDGE = 3


@dataclass(frozen=True, eq=False, repr=False)
class ContactGraph:
    """Each edge has a direction and a weight above 0. None is a loop, and none is repeated."""

    nodes: tuple[Hashable, ...]
    #: For each edge, in rising order: the positions of the node that infects and of the node that is infected.
    sources: Ints
    targets: Ints
    #: For each edge, the position of its weight among the distinct `weights`, which are Fractions or symbols.
    kinds: Ints
    weights: tuple[Fraction, ...]
    #: For each edge, whether it was given before its reverse. That changes no answer, but a diagnosis uses it.
    is_as_listed: Mask

    @staticmethod
    def of(nodes: Iterable[Hashable], edges: Mapping[tuple[int, int], Fraction]) -> "ContactGraph":
        kept = sorted(ends for ends, weight in edges.items() if ends[0] != ends[1] and weight != 0)
        weights: dict[Fraction, int] = {}
        kinds = [weights.setdefault(edges[ends], len(weights)) for ends in kept]
        sources, targets = np.array(kept, np.int64).reshape(-1, 2).T.copy()
        places = {ends: k for k, ends in enumerate(edges)}
        is_first = np.array([places[ends] < places.get(ends[::-1], len(places)) for ends in kept], bool)
        return ContactGraph(
            tuple(nodes), sources, targets, np.array(kinds, np.int64), tuple(weights), is_first
        )

    @cached_property
    def edges(self) -> list[tuple[Hashable, Hashable, Fraction]]:
        """The node that infects, the node that is infected, and the weight."""
        rows = zip(self.sources.tolist(), self.targets.tolist(), self.kinds.tolist(), strict=True)
        return [(self.nodes[source], self.nodes[target], self.weights[kind]) for source, target, kind in rows]

    @cached_property
    def is_directed(self) -> bool:
        """Whether some edge has no reverse of the same weight."""
        order = np.lexsort((self.sources, self.targets))
        pairs = (self.sources, self.targets), (self.targets, self.sources), (self.kinds, self.kinds)
        return not all(np.array_equal(own, reverse[order]) for own, reverse in pairs)

    @cached_property
    def digest(self) -> str:
        """It tells the edges and their weights, by the positions of their nodes."""
        numbers = np.array([self.sources, self.targets, self.kinds], "<i8").tobytes()
        return hashlib.sha256(numbers + ",".join(map(str, self.weights)).encode()).hexdigest()

    def with_edges(self, edges: Iterable[tuple[Hashable, Hashable, Any]]) -> "ContactGraph":
        """The same nodes with other `edges`."""
        return _from_edges(list(self.nodes), edges, is_directed=True)[0]

    def positions(self, argument: str, nodes: Any) -> tuple[int, ...]:
        """The positions of some distinct nodes, in rising order."""
        known = {node: k for k, node in enumerate(self.nodes)}
        if isinstance(nodes, str | bytes | Mapping) or not isinstance(nodes, Iterable):
            example = nodes if isinstance(nodes, Hashable) and nodes in known else self.nodes[0]
            raise InvalidModel(
                f"{argument} must be a list of nodes, such as [{checks.shown(example)}], not {checks.shown(nodes)}."
            )
        found: set[int] = set()
        for node in nodes:
            if isinstance(node, bool | np.bool_) and not any(isinstance(each, bool) for each in known):
                raise InvalidModel(f"{argument} must list the nodes themselves, not True or False for each.")
            if (position := known.get(_label(node))) is None:
                raise InvalidModel(
                    f"{argument} has {checks.shown(node)}, which is no node of the graph. Its nodes are "
                    f"{checks.shown(list(self.nodes))}."
                )
            if position in found:
                raise InvalidModel(f"{argument} has the node {checks.shown(node)} twice. Name each once.")
            found.add(position)
        return tuple(sorted(found))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ContactGraph) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        count = self.sources.size // (1 if self.is_directed else 2)
        kind = "weighted " * any(weight != 1 for weight in self.weights) + "directed " * self.is_directed
        size = len(self.nodes)
        return f"<{size} node{'s' * (size != 1)}, {count} {kind}edge{'s' * (count != 1)}>"

    @property
    def _identity(self) -> tuple[object, ...]:
        """Labels such as 1 and 1.0 are equal, but are shown differently."""
        return self.digest, self.weights, self.nodes, tuple(map(type, self.nodes))


def contact_graph(graph: Any, population: int) -> ContactGraph:
    """A copy that the caller cannot change later. It must have one node for each person."""
    hint = ""
    if isinstance(graph, ContactGraph):
        found = graph
    elif hasattr(graph, "is_directed") and hasattr(graph, "adj"):
        edges = graph.edges(data="weight", default=1)
        found = _from_edges(list(graph.nodes), edges, is_directed=graph.is_directed())[0]
    elif hasattr(graph, "columns") and hasattr(graph, "iloc"):
        found = _from_table(graph)
    elif isinstance(graph, np.ndarray) or hasattr(graph, "tocoo"):
        found = _from_array(graph)
    elif isinstance(graph, str | bytes | Mapping) and not hasattr(graph, "data"):
        raise InvalidModel(f"graph must be {_FORMS}, not {checks.shown(graph)}.")
    elif hasattr(graph, "is_Matrix"):
        found = _from_array(np.array(graph.tolist(), object))
    elif not isinstance(graph, Iterable):
        raise InvalidModel(f"graph must be {_FORMS}, not {checks.shown(graph)}.")
    elif _is_square(rows := list(graph), population):
        found = _from_array(np.array(rows, object))
    else:
        found, hint = (
            from_edge_list(rows),
            " In a list of edges, give a node that has none by itself, as (node,).",
        )
    if (size := len(found.nodes)) != population:
        raise InvalidModel(
            f"The graph has {size} node{'s' * (size != 1)}, but the model has population={population}, and there is "
            f"one person on each node.{f' Give the model population={size}.' * (size > 0)}{hint * (size < population)}"
        )
    return found


def _is_square(rows: list[Any], population: int) -> bool:
    """Whether the rows are those of an array. Two or three short rows could be edges too."""
    if not rows or not all(
        isinstance(row, list | tuple | np.ndarray) and len(row) == len(rows) for row in rows
    ):
        return False
    if len(rows) > _LONGEST_EDGE:
        return True
    if len(rows) != population or any(isinstance(each, str | tuple) for row in rows for each in row[:2]):
        return False
    # As edges, rows with 0 on the diagonal would repeat an edge or have the weight 0.
    if all(np.ndim(row[k]) == 0 and row[k] == 0 for k, row in enumerate(rows)):
        return True
    if all(isinstance(row, tuple) for row in rows):
        return False
    raise InvalidModel(
        f"graph={checks.shown(rows)} could be an array or a list of edges. Give an array as numpy.array(graph), "
        "or write each edge as a tuple, such as (0, 1)."
    )


def from_edge_list(rows: list[Any], *, is_directed: bool = False) -> ContactGraph:
    """Nodes that are all whole numbers are sorted. Others are in the order in which they first appear."""
    nodes: dict[Hashable, None] = {}
    edges = []
    for number, row in enumerate(rows):
        if not (isinstance(row, list | tuple | np.ndarray) and 1 <= len(row) <= _LONGEST_EDGE):
            raise InvalidModel(
                f"Edge {number} of the graph must be (node, node) or (node, node, weight), not {checks.shown(row)}."
            )
        nodes |= dict.fromkeys(ends := [_label(each) for each in row[:2]])
        weight = row[2] if len(row) == _LONGEST_EDGE else 1
        if len(ends) == 2:
            edges.append((*ends, weight.get("weight", 1) if isinstance(weight, Mapping) else weight))
    in_order: list[Any] = list(nodes)
    if all(isinstance(node, numbers.Integral) for node in in_order):
        in_order.sort()
    graph, repeated = _from_edges(in_order, edges, is_directed=is_directed)
    if repeated:
        warn(
            f"The edge {checks.shown(repeated)} is listed more than once, so its weights are added up."
            + " An edge in a list goes both ways, and need be listed only once." * (not is_directed)
        )
    return graph


def _from_edges(
    nodes: list[Hashable], edges: Iterable[tuple[Any, ...]], *, is_directed: bool
) -> tuple[ContactGraph, tuple[Hashable, Hashable] | None]:
    """The graph, and an edge that is repeated if any is."""
    positions, repeated = {node: k for k, node in enumerate(nodes)}, None
    weights: dict[tuple[int, int], Fraction] = {}
    for source, target, given in edges:
        weight, ends = _weight(source, target, given), (positions[source], positions[target])
        if ends in weights and ends[0] != ends[1]:
            weight, repeated = weights[ends] + weight, (source, target)
        weights[ends] = weights[ends if is_directed else ends[::-1]] = weight
    return ContactGraph.of(map(_label, nodes), weights), repeated


def _from_table(table: Any) -> ContactGraph:
    """A DataFrame is an array whose rows and columns are named after the nodes."""
    nodes = [_label(node) for node in table.index]
    if len(set(nodes)) != len(nodes) or len(nodes) != table.shape[1] or set(nodes) != set(table.columns):
        raise InvalidModel(
            "As a DataFrame, a graph is an array with each node once in the index and once in the columns. For a "
            "table with an edge in each row, give list(table.itertuples(index=False))."
        )
    return _from_array(table[table.index].to_numpy(), nodes)


def _from_array(array: Any, nodes: list[Hashable] | None = None) -> ContactGraph:
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise InvalidModel(
            f"As an array, a graph must be square, with a row and a column for each node, but its shape is "
            f"{array.shape}. If each row is an edge, give list(map(tuple, graph))."
        )
    nodes = nodes or list(range(array.shape[0]))
    if hasattr(array, "tocoo"):
        (array := array.tocoo(copy=True)).sum_duplicates()
        sources, targets, values = array.row, array.col, array.data
    else:
        sources, targets = np.nonzero((array := np.asarray(array)) != 0)
        values = array[sources, targets]
    if values.dtype.kind not in "biuf":
        edges = zip(map(nodes.__getitem__, sources), map(nodes.__getitem__, targets), values, strict=True)
        return _from_edges(nodes, edges, is_directed=True)[0]
    for k in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1]:
        _weight(nodes[sources[k]], nodes[targets[k]], values[k])
    kept = np.flatnonzero((sources != targets) & (values != 0))
    kept = kept[np.lexsort((targets[kept], sources[kept]))]
    distinct, first, kinds = np.unique(values[kept], return_index=True, return_inverse=True)
    # The weights are numbered as they first appear, so that equal graphs are stored alike.
    order = np.argsort(first)
    weights = tuple(
        as_typed(each if isinstance(each, float) else int(each)) for each in distinct[order].tolist()
    )
    ends = sources[kept].astype(np.int64), targets[kept].astype(np.int64)
    return ContactGraph(tuple(nodes), *ends, np.argsort(order)[kinds], weights, ends[0] < ends[1])


def _weight(source: Hashable, target: Hashable, given: Any) -> Fraction:
    if isinstance(given, bool | np.bool_):
        given = int(given)
    if type(given) is int and given >= 0:
        return as_typed(given)
    name = f"The weight of the edge from {checks.shown(source)} to {checks.shown(target)}"
    return as_typed(checks.non_negative(name, given, symbols=True))


def _label(node: Any) -> Hashable:
    node = node.item() if isinstance(node, np.number | np.str_) else node
    try:
        hash(node)
    except TypeError:
        raise InvalidModel(
            f"{checks.shown(node)} cannot name a node. Use a number, text, a tuple, or another value that can be the "
            "key of a dict."
        ) from None
    if node is None or node != node:
        raise InvalidModel(f"{node} cannot name a node. Give each edge both of its ends.")
    return node  # type: ignore[no-any-return]

"""A graph in a file, or in a model file: a list of edges, each with two nodes and perhaps a weight."""

import csv
import os
import re
from collections.abc import Hashable, Iterator
from typing import Any

from markovsir import checks
from markovsir.errors import InvalidData, InvalidModel
from markovsir.files import notation
from markovsir.files.decoding import Unreadable, text_in
from markovsir.models.base import Model
from markovsir.models.continuous import ContinuousModel
from markovsir.models.graphs.contact_graph import from_edge_list

#: The arguments of `on_listed_graph`, as keys of a model file.
GRAPH_KEYS = ("graph", "infected_nodes", "directed")
_LARGEST_FILE = 10**8
#: The pairs of headings that mark a first line as no edge.
_HEADINGS = {("source", "target"), ("from", "to"), ("node1", "node2")}
_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d{0,17}")
#: NetworkX writes the attributes of an edge after its nodes, as a dict.
_ATTRIBUTES, _WEIGHT = re.compile(r"\s*\{.*\}$"), re.compile(r"""['"]weight['"]: *(?:np\.\w+\()?([^,})]+)""")


def on_listed_graph(
    model: Model[Any], graph: Any, infected_nodes: Any = None, directed: Any = None
) -> Model[Any]:
    """`graph` is a path, or a list of edges. `infected_nodes` is a list, or text with commas between the nodes."""
    if not isinstance(model, ContinuousModel):
        raise InvalidModel(f"{type(model).__name__} takes no graph. That is for sir, seir, si and sis.")
    if isinstance(infected_nodes, str):
        infected_nodes = [each.strip() for each in infected_nodes.split(",")]
    elif isinstance(infected_nodes, int):
        infected_nodes = [infected_nodes]
    if isinstance(infected_nodes, list):
        infected_nodes = list(map(_node, infected_nodes))
    is_directed, hint = directed is not None and checks.flag("directed", directed), ""
    if isinstance(graph, str | os.PathLike):
        graph = from_edge_list(list(_edges_in(os.path.expanduser(graph))), is_directed=is_directed)
        hint = (
            " A node without edges has a line to itself. A line of headings must be source,target or from,to."
        )
    elif isinstance(graph, list):
        edges = [(*map(_node, row[:2]), *row[2:]) if isinstance(row, list | tuple) else row for row in graph]
        graph, hint = from_edge_list(edges, is_directed=is_directed), " List a node without edges as [node]."
    elif is_directed:
        raise InvalidModel(
            "directed is for a list of edges. An array or a NetworkX graph has its own directions."
        )
    try:
        return model.on_graph(graph, infected_nodes)
    except InvalidModel as error:
        raise InvalidModel(f"{error}{hint * str(error).startswith('The graph has')}") from None


def _edges_in(path: str) -> Iterator[tuple[Any, ...]]:
    try:
        text = text_in(path, _LARGEST_FILE)
    except Unreadable as problem:
        raise InvalidData(f"{path} {problem}") from None
    lines = [(k, line.strip()) for k, line in enumerate(text.splitlines(), 1)]
    lines = [(k, line) for k, line in lines if line and not line.startswith(("#", "%"))]
    bare = [_ATTRIBUTES.sub("", line) for _, line in lines]
    separator = next((mark for mark in "\t;," if any(mark in line for line in bare)), " ")
    for (number, line), rest in zip(lines, bare, strict=True):
        try:
            cells = [
                cell.strip() for cell in next(csv.reader([rest], delimiter=separator, skipinitialspace=True))
            ]
        except csv.Error as error:
            raise InvalidData(f"{path}, line {number}: {error}.") from None
        cells += _WEIGHT.findall(line[len(rest) :])
        while cells and not cells[-1]:
            cells.pop()
        if number == lines[0][0] and tuple(cell.lower() for cell in cells[:2]) in _HEADINGS:
            if [cell.lower() for cell in cells[2:]] not in ([], ["weight"]):
                raise InvalidData(
                    f"{path}, line {number}: the only column beside the two nodes may be weight, not "
                    f"{checks.shown(', '.join(cells[2:]))}."
                )
        elif len(cells) > 3 or not all(cells):
            raise InvalidData(
                f"{path}, line {number}: an edge is two nodes and perhaps a weight, such as 0,1 or 0,1,0.5, not "
                f"{checks.shown(line)}."
            )
        elif cells:
            try:
                weight = [checks.non_negative("the weight", notation.scalar(each)) for each in cells[2:]]
            except InvalidModel as error:
                raise InvalidData(f"{path}, line {number}: {error}") from None
            yield (*map(_node, cells[:2]), *weight)


def _node(label: Any) -> Hashable:
    """Text cannot tell 1 from "1", so both are the number."""
    node: Hashable = int(label) if isinstance(label, str) and _WHOLE_NUMBER.fullmatch(label) else label
    return node

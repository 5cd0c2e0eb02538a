"""The classes of alike nodes.

Two nodes are alike if exchanging them leaves the graph as it is. The numbers in each class and compartment then form a
Markov chain by themselves, and the nodes of a class are equally likely to be in any compartment.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from markovsir.arrays import Ints
from markovsir.errors import TooLarge
from markovsir.models.graphs.contact_graph import ContactGraph

#: The most classes times species in each. The tables of a reaction network grow as the square of this.
_MOST_SPECIES = 1000


@dataclass(frozen=True, eq=False)
class NodeClasses:
    #: The class of each node. Classes are numbered in the order of their first nodes.
    of_node: Ints
    sizes: tuple[int, ...]
    #: Such as "0" or "1, 2, … 7".
    names: tuple[str, ...]
    #: For each class, the weight with which a node of each class infects another node in it, where that is not 0.
    infectors: tuple[dict[int, Fraction], ...]


@lru_cache(16)
def classes_of(graph: ContactGraph, apart: tuple[int, ...], species: int) -> NodeClasses:
    """The nodes at the positions `apart` share no class with the others. Each class will need so many species."""
    size, most = len(graph.nodes), max(_MOST_SPECIES // species, 1)
    is_apart, of_node = np.isin(np.arange(size), apart), np.full(size, -1)
    members: list[Ints] = []
    while (of_node < 0).any():
        if len(members) == most:
            raise TooLarge(
                f"The graph is too large: it has more than {most} classes of nodes, where the nodes of a class have "
                f"the same neighbours and weights. Each class multiplies the number of states by up to {species} or "
                "more. Try a graph of about 12 nodes, or one with many alike nodes, such as a star or linked "
                "households."
            )
        first = int((of_node < 0).argmax())
        is_alike = (is_apart == is_apart[first]) & _is_alike(graph, first)
        of_node[is_alike] = len(members)
        members.append(np.flatnonzero(is_alike))
    infectors: list[dict[int, Fraction]] = [{} for _ in members]
    pairs = of_node[graph.sources] * len(members) + of_node[graph.targets]
    for pair, edge in zip(*(each.tolist() for each in np.unique(pairs, return_index=True)), strict=True):
        infectors[pair % len(members)][pair // len(members)] = graph.weights[graph.kinds[edge]]
    names = tuple(_name(graph, each) for each in members)
    return NodeClasses(of_node, tuple(each.size for each in members), names, tuple(infectors))


def _is_alike(graph: ContactGraph, node: int) -> Ints:
    """For each node, whether it has the same edges as this one to and from all others, and one weight between them."""
    size = len(graph.nodes)
    is_alike, rows = np.ones(size, bool), []
    for own, other in (graph.sources, graph.targets), (graph.targets, graph.sources):
        row = np.full(size, -1)
        row[other[own == node]] = graph.kinds[own == node]
        degrees = np.bincount(own, minlength=size)
        is_alike &= degrees == degrees[node]
        is_alike[own[(other != node) & (row[other] != graph.kinds)]] = False
        rows.append(row)
    return np.asarray(is_alike & (rows[0] == rows[1]))


def _name(graph: ContactGraph, members: Ints) -> str:
    labels = [repr(graph.nodes[k]) for k in (members if members.size <= 3 else members[[0, 1, -1]])]
    return ", ".join(labels) if members.size <= 3 else f"{labels[0]}, {labels[1]}, … {labels[2]}"

"""The reaction network of a model on a graph. It has each species and each reaction of the model once for each class.

With m species in the model, the species k of the class c has the number m c + k.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache

from markovsir.chains.reactions import Reaction, ReactionNetwork
from markovsir.epidemic.roles import Members, Roles
from markovsir.errors import InvalidModel
from markovsir.expressions.polynomials import Polynomial
from markovsir.expressions.trees import Expression, product, total
from markovsir.models.graphs.classes import NodeClasses


@lru_cache(16)
def shape_on(classes: NodeClasses, network: ReactionNetwork, roles: Roles) -> tuple[ReactionNetwork, Roles]:
    """The network and its roles, whose compartments are totals over the classes."""
    size = len(network.species)
    species = tuple(f"{each}[{name}]" for name in classes.names for each in network.species)
    reactions = []
    for number, name in enumerate(classes.names):
        for reaction, polynomial in zip(network.reactions, network.polynomials, strict=True):
            _check_pairwise(reaction, polynomial)
            assert polynomial is not None
            source, target = size * number + reaction.source, size * number + reaction.target
            terms = list(_hazards(polynomial, reaction.source, classes.infectors[number], size))
            rate = product(source, total(*terms) if terms else Fraction(0))
            reactions.append(Reaction((source,), (target,), rate, f"{reaction.label} at {name}"))

    def everywhere(members: Members) -> Members:
        return tuple(first + k for first in range(0, len(species), size) for k in members)

    on_graph = ReactionNetwork(species, tuple(reactions))
    compartments = {name: everywhere(members) for name, members in roles.compartments.items()}
    return on_graph, Roles(
        species, on_graph.moves, compartments, everywhere(roles.susceptible), everywhere(roles.infected)
    )


def _hazards(
    polynomial: Polynomial, source: int, infectors: dict[int, Fraction], size: int
) -> Iterator[Expression]:
    """The terms of one person's rate. Where it depends on other people, they are the person's neighbours."""
    for monomial, coefficient in polynomial.items():
        others = [k for k in monomial if k != source]
        if not others:
            yield coefficient
        elif infectors:
            counts = {size * number + others[0]: weight for number, weight in infectors.items()}
            yield product(coefficient, total(*(k if w == 1 else product(w, k) for k, w in counts.items())))


def _check_pairwise(reaction: Reaction, polynomial: Polynomial | None) -> None:
    if not polynomial or any(len(each) > 2 or each.count(reaction.source) != 1 for each in polynomial):
        raise InvalidModel(
            f"{reaction.label} is no sum of rates for each person and each pair, so it has no meaning on a graph."
        )

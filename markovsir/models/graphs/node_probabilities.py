"""The probability that each node has been infected, or is in a compartment."""

import copy
from collections.abc import Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints
from markovsir.chains.chain import Chain, Hidden
from markovsir.chains.quantities import Quantity
from markovsir.chains.starts import Start
from markovsir.epidemic.epidemic import Epidemic
from markovsir.epidemic.roles import Members
from markovsir.epidemic.words import CASES
from markovsir.errors import InvalidModel
from markovsir.models.graphs.classes import NodeClasses
from markovsir.results.transient import Transient

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def by_class(epidemic: Epidemic[Chain], classes: NodeClasses, of: str) -> Epidemic[Chain]:
    """The epidemic whose totals are the numbers that `of` counts in each class, under the classes' numbers."""
    roles, chain = epidemic.roles, epidemic.chain
    size, count = len(roles.species) // len(classes.sizes), len(classes.sizes)

    def in_each_class(members: Members) -> list[Quantity]:
        return [epidemic.people_in(tuple(k for k in members if k // size == c)) for c in range(count)]

    if checks.choice("of", of, [CASES, *roles.totals]) != CASES:
        totals = in_each_class(roles.totals[of])
    elif roles.case_weights is None:
        raise InvalidModel(
            "In this model the infected become susceptible again, so the state does not tell who has been a case. "
            "Ask for node_probabilities(times, of='I'), the probability of being infected at those times."
        )
    else:
        others = tuple(k for k in range(size * count) if k not in roles.susceptible)
        immune = in_each_class(tuple(k for k in others if k not in roles.infected))
        chain, totals = _without_immune(epidemic, in_each_class(others), immune)
    split = copy.copy(epidemic.on(chain))
    split.totals = {str(c): Quantity(each.weights, each.constant, str(c)) for c, each in enumerate(totals)}
    return split


def _without_immune(
    epidemic: Epidemic[Chain], totals: list[Quantity], immune: list[Quantity]
) -> tuple[Chain, list[Quantity]]:
    """Those who are immune at the start are no cases. A hidden coordinate keeps their number in each class."""
    chain = epidemic.chain
    start = chain.start_distribution.with_cases()
    if isinstance(start.cases, np.ndarray):
        if (start.cases != sum(each.of(start.states) for each in totals)).any():
            raise InvalidModel(
                "This start does not tell which of the recovered were cases, and which were immune from the "
                "beginning. Ask for node_probabilities(of='S'), the probability of escaping both."
            )
        return chain, totals
    for c, removed in enumerate(immune):
        if removed.of(start.states).any():
            extended = chain.start_distribution.extended(partial(_values, removed))
            chain = chain.started_from(extended, Hidden(f"immune in class {c}"))
            weights = np.zeros(len(chain.start), int)
            weights[: len(totals[c].weights)], weights[-1] = totals[c].weights, -1
            totals[c] = Quantity(tuple(weights.tolist()), totals[c].constant)
    return chain, totals


def _values(quantity: Quantity, start: Start) -> Ints:
    return quantity.of(start.states)


def as_table(
    state: Transient, nodes: Sequence[Hashable], classes: NodeClasses, of: str
) -> "Series[Any] | DataFrame":
    """A node's probability is the mean number in its class, over the size of the class."""
    import pandas as pd

    shares = np.array([state.mean(str(c)) / size for c, size in enumerate(classes.sizes)])[classes.of_node]
    index = pd.Index(list(nodes), name="node", tupleize_cols=False)
    table: Series[Any] | DataFrame
    if shares.ndim == 1:
        table = pd.Series(shares, index, name=of)
    else:
        table = pd.DataFrame(shares.T, pd.Index(state.times, name="time"), index)
    # A share is between 0 and 1, so its mean is no further off than the probability of an event can be.
    table.attrs.update(state.accuracy()._asdict().items())
    return table

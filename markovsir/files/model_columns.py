"""The columns of counts that a model can use."""

from typing import Any, NamedTuple

from markovsir.models.base import Model
from markovsir.models.interface import adjustable, epidemic_of


class Vocabulary(NamedTuple):
    #: Compartments, their totals, and the stages or groups in them.
    counted: tuple[str, ...] = ("S", "E", "I", "R")
    #: The columns that are 0 once the epidemic is over.
    emptied: tuple[str, ...] = ("E", "I")
    #: The columns that sum several compartments, under a name that the user did not choose.
    totals: tuple[str, ...] = ()
    #: A column with one of these names must be the same for all runs.
    parameters: tuple[str, ...] = ()


def vocabulary_of(model: Model[Any]) -> Vocabulary:
    epidemic = epidemic_of(model)
    columns, unfinished = epidemic.columns, set(epidemic.roles.unfinished)
    emptied = [
        name for name, weights in columns.items() if weights.any() and set(weights.nonzero()[0]) <= unfinished
    ]
    return Vocabulary(
        tuple(columns), tuple(emptied), tuple(epidemic.roles.derived), ("population", *adjustable(model))
    )

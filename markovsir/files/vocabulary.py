"""The columns of counts that a model can use."""

import math
from typing import Any, NamedTuple

from markovsir.chains.reaction_chain import DeclaredChain
from markovsir.models.base import Model
from markovsir.models.flows import flows_of
from markovsir.models.given import adjustable


class Vocabulary(NamedTuple):
    #: Compartments, their totals, and the stages or groups in them.
    counted: tuple[str, ...] = ("S", "E", "I", "R")
    #: Those that hold nobody once the epidemic is over.
    emptied: tuple[str, ...] = ("E", "I")
    #: Those that stand for several compartments, under a name that the user did not choose.
    totals: tuple[str, ...] = ()
    #: A column with one of these names must be the same for all runs.
    parameters: tuple[str, ...] = ()


def vocabulary_of(model: Model[Any]) -> Vocabulary:
    model = with_finite_chain(model)
    chain, flows = model._chain, flows_of(model)
    if isinstance(chain, DeclaredChain):
        unfinished = set(chain.scheme.unfinished)
        emptied = [name for name, places in flows.columns.items() if set(places.nonzero()[0]) <= unfinished]
    else:
        emptied = ["I" if chain.recovers else "S"]
    return Vocabulary(tuple(flows.columns), tuple(emptied), flows.derived, ("population", *adjustable(model)))


def with_finite_chain(model: Model[Any]) -> Model[Any]:
    """A fixed infectious period has no chain. It has the compartments, start and flows of an exponential one."""
    return model.replace(stages=1) if getattr(model, "stages", 1) == math.inf else model

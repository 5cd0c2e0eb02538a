"""A model's start and condition as the text that a sweep's file keeps, so that it resumes with no others."""

import hashlib
from typing import Any

import numpy as np

from markovsir.chains.starts import Start
from markovsir.models.derived.derivation import Derivation, taken_apart
from markovsir.models.interface import arguments_of, fields_of, nodes_of
from markovsir.results.settings import options_of
from markovsir.results.transient import Transient
from markovsir.sweeps.canonical_text import spelled

#: Every row of the file repeats the start, so a longer text is replaced by its hash.
_LONGEST_START = 500
_DECIMALS = 8


def definition(derivation: Derivation) -> dict[str, str]:
    """It is empty for a model that is not derived, whose files therefore stay as they were."""
    texts = {}
    if derivation.steps:
        texts["stepped"] = spelled(derivation.steps)
    if derivation.start is not None:
        if isinstance(start := derivation.start, Transient):
            text = _state(start)
        else:
            text = _filtered(start) if isinstance(start, Start) else _table(start)
        is_short = len(text) <= _LONGEST_START
        texts["start"] = text if is_short else f"sha256:{hashlib.sha256(text.encode()).hexdigest()}"
    if derivation.condition is not None:
        texts["given"] = derivation.condition
    return texts


def of_graph(model: Any) -> dict[str, str]:
    """No total depends on the labels, whose text may differ between runs. So nodes go by their positions."""
    if (nodes := nodes_of(model)) is None:
        return {}
    texts = {"graph": f"{nodes.graph} sha256:{nodes.graph.digest}"}
    if nodes.infected is not None:
        texts["infected_nodes"] = str(list(nodes.graph.positions("infected", nodes.infected)))
    return texts


def _table(columns: dict[str, Any]) -> str:
    """The order of the rows and of the columns does not matter."""
    rows = (spelled(dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True))
    return f"[{', '.join(sorted(rows))}]"


def _filtered(start: Start) -> str:
    """The start of a forecast. Its probabilities are rounded, since their last digits can differ between machines."""
    chances = np.round(start.probabilities.astype(float), _DECIMALS)
    cases = start.cases if isinstance(start.cases, np.ndarray) else np.zeros(chances.size, int)
    rows = zip(start.states.T.tolist(), cases.tolist(), chances.tolist(), strict=True)
    return f"at {start.time}: {sorted(row for row in rows if row[-1])}"


def _state(state: Transient) -> str:
    """A solved state is named by its question, since the last digits of its floats can differ between machines."""
    model, derivation = taken_apart(state.model)
    defaults = {field.name: spelled(field.default) for field in fields_of(model)}
    changed = {name: value for name, value in arguments_of(model).items() if spelled(value) != defaults[name]}
    asked = {"time": np.ravel(state.times)[0]} | options_of(state)
    return spelled({type(model).__name__: changed} | of_graph(state.model) | definition(derivation) | asked)

"""The formats that hold every digit. Each is given in pieces, so that a long one needs little memory."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from markovsir.arrays import Numbers
from markovsir.cli.number_text import in_full
from markovsir.cli.reports.base import Report
from markovsir.files.escaping import csv_cell, printable

_ROWS_PER_PIECE = 10_000


def as_csv(report: Report) -> Iterator[str]:
    columns = report.columns()
    yield ",".join(map(_cell, columns)) + "\n"
    yield from _lines(columns.values(), ",")


def as_json(report: Report) -> Iterator[str]:
    arrays = report.arrays()
    yield from _json_object({"name": report.name} | report.about() | report.facts() | arrays, "")
    yield "\n"


def as_matrix_market(report: Report) -> Iterator[str]:
    arrays, size = report.arrays(), report.model.states.size
    states, rows, columns, values = map(arrays.pop, ("states", "row", "column", "value"))
    labels = states | arrays
    yield "%%MatrixMarket matrix coordinate real general\n"
    yield f"% {printable(f'{report.name} of {report.model!r}')}\n"
    yield '% Rows are "from" and columns are "to". The states are:\n'
    yield f"% index {printable(' '.join(labels))}\n"
    yield from _lines([np.arange(1, size + 1), *labels.values()], " ", "% ")
    yield f"{size} {size} {values.size}\n"
    yield from _lines([rows + 1, columns + 1, values], " ")


def _lines(columns: Iterable[Numbers], separator: str, prefix: str = "") -> Iterator[str]:
    for pieces in zip(*map(_pieces, columns), strict=True):
        cells = (map(repr if piece.dtype.kind in "iuf" else _cell, piece.tolist()) for piece in pieces)
        yield "".join(f"{prefix}{separator.join(row)}\n" for row in zip(*cells, strict=True))


def _pieces(array: Numbers) -> Iterator[Numbers]:
    return (array[start : start + _ROWS_PER_PIECE] for start in range(0, len(array), _ROWS_PER_PIECE))


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return csv_cell(value)
    return "" if value is None else str(_plain(value))


def _json_object(members: Mapping[str, Any], indent: str) -> Iterator[str]:
    """One member to a line."""
    yield "{"
    for position, (name, value) in enumerate(members.items()):
        yield f"{',' if position else ''}\n{indent}  {json.dumps(str(name))}: "
        if isinstance(value, Mapping):
            yield from _json_object(value, f"{indent}  ")
        elif isinstance(value, np.ndarray):
            yield from _json_array(value)
        elif value and isinstance(value, list) and isinstance(value[0], Mapping):
            yield from (f"{',' if k else '['}\n{indent}    {_json(row)}" for k, row in enumerate(value))
            yield f"\n{indent}  ]"
        else:
            yield _json(value)
    yield f"\n{indent}}}"


def _json_array(array: Numbers) -> Iterator[str]:
    yield "["
    for position, piece in enumerate(_pieces(array)):
        yield (", " if position else "") + _json(piece.tolist())[1:-1]
    yield "]"


def _json(value: Any) -> str:
    return json.dumps(_plain(value), allow_nan=False, default=_distribution)


def _distribution(frozen: Any) -> dict[str, Any]:
    """As a model file gives it, which is the only way for one to get here."""
    return {"distribution": frozen.dist.name, **frozen.kwds}


def _plain(value: Any) -> Any:
    """Fractions, long decimals and infinities become text, since JSON has no such numbers."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(name): _plain(member) for name, member in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    return in_full(value) if isinstance(value, Fraction | Decimal) else value

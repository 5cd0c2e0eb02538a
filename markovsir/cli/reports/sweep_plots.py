"""The figure of a sweep: its results against one swept value, with a line for each combination of the others."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Floats
from markovsir.cli.number_text import brief
from markovsir.cli.reports.base import Columns

#: A figure has room for so many curves.
MOST_CURVES = 24
_PANELS_PER_ROW, _MOST_IN_LEGEND, _MOST_MARKERS = 3, 10, 40
#: Positive values get a logarithmic axis if their median is below this share of the greatest.
_CROWDED = 0.1


class Curve(NamedTuple):
    #: The label of the y-axis. Curves with the same label can share a panel.
    axis: str
    label: str
    heights: Floats
    is_probability: bool


def figure(labels: Columns, curves: Sequence[Curve], title: str) -> Any:
    """`labels` has the columns that tell the rows apart. A row that failed has NaN, and leaves a gap."""
    import matplotlib.pyplot as plt

    across = _across(labels)
    lines = _lines(labels, across)
    # Colour tells the lines apart if there are several, and otherwise the curves.
    panels: dict[tuple[str, str], list[Curve]] = {}
    for curve in curves:
        panels.setdefault((curve.axis, curve.label if len(lines) > 1 else ""), []).append(curve)
    columns = 2 if len(panels) == 4 else min(len(panels), _PANELS_PER_ROW)
    rows, width = math.ceil(len(panels) / columns), max(7, 4.2 * columns)
    whole = plt.figure(figsize=(width + 1.5 * (len(lines) > 1), 0.6 + 3.4 * rows), layout="constrained")
    whole.suptitle(textwrap.fill(title, round(13 * width), max_lines=4), fontsize="small", parse_math=False)
    for number, ((axis, heading), drawn) in enumerate(panels.items(), 1):
        ax = whole.add_subplot(rows, columns, number)
        places = _places(ax, labels[across])
        for curve in drawn:
            _draw(ax, places, curve, lines)
        ax.set_xlabel(across, parse_math=False)
        ax.set_ylabel(axis, parse_math=False)
        ax.set_title(heading, fontsize="medium", parse_math=False)
        if drawn[0].is_probability:
            ax.set_ylim(bottom=0)
        if len(lines) == 1:
            ax.legend()
    if len(lines) > 1:
        named = np.unique(np.linspace(0, len(lines) - 1, _MOST_IN_LEGEND).round().astype(int))
        some = f"{named.size} of {len(lines)} lines" if named.size < len(lines) else None
        whole.legend(handles=[whole.axes[0].lines[k] for k in named], loc="outside right center", title=some)
    return whole


def _draw(ax: Any, places: Floats, curve: Curve, lines: Mapping[str, list[int]]) -> None:
    from matplotlib import colormaps

    for number, (name, rows) in enumerate(lines.items()):
        ordered = np.array(rows)[np.argsort(places[rows])]
        style: dict[str, Any] = {"label": curve.label}
        if len(lines) > 1:
            is_few = len(lines) <= _MOST_IN_LEGEND
            colour = f"C{number}" if is_few else colormaps["viridis"](number / (len(lines) - 1))
            style = {"label": name, "color": colour}
        marker = "o" if len(rows) <= _MOST_MARKERS else "."
        ax.plot(places[ordered], curve.heights[ordered], marker=marker, markersize=3.5, **style)


def _across(labels: Columns) -> str:
    """The x-axis is the time of a course, or else the numeric column with the most values."""

    def merit(name: str) -> tuple[bool, bool, int]:
        count = len(set(labels[name]))
        return count > 1 and name == "time", count > 1 and _is_numeric(labels[name]), count

    return max(labels, key=merit)


def _lines(labels: Columns, across: str) -> dict[str, list[int]]:
    """The rows of each line, by its name. A column that changes together with the x-axis makes no lines."""
    steps = len(set(labels[across]))
    others = [name for name in labels if len(set(zip(labels[across], labels[name], strict=True))) > steps]
    lines: dict[str, list[int]] = {}
    for row in range(len(labels[across])):
        lines.setdefault(", ".join(f"{name} = {labels[name][row]}" for name in others), []).append(row)
    return lines


def _places(ax: Any, values: Any) -> Floats:
    """The position of each row on the x-axis, which is set up for them."""
    from matplotlib.ticker import MaxNLocator

    if not _is_numeric(values):
        order = {value: place for place, value in enumerate(dict.fromkeys(values))}
        ax.set_xticks(range(len(order)), list(map(brief, order)), parse_math=False)
        return np.array([order[value] for value in values], float)
    places: Floats = values.astype(float)
    if places.min() > 0 and np.median(np.unique(places)) <= _CROWDED * places.max():
        ax.set_xscale("log")
    elif all(isinstance(value, int) for value in values):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    return places


def _is_numeric(values: Any) -> bool:
    return all(isinstance(value, Real) and math.isfinite(value) for value in values)

"""The compartments as boxes, and the reactions as arrows that carry their rates."""

from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from markovsir.descriptions import canvas
from markovsir.descriptions.canvas import Arrow, Label, Node, Rectangle
from markovsir.descriptions.description import Description
from markovsir.descriptions.layers import layered
from markovsir.errors import InvalidModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COMPARTMENTS, _MOST_REACTIONS = 30, 80
_BOX = 0.62


def plot(description: Description, ax: "Axes | None") -> "Axes":
    from markovsir.descriptions.typesetting import Typesetter

    names, tex = description.compartments, Typesetter(description, is_for_plot=True)
    if len(names) > _MOST_COMPARTMENTS or len(description.flows) > _MOST_REACTIONS:
        raise InvalidModel(
            f"A diagram can show {_MOST_COMPARTMENTS} compartments and {_MOST_REACTIONS} reactions, and this model has "
            f"{len(names)} and {len(description.flows)}. Draw a smaller one, or list equations().reactions."
        )
    arrows = []
    for flow in description.flows:
        taken, given = flow.taken - flow.given, flow.given - flow.taken
        moves = list(zip_longest(taken, given))
        # A reaction that does more than move one person is named on each of its arrows.
        is_plain = max(taken.total(), given.total()) == 1
        label = (
            tex.rate(flow)
            if is_plain
            else r" \to ".join(tex.sides(flow)) + r"\mathrm{:}\ \ " + tex.rate(flow)
        )
        parent = next((name for name in flow.taken & flow.given if name not in given), None)
        for source, target in moves:
            is_case = target in description.infected and source not in description.infected
            start = source or parent
            ends = [None if name is None else names.index(name) for name in (start, target)]
            text = Label(f"${label}$", 12, canvas.INFECTION if is_case else canvas.INK)
            arrows.append(Arrow(ends[0], ends[1], text, is_dashed=start != source))
    links = [(a, b, label) for a, b, label, _ in arrows if a is not None and b is not None]
    columns, rows = layered(len(names), [(a, b) for a, b, _ in links])
    labels = [Label(f"${tex.name(name)}$", 17) for name in names]
    sizes = np.array([np.maximum(label.size + 0.26, _BOX) for label in labels])
    lefts = [0.0]
    for column in range(columns.max()):
        between = [each.size[0] for a, b, each in links if {columns[a], columns[b]} == {column, column + 1}]
        widths = sizes[columns == column, 0].max() + sizes[columns == column + 1, 0].max()
        lefts.append(lefts[-1] + widths / 2 + max([0.55, *between]) + 0.45)
    height = 1.9 if len(links) < len(arrows) else 1.35
    is_set = {name for trigger in description.triggers for name in trigger.counts}
    nodes = [
        Node(
            Rectangle(np.array([lefts[column], -height * row]), size),
            label,
            canvas.RED
            if name in description.infected
            else canvas.BLUE
            if name in description.susceptible
            else canvas.GREY,
            {"edgecolor": canvas.TRIGGER, "linewidth": 2.6} if name in is_set else {},
        )
        for name, column, row, size, label in zip(names, columns, rows, sizes, labels, strict=True)
    ]
    width = max(lefts[-1] + 1, 4.5)
    notes = list(description.notes)
    if description.step is not None:
        births = " or the mean number of births" * any(not flow.taken for flow in description.flows)
        notes.insert(0, f"An arrow gives the probability for one person{births} in one step.")
    if any(arrow.is_dashed for arrow in arrows):
        notes.append("A dashed arrow takes nobody from where it starts.")
    caption = [
        *(
            line
            for each in description.triggers
            for line in canvas.wrapped([f"${tex.trigger(each)}$"], width, canvas.TRIGGER)
        ),
        *canvas.wrapped([f"${tex.definition(*each)}$" for each in description.parameters.items()], width),
        *canvas.wrapped(" ".join(notes).split(), width, canvas.GREY[1], " "),
    ]
    return canvas.drawn(nodes, arrows, caption, ax, is_dense=False)

"""Boxes joined by labelled arrows, which keep clear of one another. Lengths are in inches, at the natural size."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from markovsir.arrays import Floats, Mask
from markovsir.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, INFECTION, TRIGGER = "#37474f", "#c62828", "#b26a00"
#: The fill and the outline of a box.
BLUE, RED, GREY = ("#dcebfa", "#1f6fb2"), ("#fde0dd", "#c62828"), ("#eceff1", "#607d8b")

_ALONG = np.linspace(0, 1, 121)[:, None]
#: How far the middle of an arrow may lie to the left of the straight line, in the order of preference.
_BENDS = (0, 0.3, -0.3, 0.55, -0.55, 0.8, -0.8, 1.1, -1.1, 1.5, -1.5)
_CAPTION_POINTS, _LINE_GAP, _MARGIN = 10, 0.09, 0.15


class Label(NamedTuple):
    text: str
    points: float
    colour: str = INK

    @property
    def size(self) -> Floats:
        return np.array(_size(self.text, self.points))


class Rectangle(NamedTuple):
    centre: Floats
    size: Floats

    def holds(self, points: Floats, margin: float = 0) -> Mask:
        return np.asarray((np.abs(points - self.centre) < self.size / 2 + margin).all(axis=-1))


class Node(NamedTuple):
    box: Rectangle
    label: Label
    colours: tuple[str, str]
    style: dict[str, Any]


class Arrow(NamedTuple):
    #: The numbers of two nodes. One is None for an arrow from or to the outside.
    source: int | None
    target: int | None
    label: Label
    is_dashed: bool = False


def drawn(
    nodes: Sequence[Node],
    arrows: Sequence[Arrow],
    caption: Sequence[Label],
    ax: "Axes | None",
    *,
    is_dense: bool,
) -> "Axes":
    """If it `is_dense`, a label interrupts its arrow, and otherwise it stands beside it."""
    from matplotlib.patches import FancyBboxPatch, Polygon

    curves = _routed(nodes, arrows)
    labels = _labelled(nodes, arrows, curves, is_dense)
    boxes = [*(node.box for node in nodes), *labels]
    points = np.vstack([*curves, *(box.centre + sign * box.size / 2 for box in boxes for sign in (-1, 1))])
    middle, bottom = (points[:, 0].min() + points[:, 0].max()) / 2, points[:, 1].min() - 2 * _LINE_GAP
    texts = [(node.label, node.box.centre) for node in nodes]
    texts += [(arrow.label, box.centre) for arrow, box in zip(arrows, labels, strict=True)]
    for line in caption:
        width, height = line.size
        texts.append((line, np.array([middle, bottom - height / 2])))
        points = np.vstack([points, [middle - width / 2, bottom - height], [middle + width / 2, bottom]])
        bottom -= height + _LINE_GAP
    ax, scale = _axes(ax, points.min(axis=0) - _MARGIN, points.max(axis=0) + _MARGIN)
    for (centre, size), _, (fill, outline), style in nodes:
        corner: Any = centre - size / 2
        shape = f"round,pad=0,rounding_size={min(size) / (2.2 if is_dense else 6)}"
        look: Any = {"facecolor": fill, "edgecolor": outline, "linewidth": 1.2} | style
        ax.add_patch(
            FancyBboxPatch(
                corner, size[0], size[1], boxstyle=shape, **look | {"linewidth": look["linewidth"] * scale}
            )
        )
    for arrow, curve in zip(arrows, curves, strict=True):
        colour, head = arrow.label.colour, 0.09 if is_dense else 0.12
        shaft = curve[: np.flatnonzero(np.hypot(*(curve - curve[-1]).T) > 0.8 * head)[-1] + 1]
        way = head * _unit(curve[-1] - shaft[-1])
        across = 0.36 * np.array([-way[1], way[0]])
        ax.plot(
            *shaft.T, color=colour, lw=(1 if is_dense else 1.4) * scale, ls="--" if arrow.is_dashed else "-"
        )
        ax.add_patch(
            Polygon([curve[-1], curve[-1] - way + across, curve[-1] - way - across], color=colour, lw=0)
        )
    for k, (text, centre) in enumerate(texts):
        is_on_arrow = is_dense and len(nodes) <= k < len(boxes)
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1.2 * scale} if is_on_arrow else None
        ax.text(
            centre[0],
            centre[1],
            text.text,
            size=text.points * scale,
            color=text.colour,
            ha="center",
            va="center",
            bbox=backing,
        )
    return ax


def wrapped(parts: Sequence[str], width: float, colour: str = INK, between: str = ",   ") -> list[Label]:
    """Lines of a caption."""
    lines: list[str] = []
    for part in parts:
        if lines and _size(lines[-1] + between + part, _CAPTION_POINTS)[0] <= width:
            lines[-1] += between + part
        else:
            lines.append(part)
    return [Label(line, _CAPTION_POINTS, colour) for line in lines]


@functools.lru_cache(1024)
def _size(text: str, points: float) -> tuple[float, float]:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    width, height, _ = text_to_path.get_text_width_height_descent(
        text, FontProperties(size=points), "$" in text
    )
    return width / 72, max(height, points) / 72


def _axes(ax: "Axes | None", low: Floats, high: Floats) -> tuple["Axes", float]:
    """The axes, and the factor by which the drawing shrinks or grows to fit them."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=tuple(high - low)).add_axes((0, 0, 1, 1))
    plots.checked(ax).set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    if engine := (figure := cast(Any, ax.figure.figure)).get_layout_engine():
        engine.execute(figure)
    return ax, float((np.array(ax.bbox.size) / ax.figure.dpi / (high - low)).min())


def _unit(vector: Floats) -> Floats:
    return np.asarray(vector / np.hypot(*vector))


def _routed(nodes: Sequence[Node], arrows: Sequence[Arrow]) -> list[Floats]:
    """The points of each arrow. Short arrows choose first, and those to the outside take the room that is left."""
    from scipy.spatial import KDTree

    def length(k: int) -> float:
        source, target, *_ = arrows[k]
        if source is None or target is None or source == target:
            return np.inf
        return float(np.hypot(*(nodes[source].box.centre - nodes[target].box.centre)))

    pairs = {arrow[:2] for arrow in arrows}
    everything = Rectangle(*(np.array([node.box[k] for node in nodes])[:, None] for k in (0, 1)))
    curves: dict[int, Floats] = {}
    for k in sorted(range(len(arrows)), key=length):
        source, target, *_ = arrows[k]
        ends = [each for each in (source, target) if each is not None]
        others = KDTree(np.vstack([np.full((1, 2), 1e9), *curves.values()]))
        costs = []
        for order, curve in enumerate(_ways(nodes, arrows[k], is_two_way=(target, source) in pairs)):
            curve = curve[~everything.holds(curve, 0.03)[ends].any(axis=0)]
            blocked = np.delete(everything.holds(curve, 0.1), ends, axis=0).sum()
            room = 0.2 if source == target else 0.09
            crowded = np.isfinite(others.query(curve, distance_upper_bound=room)[0]).sum() / len(curve)
            costs.append((30 * bool(blocked) + blocked + 14 * crowded + 0.5 * order, order, curve))
        curves[k] = min(costs)[2]
    return [curves[k] for k in range(len(arrows))]


def _ways(nodes: Sequence[Node], arrow: Arrow, *, is_two_way: bool) -> list[Floats]:
    """The curves that an arrow could take, from centre to centre, with the best first."""
    source, target, *_ = arrow
    if source is None or target is None or source == target:
        centre, size = nodes[source if source is not None else target or 0].box
        angles = [180, 90, 270, 135, 225, 45] if source is None else [270, 90, 0, 315, 45, 225, 135]
        angles = [90, 180, 0, 270, 135, 45, 225, 315] if source == target else angles
        ways = []
        for angle in np.radians(angles):
            way = np.array([np.cos(angle), np.sin(angle)])
            reach = 1 / np.abs(2 * way / size).max()
            if source == target:
                turn = angle + np.pi + 2 * np.pi * _ALONG
                ways.append(centre + (reach + 0.13) * way + 0.17 * np.hstack([np.cos(turn), np.sin(turn)]))
            else:
                beyond = max(0.6, abs(way[0]) * arrow.label.size[0] + 0.2)
                ways.append(centre + (reach + beyond) * way * (1 - _ALONG if source is None else _ALONG))
        return ways
    start, end = nodes[source].box.centre, nodes[target].box.centre
    way = _unit(end - start)
    left = np.array([-way[1], way[0]])
    # Each of two opposite arrows bends to its own left. A long arrow bends further, to pass what lies under it.
    bends = np.array((0.22, 0.45, 0.8) if is_two_way else _BENDS) * max(1, np.hypot(*(end - start)) / 5)
    # It also leaves more steeply, to clear the labels of its neighbours.
    steepness = np.clip(np.hypot(*(end - start)) / 2 - 1.25, 0, 1)
    along = _ALONG + steepness * _ALONG * (1 - _ALONG) * (2 * _ALONG - 1)
    return [
        start + (end - start) * (along if bend else _ALONG) + 4 * bend * _ALONG * (1 - _ALONG) * left
        for bend in bends
    ]


def _labelled(
    nodes: Sequence[Node], arrows: Sequence[Arrow], curves: Sequence[Floats], is_dense: bool
) -> list[Rectangle]:
    taken = [node.box for node in nodes]
    for k, (arrow, curve) in enumerate(zip(arrows, curves, strict=True)):
        size, places = arrow.label.size, []
        is_loop = arrow.source == arrow.target
        for share in (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8):
            at = int(share * (len(curve) - 1))
            way = _unit(curve[at + 1] - curve[at - 1])
            across = np.array([-way[1], way[0]])
            bulge = across @ (curve[at] - (curve[0] + curve[-1]) / 2)
            across *= np.sign(bulge if abs(bulge) > 0.02 else across @ [0.01, 1])
            offset = across * (np.abs(across) @ size / 2 + 0.06)
            places += [curve[at]] if is_dense and not is_loop else [curve[at] + offset, curve[at] - offset]
        if arrow.source is None or arrow.target is None:
            tip, way = (
                (curve[0], curve[0] - curve[1])
                if arrow.source is None
                else (curve[-1], curve[-1] - curve[-2])
            )
            places.insert(2, tip + _unit(way) * (np.abs(_unit(way)) @ size / 2 + 0.06))
        points = np.vstack(
            [
                np.full((1, 2), 1e9),
                *(each for j, each in enumerate(curves) if j != k or is_loop or not is_dense),
            ]
        )
        centres, sizes = (np.array([box[j] for box in taken]) for j in (0, 1))
        costs = [
            40 * Rectangle(centres, sizes + size).holds(place, 0.04).sum()
            + 8 * np.log1p(Rectangle(place, size).holds(points, 0.03).sum())
            + 0.2 * order
            for order, place in enumerate(places)
        ]
        taken.append(Rectangle(places[int(np.argmin(costs))], size))
    return taken[len(nodes) :]

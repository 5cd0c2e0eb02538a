"""Drawing results with Matplotlib, which is imported only here and only when needed."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Numbers
from markovsir.errors import InvalidModel
from markovsir.results.display import Displayed, readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The x-axis ends where no more than this probability lies beyond it.
_HIDDEN_TAIL = 1e-6
#: The y-axis is logarithmic if the highest probability is this many times a typical one, which would look flat.
_LOG_SCALE_RATIO = 50
#: The letters of a title per inch. A title is wrapped so that it does not overlap those of neighbouring axes.
_LETTERS_PER_INCH = 15.5


def masses(
    result: Displayed,
    values: Numbers,
    probabilities: Floats,
    step: float,
    ax: "Axes | None",
    style: dict[str, Any],
) -> "Axes":
    from matplotlib.ticker import MaxNLocator

    is_new = ax is None
    ax = axes(result, ax, result._name, "probability")
    style = styled(style, alpha=0.6) if ax.patches else style  # Earlier plots must show through.
    shown = (np.cumsum(probabilities) > _HIDDEN_TAIL) & (np.cumsum(probabilities[::-1])[::-1] > _HIDDEN_TAIL)
    values, probabilities = values[shown], probabilities[shown]
    edges = np.append(values - step / 2, values[-1] + step / 2)
    ax.stairs(probabilities, edges, **styled(style, fill=True, color=f"C{len(ax.patches) % 10}"))
    if step == 1:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    # Major outbreaks spread over many sizes, so each size is far less probable than that of a minor outbreak.
    by_height = np.sort(probabilities)
    typical = by_height[np.searchsorted(np.cumsum(by_height), 0.1)]
    if is_new and probabilities.max() > _LOG_SCALE_RATIO * typical and probabilities.size > 200:
        ax.set_yscale("log")
        ax.set_ylim(typical / 1000, 2 * probabilities.max())
        # The few likely values are narrower than a pixel, and would not show without an outline.
        ax.patches[-1].set(linewidth=1, edgecolor=ax.patches[-1].get_facecolor())
    return ax


def cumulative(
    result: Displayed, curve: str, points: Floats, heights: Floats, ax: "Axes | None", style: dict[str, Any]
) -> "Axes":
    """Plot a cdf or a survival function, without the ends where it no longer visibly changes."""
    from matplotlib.ticker import MaxNLocator

    ax = axes(
        result, ax, result._name, f"probability of {'this or less' if curve == 'cdf' else 'more than this'}"
    )
    below = heights if curve == "cdf" else 1 - heights
    first, last = np.argmax(below > _HIDDEN_TAIL), np.count_nonzero(below < 1 - _HIDDEN_TAIL)
    shown = slice(max(int(first) - 1, 0), last + 2)
    is_discrete = hasattr(result, "pmf")
    ax.plot(
        points[shown], heights[shown], **styled(style, drawstyle="steps-post" if is_discrete else "default")
    )
    if is_discrete and not (points % 1).any():
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    return ax


def density(
    result: Displayed, times: Floats, heights: Floats, ax: "Axes | None", style: dict[str, Any]
) -> "Axes":
    ax = axes(result, ax, result._name, "density")
    (line,) = ax.plot(times, heights, **style)
    ax.fill_between(times, heights, color=line.get_color(), alpha=0.15, linewidth=0).sticky_edges.y.append(0)
    return ax


def density_by_decade(
    result: Displayed, times: Floats, heights: Floats, ax: "Axes | None", style: dict[str, Any]
) -> "Axes":
    """Plot a density on a logarithmic axis of time, scaled so that equal areas still hold equal probability."""
    ax = density(result, times, heights * times * np.log(10), ax, style)
    ax.set(xscale="log", ylabel="probability per tenfold time")
    return ax


def with_atoms(ax: "Axes", atoms: Mapping[float, float]) -> "Axes":
    """Mark the single times that have a probability, which a density cannot show, and name that in the legend."""
    times = f"exactly {next(iter(atoms)):g}" if len(atoms) == 1 else f"one of these {len(atoms)} times"
    label = f"{times} with probability {sum(atoms.values()):.3g}"
    ax.plot(list(atoms), [0] * len(atoms), "o", color=ax.lines[-1].get_color(), clip_on=False, label=label)
    ax.legend()
    return ax


def quantile_bands(
    result: Displayed,
    times: Floats,
    quantiles: Mapping[str, Floats],
    note: str | None,
    ax: "Axes | None",
    style: dict[str, Any],
) -> "Axes":
    """Plot each compartment's median with two bands. Each array has a row for each of `summaries.LEVELS`."""
    is_first = ax is None or not checked(ax).get_title()
    ax = axes(result, ax, "time", "people (median, central 50% and 90%)")
    for name, (lowest, low, median, high, highest) in quantiles.items():
        (line,) = ax.plot(times, median, **styled(style, label=name))
        for ends, alpha in (((lowest, highest), 0.12), ((low, high), 0.22)):
            ax.fill_between(times, *ends, color=line.get_color(), alpha=alpha, linewidth=0)
    if note and is_first:  # Like the title, the note is about the first model that was drawn.
        ax.annotate(
            note,
            (0.5, 0),
            (0, -4),
            xycoords=ax.xaxis.label,
            textcoords="offset points",
            ha="center",
            va="top",
            fontsize="small",
        )
    return with_legend(ax, "time")


def paths(
    result: Displayed, runs: list[tuple[Floats, Numbers]], ax: "Axes | None", style: dict[str, Any]
) -> "Axes":
    """Plot runs as step functions. Runs that share their times would overlap, so they are drawn as joined points."""
    shares_times = len({times[1] for times, _ in runs if times.size > 1}) < sum(t.size > 1 for t, _ in runs)
    line = {"marker": ".", "alpha": 0.6} if shares_times else {"drawstyle": "steps-post"}
    ax = axes(result, ax, "time", f"I ({len(runs)} simulated run{'s' * (len(runs) != 1)})")
    for times, infected in runs:
        ax.plot(times, infected, **styled(style, linewidth=1, **line))
    return ax


def with_legend(ax: "Axes", xlabel: str) -> "Axes":
    ax.set_xlabel(xlabel)
    ax.legend()
    return ax


def styled(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    return defaults | style


def axes(result: Displayed, ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    checked(ax).set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    if not ax.get_title():
        letters = max(20, round(_LETTERS_PER_INCH * ax.bbox.width / ax.figure.dpi))
        ax.set_title(
            textwrap.fill(title_of(result.model, result._model_text), letters, max_lines=4),
            fontsize="small",
            parse_math=False,
        )
    return ax


def checked(ax: "Axes") -> "Axes":
    if not hasattr(ax, "set_xlabel"):
        raise InvalidModel(
            f"ax must be Matplotlib's axes, not {checks.shown(ax)}. To keep a plot, use plot().figure.savefig(path)."
        )
    return ax


def title_of(model: object, text: str) -> str:
    return readable(getattr(model, "_title", text))

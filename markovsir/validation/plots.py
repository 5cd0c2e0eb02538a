"""The plot of a sample's distribution function against the exact one."""

import textwrap
from typing import TYPE_CHECKING, Literal

import numpy as np

from markovsir.arrays import Floats
from markovsir.results import plots
from markovsir.results.display import Displayed
from markovsir.validation.evidence import CdfComparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The band has a Bonferroni correction for at most this many points, which is about the number that is tested.
_POINTS = 40


def against_law(
    report: Displayed, comparison: CdfComparison, alpha: float, failure: str, ax: "Axes | None"
) -> "Axes":
    """A large sample's band is too thin to see, so the difference is drawn too, beneath.

    If the sample stays inside the band, the title tells the `failure`, so that the plot is not taken for a pass.
    """
    from matplotlib.ticker import MaxNLocator
    from scipy.stats import binom

    name, points, law, surely, possibly, size, is_discrete = comparison
    held = np.flatnonzero((np.maximum(law, possibly) > 1e-6) & (np.minimum(law, surely) < 1 - 0.1 / size))
    shown = slice(max(held[0] - 1, 0), held[-1] + 2) if held.size else slice(None)
    points, law, surely, possibly = points[shown], np.minimum(law[shown], 1), surely[shown], possibly[shown]
    low, high = (
        bound(alpha / 2 / min(points.size, _POINTS), size, law) / size for bound in (binom.ppf, binom.isf)
    )
    is_outside = (possibly < low) | (surely > high)
    sample = np.clip(law, surely, possibly)

    def draw(axes: "Axes", zero: Floats | float) -> None:
        step: Literal["post"] | None = "post" if is_discrete else None
        style = "steps-post" if is_discrete else "default"
        axes.fill_between(
            points,
            low - zero,
            high - zero,
            step=step,
            alpha=0.25,
            linewidth=0,
            label="band of a correct simulator",
        )
        axes.plot(points, law - zero, drawstyle=style, linewidth=1, label="exact distribution")
        if np.any(surely < possibly):
            axes.fill_between(
                points,
                surely - zero,
                possibly - zero,
                step=step,
                color="0.6",
                alpha=0.4,
                linewidth=0,
                label="censored",
            )
        axes.plot(
            points, sample - zero, drawstyle=style, color="black", linewidth=1, label=f"sample of {size:,}"
        )
        if is_outside.any():
            axes.plot(
                points[is_outside], (sample - zero)[is_outside], ".", color="C3", label="outside the band"
            )

    ax = plots.axes(report, ax, name, "share at or below")
    draw(ax, 0)
    if is_discrete and np.all(points == np.round(points)):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set_ylim(-0.8, 1.4)  # The difference is below 0, and the legend above 1.
    ax.set_yticks(np.linspace(0, 1, 5))
    ax.yaxis.label.set_y(0.62)
    beneath = ax.inset_axes((0, 0, 1, 0.33), sharex=ax)
    draw(beneath, law)
    beneath.set_ylabel("sample − exact", fontsize="small")
    beneath.tick_params(labelbottom=False)
    ax.legend(fontsize="small", loc="upper left", ncols=2, frameon=False, borderaxespad=0.1)
    if failure and not is_outside.any():
        caveat = textwrap.fill(f"The runs FAILED in a way that this plot does not show: {failure}", 90)
        ax.set_title(f"{ax.get_title()}\n{caveat}", fontsize="small", parse_math=False)
    return ax

"""The data beside what a fit predicts, as a picture with one panel for each series or kind of household."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir import checks
from markovsir.errors import InvalidModel
from markovsir.inference.observed_data import chosen_run
from markovsir.results import plots
from markovsir.results.display import Displayed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase
    from pandas import DataFrame

_MOST_PANELS, _ACROSS, _MOST_BARS = 12, 3, 24


@dataclass(frozen=True)
class _SeriesPanel:
    """Values in time, each with its distribution given the earlier ones."""

    title: str
    name: str
    #: It has `time` or `date`, `observed`, `expected`, and either `low` and `high` or `std`.
    rows: "DataFrame"

    def draw(self, ax: "Axes", color: str, prefix: str) -> None:
        from matplotlib import dates

        rows, clock = self.rows, "date" if "date" in self.rows else "time"
        if "low" in rows:
            low, high, band = rows["low"], rows["high"], "central 95%"
        else:  # No count is negative, so the band is drawn from 0 up.
            low, high = (rows["expected"] - 2 * rows["std"]).clip(lower=0), rows["expected"] + 2 * rows["std"]
            band = "± 2 standard deviations"
        if len(rows) > 1:
            ax.fill_between(rows[clock], low, high, color=color, alpha=0.2, lw=0, label=prefix + band)
        else:
            ax.vlines(rows[clock], low, high, color=color, alpha=0.2, lw=10, label=prefix + band)
        ax.plot(
            rows[clock],
            rows["expected"],
            "-" if len(rows) > 1 else "_",
            color=color,
            label=f"{prefix}mean, given the rows before",
        )
        ax.plot(
            rows[clock],
            rows["observed"],
            "o",
            color=color if prefix else "k",
            ms=4,
            label=f"{prefix}observed",
        )
        if (end := rows["observed"].last_valid_index()) not in (None, rows.index[-1]):
            ax.axvline(rows[clock][end], color="grey", linestyle=":", linewidth=1)
        if clock == "date":
            locator = dates.AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
            ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        _label(ax, clock, "value" if prefix else self.name)


@dataclass(frozen=True)
class _HouseholdsPanel:
    """How many households had each outcome."""

    title: str
    name: str
    #: It has the outcome as its index, and `observed` and `expected`.
    rows: "DataFrame"

    def draw(self, ax: "Axes", color: str, prefix: str) -> None:
        from matplotlib.ticker import MaxNLocator

        rows = self.rows
        if rows.index.dtype.kind in "iu":
            places = rows.index.to_numpy()
            ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        else:
            places = np.arange(len(rows))
            is_crowded = len(rows) * max(map(len, rows.index)) > 30
            ax.set_xticks(places, rows.index, rotation=90 * is_crowded, fontsize="small", parse_math=False)
        ax.bar(places, rows["observed"], color=color, alpha=0.4, label=f"{prefix}observed")
        ax.plot(
            places,
            rows["expected"],
            "D",
            color=color,
            ms=4 if len(rows) < 50 else 2,
            label=f"{prefix}expected",
        )
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        _label(ax, self.name, "households")


@dataclass(frozen=True)
class _EventsPanel:
    """The events so far, beside the integral of their rate. If the model is right, the difference has the mean 0."""

    title: str
    name: str
    #: It has `time`, and `observed` and `expected` up to then.
    rows: "DataFrame"

    def draw(self, ax: "Axes", color: str, prefix: str) -> None:
        times, observed, expected = (self.rows[name] for name in ("time", "observed", "expected"))
        ax.plot(times, expected, color=color, label=f"{prefix}integral of the fitted rate")
        ax.step(
            times, observed, where="post", color=color if prefix else "k", lw=1, label=f"{prefix}observed"
        )
        _label(ax, "time", "events so far" if prefix else f"{self.name} so far")


@dataclass(frozen=True)
class _WaitsPanel:
    """The probability of each wait or a shorter one. If the model is right, these are uniform."""

    title: str
    name: str
    chances: Any

    def draw(self, ax: "Axes", color: str, prefix: str) -> None:
        from scipy.stats import beta

        # The k-th smallest of n uniform values has the distribution Beta(k, n + 1 - k).
        ranks = np.arange(1, len(self.chances) + 1)
        ordered, places = beta(ranks, ranks[::-1]), ranks / (ranks.size + 1)
        ax.fill_between(
            places, *ordered.interval(0.95), color=color, alpha=0.2, lw=0, label="central 95% of each"
        )
        ax.plot([0, 1], [0, 1], color=color)
        ax.plot(places, np.sort(self.chances), "ko", ms=4, label="waits, sorted")
        _label(ax, "uniform quantile", "probability of a shorter wait")


Panel = _SeriesPanel | _HouseholdsPanel | _EventsPanel | _WaitsPanel


def panels_of(table: "DataFrame", run: Any) -> list[Panel]:
    """From a table of observed and expected values. Its columns tell the kind of data."""
    if "run" not in table:
        chosen_run([], run, "draw")
    elif run is not None:
        labels = table["run"].unique().tolist()
        table = table[table["run"] == labels[chosen_run(labels, run, "draw")]]
    if "probability_by_then" in table:
        return _of_waits(table)
    if "time" in table:
        return _in_time(table)
    return _of_households(table)


def _in_time(table: "DataFrame") -> list[Panel]:
    key = next(name for name in ("column", "compartment", "event") if name in table)
    kind = _EventsPanel if key == "event" else _SeriesPanel
    runs = list(table.groupby("run", sort=False)) if "run" in table else [(None, table)]
    most = max(_MOST_PANELS // table[key].nunique(), 1)
    of_all = f" (of {len(runs):,})" * (len(runs) > most)
    return [
        kind(f"run {label!s}{of_all}" * (len(runs) > 1), str(name), rows)
        for label, own in runs[:most]
        for name, rows in own.groupby(key, sort=False)
    ]


def _of_waits(table: "DataFrame") -> list[Panel]:
    """The integral of the rate over a wait is minus the logarithm of the probability of waiting so long."""
    if table.empty:
        raise InvalidModel("There is only one event, which sets the clock, so there is no wait to draw.")
    chances = table["probability_by_then"].to_numpy()
    with np.errstate(divide="ignore"):
        rows = table.assign(observed=table["event"], expected=1 - np.cumsum(np.log1p(-chances)))
    return [_EventsPanel("", "events", rows), _WaitsPanel("", "waits", chances)]


def _of_households(table: "DataFrame") -> list[Panel]:
    """A panel for each kind of household. With types, or with too many kinds, they are added up."""
    outcomes = [name for name in table if name in ("chain", "cases") or str(name).startswith("cases_")]
    starts = [str(name) for name in table if name not in (*outcomes, "observed", "expected")]
    if len(outcomes) > 1:
        table = table.assign(cases=table[outcomes].sum(axis=1))
        panels = [_households_panel("all households", table, "cases", "further cases")]
        for name in outcomes:
            kind = str(name).removeprefix("cases_")
            if len(rows := table[table[f"susceptible_{kind}"] > 0]):
                panels.append(
                    _households_panel(f"with a susceptible {kind}", rows, name, f"further cases: {kind}")
                )
        return panels
    (outcome,), kinds = outcomes, table.groupby(starts)
    name = "chain" if outcome == "chain" else "further cases"
    if kinds.ngroups > _MOST_PANELS:
        return [_households_panel(f"all {kinds.ngroups} kinds of household", table, outcome, name)]
    titles = (", ".join(map("{} {}".format, kind, starts)) for kind, _ in kinds)
    return [
        _households_panel(title, rows, outcome, name) for title, (_, rows) in zip(titles, kinds, strict=True)
    ]


def _households_panel(title: str, table: "DataFrame", outcome: Any, name: str) -> Panel:
    if outcome == "chain":  # The rarest join those that were never listed.
        seen = table.groupby(outcome)["observed"].sum().nlargest(_MOST_BARS).index
        table = table.assign(chain=table[outcome].where(table[outcome].isin(seen), "other"))
    rows = table.groupby(outcome, sort=outcome != "chain")[["observed", "expected"]].sum()
    return _HouseholdsPanel(title, name, rows)


def size_of(panels: Sequence[Panel]) -> tuple[float, float]:
    """Of their figure, in inches."""
    down, across = _grid(panels)
    return max(7, 4 * across), 1 + 3 * down


def drawn_in(figure: "FigureBase", panels: Sequence[Panel]) -> list["Axes"]:
    return _drawn_on([figure.add_subplot(*_grid(panels), k + 1) for k in range(len(panels))], panels)


def drawn(fit: Displayed, panels: Sequence[Panel], ax: Any) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=size_of(panels), layout="constrained")
        title = textwrap.fill(
            plots.title_of(fit.model, fit._model_text), int(14 * figure.get_figwidth()), max_lines=4
        )
        figure.suptitle(title, fontsize="small", parse_math=False)
        return drawn_in(figure, panels)[0]
    given = [plots.checked(each) for each in np.ravel(ax).tolist()]
    if len(given) == 1 < len(panels):
        # The waits have other axes than their events, and are left out.
        shared = [each for each in panels if not isinstance(each, _WaitsPanel)]
        for k, panel in enumerate(shared):
            names = [panel.title, panel.name * (len({each.name for each in shared}) > 1)]
            if isinstance(panel, _HouseholdsPanel) and panel.name == "chain":
                raise _wrong_count(panels, ax)
            panel.draw(given[0], f"C{k % 10}", f"{', '.join(filter(None, names))}: " * (len(shared) > 1))
        given[0].legend(fontsize="small")
        return given[0]
    if len(given) < len(panels):
        raise _wrong_count(panels, ax)
    return _drawn_on(given, panels)[0]


def _drawn_on(axes: list["Axes"], panels: Sequence[Panel]) -> list["Axes"]:
    for k, (ax, panel) in enumerate(zip(axes, panels, strict=False)):
        panel.draw(ax, "C0", "")
        if panel.title:
            ax.set_title(panel.title, fontsize="small", parse_math=False)
        if not k or type(panel) is not type(panels[0]):
            ax.legend(fontsize="small")
    return axes


def _wrong_count(panels: Sequence[Panel], ax: Any) -> InvalidModel:
    return InvalidModel(
        f"These data need {len(panels)} panels, so ax must be a list of so many axes, not {checks.shown(ax)}. "
        "Without ax, a figure is made for them."
    )


def _grid(panels: Sequence[Panel]) -> tuple[int, int]:
    """Where each run has several series, it has a row of its own."""
    names = len({each.name for each in panels})
    across = 2 if len(panels) == 4 else min(len(panels), _ACROSS)
    if 1 < names < len(panels) and names <= 4:
        across = names
    return math.ceil(len(panels) / across), across


def _label(ax: "Axes", across: str, up: str) -> None:
    ax.set_xlabel(across, parse_math=False)
    ax.set_ylabel(up, parse_math=False)

"""Maximum likelihood, and its result."""

import math
from collections.abc import Collection, Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from markovsir import checks
from markovsir.errors import InvalidModel, warn
from markovsir.files.headings import Columns
from markovsir.files.runs import RunSource
from markovsir.files.tables import Source
from markovsir.inference.likelihood import Likelihood, LikelihoodOptions
from markovsir.inference.maximisation import LOGLIK_TOL
from markovsir.inference.observed_data import ObservedData, in_words
from markovsir.inference.parameter_scales import scales_of
from markovsir.inference.profiles import Profile
from markovsir.inference.surface import SearchResult, Surface, assignments
from markovsir.inference.trajectories import Trajectories
from markovsir.jobs.public_calls import public_on_data
from markovsir.models.base import Model
from markovsir.results import plots
from markovsir.results.display import Displayed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

#: By default a profile is drawn over this interval, at so many values.
_DRAWN, _POINTS = 0.999, 41


@public_on_data
def fit(
    model: Model[Any],
    *,
    free: str | Sequence[str] = (),
    counts: "RunSource | None" = None,
    events: "RunSource | None" = None,
    households: "RunSource | None" = None,
    chains: "Source | None" = None,
    columns: Columns = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    **options: Unpack[LikelihoodOptions],
) -> "Fit":
    """Find the values of the `free` parameters that make the data most likely, starting from the model's.

    The data are as for `loglik`. `bounds` gives parameters a range, as in {"efficacy": (0, 1)}. Each of the
    result's `warnings` is also issued as a UserWarning.
    """
    likelihood = Likelihood(
        model, counts=counts, events=events, households=households, chains=chains, columns=columns, **options
    )
    result = Fit(likelihood, free, bounds)
    for warning in result.warnings:
        warn(warning)
    return result


class Fit(Displayed):
    """The maximum-likelihood estimates. Intervals and profiles are solved when they are asked for."""

    model: Model[Any]

    def __init__(self, likelihood: Likelihood, free: str | Sequence[str], bounds: Any = None) -> None:
        self._surface = surface = Surface(likelihood, scales_of(likelihood, free, bounds))
        explored = surface.explore()
        self._optimum = explored.optimum
        values = surface.values(self._optimum.position)
        ends = {
            name: surface.scales[name].value(side * math.inf) for name, side in explored.on_boundary.items()
        }
        for name, end in ends.items():
            if (
                math.isfinite(end)
                and surface.loglik(values | {name: end}) > self._optimum.loglik - LOGLIK_TOL
            ):
                values[name] = end
        super().__init__(likelihood._model_with(values), "fit")
        #: By name. Where one is infinite, `model` has a value so large that it is as good.
        self.estimates = values | ends
        self.loglik = surface.loglik(values)
        self.converged = self._optimum.converged
        #: The parameters whose estimate is an end of their range.
        self.on_boundary = list(ends)
        #: Those for which other values fit as well, so that their estimates mean nothing by themselves.
        self.unidentified = [
            name for name in values if name in (*explored.without_effect, *explored.confounded)
        ]
        #: A sentence on each of these three troubles.
        self.warnings = self._warnings(explored)
        #: A sentence on each choice that was made in reading the data.
        self.notes = likelihood._data.table.notes + likelihood._data.notes
        self._intervals: dict[tuple[str, float], tuple[float, float]] = {}

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the number of free parameters, less twice the log-likelihood."""
        return 2 * len(self.estimates) - 2 * self.loglik

    def interval(self, name: str, confidence: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval. Where the data set no limit, an end is that of the parameter's range."""
        axis, drop = self._axis(name), _drop(confidence)
        if (name, drop) not in self._intervals:
            with self._surface.job(f"The interval of {name}", 4) as job:
                profile = Profile(self._surface.objective(job), self._optimum, axis)
                low, high = (
                    self._surface.scales[name].value(profile.crossing(side, drop)) for side in (-1, 1)
                )
            self._check_is_highest(profile)
            self._intervals[name, drop] = low, high
        return self._intervals[name, drop]

    def profile(self, name: str, values: Any = None) -> "DataFrame":
        """For each value of one parameter, the best values of the others and their `loglik`."""
        import pandas as pd

        axis, scale = self._axis(name), self._surface.scales[name]
        values = self._drawn_values(name) if values is None else checks.floats("values", values).ravel()
        if (wrong := values[~((values >= scale.low) & (values <= scale.high) & np.isfinite(values))]).size:
            raise InvalidModel(
                f"{name} must be finite and from {scale.low:g} to {scale.high:g}, not {wrong[0]:g}."
            )
        positions = [scale.position(value) for value in values.tolist()]
        with self._surface.job(f"The profile of {name}", len(positions) // 2) as job:
            profile = Profile(self._surface.objective(job), self._optimum, axis)
            for held in sorted(positions, key=lambda held: abs(held - self._optimum.position[axis])):
                profile(held)
        self._check_is_highest(profile)
        best = [
            self._surface.values(np.insert(profile.found[held].position, axis, held)) for held in positions
        ]
        frame = pd.DataFrame(best, columns=list(self.estimates))
        frame[name] = values
        frame.insert(frame.shape[1], "loglik", [profile(held) for held in positions], allow_duplicates=True)
        return frame

    def plot(
        self, name: str | None = None, ax: "Axes | None" = None, *, confidence: float = 0.95, **style: Any
    ) -> "Axes":
        """The profile of a parameter, by default the first, with its interval."""
        name = next(iter(self.estimates)) if name is None else name
        low, high = self.interval(name, confidence)
        profile = self.profile(name).to_numpy()
        values = profile[:, self._axis(name)]
        ax = plots.axes(self, ax, name, "profile log-likelihood")
        (line,) = ax.plot(values, profile[:, -1], **style)
        label = f"{100 * confidence:g}% interval: {low:.4g} to {high:.4g}"
        ax.axvspan(
            max(low, values[0]), min(high, values[-1]), color=line.get_color(), alpha=0.15, lw=0, label=label
        )
        ax.axhline(self.loglik - _drop(confidence), color=line.get_color(), linestyle=":", linewidth=1)
        if _is_wide(values[0], values[-1]):
            ax.set_xscale("log")
        ax.ticklabel_format(axis="y", useOffset=False)
        if np.ptp(ax.get_ylim()) > 2 * (depth := max(_drop(_DRAWN), 1.5 * _drop(confidence))):
            ax.set_ylim(self.loglik - 1.5 * depth, self.loglik + depth / 10)
        ax.legend(loc="lower center")
        return ax

    def expected(self) -> "DataFrame":
        """The data, `observed`, beside what the fitted model has `expected`."""
        likelihood = self._surface.likelihood
        return likelihood._data.expected(self.model, likelihood._budget)

    def to_frame(self, confidence: float = 0.95) -> "DataFrame":
        """The columns parameter, estimate, low and high."""
        import pandas as pd

        rows = [(name, value, *self.interval(name, confidence)) for name, value in self.estimates.items()]
        return pd.DataFrame(rows, columns=["parameter", "estimate", "low", "high"])

    @property
    def _data(self) -> ObservedData:
        return self._surface.likelihood._data

    @property
    def _unused_fields(self) -> Collection[str]:
        return self._data.unused_fields(self.model)

    def _facts(self) -> dict[str, str]:
        facts = {
            "estimates": assignments(self.estimates),
            "loglik": f"{self.loglik:.6f}",
            "AIC": f"{self.aic:.2f}",
        }
        if isinstance(self._data, Trajectories) and self._unused_fields:
            start = self._data.start(self.model)
            changes = ", ".join(f"{name}={count}" for name, count in (start or {}).items())
            how = (
                f"use model.replace({changes})" if start else "give model.replace() the counts of a first row"
            )
            facts["start"] = f"each run's first row, and not the model's own. To start from the data, {how}"
        return facts | ({"warning": " ".join(self.warnings)} if self.warnings else {})

    def _axis(self, name: str) -> int:
        return list(self.estimates).index(checks.choice("A fitted parameter", name, self.estimates))

    def _warnings(self, explored: SearchResult) -> list[str]:
        found = [
            f"The estimate of {name} is on the boundary: the likelihood is highest "
            f"{'as it goes to' if math.isinf(end := self.estimates[name]) else 'at'} {end:g}, "
            "so its interval is one-sided and its confidence is only a guide."
            for name in self.on_boundary
        ]
        found += [
            f"The data say nothing about {name}: every value fits as well."
            for name in explored.without_effect
        ]
        if explored.confounded:
            names = explored.confounded + ["the other parameters"] * (len(explored.confounded) == 1)
            found.append(
                f"The data cannot tell {in_words(names)} apart: other values fit as well, "
                "and only a combination of them is estimated. Hold one fixed by leaving it out of free."
            )
        if not self.converged:
            refusal = self._surface.refusal and f" The model refused some values: {self._surface.refusal}"
            found.append(
                "The fit did not converge, so the estimates may not be the best. "
                f"Try other starting values, fewer free parameters, or bounds.{refusal}"
            )
        return found

    def _check_is_highest(self, profile: Profile) -> None:
        loglik, position = profile.highest
        if loglik > self.loglik + 100 * LOGLIK_TOL:
            self.converged = False
            better = assignments(self._surface.values(position))
            self.warnings.append(
                f"The fit is not the best: {better} has the log-likelihood {loglik:.6f}. Start there."
            )
            warn(self.warnings[-1])

    def _drawn_values(self, name: str) -> np.ndarray:
        """A side without a limit is drawn until the curve is level."""
        (low, high), scale = self.interval(name, _DRAWN), self._surface.scales[name]
        estimate = float(self._optimum.position[self._axis(name)])
        ends = [scale.position(end) for end in (low, high)]
        known = [x for x in (*ends, *[estimate] * (name not in self.on_boundary)) if math.isfinite(x)] or [
            estimate
        ]
        low = low if math.isfinite(low) and (low or math.isfinite(high)) else scale.value(min(known) - 6)
        high = high if math.isfinite(high) else scale.value(max(known) + 6)
        return np.asarray((np.geomspace if _is_wide(low, high) else np.linspace)(low, high, _POINTS))


def _is_wide(low: float, high: float) -> bool:
    return 0 < 30 * low < high


def checked_confidence(confidence: Any) -> float:
    if not 0 < (level := float(checks.real("confidence", confidence))) < 1:
        raise InvalidModel(f"confidence must be between 0 and 1, such as 0.95, not {level:g}.")
    return level


def _drop(confidence: float) -> float:
    """Half the quantile of chi-squared with one degree of freedom."""
    return NormalDist().inv_cdf((1 - checked_confidence(confidence)) / 2) ** 2 / 2

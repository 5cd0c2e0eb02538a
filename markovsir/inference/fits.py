"""The result of a fit: its estimates, and the intervals, profiles and checks that it gives on request."""

import math
from collections.abc import Collection, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir import checks
from markovsir.checks import in_words
from markovsir.errors import InvalidModel, warn
from markovsir.inference import data_plots
from markovsir.inference.fitted_models import Observed, model_of
from markovsir.inference.likelihood import Likelihood
from markovsir.inference.maximisation import LOGLIK_TOL
from markovsir.inference.observed_data import ObservedData
from markovsir.inference.parameter_scales import scales_of
from markovsir.inference.profiles import Profile
from markovsir.inference.surface import SearchResult, Surface, assignments
from markovsir.inference.trajectories import Trajectories
from markovsir.models.base import Model
from markovsir.results import plots
from markovsir.results.display import Displayed
from markovsir.solvers.solutions import Accuracy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

#: The confidence level of the interval that a default profile spans, and its number of points.
_DRAWN, _POINTS = 0.999, 41


class Fit(Displayed):
    """Maximum-likelihood estimates, which `fit` returns.

    Intervals and profiles cost several further fits, so they are computed only when you ask for them.

    Attributes
    ----------
    model : Model or Multitype
        The model with the estimates as its parameters. It keeps the initial state that it was given.
    observation : Observation or None
        The observation with the estimates as its parameters, if one was given.
    estimates : dict of str to float
        The estimate of each free parameter. If one is infinite, `model` has a very large value in its place.
    loglik : float
        The log-likelihood at the estimates.
    aic : float
        Akaike's information criterion.
    converged : bool
        Whether the search reached a maximum. It becomes False if a profile later finds a higher point.
    on_boundary : list of str
        The parameters whose estimate is an end of their range. Their intervals are one-sided.
    unidentified : list of str
        The parameters for which other values fit the data as well.
    warnings : list of str
        A sentence on each problem that `converged`, `on_boundary` or `unidentified` shows.
    notes : list of str
        A sentence on each choice that was made in reading the data.

    Examples
    --------
    >>> import markovsir as ms
    >>> data = {"cases": [0, 1, 2], "households": [60, 25, 15]}
    >>> fit = ms.fit(ms.ReedFrost(3, p=0.5), households=data, free=["p"])
    >>> round(fit.estimates["p"], 3), round(fit.aic, 1), fit.converged
    (0.235, 189.9, True)
    """

    model: Any

    def __init__(self, likelihood: Likelihood, free: str | Sequence[str], bounds: Any = None) -> None:
        self._data, self._budget = likelihood._data, likelihood._budget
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
        self._subject = subject = likelihood._model_with(values)
        super().__init__(model_of(subject), "fit")
        self.observation = subject.observation if isinstance(subject, Observed) else None
        self.estimates = values | ends
        self.loglik = surface.loglik(values)
        self.converged = self._optimum.converged
        self.on_boundary = list(ends)
        self.unidentified = [
            name for name in values if name in (*explored.without_effect, *explored.confounded)
        ]
        self.warnings = self._warnings(explored)
        self.notes = likelihood._data.table.notes + likelihood._data.notes
        self._is_confounded = bool(explored.confounded)
        self._intervals: dict[tuple[str, float], tuple[float, float]] = {}

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the number of free parameters, less twice the log-likelihood."""
        return 2 * len(self.estimates) - 2 * self.loglik

    def interval(self, name: str, confidence: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood confidence interval of one parameter.

        It holds the values at which the profile is within half a chi-squared quantile of the maximum. Its
        coverage is therefore an approximation for large samples.

        Parameters
        ----------
        name : str
            One of the free parameters.
        confidence : float, default 0.95
            The confidence level, between 0 and 1.

        Returns
        -------
        tuple of float
            The ends (low, high). Where the data set no limit, an end is that of the parameter's range, and
            may be infinite.

        Examples
        --------
        >>> import markovsir as ms
        >>> data = {"cases": [0, 1, 2], "households": [60, 25, 15]}
        >>> fit = ms.fit(ms.ReedFrost(3, p=0.5), households=data, free=["p"])
        >>> [round(end, 3) for end in fit.interval("p")]
        [0.184, 0.292]
        """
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
        """The profile log-likelihood: the maximum over the other free parameters, with one parameter held fixed.

        Parameters
        ----------
        name : str
            The free parameter to hold fixed.
        values : array_like, optional
            The values at which to hold it, which must be finite and within its range. By default there are 41
            values that span its 99.9% interval.

        Returns
        -------
        pandas.DataFrame
            One row for each value, with a column for each free parameter and the column `loglik`.

        Examples
        --------
        >>> import markovsir as ms
        >>> data = {"cases": [0, 1, 2], "households": [60, 25, 15]}
        >>> fit = ms.fit(ms.ReedFrost(3, p=0.5), households=data, free=["p"])
        >>> fit.profile("p", [0.1, 0.2, 0.3]).round(2)
             p  loglik
        0  0.1 -111.78
        1  0.2  -94.79
        2  0.3  -96.39
        """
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
            points = [
                self._surface.on_profile(job, name, value, profile.found[held], self.loglik)
                for value, held in zip(values.tolist(), positions, strict=True)
            ]
        self._check_is_highest(profile)
        frame = pd.DataFrame([best for best, _ in points], columns=list(self.estimates), dtype=float)
        frame.insert(frame.shape[1], "loglik", [loglik for _, loglik in points], allow_duplicates=True)
        return frame

    def plot(
        self, name: str | None = None, ax: "Axes | None" = None, *, confidence: float = 0.95, **style: Any
    ) -> "Axes":
        """Draw the profile log-likelihood of one parameter, with its confidence interval shaded.

        Parameters
        ----------
        name : str, optional
            One of the free parameters. By default it is the first.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        confidence : float, default 0.95
            The confidence level, between 0 and 1.
        **style
            Matplotlib properties, such as `color` and `label`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import markovsir as ms
        >>> data = {"cases": [0, 1, 2], "households": [60, 25, 15]}
        >>> fit = ms.fit(ms.ReedFrost(3, p=0.5), households=data, free=["p"])
        >>> fit.plot("p").get_ylabel()
        'profile log-likelihood'
        """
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

    def plot_data(self, ax: Any = None, *, run: Any = None, ahead: int = 0) -> "Axes":
        """Draw the data beside what the fit predicts, as a check on the model.

        Counts in time get their mean and a band, each given the rows before. Events get the integral of their rate.
        Households and chains get the expected number with each outcome. There is a panel for each column of each
        run, or for each kind of household. If that makes more than 12, only the first runs are drawn, and households
        are added up.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a list of them, optional
            Axes for each panel, or one for all of them. By default a new figure is made.
        run : optional
            The one outbreak to draw, if the table has several.
        ahead : int, default 0
            For counts with `observe=`, the number of rows to predict after the data, at their most common gap. The
            parameters are held at their estimates.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its `figure` has them all.

        Examples
        --------
        >>> import markovsir as ms
        >>> data = {"time": [1, 2, 3], "ill": [2, 5, 3]}
        >>> fit = ms.fit(ms.SIR(20, beta=2), counts=data, observe={"ill": "poisson(I)"}, free="beta")
        >>> fit.plot_data().get_ylabel()
        'ill'
        """
        return data_plots.drawn(self, self._panels(run, ahead), ax)

    def _panels(self, run: Any = None, ahead: int = 0) -> list[data_plots.Panel]:
        return data_plots.panels_of(self._data_and(ahead).to_draw(self._subject, self._budget), run)

    def _data_and(self, ahead: int) -> ObservedData:
        count = checks.count("ahead", ahead)
        return self._data.with_empty_rows(self._subject, count) if count else self._data

    def covariance(self) -> "DataFrame":
        """The covariance matrix of the estimates: the inverse of the observed information.

        It is an approximation for large samples, in the parameters' own units. The square roots of its diagonal
        are the standard errors. For a confidence interval, `interval` is better.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each free parameter. They are NaN for a parameter that is on the boundary or has
            no effect, and the others then hold it fixed. All are NaN if the fit has not converged, or if the data
            cannot tell some parameters apart.

        Examples
        --------
        >>> import markovsir as ms
        >>> data = {"cases": [0, 1, 2], "households": [60, 25, 15]}
        >>> fit = ms.fit(ms.ReedFrost(3, p=0.5), households=data, free=["p"])
        >>> round(float(fit.covariance().loc["p", "p"]) ** 0.5, 4)
        0.0278
        """
        import pandas as pd

        names = list(self.estimates)
        matrix = np.full((len(names), len(names)), np.nan)
        axes = [k for k, name in enumerate(names) if name not in (*self.on_boundary, *self.unidentified)]
        if axes and self.converged and not self._is_confounded:
            information, stretch = self._surface.information(self._optimum.position, axes)
            if np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0:
                inverse = np.linalg.inv(information)
                matrix[np.ix_(axes, axes)] = (inverse + inverse.T) / 2 * np.outer(stretch, stretch)
        return pd.DataFrame(matrix, index=names, columns=names)

    def loglik_by_row(self) -> "DataFrame":
        """Each row's term of the log-likelihood at the estimates, which shows the rows that fit worst.

        Returns
        -------
        pandas.DataFrame
            One row for each row of the data. Its column `loglik` adds up to the fit's `loglik`.

            - households and chains: `row` counts from 0, and `loglik` is for all the `households` of that row;
            - counts and events: `run` and `time` identify the row, and `loglik` is conditional on the row before.
              It is 0 for a first row that is taken as given;
            - a simulator's final sizes: there is one row for each `run`.

        Examples
        --------
        >>> import markovsir as ms
        >>> data = {"cases": [0, 1, 2], "households": [60, 25, 15]}
        >>> fit = ms.fit(ms.ReedFrost(3, p=0.5), households=data, free=["p"])
        >>> fit.loglik_by_row().round(2)
           row  households  loglik
        0    0          60  -32.14
        1    1          25  -32.27
        2    2          15  -29.53
        """
        return self._data.loglik_by_row(self._subject, self._budget)

    def expected(self, *, ahead: int = 0) -> "DataFrame":
        """The observed data beside what the fitted model expects, as a check on the fit.

        Parameters
        ----------
        ahead : int, default 0
            For counts with `observe=`, the number of rows to predict after the data, at their most common gap. The
            parameters are held at their estimates.

        Returns
        -------
        pandas.DataFrame
            It has the columns `observed` and `expected`. What a row stands for depends on the data:

            - households: the number of households of one kind with a given number of further `cases`;
            - chains: the number of households of one kind with a given `chain`;
            - counts: one `compartment` at one `time`, with its mean and `std` given the state in the row before;
            - events: the number of one kind of `event`, beside the integral of its rate over the runs.

        Examples
        --------
        >>> import markovsir as ms
        >>> data = {"cases": [0, 1, 2], "households": [60, 25, 15]}
        >>> fit = ms.fit(ms.ReedFrost(3, p=0.5), households=data, free=["p"])
        >>> fit.expected().round(1)
           susceptible  infected  cases  observed  expected
        0            2         1      0        60      58.5
        1            2         1      1        25      27.5
        2            2         1      2        15      14.0
        """
        return self._data_and(ahead).expected(self._subject, self._budget)

    def forecast(self, run: Any = None) -> Model[Any]:
        """The fitted model, started from the distribution of the state at the end of the data. See `forecast`.

        The parameters are held at their estimates.

        Parameters
        ----------
        run : optional
            The outbreak to forecast, if the table has several.

        Returns
        -------
        Model
            A model whose times are counted from the end of the data.

        Examples
        --------
        >>> import markovsir as ms
        >>> data = {"time": [1, 2, 3], "ill": [2, 5, 3]}
        >>> fit = ms.fit(ms.SIR(20, beta=2), counts=data, observe={"ill": "poisson(I)"}, free="beta")
        >>> round(fit.forecast().transient(1).mean("I"), 2)
        2.27
        """
        return self._surface.likelihood._forecast(self._subject, run)

    def accuracy(self) -> Accuracy:
        """A bound on the error of `loglik`, for data that hide the state.

        Returns
        -------
        Accuracy
            As `Likelihood.accuracy` gives it, at the estimates.

        Examples
        --------
        >>> import markovsir as ms
        >>> data = {"time": [1, 2, 3], "ill": [2, 5, 3]}
        >>> fit = ms.fit(ms.SIR(20, beta=2), counts=data, observe={"ill": "poisson(I)"}, free="beta")
        >>> fit.accuracy().error_bound < 1e-6
        True
        """
        return self._data.accuracy(self._subject, self._budget)

    def to_frame(self, confidence: float = 0.95) -> "DataFrame":
        """Every estimate with its profile-likelihood interval, as a table.

        Parameters
        ----------
        confidence : float, default 0.95
            The confidence level, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            One row for each free parameter, with the columns `parameter`, `estimate`, `low` and `high`.

        Examples
        --------
        >>> import markovsir as ms
        >>> data = {"cases": [0, 1, 2], "households": [60, 25, 15]}
        >>> fit = ms.fit(ms.ReedFrost(3, p=0.5), households=data, free=["p"])
        >>> fit.to_frame(confidence=0.9).round(3)
          parameter  estimate    low   high
        0         p     0.235  0.191  0.283
        """
        import pandas as pd

        rows = [(name, value, *self.interval(name, confidence)) for name, value in self.estimates.items()]
        return pd.DataFrame(rows, columns=["parameter", "estimate", "low", "high"])

    @property
    def _unused_fields(self) -> Collection[str]:
        return self._data.unused_fields(self.model)

    def _facts(self) -> dict[str, str]:
        known = [
            f"{name} {low:.4g} to {high:.4g}"
            for (name, drop), (low, high) in self._intervals.items()
            if drop == _drop(0.95)
        ]
        facts = {
            "estimates": assignments(self.estimates),
            "95% intervals": ", ".join(known) if len(known) == len(self.estimates) else "ask for to_frame()",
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
        """The default values of a profile.

        On a side where the interval has no limit, they extend into the flat part.
        """
        (low, high), scale = self.interval(name, _DRAWN), self._surface.scales[name]
        estimate = float(self._optimum.position[self._axis(name)])
        ends = [scale.position(end) for end in (low, high)]
        known = [x for x in (*ends, *[estimate] * (name not in self.on_boundary)) if math.isfinite(x)] or [
            estimate
        ]
        low = low if math.isfinite(low) and (low or math.isfinite(high)) else scale.value(min(known) - 6)
        high = high if math.isfinite(high) else scale.value(max(known) + 6)
        low, high = (self._surface.within_limits(name, end) for end in (low, high))
        return np.asarray((np.geomspace if _is_wide(low, high) else np.linspace)(low, high, _POINTS))


def _is_wide(low: float, high: float) -> bool:
    return 0 < 30 * low < high


def checked_confidence(confidence: Any) -> float:
    if not 0 < (level := float(checks.real("confidence", confidence))) < 1:
        raise InvalidModel(f"confidence must be between 0 and 1, such as 0.95, not {level:g}.")
    return level


def _drop(confidence: float) -> float:
    """How far the profile falls at the ends of an interval: half the chi-squared quantile for one degree of freedom."""
    return NormalDist().inv_cdf((1 - checked_confidence(confidence)) / 2) ** 2 / 2

"""The log-likelihood as a function of the free parameters' positions, with checks on its maximum."""

import bisect
import contextlib
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats
from markovsir.checks import in_words
from markovsir.errors import InvalidModel, TooLarge
from markovsir.inference.fitted_models import adjustable
from markovsir.inference.likelihood import Likelihood
from markovsir.inference.maximisation import LOGLIK_TOL, Objective, Optimum, derivatives, maximise
from markovsir.inference.parameter_scales import FURTHEST, Scale
from markovsir.inference.profiles import Profile
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job

#: A limit is looked for up to this distance from the start.
_FURTHEST_STIFF = 60
#: A rough log-likelihood that is right at the maximum is trusted down to this far below it.
_TRUSTED_FALL = 10.0


class SearchResult(NamedTuple):
    optimum: Optimum
    #: The parameters whose estimate is an end of their range: -1 for the lower end, and 1 for the upper.
    on_boundary: dict[str, int]
    #: The parameters that do not change the likelihood.
    without_effect: list[str]
    #: The parameters that can change without loss of likelihood, if other parameters change too.
    confounded: list[str]


class Surface:
    def __init__(self, likelihood: Likelihood, scales: dict[str, Scale]) -> None:
        self.likelihood, self.scales = likelihood, scales
        #: The message from the last time that the model refused some parameter values.
        self.refusal = ""
        #: A search takes the rough log-likelihood, unless that turns out to be too low at its maximum.
        self._is_rough = likelihood._data.is_filtered
        #: The last full log-likelihood, after the values at which it was taken.
        self._last: tuple[dict[str, float] | None, float] = None, math.nan
        self._quiet = dataclasses.replace(likelihood._budget, progress=False)
        given = adjustable(likelihood._subject)
        start = np.array([scale.position(float(given[name])) for name, scale in scales.items()])
        self._start = np.where(np.isfinite(start), start, 0).clip(-FURTHEST, FURTHEST)
        #: For each axis, the least and the greatest position. The surface is taken to be flat beyond them.
        self._limits = np.array([[self._limit(axis, side) for axis in range(start.size)] for side in (-1, 1)])

    def values(self, position: Floats) -> dict[str, float]:
        return {
            name: scale.value(x)
            for (name, scale), x in zip(
                self.scales.items(), position.clip(*self._limits).tolist(), strict=True
            )
        }

    def loglik(self, values: dict[str, float], *, is_rough: bool = False) -> float:
        try:
            data, subject = self.likelihood._data, self.likelihood._model_with(values)
            if is_rough:
                return data.rough_loglik(subject, self._quiet)
            if values != self._last[0]:
                self._last = dict(values), data.loglik(subject, self._quiet)
            return self._last[1]
        except InvalidModel as error:
            self.refusal = str(error)
            return -math.inf
        except TooLarge as error:
            raise TooLarge(
                f"At {assignments(values)}: {error} bounds= keeps a fit away from there."
            ) from None

    def job(self, what: str, searches: int) -> Job:
        """The running time is unknown, so the progress bar counts likelihood evaluations against a typical number."""
        return Job(self.likelihood._budget, what, Cost(searches * 20 * len(self.scales) ** 2, 0, 0))

    def objective(self, job: Job) -> Objective:
        def at(position: Floats) -> float:
            job.advance(1)
            return self.loglik(self.values(position), is_rough=self._is_rough)

        return at

    def explore(self) -> SearchResult:
        start = self._start
        with self.job("The fit", 2) as job:
            objective = self.objective(job)
            for _ in range(3):
                optimum = maximise(objective, start)
                if (
                    self._is_rough
                    and self.loglik(self.values(optimum.position)) > optimum.loglik + LOGLIK_TOL
                ):
                    self._is_rough = False
                    optimum = maximise(objective, optimum.position)
                if optimum.loglik == -math.inf:
                    raise self._ruled_out(optimum.position)
                ridges = self._ridges(objective, optimum)
                highest, start = max(
                    (each.highest for each in ridges.values()),
                    key=lambda point: point[0],
                    default=(-math.inf, start),
                )
                if highest < optimum.loglik + LOGLIK_TOL:
                    break
            else:
                optimum = optimum._replace(converged=False)
        sides = dict(zip(self.scales, optimum.is_unbounded.tolist(), strict=True))
        confounded = [
            name
            for name, ridge in ridges.items()
            if sum(point.loglik > optimum.loglik - LOGLIK_TOL for point in ridge.found.values()) > 1
        ]
        return SearchResult(
            optimum,
            {name: up - down for name, (down, up) in sides.items() if up != down},
            [name for name, (down, up) in sides.items() if down and up],
            confounded,
        )

    def on_profile(
        self, job: Job, name: str, value: float, found: Optimum, highest: float
    ) -> tuple[dict[str, float], float]:
        """The best values with one parameter held, and their log-likelihood, from what a search of the others found.

        Far below the maximum the rough log-likelihood may be too low, and beyond a limit it is that of the limit. There
        the full one is taken at the value itself.
        """
        axis = list(self.scales).index(name)

        def values_at(others: Floats) -> dict[str, float]:
            return self.values(np.insert(others, axis, 0)) | {name: value}

        def in_full(others: Floats) -> float:
            job.advance(1)
            return self.loglik(values_at(others))

        least, most = self._limits[:, axis]
        is_trusted = (
            found.loglik > highest - _TRUSTED_FALL and least <= self.scales[name].position(value) <= most
        )
        if self.likelihood._data.is_filtered and not is_trusted:
            if not math.isclose(
                loglik := in_full(found.position), found.loglik, rel_tol=0, abs_tol=LOGLIK_TOL
            ):
                found = maximise(in_full, found.position)
            else:
                found = found._replace(loglik=loglik)
        return values_at(found.position), found.loglik

    def within_limits(self, name: str, value: float) -> float:
        """The value, or the limit that it is beyond."""
        scale, (least, most) = self.scales[name], self._limits[:, list(self.scales).index(name)].tolist()
        return min(max(value, scale.value(least)), scale.value(most))

    def information(self, position: Floats, axes: list[int]) -> tuple[Floats, Floats]:
        """Minus the Hessian by the parameters on these axes, as A and d such that it is A[i, j] / (d[i] d[j]).

        With a parameter θ(x) at the position x, d is θ' and ∂²/∂x² = θ'² ∂²/∂θ² + (θ''/θ') ∂/∂x.
        """
        with self.job("The covariance", 1) as job:
            objective = self.objective(job)

            def along_axes(inner: Floats) -> float:
                moved = position.copy()
                moved[axes] = inner
                return objective(moved)

            slope, curvature = derivatives(along_axes, position[axes])
        scales = list(self.scales.values())
        stretch, bend = np.array([scales[axis].derivatives(position[axis]) for axis in axes]).T
        return curvature + np.diag(slope * bend), stretch

    def _limit(self, axis: int, side: int) -> float:
        """Where one parameter by itself makes the chain stiff, if it does. The likelihood is then near its limit."""
        (name, scale), data = list(self.scales.items())[axis], self.likelihood._data

        def is_stiff(distance: int) -> bool:
            with contextlib.suppress(InvalidModel):
                return data.is_stiff(
                    self.likelihood._model_with({name: scale.value(self._start[axis] + side * distance)})
                )
            return False

        if not data.is_filtered or not is_stiff(_FURTHEST_STIFF) or is_stiff(0):
            return side * math.inf
        return float(
            self._start[axis] + side * bisect.bisect_left(range(_FURTHEST_STIFF), True, key=is_stiff)
        )

    def _ridges(self, objective: Objective, optimum: Optimum) -> dict[str, Profile]:
        """If the curvature may be singular, evaluate each profile a short step to each side of the maximum."""
        inner = np.flatnonzero(~optimum.is_unbounded.any(axis=1))
        if not inner.size or len(self.scales) == 1:
            return {}
        curvature = np.nan_to_num(optimum.curvature[np.ix_(inner, inner)])
        eigenvalues = np.linalg.eigvalsh(curvature)
        if eigenvalues[0] > 0.05 + 1e-5 * eigenvalues[-1]:
            return {}
        ridges = {list(self.scales)[axis]: Profile(objective, optimum, axis) for axis in inner.tolist()}
        for axis, ridge in zip(inner, ridges.values(), strict=True):
            for stride in (-0.25, 0.25):
                ridge(optimum.position[axis] + stride)
        return ridges

    def _ruled_out(self, position: Floats) -> ValueError:
        """The error for data that have likelihood 0. If the model refuses these parameters, its own error is raised."""
        model = self.likelihood._model_with(self.values(position))
        held = {name: float(value) for name, value in adjustable(model).items() if name not in self.scales}
        # A Multitype has a factor for each type and each pair of types, and most are left at 1.
        held = {name: value for name, value in held.items() if "." not in name or value != 1}
        reason = f"for any {in_words(list(self.scales))} that was tried"
        reason += f" while {assignments(held)}. Change or free that too" if held else ""
        return self.likelihood._data.ruled_out(model, self._quiet, reason)


def assignments(values: dict[str, float]) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in values.items())

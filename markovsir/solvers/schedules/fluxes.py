"""The flux into a goal during a stretch of time, as a function of the time. All times are counted from the start."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial import legendre

from markovsir.arrays import Floats
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.uniformization.listed_window import NODE_WEIGHTS, NODES, SmoothStep
from markovsir.solvers.uniformization.window import TimeStep

#: Of an interpolating polynomial: the size of its last two terms beside its values, and how often a stretch is halved.
_LAST_TERMS, _MOST_HALVINGS = 1e-9, 40


class Flux(Protocol):
    @property
    def start(self) -> float: ...

    @property
    def end(self) -> float: ...

    def density(self, times: Floats) -> Floats: ...

    def between(self, earlier: Floats, later: Floats) -> Floats:
        """The mass that arrives between times within the stretch."""

    def moment(self, order: int) -> float: ...

    def quadrature(self) -> tuple[Floats, Floats]:
        """Times with masses, whose sums stand for the integrals of smooth functions."""


def fluxes_of(origin: float, step: TimeStep | SmoothStep) -> list[Flux]:
    if isinstance(step, TimeStep):
        return [
            PoissonFlux(
                origin + step.start, origin + step.start + step.duration, step.rate, step.records[:, 0]
            )
        ]
    edges = (origin + step.edges).tolist()
    return [PolynomialFlux(*each) for each in zip(edges, edges[1:], step.flux, strict=False)]


def interpolated(density: Callable[[Floats], Floats], start: float, end: float, error: float) -> list[Flux]:
    """A smooth flux as polynomials. A stretch is halved until their last terms are negligible, or below `error`."""
    found: list[Flux] = []
    starts, ends = np.array([start]), np.array([end])
    for halvings in range(_MOST_HALVINGS + 1):
        times = starts[:, None] + (NODES + 1) / 2 * (ends - starts)[:, None]
        values = density(times.ravel()).reshape(times.shape)
        last_terms = np.abs(legendre.legfit(NODES, values.T, NODES.size - 1)[-2:]).sum(axis=0)
        is_fine = (last_terms <= _LAST_TERMS * values.min(axis=1) + error) | (halvings == _MOST_HALVINGS)
        found += map(PolynomialFlux, starts[is_fine].tolist(), ends[is_fine].tolist(), values[is_fine])
        if is_fine.all():
            break
        starts, ends = starts[~is_fine], ends[~is_fine]
        middles = (starts + ends) / 2
        starts, ends = np.append(starts, middles), np.append(middles, ends)
    return sorted(found, key=lambda each: each.start)


@dataclass(frozen=True)
class PoissonFlux:
    """The sum over n of Poisson(n; Λ (t - start)) a_n. The integral of one term is an incomplete gamma function."""

    start: float
    end: float
    rate: float
    terms: Floats

    def density(self, times: Floats) -> Floats:
        from scipy.stats import poisson

        return np.asarray(poisson.pmf(np.arange(self.terms.size), self._means(times)) @ self.terms)

    def between(self, earlier: Floats, later: Floats) -> Floats:
        from scipy.special import gammainc, gammaincc

        shapes, low, high = np.arange(1, self.terms.size + 1), self._means(earlier), self._means(later)
        # The smaller tails are subtracted.
        parts = np.where(
            shapes > low,
            gammainc(shapes, high) - gammainc(shapes, low),
            gammaincc(shapes, low) - gammaincc(shapes, high),
        )
        return np.asarray(parts @ self.terms / self.rate)

    def moment(self, order: int) -> float:
        from scipy.special import gammainc, poch

        if not self.terms.any():
            return 0.0
        shapes, mean = np.arange(1, self.terms.size + 1), self.rate * (self.end - self.start)
        own = [
            self.terms @ (poch(shapes, k) * gammainc(shapes + k, mean)) / self.rate ** (k + 1)
            for k in range(order + 1)
        ]
        return float(
            sum(math.comb(order, k) * self.start ** (order - k) * each for k, each in enumerate(own))
        )

    def quadrature(self) -> tuple[Floats, Floats]:
        # The terms are about the square root of their number wide.
        count = math.ceil(2 * math.sqrt(self.rate * (self.end - self.start))) + 1
        edges = self.start + (self.end - self.start) * np.linspace(0, 1, count + 1) ** 2
        halves = np.diff(edges)[:, None] / 2
        times = (edges[:-1, None] + (NODES + 1) * halves).ravel()
        return times, self.density(times) * (NODE_WEIGHTS * halves).ravel()

    def _means(self, times: Floats) -> Floats:
        return self.rate * np.maximum(times - self.start, 0)[:, None]


@dataclass(frozen=True)
class PolynomialFlux:
    """The polynomial through the values at the nodes of Gauss and Legendre."""

    start: float
    end: float
    values: Floats

    def density(self, times: Floats) -> Floats:
        return np.asarray(
            legendre.legval(2 * (times - self.start) / (self.end - self.start) - 1, self._coefficients)
        )

    def between(self, earlier: Floats, later: Floats) -> Floats:
        halves = (later - earlier) / 2
        return np.asarray(
            self.density(earlier[:, None] + (NODES + 1) * halves[:, None]) @ NODE_WEIGHTS * halves
        )

    def moment(self, order: int) -> float:
        times, masses = self.quadrature()
        return float(times**order @ masses)

    def quadrature(self) -> tuple[Floats, Floats]:
        half = (self.end - self.start) / 2
        return self.start + (NODES + 1) * half, self.values * NODE_WEIGHTS * half

    @cached_property
    def _coefficients(self) -> Floats:
        return np.asarray(legendre.legfit(NODES, self.values, NODES.size - 1))

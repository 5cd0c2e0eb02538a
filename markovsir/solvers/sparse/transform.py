"""The Laplace transform of the time to a goal, on a graph without cycles."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from markovsir.arrays import Complexes, Floats, Mask
from markovsir.chains.state_graph import Edges
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray
from markovsir.runtime.kernels import add_to, interrupted, kernel, threads
from markovsir.runtime.thread_safety import cached_property
from markovsir.runtime.vectors import filled, load
from markovsir.solvers import characteristic, inversion
from markovsir.solvers.characteristic import GROUP, store_after_holding
from markovsir.solvers.inversion import Tilt
from markovsir.solvers.sparse.arrivals import Arrivals
from markovsir.solvers.sparse.factors import Factors, System

#: Frequencies per sweep.
_FREQUENCIES = 40


@dataclass(frozen=True, eq=False)
class SparseTransform:
    arrivals: Arrivals
    octaves, log_dropped = 1, -math.inf

    @property
    def system(self) -> System:
        return self.arrivals.system

    @property
    def live(self) -> Mask:
        return self.arrivals.live

    @property
    def log_probability(self) -> float:
        return extended.log(self.arrivals.reached)

    @cached_property
    def _timed(self) -> Mask:
        return np.asarray(self.live & (self.system.is_timed > 0))

    def for_right_tail(self, time: float) -> Self:
        return self

    @cached_property
    def slowest_rate(self) -> float:
        return float(self.system.graph.exit_rates[self._timed].min())

    @property
    def fastest_rate(self) -> float:
        return float(self.system.graph.exit_rates.max())

    @property
    def events(self) -> int:
        return self.system.graph.depth

    def octave_cost(self) -> Cost:
        return Cost(0, self.system.cost(2).seconds + self._cost(1.5 * inversion.TERMS).seconds, 0)

    def tilt(self, theta: float) -> Tilt:
        with self.system.job("A tail of the distribution", 3) as job:
            factors = Factors(self.system, self.live, job, theta)
            weights = [factors.values(self.arrivals.weights)]
            for _ in range(2):
                weights.append(factors.values(extended.only(weights[-1], self._timed)))
        total, first, half_second = (extended.log(self.system.at_start(each)) for each in weights)
        mean = math.exp(first - total)
        return Tilt(
            theta,
            total - self.log_probability,
            mean,
            mean * math.sqrt(2 * math.exp(half_second + total - 2 * first) - 1),
        )

    def along(self, c: float, frequencies: Floats, log_negligible: float) -> tuple[float, Complexes]:
        graph, edges = self.system.graph, self.system.graph.edges
        with self.system.job("The distribution of the time", 2) as job:
            weights = Factors(self.system, self.live, job, c).values(self.arrivals.weights)
            shares = edges._replace(rate=np.zeros(edges.rate.size))
            holds = self.live / np.where(self.live, graph.exit_rates + c * self._timed, 1)
            _share_out(edges, weights, holds, shares.rate)
        total = self.system.at_start(weights)
        starts = extended.floats(extended.divided(extended.products(self.system.start, weights), total))
        task = partial(self._cf_values, shares, holds * self._timed, starts)
        batches = inversion.in_batches(frequencies, _FREQUENCIES)
        with Job(self.system.budget, "The distribution of the time", self._cost(frequencies.size)) as job:
            swept = job.run_all([partial(task, batch) for batch in batches])
        return extended.log(total) - self.log_probability, np.concatenate(swept)

    @property
    def _ring(self) -> int:
        """The number of states in the ring buffer: a power of two above the distance that any edge spans."""
        return 1 << self.system.graph.reach[1].bit_length()

    def _cost(self, count: float) -> Cost:
        graph = self.system.graph
        work = count * (2 * len(graph) + graph.edges.rate.size)
        return Cost(
            work,
            work * characteristic.SECONDS_PER_FREQUENCY / 2 / threads(),
            16.0 * _FREQUENCIES * self._ring * threads(),
        )

    def _cf_values(
        self, shares: Edges, holds: Floats, starts: Floats, frequencies: Floats, watch: Floats
    ) -> Complexes:
        grouped = characteristic.in_groups(frequencies)
        ring, total = np.zeros((self._ring, 2 * grouped.size)), np.zeros(2 * grouped.size)
        _sweep_cf_values(shares, holds, self.arrivals.is_goal, starts, grouped, ring, total, watch)
        return characteristic.as_complex(total, frequencies.size)


@kernel
def _share_out(edges: Edges, weights: ExtendedArray, holds: Floats, shares: Floats) -> None:
    """The part of a state's weight that comes by each of its edges."""
    for state in range(holds.size):
        if holds[state]:
            for edge in range(edges.first[state], edges.first[state + 1]):
                flow = extended.times(
                    extended.of(edges.rate[edge] * holds[state]), extended.at(weights, edges.target[edge])
                )
                mantissa, exponent = extended.over(flow, extended.at(weights, state))
                shares[edge] = mantissa * extended.power_of_two(exponent) if exponent > -400 else 0.0


@kernel
def _sweep_cf_values(
    shares: Edges,
    holds: Floats,
    is_goal: Mask,
    starts: Floats,
    frequencies: Floats,
    ring: Floats,
    total: Floats,
    watch: Floats,
) -> None:
    """A state's characteristic function is the mixture of its targets', by their shares, times its holding time's."""
    last, width = ring.shape[0] - 1, ring.shape[1]
    for state in range(holds.size - 1, -1, -1):
        for first in range(0, frequencies.size, GROUP):
            real, imaginary = filled(1.0 * is_goal[state], GROUP), filled(0.0, GROUP)
            for edge in range(np.uint64(shares.first[state]), np.uint64(shares.first[state + 1])):
                at = (shares.target[edge] & last) * width + 2 * first
                real = real + shares.rate[edge] * load(ring, at, GROUP)
                imaginary = imaginary + shares.rate[edge] * load(ring, at + GROUP, GROUP)
            omega_h = holds[state] * load(frequencies, first, GROUP)
            store_after_holding(ring, (state & last) * width + 2 * first, real, imaginary, omega_h)
        if starts[state]:
            add_to(total, ring[state & last], starts[state])
        if interrupted(watch, 4 * frequencies.size):
            break

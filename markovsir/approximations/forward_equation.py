"""Tuckwell and Williams's equation 14, in people and in the time τ = rt:

    ∂p/∂τ = -∂(vp)/∂y + ½ ∂²(vp)/∂y²,   v = y(1 - y/n).

Mass moves between neighbouring nodes at rates that make two things exact on any grid: the drift v, and
that exp(-2Y) is a martingale. So the atoms tend to their true limits, no mass is lost, and none turns
negative. This is Scharfetter and Gummel's scheme. Its error falls as the square of the spacing.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.runtime.kernels import interrupted, kernel

_WHAT, _REMEDY = "The forward equation", "a larger tol, or diffusion_paths"
#: When the mass on the inner nodes is below this, the distribution no longer changes in floats.
_ABSORBED = 1e-18
#: A node's mass is set to 0 below this, because subnormal numbers are very slow.
_TINY = 1e-200
#: The largest share of a node's mass that leaves it in one step. Near 1, mass would oscillate between odd and
#: even nodes.
_MOST_MOVED = 0.8
_SECONDS_PER_UPDATE = 1e-9
_STEPS_PER_CHECK = 64


class Solution(NamedTuple):
    nodes: Floats
    #: One row per time. The first and last columns are the atoms.
    masses: Floats
    #: For each time, whether all the mass is still at the starting node, so that there is no density.
    at_start: Floats

    @property
    def edges(self) -> Floats:
        """The midpoints between nodes. The mass of an inner node is spread between the two edges around it."""
        return (self.nodes[:-1] + self.nodes[1:]) / 2

    def pdf(self, points: Floats) -> Floats:
        heights = np.where(self.at_start[:, None], 0, self.masses[:, 1:-1] / np.diff(self.edges))
        inside = (points > 0) & (points < self.nodes[-1])
        return np.array([np.interp(points, self.nodes[1:-1], row) * inside for row in heights])

    def cdf(self, points: Floats) -> Floats:
        rows = []
        for masses, at_start in zip(self.masses, self.at_start, strict=True):
            if at_start:
                rows.append(np.heaviside(points - self.nodes[masses.argmax()], 1))
            else:
                inner = np.interp(points, self.edges, np.cumsum(masses[:-1]))
                rows.append(np.where(points < 0, 0, np.where(points >= self.nodes[-1], 1, inner)))
        return np.array(rows)


def solve(population: int, start: int, clock: Floats, tol: float, budget: Budget) -> tuple[Solution, float]:
    """The distribution at the increasing times τ in `clock`, and the change in its cdf at the last grid refinement."""
    level, coarse = 0, _on_grid(population, start, clock, 0, budget)
    while True:
        level += 1
        fine = _on_grid(population, start, clock, level, budget)
        change = float(np.abs(fine.cdf(fine.edges) - coarse.cdf(fine.edges)).max())
        if change <= tol:
            return fine, change
        # Each refinement divides the change by 4 at best. If the grid that this requires is too large, refuse now.
        needed = level + math.ceil(math.log(change / tol, 4))
        budget.admit(_WHAT, _cost(population, clock, fine.nodes.size * 2.0 ** (needed - level)), _REMEDY)
        coarse = fine


def _nodes(population: int, start: int, level: int) -> tuple[Floats, int]:
    """The nodes y = n sin²φ, and the index of the starting node.

    In φ the noise is constant, so the nodes are evenly spaced in φ on each side of the start.
    """
    angle, spacing = math.asin(math.sqrt(start / population)), 1 / (16 + 4 * math.sqrt(population))
    left, right = (math.ceil(width / spacing) * 2**level for width in (angle, math.pi / 2 - angle))
    angles = np.append(
        np.linspace(0, angle, left, endpoint=False), np.linspace(angle, math.pi / 2, right + 1)
    )
    nodes = population * np.sin(angles) ** 2
    nodes[left] = start
    return nodes, left


def _cost(population: int, clock: Floats, cells: float) -> Cost:
    """The diffusion term limits the time step on a fine grid, and the drift limits it on a coarse one.

    All mass is absorbed by about τ = 2 log n + 50, so no steps are counted after that.
    """
    fastest = cells**2 / (math.pi**2 * population) + cells / 6
    steps = min(clock[-1], 2 * math.log(population) + 50) * fastest / _MOST_MOVED + clock.size
    return Cost(steps * cells, steps * cells * _SECONDS_PER_UPDATE, 40 * cells * (clock.size + 4))


def _on_grid(population: int, start: int, clock: Floats, level: int, budget: Budget) -> Solution:
    cost = _cost(population, clock, (26 + 7 * math.sqrt(population)) * 2**level)
    with Job(budget, _WHAT, cost, _REMEDY) as job:
        nodes, first = _nodes(population, start, level)
        down, up = _rates(nodes)
        mass = np.zeros(nodes.size)
        mass[first] = 1
        masses, now = np.empty((clock.size, nodes.size)), 0.0
        for row, time in enumerate(clock):
            while now < time and mass[1:-1].any():
                span = min(time - now, 2 * math.log(population) + 50)
                steps = math.ceil(span * (down + up).max() / _MOST_MOVED)
                job.run(
                    partial(
                        _advance, mass, np.empty_like(mass), down * span / steps, up * span / steps, steps
                    )
                )
                now = time if span == time - now else now + span
            masses[row] = mass
    return Solution(nodes, masses, clock == 0)


def _rates(nodes: Floats) -> tuple[Floats, Floats]:
    """The rates down and up from each node.

    With the gap a below the node and b above it, they solve up·b - down·a = v and up (1 - exp(-2b)) = down
    (exp(2a) - 1).
    """
    below, above = np.diff(nodes)[:-1], np.diff(nodes)[1:]
    drift = nodes[1:-1] * (1 - nodes[1:-1] / nodes[-1])
    odds = np.exp(-2 * below) * np.expm1(-2 * above) / np.expm1(-2 * below)
    up = drift / (above - odds * below)
    return np.pad(odds * up, 1), np.pad(up, 1)


@kernel
def _advance(mass: Floats, spare: Floats, down: Floats, up: Floats, steps: int, watch: Floats) -> None:
    """Euler steps, in place. `down` and `up` are the shares of a node's mass that move in one step."""
    inner, lower, upper, moved = mass[1:-1], mass[:-2], mass[2:], spare[1:-1]
    falls, rises, from_lower, from_upper = down[1:-1], up[1:-1], up[:-2], down[2:]
    for step in range(1, steps + 1):
        for k in range(inner.size):
            moved[k] = (
                inner[k] * (1 - falls[k] - rises[k]) + lower[k] * from_lower[k] + upper[k] * from_upper[k]
            )
        mass[0] += mass[1] * down[1]
        mass[-1] += mass[-2] * up[-2]
        for k in range(inner.size):
            inner[k] = moved[k] if moved[k] > _TINY else 0.0
        if step % _STEPS_PER_CHECK == 0:
            if inner.sum() < _ABSORBED:
                inner[:] = 0.0
                return
            if interrupted(watch, _STEPS_PER_CHECK * mass.size):
                return

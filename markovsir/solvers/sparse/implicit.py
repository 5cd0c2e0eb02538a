"""The distribution at a time where rates are far apart, by implicit steps that need not follow the fast ones.

A step of length h multiplies by r(hQ), where r is the Padé approximant to exp of degrees 7 over 8. It has order
15, is at most 1 in the left half-plane, and vanishes at infinity (Ehle, 1973), so a state that is left at once
does no harm. r is a product of four factors of the form a + Re(c / (p - z)), each of which takes one solve.

Each step is also taken as two halves, whose result is kept. The difference between the two results estimates its
error, which is then propagated by the chain as mass is. So each state has an estimate of its error. r(hQ) has
negative entries, so a probability is accepted only if it is above that error.
"""

import functools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Complexes, Floats, Indices
from markovsir.chains.state_graph import Edges
from markovsir.errors import TooLarge
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import balls, extended
from markovsir.numbers.rounding import rounding_bound
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.solvers.solutions import Masses
from markovsir.solvers.sparse.factors import System
from markovsir.solvers.sparse.pattern import Pattern

METHOD = "implicit steps"

#: Uniformization has a proven bound, so it is replaced only if it takes over _SLOW seconds and is _GAIN times slower.
_SLOW, _GAIN = 20.0, 10
#: Rounding hides a smaller error in a step.
_LEAST_TOL = 1e-13
#: The error in a step is also at most this part of the mass that is not yet absorbed, until that is negligible.
_PRECISION, _NEGLIGIBLE = 1e-10, 1e-30
_DEGREE = 8
#: The roundings that a step and its two halves can share, and that their difference therefore does not show.
_ROUNDINGS = 32
_SECONDS_PER_ENTRY, _SECONDS_PER_MULTIPLY_ADD = 4e-9, 1.5e-9
#: Less mass than this is not followed, as subnormal numbers are very slow.
_NOTHING = 1e-40
#: After a step is rejected, this many shorter steps are taken before its length is tried again.
_STEPS_BEFORE_RETRY = 3


class _Factor(NamedTuple):
    """constant + Re(residue / (pole - z)), for a real z."""

    constant: float
    residue: complex
    pole: complex


class _ComplexTriangles(NamedTuple):
    """The triangular factors of kill - Q for a complex kill, laid out as in `factors`."""

    lower: Complexes
    upper: Complexes
    per_pivot: Complexes


def is_chosen(system: System, times: Floats, tol: float, seconds: float) -> bool:
    """Whether to use implicit steps instead of uniformization, which would take `seconds`."""
    budget = system.budget
    if budget.method or tol < _LEAST_TOL:
        return budget.method == METHOD
    if seconds < min(_SLOW, budget.max_seconds):
        return False
    try:
        own = _cost(system, times)
    except TooLarge:  # There is no room to eliminate.
        return False
    return _GAIN * own.seconds < seconds and own.memory <= budget.max_memory


def _cost(system: System, times: Floats) -> Cost:
    """The estimated cost. Steps double in length, but must stay short while mass travels along the longest path."""
    graph, pattern = system.graph, system.pattern
    doublings = math.log2(2 + min(float(graph.exit_rates.max()) * float(times[-1]), 1e300))
    lengths = doublings + 2 * times.size
    solves = 4 * _DEGREE / 2 * (lengths + math.sqrt(graph.depth))
    entries = 2 * len(graph) + graph.edges.rate.size + 2 * pattern.later.state.size
    sweeps, work = (solves + lengths * _DEGREE / 2) * entries, lengths * _DEGREE / 2 * pattern.work
    memory = 16.0 * (1.5 * _DEGREE * (len(graph) + 2 * pattern.later.state.size) + 5 * len(graph))
    seconds = sweeps * _SECONDS_PER_ENTRY + work * _SECONDS_PER_MULTIPLY_ADD + solves * 3e-5
    return Cost(sweeps + work, seconds, memory)


def laws(system: System, times: Floats, tol: float) -> Iterator[Masses]:
    """The distribution at each sorted, finite time. Probabilities not above their error count as dropped."""
    for law, errors in laws_with_errors(system, times, tol):
        is_kept = law > errors
        lost = errors.sum() + np.abs(law[~is_kept]).sum() + abs(1 - law.sum())
        yield Masses(np.where(is_kept, law, 0), METHOD, float(lost), certified=False)


def laws_with_errors(system: System, times: Floats, tol: float) -> Iterator[tuple[Floats, Floats]]:
    graph, allowed = system.graph, max(tol / 100, _LEAST_TOL)
    law, errors, is_open = extended.floats(system.start), np.zeros(len(graph)), ~graph.is_recurrent
    now, longest, waiting = 0.0, 1 / float(graph.exit_rates[graph.roots].max() or 1), 0
    with Job(system.budget, "The distribution at a time", _cost(system, times)) as job:
        stepper = _Stepper(system)
        for time in times.tolist():
            while now < time:
                step = min(longest, time - now)
                whole, halves = job.run(partial(stepper.whole_and_halves, law, step))
                gap = np.abs(whole - halves)
                allowed_while_open = _PRECISION * abs(law @ is_open) + _NEGLIGIBLE
                if not (gap.sum() <= allowed and gap @ is_open <= allowed_while_open):
                    longest, waiting = step / 2, _STEPS_BEFORE_RETRY
                    continue
                carried = job.run(partial(stepper.after, errors, step))
                law, errors = halves, np.abs(carried) + gap + rounding_bound(_ROUNDINGS) * np.abs(halves)
                now = time if step == time - now else now + step
                if step == longest and (waiting := waiting - 1) < 0:
                    longest *= 2
            yield law, errors + _NOTHING * (time > 0)


class _Stepper:
    def __init__(self, system: System) -> None:
        self._parts = system.graph.edges, system.graph.components, system.pattern
        self._size, self._entries = len(system.graph), system.pattern.later.state.size
        #: The factors for each pole, for the last few step lengths.
        self._triangles: dict[float, list[_ComplexTriangles]] = {}

    def whole_and_halves(self, law: Floats, step: float, watch: Floats) -> tuple[Floats, Floats]:
        whole = self.after(law, step, watch)
        return whole, self.after(self.after(law, step / 2, watch), step / 2, watch)

    def after(self, law: Floats, step: float, watch: Floats) -> Floats:
        if step < 1e-290:  # No rate is fast enough to show, and 1 / step would overflow.
            return law
        if step not in self._triangles and len(self._triangles) == 3:
            del self._triangles[next(iter(self._triangles))]
        self._triangles[step] = self._triangles.pop(step, []) or [
            self._factored(factor.pole / step, watch) for factor in _pade()
        ]
        for (constant, residue, _), triangles in zip(_pade(), self._triangles[step], strict=True):
            times = law.astype(complex)
            _forwards(*self._parts, triangles, times, watch)
            law = constant * law + (residue / step * times).real
        return law

    def _factored(self, kill: complex, watch: Floats) -> _ComplexTriangles:
        lower, upper = np.empty((2, self._entries), complex)
        row, leaks = np.zeros((2, self._size), complex)
        triangles = _ComplexTriangles(lower, upper, np.empty(self._size, complex))
        _eliminate(*self._parts, triangles, kill, row, leaks, watch)
        return triangles


@functools.cache
def _pade() -> list[_Factor]:
    """The factors of r. Poles and zeros are paired by their distance from the real line, so that no factor is large."""

    def roots(degree: int, sign: int) -> list[complex]:
        terms = [
            sign**k * math.comb(degree, k) * math.factorial(2 * _DEGREE - 1 - k) for k in range(degree + 1)
        ]
        with balls.functions(120) as mp:
            found = mp.polyroots(terms[::-1], maxsteps=200, extraprec=120)
        return sorted((root for root in found if root.imag > -1e-9), key=lambda root: root.imag)

    factors = []
    for pole, zero in zip(roots(_DEGREE, -1), roots(_DEGREE - 1, 1), strict=True):
        conjugate, is_pair = pole.conjugate(), zero.imag > 1e-9
        above = (1 - pole / zero) * (1 - is_pair * pole / zero.conjugate())
        residue = 2 * pole * above / (1 - pole / conjugate)
        factors.append(_Factor(float(is_pair * abs(pole / zero) ** 2), complex(residue), complex(pole)))
    return factors


@kernel
def _eliminate(
    edges: Edges,
    components: Indices,
    pattern: Pattern,
    triangles: _ComplexTriangles,
    kill: complex,
    row: Complexes,
    leaks: Complexes,
    watch: Floats,
) -> None:
    """Pivots are summed afresh here too, so that a fast cycle does not cancel the slow ways out of it."""
    (earlier, later, _), (lower, upper, per_pivot) = pattern, triangles
    for component in range(components.size - 1):
        for state in range(components[component], components[component + 1]):
            leak, work = kill, 1
            for edge in range(edges.first[state], edges.first[state + 1]):
                if edges.target[edge] < components[component + 1]:
                    row[edges.target[edge]] = edges.rate[edge]
                else:
                    leak += edges.rate[edge]
            for entry in range(earlier.first[state], earlier.first[state + 1]):
                via = earlier.state[entry]
                lower[entry] = share = _unless_tiny(row[via] * per_pivot[via], 1e-150)
                row[via], leak = 0, leak + share * leaks[via]
                for onward in range(np.uint64(later.first[via]), np.uint64(later.first[via + 1])):
                    row[np.uint32(later.state[onward])] += share * upper[onward]
                work += later.first[via + 1] - later.first[via]
            row[state], leaks[state] = 0, leak
            for entry in range(later.first[state], later.first[state + 1]):
                upper[entry], row[later.state[entry]] = row[later.state[entry]], 0
                leak += upper[entry]
            per_pivot[state] = 1 / leak
            if interrupted(watch, work):
                return


@kernel
def _forwards(
    edges: Edges,
    components: Indices,
    pattern: Pattern,
    triangles: _ComplexTriangles,
    x: Complexes,
    watch: Floats,
) -> None:
    """x becomes x (kill - Q)⁻¹."""
    (earlier, later, _), (lower, upper, per_pivot) = pattern, triangles
    for component in range(components.size - 1):
        low, high = components[component], components[component + 1]
        for state in range(low, high):
            x[state] = time = _unless_tiny(x[state], _NOTHING) * per_pivot[state]
            for entry in range(np.uint64(later.first[state]), np.uint64(later.first[state + 1])):
                x[np.uint32(later.state[entry])] += upper[entry] * time
        for state in range(high - 1, low - 1, -1):
            time = x[state]
            for entry in range(np.uint64(earlier.first[state]), np.uint64(earlier.first[state + 1])):
                x[np.uint32(earlier.state[entry])] += lower[entry] * time
            for edge in range(np.uint64(edges.first[state]), np.uint64(edges.first[state + 1])):
                if edges.target[edge] >= high:
                    x[np.uint32(edges.target[edge])] += edges.rate[edge] * time
            if interrupted(watch, 4 + 2 * (later.first[state + 1] - later.first[state])):
                return


@kernel
def _unless_tiny(value: complex, least: float) -> complex:
    return value if abs(value.real) + abs(value.imag) > least else 0j

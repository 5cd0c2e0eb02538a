"""A list of states with the transitions out of most of them, which grows as the mass needs.

It serves where a window's rows cannot: a trigger may lead anywhere, and smooth rates need an integrator.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from markovsir.arrays import Floats, Indices, Ints, Mask
from markovsir.chains.hashing import StateNumbers
from markovsir.chains.quantities import Condition
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.errors import InvalidModel
from markovsir.expressions import trees
from markovsir.expressions.evaluation import partly_evaluated
from markovsir.expressions.pieces import has_time
from markovsir.expressions.resolution import Resolution
from markovsir.expressions.trees import Expression, Operation
from markovsir.jobs.running import Job
from markovsir.numbers import poisson
from markovsir.numbers.arithmetic import FLOAT
from markovsir.runtime.kernels import kernel

#: Of each local error of the integrator, relative to the value.
RELATIVE_ERROR = 1e-12
#: The integrator's first step is this share of its interval, and may have this absolute error in each value.
_FIRST_SHARE, _FIRST_ERROR = 1e-4, 1e-20
SECONDS_PER_EDGE, SECONDS_PER_CALL = 2e-9, 2e-5
#: Uniformization takes a value below this as 0, so that no slow subnormal number arises.
_NOTHING = 1e-305


class Projection:
    """The states that are not *expanded* keep what reaches them, and so do those that meet `stop`.

    The chain has values for its parameters, and its rates are constant or smooth. Times are its own, not since a start.
    """

    def __init__(self, chain: ReactionChain, stop: Condition, states: Ints) -> None:
        """The first states are these, which must be distinct."""
        network = chain.network
        self.chain, self._stop = chain, stop
        self._timed = [k for k, each in enumerate(network.reactions) if has_time(each.rate)]
        untimed = (
            each._replace(rate=Fraction(0)) if k in self._timed else each
            for k, each in enumerate(network.reactions)
        )
        self._constant = Rates(replace(network, reactions=tuple(untimed)), chain.rates.values)
        self.numbers = StateNumbers(len(states))
        #: For each reaction (the row) and state: the state that it leads to, or else its own, and its rate.
        self.targets: Indices = np.empty((len(network.reactions), 0), np.int32)
        self._rates = np.empty((len(network.reactions), 0))
        self.is_expanded: Mask = np.empty(0, bool)
        self._prepared: list[tuple[int, Expression, Mask]] | None = None
        self.numbers.enter(states)
        self._grow()
        self.expand(np.arange(states.shape[1]), 1)

    def __len__(self) -> int:
        return self.numbers.count

    @property
    def states(self) -> Ints:
        return self.numbers.rows.T

    @property
    def is_smooth(self) -> bool:
        return bool(self._timed)

    @property
    def resolution(self) -> Resolution:
        return Resolution(self.chain.network.expressions(), self.states)

    @property
    def memory(self) -> float:
        return len(self) * (40.0 * len(self.targets) + 32 * len(self.states) + 250)

    def expand(self, numbers: Ints, layers: int) -> None:
        """Find the transitions out of these states, and out of the new ones up to so many transitions further."""
        parts = []
        for _ in range(layers):
            known = len(self)
            parts.append((numbers, *self._leaving(numbers)))
            if not (numbers := np.arange(known, len(self))).size:
                break
        self._grow()
        for numbers, targets, rates in parts:
            self.targets[:, numbers] = targets
            self._rates[:, numbers] = rates
            self.is_expanded[numbers] = True
        self._prepared = None

    def rates_at(self, time: float) -> Floats:
        """The array is valid until the next call."""
        for k, tree, has_edge in self._timed_rates:
            self._rates[k] = values = np.where(has_edge, trees.float_values(tree, np.array([time])), 0)
            if not -1e-12 * values.max() <= values.min() <= values.max() < math.inf:
                self.check(time, ~(values >= -1e-12 * values.max()) | (values == math.inf))
        return self._rates

    def check(self, time: float, where: Mask) -> None:
        """Refuse the model if a rate is not allowed at this time in one of these states.

        A rate that falls to 0 at a breakpoint may be just below 0 at the nearest float, and that is let pass.
        """
        is_suspect = np.zeros(len(self), bool)
        for _, tree, has_edge in self._timed_rates:
            values = trees.float_values(tree, np.array([time]))
            is_suspect |= np.where(has_edge, ~(values >= 0) | (values == math.inf), values != 0)
        states = self.states[:, is_suspect & where & ~self._stop.holds(self.states)]
        moment = 1e-12 * max(time, 1)
        if (
            states.size
            and (fault := self._fault(time, states))
            and (
                not np.isfinite(self._rates).all()
                or all(self._fault(time + step, states) for step in (-moment, moment))
            )
        ):
            raise InvalidModel(f"At t = {time:.6g}: {fault}")

    def _fault(self, time: float, states: Ints) -> str | None:
        try:
            self.chain.schedule.rates_at(Fraction(time)).table(states, FLOAT)
        except InvalidModel as error:
            return str(error)
        return None

    def slope(
        self, time: float, values: Floats, *, is_backward: bool = False, is_going: Mask | None = None
    ) -> Floats:
        """The generator applied to a distribution, or backwards to a function. Only states that are going are left."""
        rates = self.rates_at(time) if is_going is None else self.rates_at(time) * is_going
        slope = np.empty_like(values)
        (_pull if is_backward else _push)(self.targets, rates, 0.0, values, slope)
        return slope

    def uniformized(
        self,
        values: Floats,
        duration: float,
        tol: float,
        job: Job,
        *,
        is_backward: bool = False,
        is_going: Mask | None = None,
    ) -> tuple[float, float, Iterator[tuple[float, Floats]]]:
        """Λ, the Poisson weight that is cut off, and each weight with the values after that many steps."""
        rates = self.rates_at(0.0) if is_going is None else self.rates_at(0.0) * is_going
        rate = max(float(rates.sum(axis=0).max()) * (1 + 1e-9), 1e-300)
        weights, _, cut = poisson.weights(rate * duration, tol)

        def steps() -> Iterator[tuple[float, Floats]]:
            before, after, shares = values.copy(), np.empty_like(values), rates / rate
            for weight in weights.tolist():
                yield weight, before
                (_pull if is_backward else _push)(self.targets, shares, 1.0, before, after)
                before, after = after, before
                job.advance(len(self))

        return rate, cut + _NOTHING * weights.size * len(self), steps()

    def _leaving(self, numbers: Ints) -> tuple[Ints, Floats]:
        chain, states = self.chain, self.states[:, numbers]
        going, rates = np.flatnonzero(~self._stop.holds(states)), np.zeros((len(self.targets), numbers.size))
        rates[:, going] = self._constant.table(states[:, going], FLOAT)
        has_edge = rates > 0
        for k in self._timed:
            is_there = (states[:, going].T + chain.network.changes[k] >= 0).all(axis=1)
            has_edge[k, going] = is_there & ~_is_zero(self._evaluated(k, states[:, going]))
        reaction, source = np.nonzero(has_edge)
        after = states[:, source] + chain.network.changes.T[:, reaction]
        targets = np.tile(numbers, (len(rates), 1))
        targets[reaction, source] = self.numbers.enter(
            chain.after_triggers(states[:, source], after) if chain.network.triggers else after
        )
        return targets, rates

    def _grow(self) -> None:
        new = np.arange(self.is_expanded.size, len(self), dtype=np.int32)
        self.targets = np.hstack([self.targets, np.tile(new, (len(self.targets), 1))])
        self._rates = np.pad(self._rates, ((0, 0), (0, new.size)))
        self.is_expanded = np.pad(self.is_expanded, (0, new.size))

    @property
    def _timed_rates(self) -> list[tuple[int, Expression, Mask]]:
        if self._prepared is None:
            self._prepared = [self._prepare(k) for k in self._timed]
        return self._prepared

    def _prepare(self, reaction: int) -> tuple[int, Expression, Mask]:
        return (
            reaction,
            self._evaluated(reaction, self.states),
            self.targets[reaction] != np.arange(len(self)),
        )

    def _evaluated(self, reaction: int, states: Ints) -> Expression:
        return partly_evaluated(self.chain.network.reactions[reaction].rate, states)


def integrated(
    slope: Callable[[float, Floats], Floats],
    values: Floats,
    start: float,
    end: float,
    error: float,
    resolution: Resolution,
    job: Job,
) -> Iterator[Any]:
    """The steps of the Runge-Kutta method of Dormand and Prince, of order 8. `error` is allowed in each value."""
    from scipy.integrate import DOP853

    # Values that start from 0 cannot be right relative to themselves at once. Their errors in a short first step are
    # negligible beside what they grow to, and a stricter control would ask for steps that floats cannot take.
    first_step = max(_FIRST_SHARE * abs(end - start), min(abs(end - start), 1e-12 * abs(start))) or None
    solver = DOP853(
        slope, start, values, end, rtol=RELATIVE_ERROR, atol=max(error, _FIRST_ERROR), first_step=first_step
    )
    while solver.status == "running":
        wanted = float(solver.direction * min(solver.h_abs, abs(end - solver.t)))
        solver.max_step = resolution.step(solver.t, wanted)
        # An error that underflows gives 0 / 0, and the step is then taken again.
        with np.errstate(invalid="ignore"):
            message = solver.step()
        solver.atol = error  # type: ignore[attr-defined]
        if message:
            raise InvalidModel(
                f"Near t = {solver.t:g} the rates change too abruptly to be followed. {message}"
            )
        job.advance(values.size)
        yield solver


def _is_zero(tree: Any) -> Any:
    """Where a partly evaluated tree is 0 at all times, as far as its form shows."""
    if not isinstance(tree, Operation):
        return np.asarray(tree == 0) if isinstance(tree, np.ndarray) else np.False_
    name, operands = tree
    zeros = list(map(_is_zero, operands))
    if name == "if":
        is_known = isinstance(operands[0], np.ndarray)
        return np.where(zeros[0], zeros[2], zeros[1]) if is_known else zeros[1] & zeros[2]
    if name in ("*", "and"):
        return np.any(np.broadcast_arrays(*zeros), axis=0)
    if name in ("+", "-", "max", "min", "abs", "sqrt", "sin"):
        return np.all(np.broadcast_arrays(*zeros), axis=0)
    return zeros[0] if name == "/" else np.False_


@kernel
def _push(targets: Indices, rates: Floats, kept: float, before: Floats, after: Floats) -> None:
    """after = kept * before + before Q"""
    for state in range(before.size):
        leaving = 0.0
        for reaction in range(len(rates)):
            leaving += rates[reaction, state]
        value = before[state] * (kept - leaving)
        after[state] = value if abs(value) > _NOTHING else 0.0
    for reaction in range(len(rates)):
        for state in range(before.size):
            after[np.uint32(targets[reaction, state])] += rates[reaction, state] * before[state]


@kernel
def _pull(targets: Indices, rates: Floats, kept: float, before: Floats, after: Floats) -> None:
    """after = kept * before + Q before"""
    for state in range(before.size):
        leaving = onward = 0.0
        for reaction in range(len(rates)):
            leaving += rates[reaction, state]
            onward += rates[reaction, state] * before[np.uint32(targets[reaction, state])]
        value = before[state] * (kept - leaving) + onward
        after[state] = value if abs(value) > _NOTHING else 0.0

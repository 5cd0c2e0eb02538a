"""Solutions for a chain that stands in for the true one.

The two behave alike except with a small probability, as when the tails of a random start are left out, or when an
infinite chain is truncated. That probability is added to each bound. Where it is not small beside what is asked for,
a finer stand-in is solved.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.chains.bounds import Bounds
from markovsir.chains.chain import Chain
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.errors import TooLarge
from markovsir.numbers.rounding import SMALLEST, Overflows
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.goals import Chances
from markovsir.solvers.problems import Evolution, FirstPassage, Integral, Problem
from markovsir.solvers.protocol import DEFAULT_TOL
from markovsir.solvers.solutions import (
    Accuracy,
    Curve,
    Estimate,
    Foreseeing,
    LogValues,
    Masses,
    Moments,
    StateDistribution,
    Tolerance,
    later_atoms,
    single,
)

S = TypeVar("S")

#: Where nothing bounds the time of a path that is left out, it is taken to be at most this many times the usual one.
_OUTLIER = 1e3
#: A tail is heavy if the long paths take this many times the usual time. A moment is then refused if those that are
#: left out, at so many times their time again, would add this part to it.
_HEAVY_TAIL, _BEYOND, _MOST_LOST = 10.0, 30.0, 0.01
#: A solve in floats drops about this much even when it is told to drop nothing.
_LEAST_DROPPED = 1e-290
#: What is left out may change a transform by this part of itself.
_AGREEMENT = 1e-9


class Omission(NamedTuple):
    #: The probability that the two chains differ, and the relative error of what remains.
    dropped: float
    rounding: float = 0.0
    certified: bool = True


def with_omission(
    solution: S, chain: Chain, problem: Problem[Any], omission: Omission, finer: Callable[[Any], Any] | None
) -> S:
    """`finer` solves a problem on a stand-in that leaves out less. It is None if there is none."""
    again = partial(finer or _refuse, problem)
    if isinstance(solution, Masses):
        return cast(S, _masses(solution, omission, again))
    if isinstance(solution, StateDistribution):
        return cast(S, _distribution(solution, omission, again))
    if isinstance(problem, Evolution):
        return cast(S, _evolution(cast(Any, solution), problem, omission, finer or _refuse))
    if hasattr(solution, "laplace"):
        return cast(S, _Passage(solution, chain, problem, omission, again if finer else None))
    return solution


def with_chances(solve: Callable[[Chances], S], chances: Chances, chain: Chain, problem: Problem[Any]) -> S:
    """The solution for a conditioned chain, with the errors of the probabilities that weigh its paths."""
    # Reading `dropped` solves for all the values, which must not happen inside a sweep that asks for some.
    dropped, solution, better = chances.dropped, solve(chances), chances.finer()
    finer = partial(with_chances, solve, better, chain) if better else None
    return with_omission(solution, chain, problem, Omission(dropped, 2 * chances.rounding), finer)


def check_tail(order: int, moment: float, next_moment: float, dropped: float) -> float:
    """Refuse a moment that rests on the longest paths that were kept. Returns the time that those take.

    That time is the ratio of the next moment to this one. Under an exponential tail it stays near the usual time,
    however little is dropped. If the true moment is infinite, it grows as fast as what is dropped falls.
    """
    if not (order and dropped and moment and next_moment < math.inf):
        return 0.0
    time = next_moment / moment
    log_ratio = math.log(time or SMALLEST) - math.log(moment) / order
    log_share = math.log(dropped) + order * (log_ratio + math.log(_BEYOND))
    if log_ratio > math.log(_HEAVY_TAIL) and log_share > math.log(_MOST_LOST):
        raise TooLarge(
            f"{'The mean' if order == 1 else f'Moment {order}'} may be infinite, as it is at a threshold: it rests on "
            f"rare long paths, and those that were left out, with the probability {dropped:.2g}, could add any amount. "
            "Ask for cdf(t) or a quantile, or try a smaller tol."
        )
    return time


def _refuse(_: object = None) -> NoReturn:
    raise TooLarge(
        "This probability is too small to tell from what the solve had to leave out, such as the farthest tail of a "
        "random start. Ask for the form without log, which is right to within error_bound."
    )


def _masses(masses: Masses, omission: Omission, finer: Callable[[], Masses]) -> Masses:
    refine = masses.refine and partial(_refined, _masses, masses.refine, omission, finer)
    is_main_loss = omission.dropped and (omission.dropped >= masses.dropped or not refine)
    return replace(
        masses,
        dropped=masses.dropped + omission.dropped,
        rounding=masses.rounding + omission.rounding,
        event_rounding=masses.event_rounding + omission.rounding,
        certified=masses.certified and omission.certified,
        logs=None if omission.dropped else masses.logs,
        refine=finer if is_main_loss else refine,
        is_provisional=masses.is_provisional and not is_main_loss,
    )


def _distribution(
    found: StateDistribution, omission: Omission, finer: Callable[[], StateDistribution]
) -> StateDistribution:
    refine = found.refine and partial(_refined, _distribution, found.refine, omission, finer)
    is_main_loss = omission.dropped and (omission.dropped >= found.masses.dropped or not refine)
    masses = replace(_masses(found.masses, omission, _refuse), refine=None)
    return found._replace(masses=masses, refine=finer if is_main_loss else refine)


def _refined(
    wrap: Callable[[S, Omission, Callable[[], S]], S],
    refine: Callable[[], S],
    omission: Omission,
    finer: Callable[[], S],
) -> S:
    return wrap(refine(), omission, finer)


def _evolution(
    found: Iterator[StateDistribution], problem: Evolution, omission: Omission, finer: Callable[[Any], Any]
) -> Iterator[StateDistribution]:
    for k, distribution in enumerate(found):
        again = partial(finer, replace(problem, times=problem.times[k : k + 1]))
        yield _distribution(distribution, omission, partial(single, again))


@dataclass(frozen=True)
class _Passage:
    """In either kind of time. Its probabilities are given that the goal is reached, which magnifies what is dropped."""

    inner: Any
    chain: Chain
    problem: Problem[Any]
    omission: Omission
    finer: Callable[[], Moments] | None

    def probability(self) -> Estimate:
        if self._is_too_coarse:
            return cast(Estimate, self._finer.probability())
        value, accuracy = self.inner.probability()
        return Estimate(
            value, self._widened(accuracy, self.omission.dropped + self.omission.rounding * value)
        )

    def log_probability(self) -> Number:
        log = self.inner.log_probability()
        is_unsure = self.omission.dropped > 1e-9 * min(math.exp(log), -log or math.inf)
        return self._finer.log_probability() if is_unsure and (self.finer or log < -1) else log

    def moment(self, order: int) -> Estimate:
        if self._is_too_coarse_for(order):
            return cast(Estimate, self._finer.moment(order))
        value, accuracy = self.inner.moment(order)
        lost, is_proven = 0.0, True
        if self._share:
            # A time is at most a sum of so many holding times at the slowest rate.
            events = self._bounds.events if self._bounds else math.inf
            lost = self._lost(order, (events + order) * self._longest_stay)
            if not (is_proven := lost < 1e-6 * value):
                lost = self._lost(order, _OUTLIER) * value
                if self.chain.boundary.clauses and order and value:
                    with suppress(Overflows):
                        time = check_tail(order, value, self.inner.moment(order + 1).value, self._share)
                        lost = max(lost, self._lost(order, _OUTLIER * time))
        accuracy = self._widened(accuracy, lost + (self._share + 2 * self.omission.rounding) * value)
        return Estimate(value, accuracy._replace(certified=accuracy.certified and is_proven))

    def variance(self) -> Number:
        if self._share and self.chain.boundary.clauses:
            self.moment(2)  # This refuses a variance that may be infinite.
        return (self._finer if self._is_too_coarse_for(1) else self.inner).variance()

    def laplace(self, s: Number) -> Number:
        return self._mean_of(methodcaller("laplace", s), is_growing=s.real < 0)

    def generating_function(self, z: Number) -> Number:
        return self._mean_of(methodcaller("generating_function", z), is_growing=abs(z) > 1)

    @property
    def atoms(self) -> dict[float, float]:
        return later_atoms(self._finer if self._is_too_coarse else self.inner)

    def announce_curves(self) -> None:
        if isinstance(self.inner, Foreseeing):
            self.inner.announce_curves()

    def masses(self, horizon: int | None) -> Masses:
        if self._is_too_coarse:
            return cast(Masses, self._finer.masses(horizon))
        omission = Omission(2 * self._share, 2 * self.omission.rounding, self.omission.certified)
        return _masses(self.inner.masses(horizon), omission, partial(self._finer_masses, horizon))

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        if self._is_too_coarse:
            return cast(LogValues, self._finer.log_curve(curve, times, tolerance))
        logs, accuracy = self.inner.log_curve(curve, times, tolerance)
        accuracy = self._widened(accuracy, 2 * (self._share + self.omission.rounding))
        if self._share:
            scale = self._highest_density if curve == "pdf" else 1
            log_error = math.log(self._share) + math.log(scale + SMALLEST)
            # At the time 0 only an atom can have been left out, and only a logarithm would show that.
            is_unsure = ((times > 0) | (self._may_have_atom and tolerance.log_floor == -math.inf)) & (
                log_error > np.maximum(logs + math.log(tolerance.precision), tolerance.log_floor)
            )
            # The density is infinite only if all the probability is in an atom.
            is_unsure |= logs == math.inf
            # A value that is wanted as a float is right to within the bound, if floats cannot make that smaller.
            if is_unsure.any() and (self._can_improve or tolerance.log_floor == -math.inf):
                logs[is_unsure], finer = self._finer.log_curve(curve, times[is_unsure], tolerance)
                accuracy = accuracy._joined(finer)
        return LogValues(logs, accuracy)

    @cached_property
    def _share(self) -> float:
        """What is dropped, as a share of the probability of the goal."""
        if not self.omission.dropped:
            return 0.0
        return math.exp(min(math.log(self.omission.dropped) - self.inner.log_probability(), 0))

    @property
    def _is_too_coarse(self) -> bool:
        return self.finer is not None and self._share > max(DEFAULT_TOL, 100 * self.omission.dropped)

    def _is_too_coarse_for(self, order: int) -> bool:
        """If a time is nearly always 0, or has a rare long stay, what is left out can be most of a moment."""
        if self._is_too_coarse or not self._can_improve:
            return self._is_too_coarse
        allowed = max(DEFAULT_TOL, _OUTLIER * self.omission.dropped) * self.inner.moment(order).value
        return bool(self._longest_stay < math.inf and self._lost(order, self._longest_stay) > allowed)

    def _lost(self, order: int, time: float) -> float:
        """What the paths that are left out would add to a moment, if each took this time."""
        return math.exp(min(math.log(self._share) + order * math.log(time), 700))

    @cached_property
    def _longest_stay(self) -> float:
        """A bound on the mean time that accrues in one visit to a state."""
        chain, problem = self.chain, self.problem
        clock = problem.quantity if isinstance(problem, Integral) else getattr(problem, "clock", None)
        speed = chain.limits(clock)[1] if clock else 1
        if isinstance(chain, ReactionChain):
            return max(speed / self._bounds.slowest_rate, SMALLEST) if self._bounds else math.inf
        return max(speed * cast(DiscreteChain, chain).longest_wait, SMALLEST)

    @property
    def _bounds(self) -> Bounds | None:
        """Only a reaction network that does not depend on the time has them."""
        chain = self.chain
        return chain.path_bounds if isinstance(chain, ReactionChain) and not chain.is_timed else None

    @property
    def _highest_density(self) -> float:
        """An estimate, if the rates depend on the time or the population has no largest size."""
        if self._bounds and (self.chain.is_finite or not self.chain.is_open):
            return self._bounds.fastest_rate
        return _OUTLIER**2 / (self.inner.moment(1).value or 1)

    @property
    def _can_improve(self) -> bool:
        return self.finer is not None and self.omission.dropped > _LEAST_DROPPED

    @property
    def _may_have_atom(self) -> bool:
        return self.chain.starts_at_random or not isinstance(self.problem, FirstPassage)

    @cached_property
    def _finer(self) -> Any:
        return (self.finer or _refuse)()

    def _mean_of(self, read: Callable[[Any], Number], *, is_growing: bool) -> Number:
        """`read` gives the mean of a function of the time, which is at most 1 in size unless it `is_growing`.

        If it is, the paths that are left out can add any amount. So finer stand-ins are solved until two agree.
        """
        if self._is_too_coarse:
            return read(self._finer)
        value = read(self.inner)
        if not self._can_improve or value == math.inf:
            return value
        if not is_growing:
            return value if self._share < _AGREEMENT * abs(value) else read(self._finer)
        if isinstance(finer := self._finer, _Passage) and 0 < finer.omission.dropped < self.omission.dropped:
            closer = read(finer.inner)
            if closer == math.inf or abs(closer - value) < _AGREEMENT * abs(closer):
                return closer
            if not finer._can_improve:
                raise TooLarge(
                    "This argument is too near to where the transform becomes infinite: paths too rare for floats "
                    "still change its value. Try an argument that gives less weight to long times."
                )
        return read(finer)

    def _finer_masses(self, horizon: int | None) -> Masses:
        return cast(Masses, self._finer.masses(horizon))

    def _widened(self, accuracy: Accuracy, error: float) -> Accuracy:
        return Accuracy(
            accuracy.method, accuracy.error_bound + error, accuracy.certified and self.omission.certified
        )

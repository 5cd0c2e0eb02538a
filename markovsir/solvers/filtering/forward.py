"""The forward algorithm: advance the distribution of the state to the next datum, weigh it by that, and so on.

The likelihood is the product of the sums of the weighted masses. Mass that is dropped on the way to datum k could have
added to it at most that mass times the largest weights of data k, k + 1, and so on. So what may be dropped depends on
how surprising the later data are. A first pass guesses that, and further passes drop less until the bound is met.

That bound loses a little with each datum, also where the model fits. A long series of a large chain gets an estimate.
"""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.chain import Chain
from markovsir.chains.quantities import Condition
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import Start
from markovsir.errors import TooLarge
from markovsir.expressions.pieces import Time
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.extended import log_sum
from markovsir.numbers.poisson import SMALLEST_TOL
from markovsir.numbers.rounding import rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.filtering.advancing import NO_ERROR, LogMasses, added, advance, is_stiff
from markovsir.solvers.solutions import Accuracy

#: The bound on the error of a log-likelihood, unless another is asked for.
PRECISION = 5e-7

#: The logarithm of the largest weight of a datum over its probability, where the model fits.
_USUAL_SURPRISE = 1.5
#: The logarithms of the least `tol` of a first pass, and of any.
_SHALLOW, _DEEPEST = math.log(1e-40), math.log(SMALLEST_TOL)
#: A search takes differences of close values, so its first pass drops less by this logarithm. The pass that an
#: estimate is checked against drops more by the second.
_SMOOTHER, _COARSER = 9.0, 5.0
#: With more data than this, and more states in a coarse pass, a proof would take far longer than an estimate.
_MANY_DATA, _MANY_STATES = 40, 50_000
#: With at most so many states, solving with nothing dropped is better than an estimate.
_FEW_STATES = 2000


class Reading(NamedTuple):
    """How one datum is read from the state at its time."""

    #: The chain with any further coordinates that the datum needs. Its start is that of the chain it was made from.
    chain: Chain
    #: Paths that meet this on the way cannot give the datum.
    stop: Condition
    #: Weighs states of this chain by the datum, and gives them without the further coordinates. None is there twice.
    update: Callable[[LogMasses], LogMasses]
    #: The part of the datum's `log_most` that `update` does not apply, because the chain itself does.
    log_in_chain: float = 0.0
    #: The size of the terms that cancel in the logarithm of a weight, which is rounded relative to them.
    cancelled: float = 0.0


class Datum(Protocol):
    @property
    def duration(self) -> Time:
        """The time since the datum before."""

    @property
    def log_most(self) -> float:
        """No path gives the datum a larger log-probability, or log-density. It is inf if no bound is known."""

    def reading(self, chain: Chain) -> Reading:
        """For a chain that starts at the datum before."""


@dataclass(frozen=True)
class Filtered:
    #: For each datum, the logarithm of its probability given those before. From the first that is -inf on, all are.
    terms: Floats
    #: The distribution of the state given the data so far, with its time: before the first datum, and after each.
    #: Unless all are asked for, there is only the last.
    laws: list[tuple[LogMasses, Fraction]]
    #: For each datum: the mass that was dropped on the way to it, its `log_most` less its term, and its `log_in_chain`.
    dropped: Floats
    surprises: Floats
    in_chain: Floats
    #: Its `error_bound` is the relative error of rounding.
    rounding: Accuracy
    most_states: int
    #: If there is one, it takes the place of the proven bound on what is missing.
    estimate: float | None = None

    def log_leverages(self, *, is_proof: bool) -> Floats:
        """For each datum, the logarithm of the part of the likelihood that a unit of mass dropped before it can have.

        An estimate takes it that no state could have foreseen the data with less than the usual surprise.
        """
        if is_proof:
            return np.asarray(np.cumsum(self.surprises[::-1])[::-1] - self.in_chain)
        later = itertools.accumulate(
            self.surprises[::-1].tolist(), lambda rest, own: own + max(rest - _USUAL_SURPRISE, 0)
        )
        return np.asarray(np.array(list(later))[::-1] - self.in_chain)

    def error(self, *, is_proof: bool) -> float:
        """The part of the likelihood that is missing because mass was dropped."""
        is_lossy = self.dropped > 0
        with np.errstate(over="ignore"):
            return float(
                np.exp(np.log(self.dropped[is_lossy]) + self.log_leverages(is_proof=is_proof)[is_lossy]).sum()
            )

    @property
    def missing(self) -> float:
        return self.error(is_proof=True) if self.estimate is None else self.estimate

    def with_estimate(self, error: float) -> "Filtered":
        return replace(self, estimate=error, rounding=self.rounding._replace(certified=False))

    @property
    def loglik(self) -> float:
        return float(self.terms.sum())

    @property
    def accuracy(self) -> Accuracy:
        """Of the log-likelihood."""
        return self.rounding._replace(error_bound=self.missing + self.rounding.error_bound)

    def start(self) -> Start:
        """The distribution of the state after the last datum."""
        (states, logs), now = self.laws[-1]
        _, rounding, certified = self.rounding
        start = Start(
            states, np.exp(logs), FLOAT, self.missing, 2 * rounding + self.missing, certified, time=now
        )
        return start.in_floats()


class Unresolved(TooLarge):
    """The data are so unlikely that floats lose track of them, or they are impossible."""

    #: The number of the datum to blame.
    datum = 0


@dataclass(frozen=True)
class Filter:
    chain: Chain
    data: Sequence[Datum]
    budget: Budget
    precision: float = PRECISION
    keeps_laws: bool = False

    def solve(self) -> Filtered:
        """Within the precision: by a proof where that can be had, and otherwise by an estimate."""
        first = self._share - _USUAL_SURPRISE * np.arange(len(self.data), 0, -1)
        if len(self.data) > _MANY_DATA:
            coarse = self._pass(np.full(len(self.data), self._share + _COARSER))
            if coarse.most_states > _MANY_STATES and (found := self._extrapolated(coarse)):
                return found
        found, log_tols = self._deepened(
            np.maximum(first, min(_SHALLOW, self._share)), _DEEPEST, is_proof=True
        )
        if found.missing <= self.precision:
            return found
        if found.most_states <= _FEW_STATES:
            with suppress(TooLarge):
                return self._pass(None)
        if found.loglik > -math.inf:
            change = abs(found.loglik - self._pass(0.7 * log_tols).loglik)
            if change <= self.precision:
                return found.with_estimate(change)
        try:
            return self._pass(None)
        except TooLarge as cause:
            refusal = Unresolved(
                f"with these parameters the data are impossible or extremely unlikely. {cause}"
            )
            refusal.datum = int(found.terms.argmin())
            raise refusal from None

    def rough(self) -> Filtered:
        """For a search. It is as right as `solve` where the model fits the data, and elsewhere may be too low."""
        return self._deepened(np.full(len(self.data), self._share - _SMOOTHER), _SHALLOW, is_proof=False)[0]

    @cached_property
    def is_stiff(self) -> bool:
        """Whether some rates are very fast beside the times between the data, in any state that the start leads to."""
        if not isinstance(chain := self.chain, ReactionChain):
            return False
        durations = [Fraction(each.duration) for each in self.data if each.duration < math.inf]
        if not chain.is_timed:
            return is_stiff(chain, chain.time, max(durations, default=Fraction(0)))
        times = itertools.accumulate(durations, initial=chain.time)
        return any(is_stiff(chain, now, duration) for now, duration in zip(times, durations, strict=False))

    @property
    def _share(self) -> float:
        """The logarithm of the error that may come from before each datum."""
        return math.log(self.precision / max(len(self.data), 1))

    def _extrapolated(self, coarse: Filtered) -> Filtered | None:
        """With the estimate for its error, scaled up if the change from a coarser pass shows that to be too low."""
        log_tols = np.full(len(self.data), self._share + _COARSER)
        while coarse.loglik > -math.inf and log_tols.min() > _SHALLOW:
            needed = np.maximum(self._share - 1 - coarse.log_leverages(is_proof=False), 2 * log_tols)
            found = self._pass(log_tols := np.minimum(needed, log_tols - _COARSER))
            before, after = (each.error(is_proof=False) for each in (coarse, found))
            shortfall = 10 * abs(found.loglik - coarse.loglik) / before if before else 1
            if (error := after * max(1, shortfall)) <= self.precision:
                return found.with_estimate(error)
            coarse = found
        return None

    def _deepened(self, log_tols: Floats, floor: float, *, is_proof: bool) -> tuple[Filtered, Floats]:
        while (found := self._pass(log_tols)).error(is_proof=is_proof) > self.precision:
            # A pass that lost most of the likelihood overstates what is needed, so each goes only so much further.
            needed = np.maximum(self._share - 1 - found.log_leverages(is_proof=is_proof), 3 * log_tols - 10)
            finer = np.minimum(np.maximum(needed, floor if found.loglik > -math.inf else _DEEPEST), log_tols)
            if (finer > log_tols - 0.5).all():
                break
            log_tols = finer
        return found, log_tols

    def _pass(self, log_tols: Floats | None) -> Filtered:
        """Without tolerances, nothing is dropped."""
        count, started = len(self.data), time.monotonic()
        tols = np.zeros(count) if log_tols is None else np.exp(log_tols)
        chain, start = self._begun(float(tols[:1].sum()))
        law, now = LogMasses(start.states, np.log(start.probabilities)).merged(), start.time or Fraction(0)
        terms, dropped, in_chain = np.full(count, -np.inf), np.zeros(count), np.zeros(count)
        laws, most_states, quiet = [(law, now)], 0, replace(self.budget, progress=False)
        accuracy = NO_ERROR._replace(error_bound=start.rounding, certified=start.certified)
        dropped[:1] = start.dropped
        with Job(self.budget, "The likelihood", Cost(count, 0, 0)) as job:
            for k, (datum, tol) in enumerate(zip(self.data, tols.tolist(), strict=True)):
                reading = datum.reading(chain.started_from(law.as_start(now)))
                law = LogMasses(reading.chain.start_distribution.states, law.logs)
                law, lost, own = advance(
                    reading.chain,
                    law,
                    now,
                    datum.duration,
                    reading.stop,
                    quiet,
                    tol,
                    may_be_stiff=self.is_stiff,
                )
                dropped[k] += lost
                in_chain[k], most_states = reading.log_in_chain, max(most_states, law.logs.size)
                law = reading.update(law) if law.logs.size else law
                if (term := log_sum(law.logs)) == -math.inf:
                    break
                # A logarithm is rounded relative to its size, and a sum adds a rounding for each term at most.
                size = abs(term) + reading.cancelled - max(math.log(tol or SMALLEST_TOL), _DEEPEST)
                rounding = own.error_bound + rounding_bound(100 + 10 * size + most_states)
                accuracy = added(accuracy, own._replace(error_bound=rounding))
                terms[k], law = term, LogMasses(law.states, law.logs - term)
                now += 0 if datum.duration == math.inf else Fraction(datum.duration)
                laws = [*laws, (law, now)] if self.keeps_laws else [(law, now)]
                job.advance(1)
                job.check_seconds(time.monotonic() - started)
        surprises = np.array([each.log_most for each in self.data], float) - terms
        return Filtered(terms, laws, dropped, surprises, in_chain, accuracy, most_states)

    def _begun(self, tol: float) -> tuple[Chain, Start]:
        """The chain and its start, after the triggers of that time."""
        chain = self.chain.begun if isinstance(self.chain, ReactionChain) else self.chain
        start = chain.start_distribution.in_floats()
        while start.refine and start.dropped > tol:
            start = start.refine()
        return chain, start


def weighed(law: LogMasses, log_weights: Floats, coordinates: int) -> LogMasses:
    """The states that a datum allows, with its weights and with only their first coordinates."""
    kept = LogMasses(law.states[:coordinates], law.logs + log_weights).part(log_weights > -np.inf)
    return kept if coordinates == len(law.states) else kept.merged()

"""The distribution of the state as it goes through the pieces of a schedule."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.quantities import NEVER, Condition
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.schedule import Piece, Schedule
from markovsir.chains.starts import Start
from markovsir.chains.states import summed
from markovsir.errors import TooLarge
from markovsir.expressions.pieces import Time
from markovsir.expressions.trees import Expression
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.poisson import SMALLEST_TOL
from markovsir.numbers.rounding import rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.goals import Goal
from markovsir.solvers.protocol import UNIFORMIZATION
from markovsir.solvers.schedules.wide_chains import is_too_wide_to_list
from markovsir.solvers.solutions import Accuracy
from markovsir.solvers.uniformization.listed_window import AnyWindow, ListedStep, ListedWindow, SmoothStep
from markovsir.solvers.uniformization.uniformizer import Uniformizer
from markovsir.solvers.uniformization.window import TimeStep

INTEGRATION = "Runge-Kutta"
#: The integrator squares each error over its tolerance, which would overflow with a much smaller one.
LEAST_SMOOTH_TOL = 1e-100

#: If a rate fades, a time may have a tail like a power, and the paths that a course gives up may hold much of a
#: moment. They are taken to hold so many times what they have accrued, which must be below this share of the moment.
STILL_TO_ACCRUE, MOST_OF_A_MOMENT = 10, 1e-5

#: From the rates that remain, the states in which an answer can change no more.
Settled = Callable[[Rates], Condition]

_WHAT = "Advancing the distribution in time"
#: Of Python, for each window that is started. After so many seconds in all, the rest of the work is forecast.
_SECONDS_PER_WINDOW, _SECONDS_BEFORE_FORECAST = 2e-3, 5.0
#: If the rates change for ever, a course is given up after this many times its first stretch.
_LATEST = 10**12


class Jump(NamedTuple):
    """At a breakpoint, triggers and indicators take each of some states to one at that time, and on to one after it."""

    time: Fraction
    states: Ints
    at: Ints
    after: Ints


class Course:
    """Paths go no further once they meet `stop`. Their mass is then taken out, and what `goal` makes of it is kept."""

    def __init__(
        self,
        chain: ReactionChain,
        budget: Budget,
        tol: float,
        stop: Condition = NEVER,
        goal: Goal | None = None,
        *,
        further: tuple[Expression, ...] = (),
        keeps_history: bool = False,
    ) -> None:
        """The chain's triggers have fired at its start. The breakpoints of the `further` expressions count too."""
        self.chain = chain
        self._budget = budget
        self._tol = max(tol, SMALLEST_TOL)
        self._stop = stop
        self._goal = goal
        self._schedule = Schedule(chain.rates, further)
        start = chain.start_distribution.in_floats()
        while start.refine and start.dropped > max(tol, SMALLEST_TOL):
            start = start.refine().in_floats()
        self.time, (self.states, self.masses) = chain.time, summed(start.states, start.probabilities)
        self.dropped, self.rounding, self.certified = start.dropped, start.rounding, start.certified
        self.piece: Piece = self._schedule.piece(self.time)
        self.methods: dict[str, None] = {}
        #: With a goal: the mass that has arrived at once at some times, and the time steps with the flux in between.
        #: Each comes after its start, which is counted from the chain's.
        self.atoms: list[tuple[float, float]] = []
        self.steps: list[tuple[float, TimeStep | SmoothStep]] = []
        #: The mass that has stopped or settled without arriving, and that is not avoided.
        self.missed = 0.0
        #: If it is kept, all that has been done, in order.
        self.history: list[ListedStep | Jump] | None = [] if keeps_history else None
        self._settled: list[tuple[Ints, Floats]] = []
        self._window: tuple[AnyWindow, Fraction, float, float] | None = None
        self._uniformizer: Uniformizer | None = None
        self._windows, self._seconds, self._first_stretch = 0, 0.0, Fraction(0)
        self._take_stopped(is_atom=True)

    @property
    def accuracy(self) -> Accuracy:
        """Its `error_bound` is relative to each mass, and leaves out what is dropped."""
        return Accuracy(" + ".join(self.methods) or UNIFORMIZATION, self.rounding, self.certified)

    @property
    def least_tol(self) -> float:
        """No course through the same pieces can drop less."""
        return LEAST_SMOOTH_TOL if INTEGRATION in self.methods else SMALLEST_TOL

    @property
    def is_handed_over(self) -> bool:
        """Whether the solvers of homogeneous chains take over from here."""
        return self.piece.is_last and not self._is_too_wide

    @cached_property
    def _is_too_wide(self) -> bool:
        return is_too_wide_to_list(self.chain)

    def advance(self, time: Fraction, stops_left: int = 1) -> None:
        """To this time of the chain's. It is the first of so many that are yet to be reached."""
        while self.time < time:
            self._advance_within(min(time, self.piece.end), stops_left)  # type: ignore[arg-type]
            if self.time == self.piece.end:
                self._cross()

    def finish(self, settled: Settled) -> ReactionChain:
        """Go on until nothing depends on the time, or until nearly all paths have settled.

        Returns the homogeneous chain that takes over, without its start's errors. In the second case it stands still.
        """
        until: Time = self.time
        condition, earlier = NEVER, (1.0, 0.0)
        while not self.is_handed_over:
            if self.time >= until:
                rates, until = self._schedule.remaining(self.time)
                condition = settled(rates)
            is_settled = condition.holds(self.states)
            if (moving := float(self.masses[~is_settled].sum())) <= max(self._tol, self.least_tol) / 4:
                self.dropped += moving
                self._take(~is_settled)
                return self._chain_from_here(_still(self.piece.rates))
            if self.history is None and is_settled.any():
                self._settled.append(self._take(is_settled))
            self._forecast(*earlier, moving)
            earlier = moving, self._seconds
            self.advance(min(self.time + self._stretch(), self.piece.end))  # type: ignore[arg-type]
        return self._chain_from_here(self.piece.rates)

    def start(self) -> Start:
        """The distribution now, with the paths that have settled."""
        parts = [*self._settled, (self.states, self.masses)]
        states, masses = summed(
            np.hstack([each for each, _ in parts]), np.concatenate([each for _, each in parts])
        )
        return Start(states, masses, time=self.time)

    def _chain_from_here(self, rates: Rates) -> ReactionChain:
        start = self.start()
        initial = tuple(start.states[:, 0].tolist()) if start.probabilities.size else self.chain.initial
        return self.chain.changed(
            rates=rates, initial=initial, random_start=start if start.probabilities.size else None
        )

    def _stretch(self) -> Fraction:
        """How far to go before looking again at what has settled."""
        if not self._first_stretch:
            rates = self._schedule.rates_at(self.time).table(self.states, FLOAT).sum(axis=0)
            self._first_stretch = Fraction(2) ** round(math.log2(5 / (float(rates.max(initial=0)) or 5)))
        return max((self.time - self.chain.time) / 4, self._first_stretch)

    def _forecast(self, moving_then: float, seconds_then: float, moving: float) -> None:
        """Refuse what would outlast the limit, if the mass that has not settled went on falling as it does."""
        if (
            self.time - self.chain.time > _LATEST * self._first_stretch > 0
            and self._is_for_ever
            and self.chain.is_timed
        ):
            raise TooLarge(
                f"The rates never stop changing, and at t = {float(self.time):.4g} the answer is still open with the "
                f"probability {moving:.3g}. If a rate fades towards 0, make it 0 from some time on, as in "
                "'exp(-t)*(t < 50)'. Or ask for transient(times)."
            )
        if self._seconds > _SECONDS_BEFORE_FORECAST and self._is_for_ever:
            fall = max(math.log(moving_then / moving), 1e-4)
            seconds = (self._seconds - seconds_then) * math.log(4 * moving / self._tol) / fall
            self._budget.admit(
                f"At t = {float(self.time):.4g} the answer can still change, with the probability {moving:.3g}. "
                "Following it to the end",
                Cost(0, seconds / 10, 0),
                "transient(times), simulate(runs), a larger tol"
                + ", rates that stop changing after some time" * self.chain.is_timed,
            )

    @property
    def _is_for_ever(self) -> bool:
        return self._schedule.remaining(self.time)[1] == math.inf

    def _advance_within(self, time: Fraction, stops_left: int) -> None:
        if self.masses.size:
            window, origin, dropped, rounding = self._window = self._window or self._new_window()
            before, until = window.seconds, float(time - origin)
            with self._job(window, until - window.now) as job:
                while window.now < until:
                    step = window.time_step(until, job, stops_left)
                    self.steps += [(float(origin - self.chain.time), step)] * bool(self._goal)
            self.states, self.masses = window.distribution()
            self.dropped, self.rounding = dropped + window.dropped, rounding + window.rounding
            self._spend(window.seconds - before)
        self.time = time
        self._take_stopped(is_atom=False)

    def _new_window(self) -> tuple[AnyWindow, Fraction, float, float]:
        start = Start(self.states, self.masses, time=self.time)
        chain = self.chain.changed(rates=self.piece.rates, avoided=NEVER).started_from(start)
        # The sum of 1 / n² is below 2.
        self._windows += 1
        tol = max(
            self._tol / 4 / self._windows**2, LEAST_SMOOTH_TOL / 100 if chain.is_timed else SMALLEST_TOL
        )
        window: AnyWindow
        if chain.is_timed or self.history is not None:
            window = ListedWindow(
                chain, self._stop, flux_weights=self._goal.float_weights if self._goal else None
            )
            window.start(self.states, self.masses, tol)
            window.history = self.history  # type: ignore[assignment]
            self._uniformizer = None
        else:
            self._uniformizer = Uniformizer(chain, self._stop, self._budget, self._goal)
            window = self._uniformizer.window(tol, keeps_records=bool(self._goal))
        self.methods[INTEGRATION if chain.is_timed else UNIFORMIZATION] = None
        self.certified &= not chain.is_timed
        self._spend(_SECONDS_PER_WINDOW)
        return window, self.time, self.dropped, self.rounding

    def _job(self, window: AnyWindow, duration: float) -> Job:
        if self._uniformizer and not window.now:
            cost = self._uniformizer.cost(np.array([duration]), self._tol)
        else:
            cost = Cost(1e3 * self.masses.size, 0.01, 0)
        return Job(self._budget, _WHAT, cost, "a larger tol, simulate(runs)")

    def _spend(self, seconds: float) -> None:
        self._seconds += seconds
        if self._seconds > self._budget.max_seconds:
            self._budget.admit(
                f"Going on beyond t = {float(self.time):.4g}", Cost(0, 2 * self._seconds, 0), "a larger tol"
            )

    def _cross(self) -> None:
        before, self.piece, self._window = self.piece, self._schedule.piece(self.time), None
        self._spend(_SECONDS_PER_WINDOW / 10)
        if self.chain.network.assigned and self.masses.size:
            at, after = self.chain.crossed(self.states, self.time, before)
            if self.history is not None:
                self.history.append(Jump(self.time, self.states, at, after))
            self.rounding += rounding_bound(self.masses.size)
            self.states, self.masses = summed(np.where(self._stop.holds(at), at, after), self.masses)
            self._take_stopped(is_atom=True)

    def _take_stopped(self, *, is_atom: bool) -> None:
        if (stops := self._stop.holds(self.states)).any():
            states, masses = self._take(stops)
            if self._goal:
                self.missed += float(masses[self._goal.sorted(states)[1]].sum())
                if is_atom and (mass := float(masses @ self._goal.float_weights(states))):
                    self.atoms.append((float(self.time - self.chain.time), mass))

    def _take(self, where: Mask) -> tuple[Ints, Floats]:
        taken = self.states[:, where], self.masses[where]
        self.states, self.masses, self._window = self.states[:, ~where], self.masses[~where], None
        return taken


def has_heavy_tail(order: int) -> TooLarge:
    return TooLarge(
        f"Moment {order} may be infinite: paths too rare to be followed hold a part of it, as happens if a rate fades "
        "towards 0. Ask for a lower moment, or keep the rate above some positive number."
    )


def _still(rates: Rates) -> Rates:
    reactions = tuple(each._replace(rate=Fraction(0), needs=()) for each in rates.network.reactions)
    return Rates(replace(rates.network, reactions=reactions, triggers=()), {})

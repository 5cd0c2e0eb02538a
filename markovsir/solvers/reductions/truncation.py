"""Solves on a list of the states of an infinite chain.

Paths are stopped where the answer can change no more, and where a coordinate that has no largest value reaches a cap.
The caps are doubled until the probability of reaching one may be dropped. This is the finite state projection of
Munsky and Khammash (2006).

In the long run a path that never settles reaches every cap. There the caps only block the reactions that would pass
them, and are doubled until the time spent at them may be dropped. That error is an estimate.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeAlias

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains import siphons
from markovsir.chains.ceilings import first_caps
from markovsir.chains.gating import blocked, switched_off
from markovsir.chains.quantities import ALWAYS, NEVER, Condition, Quantity
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.search import cost_of
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions.signs import Sign, sign_of
from markovsir.numbers import extended
from markovsir.numbers.arithmetic import FLOAT
from markovsir.solvers.goals import has_no_peak_or_total, never_ends, never_settles
from markovsir.solvers.omissions import Omission, with_omission
from markovsir.solvers.problems import (
    Absorption,
    Avoidance,
    Evolution,
    FirstPassage,
    LongRun,
    Maximum,
    PassageTimes,
    Problem,
    QuasiStationary,
)
from markovsir.solvers.protocol import Solver, tol_of
from markovsir.solvers.solutions import Masses, QuasiStationarySolution
from markovsir.solvers.sparse import absorption
from markovsir.solvers.sparse.factors import Factors, System

#: The truncation drops this part of what may be dropped, and never less than the second.
_SHARE_OF_TOL, _LEAST_TOL = 1e-3, 1e-290
#: From so many states on, the next caps are forecast, and refused at once if they would be too large.
_MANY_STATES = 300_000
#: The counts may still be on their way to where they settle, so a forecast is at most this many times the states.
_MOST_GROWTH = 100
_WHAT = "Finding the states that matter"

Caps: TypeAlias = tuple[float, ...]
#: From caps to the chain with them, the probability that is lost at each, and whether that is a proven bound.
_Trial: TypeAlias = Callable[[Caps], tuple[ReactionChain, Floats, bool]]


class TruncationSolver(Solver[ReactionChain]):
    chains = ReactionChain
    methods: ClassVar = dict.fromkeys(
        (Absorption, Maximum, FirstPassage, LongRun, Evolution, PassageTimes, QuasiStationary, Avoidance), ()
    )
    ignores_method = is_general = True
    takes_plain = False

    def unsupported(self, problem: Problem[Any]) -> str | None:
        return "the chain is finite" if self.chain.is_finite else None

    def solve(self, problem: Problem[Any]) -> Any:
        if isinstance(problem, LongRun) and not problem.stop.clauses:
            _check_long_run(self.chain)
        settled = self._settled(problem)
        chain, stop = self._halted(settled, problem)
        is_whole_tail = isinstance(problem, Evolution) and problem.with_whole_tail
        has_no_end = not settled.clauses and (
            isinstance(problem, Absorption | Maximum) or getattr(problem, "clock", None)
        )
        if (
            self.budget.arithmetic != FLOAT
            or isinstance(problem, PassageTimes)
            or is_whole_tail
            or has_no_end
        ):
            listed = (
                chain.changed(rates=switched_off(chain.rates, stop))
                if stop.clauses and not chain.avoided.clauses
                else chain
            )
            if finite := listed.if_finite(self.budget):
                return self.solve_other(finite, problem)
            raise self._refusal(problem, has_no_end=bool(has_no_end))
        trial: _Trial = partial(self._stopped, chain, problem)
        if isinstance(problem, QuasiStationary) or (
            isinstance(problem, LongRun) and not problem.stop.clauses
        ):
            trial = partial(self._blocked, problem)
        return self._within(
            trial, first_caps(chain), max(_SHARE_OF_TOL * tol_of(self.budget), _LEAST_TOL), problem
        )

    def capped(self, problem: Avoidance, tol: float) -> ReactionChain:
        """The chain with caps that it reaches with at most this probability, given its condition."""
        chain, _ = self._halted(self._settled(problem), problem)
        return self._enough(partial(self._stopped, chain, problem), first_caps(chain), tol)[0]

    def _halted(self, settled: Condition, problem: Problem[Any]) -> tuple[ReactionChain, Condition]:
        """The chain in which nothing happens once the answer has settled, and where the problem stops paths itself."""
        chain = self.chain
        stop = chain.avoided | getattr(problem, "target", NEVER) | getattr(problem, "stop", NEVER)
        halts = tuple(each for each in settled.clauses if chain.avoided.clauses or each not in stop.clauses)
        return chain.changed(rates=switched_off(chain.rates, Condition(halts))) if halts else chain, stop

    def _settled(self, problem: Problem[Any]) -> Condition:
        """The states from which on neither the answer nor the condition can change."""
        chain = self.chain
        if isinstance(problem, Absorption | Maximum):
            settled = siphons.unable(chain, problem.quantity, isinstance(problem, Maximum))
        elif isinstance(problem, FirstPassage) and problem.clock:
            settled = siphons.unable(chain, problem.clock, 0)
        elif isinstance(problem, FirstPassage):
            settled = problem.target | (
                NEVER if problem.is_certain else siphons.out_of_reach(chain, problem.target)
            )
        elif isinstance(problem, LongRun) and problem.stop.clauses:
            settled = problem.stop | siphons.out_of_reach(chain, problem.stop)
        else:
            settled = ALWAYS if isinstance(problem, Avoidance) else NEVER
        if chain.avoided.clauses and not isinstance(problem, Evolution | LongRun | QuasiStationary):
            return (settled & siphons.out_of_reach(chain, chain.avoided)) | (
                chain.avoided if settled.clauses else NEVER
            )
        return settled

    def _refusal(self, problem: Problem[Any], *, has_no_end: bool) -> Exception:
        name = self.chain.network.species[self.chain.ceilings.index(math.inf)]
        if has_no_end:
            quantity: Quantity = getattr(problem, "clock", None) or problem.quantity  # type: ignore[attr-defined]
            return (never_settles if isinstance(problem, Absorption) else has_no_peak_or_total)(quantity)
        if self.budget.arithmetic == FLOAT and isinstance(problem, Evolution):
            return TooLarge(
                f"{name} has no largest value in this model, so a probability at a time is solved only down to about "
                "1e-270, and this one is smaller, or 0."
            )
        how = (
            "needs a list of all the states"
            if self.budget.arithmetic == FLOAT
            else "can be solved in floats only"
        )
        return InvalidModel(
            f"{name} has no largest value in this model, so the chain is infinite, and this question {how}."
        )

    def _enough(self, trial: _Trial, caps: Caps, tol: float) -> tuple[ReactionChain, Caps, float, bool]:
        """The first trial that loses at most tol: its chain, its caps, its loss, and whether that is proven."""
        before = math.inf
        while True:
            chain, escapes, is_proven = trial(caps)
            if (escape := float(escapes.sum())) <= tol:
                return chain, caps, escape, is_proven
            self._forecast(chain, before, escape, tol)
            is_low = (escapes >= escapes.max() / 100).tolist()
            caps, before = tuple(cap * (1 + low) for cap, low in zip(caps, is_low, strict=True)), escape

    def _within(self, trial: _Trial, caps: Caps, tol: float, problem: Problem[Any]) -> Any:
        chain, caps, escape, is_proven = self._enough(trial, caps, tol)
        owes_rare_events = self.budget.tol is None
        finer = partial(self._within, trial, caps, max(tol**3, _LEAST_TOL)) if tol > _LEAST_TOL else None
        solution, omission = self.solve_other(chain, problem), Omission(2 * escape, 0.0, is_proven)
        if isinstance(solution, QuasiStationarySolution):
            masses = with_omission(
                solution.masses, chain, problem, omission, finer and (lambda again: finer(again).masses)
            )
            return solution._replace(
                masses=replace(masses, is_bounded=False, owes_rare_events=owes_rare_events)
            )
        solution = with_omission(solution, chain, problem, omission, finer)
        if isinstance(solution, Masses):
            solution.owes_rare_events = owes_rare_events
            solution.is_bounded = not escape or self.chain.limits(problem.quantity)[1] < math.inf  # type: ignore[attr-defined]
        return solution

    def _stopped(
        self, chain: ReactionChain, problem: Problem[Any], caps: Caps
    ) -> tuple[ReactionChain, Floats, bool]:
        chain = chain.changed(caps=caps)
        if isinstance(problem, Evolution) and (chain.is_open or not chain.avoided.clauses):
            # An open population may have no end to follow paths to, so given a condition this is an estimate.
            *_, last = self.solve_other(chain.avoiding(NEVER), replace(problem, times=problem.times[-1:]))
            return (
                chain,
                np.asarray((last.states >= np.array(caps)[:, None]) @ last.masses.probabilities, float),
                not chain.avoided.clauses,
            )
        # The probability of a condition needs the paths that go on from the target or the last time, too.
        stop = (
            chain.avoided
            if chain.avoided.clauses
            else getattr(problem, "target", getattr(problem, "stop", NEVER))
        )
        system = System.of(chain, stop, self.budget)
        states, masses = chain.states_of(system.graph), extended.floats(system.ended(_WHAT))
        is_at_cap = (states >= np.array(caps)[:, None]) & ~stop.holds(states)
        is_duration = isinstance(problem, FirstPassage) and problem.is_certain and not problem.clock
        if is_duration and masses[~is_at_cap.any(axis=0) & ~(stop | problem.target).holds(states)].any():  # type: ignore[attr-defined]
            raise never_ends()
        escapes = is_at_cap @ (masses + 1e-300) * (1 + system.rounding())
        return chain, escapes / max(masses[~chain.avoided.holds(states)].sum(), escapes.sum(), 1e-300), True

    def _blocked(self, problem: Problem[Any], caps: Caps) -> tuple[ReactionChain, Floats, bool]:
        chain = self.chain.changed(rates=blocked(self.chain.rates, caps), caps=tuple(4 * cap for cap in caps))
        jumps = np.maximum(chain.network.changes.max(axis=0), 1)[: len(caps)]
        if isinstance(problem, QuasiStationary):
            units, escapes = np.eye(len(caps), dtype=int).tolist(), np.zeros(len(caps))
            for k in np.flatnonzero(np.isfinite(caps)).tolist():
                law = self.solve_other(chain, replace(problem, quantity=Quantity(tuple(units[k])))).masses
                at_cap = slice(int(caps[k] - jumps[k]) + 1, None)
                underflows = law.logs is not None and (law.logs[at_cap] > -np.inf).any()
                escapes[k] = law.probabilities[at_cap].sum() + 1e-300 * underflows
            return chain, escapes, False
        system = System.of(chain.avoiding(NEVER) if chain.avoided.clauses else chain, NEVER, self.budget)
        is_at_cap = chain.states_of(system.graph) + jumps[:, None] > np.array(caps)[:, None]
        is_recurrent = system.graph.is_recurrent
        with system.job(_WHAT, 1) as job:
            on_the_way = Factors(system, ~is_recurrent & ~is_at_cap.any(axis=0), job).occupation(system.start)
        masses = np.where(
            is_recurrent, extended.floats(absorption.at_the_end(system)), extended.floats(on_the_way)
        )
        return chain, is_at_cap @ (masses + 1e-300), not is_at_cap[:, is_recurrent].any()

    def _forecast(self, chain: ReactionChain, before: float, escape: float, tol: float) -> None:
        """A tail that falls geometrically from half the caps to the caps tells how far they must go."""
        if (states := chain.states_listed) > _MANY_STATES and before < math.inf:
            fall = max(2 * math.log(before / escape), 1e-6)
            needed = states * min(1 + math.log(escape / tol) / fall, _MOST_GROWTH)
            self.budget.admit(
                f"A list of {states:,} states still misses the probability {escape:.3g}, and the counts may grow "
                "without end. Listing enough states",
                cost_of(chain.rates, needed),
                "transient(times), simulate(runs), a larger tol",
            )


def _check_long_run(chain: ReactionChain) -> None:
    """Refuse a count that never falls and can rise in every state. No state is then recurrent, so there is no limit."""
    network, changes = chain.network, chain.rates.changes
    never_falls = np.asarray((changes >= 0).all(axis=0))
    never_falls[list(network.assigned)] = False
    occupied = np.flatnonzero(never_falls & (chain.in_full(chain.start_states) > 0).all(axis=1)).tolist()
    for reaction, change in zip(chain.rates.reactions, network.changes, strict=True):
        rising = np.flatnonzero(never_falls & (change > 0) & np.isinf(chain.ceilings))
        if rising.size and sign_of(reaction.rate, occupied=occupied) == Sign.POSITIVE:
            raise InvalidModel(
                f"In this model {network.species[rising[0]]} grows without end, so the state has no distribution in "
                "the long run. Ask for transient(times) at finite times, or for the time_to a level."
            )

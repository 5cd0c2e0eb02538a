"""The problems of a chain whose states are listed, each sent to its kernels."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import ClassVar, cast

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.quantities import NEVER, Condition
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.errors import InvalidModel
from markovsir.numbers import extended
from markovsir.numbers.rounding import as_float, rounding_bound
from markovsir.solvers import inversion
from markovsir.solvers.first_passage import UNIFORMIZATION
from markovsir.solvers.problems import (
    Absorption,
    Evolution,
    FirstPassage,
    LongRun,
    Maximum,
    PassageTimes,
    QuasiStationary,
)
from markovsir.solvers.protocol import DEFAULT_TOL, Solver, evolution_tol
from markovsir.solvers.solutions import Masses, Passage, QuasiStationarySolution, StateDistribution, single
from markovsir.solvers.sparse import absorption, implicit, peaks, whole_tail
from markovsir.solvers.sparse.decay import slowest_decay
from markovsir.solvers.sparse.factors import Factors, System
from markovsir.solvers.sparse.passage import METHOD, SparsePassage
from markovsir.solvers.sparse.settling import Settling
from markovsir.solvers.trivial import Never, never_met
from markovsir.solvers.uniformization.uniformizer import Uniformizer

_ITERATION = "inverse iteration"


class SparseSolver(Solver[ReactionChain]):
    chains = ReactionChain
    methods: ClassVar = {
        Absorption: (METHOD,),
        Maximum: (METHOD,),
        PassageTimes: (METHOD,),
        FirstPassage: (inversion.METHOD, UNIFORMIZATION, METHOD),
        Evolution: (UNIFORMIZATION, implicit.METHOD),
        LongRun: (UNIFORMIZATION, implicit.METHOD),
        QuasiStationary: (_ITERATION,),
    }

    def absorption(self, problem: Absorption) -> Masses:
        system = self._system()
        logs = absorption.last_value(
            system, problem.quantity.of(self._states(system)), problem.size, problem.what
        )
        return Masses.from_logs(logs, METHOD, absorption.rounding_at_the_end(system))

    def maximum(self, problem: Maximum) -> Masses:
        system = self._system()
        counts = problem.quantity.of(self._states(system))
        logs, rounding = peaks.largest_value(system, counts, problem.size, "The peak")
        return Masses.from_logs(logs, METHOD, rounding)

    def first_passage(self, problem: FirstPassage) -> Passage:
        system = self._system(problem.target)
        if not (is_target := problem.target.holds(self._states(system))).any():
            return cast(Never, never_met(self.chain, problem.target, self.budget))
        if self.budget.method == inversion.METHOD and system.graph.has_cycles:
            raise InvalidModel("method='inversion' is for chains without cycles. Leave method out.")
        uniformizer = Uniformizer(self.chain, problem.target, self.budget)
        return SparsePassage(system, is_target, uniformizer, partial(self.fall_back, problem))

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        system, times = self._system(), problem.times
        if problem.with_whole_tail:
            yield from (
                StateDistribution(self._states(system), masses) for masses in whole_tail.laws(system, times)
            )
            return
        tol, settling = DEFAULT_TOL if self.budget.tol is None else self.budget.tol, self._settling(system)
        if self.budget.method != implicit.METHOD:
            tol = evolution_tol(self.budget, len(system.graph), partial(settling.cost, times, 0.0))
        is_stiff = implicit.is_chosen(system, times, tol, settling.cost(times, tol).seconds)
        laws = implicit.laws(system, times, tol) if is_stiff else settling.laws(times, tol)
        for time, masses in zip(times.tolist(), laws, strict=True):
            held = np.flatnonzero(masses.probabilities)
            yield StateDistribution(
                self._states(system)[:, held],
                replace(masses, probabilities=masses.probabilities[held]),
                partial(self._finer, time, tol),
            )

    def long_run(self, problem: LongRun) -> StateDistribution:
        system = self._system()
        recurrent = system.graph.is_recurrent
        logs = extended.logs(*extended.part(absorption.at_the_end(system), recurrent))
        masses = Masses.from_logs(logs, METHOD, absorption.rounding_at_the_end(system, 3))
        return StateDistribution(self._states(system)[:, recurrent], masses)

    def passage_times(self, problem: PassageTimes) -> Floats:
        system = System(
            self.chain.whole_space(self.budget).in_floats(), self.budget, self.chain.rates.roundings
        )
        states = self._states(system)
        live = ~problem.target.holds(states)
        with system.job("The expected durations", 1) as job:
            means = Factors(system, live, job).values(system.unit(live))
        as_float(
            "The longest expected duration", extended.fraction(extended.at(means, int(means[1].argmax())))
        )
        return np.asarray(extended.floats(means)[np.argsort(self.chain.states._indices_of(states))])

    def quasi_stationary(self, problem: QuasiStationary) -> QuasiStationarySolution:
        system = self._system(problem.until)
        states = self._states(system)
        if (decay := slowest_decay(system, ~problem.until.holds(states))) is None:
            return self.fall_back(problem)
        logs = extended.logs(*extended.totals(decay.law, problem.quantity.of(states), problem.size))
        masses = Masses.from_logs(logs, _ITERATION, decay.error + rounding_bound(len(system.graph)))
        rate = float(extended.fraction(decay.rate))
        return QuasiStationarySolution(replace(masses, certified=False), rate, extended.log(decay.rate))

    def _system(self, stop: Condition = NEVER) -> System:
        return System(
            self.chain.explored(self.budget, stop).in_floats(), self.budget, self.chain.rates.roundings
        )

    def _settling(self, system: System) -> Settling:
        return Settling(system, Uniformizer(self.chain, NEVER, self.budget), ~system.graph.is_recurrent)

    def _states(self, system: System) -> Ints:
        return self.chain.states_of(system.graph)

    def _finer(self, time: float, tol: float) -> StateDistribution:
        """Solve again with tol=0, or with the whole tail if tol was already 0 or if that costs less."""
        system, times = self._system(), np.array([time])
        is_whole = (
            not tol
            or whole_tail.cost(system, times).seconds < self._settling(system).cost(times, 0.0).seconds
        )
        solver = replace(self, budget=replace(self.budget, tol=0.0, method=UNIFORMIZATION))
        return single(partial(solver.evolution, Evolution(times, is_whole)))

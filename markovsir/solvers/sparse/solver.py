"""The problems of a chain whose states are listed, each sent to its kernels."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.quantities import NEVER
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.errors import InvalidModel
from markovsir.numbers import extended
from markovsir.numbers.rounding import as_float, rounding_bound
from markovsir.solvers import inversion
from markovsir.solvers.problems import (
    Absorption,
    Evolution,
    FirstPassage,
    LongRun,
    Maximum,
    PassageTimes,
    Problem,
    QuasiStationary,
)
from markovsir.solvers.protocol import UNIFORMIZATION, evolution_tol, tol_of
from markovsir.solvers.solutions import Masses, Passage, QuasiStationarySolution, StateDistribution, single
from markovsir.solvers.sparse import implicit, whole_tail
from markovsir.solvers.sparse.arrivals import METHOD, Arrivals
from markovsir.solvers.sparse.decay import slowest_decay
from markovsir.solvers.sparse.ends import ListedSolver
from markovsir.solvers.sparse.factors import Factors, System
from markovsir.solvers.sparse.passage import SparsePassage
from markovsir.solvers.sparse.settling import Settling
from markovsir.solvers.uniformization.uniformizer import Uniformizer

_ITERATION = "inverse iteration"


class SparseSolver(ListedSolver[ReactionChain]):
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

    def unsupported(self, problem: Problem[Any]) -> str | None:
        if isinstance(problem, PassageTimes) and self.chain.avoided.clauses:
            return "the reference solver lists the states of a conditioned chain"
        return super().unsupported(problem)

    def first_passage(self, problem: FirstPassage) -> Passage:
        arrivals, chain = self.arrivals(problem), self.chain
        if not isinstance(arrivals, Arrivals):
            return arrivals
        system, fallback = arrivals.system, partial(self.fall_back, problem)
        if self.budget.method == inversion.METHOD and system.graph.has_cycles:
            raise InvalidModel("method='inversion' is for chains without cycles. Leave method out.")
        if not problem.clock:
            stop = problem.target | chain.avoided | chain.boundary
            return SparsePassage(
                arrivals, Uniformizer(chain, stop, self.budget, self.goal(problem)), fallback
            )
        speeds = np.zeros(len(system.graph))
        speeds[arrivals.live] = problem.clock.floats(self.states(system)[:, arrivals.live])
        if speeds.min() < 0:
            raise problem.clock.is_negative(speeds.min())
        return SparsePassage(replace(arrivals, system=system.timed_by(speeds)), None, fallback)

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        system, times = self.system(), problem.times
        if problem.with_whole_tail:
            yield from (
                StateDistribution(self.states(system), masses) for masses in whole_tail.laws(system, times)
            )
            return
        tol, settling = tol_of(self.budget), self._settling(system)
        if self.budget.method != implicit.METHOD:
            tol = evolution_tol(self.budget, len(system.graph), partial(settling.cost, times, 0.0))
        is_stiff = implicit.is_chosen(system, times, tol, settling.cost(times, tol).seconds)
        laws = implicit.laws(system, times, tol) if is_stiff else settling.laws(times, tol)
        for time, masses in zip(times.tolist(), laws, strict=True):
            held = np.flatnonzero(masses.probabilities)
            yield StateDistribution(
                self.states(system)[:, held],
                replace(masses, probabilities=masses.probabilities[held]),
                partial(self._finer, time, tol),
            )

    def passage_times(self, problem: PassageTimes) -> Floats:
        system = System.on(self.chain.whole_space(self.budget).in_floats(), self.chain, self.budget)
        states = self.states(system)
        live = ~problem.target.holds(states)
        with system.job("The expected durations", 1) as job:
            means = Factors(system, live, job).values(system.unit(live))
        as_float(
            "The longest expected duration", extended.fraction(extended.at(means, int(means[1].argmax())))
        )
        return np.asarray(extended.floats(means)[np.argsort(self.chain.states._indices_of(states))])

    def quasi_stationary(self, problem: QuasiStationary) -> QuasiStationarySolution:
        system = self.system(problem.until)
        states = self.states(system)
        chances = (
            self.chances.at(states)
            if self.chain.avoided.clauses
            else system.unit(np.ones(len(system.graph), bool))
        )
        live = ~problem.until.holds(states) & (chances[0] > 0)
        if (decay := slowest_decay(system, live)) is None:
            return self.fall_back(problem)
        law, rounding = extended.part(decay.law, live), decay.error + rounding_bound(len(system.graph))
        if self.chain.avoided.clauses:
            law = extended.products(law, extended.part(chances, live))
            law, rounding = extended.divided(law, extended.total(law)), 2 * (rounding + self.chances.rounding)
        size = self.chain.table_size(problem.quantity, problem.size)
        logs = extended.logs(*extended.totals(law, problem.quantity.counts(states[:, live]), size))
        masses = Masses.from_logs(logs, _ITERATION, rounding)
        rate = float(extended.fraction(decay.rate))
        return QuasiStationarySolution(replace(masses, certified=False), rate, extended.log(decay.rate))

    def _settling(self, system: System) -> Settling:
        return Settling(system, Uniformizer(self.chain, NEVER, self.budget), ~system.graph.is_recurrent)

    def _finer(self, time: float, tol: float) -> StateDistribution:
        """Solve again with tol=0, or with the whole tail if tol was already 0 or if that costs less."""
        system, times = self.system(), np.array([time])
        is_whole = (
            not tol
            or whole_tail.cost(system, times).seconds < self._settling(system).cost(times, 0.0).seconds
        )
        solver = replace(self, budget=replace(self.budget, tol=0.0, method=UNIFORMIZATION))
        return single(partial(solver.evolution, Evolution(times, is_whole)))

"""The questions of a declared chain, each sent to its kernels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.chain import Goal
from markovsir.chains.reaction_chain import DeclaredChain
from markovsir.chains.state_graph import Network
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.numbers import extended
from markovsir.numbers.rounding import as_float, rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers import inversion
from markovsir.solvers.reference.continuous import ContinuousReference
from markovsir.solvers.solutions import Masses, QuasiStationary, StateDistribution, snapshot_at
from markovsir.solvers.sparse import absorption, implicit, marching
from markovsir.solvers.sparse.decay import slowest_decay
from markovsir.solvers.sparse.factors import Factors, System
from markovsir.solvers.sparse.passage import METHOD, SparsePassage

_ITERATION = "inverse iteration"


@dataclass(frozen=True)
class SparseSolver:
    #: The solvers that `method=` can force, by question.
    methods: ClassVar[dict[str, tuple[str, ...]]] = {
        "final_size": (METHOD,),
        "peak": (METHOD,),
        "expected_durations": (METHOD,),
        "passage": (inversion.METHOD, marching.METHOD, METHOD),
        "transient": (marching.METHOD, implicit.METHOD),
        "quasi_stationary": (_ITERATION,),
    }

    chain: DeclaredChain
    budget: Budget

    def final_size(self) -> Masses:
        logs = absorption.last_value(
            self._system, self.chain.cases(self._states(self._system)), "The final size"
        )
        return Masses.from_logs(logs, METHOD, absorption.rounding_at_the_end(self._system))

    def peak(self, compartment: str) -> Masses:
        counts = self.chain.count(compartment, self._states(self._system))
        solve = absorption.largest_value if self.chain.can_fall(compartment) else absorption.last_value
        # With cycles, a path may cross each block again under every cap.
        solves = int(np.ptp(counts)) + 1 if self._system.network.has_cycles else 1
        rounding = absorption.rounding_at_the_end(self._system, solves)
        return Masses.from_logs(solve(self._system, counts, "The peak"), METHOD, rounding)

    def passage(self, goal: Goal | None) -> SparsePassage:
        system = self._until(self._system.network, goal)
        if self.budget.method == inversion.METHOD and system.network.has_cycles:
            raise InvalidModel("method='inversion' is for chains without cycles. Leave method out.")
        return SparsePassage(
            system, self.chain.reached(goal, self._states(system)), self._reference.passage(goal)
        )

    def transient(self, times: Floats) -> Iterator[StateDistribution]:
        states = self._states(self._system)
        if (finite := times[times < math.inf]).size:
            tol = self._reference.transient_tol
            if self.budget.method != implicit.METHOD:
                tol = self._reference.transient_tol_for(partial(marching.cost, self._system, finite, 0.0))
            for time, masses in zip(finite.tolist(), self._laws_at(finite, tol), strict=True):
                held = np.flatnonzero(masses.probabilities)
                refine = partial(self._finer if tol else self._with_whole_tail, time)
                yield StateDistribution(
                    states[:, held], replace(masses, probabilities=masses.probabilities[held]), refine
                )
        if times[-1] == math.inf:
            closed = self._system.network.is_closed
            logs = extended.logs(*extended.part(absorption.at_the_end(self._system), closed))
            yield StateDistribution(
                states[:, closed],
                Masses.from_logs(logs, METHOD, absorption.rounding_at_the_end(self._system, 3)),
            )

    def expected_durations(self) -> Floats:
        network = self.chain.whole_network(self.budget)
        system = System(network, self.budget, self.chain.rate_roundings)
        states = self._states(system)
        live = ~self.chain.reached(None, states)
        with system.job("The expected durations", 1) as job:
            means = Factors(system, live, job).values(system.unit(live))
        as_float(
            "The longest expected duration", extended.fraction(extended.at(means, int(means[1].argmax())))
        )
        return np.asarray(extended.floats(means)[np.argsort(self.chain.states._indices_of(states))])

    def quasi_stationary(self, compartment: str) -> QuasiStationary:
        system = self._until(self._system.network, None)
        states = self._states(system)
        if (decay := slowest_decay(system, ~self.chain.reached(None, states))) is None:
            return self._reference.quasi_stationary(compartment)
        law = extended.totals(decay.law, self.chain.count(compartment, states), self.budget.population + 1)
        masses = Masses.from_logs(
            extended.logs(*law), _ITERATION, decay.error + rounding_bound(len(system.network))
        )
        return QuasiStationary(
            replace(masses, certified=False), float(extended.fraction(decay.rate)), extended.log(decay.rate)
        )

    @cached_property
    def _system(self) -> System:
        return System(self.chain.network_in_floats(self.budget), self.budget, self.chain.rate_roundings)

    @property
    def _reference(self) -> ContinuousReference:
        return ContinuousReference(self.chain, self.budget)

    def _states(self, system: System) -> Ints:
        return self.chain.coordinates(system.network)

    def _until(self, network: Network, goal: Goal | None) -> System:
        stops = self.chain.reached(goal, self.chain.coordinates(network))
        return replace(self._system, network=network.until(stops, self.budget))

    def _laws_at(self, times: Floats, tol: float) -> Iterator[Masses]:
        if implicit.is_chosen(self._system, times, tol):
            return implicit.laws(self._system, times, tol)
        return marching.March(self._system, tol).laws(times)

    def _finer(self, time: float) -> StateDistribution:
        """With nothing dropped but what floats cannot hold, unless the whole tail costs less than that."""
        times = np.array([time])
        whole = self._reference.whole_tails(times, len(self._system.network))
        if whole.cost.seconds < marching.cost(self._system, times, 0.0).seconds:
            return self._with_whole_tail(time)
        return snapshot_at(replace(self, budget=replace(self.budget, tol=0.0, method=marching.METHOD)), time)

    def _with_whole_tail(self, time: float) -> StateDistribution:
        network = self._system.network
        edges = network.sources.astype(np.int64), network.moves.target.astype(np.int64), network.moves.rate
        whole = self._reference.whole_tails(np.array([time]), len(network))
        with whole.job("The law at a time") as job:
            ((logs, rounding),) = whole.log_laws(edges, len(network), network.start, job)
        return StateDistribution(self._states(self._system), whole.masses(logs, rounding))

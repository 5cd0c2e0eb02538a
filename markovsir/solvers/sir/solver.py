"""The questions of a chain on the lattice, each sent to its kernel."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import ClassVar

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.chain import Goal
from markovsir.jobs.budget import Budget, Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.kernels import threads
from markovsir.solvers import inversion
from markovsir.solvers.reference.continuous import ContinuousReference
from markovsir.solvers.sir import durations, front, strips, survey, tilted, window
from markovsir.solvers.sir.geometry import Lattice, Walls
from markovsir.solvers.sir.passage import SWEEP, LatticePassage
from markovsir.solvers.sir.transform import LatticeTransform
from markovsir.solvers.solutions import DEFAULT_TOL, Masses, StateDistribution, snapshot_at

_SECONDS_PER_STATE, _SECONDS_PER_FRONT = 3e-10, 3e-8
#: Caps are solved in this many independent runs. It is fixed, so that no digit depends on the machine.
_RUNS_OF_CAPS = 16
_DEFAULT_TOL = f"tol={DEFAULT_TOL}"


@dataclass(frozen=True)
class LatticeSolver:
    #: The solvers that `method=` can force, by question.
    methods: ClassVar[dict[str, tuple[str, ...]]] = {
        "final_size": (SWEEP,),
        "peak": (SWEEP,),
        "expected_durations": (SWEEP,),
        "passage": (inversion.METHOD, window.METHOD, SWEEP),
        "transient": (window.METHOD,),
    }

    lattice: Lattice
    #: The same chain, for tails that no kernel here can hold.
    reference: ContinuousReference

    @property
    def _budget(self) -> Budget:
        return self.reference.budget

    def final_size(self) -> Masses:
        lattice, tol = self.lattice, self.reference.absorption_tol
        if not lattice.recovery:
            return Masses.certain(self.reference.chain.size_bounds[1], self._budget, SWEEP)
        states = survey.states_above(lattice, self._log_threshold(tol, lattice.events))
        seconds = (
            states * strips.SECONDS_PER_STATE + min(lattice.susceptible, states) * strips.SECONDS_PER_ROW
        )
        population = self._budget.population
        cost = Cost(states, seconds, strips.BYTES_PER_PERSON * float(population))
        with Job(self._budget, "The final size", cost, _larger(tol)) as job:
            law, dropped = job.run(partial(strips.final_sizes, lattice, population, _scaled(tol)))
        lost = dropped / front.SCALE + SMALLEST * 2 * lattice.events
        rounding = rounding_bound(front.ROUNDINGS_PER_EVENT * (lattice.events + 1))
        return Masses(
            law, SWEEP, lost, rounding, refine=self._without_tol().final_size if tol else self._log_final_size
        )

    def peak(self, compartment: str) -> Masses:
        lattice, tol, everybody = self.lattice, self.reference.absorption_tol, self._everybody
        if compartment != "I" or not lattice.recovery:
            return self._peak_of_monotone(compartment)
        band = survey.band_above(lattice, round(self._log_threshold(tol, lattice.events * everybody)))
        highest = min(everybody, max(lattice.infected, int(band.most_infected.max())))
        # Paths pass a cap that is far below their peak at once, so only the others cost a whole sweep.
        states = band.states * min(highest - lattice.infected + 1, 1.5 * band.width.max()) / 2
        seconds = (
            states * _SECONDS_PER_STATE
            + (highest - lattice.infected + 1) * band.fronts.sum() * _SECONDS_PER_FRONT
        )
        runs = _RUNS_OF_CAPS if seconds > 0.005 else 1
        edges = [
            *np.unique(np.linspace(lattice.infected, highest, runs, endpoint=False).astype(int)).tolist(),
            everybody + 1,
        ]
        cost = Cost(states, seconds / min(runs, threads()), 64.0 * everybody * threads())
        with Job(self._budget, "The peak", cost, _larger(tol)) as job:
            peaks = partial(front.peaks, *lattice.step_chances(), self._start(), lattice.infected)
            solved = job.run_all(
                [partial(peaks, range(*ends), _scaled(tol / runs)) for ends in pairwise(edges)]
            )
        masses = self._unscaled(np.concatenate([mass for mass, _ in solved]), sum(lost for _, lost in solved))
        return replace(masses, refine=partial(self._without_tol().peak, "I") if tol else self._log_peak)

    def passage(self, goal: Goal | None) -> LatticePassage:
        # Without recovery, the end is when everybody is infected.
        walls = self._walls(goal if goal or self.lattice.recovery else Goal("I", self._everybody))
        is_certain = goal is None or not self.lattice.recovery
        transform = LatticeTransform(self.lattice, walls, is_certain, self._budget)
        return LatticePassage(transform, self.reference.transient_tol, self.reference.passage(goal))

    def transient(self, times: Floats) -> Iterator[StateDistribution]:
        tol = self.reference.transient_tol_for(
            partial(window.cost, self.lattice, self._walls(None), times, 0.0)
        )
        finer = self._without_tol() if tol else self.reference
        windows = window.march(self.lattice, self._walls(None), times, tol, self._budget, "The law at a time")
        for time, now in zip(times.tolist(), windows, strict=True):
            over = np.flatnonzero(now.ended)
            states = np.array([np.concatenate([now.s, over]), np.concatenate([now.i, 0 * over])])
            probabilities = np.concatenate([now.mass, now.ended[over]]) / front.SCALE
            masses = Masses(probabilities, window.METHOD, now.dropped_probability, now.rounding)
            yield StateDistribution(states, masses, partial(snapshot_at, finer, time))

    def expected_durations(self) -> Floats:
        population = self._budget.population
        if not self.lattice.recovery:
            self._budget.admit("The expected durations", Cost(0, 0, 40.0 * population))
            return durations.without_recovery(self.lattice.infection, population)
        states = (population + 1) * (population + 2) / 2
        cost = Cost(states, states * durations.SECONDS_PER_STATE, 8 * states)
        with Job(
            self._budget, f"The expected durations of {states:.3g} states", cost, "duration().mean()"
        ) as job:
            return job.run(partial(durations.expected_durations, self.lattice, population))

    def _log_final_size(self) -> Masses:
        lattice = self.lattice
        with self._wide_job("The final size", 1) as job:
            ceiling = self._walls(None).ceiling
            ended, _ = job.run(partial(tilted.exits, lattice, self._wide_start(), lattice.infected, ceiling))
        return self._from_logs(extended.logs(*ended)[::-1])

    def _log_peak(self) -> Masses:
        lattice, logs, entering = self.lattice, [], self._wide_start()
        with self._wide_job("The peak", (lattice.susceptible + 1) * 2 / 3) as job:
            for cap in range(lattice.infected, self._everybody + 1):
                entering = (
                    entering[0][: self._everybody - cap + 1],
                    entering[1][: self._everybody - cap + 1],
                )
                ended, entering = job.run(partial(tilted.exits, lattice, entering, cap, cap + 1))
                logs.append(extended.log_sum(extended.logs(*ended)))
        return self._from_logs(np.array(logs))

    def _peak_of_monotone(self, compartment: str) -> Masses:
        """S is largest at the start. The cases gather in R, or without recovery in I, which is largest at the end."""
        at_start = self.reference.chain.at_start(compartment)
        if compartment == "R" and self.lattice.recovery:
            return _shifted(self.final_size(), at_start)
        if compartment == "I":
            return self.final_size()
        return Masses.certain(at_start, self._budget, SWEEP)

    @property
    def _everybody(self) -> int:
        return self.lattice.susceptible + self.lattice.infected

    @staticmethod
    def _log_threshold(tol: float, trims: float) -> float:
        return math.log(tol or SMALLEST) - math.log(trims + 1) + 5

    def _without_tol(self) -> "LatticeSolver":
        return replace(self, reference=replace(self.reference, budget=replace(self._budget, tol=0.0)))

    def _walls(self, goal: Goal | None) -> Walls:
        return Walls.around(self.lattice, goal, self._budget.population)

    def _start(self) -> Floats:
        entering = np.zeros(self.lattice.susceptible + 1)
        entering[-1] = front.SCALE
        return entering

    def _wide_start(self) -> extended.ExtendedArray:
        mantissas, exponents = extended.zeros(self.lattice.susceptible + 1)
        mantissas[-1], exponents[-1] = 1, 0
        return mantissas, exponents

    def _wide_job(self, what: str, sweeps: float) -> Job:
        states = self.lattice.state_count * sweeps
        cost = Cost(states, states * tilted.SECONDS_PER_STATE, 128.0 * self._budget.population)
        return Job(self._budget, f"{what}, with its whole tail,", cost, "the form without log")

    def _by_count(self, values: Floats, fill: float) -> Floats:
        """From one entry for each count from the initial infectives up, to one for each from 0 to N."""
        full = np.full(self._budget.population + 1, fill)
        full[self.lattice.infected : self._everybody + 1] = values
        return full

    def _unscaled(self, masses: Floats, dropped: float) -> Masses:
        rounding = rounding_bound(front.ROUNDINGS_PER_EVENT * self.lattice.events + 2 * masses.size)
        lost = dropped / front.SCALE + SMALLEST * (masses.size + self.lattice.events)
        return Masses(self._by_count(masses / front.SCALE, 0.0), SWEEP, lost, rounding)

    def _from_logs(self, logs: Floats) -> Masses:
        rounding = rounding_bound(2 * tilted.ROUNDINGS_PER_EVENT * self.lattice.events)
        return Masses.from_logs(self._by_count(logs, -np.inf), SWEEP, rounding)


def _larger(tol: float) -> str:
    return "" if tol else _DEFAULT_TOL


def _scaled(tol: float) -> float:
    return max(tol * front.SCALE, front.NOTHING)


def _shifted(masses: Masses, by: int) -> Masses:
    """The law of a count plus a constant. The counts that would pass the population have no mass."""
    refine = masses.refine
    return replace(
        masses,
        probabilities=np.roll(masses.probabilities, by),
        logs=None if masses.logs is None else np.roll(masses.logs, by),
        refine=refine and partial(_refined_and_shifted, refine, by),
    )


def _refined_and_shifted(refine: Callable[[], Masses], by: int) -> Masses:
    return _shifted(refine(), by)

"""The problems of an SIR chain in floats, each sent to its kernel."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, cast

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.quantities import Condition, Quantity
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.kernels import threads
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers import inversion
from markovsir.solvers.problems import (
    Absorption,
    Evolution,
    FirstPassage,
    LongRun,
    Maximum,
    PassageTimes,
    Problem,
)
from markovsir.solvers.protocol import (
    DEFAULT_TOL,
    SWEEP,
    UNIFORMIZATION,
    Solver,
    absorption_tol,
    evolution_tol,
)
from markovsir.solvers.sir import costs, durations, evolution, front, strips, tilted
from markovsir.solvers.sir.geometry import Boundary, Lattice
from markovsir.solvers.sir.outbreak import Outbreak, in_floats, outbreak_of, placed
from markovsir.solvers.sir.passage import SIRPassage
from markovsir.solvers.sir.transform import LatticeTransform
from markovsir.solvers.solutions import Masses, Passage, StateDistribution, single
from markovsir.solvers.trivial import unreachable

#: The values of the peak are split into this many tasks. It is fixed, so that no digit depends on the machine.
_PEAK_TASKS = 16
_DEFAULT_TOL = f"tol={DEFAULT_TOL}"


@dataclass
class SIRSolver(Solver[ReactionChain]):
    chains = ReactionChain
    methods: ClassVar = {
        Absorption: (SWEEP,),
        Maximum: (SWEEP,),
        PassageTimes: (SWEEP,),
        FirstPassage: (inversion.METHOD, UNIFORMIZATION, SWEEP),
        Evolution: (UNIFORMIZATION,),
        LongRun: (UNIFORMIZATION,),
    }

    #: For a problem about the end, `unsupported` sets this to the SIR chain with the same final size, and
    #: `Outbreak.least`.
    _equivalent: tuple[Lattice, int] | None = None

    def unsupported(self, problem: Problem[Any]) -> str | None:
        chain = self.chain
        if self.budget.arithmetic != FLOAT:
            return "it works in floats only"
        if isinstance(problem, Absorption | LongRun):
            quantity = problem.quantity if isinstance(problem, Absorption) else _new_cases(chain)
            if (
                quantity
                and (outbreak := outbreak_of(chain, quantity))
                and (lattice := _with_one_stage(outbreak))
            ):
                self._equivalent = lattice, outbreak.least
                return None
        if (lattice := lattice_of(chain)) is None:
            return "the chain is not SIR"
        match problem:
            case Absorption():
                is_known = not lattice.recovery
            case Maximum(quantity):
                is_known = not lattice.recovery or _changes(chain, quantity) == (1, -1)
                is_known &= _changes(chain, quantity)[0] >= 0
            case FirstPassage(target):
                is_known = _boundary_at(chain, lattice, target) is not None
            case PassageTimes(target):
                is_known = _is_textbook_end(chain, lattice, target)
            case Evolution(_, with_whole_tail):
                is_known = not with_whole_tail
            case _:
                is_known = False
        return None if is_known else "it has no kernel for this problem"

    def absorption(self, problem: Absorption) -> Masses:
        if not self._equivalent:
            return self._without_recovery(problem)
        lattice, least = self._equivalent
        if not lattice.infected:
            return Masses.certain(least, problem.size, self.budget, SWEEP)
        tol = absorption_tol(self.budget, _state_count(lattice))
        states = costs.states_above(lattice, _log_threshold(tol, lattice.events))
        seconds = (
            states * strips.SECONDS_PER_STATE + min(lattice.susceptible, states) * strips.SECONDS_PER_ROW
        )
        cost = Cost(states, seconds, strips.BYTES_PER_PERSON * float(problem.size))
        with Job(self.budget, problem.what, cost, _larger(tol)) as job:
            law, dropped = job.run(partial(strips.final_sizes, lattice, least, problem.size, _scaled(tol)))
        lost = dropped / front.SCALE + SMALLEST * 2 * lattice.events
        rounding = rounding_bound(front.ROUNDINGS_PER_EVENT * (lattice.events + 1))
        if tol:
            return Masses(law, SWEEP, lost, rounding, refine=partial(self.with_tol(0.0).absorption, problem))
        return Masses(
            law, SWEEP, lost, rounding, refine=partial(self._log_final_size, lattice, least, problem)
        )

    def maximum(self, problem: Maximum) -> Masses:
        if not (lattice := self._lattice).recovery:
            return self._without_recovery(problem)
        if not lattice.infected:
            return Masses.certain(problem.quantity.at(self.chain.start), problem.size, self.budget, SWEEP)
        tol = absorption_tol(self.budget, _state_count(lattice))
        everybody = lattice.susceptible + lattice.infected
        band = costs.band_above(lattice, round(_log_threshold(tol, lattice.events * everybody)))
        highest = min(everybody, max(lattice.infected, int(band.most_infected.max())))
        # Paths pass a threshold far below their peak early, so only thresholds near the peak cost a whole sweep.
        states = band.states * min(highest - lattice.infected + 1, 1.5 * band.width.max()) / 2
        seconds = (
            states * front.SECONDS_PER_STATE
            + (highest - lattice.infected + 1) * band.fronts.sum() * front.SECONDS_PER_FRONT
        )
        runs = _PEAK_TASKS if seconds > 0.005 else 1
        edges = [
            *np.unique(np.linspace(lattice.infected, highest, runs, endpoint=False).astype(int)).tolist(),
            everybody + 1,
        ]
        cost = Cost(
            states, seconds / min(runs, threads()), 64.0 * everybody * threads() + 16.0 * problem.size
        )
        with Job(self.budget, "The peak", cost, _larger(tol)) as job:
            start = np.zeros(lattice.susceptible + 1)
            start[-1] = front.SCALE
            peaks = partial(front.peaks, *lattice.step_probabilities(), start, lattice.infected)
            solved = job.run_all(
                [partial(peaks, range(*ends), _scaled(tol / runs)) for ends in pairwise(edges)]
            )
        masses = np.concatenate([mass for mass, _ in solved]) / front.SCALE
        return Masses(
            placed(masses, problem.quantity.at(self.chain.start), problem.size, 0.0),
            SWEEP,
            sum(lost for _, lost in solved) / front.SCALE + SMALLEST * (masses.size + lattice.events),
            rounding_bound(front.ROUNDINGS_PER_EVENT * lattice.events + 2 * masses.size),
            refine=partial(self.with_tol(0.0).maximum if tol else self._log_peak, problem),
        )

    def first_passage(self, problem: FirstPassage) -> Passage:
        boundary = cast(Boundary, _boundary_at(self.chain, self._lattice, problem.target))
        if not boundary.is_reachable(self._lattice):
            return unreachable(self.chain, problem.target, self.budget)
        is_certain = problem.is_certain or not self._lattice.recovery
        transform = LatticeTransform(self._lattice, boundary, is_certain, self.budget)
        return SIRPassage(
            self.chain, replace(problem, is_certain=is_certain), transform, partial(self.fall_back, problem)
        )

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        lattice = self._lattice
        tol = evolution_tol(
            self.budget, _state_count(lattice), partial(evolution.cost, lattice, problem.times, 0.0)
        )
        finer = self.with_tol(0.0).evolution if tol else self.fall_back
        distributions = evolution.distributions(
            lattice, problem.times, tol, self.budget, "The distribution at a time"
        )
        for time, now in zip(problem.times.tolist(), distributions, strict=True):
            over = np.flatnonzero(now.ended)
            states = self._states(np.concatenate([now.s, over]), np.concatenate([now.i, 0 * over]))
            probabilities = np.concatenate([now.mass, now.ended[over]]) / front.SCALE
            again = Evolution(np.array([time]), with_whole_tail=not tol)
            yield StateDistribution(
                states,
                Masses(probabilities, UNIFORMIZATION, now.dropped_probability, now.rounding),
                partial(single, partial(finer, again)),
            )

    def long_run(self, problem: LongRun) -> StateDistribution:
        cases = Absorption(
            cast(Quantity, _new_cases(self.chain)),
            self._lattice.susceptible + 1,
            "The distribution at the end",
        )
        return self._at_the_end(partial(self.absorption, cases))

    def passage_times(self, problem: PassageTimes) -> Floats:
        lattice, population = self._lattice, self.chain.population
        if not lattice.recovery:
            self.budget.admit("The expected durations", Cost.of_memory(40.0 * population))
            return durations.without_recovery(lattice.infection, population)
        states = (population + 1) * (population + 2) / 2
        cost = Cost.of(states, durations.SECONDS_PER_STATE, 8 * states)
        with Job(
            self.budget, f"The expected durations of {states:.3g} states", cost, "duration().mean()"
        ) as job:
            return job.run(partial(durations.expected_durations, lattice, population))

    @cached_property
    def _lattice(self) -> Lattice:
        return cast(Lattice, lattice_of(self.chain))

    def _states(self, s: Ints, i: Ints) -> Ints:
        """The states (s, i) in the chain's own coordinates, one per column."""
        stages, initial = self.chain.stages, self.chain.initial
        assert stages is not None
        rows: list[Ints | int] = list(initial)
        rows[stages.pool], rows[stages.stages[0]] = s, i
        if stages.removed is not None and stages.removed < len(self.chain.start):
            everybody = sum(initial[species] for species in (stages.pool, *stages.stages, stages.removed))
            rows[stages.removed] = everybody - s - i
        return np.array(np.broadcast_arrays(*rows[: len(self.chain.start)]))

    def _at_the_end(self, solve: Callable[[], Masses]) -> StateDistribution:
        """The distribution of the final state, from that of the number of new cases."""
        masses, susceptible = solve(), self._lattice.susceptible
        return StateDistribution(
            self._states(np.arange(susceptible, -1, -1), np.zeros(susceptible + 1, np.int64)),
            masses,
            masses.refine and partial(self._at_the_end, masses.refine),
        )

    def _without_recovery(self, problem: Absorption | Maximum) -> Masses:
        """There is only one path, on which the quantity never falls."""
        return Masses.certain(
            int(self.chain.end_bounds(problem.quantity, self.budget)[1]), problem.size, self.budget, SWEEP
        )

    def _log_final_size(self, lattice: Lattice, least: int, problem: Absorption) -> Masses:
        with self._extended_job(problem.what, lattice, 1, problem.size) as job:
            i_limit = Boundary.at_the_end(lattice).i_limit
            ended, _ = job.run(
                partial(tilted.exits, lattice, _extended_start(lattice), lattice.infected, i_limit)
            )
        return _from_logs(placed(extended.logs(*ended)[::-1], least, problem.size, -np.inf), lattice)

    def _log_peak(self, problem: Maximum) -> Masses:
        lattice, logs = self._lattice, []
        entering, everybody = _extended_start(lattice), lattice.susceptible + lattice.infected
        with self._extended_job("The peak", lattice, (lattice.susceptible + 1) * 2 / 3, problem.size) as job:
            for peak in range(lattice.infected, everybody + 1):
                entering = entering[0][: everybody - peak + 1], entering[1][: everybody - peak + 1]
                ended, entering = job.run(partial(tilted.exits, lattice, entering, peak, peak + 1))
                logs.append(extended.log_sum(extended.logs(*ended)))
        return _from_logs(
            placed(np.array(logs), problem.quantity.at(self.chain.start), problem.size, -np.inf), lattice
        )

    def _extended_job(self, what: str, lattice: Lattice, sweeps: float, size: int) -> Job:
        return self.whole_tail_job(
            what, Cost.of(lattice.state_count * sweeps, tilted.SECONDS_PER_STATE, 128.0 * size)
        )


def lattice_of(chain: ReactionChain) -> Lattice | None:
    """None unless the chain is SI or SIR, with rates that suit the kernels."""
    if (stages := chain.stages) is None or len(stages.stages) > 1:
        return None
    start = chain.initial[stages.pool], chain.initial[stages.stages[0]]
    return _with_one_stage(Outbreak(*start, [(stages.infection[0], stages.leaving[0])], 0))


def _with_one_stage(outbreak: Outbreak) -> Lattice | None:
    susceptible, infected, rates, _ = outbreak
    infection, recovery = in_floats(rates[0][0]), in_floats(rates[0][1])
    return (
        None
        if len(rates) > 1 or math.isnan(infection + recovery)
        else Lattice(susceptible, infected, infection, recovery)
    )


def _new_cases(chain: ReactionChain) -> Quantity | None:
    """The number of new cases as a quantity, or None unless the chain is SI or SIR."""
    if (stages := chain.stages) is None or len(stages.stages) > 1 or stages.pool == len(chain.start):
        return None
    return Quantity(tuple(-(k == stages.pool) for k in range(len(chain.start))), chain.initial[stages.pool])


def _changes(chain: ReactionChain, quantity: Quantity) -> tuple[int, int]:
    """What the quantity gains from an infection, and from a recovery."""
    stages, weights = chain.stages, (*quantity.weights, 0)
    assert stages is not None
    infected = weights[stages.stages[0]]
    by_recovery = 0 if stages.removed is None else weights[stages.removed] - infected
    return infected - weights[stages.pool], by_recovery


def _boundary_at(chain: ReactionChain, lattice: Lattice, target: Condition) -> Boundary | None:
    if (comparison := target.threshold) is None:
        return None
    quantity, sign, threshold = comparison
    by_infection, by_recovery = _changes(chain, quantity)
    gap = sign * (threshold - quantity.at(chain.start))
    return Boundary.at(lattice, sign * by_infection, sign * by_recovery, gap)


def _is_textbook_end(chain: ReactionChain, lattice: Lattice, target: Condition) -> bool:
    """Whether the states are all (s, i) or all (s,), and the target is that nothing more can happen."""
    nobody_susceptible, nobody_infected = (
        chain.total(weights).at_most(0) for weights in ((1, 0, 0), (0, 1, 0))
    )
    shape = (chain.is_full, chain.network.moves, len(chain.initial), target)
    if lattice.recovery:
        return shape == (True, ((0, 1), (1, 2)), 3, nobody_infected)
    return shape == (True, ((0, 1),), 2, nobody_susceptible | nobody_infected)


def _state_count(lattice: Lattice) -> float:
    everybody = lattice.susceptible + lattice.infected
    return (everybody + 1) * (everybody / 2 + 1 if lattice.recovery else 1)


def _log_threshold(tol: float, trims: float) -> float:
    return math.log(tol or SMALLEST) - math.log(trims + 1) + 5


def _extended_start(lattice: Lattice) -> extended.ExtendedArray:
    mantissas, exponents = extended.zeros(lattice.susceptible + 1)
    mantissas[-1], exponents[-1] = 1, 0
    return mantissas, exponents


def _from_logs(logs: Floats, lattice: Lattice) -> Masses:
    return Masses.from_logs(logs, SWEEP, rounding_bound(2 * tilted.ROUNDINGS_PER_EVENT * lattice.events))


def _larger(tol: float) -> str:
    return "" if tol else _DEFAULT_TOL


def _scaled(tol: float) -> float:
    return max(tol * front.SCALE, front.NOTHING)

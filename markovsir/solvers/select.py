"""The one place where a solver is chosen, from the chain's structure, the problem and the arithmetic."""

from typing import Any, TypeVar

from markovsir.chains.chain import Chain
from markovsir.jobs.budget import Budget
from markovsir.solvers.binomial.solver import BinomialSolver
from markovsir.solvers.groups.solver import GroupCourseSolver, GroupEndSolver
from markovsir.solvers.levels.solver import LevelSolver
from markovsir.solvers.problems import Problem
from markovsir.solvers.protocol import REFERENCE, Solver, first_solver, is_for_tuned_solvers
from markovsir.solvers.reductions.avoidance import AvoidanceSolver
from markovsir.solvers.reductions.equivalents import reduced
from markovsir.solvers.reductions.integrals import IntegralSolver
from markovsir.solvers.reductions.peak_times import PeakTimeSolver
from markovsir.solvers.reductions.random_starts import AtomSolver, MixtureSolver, RandomStartSolver
from markovsir.solvers.reductions.reweighting import ReweightingSolver
from markovsir.solvers.reductions.truncation import TruncationSolver
from markovsir.solvers.reference.continuous import ContinuousReference
from markovsir.solvers.reference.discrete import DiscreteReference
from markovsir.solvers.schedules.solver import ScheduleSolver, SettlingSolver, TriggerSolver
from markovsir.solvers.sir.exact_final_size import ExactSIRSolver
from markovsir.solvers.sir.solver import SIRSolver
from markovsir.solvers.sir.stages import StagesSolver
from markovsir.solvers.sparse.solver import SparseSolver
from markovsir.solvers.sparse.steps import ListedStepsSolver
from markovsir.solvers.thinning.solver import ThinningSolver
from markovsir.solvers.thinning.timer import TimerSolver
from markovsir.solvers.thinning.transitions import SteppedBridgeSolver
from markovsir.solvers.transition_probability.discrete import StepBridgeSolver
from markovsir.solvers.transition_probability.solver import BoxSolver, BridgeSolver
from markovsir.solvers.trivial import TrivialSolver
from markovsir.solvers.uniformization.solver import WindowSolver

S = TypeVar("S")

#: The first that takes a problem gets it, and those after it are its fallbacks. So the most special come first.
SOLVERS: tuple[type[Solver[Any]], ...] = (
    TriggerSolver,
    ScheduleSolver,
    RandomStartSolver,
    TrivialSolver,
    PeakTimeSolver,
    IntegralSolver,
    SettlingSolver,
    ThinningSolver,
    TimerSolver,
    AtomSolver,
    GroupEndSolver,
    ReweightingSolver,
    MixtureSolver,
    SIRSolver,
    ExactSIRSolver,
    StagesSolver,
    GroupCourseSolver,
    LevelSolver,
    WindowSolver,
    BoxSolver,
    BridgeSolver,
    TruncationSolver,
    AvoidanceSolver,
    SparseSolver,
    ContinuousReference,
    BinomialSolver,
    StepBridgeSolver,
    SteppedBridgeSolver,
    ListedStepsSolver,
    DiscreteReference,
)


def solve(chain: Chain, problem: Problem[S], budget: Budget) -> S:
    chain, problem = reduced(chain, problem)
    return select_solver(chain, problem, budget).solve(problem)


def select_solver(chain: Chain, problem: Problem[Any], budget: Budget) -> Solver[Any]:
    return first_solver(SOLVERS, chain, problem, budget, solve)


def method_names(chain: Chain, problem: Problem[Any]) -> tuple[str, ...]:
    """What `method=` accepts, beside the reference. No states are listed to tell."""
    chain, problem = reduced(chain, problem)
    kinds = [kind for kind in SOLVERS if isinstance(chain, kind.chains) and type(problem) in kind.methods]
    kinds = kinds if is_for_tuned_solvers(chain, problem) else [kind for kind in kinds if kind.is_general]
    names = dict.fromkeys(
        name for kind in kinds for name in kind(chain, Budget.by_default()).method_names(problem)
    )
    return tuple(name for name in names if name != REFERENCE)

"""Three ways to solve S' = -bSI, I' = bSI - γI, R' = γI. Each gives the rows S, I and R at rising times."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.clock import Clock
from markovsir.errors import InvalidModel, TooLarge
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job

_SECONDS_PER_STEP = 2e-7
_STEPS_PER_REPORT = 100_000


class InitialValueProblem(NamedTuple):
    """The initial counts and the rates of the SIR equations."""

    susceptible: int
    infected: int
    recovered: int
    #: The rate b at which one infective infects one susceptible.
    infection: Fraction
    recovery: Fraction


def logistic(problem: InitialValueProblem, times: Floats) -> Floats:
    """Without recovery the odds S/I fall as exp(-b(S+I)t)."""
    s, i, r, infection, _ = problem
    remaining = s * np.exp(-float(infection * (s + i)) * times)
    scale = (s + i) / (remaining + i)
    return np.array([remaining * scale, i * scale, np.full(times.size, r)])


def runge_kutta(problem: InitialValueProblem, times: Floats) -> Floats:
    """Integrate log I and C = ∫I dt with SciPy's DOP853. Then S = S₀ exp(-bC) and R = R₀ + γC.

    In these variables the system is not stiff, and even a tiny count keeps a small relative error.
    """
    from scipy.integrate import solve_ivp

    s, i, r, infection, recovery = problem
    fastest = infection * (s + i) + recovery
    b, gamma, growth = (float(rate / fastest) for rate in (infection, recovery, infection * s - recovery))

    def slopes(_: float, state: Floats) -> list[float]:
        log_growth, infective_time = state
        exposure = b * infective_time
        # Both forms equal bS - γ. Near the epidemic threshold the second would cancel at early times, and far
        # above it the first would cancel at late times.
        rate = growth + b * s * np.expm1(-exposure) if exposure < 1 else b * s * np.exp(-exposure) - gamma
        return [rate, i * np.exp(log_growth)]

    clock = float(fastest) * times
    span = (0, max(clock[-1], 1))
    with np.errstate(over="ignore", invalid="ignore"):  # A step that is too long overflows, and is rejected.
        solution = solve_ivp(slopes, span, [0, 0], "DOP853", dense_output=True, rtol=3e-14, atol=1e-15)
    if not solution.success:
        raise TooLarge(f"The ODE could not be followed to t = {times[-1]:g}. Try earlier times, or inf.")
    assert solution.sol is not None
    log_growth, infective_time = solution.sol(clock)
    return np.array([s * np.exp(-b * infective_time), i * np.exp(log_growth), r + gamma * infective_time])


def euler(problem: InitialValueProblem, times: Floats, dt: float, budget: Budget) -> Floats:
    """Euler's method (Peskin's equations 22 to 24). A time between two steps gets the state at the earlier one."""
    steps = np.floor(Clock(Fraction(dt)).steps(times))
    cost = Cost.of(steps[-1], _SECONDS_PER_STEP)
    s, i, r = map(float, problem[:3])
    infect, recover = float(problem.infection) * dt, float(problem.recovery) * dt
    states, done = np.empty((3, times.size)), 0
    with Job(budget, "Euler's method", cost, "a larger dt, or earlier times") as job:
        for column, wanted in enumerate(map(int, steps)):
            for step in range(done, wanted):
                cases, recoveries = infect * i * s, recover * i
                s, i, r = s - cases, i + cases - recoveries, r + recoveries
                if s < 0 or i < 0:
                    raise _overshoot(problem, dt, (step + 1) * dt)
                if not (step + 1) % _STEPS_PER_REPORT:
                    job.advance(_STEPS_PER_REPORT)
            states[:, column], done = (s, i, r), wanted
    return states


def _overshoot(problem: InitialValueProblem, dt: float, time: float) -> InvalidModel:
    fastest = max(problem.infection * (problem.susceptible + problem.infected), problem.recovery)
    safe = 10.0 ** math.floor(math.log10(1 / fastest))
    return InvalidModel(
        f"With dt={dt:g}, Euler's method makes a count negative at t = {time:g}. Use dt={safe:g} or less."
    )

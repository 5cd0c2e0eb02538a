"""Kermack and McKendrick's equations, and the quantities that follow from them in closed form."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Number
from markovsir.checks import Real, needs_numbers
from markovsir.deterministic import integration
from markovsir.deterministic.base import NEGLIGIBLE_CHANGE, Deterministic, OdeSolution
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import RATIONAL, as_typed
from markovsir.numbers.balls import FLOAT_BITS, proven
from markovsir.runtime.thread_safety import cached_property

#: Between these, no product or ratio of rates and counts leaves the range of float64.
_SLOWEST, _FASTEST = Fraction(1, 10**100), 10**100
#: A time from here on is treated as infinite. Even at the slowest rates, every epidemic is over far sooner.
_INFINITE_TIME = 1e150


class KermackMcKendrick(Deterministic):
    """The equations S' = -bSI, I' = bSI - γI, R' = γI, where b is beta divided as the model's `scaling` says.

    The attributes, which `Deterministic` lists, come from closed forms. They are floats that are right to the
    last bit, or formulas if a rate is a SymPy symbol.

    Examples
    --------
    >>> import markovsir as ms
    >>> ode = ms.SIR(1000, beta=2).deterministic()
    >>> ode.threshold, round(ode.peak, 1)
    (500.0, 153.9)
    """

    def __init__(
        self,
        model: object,
        *,
        population: int,
        infected: int,
        beta: Number,
        scaling: str,
        gamma: Number = 0,
        recovered: int = 0,
        dt: Real | None = None,
        name: str = "ODE",
    ) -> None:
        super().__init__(model, name, population, dt)
        self._start = (population - infected - recovered, infected, recovered)
        #: The size of a wholly susceptible population: N - 1 if that is the scaling, and otherwise N.
        self._wholly_susceptible = max(population - 1, 1) if scaling == "N-1" else population
        beta, gamma = (as_typed(rate) if isinstance(rate, Real) else rate for rate in (beta, gamma))
        self._infection, self._recovery = (
            (beta if scaling == "none" else beta / self._wholly_susceptible),
            gamma,
        )

    @property
    def r0(self) -> Number:
        """The basic reproduction number: beta/gamma, or with scaling="none", beta*N/gamma."""
        return self._cases_per_case(self._wholly_susceptible)

    @property
    def replacement_number(self) -> Number:
        """The number of cases that one infective causes at the start, bS(0)/γ. I grows at first if it is above 1."""
        return self._cases_per_case(self._start[0])

    @property
    def threshold(self) -> Number:
        """ρ = γ/b, the number of susceptibles above which I grows."""
        return self._of_threshold(lambda rho, _: rho) if self._infection else math.inf

    @property
    def final_size(self) -> Number:
        """The number ever infected, the initial infectives included."""
        s, i, _ = self._start
        if not self._spreads or not self._recovery:
            return float(i + self._spreads * s)
        return self._of_threshold(lambda rho, functions: s + i - self._final_susceptible(rho, functions))

    @property
    def peak(self) -> Number:
        """The largest number of people infected at once. If I grows at first, it peaks when S is at the
        `threshold`.
        """
        s, i, _ = self._start
        if not self._spreads or not self._recovery:
            return self.final_size
        growth = self._infection * s - self._recovery
        if not self._is_symbolic and growth <= 0:
            return float(i)
        maximum = self._of_threshold(lambda rho, functions: self._infected_at(rho, rho, functions))
        if self._is_symbolic:
            import sympy

            return sympy.Piecewise((maximum, growth > 0), (i, True))
        return maximum

    def phase_curve(self, susceptible: Any) -> Any:
        """The number infected, I, at the moment when the number susceptible, S, has a given value.

        It follows from the fact that I + S - ρ ln S is constant, where ρ is the `threshold`.

        Parameters
        ----------
        susceptible : float or array_like
            Values of S, in people.

        Returns
        -------
        float or numpy.ndarray
            I, in the shape of `susceptible`. It is NaN for a value that S never takes.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(1000, beta=2).deterministic().phase_curve([999, 500, 100]).round(1)
        array([  1. , 153.9,   nan])
        """
        self._check_numbers("The phase curve")
        points = checks.floats("susceptible", susceptible)
        s, i, _ = self._start
        on_path = (self._end[0] <= points) & (points <= s)
        infected = np.where(on_path, i + (s - points), np.nan)
        if self._spreads and self._recovery:
            infected[on_path] = [self._phase(point) for point in points[on_path].tolist()]
        return infected if points.ndim else infected.item()

    @property
    def _default_method(self) -> str:
        return "scipy" if self._recovery else "logistic formula"

    def _integrated(self, times: Floats, method: str) -> OdeSolution:
        return self._solution(
            self._states(integration.runge_kutta if method == "scipy" else integration.logistic, times)
        )

    def _by_euler(self, times: Floats, dt: float, budget: Budget) -> OdeSolution:
        return self._solution(integration.euler(self._problem, times, dt, budget))

    def _solution(self, states: Floats) -> OdeSolution:
        return OdeSolution(
            dict(zip("SIR", states, strict=True)), float(self._infection) * states[0] * states[1]
        )

    @property
    def _is_symbolic(self) -> bool:
        return not (isinstance(self._infection, Fraction) and isinstance(self._recovery, Fraction))

    @property
    def _spreads(self) -> bool:
        return bool(self._infection and self._start[0] and self._start[1])

    @property
    def _problem(self) -> integration.InitialValueProblem:
        return integration.InitialValueProblem(*self._start, self._infection, self._recovery)

    @cached_property
    def _end(self) -> tuple[float, float, float]:
        """S, I and R at t = ∞."""
        s, _, r = self._start
        if not self._recovery:
            return (0 if self._spreads else s), self.final_size, r
        return (self._of_threshold(self._final_susceptible) if self._spreads else s), 0, r + self.final_size

    def _final_susceptible(self, rho: Number, functions: Any) -> Number:
        """The root S(∞) < ρ of S = S₀ exp(-(S₀ + I₀ - S)/ρ). Near S₀ = ρ, floats would lose half its digits."""
        s, i, _ = self._start
        return -rho * functions.LambertW(-s / rho * functions.exp(-(s + i) / rho))

    def _infected_at(self, susceptible: Number, rho: Number, functions: Any) -> Number:
        """I + S - ρ ln S is constant."""
        s, i, _ = self._start
        return i + (s - susceptible) + rho * functions.log(susceptible / s)

    def _phase(self, susceptible: float) -> float:
        import flint

        # The final S is rounded, perhaps to below its true value or to 0, where the formula would fail.
        if susceptible == self._end[0] < self._start[0]:
            return 0.0
        return float(self._of_threshold(partial(self._infected_at, flint.arb(susceptible))))

    def _of_threshold(self, formula: Callable[[Number, Any], Number]) -> Number:
        """Evaluate `formula(ρ, functions)` in symbols, or in ball arithmetic to the last bit of a float.

        `functions` has exp, log and LambertW under SymPy's names.
        """
        rho = self._recovery / self._infection
        if self._is_symbolic:
            import sympy

            return formula(rho, sympy)
        from flint import arb

        functions = SimpleNamespace(exp=arb.exp, log=arb.log, LambertW=arb.lambertw)
        return float(proven(lambda: [formula(arb(RATIONAL.number(rho)), functions)], FLOAT_BITS)[0])

    def _cases_per_case(self, susceptible: int) -> Number:
        if not self._infection or not susceptible:
            return 0.0
        return self._of_threshold(lambda rho, _: susceptible / rho) if self._recovery else math.inf

    def _states(
        self, integrate: Callable[[integration.InitialValueProblem, Floats], Floats], times: Floats
    ) -> Floats:
        states = np.repeat(np.array(self._end, float)[:, None], times.size, axis=1)
        moving = self._spreads or (self._start[1] and self._recovery)
        if moving and (finite := times < _INFINITE_TIME).any():
            states[:, finite] = integrate(self._problem, times[finite])
        return states

    def _plot_end_time(self) -> float:
        s, i, _ = self._start
        if not self._spreads and not (i and self._recovery):
            return 1.0
        times = np.geomspace(1, 1e3, 100) / float(self._infection * (s + i) + self._recovery)
        while True:
            solution = self.solve(times)
            if self._recovery:
                faded = (NEGLIGIBLE_CHANGE * self.peak > solution.I) & (self.threshold > solution.S)
            else:
                faded = NEGLIGIBLE_CHANGE * s > solution.S
            if faded.any():
                return float(times[faded.argmax()])
            times *= 1e3

    def _check_numbers(self, what: str) -> None:
        if self._is_symbolic:
            raise needs_numbers(what)
        for name, rate in (("beta", self._infection), ("gamma", self._recovery)):
            if rate and not _SLOWEST / self._population <= rate <= _FASTEST:
                raise InvalidModel(
                    f"{name} is beyond what floats can solve: a rate must be 0, or from {float(_SLOWEST):g} to "
                    f"{_FASTEST:g}. Use another unit of time."
                )

    def _facts(self) -> dict[str, str]:
        facts = {"r0": self.r0, "final size": self.final_size, "peak": self.peak}
        return {
            name: f"{value:.10g}" if isinstance(value, float) else str(value) for name, value in facts.items()
        }

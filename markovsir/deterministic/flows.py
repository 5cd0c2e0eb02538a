"""The ODE of a reaction network: each rate is a flow, which changes the counts as its reaction does."""

import math
from contextlib import suppress

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.checks import needs_numbers
from markovsir.deterministic.base import NEGLIGIBLE_CHANGE, Deterministic, OdeSolution
from markovsir.deterministic.orbits import Orbit
from markovsir.deterministic.reproduction import basic_reproduction_number, has_symbols
from markovsir.epidemic import end_checks
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel, TooLarge
from markovsir.jobs.budget import Budget
from markovsir.runtime.thread_safety import cached_property


class Flows(Deterministic):
    """The differential equations of a model such as `SIS` or `Compartmental`, in which each rate is a flow.

    The counts come from numerical integration. They are right to a relative error of about 1e-9, or to 1e-11
    people. The integrator stops wherever a rate jumps or a trigger fires. See `Deterministic` for the attributes.

    Examples
    --------
    >>> import markovsir as ms
    >>> ode = ms.SIS(100, beta=2).deterministic()
    >>> round(ode.solve(float("inf")).I, 3)  # The endemic equilibrium.
    50.0
    """

    def __init__(self, model: object, epidemic: Epidemic[ReactionChain]) -> None:
        super().__init__(
            model, "delay equation" if epidemic.chain.network.delay else "ODE", sum(epidemic.chain.initial)
        )
        self._epidemic = epidemic

    @cached_property
    def r0(self) -> Number:
        """The basic reproduction number, which is the spectral radius of the next-generation matrix.

        The matrix is taken at the initial counts, with the infected put back among the susceptible. So people
        who are immune at the start make it smaller. With births, it is taken at the equilibrium that those counts
        reach without infection. Imported cases and triggers are left out. It raises `InvalidModel` if it would
        depend on the time.
        """
        return basic_reproduction_number(self._epidemic)

    @property
    def final_size(self) -> Number:
        """The number of people ever infected, including those infected at the start.

        It raises `InvalidModel` if people can become susceptible again, or if new cases never stop.
        """
        self._epidemic.check_cases()
        end_checks.check_immunity(self._epidemic, self.model)
        self._check_numbers("The final size of these equations")
        if (cases := float(self._orbit.at(np.array([math.inf]))[-1, 0])) == math.inf:
            raise InvalidModel(
                "These equations have no final size: new cases go on for ever. Ask for the equilibrium, "
                "solve(math.inf), and its incidence()."
            )
        return self._epidemic.cases_at_start + cases

    @cached_property
    def peak(self) -> Number:
        """The largest value of I over all time, in people."""
        self._epidemic.check_infected()
        self._check_numbers("The peak of these equations")
        return self._orbit.largest(self._epidemic.roles.totals["I"])

    @cached_property
    def _orbit(self) -> Orbit:
        return Orbit(self._epidemic.chain.rates, self._epidemic.roles, self._epidemic.chain.initial)

    @property
    def _compartments(self) -> tuple[str, ...]:
        return tuple(self._epidemic.roles.compartments)

    def _integrated(self, times: Floats, method: str) -> OdeSolution:
        return self._solution(times, self._orbit.at(times))

    def _by_euler(self, times: Floats, dt: float, budget: Budget) -> OdeSolution:
        if self._epidemic.chain.network.delay:
            raise InvalidModel(
                "Euler's method is for an ODE, and a fixed period gives a delay equation. Leave method out."
            )
        return self._solution(times, self._orbit.by_euler(times, dt, budget))

    def _solution(self, times: Floats, states: Floats) -> OdeSolution:
        counts = {
            name: states[list(members)].sum(axis=0) for name, members in self._epidemic.roles.totals.items()
        }
        try:
            self._epidemic.check_cases()
        except InvalidModel as refusal:
            return OdeSolution(counts, str(refusal))
        return OdeSolution(counts, self._orbit.incidence(times, states))

    def _plot_end_time(self) -> float:
        try:
            times = self._orbit.grid()
        except TooLarge:
            raise InvalidModel(
                "These equations do not come to rest, so their plot needs times. Use solve(times).plot()."
            ) from None
        states = self._orbit.at(np.append(times, math.inf))[:-1]
        states = states[np.isfinite(states[:, -1]), :-1]
        distance = np.abs(states - states[:, -1:]).max(axis=0, initial=0)
        return float(times[distance > NEGLIGIBLE_CHANGE * distance.max()].max(initial=0)) or 1.0

    def _check_numbers(self, what: str) -> None:
        if has_symbols(self._epidemic.chain):
            raise needs_numbers(what)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_orbit"}

    def _facts(self) -> dict[str, str]:
        facts = {"compartments": ", ".join(self._compartments)}
        with suppress(InvalidModel, TooLarge):
            facts["r0"] = f"{self.r0:.10g}" if isinstance(self.r0, float) else str(self.r0)
        return facts


class StagedFlows(Flows):
    """The differential equations of `SEIR`, or of `SIR` with stages or a fixed infectious period.

    Stages change the curves and the peak. But `r0`, `replacement_number`, `threshold` and `final_size` are
    those of the one-stage SIR whose beta is multiplied by the mean infectivity. See `Deterministic` for the
    attributes.

    Examples
    --------
    >>> import markovsir as ms
    >>> ode = ms.SEIR(1000, beta=2, sigma=0.5).deterministic()
    >>> round(ode.final_size, 1), round(ode.solve(20).E, 1)
    (797.2, 97.5)
    """

    def __init__(self, model: object, epidemic: Epidemic[ReactionChain], plain: Deterministic) -> None:
        """`plain` is the one-stage SIR whose beta is multiplied by the mean infectivity."""
        super().__init__(model, epidemic)
        self._plain = plain

    @cached_property
    def r0(self) -> Number:
        """The basic reproduction number: beta/gamma times the mean infectivity, and times N if scaling="none"."""
        return self._plain.r0

    @property
    def replacement_number(self) -> Number:
        """The number of cases that one infective causes among the initial susceptibles."""
        return self._plain.replacement_number

    @property
    def threshold(self) -> Number:
        """The number of susceptibles at which one infective causes exactly one new case."""
        return self._plain.threshold

    @property
    def final_size(self) -> Number:
        """The number of people ever infected, including those infected or exposed at the start."""
        return self._plain.final_size

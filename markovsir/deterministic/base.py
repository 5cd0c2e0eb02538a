"""What every ODE offers."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Unpack

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Number
from markovsir.checks import Real
from markovsir.deterministic.trajectory import Trajectory
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget, Limits
from markovsir.results import typeset
from markovsir.results.display import Displayed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A plot ends when the remaining change has fallen to this fraction of its largest value.
NEGLIGIBLE_CHANGE = 0.005


class OdeSolution(NamedTuple):
    """The people in each compartment, and the new cases per unit of time, at increasing times."""

    counts: Mapping[str, Floats]
    #: Or why the model has none.
    incidence: Floats | str


class Deterministic(Displayed):
    """The differential equations that a model follows in a large population. `model.deterministic()` gives
    them.

    Their solution is not the mean of the stochastic model, because that mean includes the outbreaks that die
    out early. For the exact mean, use `model.transient(times)`.

    Attributes
    ----------
    r0 : float
        The basic reproduction number.
    final_size : float
        The number of people ever infected, including those infected at the start.
    peak : float
        The largest value of I, in people.
    replacement_number : float
        The number of cases that one infective causes among the initial susceptibles.
    threshold : float
        The number of susceptibles above which the infection grows. `SIS` and `Compartmental` have neither
        this nor a `replacement_number`, and raise `InvalidModel` for them.
    model : Model
        The model that was asked.

    Examples
    --------
    >>> import markovsir as ms
    >>> ode = ms.SIR(1000, beta=2).deterministic()
    >>> ode.r0, round(ode.final_size, 1)
    (2.0, 797.2)
    >>> ode.solve([0, 5, 10]).I.round(1)
    array([ 1. , 91.6, 53.8])
    """

    def __init__(self, model: object, name: str, population: int, dt: Real | None = None) -> None:
        super().__init__(model, name)
        self._population, self._dt = population, dt

    @property
    @abstractmethod
    def r0(self) -> Number:
        """The basic reproduction number."""

    @property
    @abstractmethod
    def final_size(self) -> Number:
        """The number ever infected, the initial infectives included."""

    @property
    @abstractmethod
    def peak(self) -> Number:
        """The largest value of I."""

    @property
    def replacement_number(self) -> Number:
        """The number of cases that one infective causes among the initial susceptibles.

        Equations that have no formula for it, such as those of `SIS` and `Compartmental`, raise
        `InvalidModel`.
        """
        return self._refuse("replacement_number", "r0")

    @property
    def threshold(self) -> Number:
        """The number of susceptibles above which the infection grows, often written ρ.

        Equations that have no formula for it, such as those of `SIS` and `Compartmental`, raise
        `InvalidModel`.
        """
        return self._refuse("threshold", "r0")

    def phase_curve(self, susceptible: Any) -> Any:
        """The number infected, I, at the moment when the number susceptible, S, has a given value.

        Parameters
        ----------
        susceptible : float or array_like
            Values of S, in people.

        Returns
        -------
        float or numpy.ndarray
            I, in the shape of `susceptible`. It is NaN for a value that S never takes.

        Raises
        ------
        InvalidModel
            Unless the model is `SIR` with one stage, `SteppedSIR` or `SI`. For the others, plot I against S
            from `solve(times)`.

        Examples
        --------
        >>> import markovsir as ms
        >>> round(ms.SIR(1000, beta=2).deterministic().phase_curve(500), 1)
        153.9
        """
        return self._refuse("phase curve", "solve(times), and plot its I against its S")

    def solve(
        self, times: Any, *, method: str | None = None, dt: Any = None, **limits: Unpack[Limits]
    ) -> Trajectory:
        """Solve the equations for each compartment and the incidence, at one time or several.

        Parameters
        ----------
        times : float or sequence of float
            Times from 0 up, in any order. `math.inf` gives the limit, except with Euler's method.
        method : {"scipy", "euler"}, optional
            SciPy's integrator, or Euler's method with a fixed step. The default is SciPy's integrator, or the
            logistic formula for `SI` and for a one-stage SIR with gamma=0.
        dt : float, optional
            The step of Euler's method. `SteppedSIR` has its own as the default, and other models need one. A
            time between two steps gets the values at the earlier step.
        **limits
            `progress`, `max_memory` and `max_minutes`. See `Options`.

        Returns
        -------
        Trajectory
            The number of people in each compartment, as `.I` or `["I"]`, with `incidence()`, `to_frame()` and
            `plot()`.

        Raises
        ------
        InvalidModel
            If a parameter is a symbol, or if `dt` is so long that a count becomes negative.

        Examples
        --------
        >>> import markovsir as ms
        >>> ode = ms.SIR(1000, beta=2).deterministic()
        >>> ode.solve([0, 5, 10]).I.round(1)
        array([ 1. , 91.6, 53.8])
        >>> round(ode.solve(5, method="euler", dt=0.1).I, 1)
        81.3
        """
        self._check_numbers("Solving the ODE")
        budget = Budget.of(limits, kind=Limits)
        asked = checks.times(times)
        distinct, order = np.unique(asked, return_inverse=True)
        method = (
            self._default_method if method is None else checks.choice("method", method, ("scipy", "euler"))
        )
        if method == "euler":
            step = self._step(dt, distinct)
            solution, method = self._by_euler(distinct, step, budget), f"euler, dt={step:g}"
        elif dt is not None:
            raise InvalidModel("dt is the step of Euler's method. Add method='euler', or leave dt out.")
        else:
            solution = self._integrated(distinct, method)
        counts = {name: values[order.ravel()] for name, values in solution.counts.items()}
        return Trajectory(
            self.model,
            self._name,
            method,
            asked,
            counts,
            incidence if isinstance(incidence := solution.incidence, str) else incidence[order.ravel()],
            self._compartments,
        )

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Plot the compartments over time, until they have almost stopped changing.

        On axes that already hold a plot, the curves end at the last time of that plot.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        **style
            Keywords for Matplotlib, such as `color` or `label`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. `ax.figure.savefig(path)` saves the plot.

        Examples
        --------
        >>> import markovsir as ms
        >>> model = ms.SIR(20, beta=2)
        >>> ax = model.transient([0, 1, 2, 3, 4]).plot()
        >>> ax = model.deterministic().plot(ax)  # Dashed lines beside the exact means.
        """
        self._check_numbers("A plot")
        end = ax.dataLim.xmax if ax and ax.has_data() and ax.dataLim.xmax > 0 else self._plot_end_time()
        return self.solve(np.linspace(0, end, 401)).plot(ax, **style)

    @property
    def _is_typeset(self) -> bool:
        return bool(getattr(self.model, "_symbols", ()))

    def _mathematics(self) -> dict[str, str]:
        return typeset.of_ode(self)

    def _notebook_facts(self) -> dict[str, str]:
        typeset_already = ("r0", "final size", "peak") * self._is_typeset
        return {name: fact for name, fact in self._facts().items() if name not in typeset_already}

    @property
    def _compartments(self) -> tuple[str, ...]:
        return "S", "I", "R"

    @property
    def _default_method(self) -> str:
        return "scipy"

    @abstractmethod
    def _integrated(self, times: Floats, method: str) -> OdeSolution: ...

    @abstractmethod
    def _by_euler(self, times: Floats, dt: float, budget: Budget) -> OdeSolution: ...

    @abstractmethod
    def _plot_end_time(self) -> float: ...

    @abstractmethod
    def _check_numbers(self, what: str) -> None: ...

    def _refuse(self, what: str, instead: str) -> NoReturn:
        raise InvalidModel(f"These equations have no formula for the {what}. Ask for {instead}.")

    def _step(self, dt: Any, times: Floats) -> float:
        if dt is None and self._dt is None:
            raise InvalidModel("Euler's method needs a step: give dt, as in dt=0.01.")
        step = float(checks.real("dt", self._dt if dt is None else dt))
        if step <= 0:
            raise InvalidModel(f"dt must be above 0, not {step:g}.")
        if times[-1] == math.inf:
            raise InvalidModel(
                "Euler's method never reaches t = inf. Give finite times, or leave method out."
            )
        return step

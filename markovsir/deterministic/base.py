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
from markovsir.results.display import Displayed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A plot ends where what still changes is down to this part of its largest value.
FADED = 0.005


class Course(NamedTuple):
    """At rising times."""

    counts: Mapping[str, Floats]
    incidence: Floats


class Deterministic(Displayed):
    """The differential equations that a model's chain follows in a large population."""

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
        """The cases that one infective causes among the initial susceptibles. I grows if it is above 1."""
        return self._refuse("replacement_number", "r0")

    @property
    def threshold(self) -> Number:
        """ρ, the number of susceptibles above which I grows."""
        return self._refuse("threshold", "r0")

    def phase_curve(self, susceptible: Any) -> Any:
        """I at the moment when S has this value or these values. NaN for a value that S never takes."""
        return self._refuse("phase curve", "solve(times), and plot its I against its S")

    def solve(
        self, times: Any, *, method: str | None = None, dt: Any = None, **limits: Unpack[Limits]
    ) -> Trajectory:
        """Each compartment and the epidemic curve, at one time or several.

        `method` is "scipy" or "euler". By default it is SciPy's integrator, or the logistic formula where
        that holds. Euler's method takes steps of `dt`, by default the model's own.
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
            course, method = self._by_euler(distinct, step, budget), f"euler, dt={step:g}"
        elif dt is not None:
            raise InvalidModel("dt is the step of Euler's method. Add method='euler', or leave dt out.")
        else:
            course = self._integrated(distinct, method)
        counts = {name: values[order.ravel()] for name, values in course.counts.items()}
        return Trajectory(
            self.model, self._name, method, asked, counts, course.incidence[order.ravel()], self._compartments
        )

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """The compartments until the epidemic fades, or over the times that `ax` already shows."""
        self._check_numbers("A plot")
        end = ax.dataLim.xmax if ax and ax.has_data() and ax.dataLim.xmax > 0 else self._fading_time()
        return self.solve(np.linspace(0, end, 401)).plot(ax, **style)

    @property
    def _compartments(self) -> tuple[str, ...]:
        return "S", "I", "R"

    @property
    def _default_method(self) -> str:
        return "scipy"

    @abstractmethod
    def _integrated(self, times: Floats, method: str) -> Course: ...

    @abstractmethod
    def _by_euler(self, times: Floats, dt: float, budget: Budget) -> Course: ...

    @abstractmethod
    def _fading_time(self) -> float: ...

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

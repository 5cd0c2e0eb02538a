"""The distribution of Tuckwell and Williams's diffusion, their equation 13.

They count in shares of the population, and in units of n days. In people and days it is

    dY = r Y(1 - Y/n) dt + √(r Y(1 - Y/n)) dW,   r = pN,

which can be compared directly with the chain. It is absorbed at 0 and at n.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from markovsir import checks
from markovsir.approximations import forward_equation
from markovsir.approximations.count_process import BAND, CountProcess
from markovsir.approximations.forward_equation import Solution
from markovsir.approximations.logistic_growth import growth_rate
from markovsir.arrays import Floats
from markovsir.closed_forms import arguments
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget, Limits
from markovsir.jobs.public_calls import public
from markovsir.models.tuckwell_williams import TuckwellWilliams
from markovsir.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public
def diffusion(
    model: TuckwellWilliams, times: Any, *, tol: float = 1e-3, **limits: Unpack[Limits]
) -> "Diffusion":
    """The distribution of the number infected in Tuckwell and Williams's diffusion approximation.

    The diffusion is dY = r Y(1 - Y/n) dt + √(r Y(1 - Y/n)) dW, where n is the population and r is p times the
    mean number of contacts in a day. Its forward equation is solved on a grid. The exact counterpart is
    `model.transient(times)`.

    Parameters
    ----------
    model : TuckwellWilliams
        A model with `infectious_period=math.inf`. If it has groups, they must have the same mean number of
        contacts.
    times : float or sequence of float
        Times from 0 up, in days (the model's steps).
    tol : float, default 0.001
        The grid is refined until halving its spacing changes no value of the cdf by more than this.
    **limits
        `max_minutes`, `max_memory` and `progress`; see `Options`.

    Returns
    -------
    Diffusion
        It has `mean`, `var`, `std`, `pdf`, `cdf`, `plot`, and the probabilities of the two ends.

    Raises
    ------
    TooLarge
        If the grid would pass the limits. Use a larger `tol`, or `diffusion_paths`.

    Examples
    --------
    >>> import math
    >>> import markovsir as ms
    >>> model = ms.TuckwellWilliams(20, p=0.1, contacts=2, infected=2, infectious_period=math.inf)
    >>> ms.approximations.diffusion(model, [5, 10]).mean().round(1)
    array([4.5, 8.3])
    """
    asked = checks.times(times)
    clock = scaled_times("diffusion", model, np.unique(asked))
    if not 0 < checks.real("tol", tol) < 1:
        raise InvalidModel(f"tol must be above 0 and below 1, not {checks.shown(tol)}.")
    budget = Budget.of(limits, kind=Limits)
    solution, error = forward_equation.solve(
        model.population, model.infected, clock, float(checks.real("tol", tol)), budget
    )
    return Diffusion(model, asked, solution, error)


def scaled_times(function: str, model: TuckwellWilliams, times: Floats) -> Floats:
    """The times multiplied by r. The diffusion depends on p and the contacts only through this product."""
    rate = growth_rate(function, model)
    arguments.check_numbers(function, rate)
    with np.errstate(over="ignore"):
        return float(rate) * times if rate and model.infected else np.zeros(times.size)


class Diffusion(CountProcess):
    """The distribution of the diffusion approximation at given times, which `diffusion` returns.

    The number infected has a density between 0 and the population, and an atom (a point mass) at each of
    those ends. For one time each method gives one answer. For a sequence of times it gives one answer for
    each, in the order given.

    Attributes
    ----------
    model : TuckwellWilliams
        The model that is approximated.
    times : float or numpy.ndarray
        The time or times that were asked for.
    atom_at_zero, atom_at_population : float or numpy.ndarray
        The probability that nobody is infected, and that everybody is, at each time.
    grid_error : float
        An estimate of the absolute error that the grid causes in the cdf. It says nothing about the distance
        to the model's exact distribution.

    Examples
    --------
    >>> import math
    >>> import markovsir as ms
    >>> model = ms.TuckwellWilliams(20, p=0.1, contacts=2, infected=2, infectious_period=math.inf)
    >>> infected = ms.approximations.diffusion(model, 10)
    >>> round(infected.mean(), 1), round(infected.atom_at_zero, 2)
    (8.3, 0.01)
    """

    def __init__(self, model: TuckwellWilliams, times: Floats, solution: Solution, error: float) -> None:
        super().__init__(model, "diffusion approximation", times)
        self._solution = solution
        #: An estimate of the grid's error in the cdf. It says nothing of the distance to the chain.
        self.grid_error = error

    @property
    def atom_at_zero(self) -> Any:
        """The probability that the diffusion has died out, which the chain never does. It tends to about exp(-2y₀)."""
        return self._per_time(self._solution.masses[:, 0])

    @property
    def atom_at_population(self) -> Any:
        """The probability that everybody is infected."""
        return self._per_time(self._solution.masses[:, -1])

    def pdf(self, infected: Any) -> Any:
        """The density of the number infected, without the atoms at 0 and at the population.

        Parameters
        ----------
        infected : float or array_like
            Numbers of people, which need not be whole.

        Returns
        -------
        float or numpy.ndarray
            The density per person, in the shape of `infected`. A sequence of times adds a first axis for the
            times.

        Examples
        --------
        >>> import math
        >>> import markovsir as ms
        >>> model = ms.TuckwellWilliams(20, p=0.1, contacts=2, infected=2, infectious_period=math.inf)
        >>> ms.approximations.diffusion(model, 10).pdf([5, 10, 15]).round(2)
        array([0.07, 0.09, 0.03])
        """
        return self._per_time(self._solution.pdf(checks.floats("infected", infected)))

    def cdf(self, infected: Any) -> Any:
        """The probability that at most this many are infected, with the atoms included.

        Parameters
        ----------
        infected : float or array_like
            Numbers of people, which need not be whole.

        Returns
        -------
        float or numpy.ndarray
            P(Y <= infected), in the shape of `infected`. A sequence of times adds a first axis for the times.

        Examples
        --------
        >>> import math
        >>> import markovsir as ms
        >>> model = ms.TuckwellWilliams(20, p=0.1, contacts=2, infected=2, infectious_period=math.inf)
        >>> ms.approximations.diffusion(model, 10).cdf([5, 10, 20]).round(2)
        array([0.21, 0.65, 1.  ])
        """
        return self._per_time(self._solution.cdf(checks.floats("infected", infected)))

    def mean(self) -> Any:
        """The mean number infected.

        Returns
        -------
        float or numpy.ndarray
            One number for a single time, or an array with one entry for each time.

        Examples
        --------
        >>> import math
        >>> import markovsir as ms
        >>> model = ms.TuckwellWilliams(20, p=0.1, contacts=2, infected=2, infectious_period=math.inf)
        >>> ms.approximations.diffusion(model, [0, 5, 10]).mean().round(1)
        array([2. , 4.5, 8.3])
        """
        return self._per_time(self._means)

    def var(self) -> Any:
        """The variance of the number infected.

        Returns
        -------
        float or numpy.ndarray
            One number for a single time, or an array with one entry for each time.

        Examples
        --------
        >>> import math
        >>> import markovsir as ms
        >>> model = ms.TuckwellWilliams(20, p=0.1, contacts=2, infected=2, infectious_period=math.inf)
        >>> round(ms.approximations.diffusion(model, 10).var(), 1)
        14.3
        """
        deviations = self._solution.nodes - self._means[:, None]
        return self._per_time(np.sum(self._solution.masses * deviations**2, axis=1))

    def std(self) -> Any:
        """The standard deviation of the number infected.

        Returns
        -------
        float or numpy.ndarray
            One number for a single time, or an array with one entry for each time.

        Examples
        --------
        >>> import math
        >>> import markovsir as ms
        >>> model = ms.TuckwellWilliams(20, p=0.1, contacts=2, infected=2, infectious_period=math.inf)
        >>> round(ms.approximations.diffusion(model, 10).std(), 1)
        3.8
        """
        return self.var() ** 0.5

    @property
    def _means(self) -> Floats:
        return self._solution.masses @ self._solution.nodes

    def _bands(self) -> Mapping[str, Floats]:
        below = np.cumsum(self._solution.masses, axis=1)
        ends = [self._solution.nodes[np.argmax(below >= level, axis=1)] for level in BAND]
        return {"I": np.array([self._means, *ends])}

    def _plot_law(self, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
        """The density is per person, so both it and the atoms are on the scale of the chain's probabilities."""
        nodes, masses = self._solution.nodes, self._solution.masses[0]
        ax = plots.axes(self, ax, "people", "probability")
        defaults = {"color": "C3", "linestyle": "--", "label": f"I, {self._name}"}
        (line,) = ax.plot(nodes[1:-1], self._solution.pdf(nodes[1:-1])[0], **plots.styled(style, **defaults))
        ax.plot(nodes[[0, -1]], masses[[0, -1]], "o", color=line.get_color(), label="its atoms")
        return ax

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"grid error": f"{self.grid_error:.2g} (estimated)"}

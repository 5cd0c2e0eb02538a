"""Gani and Swift's binomial approximation to the simple epidemic: their equations 7 to 9.

Each susceptible meets the deterministic number of infectives, not the random one. They are then infected
independently, and the number left is binomial.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir import checks
from markovsir.approximations.count_process import BAND, CountProcess
from markovsir.approximations.simple_epidemic import SimpleEpidemic, log_power
from markovsir.arrays import Floats
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.public_calls import public
from markovsir.models.si import SI
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.rounding import rounding_bound
from markovsir.results import plots
from markovsir.results.counts import CountLaw
from markovsir.solvers.solutions import Masses

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public
def binomial(model: SI, times: Any) -> "BinomialProcess":
    """Gani and Swift's binomial approximation to the state of the simple epidemic at given times.

    Each susceptible meets the number of infectives that the ODE gives, so the number susceptible is binomial.
    The exact counterpart is `model.transient(times)`.

    Parameters
    ----------
    model : SI
        The simple epidemic, in which nobody recovers.
    times : float or sequence of float
        Times from 0 up, in the model's unit of time.

    Returns
    -------
    BinomialProcess
        It has `mean`, `var`, `std`, `marginal`, `incidence` and `plot`.

    Examples
    --------
    >>> import markovsir as ms
    >>> ms.approximations.binomial(ms.SI(10), [0, 1, 2]).mean("I").round(2)
    array([1.  , 2.32, 4.51])
    """
    return BinomialProcess(model, SimpleEpidemic.of("binomial", model), checks.times(times))


class BinomialProcess(CountProcess):
    """The binomial approximation to S and I at given times, which `binomial` returns.

    Its mean and its epidemic curve are those of the ODE. For one time each method gives one answer. For a
    sequence of times it gives one answer for each, in the order given.

    Attributes
    ----------
    model : SI
        The model that is approximated.
    times : float or numpy.ndarray
        The time or times that were asked for.

    Examples
    --------
    >>> import markovsir as ms
    >>> state = ms.approximations.binomial(ms.SI(10), 2)
    >>> round(state.mean("S"), 2), round(state.std("S"), 2)
    (5.49, 1.46)
    """

    def __init__(self, model: SI, epidemic: SimpleEpidemic, times: Floats) -> None:
        super().__init__(model, "binomial approximation", times)
        self._epidemic = epidemic
        self._log_escape, self._log_risk = epidemic.log_chances(self._distinct)

    def mean(self, compartment: str) -> Any:
        """The mean number of people in a compartment, which is that of the ODE.

        Parameters
        ----------
        compartment : {"S", "I"}
            The susceptible or the infected.

        Returns
        -------
        float or numpy.ndarray
            One number for a single time, or an array with one entry for each time.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.approximations.binomial(ms.SI(10), [0, 1, 2]).mean("S").round(2)
        array([9.  , 7.68, 5.49])
        """
        return self._per_time(self._means(_known(compartment)))

    def var(self, compartment: str) -> Any:
        """The variance of the number of people in a compartment. S and I have the same variance.

        Parameters
        ----------
        compartment : {"S", "I"}
            The susceptible or the infected.

        Returns
        -------
        float or numpy.ndarray
            One number for a single time, or an array with one entry for each time.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.approximations.binomial(ms.SI(10), [0, 1, 2]).var("S").round(2)
        array([0.  , 1.13, 2.14])
        """
        _known(compartment)
        return self._per_time(self._epidemic.susceptibles * np.exp(self._log_escape + self._log_risk))

    def std(self, compartment: str) -> Any:
        """The standard deviation of the number of people in a compartment.

        Parameters
        ----------
        compartment : {"S", "I"}
            The susceptible or the infected.

        Returns
        -------
        float or numpy.ndarray
            One number for a single time, or an array with one entry for each time.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.approximations.binomial(ms.SI(10), [0, 1, 2]).std("I").round(2)
        array([0.  , 1.06, 1.46])
        """
        return self.var(compartment) ** 0.5

    def incidence(self) -> Any:
        """The epidemic curve: the expected number of new cases per unit of time.

        Returns
        -------
        float or numpy.ndarray
            One number for a single time, or an array with one entry for each time.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.approximations.binomial(ms.SI(10), [0, 1, 2]).incidence().round(2)
        array([0.9 , 1.78, 2.48])
        """
        return self._per_time(self._means("S") * self._epidemic.hazard(self._distinct))

    def marginal(self, compartment: str) -> Any:
        """The distribution of the number of people in a compartment.

        The `pgf` of the distribution of S is Gani and Swift's equation 8.

        Parameters
        ----------
        compartment : {"S", "I"}
            The susceptible or the infected.

        Returns
        -------
        CountLaw or list of CountLaw
            One distribution, or a list with one for each time. Its `error_bound` covers rounding only, and
            says nothing about the distance to the model's exact distribution.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.approximations.binomial(ms.SI(3), 1).marginal("I").probabilities.round(3)
        array([0.   , 0.404, 0.463, 0.133])
        """
        laws = self._laws(_known(compartment))
        return [laws[k] for k in self._order] if self._times.ndim else laws[0]

    def _means(self, compartment: str) -> Floats:
        if compartment == "S":
            return self._epidemic.susceptibles * np.exp(self._log_escape)
        return self._epidemic.infected(self._distinct)

    def _laws(self, compartment: str) -> list[CountLaw]:
        from scipy.special import gammaln

        size, population = self._epidemic.susceptibles, self._epidemic.population
        cells = (population + 200) * (self._distinct.size + 2)
        Budget.by_default().admit(
            "The binomial distributions", Cost(0, 1e-7 * cells, 40 * cells), "mean() and var()"
        )
        left = np.arange(size + 1.0)
        log_ways = gammaln(size + 1) - gammaln(left + 1) - gammaln(size - left + 1)
        # Each term of a log-probability is about as large as log N!, and its rounding error is relative to that size.
        rounding = rounding_bound(16 * math.lgamma(size + 2) + 16 * size)
        laws = []
        for time, log_escape, log_risk in zip(self._distinct, self._log_escape, self._log_risk, strict=True):
            logs = np.full(population + 1, -np.inf)
            logs[: size + 1] = log_ways + log_power(log_escape, left) + log_power(log_risk, size - left)
            logs, support = (
                (logs, (0, size)) if compartment == "S" else (logs[::-1], (population - size, population))
            )
            name = f"{compartment} at t = {time:g}, {self._name}"
            laws.append(
                CountLaw(self.model, name, FLOAT, Masses.from_logs(logs, self._name, rounding), support)
            )
        return laws

    def _bands(self) -> Mapping[str, Floats]:
        from scipy.stats import binom

        ends = binom.ppf(np.array(BAND)[:, None], self._epidemic.susceptibles, np.exp(self._log_escape))
        infected_ends = self._epidemic.population - np.flipud(ends)
        return {"S": np.vstack([self._means("S"), ends]), "I": np.vstack([self._means("I"), infected_ends])}

    def _plot_law(self, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
        for colour, name in enumerate("SI"):
            outline = {
                "fill": False,
                "color": f"C{colour}",
                "linewidth": 1.5,
                "label": f"{name}, {self._name}",
            }
            ax = self._laws(name)[0].plot(ax, **plots.styled(style, **outline))
        assert ax is not None
        return ax


def _known(compartment: str) -> str:
    return checks.choice("compartment", compartment, ("S", "I"))

"""The distribution of the state at one time or several."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Number, Numbers
from markovsir.chains.chain import Chain
from markovsir.chains.quantities import Quantity
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.numbers.rounding import rounding_bound
from markovsir.results import fade_out, plots, summaries
from markovsir.results.counts import CountLaw
from markovsir.results.display import Solved, accuracy_facts
from markovsir.solvers.solutions import Accuracy, Masses, StateDistribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

#: Joint distributions are stored up to this fraction of max_memory. Beyond it they are solved again on demand.
_KEPT_SHARE = 0.05
#: The rates are worked out for so many states at a time, which stay in the cache.
_BATCH = 2**14


class Transient(Solved):
    """The probability distribution of the state at one time or several. `model.transient(times)` gives it.

    For one time, each method gives one answer. For a sequence of times it gives one per time, in the order
    given.

    Attributes
    ----------
    times : float or numpy.ndarray
        The time or times that were asked for.
    probabilities : numpy.ndarray, shape (n,) or (len(times), n)
        The probability of each of the n states in `model.states`.
    method, error_bound, certified
        The solver, a bound on the error of any probability, and whether it is proven. See `Accuracy`.
    model : Model
        The model that was asked.

    Examples
    --------
    >>> import markovsir as ms
    >>> state = ms.SIR(20, beta=2).transient([1, 2, 3])
    >>> state.mean("I").round(3)
    array([1.901, 2.077, 1.564])
    >>> state.probability(I=0).round(3)  # The probability that the epidemic is over.
    array([0.402, 0.506, 0.573])
    """

    def __init__(
        self,
        model: object,
        epidemic: Epidemic[Chain],
        times: Numbers,
        solve: Callable[[Floats], Iterator[StateDistribution]],
        solve_plainly: Callable[[Floats], Iterator[StateDistribution]],
        budget: Budget,
    ) -> None:
        super().__init__(model, "state")
        self._epidemic, self._times, self._budget = epidemic, times, budget
        distinct, self._order = _distinct(times)
        self._distinct = distinct
        self._solve, self._solve_plainly = partial(solve, distinct), partial(solve_plainly, distinct)
        self._marginals: list[dict[str, CountLaw]] = []
        self._incidence: list[Number] = []
        self._kept: list[StateDistribution] | None = []
        memory = 8.0 * len(epidemic.totals) * (epidemic.chain.population + 200) * distinct.size
        budget.admit("The laws at these times", Cost.of_memory(memory), "fewer times")

        accuracies, held = [], 0
        for time, snapshot in zip(distinct.tolist(), self._solve(), strict=True):
            self._marginals.append(
                {name: self._marginal_law(name, time, snapshot) for name in epidemic.totals}
            )
            self._incidence.append(self._incidence_in(snapshot))
            accuracies += [law.accuracy() for law in self._marginals[-1].values()]
            self._is_lumped = snapshot.is_lumped
            held += snapshot.states.nbytes + snapshot.masses.probabilities.nbytes
            if self._kept is not None:
                self._kept.append(snapshot)
            if held > _KEPT_SHARE * budget.max_memory and distinct.size > 1:
                self._kept = None
        self._joined = reduce(Accuracy._joined, accuracies)

    @property
    def times(self) -> Any:
        """The time or times that were asked for."""
        return self._times.copy() if self._times.ndim else self._times.item()

    def marginal(self, compartment: str) -> Any:
        """The distribution of the number of people in one compartment.

        Parameters
        ----------
        compartment : str
            The name of a compartment, such as "S", "I" or "R".

        Returns
        -------
        CountLaw or list of CountLaw
            One distribution for each of `times`.

        Examples
        --------
        >>> import markovsir as ms
        >>> infected = ms.SIR(20, beta=2).transient(2).marginal("I")
        >>> round(infected.sf(5), 3)  # The probability that more than 5 are infected at t = 2.
        0.14
        """
        laws = self._laws(compartment)
        return [laws[k] for k in self._order] if self._times.ndim else laws[0]

    def mean(self, compartment: str) -> Any:
        """The mean number of people in a compartment.

        Parameters
        ----------
        compartment : str
            The name of a compartment, such as "S", "I" or "R".

        Returns
        -------
        number or numpy.ndarray
            One mean for each of `times`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(20, beta=2).transient([1, 2, 3]).mean("I").round(3)
        array([1.901, 2.077, 1.564])
        """
        return self._per_time(law.mean() for law in self._laws(compartment))

    def var(self, compartment: str) -> Any:
        """The variance of the number of people in a compartment.

        Parameters
        ----------
        compartment : str
            The name of a compartment, such as "S", "I" or "R".

        Returns
        -------
        number or numpy.ndarray
            One variance for each of `times`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(20, beta=2).transient([1, 2, 3]).var("I").round(3)
        array([5.25 , 7.463, 5.22 ])
        """
        return self._per_time(law.var() for law in self._laws(compartment))

    def std(self, compartment: str) -> Any:
        """The standard deviation of the number of people in a compartment.

        Parameters
        ----------
        compartment : str
            The name of a compartment, such as "S", "I" or "R".

        Returns
        -------
        number or numpy.ndarray
            One standard deviation for each of `times`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(20, beta=2).transient([1, 2, 3]).std("I").round(3)
        array([2.291, 2.732, 2.285])
        """
        return self._per_time(law.std() for law in self._laws(compartment))

    def incidence(self) -> Any:
        """The epidemic curve: the expected number of new cases per unit of time.

        In discrete time, it is the expected number of new cases in the next step, divided by the step's
        length.

        Returns
        -------
        number or numpy.ndarray
            One rate for each of `times`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(20, beta=2).transient([0, 1, 2]).incidence().round(3)
        array([1.9  , 2.565, 1.8  ])
        """
        return self._per_time(self._incidence)

    def probability(self, /, **counts: int) -> Any:
        """The probability that the named compartments hold exactly the given numbers of people.

        Parameters
        ----------
        **counts : int
            A count for at least one compartment, such as `S=15, I=3`. The others may hold any number.

        Returns
        -------
        number or numpy.ndarray
            One probability for each of `times`.

        Examples
        --------
        >>> import markovsir as ms
        >>> state = ms.SIR(20, beta=2).transient(2)
        >>> round(state.probability(I=0), 3), round(state.probability(S=15, I=3), 3)
        (0.506, 0.007)
        """
        if not counts:
            raise InvalidModel(
                "probability needs a count for at least one compartment, as in probability(I=0)."
            )
        wanted = {self._known(name): checks.count(name, value) for name, value in counts.items()}
        if len(wanted) == 1:
            ((name, value),) = wanted.items()
            return self._per_time(law.pmf(value) for law in self._laws(name))
        return self._per_time(
            self._budget.arithmetic.shown(
                np.sum(
                    masses.probabilities
                    * np.all(
                        [self._epidemic.count(k, states) == n for k, n in wanted.items()], axis=0
                    ).astype(int)
                )
            )
            for states, masses, *_ in self._snapshots()
        )

    @property
    def probabilities(self) -> Numbers:
        """The probability of each state, in the order of `model.states`. For several times it has one row per
        time.
        """
        space = self._epidemic.chain.states
        memory = 16.0 * min(space.size, 10**200) * self._order.size
        self._budget.admit("The table of every state", Cost.of_memory(memory), "marginal() or probability()")
        rows = []
        for states, masses, *_ in self._solve_plainly() if self._is_lumped else self._snapshots():
            rows.append(np.full(space.size, masses.probabilities[0] * 0))
            rows[-1][space._indices_of(states)] = masses.probabilities
            rows[-1] = self._budget.arithmetic.all_shown(rows[-1])
        return np.array([rows[k] for k in self._order]) if self._times.ndim else rows[0]

    def accuracy(self, of: str = "cdf") -> Accuracy:
        """The solver that was used, a bound on its error, and whether that bound is proven.

        Parameters
        ----------
        of : {"cdf", "mean"}, default "cdf"
            Whether the bound is for the probabilities or for the means.

        Returns
        -------
        Accuracy
            The `method`, `error_bound` and `certified`. The bound is absolute, and covers all compartments
            and times.

        Examples
        --------
        >>> import markovsir as ms
        >>> accuracy = ms.SIR(20, beta=2).transient([1, 2]).accuracy()
        >>> accuracy.error_bound < 1e-9, accuracy.certified
        (True, True)
        """
        if checks.choice("of", of, ("mean", "cdf")) == "cdf":
            return self._joined
        return reduce(
            Accuracy._joined, (law.accuracy(of) for laws in self._marginals for law in laws.values())
        )

    def to_frame(self) -> "DataFrame":
        """The mean and the standard deviation of each compartment as a table.

        Returns
        -------
        pandas.DataFrame
            One row per time. The columns are time, then mean_S, std_S and so on for each compartment, and
            incidence.

        Examples
        --------
        >>> import markovsir as ms
        >>> table = ms.SIR(20, beta=2).transient([1, 2]).to_frame()
        >>> table[["time", "mean_I", "std_I", "incidence"]].round(3)
           time  mean_I  std_I  incidence
        0   1.0   1.901  2.291      2.565
        1   2.0   2.077  2.732      1.800
        """
        import pandas as pd

        columns = {"time": self._times}
        for name in self._epidemic.compartments:
            columns |= {f"mean_{name}": self.mean(name), f"std_{name}": self.std(name)}
        columns["incidence"] = self.incidence()
        return pd.DataFrame({name: np.atleast_1d(column) for name, column in columns.items()})

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Plot each compartment's median over time, with bands for its central 50% and 90% intervals.

        The quantiles are those of each time by itself, so a line is not the path of one outbreak. If the
        outbreak may fade out early, a note says how to see the large outbreaks only. For a single time, plot
        the distribution of each compartment.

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
        >>> ax = ms.SIR(20, beta=2).transient([0, 1, 2, 3, 4]).plot()
        """
        self._budget.arithmetic.check_numeric("A plot")
        drawn = self._epidemic.ever_occupied()
        if len(self._marginals) == 1:
            for name in drawn:
                ax = self._marginals[0][name].plot(ax, **{"label": name, "alpha": 0.6} | style)
            assert ax is not None
            return plots.with_legend(ax, f"people at t = {_label(self._distinct[0])}")
        quantiles = {
            name: np.transpose([law.ppf(summaries.LEVELS) for law in self._laws(name)]) for name in drawn
        }
        note = fade_out.advice(self)
        return plots.quantile_bands(self, self._distinct.astype(float), quantiles, note, ax, style)

    def _accuracy(self) -> Accuracy:
        return self._joined

    def _facts(self) -> dict[str, str]:
        first, last = map(_label, self._distinct[[0, -1]])
        facts = (
            {"times": f"{self._times.size}, from {first} to {last}"} if self._times.ndim else {"time": first}
        )
        if not self._times.ndim and self._budget.arithmetic.is_numeric:
            facts |= {
                f"mean {name}": f"{float(self.mean(name)):.10g}" for name in self._epidemic.compartments
            }
        return facts | accuracy_facts(self._joined)

    def _notebook_facts(self) -> dict[str, str]:
        facts = self._facts()
        if not self._budget.arithmetic.is_numeric:
            return facts
        if len(self._marginals) == 1:
            for name in self._epidemic.compartments:
                facts |= self._marginals[0][name]._summary_facts(f"{name} ")
        return facts | ({"note": note} if (note := fade_out.advice(self)) else {})

    def _incidence_in(self, snapshot: StateDistribution) -> Number:
        arithmetic = self._budget.arithmetic
        states, probabilities = snapshot.states, snapshot.masses.probabilities
        parts = [
            np.sum(
                probabilities[k : k + _BATCH]
                * arithmetic.solve(partial(self._epidemic.infections, states[:, k : k + _BATCH], arithmetic))
            )
            for k in range(0, max(probabilities.size, 1), _BATCH)
        ]
        return arithmetic.shown(sum(parts[1:], parts[0]))

    def _known(self, compartment: str) -> str:
        return checks.choice("compartment", compartment, self._epidemic.totals)

    def _laws(self, compartment: str) -> list[CountLaw]:
        name = self._known(compartment)
        return [laws[name] for laws in self._marginals]

    def _snapshots(self) -> Iterable[StateDistribution]:
        return self._solve() if self._kept is None else self._kept

    def _per_time(self, values: Iterable[Number]) -> Any:
        array = np.array(list(values))[self._order]
        return array if self._times.ndim else array.item()

    def _marginal_law(self, name: str, time: float, snapshot: StateDistribution) -> CountLaw:
        chain, quantity = self._epidemic.chain, self._epidemic.totals[name]
        masses, support = (
            _marginal(quantity, chain.population + 1, snapshot),
            partial(chain.bounds, quantity, self._budget),
        )
        return CountLaw(self.model, f"{name} at t = {_label(time)}", self._budget.arithmetic, masses, support)


def _distinct(times: Numbers) -> tuple[Numbers, Ints]:
    """The sorted distinct times, and the position of each given time among them.

    Symbols cannot be sorted, so if there are any, the order is kept and only inf is moved to the end.
    """
    if checks.has_symbols(times):
        order = np.argsort(times.ravel() == np.inf, kind="stable")
        return times.ravel()[order], np.argsort(order)
    return np.unique(times.ravel(), return_inverse=True)


def _label(time: Number) -> str:
    return str(time) if checks.is_symbolic(time) else f"{float(time):g}"


def _marginal(quantity: Quantity, size: int, snapshot: StateDistribution) -> Masses:
    counts, joint = quantity.of(snapshot.states), snapshot.masses
    if joint.probabilities.dtype == object:
        probabilities = np.full(size, joint.probabilities[:1].sum() * 0)
        np.add.at(probabilities, counts, joint.probabilities)
    else:
        probabilities = np.bincount(counts, joint.probabilities, size).astype(float, copy=False)
    logs = None
    if joint.logs is not None:
        logs = np.full(size, -np.inf)
        np.logaddexp.at(logs, counts, joint.logs)
    refine = snapshot.refine and partial(_refined_marginal, quantity, size, snapshot.refine)
    adding = rounding_bound(np.bincount(counts, minlength=1).max()) if probabilities.dtype != object else 0
    return Masses(
        probabilities,
        joint.method,
        joint.dropped,
        joint.rounding + adding,
        logs,
        refine,
        joint.event_rounding + adding,
        joint.certified,
    )


def _refined_marginal(quantity: Quantity, size: int, refine: Callable[[], StateDistribution]) -> Masses:
    return _marginal(quantity, size, refine())

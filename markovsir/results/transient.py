"""The distribution of the state at one time or several."""

import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints, Number, Numbers
from markovsir.chains.chain import Chain
from markovsir.chains.clock import Clock
from markovsir.chains.quantities import Condition, Quantity
from markovsir.chains.starts import Start
from markovsir.epidemic import end_checks, text_kinds, words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.numbers.arithmetic import FLOAT, as_typed
from markovsir.results import fade_out, incidence, marginals, plots, starts, summaries, typeset
from markovsir.results.counts import CountLaw
from markovsir.results.display import Solved, accuracy_facts
from markovsir.solvers.problems import Evolution, LongRun
from markovsir.solvers.protocol import REFERENCE
from markovsir.solvers.select import solve
from markovsir.solvers.solutions import Accuracy, Masses, StateDistribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

Q = TypeVar("Q")

#: Joint distributions are stored up to this fraction of max_memory. Beyond it they are solved again on demand.
_KEPT_SHARE = 0.05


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
        clock: Clock | None,
        budget: Budget,
    ) -> None:
        super().__init__(model, "state")
        self._epidemic, self._times, self._clock, self._budget = epidemic, times, clock, budget
        distinct, self._order = _distinct(times)
        self._distinct = distinct
        self._marginals: list[dict[str, CountLaw]] = []
        self._incidence: list[Number] = []
        self._kept: list[StateDistribution] | None = []
        #: For each quantity that was asked about, its distributions. For each set of counters, the state with them.
        self._asked: dict[Hashable, list[CountLaw]] = {}
        self._counting: dict[Hashable, Transient] = {}
        memory = 8.0 * len(epidemic.totals) * (epidemic.chain.population + 200) * distinct.size
        budget.admit("The distributions at these times", Cost.of_memory(memory), "fewer times")

        accuracies, held = [], 0
        for time, snapshot in zip(distinct.tolist(), self._solve(), strict=True):
            self._marginals.append(
                {name: self._marginal_law(each, time, snapshot) for name, each in epidemic.totals.items()}
            )
            # That of other chains costs more or may not be defined, and waits until it is used.
            if epidemic.chain.is_plain:
                self._incidence.append(self._incidence_in(time, snapshot))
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
        """The distribution of the number of people in one compartment, or of another quantity.

        Parameters
        ----------
        compartment : str
            A compartment, or a quantity that is a whole number and not negative, such as "E + I" or "cases".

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
            A compartment, or any quantity, such as "E + I", "I/N" or "new(I)".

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
        if not self._is_compartment(compartment):
            return self._per_time(map(self._budget.arithmetic.shown, self._moments(compartment, 1)))
        return self._per_time(law.mean() for law in self._laws(compartment))

    def var(self, compartment: str) -> Any:
        """The variance of the number of people in a compartment.

        Parameters
        ----------
        compartment : str
            A compartment, or any quantity, such as "E + I", "I/N" or "new(I)".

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
        if not self._is_compartment(compartment):
            return self._per_time(map(self._budget.arithmetic.shown, self._moments(compartment, 2)))
        return self._per_time(law.var() for law in self._laws(compartment))

    def std(self, compartment: str) -> Any:
        """The standard deviation of the number of people in a compartment.

        Parameters
        ----------
        compartment : str
            A compartment, or any quantity, such as "E + I", "I/N" or "new(I)".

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
        if not self._is_compartment(compartment):
            return self._per_time(map(self._budget.arithmetic.square_root, self._moments(compartment, 2)))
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
        self._incidence = self._incidence or list(
            map(self._incidence_in, self._distinct.tolist(), self._snapshots())
        )
        return self._per_time(self._incidence)

    def probability(self, condition: str | None = None, /, **counts: int) -> Any:
        """The probability that a condition holds, or that some compartments hold exactly the given numbers of people.

        Parameters
        ----------
        condition : str, optional
            Such as "I >= 10 and S < 5". It may use the compartments, the parameters, `N`, `cases` and `new(…)`.
        **counts : int
            In place of a condition, a count for at least one compartment, such as `S=15, I=3`.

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
        >>> round(state.probability("I > 5"), 3)
        0.14
        """
        if (condition is None) == (not counts):
            raise InvalidModel(
                "probability needs a count for at least one compartment, as in probability(I=0), or else a "
                "condition, as in probability('I >= 10')."
            )
        wanted = {self._known(name): checks.count(name, value) for name, value in counts.items()}
        if len(wanted) == 1:
            ((name, value),) = wanted.items()
            return self._per_time(law.pmf(value) for law in self._laws(name))
        if wanted:
            totals = self._epidemic.totals
            parts = (
                totals[name].at_least(count) & totals[name].at_most(count) for name, count in wanted.items()
            )
            met = reduce(operator.and_, parts)
            found: Iterable[tuple[Transient, Condition, StateDistribution]] = (
                (self, met, each) for each in self._snapshots()
            )
        else:
            found = self._read(words.condition, condition)
        masses = (state._marginal(partial(_indicator, met), 2, snapshot) for state, met, snapshot in found)
        return self._per_time(
            CountLaw(None, "", self._budget.arithmetic, each, (0, 1)).pmf(1) for each in masses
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
        for states, masses, *_ in self._unlumped():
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
        with suppress(InvalidModel):  # A model need not say what a case is.
            columns["incidence"] = self.incidence()
        return pd.DataFrame({name: np.atleast_1d(column) for name, column in columns.items()})

    def plot(
        self, ax: "Axes | None" = None, *, of: str | Sequence[str] | None = None, **style: Any
    ) -> "Axes":
        """Plot each compartment's median over time, with bands for its central 50% and 90% intervals.

        The quantiles are those of each time by itself, so a line is not the path of one outbreak. If the
        outbreak may fade out early, a note says how to see the large outbreaks only. For a single time, plot
        the distribution of each compartment.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        of : str or list of str, optional
            What to plot in place of all compartments, such as "I" or ["E + I", "cases"]. A quantity that is no
            count, such as "I/N", gets its mean, and a condition, such as "I > 5", gets its probability.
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
        named = [*of] if isinstance(of, list | tuple) else [of]
        drawn: list[Any] = list(self._epidemic.ever_occupied()) if of is None or not named else named
        means = dict(filter(None, map(self._means_unless_count, drawn)))
        if means:
            if len(means) < len(set(drawn)):
                raise InvalidModel(f"The {next(iter(means))} is no count, so plot it apart from the counts.")
            ax = plots.axes(self, ax, "time", next(iter(means)) if len(means) == 1 else "value")
            times, first = np.unique(self._times.astype(float), return_index=True)
            for label, values in means.items():
                ax.plot(
                    times,
                    np.array(values, float).ravel()[first],
                    **plots.styled(style, label=label, marker="."),
                )
            return plots.with_legend(ax, "time")
        if len(self._marginals) == 1:
            for name in drawn:
                ax = self._laws(name)[0].plot(ax, **{"label": name, "alpha": 0.6} | style)
            assert ax is not None
            return plots.with_legend(ax, f"people at t = {_label(self._distinct[0])}")
        quantiles = {
            name: np.transpose([law.ppf(summaries.LEVELS) for law in self._laws(name)]) for name in drawn
        }
        note = fade_out.advice(self)
        return plots.quantile_bands(self, self._distinct.astype(float), quantiles, note, ax, style)

    def _means_unless_count(self, text: str) -> tuple[str, Any] | None:
        """A label and a value for each time, for what has no distribution over 0, 1, 2, ...."""
        if text_kinds.is_condition(self._epidemic, text):
            return f"probability that {text}", self.probability(text)
        with suppress(InvalidModel):
            self._laws(text)
            return None
        return f"mean of {text}", self.mean(text)

    def _accuracy(self) -> Accuracy:
        return self._joined

    @property
    def _is_typeset(self) -> bool:
        return self._budget.arithmetic != FLOAT

    def _mathematics(self) -> dict[str, str]:
        return typeset.of_state(self)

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
        else:
            for name in self._epidemic.compartments:
                facts[f"mean {name}"] = summaries.course_text(
                    self._distinct, [law.mean() for law in self._laws(name)]
                )
        return facts | ({"note": note} if (note := fade_out.advice(self)) else {})

    def _incidence_in(self, time: Any, snapshot: StateDistribution) -> Number:
        now = self._true_time(time) if self._epidemic.chain.is_timed and time != math.inf else None
        return incidence.in_distribution(self._epidemic, snapshot, now, self._budget)

    def _known(self, compartment: str) -> str:
        return checks.choice("compartment", compartment, self._epidemic.totals)

    def _is_compartment(self, text: Any) -> bool:
        return isinstance(text, str) and text in self._epidemic.totals

    def _laws(self, text: str) -> list[CountLaw]:
        if self._is_compartment(text):
            return [laws[text] for laws in self._marginals]
        if not isinstance(text, str) or text not in self._asked:
            found = zip(self._distinct, self._read(words.quantity, text), strict=True)
            self._asked[text] = [
                state._marginal_law(quantity, time, each) for time, (state, quantity, each) in found
            ]
        return self._asked[text]

    def _moments(self, text: str, order: int) -> list[Number]:
        """The mean (order 1) or the variance (order 2) of any quantity, as held numbers."""
        arithmetic, moments = self._budget.arithmetic, []
        for _, quantity, (states, masses, *_) in self._read(partial(words.quantity, symbols=True), text):
            values = arithmetic.solve(partial(quantity.values, states, arithmetic))
            # Centred on the mode, a very small variance keeps its digits.
            if order == 2 and arithmetic.is_numeric:
                values = values - values[np.argmax(masses.probabilities)]
            mean = np.sum(masses.probabilities * values)
            moments.append(mean if order == 1 else np.sum(masses.probabilities * (values - mean) ** 2))
        return moments

    def _estimated_mean_error(self, text: str) -> Accuracy:
        """For a quantity that is no count. It is an estimate, since the dropped states may hold larger values."""
        arithmetic, sizes = self._budget.arithmetic, [0.0]
        for _, quantity, (states, *_) in self._read(words.quantity, text):
            values = arithmetic.all_shown(
                arithmetic.solve(partial(quantity.values, states, arithmetic))
            ).astype(float)
            sizes.append(values.max(initial=0) - values.min(initial=0))
        bound = self._joined.error_bound
        return self._joined._replace(
            error_bound=float(bound * max(sizes)), certified=self._joined.certified and not bound
        )

    def _read(
        self, reader: Callable[..., tuple[Chain, Q]], text: Any
    ) -> Iterator[tuple["Transient", Q, StateDistribution]]:
        """At each distinct time: a state that tells a quantity or a condition, that itself, and the distribution."""
        if words.has_t(self._epidemic, text):
            times = map(self._true_time, self._distinct.tolist())
            pairs = [reader(self._epidemic, text, time=time) for time in times]
        else:
            pairs = [reader(self._epidemic, text)] * self._distinct.size
        last, snapshots = None, iter(list[StateDistribution]())
        for k, (chain, found) in enumerate(pairs):
            state = self._with_counters(chain, found if isinstance(found, Quantity) else None)
            if state is not last:
                last, snapshots = state, itertools.islice(state._snapshots(), k, None)
            yield state, found, next(snapshots)

    def _true_time(self, time: Any) -> Any:
        """What t means at one of the times, which are counted from the start."""
        if time == math.inf:
            raise InvalidModel(
                "This depends on the time t, so it has no value in the long run. Give finite times."
            )
        start = self._epidemic.chain.random_start
        if self._clock:  # The state is that after the last whole step.
            time = int(np.floor(self._clock.steps(np.array(time, float)))) * self._clock.step
        return ((start and start.time) or 0) + as_typed(time)

    def _with_counters(self, chain: Chain, quantity: Quantity | None) -> "Transient":
        """The state of a chain that has more hidden coordinates, which is solved once for each set of them."""
        if chain is self._epidemic.chain:
            return self
        if chain.hidden not in self._counting:
            if quantity and (self._distinct == math.inf).any():
                end_checks.check_settles(self._epidemic, chain, quantity, self._budget)
            budget = replace(
                self._budget, method=self._budget.method if self._budget.method == REFERENCE else None
            )
            state = Transient(self.model, self._epidemic.on(chain), self._times, self._clock, budget)
            self._counting[chain.hidden], self._joined = state, self._joined._joined(state._joined)
        return self._counting[chain.hidden]

    def _solve(self, *, needs_states: bool = False) -> Iterator[StateDistribution]:
        """The distribution at each distinct time. A time between two steps gets the state after the earlier step."""
        chain, times, repeats = self._epidemic.chain, self._distinct, [1] * self._distinct.size
        budget = self._budget
        if self._clock:
            times, counts = np.unique(np.floor(self._clock.steps(times)), return_counts=True)
            repeats = counts.tolist()
        finite = times[times != math.inf]
        found = itertools.chain(
            solve(chain, Evolution(finite, needs_states=needs_states), budget) if finite.size else (),
            (
                solve(chain, LongRun(needs_states=needs_states), budget)
                for _ in range(finite.size, times.size)
            ),
        )
        for distribution, count in zip(found, repeats, strict=True):
            yield from [distribution] * count

    def _as_start(self) -> Start:
        """The state as the start of a model, without hidden coordinates and with the cases so far."""
        if self._times.size != 1:
            raise InvalidModel(
                f"A start is the state at one time, but this Transient has {self._times.size} times."
            )
        with self._lock:
            try:
                self._epidemic.check_cases()
            except InvalidModel:  # A model need not say what a case is.
                return self._start_with(None)
            chain, tree = words.counter(self._epidemic, self._epidemic.chain, words.CASES)
            cases = Quantity.from_expression(tree, words.CASES, len(chain.start))
            if not chain.hidden:
                return self._start_with(cases)
            return self._start_with(None).mapped(
                partial(_awaiting_cases, partial(self._counted_start, chain, cases))
            )

    def _counted_start(self, chain: Chain, cases: Quantity) -> Start:
        with self._lock:
            return self._with_counters(chain, cases)._start_with(cases)

    def _start_with(self, cases: Quantity | None) -> Start:
        (found,) = self._unlumped()
        start = starts.from_distribution(found, self._epidemic, cases, self._budget.arithmetic)
        # In the long run, a model with rates in time has no time to go on from.
        time = self._distinct.tolist()[0]
        return start.at(Fraction(0) if time == math.inf else self._true_time(time))

    def _snapshots(self) -> Iterable[StateDistribution]:
        return self._solve() if self._kept is None else self._kept

    def _unlumped(self) -> Iterable[StateDistribution]:
        return self._solve(needs_states=True) if self._is_lumped else self._snapshots()

    def _per_time(self, values: Iterable[Number]) -> Any:
        array = np.array(list(values))[self._order]
        return array if self._times.ndim else array.item()

    def _marginal(self, quantity: Callable[[Ints], Ints], size: int, snapshot: StateDistribution) -> Masses:
        masses, chain = marginals.of(quantity, size, snapshot), self._epidemic.chain
        masses.owes_rare_events = self._budget.tol is None and (chain.is_open or chain.is_timed)
        return masses

    def _marginal_law(self, quantity: Quantity, time: float, snapshot: StateDistribution) -> CountLaw:
        chain, size = self._epidemic.chain, self._epidemic.chain.population + 1
        is_own = self._is_compartment(quantity.name) and not chain.is_open
        masses = self._marginal(
            quantity.counts, size if is_own or chain.is_open else chain.table_size(quantity, size), snapshot
        )
        masses.is_bounded = is_own or chain.limits(quantity)[1] < math.inf
        name, support = (
            f"{quantity.name} at t = {_label(time)}",
            partial(chain.bounds, quantity, self._budget),
        )
        return CountLaw(self.model, name, self._budget.arithmetic, masses, support)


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


def _indicator(condition: Condition, states: Ints) -> Ints:
    return condition.holds(states).astype(np.int64)


def _awaiting_cases(with_cases: Callable[[], Start], start: Start) -> Start:
    return replace(start, cases=with_cases)


def state_distributions(transient: Transient) -> list[StateDistribution]:
    """The distribution over the chain's own states at each distinct time, in rising order."""
    return list(transient._snapshots())

"""The distribution of a number of people."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeAlias, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Mask, Number, Numbers
from markovsir.errors import TooLarge
from markovsir.jobs.budget import in_total
from markovsir.numbers.arithmetic import FLOAT, RATIONAL, Arithmetic
from markovsir.numbers.rounding import ROUNDOFF
from markovsir.results import plots, summaries, typeset
from markovsir.results.display import accuracy_facts
from markovsir.results.law import Law, each
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.conditioning import conditioned, restricted
from markovsir.solvers.omissions import check_tail
from markovsir.solvers.solutions import Accuracy, Curve, Masses

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

#: The logarithm of a probability is trusted only if the dropped mass is at most this fraction of it.
_MOST_DROPPED_SHARE = 1e-9
#: With a coarse tol, a mean may be off by this many times the dropped mass, relative to itself.
_MOST_MAGNIFIED = 1000
#: Where rare events are owed, a probability down to the second of these has at most the first as its relative error.
_RARE_PRECISION, _RAREST = 1e-7, 1e-35
#: That holds if solving again is estimated to take no longer than this.
_SECONDS_FOR_RARE_EVENTS = 30
#: A tail that makes a moment infinite reaches at least this count.
_LONG_TAIL = 100
#: The least and the greatest count that is possible.
Support: TypeAlias = tuple[int, float]
#: No longer than this is spent on a support that is wanted only to spare another solve.
_SECONDS_FOR_SUPPORT = 0.1
#: A condition on a count with no largest value is tried on so many counts beyond its table.
_FAR_COUNTS = 10**6


class CountLaw(Law):
    """The probability distribution of a number of people, such as the final size or the peak.

    `model.final_size()`, `model.peak()` and `Transient.marginal` give one. It is used like a frozen SciPy
    distribution, with `pmf`, `cdf`, `sf`, `ppf`, `mean`, `std` and so on. It also has `conditional`,
    `to_frame` and `plot`. Probabilities are floats by default, Fractions with `exact=True`, mpmath numbers
    with `digits=`, and SymPy expressions if a parameter is a symbol.

    Attributes
    ----------
    values : numpy.ndarray of int, shape (population + 1,)
        The counts 0, 1, ..., population.
    probabilities : numpy.ndarray, shape (population + 1,)
        The probability of each count.
    method, error_bound, certified
        The solver, a bound on the error of any probability, and whether it is proven. See `Accuracy`.
    model : Model
        The model that was asked.

    Examples
    --------
    >>> import markovsir as ms
    >>> size = ms.SIR(3, beta=2).final_size()
    >>> size.probabilities.round(3)
    array([0.   , 0.429, 0.206, 0.366])
    >>> round(size.mean(), 3)
    1.937
    """

    def __init__(
        self,
        model: object,
        name: str,
        arithmetic: Arithmetic,
        masses: Masses,
        support: Support | Callable[[], Support],
    ) -> None:
        """Finding the support may need a search of the states, so it can be a function that is called on demand."""
        super().__init__(model, name, arithmetic)
        self._masses, self._given_support = masses, support

    @cached_property
    def _support(self) -> Support:
        return self._given_support() if callable(self._given_support) else self._given_support

    @cached_property
    def _outer_support(self) -> Support:
        """The support if that is quickly found, and otherwise a range that holds it."""
        try:
            with in_total(_SECONDS_FOR_SUPPORT, TooLarge):
                return self._support
        except TooLarge:
            return 0, self._masses.probabilities.size - 1 if self._masses.is_bounded else math.inf

    @property
    def _with_tails(self) -> "CountLaw":
        """The distribution of which every entry may be shown."""
        return self._refined if self._masses.is_provisional else self

    @property
    def values(self) -> Ints:
        """The counts 0, 1, ..., population, as an array of integers."""
        return np.arange(self._masses.probabilities.size)

    @property
    def probabilities(self) -> Numbers:
        """The probability of each of `values`. The array is read-only."""
        view = self._arithmetic.all_shown(self._with_tails._masses.probabilities).view()
        view.flags.writeable = False
        return view

    def pmf(self, k: Any) -> Any:
        """The probability mass function, P(X = k).

        Parameters
        ----------
        k : int or array_like
            Numbers of people.

        Returns
        -------
        number or numpy.ndarray
            The probabilities, in the shape of `k`. A value that cannot occur, such as 2.5, has probability 0.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(3, beta=2).final_size(exact=True).pmf(3)
        Fraction(64, 175)
        >>> ms.SIR(20, beta=2).final_size().pmf([1, 2, 3]).round(3)
        array([0.345, 0.084, 0.042])
        """
        return self._at("pdf", k)

    def logpmf(self, k: Any) -> Any:
        """The natural logarithm of P(X = k). It stays accurate if the probability is too small for a float.

        Parameters
        ----------
        k : int or array_like
            Numbers of people.

        Returns
        -------
        number or numpy.ndarray
            The logarithms, in the shape of `k`. One is -inf only if the probability is exactly 0.

        Examples
        --------
        >>> import markovsir as ms
        >>> size = ms.SIR(20, beta=2).final_size()
        >>> round(float(size.logpmf([1, 1, 17]).sum()), 3)  # The log-likelihood of three outbreaks.
        -4.996
        """
        return self._log_at("pdf", k)

    def pgf(self, z: Any) -> Any:
        """The probability generating function, E[z ** X].

        Parameters
        ----------
        z : number or array_like
            Real or complex numbers, or SymPy expressions.

        Returns
        -------
        number or numpy.ndarray
            The values, in the shape of `z`. With `exact=True`, a real z gives a Fraction.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(3, beta=2).final_size(exact=True).pgf(0.5)
        Fraction(109, 350)
        """
        return each(self._generating_function, z)

    def support(self) -> tuple[int, float]:
        """The least and the greatest possible count.

        For a `Transient.marginal`, the range covers all times, so its ends may be impossible at this time.

        Returns
        -------
        low, high : int
            There is no probability outside this range.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(20, beta=2, infected=3).final_size().support()
        (3, 20)
        """
        return self._support

    def to_frame(self) -> "DataFrame":
        """The distribution as a table.

        Returns
        -------
        pandas.DataFrame
            One row for each count from 0 to the population, with the columns value, pmf, cdf and sf.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(3, beta=2).final_size().to_frame().round(3)
           value    pmf    cdf     sf
        0      0  0.000  0.000  1.000
        1      1  0.429  0.429  0.571
        2      2  0.206  0.634  0.366
        3      3  0.366  1.000  0.000
        """
        import pandas as pd

        tables = self._with_tails._tables
        tails = {curve: self._arithmetic.all_shown(tables[curve][1:]) for curve in ("cdf", "sf")}
        return pd.DataFrame({"value": self.values, "pmf": self.probabilities} | tails)

    def _cumulative(self, curve: Curve) -> tuple[Floats, Floats]:
        points = np.append(self.values[0] - 1.0, self.values)
        return points, self._curve(curve, points).astype(float)

    def _plot(self, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
        return plots.masses(self, self.values, self._masses.probabilities.astype(float), 1, ax, style)

    @property
    def _holds_objects(self) -> bool:
        return self._arithmetic != FLOAT

    @cached_property
    def _tables(self) -> dict[str, Numbers]:
        """Each curve at -1, 0, 1, .... The smaller of cdf and sf is a sum, and the larger its complement."""
        pmf = np.concatenate([self._masses.probabilities[:1] * 0, self._masses.probabilities])
        below, above = np.cumsum(pmf), np.concatenate([np.cumsum(pmf[:0:-1])[::-1], pmf[:1]])
        if not self._arithmetic.is_numeric:
            return {"pdf": pmf, "cdf": below, "sf": above}
        lower = below <= above
        return {"pdf": pmf, "cdf": np.where(lower, below, 1 - above), "sf": np.where(lower, 1 - below, above)}

    @cached_property
    def _log_tables(self) -> dict[str, Floats]:
        assert self._masses.logs is not None
        logs = np.concatenate([[-np.inf], self._masses.logs])
        above = np.append(np.logaddexp.accumulate(logs[:0:-1])[::-1], -np.inf)
        return {"pdf": logs, "cdf": np.logaddexp.accumulate(logs), "sf": above}

    @cached_property
    def _refined(self) -> "CountLaw":
        assert self._masses.refine is not None
        masses = self._masses.refine()
        masses = replace(masses, owes_rare_events=True) if self._masses.owes_rare_events else masses
        return CountLaw(self.model, self._name, self._arithmetic, masses, self._given_support)

    def _rows(self, curve: Curve, points: Floats) -> Ints:
        """The row of each point in the tables. Row 0 has the pmf 0, so it also serves the pmf at fractional
        points.
        """
        last = self._masses.probabilities.size - 1
        rows = np.minimum(np.maximum(np.floor(points), -1), last)
        return np.where((rows == points) | (curve != "pdf"), rows + 1, 0).astype(np.int64)

    def _curve(self, curve: Curve, points: Floats) -> Numbers:
        values = self._tables[curve][self._rows(curve, points)]
        if self._masses.is_provisional:
            unsure = self._possible(curve, points, self._is_owed(values))
            values[unsure] = self._refined._curve(curve, points[unsure]) if unsure.any() else 0
        elif self._masses.owes_rare_events and self._masses.refine:
            is_rare = self._masses.dropped > _RARE_PRECISION * np.maximum(values, _RAREST)
            if (unsure := self._possible(curve, points, is_rare)).any():
                # If this is refused, the values are still right to within the error bound.
                with suppress(TooLarge), in_total(_SECONDS_FOR_RARE_EVENTS, TooLarge):
                    values[unsure] = self._refined._curve(curve, points[unsure])
        return values

    def _is_owed(self, values: Numbers) -> Mask:
        """Which of some probabilities a provisional solve may have changed by more than their rounding."""
        return np.asarray(self._masses.is_provisional & (self._masses.dropped > ROUNDOFF * values))

    def _possible(self, curve: Curve, points: Floats, among: Mask) -> Mask:
        """Those of some points at which the curve may be above 0."""
        if not among.any():
            return among
        low, high = self._outer_support
        inside = (points >= low) & (points <= high) & (points == np.floor(points)) & (points < np.inf)
        return np.asarray(among & {"pdf": inside, "cdf": points >= low, "sf": points < high}[curve])

    def _log_curve(self, curve: Curve, points: Floats) -> Numbers:
        rows = self._rows(curve, points)
        values = self._tables[curve][rows]
        if not self._arithmetic.is_numeric:
            return self._arithmetic.array(map(self._arithmetic.log, values))
        # A probability near 1 has lost the digits of its logarithm, but its complement has them.
        cdf, sf = self._tables["cdf"], self._tables["sf"]
        rest = cdf[rows - 1] + sf[rows] if curve == "pdf" else (sf if curve == "cdf" else cdf)[rows]
        if self._holds_objects:
            log, log_complement = self._arithmetic.log, self._arithmetic.log_complement
            return np.array(
                [log_complement(q) if p > 0.5 else log(p) for p, q in zip(values, rest, strict=True)]
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.where(values > 0.5, np.log1p(-rest), np.log(values))
        unsure = (self._masses.dropped > _MOST_DROPPED_SHARE * values) | self._is_owed(values)
        if (is_owed := self._is_owed(rest)).any():  # The logarithm is then minus the complement.
            other: Curve = "sf" if curve == "cdf" else "cdf"
            unsure |= is_owed if curve == "pdf" else self._possible(other, points, is_owed)
        if unsure.any() and self._masses.logs is not None:
            logs[unsure] = self._log_tables[curve][rows[unsure]]
        elif (unsure := self._possible(curve, points, unsure)).any():
            logs[unsure] = self._refined._log_curve(curve, points[unsure])
        return np.asarray(logs)

    def _quantiles(self, curve: Curve, q: Numbers) -> Floats:
        sign = 1 if curve == "cdf" else -1
        # A level q counts as reached if the curve misses it only by rounding.
        slack = np.minimum(q, 1 - q) * self._arithmetic.rounding(2) if self._arithmetic.rounding(2) else 0
        quantiles: Floats = np.searchsorted(sign * self._tables[curve][1:], sign * q - slack).astype(float)
        if self._masses.refine:
            # What was dropped could lie on either side, so it may move a quantile whose level is that near a step.
            table, dropped = sign * self._tables[curve][1:], self._masses.dropped
            lowest, highest = (
                np.searchsorted(table, sign * q - slack + each) for each in (-dropped, dropped)
            )
            unsure = (np.minimum(q, 1 - q) < dropped) | (self._masses.is_provisional & (lowest != highest))
            if unsure.any():
                quantiles[unsure] = self._refined._quantiles(curve, q[unsure])
        return quantiles

    def _zeroth_quantile(self) -> float:
        return self._support[0] - 1

    def _draws(self, uniform: Floats) -> Ints:
        return np.searchsorted(self._tables["cdf"][1:].astype(float), uniform)

    def _check_tail(self, order: int) -> None:
        """Refuse a moment that may be infinite. Only a coarse tol lets a table end within so heavy a tail."""
        masses = self._masses
        if not masses.is_bounded and masses.dropped > _MOST_DROPPED_SHARE:
            with np.errstate(over="ignore", invalid="ignore"):
                moment, higher = (masses.probabilities @ self.values ** float(k) for k in (order, order + 1))
            if higher > _LONG_TAIL * moment:
                check_tail(order, float(moment), float(higher), masses.dropped)

    def _moment(self, order: int) -> Number:
        self._check_tail(order)
        return (self._steep_expectation if order > 2 else self._expectation)(lambda k: k**order)

    def _variance(self) -> Number:
        if not self._arithmetic.is_numeric:
            return self._moment(2) - self._moment(1) ** 2
        self._check_tail(2)
        # Centre on the mode first, so that rounding in the mean cannot spoil a very small variance.
        mode = int(np.argmax(self._masses.probabilities))
        shift = self._expectation(lambda k: k - mode)
        return self._expectation(lambda k: (k - mode - shift) ** 2)

    def _generating_function(self, z: Any) -> Number:
        z = checks.argument("z", z)
        if checks.is_symbolic(z) or not self._arithmetic.is_numeric:
            return self._arithmetic.power_series(self._masses.probabilities, z)
        if isinstance(z, complex) and self._arithmetic == RATIONAL:  # There are no complex Fractions.
            return complex(self._expectation(lambda k: z**k))
        return self._arithmetic.shown(self._mean_power(z))

    def _mean_power(self, z: Number) -> Number:
        """E[z^X], in the arithmetic's internal number type."""
        held = self._arithmetic.solve(lambda: [self._arithmetic.argument(z)])
        is_steep = not self._holds_objects and abs(held) > 1
        return (self._steep_expectation if is_steep else self._expectation)(lambda k: held**k)

    def _expectation(self, function: Callable[[Numbers], Numbers]) -> Number:
        values = np.flatnonzero(self._masses.probabilities)
        total = np.sum(self._masses.probabilities[values] * function(self._arithmetic.counts(values)))
        if self._masses.is_provisional:  # A high power can make the tail count.
            with np.errstate(over="ignore"):
                sizes = np.abs(function(self._arithmetic.counts(self.values)))
            if not self._masses.dropped * sizes.max() <= ROUNDOFF * (
                self._masses.probabilities[values] @ sizes[values]
            ):
                return self._refined._expectation(function)
        return total if self._holds_objects else total.item()

    def _steep_expectation(self, function: Callable[[Numbers], Numbers]) -> Number:
        """The mean of a function that rises so fast that a tail which was dropped can be most of it."""
        if self._holds_objects or self._masses.is_provisional:
            return self._expectation(function)
        masses, values = self._masses, np.flatnonzero(self._masses.probabilities)
        # A power can overflow a float although its product with a probability does not.
        with np.errstate(over="ignore"):
            terms = function(values.astype(np.longdouble))
            size = float(masses.probabilities[values] @ np.abs(terms))
            total = masses.probabilities[values] @ terms
            # What was dropped is taken to lie just beyond what was kept.
            allowed = max(_RARE_PRECISION, _MOST_MAGNIFIED * masses.dropped) * size
            if masses.refine and masses.dropped * abs(terms[-1]) > allowed:
                return self._refined._steep_expectation(function)
            return complex(total) if np.iscomplexobj(total) else float(total)

    @property
    def _terms(self) -> int:
        """The largest number of terms in a sum of the probabilities, for the bound on rounding."""
        probabilities = self._masses.probabilities
        return probabilities.size if self._holds_objects else int(np.count_nonzero(probabilities))

    def _accuracy(self) -> Accuracy:
        accuracy = self._masses.accuracy
        adding = self._arithmetic.rounding(self._terms + 1)
        return accuracy._replace(error_bound=accuracy.error_bound + adding)

    def _mean_accuracy(self) -> Accuracy:
        masses, largest = self._masses, self._masses.probabilities.size - 1
        error = self.error_bound * largest
        if error:
            relative = masses.rounding + self._arithmetic.rounding(self._terms + 2)
            error = min(error, masses.dropped * largest + relative * float(self.mean()))
        return Accuracy(self.method, error, masses.certified and masses.is_bounded)

    def _between(self, low: float, high: float) -> Self:
        first, last = np.ceil(max(low, self._outer_support[0])), np.floor(min(high, self._outer_support[1]))
        if first > last or (masses := restricted(self._masses, first, last)) is None:
            raise self._impossible(low, high)
        # The result is a plain CountLaw, since a conditioned quasi-stationary distribution has no decay rate.
        name = self._name_between(low, high)
        return cast(
            Self,
            CountLaw(self.model, name, self._arithmetic, masses, partial(self._support_within, first, last)),
        )

    def _chance_of(self, holds: Callable[[Ints], Mask]) -> tuple[Number, bool]:
        """The probability that something holds of the count, right relative to itself, and whether it is above 0."""
        masses, inside = self._masses, holds(self.values)
        total = masses.probabilities[inside].sum() + masses.probabilities[0] * 0
        if self._holds_objects:
            return self._arithmetic.shown(total), bool(total)
        is_unsure = masses.logs is None and masses.refine and masses.dropped > 1e-10 * total
        if is_unsure and self._counts_where(holds, self._outer_support).size:
            return self._refined._chance_of(holds)
        is_possible = total > 0 or (masses.logs is not None and (masses.logs[inside] > -np.inf).any())
        return float(total if total < 0.5 else 1 - masses.probabilities[~inside].sum()), bool(is_possible)

    def _given(self, model: object, holds: Callable[[Ints], Mask]) -> "CountLaw | None":
        """The distribution given that something holds of the count, or None if that has probability 0."""
        if (masses := conditioned(self._masses, holds)) is None:
            return None
        return CountLaw(model, self._name, self._arithmetic, masses, partial(self._support_where, holds))

    def _counts_where(self, holds: Callable[[Ints], Mask], support: Support) -> Ints:
        """Those in a support of which something holds. Without a largest count, the farthest are only sampled."""
        least, most = support
        counts = np.arange(least, int(most) + 1 if most < math.inf else self.values.size + _FAR_COUNTS)
        if most == math.inf:
            counts = np.append(counts, counts[-1] << np.arange(1, 20))
        return np.asarray(counts[holds(counts)])

    def _support_where(self, holds: Callable[[Ints], Mask]) -> Support:
        met = self._counts_where(holds, self._support)
        is_endless = self._support[1] == math.inf and met[-1] >= self.values.size + _FAR_COUNTS // 2
        return int(met[0]), math.inf if is_endless else int(met[-1])

    def _support_within(self, first: float, last: float) -> Support:
        most = min(last, self._support[1])
        return int(max(first, self._support[0])), math.inf if most == math.inf else int(most)

    def _summarised(self) -> summaries.Summary:
        return summaries.of_masses(self, self.values, self._masses.probabilities)

    def _mathematics(self) -> dict[str, str]:
        return typeset.of_count(self)

    def _facts(self) -> dict[str, str]:
        return self._summary_facts() | self._moment_facts() | accuracy_facts(self._accuracy())

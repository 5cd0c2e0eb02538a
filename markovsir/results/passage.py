"""What the distributions of a time share, whether it is continuous or counted in steps."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, cast

from markovsir import checks
from markovsir.arrays import Number
from markovsir.numbers.arithmetic import BALLS, FLOAT, Arithmetic, as_typed
from markovsir.numbers.rounding import Overflows, as_float
from markovsir.results import typeset
from markovsir.results.display import accuracy_facts
from markovsir.results.law import Law, each
from markovsir.results.summaries import if_cheap
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.solutions import Accuracy, Moments

if TYPE_CHECKING:
    from matplotlib.axes import Axes

P = TypeVar("P", bound=Moments)


class PassageLaw(Law, Generic[P]):
    """The distribution of the time until a goal is reached, given that it is reached."""

    def __init__(
        self,
        model: object,
        name: str,
        arithmetic: Arithmetic,
        passage: P | Callable[[], P],
        support: tuple[float, float],
        in_arithmetic: Callable[[Arithmetic | None], Any] | None = None,
    ) -> None:
        """The passage may be given as a function, which is called when it is first needed.

        `in_arithmetic` makes the same distribution in another arithmetic, or in symbols if it is given None.
        """
        super().__init__(model, name, arithmetic)
        self._given_passage, self._support, self._make_in_arithmetic = passage, support, in_arithmetic
        #: The accuracy of the probabilities given so far.
        self._accuracy_so_far: Accuracy | None = None
        #: Asks another model the question that gave this distribution, to find a population that fits the limits.
        self._question: Callable[[Any], Any] | None = None

    @cached_property
    def _passage(self) -> P:
        return self._given_passage() if callable(self._given_passage) else self._given_passage

    @property
    def _has_only_moments(self) -> bool:
        return getattr(self._passage, "has_only_moments", False)

    @property
    def probability(self) -> Number:
        """The probability that the goal is ever reached. The distribution is conditional on that.

        It is 1 for a duration, and may be less for `time_to`.
        """
        return self._arithmetic.shown(self._passage.probability().value)

    @property
    def log_probability(self) -> Number:
        """The natural logarithm of `probability`. It stays accurate if that is too small for a float."""
        return self._passage.log_probability()

    def std(self) -> Number:
        try:
            return super().std()
        except Overflows:  # The variance may overflow a float although its square root does not.
            return as_float("The standard deviation of the time", self._in_arithmetic(BALLS).std())

    def laplace(self, s: Any) -> Any:
        """The Laplace transform of the time, E[exp(-s T)].

        Parameters
        ----------
        s : number or array_like
            Real or complex numbers, or SymPy expressions, per unit of time.

        Returns
        -------
        number or numpy.ndarray
            The values, in the shape of `s`. A value is inf where the expectation diverges.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(2, beta=2).duration(exact=True).laplace(1)
        Fraction(4, 9)
        """
        if checks.has_symbols(s) and self._arithmetic.is_numeric:
            return self._in_symbols().laplace(s)
        return each(lambda one: self._arithmetic.shown(self._laplace(checks.argument("s", one))), s)

    def support(self) -> tuple[float, float]:
        return self._support

    def plot(self, ax: "Axes | None" = None, *, kind: str = "pdf", **style: Any) -> "Axes":
        """Plot the distribution: its density in continuous time, and its probabilities in discrete time.

        On new axes, a continuous time that spans many orders of magnitude gets a logarithmic axis. If the
        goal may not be reached, the label of the axis gives the probability that it is.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        kind : {"pdf", "pmf", "cdf", "sf"}, default "pdf"
            "cdf" plots P(X <= x), and "sf" plots P(X > x). The other two mean the same.
        **style
            Keywords for Matplotlib, such as `color` or `label`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. `ax.figure.savefig(path)` saves the plot.

        Examples
        --------
        >>> import markovsir as ms
        >>> ax = ms.SIR(10, beta=2).duration().plot()
        """
        is_new, ax = ax is None, super().plot(ax, kind=kind, **style)
        if is_new and (chance := float(self.probability)) < 1 - 1e-9:
            ax.set_xlabel(f"{ax.get_xlabel()}, given that it happens (probability {chance:.3g})")
        return ax

    def conditional(self, low: float | None = None, high: float | None = None) -> Self:
        """The distribution of the time T, given that low <= T <= high.

        Parameters
        ----------
        low, high : float, optional
            The ends of the range in units of time, both included. By default there is no limit on that side.

        Returns
        -------
        TimeLaw or StepLaw
            The conditional distribution. Its `probability` is still that of reaching the goal at any time.

        Raises
        ------
        InvalidModel
            If the range has probability 0, or if a continuous time was asked for in fractions, digits or
            symbols.

        Examples
        --------
        >>> import markovsir as ms
        >>> duration = ms.ReedFrost(10, p=0.2).duration()
        >>> round(duration.mean(), 3), round(duration.conditional(low=3).mean(), 3)
        (3.855, 4.494)
        """
        part = super().conditional(low, high)
        part._lock = self._lock  # Both use the same solver.
        return part

    @property
    def _resizing(self) -> tuple[int, Callable[[int], Any]] | None:
        if (ask := self._question) is None:
            return None
        population, resized = cast(Any, self.model)._resizing
        return population, lambda size: ask(resized(size))

    def _note(self, accuracy: Accuracy) -> None:
        """Record the accuracy of probabilities that are about to be given."""
        self._accuracy_so_far = self._accuracy_so_far._joined(accuracy) if self._accuracy_so_far else accuracy

    def _solve_least(self) -> None:
        self._moment(1)

    def _in_arithmetic(self, arithmetic: Arithmetic | None) -> Self:
        if self._make_in_arithmetic is None:
            raise checks.needs_numbers("A conditional distribution of a time")
        return cast(Self, self._make_in_arithmetic(arithmetic))

    def _in_floats(self) -> Self:
        """The same distribution in floats. A conditional one cannot be made again, and stays as it is."""
        is_kept = self._arithmetic == FLOAT or self._make_in_arithmetic is None
        return self if is_kept else self._in_arithmetic(FLOAT)

    def _in_symbols(self) -> Self:
        return self._in_arithmetic(None)

    def _laplace(self, s: Number) -> Number:
        return self._passage.laplace(s if isinstance(s, complex) else as_typed(s))

    def _moment(self, order: int) -> Number:
        return self._passage.moment(order).value

    def _variance(self) -> Number:
        return self._passage.variance()

    def _mean_accuracy(self) -> Accuracy:
        return self._passage.moment(1).accuracy

    def _notebook_facts(self) -> dict[str, str]:
        def solved(summary: dict[str, str]) -> dict[str, str]:
            chance = float(self.probability)
            reached = {"given that it happens": f"probability {chance:.10g}"} if chance < 1 - 1e-9 else {}
            return reached | summary | self._moment_facts() | accuracy_facts(self._accuracy())

        if not (summary := self._summary_facts()) and not if_cheap(lambda: self._has_only_moments):
            return self._facts()
        return if_cheap(lambda: solved(summary)) or self._facts()

    def _mathematics(self) -> dict[str, str]:
        return typeset.of_time(self)

    def _facts(self) -> dict[str, str]:
        return (
            accuracy_facts(self._accuracy_so_far)
            if self._accuracy_so_far and self._accuracy_so_far.error_bound
            else {"solved": "on demand, by mean(), cdf(t), plot() and so on"}
        )

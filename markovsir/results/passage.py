"""What the laws of a time share, whether it is continuous or counted in steps."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, cast

from markovsir import checks
from markovsir.arrays import Number
from markovsir.numbers.arithmetic import BALLS, Arithmetic, as_typed
from markovsir.numbers.rounding import Overflows, as_float
from markovsir.results.display import accuracy_facts
from markovsir.results.law import Law, each
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.solutions import Accuracy, Moments

if TYPE_CHECKING:
    from matplotlib.axes import Axes

P = TypeVar("P", bound=Moments)


class PassageLaw(Law, Generic[P]):
    """The law of the time until a goal is reached, given that it is."""

    def __init__(
        self,
        model: object,
        name: str,
        arithmetic: Arithmetic,
        passage: P | Callable[[], P],
        support: tuple[float, float],
        twin: Callable[[Arithmetic | None], Any] | None = None,
    ) -> None:
        """The passage may be given as a function, which is called when it is first needed.

        `twin` makes the same law in another arithmetic, or with None in symbols.
        """
        super().__init__(model, name, arithmetic)
        self._given_passage, self._support, self._make_twin = passage, support, twin
        #: The accuracy of the probabilities given so far.
        self._seen: Accuracy | None = None
        #: Puts the question that gave this law to any model.
        self._ask: Callable[[Any], Any] | None = None

    @cached_property
    def _passage(self) -> P:
        return self._given_passage() if callable(self._given_passage) else self._given_passage

    @property
    def probability(self) -> Number:
        """The chance that the goal is reached at all. The law is conditional on that."""
        return self._arithmetic.shown(self._passage.probability().value)

    @property
    def log_probability(self) -> Number:
        """Its logarithm, which is right even where `probability` underflows."""
        return self._passage.log_probability()

    def std(self) -> Number:
        try:
            return super().std()
        except Overflows:  # The variance may be beyond floats where its root is not.
            return as_float("The standard deviation of the time", self._twin(BALLS).std())

    def laplace(self, s: Any) -> Any:
        """E[exp(-s T)], for a real, complex or symbolic s. It is inf where that diverges."""
        if checks.has_symbols(s) and self._arithmetic.is_numeric:
            return self._in_symbols().laplace(s)
        return each(lambda one: self._arithmetic.shown(self._laplace(checks.argument("s", one))), s)

    def support(self) -> tuple[float, float]:
        return self._support

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the law, on new axes unless given some. `style` goes to Matplotlib."""
        is_new, ax = ax is None, super().plot(ax, **style)
        if is_new and (chance := float(self.probability)) < 1 - 1e-9:
            ax.set_xlabel(f"{ax.get_xlabel()}, given that it happens (chance {chance:.3g})")
        return ax

    def conditional(self, low: float | None = None, high: float | None = None) -> Self:
        """The law given that low <= X <= high. An end that is left out is open."""
        part = super().conditional(low, high)
        part._lock = self._lock  # Both use the same solver.
        return part

    @property
    def _resizing(self) -> tuple[int, Callable[[int], Any]] | None:
        if (ask := self._ask) is None:
            return None
        population, resized = cast(Any, self.model)._resizing
        return population, lambda size: ask(resized(size))

    def _solve_least(self) -> None:
        self._moment(1)

    def _twin(self, arithmetic: Arithmetic | None) -> Self:
        if self._make_twin is None:
            raise checks.needs_numbers("A conditional law of a time")
        return cast(Self, self._make_twin(arithmetic))

    def _in_symbols(self) -> Self:
        return self._twin(None)

    def _laplace(self, s: Number) -> Number:
        return self._passage.laplace(s if isinstance(s, complex) else as_typed(s))

    def _moment(self, order: int) -> Number:
        return self._passage.moment(order).value

    def _variance(self) -> Number:
        return self._passage.variance()

    def _mean_accuracy(self) -> Accuracy:
        return self._passage.moment(1).accuracy

    def _facts(self) -> dict[str, str]:
        return (
            accuracy_facts(self._seen)
            if self._seen and self._seen.error_bound
            else {"solved": "on demand, by mean(), cdf(t), plot() and so on"}
        )

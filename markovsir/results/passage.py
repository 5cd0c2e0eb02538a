"""What the laws of a time share, whether it is continuous or counted in steps."""

from typing import Any, Generic, TypeVar

from markovsir import checks
from markovsir.arithmetic import Arithmetic
from markovsir.arrays import Number
from markovsir.results.display import accuracy_facts
from markovsir.results.law import Law, each
from markovsir.solvers.answers import Accuracy, Moments

P = TypeVar("P", bound=Moments)


class PassageLaw(Law, Generic[P]):
    """The law of the time until a goal is reached, given that it is."""

    def __init__(
        self, model: object, name: str, arithmetic: Arithmetic, passage: P, support: tuple[float, float]
    ) -> None:
        super().__init__(model, name, arithmetic)
        self._passage, self._support = passage, support
        #: The accuracy of the probabilities given so far.
        self._seen: Accuracy | None = None

    @property
    def probability(self) -> Number:
        """The chance that the goal is reached at all. The law is conditional on that."""
        return self._arithmetic.shown(self._passage.probability().value)

    @property
    def log_probability(self) -> Number:
        """Its logarithm, which is right even where `probability` underflows."""
        return self._passage.log_probability()

    def laplace(self, s: Any) -> Any:
        """E[exp(-s T)], for real or complex s. It is inf where that diverges."""
        return each(lambda one: self._arithmetic.shown(self._laplace(checks.argument("s", one))), s)

    def support(self) -> tuple[float, float]:
        return self._support

    def _laplace(self, s: Number) -> Number:
        return self._passage.laplace(s)

    def _moment(self, order: int) -> Number:
        return self._passage.moment(order).value

    def _variance(self) -> Number:
        return self._passage.variance()

    def _mean_accuracy(self) -> Accuracy:
        return self._passage.moment(1).accuracy

    def _facts(self) -> dict[str, str]:
        return (
            accuracy_facts(self._seen)
            if self._seen
            else {"solved": "on demand, by mean(), cdf(t), plot() and so on"}
        )

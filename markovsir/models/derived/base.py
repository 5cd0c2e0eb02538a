"""What the models that are made from another model share."""

from abc import abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from types import MethodType
from typing import TYPE_CHECKING, Any, Self

from markovsir.chains.clock import Clock
from markovsir.checks import Real
from markovsir.errors import InvalidModel
from markovsir.models.base import L, Model
from markovsir.numbers.arithmetic import Arithmetic
from markovsir.simulation.record import Simulator

#: The questions that only some kinds of model have. A derived model has those of the model that it is made from.
_OWN_QUESTIONS = (
    "generator",
    "embedded",
    "transition_matrix",
    "quasi_stationary",
    "on_graph",
    "node_probabilities",
)


@dataclass(frozen=True, repr=False, eq=False)
class DerivedModel(Model[L]):
    """It has the parameters and the compartments of `model`, and another chain."""

    population: int = field(init=False)
    model: Model[L]

    # Where the fields can be compared, the dataclass of a subclass does so.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __post_init__(self) -> None:
        self._set(population=self.model.population)

    @abstractmethod
    def _made_from(self, model: Model[L]) -> Self:
        """The same change to another model."""

    @property
    @abstractmethod
    def _call(self) -> str:
        """The call that made it, such as "given('cases > 10')"."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, each.name) for each in self._fields())

    if not TYPE_CHECKING:  # A type checker would take this to allow any attribute.

        def __getattr__(self, name):
            if name.startswith("_") or name == "model":
                raise AttributeError(name)
            found = getattr(self.model, name)
            if name == "stepped":
                return self._stepped_too_late
            if name == "deterministic":
                return self._no_ode
            return MethodType(found.__func__, self) if name in _OWN_QUESTIONS else found

    def replace(self, /, **changes: Any) -> Self:
        """Make a copy in which some arguments of the original model are changed.

        Parameters
        ----------
        **changes
            What the original model's `replace` takes, such as `beta=3`.

        Returns
        -------
        Model
            The changed model, with the same start and the same condition.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(20, beta=2).given("cases > 5").replace(beta=3).beta
        3
        """
        return self._made_from(self.model.replace(**changes))

    @property
    def _root(self) -> Model[L]:
        return self.model._root

    def _stepped_too_late(self, *_: object, **__: object) -> None:
        raise InvalidModel(
            f"stepped comes before {self._call}. The order is model.on_graph(…).stepped(…).starting_from(…).given(…)."
        )

    def _no_ode(self) -> None:
        raise InvalidModel(
            f"A model made by {self._call} has no ODE, which follows one start and knows no condition. Ask the "
            "original model for deterministic(), or this one for transient(times)."
        )

    def _text(self, without: Collection[str] = ()) -> str:
        return f"{self.model._text(without)}.{self._call}"

    @property
    def _title(self) -> str:
        return f"{getattr(self.model, '_title', None) or self.model._text()}.{self._call}"

    @property
    def _clock(self) -> Clock | None:
        return self.model._clock

    @property
    def _parameters(self) -> dict[str, Real]:
        return self.model._parameters

    @property
    def _numbers(self) -> dict[str, Real]:
        return self.model._numbers

    @property
    def _symbols(self) -> list[Real]:
        return self.model._symbols

    @property
    def _resizing(self) -> tuple[int, Callable[[int], Self]] | None:
        """A condition or a start is about this population, so no other is suggested."""
        return None

    def _check_chain(self) -> None:
        self.model._check_chain()

    def _check_arithmetic(self, arithmetic: Arithmetic) -> None:
        self.model._check_arithmetic(arithmetic)
        super()._check_arithmetic(arithmetic)

    def _beyond_floats(self) -> str | None:
        return self.model._beyond_floats()

    def _simulator(self) -> Simulator:
        """It knows no condition, so a simulation must throw away the runs that do not meet one."""
        return self.model._simulator()

"""What a model is apart from its questions: its fields, its start, and the number types that its parameters allow."""

import copy
import dataclasses
import functools
import inspect
from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, Self, cast

from markovsir import checks
from markovsir.chains.chain import Chain
from markovsir.chains.clock import Clock
from markovsir.chains.starts import Start
from markovsir.checks import Real
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget, Options
from markovsir.jobs.public_calls import check_arguments
from markovsir.models import fields, start_tables
from markovsir.models.fields import Fielded, apportioned
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, Digits
from markovsir.numbers.rounding import LARGEST_PARAMETER, SMALLEST_PARAMETER, is_in_range
from markovsir.solvers.problems import (
    Problem,
)
from markovsir.solvers.protocol import REFERENCE
from markovsir.solvers.select import method_names


class _ModelType(ABCMeta):
    """Arguments that do not fit a model's fields get the same errors as those of any other call."""

    if not TYPE_CHECKING:  # A type checker would no longer see the fields.

        def __call__(cls, *args, **kwargs):
            try:
                return super().__call__(*args, **kwargs)
            except TypeError:
                check_arguments(cls.__init__, cls.__name__, (None, *args), kwargs)
                raise

        @property
        def __signature__(cls):
            return inspect.signature(partial(cls.__init__, None))


@dataclass(frozen=True, repr=False)
class Specification(Fielded, metaclass=_ModelType):
    """The base class of `Model`. It checks the fields, and a subclass turns them into an epidemic."""

    population: int = fields.parameter(
        "The number of people, the initial infectives included.", check=partial(checks.count, least=1)
    )

    def __post_init__(self) -> None:
        values = vars(self)
        for name, default, check in self._checks():
            if values[name] is not default:
                values[name] = check(name, values[name])
        names = self._start_fields().values()
        if is_random := self._is_seeded_at_random:
            names = {name: name for name in names if name != "infected"}.values()
        if sum(map(values.__getitem__, names)) > self.population:
            listed = " plus ".join(f"{name}={values[name]}" for name in names if values[name])
            raise InvalidModel(f"{listed} is more than population={self.population}, which counts everybody.")
        if is_random:
            start_tables.check_room(values["infected"], self._room)

    @property
    @abstractmethod
    def _epidemic(self) -> Epidemic[Chain]: ...

    @property
    def _is_seeded_at_random(self) -> bool:
        return type(vars(self).get("infected", 0)) is not int

    @property
    def _least_infected(self) -> int:
        return 0 if self._is_seeded_at_random else int(vars(self)["infected"])

    @property
    def _room(self) -> int:
        """The most that can be infected at the start."""
        names = self._start_fields().values()
        return self.population - sum(int(getattr(self, name)) for name in names if name != "infected")

    def _seeded(self) -> Epidemic[Chain]:
        """The epidemic with a random number infected at the start."""
        epidemic = (nobody := self._with_infected(0))._epidemic
        start = start_tables.seeded(vars(self)["infected"], self._room, nobody._start_with)
        return epidemic.on(epidemic.chain.started_from(start))

    def _start_with(self, infected: int) -> Start:
        return self._with_infected(infected)._chain.start_distribution

    def _with_infected(self, infected: int) -> Self:
        return cast(Self, dataclasses.replace(cast(Any, self), infected=infected))

    @property
    def _chain(self) -> Chain:
        return self._epidemic.chain

    @property
    def _clock(self) -> Clock | None:
        return None

    @classmethod
    @functools.cache
    def _checks(cls) -> list[tuple[str, Any, fields.Check]]:
        return [
            (field.name, field.default, check)
            for field in cls._fields()
            if (check := field.metadata.get("check"))
        ]

    @classmethod
    @functools.cache
    def _start_fields(cls) -> dict[str, str]:
        """The field that gives each compartment's count at the start, where one does."""
        return {filled: field.name for field in cls._fields() if (filled := field.metadata.get("fills"))}

    @classmethod
    @functools.cache
    def _parameter_names(cls) -> tuple[str, ...]:
        """The fields that are rates, probabilities or lengths of time."""
        return tuple(field.name for field in cls._fields() if field.type is Real)

    @property
    def _parameters(self) -> dict[str, Real]:
        values = vars(self)
        return {name: values[name] for name in self._parameter_names()}

    @property
    def _numbers(self) -> dict[str, Real]:
        """The parameters, and the numbers in any field that is a list, such as `infectivity`."""
        return self._parameters

    @property
    def _symbols(self) -> list[Real]:
        """The parameters that are SymPy expressions."""
        return list(filter(checks.is_symbolic, self._numbers.values()))

    @property
    def _resizing(self) -> tuple[int, Callable[[int], Self]] | None:
        return None if self._is_seeded_at_random else (self.population, self._resized)

    def _resized(self, population: int) -> Self:
        """A copy with another population. The initial counts stay if they fit, and otherwise shrink in proportion."""
        names = list(self._start_fields().values())
        counts: list[int] = [getattr(self, name) for name in names]
        if sum(counts) >= population:
            counts = apportioned([*counts, self.population - sum(counts)], population)
        return dataclasses.replace(self, population=population, **dict(zip(names, counts, strict=False)))

    def _budget(
        self,
        options: Options,
        problem: Problem[Any] | None = None,
        chain: Chain | None = None,
        *,
        in_symbols: bool = False,
    ) -> Budget:
        """The checked options for a problem, by default on the model's own chain."""
        if not options and not in_symbols and self._beyond_floats() is None:
            return Budget.by_default()
        methods: tuple[str, ...] = (
            method_names(chain or self._chain, problem) if problem and options.get("method") else ()
        )
        budget = Budget.of(options, (*methods, REFERENCE))
        if budget.arithmetic == FLOAT and not in_symbols and self._beyond_floats() is None:
            return budget
        if in_symbols or self._symbols:
            if isinstance(budget.arithmetic, Digits):
                raise checks.needs_numbers("digits=")
            budget = dataclasses.replace(budget, arithmetic=self._symbolic())
        self._check_arithmetic(budget.arithmetic)
        if budget.method in methods and budget.arithmetic != FLOAT:
            raise InvalidModel(
                f"method={budget.method!r} works in floats only, not in {budget.arithmetic.name}."
            )
        return budget

    def _symbolic(self) -> Arithmetic:
        from markovsir.numbers.symbols import Symbolic

        return Symbolic(len(self._symbols), is_continuous=self._clock is None)

    def _check_arithmetic(self, arithmetic: Arithmetic) -> None:
        """Refuse an arithmetic that cannot represent the parameters."""
        if arithmetic == FLOAT:
            self._check_floats()
        elif start := self._chain.random_start:
            start.check_arithmetic(arithmetic)

    def _check_floats(self) -> None:
        if name := self._beyond_floats():
            raise InvalidModel(
                f"{name}={checks.shown(self._numbers[name])} is beyond what floats can solve: it must be 0, or from "
                f"{SMALLEST_PARAMETER:g} to {LARGEST_PARAMETER:g}. Use another unit, exact=True or digits=."
            )

    def _beyond_floats(self) -> str | None:
        """The name of the first parameter that is a symbol or is outside the range of the float solvers, if any."""
        for name, value in self._numbers.items():
            if checks.is_symbolic(value) or not is_in_range(value):
                return name
        return None

    @property
    def _step(self) -> Fraction:
        return self._clock.step if self._clock else Fraction(1)

    def _set(self, **checked: Any) -> None:
        vars(self).update(checked)

    def _with_epidemic(self, epidemic: Epidemic[Chain]) -> Self:
        """A copy with another chain, or other roles. The fields cannot describe every one, so they stay as they are."""
        changed = copy.copy(self)
        changed._set(_epidemic=epidemic)
        return changed

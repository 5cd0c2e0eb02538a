"""A model that the user declares."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from fractions import Fraction
from typing import Any, ClassVar, Self

from markovsir import checks
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.checks import Real
from markovsir.epidemic import undeclared_roles
from markovsir.epidemic.end_checks import timed_epidemic
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.models import declarations, fields, parameters
from markovsir.models.continuous import CyclicModel
from markovsir.models.fields import apportioned
from markovsir.numbers.arithmetic import as_typed
from markovsir.runtime.thread_safety import cached_property


@dataclass(frozen=True, repr=False)
class Compartmental(CyclicModel):
    """A population in compartments of your own, in continuous time.

    Each transition is a reaction, which takes people from some compartments and adds them to others, at the rate
    that you give. There may be births and deaths. A state has one count for each compartment, in the order of
    `initial`.

    A number may be an int, a float, a Fraction, text such as "1/7", or a SymPy expression. `Model` lists the
    questions that you can ask.

    Parameters
    ----------
    initial : dict of str to int
        The number of people in each compartment at the start.
    transitions : dict of str to str
        The rate of each reaction per unit of time, such as `{"I -> R": "gamma*I"}`. A side may have several
        compartments or none, as in "S + I -> 2 I", "-> S" and "I ->". A rate is for the whole population, not
        for one person. It may use numbers, compartments, parameters, the time t, the number N of all who are
        present, `+ - * / ** %`, brackets, min, max, abs, floor, exp, log, sqrt, sin, cos, pi, and conditions,
        as in `"beta*S*I/N if I < 20 else 0"`.
    parameters : dict of str to number, str or dict, optional
        The value of each other name in the rates. It may be an expression like a rate, or a table of the values
        that hold from each time on, such as `{0: 2, 10: 0.5}`.
    susceptible_in : str or sequence of str, default "S"
        The compartments whose people can be infected. A transition into `infected_in`, from one of them or from
        outside, is a new case.
    infected_in : str or sequence of str, default "I"
        The compartments that hold the infected, both latent and infectious. The epidemic is over when they
        are empty and no infection can follow or, if no transition leaves them, when nobody is susceptible. A
        model without such compartments answers the questions that need none.
    triggers : dict of str to dict, optional
        Counts to set each time that a condition turns true, and at the start if it is true then, such as
        `{"t >= 5": {"I": "I + 2"}}`. Triggers fire in their order, and read the state before they fire.

    Examples
    --------
    >>> import markovsir as ms
    >>> sirs = ms.Compartmental(  # SIR in which immunity wanes.
    ...     {"S": 9, "I": 1, "R": 0},
    ...     {"S -> I": "beta*S*I/N", "I -> R": "gamma*I", "R -> S": "omega*R"},
    ...     {"beta": 3, "gamma": 1, "omega": 0.5},
    ... )
    >>> round(sirs.duration().mean(), 3)
    3.744
    """

    population: int = field(init=False)
    initial: Mapping[str, int] = fields.parameter("The number in each compartment at the start.")
    transitions: Mapping[str, str] = fields.parameter("The rate of each transition.")
    parameters: Mapping[str, Any] | None = fields.parameter("The value of each name in the rates.", None)
    _: KW_ONLY
    susceptible_in: str | Sequence[str] = fields.parameter(
        "The compartments from which people become cases.", "S"
    )
    infected_in: str | Sequence[str] = fields.parameter(
        "The compartments that hold the infected, latent or not.", "I"
    )
    triggers: Mapping[str, Mapping[str, str | int]] | None = fields.parameter(
        "The counts to set when a condition turns true.", None, is_shown=False
    )
    #: For each count, parameter or other part that a file gave as a formula, the names from which it was computed.
    _sources: ClassVar[Mapping[str, frozenset[str]]] = {}

    def __post_init__(self) -> None:
        initial = declarations.checked_initial(self.initial)
        self._set(
            population=sum(initial.values()),
            initial=initial,
            transitions=declarations.checked_rates(self.transitions),
            parameters=declarations.checked_parameters(self.parameters, initial),
            susceptible_in=declarations.checked_members("susceptible_in", self.susceptible_in, initial),
            infected_in=declarations.checked_members("infected_in", self.infected_in, initial),
            triggers=declarations.checked_triggers(self.triggers),
        )
        epidemic = self._epidemic
        chain, roles = epidemic.chain, epidemic.roles
        if not chain.is_open:
            checks.count("the sum of the initial counts", self.population, least=1)
        if both := set(roles.susceptible) & set(roles.infected):
            raise InvalidModel(f"{roles.species[min(both)]} is in both susceptible_in and infected_in.")
        undeclared_roles.warn_of_all(self._checked_at_the_start())

    def replace(self, /, **changes: Any) -> Self:
        """Make a copy of the model with some parameters, initial counts or arguments changed.

        Parameters
        ----------
        **changes
            New values for parameters, such as `beta=3`, for initial counts, such as `S=99`, or for whole
            arguments of the constructor, such as `transitions={...}`.

        Returns
        -------
        Compartmental
            The new model. The original stays as it is.

        Examples
        --------
        >>> import markovsir as ms
        >>> model = ms.Compartmental({"S": 9, "I": 1}, {"S -> I": "beta*S*I/N"}, {"beta": 2})
        >>> larger = model.replace(beta=3, S=99)
        >>> larger.parameters, larger.population
        ({'beta': 3}, 100)
        """
        changes = parameters.with_entries(self._parameters, changes)
        arguments = [
            each.name for each in self._fields() if each.name not in (*self._parameters, *self.initial)
        ]
        for name in changes:
            checks.choice("a parameter of this model", name, [*self._parameters, *self.initial, *arguments])
        whole = {name: value for name, value in changes.items() if name in arguments}
        for name, own in (("parameters", self._parameters), ("initial", self.initial)):
            if named := {key: value for key, value in changes.items() if key in own}:
                whole[name] = {**whole.get(name, own), **named}
        changed = dataclasses.replace(self, **whole)
        if self._sources:
            changed._set(_sources=self._sources_in(changed, changes))
        return changed

    def _sources_in(self, changed: Self, given: Collection[str]) -> dict[str, frozenset[str]]:
        """Refuse a change that would leave a computed number out of date. One that is given is no longer computed."""
        before, after = ({**each._parameters, **each.initial} for each in (self, changed))
        differing = {name for name in before if before[name] != after.get(name)}
        kept = {part: names for part, names in self._sources.items() if part not in {*given, *differing}}
        for part, names in kept.items():
            for name in sorted(names & differing):
                raise InvalidModel(
                    f"{name} cannot be changed in this model, since {part} was computed from it when the file was "
                    f"read. Read the file again, with load_model(path, {name}=...)."
                )
        return kept

    @cached_property
    def _epidemic(self) -> Epidemic[ReactionChain]:
        susceptible, infected = (
            (names,) if isinstance(names, str) else tuple(names)
            for names in (self.susceptible_in, self.infected_in)
        )
        declaration = declarations.Declaration(
            tuple(self.initial),
            tuple(self.transitions.items()),
            tuple(self._parameters),
            susceptible,
            infected,
            parameters.forms_of(self._parameters),
            tuple(
                (key, tuple((name, str(value)) for name, value in each.items()))
                for key, each in (self.triggers or {}).items()
            ),
        )
        network, roles = declarations.shape(declaration)
        has_rest = len(network.species) > len(self.initial)
        values = {name: as_typed(value) for name, value in self._numbers.items()}
        rates = Rates(network, values | {declarations.POPULATION: Fraction(self.population)})
        chain = ReactionChain(
            rates, (*self.initial.values(), *[0] * has_rest), is_full=False, has_rest=has_rest
        )
        defined = parameters.definitions(declaration.forms, (*self.initial, *self._parameters))
        return timed_epidemic(Epidemic(chain, roles, self._numbers, definitions=defined))

    @property
    def _resizing(self) -> tuple[int, Callable[[int], Self]] | None:
        """The size of an open population is set by its rates, and that of a model with computed numbers by its file."""
        return None if self._chain.is_open or self._sources else (self.population, self._resized)

    def _resized(self, population: int) -> Self:
        counts = apportioned(list(self.initial.values()), population)
        return self.replace(initial=dict(zip(self.initial, counts, strict=True)))

    @property
    def _title(self) -> str:
        rates = [f"{key}: {rate}" for key, rate in self.transitions.items()]
        rates += [
            f"when {condition}: {', '.join(f'{name} = {count}' for name, count in counts.items())}"
            for condition, counts in (self.triggers or {}).items()
        ]
        values = [
            f"{name}={value if isinstance(value, str) else checks.shown(value)}"
            for name, value in (
                self._parameters | ({} if self._chain.is_open else {"N": self.population}) | self._parameters
            ).items()
        ]
        return ";  ".join(rates) + (f"  ({', '.join(values)})" if values else "")

    @property
    def _parameters(self) -> dict[str, Real]:
        return dict(self.parameters or {})

    def _beyond_floats(self) -> str | None:
        """Only a symbol rules out floats here. The range is checked for each rate, when that rate is evaluated."""
        return next((name for name, value in self._numbers.items() if checks.is_symbolic(value)), None)

"""An observation of one model: the arguments of each column's distribution as expressions in its state."""

import copy
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints
from markovsir.chains.chain import Chain
from markovsir.epidemic import words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.expressions import evaluation, trees
from markovsir.expressions.pieces import TIME
from markovsir.expressions.trees import Expression
from markovsir.observations.distributions import Exact
from markovsir.observations.observation import Column, Observation, columns_of


class Measurement(NamedTuple):
    column: Column
    #: With values for the parameters. At first they name totals, TIME, `cases` and the counts of moves.
    arguments: tuple[Expression, ...]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.arguments for name in trees.names_in(each)))

    def bound(self, meanings: Mapping[str, Expression]) -> "Measurement":
        """With these meanings for some of its names."""
        meanings = {name: meanings.get(name, name) for name in self.names}
        try:
            return self._replace(arguments=tuple(trees.bound(each, meanings) for each in self.arguments))
        except trees.Undefined as cause:
            raise InvalidModel(f"{self._what} {cause}.") from None

    def at(self, time: Fraction) -> "Measurement":
        return self.bound({TIME: time}) if TIME in self.names else self

    def constants(self) -> list[float | None]:
        """Each argument that has no names and no counts, after it has been checked. The others are None."""
        return [
            None
            if trees.names_in(each) or trees.counts_in(each)
            else float(self._values(k, np.zeros((0, 1), np.int64)))
            for k, each in enumerate(self.arguments)
        ]

    def values(self, states: Ints) -> list[Floats]:
        """Each argument in each state, or as one number if it is constant. No names may be left."""
        return [self._values(k, states) for k in range(len(self.arguments))]

    def _values(self, number: int, states: Ints) -> Floats:
        tree, (name, domain) = self.arguments[number], self.column.distribution.arguments[number]
        try:
            if isinstance(tree, Fraction | int):
                values = np.array(float(tree)) if isinstance(tree, Fraction) else states[tree].astype(float)
            elif trees.counts_in(tree):
                values = evaluation.exact_values(tree, states)
            else:
                values = np.array(float(trees.close_value(tree, ())))
        except trees.Undefined as cause:
            raise InvalidModel(f"{self._what} {cause} in a state that the epidemic can be in.") from None
        if not (is_allowed := domain.allows(values)).all():
            where = " in a state that the epidemic can be in" * bool(values.ndim)
            raise InvalidModel(
                f"{self._what} has {name} = {values[~is_allowed][0]:g}{where}, but that must be "
                f"{domain.in_words}."
            )
        return values

    @property
    def is_exact(self) -> bool:
        return isinstance(self.column.distribution, Exact)

    @property
    def _what(self) -> str:
        return f"The observation of {self.column.name}, {checks.shown(self.column.text)},"


def measurements(observation: Observation, epidemic: Epidemic[Chain]) -> list[Measurement]:
    own = observation.parameters
    for name in own:
        if name in epidemic.parameters or name in epidemic.definitions or name in epidemic.totals:
            raise InvalidModel(
                f"{name} is a parameter of the observation, but the model has that name too. Rename one of them."
            )
    both = copy.copy(epidemic)
    both.parameters = {**epidemic.parameters, **own}
    return [Measurement(column, _parsed(column, both)) for column in columns_of(observation)]


def counts_of_moves(measured: Sequence[Measurement]) -> list[str]:
    """The names such as new(I) that they use."""
    return list(dict.fromkeys(name for each in measured for name in each.names if name.startswith("new(")))


def _parsed(column: Column, epidemic: Epidemic[Chain]) -> tuple[Expression, ...]:
    try:
        return tuple(words.parsed(epidemic, text, is_condition=False, time=TIME) for text in column.arguments)
    except InvalidModel as cause:
        hint = " Give a parameter of your own a value, as in ms.Observation({...}, {'rho': 0.5})."
        raise InvalidModel(
            f"In the observation of {column.name}: {cause}{hint * ('unknown name' in str(cause))}"
        ) from None

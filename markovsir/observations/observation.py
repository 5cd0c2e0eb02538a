"""What each column of a table of data is, in terms of the state."""

import datetime
import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from markovsir import checks
from markovsir.errors import InvalidModel
from markovsir.expressions.parsing import FUNCTIONS
from markovsir.expressions.tokens import NAME
from markovsir.jobs.public_calls import Public
from markovsir.observations.distributions import BY_NAME, Distribution, Exact

_CALL = re.compile(rf"({NAME.pattern})\s*\(")
_IN_QUANTITIES = (*FUNCTIONS, "new", "not", "and", "or", "if", "else")
_KNOWN = "poisson(mean), negbin(mean, size), binomial(n, p) and normal(mean, sd)"


class Column(NamedTuple):
    name: str
    text: str
    distribution: Distribution
    #: The text of each argument.
    arguments: tuple[str, ...]


class Observation(Public):
    """How the columns of a table of data arise from an epidemic whose state is hidden.

    Give it as `observe=` to `loglik`, `Likelihood`, `fit` or `forecast`. The values in a row are independent, given
    the epidemic. An empty cell is not observed.

    Parameters
    ----------
    columns : dict of str to str
        For each column's heading, the distribution of its values: `poisson(mean)`, `negbin(mean, size)`,
        `binomial(n, p)` or `normal(mean, sd)`. The negative binomial has the variance mean + mean²/size. A bare
        quantity is seen exactly. The arguments may use the compartments, the parameters of the model and those given
        here, `t`, `N`, `cases`, and `new(I)`, which counts those who have entered I since the row before.
    parameters : dict of str to number, optional
        The value of each further name, such as a probability of reporting. A fit can estimate them.
    t0 : number, date or str, optional
        The time at which the model's start holds, and its `t` is 0. For numeric times it is 0 by default. For dates it
        must be given, and the unit of time is then a day.

    Attributes
    ----------
    columns, parameters, t0
        As they were given.

    Examples
    --------
    >>> import markovsir as ms
    >>> seen = ms.Observation({"reported": "binomial(new(I), rho)"}, {"rho": 0.7})
    >>> data = {"time": [1, 2, 3], "reported": [1, 3, 2]}
    >>> round(ms.loglik(ms.SIR(20, beta=2), counts=data, observe=seen), 4)
    -5.9392
    """

    def __init__(
        self, columns: Mapping[str, str], parameters: Mapping[str, Any] | None = None, *, t0: Any = None
    ) -> None:
        if not isinstance(columns, Mapping) or not columns:
            raise InvalidModel(
                f"An observation is a dict such as {{'in_bed': 'poisson(I)'}}, not {checks.shown(columns)}."
            )
        if not isinstance(parameters, Mapping | None):
            raise InvalidModel(
                f"parameters must be a dict such as {{'rho': 0.7}}, not {checks.shown(parameters)}."
            )
        self._columns = tuple(_column(name, text) for name, text in columns.items())
        self._parameters = {
            _parameter_name(name): checks.real(name, value) for name, value in (parameters or {}).items()
        }
        self._t0 = (
            t0
            if t0 is None or isinstance(t0, str | datetime.date) or hasattr(t0, "dtype")
            else checks.real("t0", t0)
        )

    @property
    def columns(self) -> dict[str, str]:
        """The distribution of each column."""
        return {each.name: each.text for each in self._columns}

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of each parameter."""
        return dict(self._parameters)

    @property
    def t0(self) -> Any:
        """The time at which the model's start holds, or None if it was not given."""
        return self._t0

    def replace(self, /, **changes: Any) -> Self:
        """Make a copy with some parameters changed, or `t0`.

        Parameters
        ----------
        **changes
            New values, such as `rho=0.5`.

        Returns
        -------
        Observation
            The new observation. The original stays as it is.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.Observation({"seen": "poisson(rho*I)"}, {"rho": 0.7}).replace(rho=0.5).parameters
        {'rho': 0.5}
        """
        for name in changes:
            checks.choice("a parameter of this observation", name, [*self._parameters, "t0"])
        t0 = changes.pop("t0", self._t0)
        return type(self)(self.columns, self._parameters | changes, t0=t0)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Observation) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        parts = [repr(self.columns), *[repr(self._parameters)] * bool(self._parameters)]
        return f"Observation({', '.join(parts + [f't0={self._t0!r}'] * (self._t0 is not None))})"

    @property
    def _key(self) -> tuple[Any, ...]:
        return frozenset(self.columns.items()), frozenset(self._parameters.items()), self._t0


def as_observation(observe: Any) -> Observation:
    return observe if isinstance(observe, Observation) else Observation(observe)


def columns_of(observation: Observation) -> tuple[Column, ...]:
    return observation._columns


def _parameter_name(name: Any) -> str:
    if not isinstance(name, str) or not NAME.fullmatch(name) or name == "t0":
        raise InvalidModel(
            f"{checks.shown(name)} cannot name a parameter of an observation. A name is letters, digits and _, and "
            "t0 is an argument by itself."
        )
    return name


def _column(name: Any, text: Any) -> Column:
    if not isinstance(name, str) or not isinstance(text, str) or not name.strip():
        raise InvalidModel(
            f"An observation gives text for each heading, as in {{'in_bed': 'poisson(I)'}}, not "
            f"{checks.shown({name: text})}."
        )
    what, text = f"The observation of {name}, {checks.shown(text)},", text.strip()
    calls = [match for match in _CALL.finditer(text) if match[1] not in _IN_QUANTITIES]
    if not calls:
        return Column(name, text, Exact(), (text,))
    if unknown := [match[1] for match in calls if match[1] not in BY_NAME]:
        raise InvalidModel(
            f"{what} has the unknown distribution {unknown[0]}.{checks.hint(unknown[0], BY_NAME)} They are {_KNOWN}."
        )
    arguments = _arguments(text[calls[0].end() :])
    if calls[0].start() or len(calls) > 1 or arguments is None:
        raise InvalidModel(f"{what} must be one distribution with nothing around it, such as poisson(rho*I).")
    distribution = BY_NAME[calls[0][1]]
    if len(arguments) != len(distribution.arguments) or not all(arguments):
        names = ", ".join(name for name, _ in distribution.arguments)
        raise InvalidModel(f"{what} must have the form {calls[0][1]}({names}).")
    return Column(name, text, distribution, arguments)


def _arguments(text: str) -> tuple[str, ...] | None:
    """The parts between the outermost commas, if the text ends with the bracket that closes the call."""
    depth, starts = 1, [0]
    for k, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        starts += [k + 1] * (depth == 0 or (depth == 1 and character == ","))
        if not depth:
            parts = (text[start : end - 1].strip() for start, end in itertools.pairwise(starts))
            return tuple(parts) if k == len(text) - 1 else None
    return None

"""A household with several types of people, and a gamma-distributed infectious period."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, Self, Unpack

import numpy as np

from markovsir import checks
from markovsir.checks import Real
from markovsir.errors import InvalidModel, NoSuchQuestion
from markovsir.jobs.budget import Budget, Limits, Options
from markovsir.jobs.public_calls import public
from markovsir.models import multitype_arguments as arguments
from markovsir.models.fields import Fielded, apportioned
from markovsir.models.multitype_arguments import EXPONENTS, UNNAMED
from markovsir.models.simulating import budget_of
from markovsir.numbers.arithmetic import Digits, as_typed
from markovsir.results.counts import CountLaw
from markovsir.results.multitype_runs import MultitypeRuns
from markovsir.runtime.thread_safety import cached_property
from markovsir.simulation.multitype import simulate
from markovsir.solvers import multitype as solver
from markovsir.solvers.multitype import Counts, Household
from markovsir.solvers.protocol import REFERENCE

if TYPE_CHECKING:
    from pandas import DataFrame

#: What other models answer from their Markov chain.
_NEEDS_A_CHAIN = (
    *("peak", "peak_time", "duration", "time_to", "total", "transient", "quasi_stationary", "deterministic"),
    *("states", "generator", "embedded", "transition_matrix", "duration_system", "expected_durations"),
    *("equations", "plot", "plot_states", "labelled"),
    *("given", "starting_from", "stepped", "on_graph"),
)
#: A higher rate would overflow in a simulation, and infects just as surely.
_HIGHEST_RATE = Fraction(10**200)
#: The columns of a table of households, each of which is followed by a type.
COLUMNS = ("susceptible", "infected", "cases")


@dataclass(frozen=True, init=False, repr=False)
class Multitype(Fielded):
    """A household with several types of people, such as children and adults, and its final size.

    An infective of type i infects each susceptible of type j at the rate
    `beta * infectivity[i] * mixing[i][j] * susceptibility[j] / N`, where N counts everybody. A factor that is
    left out is 1. The infectious period is gamma-distributed with mean 1. A latent period would not change the
    final size.

    The model has no Markov chain, so it is no `Model`. It answers `final_size` and `joint_final_size`, it
    simulates, and it can be fitted to `households`. A number may be an int, a float, a Fraction, text such as
    "1/7", or a SymPy expression.

    Parameters
    ----------
    susceptible, infected : dict of str to int, or int
        The people of each type at the start. Two numbers give one type, which is called "all". The keys of
        both name the types, and a type may have 0 people.
    beta : number
        The infection rate, per mean infectious period.
    susceptibility, infectivity : dict of str to number, optional
        A factor on the rate at which a type is infected, and on that at which it infects.
    mixing : dict of dicts, or array_like of shape (types, types), optional
        `mixing[i][j]` is a factor on the rate at which type i infects type j. An array is in the order of `types`.
    shape : number, default 1
        The shape of the infectious period, whose variance is 1/shape. 1 is exponential, and `math.inf` is fixed.
    community : number, default 0
        Each susceptible's probability of infection from outside. `susceptibility` does not change it.
    scaling : {"N", "N-1", "none"} or number, default "N"
        What the rate is divided by. A number α from -10 to 10 stands for N**α.

    Attributes
    ----------
    types : tuple of str
        The types, in the order in which `susceptible` and then `infected` name them.
    population : int
        The number of people. The arguments of the constructor are attributes too.

    Examples
    --------
    >>> import markovsir as ms
    >>> home = ms.Multitype({"child": 2, "adult": 1}, {"adult": 1}, beta=1.4, susceptibility={"child": 0.65})
    >>> home.final_size(of="child").probabilities.round(3)
    array([0.646, 0.216, 0.139])
    """

    susceptible: Mapping[str, int] | int
    infected: Mapping[str, int] | int
    beta: Real
    susceptibility: Mapping[str, Real] | None = field(default=None, repr=False)
    infectivity: Mapping[str, Real] | None = field(default=None, repr=False)
    mixing: Mapping[str, Mapping[str, Real]] | None = field(default=None, repr=False)
    shape: Real = field(default=1, repr=False)
    community: Real = field(default=0, repr=False)
    scaling: str | Real = field(default="N", repr=False)

    @public
    def __init__(
        self,
        susceptible: Mapping[str, int] | int,
        infected: Mapping[str, int] | int,
        *,
        beta: Real,
        susceptibility: Mapping[str, Real] | None = None,
        infectivity: Mapping[str, Real] | None = None,
        mixing: Any = None,
        shape: Real = 1,
        community: Real = 0,
        scaling: str | Real = "N",
    ) -> None:
        susceptible, infected = arguments.people(susceptible, infected)
        vars(self).update(susceptible=susceptible, infected=infected)
        vars(self).update(
            beta=checks.non_negative("beta", beta, symbols=True),
            susceptibility=arguments.factors("susceptibility", susceptibility, self.types),
            infectivity=arguments.factors("infectivity", infectivity, self.types),
            mixing=arguments.mixing(mixing, self.types),
            shape=arguments.shape(shape),
            community=checks.probability("community", community, symbols=True),
            scaling=arguments.scaling(scaling),
        )

    @property
    def types(self) -> tuple[str, ...]:
        """The types, in the order in which `susceptible` and then `infected` name them."""
        return tuple(_by_type(self.susceptible) | _by_type(self.infected))

    @property
    def population(self) -> int:
        """The number of people."""
        return sum(map(sum, people_of(self)))

    def final_size(self, of: str | None = None, **options: Unpack[Options]) -> CountLaw:
        """The distribution of the number of people ever infected, including those infected at the start.

        Parameters
        ----------
        of : str, optional
            The one type to count. By default everybody counts.
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        CountLaw
            The probability of each final size, from 0 to the number of people who are counted.

        Raises
        ------
        InvalidModel
            If `exact=True` and the answer is irrational, as it is for a `shape` that is not a whole number.
        TooLarge
            If the solve would exceed `max_memory` or `max_minutes`.

        Examples
        --------
        >>> import markovsir as ms
        >>> home = ms.Multitype({"child": 2}, {"adult": 1}, beta=2)
        >>> home.final_size(exact=True).pmf(3), round(home.final_size(of="child").mean(), 3)
        (Fraction(64, 175), 0.937)
        """
        names = self.types if of is None else [checks.choice("of", of, self.types)]
        types, budget = list(map(self.types.index, names)), self._options(options)
        household = household_of(self, *people_of(self))
        name = "final size" if of is None else f"final size of {of}"
        masses = solver.final_size(household, types, budget)
        return CountLaw(self, name, budget.arithmetic, masses, partial(household.support, types))

    def joint_final_size(self, **options: Unpack[Options]) -> "DataFrame":
        """The joint distribution of the numbers ever infected in each type, including those at the start.

        Parameters
        ----------
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        pandas.DataFrame
            One row for each outcome, with a column for each type and the column `probability`. Its `attrs` hold
            `method`, `error_bound` and `certified`; see `Accuracy`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.Multitype({"child": 1, "adult": 1}, {"adult": 1}, beta=2).joint_final_size(exact=True)
           child  adult probability
        0      0      1         3/7
        1      0      2      18/175
        2      1      1      18/175
        3      1      2      64/175
        """
        import pandas as pd

        budget, household = self._options(options), household_of(self, *people_of(self))
        masses = solver.joint_final_size(household, budget)
        frame = pd.DataFrame(
            np.array(list(household.outcomes())) + household.infected, columns=list(self.types)
        )
        frame["probability"] = budget.arithmetic.all_shown(masses.probabilities)
        frame.attrs.update(masses.accuracy._asdict())
        return frame

    def simulate(
        self, runs: int, *, rng: Any = None, times: Any = None, events: bool = False, **limits: Unpack[Limits]
    ) -> MultitypeRuns:
        """Simulate random outbreaks, for example to cross-check an exact answer or to test a study's design.

        The unit of time is the mean infectious period. Those who are infected from outside are so at time 0.

        Parameters
        ----------
        runs : int
            The number of independent households.
        rng : int or numpy.random.Generator, optional
            The seed. By default each call gives new runs.
        times : float or sequence of float, optional
            Record S, I and R, summed over the types, at these times, in the result's `paths`.
        events : bool, default False
            Record them at the start and after every event. Give this or `times`, not both.
        **limits
            `progress`, `max_memory` and `max_minutes`. See `Options`.

        Returns
        -------
        Runs
            The final size, the duration and the peak of each run. Its `to_frame()` also has the cases by type,
            in the columns that `fit` reads.

        Examples
        --------
        >>> import markovsir as ms
        >>> home = ms.Multitype({"child": 2, "adult": 1}, {"adult": 1}, beta=1.4, shape=2.5)
        >>> table = home.simulate(10_000, rng=1).to_frame()
        >>> bool(abs(table["cases_child"].mean() - home.final_size(of="child").mean()) < 0.05)
        True
        """
        budget = budget_of(limits)
        if checks.flag("events", events) and times is not None:
            raise InvalidModel(
                "paths hold either the state at some times or every event; give times or events=True."
            )
        check_numbers(self, "A simulation")
        susceptible, infected = people_of(self)
        divisor, exponent = self._divisor(self.population)
        rates = np.array([[float(min(rate, _HIGHEST_RATE)) for rate in row] for row in self._rates])
        sizes, duration, peak, paths = simulate(
            susceptible,
            infected,
            rates / float(divisor) ** float(exponent),
            float(self.shape),
            float(self.community),
            checks.count("runs", runs, least=1),
            checks.random_generator("rng", rng),
            None if times is None else checks.times(times).ravel(),
            events,
            budget,
        )
        suffixes = [""] if isinstance(self.susceptible, int) else [f"_{name}" for name in self.types]
        counted: list[Any] = [susceptible, infected, (sizes - infected).T]
        columns = {
            column + suffix: count
            for column, counts in zip(COLUMNS, counted, strict=True)
            for suffix, count in zip(suffixes, counts, strict=True)
        }
        return MultitypeRuns(self, sizes.sum(axis=1), duration, peak, paths, columns)

    def replace(self, /, **changes: Any) -> Self:
        """Make a copy of the model with some arguments changed.

        Parameters
        ----------
        **changes
            New values for whole arguments, such as `beta=3`, or for single entries under dotted names, such as
            `**{"susceptibility.child": 0.5}` or `**{"mixing.child.adult": 2}`.

        Returns
        -------
        Multitype
            The new model. The original stays as it is.

        Examples
        --------
        >>> import markovsir as ms
        >>> home = ms.Multitype({"child": 2}, {"adult": 1}, beta=2)
        >>> home.replace(beta=3, **{"infectivity.child": 0.5})
        Multitype(susceptible={'child': 2}, infected={'adult': 1}, beta=3, infectivity={'child': 0.5})
        """
        names = [each.name for each in self._fields()]
        whole = {name: getattr(self, name) for name in names}
        dotted = {name: value for name, value in changes.items() if name not in whole}
        model = type(self)(**whole | {name: changes[name] for name in changes.keys() - dotted})
        if not dotted:
            return model
        whole = {name: getattr(model, name) for name in names}
        people = [f"{name}.{each}" for name in COLUMNS[:2] for each in model.types]
        for name, value in dotted.items():
            known = dict.fromkeys([*names, *people, *parameters_of(model)])
            argument, *keys = checks.choice("a parameter of Multitype", name, known).split(".")
            table = _by_type(whole[argument] or {})
            if argument == "mixing":
                value = {**table.get(keys[0], {}), keys[1]: value}
            whole[argument] = value if isinstance(whole[argument], int) else table | {keys[0]: value}
        return type(self)(**whole)

    if not TYPE_CHECKING:  # A type checker would take this to allow any attribute.

        def __getattr__(self, name: str) -> NoReturn:
            if name in _NEEDS_A_CHAIN or name == "_epidemic":
                raise NoSuchQuestion(
                    f"Multitype {f'has no {name}()' if name in _NEEDS_A_CHAIN else 'cannot answer this'}: it has "
                    "no Markov chain, and solves only final_size() and joint_final_size(). Its simulate() gives "
                    "durations and peaks. For exact ones, declare the types as compartments of a Compartmental."
                )
            raise AttributeError(f"'Multitype' object has no attribute {name!r}", name=name, obj=self)

    @cached_property
    def _rates(self) -> list[list[Fraction]]:
        """The rate for each pair of types, before it is divided by the size of the household."""
        values = {name: as_typed(value) for name, value in parameters_of(self).items() if name != "shape"}
        return [
            [
                values["beta"]
                * values[f"infectivity.{i}"]
                * values[f"mixing.{i}.{j}"]
                * values[f"susceptibility.{j}"]
                for j in self.types
            ]
            for i in self.types
        ]

    def _divisor(self, population: int) -> tuple[int, Fraction]:
        """The base and the exponent of what the rates are divided by."""
        if self.scaling == "N-1":  # In a household of one, the divisor does not matter.
            return max(population - 1, 1), Fraction(1)
        return population, as_typed(
            EXPONENTS[self.scaling] if isinstance(self.scaling, str) else self.scaling
        )

    def _options(self, options: Options) -> Budget:
        budget = Budget.of(options, (solver.METHOD, REFERENCE))
        if not (symbols := list(filter(checks.is_symbolic, parameters_of(self).values()))):
            return budget
        if isinstance(budget.arithmetic, Digits):
            raise checks.needs_numbers("digits=")
        from markovsir.numbers.symbols import Symbolic

        # The mean period is 1, and counts as one more rate.
        return dataclasses.replace(budget, arithmetic=Symbolic(len(symbols) + 1))

    @property
    def _resizing(self) -> tuple[int, Callable[[int], Self]]:
        return self.population, self._resized

    def _resized(self, population: int) -> Self:
        susceptible, infected = people_of(self)
        counts = apportioned([*susceptible, *infected], population)
        types = self.types
        return self.replace(
            susceptible=dict(zip(types, counts[: len(types)], strict=True)),
            infected=dict(zip(types, counts[len(types) :], strict=True)),
        )


def _by_type(values: Any) -> dict[str, Any]:
    return {UNNAMED: values} if isinstance(values, int) else dict(values)


def people_of(model: Multitype) -> tuple[Counts, Counts]:
    """The susceptible and the infected at the start, in the order of the types."""
    susceptible, infected, types = _by_type(model.susceptible), _by_type(model.infected), model.types
    return tuple(susceptible.get(name, 0) for name in types), tuple(infected.get(name, 0) for name in types)


def parameters_of(model: Multitype) -> dict[str, Real]:
    """Every number that a fit can estimate, under its dotted name. A factor that was left out is 1."""
    types, mixing = model.types, model.mixing or {}
    values = {"beta": model.beta, "shape": model.shape, "community": model.community}
    if model.scaling != "N-1":
        values["scaling"] = EXPONENTS[model.scaling] if isinstance(model.scaling, str) else model.scaling
    for name, factors in (("susceptibility", model.susceptibility), ("infectivity", model.infectivity)):
        values |= {f"{name}.{each}": (factors or {}).get(each, 1) for each in types}
    return values | {f"mixing.{i}.{j}": mixing.get(i, {}).get(j, 1) for i in types for j in types}


def household_of(model: Multitype, susceptible: Counts, infected: Counts) -> Household:
    """What the solver needs for a household of these people, with the model's parameters."""
    shape = None if model.shape == math.inf else as_typed(model.shape)
    divisor, exponent = model._divisor(sum(susceptible) + sum(infected))
    return Household(susceptible, infected, model._rates, divisor, exponent, shape, as_typed(model.community))


def with_types(model: Multitype, types: Sequence[str]) -> Multitype:
    """The same model, which also knows these types and has nobody of those that are new."""
    if not (new := [name for name in types if name not in model.types]):
        return model
    susceptible = _by_type(model.susceptible) | dict.fromkeys(new, 0)
    return model.replace(susceptible=susceptible, infected=_by_type(model.infected))


def check_numbers(model: Multitype, what: str) -> None:
    if any(map(checks.is_symbolic, parameters_of(model).values())):
        raise checks.needs_numbers(what)

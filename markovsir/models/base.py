"""The questions, written once for all models."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NoReturn, Self, TypeVar, Unpack, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Numbers
from markovsir.chains import matrices
from markovsir.chains.chain import Chain, TransitionsOf
from markovsir.chains.clock import Clock
from markovsir.chains.matrices import Matrix
from markovsir.chains.quantities import Quantity
from markovsir.chains.states import States
from markovsir.descriptions import compartment_diagram, state_diagram
from markovsir.descriptions.equations import Equations
from markovsir.descriptions.labelled import labelled
from markovsir.epidemic import end_checks, words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel, NoSuchQuestion, warn
from markovsir.expressions.pieces import TIME
from markovsir.jobs.budget import Budget, Limits, Options
from markovsir.jobs.public_calls import keyword_advice
from markovsir.models import parameters, time_laws
from markovsir.models.specification import Specification
from markovsir.numbers.arithmetic import Arithmetic
from markovsir.results.counts import CountLaw
from markovsir.results.runs import Runs
from markovsir.results.steps import StepLaw
from markovsir.results.times import TimeLaw
from markovsir.results.transient import Transient
from markovsir.simulation.record import Simulator
from markovsir.solvers.problems import (
    Absorption,
    Evolution,
    FirstPassage,
    Integral,
    Maximum,
    PassageTimes,
    PeakTime,
    Problem,
)
from markovsir.solvers.reductions.transitions import ConditionedTransitions
from markovsir.solvers.select import solve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OTHER_MODELS_QUESTIONS = {
    "generator": "its time is discrete, so it has probabilities and no rates. Ask for transition_matrix().",
    "embedded": "its time is discrete. Ask for transition_matrix().",
    "transition_matrix": "its time is continuous. Ask for generator(), or for the jump chain, embedded().",
    "deterministic": "it is not defined by rates, so it has no ODE. Ask for the mean course, transient(times).",
    "on_graph": "it has no rate for a pair. For steps on a graph, write ms.SIR(…).on_graph(graph).stepped(dt).",
    "stepped": "its time is discrete already. For another length of step, use replace(dt=…).",
    "node_probabilities": "it has no nodes. Put it on a graph first, with on_graph(graph).",
    "quasi_stationary": "its chain never returns to a state, so it settles nowhere. Ask for transient(times).",
    **dict.fromkeys(
        ("r0", "R0"), "the basic reproduction number comes from the ODE. Ask for deterministic().r0."
    ),
}


L = TypeVar("L", TimeLaw, StepLaw)


@dataclass(frozen=True, repr=False)
class Model(Specification, Generic[L]):
    """The base class of all models, with the questions that they answer.

    Make one of `SIR`, `SEIR`, `SI`, `SIS`, `Compartmental`, `ReedFrost`, `Greenwood`, `TuckwellWilliams` or
    `SteppedSIR`. Then ask it for the distribution of its `final_size()`, its `peak()`, its `duration()`, the
    `time_to(I=50)` or the state at given times, `transient(times)`. These answers come from solving the
    Markov chain. Only `simulate(runs)` uses random numbers.

    A model cannot be changed, and `replace` gives a changed copy. This class is for annotations and
    `isinstance`, and is not meant to be subclassed outside the package.

    Attributes
    ----------
    population : int
        The number of people. The other arguments of the constructor are attributes too.
    states : sequence of tuple of int
        The states of the Markov chain.

    Examples
    --------
    >>> import markovsir as ms
    >>> model = ms.SIR(3, beta=2)
    >>> isinstance(model, ms.Model)
    True
    >>> model.final_size(exact=True).pmf(3)  # The probability that everybody is infected.
    Fraction(64, 175)
    """

    #: The bytes of memory that a simulator needs per person.
    _bytes_to_simulate_each: ClassVar[int] = 0

    @abstractmethod
    def _simulator(self) -> Simulator: ...

    def _check_final_size(self, budget: Budget) -> None:
        """Refuse a final size where there is none."""

    def _check_ends(self, budget: Budget, what: str = "duration", *, from_every_state: bool = False) -> None:
        """Refuse a duration, or something else that needs an end, if the epidemic can go on for ever."""

    def _check_question(self, budget: Budget) -> None:
        """Refuse every question, if the model turns out not to exist."""

    @property
    def _root(self) -> "Model[L]":
        """The model that a derived one is made from, in the end."""
        return self

    if not TYPE_CHECKING:  # A type checker would take this to allow any attribute.

        def __getattr__(self, name: str) -> NoReturn:
            if name not in _OTHER_MODELS_QUESTIONS:
                raise AttributeError(
                    f"{type(self).__name__!r} object has no attribute {name!r}", name=name, obj=self
                )
            raise NoSuchQuestion(f"{type(self).__name__} has no {name}(): {_OTHER_MODELS_QUESTIONS[name]}")

    def replace(self, /, **changes: Any) -> Self:
        """Make a copy of the model with some arguments changed.

        Parameters
        ----------
        **changes
            New values for arguments of the model's constructor, such as `beta=3`, or for entries of a table, such as
            `**{"beta[10]": 0.5}`.

        Returns
        -------
        Model
            A model of the same class. The original stays as it is.

        Examples
        --------
        >>> import markovsir as ms
        >>> model = ms.SIR(100, beta=2)
        >>> model.replace(beta=3).beta, model.beta
        (3, 2)
        """
        changes = parameters.with_entries(self._parameters, changes)
        known = [each.name for each in self._fields()]
        for name in changes:
            checks.choice(f"a parameter of {type(self).__name__}", name, known, keyword_advice)
        return dataclasses.replace(self, **changes)

    @property
    def states(self) -> States:
        """The states of the chain, as a sequence of tuples of counts, in the order of the matrices' rows.

        `states.names` names the coordinates, and `states.index(state)` gives the row of a state.
        """
        return self._chain.states

    def final_size(self, of: str | None = None, **options: Unpack[Options]) -> CountLaw:
        """The distribution of the number of people ever infected, including those infected at the start.

        Parameters
        ----------
        of : str, optional
            Another quantity that is a whole number, such as "new(H)" for all who ever enter H. The distribution
            is then that of its value once it can change no more.
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        CountLaw
            The probability of each final size from 0 upwards.

        Raises
        ------
        InvalidModel
            Without `of`, if people can become susceptible again, as in `SIS`, or if infection can restart from
            none at any time, however late. With `of`, if the quantity can go on changing for ever.
        TooLarge
            If the solve would exceed `max_memory` or `max_minutes`.

        Examples
        --------
        >>> import markovsir as ms
        >>> size = ms.SIR(20, beta=2).final_size()
        >>> round(size.mean(), 3)
        8.118
        >>> round(size.sf(10), 3)  # The probability of more than 10 cases.
        0.403
        """
        asked = self._last_value(of) if options.get("method") else (None, None)
        return self._final_size(of, self._budget(options, asked[1], asked[0]))

    def peak(self, of: str = "I", **options: Unpack[Options]) -> CountLaw:
        """The distribution of the largest number of people that a compartment holds at any time.

        Parameters
        ----------
        of : str, default "I"
            A compartment, or a quantity that is a whole number, such as "E + I". If a compartment has stages, the
            peak is that of their total.
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        CountLaw
            The probability of each peak from 0 upwards.

        Raises
        ------
        TooLarge
            If the solve would exceed `max_memory` or `max_minutes`.

        Examples
        --------
        >>> import markovsir as ms
        >>> peak = ms.SIR(20, beta=2).peak()
        >>> round(peak.sf(8), 3)  # The probability that more than 8 are infected at once.
        0.149
        """
        chain, quantity = words.quantity(self._epidemic, of)
        budget = self._asked(options, problem := Maximum(quantity, self.population + 1), chain)
        if of not in self._epidemic.totals:
            quantity.counts(chain.start_states)
            end_checks.check_settles(self._epidemic, chain, quantity, budget)
        support = partial(chain.peak_bounds, problem.quantity, budget)
        return CountLaw(self, f"peak of {of}", budget.arithmetic, solve(chain, problem, budget), support)

    def duration(self, **options: Unpack[Options]) -> L:
        """The distribution of the time until the epidemic is over.

        The epidemic is over when nobody is infected, not even latently. In a model without recovery, such as
        `SI`, it is over when nobody is susceptible. The unit of time is that of the rates. For `ReedFrost`
        and `Greenwood` it is a generation, and for `TuckwellWilliams` a day.

        Parameters
        ----------
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        TimeLaw or StepLaw
            A `TimeLaw` in continuous time, and a `StepLaw` in discrete time. It is solved when it is first
            used.

        Raises
        ------
        InvalidModel
            If the epidemic can go on for ever, as in `SIR` with gamma=0.

        Examples
        --------
        >>> import markovsir as ms
        >>> duration = ms.SIR(20, beta=2).duration()
        >>> round(duration.mean(), 3)
        2.85
        >>> round(duration.cdf(5), 3)  # The probability that it is over by t = 5.
        0.756
        """
        problem = FirstPassage(self._epidemic.over, is_certain=True)
        budget = self._asked(options, problem)
        self._check_ends(budget)
        return self._time_law("duration", self._chain, problem, budget, methodcaller("duration", **options))

    def time_to(self, condition: str | None = None, /, **goal_and_options: Any) -> L:
        """The distribution of the time until a condition first holds.

        It may never hold, so the distribution is conditional on its doing so. The result's `probability` is the
        probability of that. A condition that holds at the start takes the time 0.

        Parameters
        ----------
        condition : str, optional
            Such as "S <= 25 or I >= 10". It may use the compartments, the parameters, `N`, `cases` and
            `new(…)`.
        **goal_and_options
            In place of a condition, one compartment with a count: `I=50` is short for "I >= 50". Also any
            options, such as `exact=True`. See `Options` for all of them.

        Returns
        -------
        TimeLaw or StepLaw
            A `TimeLaw` in continuous time, and a `StepLaw` in discrete time. It is solved when it is first
            used.

        Examples
        --------
        >>> import markovsir as ms
        >>> wait = ms.SIR(20, beta=2).time_to(I=5)
        >>> round(wait.probability, 3)  # The probability that 5 are ever infected at once.
        0.432
        >>> round(wait.mean(), 3)  # The mean time until then, in the outbreaks that get so far.
        1.316
        >>> round(ms.SIR(50, beta=2).time_to("S <= 25").mean(), 3)
        3.191
        """
        self._check_chain()
        epidemic: Epidemic[Chain] = self._epidemic
        ask = methodcaller("time_to", condition, **goal_and_options)
        if "condition" in goal_and_options.keys() - epidemic.totals:
            raise InvalidModel("time_to takes a condition by position, as in time_to('I >= 10').")
        for name in goal_and_options:
            checks.choice("a compartment or option", name, [*epidemic.totals, *Options.__annotations__])
        named = [name for name in epidemic.totals if name in goal_and_options]
        if (given := len(named) + (condition is not None)) != 1:
            raise InvalidModel(
                f"time_to needs one compartment and a count, as in time_to(I=50), or one condition, as in "
                f"time_to('S <= 25'); it got {given}."
            )
        if named:
            least = checks.count(name := named[0], goal_and_options.pop(name))
            chain, target, condition = self._chain, epidemic.totals[name].at_least(least), f"{name} ≥ {least}"
            _warn_if_passed(epidemic, name, least)
        else:
            chain, target = words.condition(epidemic, condition, time=None if self._clock else TIME)
        problem = FirstPassage(target, is_certain=False)
        budget = self._asked(cast(Options, goal_and_options), problem, chain)
        return self._time_law(f"time until {condition}", chain, problem, budget, ask)

    def peak_time(self, of: str = "I", **options: Unpack[Options]) -> L:
        """The distribution of the time at which the peak is first reached.

        The time is 0 in an outbreak that never gets above its start. In continuous time, `cdf(0)` is the
        probability of that, and `pdf` is the density of the other outbreaks.

        Parameters
        ----------
        of : str, default "I"
            A compartment, or a quantity that is a whole number, such as "E + I".
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        TimeLaw or StepLaw
            A `TimeLaw` in continuous time, and a `StepLaw` in discrete time. It is solved when it is first
            used.

        Examples
        --------
        >>> import markovsir as ms
        >>> model = ms.SIR(50, beta=2)
        >>> round(model.peak_time().mean(), 3), round(model.given("cases > 10").peak_time().mean(), 3)
        (1.501, 2.927)
        """
        chain, quantity = words.quantity(self._epidemic, of)
        budget = self._asked(options, problem := PeakTime(quantity), chain)
        end_checks.check_settles(self._epidemic, chain, quantity, budget)
        ask = methodcaller("peak_time", of, **options)
        return self._time_law(f"time of the peak of {of}", chain, problem, budget, ask)

    def total(self, of: str, **options: Unpack[Options]) -> L:
        """The distribution of the integral of a quantity over time, such as the days spent in bed or a cost.

        It accrues for as long as it can, also after the last infection. In discrete time it is the sum over the
        steps of the quantity times the length of a step. The result is used like the distribution of a time. In
        continuous time, `cdf(0)` is the probability that nothing accrues, and `pdf` is the density of the rest.

        Parameters
        ----------
        of : str
            A compartment, or a quantity that is never negative, such as "H" or "500*H + 2000*max(H - 4, 0)".
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        TimeLaw or StepLaw
            A `TimeLaw` in continuous time, and a `StepLaw` in discrete time. It is solved when it is first
            used.

        Raises
        ------
        InvalidModel
            If the quantity can be negative, or can stay above 0 for ever, as S and R do.

        Examples
        --------
        >>> import markovsir as ms
        >>> days_ill = ms.SIR(50, beta=2).total("I")
        >>> round(days_ill.mean(), 3), round(days_ill.cdf(20), 3)
        (19.067, 0.569)
        """
        is_continuous = self._clock is None
        chain, quantity = words.quantity(
            self._epidemic, of, symbols=is_continuous, time=TIME if is_continuous else None
        )
        quantity, unit = time_laws.in_units(quantity, chain) if self._clock else (quantity, Fraction(1))
        budget = self._asked(options, problem := Integral(quantity), chain)
        end_checks.check_settles(self._epidemic, chain, quantity, budget)
        return self._time_law(
            f"total of {of}", chain, problem, budget, methodcaller("total", of, **options), unit
        )

    def given(self, condition: str, /) -> "Model[L]":
        """The model of the outbreaks that meet a condition when they are over, and of no others.

        Parameters
        ----------
        condition : str
            Such as "cases > 10". It may use the compartments, the parameters, `N`, `cases` and `new(…)`.

        Returns
        -------
        Model
            It answers every question, and its `probability` is that of the condition. After a second `given`, it is
            that of both conditions in the original model.

        Raises
        ------
        InvalidModel
            If no outbreak meets the condition, or if an outbreak may never be over. For a large model this is
            raised by the first question.

        Examples
        --------
        >>> import markovsir as ms
        >>> large = ms.SIR(50, beta=2).given("cases > 10")
        >>> round(large.probability, 3), round(large.duration().mean(), 3)
        (0.478, 7.744)
        """
        from markovsir.models.derived.given import GivenModel

        if isinstance(self, GivenModel):
            words.parsed(self._epidemic, condition, is_condition=True)
            return GivenModel(self.model, f"({self.condition}) and ({condition})")
        return GivenModel(self, condition)

    def starting_from(self, start: Any, /) -> "Model[L]":
        """The same model from a random start.

        Parameters
        ----------
        start : pandas.DataFrame or Transient
            A table has a column for each compartment and one for `probability`. If just one compartment is left
            out, it holds the rest of the population. `cases` then starts at the number infected.

            A `Transient` must be at one time, and may be that of another model with the same compartments. Times
            are counted from then on. `cases` goes on, while `new(…)`, the peak and totals start afresh.

        Returns
        -------
        Model
            It answers every question.

        Examples
        --------
        >>> import markovsir as ms
        >>> import pandas as pd
        >>> model = ms.SIR(20, beta=2)
        >>> unsure = model.starting_from(pd.DataFrame({"S": [19, 17], "I": [1, 3], "probability": [0.5, 0.5]}))
        >>> round(unsure.final_size().mean(), 3)
        10.977
        >>> later = model.starting_from(model.transient(2))
        >>> round(later.final_size().mean(), 3), round(model.final_size().mean(), 3)
        (8.118, 8.118)
        """
        from markovsir.models.derived.given import GivenModel
        from markovsir.models.derived.started import StartedModel

        if isinstance(self, GivenModel):
            raise InvalidModel("The start comes before the condition: write model.starting_from(…).given(…).")
        return StartedModel(self._root, start)

    def transient(self, times: Any, **options: Unpack[Options]) -> Transient:
        """The distribution of the state at one time, or at each of several times.

        Parameters
        ----------
        times : float or sequence of float
            Times from 0 up, in any order. `math.inf` gives the state in the long run. In discrete time, a
            time between two steps gives the state after the earlier step.
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        Transient
            The mean, the spread and the distribution of each compartment, and the probability of each state.

        Raises
        ------
        TooLarge
            If the solve would exceed `max_memory` or `max_minutes`.

        Examples
        --------
        >>> import markovsir as ms
        >>> model = ms.SIR(20, beta=2)
        >>> model.transient([1, 2, 3]).mean("I").round(3)
        array([1.901, 2.077, 1.564])
        >>> round(model.transient(2).probability(I=0), 3)
        0.506
        """
        return self._transient(self._epidemic, times, options)

    def _transient(self, epidemic: Epidemic[Chain], times: Any, options: Options) -> Transient:
        self._check_chain()
        is_continuous = self._clock is None
        budget = self._budget(
            options, Evolution(np.zeros(1)), in_symbols=is_continuous and checks.has_symbols(times)
        )
        self._check_question(budget)
        at = time_laws.typed_times(times, budget.arithmetic) if is_continuous else checks.times(times)
        return Transient(self, epidemic, at, self._clock, budget)

    def duration_system(self, **options: Unpack[Options]) -> tuple[Matrix, Matrix]:
        """The linear system Dτ = d whose solution τ is `expected_durations()`.

        In continuous time, a row of D is that of the generator, and its entry of d is -1. In discrete time,
        the row is that of P - I, where P is the transition matrix, and the entry is minus the length of a
        step. For a state that is absorbing or in which the epidemic is over, the row is that of the
        identity and the entry is 0.

        Parameters
        ----------
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        D : scipy.sparse.csr_array, shape (n, n)
            Rows and columns are the n `states`, in their order.
        d : numpy.ndarray, shape (n,)
            The right-hand side. With fractions, digits or symbols, both D and d are SymPy matrices.

        Examples
        --------
        >>> import markovsir as ms
        >>> model = ms.SIR(2, beta=2)
        >>> matrix, constants = model.duration_system()
        >>> bool(abs(matrix @ model.expected_durations() - constants).max() < 1e-12)
        True
        """
        transitions, budget = self._for_matrix(options)
        self._check_chain()
        self._check_ends(budget, from_every_state=True)
        return matrices.duration_system(self._chain, transitions, self._epidemic.at_rest, budget, self._step)

    def expected_durations(self, **options: Unpack[Options]) -> Numbers:
        """The mean time until the epidemic is over, starting from each state.

        Parameters
        ----------
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        numpy.ndarray, shape (n,)
            One mean for each of the n `states`, in their order and in the model's unit of time. It is 0 for a
            state that is absorbing or in which the epidemic is over.

        Examples
        --------
        >>> import markovsir as ms
        >>> model = ms.SIR(3, beta=2)
        >>> model.expected_durations(exact=True)[model.states.index((2, 1))]  # From S=2 and I=1.
        Fraction(751, 525)
        """
        problem = PassageTimes(self._epidemic.at_rest)
        budget = self._asked(options, problem)
        self._check_ends(budget, from_every_state=True)
        held = solve(self._chain, problem, budget)
        return budget.arithmetic.all_shown(
            held if self._step == 1 else held * budget.arithmetic.held(self._step)
        )

    def equations(self) -> Equations:
        """The model's reactions, its forward equation and its ODE. A notebook shows them typeset.

        Returns
        -------
        Equations
            With `reactions`, `forward` and `ode` in SymPy, and `latex()`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(100, beta=2).equations().reactions
        {'S -> I': I*S*beta/N, 'I -> R': I*gamma}
        """
        from markovsir.models.descriptions import described

        return Equations(self, described(self))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the compartments, with an arrow for each reaction and its rate.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure of the right size is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. `ax.figure.savefig(path)` saves the plot.

        Examples
        --------
        >>> import markovsir as ms
        >>> ax = ms.SEIR(100, beta=2, sigma=0.5).plot()
        """
        from markovsir.models.descriptions import described

        return compartment_diagram.plot(described(self), ax)

    def plot_states(self, ax: "Axes | None" = None, *, depth: int | None = None) -> "Axes":
        """Draw the states that a small chain can reach, with an arrow for each transition.

        An arrow gives the rate, or in discrete time the probability.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure of the right size is made.
        depth : int, optional
            Draw only the states that so many transitions lead to from the start. By default all are drawn.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. `ax.figure.savefig(path)` saves the plot.

        Raises
        ------
        InvalidModel
            If there are more than 70 states or 200 transitions to draw, or if they change in time.

        Examples
        --------
        >>> import markovsir as ms
        >>> ax = ms.SIR(4, beta=2).plot_states()
        >>> ax = ms.SIR(1000, beta=2).plot_states(depth=3)
        """
        from markovsir.models.descriptions import state_names

        self._check_chain()
        transitions, budget = self._for_matrix({})
        most = np.inf if depth is None else checks.count("depth", depth, least=1)
        found = state_diagram.reached(self._epidemic, transitions, budget.arithmetic, most)
        return state_diagram.plot(self._epidemic, state_names(self), found, ax)

    def labelled(self, matrix: Any, /) -> Any:
        """One of the model's matrices or vectors as a table, with the states as its labels.

        Parameters
        ----------
        matrix : matrix or vector
            With a row for each of `states`, such as `generator()` or `expected_durations()`.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            Its `.loc[before, after]` is the entry for two states. A vector gives a Series.

        Examples
        --------
        >>> import markovsir as ms
        >>> model = ms.SIR(2, beta=3)
        >>> model.labelled(model.generator(exact=True)).loc[(1, 1), (0, 2)]
        3/2
        """
        from markovsir.models.descriptions import coordinates

        return labelled(self.states, coordinates(self), matrix)

    def simulate(
        self, runs: int, *, rng: Any = None, times: Any = None, events: bool = False, **limits: Unpack[Limits]
    ) -> Runs:
        """Simulate random outbreaks, for example to cross-check an exact answer.

        Parameters
        ----------
        runs : int
            The number of independent outbreaks.
        rng : int or numpy.random.Generator, optional
            The seed. It gives the same runs on any number of cores. By default each call gives new runs.
        times : float or sequence of float, optional
            Record the compartments at these times, in the result's `paths`.
        events : bool, default False
            Record the compartments at the start and after every event or step. With this, `times` can only
            be one number, at which the log stops.
        **limits
            `progress`, `max_memory` and `max_minutes`. See `Options`.

        Returns
        -------
        Runs
            The final size, the duration and the peak of each run, and the `paths` if any were recorded. Its
            methods, such as `total("I")` and `time_to("I >= 5")`, give any other quantity of each run.

        Raises
        ------
        TooLarge
            If the runs would exceed a limit, or if a run does not end, as may happen in `SIS`. With `times`,
            the runs are then cut off at the last time instead. Also if the condition of a model made by `given`
            is too rare, since the runs that do not meet it are simulated and thrown away.

        Examples
        --------
        >>> import markovsir as ms
        >>> model = ms.SIR(20, beta=2)
        >>> runs = model.simulate(1000, rng=1, times=[1, 2])
        >>> bool(abs(runs.final_size.mean() - model.final_size().mean()) < 1)
        True
        >>> runs.paths.shape  # A row for each run and time.
        (2000, 5)
        """
        from markovsir.models.simulating import simulate

        return simulate(self, runs, rng, times, events, limits)

    def _last_value(self, of: str | None) -> tuple[Chain, Absorption]:
        epidemic = self._epidemic
        if of is not None:
            chain, quantity = words.quantity(epidemic, of)
        elif (chain := epidemic.chain).is_plain and epidemic.tells_cases:
            quantity = epidemic.cases
        else:
            chain, cases = words.counter(epidemic, chain, words.CASES)
            quantity = Quantity.from_expression(cases, words.CASES, len(chain.start))
        return chain, Absorption(quantity, self.population + 1, "The final size")

    def _final_size(self, of: str | None, budget: Budget) -> CountLaw:
        chain, problem = self._last_value(of)
        self._check_question(budget)
        if of is None:
            self._check_final_size(budget)
        else:
            end_checks.check_settles(self._epidemic, chain, problem.quantity, budget)
        name, support = f"final {of or 'size'}", partial(chain.end_bounds, problem.quantity, budget)
        masses = solve(chain, problem, budget)
        if not budget.arithmetic.is_numeric:  # A formula is 0 only for what cannot happen.
            least, most = np.flatnonzero(masses.probabilities)[[0, -1]].tolist()
            return CountLaw(self, name, budget.arithmetic, masses, (least, most))
        return CountLaw(self, name, budget.arithmetic, masses, support)

    def _time_law(
        self,
        name: str,
        chain: Chain,
        problem: Problem[Any],
        budget: Budget,
        ask: Callable[[Any], L] | None,
        unit: Fraction = Fraction(1),
    ) -> L:
        """The distribution of a time, which is solved only when it is used. In discrete time it counts `unit` steps.

        `ask` puts the same question to another model, so that a refusal can suggest a population that fits.
        """
        again = partial(self._in_arithmetic, name, chain, problem, budget, unit)
        clock = self._clock and Clock(self._clock.step * unit)
        law = time_laws.law_of(self, name, chain, problem, budget, clock, again)
        law._question = ask if self._resizing else None
        return cast(L, law)

    def _asked(self, options: Options, problem: Problem[Any], chain: Chain | None = None) -> Budget:
        """The budget for a question that needs the Markov chain."""
        budget = self._budget(options, problem, chain)
        self._check_chain()
        self._check_question(budget)
        return budget

    def _for_matrix(self, options: Options) -> tuple[TransitionsOf, Budget]:
        self._check_question(budget := self._budget(options))
        return ConditionedTransitions(self._chain, budget), budget

    def _check_chain(self) -> None:
        """Refuse a question that needs a Markov chain, if the model has none."""

    def _in_arithmetic(
        self,
        name: str,
        chain: Chain,
        problem: Problem[Any],
        budget: Budget,
        unit: Fraction,
        arithmetic: Arithmetic | None,
    ) -> L:
        """The same distribution of a time in another arithmetic. None asks for symbols."""
        arithmetic = arithmetic or self._symbolic()
        self._check_arithmetic(arithmetic)
        budget = dataclasses.replace(budget, arithmetic=arithmetic, method=None)
        return self._time_law(name, chain, problem, budget, None, unit)


def _warn_if_passed(epidemic: Epidemic[Chain], name: str, least: int) -> None:
    """Somebody who asks for fewer than there are at the start probably means a fall."""
    if (start := int(epidemic.count(name, epidemic.chain.start_states).min())) > least or not least:
        ending = "For the time until nobody is infected, ask for duration(). " * (name == "I" and not least)
        warn(
            f"The goal is at least {least} in {name}, which starts at {start}, so the time is 0. {ending}"
            f"For the time until {name} has fallen so far, ask for time_to('{name} <= {least}')."
        )

"""The likelihood of data, as a number or as a function of the parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Unpack, cast

from markovsir import checks
from markovsir.checks import in_words
from markovsir.errors import InvalidData, InvalidModel
from markovsir.files.headings import Columns
from markovsir.files.runs import RunSource
from markovsir.files.tables import Source
from markovsir.inference.counts import Counts
from markovsir.inference.event_times import EventTimes, are_times_of_one_kind
from markovsir.inference.events import EventLog
from markovsir.inference.fitted_models import (
    AnyModel,
    Observed,
    Subject,
    adjustable,
    check_in_floats,
    model_of,
    name_of,
)
from markovsir.inference.hidden_states import HiddenStates
from markovsir.inference.household_chains import Chains
from markovsir.inference.households import Households
from markovsir.inference.observed_counts import ObservedCounts
from markovsir.inference.observed_data import ObservedData
from markovsir.inference.typed_households import TypedHouseholds
from markovsir.jobs.budget import Budget, Limits
from markovsir.jobs.public_calls import public_on_data
from markovsir.models.base import Model
from markovsir.models.derived.derivation import taken_apart
from markovsir.models.interface import described
from markovsir.models.multitype import Multitype
from markovsir.observations import Observation
from markovsir.observations.observation import as_observation
from markovsir.solvers.protocol import REFERENCE
from markovsir.solvers.solutions import Accuracy

#: The kinds of data other than households, which alone can be ascertained.
_KINDS: dict[str, type[Counts | EventLog | Chains]] = {"counts": Counts, "events": EventLog, "chains": Chains}


class LikelihoodOptions(Limits, total=False):
    #: "reference" for the plain solvers, which only add and multiply positive numbers.
    method: str | None
    #: Where the state is hidden, the bound on the error of the log-likelihood that is dropped. By default it is 5e-7.
    tol: float | None


class Likelihood:
    """The log-likelihood as a function of the parameters, for a sampler or an optimiser.

    The data are read and checked once. Give exactly one of `counts`, `events`, `households` and `chains`, as
    a DataFrame, a dict of columns or the path of a file. Then call the object with parameters by name. It can
    be pickled, and called from several threads at once.

    Parameters
    ----------
    model : Model or Multitype
        The model. It gives the values of the parameters that a call leaves out.
    counts : table, optional
        The numbers in the compartments at times that were chosen beforehand. The columns are `time`, enough
        compartments to determine the state (such as `S` and `I`), and `run` if there are several outbreaks.
        The first row of each run is taken as given.
    events : table, optional
        The same columns, with a row after every event, for a model in continuous time. Times may be rounded
        and tied. Or only the times of one kind of event, as in `{"I -> R": days}`.
    households : table, optional
        Final sizes. The columns are `susceptible` and `infected` at the start, the further `cases`, and
        optionally the number of such `households`. Without the first two, every household is like the model.
        For a `Multitype` each type has its own, such as `susceptible_child`, `infected_child` and `cases_child`.
        For a `Compartmental` the start is in columns that are named after its compartments.
    chains : table, optional
        Cases by generation, for `ReedFrost`, `Greenwood` or `TuckwellWilliams`. The columns are `chain`, such
        as "1-2-1", and optionally `susceptible` and `households`.
    observe : Observation or dict, optional
        How the columns of `counts` arise from the state, which they then need not determine. The model's own start
        holds at the observation's `t0`. Beside `time` and the observed columns, the table may have `run`, and each
        run's `population` and `t0`.
    until : number or date, optional
        With the times of one kind of event, the end of the watch, on the clock of the data. By default it is the last
        event. `math.inf` says that there were no more.
    ascertained : bool, default False
        Whether `households` with no initial case are in the table only because they had a case. The probability
        of each is then conditional on that.
    columns : list or dict, optional
        Names for columns whose headings are missing or not recognised. A list names every column in order, as
        in ["time", "S", "I"]. A dict maps some headings to names, as in {"ill": "I"}. None leaves a column
        out.
    **options
        `max_minutes`, `max_memory`, `progress`, and `method="reference"` for the plain solvers; see
        `Options`.

    Attributes
    ----------
    model : Model or Multitype
        The model that was given. A `Multitype` gains the types that only the table has, with 0 people.
    observation : Observation or None
        The observation that was given.

    Examples
    --------
    >>> import markovsir as ms
    >>> likelihood = ms.Likelihood(ms.ReedFrost(3, p=0.5), chains={"chain": ["1", "1-1", "1-2"]})
    >>> [round(likelihood(p=p), 3) for p in (0.2, 0.4, 0.6)]
    [-5.028, -4.099, -4.504]
    """

    @public_on_data
    def __init__(
        self,
        model: AnyModel,
        *,
        counts: "RunSource | None" = None,
        events: "RunSource | None" = None,
        households: "RunSource | None" = None,
        chains: "Source | None" = None,
        observe: Observation | dict[str, str] | None = None,
        until: Any = None,
        ascertained: bool = False,
        columns: Columns = None,
        **options: Unpack[LikelihoodOptions],
    ) -> None:
        check_in_floats(model, "A likelihood")
        self.model: Any = model
        self._budget = Budget.of(options, [REFERENCE], LikelihoodOptions)
        sources = {"counts": counts, "events": events, "households": households, "chains": chains}
        given = {kind: source for kind, source in sources.items() if source is not None}
        if len(given) != 1:
            got = f"{in_words(list(given))} were" if given else "none was"
            raise InvalidData(f"Give one of counts=, events=, households= and chains=; {got} given.")
        ((self._kind, source),) = given.items()
        self._data: ObservedData
        if checks.flag("ascertained", ascertained) and households is None:
            raise InvalidModel(
                f"ascertained=True is for households=. The start of {self._kind} is taken as given already."
            )
        if observe is not None and (counts is None or isinstance(model, Multitype)):
            raise InvalidModel(
                f"observe= says how the columns of counts= arise from a model in time. It cannot go with "
                f"{self._kind}= of {name_of(model)}."
            )
        if until is not None and not are_times_of_one_kind(events):
            raise InvalidModel("until= is for the times of one kind of event, as in events={'I -> R': days}.")
        #: The observation that was given, or None.
        self.observation = None if observe is None else as_observation(observe)
        if isinstance(model, Multitype):
            if households is None:
                raise InvalidModel(
                    f"Multitype has only final sizes, so it is fitted to households=, not to {self._kind}=. For "
                    "data in time, declare the types as compartments of a Compartmental."
                )
            self._data = typed = TypedHouseholds(model, source, columns, ascertained)
            self.model = typed.model
        elif self.observation:
            self._data = ObservedCounts(Observed(model, self.observation), source, columns)
        elif are_times_of_one_kind(events):
            self._data = EventTimes(model, cast(Mapping[str, Any], source), columns, until)
        elif households is not None:
            self._data = Households(model, source, columns, ascertained)
        else:
            self._data = _KINDS[self._kind](model, source, columns)
        if not isinstance(self._data, HiddenStates):
            self._budget = dataclasses.replace(self._budget, tol=None)

    @public_on_data
    def __call__(self, /, **parameters: Any) -> float:
        """The log-likelihood with some parameters changed.

        Parameters
        ----------
        **parameters : float
            Parameters of the model and of the observation, by name. The others keep the model's values. A factor of a
            `Multitype` has a dotted name, as in `**{"susceptibility.child": 0.5}`.

        Returns
        -------
        float
            The natural logarithm of the likelihood, or -inf if these parameters rule the data out.

        Raises
        ------
        InvalidModel
            If the model refuses a value, such as a negative rate. So a sampler should apply its prior first.
        InvalidData
            If the model cannot produce the data with any parameters.

        Examples
        --------
        >>> import markovsir as ms
        >>> log = {"time": [0, 0.4, 0.9, 2.1], "S": [2, 1, 1, 1], "I": [1, 2, 1, 0]}
        >>> likelihood = ms.Likelihood(ms.SIR(3, beta=1), events=log)
        >>> round(likelihood(beta=2, gamma=0.5), 4)
        -3.7055
        """
        return self._data.loglik(self._model_with(parameters), self._budget)

    @public_on_data
    def accuracy(self, /, **parameters: Any) -> Accuracy:
        """The solver and a bound on the error of the log-likelihood, for data that hide the state.

        Parameters
        ----------
        **parameters : float
            Parameters to change, as in a call.

        Returns
        -------
        Accuracy
            Its `error_bound` is for the log-likelihood. It is an estimate, and not `certified`, with smooth rates in
            time, and where the data are too many or too unlikely for floats to hold a proof.

        Examples
        --------
        >>> import markovsir as ms
        >>> data = {"time": [1, 2, 3], "ill": [2, 5, 3]}
        >>> accuracy = ms.Likelihood(ms.SIR(20, beta=2), counts=data, observe={"ill": "poisson(I)"}).accuracy()
        >>> accuracy.error_bound < 1e-6, accuracy.certified
        (True, True)
        """
        return self._data.accuracy(self._model_with(parameters), self._budget)

    def __repr__(self) -> str:
        model = described(self.model, self._data.unused_fields(self.model))
        return f"<log-likelihood of {model}; {self._kind}: {self._data.table.source}>"

    @property
    def _subject(self) -> Subject:
        return Observed(self.model, self.observation) if self.observation else cast(AnyModel, self.model)

    def _model_with(self, parameters: dict[str, Any]) -> Subject:
        subject = self._subject
        if not parameters:
            return subject
        for name in parameters:
            checks.choice("A parameter of the likelihood", name, adjustable(subject))
        subject = subject.replace(**parameters)
        check_in_floats(model_of(subject), "A likelihood")
        return subject

    def _forecast(self, subject: Subject, run: Any) -> Model[Any]:
        if condition := taken_apart(model_of(subject))[1].condition:
            raise InvalidModel(
                f"A forecast is made from the model without its condition. Then add that, as in "
                f"ms.forecast(model, ...).given({condition!r})."
            )
        model, start = self._data.last_state(subject, self._budget, run)
        return cast(Model[Any], model.starting_from(start))


@public_on_data
def loglik(
    model: AnyModel,
    *,
    counts: "RunSource | None" = None,
    events: "RunSource | None" = None,
    households: "RunSource | None" = None,
    chains: "Source | None" = None,
    observe: Observation | dict[str, str] | None = None,
    until: Any = None,
    ascertained: bool = False,
    columns: Columns = None,
    **options: Unpack[LikelihoodOptions],
) -> float:
    """The exact log-likelihood of outbreak data under a model.

    Give exactly one of `counts`, `events`, `households` and `chains`. Each may be a DataFrame, a dict of
    columns or the path of a file.

    Parameters
    ----------
    model : Model or Multitype
        The model, with numbers for its parameters.
    counts : table, optional
        The numbers in the compartments at times that were chosen beforehand. The columns are `time`, enough
        compartments to determine the state (such as `S` and `I`), and `run` if there are several outbreaks.
        The first row of each run is taken as given.
    events : table, optional
        The same columns, with a row after every event, for a model in continuous time. Times may be rounded
        and tied. Or only the times of one kind of event, as in `{"I -> R": days}`.
    households : table, optional
        Final sizes. The columns are `susceptible` and `infected` at the start, the further `cases`, and
        optionally the number of such `households`. Without the first two, every household is like the model.
        For a `Multitype` each type has its own, such as `susceptible_child`, `infected_child` and `cases_child`.
        For a `Compartmental` the start is in columns that are named after its compartments.
    chains : table, optional
        Cases by generation, for `ReedFrost`, `Greenwood` or `TuckwellWilliams`. The columns are `chain`, such
        as "1-2-1", and optionally `susceptible` and `households`.
    observe : Observation or dict, optional
        How the columns of `counts` arise from the state, which they then need not determine. The model's own start
        holds at the observation's `t0`. Beside `time` and the observed columns, the table may have `run`, and each
        run's `population` and `t0`.
    until : number or date, optional
        With the times of one kind of event, the end of the watch, on the clock of the data. By default it is the last
        event. `math.inf` says that there were no more.
    ascertained : bool, default False
        Whether `households` with no initial case are in the table only because they had a case. The probability
        of each is then conditional on that.
    columns : list or dict, optional
        Names for columns whose headings are missing or not recognised. A list names every column in order, as
        in ["time", "S", "I"]. A dict maps some headings to names, as in {"ill": "I"}. None leaves a column
        out.
    **options
        `max_minutes`, `max_memory`, `progress`, and `method="reference"` for the plain solvers; see
        `Options`.

    Returns
    -------
    float
        The natural logarithm of the likelihood. It is finite however unlikely the data are, and -inf only if
        these parameters rule the data out. For households and chains it has no multinomial constant.

    Raises
    ------
    InvalidData
        If the table cannot be read, or if the model cannot produce the data with any parameters.

    Examples
    --------
    >>> import markovsir as ms
    >>> counts = {"time": [0, 1, 2], "S": [4, 2, 2], "I": [1, 2, 0]}
    >>> round(ms.loglik(ms.SIR(5, beta=2), counts=counts), 4)
    -4.2384
    """
    return Likelihood(
        model,
        counts=counts,
        events=events,
        households=households,
        chains=chains,
        observe=observe,
        until=until,
        ascertained=ascertained,
        columns=columns,
        **options,
    )()

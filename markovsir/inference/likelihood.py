"""The likelihood of data, as a number or as a function of the parameters."""

from typing import Any, Unpack

from markovsir import checks
from markovsir.errors import InvalidData
from markovsir.files.headings import Columns
from markovsir.files.runs import RunSource
from markovsir.files.tables import Source
from markovsir.inference.counts import Counts
from markovsir.inference.events import EventLog
from markovsir.inference.household_chains import Chains
from markovsir.inference.households import Households
from markovsir.inference.observed_data import ObservedData, in_words
from markovsir.jobs.budget import Budget, Limits
from markovsir.jobs.public_calls import public_on_data
from markovsir.models.base import Model
from markovsir.models.interface import adjustable, check_in_floats, described
from markovsir.solvers.protocol import REFERENCE

_KINDS: dict[str, type[Counts | EventLog | Households | Chains]] = {
    "counts": Counts,
    "events": EventLog,
    "households": Households,
    "chains": Chains,
}


class LikelihoodOptions(Limits, total=False):
    #: "reference" for the plain solvers, which only add and multiply positive numbers.
    method: str | None


class Likelihood:
    """The log-likelihood as a function of the parameters, for a sampler or an optimiser.

    It takes the arguments of `loglik`, and reads and checks the data once. Call it with parameters by name;
    the others keep the model's values.
    """

    @public_on_data
    def __init__(
        self,
        model: Model[Any],
        *,
        counts: "RunSource | None" = None,
        events: "RunSource | None" = None,
        households: "RunSource | None" = None,
        chains: "Source | None" = None,
        columns: Columns = None,
        **options: Unpack[LikelihoodOptions],
    ) -> None:
        check_in_floats(model, "A likelihood")
        self.model = model
        self._budget = Budget.of(options, [REFERENCE], LikelihoodOptions)
        sources = dict(zip(_KINDS, (counts, events, households, chains), strict=True))
        given = {kind: source for kind, source in sources.items() if source is not None}
        if len(given) != 1:
            got = f"{in_words(list(given))} were" if given else "none was"
            raise InvalidData(f"Give one of counts=, events=, households= and chains=; {got} given.")
        ((self._kind, source),) = given.items()
        self._data: ObservedData = _KINDS[self._kind](model, source, columns)

    @public_on_data
    def __call__(self, /, **parameters: Any) -> float:
        """The log-likelihood with these parameters changed, as in `likelihood(beta=0.02)`."""
        return self._data.loglik(self._model_with(parameters), self._budget)

    def __repr__(self) -> str:
        model = described(self.model, self._data.unused_fields(self.model))
        return f"<log-likelihood of {model}; {self._kind}: {self._data.table.source}>"

    def _model_with(self, parameters: dict[str, Any]) -> Model[Any]:
        if not parameters:
            return self.model
        for name in parameters:
            checks.choice("A parameter of the likelihood", name, adjustable(self.model))
        model = self.model.replace(**parameters)
        check_in_floats(model, "A likelihood")
        return model


@public_on_data
def loglik(
    model: Model[Any],
    *,
    counts: "RunSource | None" = None,
    events: "RunSource | None" = None,
    households: "RunSource | None" = None,
    chains: "Source | None" = None,
    columns: Columns = None,
    **options: Unpack[LikelihoodOptions],
) -> float:
    """The exact log-likelihood of one kind of data, given as a DataFrame or the path of a file.

    - `counts` has `time` and compartments, such as `S` and `I`, and may have `run`. A run's first row is given.
    - `events` has the same columns, with a row after every event. Its times may be rounded and tied.
    - `households` has `susceptible`, `infected`, `cases`, and `households` to count rows that are alike.
    - `chains` has `susceptible`, `chain` (such as 1-2-1) and `households`.

    Without `susceptible` and `infected`, every household is like the model.

    It is finite however unlikely the data are, and -inf only where these parameters rule them out.
    """
    return Likelihood(
        model, counts=counts, events=events, households=households, chains=chains, columns=columns, **options
    )()

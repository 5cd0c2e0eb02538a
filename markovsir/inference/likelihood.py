"""The likelihood of data, as a number or as a function of the parameters."""

import contextlib
from typing import Any, Unpack

from markovsir import checks
from markovsir.budget import Budget, Limits
from markovsir.errors import InvalidData, InvalidModel
from markovsir.files.headings import Columns
from markovsir.files.tables import Source, read_table
from markovsir.inference.chains import Chains
from markovsir.inference.counts import Counts
from markovsir.inference.households import Households
from markovsir.inference.observations import Observations, in_words
from markovsir.models.base import Model
from markovsir.models.given import adjustable, check_in_floats
from markovsir.solvers import reference

_KINDS: dict[str, type[Counts | Households | Chains]] = {
    "counts": Counts,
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

    def __init__(
        self,
        model: Model[Any],
        *,
        counts: "Source | None" = None,
        households: "Source | None" = None,
        chains: "Source | None" = None,
        columns: Columns = None,
        **options: Unpack[LikelihoodOptions],
    ) -> None:
        check_in_floats(model, "A likelihood")
        self.model = model
        self._budget = Budget.of(options, model.population, [reference.METHOD], LikelihoodOptions)
        sources = dict(zip(_KINDS, (counts, households, chains), strict=True))
        given = {kind: source for kind, source in sources.items() if source is not None}
        if len(given) != 1:
            got = f"{in_words(list(given))} were" if given else "none was"
            raise InvalidData(f"Give one of counts=, households= and chains=; {got} given.")
        ((self._kind, source),) = given.items()
        kind = _KINDS[self._kind]
        self._data: Observations = kind(model, read_table(source, kind.names(model), columns))

    def __call__(self, /, **parameters: Any) -> float:
        """The log-likelihood with these parameters changed, as in `likelihood(beta=0.02)`."""
        return self._data.loglik(self._model_with(parameters), self._budget)

    def __repr__(self) -> str:
        return f"<log-likelihood of {self.model!r}; {self._kind}: {self._data.table.source}>"

    def _model_with(self, parameters: dict[str, Any]) -> Model[Any]:
        if not parameters:
            return self.model
        for name in parameters:
            checks.choice("A parameter of the likelihood", name, adjustable(self.model))
        model = self.model.replace(**parameters)
        check_in_floats(model, "A likelihood")
        return model


def loglik(
    model: Model[Any],
    *,
    counts: "Source | None" = None,
    households: "Source | None" = None,
    chains: "Source | None" = None,
    columns: Columns = None,
    **options: Unpack[LikelihoodOptions],
) -> float:
    """The exact log-likelihood of one kind of data, given as a DataFrame or the path of a file.

    - `counts` has `time` and compartments, such as `S` and `I`, and may have `run`. A run's first row is given.
    - `households` has `susceptible`, `infected`, `cases`, and `households` to count rows that are alike.
    - `chains` has `susceptible`, `chain` (such as 1-2-1) and `households`.

    It is finite however unlikely the data are, and -inf only where these parameters rule them out.
    """
    return Likelihood(
        model, counts=counts, households=households, chains=chains, columns=columns, **options
    )()


def kind_of(source: Source, model: Model[Any], columns: Columns = None) -> str:
    """The argument that a table should be given as, by its columns."""
    names = ["time", *Households.names(model), *Chains.names(model)]
    # A model without a finite chain can still be fitted to households.
    with contextlib.suppress(InvalidModel):
        names += Counts.names(model)
    table = read_table(source, names, columns)
    if "chain" in table:
        return "chains"
    # Households may be dated, and counts may have their new cases beside them.
    if "cases" in table and ("time" not in table or "households" in table):
        return "households"
    if "time" in table:
        return "counts"
    raise table.lacks("a column for time (counts), for cases (households) or for chain (chains)")

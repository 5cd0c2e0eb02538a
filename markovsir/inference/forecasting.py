"""A model that starts where the data end."""

from typing import Any, Unpack

from markovsir.files.headings import Columns
from markovsir.files.runs import RunSource
from markovsir.inference.likelihood import Likelihood, LikelihoodOptions
from markovsir.jobs.public_calls import public_on_data
from markovsir.models.base import Model
from markovsir.observations import Observation


@public_on_data
def forecast(
    model: Model[Any],
    *,
    counts: "RunSource | None" = None,
    events: "RunSource | None" = None,
    observe: Observation | dict[str, str] | None = None,
    until: Any = None,
    run: Any = None,
    columns: Columns = None,
    **options: Unpack[LikelihoodOptions],
) -> Model[Any]:
    """The model that starts from the distribution of the state at the end of the data, given all of them.

    It answers every question. Its times are counted from the last row, or from `until`, while rates in time still see
    the true `t`. `cases` and the final size include the cases so far, and `new(…)`, peaks and totals start afresh. The
    parameters are held at the model's values, so their uncertainty is not in the forecast.

    Parameters
    ----------
    model : Model
        The model, with numbers for its parameters.
    counts, events, observe, until, columns
        The data, as for `loglik`.
    run : optional
        The outbreak to forecast, if the table has several.
    **options
        `max_minutes`, `max_memory`, `progress` and `method`, as for `loglik`.

    Returns
    -------
    Model
        A model like those of `starting_from`. Its `replace(beta=…)` changes the future and keeps the start.

    Raises
    ------
    InvalidData
        If the table cannot be read, or if the model cannot produce the data.

    Examples
    --------
    >>> import markovsir as ms
    >>> data = {"time": [1, 2, 3, 4], "reported": [1, 3, 0, 0]}
    >>> now = ms.forecast(ms.SIR(20, beta=2), counts=data, observe={"reported": "binomial(new(I), 0.7)"})
    >>> round(now.duration().cdf(0), 3)  # The probability that it is over.
    0.891
    >>> round(now.final_size("new(I)").mean(), 3)  # How many more cases to expect.
    0.307
    """
    likelihood = Likelihood(
        model, counts=counts, events=events, observe=observe, until=until, columns=columns, **options
    )
    return likelihood._forecast(likelihood._subject, run)

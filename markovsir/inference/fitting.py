"""`fit`: from data to estimates by maximum likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from markovsir.errors import warn
from markovsir.files.headings import Columns
from markovsir.files.runs import RunSource
from markovsir.files.tables import Source
from markovsir.inference.fits import Fit
from markovsir.inference.fitted_models import AnyModel
from markovsir.inference.likelihood import Likelihood, LikelihoodOptions
from markovsir.jobs.public_calls import public_on_data
from markovsir.observations import Observation


@public_on_data
def fit(
    model: AnyModel,
    *,
    free: str | Sequence[str] = (),
    counts: "RunSource | None" = None,
    events: "RunSource | None" = None,
    households: "RunSource | None" = None,
    chains: "Source | None" = None,
    observe: Observation | dict[str, str] | None = None,
    until: Any = None,
    ascertained: bool = False,
    columns: Columns = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    **options: Unpack[LikelihoodOptions],
) -> Fit:
    """Estimate parameters from outbreak data by exact maximum likelihood.

    Give exactly one of `counts`, `events`, `households` and `chains`. Each may be a DataFrame, a dict of
    columns or the path of a file. The search is local, from one start. Each of the result's `warnings` is
    also issued as a UserWarning.

    Parameters
    ----------
    model : Model or Multitype
        The model. It gives the starting values of the free parameters, and the values of all others.
    free : str or sequence of str
        The names of the rates and probabilities to estimate. At least one is required. A factor of a
        `Multitype` has a dotted name, such as "susceptibility.child" or "mixing.child.adult".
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
    bounds : dict, optional
        The range (low, high) of some free parameters, as in {"efficacy": (0, 1)}. None leaves an end open. By
        default a probability is from 0 to 1, and a rate from 0 up. A parameter of a `Compartmental` model is
        from 0 up, unless it starts below 0.
    **options
        `max_minutes`, `max_memory`, `progress`, and `method="reference"` for the plain solvers; see
        `Options`.

    Returns
    -------
    Fit
        The estimates and the fitted model, with methods for intervals, profiles and expected counts.

    Raises
    ------
    InvalidData
        If the table cannot be read, or if the model cannot produce the data with any values that were tried.

    Examples
    --------
    These are 100 households of three, each with one initial case:

    >>> import markovsir as ms
    >>> data = {"cases": [0, 1, 2], "households": [60, 25, 15]}
    >>> fit = ms.fit(ms.ReedFrost(3, p=0.5), households=data, free=["p"])
    >>> fit.to_frame().round(3)
      parameter  estimate    low   high
    0         p     0.235  0.184  0.292
    """
    likelihood = Likelihood(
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
    )
    result = Fit(likelihood, free, bounds)
    for warning in result.warnings:
        warn(warning)
    return result

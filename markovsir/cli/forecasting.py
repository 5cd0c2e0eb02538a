"""`markovsir forecast`: what follows the data, with the parameters as they are given or as they are fitted."""

from typing import Any

from click import Option

from markovsir import checks
from markovsir.cli import likelihoods, values
from markovsir.cli.destination import Destination
from markovsir.cli.partial_models import PartialModel
from markovsir.cli.reports.base import Report, infectious
from markovsir.cli.reports.forecasts import ForecastReport
from markovsir.epidemic import words
from markovsir.inference import Fit
from markovsir.inference.fitted_models import Observed
from markovsir.models.interface import condition_of, epidemic_of, step_of, unconditioned

OPTIONS = [
    *likelihoods.options("Counts at some times, or events.", ["counts", "events"], needs_free=False),
    Option(["--run"], metavar="LABEL", help="The outbreak to forecast, if the data have several."),
    Option(
        ["--times"],
        metavar="TIMES",
        help="The times, counted from the end of the data: a list 1,2,3, a range 0..10, or start:stop:step.  "
        "[default: 0 to 7 units of time, or steps]",
    ),
    Option(
        ["--of"],
        metavar="QUANTITY",
        multiple=True,
        help="A count to forecast, such as H, or a condition such as 'H > 20' for its probability. May be repeated.  "
        "[default: I]",
    ),
    Option(
        ["--more"],
        metavar="QUANTITY",
        help="What to count from the end of the data until it can change no more.  [default: new(I)]",
    ),
]
_AHEAD = 7


def ask(
    partial_model: PartialModel,
    options: Any,
    destination: Destination,
    of: tuple[str, ...],
    bounds: tuple[str, ...],
    run: str | None = None,
    times: str | None = None,
    more: str | None = None,
    **data: Any,
) -> Report:
    at = None if times is None else checks.times(values.times(times))
    read = likelihoods.read(partial_model, options, destination, **data)
    likelihood, ranges = read.likelihood, read.ranges(bounds)
    fit = Fit(likelihood, read.free, ranges) if read.free else None
    model, seen = (fit.model, fit.observation) if fit else (likelihood.model, likelihood.observation)
    # A condition holds at the end of the outbreak, so it applies to the forecast as it does to the fit.
    condition, model = condition_of(model), unconditioned(model)
    now = likelihood._forecast(Observed(model, seen) if seen else model, run)
    now = now if condition is None else now.given(condition)

    quantities, conditions = values.quantities_and_conditions(of or [infectious(model)], now)
    if more is not None:
        words.quantity(epidemic_of(now), more)
    if at is None:
        at = checks.times([k * step_of(now) for k in range(_AHEAD + 1)])
    return ForecastReport(
        now.transient(at, **options), at, quantities, conditions, read, fit, seen, more, options
    )

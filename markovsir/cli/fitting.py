"""`markovsir fit`: maximum likelihood."""

from typing import Any

from click import Option

from markovsir.cli import likelihoods
from markovsir.cli.destination import Destination
from markovsir.cli.partial_models import PartialModel
from markovsir.cli.reports.base import Report
from markovsir.cli.reports.fits import FitReport
from markovsir.files import notation
from markovsir.inference import Fit
from markovsir.inference.fits import checked_confidence

OPTIONS = [
    *likelihoods.options(
        "Counts at some times, events, final sizes of households, or chains of cases by generation.",
        ["counts", "events", "households", "chains"],
        needs_free=True,
    ),
    Option(
        ["--ascertained"],
        is_flag=True,
        default=False,
        help="Households with no initial case are in the data only because they had a case.",
    ),
    Option(
        ["--confidence"],
        metavar="NUMBER",
        default="0.95",
        show_default=True,
        help="The level of the confidence intervals, which are by profile likelihood.",
    ),
    Option(
        ["--no-intervals"], is_flag=True, default=False, help="Give only the estimates, which is far quicker."
    ),
    Option(["--expected"], is_flag=True, default=False, help="Give the data beside what the fit expects."),
]


def ask(
    partial_model: PartialModel,
    options: Any,
    destination: Destination,
    bounds: tuple[str, ...],
    confidence: str,
    no_intervals: bool,
    expected: bool,
    **data: Any,
) -> Report:
    level = checked_confidence(notation.scalar(confidence))
    read = likelihoods.read(partial_model, options, destination, **data)
    found = Fit(read.likelihood, read.free, read.ranges(bounds))
    return FitReport(found, read.kind, read.path, level, expected, not no_intervals)

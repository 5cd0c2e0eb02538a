"""`markovsir validate`: a simulator's file against the model."""

from typing import Any

from click import Option

from markovsir import checks
from markovsir.cli import data_files
from markovsir.cli.destination import Destination
from markovsir.cli.partial_models import PartialModel
from markovsir.cli.reports.base import Report
from markovsir.cli.reports.verdicts import VerdictReport
from markovsir.files import notation
from markovsir.validation import validate

OPTIONS = [
    *data_files.options(
        "A file or a folder of runs: trajectories on a grid of times or after each event, or a row for each run.",
        "run,time,S,I,R",
    ),
    Option(
        ["--alpha"],
        metavar="NUMBER",
        default="0.001",
        show_default=True,
        help="The significance level: the largest probability that a correct simulator fails.",
    ),
    Option(
        ["--seed"],
        metavar="INTEGER",
        default="0",
        show_default=True,
        help="For the few tests that draw random numbers.",
    ),
]


def ask(
    partial_model: PartialModel,
    limits: Any,
    destination: Destination,
    data: tuple[str, ...],
    columns: tuple[str, ...],
    alpha: str,
    seed: str,
) -> Report:
    verdict = validate(
        partial_model.model(),
        paths=data_files.path(data, destination),
        columns=data_files.columns(columns),
        alpha=notation.scalar(alpha),
        rng=checks.random_generator("seed", notation.scalar(seed)),
        **limits,
    )
    return VerdictReport(verdict)

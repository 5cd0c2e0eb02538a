"""The questions: what each takes, and how it is put to a model."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from click import Choice, Option

from markovsir import checks
from markovsir.arrays import Numbers
from markovsir.cli import fitting, forecasting, observing, sweeping, validating, values
from markovsir.cli.destination import Destination
from markovsir.cli.partial_models import PartialModel
from markovsir.cli.reports import distributions
from markovsir.cli.reports.base import Report
from markovsir.cli.reports.digits import InDigits
from markovsir.cli.reports.matrices import MatrixReport
from markovsir.cli.reports.nodes import NodesReport
from markovsir.cli.reports.quantities import QuantitiesReport
from markovsir.cli.reports.runs import RunsReport
from markovsir.epidemic.text_kinds import is_condition
from markovsir.errors import InvalidModel
from markovsir.files import notation
from markovsir.jobs.budget import Options
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.continuous import ContinuousModel
from markovsir.models.derived.derivation import probability_of_condition
from markovsir.models.interface import epidemic_of, nodes_of
from markovsir.models.multitype import Multitype
from markovsir.models.sis import SIS
from markovsir.observations import Observation
from markovsir.results.steps import StepLaw
from markovsir.results.summaries import if_cheap

#: Each kind of matrix, and the method of a model that gives it.
_MATRICES = {
    "generator": "generator",
    "embedded": "embedded",
    "transition": "transition_matrix",
    "duration-system": "duration_system",
}
#: The options that add a column to simulated runs: the method of `Runs`, what it takes, and the help.
_PER_RUN = {
    "final_size": ("final_size_of", "QUANTITY", "Add each run's last value of this, such as 'new(H)'."),
    "peak": ("peak_of", "QUANTITY", "Add its largest value."),
    "peak_time": ("peak_time", "QUANTITY", "Add the time at which it first has its largest value."),
    "total": ("total", "QUANTITY", "Add its integral over time."),
    "time_to": ("time_to", "CONDITION", "Add the time at which this first holds, or inf if it never does."),
}
_TIMES = "A list 1,2,3, a range 0..10, or start:stop:step. Both ends are included."
_OF_OPTION = Option(
    ["--of"],
    metavar="QUANTITY",
    default="I",
    show_default=True,
    help="A compartment, or a count such as 'E + I'.",
)


@dataclass(frozen=True)
class CommandQuestion:
    name: str
    help: str
    #: `ask(model, options, **own)`, where `own` is the text of the question's own options.
    ask: Callable[..., Report]
    #: What follows the model's options in each example. A model's parameter of transmission is `{rate}`, and
    #: a compartment that is empty in the end is `{emptied}`.
    examples: tuple[str, ...]
    own_options: Callable[[type[Model[Any]]], list[Option]] = lambda _: []
    #: The output formats. The first is the default.
    formats: tuple[str, ...] = ("table", "csv", "json")
    solves: bool = True
    plots: bool = True
    #: Whether a model of this kind can have an answer. The others are left out of the help, and say why not.
    suits: Callable[[type[Model[Any]]], bool] = lambda _: True
    #: The default of --max-minutes, for the help.
    minutes: str = "30"
    #: Whether the question's options or data can supply values that the model requires.
    completes_model: bool = False

    def answer(
        self, partial_model: PartialModel, options: Options, destination: Destination, own: dict[str, Any]
    ) -> Report:
        if "observe" in own:
            own["observation"] = _observation(partial_model, own)
        report = self.ask(model := partial_model.model(), options, **own)
        # A simulation may be of a model that is too large to solve.
        find = partial(probability_of_condition, model, options)
        report.given_probability = find() if self.solves else if_cheap(find)
        digits = options.get("digits")
        return InDigits(report, int(digits)) if digits else report


class Study(CommandQuestion):
    """A question that handles its own files and makes its own model.

    It is called as `ask(partial_model, options, destination, **own)`.
    """

    def answer(
        self, partial_model: PartialModel, options: Options, destination: Destination, own: dict[str, Any]
    ) -> Report:
        report = self.ask(partial_model, options, destination, **own)
        if report.has_one_model:
            report.given_probability = if_cheap(lambda: probability_of_condition(report.model, {}))
        return report


def _observation(partial_model: PartialModel, own: dict[str, Any]) -> Observation | None:
    """Take the options of an observation out of `own`. A model file's is used only if --observed asks for it."""
    observe, settings, t0 = own.pop("observe"), own.pop("observe_with"), own.pop("t0", None)
    if not (own.pop("observed") or observe or settings or t0):
        return None
    if found := observing.observation(partial_model, observe, settings, t0):
        return found
    raise InvalidModel("--observed needs a model file with [observe]. Otherwise give --observe.")


def _final_size(model: Model[Any], options: Options, of: str | None = None) -> Report:
    return distributions.CountReport(
        model.final_size(**options) if of is None else model.final_size(of, **options)
    )


def _known(model: Model[Any], of: str) -> str:
    """Refuse the default of --of in a model that has no such compartment."""
    if of == "I" and not isinstance(model, Multitype) and of not in (names := epidemic_of(model).totals):
        raise InvalidModel(
            f"This model has no compartment I. Give --of, with a count such as {' or '.join(names)}."
        )
    return of


def _peak(model: Model[Any], options: Options, of: str) -> Report:
    return distributions.CountReport(model.peak(_known(model, of), **options))


def _quasi_stationary(model: Any, options: Options, of: str) -> Report:
    return distributions.QuasiStationaryReport(model.quasi_stationary(_known(model, of), **options))


def _duration(model: Model[Any], options: Options, times: str | None = None) -> Report:
    at = _optional_times(times, options)
    return _time_report(model.duration(**options), at, options, {})


def _peak_time(model: Model[Any], options: Options, of: str, times: str | None = None) -> Report:
    at = _optional_times(times, options)
    return _time_report(
        _with_chain(model, "peak-time").peak_time(_known(model, of), **options), at, options, {}
    )


def _total(model: Model[Any], options: Options, of: str, at: str | None = None) -> Report:
    amounts = None if at is None else _times(at, options, "at")
    report = _time_report(_with_chain(model, "total").total(of, **options), amounts, options, {})
    report.variable = "total"
    return report


def _with_chain(model: Model[Any], question: str) -> Model[Any]:
    if isinstance(model, Multitype):
        raise InvalidModel(
            f"Multitype has no Markov chain, so it has no {question}. Ask for final-size, simulate or fit."
        )
    return model


def _time_to(model: Model[Any], options: Options, reach: str, times: str | None = None) -> Report:
    at, goal = _optional_times(times, options), values.goal(reach, epidemic_of(model).totals)
    law = model.time_to(goal, **options) if isinstance(goal, str) else model.time_to(**goal, **options)
    chance = {name: getattr(law, name) for name in ("probability", "log_probability") if hasattr(law, name)}
    return _time_report(law, at, options, chance)


def _transient(model: Model[Any], options: Options, times: str, of: tuple[str, ...]) -> Report:
    at = _times(times, options)
    if not of:
        return distributions.TransientReport(model.transient(at, **options), at)
    texts = values.expressions(of, (epidemic := epidemic_of(model)).totals)
    conditions = [text for text in texts if is_condition(epidemic, text)]
    quantities = [text for text in texts if text not in conditions]
    return QuantitiesReport(model.transient(at, **options), at, quantities, conditions)


def takes_graph(kind: type[Model[Any]]) -> bool:
    return issubclass(kind, ContinuousModel) and kind is not Compartmental


def _node_probabilities(model: Any, options: Options, times: str, of: str) -> Report:
    if isinstance(model, Multitype) or nodes_of(model) is None:
        raise InvalidModel(
            "This model has no nodes. Give sir, seir, si or sis a list of edges, with --graph FILE."
        )
    return NodesReport(model, of, model.node_probabilities(_times(times, options), of, **options))


def _matrix(model: Model[Any], options: Options, kind: str) -> Report:
    built = getattr(_with_chain(model, "matrix"), _MATRICES[kind])(**options)
    matrix, constants = built if isinstance(built, tuple) else (built, None)
    return MatrixReport(model, kind, matrix, constants)


def _simulate(
    model: Model[Any],
    limits: Any,
    runs: str,
    events: bool,
    observation: Observation | None,
    seed: str | None = None,
    times: str | None = None,
    **asked: tuple[str, ...],
) -> Report:
    if (events or times is not None) and (named := [name for name in asked if asked[name]]):
        raise InvalidModel(
            f"--{named[0].replace('_', '-')} adds a column to the table of runs. --times and --events give paths in "
            "its place. Give one or the other; the same --seed gives the same runs."
        )
    if observation and (events or times is None):
        raise InvalidModel("Observations are drawn at chosen times. Give --times, and no --events.")
    # A seed that is chosen here can be shown, so that any simulation can be repeated.
    chosen = secrets.randbits(32) if seed is None else notation.scalar(seed)
    rng, at = checks.random_generator("seed", chosen), _optional_times(times, {})
    if observation:
        # A numeric t0 shifts the data's clock, so only the observation can tell the runs' own times.
        simulated = model.simulate(notation.scalar(runs), rng=rng, times=[0], **limits)
        return RunsReport(simulated, chosen, True, {}, simulated.observe(observation, at, rng=rng))
    simulated = model.simulate(notation.scalar(runs), rng=rng, times=at, events=events, **limits)
    further = {
        f"{name}({text})": getattr(simulated, _PER_RUN[name][0])(text)
        for name in asked
        for text in asked[name]
    }
    report = RunsReport(simulated, chosen, events or at is not None, further)
    if not report.has_paths and list(report.columns()) == ["run"]:
        raise InvalidModel(
            "These runs have no final size, duration or peak. Say what to record, with an option such as --times or "
            "--time-to."
        )
    return report


def _time_report(
    law: Any, times: Numbers | None, options: Options, chance: dict[str, Any]
) -> distributions.TimeReport:
    if isinstance(law, StepLaw):
        return distributions.StepsReport(law, times, chance, _is_unrounded(options))
    if options.get("exact") and times is None:
        return distributions.MomentsReport(law, chance)
    return distributions.DensityReport(law, times, chance)


def _is_unrounded(options: Options) -> bool:
    return "exact" in options or "digits" in options


def _times(text: str, options: Options, name: str = "times") -> Numbers:
    typed = values.times(text, name)
    rounded = checks.times(typed)
    return np.array(typed, object) if _is_unrounded(options) else rounded


def _optional_times(text: str | None, options: Options) -> Numbers | None:
    return None if text is None else _times(text, options)


def _times_option(purpose: str, **settings: Any) -> Option:
    return Option(["--times"], metavar="TIMES", help=f"{purpose} {_TIMES}", **settings)


def _kind_option(kind: type[Model[Any]]) -> Option:
    offered = [name for name, method in _MATRICES.items() if hasattr(kind, method)]
    offered = offered or list(_MATRICES)  # A model that has no matrix says why when it is asked.
    return Option(["--kind"], type=Choice(offered), default=offered[0], show_default=True, help="The matrix.")


QUESTIONS = (
    CommandQuestion(
        "final-size",
        "The distribution of the number ever infected, the initial infectives included.",
        _final_size,
        ("", "--plot size.png --output size.csv", "--given 'cases > 5'"),
        lambda _: [
            Option(
                ["--of"],
                metavar="QUANTITY",
                help="Another count, such as S or 'new(H)', once it can change no more.",
            )
        ],
        suits=lambda kind: kind is not SIS,
    ),
    CommandQuestion(
        "duration",
        "The distribution of the time until the epidemic is over.",
        _duration,
        ("", "--times 1,2,5 --format csv"),
        lambda _: [_times_option("Where to give the distribution.")],
    ),
    CommandQuestion(
        "peak",
        "The distribution of the largest number that a compartment, or another count, ever holds.",
        _peak,
        ("", "--of I --format json"),
        lambda _: [_OF_OPTION],
    ),
    CommandQuestion(
        "peak-time",
        "The distribution of the time at which the peak is first reached.",
        _peak_time,
        ("", "--given 'cases > 5' --plot when.png"),
        lambda _: [_OF_OPTION, _times_option("Where to give the distribution.")],
    ),
    CommandQuestion(
        "total",
        "The distribution of a quantity's integral over time, such as days in bed or a cost.",
        _total,
        ("--of {emptied}", "--of 'max({emptied} - 3, 0)' --at 0,5,10"),
        lambda _: [
            Option(["--of"], metavar="QUANTITY", required=True, help="What accrues, such as I or '500*H'."),
            Option(
                ["--at"], metavar="VALUES", help=f"The totals at which to give the distribution. {_TIMES}"
            ),
        ],
    ),
    CommandQuestion(
        "time-to",
        "The probability that a count is reached or a condition is met, and the distribution of the time if so.",
        _time_to,
        ("--reach I=10", "--reach 'S <= 15 or I >= 10'"),
        lambda _: [
            Option(
                ["--reach"],
                metavar="GOAL",
                required=True,
                help="I=50 for at least 50 in I, or a condition such as 'S <= 25'.",
            ),
            _times_option("Where to give the distribution."),
        ],
    ),
    CommandQuestion(
        "transient",
        "The mean, spread and quantiles of each compartment at given times.",
        _transient,
        ("--times 0..10", "--times 0:10:1 --plot course.svg", "--times 1,2,5 --of cases --of 'I >= 5'"),
        lambda _: [
            _times_option("When to look; inf is the long run.", required=True),
            Option(
                ["--of"],
                metavar="QUANTITY",
                multiple=True,
                help="In place of the compartments, a quantity such as cases, or a condition such as 'I >= 10' for "
                "its probability. May be repeated.",
            ),
        ],
    ),
    CommandQuestion(
        "quasi-stationary",
        "The distribution of the number infected after a long time, given that the epidemic is not over.",
        _quasi_stationary,
        ("", "--of S --plot settled.png"),
        lambda _: [_OF_OPTION],
        suits=lambda kind: hasattr(kind, "quasi_stationary"),
    ),
    CommandQuestion(
        "node-probabilities",
        "On a graph, the probability that each node has been infected, or is in a compartment.",
        _node_probabilities,
        ("--graph edges.csv --infected-nodes 0 --times 1,2 --of I",),
        lambda _: [
            _times_option("When to look; inf is the end.", default="inf", show_default=True),
            Option(["--of"], metavar="NAME", default="cases", show_default=True, help="Or a compartment."),
        ],
        plots=False,
        suits=takes_graph,
    ),
    CommandQuestion(
        "matrix",
        "A sparse matrix of the chain, with the labels of its states.",
        _matrix,
        ("--output chain.mtx", "--kind duration-system --output system.json"),
        lambda kind: [_kind_option(kind)],
        formats=("mtx", "table", "csv", "json"),
        plots=False,
    ),
    CommandQuestion(
        "simulate",
        "Random runs, as a cross-check.",
        _simulate,
        (
            "--runs 1000 --seed 1",
            "--runs 20 --events --output runs.csv",
            "--peak-time I --time-to 'cases >= 5'",
        ),
        lambda _: [
            Option(["--runs"], metavar="COUNT", default="1000", show_default=True, help="How many runs."),
            Option(["--seed"], metavar="INTEGER", help="The same seed gives the same runs."),
            _times_option("Record each run's state at these times."),
            Option(["--events"], is_flag=True, default=False, help="Record its state after every event."),
            *observing.OPTIONS,
            Option(
                ["--observed"],
                is_flag=True,
                default=False,
                help="Draw the columns that the model file observes.",
            ),
            *(
                Option([f"--{name.replace('_', '-')}"], metavar=takes, multiple=True, help=help)
                for name, (_, takes, help) in _PER_RUN.items()
            ),
        ],
        solves=False,
    ),
    Study(
        "validate",
        "Whether a simulator's runs come from the model and, if not, what is wrong. A failure exits with 1.",
        validating.ask,
        ("--data runs.csv",),
        lambda _: validating.OPTIONS,
        solves=False,
        minutes="0.25 for each distribution, which is then simulated",
    ),
    Study(
        "fit",
        "Maximum-likelihood estimates from outbreak data, with intervals. Free parameters need no value.",
        fitting.ask,
        ("--data outbreak.csv --free {rate}",),
        lambda _: fitting.OPTIONS,
        solves=False,
        completes_model=True,
    ),
    Study(
        "forecast",
        "What follows the data: whether it is over, how many more cases will come, and the course from now on.",
        forecasting.ask,
        ("--data reports.csv --observe 'ill=poisson(I)'",),
        lambda _: forecasting.OPTIONS,
        solves=False,
        completes_model=True,
    ),
    Study(
        "sweep",
        "One question over a grid of parameters, which need no other value. A CSV --output is resumed.",
        sweeping.ask,
        (
            "--over {rate}=0.1:0.5:0.2 --question duration",
            "--over infected=1..3 --question peak --output grid.csv",
            "--over {rate}=0.1:0.5:0.2 --question peak --above 3 --quantiles 0.5,0.95 --plot risk.png",
        ),
        lambda _: sweeping.OPTIONS,
        completes_model=True,
    ),
)

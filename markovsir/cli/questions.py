"""The questions: what each takes, and how it is put to a model."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from click import Choice, Option, get_current_context
from click.core import ParameterSource

from markovsir import checks
from markovsir.arrays import Numbers
from markovsir.cli import fitting, forecasting, observing, sweeping, validating, values
from markovsir.cli.destination import Destination
from markovsir.cli.partial_models import PartialModel
from markovsir.cli.reports import distributions
from markovsir.cli.reports.base import Report
from markovsir.cli.reports.descriptions import DescriptionReport
from markovsir.cli.reports.digits import InDigits
from markovsir.cli.reports.matrices import MatrixReport
from markovsir.cli.reports.nodes import NodesReport
from markovsir.cli.reports.quantities import QuantitiesReport
from markovsir.cli.reports.runs import RunsReport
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
    return _time_report(model.duration(**options), at, options)


def _peak_time(model: Model[Any], options: Options, of: str, times: str | None = None) -> Report:
    at = _optional_times(times, options)
    return _time_report(model.peak_time(_known(model, of), **options), at, options)


def _total(model: Model[Any], options: Options, of: str, at: str | None = None) -> Report:
    amounts = None if at is None else _times(at, options, "at")
    law = model.total(of, **options)
    if amounts is None and _has_only_moments(law):
        return distributions.OnlyMomentsReport(law, None, "total", {})
    return _time_report(law, amounts, options, "total")


def _has_only_moments(total: Any) -> bool:
    try:
        total.cdf(0)
    except InvalidModel:
        return True
    return False


def _time_to(model: Model[Any], options: Options, reach: str, times: str | None = None) -> Report:
    at, goal = _optional_times(times, options), values.goal(reach, epidemic_of(model).totals)
    law = model.time_to(goal, **options) if isinstance(goal, str) else model.time_to(**goal, **options)
    reached = {name: getattr(law, name) for name in ("probability", "log_probability") if hasattr(law, name)}
    return _time_report(law, at, options, **reached)


def _transient(model: Model[Any], options: Options, times: str, of: tuple[str, ...]) -> Report:
    at = _times(times, options)
    if not of:
        return distributions.TransientReport(model.transient(at, **options), at)
    quantities, conditions = values.quantities_and_conditions(of, model)
    return QuantitiesReport(model.transient(at, **options), at, quantities, conditions)


def takes_graph(kind: type[Model[Any]]) -> bool:
    return issubclass(kind, ContinuousModel) and kind is not Compartmental


def _node_probabilities(model: Any, options: Options, times: str, of: str) -> Report:
    if isinstance(model, Multitype) or nodes_of(model) is None:
        raise InvalidModel(
            "This model has no nodes. Give sir, seir, si or sis a list of edges, with --graph FILE."
        )
    return NodesReport(model, of, model.node_probabilities(_times(times, options), of, **options))


def _describe(model: Model[Any], _: Options) -> Report:
    if isinstance(model, Multitype):
        raise InvalidModel("Multitype has only final sizes, and no reactions to show. Ask for final_size().")
    return DescriptionReport(model.equations())


def _matrix(model: Model[Any], options: Options, kind: str) -> Report:
    # A model that has no matrix says why when it is asked.
    offered = [name for name, method in _MATRICES.items() if hasattr(model, method)] or list(_MATRICES)
    is_default = get_current_context().get_parameter_source("kind") is ParameterSource.DEFAULT
    kind = offered[0] if is_default else checks.choice("For this model, --kind", kind, offered)
    built = getattr(model, _MATRICES[kind])(**options)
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
            f"--{named[0].replace('_', '-')} adds a column to the table of runs. --times and --events give "
            "trajectories in its place. Give one or the other; the same --seed gives the same runs."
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
    if events and at is not None and at.size > 1:
        raise InvalidModel("With --events, --times is the one time at which the runs stop, as in --times 10.")
    until = at[0] if events and at is not None else at
    simulated = model.simulate(notation.scalar(runs), rng=rng, times=until, events=events, **limits)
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
    law: Any, times: Numbers | None, options: Options, variable: str = "time", **reached: Any
) -> Report:
    if isinstance(law, StepLaw):
        return distributions.StepsReport(law, times, variable, reached, _is_unrounded(options))
    is_moments = options.get("exact") and times is None
    return (distributions.MomentsReport if is_moments else distributions.DensityReport)(
        law, times, variable, reached
    )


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
    default = "transition" if hasattr(kind, "transition_matrix") else "generator"
    help = "The matrix. With --dt the default is transition."
    return Option(["--kind"], type=Choice(list(_MATRICES)), default=default, show_default=True, help=help)


QUESTIONS = (
    CommandQuestion(
        "final-size",
        "The distribution of the outbreak size: the number ever infected, the initial infectives included.",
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
        "The distribution of the time to extinction, when the epidemic is over.",
        _duration,
        ("", "--times 1,2,5 --format csv"),
        lambda _: [_times_option("The times at which to give the distribution.")],
    ),
    CommandQuestion(
        "peak",
        "The distribution of the peak prevalence, or of the largest value of another count.",
        _peak,
        ("", "--of I --format json"),
        lambda _: [_OF_OPTION],
    ),
    CommandQuestion(
        "peak-time",
        "The distribution of the time at which the peak is first reached.",
        _peak_time,
        ("", "--given 'cases > 5' --plot when.png"),
        lambda _: [_OF_OPTION, _times_option("The times at which to give the distribution.")],
    ),
    CommandQuestion(
        "total",
        "The distribution of a quantity's integral over time, such as days in bed or a cost.",
        _total,
        ("--of {emptied}", "--of 'max({emptied} - 3, 0)' --at 0,5,10"),
        lambda _: [
            Option(
                ["--of"],
                metavar="QUANTITY",
                required=True,
                help="The quantity to integrate, such as I or '500*H'.",
            ),
            Option(
                ["--at"], metavar="VALUES", help=f"The totals at which to give the distribution. {_TIMES}"
            ),
        ],
    ),
    CommandQuestion(
        "time-to",
        "The probability of reaching a count or a condition, and the distribution of that first-passage time.",
        _time_to,
        ("--reach I=10", "--reach 'S <= 15 or I >= 10'"),
        lambda _: [
            Option(
                ["--reach"],
                metavar="GOAL",
                required=True,
                help="I=50 for at least 50 in I, or a condition such as 'S <= 25'.",
            ),
            _times_option("The times at which to give the distribution."),
        ],
    ),
    CommandQuestion(
        "transient",
        "The epidemic curve: the mean, standard deviation and quantiles of each compartment at given times.",
        _transient,
        ("--times 0..10", "--times 0:10:1 --plot curve.svg", "--times 1,2,5 --of cases --of 'I >= 5'"),
        lambda _: [
            _times_option("The times; inf is the long run.", required=True),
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
        "The endemic level: the distribution of the number infected after a long time, given no extinction.",
        _quasi_stationary,
        ("", "--of S --plot settled.png"),
        lambda _: [_OF_OPTION],
        suits=lambda kind: hasattr(kind, "quasi_stationary"),
    ),
    CommandQuestion(
        "node-probabilities",
        "On a contact network, the probability that each node has been infected, or is in a compartment.",
        _node_probabilities,
        ("--graph edges.csv --infected-nodes 0 --times 1,2 --of I",),
        lambda _: [
            _times_option("The times; inf is the end.", default="inf", show_default=True),
            Option(
                ["--of"],
                metavar="NAME",
                default="cases",
                show_default=True,
                help="cases for ever infected, or a compartment.",
            ),
        ],
        plots=False,
        suits=takes_graph,
    ),
    CommandQuestion(
        "describe",
        "The model's reactions and equations and, with --plot, its diagram. Use it to check a model file.",
        _describe,
        ("", "--plot diagram.png"),
        solves=False,
    ),
    CommandQuestion(
        "matrix",
        "The generator or the transition matrix of the Markov chain, with the labels of its states.",
        _matrix,
        ("--output chain.mtx", "--kind duration-system --output system.json"),
        lambda kind: [_kind_option(kind)],
        formats=("mtx", "table", "csv", "json"),
        plots=False,
    ),
    CommandQuestion(
        "simulate",
        "Random trajectories or their outcomes, by Gillespie's algorithm or step by step.",
        _simulate,
        (
            "--runs 1000 --seed 1",
            "--runs 20 --events --output runs.csv",
            "--peak-time I --time-to 'cases >= 5'",
        ),
        lambda _: [
            Option(
                ["--runs"], metavar="COUNT", default="1000", show_default=True, help="The number of runs."
            ),
            Option(["--seed"], metavar="INTEGER", help="The same seed gives the same runs."),
            _times_option("Record each run's state at these times."),
            Option(
                ["--events"],
                is_flag=True,
                default=False,
                help="Record its state after every event, up to --times if that is one time.",
            ),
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
        "A forecast from outbreak data: the probability that it is over, the cases to come, and the epidemic curve.",
        forecasting.ask,
        ("--data reports.csv --observe 'ill=poisson(I)'",),
        lambda _: forecasting.OPTIONS,
        solves=False,
        completes_model=True,
    ),
    Study(
        "sweep",
        "Sensitivity: one question over a grid of parameters, which need no other value. A CSV --output is resumed.",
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

"""The tree of commands, a question and then a model, with the help at each level."""

import os
import re
import shlex
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click
from click import Option

import markovsir
from markovsir import checks
from markovsir.cli import data_files, models, partial_models
from markovsir.cli.destination import Destination
from markovsir.cli.partial_models import PartialModel
from markovsir.cli.questions import QUESTIONS, CommandQuestion, takes_graph
from markovsir.files import notation
from markovsir.files.model_files import ModelFile
from markovsir.files.model_lookup import DECLARED, named_models
from markovsir.models.base import Model
from markovsir.models.continuous import ContinuousModel
from markovsir.models.si import SI

_ABOUT = """Exact answers about stochastic epidemics, from the Markov chain instead of by simulation.

MODEL is a name, or a TOML or SBML file. For the options, see markovsir QUESTION MODEL --help."""
_FAILED = 1
#: Matches names such as sirs or seird, which mean another model and are not typing errors for sis or seir.
_COMPARTMENTS = re.compile(r"se?[a-z]?i[a-z]?r[sdv]|seis|s[vea]ir|se?i[aqh]r")
_EXAMPLES = (
    "final-size sir --population 1000 --beta 2 --plot size.png",
    "final-size sir --population 3 --beta 2 --exact",
    "final-size reed-frost --population 30 --p 0.05 --digits 40 --format csv",
    "peak-time sir --population 100 --beta 2 --given 'cases > 10'",
    "quasi-stationary sis --population 100 --beta 2",
    "duration sir --population 100 --beta 0.3 --gamma 1/7",
    "transient sir --population 100 --beta 2 --times 0..10 --format csv",
    "final-size sir --population 100 --beta 0:2,3:0.5",
    "peak sir --population 30 --beta '2*(1 + 0.5*cos(2*pi*t/4))'",
    "validate sir --population 30 --beta 2 --data runs.csv",
    "fit reed-frost --data households.csv --free p",
    "forecast sir --population 30 --data reports.csv --observe 'ill=poisson(I)' --free beta",
    "sweep sir --population 100 --over beta=0.5:3:0.5 --over gamma=1,2 --output grid.csv",
)

_SOLVER_OPTIONS = [
    Option(["--exact"], is_flag=True, default=None, help="Answer in fractions."),
    Option(["--digits"], metavar="COUNT", help="Answer with this many significant digits, all proven."),
    Option(["--tol"], metavar="NUMBER", help="The most probability that may be dropped, in all."),
    Option(["--method"], metavar="NAME", help="The one solver to use. The plain one is 'reference'."),
]
_PLOT_OPTION = Option(["--plot"], type=Path, metavar="FILE", help="Also save a plot, as .png, .svg or .pdf.")
_SET_OPTION = Option(
    ["--set"], metavar="NAME=VALUE", multiple=True, help="Change one of the file's values. May be repeated."
)
_ENTRY_OPTION = Option(
    ["--set"], metavar="ENTRY=VALUE", multiple=True, help="Change an entry of a table, as in 'beta[10]=0.5'."
)
_GRAPH_OPTIONS = [
    Option(
        ["--graph"],
        metavar="FILE",
        multiple=True,
        help="A contact network, with one person on each node. Each line of the file has the two nodes "
        "of an edge, and perhaps a weight.",
    ),
    Option(
        ["--infected-nodes"],
        metavar="NODES",
        multiple=True,
        help="The nodes that are infected at the start, such as 0,3.  [default: at random]",
    ),
    Option(
        ["--directed"], is_flag=True, default=None, help="An edge lets only its first node infect its second."
    ),
]
_STEP_OPTIONS = [
    Option(
        ["--dt", "step_dt"], metavar="NUMBER", help="Run the model in discrete time, with this time step."
    ),
    Option(
        ["--rule", "step_rule"],
        metavar="RULE",
        help="How a hazard becomes the probability for a step: exponential or linear.  [default: exponential]",
    ),
]
_DERIVING_OPTIONS = [
    Option(
        ["--start"],
        metavar="FILE",
        multiple=True,
        help="A random start: a table with a column for each compartment and one for probability.",
    ),
    Option(
        ["--given"],
        metavar="CONDITION",
        multiple=True,
        help="Condition on how the outbreak ends, as in 'cases > 10' for a major one. May be repeated.",
    ),
]


class _Source(NamedTuple):
    """Where a question's model comes from: a name with its options, or a file."""

    kind: type[Model[Any]]
    options: list[Option]
    #: Makes the partial model from the text of the options that were given.
    partial_model: Callable[[dict[str, Any]], PartialModel]


def build() -> click.Command:
    kinds = named_models()
    root = _Menu(
        "question",
        [_question_menu(question, kinds) for question in QUESTIONS],
        name="markovsir",
        help=_ABOUT,
        epilog=_examples(_EXAMPLES),
        subcommand_metavar="QUESTION MODEL [OPTIONS]",
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    return click.version_option(markovsir.__version__, message="markovsir %(version)s")(root)


def _question_menu(question: CommandQuestion, kinds: dict[str, type[Model[Any]]]) -> click.Command:
    example = next(name for name in ("sir", *kinds) if question.suits(kinds[name]))
    return _ModelMenu(
        question,
        [_named_model_command(question, name, kind) for name, kind in kinds.items()],
        name=question.name,
        help=f"{question.help}\n\nMODEL is one of the names below, or a model file in TOML or SBML.",
        short_help=question.help,
        epilog=_model_examples(question, example, kinds[example]),
        subcommand_metavar="MODEL [OPTIONS]",
    )


def _named_model_command(question: CommandQuestion, name: str, kind: type[Model[Any]]) -> click.Command:
    options = models.options(kind, are_required=not question.completes_model)
    options += [_ENTRY_OPTION] if issubclass(kind, ContinuousModel) else []
    source = _Source(kind, options, partial(partial_models.of_options, kind))
    return _command(
        question, name, source, _model_examples(question, name, kind) if question.suits(kind) else None
    )


def _model_file_command(question: CommandQuestion, path: str) -> click.Command:
    file = ModelFile(path)
    source = _Source(file.kind, [_SET_OPTION], partial(partial_models.of_file, file))
    return _command(question, path, source, None)


def _command(question: CommandQuestion, name: str, source: _Source, examples: str | None) -> click.Command:
    return _Command(
        name,
        source.options,
        callback=partial(_answer, question, source),
        params=[
            *source.options,
            *(_GRAPH_OPTIONS if takes_graph(source.kind) else []),
            *(_STEP_OPTIONS if issubclass(source.kind, ContinuousModel) else []),
            *_DERIVING_OPTIONS,
            *question.own_options(source.kind),
            Option(
                ["--format"],
                type=click.Choice(question.formats),
                help=f"Only the table is rounded.  [default: by extension, or {question.formats[0]}]",
            ),
            Option(["--output"], type=Path, metavar="FILE", help="Write here, not to standard output."),
            *([_PLOT_OPTION] if question.plots else []),
            *_library_options(question),
        ],
        help=f"{question.help}\n\n{models.summary(source.kind)}",
        short_help=models.summary(source.kind),
        epilog=examples,
        hidden=not question.suits(source.kind),
    )


def _library_options(question: CommandQuestion) -> list[Option]:
    """The options that are passed to the library under the same names."""
    return [
        *(_SOLVER_OPTIONS if question.solves else []),
        Option(
            ["--max-memory"],
            metavar="SIZE",
            help="Refuse a job that needs more, such as 2GB.  [default: half of memory]",
        ),
        Option(
            ["--max-minutes"],
            metavar="NUMBER",
            help=f"Refuse a job that takes longer.  [default: {question.minutes}]",
        ),
        Option(
            ["--progress/--no-progress"],
            default=None,
            help="Show a progress bar.  [default: on a terminal, after two seconds]",
        ),
    ]


def _answer(question: CommandQuestion, source: _Source, /, **parsed: Any) -> None:
    given = {name: value for name, value in parsed.items() if value is not None}
    partial_model = source.partial_model(given)
    options: Any = {
        name: notation.scalar(value) if isinstance(value, str) else value
        for name, value in _among(given, _library_options(question)).items()
    }
    destination = Destination.checked(
        question.formats,
        given.get("format"),
        given.get("output"),
        given.get("plot"),
        given.get("exact", False),
    )
    for name in "graph", "start":
        for path in given.get(name, ()):
            data_files.check_is_kept(path, name, destination)
    report = question.answer(
        partial_model, options, destination, _among(given, question.own_options(source.kind))
    )
    destination.send(report)
    if report.is_failure:
        raise click.exceptions.Exit(_FAILED)


def _among(given: dict[str, Any], options: list[Option]) -> dict[str, Any]:
    names = {option.name for option in options}
    return {name: value for name, value in given.items() if name in names}


def _model_examples(question: CommandQuestion, name: str, kind: type[Model[Any]]) -> str:
    rate, emptied = models.transmission(kind), "S" if kind is SI else "I"
    return _examples(
        f"{question.name} {name} {models.example(kind, rate if '{rate}' in end else None)} "
        + end.format(rate=rate, emptied=emptied)
        for end in question.examples
    )


def _examples(commands: Iterable[str]) -> str:
    # Click does not wrap a paragraph that starts with \b.
    return "\n".join(["\b", "Examples:", *(f"  markovsir {command}".rstrip() for command in commands)])


class _Command(click.Command):
    def __init__(self, name: str, model_options: list[Option], **settings: Any) -> None:
        super().__init__(name, **settings)
        self._model_options = model_options

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, list(args))
        except click.NoSuchOption as error:
            raise click.UsageError(self._instead(error)) from None
        except click.MissingParameter as error:
            if not (error.param and (loose := self.make_parser(ctx).parse_args(args)[1])):
                raise
            flag, value = error.param.opts[0], shlex.quote(loose[0])
            raise click.UsageError(
                f"Missing option '{flag}'. If that is {value}, write {flag} {value}."
            ) from None

    def _instead(self, error: click.NoSuchOption) -> str:
        """The message for an unknown option.

        Click suggests the closest spelling, which is seldom the intended parameter.
        """
        flag, own = (
            error.option_name,
            [option.opts[0] for option in self._model_options if option is not _ENTRY_OPTION],
        )
        if any(flag in option.opts for option in _GRAPH_OPTIONS):
            return f"{self.name} takes no graph. That is for sir, seir, si and sis."
        if _SET_OPTION in self.params:
            said = f"There is no {flag}." if flag in models.all_flags() else error.format_message()
            return f"{said} To change a value in the file, write --set {flag.lstrip('-')}=VALUE."
        if flag in models.all_flags():
            return f"{self.name} has no {flag}. It takes {', '.join(own)}."
        if flag == "--q" and "--p" in own:
            return "There is no --q. Give the probability of infection, --p, which is 1 - q."
        return error.format_message()


class _Menu(click.Group):
    """A choice of question or of model. It keeps their order, and suggests the nearest to a mistyped one."""

    def __init__(self, noun: str, commands: list[click.Command], **settings: Any) -> None:
        super().__init__(commands=commands, options_metavar="", invoke_without_command=True, **settings)
        self.noun, self.callback = noun, self._require_choice

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if self.noun == "question" and args[0] not in self.commands:
            if args[0] in named_models() or os.path.isfile(args[0]):
                question = next((each for each in args if each in self.commands), "duration")
                raise click.UsageError(
                    f"The question comes before the model, as in markovsir {question} {shlex.quote(args[0])}."
                )
            if args[0] in ("plot", "diagram", "equations"):
                raise click.UsageError(
                    "For a model's equations and diagram, write markovsir describe MODEL --plot FILE. For the plot "
                    "of an answer, add --plot FILE to its question."
                )
        checks.choice(f"the {self.noun}", args[0], self.commands)
        return super().resolve_command(ctx, args)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            if error.possibilities:
                raise
            raise self._missing(f" before {error.option_name}") from None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section(f"{self.noun.capitalize()}s"):
            formatter.write_dl([(c.name or "", c.short_help or c.help or "") for c in self._offered])

    @property
    def _offered(self) -> list[click.Command]:
        return [command for command in self.commands.values() if not command.hidden]

    def _require_choice(self) -> None:
        if click.get_current_context().invoked_subcommand is None:
            raise self._missing()

    def _missing(self, where: str = "") -> click.UsageError:
        return click.UsageError(f"Name a {self.noun}{where}: {', '.join(self.commands)}.")


class _ModelMenu(_Menu):
    """A choice of model or model file. A model's name takes priority over a file with the same name."""

    def __init__(self, question: CommandQuestion, commands: list[click.Command], **settings: Any) -> None:
        super().__init__("model", commands, **settings)
        self._question = question

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, *rest = args
        if name not in self.commands and (Path(name).suffix or os.sep in name or os.path.isfile(name)):
            return name, _model_file_command(self._question, name), rest
        if name == DECLARED:
            raise click.UsageError("A declared model goes in a file. Give its path, such as model.toml.")
        if name not in self.commands and _COMPARTMENTS.fullmatch(name):
            raise click.UsageError(
                f"There is no model named {name}. Declare it in a model file, or take {', '.join(self.commands)}."
            )
        return super().resolve_command(ctx, args)

"""The options that say how the columns of data arise from the state."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from click import Option, UsageError

from markovsir.cli import values
from markovsir.cli.partial_models import PartialModel
from markovsir.files import notation
from markovsir.observations import Observation

OPTIONS = [
    Option(
        ["--observe"],
        metavar="COLUMN=DISTRIBUTION",
        multiple=True,
        help="How a column arises from the state, as in 'in_bed=negbin(rho*I, k)' or 'onsets=new(I)'. "
        "May be repeated.",
    ),
    Option(
        ["--observe-with"],
        metavar="NAME=VALUE",
        multiple=True,
        help="A parameter of the observation, as in rho=0.9. May be repeated.",
    ),
    Option(["--t0"], metavar="TIME", help="The time or date at which the model's start holds.  [default: 0]"),
]
#: A free parameter without a value starts here, which suits a probability and any positive number.
_START = 0.5


def observation(
    partial_model: PartialModel,
    observe: Sequence[str],
    observe_with: Sequence[str],
    t0: str | None,
    free: Collection[str] = (),
) -> Observation | None:
    """The model file's observation with the options' changes. --observe replaces all of the file's columns."""
    own = partial_model.observation
    columns = notation.mapping("--observe", map(_column, observe)) or (own.columns if own else {})
    if not columns:
        if given := ["--observe-with"] * bool(observe_with) + ["--t0"] * (t0 is not None):
            raise UsageError(
                f"{given[0]} belongs to an observation. Give one, as in --observe 'ill=poisson(I)'."
            )
        return None
    used = set(re.findall(r"[^\W\d]\w*", " ".join(columns.values())))
    settings = values.settings(observe_with, "--observe-with", "rho=0.9")
    if unused := [name for name in settings if name not in used]:
        raise UsageError(f"--observe-with gives {unused[0]}, which no observed column uses.")
    parameters: dict[str, Any] = {
        name: _START for name in free if name in used and not partial_model.type_of(name)
    }
    parameters |= {name: value for name, value in (own.parameters if own else {}).items() if name in used}
    parameters |= {name: notation.scalar(text) for name, text in settings.items()}
    return Observation(columns, parameters, t0=own and own.t0 if t0 is None else notation.time(t0))


def _column(text: str) -> tuple[str, str]:
    name, _, law = map(str.strip, text.partition("="))
    if not (name and law):
        raise UsageError(f"--observe takes a column and how it arises, as in 'ill=poisson(I)', not {text!r}.")
    return name, law

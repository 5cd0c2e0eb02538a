"""The short forms of a result: text, and for a notebook HTML, or Markdown if it has mathematics.

Every notebook typesets the LaTeX in Markdown, but only some typeset it in HTML.
"""

import html
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any, cast

from markovsir.jobs.public_calls import Locked
from markovsir.results.summaries import if_cheap
from markovsir.solvers.solutions import Accuracy

#: The characters of a model that a heading has room for.
_LONGEST_MODEL = 400


class Displayed(Locked, ABC):
    """A result that names its model, and shows a few facts without a long solve."""

    def __init__(self, model: object, name: str) -> None:
        super().__init__()
        #: The model that was asked.
        self.model = model
        #: The name of the quantity, such as "final size".
        self._name = name

    @abstractmethod
    def _facts(self) -> dict[str, str]: ...

    def _notebook_facts(self) -> dict[str, str]:
        """A notebook has room for more than `repr`, and may wait for a short solve."""
        return self._facts()

    @property
    def _is_typeset(self) -> bool:
        """Whether it is in fractions, digits or symbols."""
        return False

    def _mathematics(self) -> dict[str, str]:
        """If it is typeset, the lines of LaTeX that `typeset` gives for its kind."""
        return {}

    @property
    def _unused_fields(self) -> Collection[str]:
        """The model's fields that played no part in this result. They are not shown."""
        return ()

    @property
    def _model_call(self) -> str:
        unused = self._unused_fields
        return str(cast(Any, self.model)._text(unused)) if unused else repr(self.model)

    @property
    def _model_text(self) -> str:
        return (with_plain_fractions if self._is_typeset else readable)(self._model_call)

    def __repr__(self) -> str:
        with self._lock:
            facts = "; ".join(f"{key}: {value}" for key, value in self._facts().items())
        return f"<{self._name} of {self._model_text}; {facts}>"

    def _repr_markdown_(self) -> str | None:
        if not self._is_typeset:
            return None
        with self._lock:
            lines = self._mathematics()
            facts = if_cheap(self._notebook_facts) or {}
        model = textwrap.shorten(self._model_text, _LONGEST_MODEL, placeholder=" ...").replace("`", "'")
        parts = [f"**{_escaped(self._name)}** of `{model}`"]
        parts += (rf"$\displaystyle {name} {value}".rstrip() + "$" for name, value in lines.items())
        # The typeset lines have the means, and show that something is solved.
        told = [
            f"{key}: {value}"
            for key, value in facts.items()
            if not (lines and key.startswith(("mean", "solved")))
        ]
        return "\n\n".join([*parts, "\n".join(f"- {_escaped(each)}" for each in told)]).rstrip()

    @property
    def _ipython_display_(self) -> Callable[[], None]:
        """A notebook would prefer the HTML to the Markdown, so a typeset result chooses its own forms."""
        if not self._is_typeset:
            raise AttributeError("_ipython_display_")
        return self._display_markdown

    def _display_markdown(self) -> None:
        from IPython import display

        cast(Any, display).display(
            {"text/plain": repr(self), "text/markdown": self._repr_markdown_()}, raw=True
        )

    def _repr_html_(self) -> str:
        with self._lock:
            facts = {"model": self._model_text} | (if_cheap(self._notebook_facts) or {})
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = "".join(
            f"<tr>{cell('th', html.escape(key))}{cell('td', html.escape(value))}</tr>"
            for key, value in facts.items()
        )
        return f"<table><caption>{html.escape(self._name)}</caption>{rows}</table>"


class Solved(Displayed):
    """A result that reports its solver and a bound on its error."""

    @abstractmethod
    def _accuracy(self) -> Accuracy: ...

    @property
    def method(self) -> str:
        """The name of the solver that gave the probabilities. If several were used, they are joined by " + "."""
        return self._accuracy().method

    @property
    def error_bound(self) -> float:
        """A bound on the absolute error in the probability of any event. It covers dropped probability and
        rounding.
        """
        return self._accuracy().error_bound

    @property
    def certified(self) -> bool:
        """Whether `error_bound` is proven, rather than estimated."""
        return self._accuracy().certified


def with_plain_fractions(text: str) -> str:
    return re.sub(r"Fraction\((-?\d+), (\d+)\)", r"\1/\2", text)


def readable(text: str) -> str:
    """A model's text with fractions written as 1/7, and with long decimals rounded to six digits."""
    return re.sub(
        r"\d+\.\d{11,}(?:e-?\d+)?", lambda number: f"{float(number[0]):.6g}", with_plain_fractions(text)
    )


def _escaped(text: str) -> str:
    return re.sub(r"[\\`*_$<>\[\]&~]", r"\\\g<0>", " ".join(text.split()))


def accuracy_facts(accuracy: Accuracy) -> dict[str, str]:
    kind = "proven" if accuracy.certified else "estimated"
    return {"method": accuracy.method, "error bound": f"{accuracy.error_bound:.2g} ({kind})"}

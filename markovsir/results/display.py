"""The short text and HTML forms of a result."""

import html
from abc import ABC, abstractmethod

from markovsir.solvers.answers import Accuracy


class Displayed(ABC):
    """A result that names its model, and shows a few facts without solving anything."""

    def __init__(self, model: object, name: str) -> None:
        #: The model that was asked.
        self.model = model
        #: What this is the result for, such as "final size".
        self._name = name

    @abstractmethod
    def _facts(self) -> dict[str, str]: ...

    def __repr__(self) -> str:
        facts = "; ".join(f"{key}: {value}" for key, value in self._facts().items())
        return f"<{self._name} of {self.model!r}; {facts}>"

    def _repr_html_(self) -> str:
        facts = {"model": repr(self.model)} | self._facts()
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = "".join(
            f"<tr>{cell('th', html.escape(key))}{cell('td', html.escape(value))}</tr>"
            for key, value in facts.items()
        )
        return f"<table><caption>{html.escape(self._name)}</caption>{rows}</table>"


class Solved(Displayed):
    """A result that says how wrong it can be."""

    @abstractmethod
    def _accuracy(self) -> Accuracy: ...

    @property
    def method(self) -> str:
        """The solver that gave the probabilities."""
        return self._accuracy().method

    @property
    def error_bound(self) -> float:
        """A bound on the error in the probability of any event, dropped mass and rounding together."""
        return self._accuracy().error_bound

    @property
    def certified(self) -> bool:
        """Whether `error_bound` is proven, rather than estimated."""
        return self._accuracy().certified


def accuracy_facts(accuracy: Accuracy) -> dict[str, str]:
    kind = "proven" if accuracy.certified else "estimated"
    return {"method": accuracy.method, "error bound": f"{accuracy.error_bound:.2g} ({kind})"}

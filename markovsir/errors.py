"""The three errors that markovsir raises, and its warnings."""

import sys
import warnings

#: The modules whose frames can lie between a user's call and a warning.
_BETWEEN = ("markovsir", "dataclasses", "contextlib")


class InvalidModel(ValueError):
    """A parameter, an option or a question is not valid. It is a `ValueError`.

    The message names the argument, or says why the model cannot answer the question.

    Examples
    --------
    >>> import markovsir as ms
    >>> ms.SIR(100, beta=-1)
    Traceback (most recent call last):
    markovsir.InvalidModel: beta must be 0 or more, not -1.
    """

    __module__ = "markovsir"


class NoSuchQuestion(InvalidModel, AttributeError):
    """It is an AttributeError too, so that `hasattr` still tells which questions a model answers."""


class InvalidData(ValueError):
    """Data or a file cannot be read, or the data cannot have come from the model. It is a `ValueError`.

    The message says where in the data the problem is.

    Examples
    --------
    >>> import markovsir as ms
    >>> ms.read_runs("missing.csv")
    Traceback (most recent call last):
    markovsir.InvalidData: ...missing.csv...
    """

    __module__ = "markovsir"


class TooLarge(RuntimeError):
    """A computation would exceed `max_memory` or `max_minutes`. It is a `RuntimeError`.

    Most such jobs are refused before they start, and the message says what would fit. This error is also
    raised for an answer that is beyond the range or the precision of the solver, such as a mean above the
    largest float.

    Examples
    --------
    >>> import markovsir as ms
    >>> ms.SIR(1000, beta=2).final_size(max_memory="1kB")
    Traceback (most recent call last):
    markovsir.TooLarge: The final size would take about ...
    """

    __module__ = "markovsir"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own line, however deep in the package it arises."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

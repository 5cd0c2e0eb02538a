"""The three errors that markovsir raises, and its warnings."""

import sys
import warnings

#: The modules whose frames can lie between a user's call and a warning.
_BETWEEN = ("markovsir", "dataclasses", "contextlib")


class InvalidModel(ValueError):
    """A model, or a question put to it, makes no sense. The message names the argument."""

    __module__ = "markovsir"


class InvalidData(ValueError):
    """Data cannot be read, or cannot have come from the model."""

    __module__ = "markovsir"


class TooLarge(RuntimeError):
    """A job would pass `max_memory` or `max_minutes`. The message says what would fit."""

    __module__ = "markovsir"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own line, however deep in the package it arises."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

"""The three errors that markovsir raises."""


class InvalidModel(ValueError):
    """A model, or a question put to it, makes no sense. The message names the argument."""

    __module__ = "markovsir"


class InvalidData(ValueError):
    """Data cannot be read, or cannot have come from the model."""

    __module__ = "markovsir"


class TooLarge(RuntimeError):
    """A job would pass `max_memory` or `max_minutes`. The message says what would fit."""

    __module__ = "markovsir"

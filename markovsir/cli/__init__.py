"""The command line: `markovsir QUESTION MODEL [options]`."""

from markovsir.cli.process import main

__all__ = ["main"]

"""One question over a grid of parameters."""

from markovsir.sweeps.table import sweep

__all__ = ["sweep"]

"""One question over a grid of parameters."""

from markovsir.sweeps.sweeping import sweep

__all__ = ["sweep"]

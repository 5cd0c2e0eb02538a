"""One question over a grid of parameters."""

__all__: list[str] = []

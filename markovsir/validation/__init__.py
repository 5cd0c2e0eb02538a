"""Holding a simulator against the exact laws."""

__all__: list[str] = []

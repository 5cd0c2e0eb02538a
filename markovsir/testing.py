"""For the test suite of a simulator."""

__all__: list[str] = []

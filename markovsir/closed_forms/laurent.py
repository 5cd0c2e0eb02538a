"""The first two terms of a series in a small δ, for a limit in which simple poles cancel."""

from dataclasses import dataclass

from markovsir.arrays import Number


@dataclass(slots=True)
class Laurent:
    """The series first + second δ + ..., which is divided by δ if `has_pole`."""

    first: Number
    second: Number
    has_pole: bool = False

    @property
    def residue(self) -> Number:
        return self.first if self.has_pole else 0

    @property
    def constant(self) -> Number:
        return self.second if self.has_pole else self.first

    def scaled(self, top: int, bottom: int) -> "Laurent":
        return Laurent(self.first * top / bottom, self.second * top / bottom, self.has_pole)

    def __mul__(self, other: "Laurent") -> "Laurent":
        """Multiply by a series that has no pole."""
        second = self.second * other.first + self.first * other.second
        return Laurent(self.first * other.first, second, self.has_pole)

    def __truediv__(self, other: "Laurent") -> "Laurent":
        """Divide by `near(x)`. For x = 0 this creates a pole, and a series can have only one."""
        if other.first == 0:
            assert not self.has_pole
            return Laurent(self.first, self.second, has_pole=True)
        first = self.first / other.first
        return Laurent(first, (self.second - first) / other.first, self.has_pole)


def near(x: Number) -> Laurent:
    """x + δ."""
    return Laurent(x, 1)

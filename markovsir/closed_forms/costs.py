"""What a formula costs in each kind of number, and the population at which it would be affordable."""

from collections.abc import Callable
from typing import NamedTuple

from markovsir.budget import Budget, Cost
from markovsir.jobs import Job


class Growing(NamedTuple):
    """An amount, and the power of the population that it grows as."""

    amount: float
    power: float = 0

    def at(self, share: float) -> float:
        """For this share of the population."""
        return float(self.amount * share**self.power)


class Size(NamedTuple):
    operations: Growing
    #: The numbers that are given back, or held on the way.
    results: Growing = Growing(1)
    #: The bits that cancellation is expected to take.
    lost_bits: Growing = Growing(0)
    #: The length of a result as a fraction.
    fraction_bits: Growing = Growing(0)
    #: The time that algebra on polynomials takes, where symbols need any.
    algebra_seconds: Growing = Growing(0)

    def in_balls(self, bits: int, share: float = 1) -> Cost:
        precision = bits + self.lost_bits.at(share)
        return self._cost(share, 4e-7 + _product_seconds(precision), 0, 100 + precision / 8)

    def in_fractions(self, share: float = 1) -> Cost:
        """Each operation looks for common factors. So does Fraction, in a time that grows as the length squared."""
        bits = self.fraction_bits.at(share)
        return self._cost(share, 1e-6 + 3 * _product_seconds(bits), 2e-12 * bits**2, 100 + bits / 2)

    def in_symbols(self, share: float = 1) -> Cost:
        work, seconds, memory, growth = self.in_fractions(share)
        return Cost(work, seconds + 5e-5 * work + self.algebra_seconds.at(share), memory + 300 * work, growth)

    def _cost(self, share: float, per_operation: float, per_result: float, bytes_each: float) -> Cost:
        operations, results = self.operations.at(share), self.results.at(share)
        return Cost(
            operations, operations * per_operation + results * per_result, results * bytes_each, (0, 0)
        )


def admitted(budget: Budget, what: str, cost_at: Callable[[float], Cost], remedy: str) -> Job:
    """The job, or its refusal. A cost is a sum of several powers, so a population that fits is searched for."""
    fits = float(budget.population)
    while fits > 1 and not budget.allows(cost_at(fits / budget.population)):
        fits *= 0.8
    # A tenth less, since a population is rounded, and the costs are only nearly powers of it.
    smaller = f"a population of {float(f'{0.9 * fits:.2g}'):,.0f} or fewer" if fits > 2 else ""
    return Job(budget, what, cost_at(1), ", or ".join(filter(None, [remedy, smaller])))


def _product_seconds(bits: float) -> float:
    return float(3e-7 * (bits / 1000) ** 1.4)

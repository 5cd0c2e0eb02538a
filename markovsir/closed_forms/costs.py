"""What a formula costs in each kind of number."""

from typing import NamedTuple

from markovsir.jobs.costs import Cost


class FormulaSize(NamedTuple):
    operations: float
    #: How many numbers are returned, or stored during the computation.
    results: float = 1
    #: How many bits of precision are expected to be lost to cancellation.
    lost_bits: float = 0
    #: The size in bits of one result as a fraction.
    fraction_bits: float = 0
    #: Estimated seconds for algebra on polynomials, if the inputs have symbols.
    algebra_seconds: float = 0

    def in_balls(self, bits: int) -> Cost:
        precision = bits + float(self.lost_bits)
        return self._cost(4e-7 + _product_seconds(precision), 0, 100 + precision / 8)

    def in_fractions(self) -> Cost:
        """Each operation cancels common factors. Making a Fraction does so again, in time quadratic in its size."""
        bits = float(self.fraction_bits)
        return self._cost(1e-6 + 3 * _product_seconds(bits), 2e-12 * bits**2, 100 + bits / 2)

    def in_symbols(self) -> Cost:
        work, seconds, memory = self.in_fractions()
        return Cost(work, seconds + 5e-5 * work + self.algebra_seconds, memory + 300 * work)

    def _cost(self, per_operation: float, per_result: float, bytes_each: float) -> Cost:
        operations, results = float(self.operations), float(self.results)
        return Cost(operations, operations * per_operation + results * per_result, results * bytes_each)


def _product_seconds(bits: float) -> float:
    return float(3e-7 * (bits / 1000) ** 1.4)

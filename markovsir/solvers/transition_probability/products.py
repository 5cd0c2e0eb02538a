"""A vector times a matrix, with the sums held in registers.

A compiler vectorises a loop over the columns, but then loads and stores every sum once per row. Here one
long vector of sums stays in registers through all the rows, which is three times as fast.
"""

from markovsir.arrays import Floats
from markovsir.runtime.kernels import LANES, inlined
from markovsir.runtime.vectors import filled, load, store


@inlined
def multiply(vector: Floats, matrix: Floats, row: int, column: int, out: Floats) -> None:
    """out = vector @ matrix[row:, column:]. The length of `out` is a multiple of LANES, and nothing is checked."""
    for first in range(0, out.size, LANES):
        sums = filled(0.0, LANES)
        for j in range(vector.size):
            sums = sums + vector[j] * load(matrix, (row + j) * matrix.shape[1] + column + first, LANES)
        store(out, first, sums)

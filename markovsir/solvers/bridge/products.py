"""A vector times a matrix, with the sums held in registers.

A compiler vectorises a loop over the columns, but then loads and stores every sum once per row. Here one
wide vector of sums stays in registers through all the rows, which is three times as fast.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from markovsir.arrays import Floats
from markovsir.kernels import LANES, inlined


@inlined
def multiply(vector: Floats, matrix: Floats, row: int, column: int, out: Floats) -> None:
    """out = vector @ matrix[row:, column:]. The length of `out` is a multiple of LANES, and nothing is checked."""
    for first in range(0, out.size, LANES):
        _tile(vector, matrix, row * matrix.shape[1] + column + first, matrix.shape[1], out, first)


def _tile_in_llvm(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """out[first : first + LANES] = sum over j of vector[j] * matrix.flat[start + j * stride :][:LANES]."""
    vector, matrix, out = (
        context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 1, 4)
    )
    start, stride, first = arguments[2], arguments[3], arguments[5]
    lanes = ir.VectorType(ir.DoubleType(), LANES)

    def lanes_at(array: Any, offset: Any) -> Any:
        return builder.bitcast(builder.gep(array.data, [offset]), lanes.as_pointer())

    sums = cgutils.alloca_once(builder, lanes)
    builder.store(lanes([0.0] * LANES), sums)
    with cgutils.for_range(builder, vector.nitems) as loop:
        factor = builder.insert_element(
            lanes(None), builder.load(builder.gep(vector.data, [loop.index])), ir.IntType(32)(0)
        )
        factors = builder.shuffle_vector(factor, factor, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))
        entries = builder.load(lanes_at(matrix, builder.add(start, builder.mul(loop.index, stride))), align=8)
        products = builder.fmul(factors, entries, flags=["contract"])
        builder.store(builder.fadd(builder.load(sums), products, flags=["contract"]), sums)
    builder.store(builder.load(sums), lanes_at(out, first), align=8)


def _tile_signature(_: Any, vector: Any, matrix: Any, start: Any, stride: Any, out: Any, first: Any) -> Any:
    if vector.layout == matrix.layout == out.layout == "C":
        return types.void(vector, matrix, types.intp, types.intp, out, types.intp), _tile_in_llvm
    return None


_tile = intrinsic(_tile_signature)

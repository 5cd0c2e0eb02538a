"""Vectors of floats that a kernel keeps in registers from one iteration of a loop to the next.

numba vectorises only loops over arrays in memory. A vector here is a row of LLVM's four-lane vectors, which LLVM maps
to the machine's registers. Vectors support + - * / among themselves and with floats, and a product is fused with the
sum that it goes into. Widths are constant multiples of four. Only kernels can make vectors.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from markovsir.arrays import Floats

Vector: TypeAlias = Any

#: The floats in one register of most machines.
REGISTER = 4

_INDEX, _REGISTER = ir.IntType(32), ir.VectorType(ir.DoubleType(), REGISTER)
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic(prefer_literal=True)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        self.registers = width // REGISTER
        super().__init__(f"Vector({width})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, ir.ArrayType(_REGISTER, kind.registers))


def aligned_zeros(shape: tuple[int, int]) -> Floats:
    """An array of zeros that starts on a cache line. Loading a vector that crosses two lines takes twice as long."""
    size = shape[0] * shape[1]
    room = np.zeros(size + 8)
    return room[-room.ctypes.data // 8 % 8 :][:size].reshape(shape)


def _joined(builder: Any, registers: list[Any]) -> Any:
    vector = ir.Constant(ir.ArrayType(_REGISTER, len(registers)), None)
    for k, register in enumerate(registers):
        vector = builder.insert_value(vector, register, k)
    return vector


def _split(builder: Any, value: Any, count: int) -> list[Any]:
    """The registers of a vector. A single float is broadcast to `count` registers."""
    if isinstance(value.type, ir.ArrayType):
        return [builder.extract_value(value, k) for k in range(count)]
    one = builder.insert_element(ir.Constant(_REGISTER, None), value, _INDEX(0))
    return [_shuffled(builder, one, one, [0] * REGISTER)] * count


def _shuffled(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, REGISTER), lanes))


def _pointers(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> list[Any]:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    first = builder.bitcast(first, ir.VectorType(context.get_data_type(kind.dtype), REGISTER).as_pointer())
    return [builder.gep(first, [_INDEX(k)]) for k in range(count)]


def _is_flat(array: Any) -> bool:
    return bool(isinstance(array, types.Array) and array.layout == "C" and array.dtype in types.real_domain)


@_intrinsic
def filled(_: Any, value: Any, width: Any) -> Any:
    """filled(value, width) is a vector with the value in every entry."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    kind = _VectorType(width.literal_value)

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        return _joined(builder, _split(builder, given[0], kind.registers))

    return kind(types.float64, width), emit


@_intrinsic
def load(_: Any, array: Any, first: Any, width: Any) -> Any:
    """load(array, first, width) is array.flat[first : first + width]. The bounds are not checked."""
    if not (_is_flat(array) and isinstance(width, types.IntegerLiteral)):
        return None
    kind = _VectorType(width.literal_value)

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        pointers = _pointers(context, builder, array, given[0], given[1], kind.registers)
        return _joined(builder, [builder.fpext(builder.load(at, align=4), _REGISTER) for at in pointers])

    return kind(array, types.intp, width), emit


@_intrinsic
def store(_: Any, array: Any, first: Any, vector: Any) -> Any:
    """store(array, first, vector) writes the vector to array.flat from `first` on. A float32 array rounds it."""
    if not _is_flat(array):
        return None

    def emit(context: Any, builder: Any, _: Any, given: Any) -> None:
        pointers = _pointers(context, builder, array, given[0], given[1], vector.registers)
        for register, pointer in zip(_split(builder, given[2], vector.registers), pointers, strict=True):
            builder.store(builder.fptrunc(register, pointer.type.pointee), pointer, align=4)

    return types.void(array, types.intp, vector), emit


@_intrinsic
def last(_: Any, vector: Any) -> Any:
    """last(vector) is its last entry."""

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        return builder.extract_element(
            builder.extract_value(given[0], vector.registers - 1), _INDEX(REGISTER - 1)
        )

    return types.float64(vector), emit


@_intrinsic
def total(_: Any, vector: Any) -> Any:
    """total(vector) is the sum of its entries."""

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        lanes = functools.reduce(builder.fadd, _split(builder, given[0], vector.registers))
        return functools.reduce(
            builder.fadd, [builder.extract_element(lanes, _INDEX(lane)) for lane in range(REGISTER)]
        )

    return types.float64(vector), emit


@_intrinsic
def pushed(_: Any, vector: Any, value: Any) -> Any:
    """pushed(vector, value) shifts a queue by one place: the value enters at the front, and the last entry leaves.

    The queue runs through the first lane of every register, then through the second, and so on. So only one register
    needs a shuffle, and the others are only renamed. Entry n of the queue is entry n % registers * REGISTER + n //
    registers of the vector.
    """

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        (*others, final), (entering,) = (
            _split(builder, given[0], vector.registers),
            _split(builder, given[1], 1),
        )
        return _joined(
            builder, [_shuffled(builder, final, entering, [REGISTER, *range(REGISTER - 1)]), *others]
        )

    return vector(vector, types.float64), emit


def _define(function: Callable[[Any, Any], Any], instruction: str) -> None:
    @_intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, _VectorType) else b

        def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
            pairs = zip(*(_split(builder, operand, kind.registers) for operand in given), strict=True)
            # The last register is computed first, so that a queue can be updated in place.
            results = [
                getattr(builder, instruction)(*pair, flags=["contract"]) for pair in reversed(list(pairs))
            ]
            return _joined(builder, results[::-1])

        return kind(*(kind if operand == kind else types.float64 for operand in (a, b))), emit

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba wants the signature of the lambda.
        return (lambda a, b: apply(a, b)) if _VectorType in (type(a), type(b)) else None

    overload(function, inline="always")(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

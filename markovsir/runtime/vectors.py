"""Vectors of floats that a kernel keeps in registers from one iteration of a loop to the next.

numba vectorises only loops over arrays in memory. A vector here is a row of LLVM's vectors, which LLVM maps to the
machine's registers. Vectors support + - * / among themselves and with floats, and a product is fused with the
sum that it goes into. Widths are constant multiples of four. Only kernels can make vectors.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from markovsir.arrays import Floats

Vector: TypeAlias = Any

#: The floats in one register of most machines.
REGISTER = 4
#: A vector of this width is one value to LLVM, which splits it among the widest registers that the machine has.
TILE = 16
#: 0, 1, 2, ... across a tile.
LANE_NUMBERS = np.arange(float(TILE))

_INDEX, _WORD = ir.IntType(32), ir.IntType(64)
_BIAS, _MANTISSA_BITS = 1023, 52
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic(prefer_literal=True)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        self.lanes = TILE if width == TILE else REGISTER
        self.registers = width // self.lanes
        super().__init__(f"Vector({width})")

    def of(self, element: Any) -> Any:
        """LLVM's type of one register with such elements."""
        return ir.VectorType(element, self.lanes)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.of(ir.DoubleType()), kind.registers))


def aligned_zeros(shape: tuple[int, int]) -> Floats:
    """An array of zeros that starts on a cache line. Loading a vector that crosses two lines takes twice as long."""
    size = shape[0] * shape[1]
    room = np.zeros(size + 8)
    return room[-room.ctypes.data // 8 % 8 :][:size].reshape(shape)


def _joined(builder: Any, registers: list[Any]) -> Any:
    vector = ir.Constant(ir.ArrayType(registers[0].type, len(registers)), None)
    for k, register in enumerate(registers):
        vector = builder.insert_value(vector, register, k)
    return vector


def _split(builder: Any, value: Any, kind: _VectorType) -> list[Any]:
    """The registers of a vector. A single float is put in every lane."""
    if isinstance(value.type, ir.ArrayType):
        return [builder.extract_value(value, k) for k in range(kind.registers)]
    one = builder.insert_element(ir.Constant(kind.of(value.type), None), value, _INDEX(0))
    return [_shuffled(builder, one, one, [0] * kind.lanes)] * kind.registers


def _shuffled(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _pointers(context: Any, builder: Any, array: Any, given: Any, kind: _VectorType) -> list[Any]:
    first = builder.gep(context.make_array(array)(context, builder, given[0]).data, [given[1]])
    first = builder.bitcast(first, kind.of(context.get_data_type(array.dtype)).as_pointer())
    return [builder.gep(first, [_INDEX(k)]) for k in range(kind.registers)]


def _is_flat(array: Any) -> bool:
    return bool(isinstance(array, types.Array) and array.layout == "C" and array.dtype in types.real_domain)


def _lanewise(operands: tuple[Any, ...], operation: Callable[..., Any]) -> Any:
    """The signature and the code of `operation(builder, *registers)`. None unless some operand is a vector."""
    if (kind := next((each for each in operands if isinstance(each, _VectorType)), None)) is None:
        return None

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        registers = list(zip(*(_split(builder, operand, kind) for operand in given), strict=True))
        # From the last register, so that a queue can be updated in place.
        return _joined(builder, [operation(builder, *each) for each in reversed(registers)][::-1])

    return kind(*(kind if operand == kind else types.float64 for operand in operands)), emit


def _reduced(vector: _VectorType, combine: Callable[..., Any]) -> Any:
    """The signature and the code that combine all the entries of a vector, half with half."""

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        lanes = functools.reduce(functools.partial(combine, builder), _split(builder, given[0], vector))
        while (half := lanes.type.count // 2) >= 1:
            parts = (_shuffled(builder, lanes, lanes, list(range(k, k + half))) for k in (0, half))
            lanes = combine(builder, *parts)
        return builder.extract_element(lanes, _INDEX(0))

    return types.float64(vector), emit


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _constant(like: Any, element: Any, value: float) -> Any:
    return ir.Constant(ir.VectorType(element, like.type.count), [value] * like.type.count)


@_intrinsic
def short_loops(_: Any) -> Any:
    """short_loops() tells LLVM not to unroll or vectorise the loops of the calling kernel.

    That makes loops of only a few turns slower, and doubles the time to compile them.
    """

    def emit(_: Any, builder: Any, __: Any, ___: Any) -> None:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noimplicitfloat")

    return types.void(), emit


@_intrinsic
def filled(_: Any, value: Any, width: Any) -> Any:
    """filled(value, width)"""
    if not isinstance(width, types.IntegerLiteral):
        return None
    kind = _VectorType(width.literal_value)

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        return _joined(builder, _split(builder, given[0], kind))

    return kind(types.float64, width), emit


@_intrinsic
def load(_: Any, array: Any, first: Any, width: Any) -> Any:
    """load(array, first, width) is array.flat[first : first + width]. The bounds are not checked."""
    if not (_is_flat(array) and isinstance(width, types.IntegerLiteral)):
        return None
    kind = _VectorType(width.literal_value)

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        pointers, doubles = _pointers(context, builder, array, given, kind), kind.of(ir.DoubleType())
        return _joined(builder, [builder.fpext(builder.load(at, align=4), doubles) for at in pointers])

    return kind(array, types.intp, width), emit


@_intrinsic
def store(_: Any, array: Any, first: Any, vector: Any) -> Any:
    """store(array, first, vector) is the reverse. It rounds if the array is of float32."""
    if not _is_flat(array):
        return None

    def emit(context: Any, builder: Any, _: Any, given: Any) -> None:
        pointers = _pointers(context, builder, array, given, vector)
        for register, pointer in zip(_split(builder, given[2], vector), pointers, strict=True):
            builder.store(builder.fptrunc(register, pointer.type.pointee), pointer, align=4)

    return types.void(array, types.intp, vector), emit


@_intrinsic
def entry(_: Any, array: Any, index: Any) -> Any:
    """entry(array, index) is array.flat[index]. It saves an inner loop the test for a negative index."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(
            builder.gep(context.make_array(array)(context, builder, given[0]).data, [given[1]])
        )

    return (array.dtype(array, types.intp), emit) if array.layout == "C" else None


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """prefetch(array, index) starts to bring array.flat[index] into the cache. Any index is allowed."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> None:
        at = builder.gep(context.make_array(array)(context, builder, given[0]).data, [given[1]])
        address = builder.bitcast(at, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(array, types.intp), emit


@_intrinsic
def last(_: Any, vector: Any) -> Any:
    """last(vector) is its last entry."""

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        return builder.extract_element(_split(builder, given[0], vector)[-1], _INDEX(vector.lanes - 1))

    return types.float64(vector), emit


@_intrinsic
def total(_: Any, vector: Any) -> Any:
    """total(vector) is the sum of its entries."""
    return _reduced(vector, lambda builder, a, b: builder.fadd(a, b))


@_intrinsic
def largest(_: Any, vector: Any) -> Any:
    """largest(vector) is its largest entry."""
    return _reduced(vector, _larger)


@_intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    """larger(a, b) is the larger of the two in each lane."""
    return _lanewise((a, b), _larger)


@_intrinsic
def if_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """if_above(a, b, then, otherwise) is `then if a > b else otherwise` in each lane."""
    return _lanewise(
        (a, b, then, otherwise),
        lambda builder, a, b, *choices: builder.select(builder.fcmp_ordered(">", a, b), *choices),
    )


@_intrinsic
def lanes_above(_: Any, tile: Any, bound: Any) -> Any:
    """lanes_above(tile, bound) has bit k set if lane k of the tile is above the bound."""

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        (a,), (b,) = (_split(builder, operand, tile) for operand in given)
        return builder.zext(builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(tile.lanes)), _WORD)

    return types.int64(tile, types.float64), emit


@_intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    """first_lane(bits) is the number of the lowest bit that is set."""
    return types.int64(types.int64), lambda _, builder, __, given: builder.cttz(given[0], ir.IntType(1)(0))


@_intrinsic
def end_lane(_: Any, bits: Any) -> Any:
    """end_lane(bits) is one more than the number of the highest bit that is set."""

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        return builder.sub(_WORD(64), builder.ctlz(given[0], ir.IntType(1)(0)))

    return types.int64(types.int64), emit


@_intrinsic
def powers_of_two(_: Any, exponents: Any) -> Any:
    """powers_of_two(exponents) takes whole numbers. It gives 0 below the normal floats, and at most 2**1023."""

    def power(builder: Any, exponent: Any) -> Any:
        lowest, highest, offset = (
            _constant(exponent, ir.DoubleType(), value)
            for value in (-_BIAS, _BIAS, 2.0**_MANTISSA_BITS + _BIAS)
        )
        exponent = _larger(builder, exponent, lowest)
        exponent = builder.select(builder.fcmp_ordered("<", exponent, highest), exponent, highest)
        # Adding 2**52 puts a whole number in the lowest bits of a float.
        shift = _constant(exponent, _WORD, _MANTISSA_BITS)
        bits = builder.shl(builder.bitcast(builder.fadd(exponent, offset), shift.type), shift)
        return builder.bitcast(bits, exponent.type)

    return _lanewise((exponents,), power)


@_intrinsic
def exponents_of(_: Any, vector: Any) -> Any:
    """exponents_of(vector) is the floor of log2 in each lane, for numbers that are not negative. It is -1023 for 0."""

    def exponent(builder: Any, value: Any) -> Any:
        shift, large = _constant(value, _WORD, _MANTISSA_BITS), _constant(value, ir.DoubleType(), 2.0**52)
        biased = builder.or_(
            builder.lshr(builder.bitcast(value, shift.type), shift), builder.bitcast(large, shift.type)
        )
        return builder.fsub(
            builder.bitcast(biased, value.type), _constant(value, ir.DoubleType(), 2.0**52 + _BIAS)
        )

    return _lanewise((vector,), exponent)


@_intrinsic
def pushed(_: Any, vector: Any, value: Any) -> Any:
    """pushed(vector, value) moves a queue on by one: the value comes first, and the last entry is gone.

    The queue runs through the first lane of every register, then through the second, and so on. So all registers
    but one only change their names. Its n-th entry is the vector's n % registers * REGISTER + n // registers.
    """

    def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
        (*others, final), (entering, *_) = (_split(builder, operand, vector) for operand in given)
        first = _shuffled(builder, final, entering, [vector.lanes, *range(vector.lanes - 1)])
        return _joined(builder, [first, *others])

    return vector(vector, types.float64), emit


def _define(function: Callable[[Any, Any], Any], instruction: str) -> None:
    """An operator is typed and lowered directly, which compiles several times as fast as an overload does."""

    def apply(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=["contract"])

    def generic(_: Any, operands: tuple[Any, ...], __: Any) -> Any:
        return (found := _lanewise(operands, apply)) and found[0]

    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return _lanewise(signature.args, apply)[1](context, builder, signature, given)

    infer_global(function)(type(instruction, (AbstractTemplate,), {"generic": generic}))
    for kinds in (_VectorType, _VectorType), (_VectorType, types.Float), (types.Float, _VectorType):
        lower_builtin(function, *kinds)(lower)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

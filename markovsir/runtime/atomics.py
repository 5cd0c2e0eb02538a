"""Counters that the threads of one kernel share. Each is an entry of an array of int64.

All operations are sequentially consistent, so what a thread wrote before it changed a counter is seen by every
thread that has read the new value.
"""

import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

_ORDER = "seq_cst"
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def _operation(counters: Any, operands: int, code: Callable[..., Any]) -> Any:
    """The signature and the code of `code(builder, pointer to the counter, *operands)`."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        data = context.make_array(counters)(context, builder, given[0]).data
        return code(builder, builder.gep(data, [given[1]]), *given[2:])

    return types.int64(counters, *[types.int64] * (1 + operands)), emit


@_intrinsic
def read(_: Any, counters: Any, index: Any) -> Any:
    """read(counters, index)"""
    return _operation(counters, 0, lambda builder, at: builder.load_atomic(at, _ORDER, 8))


@_intrinsic
def add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    """add(counters, index, amount) returns the value before."""
    return _operation(counters, 1, lambda builder, at, amount: builder.atomic_rmw("add", at, amount, _ORDER))


@_intrinsic
def exchange(_: Any, counters: Any, index: Any, expected: Any, new: Any) -> Any:
    """exchange(counters, index, expected, new) sets the counter if it is as expected. It returns the value before."""
    return _operation(
        counters, 2, lambda builder, *given: builder.extract_value(builder.cmpxchg(*given, _ORDER), 0)
    )


@_intrinsic
def give_way(_: Any) -> Any:
    """give_way() lets another thread have this core, which matters where there are more threads than cores."""

    def emit(_: Any, builder: Any, __: Any, ___: Any) -> None:
        if sys.platform != "win32":
            builder.call(
                get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), "sched_yield"), []
            )

    return types.void(), emit

"""How kernels are compiled, and how they talk to the thread that waits for them."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numba

from markovsir.arrays import Floats
from markovsir.runtime import kernel_cache, machine
from markovsir.runtime.compiler import AllocatingKernel, Kernel

F = TypeVar("F", bound=Callable[..., Any])

#: A kernel's `watch` is a small array. The kernel adds its progress to WORK_DONE, and the waiting thread sets STOP.
WORK_DONE, STOP = 0, 1

#: A vectorised loop handles this many floats per iteration, and any that are left over one at a time.
LANES = 16

#: The number of threads that one solve may use. It is set when several solves run in parallel.
thread_share: ContextVar[int] = ContextVar("thread_share")


def kernel(function: F, *, inline: bool = False, allocates: bool = False) -> F:
    """Compile a function that works on arrays handed to it, and allocates none.

    The only fast-math option is fused multiply-add. It removes a rounding, so error bounds still hold. A kernel that
    does not allocate needs no reference counting, which would cost more than a short inner loop does.
    """
    if numba.config.DISABLE_JIT:
        return function
    options = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", "_nrt": allocates}
    options["forceinline"] = inline
    kind = AllocatingKernel if allocates else Kernel
    dispatcher = kind(function, options)
    kernel_cache.attach(dispatcher, function)
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """Compile a kernel that is always inlined. It is for work so short that passing the arrays would cost more."""
    return kernel(function, inline=True)


def allocating(function: F) -> F:
    """Compile a kernel that may allocate arrays. It counts references, so its inner loops belong in other kernels."""
    return kernel(function, allocates=True)


def separate(compiled: F) -> F:
    """Mark a large kernel that both Python and other kernels call, so that they all share one copy of its code.

    It goes above `kernel` or `allocating`, on a function at the top level of a module. The kernel is never inlined.
    """
    cast(Kernel, compiled).is_separate = True
    return compiled


@inlined
def interrupted(watch: Floats, work: int) -> bool:
    """Report work done, and return whether the kernel must stop."""
    watch[WORK_DONE] += work
    return bool(watch[STOP])


@kernel
def padded(length: int) -> int:
    """The length rounded up to a multiple of LANES. A loop over extra zeros is faster than a scalar remainder loop."""
    return (length + LANES - 1) // LANES * LANES


@inlined
def add_to(total: Floats, values: Floats, weight: float = 1.0) -> None:
    """total[: values.size] += weight * values"""
    for k in range(values.size):
        total[k] += weight * values[k]


def threads() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS where that is set, or this solve's share."""
    return thread_share.get(int(min(numba.config.NUMBA_NUM_THREADS, machine.cpu_quota())))

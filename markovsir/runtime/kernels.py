"""How kernels are compiled, and how they talk to the thread that waits for them."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numba

from markovsir.arrays import Floats
from markovsir.runtime import kernel_cache, machine

F = TypeVar("F", bound=Callable[..., Any])

#: A kernel's `watch` is a small array. The kernel adds to one entry, and the waiting thread sets the other.
WORK_DONE, STOP = 0, 1

#: Vectorised loops take this many floats per turn, and any that are left over one by one.
LANES = 16

#: Set where solves run side by side, and so each may use only some of the cores.
thread_share: ContextVar[int] = ContextVar("thread_share")


def kernel(function: F, *, inline: bool = False, allocates: bool = False) -> F:
    """Compile a function that works on arrays handed to it, and allocates none.

    Fused multiply-add is the only liberty taken with floating point. It removes a rounding, so error
    bounds still hold. Without allocation there is no reference counting, which would cost more than a
    short inner loop does.
    """
    options = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", "_nrt": allocates}
    options["forceinline"] = inline
    dispatcher = numba.njit(**options)(function)
    kernel_cache.attach(dispatcher, function)
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """A kernel that is called so often, on so little, that passing its arrays would cost more than its work."""
    return kernel(function, inline=True)


def allocating(function: F) -> F:
    """A kernel that makes arrays and hands them to others. It counts references, so it holds no inner loop."""
    return kernel(function, allocates=True)


@inlined
def interrupted(watch: Floats, work: int) -> bool:
    """Report work done, and learn whether to give up."""
    watch[WORK_DONE] += work
    return bool(watch[STOP])


@kernel
def padded(length: int) -> int:
    """Rounded up to whole turns of a vectorised loop. Running on over zeros is faster than a remainder."""
    return (length + LANES - 1) // LANES * LANES


@inlined
def add_to(total: Floats, values: Floats, weight: float = 1.0) -> None:
    """total += weight * values, as far as the values go."""
    for k in range(values.size):
        total[k] += weight * values[k]


def threads() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS where that is set, or this solve's share."""
    return thread_share.get(int(min(numba.config.NUMBA_NUM_THREADS, machine.cpu_quota())))

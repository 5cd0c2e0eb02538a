"""Views of an array of floats as numbers of half the size, for kernels."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


@_intrinsic
def halves(_: Any, array: Any, number: Any) -> Any:
    """halves(array, np.int32) is array.view(np.int32), whose checks take numba a fifth of a second to compile."""
    if not (array.layout == "C" and array.dtype == types.float64 and number.dtype.bitwidth == 32):
        return None
    kind = array.copy(dtype=number.dtype)

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        whole = context.make_array(array)(context, builder, given[0])
        view = context.make_array(kind)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, each) for each in (whole.shape, whole.strides))
        shape[-1], strides[-1] = builder.add(shape[-1], shape[-1]), whole.itemsize.type(4)
        data = builder.bitcast(whole.data, view.data.type)
        context.populate_array(
            view, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=whole.meminfo
        )
        if context.enable_nrt:
            context.nrt.incref(builder, array, given[0])
        return view._getvalue()

    return kind(array, number), emit

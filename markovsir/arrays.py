"""Names for the kinds of array that pass between modules."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Ints: TypeAlias = NDArray[np.int64]
#: Indices of states, in 32 bits to save memory where there are very many.
Indices: TypeAlias = NDArray[np.int32]
Mask: TypeAlias = NDArray[np.bool_]

#: A float, a rational or an extended-range float, according to the arithmetic in use.
Number: TypeAlias = Any
#: An array of `Number`: float64, or objects.
Numbers: TypeAlias = NDArray[Any]

"""Names for the array types used throughout the package."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Doubles. The type is loose because NumPy's stubs lose the precision in much arithmetic.
FloatArray = NDArray[Any]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]

#: One number for each side of the cutoff: (left, right).
Pair = tuple[float, float]

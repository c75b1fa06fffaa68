"""Names for the array types used throughout the package."""

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]

#: One number for each side of the cutoff: (left, right).
Pair = tuple[float, float]

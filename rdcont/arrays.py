"""The array types used throughout the package, and the numbering of groups."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Doubles. The type is loose because NumPy's stubs lose the precision in much arithmetic.
FloatArray = NDArray[Any]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]

#: One number for each side of the cutoff: (left, right).
Pair = tuple[float, float]


def count_groups(codes: IntArray) -> int:
    """Return the number of distinct codes. `np.unique` slows down as they grow many."""
    return int(np.count_nonzero(np.bincount(codes)))


def renumber(codes: FloatArray | IntArray) -> IntArray:
    """Close the gaps that dropped rows leave in the codes, keeping their order."""
    whole = codes.astype(np.intp, copy=False)
    present = np.bincount(whole) > 0
    return whole if present.all() else (present.cumsum(dtype=np.intp) - 1).take(whole)

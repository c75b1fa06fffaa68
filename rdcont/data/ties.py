"""Put back at the cutoff the rows that rounding error moved off it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rdcont.data.convert import Variable

#: Twice the relative error of single precision, in which Stata stores a number by default.
ROUNDING = 2 * float(np.finfo(np.float32).eps)
#: A centred column does not show the size of the numbers that it came from. They are taken to be
#: at most this many times its largest value, as are marks from 95 to 99 around a cutoff of 97.
HIDDEN_SIZE = 50
#: Every other row lies this many times farther from the cutoff. Two rows of a continuous variable
#: do so by chance in one sample of a million.
ISOLATION = 1000


def restore_ties(distance: Variable, cutoffs: Sequence[float], at_cutoff: str) -> Variable:
    """Set to zero the distances that are rounding error, if it put a row on the wrong side.

    A stored 1.3 less a typed 1.3 is such a distance.
    """
    size = np.abs(distance.values)
    scale = max(map(abs, cutoffs)) or HIDDEN_SIZE * size.max(initial=0, where=np.isfinite(size))
    near = size <= ROUNDING * scale
    misses = distance.values[near]
    if len(misses) < 2 or not (misses < 0 if at_cutoff == "right" else misses > 0).any():
        return distance
    error = np.abs(misses).max()
    if _is_round(error):
        return distance
    if np.count_nonzero(size < ISOLATION * error) > len(misses) or not (size > error).any():
        return distance
    note = (
        f"Rows where '{distance.name}' misses the cutoff by rounding error alone (up to "
        f"{error:.1e}) count as at the cutoff."
    )
    values = np.where(near, 0.0, distance.values)
    return replace(distance, values=values, notes=(*distance.notes, note))


def _is_round(error: float) -> bool:
    """Tell whether a miss was meant, as cutoff=70.000001 is meant to put the 70s on the left."""
    return math.isclose(error, float(f"{error:.0e}"), rel_tol=1e-3)

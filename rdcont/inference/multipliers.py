"""Gaussian multipliers, for joint tests of more estimates than a covariance could hold."""

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.inference.gaussian import normal_draws

#: Units are added into this many sums first. That blurs each correlation by about ±0.06, which
#: hardly moves the law of a maximum, and it makes the cost free of the sample's size.
POOLED_UNITS = 256
#: A p-value near .05 is good to about ±.005.
DRAWS = 2_000
#: Estimates simulated at a time, so that their draws stay in the cache.
BLOCK = 128


def pool(influence: FloatArray) -> FloatArray:
    """Sum each row over every POOLED_UNITS-th unit."""
    rows, units = influence.shape
    if units <= POOLED_UNITS:
        return influence
    whole = units - units % POOLED_UNITS
    pooled = influence[:, :whole].reshape(rows, -1, POOLED_UNITS).sum(axis=1)
    pooled[:, : units - whole] += influence[:, whole:]
    return pooled


class Multipliers:
    """One set of draws, for any influence on the pooled units."""

    def __init__(self, units: int, seed: int) -> None:
        self.units = min(units, POOLED_UNITS)
        self._draws = normal_draws(seed, (self.units, DRAWS), np.float32)

    def _absolute(self, influence: FloatArray) -> FloatArray:
        draws = influence.astype(np.float32) @ self._draws
        return np.abs(draws, out=draws)

    def absolute_z(self, influence: FloatArray) -> FloatArray:
        """Return draws of |z| under a zero effect: estimates by draws."""
        return self._absolute(influence / np.linalg.norm(influence, axis=1, keepdims=True))

    def maxima(self, influence: FloatArray) -> FloatArray:
        """Return draws of the largest absolute estimate under zero effects."""
        maxima = np.zeros(DRAWS)
        for start in range(0, len(influence), BLOCK):
            np.maximum(
                maxima, self._absolute(influence[start : start + BLOCK]).max(axis=0), out=maxima
            )
        return maxima

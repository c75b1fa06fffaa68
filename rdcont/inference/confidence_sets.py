"""Confidence sets for a ratio that hold however weak its denominator (Anderson and Rubin, 1949).

The set holds each θ for which the jump in Y − θT is within c standard errors of zero.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from rdcont.arrays import FloatArray
from rdcont.inference.bias_aware import Shape
from rdcont.inference.gaussian import Gaussian, check_alpha

#: Keeping the ranks that moved most is like keeping the best of several independent tries. For a
#: fine grid, seven tries give the uniform band's critical value of about 2.7.
MOST_TRIES = 7
#: Past this |z| the same ranks would nearly always be kept, and the extra tries fade as |z|^−FADE.
#: Both were set by simulation, on first stages from none to strong.
LUCKY_Z = 2.5
FADE = 6


class Ratios:
    """Numerators and denominators, with the variances and the covariance of each pair."""

    def __init__(self, fractions: Gaussian) -> None:
        count, variances = len(fractions.values) // 2, fractions.covariance.diagonal()
        self.top, self.bottom = fractions.values[:count], fractions.values[count:]
        self.above, self.below = variances[:count], variances[count:]
        self.between = fractions.covariance.diagonal(count)

    @property
    def strength(self) -> FloatArray:
        """Each denominator's |z|; infinite if it has no sampling error."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.abs(self.bottom) / np.sqrt(self.below)

    def endogeneity(self, effects: FloatArray) -> FloatArray:
        """Return the absolute correlation of each denominator with the jump in Y − θT."""
        shared = self.between - effects * self.below
        net = self.above - effects * (self.between + shared)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.minimum(np.fmax(np.abs(shared) / np.sqrt(net * self.below), 0), 1)

    def sets(
        self, index: list[str], estimates: FloatArray, alpha: float, candidates: int
    ) -> pd.DataFrame:
        """Return each ratio's set. `candidates` is how many jumps the trimming chose from."""
        check_alpha(alpha)
        luck = (LUCKY_Z / np.fmax(self.strength, LUCKY_Z)) ** FADE
        tries = 1 + (np.clip(candidates, 1, MOST_TRIES) - 1) * luck
        squared = ndtri(-np.expm1(np.log1p(-alpha) / tries) / 2) ** 2
        quadratics = (
            self.bottom**2 - squared * self.below,
            self.top * self.bottom - squared * self.between,
            self.top**2 - squared * self.above,
        )
        found = map(_stretched, map(_solve, *quadratics), estimates)
        frame = pd.DataFrame(found, index, ["lower", "upper", "shape"])
        with np.errstate(divide="ignore", invalid="ignore"):
            single = 2 * ndtr(-np.abs(self.top) / np.sqrt(self.above))
            return frame.assign(pvalue=-np.expm1(tries * np.log1p(-single)))


def _stretched(found: tuple[float, float, Shape], estimate: float) -> tuple[float, float, Shape]:
    """Stretch a set to the reported estimate, whose bias correction is only linear."""
    low, high, shape = found
    if shape == "interval":
        return float(np.fmin(low, estimate)), float(np.fmax(high, estimate)), shape
    if shape == "outside" and low < estimate < high:
        nearer_low = estimate - low < high - estimate
        return (estimate, high, shape) if nearer_low else (low, estimate, shape)
    return found


def _solve(a: float, b: float, c: float) -> tuple[float, float, Shape]:
    """Return the θ for which aθ² − 2bθ + c ≤ 0. Where nothing is known, that is every θ."""
    discriminant = b * b - a * c
    if np.isnan(discriminant) or (a <= 0 and discriminant <= 0):
        return -np.inf, np.inf, "all"
    far = b + np.copysign(np.sqrt(max(discriminant, 0)), b)  # so that no digits cancel
    low, high = sorted((far / a if a else -np.copysign(np.inf, far), c / far if far else 0.0))
    return low, high, "interval" if a > 0 else "outside"

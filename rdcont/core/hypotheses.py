"""Tests on a whole curve of estimates, by the maximum of their z statistics."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri, stdtr

from rdcont.arrays import FloatArray
from rdcont.core.inference import Gaussian, normal_draws, tail_share
from rdcont.errors import EstimationError, RDError
from rdcont.wording import plural


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test of one null hypothesis. It prints as a sentence.

    Attributes
    ----------
    null : str
        The hypothesis, in words.
    statistic, pvalue : float
    """

    null: str
    statistic: float
    pvalue: float

    def __repr__(self) -> str:
        verdict = "rejected" if self.pvalue < 0.05 else "not rejected"
        pvalue = "p < 0.001" if self.pvalue < 0.001 else f"p = {self.pvalue:.3f}"
        return (
            f"The hypothesis that {self.null} is {verdict} at the 5% level "
            f"(statistic {self.statistic:.2f}, {pvalue})."
        )


def require_joint(estimates: Gaussian) -> None:
    if not estimates.is_joint:
        raise RDError(
            "The published plug-in formulas give no covariance between ranks, which bands and "
            "joint tests need. Fit with cov_type='bootstrap', or with the default method."
        )


def _testable(estimates: Gaussian, null: str, least: int = 1) -> Gaussian:
    require_joint(estimates)
    varying = estimates.varying()
    if len(varying.values) < least:
        raise EstimationError(
            f"Testing that {null} needs at least {plural(least, 'estimate')} with a "
            f"standard error, and this fit has {len(varying.values)}."
        )
    return varying


def _pvalue(estimates: Gaussian, statistic: float, two_sided: bool) -> float:
    """Return the chance that the largest z, or |z|, reaches `statistic` if every value is zero."""
    if len(estimates.values) == 1:
        return float((2 if two_sided else 1) * ndtr(-statistic))
    draws = estimates.simulated_z()
    maxima = (np.abs(draws) if two_sided else draws).max(axis=1)
    # The z with the same tail probability as a t statistic.
    return tail_share(maxima, -ndtri(stdtr(estimates.degrees, -statistic)))


def all_zero(estimates: Gaussian, null: str) -> HypothesisTest:
    """Test that every true value is zero."""
    estimates = _testable(estimates, null)
    statistic = float(np.abs(estimates.z).max())
    return HypothesisTest(null, statistic, _pvalue(estimates, statistic, two_sided=True))


def all_equal(estimates: Gaussian, null: str) -> HypothesisTest:
    """Test that the true values are equal."""
    return all_zero(_testable(estimates, null, least=2).centred(), null)


def one_sign(estimates: Gaussian, sign: int, null: str) -> HypothesisTest:
    """Test that no true value has the sign opposite to `sign`."""
    estimates = _testable(estimates, null)
    statistic = float((-sign * estimates.z).max())
    return HypothesisTest(null, statistic, _pvalue(estimates, statistic, two_sided=False))


def same_sign(estimates: Gaussian, null: str) -> HypothesisTest:
    """Test that the true values do not take both signs: both one-sided tests must reject."""
    return min(
        (one_sign(estimates, sign, null) for sign in (1, -1)), key=lambda test: test.statistic
    )


def wald_equal(estimates: Gaussian, null: str) -> HypothesisTest:
    """Test by χ² that a few estimates share one true value."""
    estimates = _testable(estimates, null, least=2)
    contrasts = np.diff(np.eye(len(estimates.values)), axis=0)
    gaps = contrasts @ estimates.values
    statistic = float(gaps @ np.linalg.pinv(contrasts @ estimates.covariance @ contrasts.T) @ gaps)
    return HypothesisTest(null, statistic, float(chdtrc(len(gaps), statistic)))


def step_down(observed: FloatArray, simulated: FloatArray) -> FloatArray:
    """Return family-wise p-values (Romano and Wolf, 2005). `simulated` is statistics by draws."""
    order = np.argsort(observed, kind="stable")
    # Each statistic is set against the maximum over itself and those that are smaller.
    maxima = np.zeros(simulated.shape[1], dtype=simulated.dtype)
    shares = np.empty(len(order))
    for index, row in enumerate(order):
        np.maximum(maxima, simulated[row], out=maxima)
        shares[index] = tail_share(maxima, observed[row])
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(shares[::-1])[::-1]
    return adjusted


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

"""Tests on a whole curve of estimates, by the maximum of their z statistics."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri, stdtr

from rdcont.arrays import FloatArray
from rdcont.errors import EstimationError, RDError
from rdcont.inference.gaussian import Gaussian, tail_share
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

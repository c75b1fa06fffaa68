"""Tests on a whole curve of estimates, by the maximum of their z statistics."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from rdcont.arrays import FloatArray
from rdcont.core.inference import NO_VARIATION, Inference, normal_draws, pooled_degrees, upper_tail
from rdcont.errors import EstimationError, RDError, plural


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


def exactly_zero(values: FloatArray, null: str) -> HypothesisTest:
    """Test that values with no sampling error are all zero."""
    return HypothesisTest(null, np.inf, 0.0) if values.any() else HypothesisTest(null, 0.0, 1.0)


def tail_share(simulated: FloatArray, observed: float) -> float:
    """Return a simulated p-value. Counting the observed value as a draw keeps it above zero."""
    return (1 + int(np.count_nonzero(simulated >= observed))) / (1 + len(simulated))


def require_joint(estimates: Inference) -> None:
    if estimates.joint is None:
        raise RDError(
            "The published plug-in formulas give no covariance between ranks, which bands and "
            "joint tests need. Fit with cov_type='bootstrap', or with the default method."
        )


def _testable(estimates: Inference, null: str, least: int = 1) -> Inference:
    require_joint(estimates)
    varying = estimates.varying()
    varying = varying[~np.isnan(varying.statistics())]
    if len(varying.values) < least:
        raise EstimationError(
            f"Testing that {null} needs at least {plural(least, 'estimate')} with a "
            f"standard error, and this fit has {len(varying.values)}."
        )
    return varying


def _largest(estimates: Inference, sign: int | None, null: str) -> HypothesisTest:
    """Test by the largest score in the direction of `sign`, or in either."""

    def oriented(values: FloatArray) -> FloatArray:
        return np.abs(values) if sign is None else sign * values

    scores = oriented(estimates.scores)
    at = int(np.nanargmax(scores))
    pvalue = float((2 if sign is None else 1) * upper_tail(scores[at]))
    if len(scores) > 1:
        maxima = oriented(estimates.simulated_z()).max(axis=1)
        pvalue = max(tail_share(maxima, scores[at]), pvalue)
    return HypothesisTest(null, float(oriented(estimates.statistics())[at]), pvalue)


def all_zero(estimates: Inference, null: str) -> HypothesisTest:
    """Test that every true value is zero."""
    return _largest(_testable(estimates, null), None, null)


def all_equal(estimates: Inference, null: str) -> HypothesisTest:
    """Test that the true values are equal."""
    estimates = _testable(estimates, null, least=2)
    size = len(estimates.values)
    # Each gap is mostly one ratio's, so this keeps its size without caution, which costs power.
    return all_zero(estimates.combined(np.eye(size) - 1 / size, cautious=False), null)


def one_sign(estimates: Inference, sign: int, null: str) -> HypothesisTest:
    """Test that no true value has the sign opposite to `sign`."""
    return _largest(_testable(estimates, null), -sign, null)


def same_sign(estimates: Inference, null: str) -> HypothesisTest:
    """Test that the true values do not take both signs: both one-sided tests must reject."""
    return min(
        (one_sign(estimates, sign, null) for sign in (1, -1)), key=lambda test: test.statistic
    )


def wald(estimates: Inference, at: Any = 0.0) -> tuple[float, int, float, float]:
    """Test that all the true values are `at`. Return χ², its rank, its degrees and its p-value.

    The p-value is from F, so that for one value it is the t test's. Working with correlations keeps
    the rank free of the values' units.
    """
    roots, axes = np.linalg.eigh(estimates.correlation())
    used = roots > NO_VARIATION * roots[-1]
    if not used.any():
        raise EstimationError("What is to be tested does not vary, so it has no standard error.")
    statistic = float((estimates.statistics(at) @ axes[:, used]) ** 2 @ (1 / roots[used]))
    rank = int(used.sum())
    degrees = float(pooled_degrees(np.ones(len(roots)), estimates.degrees, independent=False))
    if np.isinf(degrees):
        return statistic, rank, degrees, float(chdtrc(rank, statistic))
    return statistic, rank, degrees, float(fdtrc(rank, degrees, statistic / rank))


def wald_equal(estimates: Inference, null: str) -> HypothesisTest:
    """Test that a few estimates share one true value."""
    estimates = _testable(estimates, null, least=2)
    # Each is set against the most precise, so that the gaps are as little alike as they can be.
    base, contrasts = int(estimates.std_err.argmin()), np.eye(len(estimates.values))
    statistic, *_, pvalue = wald(
        estimates.combined(np.delete(contrasts - contrasts[base], base, 0))
    )
    return HypothesisTest(null, statistic, pvalue)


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


def holm(pvalues: FloatArray) -> FloatArray:
    """Return family-wise p-values that hold under any dependence (Holm, 1979). NaN stays NaN."""
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def family_wise(estimates: Inference) -> FloatArray:
    """Return p-values that allow for testing every estimate: `step_down`'s, or else Holm's."""
    raw = estimates.pvalues
    adjusted, known = holm(raw), ~np.isnan(raw)
    if estimates.joint is not None and known.sum() > 1:
        # With no effect, a ratio's statistic is its numerator's, however weak the first stage.
        tested = estimates[known].numerators() if estimates.inverted else estimates[known]
        simulated = step_down(np.abs(estimates.scores[known]), np.abs(tested.simulated_z()).T)
        # The true value lies between these, and the draws cannot resolve a very small one.
        adjusted[known] = np.clip(simulated, raw[known], adjusted[known])
    return adjusted


#: Units are added into this many sums first. That blurs each correlation by about ±0.06, which
#: hardly moves the law of a maximum, and it makes the cost free of the sample's size.
POOLED_UNITS = 256
#: A p-value near .05 is good to about ±.005.
DRAWS = 2_000
#: Linear simulated at a time, so that their draws stay in the cache.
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

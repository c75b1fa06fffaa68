"""Adjustment for a few covariates, with one coefficient vector γ for both sides.

This is the estimator of Calonico, Cattaneo, Farrell and Titiunik (2019), which treats γ as known.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.estimators.sides import Side, Sides
from rdcont.frequencies import tally
from rdcont.smoothing.least_squares import LeastSquares, independent
from rdcont.smoothing.products import combine, cross, dot
from rdcont.tuning import FEW_CONTROLS, MAX_INDICATORS, MIN_GROUP_ROWS, ROWS_PER_CONTROL


def as_few_covariates(sides: Sides, window: Sides) -> Sides | None:
    """Return `sides` with any fixed effects as leading covariates, or None if controls are many.

    `window` holds the rows from which γ would be estimated.
    """
    if not sides.controlled:
        return sides
    # Most factors show in a few rows that they have too many levels, which saves counting them.
    glance = () if sides.left.factors is None else sides.left.factors[:, : 5 * MAX_INDICATORS]
    if any(len(set(codes.tolist())) - 1 > MAX_INDICATORS for codes in glance):
        return None
    levels = [np.flatnonzero(np.bincount(codes)) for codes in sides.factor_codes()]
    indicators = sum(len(each) - 1 for each in levels)
    allowed = max(window.size / ROWS_PER_CONTROL, min(FEW_CONTROLS, window.size / FEW_CONTROLS))
    if indicators > MAX_INDICATORS or indicators + len(sides.left.covariates) > allowed:
        return None
    if not levels:
        return sides
    for side in window:
        assert side.factors is not None
        for codes, each in zip(side.factors, levels, strict=True):
            if tally(codes, side.counts, each[-1] + 1)[each].min() < MIN_GROUP_ROWS:
                return None

    def expanded(side: Side) -> Side:
        assert side.factors is not None
        columns = [
            codes == each[1:, None] for codes, each in zip(side.factors, levels, strict=True)
        ]
        return replace(side, covariates=np.concatenate([*columns, side.covariates]), factors=None)

    return replace(sides.map(*map(expanded, sides)), factor_names=())


class Adjustment:
    """The weighted regression of an outcome on covariates and on each block's own polynomial.

    Parameters
    ----------
    covariates
        Covariates by rows, for the rows of all the blocks in turn.
    blocks
        The polynomial fit of each block of rows, usually the two sides.
    bandwidths
        The two sides', if the blocks are those. Their weights are divided by them, as in K(x/h)/h.
    """

    def __init__(
        self, covariates: FloatArray, blocks: Sequence[LeastSquares], bandwidths: Pair | None = None
    ) -> None:
        parts = [block.weights for block in blocks]
        if bandwidths is not None and len(parts) == 2:
            parts[1] = parts[1] * (bandwidths[0] / bandwidths[1])
        self.weights = np.concatenate(parts)
        # Less one row's values first, so that a constant becomes exactly zero.
        centred = covariates - covariates[:, [int(self.weights.argmax())]]
        centred -= dot(centred, self.weights)[:, None] / self.weights.sum()
        cuts = np.cumsum([len(block.weights) for block in blocks])[:-1]
        pieces = zip(blocks, np.split(centred, cuts, axis=1), strict=True)
        residuals = np.concatenate([block.residuals(part) for block, part in pieces], axis=1)
        gram = cross(residuals, residuals, self.weights)
        #: Which covariates vary inside the window, apart from the polynomials and each other.
        self.used = independent(gram, dot(centred**2, self.weights))
        self._scale = scale = np.sqrt(gram.diagonal()[self.used])
        self._covariates = centred[self.used] / scale[:, None]
        self._residuals = residuals[self.used] / scale[:, None]
        self._inverse = np.linalg.inv(gram[np.ix_(self.used, self.used)] / np.outer(scale, scale))

    def coefficients(self, outcomes: FloatArray) -> FloatArray:
        return cross(outcomes, self._residuals, self.weights) @ self._inverse

    def gamma(self, outcome: FloatArray) -> FloatArray:
        """Return γ in the covariates' own units, with NaN for those that are not used."""
        gamma = np.full(len(self.used), np.nan)
        gamma[self.used] = self.coefficients(outcome[None])[0] / self._scale
        return gamma

    def apply(self, outcomes: FloatArray) -> FloatArray:
        """Return Y − Xγ for each outcome."""
        return combine(-self.coefficients(outcomes), self._covariates, onto=outcomes)

    def carry(self, outcome: FloatArray, fitted: FloatArray, covariates: FloatArray) -> FloatArray:
        """Return Y − Xγ on other rows, with the γ of `fitted`."""
        gamma = self.coefficients(fitted[None]) / self._scale
        return combine(-gamma, covariates[self.used], onto=outcome[None])[0]

    def fold(self, weights: FloatArray) -> FloatArray:
        """Return weights that give on Y what `weights` give on Y − Xγ."""
        imbalance = dot(self._covariates, weights) @ self._inverse
        return weights - self.weights * combine(imbalance[None], self._residuals)[0]

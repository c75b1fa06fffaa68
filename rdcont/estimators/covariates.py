"""Adjustment for covariates, with one coefficient vector γ for both sides."""

from collections.abc import Sequence

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.smoothing.least_squares import LeastSquares, independent
from rdcont.smoothing.products import combine, cross, dot


class Adjustment:
    """The weighted regression of an outcome on covariates and on each block's own polynomial.

    Parameters
    ----------
    covariates
        Covariates by rows, for the rows of all the blocks in turn.
    blocks
        The polynomial fit of each block of rows, usually the two sides.
    """

    def __init__(self, covariates: FloatArray, blocks: Sequence[LeastSquares]) -> None:
        self.weights = np.concatenate([block.weights for block in blocks])
        # Less one row's values first, so that a constant becomes exactly zero.
        centred = covariates - covariates[:, [int(self.weights.argmax())]]
        centred -= dot(centred, self.weights)[:, None] / self.weights.sum()
        cuts = np.cumsum([len(block.weights) for block in blocks])[:-1]
        parts = zip(blocks, np.split(centred, cuts, axis=1), strict=True)
        residuals = np.concatenate([block.residuals(part) for block, part in parts], axis=1)
        gram = cross(residuals, residuals, self.weights)
        #: Which covariates vary inside the window, apart from the polynomials and each other.
        self.used = independent(gram, dot(centred**2, self.weights))
        self._scale = scale = np.sqrt(gram.diagonal()[self.used])
        self._covariates = centred[self.used] / scale[:, None]
        self._residuals = residuals[self.used] / scale[:, None]
        self._inverse = np.linalg.inv(gram[np.ix_(self.used, self.used)] / np.outer(scale, scale))

    def coefficients(self, outcomes: FloatArray) -> FloatArray:
        return cross(outcomes, self._residuals, self.weights) @ self._inverse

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

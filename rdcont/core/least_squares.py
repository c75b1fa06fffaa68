"""Weighted least squares as a linear smoother.

Designs and outcomes hold one variable to a row of the array, and one observation to a column.
"""

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtri

from rdcont.arrays import BoolArray, FloatArray, IntArray, renumber
from rdcont.core.products import combine, cross, dot, scatter, slices
from rdcont.errors import EstimationError
from rdcont.frequencies import Counts, per_person

#: A regressor is redundant if the others leave less than this share of its sum of squares.
COLLINEAR = 1e-11
#: The least 1 − leverage that a residual is divided by.
MIN_RESIDUAL_SHARE = 0.01


class SingularFitError(EstimationError):
    """The rows inside a window cannot identify the local fit."""

    def __str__(self) -> str:
        return (
            "The rows inside the bandwidth take too few distinct values for a local polynomial. "
            "Give a wider bandwidth."
        )


def powers(v: FloatArray, order: int, out: FloatArray | None = None) -> FloatArray:
    """Return the design 1, v, …, v^order."""
    design = np.empty((order + 1, len(v))) if out is None else out
    design[0] = 1
    for power in range(order):
        np.multiply(design[power], v, out=design[power + 1])
    return design


def monomials(x: FloatArray, t: FloatArray, degree: int) -> FloatArray:
    """Return 1, x, t, x², xt, t², and so on up to this degree."""
    terms, start = np.empty(((degree + 1) * (degree + 2) // 2, len(x))), 0
    terms[0] = 1
    for size in range(1, degree + 1):
        lower, start = terms[start : start + size], start + size
        np.multiply(lower, x, out=terms[start : start + size])
        np.multiply(lower[-1], t, out=terms[start + size])
    return terms


def gram_of_powers(design: FloatArray, weights: FloatArray) -> FloatArray:
    """Return Z'WZ for `powers`. Entry (j, k) is the moment of order j + k, so few sums make it."""
    moments = np.concatenate([dot(design[:-1], weights), dot(design, design[-1] * weights)])
    orders = np.arange(len(design))
    return moments[orders[:, None] + orders]


def independent(gram: FloatArray, sizes: FloatArray) -> BoolArray:
    """Mark, first to last, each variable that adds something to those marked before it.

    `sizes` are the sums of squares against which "something" is judged.
    """
    if len(gram):  # the usual case, in one call
        root, failed = dpotrf(gram)
        if not failed and ((root.diagonal() ** 2 > COLLINEAR * sizes) & (sizes > 0)).all():
            return np.ones(len(gram), dtype=bool)
    factor = np.zeros_like(gram)
    marked = np.zeros(len(gram), dtype=bool)
    for j in range(len(gram)):
        rest = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > COLLINEAR * sizes[j] > 0:
            marked[j] = True
            factor[j:, j] = rest / np.sqrt(rest[0])
    return marked


def orthonormal(gram: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the matrix that makes variables orthonormal, first to last, and their new sizes.

    A slight ridge makes the size of one that adds nothing 0, and not 1. It then drops out of sums.
    """
    ridge = 0.1 * COLLINEAR * gram.diagonal() + (gram.diagonal() == 0)
    root, failed = dpotrf(gram + np.diag(ridge), lower=True)
    basis = np.zeros_like(gram) if failed else dtrtri(root, lower=True)[0]
    return basis, (not failed) - basis**2 @ ridge


def invert(gram: FloatArray, sizes: FloatArray, least: float = COLLINEAR) -> FloatArray:
    """Invert a Gram matrix, or a stack of them.

    Refuse if the other regressors leave one less than the `least` share of its size.
    """
    if gram.ndim == 2 and len(gram):  # NumPy's own checks take longer than a small inverse
        _, inverse, failed = dposv(gram, np.eye(len(gram)))
        if failed:
            raise SingularFitError
    else:
        try:
            inverse = np.linalg.inv(gram)
        except np.linalg.LinAlgError:
            raise SingularFitError from None
    for inflation in (inverse.diagonal(0, -2, -1) * sizes).ravel().tolist():
        if not 0 < inflation * least < 1:
            raise SingularFitError
    return inverse


def quadratic_form(matrix: FloatArray, columns: FloatArray) -> FloatArray:
    """Return z'Az for each column z. A may lack its last rows, if they are zero."""
    out = np.empty(columns.shape[1])
    for run in slices(len(out), len(matrix)):
        part = columns[:, run]
        np.einsum("ji,ji->i", combine(matrix, part), part[: len(matrix)], out=out[run])
    return out


def cluster_leverage(
    design: FloatArray, weights: FloatArray, inverse: FloatArray, clusters: IntArray
) -> FloatArray:
    """Return, for each row, the leverage of a shock to its whole cluster."""
    totals = np.bincount(clusters, weights)
    sums = np.zeros((len(design), len(totals)))
    scatter(np.ascontiguousarray(design), np.ascontiguousarray(weights), clusters, sums)
    pull = quadratic_form(inverse, sums)
    return np.divide(pull, totals, out=np.zeros_like(pull), where=totals > 0).take(clusters)


class LeastSquares:
    """The smoother A = (Z'WZ)⁻¹Z'W, which is never formed.

    A row's weight is the total of its people's, if it has `counts` of them.
    """

    def __init__(
        self,
        design: FloatArray,
        weights: FloatArray,
        gram: FloatArray | None = None,
        counts: Counts = None,
    ) -> None:
        self.design, self.counts = design, counts
        self.weights = weights
        self.gram = cross(design, design, weights) if gram is None else gram
        self.inverse = invert(self.gram, self.gram.diagonal())

    def coefficients(self, outcomes: FloatArray) -> FloatArray:
        """Return the coefficients, outcomes by regressors."""
        return cross(outcomes, self.design, self.weights) @ self.inverse

    def residuals(self, outcomes: FloatArray, coefficients: FloatArray | None = None) -> FloatArray:
        if coefficients is None:
            coefficients = self.coefficients(outcomes)
        return combine(-coefficients, self.design, onto=outcomes)

    def row(self, contrast: FloatArray) -> FloatArray:
        """Return the weights that turn an outcome into `contrast` times its coefficients.

        A matrix of contrasts gives a row of weights for each.
        """
        rows = combine(np.atleast_2d(contrast) @ self.inverse, self.design)
        rows *= self.weights
        return rows.reshape(*contrast.shape[:-1], -1)

    def leverage(self, clusters: IntArray | None = None) -> FloatArray:
        """Return how far each person's fit follows their own shock, or their whole cluster's."""
        if clusters is None:
            return per_person(self.weights, self.counts) * quadratic_form(self.inverse, self.design)
        return cluster_leverage(self.design, self.weights, self.inverse, clusters)

    def cluster_residuals(self, values: FloatArray, clusters: IntArray, power: float) -> FloatArray:
        """Return each cluster's residuals times (I − H_g)^(−power); H_g is its hat matrix.

        H_g has the eigenvalues of the cluster's own small Gram matrix, in a basis where all the
        clusters' sum to the identity. So no matrix of rows by rows is formed.
        """
        residuals, codes = self.residuals(values[None])[0], renumber(clusters)
        basis = combine(np.linalg.inv(np.linalg.cholesky(self.gram)), self.design)
        sums = np.zeros((len(basis) + 1, len(basis), codes.max() + 1))
        for variable, out in zip([*basis, residuals], sums, strict=True):
            scatter(basis, self.weights * variable, codes, out)
        leverages, axes = np.linalg.eigh(sums[:-1].T)
        leverages = np.clip(leverages, COLLINEAR, 1 - MIN_RESIDUAL_SHARE)
        gains = np.expm1(-power * np.log1p(-leverages)) / leverages
        shifts = np.einsum("gjk,gk->jg", axes, gains * np.einsum("gjk,jg->gk", axes, sums[-1]))
        return residuals + np.einsum("ji,ji->i", basis, shifts.take(codes, axis=1))


def unit(index: int, size: int) -> FloatArray:
    """Return the contrast that picks one coefficient."""
    contrast = np.zeros(size)
    contrast[index] = 1
    return contrast


class Reduced(LeastSquares):
    """Least squares on a design and further regressors, without any that add nothing."""

    def __init__(
        self, design: FloatArray, others: FloatArray, weights: FloatArray, counts: Counts = None
    ) -> None:
        regressors = np.concatenate([design, others]) if len(others) else design
        gram = cross(regressors, regressors, weights)
        self._kept = kept = independent(gram, gram.diagonal())
        #: Which of the design's regressors are kept, and which of the others.
        self.identified, self.used = np.split(kept, [len(design)])
        regressors = regressors if kept.all() else regressors[kept]
        super().__init__(regressors, weights, gram[np.ix_(kept, kept)], counts)

    def row(self, contrast: FloatArray) -> FloatArray:
        """Return the weights that give `contrast` times the design's coefficients."""
        return super().row(padded(contrast, len(self._kept))[..., self._kept])


def padded(contrast: FloatArray, size: int) -> FloatArray:
    """Return contrasts with zeros for further coefficients."""
    longer = np.zeros((*contrast.shape[:-1], size))
    longer[..., : contrast.shape[-1]] = contrast
    return longer

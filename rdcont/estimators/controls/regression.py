"""One weighted regression on a design, covariates and fixed effects, however many they are."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.errors import EstimationError
from rdcont.estimators.controls.groups import Factor, Groups, accompanied
from rdcont.estimators.sides import Sides
from rdcont.estimators.variances import HC2
from rdcont.frequencies import among, per_person, size
from rdcont.smoothing.least_squares import MIN_RESIDUAL_SHARE, independent, quadratic_form
from rdcont.smoothing.products import combine, cross

#: With fewer residual degrees of freedom than this, the controls leave no noise to measure.
MIN_SPARE = 5


class Regression:
    """Weighted least squares on a window's rows, left rows first.

    Rows without weight, and those alone in a group, take no part: their residuals are zero.

    Parameters
    ----------
    window
        Its covariates and factors are the controls.
    design
        The regressors of interest, without a constant.
    needed
        How many of the first of them the controls must not absorb. By default, all.
    """

    def __init__(
        self, window: Sides, design: FloatArray, weights: FloatArray, needed: int | None = None
    ) -> None:
        self._window, self.size = window, len(weights)
        factors = window.factor_codes()
        if not len(factors):
            factors = np.zeros((1, self.size), dtype=np.intp)  # the constant
        self.rows = rows = np.flatnonzero(accompanied(factors, weights > 0, window.counts))
        if not len(rows):
            raise absorbed(window.select(weights > 0))
        self.weights, self._counts = self._taken(weights), among(window.counts, rows)
        self._groups = Groups(self._taken(factors), self.weights, self._counts)
        covariates = window.joined("covariates")
        regressors = (np.vstack([design, covariates]) if len(covariates) else design).take(rows, 1)
        regressors -= regressors[:, [int(self.weights.argmax())]]  # a constant becomes exactly zero
        sizes = np.einsum("ji,ji,i->j", regressors, regressors, self.weights)
        self._groups.remove(regressors)
        gram = cross(regressors, regressors, self.weights)
        self._used = used = independent(gram, sizes)
        spare = size(rows, self._counts) - self._groups.parameters - used.sum()
        if not used[: len(design)][:needed].all() or spare < MIN_SPARE:
            raise absorbed(window.select(weights > 0))
        #: Which covariates vary apart from the design, the fixed effects and each other.
        self.used, self._terms = used[len(design) :], len(design)
        #: Which of the design's regressors vary apart from the fixed effects and those before.
        self.identified = used[: len(design)]
        self._regressors = regressors if used.all() else regressors[used]
        scale = np.outer(*2 * [np.sqrt(gram.diagonal()[used])])
        self._inverse = np.linalg.inv(gram[np.ix_(used, used)] / scale) / scale

    def _taken(self, variables: FloatArray) -> FloatArray:
        return variables if len(self.rows) == self.size else variables.take(self.rows, axis=-1)

    def _spread(self, values: FloatArray) -> FloatArray:
        if len(self.rows) == self.size:
            return values
        out = np.zeros((*values.shape[:-1], self.size))
        out[..., self.rows] = values
        return out

    def row(self, contrast: FloatArray) -> FloatArray:
        """Return the weights that turn an outcome into `contrast` times the design's coefficients.

        They sum to zero in every group, and are orthogonal to every covariate.
        """
        padded = np.append(contrast, np.zeros(len(self.used)))[self._used]
        row = combine((padded @ self._inverse)[None], self._regressors)[0]
        return self._spread(row * self.weights)

    def _solve(self, variables: FloatArray, unused: float) -> tuple[FloatArray, FloatArray]:
        """Return the coefficients, `unused` for a regressor that was dropped, and the residuals."""
        within = self._groups.demean(self._taken(variables))
        found = cross(within, self._regressors, self.weights) @ self._inverse
        coefficients = np.full((len(variables), len(self._used)), unused)
        coefficients[:, self._used] = found
        return coefficients, combine(-found, self._regressors, onto=within)

    def fit(self, variables: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each variable's coefficients on the design, and its residuals."""
        coefficients, residuals = self._solve(variables, 0.0)
        return coefficients[:, : self._terms], self._spread(residuals)

    def covariate_coefficients(self, variables: FloatArray) -> FloatArray:
        """Return each variable's coefficients on the covariates; NaN on those that are not used."""
        return self._solve(variables, np.nan)[0][:, self._terms :]

    def _leverage(self, regressors: FloatArray) -> FloatArray:
        return per_person(self.weights, self._counts) * quadratic_form(self._inverse, regressors)

    @cached_property
    def residual_share(self) -> FloatArray:
        """1 − leverage. It is exact but for a second factor's part, whose sum over rows is."""
        residual_share = self._groups.residual_share[0] - self._leverage(self._regressors)
        return np.maximum(self._spread(residual_share), MIN_RESIDUAL_SHARE)

    def restore(self, residuals: FloatArray) -> FloatArray:
        """Return residuals with the variance that the fit took from them.

        Each is divided by √(1 − leverage), as in HC2. With clusters the same is done for the mean
        of each set of rows that can share a shock, which approximates Bell and McCaffrey's (2002)
        CR2. Groups inside one cluster then need nothing, since their residuals sum to zero.
        """
        if self._window.total_clusters is None:
            return residuals * self._row_inflation
        out = np.array(self._taken(residuals))
        for cells, between, within in self._shocks:
            for values in out:
                means = cells.means(values)
                values[:] = between * means + within * (values - means)
        return self._spread(out)

    @cached_property
    def _row_inflation(self) -> FloatArray:
        return self._spread(self._inflation(self._taken(self.residual_share)))

    @cached_property
    def _shocks(self) -> list[tuple[Factor, FloatArray, FloatArray | float]]:
        """Sets of rows, with the inflation of their mean and of the deviations from it."""
        factors, (residual_share, powers) = self._groups.factors, self._groups.residual_share
        clusters = Factor(self._taken(self._window.joined("clusters")), self.weights)
        shocks: list[tuple[Factor, FloatArray, FloatArray | float]] = []
        for factor, power in zip(factors, powers, strict=True):
            pairs = factor.codes.astype(np.int64) * len(clusters.totals) + clusters.codes
            cells = Factor(np.unique(pairs, return_inverse=True)[1], self.weights)
            share = cells.totals.take(cells.codes) / factor.totals.take(factor.codes)
            shocks.append((cells, self._inflation(np.maximum(1 - share, 0) ** power), 1.0))
        means = np.array([clusters.means(each) for each in self._regressors])
        shares = per_person(clusters.shares, self._counts)
        room = np.maximum(np.minimum(1 - shares, residual_share), MIN_RESIDUAL_SHARE)
        between = self._leverage(means) / shares
        within = self._leverage(self._regressors - means) / room
        return [*shocks, (clusters, self._inflation(1 - between), self._inflation(1 - within))]

    def _inflation(self, residual_share: FloatArray) -> FloatArray:
        return self._window.variance.inflation(1 - residual_share, HC2, self._counts)


def absorbed(window: Sides) -> EstimationError:
    """Return the error for controls that leave nothing to estimate, naming the one at fault."""
    cut = len(window.left)
    for codes, name in zip(window.factor_codes(), window.factor_names, strict=True):
        if not np.isin(codes[:cut], codes[cut:]).any():
            return EstimationError(
                f"The fixed effects of '{name}' absorb the jump itself: inside the bandwidth, none "
                "of its groups has rows on both sides of the cutoff. Absorb a coarser factor, or "
                "cluster by this one instead."
            )
    controls = [f"the fixed effects of '{name}'" for name in window.factor_names]
    if len(window.left.covariates):
        controls.append(f"the {len(window.left.covariates):,} covariates")
    return EstimationError(
        f"Among the {window.size:,} rows inside the bandwidth, {' and '.join(controls)} absorb the "
        "change at the cutoff, or leave too few rows to measure its error. Use fewer controls, or "
        "give a wider bandwidth."
    )

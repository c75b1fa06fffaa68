"""Adjustment for controls: a few by one coefficient vector γ, and many in one regression.

This is the estimator of Calonico, Cattaneo, Farrell and Titiunik (2019), which treats γ as known.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rdcont.arrays import FloatArray, IntArray, Pair, renumber
from rdcont.core.fixed_effects import Factor, Groups, accompanied
from rdcont.core.least_squares import (
    MIN_RESIDUAL_SHARE,
    LeastSquares,
    independent,
    padded,
    quadratic_form,
)
from rdcont.core.products import combine, cross, dot
from rdcont.core.quantiles import weighted_quantile
from rdcont.core.rows import Side, Sides
from rdcont.core.variances import HC2
from rdcont.errors import EstimationError
from rdcont.frequencies import Counts, among, mean, per_person, size, summed, tally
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
        self.covariates = centred[self.used] / scale[:, None]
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
        return combine(-self.coefficients(outcomes), self.covariates, onto=outcomes)

    def carry(self, outcome: FloatArray, fitted: FloatArray, covariates: FloatArray) -> FloatArray:
        """Return Y − Xγ on other rows, with the γ of `fitted`."""
        gamma = self.coefficients(fitted[None]) / self._scale
        return combine(-gamma, covariates[self.used], onto=outcome[None])[0]

    def fold(self, weights: FloatArray) -> FloatArray:
        """Return weights that give on Y what `weights` give on Y − Xγ."""
        imbalance = dot(self.covariates, weights) @ self._inverse
        return weights - self.weights * combine(imbalance[None], self._residuals)[0]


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
        full = padded(contrast, len(self._used))[..., self._used]
        rows = combine(np.atleast_2d(full) @ self._inverse, self._regressors) * self.weights
        return self._spread(rows.reshape(*contrast.shape[:-1], -1))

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

    def residuals(self, variables: FloatArray) -> FloatArray:
        return self.fit(variables)[1]

    def within(self) -> LeastSquares:
        """Return the same fit of regressors from which the fixed effects are already removed."""
        design, weights = self._spread(self._regressors), self._spread(self.weights)
        return LeastSquares(design, weights, counts=self._window.counts)

    def room(self) -> float:
        """Return the share of the rows' degrees of freedom that the fixed effects leave."""
        return 1 - self._groups.parameters / size(self.rows, self._counts)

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


#: At most this many cutoffs, the largest, have slopes of their own.
MOST_SLOPES = 50


def _extents(side: Side) -> FloatArray:
    """Return the distance of each cutoff's last row."""
    assert side.cutoff_codes is not None
    extents = np.zeros(side.cutoff_codes.max() + 1)
    np.maximum.at(extents, side.cutoff_codes, side.distance)
    return extents


def common_reach(side: Side, bandwidth: float, share: float) -> float:
    """Return the distance by which cutoffs with this share of the bandwidth's rows have ended."""
    if side.cutoff_codes is None:
        return np.inf
    extents = _extents(side)
    near = slice(max(int(side.distance.searchsorted(bandwidth, side="right")), 1))
    sizes = tally(side.cutoff_codes[near], among(side.counts, near), len(extents))
    return weighted_quantile(extents, sizes * 1.0, share)


def with_own_lines(window: Sides, kink_weights: FloatArray | None = None) -> Sides:
    """Return the rows with controls that give each cutoff its own level and slope.

    Without them the pooled mean jumps, or kinks, wherever one cutoff's rows end. A cutoff with too
    few rows for a level or a slope shares one with the other small cutoffs.

    With `kink_weights` by row, each also has its own kink, and the pooled one is their average by
    those weights. Kinks that differ would otherwise pass for noise in a rule that has none.
    """
    if window.left.cutoff_codes is None:
        return window
    codes, cut = window.joined("cutoff_codes"), [len(window.left)]
    sizes = tally(codes, window.counts)
    levels = np.where(sizes >= FEW_CONTROLS, 1 + np.arange(len(sizes)), 0).take(codes)
    largest = np.argsort(-sizes, kind="stable")[:MOST_SLOPES]
    sloped = largest[sizes[largest] >= ROWS_PER_CONTROL]
    if len(sloped) == np.count_nonzero(sizes):
        sloped = sloped[1:]  # its slope is the polynomial's own
    marks, x = codes == sloped[:, None], window.running()
    lines = [x * marks]
    if kink_weights is not None:
        shares = np.bincount(codes, kink_weights)[sloped] / kink_weights.sum()
        lines.append(np.maximum(x, 0) * (marks - shares[:, None]))
    covariates = np.vstack([*lines, window.joined("covariates")])
    factors = np.vstack([renumber(levels), window.factor_codes()])
    parts = zip(
        window, np.split(covariates, cut, axis=1), np.split(factors, cut, axis=1), strict=True
    )
    rows = window.map(*(replace(side, covariates=x, factors=f) for side, x, f in parts))
    return replace(rows, factor_names=("the cutoff", *window.factor_names))


def _less_means(values: FloatArray, groups: IntArray, counts: Counts) -> FloatArray:
    means = np.bincount(groups, summed(values, counts)) / np.maximum(tally(groups, counts), 1)
    return values - means[groups]


def levelled(sides: Sides) -> Sides:
    """Return the sample as one cutoff's, with each cutoff's own level of Y and T taken out.

    Rules for bandwidths read this, so that differences between cutoffs pass for neither spread nor
    curvature.
    """
    if sides.left.cutoff_codes is None:
        return sides

    cutoff_codes, cut = sides.joined("cutoff_codes"), len(sides.left)
    cells, distance = 2 * cutoff_codes + (np.arange(len(sides)) >= cut), sides.joined("distance")
    counts = sides.counts
    x = _less_means(distance, cells, counts)
    squares = np.bincount(cells, summed(x * x, counts))

    def aligned(field: str) -> list[FloatArray]:
        """Replace each cutoff's line on a side by the one that all cutoffs have in common."""
        values = _less_means(sides.joined(field), cutoff_codes, counts)
        within = _less_means(values, cells, counts)
        products = np.bincount(cells, summed(x * within, counts))
        slopes = np.divide(products, squares, out=np.zeros(len(squares)), where=squares > 0)
        parts = np.split(within - slopes[cells] * x, [cut])
        for at, (part, side) in enumerate(zip(np.split(values, [cut]), sides, strict=True)):
            common = products[at::2].sum() / (squares[at::2].sum() or 1)
            centred = side.distance - mean(side.distance, side.counts)
            parts[at] += mean(part, side.counts) + common * centred
        return parts

    columns = zip(sides, aligned("outcome"), aligned("treatment"), strict=True)
    return sides.map(
        *(replace(s, outcome=y, treatment=t, cutoff_codes=None) for s, y, t in columns)
    )

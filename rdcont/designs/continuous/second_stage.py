"""The continuous design's second stage: the outcome's mean at one treatment level and one side."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.core.compiled import compiled
from rdcont.core.controls import Adjustment
from rdcont.core.least_squares import (
    COLLINEAR,
    LeastSquares,
    SingularFitError,
    cluster_leverage,
    independent,
    invert,
    monomials,
)
from rdcont.core.products import combine, cross, inner
from rdcont.core.units import Units
from rdcont.designs.continuous.first_stage import FirstStage, SideQuantiles
from rdcont.designs.continuous.tuning import MIN_SURFACE_ROWS
from rdcont.errors import EstimationError
from rdcont.frequencies import among, marked, median, per_person

#: Fits share their moments only if that loses fewer digits than this share has.
SHARED_PRECISION = 1e-7
#: A window in two dimensions gives a few rows much of the weight: in samples of 1,000 rows,
#: residuals over (1 − leverage)^½ (HC2) cover too little, and over 1 − leverage (HC3) too much.
INFLATION_POWER = 0.75
# Places in the quadratic design.
INTERCEPT, X, T, XX, XT, TT = range(6)
#: The powers of x and t in each monomial up to a quartic, and the places of the design's products.
_POWERS = [(degree - power, power) for degree in range(5) for power in range(degree + 1)]
_PRODUCTS = np.array(
    [[_POWERS.index((a + c, b + d)) for c, d in _POWERS[:6]] for a, b in _POWERS[:6]]
)
_BY_PRODUCT = np.eye(len(_POWERS))[_PRODUCTS.ravel()]


def _recentring(origins: FloatArray) -> FloatArray:
    """Return, for each origin q, the matrix from the quadratic in (x, t) to that in (x, t − q)."""
    shift = np.eye(6)[None].repeat(len(origins), axis=0)
    shift[:, T, INTERCEPT] = shift[:, XT, X] = -origins
    shift[:, TT, T], shift[:, TT, INTERCEPT] = -2 * origins, origins**2
    return shift


@compiled
def _scatter_residuals(
    x: FloatArray,
    t: FloatArray,
    outcomes: FloatArray,
    forms: FloatArray,
    weights: tuple[FloatArray, FloatArray],
    inflation: FloatArray,
    codes: IntArray,
    outs: tuple[FloatArray, FloatArray],
    work: FloatArray,
) -> None:
    """Add up by unit each fit's scaled residuals, times its conventional and corrected weights.

    `forms` are quadratics, by fit: the weights', their correction's, then each outcome's.
    """
    size, (main, bias) = len(codes), weights
    for at in range(len(forms)):
        for k in range(2 + len(outcomes)):
            c, values = forms[at, k], work[k if k < 2 else 2]
            c0, c1, c2, c3, c4, c5 = c[0], c[1], c[2], c[3], c[4], c[5]
            for i in range(size):
                values[i] = c0 + x[i] * (c1 + c3 * x[i] + c4 * t[i]) + t[i] * (c2 + c5 * t[i])
            if k == 1:
                for i in range(size):
                    work[0, i] = conventional = inflation[at, i] * main[at, i] * work[0, i]
                    values[i] = conventional + inflation[at, i] * bias[at, i] * values[i]
            for corrected in range(2 if k > 1 else 0):
                out, own = outs[corrected], np.uintp(k - 2)
                for i in range(size if len(out) else 0):
                    residual = outcomes[own, i] - values[i]
                    out[at, own, np.uintp(codes[i])] += work[corrected, i] * residual


class Surface:
    """Local planes in (x, T) around the cutoff and some treatment levels, corrected by quadratics.

    `level_bias` is the levels' own bias, β_q. The two bandwidths are h_T and b_T. `present` marks
    the side's rows to use, if not all of them.
    The fits differ only in their weights and origins, so they share one design, on the rows that
    any of them weights. Arrays are by level, and coefficients are around each fit's own.
    """

    def __init__(
        self,
        smoother: SideQuantiles,
        levels: FloatArray,
        level_bias: FloatArray,
        bandwidth: float,
        bias_bandwidth: float,
        present: BoolArray | None = None,
    ) -> None:
        kernel, first, low, high = smoother.kernel, smoother.fit, levels.min(), levels.max()
        #: The treatment's unit in the design.
        self.scale = max(bandwidth, bias_bandwidth)
        treatment, reach = smoother.levels, self.scale * kernel.support
        inside = (treatment >= low - reach) & (treatment <= high + reach)
        self.rows = rows = (inside if present is None else inside & present).nonzero()[0]
        self._variance, self._counts = smoother.variance, among(smoother.side.counts, rows)
        centre, self._clusters = (low + high) / 2, smoother.clusters
        t, origins = treatment.take(rows) - centre, levels - centre

        def weights_at(running: FloatArray, width: float) -> FloatArray:
            weights = kernel(t / width - origins[:, None] / width)
            weights *= running.take(rows)
            if min(marked(each, self._counts) for each in weights > 0) < MIN_SURFACE_ROWS:
                raise EstimationError(
                    f"fewer than {MIN_SURFACE_ROWS} rows on the {smoother.side.name} have a "
                    "treatment near that quantile"
                )
            return weights

        weights = self.bias_weights = weights_at(first.main.weights, bandwidth)
        if (smoother.bias, bias_bandwidth) != (smoother.main, bandwidth):
            self.bias_weights = weights_at(first.bias_fit.weights, bias_bandwidth)
        self._monomials = monomials(first.bias_fit.design[1].take(rows), t / self.scale, 4)
        self.design, self._shift = self._monomials[: TT + 1], _recentring(origins / self.scale)
        gram, sizes = main = self._gram(self.bias_weights)
        least = SHARED_PRECISION if len(levels) > 1 else COLLINEAR
        try:
            self._inverse = invert(gram, sizes, least)
            gram, sizes = main if weights is self.bias_weights else self._gram(weights)
            contrast = invert(gram[:, :XX, :XX], sizes[:, :XX], least)[:, :1]
        except SingularFitError:
            raise EstimationError(
                f"on the {smoother.side.name}, the treatment takes too few values near that "
                "quantile to fit a surface"
            ) from None
        #: How far each plane's intercept moves with each of the quadratic's terms.
        self.bias_constant = (contrast @ gram[:, :XX])[:, 0]
        self.bias_constant[:, :XX] = 0
        self.bias_constant[:, T] = level_bias / self.scale  # β_q moves it along the slope m_t
        # The conventional weights are the kernel's times a polynomial, and so is their correction.
        self._weights, self._conventional = weights, contrast @ self._shift[:, :XX]
        self._correction = -self.bias_constant[:, None] @ self._inverse @ self._shift

    def _gram(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each fit's Gram matrix, and the size of the terms that its diagonal sums."""
        shared = inner(weights, self._monomials)[:, _PRODUCTS]
        sizes = np.abs(self._shift) @ np.sqrt(shared.diagonal(0, 1, 2))[..., None]
        return self._shift @ shared @ self._shift.swapaxes(1, 2), sizes[..., 0] ** 2

    def weights(self, corrected: bool) -> FloatArray:
        """Return the weights that turn an outcome into its mean at each level."""
        weights = combine(self._conventional[:, 0], self.design) * self._weights
        if corrected:
            weights += combine(self._correction[:, 0], self.design) * self.bias_weights
        return weights

    def row(self, contrast: FloatArray) -> FloatArray:
        """Return the weights that turn an outcome into `contrast` times the quadratic's terms."""
        row = combine((contrast[None] @ self._inverse @ self._shift)[:, 0], self.design)
        row *= self.bias_weights
        return row

    def _sums(self, outcomes: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the weighted sums of each outcome times each regressor, by level."""
        if 0 < len(outcomes) < len(weights):
            return np.stack([inner(weights, y * self.design) for y in outcomes], axis=1)
        sums = inner((weights[:, None] * self.design).reshape(-1, len(self.rows)), outcomes)
        return sums.reshape(len(weights), TT + 1, len(outcomes)).swapaxes(1, 2)

    def fit(self, outcomes: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the planes' means and the quadratics' coefficients, by level and outcome."""
        sums = narrow = self._sums(outcomes, self.bias_weights)
        if self._weights is not self.bias_weights:
            narrow = self._sums(outcomes, self._weights)
        means = (narrow * self._conventional).sum(axis=2)
        return means, sums @ self._shift.swapaxes(1, 2) @ self._inverse

    def add_influence(
        self,
        outcomes: FloatArray,
        coefficients: FloatArray,
        units: Units,
        codes: IntArray,
        outs: dict[bool, FloatArray],
    ) -> None:
        """Add to `outs` the conventional and the corrected weights times scaled residuals."""
        inverses = self._shift.swapaxes(1, 2) @ self._inverse @ self._shift
        if self._clusters is None:
            leverage = combine(inverses.reshape(len(inverses), -1) @ _BY_PRODUCT, self._monomials)
            leverage *= per_person(self.bias_weights, self._counts)
        else:
            shock = partial(cluster_leverage, self.design, clusters=self._clusters[self.rows])
            leverage = np.array(list(map(shock, self.bias_weights, inverses)))
        forms = np.concatenate(
            [self._conventional, self._correction, coefficients @ self._shift], axis=1
        )
        inflation = self._variance.inflation(leverage, INFLATION_POWER, self._counts)
        inflation = units.scaled(inflation, codes)
        weights, none = (self._weights, self.bias_weights), np.empty((0, 0, 0))
        pair = outs.get(False, none), outs.get(True, none)
        work, (x, t) = np.empty((3, len(codes))), self.design[X:XX]
        _scatter_residuals(x, t, outcomes, forms, weights, inflation, codes, pair, work)


def surfaces(
    first: FirstStage, indices: IntArray | list[int], present: list[BoolArray] | None = None
) -> list[Surface]:
    """Return the left and right surfaces at some ranks of the grid."""
    widths = first.bandwidths.level, first.bandwidths.level_bias
    levels, bias = first.limits[indices].T, [solved.bias[indices] for solved in first.quantiles]
    return list(map(Surface, first.sides, levels, bias, *widths, present or (None, None)))


def adjusted_cells(cells: Sequence[SideQuantiles]) -> tuple[list[FloatArray], tuple[int, ...]]:
    """Return Y − Xγ, less a constant, on each side of each cutoff; and the covariates not used.

    γ comes from the regression at h on the covariates and each cell's quadratic in (x, T).
    """
    outcomes = [cell.side.outcome[None] - cells[0].side.outcome[0] for cell in cells]
    if not len(cells[0].side.covariates):
        return outcomes, ()
    blocks = []
    for cell in cells:
        treatment, weights = cell.side.treatment, cell.fit.main.weights
        centred = treatment - median(treatment, cell.side.counts)
        design = monomials(cell.fit.bias_fit.design[1], centred, 2)
        gram = cross(design, design, weights)
        # A stricter test than the fit's own, so that what passes here passes there.
        blocks.append(LeastSquares(design[independent(gram, 1e3 * gram.diagonal())], weights))
    adjustment = Adjustment(np.hstack([cell.side.covariates for cell in cells]), blocks)
    ends = np.cumsum([len(cell.side) for cell in cells[:-1]])
    adjusted = np.split(adjustment.apply(np.hstack(outcomes)), ends, axis=1)
    return adjusted, tuple(np.flatnonzero(~adjustment.used))

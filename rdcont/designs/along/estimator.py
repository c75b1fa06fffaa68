"""The weights that turn any variable into the jumps in its intercept and its slopes in W.

On each side the variable is regressed on the polynomial in x, and on that polynomial's products
with the moderators W (Calonico, Cattaneo, Farrell, Palomba and Titiunik, 2025).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain
from math import prod

import numpy as np
from scipy.linalg import solve_triangular

from rdcont.arrays import BoolArray, FloatArray, Pair
from rdcont.core.controls import MIN_SPARE, Regression
from rdcont.core.effects import Effects
from rdcont.core.jump import ROUNDING, Jump, two_sided
from rdcont.core.least_squares import LeastSquares, independent, powers, unit
from rdcont.core.linear import Estimates, Marginals
from rdcont.core.mean import MeanPlan, treatment_jump
from rdcont.core.products import combine, cross, dot, inner
from rdcont.core.rows import Sides
from rdcont.core.variances import HC3, ClusterLeverage
from rdcont.designs.along.moderators import Moderators, products
from rdcont.designs.along.settings import Centre, Grid
from rdcont.errors import EstimationError, OptionError
from rdcont.frequencies import marked
from rdcont.limits import MAX_MATRIX_CELLS
from rdcont.terms import BINARY_TERMS, Term


class _LeastSquaresFit:
    """Least squares on a design, whose first regressor is the constant, and on covariates."""

    def __init__(self, window: Sides, design: FloatArray, weights: FloatArray) -> None:
        self._window, covariates = window, window.joined("covariates")
        regressors = np.concatenate([design, covariates]) if len(covariates) else design
        gram = cross(regressors, regressors, weights)
        self._kept = kept = independent(gram, gram.diagonal())
        self.identified, self.used = np.split(kept, [len(design)])
        if (rows := marked(weights > 0, window.counts)) < len(kept) + MIN_SPARE:
            raise EstimationError(
                f"The bandwidth holds {rows:,} rows, too few for a fit with "
                f"{len(kept):,} coefficients. Use fewer moderators, or give a wider bandwidth."
            )
        regressors = regressors if kept.all() else regressors[kept]
        self._fit = LeastSquares(regressors, weights, gram[np.ix_(kept, kept)], window.counts)

    def row(self, contrast: FloatArray) -> FloatArray:
        return self._fit.row(np.append(contrast, np.zeros(len(self.used)))[self._kept])

    def noise(self, variable: FloatArray) -> FloatArray:
        """Return residuals, scaled by the window's rule. Neighbours in x would differ in W."""
        window, fit = self._window, self._fit
        clusters = None if window.total_clusters is None else window.joined("clusters")
        if isinstance(window.variance, ClusterLeverage):
            _require_room(window.variance.name, len(fit.design) ** 2 * (window.total_clusters or 0))
        if window.variance.own_residuals:
            return window.variance.residuals(fit, variable, clusters)
        leverage = fit.leverage()
        if clusters is not None:  # a slope may rest on a few clusters, or on a few rows in them
            leverage = np.maximum(leverage, fit.leverage(clusters))
        inflation = window.variance.inflation(leverage, HC3, fit.counts)
        return fit.residuals(variable[None])[0] * inflation


class _AbsorbingFit(Regression):
    """The same with fixed effects."""

    def noise(self, variable: FloatArray) -> FloatArray:
        return self.restore(self.fit(variable[None])[1])[0]


def _require_room(what: str, cells: int) -> None:
    if cells > MAX_MATRIX_CELLS:
        raise OptionError(
            f"{what} with these moderators would take {cells * 8 / 1e9:.0f} GB. Use fewer of them."
        )


def _standardised(
    columns: FloatArray, weights: FloatArray, names: list[str]
) -> tuple[FloatArray, FloatArray]:
    """Return 1 and W, uncorrelated and of unit variance; and the matrix that makes them so."""
    origin = columns[:, [int(weights.argmax())]]  # so that a constant becomes exactly zero
    shares = weights / weights.sum()
    means = origin + dot(columns - origin, shares)[:, None]
    centred = columns - means
    covariance = cross(centred, centred, shares)
    if not (varying := independent(covariance, covariance.diagonal())).all():
        at = int(varying.argmin())
        why = "is collinear with those before it" if covariance[at, at] else "is constant"
        raise EstimationError(f"Inside the bandwidth, the moderator '{names[at]}' {why}.")
    root = solve_triangular(np.linalg.cholesky(covariance), np.eye(len(names)), lower=True)
    matrix = np.block([[1, np.zeros(len(names))], [-root @ means, root]])
    return np.vstack([np.ones(len(weights)), combine(root, centred)]), matrix


class SlopeJumps:
    """Right less left at the cutoff, for the coefficient of each row of `basis`.

    Parameters
    ----------
    jump
        The mean's, which lends its window, polynomial, bandwidths and units.
    crossed
        Whether each covariate's products with the moderators are covariates too.
    """

    def __init__(self, jump: Jump, moderators: Moderators, crossed: bool) -> None:
        self.jump, self._names = jump, moderators.names
        window, polynomial, bandwidths = jump.window, jump.polynomial, jump.bandwidths
        self.extra = window.joined("extra")
        self.weights = main = window.kernel_weights(polynomial.kernel, bandwidths.main)
        bias = window.kernel_weights(polynomial.kernel, bandwidths.bias)
        #: `basis` is `transform` times (1, W).
        self.basis, self.transform = _standardised(moderators.matrix(self.extra), main, self._names)
        width, scale = len(self.basis), max(bandwidths.widest)
        _require_room("The fit", 2 * (polynomial.bias_order + 1) * width * len(window))

        # Pairs of blocks: the level and its step, and then each power on the left and the right.
        blocks = two_sided(window, scale, polynomial.bias_order)
        blocks[0] = 1
        design = (blocks[:, None] * self.basis).reshape(-1, len(window))
        size = 2 * (polynomial.order + 1) * width
        picked = np.zeros(2 * (polynomial.order + 1))
        if polynomial.derivative:
            picked[2:4] = 1 / scale  # slopes in |x| add up to the change of slope in x
        else:
            picked[1] = 1

        self._controls = self._with_covariates(window, crossed)
        self._main, bias_fit = self._fit(design[:size], main), self._fit(design, bias)
        #: The weights, one row of them for each of `basis`.
        self.conventional = np.array([*map(self._main.row, np.kron(picked, np.eye(width)))])
        constants, leading = np.zeros((width, len(design))), slice(size, size + 2 * width)
        constants[:, leading] = inner(self.conventional, design[leading])
        self.corrected = self.conventional - np.array([*map(bias_fit.row, constants)])
        # A row with a weight in either fit needs a residual.
        self._bias_fit = bias_fit if (bias >= main).all() else self._fit(design, main + bias)
        self.used: BoolArray = self._main.used[: len(window.left.covariates)]

    def _with_covariates(self, window: Sides, crossed: bool) -> Sides:
        covariates = window.joined("covariates")
        covariates = covariates - covariates[:, [int(self.weights.argmax())]]
        if crossed:
            covariates = (self.basis[:, None] * covariates).reshape(-1, len(window))
        pairs = zip(window, np.split(covariates, [len(window.left)], axis=1), strict=True)
        return window.map(*(replace(side, covariates=part) for side, part in pairs))

    def _fit(self, design: FloatArray, weights: FloatArray) -> _LeastSquaresFit | _AbsorbingFit:
        fit: _LeastSquaresFit | _AbsorbingFit
        if self._controls.left.factors is None:
            fit = _LeastSquaresFit(self._controls, design, weights)
        else:
            fit = _AbsorbingFit(self._controls, design, weights, needed=0)
        # Fixed effects may absorb a moderator's level, which is the first block, but nothing else.
        lost = fit.identified.reshape(-1, len(self.basis))[1:].min(axis=0) == 0
        if lost[0]:
            raise EstimationError(
                "Inside the bandwidth, a moderator or a fixed effect follows from the running "
                "variable or from the side of the cutoff, so it absorbs the effect itself."
            )
        if lost.any():
            raise EstimationError(
                f"The moderator '{self._names[lost.argmax() - 1]}' varies over too few rows on one "
                "side of the cutoff to have an effect of its own. Merge rare categories, or give a "
                "wider bandwidth."
            )
        return fit

    def noise(self, variable: FloatArray, corrected: bool) -> FloatArray:
        """Return a variable's residuals from the fit of order q if `corrected`, and else of p."""
        centred = variable - variable[0]
        noise = (self._bias_fit if corrected else self._main).noise(centred)
        return noise * (np.abs(noise).max() > ROUNDING * np.abs(centred).max())

    def influence(self, rows: FloatArray, noise: FloatArray) -> FloatArray:
        return self.jump.units.total(rows, noise, self.jump.codes)


#: A mean at the cutoff comes from one parabola through both sides. With a line or a constant, the
#: bias would be of the order that the effect itself is corrected for.
MEAN_ORDER = 2


@dataclass(frozen=True, eq=False)
class AlongDetails:
    centre: FloatArray  # each column's value in the first estimate
    #: The |z| of the first stage where it is weakest, and its correlation with the effect's noise.
    strength: float
    endogeneity: float


@dataclass(frozen=True, eq=False)
class AlongPlan(MeanPlan):
    """Everything that is held fixed in a fit along moderators."""

    moderators: Moderators
    centre: Centre
    grid: Grid
    crossed: bool  # whether the covariates' products with the moderators are covariates too
    corrected: bool  # which estimate is reported; of the other, only the variances are kept

    @property
    def terms(self) -> tuple[Term, ...]:
        """The effect at the centre, the slopes, and then the curve."""
        curve = (Term("CATE", float(at), None, self.grid.axis, False) for at in self.grid.levels)
        return Term(BINARY_TERMS.average), *map(Term, self.moderators.names), *curve

    def _contrasts(self) -> tuple[list[tuple[int, ...]], FloatArray]:
        """Return the products of parts whose means the terms need, and the multiples of each mean.

        A term is θ'(1, w). An entry of w is the product of its column's parts that are set, times
        the mean of the product of the rest. The multiples are terms by entries by means.
        """
        centre, columns = self.centre.setting, ((), *self.moderators.columns)
        settings = [centre, *({**centre, **each} for each in self.grid.settings)]
        unset = [
            [tuple(part for part in column if part not in setting) for column in columns]
            for setting in settings
        ]
        averaged = list(dict.fromkeys(chain(*unset)))  # the first has no parts, so its mean is 1
        points = np.zeros((len(settings), len(columns), len(averaged)))
        for point, setting, rest in zip(points, settings, unset, strict=True):
            for entry, column, parts in zip(point, columns, rest, strict=True):
                entry[averaged.index(parts)] = prod(setting.get(part, 1) for part in column)
        slopes = np.eye(len(columns))[1:, :, None] * unit(0, len(averaged))
        return averaged, np.concatenate([points[:1], slopes, points[1:]])

    def __call__(self, sides: Sides) -> Effects:
        jump = Jump(sides, self.polynomial, self.bandwidths)
        slopes = SlopeJumps(jump, self.moderators, self.crossed)
        fitted, weakest = _coefficients(slopes)
        averaged, multiples = self._contrasts()
        means = _means_at_cutoff(slopes, products(slopes.extra, averaged))
        contrasts, to_columns = multiples @ means.values, self.scale * slopes.transform.T

        def estimates(corrected: bool) -> Estimates:
            standard = fitted[corrected]
            theta = to_columns @ standard.values
            # A term is uncertain through θ, and through the means in its contrast.
            mixed = np.hstack([contrasts @ to_columns, np.nan_to_num(theta @ multiples)])
            sources = np.concatenate([standard.influence, means.influence])
            if corrected == self.corrected:
                return jump.units.estimates(contrasts @ theta, combine(mixed, sources))
            covariance = jump.units.dependence.covariance(sources)
            return Marginals.of(contrasts @ theta, (mixed @ covariance * mixed).sum(axis=1))

        return Effects(
            self.terms,
            estimates(True),
            estimates(False),
            jump.units,
            treatment_jump(jump, (False,))[0],
            np.array([(0.0, 1.0) if sides.sharp else jump.limits(jump.treatment)]),
            unused_covariates=tuple(np.flatnonzero(~slopes.used).tolist()),
            columns={"share": self.grid.shares},
            details=AlongDetails(contrasts[0, 1:], *weakest),
        )


def _coefficients(slopes: SlopeJumps) -> tuple[tuple[Estimates, Estimates], Pair]:
    """Return θ on the standardised basis, conventional and corrected; and `_weakest`."""
    jump, size = slopes.jump, len(slopes.basis)
    outcome, sharp = jump.outcome - jump.outcome[0], jump.window.sharp
    doses = slopes.basis * (jump.treatment - jump.treatment[0])
    first_stage = np.eye(size) if sharp else inner(slopes.conventional, doses)
    rounding = ROUNDING * dot(np.abs(slopes.conventional[0]), np.abs(doses[0]))
    if np.linalg.matrix_rank(first_stage, rounding) < size:
        return (jump.units.blank(size), jump.units.blank(size)), (0.0, 0.0)
    inverse = np.linalg.inv(first_stage)
    theta = inverse @ dot(slopes.conventional, outcome)
    # V = Y − T·θ'(1, W) carries the ratio's bias and the noise, to first order.
    net = outcome if sharp else outcome - theta @ doses
    noise = slopes.noise(net, corrected=True)
    noise_at_h = slopes.noise(net, corrected=False) if jump.window.variance.own_residuals else noise
    at_h = slopes.influence(combine(inverse, slopes.conventional), noise_at_h)
    at_b = slopes.influence(combine(inverse, slopes.corrected), noise)
    bias = inverse @ (dot(slopes.conventional, net) - dot(slopes.corrected, net))
    fitted = jump.units.estimates(theta, at_h), jump.units.estimates(theta - bias, at_b)
    return fitted, (np.inf, 0.0) if sharp else _weakest(slopes, doses, noise)


def _weakest(slopes: SlopeJumps, doses: FloatArray, noise: FloatArray) -> Pair:
    """Return the |z| of the first stage in its weakest direction, and its correlation with `noise`.

    The matrix of jumps must have full rank. As in Kleibergen and Paap (2006), this tests its least
    singular value, after scaling it by its noise, which is large where a category is rare.
    """
    basis, first_stage = slopes.basis, inner(slopes.corrected, doses)
    spread, axes = np.linalg.eigh(inner(basis * (slopes.weights * (basis**2).sum(axis=0)), basis))
    scaling = axes * spread**-0.25
    left, _, right = np.linalg.svd(scaling.T @ first_stage @ scaling)
    row, dose = (scaling @ left[:, -1]) @ slopes.corrected, (scaling @ right[-1]) @ doses
    influence = slopes.influence(np.array([slopes.noise(dose, True), noise]), row)
    covariance = slopes.jump.units.dependence.covariance(influence)
    std_err, noise_err = np.sqrt(covariance.diagonal())
    if not std_err:
        return np.inf, 0.0
    correlation = covariance[0, 1] / (std_err * noise_err) if noise_err else 0.0
    return abs(row @ dose) / std_err, abs(correlation)


def _means_at_cutoff(slopes: SlopeJumps, variables: FloatArray) -> Estimates:
    running = slopes.jump.window.running() / max(slopes.jump.bandwidths.main)
    fit = LeastSquares(powers(running, MEAN_ORDER), slopes.weights)
    row, centred = fit.row(unit(0, MEAN_ORDER + 1)), variables - variables[:, :1]
    influence = slopes.influence(fit.residuals(centred), row)
    return slopes.jump.units.estimates(variables[:, 0] + dot(centred, row), influence)

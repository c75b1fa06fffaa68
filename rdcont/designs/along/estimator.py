"""The mean effect as a linear function of the moderators' columns, θ'(1, W).

On each side a variable is regressed on the polynomial in x, and on its products with W
(Calonico, Cattaneo, Farrell, Palomba and Titiunik, 2025). In a fuzzy design, the side and its
products with W are the instruments for T and for T·W.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from math import prod

import numpy as np
from scipy.linalg import solve_triangular

from rdcont.arrays import BoolArray, FloatArray
from rdcont.core.allowances import allowance_for
from rdcont.core.controls import MIN_SPARE, Regression
from rdcont.core.cutoffs import with_own_lines
from rdcont.core.effects import Effects, MeanPlan
from rdcont.core.jump import Jump, pooled_basis, pooled_fit
from rdcont.core.least_squares import LeastSquares, Reduced, independent, powers, unit
from rdcont.core.linear import ROUNDING, Linear, ratios
from rdcont.core.local_fit import LocalFit
from rdcont.core.products import combine, cross, dot, inner
from rdcont.core.rows import Sides
from rdcont.core.variances import ClusterLeverage
from rdcont.designs.along.moderators import Moderators, products
from rdcont.designs.along.settings import Centre, Grid
from rdcont.errors import EstimationError, OptionError
from rdcont.frequencies import marked, per_person
from rdcont.limits import MAX_MATRIX_CELLS
from rdcont.terms import BINARY_TERMS, Term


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

        blocks, contrast = pooled_basis(window, polynomial, scale)
        design = (blocks[:, None] * self.basis).reshape(-1, len(window))
        self._controls = self._with_covariates(window, crossed)
        if polynomial.by_cutoff:
            self._controls = with_own_lines(self._controls)
        if isinstance(window.variance, ClusterLeverage):
            _require_room(window.variance.name, len(design) ** 2 * (window.total_clusters or 0))
        contrasts = np.kron(contrast, np.eye(width))
        solved = pooled_fit(self._fit, design, contrasts, 2 * width, (main, bias))
        #: It has a contrast for each row of `basis`.
        self.fit = LocalFit(window, [(slice(None), solved)])
        count = len(window.left.covariates)
        self.used: BoolArray = solved.main.used[-count * (width if crossed else 1) :][:count]

    def _with_covariates(self, window: Sides, crossed: bool) -> Sides:
        covariates = window.joined("covariates")
        covariates = covariates - covariates[:, [int(self.weights.argmax())]]
        if crossed:
            covariates = (self.basis[:, None] * covariates).reshape(-1, len(window))
        pairs = zip(window, np.split(covariates, [len(window.left)], axis=1), strict=True)
        return window.map(*(replace(side, covariates=part) for side, part in pairs))

    def _fit(self, design: FloatArray, weights: FloatArray) -> Reduced | Regression:
        fit: Reduced | Regression
        rows = self._controls
        if rows.left.factors is None:
            terms = len(design) + len(rows.left.covariates)
            if (count := marked(weights > 0, rows.counts)) < terms + MIN_SPARE:
                raise EstimationError(
                    f"The bandwidth holds {count:,} rows, too few for a fit with {terms:,} "
                    "coefficients. Use fewer moderators, or give a wider bandwidth."
                )
            fit = Reduced(design, rows.joined("covariates"), weights, rows.counts)
        else:
            fit = Regression(rows, design, weights, needed=0)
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


#: A mean at the cutoff comes from one parabola through both sides. With a line or a constant, the
#: bias would be of the order that the effect itself is corrected for.
MEAN_ORDER = 2


@dataclass(frozen=True, eq=False)
class AlongDetails:
    centre: FloatArray  # each column's value in the first estimate


@dataclass(frozen=True, eq=False)
class AlongPlan(MeanPlan):
    """Everything that is held fixed in a fit along moderators."""

    moderators: Moderators
    centre: Centre
    grid: Grid
    crossed: bool  # whether the covariates' products with the moderators are covariates too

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
        averaged, multiples = self._contrasts()
        means = _means_at_cutoff(slopes, products(slopes.extra, averaged))
        contrasts, to_columns = multiples @ means.values, slopes.transform.T
        outcome = self.scale * (jump.outcome - jump.outcome[0])
        tops, bottoms, coefficients = _jumps(slopes, outcome, contrasts @ to_columns)
        for top, theta in zip(tops, coefficients, strict=True):
            # A term is uncertain through the means in its contrast too.
            top.influence[:] += combine((to_columns @ theta) @ multiples, means.influence)
        at_the_means = slopes.fit.mixed(np.eye(len(slopes.basis))[:1])
        return replace(
            Effects.of(self.terms, jump, ratios(tops, bottoms)),
            allowance=partial(allowance_for, jump, fit=at_the_means),
            unused_covariates=tuple(np.flatnonzero(~slopes.used).tolist()),
            columns={"share": self.grid.shares},
            details=AlongDetails(contrasts[0, 1:]),
        )


def _jumps(
    slopes: SlopeJumps, outcome: FloatArray, contrasts: FloatArray
) -> tuple[list[Linear], list[Linear] | None, list[FloatArray]]:
    """Return the two jumps whose ratio is each contrast of θ, and θ; conventional and corrected.

    To move a term, θ moves along the direction in which it errs with that term. The treatment's
    part along it is the term's own first stage. For a category, that is the group's.
    """
    jump, fit, size = slopes.jump, slopes.fit, len(slopes.basis)
    weights = fit.raw_weights(corrected=False)
    if jump.window.sharp:
        thetas = [fit.of(outcome, each) for each in (False, True)]
        return fit.mixed(contrasts).both(outcome), None, thetas
    doses = slopes.basis * (jump.treatment - jump.treatment[0])
    first_stage, rounding = inner(weights, doses), ROUNDING * dot(*np.abs([weights[0], doses[0]]))
    if np.linalg.matrix_rank(first_stage, rounding) < size:
        return [jump.units.blank(len(contrasts)) for _ in range(2)], None, [np.zeros(size)] * 2
    inverse = np.linalg.inv(first_stage)
    theta = inverse @ dot(weights, outcome)
    # V = Y − T·θ'(1, W) carries the ratio's bias and the noise, to first order.
    net, terms = outcome - theta @ doses, fit.mixed(contrasts @ inverse)
    pulls = (
        contrasts @ inverse @ inner(per_person(weights, jump.window.counts), weights) @ inverse.T
    )
    directions = pulls / (pulls * contrasts).sum(axis=1, keepdims=True)
    tops, bottoms = terms.both(net), terms.both(combine(directions, doses))
    for top, bottom in zip(tops, bottoms, strict=True):
        top.values[:] += contrasts @ theta * bottom.values
        top.influence[:] += (contrasts @ theta)[:, None] * bottom.influence
    return tops, bottoms, [theta, theta + inverse @ fit.of(net, corrected=True)]


def _means_at_cutoff(slopes: SlopeJumps, variables: FloatArray) -> Linear:
    running = slopes.jump.window.running() / max(slopes.jump.bandwidths.main)
    fit = LeastSquares(powers(running, MEAN_ORDER), slopes.weights)
    row, centred = fit.row(unit(0, MEAN_ORDER + 1)), variables - variables[:, :1]
    influence = slopes.fit.total(fit.residuals(centred), row)
    return slopes.jump.units.estimates(variables[:, 0] + dot(centred, row), influence)

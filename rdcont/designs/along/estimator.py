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
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from rdcont.arrays import BoolArray, FloatArray
from rdcont.core.allowances import allowance_for
from rdcont.core.controls import MIN_SPARE, Regression, with_own_lines
from rdcont.core.effects import Effects, MeanPlan
from rdcont.core.jump import Jump, pooled_basis, pooled_fit
from rdcont.core.least_squares import LeastSquares, Reduced, independent, powers, unit
from rdcont.core.linear import ROUNDING, Effect, Linear, ratios
from rdcont.core.local_fit import LocalFit
from rdcont.core.products import combine, cross, dot, inner, slices
from rdcont.core.rows import Sides
from rdcont.core.variances import ClusterLeverage
from rdcont.designs.along.moderators import Moderators, products
from rdcont.designs.along.settings import Centre, Grid
from rdcont.errors import EstimationError, OptionError
from rdcont.frequencies import marked, per_person
from rdcont.limits import MAX_MATRIX_CELLS
from rdcont.terms import BINARY_TERMS, Term

#: A mean at the cutoff comes from one parabola through both sides. With a line or a constant, the
#: bias would be of the order that the effect itself is corrected for.
MEAN_ORDER = 2
BOTH = False, True  # without and with bias correction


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


class _Ratios(NamedTuple):
    """A term's jump mixes the fit's contrasts, by its row, and the variables, by its mixing."""

    variables: FloatArray
    rows: FloatArray
    mixings: list[FloatArray]  # for the numerators and, in a fuzzy design, for the first stages
    thetas: list[FloatArray]  # θ, conventional and corrected


class SlopeFit(LocalFit):
    """Right less left at the cutoff, for the coefficient of each row of `basis`.

    Parameters
    ----------
    jump
        The mean's, which lends its window, polynomial, bandwidths and treatment.
    crossed
        Whether each covariate's products with the moderators are covariates too.
    """

    def __init__(self, jump: Jump, moderators: Moderators, crossed: bool) -> None:
        self._jump, self._names = jump, moderators.names
        window, polynomial, bandwidths = jump.window, jump.polynomial, jump.bandwidths
        self.extra = window.joined("extra")
        self._kernel = main = window.kernel_weights(polynomial.kernel, bandwidths.main)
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
        super().__init__(window, [(slice(None), solved)])
        count = len(window.left.covariates)
        self.used: BoolArray = solved.main.used[-count * (width if crossed else 1) :][:count]

    def _with_covariates(self, window: Sides, crossed: bool) -> Sides:
        covariates = window.joined("covariates")
        covariates = covariates - covariates[:, [int(self._kernel.argmax())]]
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

    def means_at_cutoff(self, variables: FloatArray) -> Linear:
        running = self.window.running() / max(self._jump.bandwidths.main)
        fit = LeastSquares(powers(running, MEAN_ORDER), self._kernel)
        row, centred = fit.row(unit(0, MEAN_ORDER + 1)), variables - variables[:, :1]
        influence = self.total(fit.residuals(centred), row)
        return self.units.estimates(variables[:, 0] + dot(centred, row), influence)

    def _as_ratios(self, outcome: FloatArray, contrasts: FloatArray) -> _Ratios | None:
        """Write each contrast of θ as a ratio of two jumps; None if there is no first stage.

        To move a term, θ moves along the direction in which it errs with that term. The treatment's
        part along it is the term's own first stage. For a category, that is the group's.
        """
        ones, treatment = np.ones((len(contrasts), 1)), self._jump.treatment
        if self.window.sharp:
            return _Ratios(outcome[None], contrasts, [ones], [self.of(outcome, e) for e in BOTH])
        weights, doses = self.raw_weights(corrected=False), self.basis * (treatment - treatment[0])
        first_stage, rounding = (
            inner(weights, doses),
            ROUNDING * dot(*np.abs([weights[0], doses[0]])),
        )
        if np.linalg.matrix_rank(first_stage, rounding) < len(first_stage):
            return None
        inverse = np.linalg.inv(first_stage)
        theta, rows = inverse @ dot(weights, outcome), contrasts @ inverse
        # V = Y − T·θ'(1, W) carries the ratio's bias and the noise, to first order.
        net = outcome - theta @ doses
        pulls = rows @ inner(per_person(weights, self.window.counts), weights) @ inverse.T
        directions = pulls / (pulls * contrasts).sum(axis=1, keepdims=True)
        top = np.hstack([ones, (contrasts @ theta)[:, None] * directions])
        thetas = [theta, theta + inverse @ self.of(net, corrected=True)]
        return _Ratios(
            np.vstack([net, doses]), rows, [top, np.hstack([0 * ones, directions])], thetas
        )

    def effects(
        self, outcome: FloatArray, multiples: FloatArray, means: Linear, condensed: bool
    ) -> list[Effect]:
        """Return θ'(1, w), conventional and corrected, where (1, w) is `multiples` of `means`."""
        multiples = self.transform @ multiples
        if (found := self._as_ratios(outcome, multiples @ means.values)) is None:
            return [Effect(self.units.blank(len(multiples)))] * 2
        # The terms are many, but they all mix the jumps and the noise of a few variables.
        jumps = [
            np.array([self.of(each, corrected) for each in found.variables]) for corrected in BOTH
        ]
        noises = list(self.noises(found.variables, BOTH))

        def linear(fit: LocalFit, run: slice, mixing: FloatArray, corrected: bool) -> Linear:
            values = (mixing[run] @ jumps[corrected] * found.rows[run]).sum(axis=1)
            residuals, is_scaled = noises[corrected]
            return fit.with_noise(values, combine(mixing[run], residuals), is_scaled, corrected)

        tables: list[Effect] = []
        for run in slices(len(multiples), len(outcome)):
            fit = self.mixed(found.rows[run])
            tops, *bottoms = ([linear(fit, run, m, e) for e in BOTH] for m in found.mixings)
            for top, theta in zip(tops, found.thetas, strict=True):
                # A term is uncertain through the means in its contrast too.
                top.influence[:] += combine(theta @ multiples[run], means.influence)
            conventional, corrected = ratios(tops, bottoms[0] if bottoms else None)
            pair = conventional.condensed() if condensed else conventional, corrected
            tables = tables or [Effect.blank(len(multiples), like=each) for each in pair]
            tables[0][run], tables[1][run] = pair
        return tables


@dataclass(frozen=True, eq=False)
class AlongPlan(MeanPlan):
    """Everything that is held fixed in a fit along moderators."""

    moderators: Moderators
    centre: Centre
    grid: Grid
    crossed: bool  # whether the covariates' products with the moderators are covariates too
    corrected: bool  # whether that estimate is reported, so that the other can be condensed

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
        fit = SlopeFit(jump, self.moderators, self.crossed)
        averaged, multiples = self._contrasts()
        means = fit.means_at_cutoff(products(fit.extra, averaged))
        outcome = self.scale * (jump.outcome - jump.outcome[0])
        return replace(
            Effects.of(self.terms, jump, fit.effects(outcome, multiples, means, self.corrected)),
            allowance=partial(allowance_for, jump, fit=fit.mixed(np.eye(len(fit.basis))[:1])),
            unused_covariates=tuple(np.flatnonzero(~fit.used).tolist()),
            columns={"share": self.grid.shares},
            details=multiples[0, 1:] @ means.values,  # each column's value in the first term
        )

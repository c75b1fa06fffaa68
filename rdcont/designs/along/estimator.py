"""The mean effect as a linear function of the moderators' columns, θ'(1, W).

In a fuzzy design, the side and its products with W are the instruments for T and for T·W.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain
from math import prod

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.designs.along.jumps import SlopeJumps
from rdcont.designs.along.moderators import Moderators, products
from rdcont.designs.along.settings import Centre, Grid
from rdcont.estimators.effects import Effects
from rdcont.estimators.jump import ROUNDING, Jump
from rdcont.estimators.mean.plan import MeanPlan, treatment_jump
from rdcont.estimators.sides import Sides
from rdcont.inference.estimates import Estimates, Marginals
from rdcont.smoothing.least_squares import LeastSquares, powers, unit
from rdcont.smoothing.products import combine, dot, inner
from rdcont.terms import BINARY_TERMS, Term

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

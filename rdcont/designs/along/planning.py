"""The options of a fit along moderators, and the one bandwidth for all of its terms."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.bandwidths import Bandwidths, require_fit, times
from rdcont.core.jump import Jump
from rdcont.core.mean import MeanPlan
from rdcont.core.mse import as_pair, select_mean_bandwidths
from rdcont.core.products import combine, cross, dot
from rdcont.core.rows import Side, Sides
from rdcont.designs.along.estimator import AlongPlan
from rdcont.designs.along.moderators import Moderators, support
from rdcont.designs.along.settings import Centre, Neighbours
from rdcont.designs.mean.options import MeanOptions
from rdcont.designs.mean.planning import mean_plan
from rdcont.notes import Note
from rdcont.tuning import CONTROLS_WIDENING, FEW_CONTROLS, ROWS_PER_CONTROL

#: On each side, a column needs this many rows beyond the order of the bias fit.
SPARE_ROWS = 3
#: Stands for a constant column's spread, and is large enough that no square overflows.
LEAST_SPREAD = np.finfo(float).tiny ** 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class AlongOptions(MeanOptions):
    moderators: Moderators
    centre: Centre
    shown: str  # the moderator whose curve is in `effects`


def along_plan(sides: Sides, options: AlongOptions) -> tuple[AlongPlan, list[Note]]:
    mean, notes = mean_plan(sides, options)
    polynomial, bandwidths, moderators = mean.polynomial, mean.bandwidths, options.moderators
    require_fit(sides, options.kernel, bandwidths, polynomial.order, polynomial.extra_orders)
    if isinstance(options.bandwidth, str):
        bandwidths = _for_all_terms(sides, mean, options)
        if (factor := _room(sides, options, bandwidths.main)) > 1:
            bandwidths = bandwidths.scaled(factor)
            bandwidths = replace(bandwidths, bias=options.bias_bandwidth or bandwidths.bias)
            notes.append(Note("The bandwidth was widened to hold enough rows for the moderators."))
    window = sides.within(options.kernel, bandwidths.main)
    weights = window.kernel_weights(options.kernel, bandwidths.main)
    rows = Neighbours(moderators, window.joined("extra"), weights, window.counts)
    centre, grid, remarks = rows.read(options.shown, options.centre)
    products = len(sides.left.covariates) * len(moderators.columns)
    crossed = products <= max(window.size / ROWS_PER_CONTROL, FEW_CONTROLS)
    plan = AlongPlan(polynomial, bandwidths, moderators, centre, grid, crossed, options.corrected)
    return replace(plan, scale=mean.scale), [*notes, *remarks]


def _room(sides: Sides, options: AlongOptions, main: Pair) -> float:
    """Return the factor by which h must grow for every category and column to have a fit."""
    moderators, least, factor = options.moderators, options.bias_order + SPARE_ROWS, 1.0
    while True:
        window = sides.within(options.kernel, times(main, factor))
        if len(window) == len(sides) or all(
            side.size >= least * (1 + len(moderators.columns))
            and min(support(moderators, sides, side).values()) >= least
            for side in window
        ):
            return factor
        factor *= CONTROLS_WIDENING


def _slope_outcomes(side: Side, columns: FloatArray, weights: FloatArray) -> FloatArray:
    """Return variables whose noise and curvature in x are those of the outcome's slopes in W.

    Each is a column of W times what is left of the outcome after a local line in x, W and the
    covariates. `weights` are for the leading rows.
    """
    near, shares = slice(len(weights)), weights / weights.sum()
    varying = np.concatenate([columns, side.covariates])
    varying = varying - dot(varying[:, near], shares)[:, None]
    varying /= np.sqrt(dot(varying[:, near] ** 2, shares))[:, None].clip(LEAST_SPREAD)
    columns, running = varying[: len(columns)], side.distance / side.distance[near][-1]
    design = np.vstack([np.ones(len(side)), running, columns * running, varying])
    sums = cross(np.vstack([design[:, near], side.outcome[near]]), design[:, near], shares)
    coefficients = np.linalg.lstsq(sums[:-1], sums[-1], rcond=None)[0]
    return columns * combine(-coefficients[None], design, onto=side.outcome[None])


def _for_all_terms(sides: Sides, mean: MeanPlan, options: AlongOptions) -> Bandwidths:
    """Return the h and b that minimise the sum of the terms' mean squared errors.

    The mean's own would not do: its curve can be straight where each group's bends. A term's best
    h is (variance / bias²)^(1/(2p + 3)), so with variances scaled alike those powers average.
    """
    polynomial, found, effect = mean.polynomial, [mean.bandwidths], 0.0
    if not sides.sharp:
        jump = Jump(sides.without_covariates(), polynomial, mean.bandwidths)
        first_stage = jump.of(jump.treatment, corrected=False)
        effect = jump.of(jump.outcome, corrected=False) / first_stage if first_stage else 0.0
    outcomes = []
    for side, main in zip(sides, mean.bandwidths.main, strict=True):
        assert side.extra is not None
        net = replace(side, outcome=side.outcome - effect * side.treatment)
        weights = side.within(options.kernel, main).kernel_weights(options.kernel, main)
        outcomes.append(_slope_outcomes(net, options.moderators.matrix(side.extra), weights))
    bare = replace(sides.without_covariates(), sharp=True)
    for pair in zip(*outcomes, strict=True):
        left, right = (
            replace(side, outcome=values, treatment=np.full(len(side), float(side.sign > 0)))
            for side, values in zip(bare, pair, strict=True)
        )
        rule, selection = mean.bandwidths.selector, options.selection
        found.append(select_mean_bandwidths(bare.map(left, right), polynomial, rule, selection)[0])

    def averaged(pairs: list[Pair], order: int) -> Pair:
        unit, power = np.min(pairs, axis=0), -(2 * order + 3)
        return as_pair(unit * np.mean((pairs / unit) ** power, axis=0) ** (1 / power))

    chosen = averaged([each.main for each in found], polynomial.order)
    bias = options.bias_for(chosen) or averaged([e.bias for e in found], polynomial.bias_order)
    return replace(mean.bandwidths, main=chosen, bias=bias)

"""Binned means and fitted curves, for a picture of the data."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from rdcont import frequencies
from rdcont.arrays import FloatArray, IntArray
from rdcont.core.controls import Regression
from rdcont.core.dependence import counted_twice
from rdcont.core.jump import SideCurve, two_sided
from rdcont.core.least_squares import powers
from rdcont.core.quantiles import weighted_quantile
from rdcont.core.rows import Side, Sides
from rdcont.core.units import side_estimates
from rdcont.errors import EstimationError

CURVE_POINTS = 50
#: With fewer rows or clusters, a bin's interval is so long that it would swamp the picture.
MIN_BIN_UNITS = 5
SPREAD_LEVELS = (0.1, 0.9)
#: Percentiles are noisier than means, so n rows get only this times √n bins: 40 rows each at 250.
SPREAD_BINS = 0.4


def _starts(side: Side, bins: int, even: bool = True) -> IntArray:
    """Return the first row of each bin. With few running values, each is a bin."""
    if side.distinct() <= bins:
        return np.unique(side.distance, return_index=True)[1]
    shares = np.arange(1, bins) / bins
    edges = (
        shares * side.distance[-1]
        if even
        else frequencies.quantile(side.distance, side.counts, shares)
    )
    # A bin holds its left edge, which on the left of the cutoff is the farther one.
    starts = side.distance.searchsorted(edges, side="left" if side.sign > 0 else "right")
    return np.unique(np.append(0, starts[starts < len(side)]))


def _by_cluster(
    influence: FloatArray, cells: IntArray, clusters: IntArray
) -> tuple[FloatArray, IntArray]:
    """Return each bin's sum of squares by cluster, and its number of clusters."""
    bins = cells[-1] + 1
    pairs, units = np.unique(clusters * bins + cells, return_inverse=True)
    return np.bincount(pairs % bins, np.bincount(units, influence) ** 2), np.bincount(pairs % bins)


def _variances(side: Side, influence: FloatArray, cells: IntArray) -> tuple[FloatArray, IntArray]:
    """Return the variance of each bin's mean, and the independent units behind it."""
    if side.clusters is None:
        squares = frequencies.squares(influence, side.counts)
        return np.bincount(cells, squares), frequencies.tally(cells, side.counts)
    variances, units = _by_cluster(influence, cells, side.clusters)
    if side.ways is None:
        return variances, units
    (first, one), (second, other) = (_by_cluster(influence, cells, way) for way in side.ways)
    return first + second - counted_twice(first, second, variances), np.minimum(one, other)


def binned(side: Side, bins: int, even: bool, alpha: float | None) -> pd.DataFrame:
    """Return the outcome's mean in each bin and, given `alpha`, Student's interval for it.

    The bins are of equal width if `even`, and else hold equal numbers of rows.
    """
    starts, weights = _starts(side, bins, even), side.sampling_weights()
    totals = np.add.reduceat(weights, starts)
    means = np.add.reduceat(weights * side.outcome, starts) / totals
    x = side.sign * np.add.reduceat(weights * side.distance, starts) / totals
    frame = pd.DataFrame({"x": x, "mean": means})
    if alpha is None:
        return frame
    cells = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(side)))
    influence: np.ndarray = weights * (side.outcome - means[cells]) / totals[cells]
    variances, counts = _variances(side, influence, cells)
    degrees = np.where(counts >= MIN_BIN_UNITS, counts - 1, np.nan)
    std_err = np.sqrt(variances * counts / degrees)
    margin = stdtrit(degrees, 1 - alpha / 2) * std_err
    return frame.assign(ci_lower=means - margin, ci_upper=means + margin)


def binned_spread(side: Side, bins: int) -> pd.DataFrame:
    """Return the outcome's 10th and 90th percentiles, at both ends of each bin."""
    starts = _starts(side, int(np.clip(SPREAD_BINS * side.size**0.5, 1, bins)))
    cuts = starts[1:]
    cells = zip(np.split(side.outcome, cuts), np.split(side.sampling_weights(), cuts), strict=True)
    limits = [[weighted_quantile(*cell, level) for level in SPREAD_LEVELS] for cell in cells]
    edges = [0, *(side.distance[cuts - 1] + side.distance[cuts]) / 2, side.distance[-1]]
    frame = pd.DataFrame(np.repeat(limits, 2, axis=0), columns=["lower", "upper"])
    return frame.assign(x=side.sign * np.repeat(edges, 2)[1:-1], side=side.name)


def fitted_curve(
    side: Side, order: int, weights: FloatArray | None, reach: float, alpha: float | None
) -> pd.DataFrame:
    """Return the outcome's polynomial from the cutoff to `reach`; empty if there is none.

    With `alpha` it has pointwise intervals, from the sandwich formula with the side's clusters.
    """
    try:
        fit = SideCurve(side, order, weights)
    except EstimationError:
        return pd.DataFrame({"x": np.empty(0), "fit": np.empty(0), "side": side.name})
    curve, distance = fit.through(side.outcome), np.linspace(0, reach, CURVE_POINTS)
    frame = pd.DataFrame({"x": side.sign * distance, "fit": curve(distance), "side": side.name})
    units = min(side.size, side.cluster_count())
    if alpha is None or min(units, side.size - order) < MIN_BIN_UNITS:
        return frame
    influence = np.array([fit.row(each) for each in np.eye(order + 1)])
    influence *= side.outcome - curve(side.distance)
    covariance = side_estimates(side, curve.coef, influence).covariance()
    factor = units / (units - 1) * (side.size - 1) / (side.size - order - 1)  # Stata's
    offset, scale = curve.mapparms()
    at = powers(offset + scale * distance, order)
    variance = factor * np.einsum("ji,jk,ki->i", at, covariance, at)
    margin = stdtrit(units - 1, 1 - alpha / 2) * np.sqrt(np.maximum(variance, 0))
    return frame.assign(ci_lower=frame["fit"] - margin, ci_upper=frame["fit"] + margin)


def without_controls(sides: Sides, order: int, weights: FloatArray) -> FloatArray:
    """Return the outcome as if every row had the mean covariates and fixed effects.

    Their coefficients come from one regression, with a polynomial on each side. It gives no fixed
    effect to a row that has no weight or is alone in its group, so such a row is NaN.
    """
    outcome, covariates = sides.joined("outcome"), sides.joined("covariates")
    curves = two_sided(sides, sides.joined("distance")[weights > 0].max(), order)[1:]
    bare = sides.without_covariates(keep_factors=True)
    fit = Regression(bare, np.concatenate([curves, covariates]), weights, needed=len(curves))
    (coefficients,), (residuals,) = fit.fit(outcome[None])
    if sides.left.factors is None:
        adjusted = outcome - coefficients[len(curves) :] @ covariates
    else:
        adjusted = np.full(len(sides), np.nan)
        adjusted[fit.rows] = (coefficients[: len(curves)] @ curves + residuals)[fit.rows]
    return adjusted + np.average((outcome - adjusted)[fit.rows], weights=fit.weights)

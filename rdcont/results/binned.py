"""How many bins a picture of the data needs, their means, and its fitted curves."""

import math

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
#: rdplot's rules: "es" for evenly spaced bins or "qs" for quantiles. With "mv" the bin means mimic
#: the data's variance; without, they minimise the integrated squared error. With "pr" the noise is
#: measured by polynomial regression, and otherwise by neighbours.
RULES = ("es", "esmv", "qs", "qsmv", "espr", "esmvpr", "qspr", "qsmvpr")
#: The order of the polynomials that stand in for the mean and the second moment.
PILOT_ORDER = 4
#: The order of tied rows is arbitrary, so once this share of a side's rows repeat a running
#: value, polynomials take the place of neighbours, as in rdplot.
TIED_SHARE = 0.2


def bin_counts(sides: list[Side], rule: str) -> list[int]:
    """Return each side's number of bins (Calonico, Cattaneo and Titiunik, 2015).

    Like the paper's rules, this ignores sampling weights.
    """
    nobs = sum(side.size for side in sides)
    tied = any(1 - side.distinct() / side.size >= TIED_SHARE for side in sides)
    counts = [_count(side, nobs, rule, tied or rule.endswith("pr")) for side in sides]
    # A side on which nothing varies, such as the treatment of the ineligible, follows the other.
    return [count or max(*counts, 1) for count in counts]


def _count(side: Side, nobs: int, rule: str, by_polynomial: bool) -> int:
    x, y = side.distance, side.outcome
    if side.distinct() <= PILOT_ORDER:
        return side.distinct()
    if np.ptp(y) == 0:
        return 0
    curve = SideCurve(side, PILOT_ORDER, frequencies.summed(np.ones(len(side)), side.counts))
    mean, square = curve.through(y), curve.through(y**2)
    total = frequencies.variance(y, side.counts)
    gaps, middles, even = np.diff(x), (x[1:] + x[:-1]) / 2, rule.startswith("es")
    if by_polynomial:
        at = middles if even else x
        noise = square(at) - mean(at) ** 2
        noise[noise < 0] = total
        noise = noise if even else frequencies.summed(noise, side.counts)
    else:
        # A side sorts tied rows by their outcome, which would hide some of the noise.
        noise = np.diff(y[np.lexsort((side.sign * side.rows, x))]) ** 2 / 2
    variance = gaps @ noise / x[-1] if even else noise.sum() / side.size
    if not variance > 0:
        return side.distinct()
    if "mv" in rule:
        return math.ceil(total / variance * nobs / math.log(nobs) ** 2)
    if even:
        bias = (
            x[-1] ** 2 / (12 * nobs) * frequencies.summed(mean.deriv()(x) ** 2, side.counts).sum()
        )
    else:
        bias = side.size**2 / (24 * nobs) * np.sum((gaps * mean.deriv()(middles)) ** 2)
    return max(math.ceil((2 * bias / variance * nobs) ** (1 / 3)), 1)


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

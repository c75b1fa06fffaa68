"""Whether a sample is a time series, and whether its noise carries over from period to period."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, orth

from rdcont.arrays import FloatArray, IntArray, Pair, renumber
from rdcont.core.least_squares import powers
from rdcont.core.rows import Side, Sides
from rdcont.errors import RDWarning
from rdcont.notes import Message, Note
from rdcont.results.record import Fit

#: Periods read on each side. They show a correlation of 0.3, and take a few milliseconds.
PERIODS = 160
#: The trend is a cubic in each stretch of this many periods: far more pliant than the fit's own
#: polynomial, so that a curve which the fit follows badly is not taken for correlated noise.
STRETCH = (12, 40)
TREND_ORDER = 3
#: A calendar has this share of its steps within 15% of the usual one; weekdays have 80%, and
#: values drawn at random about 10%.
EVEN_SHARE = 0.6
EVEN_TOLERANCE = 0.15
#: A factor with more levels names a panel's units, whose effects cancel in a period's mean.
MAX_LEVELS = 60


@dataclass(frozen=True)
class SerialCorrelation:
    correlation: float  # of successive residuals, less its mean under independence
    z: float
    same_cluster: float  # the share of successive periods that lie in one cluster


def _period_bounds(side: Side, rows_per_period: int | None) -> IntArray | None:
    """Return where each of the nearest periods starts and the last ends, if this is a series."""
    distance = side.distance[: rows_per_period and PERIODS * rows_per_period]
    fresh = (distance[1:] != distance[:-1]).nonzero()[0] + 1
    bounds = np.concatenate([[0], fresh, [len(distance)]])[: PERIODS + 1]
    if len(bounds) <= STRETCH[0]:
        return bounds[:1]
    if rows_per_period is None:
        return bounds
    steps = distance[bounds[1:-1]] - distance[bounds[:-2]]
    usual = np.sort(steps)[len(steps) // 2]
    even = np.count_nonzero(np.abs(steps - usual) <= EVEN_TOLERANCE * usual) / len(steps)
    if even < EVEN_SHARE or side[: bounds[-1]].size / len(bounds[1:]) >= rows_per_period + 0.5:
        return None
    return bounds


def _period_means(window: Sides, starts: IntArray) -> FloatArray:
    """Return the outcome, and then all that the fit holds fixed, as variables by periods."""
    weights = np.ones(len(window)) if window.left.weights is None else window.joined("weights")
    columns = [window.joined("outcome"), window.joined("treatment"), *window.joined("covariates")]
    totals = [np.add.reduceat(weights * (column - column[0]), starts) for column in columns]
    for codes in map(renumber, window.factor_codes()):
        if (levels := int(codes.max()) + 1) <= MAX_LEVELS:
            period = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(window)))
            cells = codes * len(starts) + period
            totals += list(np.bincount(cells, weights, levels * len(starts)).reshape(levels, -1))
    return np.array(totals) / np.add.reduceat(weights, starts)


def _trends(times: FloatArray, length: int) -> list[FloatArray]:
    """Return an orthonormal basis of the trend in each stretch of one side's periods."""
    stretches = np.array_split(times, max(round(len(times) / length), 1))
    return [orth(powers((each - each.mean()) / np.ptp(each), TREND_ORDER).T) for each in stretches]


def serial_correlation(
    sides: Sides, reach: Pair, rows_per_period: int | None
) -> SerialCorrelation | None:
    """Test successive periods' residuals, as Durbin and Watson (1950) do; None if not a series.

    `reach` is the fit's window, which sets the length of the trend's stretches. Numbers are a
    series if they step evenly, with at most `rows_per_period` rows each. For dates it is None.
    """
    periods, trends = [], []
    kept: list[Side] = []
    for side, extent in zip(sides, reach, strict=True):
        bounds = _period_bounds(side, rows_per_period)
        if bounds is None:
            return None
        times = side.distance[bounds[:-1]]
        if len(times):
            trends += _trends(times, int(np.clip(times.searchsorted(extent), *STRETCH)))
        periods.append(bounds[:-1] + sum(map(len, kept)))
        kept.append(side[: bounds[-1]])
    if not trends:
        return None
    window, starts = sides.map(*kept), np.concatenate(periods)
    means, basis = _period_means(window, starts).T, block_diag(*trends)
    sizes = np.linalg.norm(means, axis=0)
    means = (means - basis @ (basis.T @ means)) / np.where(sizes > 0, sizes, 1)
    axes, lengths, _ = np.linalg.svd(means[:, 1:], full_matrices=False)
    basis = np.hstack([basis, axes[:, lengths > 1e-8]])
    residuals = means[:, 0] - basis @ (basis.T @ means[:, 0])
    total, free = residuals @ residuals, len(basis) - basis.shape[1]
    if free < len(basis) / 2 or total < 1e-16:  # little is left, or only rounding error
        return None

    linked = np.arange(1, len(basis)) != len(periods[0])  # no pair straddles the cutoff
    products = (residuals[1:] * residuals[:-1])[linked] / total
    # Fitting makes neighbouring residuals repel each other, by an amount that the design fixes.
    expected = -np.sum(basis[1:][linked] * basis[:-1][linked]) / free
    excess = float(products.sum() - expected)
    # The second variance allows for noise whose size comes in bursts.
    variance = max(1 / free, np.sum((products - products.mean()) ** 2))
    same = 0.0
    for clusters in window.clusterings():
        low, high = (extreme.reduceat(clusters, starts) for extreme in (np.minimum, np.maximum))
        same = max(same, float(np.mean(((low[1:] == high[:-1]) & (high[1:] == low[:-1]))[linked])))
    return SerialCorrelation(excess, excess / variance**0.5, same)


#: Independent noise passes this z once in a thousand samples.
CRITICAL_Z = 3.1
#: Clusters that hold this share of successive periods are runs of ten or more, and allow for it.
CLUSTERED_SHARE = 0.9


def diagnose_time_series(fit: Fit) -> list[Message]:
    sample = fit.sample
    rows_per_period = None if sample.dated else len(sample.cutoffs)
    found = serial_correlation(fit.sides, fit.record.plan.bandwidths.widest, rows_per_period)
    if found is None or found.z < CRITICAL_Z or found.same_cluster >= CLUSTERED_SHARE:
        return []
    text = (
        f"The noise in '{sample.names.outcome}' is serially correlated along "
        f"'{sample.names.running}' (about {found.correlation:.1f} from one value to the next), so "
        "the standard errors are too small. Cluster by longer periods that start at the cutoff, "
        "such as months for daily data, and fit with cov_type='jackknife'. If the bandwidth holds "
        "only a few, the periods' means with estimand='mean' give a shorter interval."
    )
    return [Note(text, RDWarning)]

"""Several cutoffs pooled: their own levels and slopes, and where their rows end."""

from dataclasses import replace

import numpy as np

from rdcont.arrays import FloatArray, IntArray, renumber
from rdcont.core.quantiles import weighted_quantile
from rdcont.core.rows import Side, Sides
from rdcont.frequencies import Counts, among, mean, summed, tally
from rdcont.tuning import FEW_CONTROLS, ROWS_PER_CONTROL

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

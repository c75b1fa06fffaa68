"""The mix of cutoffs among pooled rows.

Cutoffs differ in the outcome's level, so the pooled mean jumps wherever one cutoff's rows end.
"""

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.quantiles import weighted_quantile
from rdcont.core.rows import Side, Sides
from rdcont.frequencies import among, mean, summed, tally, variance

#: With fewer rows in a window, where a cutoff's rows happen to end says little about its range.
MIN_RANGE_ROWS = 30


def _extents(side: Side, count: int = 0) -> FloatArray:
    """Return the distance of each cutoff's last row."""
    assert side.cutoff_codes is not None
    extents = np.zeros(max(count, side.cutoff_codes.max() + 1))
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


def cutoff_levels(window: Sides) -> tuple[FloatArray, float]:
    """Return each cutoff's mean outcome, less its side's, and the share of variance explained."""
    centred = np.concatenate([side.outcome - mean(side.outcome, side.counts) for side in window])
    cutoff_codes = window.joined("cutoff_codes")
    people = window.counts
    counts = tally(cutoff_codes, people)
    levels = np.bincount(cutoff_codes, summed(centred, people)) / np.maximum(counts, 1)
    within = summed((centred - levels[cutoff_codes]) ** 2, people).sum()
    within /= max(window.size - np.count_nonzero(counts), 1)
    return levels, float(1 - within / (variance(centred, people, ddof=0) or 1.0))


def expected_levels(sides: Sides, window: Sides, levels: FloatArray) -> FloatArray:
    """Return, for each row of the window, the mean level of the cutoffs that have rows so far out.

    Unlike the row's own level, it is free of the chance of which cutoff each row came from.
    """
    counts = tally(window.joined("cutoff_codes"), window.counts)
    present = np.flatnonzero(counts)
    counts, levels, ends = counts[present], levels[present], []
    for whole, side in zip(sides, window, strict=True):
        extents = _extents(whole, present[-1] + 1)[present]
        ends.append(
            np.minimum(np.where(counts < MIN_RANGE_ROWS, np.inf, extents), side.distance[-1])
        )
    lengths = ends[0] + ends[1]
    density = counts / np.where(lengths > 0, lengths, lengths.max())
    parts = []
    for side, end in zip(window, ends, strict=True):
        order = np.argsort(-end)
        means = np.cumsum((density * levels)[order]) / np.cumsum(density[order])
        parts.append(means[(-end[order]).searchsorted(-side.distance, side="right") - 1])
    return np.concatenate(parts)

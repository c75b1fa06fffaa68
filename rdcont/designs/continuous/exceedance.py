"""The first stage of a coarse treatment: the jump in P(T > t) at each level t.

A quantile inside a mass point has no usable standard error, but these shares do. They are the
weights of the average causal response (Angrist and Imbens, 1995).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.jump import Polynomial, side_fit
from rdcont.core.linear import ROUNDING, Effect, Linear
from rdcont.core.quantiles import Distribution
from rdcont.core.rows import Sides
from rdcont.designs.continuous.layout import Layout, MeanJumps, mean_degrees
from rdcont.designs.continuous.mass_points import MassPoint, along_points
from rdcont.designs.continuous.tuning import MASS_SHARE
from rdcont.frequencies import Counts, thinned

#: By default the levels are the treatment's quantiles at these ranks, among so many of the rows.
RANKS = np.arange(1, 20) / 20
LEVEL_ROWS = 2000
#: They include this many of the largest mass points.
MOST_POINTS = 6


@dataclass(frozen=True, eq=False)
class Exceedance:
    """P(T > value) at the cutoff."""

    values: FloatArray
    limits: FloatArray  # values by (left, right)
    jumps: Linear


def _default_values(
    levels: list[FloatArray], counts: Counts, points: Sequence[MassPoint]
) -> FloatArray:
    every = np.concatenate(levels)
    probe = np.sort(thinned(every, counts, LEVEL_ROWS))
    large = [point.value for point in points if point.weight >= MASS_SHARE][:MOST_POINTS]
    values = np.sort(np.append(probe[(RANKS * len(probe)).astype(int)], large))
    tolerance = max((point.tolerance for point in points), default=0.0)
    values = values[np.append(True, np.diff(values) > tolerance)]
    # Rounding spares the reader a level of 40.99999999, where a line meets the cutoff.
    values = values.round(-int(np.floor(np.log10(tolerance)))) if tolerance > 0 else values
    return values[(values + tolerance < every.max()) | (values == values[0])]


def exceedance(sides: Sides, layout: Layout, values: FloatArray | None = None) -> Exceedance:
    """Estimate the share of units whose treatment is above each value, on both sides."""
    pooling, means = layout.pooling, MeanJumps(sides, layout)
    levels = [
        [along_points(s, pooling.on(each.code, s.sign)) for s in each.sides]
        for each in means.cutoffs
    ]
    if values is None:
        people = [each for rows in means.cutoffs if (each := rows.sides.counts) is not None]
        counts = np.concatenate(people) if people else None
        values = _default_values([e for pair in levels for e in pair], counts, pooling.points)
    thresholds = values[:, None] + max((point.tolerance for point in pooling.points), default=0.0)
    found, limits = means.of([1.0 * (t > thresholds) for t in pair] for pair in levels)
    jumps = replace(
        found.estimates(corrected=False), degrees=mean_degrees(means.cutoffs, means.jumps)
    ).thinned()
    # A share that is 0 or 1 throughout has residuals that are mere rounding.
    jumps.influence[jumps.std_err() < ROUNDING] = 0
    return Exceedance(
        values, limits.round(12) + 0.0, replace(jumps, values=jumps.values.round(12) + 0.0)
    )


def distribution_functions(sides: Sides, layout: Layout) -> list[Distribution]:
    """Return the treatment's distribution just left and just right of the cutoff."""
    rows_by_cutoff, polynomial, found = layout.cut(sides), Polynomial(layout.kernel), []
    for at, main in enumerate(layout.bandwidths.main):
        cells = [(each, list(each.sides)[at]) for each in rows_by_cutoff]
        levels = np.concatenate(
            [along_points(s, layout.pooling.on(e.code, s.sign)) for e, s in cells]
        )
        weights = np.concatenate(
            [e.share * side_fit(s, polynomial, main, main).conventional for e, s in cells]
        )
        order = np.argsort(levels)
        found.append(Distribution.from_weights(levels[order], weights[order]))
    return found


def exceedance_jumps(sides: Sides, layout: Layout, values: FloatArray) -> list[Effect]:
    """Return the jumps alone, which is what a bootstrap draws."""
    return [Effect(exceedance(sides, layout, values).jumps)]

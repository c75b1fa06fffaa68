"""From a sample to the pictures of its data: one for each cutoff, or one of them all pooled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.checks.base import Specification
from rdcont.estimators.bin_counts import bin_counts
from rdcont.estimators.binned import binned, binned_spread, fitted_curve, without_controls
from rdcont.estimators.mix import common_reach
from rdcont.estimators.sides import Side, Sides

if TYPE_CHECKING:
    from rdcont.report.figures import Picture

#: A picture with the local fit reaches at most this many bandwidths from the cutoff.
PLOT_REACH = 6


@dataclass(frozen=True)
class Sketch:
    """What to draw around a cutoff."""

    spec: Specification
    bins: Sequence[int] | str  # on each side, or a rule
    even: bool  # bins of equal width, or else with equal numbers of rows
    order: int | None  # of a polynomial through each whole side, in place of the local fit
    bin_alpha: float | None  # for the bins' intervals
    band_alpha: float | None  # for the fit's
    spread: bool

    def _shown(self, side: Side) -> Side:
        bandwidth = self.spec.bandwidths.main[side.sign > 0]
        # Past the rows of half of the cutoffs, the bins would show only a changing mix.
        reach = max(common_reach(side, bandwidth, 0.5), bandwidth)
        if self.order is None and not isinstance(self.bins, str):
            reach = min(reach, PLOT_REACH * bandwidth)
        return side[: max(int(side.distance.searchsorted(reach, side="right")), 1)]

    def __call__(self, sides: list[Side], cutoff: Any) -> Picture:
        """Picture the outcome of one or both sides."""
        from rdcont.report.figures import Picture

        spec, sides = replace(self.spec, cutoff=cutoff), list(map(self._shown, sides))
        if isinstance(self.bins, str):
            counts = bin_counts(sides, self.bins)
        else:
            counts = [self.bins[side.sign > 0] for side in sides]
        bins, fits, spreads, window = [], [], [], [0.0, 0.0]
        for side, count in zip(sides, counts, strict=True):
            if self.order is None:
                kernel, order = spec.polynomial.kernel, spec.polynomial.order
                bandwidth = spec.bandwidths.main[side.sign > 0]
                near = side.within(kernel, bandwidth)
                reach = min(bandwidth, side.distance[-1])
                weights = near.kernel_weights(kernel, bandwidth)
                fits.append(fitted_curve(near, order, weights, reach, self.band_alpha))
                window[side.sign > 0] = side.sign * reach
            else:
                reach = side.distance[-1]
                fits.append(fitted_curve(side, self.order, None, reach, self.band_alpha))
            bins.append(binned(side, count, self.even, self.bin_alpha))
            if self.spread:
                spreads.append(binned_spread(side, count))

        def placed(parts: list[pd.DataFrame]) -> pd.DataFrame:
            frame = pd.concat(parts, ignore_index=True)
            return frame.assign(x=spec.positions(frame["x"]))

        return Picture(
            placed(bins),
            placed(fits),
            cutoff,
            tuple(spec.positions(window)) if self.order is None else None,
            placed(spreads) if spreads else None,
        )


def with_variable(sides: Sides, values: FloatArray) -> list[Side]:
    """Return each side with `values`, in the sample's order, as its outcome where they exist."""
    found = (replace(side, outcome=values[side.rows]) for side in sides)
    return [side[np.isfinite(side.outcome)] for side in found]


def adjusted_sides(spec: Specification, drawn: list[Side], order: int | None) -> list[Side]:
    """Take the controls out of the outcome, by the local fit or by the polynomial of `order`."""
    sides, main = spec.sides.map(*drawn), spec.bandwidths.main
    if order is None:
        kernel, order = spec.polynomial.kernel, spec.polynomial.order
        weights = [side.kernel_weights(kernel, h) / h for side, h in zip(sides, main, strict=True)]
    else:
        weights = [side.sampling_weights() for side in sides]
    values = np.full(spec.sides.joined("rows").max() + 1, np.nan)
    values[sides.joined("rows")] = without_controls(sides, order, np.concatenate(weights))
    return with_variable(sides, values)


def by_cutoff(sketch: Sketch, sides: list[Side], cutoffs: tuple[Any, ...]) -> list[Picture]:
    """Picture each cutoff from its own rows, in the running variable's own units."""
    parts = (
        [side[np.flatnonzero(side.cutoff_codes == code)] for side in sides]
        for code in range(len(cutoffs))
    )
    return [
        sketch(found, cutoff)
        for cutoff, part in zip(cutoffs, parts, strict=True)
        if (found := [side for side in part if len(side)])
    ]

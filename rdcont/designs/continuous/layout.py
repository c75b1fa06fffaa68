"""Where a continuous fit estimates its jumps: at which cutoffs, and in which blocks of ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.bandwidths import Bandwidths, require_fit, robust_spread
from rdcont.core.jump import plain_jump
from rdcont.core.kernels import Kernel
from rdcont.core.least_squares import COLLINEAR
from rdcont.core.local_fit import CorrectedFit
from rdcont.core.products import dot, inner
from rdcont.core.rows import Side, Sides
from rdcont.core.units import Units
from rdcont.designs.continuous.blocks import Block, Pooling
from rdcont.designs.continuous.cutoffs import (
    CutoffRows,
    full_cutoffs,
    share_weighted,
    split_by_cutoff,
)
from rdcont.designs.continuous.mass_points import FREE, find_mass_points, label_rows
from rdcont.designs.continuous.ratios import Jumps
from rdcont.designs.continuous.tuning import MIN_SURFACE_ROWS
from rdcont.frequencies import thinned

#: A spread shows in so many of a side's rows.
SPREAD_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Layout:
    """A grid at given bandwidths. A rank inside a block stands for the whole block."""

    kernel: Kernel
    bandwidths: Bandwidths
    ranks: FloatArray
    pooling: Pooling
    cutoff_codes: tuple[int, ...]  # the codes of the cutoffs that take part
    runs: tuple[Block, ...] = ()  # further terms, after those of the grid
    #: The cutoffs that move the treatment against the others, whose sides are therefore swapped.
    flipped: tuple[int, ...] = ()

    @classmethod
    def found(
        cls,
        sides: Sides,
        kernel: Kernel,
        bandwidths: Bandwidths,
        ranks: FloatArray,
        declared: Sequence[Pair] | None,
    ) -> Layout:
        """Find the cutoffs with enough rows and their mass points; see `Pooling.of`."""
        require_fit(sides, kernel, bandwidths)
        layout = cls(kernel, bandwidths, ranks, Pooling(), full_cutoffs(sides, kernel, bandwidths))
        points = [
            point
            for cutoff_rows in layout.cut(sides)
            for side, h, b in zip(cutoff_rows.sides, bandwidths.main, bandwidths.bias, strict=True)
            for point in find_mass_points(side, kernel, h, b, cutoff_rows.code)
        ]
        return replace(layout, pooling=Pooling.of(points, declared))

    def window(self, sides: Sides) -> Sides:
        return sides.within(self.kernel, self.bandwidths.widest)

    def cut(self, sides: Sides) -> list[CutoffRows]:
        """Return each cutoff's rows of the window."""
        parts = split_by_cutoff(
            self.window(sides), self.cutoff_codes, self.kernel, self.bandwidths.main
        )
        return [replace(each, sign=-1) if each.code in self.flipped else each for each in parts]

    def free_treatments(self, sides: Sides) -> list[Side]:
        """Return each side of each cutoff, with a treatment of NaN on a mass point."""
        cells = []
        for cutoff_rows in self.cut(sides):
            for side in cutoff_rows.sides.within(self.kernel, self.bandwidths.main):
                points = self.pooling.on(cutoff_rows.code, side.sign)
                if points:
                    free = label_rows(side, points) == FREE
                    side = replace(side, treatment=np.where(free, side.treatment, np.nan))
                cells.append(side)
        return cells

    def free_spread(self, sides: Sides) -> float:
        """Return the treatment's typical spread off the mass points, on one side of one cutoff."""
        probes = (thinned(e.treatment, e.counts, SPREAD_ROWS) for e in self.free_treatments(sides))
        free = (each[np.isfinite(each)] for each in probes)
        return float(np.mean([robust_spread(e) for e in free if len(e) >= MIN_SURFACE_ROWS] or [0]))


#: Gives the weights that turn one side's variable into an estimate.
Estimator = Callable[[CorrectedFit], FloatArray]


def local_line(fit: CorrectedFit) -> FloatArray:
    return fit.conventional


def for_choosing(fit: CorrectedFit) -> FloatArray:
    """Return the weights of an estimate that is uncorrelated with the corrected one."""
    return (fit.conventional - fit.overlap * fit.corrected) / (1 - fit.overlap)


def cubic_bias(fit: CorrectedFit) -> FloatArray:
    """Return the weights that estimate the bias which a cubic term leaves after the correction."""
    parabola = fit.bias_fit
    cube = parabola.design[1] * parabola.design[2]
    weights = parabola.residuals(cube[None])[0] * parabola.weights
    size = dot(weights, cube)
    if size <= COLLINEAR * dot(parabola.weights, cube * cube):  # only three running values
        return np.zeros(len(cube))
    return weights * (dot(fit.corrected, cube) / size)


class MeanJumps:
    """Local fits on each side of each cutoff, without controls."""

    def __init__(self, sides: Sides, layout: Layout) -> None:
        self.window, self.cutoffs = layout.window(sides), layout.cut(sides)
        self._units = Units.of(self.window)
        self._local = [rows.units(self._units) for rows in self.cutoffs]
        self.jumps = [
            plain_jump(rows.sides, layout.kernel, layout.bandwidths, units)
            for rows, units in zip(self.cutoffs, self._local, strict=True)
        ]
        #: By cutoff, and then by side.
        self.fits = [[fit for _, fit in jump.blocks] for jump in self.jumps]

    def by_cutoff(
        self, variables: Iterable[list[FloatArray]], estimators: Sequence[Estimator] = (local_line,)
    ) -> tuple[list[Jumps], FloatArray]:
        """Return each cutoff's jumps, a term for each estimator, and the first one's mean limits.

        `variables` gives, for each cutoff and then each side, variables by rows. The limits are
        variables by sides.
        """
        parts, limits = [], []
        for pair, rows, jump in zip(variables, self.cutoffs, self.jumps, strict=True):
            units, scales = jump.units, jump.scales()
            jumps, ends = Jumps.blank(len(estimators) - 1, len(pair[0]), units, (False,)), []
            for side, (own, fit), values in zip(rows.sides, jump.blocks, pair, strict=True):
                weights, codes = np.array([each(fit) for each in estimators]), units.codes(side)
                ends.append(inner(weights, values))
                weights *= side.sign * scales[own]
                residuals = fit.bias_fit.residuals(values)
                for row, out in zip(weights, jumps.influence[False], strict=True):
                    units.add(residuals, row, codes, out)
            jumps.values[:] = ends[1] - ends[0]
            parts.append(jumps)
            limits.append(rows.share * np.array(ends)[:: rows.sign, 0].T)
        return parts, np.sum(limits, axis=0)

    def pooled(self, parts: list[Jumps]) -> Jumps:
        return share_weighted(self.cutoffs, parts, self._local, self._units)

    def of(
        self, variables: Iterable[list[FloatArray]], estimators: Sequence[Estimator] = (local_line,)
    ) -> tuple[Jumps, FloatArray]:
        """Return the mean of `by_cutoff`."""
        parts, limits = self.by_cutoff(variables, estimators)
        return self.pooled(parts), limits

"""Jumps in the means of any variables, taken within each cutoff and averaged by their shares."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from rdcont.arrays import FloatArray, IntArray
from rdcont.designs.continuous.cutoffs import share_weighted
from rdcont.designs.continuous.layout import Layout
from rdcont.designs.continuous.pooling.integrals import inflation_power
from rdcont.designs.continuous.ratios import Jumps
from rdcont.estimators.bandwidths import require_fit
from rdcont.estimators.jump import Polynomial, side_fit
from rdcont.estimators.sides import Side, Sides
from rdcont.estimators.units import Units
from rdcont.smoothing.least_squares import COLLINEAR, CorrectedFit
from rdcont.smoothing.products import dot, inner

#: Gives the weights that turn one side's variable into an estimate.
Estimator = Callable[[CorrectedFit], FloatArray]


def local_line(fit: CorrectedFit) -> FloatArray:
    return fit.conventional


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
        self._units, self.fits = Units.of(self.window), list[list[CorrectedFit]]()
        self._local = [rows.units(self._units) for rows in self.cutoffs]
        lines, bandwidths = [Polynomial(layout.kernel)] * 2, layout.bandwidths
        for rows in self.cutoffs:
            require_fit(rows.sides, layout.kernel, bandwidths)
            self.fits.append(
                list(map(side_fit, rows.sides, lines, bandwidths.main, bandwidths.bias))
            )

    def _inflation(self, side: Side, fit: CorrectedFit, codes: IntArray) -> FloatArray:
        leverage = fit.bias_fit.leverage(None if side.clusters is None else codes)
        return self.window.variance.inflation(leverage, inflation_power(side.clusters), side.counts)

    def of(
        self, variables: Iterable[list[FloatArray]], estimators: Sequence[Estimator] = (local_line,)
    ) -> tuple[Jumps, FloatArray]:
        """Return the jumps, with a term for each estimator, and the first one's limits.

        `variables` gives, for each cutoff and then each side, variables by rows. The limits are
        variables by sides.
        """
        parts, limits = [], []
        for pair, rows, fits, units in zip(
            variables, self.cutoffs, self.fits, self._local, strict=True
        ):
            jumps, ends = Jumps.blank(len(estimators) - 1, len(pair[0]), units, (False,)), []
            for side, fit, values in zip(rows.sides, fits, pair, strict=True):
                weights, codes = np.array([each(fit) for each in estimators]), units.codes(side)
                ends.append(inner(weights, values))
                weights *= side.sign * self._inflation(side, fit, codes)
                residuals = fit.bias_fit.residuals(values)
                for row, out in zip(weights, jumps.influence[False], strict=True):
                    units.add(residuals, row, codes, out)
            jumps.values[:] = ends[1] - ends[0]
            parts.append(jumps)
            limits.append(rows.share * np.array(ends)[:, 0].T)
        return share_weighted(self.cutoffs, parts, self._local, self._units), np.sum(limits, axis=0)

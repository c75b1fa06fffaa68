"""A block's two jumps: those in the means of m(u) and q(u) over its ranks.

With I marking the rows under rank u, a side's integral from 0 to u is E[(Y − c)I] + c·u at the
cutoff, for any constant c. With c = m(u), an error in I moves that only to second order. So each
integral is the local linear limit of one constructed variable, and needs no order among tied rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rdcont.arrays import BoolArray, FloatArray
from rdcont.core.least_squares import LeastSquares, SingularFitError, unit
from rdcont.core.products import combine, dot
from rdcont.core.units import Units
from rdcont.designs.continuous.blocks import Block, Edge, Pooling
from rdcont.designs.continuous.first_stage import FirstStage, SideQuantiles
from rdcont.designs.continuous.mass_points import FREE, MassPoint, carried, label_rows
from rdcont.designs.continuous.ratios import Jumps
from rdcont.designs.continuous.tuning import EDGE_ROWS, EDGE_SHARE
from rdcont.frequencies import among, marked, quantile, ranked, size

#: The plane that gives m(u) spans this many standard deviations of T. It only centres.
CENTRING_WIDTH = 1.5
#: With fewer rows than this, their mean stands for that plane.
PLANE_ROWS = 10
#: In a bootstrap draw an estimated edge can pass 0 or 1, where there is no quantile line.
LEAST_RANK = 0.01
#: The rows beyond an edge can be the whole tail. One that lies this many interdecile ranges away,
#: such as a code of 9999, says nothing of the units at the edge.
OUTLYING = 10
DECILE_RANGE = np.array([0.1, 0.9])


class SideRanks:
    """Which of one side's rows lie under a rank, and which are on a mass point."""

    def __init__(self, smoother: SideQuantiles, points: Sequence[MassPoint]) -> None:
        self.smoother, self.points = smoother, points
        self.labels = label_rows(smoother.side, points)
        self.free = self.labels == FREE

    def _with_points(self, under: FloatArray, edge: Edge) -> FloatArray:
        """Put each mass point wholly on its own side of the edge, wherever a line may cross it."""
        if not self.points:
            return under
        below = np.array([point.first + point.last < 2 * edge.rank for point in self.points])
        return np.where(self.free, under, below[self.labels])

    def under_point(self, edge: Edge) -> FloatArray:
        """Return I for an edge that one of this side's own mass points makes."""
        assert edge.owner is not None
        return self._with_points(1.0 * (edge.owner.gaps(self.smoother.side) < 0), edge)

    def under_line(self, edge: Edge, rank: float) -> tuple[FloatArray, FloatArray]:
        """Return I from the quantile line at `rank`, and the weights that give m(u) there."""
        smoother = self.smoother
        gaps = smoother.gaps(min(max(rank, LEAST_RANK), 1 - LEAST_RANK))
        on = (np.abs(gaps) <= smoother.rounding) & self.free
        under = self._with_points(1.0 * (gaps < -smoother.rounding), edge)
        # Rows on the line count by the fraction that brings the share under it to the rank.
        tied, short = (
            smoother.fit.conventional[on].sum(),
            rank - dot(smoother.fit.conventional, under),
        )
        under[on] = np.clip(short / tied, 0, 1) if tied > 0 else 0.5
        return under, self._centring(gaps)

    def _centring(self, gaps: FloatArray) -> FloatArray:
        smoother, weights = self.smoother, self.smoother.fit.main.weights
        if weights[self.free].any():
            weights = weights * self.free
        width = CENTRING_WIDTH * np.sqrt(dot(weights, gaps * gaps) / weights.sum())
        if width > smoother.rounding:
            weights = weights * smoother.kernel(gaps / width)
            if marked(weights != 0, smoother.side.counts) >= PLANE_ROWS:
                design = np.vstack([smoother.fit.main.design, gaps / width])
                with suppress(SingularFitError):
                    return LeastSquares(design, weights).row(unit(0, 3))
        return weights / weights.sum()

    def outside_blocks(self, blocks: Sequence[Block]) -> BoolArray:
        """Mark the rows whose treatment tells their rank: on no mass point, nor declared pooled."""
        outside_blocks, smoother = self.free.copy(), self.smoother
        for first, last in (span for block in blocks for span in block.declared):
            below = first > 0 and smoother.gaps(first) <= smoother.rounding
            above = last < 1 and smoother.gaps(last) >= -smoother.rounding
            outside_blocks &= below | above
        return outside_blocks


def rows_outside_blocks(
    first: FirstStage, pooling: Pooling, cutoff_code: int = 0
) -> list[BoolArray] | None:
    """Return, for each side, the rows that a rank's second stage may use, if not all of them."""
    if not (pooling.automatic and (pooling.points or pooling.blocks)):
        return None
    pair = (SideRanks(each, pooling.on(cutoff_code, each.side.sign)) for each in first.sides)
    return [side.outside_blocks(pooling.blocks) for side in pair]


class Cut:
    """Both sides' rows, divided at an edge inside (0, 1)."""

    def __init__(self, pair: Sequence[SideRanks], edge: Edge) -> None:
        self._fits = [side.smoother.fit for side in pair]
        #: The side whose mass point makes the edge, if either's does.
        self._owner = next((at for at, side in enumerate(pair) if edge.owner in side.points), None)
        self._rank, self.under, self._centring = edge.rank, {}, {}
        if self._owner is not None:
            self.under[self._owner] = pair[self._owner].under_point(edge)
            self._rank = self._share(self._owner, corrected=False)
        for at, side in enumerate(pair):
            if at != self._owner:
                self.under[at], self._centring[at] = side.under_line(edge, self._rank)

    def _share(self, at: int, corrected: bool) -> float:
        fit = self._fits[at]
        return float(dot(fit.corrected if corrected else fit.conventional, self.under[at]))

    def integrand(self, at: int, variables: list[FloatArray]) -> FloatArray:
        """Return one side's variables, changed so that their jumps are those of the integrals."""
        # The owner takes the other side's c, since that side's c·u is as uncertain as its share.
        source = 1 - at if at == self._owner else at
        centres = dot(variables[source], self._centring[source])[:, None]
        return (variables[at] - centres) * self.under[at] + centres * self._rank

    def weights(self, at: int, corrected: bool) -> FloatArray:
        """Return the weights that turn a variable into one side's integral."""
        fit = self._fits[at]
        weights = (fit.corrected if corrected else fit.conventional) * self.under[at]
        if at == self._owner:
            return weights
        rank = self._rank if self._owner is None else self._share(self._owner, corrected)
        return weights + (rank - weights.sum()) * self._centring[at]


class ValueCut:
    """Both sides' rows, divided at one value of the treatment that nobody crosses.

    Both sides have the same c: the average of the means just under and just over the value.
    """

    def __init__(self, pair: Sequence[SideRanks], value: float, rank: float) -> None:
        self._fits, self._rank = [side.smoother.fit for side in pair], rank
        sides, points = [side.smoother.side for side in pair], [*pair[0].points, *pair[1].points]
        gaps = np.concatenate(carried(sides, self._fits, points)) - value
        weights = np.concatenate([fit.main.weights for fit in self._fits])
        people = [side.counts for side in sides if side.counts is not None]
        counts = np.concatenate(people) if people else None
        count, under = max(int(EDGE_SHARE * size(gaps, counts)), EDGE_ROWS), gaps <= 0
        centring, spread = np.zeros(len(gaps)), np.ptp(quantile(gaps, counts, DECILE_RANGE))
        for rows in filter(len, (np.flatnonzero(each & (weights > 0)) for each in (under, ~under))):
            distances, own = np.abs(gaps[rows]), among(counts, rows)
            last = min(count, size(rows, own)) - 1
            typical, reach = ranked(distances, own, np.array([last // 2, last]))
            near = rows[distances <= min(reach, OUTLYING * max(typical, spread))]
            centring[near] = weights[near] / weights[near].sum()
        self.centring = np.split(centring / centring.sum(), [len(sides[0])])
        self.under = np.split(1.0 * under, [len(sides[0])])

    def integrand(self, at: int, variables: list[FloatArray]) -> FloatArray:
        """Return one side's variables, changed so that their jumps are those of the integrals."""
        centres = sum(map(dot, variables, self.centring), np.zeros(1))[:, None]
        return (variables[at] - centres) * self.under[at] + centres * self._rank

    def weights(self, at: int, corrected: bool) -> FloatArray:
        """Return the weights that turn a variable into one side's integral, with its own c."""
        fit = self._fits[at]
        weights = (fit.corrected if corrected else fit.conventional) * self.under[at]
        near = self.centring[at] if self.centring[at].any() else fit.main.weights
        return weights + (self._rank - weights.sum()) * near / near.sum()


class BlockMeans:
    """Each side's mean of any variable over the ranks of a block, at one cutoff."""

    def __init__(self, pair: Sequence[SideRanks], block: Block, cutoff_code: int) -> None:
        self._smoothers, self._width = [side.smoother for side in pair], block.width
        self._to_top = 1.0 * (block.upper.rank == 1 and block.upper.values is None)
        self._cuts: list[tuple[int, Cut | ValueCut]] = []
        for sign, edge in ((1, block.upper), (-1, block.lower)):
            if edge.values is not None:
                self._cuts.append((sign, ValueCut(pair, edge.values[cutoff_code], edge.rank)))
            elif 0 < edge.rank < 1:
                self._cuts.append((sign, Cut(pair, edge)))
        self._lines = [self._trend_line(at) for at in (0, 1)]

    def _trend_line(self, at: int) -> LeastSquares:
        """Return the fit that gives a variable's slope in the distance from the cutoff."""
        line = self._smoothers[at].fit.main
        if near := [cut.centring[at] > 0 for _, cut in self._cuts if isinstance(cut, ValueCut)]:
            # A run may stop short of a long tail, whose noise must stay out of its slope too. The
            # rows that give c stay in, since a slope that is carried beyond its rows is wild.
            weights = line.weights * np.any([self.inside(at), *near], axis=0)
            if marked(weights != 0, line.counts) >= PLANE_ROWS:
                with suppress(SingularFitError):
                    return LeastSquares(line.design, weights)
        return line

    def inside(self, at: int) -> BoolArray:
        """Mark one side's rows that are in the block."""
        top = np.full(len(self._smoothers[at].side), self._to_top)
        return sum((sign * cut.under[at] for sign, cut in self._cuts), top) > 0

    def weights(self, at: int, corrected: bool) -> FloatArray:
        """Return the weights that turn a variable into one side's mean."""
        fit = self._smoothers[at].fit
        weights = self._to_top * (fit.corrected if corrected else fit.conventional)
        for sign, cut in self._cuts:
            weights += sign * cut.weights(at, corrected)
        return weights / self._width

    def fill(
        self, variables: list[FloatArray], jumps: Jumps, term: int, units: Units
    ) -> FloatArray:
        """Put the variables' jumps in one term. Return their means, sides by variables."""
        # A linear trend is nothing at the cutoff, but times I it would be noise.
        level = [
            combine(-line.coefficients(y)[:, 1:], line.design[1:], onto=y)
            for line, y in zip(self._lines, variables, strict=True)
        ]
        means, jumps.bias[term] = np.empty((2, len(level[0]))), 0
        for at, smoother in enumerate(self._smoothers):
            fit, sign, columns = smoother.fit, smoother.side.sign, self._to_top * level[at]
            for direction, cut in self._cuts:
                columns += direction * cut.integrand(at, level)
            columns /= self._width
            coefficients = fit.bias_fit.coefficients(columns)
            means[at] = dot(columns, fit.conventional)
            jumps.bias[term] += sign * coefficients @ fit.bias_constant
            residuals = fit.bias_fit.residuals(columns, coefficients)
            codes = units.codes(smoother.side)
            for corrected, influence in jumps.influence.items():
                units.add(residuals, smoother.error_weights(corrected), codes, influence[term])
        jumps.values[term] = means[1] - means[0]
        return means

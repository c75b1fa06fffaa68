"""Both stages of the continuous design: the jumps Δq and Δm of each rank or block.

Ranks are taken within a cutoff. With several, the jumps are averaged by the cutoffs' shares.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.core.compiled import map_tasks
from rdcont.core.linear import Linear
from rdcont.core.partialling import Partialled
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.designs.continuous.blocks import UNPOOLED
from rdcont.designs.continuous.first_stage import FirstStage, stacks
from rdcont.designs.continuous.integrals import BlockMeans, SideRanks, rows_outside_blocks
from rdcont.designs.continuous.layout import CutoffRows, Layout, mean_degrees, share_weighted
from rdcont.designs.continuous.mass_points import along_lines
from rdcont.designs.continuous.ratios import BOTH, Corrections, Jumps
from rdcont.designs.continuous.second_stage import T, adjusted_cells, surfaces
from rdcont.errors import EstimationError


class CutoffStages:
    """The jumps at one cutoff."""

    def __init__(self, cutoff_rows: CutoffRows, layout: Layout) -> None:
        self._code, self._layout = cutoff_rows.code, layout
        indices = layout.pooling.places(layout.ranks)
        #: The places on the grid of the ranks that are in no block, which `first` solves.
        self.unpooled = np.flatnonzero(indices == UNPOOLED)
        self.first = FirstStage(
            cutoff_rows.sides, layout.kernel, layout.bandwidths, layout.ranks[self.unpooled]
        )
        if layout.pooling.automatic and not layout.pooling.at(self._code):
            # The second stage's windows climb with a steep treatment, and so keep to a rank.
            pair = along_lines(list(self.first.window), [each.fit for each in self.first.sides])
            for smoother, levels in zip(self.first.sides, pair, strict=True):
                smoother.levels = levels
        self._blocks = {
            int(index): layout.pooling.blocks[indices[index]]
            for index in np.flatnonzero(indices != UNPOOLED)
        }
        self._blocks |= enumerate(layout.runs, len(layout.ranks))
        self.means = self._means(self._pair)

    def _means(self, pair: list[SideRanks]) -> dict[int, BlockMeans]:
        return {at: BlockMeans(pair, block, self._code) for at, block in self._blocks.items()}

    @cached_property
    def _pair(self) -> list[SideRanks]:
        pooling = self._layout.pooling
        return [
            SideRanks(each, pooling.on(self._code, each.side.sign)) for each in self.first.sides
        ]

    @cached_property
    def outside_blocks(self) -> list[BoolArray] | None:
        """For each side, the rows that the second stage may use, if not all of them."""
        return rows_outside_blocks(self.first, self._layout.pooling, self._code)

    def treatment(self, corrections: Corrections, units: Units) -> tuple[Jumps, FloatArray]:
        """Return Δq, and the treatment on the left and the right."""
        size, first = len(self.unpooled) + len(self.means), self.first
        jumps, limits = Jumps.blank(size, 1, units, corrections), np.empty((size, 2))
        first.fill(jumps, 1 + self.unpooled, units)
        limits[self.unpooled] = first.limits
        origin, rounding = first.window.left.treatment[0], max(e.rounding for e in first.sides)
        for index, means in self.means.items():
            treatments = [each.side.treatment[None] - origin for each in first.sides]
            limits[index] = origin + means.fill(treatments, jumps, 1 + index, units)[:, 0]
            jumps.values[1 + index] *= np.abs(jumps.values[1 + index]) > rounding
            for influence in jumps.influence.values():
                influence[1 + index] *= np.abs(influence[1 + index]).max() > rounding
        return jumps, limits

    def outcomes(
        self,
        outcomes: list[FloatArray],
        kept: BoolArray,
        corrections: Corrections,
        units: Units,
        present: list[BoolArray] | None,
    ) -> tuple[Jumps, dict[int, str]]:
        """Return Δm at the kept places, and why some of them have none."""
        jumps = Jumps.blank(len(kept), len(outcomes[0]), units, corrections)
        indices = np.flatnonzero(kept[self.unpooled])
        size = len(self.first.window)
        wanted = stacks(indices, self.unpooled[indices], size // 2)
        usable = self.outside_blocks if wanted else None
        if present is not None:
            usable = present if usable is None else list(map(np.logical_and, usable, present))
        fill = partial(self._fill_ranks, usable=usable, outcomes=outcomes, jumps=jumps, units=units)
        reasons = dict[int, str]()
        for failed in map_tasks(fill, wanted, size * len(outcomes[0])):
            reasons |= failed
        means = self.means
        if present is not None and means:
            means, units = self._means_among(present, units)
            outcomes = [each[:, rows] for each, rows in zip(outcomes, present, strict=True)]
        for index in filter(kept.__getitem__, means):
            means[index].fill(outcomes, jumps, 1 + index, units)
        return jumps, reasons

    def row_weights(self, index: int) -> Iterator[tuple[bool, IntArray, FloatArray]]:
        """Yield, by side and by correction, rows of the sample and their weights in Δm."""
        block = self.means.get(index)
        among = int(self.unpooled.searchsorted(index))
        pair = None if block else surfaces(self.first, [among], self.outside_blocks)
        for at, side in enumerate(self.first.window):
            for corrected in BOTH:
                if pair is None:
                    yield corrected, side.rows, side.sign * self.means[index].weights(at, corrected)
                else:
                    weights = pair[at].weights(corrected)[0]
                    yield corrected, side.rows[pair[at].rows], side.sign * weights

    def _means_among(
        self, present: list[BoolArray], units: Units
    ) -> tuple[dict[int, BlockMeans], Units]:
        """Return the blocks and the units of some of the rows."""
        layout, window = self._layout, self.first.window
        some = window.select(np.concatenate(present))
        left, right = (units.codes(side)[rows] for side, rows in zip(window, present, strict=True))
        units = replace(units, left=left, right=right)
        first = FirstStage(some, layout.kernel, layout.bandwidths, np.empty(0))
        pair = [
            SideRanks(new, old.points) for new, old in zip(first.sides, self._pair, strict=True)
        ]
        return self._means(pair), units

    def _fill_ranks(
        self,
        run: IntArray,
        usable: list[BoolArray] | None,
        outcomes: list[FloatArray],
        jumps: Jumps,
        units: Units,
    ) -> dict[int, str]:
        """Put some ranks' Δm in `jumps`. Return why any of them has none."""
        try:
            pair = surfaces(self.first, run, usable)
        except EstimationError as error:
            if len(run) == 1:
                return {int(self.unpooled[run[0]]): str(error)}
            halves = np.array_split(run, 2)  # to find the ranks that are at fault
            lower, upper = (self._fill_ranks(e, usable, outcomes, jumps, units) for e in halves)
            return lower | upper
        first, terms = self.first, 1 + self.unpooled[run]
        jumps.values[terms] = jumps.bias[terms] = 0
        outs = jumps.influence_of(terms)
        by_side = zip(first.sides, first.quantiles, pair, outcomes, strict=True)
        for smoother, solved, surface, every in by_side:
            sign, codes = smoother.side.sign, units.codes(smoother.side)
            y, near = every.take(surface.rows, axis=1), codes.take(surface.rows)
            y *= sign
            means, coefficients = surface.fit(y)
            # An error in q̂ moves m̂ along its slope m_t.
            scales = coefficients[..., T] / surface.scale * solved.sparsity[run, None] / 2
            jumps.values[terms] += means
            jumps.bias[terms] += (coefficients @ surface.bias_constant[..., None])[..., 0]
            surface.add_influence(y, coefficients, units, near, outs)
            scores = solved.scores(run)
            for corrected, out in outs.items():
                units.add_outer(scales, scores, smoother.weights(corrected), codes, out)
        return {}


@dataclass(frozen=True, eq=False)
class TreatmentJumps:
    """The first stage, over all cutoffs."""

    jumps: Jumps
    limits: FloatArray  # ranks by (left, right)
    by_cutoff: list[Jumps]  # each on its own units


class Stages:
    """The jumps over all cutoffs. The first stage is solved once, and serves any outcomes."""

    def __init__(self, sides: Sides, layout: Layout, units: Units | None = None) -> None:
        self._layout, self.window = layout, layout.window(sides)
        self.rows_by_cutoff = layout.cut(sides)
        self.units = units or Units.of(self.window)
        self.cutoffs = [CutoffStages(rows, layout) for rows in self.rows_by_cutoff]

    def treatment(
        self, corrections: Corrections = BOTH, units: Units | None = None
    ) -> TreatmentJumps:
        """Return Δq, on `units` if those are not the window's own."""
        units = units or self.units
        local = [rows.units(units) for rows in self.rows_by_cutoff]
        found = [
            each.treatment(corrections, at) for each, at in zip(self.cutoffs, local, strict=True)
        ]
        parts, ends = map(list, zip(*found, strict=True))
        pairs = zip(self.rows_by_cutoff, ends, strict=True)
        limits = np.sum([rows.share * each[:, :: rows.sign] for rows, each in pairs], axis=0)
        return TreatmentJumps(
            share_weighted(self.rows_by_cutoff, parts, local, units), limits, parts
        )

    def outcomes(
        self,
        outcomes: list[FloatArray],
        kept: BoolArray,
        corrections: Corrections = BOTH,
        units: Units | None = None,
        present: list[BoolArray] | None = None,
    ) -> tuple[Jumps, dict[int, str]]:
        """Return Δm at the kept places, and why some of them have none.

        `outcomes` holds, for each side, outcomes by the rows of its window; `present` marks the
        rows that have them, if not all do.
        """
        units = units or self.units
        local = [rows.units(units) for rows in self.rows_by_cutoff]
        parts, reasons = [], dict[int, str]()
        for cutoff_rows, cutoff, at in zip(self.rows_by_cutoff, self.cutoffs, local, strict=True):
            rows = None if present is None else cutoff_rows.take(present)
            jumps, failed = cutoff.outcomes(cutoff_rows.take(outcomes), kept, corrections, at, rows)
            parts.append(jumps)
            where = "" if cutoff_rows.rows is None else "at one of the cutoffs, "
            reasons |= {index: where + why for index, why in failed.items()}
        return share_weighted(self.rows_by_cutoff, parts, local, units), reasons

    def add_controls(self, partialled: Partialled, jumps: Jumps) -> None:
        """Add to the influence of each Δm the noise of the controls that were taken out of Y."""
        for index in np.flatnonzero(np.isfinite(jumps.values[1:, 0])).tolist():
            parts: dict[bool, list[tuple[IntArray, FloatArray]]] = {each: [] for each in BOTH}
            for cutoff_rows, cutoff in zip(self.rows_by_cutoff, self.cutoffs, strict=True):
                for corrected, rows, weights in cutoff.row_weights(index):
                    parts[corrected].append((rows, cutoff_rows.sign * cutoff_rows.share * weights))
            for corrected, influence in jumps.influence.items():
                influence[1 + index, 0] += partialled.influence(parts[corrected], self.units)

    def adjusted_outcomes(self) -> tuple[list[FloatArray], tuple[int, ...]]:
        """Return each side's Y − Xγ, less a constant, and the covariates that could not be used."""
        cells, unused = adjusted_cells([side for each in self.cutoffs for side in each.first.sides])
        if self.rows_by_cutoff[0].rows is None:
            return cells, unused
        outcomes = [np.zeros((1, len(side))) for side in self.window]
        indices = (rows for cutoff_rows in self.rows_by_cutoff for rows in cutoff_rows.rows or ())
        for number, (rows, values) in enumerate(zip(indices, cells, strict=True)):
            outcomes[number % 2][:, rows] = values
        return outcomes, unused

    def drift(self) -> FloatArray:
        """Return how far each rank's quantile may be off, over h_T; zero in a block."""
        drift = np.zeros(len(self._layout.ranks))
        shares = [rows.share for rows in self.rows_by_cutoff]
        drift[self.cutoffs[0].unpooled] = np.dot(shares, [e.first.drift() for e in self.cutoffs])
        return drift

    def degrees(self) -> float:
        """Return the degrees of freedom of a mean's jump."""
        return mean_degrees(self.rows_by_cutoff, [each.first.local for each in self.cutoffs])

    def for_choosing(self, treatment: Jumps) -> Linear:
        """Return the grid's jumps as estimates that are uncorrelated with the corrected ones."""
        each = [np.mean([side.fit.overlap for side in e.first.sides]) for e in self.cutoffs]
        overlap = np.dot([rows.share for rows in self.rows_by_cutoff], each)
        plain, corrected = (
            treatment.estimates(e)[1 : 1 + len(self._layout.ranks)] for e in (False, True)
        )
        influence = plain.influence - overlap * corrected.influence
        influence /= 1 - overlap
        values = (plain.values - overlap * corrected.values) / (1 - overlap)
        return Linear(values, influence, plain.dependence)

    def sparsities(self) -> FloatArray:
        """Return the quantile functions' slopes: cutoffs by ranks by sides, NaN in a block."""
        slopes = np.full((len(self.cutoffs), len(self._layout.ranks), 2), np.nan)
        for out, each in zip(slopes, self.cutoffs, strict=True):
            out[each.unpooled] = each.first.sparsities
        return slopes

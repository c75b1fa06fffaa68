"""Both stages of the continuous design: the jumps Δq and Δm of each rank or block.

Ranks are taken within a cutoff. With several, the jumps are averaged by the cutoffs' shares.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.errors import EstimationError
from rdcont.estimators.continuous.first_stage import FirstStage, runs
from rdcont.estimators.continuous.layout import Layout
from rdcont.estimators.continuous.pooling.blocks import ALONE
from rdcont.estimators.continuous.pooling.integrals import BlockMeans, SideRanks, orderly_rows
from rdcont.estimators.continuous.ratios import Jumps
from rdcont.estimators.continuous.second_stage import Surface, T, adjusted_cells, surfaces
from rdcont.estimators.continuous.strata import Stratum, share_weighted
from rdcont.estimators.controls.partialling import Partialled
from rdcont.estimators.sides import Sides
from rdcont.estimators.units import Units
from rdcont.smoothing.compiled import map_tasks

#: Which estimates get an influence: True for the bias-corrected, False for the conventional.
Versions = tuple[bool, ...]
BOTH = (True, False)


class CutoffStages:
    """The jumps at one cutoff."""

    def __init__(self, stratum: Stratum, layout: Layout, units: Units) -> None:
        self._code, self._layout = stratum.code, layout
        places = layout.pooling.places(layout.ranks)
        #: The places on the grid of the ranks that are in no block, which `first` solves.
        self.alone = np.flatnonzero(places == ALONE)
        self.first = FirstStage(
            stratum.sides, layout.kernel, layout.bandwidths, layout.ranks[self.alone], units
        )
        self._blocks = {
            int(place): layout.pooling.blocks[places[place]]
            for place in np.flatnonzero(places != ALONE)
        }
        self.means = {at: BlockMeans(self._pair, block) for at, block in self._blocks.items()}

    @cached_property
    def _pair(self) -> list[SideRanks]:
        pooling = self._layout.pooling
        return [
            SideRanks(each, pooling.on(self._code, each.side.sign)) for each in self.first.sides
        ]

    @cached_property
    def orderly(self) -> list[BoolArray] | None:
        """For each side, the rows that the second stage may use, if not all of them."""
        return orderly_rows(self.first, self._layout.pooling, self._code)

    def treatment(self, versions: Versions, units: Units) -> tuple[Jumps, FloatArray]:
        """Return Δq, and the treatment on the left and the right."""
        size, first = len(self._layout.ranks), self.first
        jumps, limits = Jumps.blank(size, 1, units.count, versions), np.empty((size, 2))
        first.fill(jumps, 1 + self.alone, units)
        limits[self.alone] = first.limits
        origin, rounding = first.window.left.treatment[0], max(e.rounding for e in first.sides)
        for place, means in self.means.items():
            treatments = [each.side.treatment[None] - origin for each in first.sides]
            limits[place] = origin + means.fill(treatments, jumps, 1 + place, units)[:, 0]
            jumps.values[1 + place] *= np.abs(jumps.values[1 + place]) > rounding
            for influence in jumps.influence.values():
                influence[1 + place] *= np.abs(influence[1 + place]).max() > rounding
        return jumps, limits

    def outcomes(
        self,
        outcomes: list[FloatArray],
        kept: BoolArray,
        versions: Versions,
        units: Units,
        present: list[BoolArray] | None,
    ) -> tuple[Jumps, dict[int, str]]:
        """Return Δm at the kept places, and why some of them have none."""
        jumps = Jumps.blank(len(kept), len(outcomes[0]), units.count, versions)
        places = np.flatnonzero(kept[self.alone])
        size = len(self.first.window)
        wanted = runs(places, self.alone[places], size // 2)
        usable = self.orderly if wanted else None
        if present is not None:
            usable = present if usable is None else list(map(np.logical_and, usable, present))

        reasons = {}

        def fill(run: IntArray) -> None:
            try:
                pair = surfaces(self.first, run, usable)
            except EstimationError as error:
                if len(run) == 1:
                    reasons[int(self.alone[run[0]])] = str(error)
                    return
                for half in np.array_split(run, 2):  # to find the ranks that are at fault
                    fill(half)
            else:
                self._fill_ranks(run, pair, outcomes, jumps, units)

        list(map_tasks(fill, wanted, size * len(outcomes[0])))
        means = self.means
        if present is not None and means:
            means, units = self._means_among(present, units)
            outcomes = [each[:, rows] for each, rows in zip(outcomes, present, strict=True)]
        for place in filter(kept.__getitem__, means):
            means[place].fill(outcomes, jumps, 1 + place, units)
        return jumps, dict(sorted(reasons.items()))

    def row_weights(self, place: int) -> Iterator[tuple[bool, IntArray, FloatArray]]:
        """Yield, for each side and version, rows of the sample and their weights in Δm."""
        block = self.means.get(place)
        among = int(self.alone.searchsorted(place))
        pair = None if block else surfaces(self.first, [among], self.orderly)
        for at, side in enumerate(self.first.window):
            for version in BOTH:
                if pair is None:
                    yield version, side.rows, side.sign * self.means[place].weights(at, version)
                else:
                    weights = pair[at].weights(version)[0]
                    yield version, side.rows[pair[at].rows], side.sign * weights

    def _means_among(
        self, present: list[BoolArray], units: Units
    ) -> tuple[dict[int, BlockMeans], Units]:
        """Return the blocks and the units of some of the rows."""
        layout, window = self._layout, self.first.window
        some = window.select(np.concatenate(present))
        left, right = (units.codes(side)[rows] for side, rows in zip(window, present, strict=True))
        units = Units(left, right, units.count, units.factor, units.labels)
        first = FirstStage(some, layout.kernel, layout.bandwidths, np.empty(0), units)
        pair = [
            SideRanks(new, old.points) for new, old in zip(first.sides, self._pair, strict=True)
        ]
        return {at: BlockMeans(pair, block) for at, block in self._blocks.items()}, units

    def _fill_ranks(
        self,
        run: IntArray,
        pair: list[Surface],
        outcomes: list[FloatArray],
        jumps: Jumps,
        units: Units,
    ) -> None:
        first, terms = self.first, 1 + self.alone[run]
        jumps.values[terms] = jumps.bias[terms] = 0
        outs = jumps.influence_of(terms)
        by_side = zip(first.sides, first.quantiles, pair, outcomes, strict=True)
        for smoother, solved, surface, every in by_side:
            sign, codes = smoother.side.sign, units.codes(smoother.side)
            y, near = every.take(surface.rows, axis=1), codes.take(surface.rows)
            y *= sign
            means, coefficients = surface.fit(y)
            # An error in q̂ moves m̂ along its slope m_t.
            slopes = coefficients[..., T] / surface.scale
            bias = (coefficients @ surface.leakage[..., None])[..., 0]
            jumps.values[terms] += means
            jumps.bias[terms] += bias + slopes * solved.bias[run, None]
            surface.add_influence(y, coefficients, units, near, outs)
            scores = solved.scores(run)
            for version, out in outs.items():
                units.add_outer(slopes, scores, smoother.weights(version), codes, out)


@dataclass(frozen=True, eq=False)
class TreatmentJumps:
    """The first stage, over all cutoffs."""

    jumps: Jumps
    limits: FloatArray  # ranks by (left, right)
    by_cutoff: list[Jumps]  # each on its own units


class Stages:
    """The jumps over all cutoffs. The first stage is solved once, and serves any outcomes."""

    def __init__(self, sides: Sides, layout: Layout, units: Units | None = None) -> None:
        self._layout, self.window, self.strata = layout, layout.window(sides), layout.cut(sides)
        self.units = units or Units.of(self.window)
        self._own = [each.units(self.units) for each in self.strata]
        self.cutoffs = list(map(CutoffStages, self.strata, [layout] * len(self._own), self._own))

    def _units(self, units: Units) -> list[Units]:
        return self._own if units is self.units else [each.units(units) for each in self.strata]

    def treatment(self, versions: Versions = BOTH, units: Units | None = None) -> TreatmentJumps:
        """Return Δq, on `units` if those are not the window's own."""
        units = units or self.units
        own = self._units(units)
        found = [each.treatment(versions, at) for each, at in zip(self.cutoffs, own, strict=True)]
        parts, shares = [jumps for jumps, _ in found], [each.share for each in self.strata]
        limits = np.tensordot(shares, [limits for _, limits in found], 1)
        return TreatmentJumps(share_weighted(self.strata, parts, own, units), limits, parts)

    def outcomes(
        self,
        outcomes: list[FloatArray],
        kept: BoolArray,
        versions: Versions = BOTH,
        units: Units | None = None,
        present: list[BoolArray] | None = None,
    ) -> tuple[Jumps, dict[int, str]]:
        """Return Δm at the kept places, and why some of them have none.

        `outcomes` holds, for each side, outcomes by the rows of its window; `present` marks the
        rows that have them, if not all do.
        """
        units = units or self.units
        own, parts, reasons = self._units(units), [], dict[int, str]()
        for stratum, cutoff, at in zip(self.strata, self.cutoffs, own, strict=True):
            rows = None if present is None else stratum.take(present)
            jumps, failed = cutoff.outcomes(stratum.take(outcomes), kept, versions, at, rows)
            parts.append(jumps)
            where = "" if stratum.rows is None else "at one of the cutoffs, "
            reasons |= {place: where + why for place, why in failed.items()}
        return share_weighted(self.strata, parts, own, units), reasons

    def add_controls(self, partialled: Partialled, jumps: Jumps) -> None:
        """Add to the influence of each Δm the noise of the controls that were taken out of Y."""
        for place in np.flatnonzero(np.isfinite(jumps.values[1:, 0])).tolist():
            parts: dict[bool, list[tuple[IntArray, FloatArray]]] = {each: [] for each in BOTH}
            for stratum, cutoff in zip(self.strata, self.cutoffs, strict=True):
                for version, rows, weights in cutoff.row_weights(place):
                    parts[version].append((rows, stratum.share * weights))
            for version, influence in jumps.influence.items():
                influence[1 + place, 0] += partialled.influence(parts[version], self.units)

    def adjusted_outcomes(self) -> tuple[list[FloatArray], tuple[int, ...]]:
        """Return each side's Y − Xγ, less a constant, and the covariates that could not be used."""
        cells, unused = adjusted_cells([side for each in self.cutoffs for side in each.first.sides])
        if self.strata[0].rows is None:
            return cells, unused
        outcomes = [np.zeros((1, len(side))) for side in self.window]
        places = (rows for stratum in self.strata for rows in stratum.rows or ())
        for number, (rows, values) in enumerate(zip(places, cells, strict=True)):
            outcomes[number % 2][:, rows] = values
        return outcomes, unused

    def sparsities(self) -> FloatArray:
        """Return the quantile functions' slopes: cutoffs by ranks by sides, NaN in a block."""
        slopes = np.full((len(self.cutoffs), len(self._layout.ranks), 2), np.nan)
        for out, each in zip(slopes, self.cutoffs, strict=True):
            out[each.alone] = each.first.sparsities
        return slopes

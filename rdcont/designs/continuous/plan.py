"""What a continuous fit holds fixed: its bandwidths, its grid, and its blocks and runs of ranks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray, Pair
from rdcont.core.bandwidths import Bandwidths, envelope
from rdcont.core.jump import Polynomial
from rdcont.core.kernels import Kernel
from rdcont.core.rows import Sides
from rdcont.designs.continuous.blocks import UNPOOLED, Block, Pooling
from rdcont.designs.continuous.layout import Layout
from rdcont.designs.continuous.ratios import Average, TrimRule
from rdcont.designs.continuous.runs import find_runs, measure_steps, split_blocks
from rdcont.terms import CONTINUOUS_TERMS, Term

if TYPE_CHECKING:
    from typing import Self


def grid_widths(ranks: FloatArray) -> FloatArray:
    """Return the stretch of ranks that each point of the grid stands for."""
    return np.gradient(ranks) if len(ranks) > 1 else np.full(1, 0.05)


@dataclass(frozen=True, eq=False)
class RankPlan:
    """The choices that the bootstrap and the checks keep, and the terms that follow from them."""

    kernel: Kernel
    bandwidths: Bandwidths
    ranks: FloatArray
    average: Average
    trim: TrimRule
    #: The ranks to keep, once that is decided. Until then the trimming rule decides.
    kept: BoolArray | None = None
    #: The bandwidths of those ranks, by place on the grid, that have their own.
    rank_bandwidths: dict[int, Bandwidths] | None = None
    pooling: Pooling = field(default_factory=Pooling)
    #: The codes of the cutoffs that take part.
    cutoff_codes: tuple[int, ...] = (0,)
    #: The runs that the WQ-LATE averages, or None if it averages the grid.
    runs: tuple[Block, ...] | None = None
    #: How far the shares of units above each treatment level depart from parabolas: `Steps.misfit`.
    misfit: float = 0.0

    @property
    def polynomial(self) -> Polynomial:
        return Polynomial(self.kernel)

    @property
    def window(self) -> Pair:
        return envelope([self.bandwidths, *(self.rank_bandwidths or {}).values()])

    @property
    def layout(self) -> Layout:
        return Layout(self.kernel, self.bandwidths, self.ranks, self.pooling, self.cutoff_codes)

    @cached_property
    def spans(self) -> list[Pair]:
        """For each rank, the first and last of those that share its estimate."""
        blocks, places = self.pooling.blocks, self.pooling.places(self.ranks)
        pairs = zip(self.ranks.tolist(), places.tolist(), strict=True)
        return [(rank, rank) if at == UNPOOLED else blocks[at].span for rank, at in pairs]

    @property
    def terms(self) -> tuple[Term, ...]:
        average, *ranks = CONTINUOUS_TERMS.on(self.ranks)
        pairs = zip(ranks, self.spans, strict=True)
        return average, *(t if t.span == span else replace(t, span=span) for t, span in pairs)

    def laid_out(
        self, sides: Sides, bandwidths: Bandwidths, declared: Sequence[Pair] | None
    ) -> Self:
        """Return the plan at these bandwidths, with the cutoffs and the blocks that they hold."""
        sides = sides.within(self.kernel, bandwidths.widest)
        layout = Layout.found(sides, self.kernel, bandwidths, self.ranks, declared)
        plan = replace(
            self, bandwidths=bandwidths, pooling=layout.pooling, cutoff_codes=layout.cutoff_codes
        )
        if declared is None:
            return plan
        steps = measure_steps(sides, layout, declared)
        runs = None if self.runs is None else find_runs(steps, declared)
        blocks = split_blocks(steps, plan.pooling.blocks, runs or (), declared)
        pooling = replace(plan.pooling, blocks=blocks)
        return replace(plan, pooling=pooling, runs=runs, misfit=steps.misfit)

    def in_runs(self) -> BoolArray:
        """Mark the ranks that are in a run, or whose block enters one; all, if runs are unused."""
        first, last = np.transpose(self.spans)
        inside = np.full(len(self.ranks), self.runs is None)
        for run in self.runs or ():
            inside |= (first < run.upper.rank) & (last > run.lower.rank)
        return inside

    def with_runs(self) -> tuple[Layout, Average]:
        """Return the layout with the runs after the grid's terms, and the average of them all."""
        if self.runs is None:
            return self.layout, self.average
        weights = np.append(np.zeros(len(self.ranks)), [run.width for run in self.runs])
        return replace(self.layout, runs=self.runs), Average("jump", weights)

    def distinct(self) -> tuple[Self, IntArray]:
        """Return the plan with one rank for each block, and each rank's place on that grid."""
        if not self.pooling.blocks:
            return self, np.arange(len(self.ranks))
        indices, fresh = self.pooling.places(self.ranks), self.pooling.leading(self.ranks)
        index = np.cumsum(fresh) - 1
        weights = np.bincount(index, self.average.weights)
        if self.average.name == "jump":  # a block counts in full, however many ranks stand for it
            for at, place in enumerate(indices[fresh]):
                weights[at] = weights[at] if place == UNPOOLED else self.pooling.blocks[place].width
        kept = None if self.kept is None else self.kept[fresh]
        average = replace(self.average, weights=weights)
        return replace(self, ranks=self.ranks[fresh], average=average, kept=kept), index

"""What a continuous fit holds fixed: its bandwidths, its grid, and its blocks and runs of ranks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray, Pair
from rdcont.core.bandwidths import Bandwidths, envelope
from rdcont.core.inference import WEAK_Z
from rdcont.core.jump import Polynomial
from rdcont.core.kernels import Kernel
from rdcont.core.rows import Sides
from rdcont.designs.continuous.blocks import UNPOOLED, Block, Pooling
from rdcont.designs.continuous.layout import Layout
from rdcont.designs.continuous.ratios import Average, TrimRule
from rdcont.designs.continuous.runs import (
    Runs,
    find_runs,
    measure_steps,
    split_blocks,
    top_coding,
)
from rdcont.terms import CONTINUOUS_TERMS, Term

if TYPE_CHECKING:
    from typing import Self


#: The two averages over runs, which follow the grid's terms.
AVERAGES = {
    "all": Term("WQ-LATE, all ranks", in_params=False),
    "moved": Term("WQ-LATE, moved ranks", in_params=False),
}


TOP_CODED = "the treatment may be top-coded there"
MIXED = "some of those units rise and others fall, and they cannot be told apart"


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
    runs: Runs = field(default_factory=Runs)
    #: Which average is the WQ-LATE: "all", "moved" or "grid"; or "auto" until the runs are found.
    choice: str = "grid"
    flipped: tuple[int, ...] = ()  # as in `Layout`
    #: A value at which the treatment may be top-coded, and the rank at which its pile starts.
    ceiling: Pair | None = None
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
        return Layout(
            self.kernel,
            self.bandwidths,
            self.ranks,
            self.pooling,
            self.cutoff_codes,
            (),
            self.flipped,
        )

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
        return (
            average,
            *(t if t.span == span else replace(t, span=span) for t, span in pairs),
            *AVERAGES.values(),
        )

    def laid_out(
        self, sides: Sides, bandwidths: Bandwidths, declared: Sequence[Pair] | None
    ) -> Self:
        """Return the plan at these bandwidths, with the cutoffs, blocks and runs that they hold."""
        sides = sides.within(self.kernel, bandwidths.widest)
        layout = Layout.found(sides, self.kernel, bandwidths, self.ranks, declared)
        plan = replace(
            self, bandwidths=bandwidths, pooling=layout.pooling, cutoff_codes=layout.cutoff_codes
        )
        steps = measure_steps(sides, layout, declared or ())
        runs = find_runs(steps, declared or ())
        blocks = split_blocks(steps, layout.pooling.blocks, runs.clear, declared or ())
        inside = sides.within(self.kernel, bandwidths.main)
        ceiling = None if self.choice == "all" else top_coding(inside, layout.pooling)
        if ceiling is not None and (under := runs.under(ceiling[1])).moved:
            runs = under
        by_strength = "all" if runs.strength >= WEAK_Z else "moved"
        choice = by_strength if self.choice == "auto" else self.choice
        plan = replace(plan, runs=runs, choice=choice, flipped=steps.flipped, ceiling=ceiling)
        return replace(plan, pooling=replace(plan.pooling, blocks=blocks), misfit=steps.misfit)

    def averaged(self, choice: str | None = None) -> tuple[Block, ...] | None:
        """Return the runs of an average, by default the WQ-LATE; None if it averages the grid."""
        return {"all": self.runs.whole, "moved": self.runs.moved}.get(choice or self.choice)

    @property
    def top(self) -> float:
        """The highest rank that the runs may reach: 1, unless they stop short of a ceiling."""
        return self.runs.whole[-1].upper.rank if self.runs.whole else 1.0

    def in_runs(self) -> BoolArray:
        """Mark the ranks that clearly move, or whose block enters such ranks."""
        first, last = np.transpose(self.spans)
        inside = np.zeros(len(self.ranks), dtype=bool)
        for run in self.runs.clear:
            inside |= (first < run.upper.rank) & (last > run.lower.rank)
        return inside

    def withheld(self) -> dict[int, str]:
        """Return why some ranks have no Q-LATE, however much they move."""
        places, reasons = self.pooling.places(self.ranks), {}
        for index, ((first, last), place) in enumerate(zip(self.spans, places, strict=True)):
            opposed = len(self.cutoff_codes) > 1 and any(
                run.mixed and run.lower.rank <= first <= run.upper.rank for run in self.runs.clear
            )
            if last > self.top:
                reasons[index] = TOP_CODED
            elif opposed or (place != UNPOOLED and self.pooling.blocks[place].mixed):
                reasons[index] = MIXED
        return reasons

    def with_runs(self, choices: Sequence[str] = tuple(AVERAGES)) -> tuple[Layout, list[Average]]:
        """Return the layout with the runs of some averages after the grid's terms.

        Also return the WQ-LATE's weights, and then theirs. One with negative weights has none.
        """
        runs = [(each, run) for each in choices for run in self.averaged(each) or ()]

        def average(choice: str) -> Average:
            if (own := self.averaged(choice)) is None:
                weights = np.append(self.average.weights, np.zeros(len(runs)))
                return replace(self.average, weights=weights)
            sound = not any(run.mixed for run in own)
            widths = [run.width * (sound and each == choice) for each, run in runs]
            return Average("jump", np.append(np.zeros(len(self.ranks)), widths))

        layout = replace(self.layout, runs=tuple(run for _, run in runs))
        return layout, [average(each) for each in (self.choice, *choices)]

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

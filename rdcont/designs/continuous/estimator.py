"""The continuous estimator: from a plan and a sample to the Q-LATEs and their averages."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray
from rdcont.core.allowances import allowance_for
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.effects import Effects
from rdcont.core.inference import Inference
from rdcont.core.jump import Jump
from rdcont.core.partialling import Prepared
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.designs.continuous.blocks import Block, Edge, Pooling
from rdcont.designs.continuous.controls import fuzzy_jumps, predicted_treatment, remove_imbalance
from rdcont.designs.continuous.mass_points import MassPoint
from rdcont.designs.continuous.plan import AVERAGES, RankPlan
from rdcont.designs.continuous.ratios import BOTH, Average, Jumps, moving_ranks, rank_effects
from rdcont.designs.continuous.runs import Runs
from rdcont.designs.continuous.stages import Stages, TreatmentJumps
from rdcont.designs.continuous.tuning import BUNCH_MARGIN, BUNCHED_RANKS, BUNCHING, MOST_DRIFT
from rdcont.errors import EstimationError
from rdcont.results.record import Record
from rdcont.results.tables import jumps_frame

#: Why the first stage may call for a block.
UNSOUND = "some of their quantiles cannot be estimated closely enough, as in a gap or a thin tail"
BUNCHED = "units bunch there so tightly on one side that their order means little"


@dataclass(frozen=True, eq=False)
class Levels:
    """The share of units above each value of the treatment, on both sides, and its jump."""

    values: FloatArray
    limits: FloatArray
    jumps: Inference

    def frame(self) -> pd.DataFrame:
        index = pd.Index(self.values, name="value")
        return jumps_frame(self.limits, self.jumps.without_zero_errors(), index)


@dataclass(frozen=True, eq=False)
class ContinuousDetails:
    # From the estimator. The published one gives only the first.
    flat: bool  # whether the treatment's quantile function is flat at a kept rank
    shares: tuple[float, ...] = (1.0,)  # of the cutoffs that take part
    cutoff_weights: FloatArray | None = None  # each cutoff's weight in the WQ-LATE
    pooling: Pooling | None = None  # with any blocks that the first stage called for
    runs: FloatArray = field(default_factory=lambda: np.empty((0, 2)))  # mean jumps, and weights

    # Added after the fit, so that refits skip them.
    mean_first_stage: tuple[float, ...] = ()  # left, right, jump and its standard error
    levels: Levels | None = None  # if any ranks are pooled
    points: tuple[MassPoint, ...] = ()  # the largest first, whether pooled or not
    point_cutoffs: tuple[Any, ...] | None = None  # each one's cutoff, if there are several


def details_of(record: Record) -> ContinuousDetails:
    assert isinstance(record.details, ContinuousDetails)
    return record.details


def levels_of(record: Record) -> Levels:
    """Return the `Levels` of a fit that pools ranks."""
    levels = details_of(record).levels
    assert levels is not None
    return levels


def _called_for(ranks: FloatArray, drift: FloatArray, slopes: FloatArray) -> list[Block]:
    """Return blocks around the ranks that the first stage shows cannot be told apart.

    `slopes` are those of the quantile functions: cutoffs by ranks by sides.
    """
    ends = [0.0, *ranks.tolist(), 1.0]
    blocks = [
        Block(Edge(ends[index]), Edge(ends[index + 2]), causes=frozenset([UNSOUND]))
        for index in np.flatnonzero(drift > MOST_DRIFT)
    ]
    for own, other in (slopes.transpose(2, 0, 1), slopes.transpose(2, 0, 1)[::-1]):
        ratios = np.where(own > 0, other / np.where(own > 0, own, 1), 0)
        ratios = ratios[(ratios > BUNCHING).sum(axis=1).argmax()]
        if (ratios > BUNCHING).sum() >= min(BUNCHED_RANKS, len(ranks)):
            # The bunch fades out, and a block must hold all of it.
            first, last = np.flatnonzero(ratios > BUNCHING / 4)[[0, -1]]
            low = 0 if first == 0 else max(ranks[first] - BUNCH_MARGIN, 0)
            high = 1 if last == len(ranks) - 1 else min(ranks[last] + BUNCH_MARGIN, 1)
            span = round(float(low), 12), round(float(high), 12)
            blocks.append(Block(Edge(span[0]), Edge(span[1]), (), (span,), frozenset([BUNCHED])))
    return blocks


def _cutoff_weights(stages: Stages, first: TreatmentJumps, shares: FloatArray) -> FloatArray | None:
    """Return each cutoff's weight in an average whose ratios have these `shares`."""
    per_jump = shares / np.where(shares > 0, first.jumps.values[1:, 0], 1)
    pairs = zip(stages.rows_by_cutoff, first.by_cutoff, strict=True)
    pulls = np.array(
        [rows.sign * rows.share * part.values[1:, 0] @ per_jump for rows, part in pairs]
    )
    return pulls / pulls.sum() if pulls.any() else None


@dataclass(frozen=True, eq=False)
class ContinuousPlan(RankPlan):
    """A plan that can be solved: calling it on a sample gives the effects."""

    def __call__(self, sides: Sides) -> Effects:
        units = Units.of(sides.within(self.kernel, self.window))
        effects = self._solve(sides, units)
        if self.rank_bandwidths is not None:
            # The first stage keeps the common bandwidths, but shares its influence with the ratios.
            effects = replace(effects, first_stage=deepcopy(effects.first_stage))
            self._refit_ranks(sides, effects, self.rank_bandwidths)
        return effects

    def _refit_ranks(self, sides: Sides, effects: Effects, by_rank: dict[int, Bandwidths]) -> None:
        """Replace each rank's effect by that at its own bandwidths, if they hold enough rows."""
        kept, used = effects.columns["kept"], [self.bandwidths] * len(self.ranks)
        for index, bandwidths in by_rank.items():
            term = effects.terms[1 + index]
            # The first stage may have pooled the rank since its bandwidths were chosen.
            if not kept[index] or term.span != (term.level, term.level):
                continue
            if (refit := self._one_rank(sides, index, bandwidths, effects.units)) is not None:
                used[index] = bandwidths
                for corrected in BOTH:
                    own = refit.reported(corrected)[1:2]
                    effects.reported(corrected)[1 + index : 2 + index] = own
            elif self.kept is not None:
                raise EstimationError("A rank's own bandwidths hold too few rows.")
        effects.columns["bandwidth"] = np.where(kept, [h.main[0] for h in used], np.nan)
        effects.columns["treatment_bandwidth"] = np.where(kept, [h.level[0] for h in used], np.nan)

    def _one_rank(
        self, sides: Sides, index: int, bandwidths: Bandwidths, units: Units
    ) -> Effects | None:
        ranks, kept = self.ranks[index : index + 1], np.ones(1, dtype=bool)
        plan = replace(self, ranks=ranks, average=Average("equal", np.ones(1)), kept=kept)
        try:
            effects = replace(plan, bandwidths=bandwidths, runs=Runs(), choice="grid")._solve(
                sides, units
            )
        except EstimationError:
            return None
        return effects if effects.columns["kept"][0] else None

    def for_refits(self, effects: Effects) -> ContinuousPlan:
        """Return the plan with the ranks that a fit kept, and the bandwidths that they used."""
        used = self.rank_bandwidths and {
            index: each
            for index, each in self.rank_bandwidths.items()
            if effects.columns["treatment_bandwidth"][index] == each.level[0]
            and effects.columns["bandwidth"][index] == each.main[0]
        }
        assert isinstance(effects.details, ContinuousDetails)
        pooling = effects.details.pooling or self.pooling
        return replace(self, kept=effects.columns["kept"], rank_bandwidths=used, pooling=pooling)

    def _moving(self, treatment: Jumps, stages: Stages) -> BoolArray:
        """Mark the terms to estimate: the ranks that pass the trimming, and every run."""
        size, moving = len(self.ranks), treatment.values[1:, 0] != 0
        jump, kept = treatment.estimates(corrected=False)[1 : 1 + size], self.kept
        if kept is None and self.trim.rule == "joint" and self.choice != "grid":
            jump = stages.for_choosing(treatment)
            kept = moving_ranks(jump, self.trim) & self.in_runs()
        elif kept is None:  # the paper's rule, on the jumps themselves
            kept = moving_ranks(jump, self.trim) & (
                self.trim.rule != "joint" or bool(self.runs.clear)
            )
        moving[:size] &= kept
        moving[list(self.withheld())] = False
        return moving

    def _controlled(
        self, mean: Jump, prepared: Prepared, stages: Stages, first: TreatmentJumps
    ) -> tuple[Jumps, dict[int, str], tuple[int, ...]]:
        """Return the outcome's jumps, the reasons for any gaps, and the unused covariates.

        The first stage is adjusted in place, and before the trimming, which it sharpens.
        """
        window, units = mean.window, mean.units
        outcomes, unused = stages.adjusted_outcomes()
        predicted = predicted_treatment(window, self.cutoff_codes, stages.window)
        if predicted is None:
            outcome, reasons = stages.outcomes(outcomes, self._moving(first.jumps, stages))
        else:
            variables = [np.vstack(pair) for pair in zip(outcomes, predicted, strict=True)]
            both, reasons = stages.outcomes(variables, np.ones(len(first.limits), dtype=bool))
            outcome, imbalance = both[:, :1], both[:, 1:]
        if prepared.partialled is not None:
            stages.add_controls(prepared.partialled, outcome)
        if predicted is not None:
            remove_imbalance(outcome, imbalance)
            remove_imbalance(first.jumps, imbalance)
            first.limits[:, 1] = first.limits[:, 0] + first.jumps.values[1:, 0]
        spans = self.spans + [run.span for run in self.with_runs()[0].runs]
        whole = np.flatnonzero([span == (0, 1) for span in spans])
        if len(whole) and window.left.cutoff_codes is None:  # exactly the usual fuzzy estimate
            top, bottom, limits = fuzzy_jumps(mean)
            outcome.put(1 + whole, top)
            first.jumps.put(1 + whole, bottom)
            first.limits[whole] = limits
        moving = self._moving(first.jumps, stages)
        outcome.put(1 + np.flatnonzero(~moving), Jumps.blank(0, 1, units, BOTH))
        return (
            outcome,
            {at: why for at, why in reasons.items() if moving[at]},
            prepared.unused(unused),
        )

    def _solve(self, sides: Sides, units: Units) -> Effects:
        """Estimate each rank, block and run once, and spread the results over the grid."""
        plan, index = self.distinct()
        (layout, averages), size = plan.with_runs(), len(plan.ranks)
        window = layout.window(sides)
        prepared = Prepared.of(window, self.cutoff_codes)
        stages = Stages(prepared.sides, layout, prepared.units(window, units))
        slopes = stages.sparsities()
        if self.pooling.automatic and self.kept is None:
            further = _called_for(self.ranks, stages.drift()[index], slopes[:, index])
            if further:
                return replace(self, pooling=self.pooling.adding(further))._solve(sides, units)

        first, unused = stages.treatment(), tuple[int, ...]()
        mean = stages.cutoffs[0].first.local
        if window.controlled or window.left.cutoff_codes is not None:
            mean = Jump(window, self.polynomial, self.bandwidths, units)
        if window.controlled:
            outcome, reasons, unused = plan._controlled(mean, prepared, stages, first)
        else:
            outcomes = stages.adjusted_outcomes()[0]
            outcome, reasons = stages.outcomes(outcomes, plan._moving(first.jumps, stages))
        reasons |= plan.withheld()

        kept, jumps = np.isfinite(outcome.values[1 : 1 + size, 0]), first.jumps.values[1:, 0]
        degrees = float(np.min(mean.degrees()))
        (conventional, corrected), shares = rank_effects(
            outcome, first.jumps, averages, index, degrees
        )
        # An average over a run of all ranks is the mean's own fit, which rests on all its units.
        spans = [
            [run.span for run in plan.averaged(each) or ()] for each in (self.choice, *AVERAGES)
        ]
        whole = [at for at, each in zip((0, -2, -1), spans, strict=True) if each == [(0, 1)]]
        corrected.estimates.degrees[:] = corrected.estimates.thinned().degrees
        corrected.estimates.degrees[whole] = degrees
        conventional.estimates.degrees[:] = corrected.estimates.degrees
        first_stage = replace(first.jumps[1 : 1 + size].estimates(False), degrees=degrees)
        first_stage = first_stage if size == len(index) else first_stage[index]

        first_run = size + (self.choice == "moved") * len(self.runs.whole)
        details = ContinuousDetails(
            flat=bool((slopes[:, kept] == 0).any()),
            shares=tuple(each.share for each in stages.rows_by_cutoff),
            cutoff_weights=_cutoff_weights(stages, first, shares),
            pooling=self.pooling,
            runs=np.column_stack([jumps, shares])[first_run : first_run + len(spans[0])],
        )
        rank_shares = plan.average.shares(jumps[:size], kept) / np.bincount(index)
        return Effects(
            self.terms,
            conventional,
            corrected,
            units,
            partial(allowance_for, mean, sides),
            first_stage.thinned(),
            first.limits[index],
            unused,
            {"kept": kept[index], "weight": rank_shares[index]},
            {place: reasons[at] for place, at in enumerate(index.tolist()) if at in reasons},
            details,
            None if window.controlled else mean,
        )

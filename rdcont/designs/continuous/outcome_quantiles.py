"""Quantiles of the outcome at one treatment rank (Dong, Lee and Gou, 2023, Remark 1), or block.

Each side's distribution is a weighted sum of 1(Y ≤ y) over the rows of all its cutoffs.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.detrending import narrowest_share
from rdcont.core.linear import Effect, Linear
from rdcont.core.quantiles import Distribution, effective_size, rows_needed, slope_levels
from rdcont.core.rows import Side, Sides
from rdcont.core.trends import UNCHANGED, Cell, Flattening, Trend, flatten
from rdcont.designs.continuous.blocks import UNPOOLED
from rdcont.designs.continuous.diagnostics import plan_of
from rdcont.designs.continuous.estimator import ContinuousPlan
from rdcont.designs.continuous.second_stage import surfaces
from rdcont.designs.continuous.stages import CutoffStages, Stages
from rdcont.diagnostics.estimates import too_few_rows, trend_notes
from rdcont.errors import EstimationError
from rdcont.frequencies import every
from rdcont.notes import Note, warn
from rdcont.results.covariances import infer_further
from rdcont.results.record import Record
from rdcont.terms import span_text
from rdcont.tuning import DRIFT_ROWS, MIN_NARROWED_ROWS


@dataclass(frozen=True, eq=False)
class Part:
    """One cutoff's rows on one side, and the weights that give their part of its distribution."""

    side: Side
    offsets: FloatArray  # x and, at a rank that is in no block, T − q
    members: IntArray  # the rows in the block, or near the rank
    weights: FloatArray  # conventional and corrected, by rows
    bias: float = 0.0  # β_q

    def cell(self) -> Cell:
        members = self.side[self.members]
        rows = self.members[every(1 + members.size // DRIFT_ROWS, members.counts)]
        return replace(Cell.of(members), offsets=self.offsets[:, rows])

    def outcome(self, trend: Trend | None, corrected: bool) -> FloatArray:
        if trend is None:
            return self.side.outcome
        offsets = self.offsets.copy()
        offsets[1:] += self.bias * corrected
        return trend.remove(offsets, self.side.outcome)


def _effective_size(parts: list[Part], weights: FloatArray) -> float:
    """Return the effective rows of weights that run over all the parts' rows."""
    counts = [part.side.counts for part in parts if part.side.counts is not None]
    return effective_size(weights, np.concatenate(counts) if counts else None)


def _part(cutoff: CutoffStages, at: int, share: float) -> Part:
    side = cutoff.first.sides[at].side
    x = side.sign * side.distance
    if cutoff.means:
        block = cutoff.means[0]
        weights = np.array([block.weights(at, corrected) for corrected in (False, True)])
        return Part(side, x[None], np.flatnonzero(block.inside(at)), share * weights)
    surface, solved = (
        surfaces(cutoff.first, [0], cutoff.outside_blocks)[at],
        cutoff.first.quantiles[at],
    )
    weights = np.zeros((2, len(side)))
    weights[:, surface.rows] = surface.weights(False)[0], surface.weights(True)[0]
    offsets = np.array([x, side.treatment - solved.quantile[0]])
    return Part(side, offsets, surface.rows, share * weights, solved.bias[0])


def _at_rank(
    sides: Sides, plan: ContinuousPlan, rank: float, narrowing: float
) -> tuple[Stages, list[Part]]:
    """Return the parts of every cutoff on the left, and then on the right."""
    bandwidths = plan.bandwidths.scaled(narrowing)
    stages = Stages(
        sides, replace(plan.layout, bandwidths=bandwidths, ranks=np.array([rank]), flipped=())
    )
    cutoffs = list(zip(stages.cutoffs, stages.rows_by_cutoff, strict=True))
    try:
        return stages, [_part(each, at, own.share) for at in (0, 1) for each, own in cutoffs]
    except EstimationError as error:
        raise EstimationError(f"At rank {rank:g}, {error}.") from None


def flatten_at_rank(sides: Sides, plan: ContinuousPlan, corrected: bool, rank: float) -> Flattening:
    """Choose each part's trend, and any narrowing."""
    parts = _at_rank(sides, plan, rank, 1.0)[1]
    fewest, dimensions = min(e.side[e.members].size for e in parts), len(parts[0].offsets)
    # Each bandwidth shrinks, so the rows fall with the share to the power of the dimensions.
    least = (MIN_NARROWED_ROWS / max(fewest, 1)) ** (1 / dimensions)
    return flatten(
        lambda share: [part.cell() for part in _at_rank(sides, plan, rank, share)[1]],
        1,
        corrected,
        max(narrowest_share(sides, 1, plan.bandwidths), least),
    )


def support_at_rank(
    sides: Sides, plan: ContinuousPlan, corrected: bool, rank: float, narrowing: float
) -> float:
    """Return the effective rows behind the sparser side's distribution."""
    parts, count = _at_rank(sides, plan, rank, narrowing)[1], len(plan.cutoff_codes)
    return min(
        _effective_size(own, np.abs(np.concatenate([part.weights[int(corrected)] for part in own])))
        for own in (parts[:count], parts[count:])
    )


def _side_scores(
    parts: list[Part], trends: list[Trend | None], corrected: bool, levels: FloatArray
) -> tuple[FloatArray, list[FloatArray]]:
    """Return one side's quantiles, and for each part variables whose means err as those do."""
    outcomes = [part.outcome(trend, corrected) for part, trend in zip(parts, trends, strict=True)]
    y, weights = np.concatenate(outcomes), np.hstack([part.weights for part in parts])

    order = np.argsort(y)

    def distribution(weights: FloatArray, used: FloatArray) -> Distribution:
        rows = order[used[order] != 0]
        return Distribution.from_weights(y[rows], weights[rows] / weights.sum())

    own = weights[int(corrected)]
    conventional, size = (
        distribution(weights[0], np.abs(weights).sum(axis=0)),
        _effective_size(parts, weights[0]),
    )
    values, sparsity = distribution(own, own).quantile(levels), conventional.sparsity(levels, size)
    low, high = (conventional.quantile(each)[:, None] for each in slope_levels(levels, size))
    near = [(own >= low) & (own <= high) for own in outcomes]
    density = np.abs(np.hstack(near) @ weights[0])
    scores = []
    for part, trend, own, rows in zip(parts, trends, outcomes, near, strict=True):
        scores.append(-sparsity[:, None] * (own <= values[:, None]))
        if trend is not None and len(part.offsets) > 1:
            # The trend took out a slope in T. It counts as far as this part decides the value.
            pull = rows @ part.weights[0] / part.weights[0].sum() / density
            scores[-1] += (pull * trend.slope(1, values))[:, None] * part.offsets[1]
    return values, scores


def outcome_quantiles(
    sides: Sides,
    plan: ContinuousPlan,
    corrected: bool,
    rank: float,
    levels: FloatArray,
    flattening: Flattening,
) -> list[Effect]:
    """Return the outcome's quantiles on the left, then on the right, then their differences."""
    stages, parts = _at_rank(sides, plan, rank, flattening.narrowing)
    trends: list[Trend | None] = [*(flattening.trends or [None] * len(parts))]
    count, kept, found = len(plan.cutoff_codes), np.ones(1, dtype=bool), []
    for at, side in enumerate(stages.window):
        own = slice(at * count, (at + 1) * count)
        values, scores = _side_scores(parts[own], trends[own], corrected, levels)
        # With nothing on the other side, the jump's influence is this side's alone.
        variables = [np.zeros((len(levels), len(each))) for each in stages.window]
        for cutoff_rows, each in zip(stages.rows_by_cutoff, scores, strict=True):
            variables[at][:, slice(None) if cutoff_rows.rows is None else cutoff_rows.rows[at]] = (
                each
            )
        jumps = stages.outcomes(variables, kept, (corrected,))[0]
        found.append(stages.units.estimates(values, side.sign * jumps.influence[corrected][1]))
    degrees = stages.degrees()
    stacked = replace(Linear.stack([*found, found[1] - found[0]]), degrees=degrees)
    return [Effect(stacked.thinned())]


def outcome_quantile_frame(
    sides: Sides, record: Record, rank: float, grid: FloatArray, detrend: bool
) -> pd.DataFrame:
    plan, options, names = plan_of(record), record.options, record.names
    corrected, index = options.corrected, plan.pooling.places(np.array([rank]))[0]
    flattening = flatten_at_rank(sides, plan, corrected, rank) if detrend else UNCHANGED
    support = support_at_rank(sides, plan, corrected, rank, flattening.narrowing)
    sparse = np.array([support < rows_needed(level) for level in grid])
    statistic = partial(
        outcome_quantiles,
        plan=plan,
        corrected=corrected,
        rank=rank,
        levels=grid[~sparse],
        flattening=flattening,
    )
    estimates = infer_further(statistic, sides, record).without_zero_errors()
    left, right, _ = np.split(estimates.values, 3)
    frame = estimates[2 * len(left) :].curve(pd.Index(grid[~sparse], name="quantile"))
    frame = pd.concat([pd.DataFrame({"left": left, "right": right}, frame.index), frame], axis=1)
    frame = frame.reindex(pd.Index(grid, name="quantile"))

    along = f"'{names.running}' and '{names.treatment}'"
    width = plan.bandwidths.scaled(flattening.narrowing).main
    notes = trend_notes(flattening, names.outcome, along, width)
    notes += too_few_rows(grid, sparse, support)
    if index != UNPOOLED:
        span = span_text(plan.pooling.blocks[index].span)
        notes.append(Note(f"Rank {rank:g} is pooled: these are the units of ranks {span}."))
    frame.attrs["notes"] = [note.text for note in notes]
    warn(notes)
    return frame

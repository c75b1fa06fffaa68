"""The treatment's range cut into steps, and the share of the first stage that each step holds.

With T clipped to a step [a, b], the jump in its mean is ∫ ΔP(T > t) dt over the step: the units
that the rule carries across it, times its length. That needs no quantile and no density, so it
serves mass points, gaps and tails alike. The steps' jumps add up to the usual fuzzy first stage.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.adaptive import MISFIT_TEST_SIZE
from rdcont.core.inference import critical_value
from rdcont.core.linear import Linear
from rdcont.core.local_fit import CorrectedFit
from rdcont.core.rows import Sides
from rdcont.designs.continuous.blocks import Block, Edge
from rdcont.designs.continuous.controls import predicted_treatment, remove_imbalance
from rdcont.designs.continuous.layout import Layout, MeanJumps, cubic_bias, local_line
from rdcont.designs.continuous.mass_points import carried, tie_tolerance
from rdcont.designs.continuous.tuning import (
    JOINT_TEST_SIZE,
    KEPT_STRENGTH,
    LEANING_Z,
    MASS_SHARE,
    STEP_RANKS,
    TRIM_Z,
)

ESTIMATORS = (local_line, cubic_bias)
#: A treatment that the running variable fixes has no noise, only this relative rounding.
ROUNDING_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Steps:
    """Step k runs from knot k to knot k + 1. The first and last knots are the extremes."""

    codes: tuple[int, ...]  # of the cutoffs
    knots: FloatArray  # values of the treatment, by cutoff
    tolerance: float  # a row this near a knot is on it
    below: FloatArray  # the share of units under each knot, inside the bandwidth
    through: FloatArray  # the same, with the units on the knot
    ranks: FloatArray  # those two shares at the cutoff itself: below, then through
    lengths: FloatArray
    jumps: FloatArray
    covariance: FloatArray
    #: The largest χ² for a cubic term in x, over the steps, beyond chance.
    misfit: float

    def __len__(self) -> int:
        return len(self.jumps)

    @cached_property
    def z(self) -> FloatArray:
        """The z of the jump from each knot (by row) to each later knot (by column)."""
        totals, covariance = np.append(0, self.jumps.cumsum()), np.zeros((len(self) + 1,) * 2)
        covariance[1:, 1:] = self.covariance.cumsum(axis=0).cumsum(axis=1)
        variances = covariance.diagonal() + covariance.diagonal()[:, None] - 2 * covariance
        least = max(1e-12 * covariance.diagonal().max(), (ROUNDING_SHARE * self.lengths.sum()) ** 2)
        return (totals - totals[:, None]) / np.sqrt(np.maximum(variances, least))

    def edge(self, knot: int, above: bool) -> Edge:
        """Return the edge just above a knot, or just below it."""
        if (knot, above) in ((0, False), (len(self), True)):
            return Edge(float(above))
        values = self.knots[:, knot] + (self.tolerance if above else -self.tolerance)
        rank = self.ranks[int(above), knot]
        return Edge(float(rank), values=dict(zip(self.codes, values.tolist(), strict=True)))


def _knots(
    pair: list[FloatArray], fits: list[CorrectedFit], ranks: FloatArray, tolerance: float
) -> FloatArray:
    """Return one cutoff's knots, the shares below and through them, and those at the cutoff."""
    values = np.concatenate(pair)
    order = np.argsort(values)
    values = values[order]
    weights = [[fit.main.weights / fit.main.weights.sum(), fit.conventional] for fit in fits]
    shares = np.zeros((2, 1 + len(values)))
    np.cumsum(np.hstack(weights)[:, order] / 2, axis=1, out=shares[:, 1:])
    # The margin keeps rounding from choosing between two rows, where weights are equal.
    knots = np.append(values[shares[0, 1:].searchsorted(ranks[:-1] - 1e-9)], values[-1])
    below = shares[:, values.searchsorted(knots - tolerance)]
    through = shares[:, values.searchsorted(knots + tolerance, side="right")]
    return np.array([knots, below[0], through[0], below[1], through[1]])


def _rising(limits: FloatArray, window: FloatArray) -> FloatArray:
    """Make the shares at the cutoff rise from 0 to 1. Local lines can make them fall by chance."""
    rises = np.maximum(np.diff(limits.T.ravel()), np.diff(window.T.ravel()) / 4).cumsum()
    return np.append(0, rises / rises[-1]).reshape(-1, 2).T


def _misfit(biases: Linear, lengths: FloatArray) -> float:
    if not len(lengths):
        return 0.0
    z = biases.values / np.maximum(biases.std_err(), ROUNDING_SHARE * lengths.sum())
    return max(float(np.max(z**2) - critical_value(MISFIT_TEST_SIZE / 2 / len(z)) ** 2), 0)


def measure_steps(sides: Sides, layout: Layout, declared: Sequence[Pair]) -> Steps:
    """Cut each cutoff's treatments at the same ranks, and estimate the jump over each step."""
    means, pooling = MeanJumps(sides, layout), layout.pooling
    ranks = np.union1d(STEP_RANKS, declared) if declared else STEP_RANKS
    treatments = [
        carried(list(rows.sides), fits, pooling.at(rows.code))
        for rows, fits in zip(means.cutoffs, means.fits, strict=True)
    ]
    tolerance = tie_tolerance(means.window, pooling.points)
    found = np.array(
        [
            _knots(pair, fits, ranks, tolerance)
            for pair, fits in zip(treatments, means.fits, strict=True)
        ]
    )
    found = found[..., np.append(True, (np.diff(found[:, 0]) > tolerance).any(axis=0))]
    knots, shares = found[:, 0], np.array([rows.share for rows in means.cutoffs])

    def clipped(treatment: FloatArray, knots: FloatArray) -> FloatArray:
        heights = np.subtract(treatment, knots[:-1, None])
        return np.minimum(np.maximum(heights, 0, out=heights), np.diff(knots)[:, None], out=heights)

    by_cutoff = zip(treatments, knots, strict=True)
    jumps = means.of(([clipped(t, own) for t in pair] for pair, own in by_cutoff), ESTIMATORS)[0]
    predicted = predicted_treatment(means.window, layout.cutoff_codes, means.window)
    if predicted is not None:
        by_rows = (rows.take(predicted) for rows in means.cutoffs)
        remove_imbalance(jumps, means.of(by_rows, ESTIMATORS)[0])
    both, size = jumps.estimates(corrected=False), knots.shape[1] - 1
    estimates, lengths = both[:size], shares @ np.diff(knots)
    window, limits = (shares @ found[:, 1:].swapaxes(0, 1)).reshape(2, 2, -1)
    return Steps(
        layout.cutoff_codes,
        knots,
        tolerance,
        window[0],
        window[1],
        _rising(limits, window),
        lengths,
        estimates.values,
        estimates.covariance() if len(estimates.values) else np.empty((0, 0)),
        _misfit(both[size:], lengths),
    )


@dataclass(frozen=True)
class Stretch:
    """The steps from knot `first` to knot `last`."""

    first: int
    last: int
    sign: int


def _beyond_luck(steps: int) -> float:
    """Return the |z| that luck gives none of so many steps, by Bonferroni's bound."""
    return max(critical_value(JOINT_TEST_SIZE / 2 / steps), TRIM_Z)


def _moving(z: FloatArray) -> list[Stretch]:
    """Return the stretches of significant steps that hold one which luck does not explain."""
    size, by_step = len(z) - 1, z.diagonal(1)
    start, signs = _beyond_luck(size), np.sign(by_step) * (np.abs(by_step) > TRIM_Z)
    ends = [0, *(1 + np.flatnonzero(np.diff(signs))).tolist(), size]
    found: list[Stretch] = []
    for first, last in pairwise(ends):
        if np.abs(by_step[first:last]).max() <= start:
            continue
        if found and found[-1].sign == signs[first]:
            first = found.pop().first
        found.append(Stretch(first, last, int(signs[first])))
    if not found and abs(z[0, size]) > start:  # all ranks move a little
        return [Stretch(0, size, int(np.sign(z[0, size])))]
    return found


def _can_split(steps: Steps, lower: Stretch, upper: Stretch) -> bool:
    """Tell whether the two sides' distributions meet between stretches of opposite sign.

    They do not if units pile onto one value from both directions, as under a standard dose.
    """
    knot = lower.last
    if knot < upper.first or steps.through[knot] - steps.below[knot] < MASS_SHARE / 2:
        return True
    crossing = np.abs(steps.jumps) / steps.lengths
    least = crossing - TRIM_Z * np.sqrt(steps.covariance.diagonal()) / steps.lengths
    # On one side of the value at least, the share that crosses must fall to half of its peak.
    return bool(
        least[knot - 1] < crossing[lower.first : knot].max() / 2
        or least[knot] < crossing[knot : upper.last].max() / 2
    )


def _joined(steps: Steps, stretches: list[Stretch]) -> list[Stretch]:
    """Join the neighbours that overlap, or that cannot be split."""
    joined = stretches[:1]
    for before, stretch in pairwise(stretches):
        if before.last <= stretch.first and _can_split(steps, before, stretch):
            joined.append(stretch)
        else:
            first = joined.pop().first
            sign = 1 if steps.jumps[first : stretch.last].sum() > 0 else -1
            joined.append(Stretch(first, stretch.last, sign))
    return joined


def _holding(steps: Steps, stretch: Stretch, declared: Sequence[Pair]) -> Stretch:
    """Extend a stretch over the whole of each declared block that it enters."""
    first, last = stretch.first, stretch.last
    for span in declared:
        start, end = (min(int(steps.ranks[1].searchsorted(u - 1e-9)), len(steps)) for u in span)
        if first < end and start < last:
            first, last = min(first, start), max(last, end)
    return replace(stretch, first=first, last=last)


def _widened(steps: Steps, stretch: Stretch, lowest: int, highest: int) -> Stretch:
    """Return the widest stretch between two knots that keeps most of this one's strength."""
    z = steps.z
    # Whether the step that ends at each knot leans the same way; padded for the two extremes.
    leaning = np.concatenate([[True], stretch.sign * z.diagonal(1) > LEANING_Z, [True]])
    lowest = lowest if leaning[stretch.first] else stretch.first
    highest = highest if leaning[stretch.last + 1] else stretch.last
    strength = stretch.sign * z[lowest : stretch.first + 1, stretch.last : highest + 1]
    strong = strength >= KEPT_STRENGTH * strength[-1, 0]
    strong[-1, 0] = True
    firsts, lasts = np.nonzero(strong)
    widths = (steps.through[stretch.last + lasts] - steps.below[lowest + firsts]).round(2)
    best = np.lexsort((strength[strong], widths))[-1]
    return replace(stretch, first=lowest + int(firsts[best]), last=stretch.last + int(lasts[best]))


def _blocks(steps: Steps, declared: Sequence[Pair]) -> list[Block]:
    """Return the runs, from the lowest ranks up. There are none without a first stage."""
    z = steps.z
    stretches = _joined(steps, _moving(z))
    # Neighbours may widen until they meet halfway.
    meetings = [(lower.last + upper.first) // 2 for lower, upper in pairwise(stretches)]
    bounds = pairwise([0, *meetings, len(steps)])
    stretches = [_widened(steps, s, *room) for s, room in zip(stretches, bounds, strict=False)]
    if declared:
        stretches = _joined(steps, [_holding(steps, each, declared) for each in stretches])
    edges = [[steps.edge(each.first, False), steps.edge(each.last, True)] for each in stretches]
    for at, (lower, upper) in enumerate(pairwise(stretches)):
        if (knot := lower.last) == upper.first:
            # The units on a shared knot go with the run that more of them move in.
            above = abs(z[knot - 1, knot]) > abs(z[knot, knot + 1])
            edges[at][1] = edges[at + 1][0] = steps.edge(knot, above)
    return [Block(lower, upper) for lower, upper in edges if upper.rank > lower.rank]


def _with_signs(steps: Steps, blocks: Iterable[Block]) -> tuple[Block, ...]:
    """Mark the blocks in which some steps clearly rise and others clearly fall."""
    z, marked = steps.z.diagonal(1), []
    ranks = (steps.ranks[1, :-1] + steps.ranks[0, 1:]) / 2
    for block in blocks:
        inside = z[(ranks > block.lower.rank + 1e-9) & (ranks < block.upper.rank - 1e-9)]
        mixed = min(inside.max(initial=0), -inside.min(initial=0)) > _beyond_luck(len(steps))
        marked.append(replace(block, mixed=bool(mixed)))
    return tuple(marked)


def find_runs(steps: Steps, declared: Sequence[Pair]) -> tuple[Block, ...]:
    """Return the runs, none of which cuts a declared block."""
    return _with_signs(steps, _blocks(steps, declared)) if len(steps) else ()


def split_blocks(
    steps: Steps, blocks: Sequence[Block], runs: Sequence[Block], declared: Sequence[Pair]
) -> tuple[Block, ...]:
    """Split the blocks of a coarse treatment at the user's edges, or else at those of the runs.

    A declared end moves to the nearest gap between two values, and holds if nobody crosses there.
    """
    if not len(steps):
        return tuple(blocks)
    edges = [edge for run in runs for edge in (run.lower, run.upper) if edge.values]
    if declared:
        ends = [end for span in declared for end in span if 0 < end < 1]
        nearest = [int(np.abs(steps.ranks[1, :-1] - end).argmin()) for end in ends]
        quiet = np.abs(steps.z.diagonal(1)) <= TRIM_Z
        edges = [steps.edge(knot, above=True) for knot in nearest if quiet[knot]]
    return _with_signs(steps, (part for block in blocks for part in block.split(edges)))

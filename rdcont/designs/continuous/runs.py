"""Runs: the stretches of ranks that a rule moves one way, out to edges that nobody crosses.

The treatment's range is cut into steps. With T clipped to a step [a, b], the jump in its mean is
∫ ΔP(T > t) dt over the step: the units that the rule carries across it, times its length. That
needs no quantile and no density, so it serves mass points, gaps and tails alike.

A run starts at a step that clearly moves, and follows the steps that move the same way. Only the
treatment decides, and by a statistic that is uncorrelated with the jumps that are then divided by.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.adaptive import MISFIT_TEST_SIZE
from rdcont.core.inference import critical_value
from rdcont.core.linear import Linear
from rdcont.core.local_fit import CorrectedFit
from rdcont.core.products import combine
from rdcont.core.rows import Sides
from rdcont.designs.continuous.blocks import Block, Edge, Pooling
from rdcont.designs.continuous.controls import predicted_treatment, remove_imbalance
from rdcont.designs.continuous.layout import Layout, MeanJumps, cubic_bias, for_choosing
from rdcont.designs.continuous.mass_points import carried, tie_tolerance
from rdcont.designs.continuous.tuning import (
    EDGE_MARGIN,
    JOINT_TEST_SIZE,
    KEPT_STRENGTH,
    LEANING_Z,
    MASS_SHARE,
    STEP_RANKS,
    TIE_SHARE,
    TRIM_Z,
)
from rdcont.frequencies import marked

ESTIMATORS = (for_choosing, cubic_bias)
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
    flipped: tuple[int, ...] = ()  # as in `Layout`
    #: Whether each step clearly rises at some cutoff and falls at another, even so.
    opposed: Any = False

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


def _directions(by_cutoff: list[Linear]) -> tuple[list[int], Any]:
    """Return each cutoff's sign, and the steps at which cutoffs still move in opposite ways.

    A cutoff's sign is −1 if its steps clearly go against those of the one that moves most clearly.
    """
    if len(by_cutoff) == 1 or not len(by_cutoff[0].values):
        return [1] * len(by_cutoff), False
    errors = np.array([e.std_err() + ROUNDING_SHARE * np.abs(e.values).max() for e in by_cutoff])
    errors[errors == 0] = np.inf
    z = np.array([each.values for each in by_cutoff]) / errors
    leader, signs = z[(z * z).sum(axis=1).argmax()], []
    for each, own, scale in zip(by_cutoff, z, errors, strict=True):
        noise = np.sqrt(each.dependence.variances(combine((leader / scale)[None], each.influence)))
        signs.append(-1 if own @ leader < -_beyond_luck(len(z)) * noise[0] else 1)
    z *= np.array(signs)[:, None]
    return signs, np.minimum(z.max(axis=0), -z.min(axis=0)) > _beyond_luck(z.size)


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
    variables = ([clipped(t, own) for t in pair] for pair, own in by_cutoff)
    parts, size = means.by_cutoff(variables, ESTIMATORS)[0], knots.shape[1] - 1
    signs, opposed = _directions([part.estimates(corrected=False)[:size] for part in parts])
    means.cutoffs = [replace(e, sign=s) for e, s in zip(means.cutoffs, signs, strict=True)]
    jumps = means.pooled(parts)
    predicted = predicted_treatment(means.window, layout.cutoff_codes, means.window)
    if predicted is not None:
        by_rows = (rows.take(predicted) for rows in means.cutoffs)
        remove_imbalance(jumps, means.of(by_rows, ESTIMATORS)[0])
    both = jumps.estimates(corrected=False)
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
        tuple(rows.code for rows in means.cutoffs if rows.sign < 0),
        opposed,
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
    """Return the widest stretch between two knots that keeps most of this one's strength.

    Where a run fades out, a few units may cross well beyond its last significant step.
    """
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


def _meeting(steps: Steps, lower: Stretch, upper: Stretch) -> int:
    """Return the knot between two stretches at which the jumps change sign."""
    gains = np.append(0, lower.sign * steps.jumps[lower.last : upper.first].cumsum())
    return lower.last + int(gains.argmax())


def _blocks(steps: Steps, stretches: list[Stretch], declared: Sequence[Pair]) -> tuple[Block, ...]:
    """Return the stretches' ranks, from the lowest up, without cutting a declared block."""
    z = steps.z
    if declared:
        stretches = _joined(steps, [_holding(steps, each, declared) for each in stretches])
    edges = [[steps.edge(each.first, False), steps.edge(each.last, True)] for each in stretches]
    for at, (lower, upper) in enumerate(pairwise(stretches)):
        if (knot := lower.last) == upper.first:
            # The units on a shared knot go with the run that more of them move in.
            above = abs(z[knot - 1, knot]) > abs(z[knot, knot + 1])
            edges[at][1] = edges[at + 1][0] = steps.edge(knot, above)
    return _with_signs(steps, (Block(low, high) for low, high in edges if high.rank > low.rank))


def _with_signs(steps: Steps, blocks: Iterable[Block]) -> tuple[Block, ...]:
    """Mark the blocks in which some steps clearly rise and others clearly fall."""
    z, marked = steps.z.diagonal(1), []
    ranks = (steps.ranks[1, :-1] + steps.ranks[0, 1:]) / 2
    for block in blocks:
        inside = (ranks > block.lower.rank + 1e-9) & (ranks < block.upper.rank - 1e-9)
        mixed = min(z[inside].max(initial=0), -z[inside].min(initial=0)) > _beyond_luck(len(steps))
        marked.append(replace(block, mixed=bool(mixed or (inside & steps.opposed).any())))
    return tuple(marked)


@dataclass(frozen=True, eq=False)
class Runs:
    """Three choices of runs, each wider than the last. There are none without a first stage."""

    clear: tuple[Block, ...] = ()  # the ranks that clearly move, which may have Q-LATEs
    moved: tuple[Block, ...] = ()  # with those into which they fade
    whole: tuple[Block, ...] = ()  # widened to meet each other, and to reach 0 and 1
    strength: float = 0.0  # the z of the first stage of `whole`

    def under(self, rank: float) -> Runs:
        """Return the runs' parts under a rank."""

        def cut(runs: tuple[Block, ...]) -> tuple[Block, ...]:
            kept = (run for run in runs if run.lower.rank < rank - EDGE_MARGIN)
            return tuple(replace(e, upper=Edge(rank)) if e.upper.rank > rank else e for e in kept)

        return Runs(cut(self.clear), cut(self.moved), cut(self.whole), self.strength)


def find_runs(steps: Steps, declared: Sequence[Pair]) -> Runs:
    clear = _joined(steps, _moving(steps.z)) if len(steps) else []
    if not clear:
        return Runs()
    meetings = [_meeting(steps, *pair) for pair in pairwise(clear)]
    rooms = list(zip(clear, pairwise([0, *meetings, len(steps)]), strict=True))
    moved = [_widened(steps, each, *room) for each, room in rooms]
    whole = [Stretch(*room, each.sign) for each, room in rooms]
    found = [_blocks(steps, each, declared) for each in (clear, moved, whole)]
    return Runs(found[0], found[1], found[2], _strength(steps, whole))


def _strength(steps: Steps, stretches: list[Stretch]) -> float:
    signs = np.zeros(len(steps))
    for each in stretches:
        signs[each.first : each.last] = each.sign
    variance = max(signs @ steps.covariance @ signs, (ROUNDING_SHARE * steps.lengths.sum()) ** 2)
    return float(signs @ steps.jumps / np.sqrt(variance))


def top_coding(window: Sides, pooling: Pooling) -> tuple[float, float] | None:
    """Return a largest value that both sides pile up at, and the rank at which the piles start.

    A file may have recorded larger values as that one. It matters if the rule changes the pile.
    """
    tops, counts = [side.treatment.max() for side in window], window.counts
    if tops[0] != tops[1] or tops[0] == 0:
        return None
    treatment = window.joined("treatment")
    on_top = treatment == tops[0]
    # The last value of a coarse scale holds rows too, but no more than the value under it.
    under_it = treatment == treatment[~on_top].max(initial=-np.inf)
    shares = [marked(side.treatment == tops[0], side.counts) / side.size for side in window]
    error = np.sqrt(sum(p * (1 - p) / side.size for p, side in zip(shares, window, strict=True)))
    is_pile = marked(on_top, counts) > 2 * marked(under_it, counts) and max(shares) >= TIE_SHARE
    if not (is_pile and abs(shares[1] - shares[0]) > TRIM_Z * error):
        return None
    piles = [
        point.first for point in pooling.points if abs(point.value - tops[0]) <= point.tolerance
    ]
    return float(tops[0]), min([1 - max(shares), *piles]) - EDGE_MARGIN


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

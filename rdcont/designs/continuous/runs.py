"""Runs: the stretches of ranks that a rule moves one way, out to edges that nobody crosses.

A run starts at a step that clearly moves, and follows the steps that move the same way. Where it
fades out, a few units may cross well beyond the last significant step. So it then takes in as many
more ranks as it can while its first stage stays nearly as strong.
Only the treatment decides, never the outcome.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from rdcont.arrays import FloatArray, Pair
from rdcont.designs.continuous.pooling.blocks import Block
from rdcont.designs.continuous.steps import Steps
from rdcont.designs.continuous.tuning import (
    JOINT_TEST_SIZE,
    KEPT_STRENGTH,
    LEANING_Z,
    MASS_SHARE,
    TRIM_Z,
)


@dataclass(frozen=True)
class Stretch:
    """The steps from knot `first` to knot `last`."""

    first: int
    last: int
    sign: int


def _beyond_luck(steps: int) -> float:
    """Return the |z| that luck gives none of so many steps, by Bonferroni's bound."""
    return max(-ndtri(JOINT_TEST_SIZE / 2 / steps), TRIM_Z)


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

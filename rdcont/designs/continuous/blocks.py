"""Blocks: the intervals of ranks that share one effect."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray, Pair
from rdcont.designs.continuous.mass_points import MassPoint
from rdcont.designs.continuous.tuning import EDGE_MARGIN, END_MARGIN, MASS_SHARE, MERGE_GAP

#: The place of a rank that is in no block.
UNPOOLED = -1


@dataclass(frozen=True, eq=False)
class Edge:
    """Where a block starts or ends."""

    rank: float
    #: The mass point that ends here, whose share makes the rank an estimate. None if it is given.
    owner: MassPoint | None = None
    #: For an edge that nobody crosses: the treatment there, on both sides, by cutoff's code.
    values: Mapping[int, float] | None = None

    @property
    def margin(self) -> float:
        return 1e-12 if self.owner is None else EDGE_MARGIN


@dataclass(frozen=True, eq=False)
class Block:
    """Ranks that a mass point makes indistinguishable, or that the user pools."""

    lower: Edge
    upper: Edge
    points: tuple[MassPoint, ...] = ()
    declared: tuple[Pair, ...] = ()
    causes: frozenset[str] = frozenset()  # why the first stage called for it, if it did
    mixed: bool = False  # whether its jumps have both signs

    @property
    def span(self) -> Pair:
        return self.lower.rank, self.upper.rank

    @property
    def width(self) -> float:
        return self.upper.rank - self.lower.rank

    def meets(self, later: Block) -> bool:
        """Tell whether a block that starts no sooner must join this one."""
        given = self.upper.owner is None and later.lower.owner is None
        return later.lower.rank - self.upper.rank < (0 if given else MERGE_GAP)

    def joined(self, later: Block) -> Block:
        upper = max(self.upper, later.upper, key=lambda edge: edge.rank)
        points, declared = self.points + later.points, self.declared + later.declared
        causes, mixed = self.causes | later.causes, self.mixed or later.mixed
        return Block(self.lower, upper, points, declared, causes, mixed)

    def split(self, edges: Iterable[Edge]) -> list[Block]:
        """Cut the block at those of the edges that have some of its mass points on each side."""
        cuts, last = [self.lower], self.upper.rank - EDGE_MARGIN
        for edge in sorted(edges, key=lambda edge: edge.rank):
            assert edge.values is not None
            under = {point.value <= edge.values[point.cutoff_code] for point in self.points}
            if len(under) == 2 and cuts[-1].rank + EDGE_MARGIN < edge.rank < last:
                cuts.append(edge)
        if len(cuts) == 1:
            return [self]
        return [
            Block(
                lower,
                upper,
                tuple(p for p in self.points if p.first < upper.rank and p.last > lower.rank),
            )
            for lower, upper in pairwise([*cuts, self.upper])
        ]


def _snapped(edge: Edge) -> Edge:
    near_end = edge.owner is not None and not END_MARGIN <= edge.rank <= 1 - END_MARGIN
    return Edge(float(round(edge.rank))) if near_end else edge


def _merged(parts: Iterable[Block]) -> list[Block]:
    blocks: list[Block] = []
    for part in sorted(parts, key=lambda block: block.span):
        if blocks and blocks[-1].meets(part):
            blocks[-1] = blocks[-1].joined(part)
        else:
            blocks.append(part)
    return blocks


def merge_blocks(points: Iterable[MassPoint], declared: Iterable[Pair] = ()) -> list[Block]:
    """Join the mass points of all sides, and the user's intervals, wherever their ranks meet."""
    parts = [Block(Edge(each.first, each), Edge(each.last, each), (each,)) for each in points]
    parts += [Block(Edge(span[0]), Edge(span[1]), (), (span,)) for span in declared]
    return [
        Block(_snapped(block.lower), _snapped(block.upper), block.points, block.declared)
        for block in _merged(parts)
        if block.declared or any(point.weight >= MASS_SHARE for point in block.points)
    ]


@dataclass(frozen=True, eq=False)
class Pooling:
    """What a fit holds fixed about mass points. Other samples estimate only the edges anew."""

    points: tuple[MassPoint, ...] = ()  # the largest first
    blocks: tuple[Block, ...] = ()
    automatic: bool = False  # False for the paper's estimator as it stands: pool="none"

    @classmethod
    def of(cls, found: Sequence[MassPoint], declared: Iterable[Pair] | None = ()) -> Pooling:
        """Pool the mass points and the `declared` intervals. If those are None, pool nothing."""
        blocks = merge_blocks(found, declared or ())
        points = sorted((p for block in blocks for p in block.points), key=lambda p: -p.weight)
        if declared is None:
            return cls(tuple(points))
        # A mass point that has thinned out by the cutoff covers no rank, though its rows remain.
        wide = [block for block in blocks if block.declared or block.width >= EDGE_MARGIN]
        return cls(tuple(points), tuple(wide), automatic=True)

    @property
    def is_coarse(self) -> bool:
        """Whether every rank is in a block, so that none has a quantile of its own."""
        return sum(block.width for block in self.blocks) > 1 - 1e-9

    def adding(self, blocks: Iterable[Block]) -> Pooling:
        return replace(self, blocks=tuple(_merged([*self.blocks, *blocks])))

    def at(self, cutoff_code: int) -> list[MassPoint]:
        """Return the mass points of both sides of one cutoff."""
        return [each for each in self.points if each.cutoff_code == cutoff_code]

    def on(self, cutoff_code: int, sign: int) -> list[MassPoint]:
        """Return the mass points of one side of one cutoff."""
        return [each for each in self.at(cutoff_code) if each.sign == sign]

    def places(self, ranks: FloatArray) -> IntArray:
        """Return the place in `blocks` of each rank's block, or UNPOOLED."""
        indices = np.full(len(ranks), UNPOOLED)
        for index, block in reversed(list(enumerate(self.blocks))):
            first, last = block.span
            inside = (ranks >= first - block.lower.margin) & (ranks <= last + block.upper.margin)
            indices[inside] = index
        return indices

    def leading(self, ranks: FloatArray) -> BoolArray:
        """Mark the ranks that are in no block, and the first rank of each block."""
        indices = self.places(ranks)
        return (indices == UNPOOLED) | np.append(True, indices[1:] != indices[:-1])

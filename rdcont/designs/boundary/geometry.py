"""Where the boundary runs, and how far each place is from it.

Places are arrays of two rows, one for each running variable. A line is such an array too, with its
vertices in order.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.designs.boundary.tuning import LAST_QUANTILE
from rdcont.errors import DataError
from rdcont.frequencies import Counts, among, quantile

#: Kilometres in a degree of latitude, on a sphere of the Earth's mean radius.
KM_PER_DEGREE = 111.195
#: A border is first traced through so many places, and then through all those near it.
COARSE_PLACES = 4_000
#: A line is cut into about so many pieces, so that the nearest can be found from their middles.
PIECES = 1_000
#: A piece that is farther than the nearest by less than this share will do, and is found sooner.
NEAR_ENOUGH = 1e-3
#: On a real border hardly a place has all its neighbours on the other side. If the side is a
#: treatment that a tenth of the rows defy, one place in twenty has.
LONE_SHARE, LONE_PLACES = 0.02, 10
#: If nearly half defy it, few places are alone. But then the triangles with corners on both sides
#: are this share of what chance would give, or more. Too few of them say nothing.
CHANCE_SHARE, MIXED_TRIANGLES = 0.9, 100


@dataclass(frozen=True, eq=False)
class Boundary:
    """The line between the sides, and how lengths are measured around it."""

    lines: tuple[FloatArray, ...]
    #: A like length in each variable: its standard deviation or, in degrees, one length on the
    #: ground. Points and bandwidths are chosen in these, so that no estimate depends on the units.
    scale: FloatArray
    #: What one unit of each variable adds to a distance: 1, or the kilometres in a degree.
    units: FloatArray
    degrees: bool
    #: For scores, the corner and whether "all" or "any" must pass. Otherwise a column has the side.
    cutoffs: FloatArray | None
    rule: str
    description: str  # of the inside, such as "math ≥ 60 and reading ≥ 50"


def distinct(places: FloatArray) -> FloatArray:
    """Return each place once, in an order that the rows' order does not affect."""
    found = np.sort(places[0] + 1j * places[1])  # np.unique would hash them first, and slowly
    found = found[np.append(True, found[1:] != found[:-1])[: len(found)]]
    return np.array([found.real, found.imag])


def rule_distance(margins: FloatArray, rule: str) -> FloatArray:
    """Return the signed distance to the edge of the region where all, or any, margins pass zero."""
    if rule == "any":
        return -rule_distance(-margins, "all")
    return np.maximum(margins.min(axis=0), 0) - np.hypot(*np.minimum(margins, 0))


def rule_line(places: FloatArray, counts: Counts, cutoffs: FloatArray, rule: str) -> FloatArray:
    """Return the two legs of a rule's boundary, in along one and out along the other."""
    sign = 1 if rule == "all" else -1
    line = np.tile(cutoffs[:, None], 3)
    for variable, end in ((1, 0), (0, 2)):
        along = sign * (places[variable] - cutoffs[variable])
        if (along > 0).any():
            last = quantile(along[along > 0], among(counts, along > 0), np.array(LAST_QUANTILE))
            line[variable, end] += sign * last
    return line


def line_distance(places: FloatArray, lines: list[FloatArray]) -> FloatArray:
    """Return each place's distance from the lines, to a thousandth of itself or of their length."""
    from scipy.spatial import KDTree

    step = sum(lengths(line).sum() for line in lines) / PIECES
    starts, ends = np.concatenate([_pieces(line, step) for line in lines], axis=2)
    # Large leaves and plain splits are several times quicker for places far from a thin line.
    tree = KDTree((starts + ends).T / 2, leafsize=32, balanced_tree=False)
    nearest = tree.query(places.T, eps=NEAR_ENOUGH)[1]
    offset, along = places - starts[:, nearest], (ends - starts)[:, nearest]
    squared = (along**2).sum(axis=0)
    share = (offset * along).sum(axis=0) / np.where(squared > 0, squared, 1)
    return np.hypot(*(offset - np.clip(share, 0, 1) * along))


def lengths(line: FloatArray) -> FloatArray:
    return np.hypot(*np.diff(line))


def _pieces(line: FloatArray, step: float) -> FloatArray:
    """Return the starts and the ends of pieces no longer than `step`."""
    if line.shape[1] == 1 or step == 0:
        return np.array([line, line])
    counts = np.maximum(np.ceil(lengths(line) / step), 1)
    knots = np.append(0, np.cumsum(counts))
    vertices = np.array([np.interp(np.arange(knots[-1] + 1), knots, each) for each in line])
    return np.array([vertices[:, :-1], vertices[:, 1:]])


def trace(outside: FloatArray, inside: FloatArray, side: str) -> list[FloatArray]:
    """Return the lines that run halfway between neighbouring places on opposite sides.

    Neighbours are those of the Delaunay triangulation. A triangle with corners on both sides has
    two edges that cross the border, which therefore runs from triangle to triangle.
    """
    from scipy.spatial import KDTree

    places = np.concatenate([outside, inside], axis=1).T
    within = np.arange(len(places)) >= outside.shape[1]
    kept = np.ones(len(places), dtype=bool)
    if len(places) > COARSE_PLACES:
        kept = np.zeros(len(places), dtype=bool)
        generator = np.random.default_rng(0)
        for each in (np.flatnonzero(within), np.flatnonzero(~within)):
            kept[generator.permutation(each)[: COARSE_PLACES // 2]] = True
    triangles = _triangles(places[kept], side)
    _require_regions(triangles, within[kept], side)
    if not kept.all():
        coarse = within[kept]
        frontier = np.zeros(len(coarse), dtype=bool)
        frontier[_crossings(triangles, coarse)] = True
        nearest = KDTree(places[kept]).query(places)[1]
        kept |= frontier[nearest] | (coarse[nearest] != within)
        triangles = _triangles(places[kept], side)
    places, tree, lines = places[kept], KDTree(places[kept]), []
    for chain in _chains(_crossings(triangles, within[kept])):
        first, second = places[chain[:, 0]], places[chain[:, 1]]
        middles, half = (first + second) / 2, np.hypot(*(first - second).T) / 2
        # A long edge on the rim of the data has places nearer its middle than its own ends are.
        middles = middles[tree.query(middles)[0] >= half * (1 - 1e-9)]
        if len(middles):
            lines.append(min(middles, middles[::-1], key=lambda each: tuple(each[0])).T)
    if not lines:
        raise DataError(f"No border can be traced: the two sides of '{side}' share their places.")
    return sorted(lines, key=lambda line: -lengths(line).sum())


def _triangles(places: FloatArray, side: str) -> IntArray:
    from scipy.spatial import Delaunay, QhullError

    try:
        return Delaunay(places - places.mean(axis=0)).simplices
    except QhullError:
        raise DataError(
            f"The places lie on one line, so '{side}' has no border in two dimensions. Use a "
            "single running variable."
        ) from None


def _require_regions(triangles: IntArray, within: BoolArray, side: str) -> None:
    accompanied = np.zeros(len(within), dtype=bool)
    for shift in (1, 2):
        accompanied[triangles[within[triangles] == np.roll(within[triangles], shift, 1)]] = True
    corners = np.unique(triangles)
    lone = np.count_nonzero(~accompanied[corners])
    inside = within[corners].mean()
    by_chance = 3 * inside * (1 - inside) * len(triangles)
    if lone >= max(LONE_PLACES, LONE_SHARE * len(corners)):
        why = f"{lone / len(corners):.0%} of the places have all their neighbours on the other side"
    elif len(_crossings(triangles, within)) >= max(MIXED_TRIANGLES, CHANCE_SHARE * by_chance):
        why = "neighbouring places differ in it about as often as by chance"
    else:
        return
    raise DataError(
        f"'{side}' does not divide the map into regions: {why}. `side` is where the rule applies. "
        "A treatment that some rows defy goes before the bar."
    )


def _crossings(triangles: IntArray, within: BoolArray) -> IntArray:
    """Return the two edges that cross the border in each triangle that has any."""
    mixed = triangles[np.ptp(within[triangles].astype(int), axis=1) > 0]
    edges = np.sort(np.stack([mixed, np.roll(mixed, 1, axis=1)], axis=2), axis=2)
    return edges[within[edges[..., 0]] != within[edges[..., 1]]].reshape(-1, 2, 2)


def _chains(crossings: IntArray) -> list[IntArray]:
    """Put the crossing edges in order: the open stretches from their ends, then the loops."""
    links: dict[tuple[int, ...], list[tuple[int, ...]]] = defaultdict(list)
    for first, second in crossings.tolist():
        links[tuple(first)].append(tuple(second))
        links[tuple(second)].append(tuple(first))
    chains = []
    for start in sorted(links, key=lambda edge: (len(links[edge]), edge)):
        chain = [start]
        while links[chain[-1]]:
            following = links[chain[-1]].pop()
            links[following].remove(chain[-1])
            chain.append(following)
        if len(chain) > 1:
            chains.append(np.array(chain))
    return chains

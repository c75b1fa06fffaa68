"""Where the boundary runs, and how far each place is from it.

Places are arrays of two rows, one for each running variable. A line is such an array too, with its
vertices in order. If they are in degrees, `north` is the latitude's row; otherwise it is None.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.core.bandwidths import robust_spread
from rdcont.core.compiled import compiled
from rdcont.data.sample import Sample
from rdcont.designs.boundary.tuning import LAST_QUANTILE
from rdcont.errors import DataError, RDError
from rdcont.frequencies import Counts, among, median, quantile, summed

#: A border is first traced through so many places, and then through all those near it.
COARSE_PLACES = 4_000
#: A line keeps the vertices that move it by this share of the data's extent. More only cost time.
DETAIL = 1e-6
#: An edge is straight in degrees, as a parallel is. Pieces this long stay within 3 m of it.
EDGE_DEGREES = 0.1
#: On a real border hardly a place has all its neighbours on the other side. If the side is a
#: treatment that a tenth of the rows defy, one place in twenty has.
LONE_SHARE, LONE_PLACES = 0.02, 10
#: If nearly half defy it, few places are alone. But then the triangles with corners on both sides
#: are this share of what chance would give, or more. Too few of them say nothing.
CHANCE_SHARE, MIXED_TRIANGLES = 0.9, 100
#: The treatment overrules a rule if it jumps this many times more where the rule has no boundary,
#: and the gap is this many standard errors.
CONTRARY_RATIO, CONTRARY_Z = 3, 3
_OPPOSITE = {">=": "<", ">": "<=", "<": ">=", "<=": ">"}


@dataclass(frozen=True, eq=False)
class Boundary:
    """The line between the sides, and how lengths are measured around it."""

    lines: tuple[FloatArray, ...]
    #: A like length in each variable: its standard deviation or, in degrees, one length on the
    #: ground. Points and bandwidths are chosen in these, so that no estimate depends on the units.
    scale: FloatArray
    #: The length of one unit of each variable: 1, or the kilometres in a degree amid the data.
    units: FloatArray
    north: int | None
    description: str  # of the inside, such as "math >= 60 and reading >= 50"
    #: For scores: the corner, 1 or −1 for each that passes above or below it, and whether "all"
    #: or "any" must pass. Otherwise a column has the side.
    cutoffs: FloatArray | None = None
    signs: Any = None
    rule: str = "all"

    @property
    def degrees(self) -> bool:
        return self.north is not None

    def reach(self, point: FloatArray, bandwidths: FloatArray) -> FloatArray:
        """Return bandwidths in the variables' own units. On a map they come in kilometres."""
        return bandwidths / unit_lengths(point, self.north)


@dataclass(frozen=True, eq=False)
class Scores:
    """A rule on two scores."""

    names: list[str]
    signs: tuple[str, ...]  # each one's comparison with its cutoff, such as "<="
    cutoffs: FloatArray
    rule: str
    offsets: FloatArray  # from the cutoffs, on all of the user's rows
    stated: tuple[bool, ...]  # whether each sign is the user's own

    def __str__(self) -> str:
        return (" and " if self.rule == "all" else " or ").join(self.conditions)

    @property
    def conditions(self) -> list[str]:
        parts = zip(self.names, self.signs, self.cutoffs, strict=True)
        return [f"{name} {sign} {cutoff:.12g}" for name, sign, cutoff in parts]

    @property
    def directions(self) -> FloatArray:
        return np.array([1.0 if ">" in sign else -1.0 for sign in self.signs])

    def margins(self, rows: IntArray) -> FloatArray:
        return self.offsets.take(rows, 1) * self.directions[:, None]

    def in_corner(self, rows: IntArray) -> BoolArray:
        """Mark, by score, the rows on the side of the quadrant that the rule sets apart."""
        margins, ties = self.margins(rows), np.array([["=" in sign] for sign in self.signs])
        return ((margins > 0) | (ties & (margins == 0))) == (self.rule == "all")

    def reversed(self, *indices: int) -> Scores:
        signs = (_OPPOSITE[sign] if at in indices else sign for at, sign in enumerate(self.signs))
        return replace(self, signs=tuple(signs))

    def coarse(self, rows: IntArray) -> list[int]:
        """Return the scores that have too few values in that quadrant for any fit there."""
        offsets = self.offsets.take(rows[self.in_corner(rows).all(axis=0)], 1)
        return [index for index in (0, 1) if _is_coarse(offsets[index])]

    def line(self, rows: IntArray, counts: Counts) -> FloatArray:
        """Return the boundary's legs, in along one and out along the other."""
        line, corner, offsets = np.zeros((2, 3)), self.in_corner(rows), self.offsets.take(rows, 1)
        for along, end in ((1, 0), (0, 2)):
            leg, people = offsets[along, corner[along]], among(counts, corner[along])
            # No fit can cross a cutoff with too few values beyond it, so that leg gets no points.
            if not _is_coarse(offsets[1 - along, ~corner[1 - along]]):
                last = quantile(np.abs(leg), people, np.array(LAST_QUANTILE))
                line[along, end] = np.copysign(last, leg.sum())
        return line + self.cutoffs[:, None]

    def as_treated(self, sample: Sample) -> Scores:
        """Return the rule with each score facing the way that the treatment shows.

        The cutoffs make a cross, of which a rule's boundary is two arms. A score faces the wrong
        way if the treatment jumps across the arm beyond its cutoff, and not across the rule's.
        """
        assert sample.treatment is not None
        corner, wrong = self.in_corner(sample.rows), []
        distances = np.abs(self.offsets.take(sample.rows, 1))
        for index, other in ((0, 1), (1, 0)):
            cells = [(corner[index] == a) & (corner[other] == b) for a in (1, 0) for b in (1, 0)]
            if not all(cell.any() for cell in cells):
                break
            fits = [_limit(sample, distances[other], cell) for cell in cells]
            limits, variances, squares, people = np.transpose(fits)
            ruled, beyond = np.abs(limits[::2] - limits[1::2])
            noise = max(squares.sum() / people.sum(), 1e-12 * sample.treatment.var())
            error = np.sqrt(noise * variances.sum())
            if beyond > CONTRARY_RATIO * ruled and beyond - ruled > CONTRARY_Z * error:
                wrong.append(index)
        return self.reversed(*wrong)


def _limit(sample: Sample, distance: FloatArray, cell: BoolArray) -> tuple[float, ...]:
    """Fit a line to the treatment in the nearer half of a cell.

    Return its value at zero, that value's variance for noise of 1, the squared residuals' sum,
    and the number of people.
    """
    assert sample.treatment is not None
    near = cell & (distance <= median(distance[cell], among(sample.counts, cell)))
    x, root = distance[near], np.sqrt(summed(1.0 * near, sample.counts)[near])
    terms = np.column_stack([root, root * x / x.max()] if np.ptp(x) else [root])
    values = root * sample.treatment[near]
    inverse = np.linalg.pinv(terms.T @ terms)
    line = inverse @ (values @ terms)
    return line[0], inverse[0, 0], np.square(values - terms @ line).sum(), (root**2).sum()


def _is_coarse(values: FloatArray) -> bool:
    """Tell whether there are fewer than the three values that a line and its bias need."""
    return not len(values) or not ((values > values.min()) & (values < values.max())).any()


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise RDError("A border, or degrees, needs an extra: pip install 'rdcont[maps]'.") from None


def _kilometres(starts: FloatArray, ends: FloatArray, north: int) -> FloatArray:
    earth = _library("pyproj").Geod(ellps="WGS84")
    return earth.inv(starts[1 - north], starts[north], ends[1 - north], ends[north])[2] / 1000


def unit_lengths(places: FloatArray, north: int | None) -> FloatArray:
    """Return the length of one unit of each variable, at one place or at each of several."""
    if north is None:
        return np.ones_like(places)
    step = -np.copysign(1e-3, places[north])  # towards the equator, so never past a pole
    ends = ((places.T + np.multiply.outer(step, axis)).T for axis in np.eye(2))
    return np.array([_kilometres(places, each, north) / np.abs(step) for each in ends])


def unwrapped(places: FloatArray, north: int | None, near: FloatArray) -> FloatArray:
    """Write longitudes within 180° of the place `near`, so that the date line parts nothing."""
    if north is None:
        return places
    places = places.copy()
    places[1 - north] += 360 * np.round((near[1 - north] - places[1 - north]) / 360)
    return places


def distinct(places: FloatArray) -> FloatArray:
    """Return each place once, in an order that the rows' order does not affect."""
    found = np.sort(places[0] + 1j * places[1])  # np.unique would hash them first, and slowly
    found = found[np.append(True, found[1:] != found[:-1])[: len(found)]]
    return np.array([found.real, found.imag])


def lengths(line: FloatArray) -> FloatArray:
    return np.hypot(*np.diff(line))


def rule_distance(margins: FloatArray, rule: str) -> FloatArray:
    """Return the signed distance to the edge of the region where all, or any, margins pass zero."""
    if rule == "any":
        return -rule_distance(-margins, "all")
    return np.maximum(margins.min(axis=0), 0) - np.hypot(*np.minimum(margins, 0))


def line_distance(places: FloatArray, lines: list[FloatArray], north: int | None) -> FloatArray:
    """Return each place's distance from the lines; for degrees, in kilometres on the ground."""
    if north is None:
        return np.hypot(*(places - _nearest(places, lines)))
    shapely, order = _library("shapely"), [1 - north, north]
    longitude, latitude = np.median(places[order], axis=1)
    # This projection keeps angles, so a line's nearest point on the map is that on the globe.
    project = _library("pyproj").Proj(proj="stere", lon_0=longitude, lat_0=latitude, ellps="WGS84")
    pieces = (shapely.segmentize(shapely.linestrings(e[order].T), EDGE_DEGREES) for e in lines)
    flat = [np.array(project(*shapely.get_coordinates(each).T)) for each in pieces]
    nearest = project(*_nearest(np.array(project(*places[order])), flat), inverse=True)
    return _kilometres(places[order], np.array(nearest), north=1)


def _nearest(places: FloatArray, lines: list[FloatArray]) -> FloatArray:
    shapely = _library("shapely")
    detail = DETAIL * np.ptp(np.quantile(places, [0.01, 0.99], axis=1), axis=0).min()
    shapes = [shapely.linestrings(line.T) for line in lines]
    shapes = shapely.simplify(shapes, detail, preserve_topology=False)
    vertices, line = shapely.get_coordinates(shapes, return_index=True)
    edges = np.hstack([vertices[:-1], vertices[1:]])[line[:-1] == line[1:]]
    edges = np.pad(edges, [(0, 2 ** len(edges).bit_length() - len(edges)), (0, 0)], "edge")
    # A heap of boxes, as (lows, −highs): each holds two boxes, down to those of single edges.
    levels = [np.hstack([np.minimum(*np.hsplit(edges, 2)), -np.maximum(*np.hsplit(edges, 2))])]
    while len(levels[0]) > 1:
        levels.insert(0, np.minimum(levels[0][::2], levels[0][1::2]))
    return _search(np.ascontiguousarray(places), edges, np.vstack([levels[0], *levels]))


@compiled
def _search(places: FloatArray, edges: FloatArray, boxes: FloatArray) -> FloatArray:
    """Return each place's nearest point of the edges, several times as fast as Shapely finds it."""
    nearest, nodes, gaps = np.empty_like(places), np.empty(64, np.intp), np.empty(64)
    for row in range(places.shape[1]):
        x, y, least = places[0, row], places[1, row], np.inf
        nodes[0], gaps[0], waiting = 1, 0.0, 1
        while waiting:
            waiting -= 1
            node = nodes[waiting]
            if gaps[waiting] >= least:
                continue
            if node >= len(edges):
                a, b, c, d = edges[node - len(edges)]
                length = max((c - a) ** 2 + (d - b) ** 2, 1e-300)
                share = min(max(((x - a) * (c - a) + (y - b) * (d - b)) / length, 0.0), 1.0)
                a, b = a + share * (c - a), b + share * (d - b)
                if (x - a) ** 2 + (y - b) ** 2 < least:
                    least, nearest[0, row], nearest[1, row] = (x - a) ** 2 + (y - b) ** 2, a, b
                continue
            for child in (2 * node, 2 * node + 1):
                across = max(boxes[child, 0] - x, x + boxes[child, 2], 0.0)
                up = max(boxes[child, 1] - y, y + boxes[child, 3], 0.0)
                nodes[waiting], gaps[waiting] = child, across**2 + up**2
                waiting += 1
            if gaps[waiting - 1] > gaps[waiting - 2]:  # the nearer box is opened first
                gaps[waiting - 1], gaps[waiting - 2] = gaps[waiting - 2], gaps[waiting - 1]
                nodes[waiting - 1], nodes[waiting - 2] = 2 * node, 2 * node + 1
    return nearest


def trace(places: FloatArray, inside: BoolArray, side: str) -> list[FloatArray]:
    """Return the lines that run halfway between neighbouring places on opposite sides.

    Neighbours are those of the Delaunay triangulation. A triangle with corners on both sides has
    two edges that cross the border, which therefore runs from triangle to triangle.
    """
    from scipy.spatial import KDTree

    shapely, halves = _library("shapely"), [distinct(places[:, on]) for on in (~inside, inside)]
    places = np.concatenate(halves, axis=1)
    within = np.arange(places.shape[1]) >= halves[0].shape[1]
    centre, spread = np.median(places, axis=1), np.array(list(map(robust_spread, places)))
    # On a grid, neighbours tie. Unrounded, the last bits of a change of units would choose.
    places = ((places.T - centre) / spread).round(8)
    kept, generator = np.full(len(places), len(places) <= COARSE_PLACES), np.random.default_rng(0)
    for each in (np.flatnonzero(within), np.flatnonzero(~within)):
        kept[generator.permutation(each)[: COARSE_PLACES // 2]] = True
    triangles = _triangles(places[kept], side)
    _require_regions(triangles, within[kept], side)
    if not kept.all():
        coarse = within[kept]
        frontier = np.isin(np.arange(len(coarse)), _crossings(triangles, coarse))
        nearest = KDTree(places[kept]).query(places)[1]
        kept |= frontier[nearest] | (coarse[nearest] != within)
        triangles = _triangles(places[kept], side)
    first, second = np.moveaxis(places[kept][_crossings(triangles, within[kept])], 2, 0)
    middles, half = (first + second) / 2, np.linalg.norm(first - second, axis=2) / 2
    # A long edge on the rim of the data has places nearer its middle than its own ends are.
    sound = KDTree(places[kept]).query(middles)[0] >= half * (1 - 1e-9)
    steps = shapely.multilinestrings(shapely.linestrings(np.dstack([middles, sound])))
    lines = []
    for chain in shapely.get_parts(shapely.line_merge(steps)):
        vertices = shapely.get_coordinates(chain, include_z=True)
        if len(line := vertices[vertices[:, 2] > 0, :2]):
            line = line if len(line) > 1 else line[[0, 0]]
            lines.append(min(line, line[::-1], key=lambda each: tuple(each[0])).T)
    if not lines:
        raise DataError(f"No border can be traced: the two sides of '{side}' share their places.")
    lines.sort(key=lambda line: -lengths(line).sum())
    return [(line.T * spread + centre).T for line in lines]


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

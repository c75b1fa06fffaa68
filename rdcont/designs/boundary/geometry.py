"""Where the boundary runs, and how far each place is from it.

Places are arrays of two rows, one for each running variable. A line is such an array too, with its
vertices in order. If they are in degrees, `north` is the latitude's row; otherwise it is None.
"""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.core.bandwidths import robust_spread
from rdcont.core.compiled import compiled
from rdcont.designs.boundary.scores import Scores
from rdcont.errors import DataError, RDError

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
    scores: Scores | None = None  # with no rows; None if a column has the side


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

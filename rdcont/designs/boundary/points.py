"""The points of the boundary at which effects are estimated: the user's, or evenly spread ones."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.rows import Side, Sides
from rdcont.designs.boundary.geometry import Boundary, distinct, lengths, unit_lengths, unwrapped
from rdcont.designs.boundary.scores import rule_distance
from rdcont.errors import DataError, OptionError
from rdcont.limits import MAX_POINTS
from rdcont.options.values import whole
from rdcont.terms import Axis, point_terms, point_text

#: A side of a point's window needs this many distinct places for each coefficient of the bias fit:
#: 12 by default. With fewer, the fit all but passes through them, and its residuals show no noise.
PLACES_PER_TERM = 2
#: Default points and bandwidths look for this many times the least places, so that a point is
#: seldom just short of them.
PLACES_MARGIN = 2.5

DEFAULT_POINTS = 10
#: Default points are picked from candidates this many standard deviations apart, which keeps enough
#: among the data if a stray place draws the border out. Their number stays within these limits.
CANDIDATE_SPACING = 0.05
CANDIDATES = 400, 40_000
#: They lie where half the pilot bandwidth holds enough places or, on a sparse map, where a window
#: this many times the narrowest possible one does.
SPARSEST = 1.75
#: The pilot bandwidth is this many standard deviations, times n^(−1/(2p + 6)). The bandwidth comes
#: out at 3/4 of it or less; the constant was set on the simulated design "two-scores".
PILOT = 4.0
#: A point may miss the boundary by this many standard deviations, as one typed in round numbers.
ROUNDED = 0.05
#: A point on a border has the other side in some direction, over this angle at the least.
NARROWEST_WEDGE = np.pi / 3
#: A window reaches this far beyond the last place that it needs, which would else have no weight.
ROOM = 1.25
SIDE_NAMES = "outside", "inside"


@dataclass(frozen=True, eq=False)
class Points:
    """Where to estimate. Lengths are in the boundary's `scale`."""

    boundary: Boundary
    places: FloatArray  # points by variables
    least_bandwidth: float  # with less, most of the points would have too few places
    #: A coarse variable needs a bandwidth of its own, to hold a few of its values on each side.
    coarsest: FloatArray

    def widths(self, bandwidth: float) -> FloatArray:
        """Return a bandwidth in each variable, as a user would give them."""
        return np.maximum(bandwidth, self.coarsest) * (self.boundary.scale * self.boundary.units)

    def reach(self, point: FloatArray, widths: FloatArray) -> FloatArray:
        """Return those in the variables' own units. On a map they come in kilometres."""
        return widths / unit_lengths(point, self.boundary.north)

    @property
    def axis(self) -> Axis:
        return point_terms(self.places)[-1].axis


def terms_of(order: int) -> int:
    """Return the number of coefficients of a polynomial in two variables."""
    return (order + 1) * (order + 2) // 2


def least_places(order: int) -> int:
    """Return the places that each side needs, for a fit of this order and its bias."""
    return PLACES_PER_TERM * terms_of(order + 1)


def places_of(side: Side) -> FloatArray:
    assert side.extra is not None
    return side.extra


def pilot_bandwidth(nobs: int, order: int) -> float:
    return PILOT * nobs ** (-1 / (2 * order + 6))


def choose_points(
    given: Any, sides: Sides, boundary: Boundary, order: int, check: bool = True
) -> Points:
    """Read the option `points`: None, how many, or which. No outcome has a say in the choice."""
    places = [distinct(places_of(side) / boundary.scale[:, None]) for side in sides]
    if given is None or isinstance(given, Integral):
        count = DEFAULT_POINTS if given is None else whole("points", given, 1, MAX_POINTS)
        candidates = _along(boundary)
        bare, reach = _reach(candidates / boundary.scale, places, order)
        supported = reach <= max(pilot_bandwidth(sides.nobs, order) / 2, SPARSEST * reach.min())
        picked = spread(np.flatnonzero(supported), count)
        points = _rounded(candidates[picked], boundary)
        points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        least = max(np.median(reach[picked]), bare[picked].max())
    else:
        points = unwrapped(_listed(given).T, boundary.north, boundary.lines[0][:, 0]).T
        for point in points if check else ():
            _require_on_boundary(point, boundary, places)
        least = np.median(_reach(points / boundary.scale, places, order)[1])
    gaps = np.diff(np.sort(np.concatenate(places, axis=1)))
    coarsest = ROOM * (order + 2) * np.array([np.median(each[each > 0]) for each in gaps])
    return Points(boundary, points, float(least), coarsest)


def spread(items: np.ndarray, count: int) -> np.ndarray:
    """Return the middle item of each of `count` equal runs, or all if there are no more."""
    return items[np.unique(((np.arange(count) + 0.5) * len(items) / count).astype(int))]


def _listed(given: Any) -> FloatArray:
    points = np.empty((0, 0))
    with suppress(TypeError, ValueError):
        points = np.atleast_2d(np.array(given, dtype=float))
    if points.ndim != 2 or points.shape[1] != 2 or not points.size or not np.isfinite(points).all():
        raise OptionError(
            "points must be how many to spread along the boundary, or a list of pairs of finite "
            "numbers in the order of the running variables, such as [(60, 55), (70, 50)]."
        )
    if len(points) > MAX_POINTS:
        raise OptionError(f"points lists {len(points):,}, and the limit is {MAX_POINTS}.")
    texts = list(map(point_text, points))
    for text in texts:
        if texts.count(text) > 1:
            raise OptionError(f"The point ({text}) is listed twice.")
    return points


def _along(boundary: Boundary) -> FloatArray:
    """Return evenly spaced candidates, in order along one line after another."""
    steps = [lengths(line / boundary.scale[:, None]) for line in boundary.lines]
    total, found = sum(each.sum() for each in steps), []
    spacing = total / np.clip(total / CANDIDATE_SPACING, *CANDIDATES)
    for line, each in zip(boundary.lines, steps, strict=True):
        knots = np.append(0, np.cumsum(each))
        count = max(round(knots[-1] / spacing), 1) if spacing else 1
        at = (np.arange(count) + 0.5) * knots[-1] / count
        found.append([np.interp(at, knots, values) for values in line])
    return np.concatenate(found, axis=1).T


def _rounded(points: FloatArray, boundary: Boundary) -> FloatArray:
    """Round for the labels' sake, by about a hundredth of `scale`. A cutoff stays as it is."""
    decimals = np.round(2 - np.log10(boundary.scale)).astype(int)
    rounded = np.transpose([each.round(d) for each, d in zip(points.T, decimals, strict=True)])
    return (
        np.where(points == boundary.scores.cutoffs, points, rounded) if boundary.scores else rounded
    )


def _reach(points: FloatArray, places: list[FloatArray], order: int) -> FloatArray:
    """Return the bandwidths at which points have just enough places, and a margin of them."""
    from scipy.spatial import KDTree

    least, found = least_places(order), []
    for side in places:
        count = side.shape[1]
        # On a sparse map, insisting on the margin would spread every window over the whole side.
        wanted = np.minimum([least, np.clip(count // 2, least, int(PLACES_MARGIN * least))], count)
        tree = KDTree(side.T, leafsize=64, balanced_tree=False, compact_nodes=False)
        nearest, *reach = tree.query(points, [1, *wanted], p=np.inf)[0].T
        # A fit is not carried further than its rows stretch, so it spans twice any gap.
        found.append(np.maximum(ROOM * np.array(reach), 2 * nearest))
    return np.maximum(*found)


def _require_on_boundary(point: FloatArray, boundary: Boundary, places: list[FloatArray]) -> None:
    scale, start = boundary.scale, f"The point ({point_text(point)}) is off the boundary"
    advice = "Check the order and the units of its coordinates, or leave `points` out."
    offsets = [side - (point / scale)[:, None] for side in places]
    low = np.min([each.min(axis=1) for each in offsets], axis=0)
    high = np.max([each.max(axis=1) for each in offsets], axis=0)
    if (np.maximum(low, -high) > ROUNDED * (high - low)).any():
        raise DataError(f"{start}, and beyond all the data. {advice}")
    if scores := boundary.scores:
        margins = (scores.directions * (point - scores.cutoffs) / scale)[:, None]
        if abs(rule_distance(margins, scores.rule)[0]) > ROUNDED:
            raise OptionError(
                f"{start} of '{boundary.description}'. On it, one score is at its cutoff and the "
                f"other {'passes' if scores.rule == 'all' else 'does not pass'} its own. {advice}"
            )
        return
    squared = [(each**2).sum(axis=0) for each in offsets]
    nearer = int(squared[1].min() < squared[0].min())
    gap = squared[1 - nearer].min()
    angles = np.sort(np.arctan2(*offsets[nearer][:, squared[nearer] < gap]))
    wedges = np.diff(angles, append=angles[:1] + 2 * np.pi)
    if gap > ROUNDED**2 and len(wedges) and wedges.max() < NARROWEST_WEDGE:
        raise DataError(
            f"{start}: in every direction it has only places {SIDE_NAMES[nearer]} it. {advice}"
        )

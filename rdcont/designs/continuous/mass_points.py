"""Finding mass points: the values, lines and curves on which a side's rows pile up."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyval

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.kernels import Kernel
from rdcont.core.least_squares import LeastSquares, powers, unit
from rdcont.core.local_fit import CorrectedFit
from rdcont.core.products import dot
from rdcont.core.quantiles import weighted_quantile
from rdcont.core.rows import Side, Sides
from rdcont.designs.continuous.tuning import (
    MASS_SHARE,
    MOST_BLURRING,
    SPARE_ROWS,
    SPARE_VALUES,
    STEEP_SHARE,
    TIE_SHARE,
)

#: A treatment, as a polynomial in the distance from the cutoff.
Curve = tuple[float, ...]

#: Rows in the probe. A line with a tenth of the weight then holds some twenty pairs of them.
PROBE_ROWS = 2048
#: Each one's share of the weight. Not ½, at which rounding would decide among equal weights.
MARKS = (np.arange(PROBE_ROWS) + 0.499) / PROBE_ROWS
#: The place that each one is paired with.
PARTNERS = np.random.default_rng(0).permutation(PROBE_ROWS)
#: Treatments this many typical deviations apart are equal, as those in a file with four or five
#: digits are. A smooth treatment has about that share of its rows so near any one line.
TOLERANCE = 2e-4
#: A value is worth counting in the whole window if it fills this many places of the probe: 1.5%.
VALUE_PLACES = 30
#: A line is worth counting if this many pairs give it. Only the commonest few can hold a tenth.
LINE_PAIRS = 4
MOST_LINES = 10
#: A curve's chords agree to about this many typical deviations. It is worth tracing if so many
#: do: a smooth treatment gives two or three.
CHORD_WIDTH = 0.1
CURVE_PAIRS = 15
#: Degrees of the polynomials that trace a curve. The last follows log(x) to a part in a million
#: over a window that halves x.
DEGREES = (2, 4, 6)
#: Each step of the tracing refits on the rows within so many tolerances: it reaches, then settles.
TRACING_TOLERANCES = (50, 50, 10, 1, 1)


def _commonest(cells: FloatArray, least: int, most: int) -> list[IntArray]:
    """Return the members of the `most` fullest cells, among those with at least `least`."""
    ordered = np.sort(cells)
    later = ordered[least - 1 :]
    repeated = later[later == ordered[: len(later)]]
    if not len(repeated):
        return []
    common, counts = np.unique(repeated, return_counts=True)
    fullest = common[np.argsort(-counts, kind="stable")[:most]]
    return [np.flatnonzero(cells == cell) for cell in fullest]


class Probe:
    """Rows taken evenly by kernel weight, so that a count among them is a share of the weight."""

    def __init__(self, side: Side, weights: FloatArray) -> None:
        self.side, total = side, np.cumsum(weights)
        self.rows = total.searchsorted(MARKS * total[-1])
        self.ordered = np.sort(side.treatment[self.rows])
        self.centre = float(self.ordered[PROBE_ROWS // 2] + self.ordered[PROBE_ROWS // 2 - 1]) / 2
        rounding, deviations = 4e-15 * abs(self.centre), np.abs(self.ordered - self.centre)
        deviations = np.sort(deviations[deviations > rounding])
        #: The median deviation among the rows that have one.
        self.spread = float(deviations[len(deviations) // 2]) if len(deviations) else 0.0
        self.tolerance = TOLERANCE * self.spread + rounding

    def curves(self) -> list[Curve]:
        """Return the candidates. Most samples of a smooth treatment have none."""
        return self._values() + (self._moving() if self.spread else [])

    def _values(self) -> list[Curve]:
        marks = self.ordered[:: VALUE_PLACES // 2]
        tied = marks[1:][marks[1:] - marks[:-1] <= self.tolerance]
        if len(tied) and self.side.size < PROBE_ROWS:
            # In a small window, one row can fill that many places by itself.
            whole = np.sort(self.side.every(1).treatment)
            last = whole.searchsorted(tied + self.tolerance, side="right")
            tied = tied[last - whole.searchsorted(tied - self.tolerance) > 2]
        return [(value,) for value in sorted(set(tied.tolist()))]

    def _moving(self) -> list[Curve]:
        """Draw a line through each pair of rows. Pairs from one mass point all draw the same."""
        distance, treatment = self.side.distance, self.side.treatment
        others = self.rows[PARTNERS]
        bits = len(distance).bit_length()
        pairs = np.minimum(self.rows, others) << bits | np.maximum(self.rows, others)
        pairs.sort()
        near, far = pairs >> bits, pairs & (1 << bits) - 1
        start, value = distance[near], treatment[near]
        run, rise = distance[far] - start, treatment[far] - value
        sloped = (run > 1e-9 * distance[-1]) & (np.abs(rise) > 2 * self.tolerance)
        sloped[1:] &= pairs[1:] != pairs[:-1]
        near, far, slope = near[sloped], far[sloped], rise[sloped] / run[sloped]
        value = value[sloped] - slope * start[sloped]
        ends = np.array([value - self.centre, slope * distance[-1]])

        def cells(width: float) -> FloatArray:
            # Lines share a cell if they agree at both ends of the window. The odd factors keep
            # whole numbers off the cells' borders.
            level, climb = np.rint(ends / (1.0007 * width))
            return level + 1e6 * math.e * climb

        exact = _commonest(cells(3 * self.tolerance), LINE_PAIRS, MOST_LINES)
        found: list[Curve] = [
            (float(np.median(value[each])), float(np.median(slope[each]))) for each in exact
        ]
        for chords in _commonest(cells(CHORD_WIDTH * self.spread), CURVE_PAIRS, 1):
            if not exact or 2 * len(exact[0]) < len(chords):
                return self._traced(np.union1d(near[chords], far[chords])) + found
        return found

    def _traced(self, seeds: IntArray) -> list[Curve]:
        """Follow the curve that most of the `seeds` lie on, if there is one."""
        reach, probed = self.side.distance[-1], np.unique(self.rows)
        v, treatment = self.side.distance[probed] / reach, self.side.treatment[probed] - self.centre
        rows, spare = probed.searchsorted(seeds), len(np.unique(v)) - 3
        most, best = 0, []
        for degree in (each for each in DEGREES if each < spare):
            for multiple in TRACING_TOLERANCES:
                curve = np.linalg.lstsq(powers(v[rows], degree).T, treatment[rows], rcond=None)[0]
                misses = np.abs(treatment - polyval(v, curve))
                typical = np.median(misses[rows])
                rows = np.flatnonzero(misses <= max(2 * typical, multiple * self.tolerance))
            if 2 * typical <= self.tolerance and len(rows) > most:
                curve[0] += self.centre
                most, best = len(rows), [tuple((curve / reach ** np.arange(degree + 1)).tolist())]
        return best


#: The label of a row that is on no mass point.
FREE = -1


@dataclass(frozen=True, eq=False)
class MassPoint:
    """Rows whose treatment is one function of the running variable, and so has no order."""

    sign: int  # of its side
    cutoff_code: int  # its cutoff's code, or 0 if there is one cutoff
    curve: Curve
    tolerance: float  # a row this near the curve is on it
    weight: float = 0.0  # its share of the kernel weight
    first: float = 0.0  # the ranks that it covers at the cutoff
    last: float = 0.0

    @property
    def value(self) -> float:
        """The treatment at the cutoff."""
        return self.curve[0]

    @property
    def slope(self) -> float:
        """The treatment's change with the running variable, at the cutoff."""
        return self.sign * self.curve[1] if len(self.curve) > 1 else 0.0

    @property
    def share(self) -> float:
        """The share of units at the cutoff that are on it."""
        return self.last - self.first

    @property
    def side(self) -> str:
        return "left" if self.sign < 0 else "right"

    def gaps(self, side: Side) -> FloatArray:
        """Return how far each row's treatment is above it."""
        fixed = len(self.curve) == 1
        return side.treatment - (self.value if fixed else polyval(side.distance, self.curve))


def label_rows(side: Side, points: Sequence[MassPoint]) -> IntArray:
    """Return the place in `points` of the first that each row is on, or FREE."""
    labels = np.full(len(side), FREE)
    for index, point in reversed(list(enumerate(points))):
        labels[np.abs(point.gaps(side)) <= point.tolerance] = index
    return labels


def _beyond_chance(rows: Side, terms: int, available: int) -> bool:
    needed = min(terms + SPARE_VALUES, max(available, terms + 1))
    return rows.size >= terms + SPARE_ROWS and rows.distinct() >= needed


def _persists(side: Side, weights: FloatArray, rows: IntArray) -> bool:
    """Tell whether a line keeps its share without its two heaviest running values.

    Where both variables are whole numbers, some line joins any two heavy cells.
    """
    starts = np.flatnonzero(np.append(True, np.diff(side.distance[rows]) != 0))
    cells = np.add.reduceat(weights[rows], starts)
    heaviest = np.argsort(cells.round(12), kind="stable")[-2:]
    others = ~np.isin(side.distance, side.distance[rows[starts[heaviest]]])
    return bool(cells.sum() - cells[heaviest].sum() > MASS_SHARE * weights[others].sum() - 1e-12)


def _claim(side: Side, weights: FloatArray, candidates: list[MassPoint]) -> list[MassPoint]:
    """Keep the candidates that hold enough rows, where the larger has first call on a shared row.

    Else one running value's rows, on a line that the others are on too, would count as a value.
    """
    rows = [np.flatnonzero(np.abs(each.gaps(side)) <= each.tolerance) for each in candidates]
    sizes = [round(float(weights[each].sum()), 12) for each in rows]
    free, available, found = np.ones(len(side), dtype=bool), side.distinct(), []
    for index in sorted(range(len(rows)), key=lambda at: -sizes[at]):
        point, own = candidates[index], rows[index][free[rows[index]]]
        weight, terms = round(float(weights[own].sum()), 12), len(point.curve)
        if weight < TIE_SHARE or not _beyond_chance(side[own], terms, available):
            continue
        if terms == 1 or (weight >= MASS_SHARE and _persists(side, weights, own)):
            free[own] = False
            found.append(replace(point, weight=weight))
    return found


def _with_ranks(side: Side, weights: FloatArray, points: list[MassPoint]) -> list[MassPoint]:
    """Give each point its ranks: the local linear shares of the rows below it, and up to it."""
    line = LeastSquares(powers(side.distance / side.distance[-1], 1), weights)
    at_cutoff, labels = line.row(unit(0, 2)), label_rows(side, points)
    shares = np.bincount(labels - FREE, at_cutoff, len(points) + 1)[1:]
    free, free_weights = side[labels == FREE], at_cutoff[labels == FREE]
    ranked = []
    for point, share in zip(points, shares, strict=True):
        # Lines may cross inside the window. Their order is the one that they have at the cutoff.
        lower = [other.curve < point.curve for other in points]
        first = shares[lower].sum() + dot(free_weights, 1.0 * (point.gaps(free) < 0))
        first, last = np.clip([first, first + max(share, 0)], 0, 1).round(12).tolist()
        ranked.append(replace(point, first=first, last=last))
    return ranked


def find_mass_points(
    side: Side, kernel: Kernel, main: float, bias: float, cutoff_code: int = 0
) -> list[MassPoint]:
    """Return the mass points inside the bandwidth h, and the smaller ties, the largest first."""
    # A curve must hold on all the rows that the fit reads, and so it is traced on them all.
    side = side.within(kernel, max(main, bias))
    weights = side.kernel_weights(kernel, max(main, bias))
    probe = Probe(side, weights)
    candidates = [
        MassPoint(side.sign, cutoff_code, curve, probe.tolerance) for curve in probe.curves()
    ]
    if not candidates:
        return []
    if bias > main:
        side = side.within(kernel, main)
        weights = side.kernel_weights(kernel, main)
    points = _claim(side, weights / weights.sum(), candidates)
    return _with_ranks(side, weights, points) if points else []


def along_points(side: Side, points: Sequence[MassPoint]) -> FloatArray:
    """Carry one side's treatments along its largest mass point, or along their own."""
    if not points:
        return side.treatment
    labels, values = label_rows(side, points), np.array([point.value for point in points])
    others = side.treatment if len(points[0].curve) == 1 else values[0] + points[0].gaps(side)
    moving = np.array([len(point.curve) > 1 or len(points[0].curve) == 1 for point in points])
    return np.where((labels != FREE) & moving[labels], values[labels], others)


def _deviation(values: FloatArray, fit: CorrectedFit) -> float:
    """Return the median absolute deviation inside the bandwidth."""
    weights = fit.main.weights
    return weighted_quantile(np.abs(values - weighted_quantile(values, weights, 0.5)), weights, 0.5)


def along_lines(sides: Sequence[Side], fits: Sequence[CorrectedFit]) -> list[FloatArray]:
    """Carry both sides of one cutoff along their local lines, if the treatment is steep."""
    flattened, explained, left_over = [], 0.0, 0.0
    for side, fit in zip(sides, fits, strict=True):
        weights, distance = fit.main.weights / fit.main.weights.sum(), fit.main.design[1]
        level, slope = fit.main.coefficients(side.treatment[None] - side.treatment[0])[0]
        flattened.append(side.treatment - slope * distance)
        explained += slope**2 * dot(weights, (distance - dot(weights, distance)) ** 2)
        left_over += float(dot(weights, (flattened[-1] - side.treatment[0] - level) ** 2))
    treatments = [side.treatment for side in sides]
    # A slope that is mostly noise would blur a short tail to no purpose.
    if explained <= STEEP_SHARE * (explained + left_over):
        return treatments
    # Nor does a line follow units that pass from one narrow hump to another.
    before, after = (sum(map(_deviation, each, fits)) for each in (treatments, flattened))
    return treatments if after > MOST_BLURRING * before else flattened


def carried(
    sides: Sequence[Side], fits: Sequence[CorrectedFit], points: Sequence[MassPoint]
) -> list[FloatArray]:
    """Carry both sides of one cutoff along their mass points, or else along their lines."""
    if not points:
        return along_lines(sides, fits)
    return [along_points(s, [each for each in points if each.sign == s.sign]) for s in sides]


def tie_tolerance(window: Sides, points: Sequence[MassPoint]) -> float:
    """Return the distance within which two carried treatments are one value."""
    rounding = 1e-13 * max(float(np.abs(side.treatment).max()) for side in window)
    return max([rounding, *(point.tolerance for point in points)])

"""Values, lines and curves on which a side's rows may pile up, from a small probe of the rows."""

import math

import numpy as np
from numpy.polynomial.polynomial import polyval

from rdcont.arrays import FloatArray, IntArray
from rdcont.estimators.sides import Side
from rdcont.smoothing.least_squares import powers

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

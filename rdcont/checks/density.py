"""Do units sort around the cutoff?"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import bdtr

from rdcont import frequencies
from rdcont.arrays import FloatArray, IntArray, Pair
from rdcont.checks.base import Specification, TestedCheck
from rdcont.core.bandwidths import JUST_BEYOND, require_distinct
from rdcont.core.hypotheses import HypothesisTest, all_zero
from rdcont.core.inference import Inference
from rdcont.core.kernels import TRIANGULAR
from rdcont.core.least_squares import LeastSquares, powers, unit
from rdcont.core.linear import Linear, align
from rdcont.core.products import dot
from rdcont.core.quantiles import normal_density
from rdcont.core.rows import Side, Sides
from rdcont.core.units import Units
from rdcont.core.variances import NEAREST
from rdcont.data.build import with_incomplete_rows
from rdcont.data.sample import Sample, sides_of
from rdcont.errors import EstimationError, OptionError, plural
from rdcont.report.numbers import format_pvalue
from rdcont.report.table import Table
from rdcont.report.text import Advice, has_raw_part

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The figure shows this many bandwidths on each side, in this many bins.
PLOT_REACH = 2.5
PLOT_BINS = 20
CURVE_POINTS = 15
SIDES = ["left", "right", "difference"]
#: The fit's variance soars towards the window's far end, so the curve stops short of it.
CURVE_REACH = 0.75
#: A gap at the cutoff of this many mean steps between values arises once in 2,000 samples.
GAP_STEPS = 10

ORDER = 3
#: Normal-reference constants of the pilot bandwidths for the variance and for the bias.
VARIANCE_PILOT = 137.143
BIAS_PILOT = 4288581.8
#: A local quadratic's slope at a boundary has bias −3/7 · h² times the cubic coefficient.
SLOPE_BIAS = -3 / 7
#: Distinct values that a bandwidth holds on each side, and that the bias pilot holds.
MIN_DENSITY_VALUES = 23
MIN_PILOT_VALUES = 25


class SideDensity:
    """A local polynomial fit to the distribution function on one side."""

    def __init__(self, sides: Sides, side: Side, bandwidth: float, order: int) -> None:
        self.side = side = side.within(TRIANGULAR, bandwidth)
        self.bandwidth, self.order = bandwidth, order
        one_side = sides.map(*(side if s.sign == side.sign else s[:0] for s in sides))
        self._units = Units.of(replace(one_side, variance=NEAREST))  # it has no residuals to scale
        self._shares = None  # each cluster's share of the whole sample
        self._dependence = self._units.dependence
        if sides.total_clusters is not None:
            if sides.two_way:
                self._dependence = Units.of(sides).dependence
            weights = None if side.weights is None else sides.joined("weights")
            totals = np.bincount(sides.joined("clusters"), weights)
            self._shares = totals / totals.sum()
        mass = np.ones(len(side))
        if side.weights is not None:
            mass = side.weights * sides.nobs / sides.joined("weights").sum()
        # Everything here runs from left to right, which on the left side is inward.
        self._rising = slice(None, None, side.sign)
        x = side.sign * side.distance[self._rising]
        self._mass = mass[self._rising] / (sides.nobs - 1)
        self._first_tied = x.searchsorted(x, side="left")
        self._people = frequencies.among(side.counts, self._rising)
        self._cdf = np.cumsum(self._mass)[x.searchsorted(x, side="right") - 1]
        weights = side.kernel_weights(TRIANGULAR, bandwidth)[self._rising]
        self._fit = LeastSquares(powers(x / bandwidth, order), weights)

    @property
    def labels(self) -> np.ndarray:
        return self._units.labels if self._shares is None else np.arange(len(self._shares))

    def coefficient(self, power: int) -> float:
        return (
            float(dot(self._fit.row(unit(power, self.order + 1)), self._cdf))
            / self.bandwidth**power
        )

    def at(self, x: float, derivative: int = 0) -> Linear:
        """Return the fitted density, or its derivative, at a signed distance from the cutoff."""
        times, u = derivative + 1, x / self.bandwidth
        terms = [math.perm(k, times) * u ** max(k - times, 0) for k in range(self.order + 1)]
        row = self._fit.row(np.array(terms) / self.bandwidth**times)
        # A row raises F at every row beyond it. Tied rows share the first one's influence.
        others = row - frequencies.per_person(row, self._people)  # in the first one's own row
        beyond = (row.sum() - np.cumsum(row) + others)[self._first_tied]
        codes = self._units.codes(self.side)[self._rising].copy()
        influence = self._units.total(beyond[None], self._mass, codes)
        density = dot(row, self._cdf)
        if self._shares is not None:
            # Every row also lowers F by adding to n. That is slight for a row, but not for a
            # cluster, inside the window or not.
            inside = influence
            influence = -self._units.factor * density * self._shares[None]
            influence[:, self._units.labels] += inside
        return Linear(np.array([density]), influence, self._dependence)


def _bounded(sides: Sides, bandwidth: float, values: int) -> float:
    least = JUST_BEYOND * max(side.reach(values) for side in sides)
    return float(max(min(bandwidth, sides.extent), least))


def density_bandwidths(sides: Sides) -> Pair:
    """Return each side's bandwidth: the median of its own best, the difference's and the sum's."""
    if (values := min(side.distinct() for side in sides)) <= ORDER + 2:
        # No pilot can be fitted, so the window holds those few values, each with some weight.
        reach = max(side.reach(values) for side in sides) * (1 + 1 / values)
        return reach, reach
    running = sides.running()
    spread = frequencies.std(running, sides.counts)
    z = frequencies.mean(running, sides.counts) / spread
    rows = sides.nobs * normal_density(z)
    with np.errstate(divide="ignore"):  # no curvature calls for the widest bandwidth
        near = spread * (VARIANCE_PILOT / (rows * (z**2 - 1) ** 2)) ** (1 / 5)
        far = spread * (BIAS_PILOT / (rows * (z**4 - 6 * z**2 + 3) ** 2)) ** (1 / 9)
        near = _bounded(sides, near, MIN_DENSITY_VALUES)
        far = _bounded(sides, far, MIN_PILOT_VALUES)
        left, right = (SideDensity(sides, side, near, 2).at(0).std_err()[0] ** 2 for side in sides)
        low, high = (SLOPE_BIAS * SideDensity(sides, side, far, 4).coefficient(3) for side in sides)
        variances = np.array([left, right, left + right, left + right])
        best = (near * variances / (4 * np.array([low, high, high - low, high + low]) ** 2)) ** 0.2
    best = [_bounded(sides, bandwidth, MIN_DENSITY_VALUES) for bandwidth in best]
    return float(np.median([best[0], *best[2:]])), float(np.median(best[1:]))


def side_densities(sides: Sides, bandwidths: Pair) -> list[SideDensity]:
    """Return each side's fit, or none if a side has too few running values for a quadratic."""
    if (order := min(ORDER, *(side.distinct() - 1 for side in sides))) < 2:
        return []
    require_distinct(sides, TRIANGULAR, bandwidths, order)
    return [SideDensity(sides, side, h, order) for side, h in zip(sides, bandwidths, strict=True)]


def density_jump(fits: list[SideDensity], derivative: int = 0) -> Linear:
    """Return the density or its derivative just left and right of the cutoff, and the change."""
    limits = align([(fit.at(0, derivative), fit.labels) for fit in fits])
    return Linear.stack([limits, limits[1:] - limits[:1]])


def histogram(sides: Sides, reach: Pair, bins: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the left edges, right edges and densities of bins that do not straddle the cutoff."""
    total = sides.nobs if sides.left.weights is None else sides.joined("weights").sum()
    parts = []
    for side, extent in zip(sides, reach, strict=True):
        shown = side[: side.distance.searchsorted(extent, side="right")]
        shown = shown if len(shown) else side[:1]
        start, width = shown.distance[0], (np.ptp(shown.distance) or extent) / bins
        gaps = np.diff(np.unique(shown.distance))
        if len(gaps) and len(gaps) < shown.size / 2 and gaps.min() > width / 20:
            # On a lattice, every bin must hold as many of its points as the next.
            width = gaps.min() * max(round(width / gaps.min()), 1)
            start = shown.distance[0] - gaps.min() / 2
        edges = start + width * np.arange(
            max(int((shown.distance[-1] - start) / width + 0.51), 1) + 1
        )
        counts = np.histogram(shown.distance, edges, weights=shown.weights)[0]
        ends = np.sort(side.sign * np.array([edges[:-1], edges[1:]]), axis=0)
        parts.append([*ends, counts / (total * width)])
    low, high, density = np.concatenate(parts, axis=1)
    return low, high, density


#: As in rddensity, the first window holds this many rows on each side, and the rest are its
#: multiples.
FIRST_ROWS = 20
WINDOWS = 10
#: A value within this share of a step of a window's end is at that end.
ROUNDING = 0.01


def _draws(side: Side) -> Side:
    """Return those who were drawn. A cluster's rows at one value were drawn together."""
    if side.clusters is None:
        return side
    repeats = [
        pd.DataFrame({"distance": side.distance, "cluster": way}).duplicated().to_numpy()
        for way in side.clusterings()
    ]
    return replace(side, counts=None)[~max(repeats, key=np.count_nonzero)]


def _nearer(side: Side, distances: FloatArray) -> IntArray:
    rows = side.distance.searchsorted(distances)
    return rows if side.counts is None else np.append(0, side.counts.cumsum())[rows]


def _step(draws: list[FloatArray]) -> float:
    """Return the least gap between running values near the cutoff: their lattice's, if any."""
    left, right = (np.unique(each)[:FIRST_ROWS] for each in draws)
    return float(np.diff(np.concatenate([-left[::-1], right])).min())


def binomial_tests(sides: Sides) -> pd.DataFrame:
    """Return the rows on each side of ever wider windows, and the exact two-sided p-values.

    On a lattice, a window must hold as many of its points on each side. So it is a whole number of
    steps long, and the side that has the cutoff's own point goes without its far end.
    """
    drawn = [_draws(side) for side in sides]
    draws = [side.distance for side in drawn]
    step = _step(draws)
    slack = [step * (-ROUNDING if each[0] == 0 else ROUNDING) for each in draws]
    enough = [
        side.nth(min(FIRST_ROWS, side.size) - 1) - room
        for side, room in zip(drawn, slack, strict=True)
    ]
    windows = step * np.ceil(max(enough) / step) * np.arange(1, WINDOWS + 1)
    # A window that runs past one side's last row would find fewer rows there.
    reach = min(each[-1] for each in draws)
    windows = windows[windows <= reach] if windows[0] <= reach else np.array([reach])
    left, right = (_nearer(side, windows + room) for side, room in zip(drawn, slack, strict=True))
    pvalue = np.minimum(2 * bdtr(np.minimum(left, right), left + right, 0.5), 1)
    columns = {"nobs_left": left, "nobs_right": right, "pvalue": pvalue}
    return pd.DataFrame(columns, pd.Index(windows, name="window"))


@dataclass(frozen=True, eq=False, repr=False)
class DensityTest(TestedCheck):
    """The running variable's density on each side, and the test that it is continuous.

    ``plot()`` draws the histogram, with the fitted density on each side.

    Attributes
    ----------
    bandwidth : (left, right)
    binomial : DataFrame
        The rows on each side of ever wider windows, and the p-value of an even split. It counts
        a cluster's rows at one running value once, and ignores sampling weights.
    """

    bandwidth: Pair
    binomial: pd.DataFrame
    _histogram: pd.DataFrame
    _curves: pd.DataFrame
    _cutoff: Any
    _running: str

    def _shown(self) -> pd.DataFrame:
        return self.table[["estimate", "std_err", "pvalue", "bandwidth", "nobs_effective"]]

    def _lay_out(self, **options: Any) -> Table:
        # The two sides and their difference are read together, so they have the same decimals.
        least = self.table["std_err"].to_numpy().reshape(-1, 3).min(axis=1)
        return super()._lay_out(scales=least.repeat(3), **options)

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.cutoff import draw_density

        return draw_density(
            self._histogram, self._curves, cutoff=self._cutoff, xlabel=self._running, ax=ax
        )


def _curve(spec: Specification, fit: SideDensity) -> pd.DataFrame:
    """Return the fitted density where the rows lie, and not in any gap around the cutoff."""
    first, last = fit.side.distance[[0, -1]]
    reach = min(first + CURVE_REACH * (fit.bandwidth - first), last)
    grid = fit.side.sign * np.linspace(first, reach, CURVE_POINTS)
    values, std_err = np.array([(at.values[0], at.std_err()[0]) for at in map(fit.at, grid)]).T
    curve = Inference.separate(values, std_err).frame().rename(columns={"estimate": "density"})
    return curve.assign(x=spec.positions(grid), side=fit.side.name)


def choose_rows(spec: Specification, sample: Sample, all_rows: bool) -> Specification:
    """Bring back the rows that have a running value but were dropped, or say that they are out."""
    if sample.complete:
        return spec
    whole = with_incomplete_rows(sample)
    if whole is None:
        if all_rows:
            raise OptionError(
                "all_rows=True cannot tell which dropped rows belong to this group. Fit the group "
                "on its own, with subset=."
            )
        return spec.noting("The test leaves out any rows that the fit dropped for missing values.")
    dropped = f"{plural(whole.nobs - sample.nobs, 'row')} that the fit dropped"
    if not all_rows:
        note = f"The test leaves out {dropped} for missing values."
        advice = Advice("all_rows=True includes those rows.")
        return spec.noting(note, advice) if whole.nobs > sample.nobs else spec
    return replace(spec, sides=sides_of(replace(whole, treatment=None))).noting(
        f"The test includes {dropped}."
    )


def _rows(estimates: Linear, fits: list[SideDensity], names: list[str]) -> pd.DataFrame:
    table = Inference.of(estimates).frame(names)
    table.loc[names[:2], ["z", "pvalue"]] = np.nan
    rows = [fit.side.size for fit in fits]
    return table.assign(
        bandwidth=[*(fit.bandwidth for fit in fits), np.nan], nobs_effective=[*rows, sum(rows)]
    )


def _binomial_note(binomial: pd.DataFrame) -> str:
    left, right, pvalue = binomial.iloc[0]
    return (
        f"Within {binomial.index[0]:.4g} of the cutoff, the split between left and right is "
        f"{left:,.0f} to {right:,.0f}: the binomial test's p-value is {format_pvalue(pvalue, 3)}."
    )


def _by_counts(binomial: pd.DataFrame) -> pd.DataFrame:
    """Return the table of the binomial test's first window, in shares of the rows."""
    left, right, pvalue = binomial.iloc[0]
    share, counts = left / (left + right), [int(left), int(right), int(left + right)]
    error = np.sqrt(share * (1 - share) / (left + right)) * np.array([1, 1, 2])
    table = Inference.separate(np.array([share, 1 - share, 1 - 2 * share]), error).frame(SIDES)
    table.loc[SIDES[:2], "z"], table["pvalue"] = np.nan, [np.nan, np.nan, pvalue]
    return table.assign(bandwidth=[*[binomial.index[0]] * 2, np.nan], nobs_effective=counts)


def _by_polynomial(
    spec: Specification, fits: list[SideDensity]
) -> tuple[pd.DataFrame, HypothesisTest]:
    densities = density_jump(fits)
    if not densities.std_err()[2] > 0:
        raise EstimationError("The density's jump has no measurable error. Give a wider bandwidth.")
    table = _rows(densities, fits, SIDES)
    running = spec.names.label(spec.names.running)
    running = spec.names.running if has_raw_part(running) else running  # a hypothesis is plain text
    null = f"the density of '{running}' is continuous at the cutoff"
    test = HypothesisTest(null, float(table["z"].iloc[2]), float(table["pvalue"].iloc[2]))
    if spec.polynomial.derivative:
        # A kink design needs the density to be smooth (Card, Lee, Pei and Weber, 2015).
        slopes = density_jump(fits, derivative=1)
        names = ["slope, left", "slope, right", "slope, difference"]
        table = pd.concat([table, _rows(slopes, fits, names)])
        changes = Inference.of(Linear.stack([densities[2:], slopes[2:]]), spec.seed)
        test = all_zero(changes, f"the density of '{running}' has no jump and no kink")
    return table, test


def density_test(spec: Specification, bandwidth: Pair | None) -> DensityTest:
    sides, binomial = spec.sides, binomial_tests(spec.sides)
    bandwidth = bandwidth or density_bandwidths(sides)
    if fits := side_densities(sides, bandwidth):
        table, test = _by_polynomial(spec, fits)
        shape = (
            "cubic" if fits[0].order == ORDER else "quadratic, since a side has only three values"
        )
        notes = [f"The test is that of Cattaneo, Jansson and Ma (2020), by a local {shape}."]
    else:
        table, null = _by_counts(binomial), "rows near the cutoff split evenly between the sides"
        test = HypothesisTest(null, *table.loc["difference", ["z", "pvalue"]])
        notes = ["A side has under three values, so the test is binomial. A slope can fail it too."]
    notes.append(_binomial_note(binomial))
    left, right = (side.distance[0] for side in sides)
    steps = [np.ptp(fit.side.distance) / (fit.side.distinct() - 1) for fit in fits]
    if left + right > GAP_STEPS * max(steps, default=np.inf):
        notes.append(
            f"No row lies from {left:.4g} below the cutoff to {right:.4g} above it. The estimates "
            "carry each side's curve across that gap, and the figure does not."
        )
    if any(2 * fit.side.distinct() < fit.side.size for fit in fits):
        notes.append("Running values repeat, so heaping or rounding can also make the test reject.")
    low, high, heights = histogram(sides, (PLOT_REACH * max(bandwidth),) * 2, PLOT_BINS)
    return DensityTest(
        "Density of the running variable",
        table,
        (*notes, *spec.notes),
        test,
        bandwidth,
        binomial,
        pd.DataFrame(
            {"left": spec.positions(low), "right": spec.positions(high), "density": heights}
        ),
        pd.concat([_curve(spec, fit) for fit in fits] or [pd.DataFrame({"side": []})]),
        spec.cutoff,
        spec.names.label(spec.names.running),
    )

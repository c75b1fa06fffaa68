"""How far an outcome's distribution moves across a window.

A local polynomial follows the outcome's mean. But where the distribution moves by several times its
own width, 1(Y ≤ y) is a steep S-curve, which no such polynomial follows. The bias of a corrected
estimate then grows as the cube of the movement, while its error falls as the root of the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtri

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.least_squares import LeastSquares, SingularFitError
from rdcont.core.quantiles import effective_size
from rdcont.core.rows import Side
from rdcont.tuning import (
    DRIFT_ROWS,
    DRIFT_Z,
    NARROWING,
    ROWS_PER_TREND_TERM,
    SLIGHT_DRIFT,
    TIED_FACTOR,
    TIED_ROWS,
    TIED_SHARE,
    TOLERATED_DRIFT,
    TREND_GAIN,
)

#: The distribution is followed at these quantiles, over this many slices of the window.
LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
SLICES = 4
SLICE_ROWS = 5


@dataclass(frozen=True, eq=False)
class Cell:
    """A sample of the rows that share one trend."""

    offsets: FloatArray  # from the point of interest: regressors by rows
    outcome: FloatArray
    weights: FloatArray
    clusters: IntArray | None
    stride: float  # rows of the window for each row here
    share: float = 1.0  # of the rows behind the estimate

    @classmethod
    def of(cls, side: Side) -> Cell:
        """Sample a side's rows evenly. The offset is the signed running variable."""
        rows = sampled(side)
        weights = rows.sampling_weights()
        stride = side.size / max(len(rows), 1)
        return cls(rows.sign * rows.distance[None], rows.outcome, weights, rows.clusters, stride)

    def __len__(self) -> int:
        return len(self.outcome)

    def __getitem__(self, rows: np.ndarray) -> Cell:
        clusters = None if self.clusters is None else self.clusters[rows]
        outcome = self.outcome[rows]
        share = self.share * len(outcome) / max(len(self), 1)
        return Cell(
            self.offsets[:, rows], outcome, self.weights[rows], clusters, self.stride, share
        )

    def joined(self, other: Cell) -> Cell:
        rows = len(self) + len(other)
        return replace(
            self,
            offsets=np.hstack([self.offsets, other.offsets]),
            outcome=np.append(self.outcome, other.outcome),
            weights=np.append(self.weights, other.weights),
            clusters=None if self.clusters is None else np.append(self.clusters, other.clusters),  # type: ignore[arg-type]
            stride=(self.stride * len(self) + other.stride * len(other)) / max(rows, 1),
            share=(self.share + other.share) / 2,
        )


def sampled(side: Side) -> Side:
    return side.every(1 + side.size // DRIFT_ROWS)


def _independent_rows(below: FloatArray, weights: FloatArray, clusters: IntArray | None) -> float:
    """Return the number of independent rows that would estimate a share as well."""
    size = effective_size(weights)
    if clusters is None:
        return size
    errors = weights * (below - np.average(below, weights=weights))
    together = np.square(np.bincount(clusters, errors)).sum()
    alone = np.square(errors).sum()
    return size * alone / together if together > alone else size


def _movement(cell: Cell, offset: FloatArray, below: FloatArray) -> float:
    """Return the movement from the point of interest to the window's edge along one offset.

    It is in probits, which are standard deviations for a normal outcome.
    """
    shares, sizes, centres = [], [], []
    for rows in np.array_split(np.argsort(offset, kind="stable"), SLICES):
        weights, marks = cell.weights[rows], below[:, rows]
        shares.append(marks @ weights / weights.sum())
        clusters = None if cell.clusters is None else cell.clusters[rows]
        sizes.append(_independent_rows(marks.sum(axis=0), weights, clusters))
        centres.append(offset[rows].mean())
    # Wilson's limits, which stay inside (0, 1) when a slice lies wholly to one side.
    share, prior = np.array(shares), DRIFT_Z**2 / np.array(sizes)[:, None]
    margin = np.sqrt(prior * np.maximum(share * (1 - share), 0) + prior**2 / 4)
    lowest = ((share + prior / 2 + margin) / (1 + prior)).min(axis=0)
    highest = ((share + prior / 2 - margin) / (1 + prior)).max(axis=0)
    apart = highest > lowest
    if not (apart.any() and centres[-1] > centres[0]):
        return 0.0
    probits = (ndtri(highest[apart]) - ndtri(lowest[apart])).max()
    return float(probits * np.abs(offset).max() / (centres[-1] - centres[0]))


def drift(cell: Cell, outcome: FloatArray) -> float:
    """Return how far `outcome` moves across a cell, as a multiple of what does no harm."""
    if len(cell) < SLICES * SLICE_ROWS:
        return 0.0
    cuts = np.sort(outcome)[(LEVELS * len(cell)).astype(int)]
    below = 1.0 * (outcome <= cuts[:, None])
    movement = max(_movement(cell, offset, below) for offset in cell.offsets)
    # A cell's bias counts by its share, and is set against the error from all the rows.
    rows = effective_size(cell.weights) * cell.stride
    return movement * (rows * cell.share) ** (1 / 6) / TOLERATED_DRIFT


#: Rank regression stops once a step moves the fit by this share of the residuals' scale.
CONVERGED = 0.01
MAX_STEPS = 30


def _terms(offsets: FloatArray, degree: int) -> Iterator[FloatArray]:
    """Yield the polynomial's terms, lowest first, without a constant."""
    for power in range(1, degree + 1):
        for first, *others in combinations_with_replacement(offsets, power):
            for other in others:
                first = first * other
            yield first


def _rank_regression(terms: FloatArray, outcome: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the slopes that leave the residuals' ranks uncorrelated with the terms.

    This is Jaeckel's (1972) estimator. Unlike least squares it bears long tails, and unlike the
    median it bears an outcome with several modes.
    """
    fit = LeastSquares(np.vstack([np.ones(len(outcome)), terms]), weights)
    slopes, ranks = np.zeros(len(terms)), np.empty(len(outcome))
    levels = np.linspace(0, 1, 2 + int(len(outcome) ** 0.4))
    for _ in range(MAX_STEPS):
        residuals = outcome - slopes @ terms
        order = np.argsort(residuals)
        rising = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        ranks[order] = rising
        gaps = np.diff(np.interp(levels, rising, residuals[order]))
        if not gaps.all():
            break
        # Newton's step: a shift moves the average rank by the average density.
        step = fit.coefficients(ranks[None])[0, 1:]
        slopes += step / np.mean(levels[1] / gaps)
        if np.std(step @ terms) < CONVERGED:
            break
    return slopes


@dataclass(frozen=True, eq=False)
class Trend:
    """A polynomial in the offsets that is subtracted from the outcome, or from its logarithm."""

    degree: int
    proportional: bool
    slopes: FloatArray  # may stop short of the degree, in a cell with few rows
    units: FloatArray  # of each offset, as a column, so that no power overflows
    floor: float = -np.inf

    @classmethod
    def fit(cls, cell: Cell, degree: int, proportional: bool, floor: float) -> Trend:
        if proportional:
            cell = cell[cell.outcome > 0]
        reach = np.abs(cell.offsets).max(axis=1, keepdims=True, initial=0)
        units = np.where(reach > 0, reach, 1.0)
        terms = np.array(
            list(_terms(cell.offsets / units, degree))[: len(cell) // ROWS_PER_TREND_TERM]
        )
        outcome = np.log(cell.outcome) if proportional else cell.outcome
        try:
            slopes = _rank_regression(terms, outcome, cell.weights) if len(terms) else np.empty(0)
        except SingularFitError:
            slopes = np.empty(0)
        return cls(degree, proportional, slopes, units, floor)

    def slope(self, offset: int, values: FloatArray) -> FloatArray:
        """Return how fast these values move with one offset, at the point of interest."""
        slope = self.slopes[offset] / self.units[offset, 0] if offset < len(self.slopes) else 0.0
        return slope * (values if self.proportional else np.ones(len(values)))

    def remove(self, offsets: FloatArray, outcome: FloatArray) -> FloatArray:
        shift = np.zeros(len(outcome))
        for slope, term in zip(
            self.slopes, _terms(offsets / self.units, self.degree), strict=False
        ):
            shift -= slope * term
        if self.proportional:
            return outcome * np.exp(shift, out=shift)
        shift += outcome
        return np.maximum(shift, self.floor, out=shift)


def mass_points(outcome: FloatArray) -> FloatArray:
    """Return the values that so many rows share that a trend must not smear them."""
    values, counts = np.unique(outcome, return_counts=True)
    if len(values) == len(outcome):
        return values[:0]
    typical = np.median(np.repeat(counts, counts))
    return values[counts >= max(TIED_ROWS, min(TIED_SHARE * len(outcome), TIED_FACTOR * typical))]


def _suits_logs(cells: list[Cell]) -> bool:
    """Whether the outcome is clearly tighter in logs, by Box and Cox's (1964) criterion."""
    in_logs = in_levels = 0.0
    for values in (cell.outcome[cell.outcome > 0] for cell in cells):
        if len(values):
            logs = np.log(values)
            in_logs += len(values) * logs.std() * np.exp(logs.mean())
            in_levels += len(values) * values.std()
    return in_logs < TREND_GAIN * in_levels


@dataclass(frozen=True, eq=False)
class Flattening:
    """What makes an outcome's distribution nearly the same across a window."""

    trends: tuple[Trend, ...] = ()  # by cell; empty if none is taken out
    #: The same kind of trend, of a degree that the uncorrected weights cancel.
    conventional_trends: tuple[Trend, ...] = ()
    drift: float = 0.0  # what is left; above 1 it starts to bias the estimates
    tied: bool = False  # whether mass points limited the choice of a trend
    narrowing: float = 1.0  # the share of the window that is kept

    def of(self, corrected: bool) -> tuple[Trend, ...]:
        return self.trends if corrected else self.conventional_trends


#: No trend is taken out, and the window is kept.
UNCHANGED = Flattening()


def _flatten(cells: list[Cell], order: int, corrected: bool, narrowing: float) -> Flattening:
    """Take out the simplest trend that is enough, or else the one that leaves the least drift."""
    least = max(drift(cell, cell.outcome) for cell in cells)
    if least <= SLIGHT_DRIFT:
        return Flattening(drift=least, narrowing=narrowing)
    tied = np.concatenate([mass_points(cell.outcome) for cell in cells])
    floor = -np.inf if any((cell.outcome < 0).any() for cell in cells) else 0.0
    # Subtracting would smear any mass point. Dividing leaves zeros where they are.
    kinds = [] if len(tied) else [False]
    if floor == 0 and not tied.any():
        kinds.append(True)
    if len(kinds) > 1 and _suits_logs(cells):
        kinds.reverse()
    best: tuple[Trend, ...] = ()
    for proportional, degree in ((k, d + 1) for k in kinds for d in range(order + corrected)):
        trends = tuple(Trend.fit(cell, degree, proportional, floor) for cell in cells)
        left = max(
            drift(cell, trend.remove(cell.offsets, cell.outcome))
            for cell, trend in zip(cells, trends, strict=True)
        )
        if left < TREND_GAIN * least:
            best, least = trends, left
        if least <= SLIGHT_DRIFT:
            break
    conventional = best
    if best and best[0].degree > order:
        conventional = tuple(Trend.fit(cell, order, best[0].proportional, floor) for cell in cells)
    return Flattening(best, conventional, least, bool(len(tied)), narrowing)


def flatten(
    cells_within: Callable[[float], list[Cell]], order: int, corrected: bool, narrowest: float
) -> Flattening:
    """Take out a trend and, as far as that is not enough, narrow the window.

    Parameters
    ----------
    cells_within
        Gives the cells inside a share of the window.
    order
        Of the local polynomial. The corrected weights cancel one degree more.
    narrowest
        The least share of the window to keep.
    """
    found = _flatten(cells_within(1.0), order, corrected, 1.0)
    while found.drift > 1 and found.narrowing > narrowest:
        narrowing = max(found.narrowing * float(np.clip(1 / found.drift, *NARROWING)), narrowest)
        found = _flatten(cells_within(narrowing), order, corrected, narrowing)
    return found

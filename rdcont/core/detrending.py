"""Taking the running variable's trend out of a binary treatment's outcome, or a covariate."""

from __future__ import annotations

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.bandwidths import Bandwidths, times, usable
from rdcont.core.jump import Polynomial
from rdcont.core.rows import Sides
from rdcont.core.trends import Cell, Flattening, Trend, flatten, sampled
from rdcont.tuning import MIN_NARROWED_ROWS, SPARE_NARROWED_VALUES


def _cells(window: Sides, kink: bool) -> list[Cell]:
    """Return the untreated and the treated cell of the left side, and then of the right.

    At a kink each spans both sides, because two slopes would themselves make a kink.
    """
    left, right = (
        [whole[treatment == arm] for arm in (0, 1)]
        for whole, treatment in ((Cell.of(side), sampled(side).treatment) for side in window)
    )
    return [a.joined(b) for a, b in zip(left, right, strict=True)] if kink else left + right


def narrowest_share(sides: Sides, order: int, bandwidths: Bandwidths) -> float:
    """Return the least share of these bandwidths that still carries a fit."""
    least = usable(sides, 0.0, order + SPARE_NARROWED_VALUES, MIN_NARROWED_ROWS)
    return min(least / min(*bandwidths.main, *bandwidths.bias), 1.0)


def choose_flattening(
    sides: Sides, polynomial: Polynomial, window: Pair, corrected: bool, narrowest: float
) -> Flattening:
    def cells_within(share: float) -> list[Cell]:
        return _cells(
            sides.within(polynomial.kernel, times(window, share)), polynomial.derivative > 0
        )

    return flatten(cells_within, polynomial.order, corrected, narrowest)


def detrended(window: Sides, trends: tuple[Trend, ...]) -> FloatArray:
    """Return the outcome of the left rows and then the right, less each row's trend."""
    outcome = window.joined("outcome")
    if not trends:
        return outcome
    parts = np.split(outcome, [len(window.left)])
    for side, part, pair in zip(window, parts, (trends[:2], trends[-2:]), strict=True):
        for arm, trend in zip((0, 1), pair, strict=True):
            rows = np.flatnonzero(side.treatment == arm)
            part[rows] = trend.remove(side.sign * side.distance.take(rows)[None], part.take(rows))
    return outcome


def flattened_covariate(
    window: Sides,
    values: FloatArray,
    polynomial: Polynomial,
    bandwidths: Bandwidths,
    corrected: bool,
) -> FloatArray:
    """Return a covariate less its trend on each side, and NaN beyond any narrowed window."""
    sides = window.with_values("outcome", values)

    def near(share: float) -> Sides:
        return sides.within(polynomial.kernel, times(bandwidths.widest, share))

    def cells_within(share: float) -> list[Cell]:
        left, right = (cell[np.isfinite(cell.outcome)] for cell in map(Cell.of, near(share)))
        return [left.joined(right)] if polynomial.derivative else [left, right]

    narrowest = narrowest_share(window, polynomial.order, bandwidths)
    found = flatten(cells_within, polynomial.order, corrected, narrowest)
    if not found.trends and found.narrowing == 1:
        return values
    flat = np.full(len(values), np.nan)
    for side, start, end in zip(near(found.narrowing), (0, len(window.left)), (0, -1), strict=True):
        flat[start : start + len(side)] = (
            found.trends[end].remove(side.sign * side.distance[None], side.outcome)
            if found.trends
            else side.outcome
        )
    return values if np.isnan(flat).all() else flat

"""The treatment's range cut into steps, and the share of the first stage that each step holds.

With T clipped to a step [a, b], the jump in its mean is ∫ ΔP(T > t) dt over the step: the units
that the rule carries across it, times its length. That needs no quantile and no density, so it
serves mass points, gaps and tails alike. The steps' jumps add up to the usual fuzzy first stage.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from rdcont.arrays import FloatArray, Pair
from rdcont.designs.continuous.controls import predicted_treatment, remove_imbalance
from rdcont.designs.continuous.layout import Layout
from rdcont.designs.continuous.means import MeanJumps, cubic_bias, local_line
from rdcont.designs.continuous.pooling.blocks import Edge
from rdcont.designs.continuous.pooling.carrying import carried, tie_tolerance
from rdcont.designs.continuous.tuning import MISFIT_TEST_SIZE, STEP_RANKS
from rdcont.estimators.sides import Sides
from rdcont.inference.estimates import Estimates
from rdcont.smoothing.least_squares import CorrectedFit

ESTIMATORS = (local_line, cubic_bias)
#: A treatment that the running variable fixes has no noise, only this relative rounding.
ROUNDING_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Steps:
    """Step k runs from knot k to knot k + 1. The first and last knots are the extremes."""

    codes: tuple[int, ...]  # of the cutoffs
    knots: FloatArray  # values of the treatment, by cutoff
    tolerance: float  # a row this near a knot is on it
    below: FloatArray  # the share of units under each knot, inside the bandwidth
    through: FloatArray  # the same, with the units on the knot
    ranks: FloatArray  # those two shares at the cutoff itself: below, then through
    lengths: FloatArray
    jumps: FloatArray
    covariance: FloatArray
    #: The largest χ² for a cubic term in x, over the steps, beyond chance.
    misfit: float

    def __len__(self) -> int:
        return len(self.jumps)

    @cached_property
    def z(self) -> FloatArray:
        """The z of the jump from each knot (by row) to each later knot (by column)."""
        totals, covariance = np.append(0, self.jumps.cumsum()), np.zeros((len(self) + 1,) * 2)
        covariance[1:, 1:] = self.covariance.cumsum(axis=0).cumsum(axis=1)
        variances = covariance.diagonal() + covariance.diagonal()[:, None] - 2 * covariance
        least = max(1e-12 * covariance.diagonal().max(), (ROUNDING_SHARE * self.lengths.sum()) ** 2)
        return (totals - totals[:, None]) / np.sqrt(np.maximum(variances, least))

    def edge(self, knot: int, above: bool) -> Edge:
        """Return the edge just above a knot, or just below it."""
        if (knot, above) in ((0, False), (len(self), True)):
            return Edge(float(above))
        values = self.knots[:, knot] + (self.tolerance if above else -self.tolerance)
        rank = self.ranks[int(above), knot]
        return Edge(float(rank), values=dict(zip(self.codes, values.tolist(), strict=True)))


def _knots(
    pair: list[FloatArray], fits: list[CorrectedFit], ranks: FloatArray, tolerance: float
) -> FloatArray:
    """Return one cutoff's knots, the shares below and through them, and those at the cutoff."""
    values = np.concatenate(pair)
    order = np.argsort(values)
    values = values[order]
    weights = [[fit.main.weights / fit.main.weights.sum(), fit.conventional] for fit in fits]
    shares = np.zeros((2, 1 + len(values)))
    np.cumsum(np.hstack(weights)[:, order] / 2, axis=1, out=shares[:, 1:])
    # The margin keeps rounding from choosing between two rows, where weights are equal.
    knots = np.append(values[shares[0, 1:].searchsorted(ranks[:-1] - 1e-9)], values[-1])
    below = shares[:, values.searchsorted(knots - tolerance)]
    through = shares[:, values.searchsorted(knots + tolerance, side="right")]
    return np.array([knots, below[0], through[0], below[1], through[1]])


def _rising(limits: FloatArray, window: FloatArray) -> FloatArray:
    """Make the shares at the cutoff rise from 0 to 1. Local lines can make them fall by chance."""
    rises = np.maximum(np.diff(limits.T.ravel()), np.diff(window.T.ravel()) / 4).cumsum()
    return np.append(0, rises / rises[-1]).reshape(-1, 2).T


def _misfit(biases: Estimates, lengths: FloatArray) -> float:
    if not len(lengths):
        return 0.0
    z = biases.values / np.maximum(biases.std_err(), ROUNDING_SHARE * lengths.sum())
    return max(float(np.max(z**2) - ndtri(MISFIT_TEST_SIZE / 2 / len(z)) ** 2), 0)


def measure_steps(sides: Sides, layout: Layout, declared: Sequence[Pair]) -> Steps:
    """Cut each cutoff's treatments at the same ranks, and estimate the jump over each step."""
    means, pooling = MeanJumps(sides, layout), layout.pooling
    ranks = np.union1d(STEP_RANKS, declared) if declared else STEP_RANKS
    treatments = [
        carried(list(rows.sides), fits, pooling.at(rows.code))
        for rows, fits in zip(means.cutoffs, means.fits, strict=True)
    ]
    tolerance = tie_tolerance(means.window, pooling.points)
    found = np.array(
        [
            _knots(pair, fits, ranks, tolerance)
            for pair, fits in zip(treatments, means.fits, strict=True)
        ]
    )
    found = found[..., np.append(True, (np.diff(found[:, 0]) > tolerance).any(axis=0))]
    knots, shares = found[:, 0], np.array([rows.share for rows in means.cutoffs])

    def clipped(treatment: FloatArray, knots: FloatArray) -> FloatArray:
        heights = np.subtract(treatment, knots[:-1, None])
        return np.minimum(np.maximum(heights, 0, out=heights), np.diff(knots)[:, None], out=heights)

    by_cutoff = zip(treatments, knots, strict=True)
    jumps = means.of(([clipped(t, own) for t in pair] for pair, own in by_cutoff), ESTIMATORS)[0]
    predicted = predicted_treatment(means.window, layout.cutoff_codes, means.window)
    if predicted is not None:
        by_rows = (rows.take(predicted) for rows in means.cutoffs)
        remove_imbalance(jumps, means.of(by_rows, ESTIMATORS)[0])
    both, size = jumps.estimates(corrected=False), knots.shape[1] - 1
    estimates, lengths = both[:size], shares @ np.diff(knots)
    window, limits = (shares @ found[:, 1:].swapaxes(0, 1)).reshape(2, 2, -1)
    return Steps(
        layout.cutoff_codes,
        knots,
        tolerance,
        window[0],
        window[1],
        _rising(limits, window),
        lengths,
        estimates.values,
        estimates.covariance() if len(estimates.values) else np.empty((0, 0)),
        _misfit(both[size:], lengths),
    )

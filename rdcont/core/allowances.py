"""What a sandwich cannot see: noise that neighbours share, and the bias that few values leave.

Both are measured once, on the mean's fit. Every estimate of the design takes them in proportion.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import factorial
from typing import Any

import numpy as np
from scipy.special import chdtri

from rdcont.arrays import FloatArray, IntArray, renumber
from rdcont.core.bandwidths import as_pair
from rdcont.core.dependence import counted_twice
from rdcont.core.honest import margin
from rdcont.core.inference import (
    DOUBTS,
    NO_ALLOWANCE,
    NO_VARIATION,
    Allowance,
    Widening,
    critical_value,
)
from rdcont.core.jump import Jump, SideCurve, without_any_controls
from rdcont.core.kernels import UNIFORM
from rdcont.core.least_squares import orthonormal, powers
from rdcont.core.linear import ROUNDING
from rdcont.core.local_fit import LocalFit
from rdcont.core.products import dot
from rdcont.core.rows import Side, Sides
from rdcont.core.variances import ROBUST
from rdcont.frequencies import rows_of, squares, summed, tally

#: Slow waves measure noise that persists. More of them also catch a season, or towns. On a side.
WAVES, SLOW_WAVES = 20, 4
#: The size of the test that they hold more than chance.
WAVE_TEST_SIZE = 0.05
#: Each side's rows are summed into this many cells, which is six to the fastest wave's crest.
CELLS = 64
#: A wave needs this many rows.
ROWS_PER_WAVE = 3
#: With no more running values than this on a side, a window cannot narrow smoothly as bias appears.
FEW_VALUES = 10


@dataclass(frozen=True, eq=False)
class Waves:
    """Rows in cells, and functions that vary slowly from cell to cell."""

    cells: IntArray  # by row, with no gaps
    waves: FloatArray  # slowest first, by cells; without those that the trend nearly is
    trend: FloatArray  # the local polynomial's terms, by cells

    @classmethod
    def along(cls, side: Side, order: int, fastest: bool = False) -> Waves:
        """Return the slowest cosines along a side, or its `fastest`. Tied rows share a cell."""
        size, distance = side.size, side.distance
        # Each cell ends with the last of the rows that share its last running value.
        last = distance[rows_of((np.arange(1, CELLS + 1) * size - 1) // CELLS, side.counts)]
        ends = np.append(0, distance.searchsorted(last, side="right"))
        cells = np.arange(np.count_nonzero(rows := ends[1:] - ends[:-1])).repeat(rows[rows > 0])
        x = np.bincount(cells, summed(distance, side.counts)) / tally(cells, side.counts)
        x = 2 * (x - x[0]) / ((x[-1] - x[0]) or 1) - 1
        speeds = np.arange(order + 1, len(x))
        speeds = speeds[SLOW_WAVES:][-WAVES:] if fastest else speeds[:WAVES]
        places = (np.arange(len(x)) + 0.5) * (np.pi / len(x))
        return cls(cells, np.cos(speeds[:, None] * places), powers(x, order))

    def powers(self, rows: Side | Sides, residuals: FloatArray, scales: Any = 1.0) -> FloatArray:
        """Return the residuals' squared part in each wave, and what the sandwich expects of it.

        Each is variables by waves, and is of the size of the variance of the rows' mean. `scales`
        undo the fit's shrinking of the residuals.
        """
        weights = rows.sampling_weights()
        masses = np.bincount(self.cells, weights)
        residuals = residuals * (weights / masses.sum())
        terms = np.concatenate([self.trend, self.waves[: rows.size // ROWS_PER_WAVE]])
        basis, own = orthonormal((terms * (masses / masses.sum())) @ terms.T)
        directions = basis[len(self.trend) :][own[len(self.trend) :] > 0.5] @ terms
        seen = [(directions @ np.bincount(self.cells, each)) ** 2 for each in residuals]
        return np.array([seen, [self._expected(rows, e * scales, directions) for e in residuals]])

    def _expected(
        self, rows: Side | Sides, residuals: FloatArray, directions: FloatArray
    ) -> FloatArray:
        """Return the sandwich's variance of the residuals' part in each direction."""
        if not (ways := rows.clusterings()):
            return directions**2 @ np.bincount(self.cells, squares(residuals, rows.counts))
        from scipy.sparse import csr_array

        def by(clusters: IntArray) -> FloatArray:
            sums = csr_array((residuals, (renumber(clusters), self.cells))) @ directions.T
            return np.einsum("gj,gj->j", sums, sums)

        if len(ways) == 1:
            return by(ways[0])
        assert rows.clusters is not None
        first, second = map(by, ways)
        return first + second - counted_twice(first, second, by(rows.clusters))


def excess(powers: FloatArray) -> FloatArray:
    """Return how many times the expected some `Waves.powers` hold, and its degrees of freedom."""
    seen, expected = powers.sum(axis=-1)
    expected = np.where(expected > 0, expected, np.inf)
    spread = ((powers[1] / expected[:, None]) ** 2).sum(axis=-1)
    return np.array([seen / expected, 1 / np.where(spread > 0, spread, np.inf)])


def beyond_chance(ratio: float, degrees: float) -> bool:
    """Tell whether an `excess` is significant."""
    return bool(degrees > 0 and ratio * degrees > chdtri(degrees, WAVE_TEST_SIZE))


def shared_noise(every: FloatArray, slow: FloatArray) -> list[Widening]:
    """Return each variable's widening, given the `excess` of all the waves and of the slowest.

    If the waves hold more than chance, the variance is scaled by that excess, and has its degrees
    of freedom. The slowest alone decide if they give a longer interval.
    """
    found = []
    for pairs in zip(every.T.tolist(), slow.T.tolist(), strict=True):
        ratio, degrees = 1.0, np.inf
        if beyond_chance(*pairs[0]):
            ratio, degrees = max(
                (pair for pair in pairs if pair[1]),
                key=lambda pair: pair[0] * critical_value(0.025, pair[1]) ** 2,
            )
        found.append(Widening(max(ratio, 1) ** 0.5, degrees))
    return found


def apart(fit: LocalFit, variables: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the residuals of Y and of any T, the matrix that mixed them, and their jumps' errors.

    Y becomes Y − βT, whose jump is uncorrelated with that of T.
    """
    residuals = fit.residuals(variables - variables[:, :1])
    residuals *= np.abs(residuals).max(axis=1, keepdims=True) > ROUNDING * np.ptp(
        variables, axis=1, keepdims=True
    )
    covariance = fit.units.dependence.covariance(fit.total(residuals, fit.error_weights(True)))
    mixing = np.eye(len(variables))
    if len(variables) > 1 and covariance[1, 1] > 0:
        mixing[0, 1] = -covariance[0, 1] / covariance[1, 1]
    variances = (mixing @ covariance @ mixing.T).diagonal()
    varying = variances > NO_VARIATION * covariance.diagonal()
    return (mixing * varying[:, None]) @ residuals, mixing, np.sqrt(np.abs(variances) * varying)


def _wider(jump: Jump, sides: Sides) -> Sides | None:
    """Return the rows of twice the window's running values, if those are few; without controls."""
    window = jump.window
    if not any(e.reach(FEW_VALUES) == e.distance[-1] and e.size > 2 * FEW_VALUES for e in window):
        return None
    reach = as_pair(side.reach(2 * e.distinct()) for side, e in zip(sides, window, strict=True))
    return without_any_controls(sides.within(UNIFORM, reach), jump.polynomial.order + 3)


def _further_terms(jump: Jump, wide: Sides, mixing: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Fit two more powers of x. Return the bias that they leave in each jump, and the residuals.

    A window that has narrowed to its last values has met a bend, which the farthest values can
    hide. Its bound is therefore also found without two of them.
    """
    order, weights = jump.polynomial.order + 1, jump.raw_weights(corrected=True)
    biases, residuals = np.zeros((len(mixing), DOUBTS)), []
    for at, (side, near, rows) in enumerate(zip(wide, jump.window, jump.halves, strict=True)):
        variables = mixing @ np.array([side.outcome, side.treatment][: len(mixing)])
        variables -= variables[:, :1]
        reaches = {side.distance[-1]}
        if (values := near.distinct()) < order + 4:
            reaches.add(side.reach(max(2 * values - 2, order + 4)))
        for each in (side.within(UNIFORM, reach) for reach in sorted(reaches)):
            fit = SideCurve(each, min(order + 2, each.distinct() - 1))
            curves = map(fit.through, variables[:, : len(each)])
            found = np.array([_worst_bias(weights[rows], near, e, order + 1) for e in curves])
            biases[:, at] = np.where(np.abs(found) > np.abs(biases[:, at]), found, biases[:, at])
        residuals.append(fit.residuals(variables))
    return biases, np.hstack(residuals)


def _worst_bias(weights: FloatArray, side: Side, curve: Any, power: int) -> float:
    """Return the weights' bias if a derivative were everywhere a curve's largest in the window."""
    ends = curve.deriv(power)(np.array([0, side.distance[-1]]))
    return float(
        ends[np.abs(ends).argmax()] * dot(weights, side.distance**power) / factorial(power)
    )


def _as_errors(biases: FloatArray) -> FloatArray:
    """Rescale each row of biases, in standard errors, to count as further errors.

    The 95% interval is then the one that allows for their sum (Armstrong and Kolesár, 2020).
    """
    ratios = margin(np.ones(len(biases)), np.abs(biases).sum(axis=1), 0.05) / critical_value(0.025)
    sizes = np.linalg.norm(biases, axis=1)
    return biases * (np.sqrt(np.maximum(ratios**2 - 1, 0)) / np.where(sizes > 0, sizes, 1))[:, None]


def _along(
    window: Sides, order: int, residuals: FloatArray, scales: Any = 1.0
) -> tuple[list[Widening], IntArray]:
    """Return the `shared_noise` along the running variable, and each row's cell."""
    waves, cut = [Waves.along(side, order) for side in window], len(window.left)
    scales, halves = np.broadcast_to(scales, len(window)), (slice(cut), slice(cut, None))
    every = [
        own.powers(side, residuals[:, rows], scales[rows])
        for own, side, rows in zip(waves, window, halves, strict=True)
    ]
    slow = [each[..., :SLOW_WAVES] for each in every]
    found = shared_noise(*(excess(np.concatenate(each, axis=-1)) for each in (every, slow)))
    return found, np.append(waves[0].cells, CELLS + waves[1].cells)


def allowance_for(jump: Jump, sides: Sides | None = None, fit: LocalFit | None = None) -> Allowance:
    """Return the allowance of a mean's fit. A published procedure has none.

    `sides` are all the rows, if `jump` was given only its window. `fit` is a richer one, whose
    residuals are the noise.
    """
    window, order, fit = jump.window, jump.polynomial.order + 1, fit or jump
    measures_noise = window.variance == ROBUST  # errors that the user names are used as given
    wide = None if window.variance.normal else _wider(jump, sides or jump.sides)
    if not measures_noise and wide is None:
        return NO_ALLOWANCE
    variables = np.array([jump.outcome] if window.sharp else [jump.outcome, jump.treatment])
    residuals, mixing, std_err = apart(fit, variables)
    std_err, doubts = np.where(std_err > 0, std_err, np.inf), np.zeros((len(variables), DOUBTS))
    found = [Widening()] * len(variables)
    if wide is not None:  # what the further terms explain is bias, and must not count as noise too
        biases, residuals = _further_terms(jump, wide, mixing)
        doubts = _as_errors(biases / std_err[:, None])
        if measures_noise:
            found = _along(wide, order + 2, residuals * np.isfinite(std_err)[:, None])[0]
    else:
        found, cells = _along(window, order, residuals, np.ravel(fit.scales()))
        # Such noise need not be even: a heap next to the cutoff can carry most of the error.
        for at, each in enumerate(found):
            if np.isfinite(each.degrees):
                influence = residuals[at] * np.ravel(fit.error_weights(True)) / std_err[at]
                by_cell = float(np.linalg.norm(np.bincount(cells, influence)))
                found[at] = replace(each, scale=max(each.scale, by_cell))
    pairs = zip(found, doubts.tolist(), strict=True)
    return Allowance(*(replace(each, doubt=tuple(doubt)) for each, doubt in pairs))

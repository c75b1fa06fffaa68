"""What a sandwich cannot see: noise that neighbours share, and the bias that few values leave.

Both are measured once, on the mean's fit. Every estimate of the design takes them in proportion.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import factorial
from typing import Any

import numpy as np
from scipy.linalg import orth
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
from rdcont.core.least_squares import powers
from rdcont.core.linear import ROUNDING
from rdcont.core.local_fit import LocalFit
from rdcont.core.products import dot
from rdcont.core.rows import Side, Sides
from rdcont.core.variances import ROBUST
from rdcont.frequencies import rows_of, squares, summed, tally

#: Slow waves measure noise that persists. More of them also catch a season, or towns.
WAVES = 40, 8
#: The size of the test that they hold more than chance.
WAVE_TEST_SIZE = 0.05
#: Each side's rows are summed into this many cells, which is six to the fastest wave's crest.
CELLS = 128
#: A wave needs this many rows.
ROWS_PER_WAVE = 3
#: With no more running values than this on a side, a window cannot narrow smoothly as bias appears.
FEW_VALUES = 10


@dataclass(frozen=True, eq=False)
class Waves:
    """A window's rows in cells, and functions that vary slowly from cell to cell."""

    cells: IntArray  # by row, with no gaps
    waves: FloatArray  # slowest first, by cells
    trend: FloatArray  # the local polynomial's terms, by cells

    @classmethod
    def along(cls, window: Sides, order: int) -> Waves:
        """Return cosines in the rank of the running variable. Tied rows share a cell."""
        cells, ranks, start = [], [], 0
        for side in window:
            # Each cell ends with the last of the rows that share its last running value.
            people = np.unique(np.ceil(np.arange(1, CELLS + 1) * side.size / CELLS).astype(np.intp))
            last = side.distance[rows_of(people - 1, side.counts)]
            ends = np.unique(side.distance.searchsorted(last, side="right"))
            cells.append(start + np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0)))
            start += len(ends)
            sizes = tally(cells[-1] - cells[-1][0], side.counts)
            ranks.append(window.left.size + side.sign * (sizes.cumsum() - sizes / 2))
        codes, speeds = np.concatenate(cells), np.arange(1, WAVES[0] + 2 * order + 3)
        x: FloatArray = np.bincount(codes, summed(window.joined("distance"), window.counts))
        x = x / tally(codes, window.counts) / (window.extent or 1)
        right = np.arange(start) >= len(ranks[0])
        trend = np.vstack([powers(x, order) * on for on in (~right, right)])
        return cls(codes, np.cos(np.outer(np.pi / window.size * speeds, np.hstack(ranks))), trend)

    def powers(self, window: Sides, residuals: FloatArray, scales: Any) -> FloatArray:
        """Return, for each of `WAVES`, their number and each variable's squared part in them.

        The last axis holds the number, that part, and what the sandwich expects of it. `scales`
        undo the fit's shrinking of the residuals.
        """
        weights = np.concatenate([side.sampling_weights() for side in window])
        masses, residuals = np.bincount(self.cells, weights), residuals * weights
        sums = np.array([np.bincount(self.cells, each) for each in residuals])
        root = np.sqrt(masses)
        trend = orth((self.trend * root).T)
        waves = self.waves * root
        waves -= waves @ trend @ trend.T
        most = min(len(masses) - trend.shape[1], window.size // ROWS_PER_WAVE)
        found = np.zeros((len(WAVES), len(residuals), 3))
        if most < 1:
            return found
        # Some of the slowest waves are nearly the polynomial, and so drop out.
        counts, directions = [min(count, most) for count in WAVES], []
        for count in counts:
            own = waves[: count + trend.shape[1]]
            directions.append(np.linalg.eigh(own @ own.T)[1][:, -count:].T @ own / root)
        joined, starts = np.vstack(directions), [0, counts[0]]
        expected = [self._expected(window, each * scales, joined) for each in residuals]
        found[..., 0] = np.array(counts)[:, None]
        found[..., 1] = np.add.reduceat((joined @ sums.T) ** 2, starts)
        found[..., 2] = np.add.reduceat(np.transpose(expected), starts)
        return found

    def _expected(self, window: Sides, residuals: FloatArray, directions: FloatArray) -> FloatArray:
        """Return the sandwich's variance of the residuals' part in each direction."""
        if window.total_clusters is None:
            return directions**2 @ np.bincount(self.cells, squares(residuals, window.counts))
        from scipy.sparse import csr_array

        def by(clusters: IntArray) -> FloatArray:
            sums = csr_array((residuals, (renumber(clusters), self.cells))) @ directions.T
            return np.einsum("gj,gj->j", sums, sums)

        ways = [*map(by, window.clusterings())]
        if len(ways) == 1:
            return ways[0]
        return ways[0] + ways[1] - counted_twice(ways[0], ways[1], by(window.joined("clusters")))


def shared_noise(powers: FloatArray) -> list[Widening]:
    """Return each variable's widening, given its `Waves.powers`.

    If the waves hold more than chance, the variance is scaled by that excess, and has as many
    degrees of freedom as there are waves. The slowest alone decide if they give a longer interval.
    """
    found = []
    for counts, seen, expected in powers.transpose(1, 2, 0):
        excess = seen / np.where(expected > 0, expected, np.inf)
        if counts[0] and excess[0] * counts[0] > chdtri(counts[0], WAVE_TEST_SIZE):
            longer = np.argmax(excess * critical_value(0.025, counts) ** 2)
            found.append(Widening(max(float(excess[longer]), 1) ** 0.5, float(counts[longer])))
        else:
            found.append(Widening())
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
    """Fit two more powers of x. Return the bias that they leave in each jump, and the residuals."""
    order, weights = jump.polynomial.order + 1, jump.raw_weights(corrected=True)
    biases, residuals = np.zeros((len(mixing), DOUBTS)), []
    for at, (side, near, rows) in enumerate(zip(wide, jump.window, jump.halves, strict=True)):
        variables = mixing @ np.array([side.outcome, side.treatment][: len(mixing)])
        variables -= variables[:, :1]
        fit = SideCurve(side, min(order + 2, side.distinct() - 1))
        biases[:, at] = [
            _worst_bias(weights[rows], near, fit.through(e), order + 1) for e in variables
        ]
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
    doubts, scales = np.zeros((len(variables), DOUBTS)), np.ravel(fit.scales())
    if wide is not None:  # what the further terms explain is bias, and must not count as noise too
        biases, residuals = _further_terms(jump, wide, mixing)
        doubts = _as_errors(biases / np.where(std_err > 0, std_err, np.inf)[:, None])
        window, order, scales, residuals = (
            wide,
            order + 2,
            np.ones(1),
            residuals * (std_err > 0)[:, None],
        )
    found = [Widening()] * len(variables)
    if measures_noise:
        found = shared_noise(Waves.along(window, order).powers(window, residuals, scales))
    pairs = zip(found, doubts.tolist(), strict=True)
    return Allowance(*(replace(each, doubt=tuple(doubt)) for each, doubt in pairs))

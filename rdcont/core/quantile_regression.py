"""Exact weighted quantile regression on a line or a parabola.

The minimum of the check loss lies at a vertex: a curve through 2 or 3 of the rows, its *nodes*.
The descent releases one node, moves the curve there up or down as far as pays, and takes the row it
meets as the new node. To keep that cheap it works coarse to fine (Portnoy and Koenker, 1997): a fit
to every eighth row is a trial for all of them, only rows near the trial enter the descent, and the
rest are pooled by their sign and checked afterwards. A trial's error is much the same at
neighbouring levels, so each level's is corrected by the error that the last one turned out to have.

Ties are met in two ways. Rows that lie on the curve get an infinitesimal jitter, so that no step
cycles. And where many curves are equally good, a slight tilt picks the one that is lowest near
v = 0, so that the answer depends on the data alone and not on the path.
"""

import math
from copy import copy

import numpy as np
from numpy.typing import NDArray

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.compiled import compiled, subroutine
from rdcont.core.least_squares import SingularFitError
from rdcont.core.products import dot
from rdcont.core.quantiles import select
from rdcont.errors import EstimationError

# The rows of a problem's array.
V, T, WEIGHT, JITTER, WIDTH = range(5)
# A descent's state has the first four of these for its nodes, and then their places among the rows,
# the curve's coefficients, and Σ w (level − 1(r < 0)) (1, v, v²) over the rows that were left out.
PLACE, CURVE, POOLED = range(4, 7)

Signs = NDArray[np.int8]

ON_CURVE = 1e-12  # a residual under this, for T of unit spread, is zero
INFINITESIMAL = 1e-40
JITTER_SEED = np.random.SeedSequence(0)
TILT = 1e-11  # the share of the total weight that pulls the curve down ...
TILT_AT = -0.0318  # ... at this v, which no node can have
MAX_STEPS = 2_000  # a descent takes about ten
COARSEST = 1_000  # the most rows that are solved without a trial from fewer
COARSENING = 8
BAND = 4.0  # the share of rows kept near a trial from s rows is BAND / √s
#: The residual that marks off that share is found among so many rows, spread by the golden ratio.
PROBES, GOLDEN = 128, 0.6180339887


@subroutine
def _descend(
    rows: FloatArray, size: int, level: float, state: FloatArray, terms: int, work: FloatArray
) -> bool:
    """Move the curve to the minimum over the first `size` rows; return False if there is none."""
    v, t, w, jitter = rows[V], rows[T], rows[WEIGHT], rows[JITTER]
    residual, steps, masses = work[0], work[1], work[2]
    for _ in range(MAX_STEPS):
        # Newton's form of the curves through the nodes' T and through their jitter.
        v0, v1, v2 = state[V, 0], state[V, 1], state[V, 2]
        t0, ta, j0, ja = state[T, 0], state[T, 1], state[JITTER, 0], state[JITTER, 1]
        t1, j1 = (ta - t0) / (v1 - v0), (ja - j0) / (v1 - v0)
        t2 = j2 = 0.0
        if terms == 3:
            t2 = ((state[T, 2] - ta) / (v2 - v1) - t1) / (v2 - v0)
            j2 = ((state[JITTER, 2] - ja) / (v2 - v1) - j1) / (v2 - v0)
        g0, g1, g2 = state[POOLED, 0], state[POOLED, 1], state[POOLED, 2]
        m0, m1, m2, scatter = state[PLACE, 0], state[PLACE, 1], state[PLACE, 2], 0.0
        for i in range(size):
            x, y = v[i], t[i]
            r = y - t0 - (x - v0) * (t1 + (x - v1) * t2)
            tie = INFINITESIMAL * (jitter[i] - j0 - (x - v0) * (j1 + (x - v1) * j2))
            r = r if abs(r) > ON_CURVE * (1 + abs(y)) else tie
            residual[i] = r = 0.0 if (i == m0) | (i == m1) | (i == m2) else r
            score = w[i] * (level - (r < 0))
            g0 += score
            g1 += score * x
            g2 += score * x * x
            scatter += abs(r)

        # Moving node k alone changes the curve by its Lagrange polynomial, (v − a)(v − b) · scale.
        leaving, best, gain, a, b, scale = -1, 0.0, 0.0, 0.0, 0.0, 0.0
        for k in range(terms):
            own, first, second = state[V, k], state[V, (k + 1) % terms], state[V, (k + 2) % terms]
            norm = 1 / (own - first)
            pull = g1 - first * g0
            if terms == 3:
                norm /= own - second
                pull = g2 - (first + second) * g1 + first * second * g0
            pull *= norm
            rate = pull - state[WEIGHT, k] if pull > 0 else -pull
            if rate / abs(norm) > best:
                leaving, best, gain = k, rate / abs(norm), rate
                a, b, scale = first, second, norm if pull > 0 else -norm
        if leaving < 0:
            state[CURVE, 0] = t0 - v0 * (t1 - v1 * t2)
            state[CURVE, 1] = t1 - (v0 + v1) * t2
            state[CURVE, 2] = t2
            return True

        # Each row that the curve crosses takes away some of the gain. Stop where none is left.
        squares = 0.0
        for i in range(size):
            x = v[i]
            move = scale * (x - a) * (x - b if terms == 3 else 1.0)
            step = residual[i] / move
            residual[i] = step if step > 0 else np.inf
            squares += w[i] * move * move
        # Look first among the nearest: the residuals' density is about size / (4 · scatter).
        reach = 4 * scatter / size * (1.5 * gain / squares + 5 / math.sqrt(squares * size))
        while True:
            ahead = size - size  # a plain 0 would have `select` compiled again, for that literal
            for i in range(size):
                if residual[i] < reach:
                    move = scale * (v[i] - a) * (v[i] - b if terms == 3 else 1.0)
                    steps[ahead], masses[ahead] = residual[i], w[i] * abs(move)
                    ahead += 1
            step = select(steps, masses, ahead, gain)
            if step < np.inf:
                break
            if reach == np.inf:
                return False
            reach = np.inf
        entering = 0
        while residual[entering] != step:
            entering += 1
        state[PLACE, leaving] = entering
        for field in range(4):
            state[field, leaving] = rows[field, entering]
    return False


@compiled
def _refine(
    rows: FloatArray,
    terms: int,
    levels: FloatArray,
    shares: FloatArray,
    curves: FloatArray,
    start: FloatArray,
    state: FloatArray,
    near: FloatArray,
    work: FloatArray,
    signs: Signs,
    places: IntArray,
) -> int:
    """Replace each level's trial curve by the best. Return a level that has none, or else −1.

    The descent is among the nearest share of the rows, or more if those do not suffice. The
    arrays after its `start` are room to work in.
    """
    v, t, w, width = rows[V], rows[T], rows[WEIGHT], rows[WIDTH]
    size, failed = len(v), -1
    e0 = e1 = e2 = 0.0  # the last trial's error
    for at in range(len(levels)):
        level, share = levels[at], shares[at]
        c0, c1, c2 = curves[at, 0] + e0, curves[at, 1] + e1, curves[at, 2] + e2
        while True:
            for k in range(3):
                for field in range(7):
                    state[field, k] = start[field, k]
                state[T, k] = c0 + state[V, k] * (c1 + state[V, k] * c2)
            reach = np.inf
            if share < 1:
                probes = min(size, PROBES)
                for k in range(probes):
                    i = int(size * (GOLDEN * k % 1))
                    work[0, k], work[1, k] = abs(t[i] - c0 - v[i] * (c1 + v[i] * c2)) / width[i], 1
                # A steady estimate of a small share: take a larger one, and scale it down.
                probed = max(share, 0.15)
                reach = select(work[0], work[1], probes, probed * probes) * share / probed

            # Pool the rows beyond that reach by their side of the curve, and gather the others.
            g0, g1, g2 = state[POOLED, 0], state[POOLED, 1], state[POOLED, 2]
            for i in range(size):
                x, band = v[i], (reach + 10 * ON_CURVE) * width[i]
                r = t[i] - c0 - x * (c1 + x * c2)
                above, below = r > band, r < -band
                signs[i] = np.int8(above) - np.int8(below)
                score = w[i] * (level * above + (level - 1) * below)
                g0 += score
                g1 += score * x
                g2 += score * x * x
            state[POOLED, 0], state[POOLED, 1], state[POOLED, 2] = g0, g1, g2
            count = size - size
            for i in range(size):
                places[np.uintp(count)] = i
                count += signs[i] == 0
            for field in range(4):
                for k in range(count):
                    near[field, k] = rows[field, np.uintp(places[k])]

            solved, crossed = _descend(near, count, level, state, terms, work), 0
            if solved:
                c0, c1, c2 = state[CURVE, 0], state[CURVE, 1], state[CURVE, 2]
                for i in range(size):
                    crossed += signs[i] * (t[i] - c0 - v[i] * (c1 + v[i] * c2)) < 0
            if share >= 1 or (solved and not crossed):
                break
            share *= 1.2 if solved else 2.0
        failed = failed if solved else at
        e0, e1, e2 = c0 - curves[at, 0], c1 - curves[at, 1], c2 - curves[at, 2]
        curves[at, 0], curves[at, 1], curves[at, 2] = c0, c1, c2
    return failed


def _start(rows: FloatArray, terms: int) -> FloatArray:
    """Return a descent's first state. Its nodes are weightless, and are soon released."""
    state, pull, end = np.zeros((7, 3)), -TILT * rows.shape[1], float(rows[V, -1])
    state[V] = [(0.07 + 0.65 * k / (terms - 1)) * end + 1e-3 * k for k in range(3)]
    state[PLACE], state[POOLED] = -1, (pull, pull * TILT_AT, pull * TILT_AT**2)
    return state


def _merge_repeats(
    v: FloatArray, t: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Replace each run of equal rows by one row with their total weight."""
    fresh = (v[1:] != v[:-1]) | (t[1:] != t[:-1])
    if fresh.all():
        return v, t, weights
    starts = np.flatnonzero(np.append(True, fresh))
    return v[starts], t[starts], np.add.reduceat(weights, starts)


class QuantileRegression:
    """Quantile regressions of `t` on a polynomial in `v`, at any level.

    `v` is sorted and not negative; the weights are positive; `order` is 1 or 2.
    """

    def __init__(self, v: FloatArray, t: FloatArray, weights: FloatArray, order: int) -> None:
        v, t, weights = _merge_repeats(v, t, weights)
        if np.count_nonzero(v[1:] != v[:-1]) < order:
            raise SingularFitError
        self.terms = order + 1
        # The solver's tolerances suit a v that ends near 1. A power of two rescales it exactly.
        reach = 2.0 ** math.frexp(v[-1])[1]
        sample = np.sort(t[:: 1 + len(t) // 1000])
        self.centre = float(sample[len(sample) // 2])
        typical = np.sort(np.abs(sample - self.centre))[len(sample) // 2]
        self.spread = float(typical or np.abs(t - self.centre).mean() or 1.0)
        self._units = self.spread, self.spread / reach, self.spread / reach**2

        rows = np.empty((5, len(v)))
        rows[V], rows[T] = v / reach, (t - self.centre) / self.spread
        rows[WEIGHT] = weights * (len(v) / weights.sum())
        rows[WIDTH] = 1
        rows[JITTER] = np.random.default_rng(JITTER_SEED).random(len(v))
        #: Every so many of the rows, from the coarsest to all of them.
        self.grids = [rows]
        if len(v) > COARSEST:
            # A trial curve errs most far from the rows' centre: widen the band there.
            squares = np.square(rows[V] - dot(rows[V], rows[WEIGHT]) / len(v))
            rows[WIDTH] = 1 + squares * (0.35 * len(v) / dot(squares, rows[WEIGHT]))
        while self.grids[0].shape[1] > COARSEST:
            self.grids.insert(0, self.grids[0][:, ::COARSENING].copy())

    def line(self) -> "QuantileRegression":
        """Return the regressions on a line, for the same rows."""
        line = copy(self)
        line.terms = 2
        return line

    def solve(self, level: float | FloatArray) -> FloatArray:
        """Return the coefficients on 1, v and, for a parabola, v²; a row for each rising level."""
        levels, size = np.array(level, dtype=float, ndmin=1), self.grids[-1].shape[1]
        curves, shares = np.zeros((len(levels), 3)), np.ones(len(levels))
        room = np.empty((7, 3)), np.empty((4, size)), np.empty((3, size))
        signs, places = np.empty(size, np.int8), np.empty(size, np.intp)
        for rows in self.grids:
            start = _start(rows, self.terms)
            failed = _refine(rows, self.terms, levels, shares, curves, start, *room, signs, places)
            if rows is not self.grids[-1]:
                # Two levels' errors correlate by the root of their odds ratio. The rest is fresh.
                odds = levels / (1 - levels)
                shares = np.full(len(levels), BAND / len(rows[V]) ** 0.5)
                shares[1:] *= np.sqrt(2.01 - 2 * np.sqrt(odds[:-1] / odds[1:]))
        if failed >= 0:
            raise EstimationError(
                f"The quantile regression at rank {levels[failed]:g} has no solution: the rows "
                "inside the bandwidth take too few distinct running values. Give a wider bandwidth."
            )
        curves *= self._units
        curves[:, 0] += self.centre
        return curves[:, : self.terms] if np.ndim(level) else curves[0, : self.terms]

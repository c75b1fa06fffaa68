"""Exact weighted quantile regression on a line or a parabola.

The minimum of the check loss lies at a vertex: a curve through 2 or 3 of the rows, its *nodes*.
The descent releases one node, moves the curve there up or down as far as pays, and takes the row it
meets as the new node. To keep that cheap it works coarse to fine (Portnoy and Koenker, 1997): a fit
to every eighth row is a trial for all of them, only rows near the trial enter the descent, and the
rest are pooled by their sign and checked afterwards.

Ties are met in two ways. Rows that lie on the curve get an infinitesimal jitter, so that no step
cycles. And where many curves are equally good, a slight tilt picks the one that is lowest near
v = 0, so that the answer depends on the data alone and not on the path.
"""

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.errors import EstimationError
from rdcont.smoothing.compiled import compiled
from rdcont.smoothing.least_squares import LeastSquares, powers
from rdcont.smoothing.quantiles import select

# The rows of a problem's array.
V, T, WEIGHT, JITTER, WIDTH = range(5)

ON_CURVE = 1e-12  # a residual under this, for T of unit spread, is zero
INFINITESIMAL = 1e-40
TILT = 1e-11  # the share of the total weight that pulls the curve down ...
TILT_AT = -0.0318  # ... at this v, which no node can have
MAX_STEPS = 2_000  # a descent takes about ten
COARSENING = 8
COARSEST = 40  # rows, at least, in the first trial
BAND = 4.5  # the share of rows kept near a trial from s rows is BAND / √s
PROBES = 128  # rows sampled to find the residual that marks off that share


@compiled
def _descend(
    rows: FloatArray, size: int, level: float, pooled: FloatArray, curve: FloatArray, terms: int
) -> bool:
    """Move `curve` to the minimum over the first `size` rows; return False if there is none.

    `pooled` holds Σ w (level − 1(r < 0)) (1, v, v²) over the rows that were left out.
    """
    v, t, w, jitter = rows[V, :size], rows[T, :size], rows[WEIGHT, :size], rows[JITTER, :size]
    residual, steps, masses = np.empty(size), np.empty(size), np.empty(size)
    square = terms - 2.0
    # The first nodes are weightless points on the trial curve, which the descent soon releases.
    nodes = np.zeros((4, 3))
    members = np.empty(3, dtype=np.intp)
    for k in range(3):
        at = (0.07 + 0.65 * k / (terms - 1)) * v[size - 1] + 1e-3 * k
        nodes[V, k], nodes[T, k], members[k] = at, curve[0] + at * (curve[1] + at * curve[2]), -1

    for _ in range(MAX_STEPS):
        # Newton's form of the curves through the nodes' T and through their jitter.
        v0, v1, v2 = nodes[V, 0], nodes[V, 1], nodes[V, 2]
        t0, j0 = nodes[T, 0], nodes[JITTER, 0]
        t1, j1 = (nodes[T, 1] - t0) / (v1 - v0), (nodes[JITTER, 1] - j0) / (v1 - v0)
        t2 = j2 = 0.0
        if terms == 3:
            t2 = ((nodes[T, 2] - nodes[T, 1]) / (v2 - v1) - t1) / (v2 - v0)
            j2 = ((nodes[JITTER, 2] - nodes[JITTER, 1]) / (v2 - v1) - j1) / (v2 - v0)
        for i in range(size):
            r = t[i] - t0 - (v[i] - v0) * (t1 + (v[i] - v1) * t2)
            tie = INFINITESIMAL * (jitter[i] - j0 - (v[i] - v0) * (j1 + (v[i] - v1) * j2))
            residual[i] = r if abs(r) > ON_CURVE * (1 + abs(t[i])) else tie
        for k in range(terms):
            if members[k] >= 0:
                residual[members[k]] = 0.0
        g0, g1, g2 = pooled[0], pooled[1], pooled[2]
        for i in range(size):
            score = w[i] * (level - (residual[i] < 0))
            g0 += score
            g1 += score * v[i]
            g2 += score * v[i] * v[i]

        # Moving node k alone changes the curve by its Lagrange polynomial, (v − a)(v − b) · scale.
        leaving, best, gain, a, b, scale = -1, 0.0, 0.0, 0.0, 0.0, 0.0
        for k in range(terms):
            first, second = nodes[V, (k + 1) % terms], nodes[V, (k + 2) % terms]
            norm = 1 / (nodes[V, k] - first)
            pull = g1 - first * g0
            if terms == 3:
                norm /= nodes[V, k] - second
                pull = g2 - (first + second) * g1 + first * second * g0
            pull *= norm
            rate = max(pull - nodes[WEIGHT, k], -pull)
            if rate > 0 and rate / abs(norm) > best:
                leaving, best, gain = k, rate / abs(norm), rate
                a, b, scale = first, second, norm if pull > 0 else -norm
        if leaving < 0:
            curve[0] = t0 - v0 * (t1 - v1 * t2)
            curve[1] = t1 - (v0 + v1) * t2
            curve[2] = t2
            return True

        # Each row that the curve crosses takes away some of the gain. Stop where none is left.
        for i in range(size):
            move = scale * (v[i] - a) * ((v[i] - b) if square else 1.0)
            masses[i] = w[i] * abs(move)
            residual[i] = residual[i] / move if move != 0 else 0.0
        ahead = 0
        for i in range(size):
            steps[ahead], masses[ahead] = residual[i], masses[i]
            ahead += residual[i] > 0
        step = select(steps, masses, ahead, gain)
        if step == np.inf:
            return False
        entering = 0
        while residual[entering] != step:
            entering += 1
        members[leaving] = entering
        for field in range(4):
            nodes[field, leaving] = rows[field, entering]
    return False


@compiled
def _refine(rows: FloatArray, level: float, share: float, curve: FloatArray, terms: int) -> bool:
    """Move `curve` to the minimum over all rows, descending among the nearest `share` of them."""
    v, t, w, width = rows[V], rows[T], rows[WEIGHT], rows[WIDTH]
    size = len(v)
    signs = np.empty(size, dtype=np.int8)
    places = np.empty(size + 1, dtype=np.intp)
    pooled, probes, ones = np.zeros(3), np.empty(PROBES), np.empty(PROBES)
    while True:
        c0, c1, c2 = curve[0], curve[1], curve[2]
        for k in range(PROBES):
            i = int(size * ((0.6180339887 * k) % 1))
            probes[k], ones[k] = abs(t[i] - c0 - v[i] * (c1 + v[i] * c2)) / width[i], 1.0
        # A steady estimate of a small share: take a larger one, and scale it down.
        probed = max(share, 0.15)
        reach = select(probes, ones, len(ones), probed * PROBES) * share / probed + 10 * ON_CURVE

        total = g0 = g1 = g2 = 0.0
        for i in range(size):
            r = t[i] - c0 - v[i] * (c1 + v[i] * c2)
            above, below = r > reach * width[i], r < -reach * width[i]
            signs[i] = np.int8(above) - np.int8(below)
            score = w[i] * (level * above + (level - 1) * below)
            total += w[i]
            g0 += score
            g1 += score * v[i]
            g2 += score * v[i] * v[i]
        pooled[0] = g0 - TILT * total
        pooled[1] = g1 - TILT * total * TILT_AT
        pooled[2] = g2 - TILT * total * TILT_AT * TILT_AT
        count = 0
        for i in range(size):
            places[count] = i
            count += signs[i] == 0
        near = np.empty((4, count))
        for field in range(4):
            for k in range(count):
                near[field, k] = rows[field, places[k]]

        solved = count > 0 and _descend(near, count, level, pooled, curve, terms)
        if count == size:
            return solved
        if solved:
            c0, c1, c2 = curve[0], curve[1], curve[2]
            crossed = 0
            for i in range(size):
                crossed += signs[i] * (t[i] - c0 - v[i] * (c1 + v[i] * c2)) < 0
            if crossed == 0:
                return True
        share *= 1.2 if solved else 2.0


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
        self.terms = order + 1
        # The solver's tolerances suit a v that ends near 1. A power of two rescales it exactly.
        self.reach = 2.0 ** int(np.frexp(v[-1])[1])
        v = v / self.reach
        sample = t[:: 1 + len(t) // 1000]
        self.centre = float(np.sort(sample)[len(sample) // 2])
        deviations = np.sort(np.abs(sample - self.centre))
        typical = deviations[len(sample) // 2]
        self.spread = float(typical or np.abs(t - self.centre).mean() or 1.0)

        rows = np.empty((5, len(v)))
        rows[V], rows[T] = v, (t - self.centre) / self.spread
        rows[WEIGHT] = weights / weights.mean()
        rows[JITTER] = np.random.default_rng(0).random(len(v))
        # A trial curve errs most where the fit's variance is largest, so the band is wider there.
        shape = LeastSquares(powers(v, order), rows[WEIGHT]).variance_shape()
        rows[WIDTH] = np.sqrt(np.abs(shape) * len(v))
        self.grids = [rows]
        while self.grids[0].shape[1] >= COARSENING * COARSEST:
            self.grids.insert(0, np.ascontiguousarray(self.grids[0][:, ::COARSENING]))

    def solve(self, level: float) -> FloatArray:
        """Return the coefficients on 1, v and, for a parabola, v²."""
        curve = np.zeros(3)
        share, solved = 2.0, False
        for rows in self.grids:
            solved = _refine(rows, float(level), share, curve, self.terms)
            share = BAND / rows.shape[1] ** 0.5
        if not solved:
            raise EstimationError(
                f"The quantile regression at rank {level:g} has no solution: the rows inside the "
                "bandwidth take too few distinct running values. Give a wider bandwidth."
            )
        curve *= self.spread / self.reach ** np.arange(3)
        curve[0] += self.centre
        return curve[: self.terms]

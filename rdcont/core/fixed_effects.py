"""Fixed effects, absorbed by weighted demeaning so that their indicators are never built."""

from __future__ import annotations

from functools import cached_property
from itertools import accumulate

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray, renumber
from rdcont.core.compiled import compiled, map_tasks
from rdcont.core.least_squares import COLLINEAR
from rdcont.core.products import dot
from rdcont.errors import EstimationError
from rdcont.frequencies import Counts, per_person, size, summed

#: Conjugate gradients stop when the group means left are this small beside the variable.
TOLERANCE = 1e-11
MAX_ITERATIONS = 20_000
#: The powers that spread a factor's leverage over its rows are searched up to this.
MAX_POWER = 20.0
#: Newton's last step starts this near the answer, and so ends within its square.
POWER_TOLERANCE = 1e-5
#: What the effects leave of some rows, they leave of all; so many usually settle it.
PROBE_ROWS = 5000
TINY = np.finfo(float).tiny


def accompanied(factors: IntArray, present: BoolArray, counts: Counts = None) -> BoolArray:
    """Mark the present rows that are alone in no group.

    A group's effect fits its only row exactly. Dropping that row can leave another alone.
    """
    marked, unchanged, turn = present.copy(), 0, 0
    while unchanged < len(factors):
        codes = factors[turn % len(factors)]
        alone = np.bincount(codes, summed(marked, counts)) == 1
        if alone.any():
            marked &= ~alone.take(codes)
            unchanged = 0
        unchanged, turn = unchanged + 1, turn + 1
    return marked


def count_parameters(factors: IntArray | list[IntArray]) -> list[int]:
    """Return how many free effects each factor adds to those before it.

    Two factors lose one for each set of groups that their rows connect (Abowd, Creecy and Kramarz,
    2002). With more, the count can be a little high.
    """
    sizes = [np.bincount(codes) for codes in factors]
    levels, counts = [int(np.count_nonzero(each)) for each in sizes], []
    for at, codes in enumerate(factors):
        sets = [
            levels[k] + levels[at] - _links(factors[k], codes, len(sizes[k]), len(sizes[at]))
            for k in range(at)
        ]
        counts.append(levels[at] - max(sets, default=0))
    return counts


def spare_rows(factors: IntArray, counts: Counts = None) -> int:
    """Return the rows less the free effects."""
    return size(factors.T, counts) - (sum(count_parameters(factors)) if len(factors) else 1)


def _links(first: IntArray, second: IntArray, firsts: int, seconds: int) -> int:
    """Return the groups of two factors less the sets of them that rows connect."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    groups = firsts + seconds
    rows = coo_matrix((np.ones(len(first), bool), (first, firsts + second)), (groups, groups))
    return groups - int(connected_components(rows, directed=False, return_labels=False))


class Factor:
    """One partition of rows that all have a positive weight."""

    def __init__(self, codes: IntArray, weights: FloatArray) -> None:
        self.codes, self._weights = renumber(codes), weights
        self.totals = np.bincount(self.codes, weights)

    @cached_property
    def shares(self) -> FloatArray:
        """Each row's share of its group's weight."""
        totals = self.totals.take(self.codes)
        return np.divide(self._weights, totals, out=totals)

    def means(self, values: FloatArray) -> FloatArray:
        """Return, for each row, the weighted mean of its group."""
        return np.bincount(self.codes, self.shares * values).take(self.codes)


class Groups:
    """The projection off the indicators of one or more factors.

    The factor with most levels is removed exactly. The others' effects solve the normal equations
    that are then left, by conjugate gradients.
    """

    def __init__(self, factors: IntArray, weights: FloatArray, people: Counts = None) -> None:
        self._people = people
        found = [Factor(codes, weights) for codes in factors]
        found.sort(key=lambda factor: -len(factor.totals))
        counts = count_parameters([factor.codes for factor in found])
        self.parameters = sum(counts)
        #: Without those that add nothing, as states do to counties.
        self.factors = [factor for factor, count in zip(found, counts, strict=True) if count]
        self._counts = [count for count in counts if count]
        self._others = _Others(self.factors, weights) if len(self.factors) > 1 else None

    @cached_property
    def residual_share(self) -> tuple[FloatArray, list[float]]:
        """1 − leverage, and the powers of each factor's 1 − share whose product it is."""
        left, powers = 1 - per_person(self.factors[0].shares, self._people), [1.0]
        for factor, count in zip(self.factors[1:], self._counts[1:], strict=True):
            logs = np.log(np.maximum(1 - per_person(factor.shares, self._people), TINY))
            powers.append(_power(summed(left, self._people), logs, count))
            left *= np.exp(powers[-1] * logs)
        return left, powers

    def demean(self, variables: FloatArray) -> FloatArray:
        """Return the residuals of each variable from the fixed effects."""
        out = np.subtract(variables, variables[:, :1], order="C", dtype=float)
        self.remove(out)
        return out

    def remove(self, variables: FloatArray) -> None:
        """`demean` in place, for variables whose level is not far from zero."""
        if self._others is None:
            for values in variables:
                values -= self.factors[0].means(values)
        else:
            list(map_tasks(self._others.remove, variables, variables.shape[1]))


def is_absorbed(values: FloatArray, factors: IntArray) -> bool:
    """Tell whether the fixed effects leave nothing of a variable, where it is not missing."""
    known = np.isfinite(values)
    if not len(factors) or not known.any():
        return False
    if not known.all():
        values, factors = values[known], factors[:, known]
    allowed = COLLINEAR * values.var() * len(values)
    for rows in (slice(PROBE_ROWS), slice(None)):
        within = Groups(factors[:, rows], np.ones(len(values[rows]))).demean(values[None, rows])
        if dot(within[0], within[0]) > allowed:
            return False
    return True


def _power(residual_share: FloatArray, logs: FloatArray, count: int) -> float:
    """Return the power of exp(`logs`) by which `residual_share` loses `count`.

    That makes the leverages sum to the number of effects. The loss is concave in the power, so
    Newton's steps reach it from anywhere. In a balanced panel the first guess is right.
    """
    power, target, left = 1.0, residual_share.sum() - count, np.empty_like(logs)
    for _ in range(MAX_ITERATIONS):
        np.exp(np.multiply(power, logs, out=left), out=left)
        left *= residual_share
        excess, slope = left.sum() - target, -dot(left, logs)
        if excess >= (MAX_POWER - power) * slope:
            return MAX_POWER
        power = max(power + excess / slope, 0.0) if slope else 0.0
        if abs(excess) <= POWER_TOLERANCE * count:
            break
    return float(power)


@compiled
def _sweep(
    values: FloatArray,
    effects: FloatArray,
    codes: tuple[np.ndarray, ...],
    groups: np.ndarray,
    totals: FloatArray,
    weights: FloatArray,
) -> FloatArray:
    """Take `effects`, and then the `groups`' means, out of `values`. Sum what is left by `codes`.

    Empty `values` stand for zeros.
    """
    given, means, sums = len(values) > 0, np.zeros(len(totals)), np.zeros(len(effects))
    for i in range(len(groups)):
        value = values[i] if given else 0.0
        for each in codes:
            value -= effects[each[i]]
        means[groups[i]] += weights[i] * value
    for group in range(len(means)):
        means[group] /= totals[group]
    for i in range(len(groups)):
        value = (values[i] if given else 0.0) - means[groups[i]]
        for each in codes:
            value -= effects[each[i]]
        for each in codes:
            sums[each[i]] += weights[i] * value
        if given:
            values[i] = value
    return sums


class _Others:
    """The normal equations of all the factors but the first, with the first partialled out."""

    def __init__(self, factors: list[Factor], weights: FloatArray) -> None:
        first, *others = factors
        self._totals, self._weights = np.concatenate([each.totals for each in others]), weights
        starts = accumulate((len(each.totals) for each in others), initial=0)
        # Short codes without a sign are the quickest to look up.
        codes = tuple(each.codes.astype(np.uint32) + np.uint32(next(starts)) for each in others)
        self._rows = codes, first.codes.astype(np.uint32), first.totals, weights

    def remove(self, values: FloatArray) -> None:
        """Replace `values` by their residuals from all the factors."""
        size = float(dot(values * values, self._weights))
        effects = np.zeros(len(self._totals))
        direction = np.zeros(len(self._totals))
        previous = 1.0
        gap = _sweep(values, effects, *self._rows)
        for _ in range(MAX_ITERATIONS):
            means = gap / self._totals
            left = float(dot(gap, means))
            if left <= TOLERANCE**2 * size:
                _sweep(values, effects, *self._rows)
                return
            direction = means + (left / previous) * direction
            moved = _sweep(np.empty(0), -direction, *self._rows)
            step, previous = left / dot(direction, moved), left
            effects += step * direction
            gap -= step * moved
        raise EstimationError(
            "The fixed effects cannot be told apart: too few rows near the cutoff link the groups "
            "of one factor to those of another. Absorb fewer factors, or give a wider bandwidth."
        )

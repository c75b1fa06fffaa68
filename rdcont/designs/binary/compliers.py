"""The distributions of the compliers' two potential outcomes, and summaries of them.

With g = D for the treated outcome and g = 1 − D for the untreated one,

    F(y) = Σ w g 1(Y ≤ y) / Σ w g

for the mean effect's weights w (Frandsen, Frölich and Melly, 2012; Chen, Chiang and Sasaki, 2020).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from rdcont.arrays import BoolArray, FloatArray, IntArray, Pair
from rdcont.core.compiled import compiled, map_tasks
from rdcont.core.jump import Jump
from rdcont.core.linear import ROUNDING, Effect
from rdcont.core.products import dot
from rdcont.core.quantiles import Distribution, effective_size
from rdcont.errors import EstimationError
from rdcont.frequencies import Counts, among, size

BOTH_ARMS = UNTREATED, TREATED = 0, 1
#: Each arm's sign in an effect, and that of its jump in g beside the jump in take-up.
SIGNS = -1, 1
#: The 95% interval of a quantile near a gap reaches across it.
Z_95 = 1.96


@compiled
def _step_scores(
    outcome: FloatArray,
    treatment: FloatArray,
    level: float,
    cuts: FloatArray,
    scales: FloatArray,
    on_cut: FloatArray,
    out: FloatArray,
) -> None:
    """Fill `out` with scale · (level − 1(Y ≤ cut)), with the cut and scale of each row's arm.

    A row at the cut counts as `on_cut` of one.
    """
    for i in range(len(out)):
        arm = int(treatment[i] > 0)
        below = (outcome[i] < cuts[arm]) + on_cut[arm] * (outcome[i] == cuts[arm])
        out[i] = scales[arm] * (level - below)


def _is_rounding(influence: FloatArray, scale: FloatArray | float) -> BoolArray:
    """Mark influence that is only rounding error, as when each side has all its rows tied."""
    return np.einsum("ji,ji->j", influence, influence) < (ROUNDING * scale) ** 2


class Arm:
    """One potential outcome. `rows` are those with g = 1, sorted by the outcome."""

    def __init__(
        self, outcome: FloatArray, counts: Counts, rows: IntArray, weights: FloatArray, scale: float
    ) -> None:
        self._outcome, self._rows, self._weights = outcome, rows, weights
        #: 1 / Σ w g.
        self.scale = scale
        values, shares = self._sorted()
        self.steps = Distribution.from_weights(values, shares)
        counts = among(counts, rows)
        self.size = effective_size(shares, counts)
        #: Whether a twentieth of the rows repeat another's outcome, and whether most do.
        self.has_atom = 0.95 * size(values, counts) > len(self.steps.points)
        self.is_tied = size(values, counts) > 2 * len(self.steps.points)
        #: How many rows the steps rest on. Unlike `size`, it does not fall with the take-up.
        self.support = effective_size(np.abs(shares, out=shares), counts)

    def _sorted(self) -> tuple[FloatArray, FloatArray]:
        return self._outcome.take(self._rows), self._weights.take(self._rows) * self.scale

    @cached_property
    def weighted(self) -> tuple[FloatArray, FloatArray]:
        """The sorted outcomes and their weights, which sum to one. A default fit keeps neither."""
        return self._sorted()

    def distribution(self, smoothing: float = 0.0) -> Distribution:
        return Distribution.smoothed(*self.weighted, smoothing) if smoothing else self.steps


class Compliers:
    """Potential outcomes, with and without bias correction, from one sort of the outcome.

    `outcome` is on the rows of `jump`, less the trend that suits the `corrected` estimate.
    """

    def __init__(
        self, jump: Jump, outcome: FloatArray, corrected: bool, arms: tuple[int, ...]
    ) -> None:
        self.jump, self.outcome, self.corrected = jump, outcome, corrected
        take_up = [jump.of(jump.treatment, each) for each in (False, True)]
        if not all(take_up):
            raise EstimationError("Take-up does not change at the cutoff: nobody complies.")
        weights = [jump.weights(each) for each in (False, True)]
        inside, counts = jump.inside_main(), jump.window.counts

        def both_fits(arm: int) -> list[Arm]:
            rows = np.flatnonzero(jump.treatment == arm)
            rows = rows.take(np.argsort(outcome.take(rows)))
            by_fit = zip((rows[inside.take(rows)], rows), weights, take_up, strict=True)
            return [Arm(outcome, counts, used, w, SIGNS[arm] / total) for used, w, total in by_fit]

        #: By arm, and then by whether it is bias-corrected.
        self.arms = dict(zip(arms, map_tasks(both_fits, arms, len(jump.window)), strict=True))

    @property
    def support(self) -> float:
        """The effective rows behind the sparser potential outcome."""
        return min(fits[self.corrected].support for fits in self.arms.values())

    def influence(self, scores: FloatArray, corrected: bool) -> FloatArray:
        """Return the influence of the jump in each of `scores`, which truly is zero."""
        return self.jump.influence(scores, corrected)

    def sparsity(
        self, arm: int, levels: FloatArray, smoothing: float, corrected: bool
    ) -> FloatArray:
        """Return the slopes of the quantile function, from the steadier uncorrected weights."""
        conventional = self.arms[arm][False]
        return conventional.distribution(smoothing).sparsity(levels, conventional.size)

    def _gap(self, arm: int, level: float) -> Pair:
        """Return the width of any gap near a level, and the least slope that suits that level.

        There an estimate can land on the gap's wrong side, so its interval must reach across.
        """
        own, conventional = self.arms[arm][self.corrected], self.arms[arm][False]
        error = (level * (1 - level) / own.size) ** 0.5
        if gap := own.steps.gap(level, error, own.is_tied):
            return gap, gap / (Z_95 * error)
        return 0.0, conventional.steps.slope_beside_atom(
            level, error
        ) if conventional.has_atom else 0.0

    def quantiles(
        self, levels: FloatArray, smoothing: FloatArray, corrected: bool
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the quantiles by arm, their difference's influence, and its least standard error.

        `smoothing` is h_Y by arm. An arm that is not here counts as zero.
        """
        values, slopes, cuts, scales, gaps = np.zeros((5, len(levels), 2))
        on_cut, published = np.ones_like(cuts), self.jump.window.variance.normal
        for arm, fits in self.arms.items():
            own = fits[corrected]
            values[:, arm] = cuts[:, arm] = own.distribution(smoothing[arm]).quantile(levels)
            slopes[:, arm] = self.sparsity(arm, levels, smoothing[arm], corrected)
            if not (published or smoothing.any()):
                gaps[:, arm], least = np.transpose([self._gap(arm, at) for at in levels.tolist()])
                slopes[:, arm] = np.maximum(slopes[:, arm], least)
            scales[:, arm] = SIGNS[arm] * own.scale * slopes[:, arm]
            if not (published or own.has_atom):
                on_cut[gaps[:, arm] == 0, arm] = 0.5  # the quantile's own row lies on neither side
            for at in np.flatnonzero(gaps[:, arm]):  # in doubt is the share on the gap's near side
                cuts[at, arm] = own.steps.points[np.abs(own.steps.cdf[:-1] - levels[at]).argmin()]
        outcome, treatment = self.outcome, self.jump.treatment
        scores = np.empty((len(levels), len(outcome)))
        for level, cut, scale, share, out in zip(levels, cuts, scales, on_cut, scores, strict=True):
            if smoothing.all():
                arms = treatment.astype(np.intp)
                out[:] = scale[arms] * (level - ndtr((cut[arms] - outcome) / smoothing[arms]))
            else:
                _step_scores(outcome, treatment, float(level), cut, scale, share, out)
        influence, errors = self.influence(scores, corrected), gaps.max(axis=1) / Z_95
        influence[_is_rounding(influence, slopes.max(axis=1)) & (errors == 0)] = 0
        return values, influence, errors


#: A functional's value and its score on every row of the window.
Scored = tuple[float, FloatArray]


class Outcome:
    """One potential outcome: functionals of its rearranged distribution, by the delta method."""

    def __init__(self, compliers: Compliers, arm: int) -> None:
        self._compliers, self._which, self._y = compliers, arm, compliers.outcome
        self._arm = compliers.arms[arm][compliers.corrected]
        self._member = (compliers.jump.treatment == arm) * self._arm.scale
        self._points, self._masses = self._arm.steps.points, self._arm.steps.masses()
        self._mean = float(self._points[0] + dot(self._points - self._points[0], self._masses))

    @cached_property
    def _damped(self) -> FloatArray:
        """Each row's outcome, as far as it can move a functional of the rearranged distribution.

        Where both sides have rows, the far tails are mostly non-compliers who fail to cancel, and
        rearranging cuts them off. Counting such a row in full makes errors several times too large.
        Counting it only up to the cut ignores that another sample cuts further out. So its distance
        from the mean is the geometric mean of the two.
        """
        if not all(self._member[rows].any() for rows in self._compliers.jump.halves):
            return self._y
        support = self._points[self._masses > ROUNDING] - self._mean
        distance = self._y - self._mean
        cut = np.clip(distance, support[0], support[-1])
        damped = self._mean + np.sign(distance) * np.sqrt(np.abs(distance)) * np.sqrt(np.abs(cut))
        return np.where(cut == distance, self._y, damped)  # so that a mass point stays exact

    def _expect(self, function: Callable[[FloatArray], FloatArray]) -> Scored:
        value = float(dot(function(self._points), self._masses))
        return value, (function(self._damped) - value) * self._member

    def cdf(self, at: float) -> Scored:
        """F(y) before rearrangement, which makes it an ordinary ratio of two jumps."""
        values, weights = self._arm.weighted
        # Dividing makes it exactly 1 past the last row, so that rounding adds no influence.
        value = float(weights[: values.searchsorted(at, side="right")].sum() / weights.sum())
        return value, ((self._y <= at) - value) * self._member

    def mean(self) -> Scored:
        return self._mean, (self._damped - self._mean) * self._member

    def std_dev(self) -> Scored:
        variance, score = self._expect(lambda y: (y - self._mean) ** 2)
        return variance**0.5, score / (2 * variance**0.5) if variance > 0 else 0 * score

    def iqr(self) -> Scored:
        levels, compliers = np.array([0.25, 0.75]), self._compliers
        quartiles = self._arm.steps.quantile(levels)
        slopes = compliers.sparsity(self._which, levels, 0.0, compliers.corrected)
        low, high = slopes[:, None] * (levels[:, None] - (self._y <= quartiles[:, None]))
        return quartiles[1] - quartiles[0], (high - low) * self._member

    def _over_mean(self, value: float, score: FloatArray) -> Scored:
        if self._mean <= 0:
            return np.nan, 0 * score
        ratio = value / self._mean
        return ratio, (score - ratio * self.mean()[1]) / self._mean

    def gini(self) -> Scored:
        """E|Y − Y'| / 2μ."""
        below = np.append(0, np.cumsum(self._masses))
        partial = np.append(0, np.cumsum(self._masses * (self._points - self._mean)))

        def mean_distance(y: FloatArray) -> FloatArray:
            index = self._points.searchsorted(y, side="right")
            return (y - self._mean) * (2 * below[index] - 1) - 2 * partial[index]

        # The distribution enters E|Y − Y'| twice, so half of it has the whole score.
        distance, score = self._expect(mean_distance)
        return self._over_mean(distance / 2, score)

    def lorenz(self, share: float) -> Scored:
        """The poorest `share`'s part of the total: (p·Q(p) − E[Q(p) − Y]₊) / μ."""
        quantile = self._arm.steps.quantile(np.array([share]))[0]
        shortfall, score = self._expect(lambda y: np.maximum(quantile - y, 0))
        return self._over_mean(share * quantile - shortfall, -score)


Functional = Callable[[Outcome], Scored]


def functionals(compliers: Compliers, wanted: Sequence[Functional]) -> Effect:
    """Return the untreated values, then the treated ones, then their differences."""
    jump, corrected, size = compliers.jump, compliers.corrected, len(wanted)
    table = jump.units.blank(3 * size)
    for arm in BOTH_ARMS:
        outcome = Outcome(compliers, arm)
        for index, functional in enumerate(wanted, start=arm * size):
            table.values[index], score = functional(outcome)
            influence = compliers.influence(score[None], corrected)
            if not _is_rounding(influence, np.abs(score * jump.weights(corrected)).max())[0]:
                table.influence[index] = influence[0]
    table[2 * size :] = table[size : 2 * size] - table[:size]
    table = replace(table, degrees=jump.degrees()).thinned()
    return Effect(table, jump.first_stage[corrected] if jump.first_stage else None)

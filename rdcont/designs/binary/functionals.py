"""Summaries of the compliers' two distributions, with influence by the delta method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.linear import ROUNDING, Effect
from rdcont.core.products import dot
from rdcont.core.rows import Sides
from rdcont.designs.binary.compliers import BOTH_ARMS, Compliers
from rdcont.designs.binary.estimator import QuantilePlan

INEQUALITY = ("mean", "std_dev", "iqr", "gini")

#: A functional's value and its score on every row of the window.
Scored = tuple[float, FloatArray]


class Outcome:
    """One potential outcome: its rearranged distribution, and functionals of it."""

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

    def _quantile(self, level: float) -> Scored:
        value = self._arm.quantile(level)
        sparsity = self._compliers.sparsity(self._which, level, 0.0, self._compliers.corrected)
        return value, sparsity * (level - (self._y <= value)) * self._member

    def iqr(self) -> Scored:
        (low, low_score), (high, high_score) = self._quantile(0.25), self._quantile(0.75)
        return high - low, high_score - low_score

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
        quantile = self._arm.quantile(share)
        shortfall, score = self._expect(lambda y: np.maximum(quantile - y, 0))
        return self._over_mean(share * quantile - shortfall, -score)


Functional = Callable[[Outcome], Scored]


def functionals(sides: Sides, plan: QuantilePlan, wanted: Sequence[Functional]) -> list[Effect]:
    """Return the untreated values, then the treated ones, then their differences."""
    compliers, size = plan.reported_compliers(sides), len(wanted)
    table = compliers.jump.units.blank(3 * size)
    for arm in BOTH_ARMS:
        outcome = Outcome(compliers, arm)
        for index, functional in enumerate(wanted, start=arm * size):
            table.values[index], score = functional(outcome)
            compliers.add_influence(score, plan.corrected, table.influence[index, None])
    table[2 * size :] = table[size : 2 * size] - table[:size]
    jump = compliers.jump
    table = replace(table, degrees=jump.degrees()).thinned()
    return [Effect(table, jump.first_stage[plan.corrected] if jump.first_stage else None)]

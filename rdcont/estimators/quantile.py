"""Quantile effects of a binary treatment for compliers, at a jump or at a kink.

With g = D for the treated outcome and g = 1 − D for the untreated one,

    F(y) = Σ w g 1(Y ≤ y) / Σ w g

for the mean effect's weights w (Frandsen, Frölich and Melly, 2012; Chen, Chiang and Sasaki, 2020).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from rdcont.arrays import FloatArray, Pair
from rdcont.errors import EstimationError
from rdcont.estimators.bandwidths import Bandwidths, envelope, quantile_widening, robust_spread
from rdcont.estimators.effects import Effects
from rdcont.estimators.jump import Jump, Polynomial
from rdcont.estimators.mean import MeanPlan, wald_ratio
from rdcont.estimators.sides import Sides
from rdcont.estimators.units import Units
from rdcont.inference.estimates import Estimates
from rdcont.smoothing.compiled import map_tasks
from rdcont.smoothing.distribution import Distribution
from rdcont.smoothing.quantiles import effective_size

UNTREATED, TREATED = 0, 1


@dataclass(frozen=True, eq=False)
class Arm:
    """One potential outcome of the compliers."""

    member: FloatArray  # g / Σ w g, for every row of the window
    values: FloatArray  # the sorted outcomes of the rows with g = 1
    weights: FloatArray  # theirs, which sum to one

    @cached_property
    def steps(self) -> Distribution:
        return Distribution.from_weights(self.values, self.weights)

    @cached_property
    def size(self) -> float:
        return effective_size(self.weights)

    def distribution(self, smoothing: float = 0.0) -> Distribution:
        if not smoothing:
            return self.steps
        return Distribution.smoothed(self.values, self.weights, smoothing)


class Compliers:
    """Both potential outcomes, with and without bias correction, from one sort of the outcome."""

    def __init__(self, jump: Jump) -> None:
        self.jump = jump
        self._inflation = jump.residual_inflation()
        order, inside = np.argsort(jump.outcome), jump.inside_main()
        self.arms: dict[tuple[int, bool], Arm] = {}
        for corrected in (False, True):
            weights, take_up = jump.weights(corrected), jump.of(jump.treatment, corrected)
            if take_up == 0:
                raise EstimationError("Take-up does not change at the cutoff: nobody complies.")
            for arm, sign in ((UNTREATED, -1), (TREATED, 1)):
                member = jump.treatment == arm
                rows = order[(member if corrected else member & inside)[order]]
                self.arms[arm, corrected] = Arm(
                    member * (sign / take_up), jump.outcome[rows], weights[rows] * (sign / take_up)
                )

    def influence(self, scores: FloatArray, corrected: bool) -> FloatArray:
        """Return the influence of the jumps in `scores`, whose true jumps are zero."""
        return self.jump.influence(self.jump.residuals(scores) * self._inflation, corrected)

    def sparsity(self, arm: int, level: float, smoothing: float, corrected: bool) -> float:
        """Return the slope of the quantile function, from the steadier uncorrected weights."""
        plain = self.arms[arm, False]
        return float(plain.distribution(smoothing).sparsity(np.array([level]), plain.size)[0])

    def quantile(
        self, arm: int, level: float, smoothing: float, corrected: bool
    ) -> tuple[float, FloatArray]:
        """Return a quantile of one potential outcome, and its score on every row."""
        estimate, outcome = self.arms[arm, corrected], self.jump.outcome
        value = float(estimate.distribution(smoothing).quantile(np.array([level]))[0])
        score = level - (ndtr((value - outcome) / smoothing) if smoothing else outcome <= value)
        score *= estimate.member
        score *= self.sparsity(arm, level, smoothing, corrected)
        return value, score


@dataclass(frozen=True, eq=False)
class QuantilePlan(MeanPlan):
    """Everything that is held fixed in a fit of quantile effects."""

    levels: FloatArray
    smoothing: FloatArray  # h_Y by quantile; zero for none
    #: For each quantile, the (untreated, treated) bandwidths, if they are not the common ones.
    own: list[tuple[Bandwidths, Bandwidths]] | None = None

    @property
    def window(self) -> Pair:
        return envelope([self.bandwidths, *(each for pair in self.own or [] for each in pair)])

    def compliers(self, jump: Jump) -> Compliers:
        return Compliers(jump)

    def __call__(self, sides: Sides) -> Effects:
        """Return the mean effect, and then the quantile effects."""
        units = Units.of(sides.within(self.shape.kernel, self.window))
        jump = Jump(sides, self.shape, self.bandwidths, units)
        mean, size = wald_ratio(jump), len(self.levels)
        estimates = {each: Estimates.blank(1 + size, units.count) for each in (True, False)}
        curves = np.full((2, 2, size), np.nan)  # plain or corrected, by arm, by quantile
        for corrected, table in estimates.items():
            table[:1] = mean.reported(corrected)
        try:
            common = self.compliers(jump)
        except EstimationError:
            reasons = dict.fromkeys(range(size), "take-up does not change at the cutoff")
            return replace(
                mean, corrected=estimates[True], conventional=estimates[False], reasons=reasons
            )

        def fill(place: int) -> str | None:
            level, smoothing = self.levels[place], self.smoothing[place]
            try:
                untreated, treated = self._fits_at(place, sides, common)
            except EstimationError:
                return "its own bandwidth holds too few rows, or no change in take-up"
            for corrected, table in estimates.items():
                low, low_score = untreated.quantile(UNTREATED, level, smoothing, corrected)
                high, high_score = treated.quantile(TREATED, level, smoothing, corrected)
                if treated is untreated:
                    influence = treated.influence((high_score - low_score)[None], corrected)
                else:
                    influence = treated.influence(high_score[None], corrected)
                    influence -= untreated.influence(low_score[None], corrected)
                table.values[1 + place], table.influence[1 + place] = high - low, influence[0]
                curves[int(corrected), :, place] = low, high
            return None

        failures = map_tasks(fill, range(size), len(jump.window))
        reasons = {place: why for place, why in enumerate(failures) if why}
        return replace(
            mean,
            corrected=estimates[True],
            conventional=estimates[False],
            reasons=reasons,
            curves=curves,
            columns=self._bandwidth_columns(),
        )

    def _bandwidth_columns(self) -> dict[str, FloatArray]:
        if self.own is None:
            return {}
        widths = np.array([[arm.main for arm in pair] for pair in self.own])
        if (widths == widths[:, :1, :1]).all():
            return {"bandwidth": widths[:, 0, 0]}
        return {
            f"bandwidth_{arm}_{side}": widths[:, row, column]
            for row, arm in enumerate(("untreated", "treated"))
            for column, side in enumerate(("left", "right"))
        }

    def _fits_at(self, place: int, sides: Sides, common: Compliers) -> tuple[Compliers, Compliers]:
        if self.own is None:
            return common, common
        fits = {
            each: self.compliers(Jump(sides, self.shape, each, common.jump.units))
            for each in set(self.own[place])
        }
        return fits[self.own[place][UNTREATED]], fits[self.own[place][TREATED]]


def smoothing_bandwidths(
    sides: Sides, shape: Polynomial, bandwidths: Bandwidths, levels: FloatArray
) -> FloatArray:
    """Return h_Y for each quantile, by the rule of Frandsen, Frölich and Melly.

    The rule mixes the units of x and Y, so it is applied to both in standard deviations.
    """
    standard = min(bandwidths.main) / robust_spread(sides.running())
    median = standard * quantile_widening(np.array(0.5))
    by_level = standard * quantile_widening(levels)
    if median < 1:
        relative = np.maximum(median**5 / by_level**3, by_level / 10)
    else:
        relative = median**4 / by_level**3
    return relative * robust_spread(sides.within(shape.kernel, bandwidths.main).joined("outcome"))

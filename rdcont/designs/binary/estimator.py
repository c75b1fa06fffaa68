"""Quantile effects of a binary treatment for compliers, at a jump or at a kink."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, Pair
from rdcont.core.bandwidths import Bandwidths, envelope
from rdcont.core.compiled import map_tasks
from rdcont.core.detrending import choose_flattening, detrended
from rdcont.core.effects import Effects
from rdcont.core.inference import Inference
from rdcont.core.jump import Jump
from rdcont.core.quantiles import rows_needed
from rdcont.core.rows import Sides
from rdcont.core.trends import UNCHANGED, Flattening
from rdcont.core.units import Units
from rdcont.designs.binary.compliers import BOTH_ARMS, TREATED, UNTREATED, Compliers
from rdcont.designs.quantile_grid import GridPlan
from rdcont.errors import EstimationError

#: The reason for a quantile that has no estimate, which its diagnostic spells out.
TOO_FEW_ROWS = "too few rows"


@dataclass(frozen=True, eq=False)
class QuantileDetails:
    """What the results read besides the effects. The defaults are for a fit with no compliers."""

    curves: FloatArray | None = None  # the reported quantiles, by level and arm
    support: float = 0  # the effective rows behind the sparser of the two outcomes
    gaps: BoolArray | None = None  # the quantiles near a gap in the outcome's values
    discrete: str = ""  # how the outcome is discrete, if it is
    distribution_effects: Inference | None = None  # for a discrete outcome's test of dominance


@dataclass(frozen=True, eq=False)
class QuantilePlan(GridPlan):
    """Everything that is held fixed in a fit of quantile effects."""

    smoothing: FloatArray  # h_Y by quantile and arm; zero for none
    #: For each quantile, the (untreated, treated) bandwidths, if they are not the common ones.
    per_quantile: list[tuple[Bandwidths, Bandwidths]] | None = None
    flattening: Flattening = UNCHANGED
    #: The indices on the grid that have too few rows, once that is decided.
    sparse: frozenset[int] | None = None

    @property
    def window(self) -> Pair:
        return envelope(
            [self.bandwidths, *(each for pair in self.per_quantile or [] for each in pair)]
        )

    @property
    def narrowed(self) -> Bandwidths:
        """The common bandwidths of the two distributions. The LATE's are never narrowed."""
        return self.bandwidths.scaled(self.flattening.narrowing)

    def rows(self, sides: Sides) -> Sides:
        """Return the window of the two distributions."""
        return sides.within(self.kernel, self.narrowed.widest)

    def outcome(self, window: Sides, corrected: bool) -> FloatArray:
        """Return the outcome, less the trend that suits an estimate."""
        return detrended(window, self.flattening.of(corrected))

    def compliers(self, jump: Jump, corrected: bool, arms: tuple[int, ...]) -> Compliers:
        return Compliers(jump, self.outcome(jump.window, corrected), corrected, arms, self.levels)

    def reported_compliers(self, sides: Sides) -> Compliers:
        """Return the distributions behind the reported estimates, at the common bandwidths."""
        jump = Jump(sides, self.polynomial, self.narrowed)
        return self.compliers(jump, self.corrected, BOTH_ARMS)

    def for_refits(self, effects: Effects) -> QuantilePlan:
        sparse = (index for index, why in effects.reasons.items() if why == TOO_FEW_ROWS)
        return replace(self, sparse=frozenset(sparse))

    def for_outcome(self, sides: Sides) -> QuantilePlan:
        if not self.flattening.trends:
            return self
        narrowing = self.flattening.narrowing
        found = choose_flattening(sides, self.polynomial, self.narrowed.widest, self.corrected, 1.0)
        return replace(self, flattening=replace(found, narrowing=narrowing))

    def __call__(self, sides: Sides) -> Effects:
        """Return the mean effect, and then the quantile effects."""
        units = Units.of(sides.within(self.kernel, self.window))
        jump = Jump(sides, self.polynomial, self.bandwidths, units)
        effects, size = self.mean_effect(jump), len(self.levels)
        try:
            if self.flattening.narrowing < 1:
                jump = Jump(sides, self.polynomial, self.narrowed, units)
            common = self._fits(jump, BOTH_ARMS)
        except EstimationError:
            reason = "take-up does not change at the cutoff"
            if self.flattening.narrowing < 1:
                reason = "the narrowed bandwidth holds too few rows, or no change in take-up"
            reasons = dict.fromkeys(range(size), reason)
            return replace(effects, reasons=reasons, details=QuantileDetails())
        curves, gaps = np.full((size, 2), np.nan), np.zeros(size, dtype=bool)

        def fill(index: int) -> str | None:
            """Fill in one quantile's estimates, or say why it has none."""
            level, smoothing = self.levels[index], self.smoothing[index]
            try:
                fits = self._own_fits(index, sides, units) or [common]
            except EstimationError:
                return "its own bandwidth holds too few rows, or no change in take-up"
            if self._is_sparse(index, min(each[self.corrected].support for each in fits)):
                return TOO_FEW_ROWS
            least = 0.0
            if not (sides.variance.normal or smoothing.any()):
                every = {compliers for each in fits for compliers in each.values()}
                least = max(compliers.allow_for_gap(level) for compliers in every)
            gaps[index] = least > 0
            row = slice(1 + index, 2 + index)
            for corrected in (not self.corrected, self.corrected):  # `curves` keeps the last
                effect = effects.reported(corrected).estimates[row]  # a view, written in place
                curves[index] = sum(
                    each[corrected].quantiles(level, smoothing, corrected, effect.influence)
                    for each in fits
                )
                effect.values[0] = curves[index, TREATED] - curves[index, UNTREATED]
                if least and 0 < (std_err := effect.std_err()[0]) < least:
                    effect.influence[:] *= least / std_err  # a control may explain the gap
                effect.degrees[0] = min(np.min(each[corrected].jump.degrees()) for each in fits)
                effect.degrees[:] = effect.thinned().degrees
            return None

        failures = list(map_tasks(fill, range(size), len(jump.window)))
        return replace(
            effects,
            reasons={index: why for index, why in enumerate(failures) if why},
            details=QuantileDetails(curves, common[self.corrected].support, gaps),
            columns=self._bandwidth_columns(),
        )

    def _fits(self, jump: Jump, arms: tuple[int, ...]) -> dict[bool, Compliers]:
        """Return the compliers by bias correction. With one trend, they are the same."""
        reported = other = self.compliers(jump, self.corrected, arms)
        if self.flattening.trends is not self.flattening.conventional_trends:
            other = self.compliers(jump, not self.corrected, arms)
        return {self.corrected: reported, not self.corrected: other}

    def _own_fits(self, index: int, sides: Sides, units: Units) -> list[dict[bool, Compliers]]:
        """Return the fits at a quantile's own bandwidths, if it has any: one, or one an arm."""
        arms_at: dict[Bandwidths, tuple[int, ...]] = {}
        for arm, bandwidths in enumerate(self.per_quantile[index] if self.per_quantile else ()):
            arms_at[bandwidths] = (*arms_at.get(bandwidths, ()), arm)
        return [
            self._fits(Jump(sides, self.polynomial, bandwidths, units), arms)
            for bandwidths, arms in arms_at.items()
        ]

    def _is_sparse(self, index: int, support: float) -> bool:
        if self.sparse is None:
            return support < rows_needed(self.levels[index])
        return index in self.sparse

    def _bandwidth_columns(self) -> dict[str, FloatArray]:
        if self.per_quantile is None and self.flattening.narrowing == 1:
            return {}
        per_quantile = self.per_quantile or [(self.narrowed, self.narrowed)] * len(self.levels)
        widths = np.array([[arm.main for arm in pair] for pair in per_quantile])
        if (widths == widths[:, :1, :1]).all():
            return {"bandwidth": widths[:, 0, 0]}
        return {
            f"bandwidth_{arm}_{side}": widths[:, row, column]
            for row, arm in enumerate(("untreated", "treated"))
            for column, side in enumerate(("left", "right"))
        }

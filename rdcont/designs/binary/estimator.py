"""Quantile effects of a binary treatment for compliers, at a jump or at a kink."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray, Pair
from rdcont.core.bandwidths import Bandwidths, envelope, quantile_widening, robust_spread
from rdcont.core.compiled import map_tasks
from rdcont.core.detrending import choose_flattening, detrended, narrowest_share
from rdcont.core.effects import Effects, MeanPlan
from rdcont.core.inference import Inference
from rdcont.core.jump import Jump
from rdcont.core.linear import Effect, Linear
from rdcont.core.products import slices
from rdcont.core.quantiles import rows_needed
from rdcont.core.rows import Sides
from rdcont.core.trends import UNCHANGED, Flattening
from rdcont.core.units import Units
from rdcont.designs.binary.compliers import (
    BOTH_ARMS,
    TREATED,
    UNTREATED,
    Compliers,
    Functional,
    functionals,
)
from rdcont.designs.mean import jump_plan
from rdcont.errors import EstimationError
from rdcont.notes import Note
from rdcont.options.common import Method, Options
from rdcont.options.values import flag, levels, number, option
from rdcont.terms import BINARY_TERMS

#: The reason for a quantile that has no estimate, which its diagnostic spells out.
TOO_FEW_ROWS = "too few rows"
#: Smoothing a normal distribution function from m rows is best at this times sd · m^(−1/3).
NORMAL_SMOOTHING = 4 ** (1 / 3)


@dataclass(frozen=True, eq=False, kw_only=True)
class GridOptions(Options):
    quantiles: FloatArray = option(
        None, "sequence of float", "Of the outcome; by default 0.10, 0.15, …, 0.90.", levels
    )

    @property
    def size(self) -> int:
        return len(self.quantiles)

    def at(self, bandwidths: Bandwidths) -> GridOptions:
        # The LATE does not depend on the grid, or on the trend.
        return replace(super().at(bandwidths), quantiles=self.quantiles[:1], detrend=False)


@dataclass(frozen=True, eq=False)
class GridPlan(MeanPlan):
    """A mean effect, and then an effect on each quantile of a grid."""

    levels: FloatArray
    corrected: bool  # which estimate is reported

    def mean_effect(self, jump: Jump) -> Effects:
        """Return the LATE, followed by a blank for each quantile effect."""
        tables = []
        for mean in jump.ratios(jump.outcome):
            tables.append(Effect(jump.units.blank(1 + len(self.levels)), mean.bottom))
            tables[-1][:1] = mean
        return Effects.of(BINARY_TERMS.on(self.levels), jump, tables)


def _flag_or_number(name: str, value: object) -> bool | float:
    return flag(name, value) if isinstance(value, bool | np.bool_) else number(name, value)


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileOptions(GridOptions):
    smooth: bool | float = option(
        False,
        "bool or float",
        "Smooth the distribution functions in the outcome, by a rule or with this bandwidth.",
        _flag_or_number,
    )
    constrained: bool = option(False, "bool", "Give both sides of the kink one intercept.", flag)
    detrend: bool = option(
        None,
        "bool",
        "Where the outcome tracks the running variable, take that trend out of its quantiles. As "
        "far as that is not enough, their automatic bandwidth is narrowed. The LATE never changes. "
        'True by default, but for "plugin".',
        flag,
    )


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
        return Compliers(jump, self.outcome(jump.window, corrected), corrected, arms)

    def reported_compliers(self, sides: Sides) -> Compliers:
        """Return the distributions behind the reported estimates, at the common bandwidths."""
        jump = Jump(sides, self.polynomial, self.narrowed)
        return self.compliers(jump, self.corrected, BOTH_ARMS)

    def functionals(self, sides: Sides, wanted: Sequence[Functional]) -> list[Effect]:
        return [functionals(self.reported_compliers(sides), wanted)]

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
        curves, least = np.full((size, 2), np.nan), np.zeros(size)

        def fill(run: IntArray) -> dict[int, str]:
            """Fill in quantiles that share their bandwidths, or say why they have no estimate."""
            try:
                fits = self._own_fits(run[0], sides, units) or [common]
            except EstimationError:
                return {
                    int(run[0]): "its own bandwidth holds too few rows, or no change in take-up"
                }
            support = min(each[self.corrected].support for each in fits)
            sparse = np.array([self._is_sparse(index, support) for index in run])
            if len(kept := run[~sparse]):
                curves[kept], least[kept], found = self._quantiles(fits, kept)
                effects.conventional.estimates[1 + kept], effects.corrected.estimates[1 + kept] = (
                    found
                )
            return dict.fromkeys(run[sparse].tolist(), TOO_FEW_ROWS)

        alike, rows = not (self.per_quantile or self.smoothing.any()), len(jump.window)
        indices = np.arange(size)
        runs = [indices[run] for run in slices(size, rows)] if alike else [*indices[:, None]]
        return replace(
            effects,
            reasons={at: why for each in map_tasks(fill, runs, rows) for at, why in each.items()},
            details=QuantileDetails(curves, common[self.corrected].support, least > 0),
            columns=self._bandwidth_columns(),
        )

    def _quantiles(
        self, fits: list[dict[bool, Compliers]], run: IntArray
    ) -> tuple[FloatArray, FloatArray, list[Linear]]:
        """Return the reported quantiles, the errors that gaps call for, and both effects."""
        levels, smoothing, jump = self.levels[run], self.smoothing[run[0]], fits[0][True].jump
        degrees = min(np.min(each[True].jump.degrees()) for each in fits)
        curves, effects, least = [], [], np.zeros(len(run))
        for corrected in (False, True):
            parts = (each[corrected].quantiles(levels, smoothing, corrected) for each in fits)
            values, influences, errors = zip(*parts, strict=True)
            curves.append(curve := np.sum(values, axis=0))
            change, influence = curve[:, TREATED] - curve[:, UNTREATED], reduce(np.add, influences)
            effects.append(jump.units.estimates(change, influence, degrees))
            least = np.max([least, *errors], axis=0)
        for effect in effects if least.any() else ():  # a control may explain the gap
            std_err = effect.std_err()
            effect.influence[:] *= np.fmax(least / np.where(std_err > 0, std_err, np.inf), 1)[
                :, None
            ]
        return curves[self.corrected], least, [effect.thinned() for effect in effects]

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


def unsmoothed_plan(
    sides: Sides, options: QuantileOptions, per_quantile: bool, may_narrow: bool = False
) -> tuple[QuantilePlan, list[Note]]:
    """Take the mean effect's bandwidths, any trend, and each quantile's bandwidths if asked."""
    mean, notes = jump_plan(sides, options, constrained=options.constrained)
    levels, polynomial, bandwidths = options.quantiles, mean.polynomial, mean.bandwidths
    flattening, by_quantile = UNCHANGED, None
    if options.detrend:
        narrowest = narrowest_share(sides, polynomial.order, bandwidths) if may_narrow else 1.0
        flattening = choose_flattening(sides, polynomial, mean.window, options.corrected, narrowest)
    if per_quantile:
        factors = flattening.narrowing * quantile_widening(levels, polynomial.order)
        by_quantile = [(each, each) for each in map(bandwidths.scaled, factors)]
        bandwidths = replace(bandwidths, selector="per-quantile")
    smoothing = np.zeros((len(levels), 2))
    plan = QuantilePlan(
        polynomial, bandwidths, levels, options.corrected, smoothing, by_quantile, flattening
    )
    return plan, notes


def outcome_bandwidths(
    sides: Sides, plan: QuantilePlan, smooth: float, by_arm: Sequence[Bandwidths], capped: bool
) -> FloatArray:
    """Return h_Y by quantile and arm: the number `smooth`, or the rule's for each arm's h.

    The rule is that of Frandsen, Frölich and Melly. It mixes the units of x and Y, so it is applied
    to both in standard deviations. It grows with h however many rows there are, so `capped` holds
    it to what suits a normal outcome.
    """
    if not isinstance(smooth, bool):
        return np.full((len(plan.levels), 2), smooth)
    running_spread, widths = robust_spread(sides.running(), sides.counts), {}
    for main in {each.main for each in by_arm}:
        median = min(main) / running_spread * quantile_widening(np.array(0.5))
        by_level = min(main) / running_spread * quantile_widening(plan.levels)
        if median < 1:
            relative = np.maximum(median**5 / by_level**3, by_level / 10)
        else:
            relative = median**4 / by_level**3
        window = sides.within(plan.kernel, main)
        if capped:
            relative = np.minimum(relative, NORMAL_SMOOTHING * max(window.size, 1) ** (-1 / 3))
        outcome = detrended(window, plan.flattening.trends)
        widths[main] = relative * robust_spread(outcome, window.counts)
    return np.column_stack([widths[each.main] for each in by_arm])


def quantile_plan(sides: Sides, options: QuantileOptions) -> tuple[QuantilePlan, list[Note]]:
    rule = options.bandwidth
    plan, notes = unsmoothed_plan(sides, options, rule == "per-quantile", isinstance(rule, str))
    if options.smooth:
        widths = outcome_bandwidths(sides, plan, options.smooth, [plan.narrowed] * 2, capped=True)
        plan = replace(plan, smoothing=widths)
    return plan, notes


SANDWICH = Method(quantile_plan, {"kernel": "triangular", "bias_correction": True, "detrend": True})

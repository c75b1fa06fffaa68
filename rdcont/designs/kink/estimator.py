"""The kink in each conditional quantile of the outcome, over the kink in the treatment.

This is the estimand of Chiang and Sasaki (2019). A quantile's kink is the kink in the mean of the
linearised outcome, so it has a mean's bias correction, controls and errors. The corrected estimate
is one Newton step from the parabola towards a local cubic quantile regression.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.bandwidths import require_fit
from rdcont.core.compiled import map_tasks
from rdcont.core.effects import Effects
from rdcont.core.jump import Jump
from rdcont.core.least_squares import LeastSquares, powers
from rdcont.core.linear import Effect
from rdcont.core.quantiles import effective_size, rows_needed
from rdcont.core.rows import Side, Sides
from rdcont.core.variances import neighbour_residuals
from rdcont.data.sample import Sample
from rdcont.designs.binary.planning import GridOptions
from rdcont.designs.kink.curves import Cells, FirstCurves, Linearised, is_rounded, on_mass_points
from rdcont.designs.mean import jump_plan
from rdcont.designs.quantile_grid import GridPlan
from rdcont.errors import DataError, OptionError
from rdcont.frequencies import std, summed
from rdcont.notes import Note
from rdcont.options.common import Method

TOO_FEW_ROWS = "too few rows near the cutoff lie beyond it"
MASS_POINT = "the outcome has a mass point there, where a quantile has no slope"


@dataclass(frozen=True, eq=False)
class KinkPlan(GridPlan):
    """Everything that is held fixed in a fit of the quantile kink."""

    # These come from the outcome, by `for_outcome`.
    reasons: dict[int, str] = field(default_factory=dict)  # why some levels have no estimate
    rounded: bool = False  # whether each of its values stands for the cell around it
    first: tuple[FirstCurves, ...] = ()  # by side, for the other levels

    @property
    def kept(self) -> list[int]:
        return [index for index in range(len(self.levels)) if index not in self.reasons]

    def _cells(self, window: Sides) -> list[Cells | None]:
        return [*Cells.of(window)] if self.rounded else [None, None]

    def for_outcome(self, sides: Sides) -> KinkPlan:
        """Find the levels that the rows can support, and their first curves."""
        window, main = sides.within(self.kernel, self.window), self.bandwidths.main
        pairs = zip(sides.within(self.kernel, main), main, strict=True)
        support = min(
            effective_size(side.kernel_weights(self.kernel, h), side.counts) for side, h in pairs
        )
        # Each of a side's coefficients needs the rows that one quantile would.
        needed = np.array([*map(rows_needed, self.levels)]) * (self.polynomial.order + 1)
        reasons = dict.fromkeys(np.flatnonzero(support < needed).tolist(), TOO_FEW_ROWS)
        tied = on_mass_points(window, self.levels, support)
        reasons |= dict.fromkeys(np.flatnonzero(tied).tolist(), MASS_POINT)
        plan = replace(self, reasons=reasons, rounded=is_rounded(window), first=())
        if not plan.kept:
            return plan
        first = map_tasks(
            lambda each: FirstCurves.of(*each, self.kernel, self.levels[plan.kept]),
            zip(window, plan._cells(window), self.window, strict=True),
            len(window),
        )
        return replace(plan, first=tuple(first))

    def __call__(self, sides: Sides) -> Effects:
        """Return the mean effect, and then the quantile effects."""
        jump = Jump(sides, self.polynomial, self.bandwidths)
        effects = replace(self.mean_effect(jump), reasons=self.reasons)
        kept = self.kept
        if not kept or np.isnan(effects.corrected.values[0]):
            return effects
        parts = [*map(Linearised, self.first, jump.window, self._cells(jump.window))]

        def effect(index: int) -> list[Effect]:
            pair = jump.ratios(np.concatenate([part[index] for part in parts]))
            return [replace(each, estimates=each.estimates.thinned()) for each in pair]

        found = map_tasks(effect, range(len(kept)), len(jump.window))
        for index, pair in zip(kept, found, strict=True):
            row = slice(1 + index, 2 + index)
            effects.conventional[row], effects.corrected[row] = pair
        return effects


#: A treatment counts as a function of x if its scatter is under this share of its spread in the
#: window. That allows for a benefit rounded to whole units, or worked out from a finer wage.
ROUNDING_SCATTER = 0.05


def _refuse_per_quantile(options: GridOptions, sample: Sample) -> None:
    if options.bandwidth == "per-quantile":
        raise OptionError(
            "bandwidth='per-quantile' is for a binary treatment. This design has one bandwidth for "
            "all quantiles."
        )


def _scatter(side: Side, order: int) -> FloatArray:
    """Return the treatment's departures from a function of x: from a curve, then its neighbours."""
    people = summed(np.ones(len(side)), side.counts)
    fit = LeastSquares(powers(side.distance / side.distance[-1], order), people)
    residuals = fit.residuals(side.treatment[None])[0]
    return neighbour_residuals(side.distance, residuals, people=side.counts)


def _require_known_treatment(window: Sides, order: int) -> None:
    scatter = std(np.concatenate([_scatter(side, order) for side in window]), window.counts)
    spread = std(window.joined("treatment"), window.counts)
    if scatter <= ROUNDING_SCATTER * spread or not spread:
        return
    fits = "fit_by" if window.left.cutoff_codes is None else "fit_by_cutoff"
    raise DataError(
        "Quantile effects at a kink need a treatment that is binary, or a function of the running "
        f"variable. This one varies given the running variable, with a standard deviation of "
        f"{scatter:.3g}, so they are not identified. Use estimand='mean' for the mean effect or, "
        f"if each group has a rule of its own, {fits}()."
    )


def kink_plan(sides: Sides, options: GridOptions) -> tuple[KinkPlan, list[Note]]:
    # A known treatment adds no noise, so the bandwidth is that of the outcome's kink.
    mean, notes = jump_plan(replace(sides, sharp=True), options)
    polynomial, bandwidths = mean.polynomial, mean.bandwidths
    require_fit(sides, options.kernel, bandwidths, polynomial.order)
    if not sides.sharp:
        _require_known_treatment(sides.within(options.kernel, mean.window), polynomial.order)
    plan = KinkPlan(polynomial, bandwidths, options.quantiles, options.corrected)
    return plan.for_outcome(sides), notes


SANDWICH = Method(
    kink_plan, {"kernel": "triangular", "bias_correction": True}, check=_refuse_per_quantile
)

"""`method="plugin"` for a binary treatment: the papers' own procedures and settings.

At a jump that is Frandsen, Frölich and Melly (2012), and at a kink Chen, Chiang and Sasaki (2020).
Both divide by a kernel estimate of the compliers' density.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.bandwidths import Bandwidths, both, quantile_widening, usable
from rdcont.core.jump import Jump, SideCurve
from rdcont.core.kernels import UNIFORM, Kernel
from rdcont.core.products import dot
from rdcont.core.quantiles import normal_density
from rdcont.core.rows import Side, Sides
from rdcont.designs.binary.compliers import BOTH_ARMS, TREATED, UNTREATED, Compliers
from rdcont.designs.binary.estimator import (
    QuantileOptions,
    QuantilePlan,
    outcome_bandwidths,
    unsmoothed_plan,
)
from rdcont.designs.binary.results import diagnose_smoothing
from rdcont.designs.continuous.plugin import Scales
from rdcont.designs.published import diagnose_tail, published_method
from rdcont.errors import EstimationError
from rdcont.frequencies import std, summed
from rdcont.notes import Message, Note
from rdcont.results.record import Fit

#: The order of the polynomial from which the rule takes a cell's curvature and variance.
QUARTIC = 4
#: A cell with fewer rows counts as empty: its quartic would be all noise.
MIN_CELL_ROWS = 20
#: A chosen window keeps these rows a side, and the running values of a quadratic or a cubic.
MIN_WINDOW_ROWS, JUMP_VALUES, KINK_VALUES = 10, 3, 4
# The settings of rkqte, the Stata command of Chen, Chiang and Sasaki.
KINK_RULE = 10 ** (4 / 7)  # h is this times sd(x) · n^(−1/7)
KINK_DENSITY_FLOOR = 0.01  # over sd(Y), among the rows within one sd(x) of the kink


def cell_bandwidth(cell: Side, kernel: Kernel) -> float:
    """Return the best bandwidth for the mean in one cell (side by treatment), or NaN."""
    if cell.size < MIN_CELL_ROWS:
        return np.nan
    try:
        quartic = SideCurve(cell, QUARTIC)
    except EstimationError:
        return np.nan
    outcome, weights = cell.outcome - cell.outcome[0], quartic.weights
    curvature = quartic.through(outcome).deriv(2)(0)
    variance = np.average(quartic.residuals(outcome[None])[0] ** 2, weights=weights)

    width = 2 * UNIFORM.rule_of_thumb * std(cell.distance, cell.counts) * cell.size**-0.2
    v = cell.distance / width
    # 4 − 6v is the uniform kernel's boundary form. Being negative in part, it can sum below zero.
    density = np.average((4 - 6 * v) * (v <= 1), weights=weights) / width
    if density <= 0:
        density = np.average(v <= 1, weights=weights) / width
    penalty = 4 * (kernel.bias_constant * curvature) ** 2 * density * cell.size
    if not (variance > 0 and penalty > 0):
        return np.nan
    return float((kernel.variance_constant * variance / penalty) ** 0.2)


def four_cell_bandwidths(sides: Sides, kernel: Kernel) -> FloatArray:
    """Return the best bandwidth for the mean in each cell: arms by sides."""
    cells = np.array(
        [
            [cell_bandwidth(side[side.treatment == arm], kernel) for side in sides]
            for arm in BOTH_ARMS
        ]
    )
    cells = np.where(np.isnan(cells), cells[:, ::-1], cells)  # borrow from the other side
    if np.isnan(cells).any():
        raise EstimationError(
            "The published bandwidth rule fits a quartic to the treated and to the untreated, and "
            f"one group has fewer than {MIN_CELL_ROWS} varied rows on each side. Give a bandwidth, "
            "or use the default method."
        )
    return cells


def arm_bandwidths(sides: Sides, cells: FloatArray, rho: float) -> tuple[Bandwidths, Bandwidths]:
    """Return the untreated and the treated outcome's bandwidths, within what the data allow."""

    def of(arm: int) -> Bandwidths:
        widths = np.minimum(cells[arm], sides.extent).tolist()
        left, right = (usable(sides, h, JUMP_VALUES, MIN_WINDOW_ROWS) for h in widths)
        return Bandwidths((left, right), (left / rho, right / rho))

    return of(UNTREATED), of(TREATED)


def kink_density_floor(sides: Sides) -> float:
    """Return the least density that `rkqte` divides by."""
    near = sides.within(UNIFORM, both(std(sides.running(), sides.counts)))
    spread = std(near.joined("outcome"), near.counts) if near.size > 1 else 0.0
    return KINK_DENSITY_FLOOR / spread if spread > 0 else 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class PublishedQuantilePlan(QuantilePlan):
    #: h_Y, quantiles by arms. Where the quantiles are smoothed, `smoothing` is this too.
    density_bandwidths: FloatArray
    density_floor: float = 0.0
    #: n·f_x, where the closed formula for the covariance applies.
    rows_per_unit: float | None = None

    def compliers(self, jump: Jump, corrected: bool, arms: tuple[int, ...]) -> Compliers:
        return _PublishedCompliers(self, jump, corrected, arms)


class _PublishedCompliers(Compliers):
    def __init__(
        self, plan: PublishedQuantilePlan, jump: Jump, corrected: bool, arms: tuple[int, ...]
    ) -> None:
        super().__init__(jump, plan.outcome(jump.window, corrected), corrected, arms)
        self._plan = plan

    def sparsity(
        self, arm: int, levels: FloatArray, smoothing: float, corrected: bool
    ) -> FloatArray:
        """Return one over the density; NaN if that is not positive, even with its floor."""
        plan, estimate = self._plan, self.arms[arm][corrected]
        widths = np.interp(levels, plan.levels, plan.density_bandwidths[:, arm])
        widths, (values, weights) = np.where(widths > 0, widths, np.nan), estimate.weighted
        offsets = estimate.distribution(smoothing).quantile(levels)[:, None] - values
        density = dot(normal_density(offsets / widths[:, None]), weights) / widths
        density = np.maximum(density, plan.density_floor)
        return 1 / np.where(density > 0, density, np.nan)

    def influence(self, scores: FloatArray, corrected: bool) -> FloatArray:
        """Return rows whose products are C_V Σ± ω± / (n f_x h±), where that formula applies."""
        jump, rows_per_unit = self.jump, self._plan.rows_per_unit
        if rows_per_unit is None or corrected or jump.joint is not None:
            return super().influence(scores, corrected)
        adjusted, out = jump.adjust(scores), np.zeros((len(scores), jump.units.count))
        for (rows, fit), bandwidth in zip(jump.blocks, jump.bandwidths.main, strict=True):
            variance = jump.polynomial.kernel.variance_constant / (rows_per_unit * bandwidth)
            shares = fit.main.weights / fit.main.weights.sum()
            weights = np.sqrt(variance * summed(shares, fit.main.counts))
            jump.units.add(fit.main.residuals(adjusted[:, rows]), weights, jump.codes[rows], out)
        return out


def _published(
    sides: Sides, options: QuantileOptions, plan: QuantilePlan, by_arm: Sequence[Bandwidths]
) -> PublishedQuantilePlan:
    """Add h_Y: the user's, or the rule's at each arm's bandwidths for the mean."""
    widths = outcome_bandwidths(sides, plan, options.smooth, by_arm, capped=False)
    plan = replace(plan, smoothing=widths) if options.smooth else plan
    return PublishedQuantilePlan(**vars(plan), density_bandwidths=widths)


def _jump_plan(sides: Sides, options: QuantileOptions) -> tuple[QuantilePlan, list[Note]]:
    plan, notes = unsmoothed_plan(sides, options, options.bandwidth == "per-quantile")
    if isinstance(options.bandwidth, str):
        cells = four_cell_bandwidths(sides, options.kernel)
        rho = (options.rho or both(1))[0]
        per_quantile = [
            arm_bandwidths(sides, cells * each, rho) for each in quantile_widening(plan.levels)
        ]
        by_arm = arm_bandwidths(sides, cells, rho)
        return _published(sides, options, replace(plan, per_quantile=per_quantile), by_arm), notes
    published = _published(sides, options, plan, [plan.bandwidths] * 2)
    # The closed formula is for independent rows of equal weight, and takes no account of leverage.
    unweighted = all(side.person_weights is None for side in sides)
    if sides.total_clusters is None and unweighted and sides.left.factors is None:
        published = replace(published, rows_per_unit=sides.nobs * Scales.of(sides).running_density)
    return published, notes


def _kink_plan(sides: Sides, options: QuantileOptions) -> tuple[QuantilePlan, list[Note]]:
    rule, widened = options.bandwidth, []
    options = replace(options, rho=options.rho or both(1))
    if rule in ("auto", "per-quantile"):
        chosen = KINK_RULE * std(sides.running(), sides.counts) * sides.nobs ** (-1 / 7)
        main = usable(sides, chosen, KINK_VALUES, MIN_WINDOW_ROWS)
        options = replace(options, bandwidth=both(main))
        if main > chosen:
            widened.append(Note("The bandwidth of rkqte was widened to hold enough of the data."))
    plan, notes = unsmoothed_plan(sides, options, rule == "per-quantile")
    if rule == "auto":
        plan = replace(plan, bandwidths=replace(plan.bandwidths, selector="rkqte"))
    published = _published(sides, options, plan, [plan.bandwidths] * 2)
    return replace(published, density_floor=kink_density_floor(sides)), notes + widened


def _diagnose_density(fit: Fit) -> list[Message]:
    plan: PublishedQuantilePlan = fit.plan
    if plan.smoothing.any() or fit.record.options.resampled:
        return []
    what = "The errors use the outcome's density"
    if plan.density_floor:
        what += f", held at {plan.density_floor:.3g} or more"
    note = diagnose_smoothing(fit, what, plan.density_bandwidths)
    if note.category is None:
        return [note]
    advice = "That tends to overstate them. Give a narrower bandwidth, or cov_type='bootstrap'."
    return [replace(note, text=f"{note.brief} {advice}")]


_DIAGNOSTICS = diagnose_tail, _diagnose_density
PUBLISHED_JUMP = published_method(
    _jump_plan,
    {"kernel": "uniform", "bias_correction": False, "detrend": False},
    diagnostics=_DIAGNOSTICS,
)
PUBLISHED_KINK = published_method(
    _kink_plan,
    {"kernel": "epanechnikov", "bias_correction": True, "detrend": False},
    diagnostics=_DIAGNOSTICS,
)

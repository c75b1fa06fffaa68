"""The kink in each conditional quantile of the outcome, over the kink in the treatment.

This is the estimand of Chiang and Sasaki (2019). A quantile's kink is the kink in the mean of the
linearised outcome, so it has a mean's bias correction, controls and errors. The corrected estimate
is one Newton step from the parabola towards a local cubic quantile regression.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from rdcont.arrays import BoolArray, FloatArray
from rdcont.core.bandwidths import require_fit
from rdcont.core.compiled import map_tasks
from rdcont.core.effects import Effects
from rdcont.core.jump import Jump, SideCurve
from rdcont.core.kernels import Kernel
from rdcont.core.least_squares import LeastSquares, powers
from rdcont.core.linear import Effect
from rdcont.core.products import combine, dot, slices
from rdcont.core.quantile_regression import QuantileRegression
from rdcont.core.quantiles import effective_size, quantile_ranges, rows_needed, slope_levels
from rdcont.core.rows import Side, Sides
from rdcont.core.variances import neighbour_residuals
from rdcont.data.sample import Sample
from rdcont.designs.base import RDModel
from rdcont.designs.binary.estimator import GridOptions, GridPlan
from rdcont.designs.mean import jump_plan, state_options
from rdcont.diagnostics import OF_THE_RUNNING_VARIABLE, OF_THE_WINDOW
from rdcont.diagnostics.estimates import MISFIT, diagnose_ratio
from rdcont.diagnostics.window import TIED_VALUE_ROWS, TIED_VALUE_SHARE, diagnose_cutoffs
from rdcont.errors import (
    DataError,
    MassPointsWarning,
    OptionError,
    RDWarning,
    WeakFirstStageWarning,
)
from rdcont.frequencies import Counts, mean, std, summed, tally
from rdcont.notes import Message, Note, dropped
from rdcont.options.common import Method
from rdcont.options.values import takes
from rdcont.report.column import ResultColumn, Statistic, setting
from rdcont.results.fitted import RDResults
from rdcont.results.record import Fit
from rdcont.terms import QUANTILES

#: An outcome is rounded if it has fewer distinct values than this share of its rows.
ROUNDED_SHARE = 0.5
#: A common value is a mass point if it has this many times the rows of the values beside it, or
#: this share of all rows. Otherwise it is the middle of a rounded distribution.
HEAPED, COARSE_SHARE = 3, 0.25
#: The sparsity follows x as the distance between these two quantiles does, ...
SCALE_LEVELS = np.array([0.2, 0.8])
#: ... which is held to at least this share of its mean, since two fitted curves can cross.
LEAST_SCALE = 0.2
#: A row this near its curve, in units of that distance, is one that the curve passes through.
ON_CURVE = 1e-9
#: Newton steps from a rounded outcome's curve to the interpolated one. Each leaves about a tenth.
ROUNDED_STEPS = 2
ORDER = 2  # a parabola
#: A treatment counts as a function of x if its scatter is under this share of its spread in the
#: window. That allows for a benefit rounded to whole units, or worked out from a finer wage.
ROUNDING_SCATTER = 0.05

TOO_FEW_ROWS = "too few rows near the cutoff lie beyond it"
MASS_POINT = "the outcome has a mass point there, where a quantile has no slope"


@dataclass(frozen=True, eq=False)
class Cells:
    """Each row's outcome, spread evenly halfway to the values beside it.

    The quantiles of a rounded outcome move in steps, and have no slope. Those of the spread outcome
    interpolate them, as with the jitter of Machado and Santos Silva (2005), but without its noise.
    """

    edges: FloatArray
    lower: FloatArray  # by row
    width: FloatArray

    @classmethod
    def of(cls, window: Sides) -> Iterator[Cells]:
        """Yield those of each side."""
        values, codes = np.unique(window.joined("outcome"), return_inverse=True)
        padded = np.pad(values, 1, "reflect", reflect_type="odd")
        edges = (padded[1:] + padded[:-1]) / 2
        for cells in np.split(codes, [len(window.left)]):
            yield cls(edges, edges[cells], np.diff(edges)[cells])

    def below(self, curve: FloatArray) -> FloatArray:
        """Return the share of each row's cell that lies under the curve."""
        return np.clip((curve - self.lower) / self.width, 0, 1)

    def width_at(self, curve: FloatArray, counts: Counts) -> float:
        """Return the mean width of the cells that the curve runs through."""
        return mean(np.diff(self.edges)[self.edges[1:-1].searchsorted(curve)], counts)


def _masses(rows: Side) -> FloatArray:
    values, codes = np.unique(rows.outcome, return_inverse=True)
    counts = tally(codes, rows.counts)
    beside = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    common = counts >= max(TIED_VALUE_SHARE * rows.size, TIED_VALUE_ROWS)
    return values[common & ((counts > HEAPED * beside) | (counts > COARSE_SHARE * rows.size))]


def on_mass_points(window: Sides, levels: FloatArray, support: float) -> BoolArray:
    """Mark the levels that lie on a mass point, or whose sparsity would be measured on one.

    A mass point's ranks move with x, so they are found in the inner and outer half of each side.
    """
    halves = []
    for side in window:
        cut = side.distance.searchsorted(side.distance[-1] / 2)
        halves += [half for half in (side[:cut], side[cut:]) if len(half)]
    low, high = slope_levels(levels, support)
    marked = np.zeros(len(levels), dtype=bool)
    for value in np.unique(np.concatenate([*map(_masses, halves)])):
        first, last = np.transpose(
            [
                np.average([each.outcome < value, each.outcome <= value], 1, each.weights)
                for each in halves
            ]
        )
        marked |= (high > first.min()) & (low < last.max())
    return marked


@dataclass(frozen=True, eq=False)
class FirstCurves:
    """Parabolas in |x| over `reach`. They hold no rows, and refits keep them as they are."""

    reach: float
    levels: FloatArray
    curves: FloatArray  # levels by coefficients
    scale: FloatArray  # its coefficients
    least_scale: float
    sparsity: FloatArray  # by level, in units of the scale

    @classmethod
    def of(
        cls, side: Side, cells: Cells | None, reach: float, kernel: Kernel, levels: FloatArray
    ) -> FirstCurves:
        weights, design = side.kernel_weights(kernel, reach), powers(side.distance / reach, ORDER)
        shares = weights / weights.sum()
        regression = QuantileRegression(design[1], side.outcome, weights, ORDER)
        curves = regression.solve(levels)
        (spread,) = np.diff(regression.solve(SCALE_LEVELS), axis=0)
        least = LEAST_SCALE * max(float(dot(spread @ design, shares)), 0) or regression.spread
        scale = np.maximum(spread @ design, least)
        low, high = slope_levels(levels, effective_size(weights, side.counts))
        residuals = (((side.outcome - curve @ design) / scale, weights) for curve in curves)
        ranges = quantile_ranges(residuals, low, high)
        sparsity = ranges / (high - low)
        if cells is not None:
            fit = LeastSquares(design, weights)
            for index, (curve, level) in enumerate(zip(curves, levels, strict=True)):
                quantile = curve @ design
                width = max(
                    ranges[index], cells.width_at(quantile, side.counts) / dot(scale, shares)
                )
                step = width * scale / 2
                mass = dot(cells.below(quantile + step) - cells.below(quantile - step), shares)
                sparsity[index] = width / mass
                for _ in range(ROUNDED_STEPS):
                    score = level - cells.below(curve @ design)
                    curve += sparsity[index] * fit.coefficients((scale * score)[None])[0]
        return cls(reach, levels, curves, spread, least, sparsity)


class Linearised:
    """The rows of a side, ready for any of the levels."""

    def __init__(self, first: FirstCurves, side: Side, cells: Cells | None) -> None:
        self._first, self._outcome, self._cells = first, side.outcome, cells
        self._design = powers(side.distance / first.reach, ORDER)
        self._scale = np.maximum(first.scale @ self._design, first.least_scale)

    def __getitem__(self, run: slice) -> FloatArray:
        first = self._first
        quantiles, levels = combine(first.curves[run], self._design), first.levels[run, None]
        if self._cells is None:
            gaps = self._outcome - quantiles
            scores = np.where(np.abs(gaps) > ON_CURVE * self._scale, levels - (gaps < 0), 0.0)
        else:
            scores = levels - self._cells.below(quantiles)
        return quantiles + first.sparsity[run, None] * self._scale * scores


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
        rounded = 1 < len(np.unique(window.joined("outcome"))) < ROUNDED_SHARE * window.size
        plan = replace(self, reasons=reasons, rounded=rounded, first=())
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

        def effect(run: slice) -> list[Effect]:
            pair = jump.ratios(np.hstack([part[run] for part in parts]))
            return [replace(each, estimates=each.estimates.thinned()) for each in pair]

        runs, rows = slices(len(kept), len(jump.window)), 1 + np.array(kept)
        for run, pair in zip(runs, map_tasks(effect, runs, len(jump.window)), strict=True):
            effects.conventional[rows[run]], effects.corrected[rows[run]] = pair
        return effects


def _refuse_per_quantile(options: GridOptions, sample: Sample) -> None:
    if options.bandwidth == "per-quantile":
        raise OptionError(
            "bandwidth='per-quantile' is for a binary treatment. This design has one bandwidth for "
            "all quantiles."
        )


def _scatter(side: Side, order: int) -> FloatArray:
    """Return the treatment's departures from a function of x: from a curve, then its neighbours."""
    fit = SideCurve(side, order, summed(np.ones(len(side)), side.counts))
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


def diagnose_outcome(fit: Fit) -> list[Message]:
    plan: KinkPlan = fit.plan
    outcome = fit.sample.names.outcome
    messages: list[Message] = [
        replace(note, category=MassPointsWarning if MASS_POINT in note.text else RDWarning)
        for note in dropped(plan.levels, plan.reasons, QUANTILES)
    ]
    if plan.rounded and len(plan.reasons) < len(plan.levels):
        text = (
            f"For its quantiles, each repeated value of '{outcome}' is spread evenly, halfway to "
            "the values beside it. The LATE is of the values as they are."
        )
        messages.append(Note(text, in_table=True))
    return messages


def diagnose_rule(fit: Fit) -> list[Message]:
    """Give the treatment's kink, and warn if it is only a bend, or comes with a jump."""
    plan: KinkPlan = fit.plan
    name = fit.sample.names.treatment
    if fit.sides.sharp:
        text = "Each estimate is the change in the outcome's slope at the cutoff."
        return [Note(text, in_table=True)]
    messages = diagnose_ratio(fit)
    if any(isinstance(each, Note) for each in messages):
        return messages
    kink, corrected = (fit.effects.reported(each).first_stages[0] for each in (False, True))
    if abs(corrected - kink) > MISFIT * abs(kink):
        text = (
            f"'{name}' has no clear kink at the cutoff: bias correction moves its change of slope "
            f"from {kink:.3g} to {corrected:.3g}. The rule may be smooth there, or have another "
            "kink inside the bandwidth. Check the cutoff, or give a narrower bandwidth."
        )
        return [*messages, Note(text, WeakFirstStageWarning)]
    levels = replace(plan.polynomial, derivative=0)
    jump = Jump(fit.sides.without_covariates(), levels, plan.bandwidths)
    step = jump.of(jump.treatment, corrected=True)
    if abs(step) > MISFIT * abs(kink) * min(plan.bandwidths.main):
        text = (
            f"'{name}' jumps at the cutoff, by {step:.3g}. A kink's estimates assume that it does "
            "not. Use design='discontinuity' with estimand='mean'."
        )
        messages.append(Note(text, RDWarning))
    return messages


_DESIGN = setting("Design", "Sharp kink", "sharp kink design")


class RuleKinkResults(RDResults):
    """The rule sets everyone's treatment, so the design is sharp (Card, Lee, Pei and Weber, 2015).

    The rule has no noise but rounding, so its z and F would be in the thousands or millions, and
    are not shown.
    """

    _title = "Sharp regression kink: quantile effects"

    def _tests(self) -> list[Any]:
        return [test for test in super()._tests() if test != self.test_first_stage]

    def _statistics(self) -> list[Statistic]:
        return [
            replace(each, by_default=False) if each.label == "First-stage F" else each
            for each in super()._statistics()
        ]

    def _column(self, alpha: float = 0.05) -> ResultColumn:
        return super()._column(alpha).adding(_DESIGN)

    def _refusals(self) -> dict[str, str]:
        return {
            "plot_distributions": "At a kink in a rule, the outcome has one distribution on both "
            "sides, and only its quantiles' slopes change. Use plot_effects() or plot_data() "
            "instead."
        }


class ContinuousRKD(RDModel):
    """Quantile effects at a kink, of a treatment that is a function of the running variable.

    A benefit with a ceiling is one, and so is a tax. With no treatment, as in ``y ~ 1 | r``, the
    effects are the changes in the quantiles' slopes. The parameters are those of `RDModel`.

    References
    ----------
    Chiang, H. D. and Y. Sasaki (2019). Causal inference by quantile regression kink designs.
    Journal of Econometrics.

    Examples
    --------
    >>> import rdcont
    >>> data = rdcont.datasets.simulate("benefit", n=20_000)
    >>> rdcont.ContinuousRKD(data.y, data.t, data.r).fit(quantiles=[0.5]).params.index.tolist()
    ['LATE', 'QTE(0.50)']
    """

    _designs = ("kink",)
    _methods: ClassVar = {"sandwich": SANDWICH, "rdrobust": SANDWICH.as_rdrobust()}
    _options_type = GridOptions
    _results_type = RuleKinkResults
    _diagnostics = (
        *OF_THE_WINDOW,
        *OF_THE_RUNNING_VARIABLE,
        diagnose_cutoffs,
        diagnose_rule,
        diagnose_outcome,
        state_options,
    )

    def _check_sample(self) -> None:
        sample = self._sample
        if sample.binary_treatment and sample.treatment is not None:
            raise DataError(
                f"ContinuousRKD needs a continuous treatment, and '{sample.names.treatment}' is "
                "binary. Use QuantileRKD, or let rd() choose."
            )

    @takes(GridOptions, _methods, without=["sharp_bandwidth"])
    def fit(self, **options: Any) -> RDResults:
        """Estimate the mean effect and the quantile effects of one more unit of the treatment.

        Returns
        -------
        RDResults
            The LATE, and a QTE for each quantile.

        Raises
        ------
        DataError
            If the treatment varies given the running variable.

        Warns
        -----
        WeakFirstStageWarning
            If the treatment has no clear kink.
        MassPointsWarning
            If a quantile lies on a mass point of the outcome.

        Examples
        --------
        >>> import rdcont
        >>> data = rdcont.datasets.simulate("benefit", n=20_000)
        >>> model = rdcont.rd("y ~ t | r", data, design="kink", estimand="quantile")
        >>> model.fit(quantiles=[0.25, 0.75]).effects.index.tolist()
        [0.25, 0.75]
        """
        return self._fit(**options)

"""The results for a continuous treatment, and its estimator on the checks' outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray
from rdcont.checks.base import Specification
from rdcont.checks.description import Movers
from rdcont.checks.falsification import Refit
from rdcont.checks.jumps import FirstStageAt
from rdcont.core import hypotheses
from rdcont.core.allowances import allowance_for
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.hypotheses import HypothesisTest
from rdcont.core.inference import Allowance, Inference, check_alpha
from rdcont.core.jump import plain_jump
from rdcont.core.kernels import Kernel
from rdcont.core.linear import Linear
from rdcont.core.quantiles import Distribution
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.designs.continuous.diagnostics import (
    averaged_ranks,
    first_stage_panel,
    mass_frame,
    plan_of,
    ranks_text,
    runs_panel,
)
from rdcont.designs.continuous.dose import MAX_DEGREE, DoseResponse, dose_response
from rdcont.designs.continuous.estimator import ContinuousPlan, Levels, details_of, levels_of
from rdcont.designs.continuous.exceedance import (
    distribution_functions,
    exceedance,
    exceedance_jumps,
)
from rdcont.designs.continuous.first_stage import FirstStage
from rdcont.designs.continuous.layout import Layout
from rdcont.designs.continuous.movers import movers
from rdcont.designs.continuous.outcome_quantiles import outcome_quantile_frame
from rdcont.designs.continuous.plan import AVERAGES
from rdcont.designs.continuous.ratios import average_weights
from rdcont.designs.continuous.stages import Stages
from rdcont.errors import EstimationError, choice
from rdcont.notes import Panel
from rdcont.options import values as check
from rdcont.options.values import QuantilesOption
from rdcont.results.covariances import infer_further, require_room
from rdcont.results.fitted import RDResults


class RankRefit:
    """The continuous design at the fit's bandwidths and ranks. The first stage is solved once."""

    def __init__(self, spec: Specification, plan: ContinuousPlan) -> None:
        assert plan.kept is not None
        if not (plan.kept.any() or plan.averaged()):
            raise EstimationError("The fit kept no rank, so there is no effect to falsify.")
        plan = plan.distinct()[0]
        average = replace(plan.average, weights=plan.average.weights[plan.kept])
        plan = replace(plan, ranks=plan.ranks[plan.kept], average=average)
        layout, (self._average, _) = plan.with_runs([plan.choice])
        self._stages, self._corrected = Stages(spec.sides, layout), spec.corrected
        self.window, self.units = self._stages.window, self._stages.units
        self.terms, self.ranks = [term.heading for term in plan.terms if term.in_params], plan.ranks
        self.spans = np.reshape(plan.spans, (-1, 2))
        self._every = np.ones(len(self._average.weights), dtype=bool)
        self._degrees = self._stages.degrees()
        treatment = self._stages.treatment().jumps
        self._weights = average_weights(treatment.values[1:, 0], self._every, self._average)
        treatment.put(0, treatment.mean(self._weights))
        self.bottoms: Sequence[Linear] | None = [
            treatment.estimates(each)[: len(self.terms)] for each in (False, True)
        ]

    def __call__(
        self, outcomes: list[FloatArray], present: list[BoolArray] | None, units: Units
    ) -> tuple[FloatArray, Linear]:
        corrections, rows = (self._corrected,), slice(len(self.terms) * len(outcomes[0]))
        jumps = self._stages.outcomes(outcomes, self._every, corrections, units, present)[0]
        jumps.put(0, jumps.mean(self._weights))
        reported = replace(jumps.estimates(self._corrected)[rows], degrees=self._degrees)
        return jumps.values.ravel()[rows], reported.thinned() if units is self.units else reported


def rank_jumps(
    sides: Sides, kernel: Kernel, bandwidths: Bandwidths, ranks: FloatArray
) -> tuple[Linear, Allowance]:
    """Return the corrected first stage of another sample, with its own mass points pooled."""
    layout = Layout.found(sides, kernel, bandwidths, ranks, ())
    stages = Stages(sides, replace(layout, ranks=ranks[layout.pooling.leading(ranks)]))
    if (stages.sparsities() == 0).any():
        raise EstimationError("The treatment has ties, at which the errors are far too small.")
    mean = plain_jump(sides, kernel, bandwidths)
    jumps = replace(stages.treatment((True,)).jumps.estimates(True)[1:], degrees=mean.degrees())
    return jumps.thinned(), allowance_for(mean).of_the_treatment


if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWN_RANKS = np.arange(0.5, 100) / 100


class ContinuousResults(RDResults):
    """The WQ-LATE and the Q-LATEs. See `RDResults` for what all results have."""

    _title = "Regression discontinuity with a continuous treatment"
    _no_first_stage = "no rank of the treatment moves"
    _left_out = "Trimming leaves no Q-LATE at {}."

    @property
    def _first_stage_index(self) -> pd.Index:
        return self._grid

    def _estimator(self, spec: Specification) -> Refit:
        return RankRefit(spec, plan_of(self._record))

    def _placebo_first_stage(self) -> FirstStageAt:
        plan = plan_of(self._record)
        return partial(rank_jumps, kernel=plan.kernel, bandwidths=plan.bandwidths, ranks=plan.ranks)

    def _movers(self, spec: Specification) -> Movers:
        return movers(spec, plan_of(self._record))

    def _drawings(self) -> list[Any]:
        return [self.plot_distributions]

    def _further_panels(self) -> list[Panel] | None:
        record = self._record
        if record.is_misfit:
            return []
        title = f"The mean of {record.names.treatment}, whose jump the usual fuzzy estimate needs"
        mean = Panel(title, self.mean_first_stage.to_frame("mean").T)
        return [*runs_panel(record), first_stage_panel(record), mean]

    @property
    def averages(self) -> pd.DataFrame:
        """The averages over "all ranks" and over the "moved ranks", as in `summary_frame`.

        The first is the paper's estimand, and needs rank similarity or monotonicity. The second is
        often more precise, and needs rank similarity or that nobody crosses its edges.
        """
        labels = [term.label for term in self._terms]
        found = Inference.stack(
            [
                self._all[np.array([labels.index(e.label)])] if e.label in labels else None
                for e in AVERAGES.values()
            ]
        )
        return found.frame([f"{each} ranks" for each in AVERAGES]).assign(df=found.degrees)

    def _ranks(self) -> dict[str, str]:
        further = {term.heading: ranks_text(self._record, each) for each, term in AVERAGES.items()}
        return {self._terms[0].heading: ranks_text(self._record)} | further

    def _first_stage_jumps(self) -> Inference:
        """Return what the first stage's tests read: each rank or block once, or else the levels."""
        record, plan = self._record, plan_of(self._record)
        if plan.pooling.is_coarse and len(levels_of(record).jumps.varying().values):
            return levels_of(record).jumps
        return record.first_stage[plan.pooling.leading(plan.ranks)]

    def test_first_stage(self) -> HypothesisTest:
        """Test that no rank of the treatment moves, by the largest absolute z."""
        jumps = self._first_stage_jumps()
        if not len(jumps.varying().values):
            return super().test_first_stage()
        return hypotheses.all_zero(jumps, self._no_first_stage)

    def test_monotonicity(self) -> HypothesisTest:
        """Test that all ranks move the same way, if they move."""
        return hypotheses.same_sign(self._first_stage_jumps(), "all ranks move the same way")

    @property
    def first_stage(self) -> pd.DataFrame:
        """The treatment's quantiles on each side, without bias correction.

        A pooled rank has their means over its block.
        """
        frame = super().first_stage
        if plan_of(self._record).pooling.blocks:
            frame["std_err"] = frame["std_err"].where(frame["std_err"] > 0)
        return frame

    @property
    def averaged_ranks(self) -> pd.DataFrame:
        """The ranks that the WQ-LATE covers: a row for each run, or each rank or block of a grid.

        Each goes from ``rank_from`` to ``rank_to``, and has its mean ``jump`` in the treatment,
        without bias correction, and its ``weight`` in the WQ-LATE.
        """
        return averaged_ranks(self._record)

    @property
    def mass_points(self) -> pd.DataFrame:
        """The treatment's mass points inside the bandwidth, the largest first.

        Each has its ``side``, its ``value`` at the cutoff and its ``slope`` in the running
        variable. Its ``share`` of the units at the cutoff runs from ``rank_from`` to ``rank_to``.
        """
        return mass_frame(details_of(self._record))

    def first_stage_distribution(self, values: Sequence[float] | None = None) -> pd.DataFrame:
        """Estimate the share of units whose treatment is above each value, on both sides.

        This first stage suits a coarse treatment, and shows the levels that the rule moves. Like
        `first_stage`, it is not corrected for bias. The shares are local linear limits, which can
        stray past 0 or 1. Where a mass point moves, values are carried to the cutoff along it.

        Parameters
        ----------
        values : sequence of float, optional
            Of the treatment; by default its mass points and every twentieth quantile.

        Returns
        -------
        DataFrame
            By value: ``left``, ``right``, their ``jump`` and its ``std_err``. The error is NaN
            where the share is 0 or 1 throughout both sides.
        """
        record, plan = self._record, plan_of(self._record)
        if values is None and plan.pooling.blocks and not record.options.resampled:
            return levels_of(record).frame()
        sides, grid = (
            self._sides,
            None if values is None else check.numbers("values", values),
        )
        require_room(sides, plan, 0 if grid is None else len(grid))
        found = exceedance(sides, plan.layout, grid)
        statistic = partial(exceedance_jumps, layout=plan.layout, values=found.values)
        jumps = infer_further(statistic, sides, record, record.allowance.of_the_treatment)
        return Levels(found.values, found.limits, jumps).frame()

    @property
    def mean_first_stage(self) -> pd.Series:
        """The jump in the mean treatment at the fit's bandwidth: the usual fuzzy first stage."""
        values = details_of(self._record).mean_first_stage
        return pd.Series(values, ["left", "right", "jump", "std_err"])

    def outcome_quantiles(
        self, rank: float, quantiles: QuantilesOption = None, detrend: bool = True
    ) -> pd.DataFrame:
        """Estimate the change in the outcome's quantiles among units of one treatment rank.

        The change is that of the whole jump at this rank. Divide it by the jump in `first_stage`
        for an effect per unit of treatment. Covariates are not used. A rank inside a block
        stands for all the units of that block.

        Parameters
        ----------
        rank : float
            Of the treatment, between 0 and 1.
        quantiles : sequence of float, optional
            Of the outcome; by default 0.10, 0.15, …, 0.90.
        detrend : bool
            As in `QuantileRD.fit`, along the running variable and the treatment. The frame's
            ``attrs["notes"]`` say what was done.

        Returns
        -------
        DataFrame
            By quantile: ``left``, ``right``, their difference ``estimate``, its ``std_err``, and
            95% limits, pointwise and uniform.
        """
        rank = float(check.levels("rank", check.number("rank", rank))[0])
        grid, detrend = check.levels("quantiles", quantiles), check.flag("detrend", detrend)
        return outcome_quantile_frame(self._sides, self._record, rank, grid, detrend)

    def _spans(self, alpha: float) -> pd.DataFrame:
        """Return each distinct Q-LATE, with its dose on each side."""
        plan = plan_of(self._record)
        doses = self.first_stage[["left", "right"]][plan.pooling.leading(plan.ranks)]
        return doses.join(self._grid_estimates().frame(doses.index, alpha)).dropna(
            subset="estimate"
        )

    def dose_response(self, degree: int | None = None, *, alpha: float = 0.05) -> DoseResponse:
        """Estimate the outcome's response to the dose, over the doses that the rule moves.

        It assumes that the outcome is one function of the treatment for all units, plus an error,
        and that ranks are similar. The Q-LATEs are then that function's slopes between two doses.

        Parameters
        ----------
        degree : int, optional
            Of the polynomial, from 1 to 4. By default 2, or 1 if the ranks identify no more.
        alpha : float
            One less the coverage of the intervals and the band.

        Returns
        -------
        DoseResponse
            The slope by dose in ``effects``, with ``effect(start, end)``, ``counterfactual(rule)``,
            tables and ``plot()``.

        Examples
        --------
        >>> import rdcont
        >>> fit = rdcont.rd("y ~ t | r", rdcont.datasets.simulate("dose")).fit()
        >>> fit.dose_response().effect(4.5, 6.5).index.tolist()
        ['4.5 to 6.5']
        """
        check_alpha(alpha)
        degree = None if degree is None else check.whole("degree", degree, 1, MAX_DEGREE)
        spec = self._specification(own_errors=True)
        return dose_response(spec, self._record, self._spans(alpha), degree, alpha)

    def plot_effects(
        self, ax: Any = None, *, alpha: float = 0.05, title: str | None = None, axis: str = "rank"
    ) -> Figure:
        """Draw the Q-LATEs, their intervals and the WQ-LATE.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        alpha : float
            One less the coverage.
        title : str, optional
            Above the axes.
        axis : {"rank", "treatment"}
            By rank, with the uniform band; or each Q-LATE over the doses that it spans. Those are
            means for a block, or over several cutoffs.

        Returns
        -------
        Figure
            It is not shown.
        """
        from rdcont.report.figures.effects import draw_spans

        if choice("axis", axis, ("rank", "treatment")) == "rank":
            return super().plot_effects(ax, alpha=alpha, title=title)
        average, names = self._average_drawn(alpha), self._names
        return draw_spans(
            self._spans(alpha),
            names.label(names.outcome),
            names.label(names.treatment),
            average=average,
            average_label=self._average_label,
            title=title,
            level=1 - alpha,
            ax=ax,
        )

    def plot_first_stage(self, ax: Any = None) -> Figure:
        """Draw the treatment's quantiles on each side, and their gap with its uniform band.

        The plug-in formulas give no band, so their gap has pointwise intervals.
        If every rank is in a block, this draws `first_stage_distribution` instead.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The one that was drawn in.
        """
        from rdcont.report.figures.effects import draw_first_stage

        treatment = self._names.label(self._names.treatment)
        if plan_of(self._record).pooling.is_coarse:
            levels = self.first_stage_distribution()
            degrees = levels_of(self._record).jumps.degrees.min()
            limits = Inference.separate(levels["jump"], levels["std_err"], degrees).frame(
                levels.index
            )
            return draw_first_stage(
                levels.join(limits[["ci_lower", "ci_upper"]]), treatment=treatment, ax=ax
            )
        record, plan = self._record, plan_of(self._record)
        band = record.first_stage[plan.pooling.leading(plan.ranks)].band()
        lower, upper = (limit[plan.distinct()[1]] for limit in band)
        frame = self.effects[["kept", "rank_from", "rank_to"]].assign(
            **self.first_stage[["left", "right", "jump"]], band_lower=lower, band_upper=upper
        )
        frame["ci_lower"], frame["ci_upper"] = record.first_stage.intervals()
        return draw_first_stage(frame, treatment=treatment, ax=ax)

    def plot_distributions(self, ax: Any = None) -> Figure:
        """Draw the treatment's distribution function just left and just right of the cutoff.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The one that was drawn in.
        """
        from rdcont.report.figures.effects import draw_distributions

        sides, plan = self._sides, plan_of(self._record)
        if (plan.pooling.automatic and plan.pooling.points) or sides.left.cutoff_codes is not None:
            pair = distribution_functions(sides, plan.layout)
        else:  # quantile lines follow a treatment that tracks the running variable more closely
            limits = FirstStage(sides, plan.kernel, plan.bandwidths, DRAWN_RANKS).limits
            pair = [Distribution(np.sort(each), DRAWN_RANKS + DRAWN_RANKS[0]) for each in limits.T]
        points = np.unique([each.quantile(DRAWN_RANKS) for each in pair])
        shares = {
            f"{side} of the cutoff": each.at(points)
            for side, each in zip(("left", "right"), pair, strict=True)
        }
        treatment = self._names.label(self._names.treatment)
        return draw_distributions(pd.DataFrame(shares, points), outcome=treatment, ax=ax)

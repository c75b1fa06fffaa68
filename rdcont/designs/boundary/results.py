"""The checks that need the boundary's own estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray
from rdcont.checks import stability
from rdcont.checks.base import Specification, require_any
from rdcont.checks.jumps import Balance
from rdcont.checks.power import Precision
from rdcont.core import hypotheses
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.hypotheses import HypothesisTest, all_zero
from rdcont.core.inference import Gaussian, pointwise
from rdcont.core.linear import Estimates, align
from rdcont.core.rows import Sides
from rdcont.designs.boundary.estimator import BoundaryDetails, BoundaryPlan
from rdcont.designs.boundary.geometry import distinct
from rdcont.designs.boundary.local import places_of
from rdcont.designs.boundary.options import BoundaryOptions
from rdcont.errors import EstimationError, OptionError
from rdcont.report.column import ResultColumn, Statistic
from rdcont.report.numbers import format_bandwidth
from rdcont.results.checking import refitted
from rdcont.results.covariances import infer_further
from rdcont.results.fitted import RDResults
from rdcont.results.honest import HonestInterval
from rdcont.results.limits import limits_table
from rdcont.results.tables import DIGITS, untreated_row


@dataclass(frozen=True, eq=False, repr=False)
class BoundaryBalance(Balance):
    """Each covariate's average jump along the boundary, and whether it jumps at any point."""

    def _shown(self) -> pd.DataFrame:
        return self.table.drop(columns=["z", "std_err", "nobs"])


def balance(spec: Specification, plan: BoundaryPlan, variables: pd.DataFrame) -> BoundaryBalance:
    """Fit each covariate as the outcome of a sharp design, at the fit's points and bandwidths."""
    plan = replace(plan, density=None, counts_places=True)
    rows, parts, notes, failures = np.full((variables.shape[1], 5), np.nan), [], [], []
    for row, (name, column) in zip(rows, variables.items(), strict=True):
        sides, absorbed = spec.testing(column)
        tested = replace(sides.select(np.isfinite(sides.joined("outcome"))), sharp=True)
        if absorbed:
            notes.append(f"'{name}' is fitted without the fixed effects, which would absorb it.")
        try:
            effects = plan(tested)
            jumps = effects.reported(spec.corrected)
            if not jumps[:1].std_err()[0] > 0:
                raise EstimationError("It has no noise around the fit near the boundary.")
        except EstimationError as error:
            failures.append(f"No estimate for '{name}'. {error}")
            continue
        parts.append((jumps[np.arange(1)], effects.units.labels))
        anywhere = all_zero(Gaussian.of(jumps[1:], spec.seed), "").pvalue
        row[:] = jumps.values[0], jumps[:1].std_err()[0], *effects.details.limits[0], anywhere
    require_any(bool(parts), failures)
    estimates, std_err, outside, inside, any_point = rows.T
    table = pointwise(estimates, std_err, index=pd.Index(variables.columns, name="variable"))
    table.insert(0, "mean_outside", outside)
    table.insert(1, "mean_inside", inside)
    nobs = [spec.known(column) for _, column in variables.items()]
    note = (
        "The means and the estimate of their jump are averages over the fit's points, at its "
        "bandwidths. The last column tests that the covariate jumps at none of the points."
    )
    return BoundaryBalance(
        "Covariate balance",
        table.assign(pvalue_any_point=any_point, nobs=nobs),
        (note, *notes, *failures, *spec.notes),
        all_zero(Gaussian.of(align(parts), spec.seed), "no covariate's mean has a jump on average"),
    )


if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE = ("estimate", "std_err", "ci_lower", "ci_upper", "band_lower", "band_upper")


def needs_one_running_variable(call: str) -> OptionError:
    return OptionError(
        f"{call} needs a single running variable. Use the signed distance from the boundary, "
        "which rdcont.signed_distance() gives."
    )


def _corrected_jumps(sides: Sides, plan: BoundaryPlan) -> list[Estimates]:
    return [plan(sides).fractions(corrected=True)]


class _NoSuchResultError(OptionError, AttributeError):
    """An attribute that this design lacks, which `hasattr` and completion may ask for."""


class BoundaryResults(RDResults):
    """The average effect along a boundary, and the effect at each of its points.

    ``effects`` has a row for each point: its coordinates, its ``share`` in the average, and the
    rows in its window. `plot` draws the map beside the effects.

    `balance`, `sensitivity`, `donut` and `calibrate` refit the same points, with the same weights.
    The bandwidths of `sensitivity` are in the first running variable; the second keeps its
    proportion. `placebo`, `density_test`, `describe` and `plot_data` read the signed distance from
    the boundary, on which the outside is the left. `density_test` needs a cutoff for each score.
    """

    _plan: BoundaryPlan
    _details: BoundaryDetails
    _subject = "effects along a boundary"
    _no_first_stage = "the treatment does not change on average"

    @property
    def bandwidths(self) -> Bandwidths:
        """The bandwidths. Each pair is by running variable, and serves both sides."""
        first, second = self._plan.widths.tolist()
        return replace(self._plan.bandwidths, main=(first, second), bias=(first, second))

    def _columns(self) -> dict[str, np.ndarray]:
        record = self._record
        first_stages = np.split(record.fractions.values, 2)[1][1:]
        compliers = self._details.density * np.nan_to_num(first_stages)
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = {"share": compliers / compliers.sum(), **record.columns}
        taken = (*_CURVE, *columns)
        names = (f"at_{name}" if name in taken else name for name in record.names.coordinates)
        return dict(zip(names, self._plan.points.places.T, strict=True)) | columns

    @property
    def _first_stage_index(self) -> Any:
        return pd.Index(["average", *self._grid], name="point")

    def test_first_stage(self) -> HypothesisTest:
        """Test that the treatment's average jump along the boundary is zero."""
        average = self._record.first_stage[:1]
        if average.std_err[0] == 0:
            return super().test_first_stage()
        return hypotheses.all_zero(average, self._no_first_stage)

    @property
    def limits(self) -> pd.DataFrame:
        """The reduced form and the first stage, averaged by the density along the boundary.

        ``left`` is the outside and ``right`` the inside. ``std_err`` and ``pvalue`` belong to
        ``corrected``, the bias-corrected jump.
        """
        options, plan, jumps = self._record.options, self._plan, self._record.fractions
        if not options.corrected:
            statistic = partial(_corrected_jumps, plan=plan)
            jumps = infer_further(statistic, self._sides, plan, options, keep_zeros=True)
        return limits_table(self._details.limits, jumps[np.array([0, len(self._terms)])])

    @property
    def covariate_params(self) -> pd.Series:
        """Not available: each point of a boundary has coefficients of its own."""
        raise _NoSuchResultError(
            "Each point of a boundary has its own coefficients on the covariates, so there is no "
            "one set to report."
        )

    def honest_int(self, *arguments: Any, **options: Any) -> HonestInterval:
        """Refuse: the bound on curvature is for a single running variable.

        Parameters
        ----------
        *arguments, **options
            As in `RDResults.honest_int`.

        Returns
        -------
        HonestInterval
            Never: it raises an `OptionError` that shows another way.
        """
        raise needs_one_running_variable("honest_int")

    # Printing.

    @property
    def _facts(self) -> list[tuple[str, str]]:
        plan, names, facts = self._plan, self._names, dict(super()._facts)
        widths = zip(names.coordinates, plan.widths.tolist(), strict=True)
        used, count = len(plan.kept), len(plan.points.places)
        changed: dict[str, list[tuple[str, str]]] = {
            "Treatment": [("Treatment", names.treatment or "inside the boundary")],
            "Running variable": [("Running variables", ", ".join(names.coordinates))],
            "Cutoff": [("Inside", facts["Cutoff"])],
            "Left, right": [("Outside, inside", facts["Left, right"])],
            "Inside bandwidth": [("In any window", facts["Inside bandwidth"])],
            "Bandwidth": [(f"Bandwidth, {n}", format_bandwidth(h, DIGITS)) for n, h in widths],
            "Bias bandwidth": [("Points", f"{used}" if used == count else f"{used} of {count}")],
        }
        return [each for fact in facts.items() for each in changed.get(fact[0], [fact])]

    def _column(self, alpha: float = 0.05) -> ResultColumn:
        column, note = super()._column(alpha), f"A point is ({', '.join(self._names.coordinates)})."
        return replace(column, bias_bandwidth=None, notes=(*column.notes, note))

    @cached_property
    def _untreated_mean(self) -> list[Statistic]:
        outcome, treatment = self._details.limits
        return [untreated_row(outcome[treatment.argmin()], self._model._sample.binary_treatment)]

    # Checks.

    def _refusals(self) -> dict[str, str]:
        refusals = {
            "falsification": "falsification compares ranks at a single cutoff. Along a boundary, "
            "use balance()."
        }
        if self._plan.boundary.cutoffs is None:
            refusals["density_test"] = (
                "The density test needs the true border, and this one is traced halfway between "
                "the places. Test a fit on rdcont.signed_distance(..., border=vertices)."
            )
        return refusals

    def _specification(self, own_errors: bool = False) -> Specification:
        spec = super()._specification(own_errors)
        return spec.noting(
            f"The left is the outside, and the running variable is the {spec.names.running}."
        )

    def _sensitivity_specification(self) -> Specification:
        spec = super()._specification()
        names = replace(spec.names, running=spec.names.coordinates[0])
        return replace(spec, bandwidths=self.bandwidths, names=names)

    def _precision(self, fixed_bandwidth: bool | None = None) -> Precision:
        # Windows overlap along the boundary, so the average's variance is of order 1 / (n h) too.
        precision = super()._precision(fixed_bandwidth)
        rate = 1 / (2 * self._plan.polynomial.order + 4)
        return replace(precision, narrowing=rate) if precision.narrowing else precision

    def _balance(self, variables: pd.DataFrame) -> Balance:
        return balance(super()._specification(own_errors=True), self._plan, variables)

    def _refit(self, factor: float = 1.0, rows: BoolArray | None = None) -> stability.Refitted:
        options, (first, second) = self._record.options, factor * self._plan.widths
        assert isinstance(options, BoundaryOptions)
        options = replace(options, bandwidth=(first, second), density=self._plan.density)
        model = self._model if rows is None else self._model._part(rows)
        return refitted(model._estimate(options))

    # Figures.

    def plot_map(self, ax: Any = None) -> Figure:
        """Draw the places on each side, the boundary, and the points with their numbers.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            Of many places, it shows 6,000 drawn at random.
        """
        from rdcont.report.figures.cutoff import draw_map

        boundary = self._plan.boundary
        return draw_map(
            [distinct(places_of(side)) for side in self._sides],
            boundary.lines,
            self._plan.points.places,
            np.isfinite(self._all.values[1:]),
            names=self._names.coordinates,
            aspect=boundary.units[1] / boundary.units[0] if boundary.degrees else None,
            ax=ax,
        )

    def _overview(self) -> list[Any]:
        return [self.plot_map, self.plot_effects]

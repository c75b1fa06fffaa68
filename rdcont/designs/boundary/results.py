"""The results of a fit along a boundary, and what its summary says."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray, Pair
from rdcont.checks import stability
from rdcont.checks.base import Specification, require_any
from rdcont.checks.jumps import Balance
from rdcont.checks.power import Precision
from rdcont.core.bandwidths import Bandwidths, as_pair
from rdcont.core.hypotheses import HypothesisTest, all_zero, exactly_zero
from rdcont.core.inference import Inference
from rdcont.core.joint import Piece, together
from rdcont.core.linear import Effect
from rdcont.core.rows import Sides
from rdcont.designs.boundary.estimator import BoundaryPlan
from rdcont.designs.boundary.geometry import distinct
from rdcont.designs.boundary.points import places_of
from rdcont.diagnostics.window import fixed_effect_rows
from rdcont.errors import EstimationError, OptionError
from rdcont.notes import Fact, Message, Note, dropped
from rdcont.report.column import ResultColumn, Statistic
from rdcont.report.numbers import format_bandwidth
from rdcont.results.checking import refitted
from rdcont.results.covariances import infer_further
from rdcont.results.fitted import RDResults
from rdcont.results.record import Fit
from rdcont.results.tables import DIGITS, limits_table, untreated_row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE = ("estimate", "std_err", "ci_lower", "ci_upper", "band_lower", "band_upper")


def diagnose_points(fit: Fit) -> list[Message]:
    """Say what the average is, how the map is measured, and which points are left out."""
    plan: BoundaryPlan = fit.plan
    record, boundary, grid = fit.record, plan.points.boundary, np.arange(len(plan.points.places))
    text = "The LATE averages the points, each weighted by the density of the data there"
    text += "." if record.sharp else " times its first stage."
    messages: list[Message] = [Fact("Cutoff", boundary.description), Note(text, in_table=True)]
    if boundary.north is not None:
        latitude = record.names.coordinates[boundary.north]
        text = (
            f"The running variables are read as degrees, with '{latitude}' as the latitude. "
            "Bandwidths and distances are in kilometres."
        )
        messages.append(Note(text, in_table=True))
    if record.names.factors:
        messages.append(Fact("Fixed effects", ", ".join(record.names.factors)))
        messages += fixed_effect_rows(record.names)
    if not record.sharp and not fit.sample.binary_treatment:
        text = (
            "These are mean effects. For effects by the treatment's rank, on the signed distance "
            "from the boundary, pass estimand='quantile'."
        )
        messages.append(Note(text))
    return [*messages, *dropped(grid, fit.effects.reasons, plan.points.axis)]


@dataclass(frozen=True, eq=False, repr=False)
class BoundaryBalance(Balance):
    """Each covariate's average jump along the boundary, and whether it jumps at any point."""

    def _shown(self) -> pd.DataFrame:
        return self.table.drop(columns=["z", "std_err", "nobs"])


def balance(spec: Specification, plan: BoundaryPlan, variables: pd.DataFrame) -> BoundaryBalance:
    """Fit each covariate as the outcome of a sharp design, at the fit's points and bandwidths."""
    plan = replace(plan, density=None, counts_places=True)
    rows, notes, failures = np.full((variables.shape[1], 3), np.nan), [], []
    parts: list[Piece | None] = [None] * len(rows)
    for at, (name, column) in enumerate(variables.items()):
        sides, absorbed = spec.testing(column)
        tested = replace(sides.select(np.isfinite(sides.joined("outcome"))), sharp=True)
        if absorbed:
            notes.append(f"'{name}' is fitted without the fixed effects, which would absorb it.")
        try:
            effects = plan(tested)
            effect = effects.reported(spec.corrected)
            jumps = spec.inferred(effect, effects.allowance())
            if not jumps.std_err[0] > 0:
                raise EstimationError("It has no noise around the fit near the boundary.")
        except EstimationError as error:
            failures.append(f"No estimate for '{name}'. {error}")
            continue
        parts[at] = Piece(jumps, effect, effects.units.labels)[np.arange(1)]
        rows[at] = *np.asarray(effects.details)[0], all_zero(jumps[1:], "").pvalue
    require_any(any(parts), failures)

    outside, inside, any_point = rows.T
    averages = Inference.stack([part.estimates if part else None for part in parts])
    table = averages.frame(pd.Index(variables.columns, name="variable"))
    table.insert(0, "mean_outside", outside)
    table.insert(1, "mean_inside", inside)
    nobs = [spec.known(column) for _, column in variables.items()]
    note = (
        "The means and the estimate of their jump are averages over the fit's points, at its "
        "bandwidths. The last column tests that the covariate jumps at none of the points."
    )
    null = "no covariate's mean has a jump on average"
    return BoundaryBalance(
        "Covariate balance",
        table.assign(pvalue_any_point=any_point, nobs=nobs),
        (note, *notes, *failures, *spec.notes),
        all_zero(together([part for part in parts if part]), null),
        _variables=spec.names.labels,
    )


def needs_one_running_variable(call: str) -> OptionError:
    return OptionError(
        f"{call} needs a single running variable. Use the signed distance from the boundary, "
        "which rdcont.signed_distance() gives."
    )


def _corrected(sides: Sides, plan: BoundaryPlan) -> list[Effect]:
    return [plan(sides).corrected[:1]]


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
    `honest_int` needs a single running variable, and raises an `OptionError`.
    """

    _plan: BoundaryPlan
    _details: FloatArray  # the averages of Y and T, by (outside, inside)
    _subject = "effects along a boundary"
    _no_first_stage = "the treatment does not change on average"

    @property
    def bandwidths(self) -> Bandwidths:
        """The bandwidths. Each pair is by running variable, and serves both sides."""
        widths = as_pair(self._plan.widths)
        return replace(self._plan.bandwidths, main=widths, bias=widths)

    def _columns(self) -> dict[str, np.ndarray]:
        record = self._record
        compliers = record.columns["share"] * np.nan_to_num(record.reported.bottom[1:])
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = record.columns | {"share": compliers / compliers.sum()}
        taken = (*_CURVE, *columns)
        names = (f"at_{name}" if name in taken else name for name in record.names.coordinates)
        return dict(zip(names, self._plan.points.places.T, strict=True)) | columns

    @property
    def _first_stage_index(self) -> Any:
        return pd.Index(["average", *self._grid], name="point")

    def test_first_stage(self) -> HypothesisTest:
        """Test that the treatment's average jump along the boundary is zero."""
        average, null = self._record.first_stage[:1], self._no_first_stage
        if average.std_err[0] == 0:  # as in a sharp design
            return exactly_zero(average.values, null)
        return HypothesisTest(null, abs(float(average.statistics()[0])), float(average.pvalues[0]))

    @property
    def limits(self) -> pd.DataFrame:
        """The reduced form and the first stage, averaged by the density along the boundary.

        ``left`` is the outside and ``right`` the inside. ``std_err`` and ``pvalue`` belong to
        ``corrected``, the bias-corrected jump.
        """
        record, average = self._record, self._record.reported[:1]
        if not record.options.corrected:
            average = infer_further(partial(_corrected, plan=self._plan), self._sides, record)
        jumps = Inference.stack([average.numerators(), average.first_stages()])
        return limits_table(self._details, jumps)

    @property
    def covariate_params(self) -> pd.Series:
        """Not available: each point of a boundary has coefficients of its own."""
        raise _NoSuchResultError(
            "Each point of a boundary has its own coefficients on the covariates, so there is no "
            "one set to report."
        )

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
        return column.adding(notes=[note])

    @cached_property
    def _untreated_mean(self) -> list[Statistic]:
        outcome, treatment = self._details
        return [untreated_row(outcome[treatment.argmin()], self._model._sample.binary_treatment)]

    # Checks.

    def _refusals(self) -> dict[str, str]:
        refusals = {
            "falsification": "falsification compares ranks at a single cutoff. Along a boundary, "
            "use balance().",
            "honest_int": str(needs_one_running_variable("honest_int")),
        }
        if self._plan.points.boundary.scores is None:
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
        rate = 1 / (
            2 * self._plan.polynomial.order + (6 if self._record.options.rule == "adaptive" else 4)
        )
        return replace(precision, narrowing=rate) if precision.narrowing else precision

    def _balance(self, variables: pd.DataFrame, bandwidth: Pair | None = None) -> Balance:
        plan = self._plan if bandwidth is None else replace(self._plan, widths=np.array(bandwidth))
        return balance(super()._specification(own_errors=True), plan, variables)

    def _refit(self, factor: float = 1.0, rows: BoolArray | None = None) -> stability.Refitted:
        options: Any = self._record.options
        widths = as_pair(factor * self._plan.widths)
        options = replace(options, bandwidth=widths, density=self._plan.density)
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

        boundary = self._plan.points.boundary
        return draw_map(
            [distinct(places_of(side)) for side in self._sides],
            boundary.lines,
            self._plan.points.places,
            np.isfinite(self._all.values[1:]),
            names=[*map(self._names.label, self._names.coordinates)],
            aspect=boundary.units[1] / boundary.units[0] if boundary.north is not None else None,
            ax=ax,
        )

    def _overview(self) -> list[Any]:
        return [self.plot_map, self.plot_effects]

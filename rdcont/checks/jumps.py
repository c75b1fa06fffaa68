"""Jumps where there should be none: in covariates, and at false cutoffs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.checks.base import Specification, TestedCheck, draw_in_errors, require_any, tabulate
from rdcont.core.allowances import allowance_for
from rdcont.core.hypotheses import HypothesisTest, all_zero
from rdcont.core.inference import Allowance, critical_value
from rdcont.core.joint import Piece, together
from rdcont.core.jump import Jump
from rdcont.core.kernels import UNIFORM
from rdcont.core.linear import Effect, Linear
from rdcont.core.mse import select_mean_bandwidths
from rdcont.core.rows import Side, Sides, split
from rdcont.data.running import show_position
from rdcont.errors import EstimationError, quoted
from rdcont.frequencies import marked
from rdcont.report.table import Table, heading
from rdcont.report.text import join_text, typeset
from rdcont.tuning import MIN_SIDE_ROWS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: By default, false cutoffs stand at these quantiles of each side's running variable. Nearer
#: the ends, so few rows are left that the tests reject too often.
PLACEBO_LEVELS = (1 / 3, 1 / 2, 2 / 3)
#: With these, a balance table fits 80 columns, or the page of an article.
_SHORT_HEADINGS = {
    "bandwidth": typeset("h", "$h$"),
    "nobs_effective": "Eff. obs.",
    "pvalue_any_point": typeset("p, any point", "$p$, any point"),
}


def _sharp_jump(spec: Specification, sides: Sides) -> tuple[Piece, Jump]:
    """Return the jump in the outcome of `sides` on the rows that have it, and the fit behind it."""
    left, right = (
        replace(side, treatment=np.full(len(side), float(side.sign > 0)))[np.isfinite(side.outcome)]
        for side in sides
    )
    if min(left.size, right.size) < MIN_SIDE_ROWS:
        raise EstimationError(f"It has fewer than {MIN_SIDE_ROWS} rows on one side.")
    sides = replace(sides, left=left, right=right, sharp=True, nobs=left.size + right.size)
    bandwidths = spec.bandwidths
    if bandwidths.selector != "manual":
        bandwidths = select_mean_bandwidths(sides, spec.polynomial, bandwidths.selector)[0]
    fit = Jump(sides, spec.polynomial, bandwidths)
    effect = Effect(fit.linear(fit.outcome, spec.corrected))
    if not effect.estimates.std_err()[0] > 0:
        raise EstimationError("It is constant on each side near the cutoff.")
    return Piece(spec.inferred(effect, allowance_for(fit)), effect, fit.units.labels), fit


def _effective(fit: Jump) -> int:
    return fit.window.within(fit.polynomial.kernel, fit.bandwidths.main).size


def _change(spec: Specification) -> str:
    return "kink" if spec.polynomial.derivative else "jump"


@dataclass(frozen=True, eq=False, repr=False)
class Balance(TestedCheck):
    """The jump in each covariate's mean, and the joint test that all are zero.

    ``plot()`` draws each jump in its own standard errors, so that covariates share one axis.
    """

    def _shown(self) -> pd.DataFrame:
        limits = list(self.table.filter(regex="_(left|right)$"))
        others = ["estimate", "ci_lower", "ci_upper", "pvalue", "bandwidth", "nobs_effective"]
        return self.table[limits + others]

    def _lay_out(self, labels: Any = None, **options: Any) -> Table:
        if labels is None or isinstance(labels, Mapping):
            own = dict(labels or {})
            unnamed = [name for name in self._shown() if heading(name) not in own]
            labels = {old: new for old, new in _SHORT_HEADINGS.items() if old in unnamed} | own
        return super()._lay_out(labels=labels, **options)

    def _draw(self, ax: Any) -> Figure:
        return draw_in_errors(self._labelled(self.table), "Change at the cutoff", ax)


def balance(spec: Specification, variables: pd.DataFrame) -> Balance:
    what, absorbed = "slope" if spec.polynomial.derivative else "mean", []

    def row(at: int) -> tuple[Piece, dict[str, Any]]:
        sides, is_absorbed = spec.testing(variables.iloc[:, at])
        if is_absorbed:
            absorbed.append(str(variables.columns[at]))
        jump, fit = _sharp_jump(spec, sides)
        left, right = fit.limits(fit.outcome)
        return jump, {
            "bandwidth": fit.bandwidths.main[0],
            f"{what}_left": left,
            f"{what}_right": right,
            "nobs_effective": _effective(fit),
        }

    index = pd.Index(variables.columns, name="variable")
    table, jumps, failures = tabulate(index, (f"for '{name}'" for name in index), row)
    known = [spec.known(column) for _, column in variables.items()]
    table.insert(list(table).index("bandwidth") + 1, "nobs", known)
    notes = [
        f"The {what}s are at the cutoff, and h is the bandwidth. The estimate is the change"
        + (", corrected for bias, with its 95% interval." if spec.corrected else "."),
        "The bandwidths are those of the fit."
        if spec.bandwidths.selector == "manual"
        else "Each row is the sharp mean estimate, at its own data-driven bandwidth.",
    ]
    if spec.sides.factor_names:
        but = f", but for {quoted(absorbed)}, which they would absorb" if absorbed else ""
        notes.append(f"The estimates have the fit's fixed effects{but}.")
    test = all_zero(together(jumps), f"no covariate's mean has a {_change(spec)}")
    said = (*notes, *failures, *spec.notes)
    return Balance("Covariate balance", table, said, test, _variables=spec.names.labels)


@dataclass(frozen=True, eq=False, repr=False)
class Placebo(TestedCheck):
    """The outcome's jump, and the first stage, at false cutoffs.

    ``plot()`` draws the outcome's jump at each false cutoff, and at the real one.
    """

    _xlabel: str
    _ylabel: str
    _real: pd.DataFrame  # the same estimate at the real cutoff; empty if there is none

    def _shown(self) -> pd.DataFrame:
        return self.table.drop(columns=["z", "ci_lower", "ci_upper"])

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.checks import draw_intervals

        frame = pd.concat([self.table, self._real]) if len(self._real) else self.table
        return draw_intervals(
            frame,
            xlabel=self._xlabel,
            ylabel=self._ylabel,
            highlight=next(iter(self._real.index), None),
            highlight_label="Real cutoff",
            ax=ax,
        )


def _with_steady_mix(spec: Specification, distances: FloatArray | None) -> Specification:
    """Return the setting for false cutoffs, which would take a change in the mix for a jump."""
    if spec.sides.left.cutoff_codes is None:
        return spec
    left, right = spec.steady_reach()
    where = f"{-left:.4g} to {right:.4g}, beyond which the mix of cutoffs changes"
    if distances is not None and not -left < distances.min() <= distances.max() < right:
        note = f"A false cutoff lies outside {where}. That alone can make a jump."
        return spec.noting(note)
    sides = spec.sides.within(UNIFORM, (left, right))
    return replace(spec, sides=sides).noting(f"The rows used run from {where}.")


def _around(spec: Specification, distance: float, at_cutoff: str) -> Sides:
    """Return one side of the real cutoff, split at a false one."""
    side = spec.sides.left if distance < 0 else spec.sides.right
    running = side.sign * side.distance - distance
    # Subtraction must not move a row that is at the false cutoff off it.
    running[np.abs(running) < 1e-12 * abs(distance)] = 0
    right = running >= 0 if at_cutoff == "right" else running > 0
    if min(marked(right, side.counts), marked(~right, side.counts)) < MIN_SIDE_ROWS:
        raise EstimationError(f"It has fewer than {MIN_SIDE_ROWS} rows on one side.")
    sides = split(
        running,
        right,
        side.outcome,
        side.treatment,
        side.covariates.T,
        side.person_weights,
        side.clusters,
        side.cutoff_codes,
        side.factors,
        spec.sides.factor_names,
        counts=side.counts,
        ways=side.ways,
    )
    return replace(sides, variance=spec.sides.variance)


#: A design's first stage on other rows.
FirstStageAt = Callable[[Sides], tuple[Linear, Allowance]]


def _first_stage_pvalue(
    spec: Specification, sides: Sides, first_stage: FirstStageAt | None
) -> float:
    """Test for a change in the treatment, or in any of its quantiles; NaN if it does not vary."""
    try:
        if first_stage is None:
            sides = sides.with_values("outcome", sides.joined("treatment"))
            return float(_sharp_jump(replace(spec, corrected=True), sides)[0].estimates.pvalues[0])
        jumps, allowance = first_stage(sides)
        return all_zero(spec.inferred(Effect(jumps), allowance), "").pvalue
    except EstimationError:
        return np.nan


def _round_cutoffs(spec: Specification, side: Side) -> list[float]:
    """Return the distances of round numbers, or of whole days, near a side's `PLACEBO_LEVELS`."""
    found = np.unique([side.nth(int(level * side.size)) for level in PLACEBO_LEVELS])
    found = found[found > 0]
    if not len(found):
        return []
    # The roundest step that keeps them apart, and well away from the cutoff and the side's end.
    room = min([found[0] / 2, *np.diff(found), side.distance[-1] - found[-1] or np.inf])
    step = 10.0 ** np.floor(np.log10(room))
    if room >= 5 * step:
        step *= 5
    origin = spec.cutoff
    if isinstance(origin, pd.Timestamp):
        origin, step = 0.0, min(step, 1.0)
    positions = np.round((origin + side.sign * found) / step) * step
    return [float(f"{each:.15g}") - origin for each in positions]


def _real_jump(spec: Specification) -> pd.DataFrame:
    """Return the outcome's jump at the real cutoff, estimated as at the false ones."""
    try:
        jump, _ = _sharp_jump(spec, spec.sides)
    except EstimationError:
        return pd.DataFrame()
    return jump.estimates.frame(pd.Index(spec.positions([0.0])))


def placebo(
    spec: Specification,
    distances: FloatArray | None,
    first_stage: FirstStageAt | None,
    at_cutoff: str,
) -> Placebo:
    """`first_stage` is the design's, if it is more than the jump in the treatment's mean."""
    spec = _with_steady_mix(spec, distances)
    if distances is None:
        distances = np.unique([each for side in spec.sides for each in _round_cutoffs(spec, side)])
    require_any(len(distances) > 0, ["There is no room for a false cutoff."])

    def row(at: int) -> tuple[Piece, dict[str, Any]]:
        sides = _around(spec, distances[at], at_cutoff)
        jump, fit = _sharp_jump(spec, sides)
        first = np.nan if spec.sides.sharp else _first_stage_pvalue(spec, sides, first_stage)
        return jump, {"first_stage_pvalue": first, "nobs_effective": _effective(fit)}

    places = (f"at {show_position(each, spec.cutoff)}" for each in distances)
    table, _, failures = tabulate(pd.Index(spec.positions(distances), name="cutoff"), places, row)
    pvalues, change, notes = table[["pvalue", "first_stage_pvalue"]].to_numpy(), _change(spec), []
    if spec.sides.sharp:
        del table["first_stage_pvalue"]
    elif table["first_stage_pvalue"].count() < table["estimate"].count():
        notes.append("A first stage is blank where the treatment is constant or has a mass point.")
    smallest, count = np.nanmin(pvalues), np.isfinite(pvalues).sum()
    test = HypothesisTest(
        f"nothing has a {change} at any false cutoff",
        float(critical_value(smallest / 2)),
        float(min(count * smallest, 1)),
    )
    outcome, running = map(spec.names.label, (spec.names.outcome, spec.names.running))
    method = (
        f"The estimate is the outcome's {change}, from one side of the real "
        f"cutoff only. The joint p-value is Bonferroni's, over {count} tests."
    )
    return Placebo(
        "Placebo cutoffs",
        table,
        (method, *notes, *failures, *spec.notes),
        test,
        join_text("Cutoff in ", running),
        join_text(f"{change.capitalize()} in ", outcome),
        _real_jump(spec),
    )

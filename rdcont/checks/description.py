"""Who are the units? Those on each side, and those that the rule moves.

An estimate weights each unit by how far the rule moves its treatment T. So weighted, a covariate's
mean is the jump in X·T over the jump in T. That exceeds everyone's mean by the jump in the
covariance of X and T over the jump in T, to which neither variable's level or trend adds noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray, Pair
from rdcont.checks.base import Check, Specification, draw_in_errors, tabulate
from rdcont.core.allowances import FEW_VALUES, allowance_for
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.inference import WEAK_Z
from rdcont.core.joint import Piece
from rdcont.core.jump import Jump, SideCurve, plain_jump
from rdcont.core.linear import ROUNDING, Effect
from rdcont.core.quantiles import effective_size
from rdcont.core.rows import Side, Sides
from rdcont.core.units import Units
from rdcont.core.variances import NEAREST
from rdcont.errors import EstimationError
from rdcont.frequencies import among, size
from rdcont.report.numbers import format_bandwidth, format_number
from rdcont.report.text import keeping

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Description(Check):
    """Each variable's mean, standard deviation and count on each side, and the means' difference.

    ``plot()`` draws each side's mean as its distance from the overall mean, in standard deviations.
    """

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.checks import draw_sides

        table = self.table
        share = table["nobs_right"] / (table["nobs_left"] + table["nobs_right"])
        spread = np.sqrt((1 - share) * table["sd_left"] ** 2 + share * table["sd_right"] ** 2)
        gap = (table["mean_right"] - table["mean_left"]) / spread.where(spread > 0)
        frame = pd.DataFrame({"left": -share * gap, "right": (1 - share) * gap})
        xlabel = "Mean less the overall mean, in standard deviations"
        return draw_sides(self._labelled(frame), xlabel=xlabel, ax=ax)


@dataclass(frozen=True, eq=False, repr=False)
class JumpTable(Check):
    """A first stage or a reduced form. ``plot()`` draws each row's change at the cutoff."""

    def _draw(self, ax: Any) -> Figure:
        table = self._labelled(self.table)
        frame = table.assign(estimate=table.get("corrected", table["jump"]))
        # A reduced form has no intervals, and its rows are read in their standard errors.
        frame = frame.reindex(columns=["estimate", "std_err", "ci_lower", "ci_upper"])
        return draw_in_errors(frame, "Change at the cutoff", ax)


def _moments(values: FloatArray, side: Side) -> tuple[float, float, int]:
    known = np.isfinite(values)
    values, weights = values[known], None if side.weights is None else side.weights[known]
    counts = among(side.counts, known)
    if (people := size(values, counts)) < 2:
        return (values[0] if people else np.nan), np.nan, people
    mean = float(np.average(values, weights=weights))
    effective = people if weights is None else effective_size(weights, counts)
    variance = np.average((values - mean) ** 2, weights=weights) * effective / (effective - 1)
    return mean, float(variance) ** 0.5, people


def _error_of_difference(values: FloatArray, sides: Sides) -> float:
    """Return Welch's standard error of the two means' difference, or its clustered form."""
    sides = sides.select(np.isfinite(values[sides.joined("rows")]))
    if min(min(side.size, side.cluster_count()) for side in sides) < 2:
        return np.nan
    units, influence = Units.of(replace(sides, variance=NEAREST)), []
    for side in sides:
        own, weights = values[side.rows], side.sampling_weights()
        gaps = side.sign * (own - np.average(own, weights=weights))
        if side.clusters is None:
            gaps *= np.sqrt(side.size / (side.size - 1))
        influence.append(units.total(gaps[None], weights / weights.sum(), units.codes(side)))
    return float(units.estimates(np.zeros(1), np.add(*influence)).std_err()[0])


def describe(
    spec: Specification, variables: pd.DataFrame, within: Pair | None = None
) -> Description:
    sides, note = spec.sides, "All rows on each side count, not only those inside the bandwidth"
    if within is not None:
        sides = sides.within(spec.polynomial.kernel, within)
        reach = " and ".join(format_bandwidth(each, 3) for each in dict.fromkeys(within))
        note = f"The rows within {reach} of the cutoff count"
        if not all(map(len, sides)):
            raise EstimationError(f"A side has no row within {reach} of the cutoff.")
    arrays = [column.to_numpy() for _, column in variables.items()]
    rows = [[each for side in sides for each in _moments(v[side.rows], side)] for v in arrays]
    columns = [f"{what}_{side.name}" for side in sides for what in ("mean", "sd", "nobs")]
    table = pd.DataFrame(rows, index=pd.Index(variables.columns, name="variable"), columns=columns)
    table["difference"] = table["mean_right"] - table["mean_left"]
    table["std_err"] = [_error_of_difference(values, sides) for values in arrays]
    note += "." if spec.names.weights is None else ", each by its weight."
    what = "The difference is right less left. It includes any trend, and so is not the jump."
    notes = (note, what, *spec.notes)
    return Description("Descriptive statistics", table, notes, _variables=spec.names.labels)


COLUMNS = ["compliers", "overall", "difference", "std_err", "pvalue", "ci_lower", "ci_upper"]
MOVED_COLUMNS = ["share", "std_err", "ci_lower", "ci_upper", "left", "right"]


@dataclass(frozen=True, eq=False)
class Movers:
    """What a design knows of the units that its rule moves."""

    window: Sides  # its treatment is the one whose jump the estimate divides by
    moved: pd.DataFrame  # as in `Compliers`
    notes: tuple[str, ...]


def reach(spec: Specification) -> Bandwidths:
    """Return how far to read. With few running values, the allowance reads twice the window."""
    window = spec.sides.within(spec.polynomial.kernel, spec.bandwidths.widest)
    return spec.bandwidths.scaled(2 if min(side.distinct() for side in window) <= FEW_VALUES else 1)


def _jump(spec: Specification, window: Sides) -> Jump:
    return plain_jump(window, spec.polynomial.kernel, spec.bandwidths)


def _halves(window: Sides) -> FloatArray:
    """Return the factors by which a variable's jump becomes the mean of its two limits."""
    return np.repeat([-0.5, 0.5], [len(window.left), len(window.right)])


def _share(spec: Specification, jump: Jump, variable: FloatArray) -> list[float]:
    """Return a jump that is a share, with its error and its interval."""
    effect = Effect(jump.linear(variable, spec.corrected))
    found = spec.inferred(effect, allowance_for(jump).of_the_treatment)
    share, lower, upper = np.clip(np.ravel([found.values, *found.intervals()]), 0, 1)
    return [share, found.std_err[0], lower, upper]


def of_a_mean(spec: Specification, binary: bool) -> Movers:
    """Describe the units behind the jump in the mean treatment."""
    window = spec.sides.within(spec.polynomial.kernel, reach(spec).widest)
    name, jump = spec.names.label(spec.names.treatment), _jump(spec, window)
    row: list[float]
    if window.sharp:
        row, note = [1, 0, 1, 1, 0, 1], "The design is sharp, so every unit complies."
    elif binary:
        rises = jump.of(jump.treatment, spec.corrected) >= 0
        row = [*_share(spec, jump, jump.treatment if rises else -jump.treatment), not rises, rises]
        note = keeping(
            f"Compliers are {row[0]:.1%} of the units at the cutoff (95% interval {row[2]:.1%} to "
            f"{row[3]:.1%}), if nobody moves the other way. For them, {name} goes from "
            f"{row[4]:d} on the left to {row[5]:d} on the right.",
            name,
        )
    else:
        row = [*[np.nan] * 4, *jump.limits(jump.treatment)]
        note = keeping(
            f"Each unit counts by how far the rule moves its {name}, which must be one way for "
            "all. A mean does not tell how many move: everyone's goes from "
            f"{format_number(row[4], 3)} on the left to {format_number(row[5], 3)} on the right.",
            name,
        )
    label = "compliers" if binary else "all units"
    moved = pd.DataFrame([row], pd.Index([label], name="units"), MOVED_COLUMNS, dtype=float)
    return Movers(window, moved, (note,))


def of_ranks(
    spec: Specification, own: Sides, treatment: FloatArray, runs: dict[str, BoolArray], note: str
) -> Movers:
    """Describe the units in the `runs`, which mark rows of `own`. `treatment` is the estimate's."""
    rows, notes, name = {}, [], spec.names.label(spec.names.treatment)
    jump = _jump(spec, own)
    near = np.isin(own.joined("rows"), jump.window.joined("rows"))
    for span, marked in runs.items():
        inside = marked[near]
        limits = np.array([jump.limits(inside * each) for each in (jump.treatment, 1.0)])
        share = _share(spec, jump, inside * _halves(jump.window))
        left, right = limits[0] / np.where(limits[1] > 0, limits[1], np.nan)
        rows[span] = [*share, left, right]
        text = (
            f"The rule moves ranks {span}, which hold {share[0]:.1%} of the units at the cutoff. "
            f"Their mean {name} goes from {format_number(left, 3)} on the left to "
            f"{format_number(right, 3)} on the right."
        )
        notes.append(keeping(text, name))
    moved = pd.DataFrame.from_dict(rows, "index", float, MOVED_COLUMNS).rename_axis("ranks")
    return Movers(own.with_values("treatment", treatment), moved, (*notes, note))


def _centred(window: Sides) -> Sides:
    """Take each cutoff's own level out of the treatment, which changes no unit's move."""
    if window.left.cutoff_codes is None:
        return window
    codes, treatment = window.joined("cutoff_codes"), window.joined("treatment")
    weights = window.sampling_weights()
    means = np.bincount(codes, weights * treatment)[codes] / np.bincount(codes, weights)[codes]
    return window.with_values("treatment", treatment - means)


def _residuals(side: Side) -> FloatArray:
    """Return what a parabola leaves of the outcome and of the treatment; zero if it is rounding."""
    both = np.array([side.outcome, side.treatment])
    both -= both[:, :1]
    residuals = SideCurve(side, 2).residuals(both)
    return residuals * (np.ptp(residuals, axis=1) > ROUNDING * np.ptp(both, axis=1))[:, None]


def _covariate(
    spec: Specification, window: Sides, values: FloatArray
) -> tuple[Piece, dict[str, Any]]:
    """Return the compliers' mean less everyone's, and everyone's mean and standard deviation."""
    known = np.isfinite(values)
    window = window.with_values("outcome", values).select(known)
    own, treatment = np.hstack([_residuals(side) for side in window])
    jump = _jump(spec, window.with_values("outcome", own * treatment))
    effect = jump.ratios(jump.outcome)[spec.corrected]
    found = Piece(spec.inferred(effect, allowance_for(jump)), effect, jump.units.labels)
    near = window.within(spec.polynomial.kernel, spec.bandwidths.widest).joined("outcome")
    overall = near[0] + jump.of((near - near[0]) * _halves(jump.window), spec.corrected)
    weights = window.kernel_weights(spec.polynomial.kernel, spec.bandwidths.main)
    return found, {"overall": overall, "spread": np.average(own**2, weights=weights) ** 0.5}


@dataclass(frozen=True, eq=False, repr=False)
class Compliers(Check):
    """The units that the rule moves, beside all the units at the cutoff.

    ``plot()`` draws each difference in its covariate's standard deviations.

    Attributes
    ----------
    table : DataFrame
        By variable: its mean among ``compliers`` and ``overall``, and their ``difference`` with
        its ``std_err``, ``pvalue`` and 95% interval.
    moved : DataFrame
        The compliers' ``share``, with its error and interval, and their mean treatment ``left``
        and ``right`` of the cutoff. A continuous treatment has a row for each run of moved ranks.
    """

    moved: pd.DataFrame
    _spreads: FloatArray

    @property
    def share(self) -> float:
        """The compliers' share of the units at the cutoff; NaN if it is not identified.

        For a continuous treatment it is the share in the moved ranks.
        """
        return float(np.minimum(self.moved["share"].sum(min_count=1), 1))

    def _shown(self) -> pd.DataFrame:
        return self.table[COLUMNS[:5]] if len(self.table) else self.moved

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.checks import draw_intervals

        frame = self.moved.rename(columns={"share": "estimate"})
        xlabel = "Share of the units at the cutoff, with 95% interval"
        if len(self.table):
            frame = self.table.rename(columns={"difference": "estimate"})
            frame = self._labelled(frame.div(self._spreads, axis=0))
            xlabel = "Compliers less everyone, in standard deviations"
        return draw_intervals(frame, xlabel=xlabel, ylabel="", ax=ax)


def compliers(spec: Specification, movers: Movers, variables: pd.DataFrame) -> Compliers:
    window, notes = _centred(movers.window), [*movers.notes]
    table = pd.DataFrame(columns=[*COLUMNS, "spread"], dtype=float)
    if len(names := variables.columns):
        values = variables.to_numpy()[window.joined("rows")].T
        places = (f"for '{name}'" for name in names)
        table, found, failures = tabulate(
            names, places, lambda at: _covariate(spec, window, values[at])
        )
        table = table.assign(difference=table.estimate, compliers=table.overall + table.estimate)
        notes.append("The means are at the cutoff, and use the fit's bandwidths but no controls.")
        if any(each.estimates.strength[0] < WEAK_Z for each in found):
            notes.append("The first stage is weak, so go by the p-values and not by the errors.")
        notes += failures
    return Compliers(
        "Compliers",
        table[COLUMNS].rename_axis("variable"),
        (*notes, *spec.notes),
        movers.moved,
        np.where(table["spread"] > 0, table["spread"], 1),
        _variables=spec.names.labels,
    )

"""Tables that describe the two sides of the cutoff, and test nothing about the design."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, Pair
from rdcont.checks.base import Check, Specification, draw_in_errors
from rdcont.core.quantiles import effective_size
from rdcont.core.rows import Side, Sides
from rdcont.core.units import Units
from rdcont.core.variances import NEAREST
from rdcont.errors import EstimationError
from rdcont.frequencies import among, size
from rdcont.report.numbers import format_bandwidth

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

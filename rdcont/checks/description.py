"""Means and spreads on each side of the cutoff."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.checks.base import Check, Specification
from rdcont.core.quantiles import effective_size
from rdcont.core.rows import Side
from rdcont.frequencies import among, size

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Description(Check):
    """Each variable's mean, standard deviation and count on each side.

    ``plot()`` draws each side's mean as its distance from the overall mean, in standard deviations.
    """

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.checks import draw_sides

        table = self.table
        share = table["nobs_right"] / (table["nobs_left"] + table["nobs_right"])
        spread = np.sqrt((1 - share) * table["sd_left"] ** 2 + share * table["sd_right"] ** 2)
        gap = (table["mean_right"] - table["mean_left"]) / spread.where(spread > 0)
        frame = pd.DataFrame({"left": -share * gap, "right": (1 - share) * gap})
        return draw_sides(frame, xlabel="Mean less the overall mean, in standard deviations", ax=ax)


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


def describe(spec: Specification, variables: pd.DataFrame) -> Description:
    sides = spec.sides
    rows = [
        [each for side in sides for each in _moments(column.to_numpy()[side.rows], side)]
        for _, column in variables.items()
    ]
    columns = [f"{what}_{side.name}" for side in sides for what in ("mean", "sd", "nobs")]
    table = pd.DataFrame(rows, index=pd.Index(variables.columns, name="variable"), columns=columns)
    note = "All rows on each side count, not only those inside the bandwidth"
    note += "." if spec.names.weights is None else ", each by its weight."
    return Description("Descriptive statistics", table, (note, *spec.notes))

"""The fits of subgroups, or of cutoffs, and their average (Dong, Lee and Gou, 2023, Remark 2)."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, IntArray, Pair
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.joint import Piece, weighted_sum
from rdcont.core.kernels import Kernel
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.multiple.comparison import ALL, Comparison
from rdcont.multiple.joint import Combination, aligned, in_all, total_rows
from rdcont.notes import Panel
from rdcont.report.column import ResultColumn
from rdcont.report.text import join_text
from rdcont.results import tables
from rdcont.results.checking import record_of
from rdcont.results.fitted import RDResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _mean_bandwidths(groups: list[Bandwidths]) -> Bandwidths:
    def mean(name: str) -> Any:
        each = [getattr(group, name) for group in groups]
        return tuple(np.mean(each, axis=0).tolist()) if isinstance(each[0], tuple) else each[0]

    return Bandwidths(*(mean(field.name) for field in fields(Bandwidths)))


def _shares(
    sides: Sides, kernel: Kernel, main: Pair, codes: IntArray, effects: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the groups' kernel-weighted shares, and the covariance that they add to the average.

    `codes` is each row's group, or −1; `effects` is terms by groups.
    """
    window = sides.within(kernel, main)
    weights = window.kernel_weights(kernel, main)
    group, units = codes[window.joined("rows")], Units.of(window)
    weights *= group >= 0
    weights /= weights.sum()
    shares = np.bincount(np.maximum(group, 0), weights, effects.shape[1])
    gaps = (effects - (effects @ shares)[:, None])[:, group]
    influence = units.total(gaps, weights, np.concatenate([units.left, units.right]))
    return shares, units.dependence.covariance(influence)


class GroupAverage(Combination):
    """The groups' effects, averaged by the groups' shares at the cutoff. It holds no rows.

    A rank or quantile has an average only if every group has an estimate there.

    Attributes
    ----------
    nobs : int
    nobs_effective : (left, right)
    bandwidths : Bandwidths
        The means of the groups' bandwidths. The shares are measured at the main one.
    notes : tuple of str
    """

    _title = "Average over subgroups"
    bandwidths: Bandwidths
    _shares: pd.Series

    def __init__(
        self,
        sides: Sides,
        codes: IntArray,
        names: pd.Index,
        groups: list[RDResults],
        pieces: list[Piece],
    ) -> None:
        records = [record_of(group) for group in groups]
        terms, pieces = aligned(records, pieces)
        first, bandwidths = records[0], _mean_bandwidths([group.bandwidths for group in groups])
        # Along a boundary, the results' bandwidths are by running variable, and the plans' by side.
        main = _mean_bandwidths([record.plan.bandwidths for record in records]).main
        effects = np.column_stack([piece.estimates.values for piece in pieces])
        shares, added = _shares(sides, first.options.kernel, main, codes, effects)
        super().__init__(terms, weighted_sum(pieces, shares).plus(added), first.names)
        conventional = pd.concat([each.conventional["estimate"] for each in groups], axis=1)
        vars(self).update(
            bandwidths=bandwidths,
            notes=in_all(group.notes for group in groups),
            _shares=pd.Series(shares, names),
            _conventional=conventional @ shares,
        )
        self._keep(
            records,
            *total_rows(records),
            bandwidth=bandwidths.main,
            bias_bandwidth=None if first.names.coordinates else bandwidths.bias,
            treatment_bandwidth=bandwidths.treatment,
            notes=tables.notes(first),
            facts=tuple(first.facts("table")),
            coordinates=first.names.coordinates,
        )

    @property
    def shares(self) -> pd.Series:
        """Each group's weight in the average."""
        return self._shares.copy()

    @property
    def _facts(self) -> list[tuple[str, str]]:
        return [("Outcome", self._names.label(self._outcome)), ("Observations", f"{self.nobs:,}")]

    def _panels(self, alpha: float) -> list[Panel]:
        return [Panel("Shares at the cutoff", self.shares.to_frame("share"))]


class GroupComparison(Comparison):
    """Each group's fit, and their average. Its figure is the main effect by group."""

    def _axis(self, running: str) -> tuple[list[Any], str]:
        """Return the groups as the figure places them, and what it calls them."""
        return list(self._keys.values()), self[ALL].shares.index.name

    def _table_columns(self, alpha: float = 0.05) -> dict[str, ResultColumn]:
        """Give the average an untreated mean: the groups' own, averaged as their effects are."""
        columns, shares = super()._table_columns(alpha), self[ALL].shares
        statistics = (each for group in shares.index for each in columns[group].statistics)
        means = [each for each in statistics if each.label == tables.UNTREATED_MEAN]
        if len(means) == len(shares):
            average = replace(means[0], value=shares @ [each.value for each in means])
            columns[ALL] = replace(columns[ALL], statistics=(average,))
        return columns

    def _usual_plot(self, ax: Any, alpha: float) -> Figure:
        from rdcont.report.figures.checks import draw_by_group

        columns = ["estimate", "ci_lower", "ci_upper"]
        record = record_of(next(iter(self.values())))
        names = record.names
        rows = {name: fit.summary_frame(alpha).iloc[0][columns] for name, fit in self.items()}
        frame = pd.DataFrame(rows).T.reindex(list(self._keys.values()))
        groups, xlabel = self._axis(names.label(names.running))
        return draw_by_group(
            frame.set_axis(groups),
            average=tuple(rows[ALL]),
            xlabel=names.label(xlabel),
            ylabel=join_text(f"{record.terms[0].label} on ", names.label(names.outcome)),
            level=1 - alpha,
            ax=ax,
        )


class CutoffComparison(GroupComparison):
    """Each cutoff's fit, and their average."""

    def _axis(self, running: str) -> tuple[list[Any], str]:
        return list(self._keys), join_text("Cutoff in ", running)

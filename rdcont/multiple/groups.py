"""The fits of subgroups, or of cutoffs, side by side with their average."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from rdcont.multiple.comparison import ALL, Comparison
from rdcont.report.column import ResultColumn
from rdcont.results.checking import record_of
from rdcont.results.tables import UNTREATED_MEAN

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GroupComparison(Comparison):
    """Each group's fit, and their average. Its figure is the main effect by group."""

    def _axis(self, running: str) -> tuple[list[Any], str]:
        """Return the groups as the figure places them, and what it calls them."""
        return list(self._keys.values()), self[ALL].shares.index.name

    def _table_columns(self, alpha: float = 0.05) -> dict[str, ResultColumn]:
        """Give the average an untreated mean: the groups' own, averaged as their effects are."""
        columns, shares = super()._table_columns(alpha), self[ALL].shares
        statistics = (each for group in shares.index for each in columns[group].statistics)
        means = [each for each in statistics if each.label == UNTREATED_MEAN]
        if len(means) == len(shares):
            average = replace(means[0], value=shares @ [each.value for each in means])
            columns[ALL] = replace(columns[ALL], statistics=(average,))
        return columns

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Figure:
        from rdcont.report.figures import draw_by_group

        columns = ["estimate", "ci_lower", "ci_upper"]
        record = record_of(next(iter(self.values())))
        names = record.names
        rows = {name: fit.summary_frame(alpha).iloc[0][columns] for name, fit in self.items()}
        frame = pd.DataFrame(rows).T.reindex(list(self._keys.values()))
        groups, xlabel = self._axis(names.running)
        return draw_by_group(
            frame.set_axis(groups),
            average=tuple(rows[ALL]),
            xlabel=xlabel,
            ylabel=f"{record.terms[0].label} on {names.outcome}",
            level=1 - alpha,
            ax=ax,
        )


class CutoffComparison(GroupComparison):
    """Each cutoff's fit, and their average."""

    def _axis(self, running: str) -> tuple[list[Any], str]:
        return list(self._keys), f"Cutoff in {running}"

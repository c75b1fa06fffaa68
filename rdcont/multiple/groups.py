"""The fits of subgroups, or of cutoffs, side by side with their average."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from rdcont.multiple.comparison import ALL, Comparison
from rdcont.results.checking import record_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GroupComparison(Comparison):
    """Each group's fit, and their average. Its figure is the main effect by group."""

    def _axis(self, running: str) -> tuple[list[Any], str]:
        """Return the groups as the figure places them, and what it calls them."""
        return list(self._keys.values()), self[ALL].shares.index.name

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

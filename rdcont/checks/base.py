"""What every check is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import Pair
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.controls import common_reach
from rdcont.core.fixed_effects import is_absorbed
from rdcont.core.hypotheses import HypothesisTest
from rdcont.core.inference import Inference
from rdcont.core.joint import Piece
from rdcont.core.jump import Polynomial
from rdcont.core.rows import Sides
from rdcont.data.sample import Names
from rdcont.errors import EstimationError
from rdcont.frequencies import marked
from rdcont.report.exports import FrameExport
from rdcont.report.text import label_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The size of the tests behind a check's verdict.
ALPHA = 0.05
#: The mix of pooled cutoffs has changed once those with this share of the rows have ended.
ENDED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Specification:
    """The sample and the settings of the fit that is being checked."""

    sides: Sides
    polynomial: Polynomial
    bandwidths: Bandwidths
    corrected: bool
    seed: int
    names: Names
    cutoff: Any
    notes: tuple[str, ...]  # for every check's table
    #: Takes an `Effect`, its `Allowance` and perhaps `jointly`, and infers by the fit's method.
    inferred: Callable[..., Inference]

    def noting(self, *notes: str) -> Specification:
        return replace(self, notes=(*notes, *self.notes))

    def positions(self, distances: Any) -> Any:
        """Return points in the running variable's own units, given their distances."""
        distances = np.asarray(distances, dtype=float)
        if isinstance(self.cutoff, pd.Timestamp):
            return self.cutoff + pd.to_timedelta(distances, unit="D").round("s")
        return self.cutoff + distances

    def steady_reach(self) -> Pair:
        """Return how far each side runs before the mix of pooled cutoffs changes."""
        left, right = map(common_reach, self.sides, self.bandwidths.main, [ENDED_SHARE] * 2)
        return left, right

    def known(self, column: pd.Series) -> int:
        """Return the number of people who have a value."""
        present = column.notna().to_numpy()
        return sum(marked(present[side.rows], side.counts) for side in self.sides)

    def testing(self, covariate: pd.Series) -> tuple[Sides, bool]:
        """Return the rows with a covariate as their outcome, and whether it is absorbed.

        They keep the fit's fixed effects, unless those absorb it, but none of its covariates.
        """
        sides = self.sides.without_covariates(keep_factors=True)
        values = covariate.to_numpy()[sides.joined("rows")]
        absorbed = is_absorbed(values, sides.factor_codes())
        sides = sides.without_covariates() if absorbed else sides
        return sides.with_values("outcome", values), absorbed


class DrawnTable(FrameExport):
    """A table with a figure. It prints as its summary."""

    def plot(self, ax: Any = None) -> Figure:
        """Draw the check, as its class describes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            It is not shown.
        """
        return self._draw(ax)

    def _draw(self, ax: Any) -> Figure:
        raise NotImplementedError

    def _draw_small(self, ax: Any) -> Figure:
        """Draw it in one panel, as a report does."""
        return self._draw(ax)

    def __repr__(self) -> str:
        return self.summary().as_text()


@dataclass(frozen=True, eq=False, repr=False)
class Check(DrawnTable):
    """The outcome of a check. It prints as its summary.

    Attributes
    ----------
    title : str
    table : DataFrame
    notes : tuple of str
    """

    title: str
    table: pd.DataFrame
    notes: tuple[str, ...]
    _variables: Mapping[str, str] = field(default_factory=dict, kw_only=True)

    def _labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a frame by variable, with their labels for a figure."""
        labels = [label_of(name, self._variables) for name in frame.index]
        return frame.set_axis(pd.Index(labels, dtype=object, tupleize_cols=False))

    def _shown(self) -> pd.DataFrame:
        """Return the table as it is printed."""
        return self.table

    def _panels(self) -> dict[str, Check]:
        """Return the checks that its figure draws, by the titles of their panels."""
        return {"": self}

    def _verdicts(self) -> tuple[str, ...]:
        return ()

    def _table_parts(self) -> tuple[pd.DataFrame, str, tuple[str, ...]]:
        return self._shown(), self.title, (*self._verdicts(), *self.notes)


@dataclass(frozen=True, eq=False, repr=False)
class TestedCheck(Check):
    """A check with one overall test.

    Attributes
    ----------
    test : HypothesisTest or None
        None if it could not be made; the notes say why.
    """

    test: HypothesisTest | None

    @property
    def pvalue(self) -> float:
        """The p-value of the overall test."""
        return np.nan if self.test is None else self.test.pvalue

    @property
    def statistic(self) -> float:
        """The statistic of the overall test."""
        return np.nan if self.test is None else self.test.statistic

    def _verdicts(self) -> tuple[str, ...]:
        return () if self.test is None else (str(self.test),)


def require_any(done: bool, failures: list[str]) -> None:
    """Refuse to return a check none of whose rows could be estimated."""
    if not done:
        raise EstimationError(" ".join(failures[:3]))


def tabulate(
    index: pd.Index, places: Iterable[str], row: Callable[[int], tuple[Piece, dict[str, Any]]]
) -> tuple[pd.DataFrame, list[Piece], list[str]]:
    """Return a table of estimates, those that could be made, and a note on each blank row.

    `row` gives the estimate at a position, and its further columns. `places` say where each is.
    """
    pieces, columns, failures = {}, {}, []
    for at, place in enumerate(places):
        try:
            pieces[at], columns[at] = row(at)
        except EstimationError as error:
            failures.append(f"No estimate {place}. {error}")
    require_any(bool(pieces), failures)
    rows = range(len(index))
    table = Inference.stack([pieces[at].estimates if at in pieces else None for at in rows]).frame()
    table = table.join(pd.DataFrame.from_dict(columns, "index")).set_axis(index)
    if "nobs_effective" in table:
        table["nobs_effective"] = table["nobs_effective"].fillna(0).astype(int)
    return table, list(pieces.values()), failures


def draw_in_errors(table: pd.DataFrame, what: str, ax: Any) -> Figure:
    """Draw each row's interval in its own standard errors, so that the rows share one axis."""
    from rdcont.report.figures.checks import draw_intervals

    scaled = table[["estimate", "ci_lower", "ci_upper"]].div(table["std_err"], axis=0)
    return draw_intervals(scaled, xlabel=f"{what}, in standard errors", ylabel="", ax=ax)

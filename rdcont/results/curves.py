"""What estimates on a grid add: their table, a uniform band, joint tests and a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd

from rdcont.arrays import IntArray
from rdcont.core import hypotheses
from rdcont.core.hypotheses import HypothesisTest
from rdcont.core.inference import Inference
from rdcont.errors import OptionError, choice
from rdcont.notes import Panel
from rdcont.options.values import flag
from rdcont.report.effects_table import repeated_block
from rdcont.report.text import keeping
from rdcont.results.labelled import LabelledEstimates
from rdcont.results.tables import tests_panel
from rdcont.terms import QUANTILES, RANKS, Axis, Term, grid_axis, span_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

Direction = Literal["positive", "negative"]


def sign_of(direction: Direction) -> int:
    return 1 if choice("direction", direction, get_args(Direction)) == "positive" else -1


class Curves(LabelledEstimates):
    """Estimates of which some may lie on a grid. Ranks that share an estimate count once."""

    _noun = "effect"
    _ylabel = "Effect on {}"
    # The head of the summary.
    _title: Any
    _facts: Any

    def __repr__(self) -> str:
        return self.summary().as_text()

    @property
    def _on_grid(self) -> list[Term]:
        return [term for term in self._terms if term.level is not None]

    @property
    def _axis(self) -> Axis:
        return grid_axis(self._terms) or QUANTILES

    @property
    def _grid(self) -> pd.Index:
        return self._axis.index([term.level for term in self._terms if term.level is not None])

    def _grid_estimates(self, what: str = "") -> Inference:
        """Return the distinct estimates on the grid; with `what`, refuse if there is no grid."""
        if what and not self._on_grid:
            raise OptionError(
                f"{what} needs effects by quantile, and this fit has only the mean effect."
            )
        return self._all[np.array([term.level is not None for term in self._terms]) & self._once]

    def _curve(self, alpha: float = 0.05) -> pd.DataFrame:
        terms = self._on_grid
        rows = pd.factorize(np.array([term.heading for term in terms]))[0]
        distinct = self._grid_estimates().curve(None, alpha)
        columns = dict(zip(distinct.columns, distinct.to_numpy()[rows].T, strict=True))
        columns |= self._columns()
        if self._axis == RANKS:
            columns["rank_from"], columns["rank_to"] = np.array([term.span for term in terms]).T
        return pd.DataFrame(columns, self._grid, copy=True)

    def _columns(self) -> dict[str, np.ndarray]:
        """Return the design's own columns of `effects`."""
        return {}

    @property
    def effects(self) -> pd.DataFrame:
        """The effects over the whole grid, with 95% intervals and the uniform band."""
        return self._curve()

    def conf_band(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a band that holds the effects at all quantiles at once.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        DataFrame
            The limits, in columns 0 and 1. Trimmed ranks are left out.
        """
        hypotheses.require_joint(self._grid_estimates("A uniform band"))
        curve = self._curve(alpha).dropna(subset="estimate")
        return curve[["band_lower", "band_upper"]].set_axis(pd.RangeIndex(2), axis=1)

    def _curve_or_all(self) -> tuple[Inference, str]:
        """Return the effects on the grid or, if there is no grid, the estimates that there are."""
        if not self._on_grid:
            return self._all, ""
        return self._grid_estimates(), f" at every {self._axis.name}"

    def test_significance(self) -> HypothesisTest:
        """Test that the effect is zero at every quantile, by the largest absolute z."""
        estimates, where = self._curve_or_all()
        return hypotheses.all_zero(estimates, f"the {self._noun} is zero{where}")

    def test_homogeneity(self) -> HypothesisTest:
        """Test that the effect is the same at every quantile."""
        null = f"the {self._noun} is the same at every {self._axis.name}"
        return hypotheses.all_equal(self._grid_estimates("The homogeneity test"), null)

    def test_dominance(self, direction: Direction = "positive") -> HypothesisTest:
        """Test the null hypothesis that the effect has one sign, or is zero, at every quantile.

        Parameters
        ----------
        direction : {"positive", "negative"}

        Returns
        -------
        HypothesisTest
            A small p-value is evidence of the opposite sign somewhere.
        """
        sign = sign_of(direction)
        estimates, where = self._curve_or_all()
        null = f"the {self._noun} is {direction} or zero{where}"
        return hypotheses.one_sign(estimates, sign, null)

    def _tests(self) -> list[Any]:
        """Return the tests that a summary tries."""
        tests = [self.test_significance, self.test_homogeneity, self.test_dominance]
        return tests if self._on_grid else []

    def _panels(self, alpha: float) -> list[Panel]:
        """Return the tables that a summary shows between the estimates and the tests."""
        return []

    def _summarised(self, rows: IntArray, alpha: float) -> pd.DataFrame:
        """Return some terms as a summary prints them, with the statistic behind each p-value."""
        frame = self._all[rows].frame(self._headings(rows), alpha)
        frame["z"] = self._all[rows].statistics()
        return frame.rename(columns={"z": "t"}) if self.use_t else frame

    def _further_panels(self) -> list[Panel] | None:
        """Return the tables that only a full summary shows; None if it has no shorter form."""
        return None

    def summary(self, alpha: float = 0.05, *, full: bool = False) -> Summary:
        """Return what was estimated, the estimates, the tests and the notes.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.
        full : bool
            With a continuous treatment, add the first stage at each rank, and the further tests.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and converts to LaTeX or HTML.
        """
        from rdcont.report.summary import make_summary

        further, panels = self._further_panels(), self._panels(alpha)
        if further is None or flag("full", full):
            panels += [*(further or ()), *tests_panel(self._tests())]
        estimates, notes = self._summarised(self._listed, alpha), self.notes
        if repeat := repeated_block(estimates, self._terms):
            block, note = repeat
            estimates, notes = estimates.drop(block), (*notes, note)
        tables = [(None, estimates), *((each.heading, each.frame) for each in panels)]
        return make_summary(self._title, self._facts, tables, notes, alpha=alpha)

    def _drawn(self, alpha: float) -> tuple[pd.DataFrame, pd.Series | None]:
        """Return the curve to draw, and any shares of the data to draw beneath it."""
        return self._curve(alpha), None

    @property
    def _average_label(self) -> str:
        label, whole = self._terms[0].label, span_text((0, 1))
        ranks = self._ranks().get(label) or whole
        return label if ranks == whole else f"{label}, ranks {ranks.removeprefix('grid, ')}"

    def _average_drawn(self, alpha: float) -> tuple[float, float, float]:
        """Return the average effect, and the limits of its interval."""
        return tuple(self._all[:1].frame(alpha=alpha).iloc[0][["estimate", "ci_lower", "ci_upper"]])

    def plot_effects(
        self, ax: Any = None, *, alpha: float = 0.05, title: str | None = None
    ) -> Figure:
        """Draw the effects by quantile, their intervals, the uniform band and the average.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        alpha : float
            One less the coverage.
        title : str, optional
            Above the axes.

        Returns
        -------
        Figure
            It is not shown.
        """
        from rdcont.report.figures.effects import draw_effects

        average, names = self._average_drawn(alpha), self._names
        curve, shares = self._drawn(alpha)
        outcome, treatment = names.label(names.outcome), names.label(names.treatment)
        return draw_effects(
            curve,
            average=average,
            average_label=self._average_label,
            xlabel=keeping(names.label(self._axis.title(outcome, treatment)), outcome, treatment),
            ylabel=keeping(self._ylabel.format(outcome), outcome),
            title=title,
            level=1 - alpha,
            shares=shares,
            ax=ax,
        )

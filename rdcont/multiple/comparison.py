"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.core.hypotheses import HypothesisTest
from rdcont.errors import OptionError, UnknownColumnError, choice, suggestion
from rdcont.multiple.difference import Difference, require_subtractable
from rdcont.options.values import flag
from rdcont.report.column import Cells, Place, titles
from rdcont.report.effects_table import ADJUSTED_NOTE, estimates_table, owned_notes
from rdcont.report.exports import EstimatesExport
from rdcont.report.text import as_label, join_text, listing
from rdcont.results.checking import rows_of
from rdcont.results.fitted import RDResults
from rdcont.results.labelled import LabelledEstimates
from rdcont.results.record import Model
from rdcont.results.tables import CLUSTERS_NOTE

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


ALL = "All"
#: An interval this many times shorter than an axis is no longer than its marker.
INVISIBLE = 30
_DRAWN = ["estimate", "ci_lower", "ci_upper"]


def column_name(key: object) -> str:
    return str(int(key)) if isinstance(key, float) and key.is_integer() else as_label(key)


class Comparison(EstimatesExport, Mapping[str, Any]):
    """Results by name, with one table and one figure for them all. It works like a dict."""

    def __init__(
        self,
        results: Mapping[str, LabelledEstimates | Comparison],
        notes: Sequence[str] = (),
        equality: HypothesisTest | None = None,
        keys: Mapping[Any, str] | None = None,
        left_out: Mapping[str, str] | None = None,
        untreated: Mapping[str, Model] | None = None,
    ) -> None:
        self._results: dict[str, Any] = dict(results)
        self._notes, self._equality = tuple(notes), equality
        # The columns' names by their groups' values. Only columns from one model have them.
        self._keys, self._left_out = dict(keys or {}), dict(left_out or {})
        # The groups that are left out because their treatment is constant.
        self._untreated = dict(untreated or {})

    def _name(self, key: object) -> str:
        names = as_label(key), column_name(key), isinstance(key, Hashable) and self._keys.get(key)
        for name in names:
            if name in self._results:
                return str(name)
        why = next((f" It {self._left_out[each]}" for each in names if each in self._left_out), "")
        raise UnknownColumnError(
            f"There is no column {key!r}.{why or suggestion(key, self)} "
            f"The columns are {', '.join(self)}."
        )

    def __getitem__(self, name: object) -> Any:
        return self._results[self._name(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _fits(self) -> dict[Place, Any]:
        """Return the single fits, by their places in the table."""
        return {Place("", "", name): fit for name, fit in self.items()}

    def _table_cells(self, alpha: float = 0.05) -> Cells:
        return {at: fit._column(alpha) for at, fit in self._fits().items()}

    def _table_extras(self) -> tuple[str, ...]:
        return self._notes if self._equality is None else (*self._notes, str(self._equality))

    def _side_by_side(self, column: str) -> pd.DataFrame:
        frames = {name: results.summary_frame()[column] for name, results in self.items()}
        frame = pd.concat(frames, axis=1, sort=False)
        # Averages first, and then each kind of term along its grid.
        terms = (term for fit in self.values() for term in fit._terms)
        order = {term.label: (term.level is not None, term.kind, term.level or 0) for term in terms}
        return frame.loc[sorted(frame.index, key=order.__getitem__)]

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, a column for each fit."""
        return self._side_by_side("estimate")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, a column for each fit."""
        return self._side_by_side("std_err")

    @property
    def tvalues(self) -> pd.DataFrame:
        """The z statistics, a column for each fit."""
        return self._side_by_side("z")

    @property
    def pvalues(self) -> pd.DataFrame:
        """The p-values, a column for each fit."""
        return self._side_by_side("pvalue")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return every fit's `summary_frame`, stacked.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        DataFrame
            Indexed by model and term. A table of outcomes adds the outcome, and any panel.
        """
        return self._stacked(lambda fit: fit.summary_frame(alpha))

    def _exported(self) -> pd.DataFrame:
        return self._stacked(lambda fit: fit._exported())

    def _stacked(self, read: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        frames = {(at.panel, at.column, at.row): read(fit) for at, fit in self._fits().items()}
        frame = pd.concat(frames, names=["panel", "model", "outcome", "term"])
        unused = [name for name in ("panel", "outcome") if not any(frame.index.unique(name))]
        return frame.droplevel(unused)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return every fit's intervals.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        DataFrame
            The limits in columns 0 and 1, indexed by model and term.
        """
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def summary(self, alpha: float | None = None) -> Summary:
        """Return the table, with every fit's notes.

        Parameters
        ----------
        alpha : float, optional
            With it, intervals at that level take the place of the standard errors.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and converts to LaTeX or HTML.
        """
        from rdcont.report.summary import RDSummary, SummaryTable

        cells, below = self._table_cells(0.05 if alpha is None else alpha), "se"
        method = "Standard errors are in parentheses."
        if alpha is not None:
            below, method = "ci", f"{100 * (1 - alpha):g}% confidence intervals are in brackets."
        table = estimates_table(cells, stars=None, below=[below, "adjusted"])
        explained = [note for note in (CLUSTERS_NOTE, ADJUSTED_NOTE) if note in table.notes]
        notes = [method, *explained, *self._table_extras()]
        if len(terms := {fit.terms[0].heading for at, fit in cells.items() if at.row}) == 1:
            notes.append(f"Each estimate is the {terms.pop()}.")
        notes += owned_notes({at: fit.notes for at, fit in self._fits().items()}, titles(cells))
        return RDSummary([SummaryTable(table)], notes)

    @property
    def left_out(self) -> dict[str, str]:
        """Why each group or cutoff that is not in ``"All"`` was left out."""
        return {name: f"It {reason}" for name, reason in self._left_out.items()}

    def remove_data(self) -> Comparison:
        """Return a copy whose fits hold no rows. See `RDResults.remove_data`."""
        small = copy(self)
        small._untreated = {}
        small._results = {
            name: fit.remove_data() if isinstance(fit, RDResults | Comparison) else fit
            for name, fit in self.items()
        }
        return small

    def difference(
        self,
        first: Any,
        second: Any,
        *,
        independent: bool = False,
        of: Literal["effects", "jumps"] = "effects",
    ) -> Difference:
        """Estimate one column less another, such as a difference in discontinuities.

        Parameters
        ----------
        first, second : str, number or date
            The columns: groups, periods, cutoffs or outcomes.
        independent : bool
            Take the two fits to be independent. Fits joined by `compare` need this. Otherwise
            the errors allow for shared rows and clusters, so cluster a panel by its unit.
        of : {"effects", "jumps"}
            "jumps" gives one mean effect: the change in the outcome's jump over the change in the
            treatment's. Use it for a fuzzy design in which another rule shares the cutoff. One
            period may have no first stage.

        Returns
        -------
        Difference
            For the terms that both fits have.

        Examples
        --------
        >>> import rdcont
        >>> data = rdcont.datasets.simulate("sharp").assign(period=[0, 1] * 2500)
        >>> periods = rdcont.rd("y ~ 1 | r", data, estimand="mean").fit_by("period")
        >>> periods.difference(1, 0).params.index.tolist()
        ['LATE']
        """
        jumps = choice("of", of, ("effects", "jumps")) == "jumps"
        fits, models = {}, []
        for key, partner in ((first, second), (second, first)):
            # A period in which the treatment is constant has no fit, and borrows the other's.
            model = self._untreated.get(column_name(key)) if jumps else None
            name = column_name(key) if model else self._name(key)
            fits[name] = self[partner if model else key]
            models.append(model)
        if len(fits) == 1:
            raise OptionError(f"difference needs two columns, and was given {first!r} twice.")
        require_subtractable(fits, flag("independent", independent), one_model=bool(self._keys))
        periods = list(map(rows_of, fits.values(), models)) if jumps else []
        return Difference(fits, bool(independent), periods)

    def test_equality(self) -> HypothesisTest:
        """Test that the groups of `fit_by`, or the cutoffs, have the same average effect."""
        if self._equality is None:
            raise OptionError(
                "The test of equality needs the covariance between the columns, which only "
                "fit_by and fit_by_cutoff give, and two or more groups with a standard error."
            )
        return self._equality

    def plot_effects(self, ax: Any = None, *, alpha: float = 0.05) -> Figure:
        """Draw each fit's effects in its own panel.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            Where to draw; by default a new figure.
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        Figure
            It is not shown.
        """
        from rdcont.report.figures.style import draw_panels

        drawings = [partial(fit.plot_effects, alpha=alpha) for fit in self._fits().values()]
        return draw_panels(drawings, ax, map(listing, titles(self._table_cells()).values()))

    def plot(
        self,
        ax: Any = None,
        *,
        kind: Literal["effects", "coefficients", "event"] | None = None,
        horizons: Sequence[float] | None = None,
        rescale: bool = True,
        alpha: float = 0.05,
    ) -> Figure:
        """Draw the fits.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            Where to draw; by default a new figure.
        kind : {"effects", "coefficients", "event"}, optional
            "effects" is `plot_effects`, the default for fits with effects by quantile.
            "coefficients" has every fit's first estimate in one panel, and "event" sets those from
            left to right. The default for groups and cutoffs sets them against their average.
        horizons : sequence of float, optional
            For an event study, the time of each outcome. Names that are numbers serve without it.
        rescale : bool
            Whether "coefficients" multiplies by a power of ten an outcome whose effects would be
            too small to see beside the others. Its name then says so.
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        Figure
            It is not shown.
        """
        from rdcont.report.figures.checks import draw_intervals

        kind = None if kind is None else choice("kind", kind, ("effects", "coefficients", "event"))
        if kind == "effects":
            if horizons is not None:
                raise OptionError("horizons are for kind='event'.")
            return self.plot_effects(ax, alpha=alpha)
        if kind is None and horizons is None and (figure := self._usual_plot(ax, alpha)):
            return figure
        cells = self._table_cells(alpha)
        if not any(at.row for at in cells):  # fits side by side are the rows of one series
            cells = {Place("", at.column, ""): fit for at, fit in cells.items()}
        rows = {at[:2]: title.row for at, title in titles(cells).items()}
        times = _times(list(rows), horizons)
        across = kind == "event" or times is not None
        outcomes = {fit.heading(fit.outcome) for fit in cells.values()}
        series = {at.column: np.full((len(rows), len(_DRAWN)), np.nan) for at in cells}
        for at, fit in cells.items():
            series[at.column][list(rows).index(at[:2])] = fit.frame[_DRAWN].iloc[0]
        names = list(rows.values())
        if len(set(names)) < len(names):
            names = [
                join_text(panel, ": " if panel else "", name) for (panel, _), name in rows.items()
            ]
        if flag("rescale", rescale) and not across and len(outcomes) > 1:
            series, names = _rescaled(series, names)
        index = pd.Index(names, dtype=object) if times is None else pd.Index(times)
        frames = {name: pd.DataFrame(values, index, _DRAWN) for name, values in series.items()}
        effect = join_text("Effect on ", *outcomes) if len(outcomes) == 1 else "Effect"
        effect = join_text(effect, f", with {100 * (1 - alpha):g}% interval")
        time = "Horizon" if kind == "event" or horizons is not None else ""
        xlabel, ylabel = (time, effect) if across else (effect, "")
        return draw_intervals(frames, xlabel=xlabel, ylabel=ylabel, across=across, ax=ax)

    def _usual_plot(self, ax: Any, alpha: float) -> Figure | None:
        """Draw what `plot` does by default, unless that is the coefficients."""
        curves = any(getattr(fit, "_on_grid", ()) for fit in self.values())
        return self.plot_effects(ax, alpha=alpha) if curves or np.size(ax) > 1 else None


def _times(rows: list[tuple[str, str]], horizons: Any) -> FloatArray | None:
    """Return where the rows stand along an axis of numbers, if they do."""
    if horizons is None:
        times = pd.to_numeric([name for _, name in rows], errors="coerce").astype(float)
        return times if np.isfinite(times).all() and len(set(times)) == len(times) else None
    times = pd.to_numeric(np.ravel(horizons), errors="coerce").astype(float)
    if len(times) != len(rows) or not np.isfinite(times).all():
        listed = ", ".join(name for _, name in rows)
        raise OptionError(f"horizons={horizons!r} must have a number for each of {listed}.")
    return times


def _rescaled(
    series: dict[str, FloatArray], names: list[str]
) -> tuple[dict[str, FloatArray], list[str]]:
    """Magnify the rows that would be drawn as a dot at zero, and say so in their names."""
    sizes = np.abs(np.nan_to_num(np.hstack(list(series.values())), posinf=0, neginf=0)).max(axis=1)
    ratios = sizes.max() / np.where(sizes > 0, sizes, np.inf)
    factors = 10 ** np.floor(np.log10(np.where(ratios > INVISIBLE, ratios, 1)))
    marked = zip(names, factors, strict=True)
    names = [join_text(name, f" (× {by:,.0f})") if by > 1 else name for name, by in marked]
    return {name: values * factors[:, None] for name, values in series.items()}, names

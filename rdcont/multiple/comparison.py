"""Several fits side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from copy import copy
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from rdcont.core.hypotheses import HypothesisTest
from rdcont.errors import OptionError, UnknownColumnError, choice, suggestion
from rdcont.multiple.difference import Difference, require_subtractable
from rdcont.options.values import flag
from rdcont.report.column import ResultColumn
from rdcont.report.effects_table import CLUSTERS_NOTE, estimates_table, shared_notes
from rdcont.report.exports import EstimatesExport
from rdcont.report.text import as_label
from rdcont.results.checking import rows_of
from rdcont.results.fitted import RDResults
from rdcont.results.labelled import LabelledEstimates, column_of
from rdcont.results.record import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


ALL = "All"


def column_name(key: object) -> str:
    return str(int(key)) if isinstance(key, float) and key.is_integer() else as_label(key)


class Comparison(EstimatesExport, Mapping[str, Any]):
    """Results by name, with one table and one figure for them all. It works like a dict."""

    def __init__(
        self,
        results: Mapping[str, LabelledEstimates],
        notes: Sequence[str] = (),
        equality: HypothesisTest | None = None,
        *,
        keys: Mapping[Any, str] | None = None,
        left_out: Mapping[str, str] | None = None,
        untreated: Mapping[str, Model] | None = None,
    ) -> None:
        self._results, self._notes, self._equality = dict(results), tuple(notes), equality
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

    def _side_by_side(self, column: str) -> pd.DataFrame:
        frames = {name: results.summary_frame()[column] for name, results in self.items()}
        frame = pd.concat(frames, axis=1, sort=False)
        # Averages first, and then each kind of term along its grid.
        order = {
            term.label: (term.level is not None, term.kind, term.level or 0)
            for column in self._table_columns().values()
            for term in column.terms
        }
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
            Indexed by model and term.
        """
        frames = {name: results.summary_frame(alpha) for name, results in self.items()}
        return pd.concat(frames, names=["model", "term"])

    def _exported(self) -> pd.DataFrame:
        return pd.concat(
            {name: each._exported() for name, each in self.items()}, names=["model", "term"]
        )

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

        notes = shared_notes(list(self), [results.notes for results in self.values()])
        if alpha is None:
            table = estimates_table(self._table_columns(), stars=None, below="se")
            method = "Standard errors are in parentheses."
        else:
            table = estimates_table(self._table_columns(alpha), stars=None, below="ci")
            method = f"{100 * (1 - alpha):g}% confidence intervals are in brackets."
        counted = [CLUSTERS_NOTE] if CLUSTERS_NOTE in table.notes else []
        return RDSummary([SummaryTable(table)], [method, *counted, *self._table_extras(), *notes])

    @property
    def left_out(self) -> dict[str, str]:
        """Why each group or cutoff that is not in ``"All"`` was left out."""
        return {name: f"It {reason}" for name, reason in self._left_out.items()}

    def remove_data(self) -> Comparison:
        """Return a copy whose fits hold no rows. See `RDResults.remove_data`."""
        small = copy(self)
        small._untreated = {}
        small._results = {
            name: fit.remove_data() if isinstance(fit, RDResults) else fit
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

        For groups and cutoffs, ``plot`` draws their main effects instead.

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
        from rdcont.report.figures.style import panels

        figure, axes = panels(len(self), ax)
        for (name, results), panel in zip(self.items(), axes, strict=True):
            results.plot_effects(ax=panel, alpha=alpha, title=name)
        return figure

    plot = plot_effects

    def _table_columns(self, alpha: float = 0.05) -> dict[str, ResultColumn]:
        return {name: column_of(results, alpha) for name, results in self.items()}

    def _table_extras(self) -> tuple[str, ...]:
        return self._notes if self._equality is None else (*self._notes, str(self._equality))


def compare(results: Mapping[Any, LabelledEstimates] | Sequence[LabelledEstimates]) -> Comparison:
    """Set fits side by side.

    Parameters
    ----------
    results : dict or list of results
        The keys name the columns. A list is named by its outcomes, with a number where they repeat.

    Returns
    -------
    Comparison
        The fits by name, with one table and one figure for them all.

    Examples
    --------
    >>> import rdcont
    >>> model = rdcont.rd("y ~ t | r", rdcont.datasets.simulate("shift"))
    >>> list(rdcont.compare({"Default": model.fit(), "Narrow": model.fit(bandwidth=0.3)}))
    ['Default', 'Narrow']
    """
    if not isinstance(results, Mapping | list | tuple) or not results:
        raise OptionError("compare takes a dict or a list with one or more fitted results.")
    fits = list(results.values() if isinstance(results, Mapping) else results)
    for each in fits:
        if not isinstance(each, LabelledEstimates):
            hint = " Call fit() on it first." if hasattr(each, "fit") else ""
            raise OptionError(
                f"compare takes the results of single fits, not a {type(each).__name__}.{hint}"
            )
    names = (
        [as_label(name) for name in results]
        if isinstance(results, Mapping)
        else [each.endog_names for each in fits]
    )
    counts = Counter(names)
    names = [
        name if counts[name] == 1 else f"{name} ({number})" for number, name in enumerate(names, 1)
    ]
    return Comparison(dict(zip(names, fits, strict=True)))

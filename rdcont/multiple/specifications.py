"""`compare`: fits side by side, or outcomes down and specifications across."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.core.inference import Inference
from rdcont.data.sample import Names
from rdcont.errors import OptionError, suggestion
from rdcont.multiple.comparison import Comparison
from rdcont.report.column import Cells, Place, ResultColumn, Statistic
from rdcont.report.text import as_label, label_of
from rdcont.results.curves import Curves
from rdcont.results.labelled import LabelledEstimates
from rdcont.terms import Term

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Coefficient(Curves):
    """The treatment's coefficient in a statsmodels regression, with that regression's own test."""

    _title = "Regression"
    nobs: int

    def __init__(
        self, results: Any, treatments: Sequence[str], labels: Mapping[str, str], named: bool
    ) -> None:
        known, outcome = list(results.model.exog_names), results.model.endog_names
        slopes = [name for name in known if name not in ("Intercept", "const")]
        # A formula calls an indicator "t[T.True]" or "C(t)[T.1]".
        stems = {stem for name in treatments for stem in (name, f"C({name})")}
        found = [name for name in slopes if name in stems or name.partition("[")[0] in stems]
        if len(found := found if found or named else slopes) != 1:
            raise OptionError(
                f"The regression of '{outcome}' has the terms {', '.join(slopes)}. Name the one to "
                f"show with term=.{suggestion(treatments[0], slopes) if treatments else ''}"
            )
        at = known.index(found[0])
        degrees = (
            getattr(results, "df_resid_inference", results.df_resid) if results.use_t else np.inf
        )
        value, std_err = (np.asarray(each)[[at]] for each in (results.params, results.bse))
        estimate = Inference.separate(value, std_err, degrees)
        super().__init__(
            (Term(found[0]),), estimate, value, Names(outcome, None, "", labels=labels)
        )
        others = [label_of(name, labels) for name in slopes if name != found[0]]
        controls = ", ".join(others) if len(others) <= 6 else f"{len(others)} other terms"
        note = f"The {type(results.model).__name__} coefficient on {label_of(found[0], labels)}"
        note += f"{f', given {controls}' if others else ''}, with {results.cov_type} errors."
        vars(self).update(notes=(note,), nobs=int(results.nobs), _facts=[("Outcome", outcome)])

    def _column(self, alpha: float = 0.05) -> ResultColumn:
        count = Statistic("Observations", self.nobs, kind="count")
        return super()._column(alpha).adding(count, notes=self.notes)


class Specifications(Comparison):
    """Outcomes down and specifications across, perhaps in panels.

    Index it by specification, or by panel if it was made of them. `params`, `bse`, `tvalues` and
    `pvalues` have each fit's first estimate, by outcome and specification.
    """

    def __init__(
        self, parts: Mapping[str, Comparison], panels: Mapping[str, Sequence[str]] | None = None
    ) -> None:
        super().__init__(parts)
        self._panels = dict(panels or {})

    def _gather(self, read: Callable[[Comparison], Mapping[Place, Any]]) -> dict[Place, Any]:
        """Place in this table what `read` finds in each part. A part's columns are rows here."""
        found: dict[Place, Any] = {}
        for name, part in self._results.items():
            nested = isinstance(part, Specifications)
            for at, each in read(part).items():
                found[at._replace(panel=name) if nested else Place("", at.column, name)] = each
        if not self._panels:
            return found
        return {
            at._replace(panel=panel): each
            for panel, rows in self._panels.items()
            for row in rows
            for at, each in found.items()
            if at.row == row
        }

    def _fits(self) -> dict[Place, Any]:
        return self._gather(lambda part: part._fits())

    def _table_cells(self, alpha: float = 0.05) -> Cells:
        return self._gather(lambda part: part._table_cells(alpha))

    def _side_by_side(self, column: str) -> pd.DataFrame:
        rows: dict[Any, dict[str, float]] = {}
        for at, fit in self._fits().items():
            row = rows.setdefault(at[:2] if at.panel else at.row, {})
            row[at.column] = fit.summary_frame()[column].iloc[0]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows)))

    def _usual_plot(self, ax: Any, alpha: float) -> Figure | None:
        return None


def _is_several(given: Any) -> bool:
    return isinstance(given, Mapping | list | tuple)


def single_fits(given: Any) -> Iterator[Any]:
    if not _is_several(given):
        yield given
        return
    for each in given.values() if isinstance(given, Mapping) else given:
        yield from single_fits(each)


def _joined(given: Any, regression: Callable[[Any], Coefficient]) -> Any:
    """Return one fit as it is, and several as a `Comparison` or, if they are nested, a table."""
    if isinstance(given, LabelledEstimates | Comparison):
        return given
    if hasattr(getattr(given, "model", None), "exog_names") and hasattr(given, "cov_type"):
        return regression(given)
    if not _is_several(given):
        hint = " Call fit() on it first." if hasattr(given, "fit") else ""
        raise OptionError(f"compare takes fitted results, not a {type(given).__name__}.{hint}")
    if not given:
        raise OptionError("compare takes a dict or a list with one or more fitted results.")
    named = isinstance(given, Mapping)
    parts = [_joined(each, regression) for each in (given.values() if named else given)]
    nested = any(isinstance(each, Comparison) for each in parts)
    if named:
        names = [as_label(name) for name in given]
    else:
        names = [f"({n})" if nested else each.endog_names for n, each in enumerate(parts, 1)]
    counts = Counter(names)
    names = [name if counts[name] == 1 else f"{name} ({n})" for n, name in enumerate(names, 1)]
    if not nested:
        return Comparison(dict(zip(names, parts, strict=True)))
    tables = [each for each in parts if isinstance(each, Specifications)]
    if 0 < len(tables) < len(parts) or any(at.panel for t in tables for at in t._fits()):
        raise OptionError("Each panel must be a dict of specifications, with no panels of its own.")
    parts = [p if isinstance(p, Comparison) else Comparison({p.endog_names: p}) for p in parts]
    return Specifications(dict(zip(names, parts, strict=True)))


def compare(
    results: Mapping[Any, Any] | Sequence[Any],
    *,
    panels: Mapping[str, Sequence[str]] | None = None,
    term: str | None = None,
) -> Comparison:
    """Set fits side by side.

    Parameters
    ----------
    results : dict or list of results
        The keys name the columns. A list is named by its outcomes, with a number where they repeat.
        A statsmodels regression can be a column. If a column is the fits of several outcomes, or a
        dict or list of fits, those run down the table. A dict of such tables makes each a panel.
    panels : dict, optional
        The outcomes under each heading, as in ``{"Panel A: Size": ["assets", "loans"]}``.
    term : str, optional
        A statsmodels regression's coefficient to show; by default the treatment's, or its only one.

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
    if not _is_several(results):
        raise OptionError("compare takes a dict or a list with one or more fitted results.")
    own = [fit._names for fit in single_fits(results) if isinstance(fit, LabelledEstimates)]
    treatments = [each.treatment for each in own if each.treatment] if term is None else [term]
    labels = {name: label for each in own for name, label in each.labels.items()}
    table = _joined(
        results, partial(Coefficient, treatments=treatments, labels=labels, named=term is not None)
    )
    if panels is None:
        return table
    places = table._fits() if isinstance(table, Specifications) else {}
    if not places or any(at.panel for at in places) or not isinstance(panels, Mapping):
        raise OptionError(
            "panels takes a dict, for a table of several outcomes that has no panels."
        )
    groups = {as_label(k): [v] if isinstance(v, str) else list(v) for k, v in panels.items()}
    rows = list(dict.fromkeys(at.row for at in places))
    if {row for group in groups.values() for row in group} != set(rows):
        raise OptionError(f"panels must list all of {', '.join(rows)}, and no other outcome.")
    return Specifications(dict(table), groups)

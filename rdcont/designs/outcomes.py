"""One design with several outcomes, and its results."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.checks.base import Check
from rdcont.checks.diagnosis import for_all, of_outcomes
from rdcont.core.hypotheses import HypothesisTest, family_wise
from rdcont.core.inference import Inference
from rdcont.core.joint import Piece, covariance_is_unknown, together
from rdcont.data.source import capture_scope
from rdcont.errors import EstimationError, OptionError, RDError, UnknownColumnError, suggestion
from rdcont.multiple.comparison import ALL, Comparison
from rdcont.multiple.specifications import Specifications
from rdcont.notes import warn
from rdcont.options.values import check_keywords
from rdcont.report.column import Cells
from rdcont.results import reporting
from rdcont.results.checking import rerun
from rdcont.results.fitted import RDResults
from rdcont.results.record import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIRST = np.arange(1)


def _of_each(method: str) -> Callable[..., Check]:
    """Return a method that runs this check of `RDResults` on every outcome."""

    def run(self: OutcomesResults, *arguments: Any, **options: Any) -> Check:
        checks, errors = {}, {}
        for name, fit in self._single_fits(method).items():
            try:
                checks[name] = getattr(fit, method)(*arguments, **options)
            except RDError as error:
                errors[name] = error
        if not checks:
            raise next(iter(errors.values()))
        failures = [f"Not run for {name}: {error}" for name, error in errors.items()]
        return of_outcomes(checks, self._variables, failures)

    run.__name__, run.__qualname__ = method, f"OutcomesResults.{method}"
    run.__doc__ = f"""Run `RDResults.{method}` on every outcome.

        Parameters
        ----------
        *arguments, **options
            As for one fit.

        Returns
        -------
        Check
            One table and one figure for them all.
        """
    return run


class OutcomesResults(Comparison):
    """The fits of one model's outcomes, by name. It works like a dict.

    The joint test, the adjusted p-values and `cov_params` cover each outcome's first estimate.
    """

    attrition = _of_each("attrition")
    balance = _of_each("balance")
    bounds = _of_each("bounds")
    compliers = _of_each("compliers")
    density_test = _of_each("density_test")
    describe = _of_each("describe")
    diagnose = _of_each("diagnose")
    donut = _of_each("donut")
    falsification = _of_each("falsification")
    first_stage_table = _of_each("first_stage_table")
    placebo = _of_each("placebo")
    reduced_form_table = _of_each("reduced_form_table")
    sensitivity = _of_each("sensitivity")
    report = reporting.report

    def __init__(self, results: Mapping[str, Any], pieces: Sequence[Piece] = ()) -> None:
        """Without the `pieces` of the first estimates, the fits are run again when needed."""
        super().__init__(results, keys={name: name for name in results})
        self._variables = next(iter(results.values()))._names.labels
        if pieces:
            self._joint = self._joined(pieces)

    def _single_fits(self, call: str) -> dict[str, RDResults]:
        if not all(isinstance(fit, RDResults) for fit in self.values()):
            raise OptionError(f"{call} needs single fits, and each of these is made of several.")
        return dict(self)

    def _joined(self, pieces: Sequence[Piece]) -> Inference:
        if pieces and not covariance_is_unknown(pieces):
            return together(pieces)
        return Inference.stack([fit._all[:1] for fit in self.values()])

    @cached_property
    def _joint(self) -> Inference:
        whole = all(isinstance(fit, RDResults) for fit in self.values())
        return self._joined([rerun(fit).piece()[FIRST] for fit in self.values()] if whole else [])

    @property
    def adjusted_pvalues(self) -> pd.Series:
        """The p-values that hold the chance of any false finding to their level.

        They are Romano and Wolf's (2005), which gain from the outcomes' correlation. Where that is
        unknown, as under the plug-in formulas, they are Holm's.
        """
        return pd.Series(family_wise(self._joint), list(self), name="adjusted_pvalue")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the outcomes' first estimates; NaN where it is unknown."""
        return pd.DataFrame(self._joint.covariance, list(self), list(self))

    def test_significance(self) -> HypothesisTest:
        """Test that no outcome has an average effect, by the least adjusted p-value."""
        adjusted = self.adjusted_pvalues.to_numpy()
        if np.isnan(adjusted).all():
            raise EstimationError("No outcome has an estimate with a standard error.")
        at = int(np.nanargmin(self._joint.pvalues))
        statistic = float(abs(self._joint.statistics()[at]))
        return HypothesisTest("no outcome has an average effect", statistic, float(adjusted[at]))

    def remove_data(self) -> Comparison:
        """Return a copy whose fits hold no rows. See `RDResults.remove_data`."""
        self._joint  # noqa: B018 (it is found from the rows, and kept)
        return super().remove_data()

    def plot_data(self, variable: Any = "outcome", ax: Any = None, **options: Any) -> Figure:
        """Draw each outcome's data in its own panel.

        Parameters
        ----------
        variable : str
            Any other variable is drawn once, with the first outcome's rows and bandwidth.
        ax : Axes or sequence of Axes, optional
            Where to draw; by default a new figure.
        **options
            As in `RDResults.plot_data`.

        Returns
        -------
        Figure
            It is not shown.
        """
        from rdcont.report.figures.style import draw_panels

        fits = self._single_fits("plot_data")
        if not (isinstance(variable, str) and variable == "outcome"):
            own = isinstance(variable, str) and fits.get(variable)
            return (own or next(iter(fits.values()))).plot_data(variable, ax, **options)
        return draw_panels([partial(fit.plot_data, **options) for fit in fits.values()], ax)

    def _table_cells(self, alpha: float = 0.05) -> Cells:
        adjusted = self.adjusted_pvalues
        unknown = "The outcomes' covariance is unknown, so the adjustment is Holm's."
        notes = [unknown] if self._joint.joint is None else []
        return {
            at: replace(fit.adding(notes=notes), adjusted_pvalue=adjusted[at.column])
            for at, fit in super()._table_cells(alpha).items()
        }

    def _table_extras(self) -> tuple[str, ...]:
        return (str(self.test_significance()),) if self.adjusted_pvalues.notna().any() else ()


class OutcomesByGroup(Specifications):
    """Outcomes down and groups across. Index it by group, or by outcome for that one's `fit_by`."""

    def __init__(self, outcomes: Mapping[str, Comparison]) -> None:
        groups = dict.fromkeys(name for each in outcomes.values() for name in each if name != ALL)
        super().__init__(
            {
                group: OutcomesResults(
                    {o: each[group] for o, each in outcomes.items() if group in each}
                )
                for group in (*groups, ALL)
            }
        )
        self._outcomes = dict(outcomes)
        for each in outcomes.values():
            self._keys |= each._keys
            self._left_out |= each._left_out
        self._notes = tuple(dict.fromkeys(n for each in outcomes.values() for n in each._notes))

    def __getitem__(self, name: object) -> Any:
        own = isinstance(name, str) and name not in self._results and name in self._outcomes
        return self._outcomes[str(name)] if own else super().__getitem__(name)

    def _table_cells(self, alpha: float = 0.05) -> Cells:
        rows = {outcome: each._table_cells(alpha) for outcome, each in self._outcomes.items()}
        return {at: rows[at.row][at._replace(row="")] for at in self._fits()}

    def remove_data(self) -> Comparison:
        """Return a copy whose fits hold no rows. See `RDResults.remove_data`."""
        small: Any = super().remove_data()
        small._outcomes = {name: each.remove_data() for name, each in self._outcomes.items()}
        return small

    def difference(self, first: Any, second: Any, **options: Any) -> Comparison:  # type: ignore[override]
        """Estimate one group less another, for every outcome. The arguments are `Comparison`'s."""
        found = self._outcomes.items()
        return Comparison({name: each.difference(first, second, **options) for name, each in found})

    def test_equality(self) -> HypothesisTest:
        """Test that the groups have the same average effects, by Bonferroni's rule."""
        return for_all([each.test_equality() for each in self._outcomes.values()])


class MultipleOutcomes:
    """One design with several outcomes. Index it by outcome for the separate models."""

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = {model.endog_names: model for model in models}

    def __getitem__(self, outcome: str) -> Any:
        if outcome not in self._models:
            raise UnknownColumnError(
                f"There is no outcome {outcome!r}.{suggestion(outcome, self._models)}"
            )
        return self._models[outcome]

    def __repr__(self) -> str:
        return "\n".join(map(repr, self._models.values()))

    def fit(self, **options: Any) -> OutcomesResults:
        """Fit each outcome as if it were the only one.

        Parameters
        ----------
        **options
            Those of the models' `fit`. An outcome that gets the mean effect, such as a binary one,
            skips options about quantiles.

        Returns
        -------
        OutcomesResults
            The fits by name, with adjusted p-values, and one table and one figure for them all.
        """
        checked = {name: self[name]._options(**own) for name, own in self._suited(options).items()}
        results, pieces = {}, []
        for name, model in self._models.items():
            fit = model._estimate(checked[name])
            results[name] = model._results(fit)
            pieces.append(fit.piece()[FIRST])
        warn(note for each in results.values() for note in each._record.notes)
        return OutcomesResults(results, pieces)

    def _suited(self, options: dict[str, Any]) -> dict[str, dict[str, Any]]:
        """Return the options that each outcome's model takes. Some model must take each."""
        known = {name: model._defaults() for name, model in self._models.items()}
        check_keywords(
            "fit", options, dict.fromkeys(key for each in known.values() for key in each)
        )
        return {name: {k: v for k, v in options.items() if k in own} for name, own in known.items()}

    def fit_along(self, moderators: Any, center: Any = None, **options: Any) -> OutcomesResults:
        """Fit each outcome's mean effect as a function of moderators.

        Parameters
        ----------
        moderators, center, **options : optional
            As in `RDModel.fit_along`.

        Returns
        -------
        OutcomesResults
            As from `fit`.
        """
        scope = capture_scope(0, depth=1)
        results = {
            name: self[name]._along(moderators, center, scope)._fit(**options)
            for name in self._models
        }
        return OutcomesResults(results)

    def fit_by(self, by: Any, **options: Any) -> Comparison:
        """Fit each outcome in each subgroup.

        Parameters
        ----------
        by : str, list of str or array_like
            As in `RDModel.fit_by`.
        **options
            Those of `fit`.

        Returns
        -------
        Comparison
            Outcomes down and groups across. Index it by either. Its ``test_equality()`` and
            ``difference()`` cover every outcome.
        """
        suited = self._suited(options).items()
        return OutcomesByGroup({name: self[name].fit_by(by, **own) for name, own in suited})

    def fit_by_cutoff(self, **options: Any) -> Comparison:
        """Fit each outcome at each cutoff.

        Parameters
        ----------
        **options
            As in `RDModel.fit_by_cutoff`.

        Returns
        -------
        Comparison
            As from `fit_by`.
        """
        suited = self._suited(options).items()
        return OutcomesByGroup({name: self[name].fit_by_cutoff(**own) for name, own in suited})

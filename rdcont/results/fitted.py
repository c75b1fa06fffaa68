"""The results of a fit."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from rdcont.checks.description import JumpTable
from rdcont.core import hypotheses
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.hypotheses import HypothesisTest
from rdcont.core.inference import Inference
from rdcont.core.jump import Jump
from rdcont.errors import EstimationError, OptionError
from rdcont.notes import Panel
from rdcont.options.values import flag
from rdcont.report.column import ResultColumn, Statistic
from rdcont.report.text import keeping
from rdcont.results import honest, planning, plotting, reporting, tables, validity
from rdcont.results.checking import Checkable
from rdcont.results.covariances import both_jumps, infer_further
from rdcont.results.curves import Curves
from rdcont.results.record import Model, Record
from rdcont.terms import BINARY_TERMS, QUANTILES, RANKS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Results = TypeVar("Results", bound="RDResults")


class RDResults(Curves, Checkable):
    """The results of any model: estimates, tests, checks, tables and figures.

    A check returns an object with ``table``, ``summary()``, ``to_latex()`` and ``plot()``. Its
    ``covariates`` are a formula part such as ``"age + log(income)"``, a list of column names or a
    DataFrame. Text becomes indicators, and each covariate uses the rows that it has. A plot takes
    ``ax=``, returns the matplotlib figure, and does not show it.

    Results cannot be changed. They can be pickled to pass them between processes; a pickle is not
    a storage format, and another release may not read it.
    """

    # Methods that are written, with their docstrings, in a module of their own.
    honest_int = honest.honest_int
    balance = validity.balance
    density_test = validity.density_test
    describe = validity.describe
    diagnose = validity.diagnose
    donut = validity.donut
    falsification = validity.falsification
    placebo = validity.placebo
    sensitivity = validity.sensitivity
    attrition = validity.attrition
    bounds = validity.bounds
    compliers = validity.compliers
    calibrate = planning.calibrate
    mde = planning.mde
    plot_power = planning.plot_power
    power = planning.power
    power_analysis = planning.power_analysis
    sample_size = planning.sample_size
    plot_data = plotting.plot_data
    report = reporting.report

    _subject = ""  # of the summary's title, if it is not that of the terms
    _no_first_stage = "the treatment does not change"
    _left_out = "No estimate at {}."

    def __init__(self, model: Model | None, record: Record) -> None:
        super().__init__(record.terms, record.reported, record.conventional.values, record.names)
        vars(self).update(_rows=model, _record=record, _plan=record.plan, _details=record.details)

    @property
    def model(self) -> Any:
        """The `RDModel` that was fitted, with the names of `params` as its ``exog_names``."""
        # statsmodels' tables look for them there, and one model's fits have different terms.
        named = object.__new__(type(self._model))
        vars(named).update(vars(self._model), exog_names=list(self._labels))
        return named

    def remove_data(self: Results) -> Results:
        """Return a copy without the rows, small enough to keep or share.

        Its summary, tables, joint tests and plot of effects still work. Whatever needs the rows
        raises a `DataError`.
        """
        small = type(self)(None, self._record)
        vars(small).update(_untreated_mean=self._untreated_mean)
        return small

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.nobs

    @property
    def cov_type(self) -> str:
        """The kind of standard error."""
        return self._record.options.cov_type

    def _inverted(self) -> Inference:
        if not self._record.has_ratios:
            raise OptionError(
                "conf_set needs the joint covariance of an effect's two jumps, which "
                "method='plugin' does not give. Use the default method."
            )
        return self._estimates

    @property
    def nobs_effective(self) -> tuple[int, int]:
        """The rows inside the main bandwidth: (left, right)."""
        return self._record.effective

    @property
    def bandwidths(self) -> Bandwidths:
        """The main, bias and treatment bandwidths, and the rule that chose them."""
        return self._plan.bandwidths

    @property
    def notes(self) -> tuple[str, ...]:
        """The summary's notes and warnings."""
        notes = sorted(self._record.notes, key=lambda note: note.category is None)
        return (*map(str, notes), *self._record.origin, *self._record.sample_notes)

    @property
    def conventional(self) -> pd.DataFrame:
        """Like `summary_frame`, without bias correction."""
        estimates = self._record.conventional[self._shown]
        return estimates.frame(self._labels).assign(df=estimates.degrees)

    @property
    def first_stage(self) -> pd.DataFrame:
        """The treatment, or each of its quantiles, on each side; without bias correction."""
        record = self._record
        return tables.jumps_frame(record.limits, record.first_stage, self._first_stage_index)

    @property
    def limits(self) -> pd.DataFrame:
        """The reduced form and the first stage, in rows "outcome" and "treatment".

        ``left`` and ``right`` are the means at the cutoff, or the slopes at a kink, with any
        controls at their means. ``jump`` is ``right`` less ``left``. ``std_err`` and ``pvalue``
        belong to ``corrected``, the bias-corrected jump.
        """
        jump = self._mean_jump()
        treatment = (0.0, 1.0) if jump.sides.sharp else jump.limits(jump.treatment)
        statistic = partial(both_jumps, plan=self._plan, corrections=(True,))
        corrected = infer_further(statistic, jump.sides, self._record).undivided()
        return tables.limits_table(np.array([jump.limits(jump.outcome), treatment]), corrected)

    def _mean_jump(self) -> Jump:
        """Return the mean effect's local fit, at this fit's bandwidths."""
        return Jump(self._sides, self._plan.polynomial, self._plan.bandwidths)

    @property
    def covariate_params(self) -> pd.Series:
        """The covariates' coefficients in the outcome's row of `limits`; NaN for one not used."""
        jump, names = self._mean_jump(), pd.Index(self._names.covariates, dtype=object)
        return pd.Series(jump.covariate_coefficients(jump.outcome), names)

    def first_stage_table(self) -> JumpTable:
        """Return `first_stage`, with 95% intervals, as a table for a paper."""
        names, frame = self._names, self.first_stage
        frame["ci_lower"], frame["ci_upper"] = self._record.first_stage.intervals()
        if self._axis == RANKS:
            frame.index = pd.Index([term.position for term in self._on_grid], name="rank")
        elif len(frame) == 1:
            frame.index.name = "variable"
        treatment = names.label(names.treatment) or "the treatment"
        note = f"The {self._record.change} in {treatment}, with its 95% interval, at the fit's "
        notes = (
            keeping(note + "bandwidth and without bias correction.", treatment),
            *tables.notes(self._record),
        )
        return JumpTable(
            "First stage", frame[~frame.index.duplicated()], notes, _variables=names.labels
        )

    def reduced_form_table(self, by_rank: bool = False) -> JumpTable:
        """Return `limits` as a table for a paper.

        Parameters
        ----------
        by_rank : bool
            With a continuous treatment, add the outcome's jump at each rank: a Q-LATE's numerator.

        Returns
        -------
        JumpTable
            A row for the outcome and, unless the design is sharp, one for the treatment.
        """
        record, names = self._record, self._names
        frame = self.limits.set_axis(pd.Index([names.outcome, names.treatment], name="variable"))
        frame = frame[:1] if record.sharp else frame
        if flag("by_rank", by_rank):
            if self._axis != RANKS or not record.has_ratios:
                raise OptionError("by_rank needs a continuous treatment, and the default method.")
            rows = self._shown & self._once & [term.level is not None for term in self._terms]
            index = [(names.outcome, term.position) for term in compress(self._terms, rows)]
            jumps = self._all[rows].numerators().frame(pd.MultiIndex.from_tuples(index))
            means = frame.set_index(pd.Index(["Mean"] * len(frame), name="rank"), append=True)
            frame = pd.concat(
                [means[:1], jumps.rename(columns={"estimate": "corrected"}), means[1:]]
            )
            frame = frame[means.columns].rename_axis(means.index.names)
        note = f"The error and the p-value are those of the bias-corrected {record.change}."
        title = "Reduced form" if record.sharp else "Reduced form and first stage"
        return JumpTable(title, frame, (note, *tables.notes(record)), _variables=names.labels)

    def test_first_stage(self) -> HypothesisTest:
        """Test that the treatment, or every one of its quantiles, does not change at the cutoff."""
        first, null = self._record.first_stage, self._no_first_stage
        if (first.std_err == 0).all():  # as in a sharp design
            return hypotheses.exactly_zero(first.values, null)
        return hypotheses.all_zero(first, null)

    def test_monotonicity(self) -> HypothesisTest:
        """Test that all ranks of a continuous treatment move the same way, if they move."""
        raise OptionError(
            "The monotonicity test compares the jumps at different ranks, so it needs a "
            "continuous treatment's fit. This fit has one first stage, in `first_stage`."
        )

    def plot_first_stage(self, ax: Any = None) -> Figure:
        """Draw the treatment against the running variable.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The whole matplotlib figure.
        """
        return self.plot_data("treatment", ax)

    def plot_distributions(self, ax: Any = None) -> Figure:
        """Draw the two distributions that the design compares. A mean effect has none.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The whole matplotlib figure.
        """
        self._require("plot_distributions")
        raise OptionError("A mean effect has no distributions to draw. Use plot_data() instead.")

    def plot(self, ax: Any = None) -> Figure:
        """Draw an overview: the data, the first stage or the distributions, and the effects.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each panel, or a single one to be divided; by default a new figure.

        Returns
        -------
        Figure
            The whole matplotlib figure.
        """
        from rdcont.report.figures.style import draw_panels

        return draw_panels(self._overview(), ax)

    # What the summary, the tables and the overview show. A design's results override these.

    def _columns(self) -> dict[str, np.ndarray]:
        return self._record.columns

    @property
    def _first_stage_index(self) -> Any:
        return [self._names.treatment or "treatment"]

    def _overview(self) -> list[Any]:
        """Return what draws each panel of `plot`."""
        treatment = [] if self._model._sides.sharp else [partial(self.plot_data, "treatment")]
        return [self.plot_data, *treatment, *self._drawings(), self.plot_effects]

    def _drawings(self) -> list[Any]:
        """Return the design's own panels of the overview."""
        return []

    def _tests(self) -> list[Any]:
        if self._record.sharp or self._record.is_misfit:
            return super()._tests()
        return [*super()._tests(), self.test_first_stage, self.test_monotonicity]

    @property
    def _title(self) -> str:
        title = f"{self._record.compliance} regression {self._record.options.design}"
        if self._subject:
            return f"{title}: {self._subject}"
        if self._terms[0].kind != BINARY_TERMS.average:
            return title
        if not self._on_grid:
            return f"{title}: mean effect"
        if self._axis == QUANTILES:
            return f"{title}: quantile effects"
        return f"{title}: effects by {self._axis.name}"

    @property
    def _facts(self) -> list[tuple[str, str]]:
        return tables.facts(self._record)

    def _panels(self, alpha: float) -> list[Panel]:
        return [each for each in self._record.messages if isinstance(each, Panel)]

    def _column(self, alpha: float = 0.05) -> ResultColumn:
        record, left_out = self._record, []
        grid = [term for term in self._on_grid if term.in_params]
        missing = np.array([term.label not in self._labels for term in grid])
        if missing.any():
            levels = np.array([term.level for term in grid])
            left_out.append(self._left_out.format(self._axis.listed(levels, missing)))
        sizes = tables.sizes(record.names, tables.counts(record), self.bandwidths, record.clusters)
        return replace(
            super()._column(alpha),
            corrected=record.options.corrected,
            foot=(
                *self._statistics(),
                *tables.choices(record),
                *tables.table_facts(record),
                *sizes,
            ),
            notes=(*tables.notes(record), *(note.brief for note in record.notes if note.brief)),
            grid_notes=tuple(left_out),
        )

    @cached_property
    def _untreated_mean(self) -> list[Statistic]:
        """The outcome's limit from the side with less treatment, to set the effect against."""
        if self._record.is_kink:
            return []
        try:
            jump = self._mean_jump()
        except EstimationError:
            return []
        mean = jump.limits(jump.outcome)[int(jump.of(jump.treatment, corrected=False) < 0)]
        return [tables.untreated_row(mean, binary=self._plan.bandwidths.treatment is None)]

    def _statistics(self) -> list[Statistic]:
        """Return the numbers for a table's foot."""
        of_the_record = *tables.first_stage(self._record), tables.detectable_effect(self._record)
        return [*self._untreated_mean, *of_the_record]

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        cluster, options = self._names.cluster, self._record.options
        kind = options.cov_type if options.resampled or cluster is None else "cluster"
        return {"vcov_type": kind, "clustervar": cluster}

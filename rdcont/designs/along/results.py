"""The results of a fit along moderators."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from rdcont.designs.along.diagnostics import details_of, plan_of
from rdcont.designs.along.planning import AlongOptions
from rdcont.errors import EstimationError, OptionError
from rdcont.inference.hypotheses import HypothesisTest
from rdcont.notes import Panel
from rdcont.results.fitted import RDResults

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.figure import Figure

    from rdcont.results.honest import HonestInterval

#: The overview draws the curves of at most so many moderators.
MAX_CURVES = 6
#: The summary lists the effect at each value of a moderator that has no more than these.
MAX_LISTED = 12


class AlongResults(RDResults):
    """The effect with the moderators at their centre, and its slope in each of their columns.

    ``effects``, the band and the figure follow one moderator, with the others at their centre.
    It is the first, and `along` gives another. The column ``share`` is that of the weight inside
    the bandwidth that lies at each point.
    """

    @property
    def center(self) -> pd.Series:
        """Each column's value in the first row of ``params``."""
        names = plan_of(self._record).moderators.names
        return pd.Series(details_of(self._record).centre, names, copy=True)

    @property
    def moderators(self) -> list[str]:
        """The variables that `along` takes."""
        return list(plan_of(self._record).moderators.variables)

    def along(self, moderator: str) -> AlongResults:
        """Return the same fit, with the curve of another moderator.

        Parameters
        ----------
        moderator : str
            One of `moderators`.

        Returns
        -------
        AlongResults
            With the same ``params``.
        """
        if moderator not in self.moderators:
            raise plan_of(self._record).moderators.unknown(moderator)
        if moderator == self._axis.name:
            return self
        options = self._record.options
        assert isinstance(options, AlongOptions)
        return self._model._results(self._model._estimate(replace(options, shown=moderator)))

    def test_homogeneity(self) -> HypothesisTest:
        """Test that the effect is constant: that every slope is zero, by an F test."""
        slopes = self._estimates[1:]
        if np.isnan(slopes.std_err).any():
            raise EstimationError("The test of a constant effect needs every slope's error.")
        correlation = slopes.covariance / np.outer(slopes.std_err, slopes.std_err)
        if np.linalg.matrix_rank(correlation, hermitian=True) < len(correlation):
            raise EstimationError("There are too few clusters to test so many slopes together.")
        count = len(correlation)
        statistic = float(slopes.z @ np.linalg.solve(correlation, slopes.z)) / count
        # With ten categories χ² rejected 8% of true hypotheses, and F 5%. One slope is a z test.
        if count == 1 or np.isinf(slopes.degrees):
            tail = chdtrc(count, count * statistic)
        else:
            tail = fdtrc(count, slopes.degrees, statistic)
        return HypothesisTest("the effect is constant", statistic, float(tail))

    def conf_set(self, alpha: float = 0.05) -> pd.DataFrame:
        """Refuse: the effects share several first stages, so none has a robust set of its own.

        Parameters
        ----------
        alpha : float
            As in `RDResults.conf_set`.

        Returns
        -------
        DataFrame
            Never: it raises an `OptionError` that shows what to use.
        """
        raise OptionError(
            "conf_set is for one ratio of two jumps, and effects along a moderator are not. Use "
            "it on the results of fit(), or on a group of fit_by()."
        )

    def honest_int(
        self,
        curvature: float | Sequence[float] | None = None,
        bandwidth: float | Sequence[float] | None = None,
        alpha: float = 0.05,
    ) -> HonestInterval:
        """Refuse: the honest interval knows no moderator.

        Parameters
        ----------
        curvature, bandwidth, alpha : optional
            As in `RDResults.honest_int`.

        Returns
        -------
        HonestInterval
            Never: it raises an `OptionError` that shows what to use.
        """
        raise OptionError(
            "honest_int has no place for moderators. Use it on the results of fit(), or on a "
            "group of fit_by()."
        )

    def plot_effects(
        self, ax: Any = None, *, alpha: float = 0.05, title: str | None = None
    ) -> Figure:
        """Draw the effect over the moderator, its band, and where the moderator's data lie.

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
        from rdcont.report.figures import draw_effects

        curve = self._curve(alpha)
        if len(curve) == 2:  # nothing lies between the two values of an indicator
            curve.index = pd.Index([term.position for term in self._on_grid])
        centre = self.summary_frame(alpha).iloc[0]
        return draw_effects(
            curve,
            average=tuple(centre[["estimate", "ci_lower", "ci_upper"]]),
            average_label=self._terms[0].label,
            xlabel=self._axis.name,
            ylabel=self._ylabel.format(self._outcome),
            title=title,
            shares=curve["share"],
            level=1 - alpha,
            ax=ax,
        )

    def _draw_other(self, moderator: str, ax: Any) -> Figure:
        return self.along(moderator).plot_effects(ax)

    def _drawings(self) -> list[Any]:
        others = [name for name in self.moderators if name != self._axis.name]
        return [partial(self._draw_other, name) for name in others[: MAX_CURVES - 1]]

    @property
    def _title(self) -> str:
        kind, design = self._record.compliance, self._record.options.design
        return f"{kind} regression {design}: mean effect along moderators"

    def _panels(self, alpha: float) -> list[Panel]:
        if len(self._on_grid) > MAX_LISTED and not self._axis.categories:
            return super()._panels(alpha)
        index = pd.Index([term.position for term in self._on_grid], name=self._axis.name)
        frame = self._grid_estimates().frame(index, alpha)
        return [Panel(f"The effect by {self._axis.name}", frame), *super()._panels(alpha)]

    def _covariates(self, covariates: Any, scope: Any) -> pd.DataFrame:
        """The checks test the moderators along with the covariates, unless others are named."""
        if covariates is not None:
            return super()._covariates(covariates, scope)
        tested = self._own_variables()
        return tested.drop(columns=[self._names.outcome, self._names.treatment], errors="ignore")

    def _own_variables(self) -> pd.DataFrame:
        moderators, extra = plan_of(self._record).moderators, self._model._sample.extra
        assert extra is not None
        columns = dict(zip(moderators.names, moderators.matrix(extra), strict=True))
        return pd.DataFrame(dict(super()._own_variables()) | columns)

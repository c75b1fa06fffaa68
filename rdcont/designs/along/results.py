"""The results of a fit along moderators."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from rdcont.designs.along.estimator import AlongDetails, AlongPlan
from rdcont.designs.along.planning import AlongOptions
from rdcont.errors import EstimationError
from rdcont.inference.hypotheses import HypothesisTest
from rdcont.notes import Panel
from rdcont.results.fitted import RDResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


#: The overview draws the curves of at most so many moderators.
MAX_CURVES = 6
#: The summary lists the effect at each value of a moderator that has no more than these.
MAX_LISTED = 12


class AlongResults(RDResults):
    """The effect with the moderators at their centre, and its slope in each of their columns.

    ``effects``, the band and the figure follow one moderator, with the others at their centre.
    It is the first, and `along` gives another. The column ``share`` is that of the weight inside
    the bandwidth that lies at each point, and the figure draws it as bars. `conf_set` and
    `honest_int` have no place for moderators, and raise an `OptionError`.
    """

    _plan: AlongPlan
    _details: AlongDetails
    _subject = "mean effect along moderators"

    @property
    def center(self) -> pd.Series:
        """Each column's value in the first row of ``params``."""
        names = self._plan.moderators.names
        return pd.Series(self._details.centre, names, copy=True)

    @property
    def moderators(self) -> list[str]:
        """The variables that `along` takes."""
        return list(self._plan.moderators.variables)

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
            raise self._plan.moderators.unknown(moderator)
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

    def _refusals(self) -> dict[str, str]:
        instead = "Use it on the results of fit(), or on a group of fit_by()."
        return {
            "conf_set": "conf_set is for one ratio of two jumps, and effects along a moderator "
            f"are not. {instead}",
            "honest_int": f"honest_int has no place for moderators. {instead}",
        }

    def _drawn(self, alpha: float) -> tuple[pd.DataFrame, pd.Series]:
        curve = self._curve(alpha)
        if len(curve) == 2:  # nothing lies between the two values of an indicator
            curve.index = pd.Index([term.position for term in self._on_grid])
        return curve, curve["share"]

    def _draw_other(self, moderator: str, ax: Any) -> Figure:
        return self.along(moderator).plot_effects(ax)

    def _drawings(self) -> list[Any]:
        others = [name for name in self.moderators if name != self._axis.name]
        return [partial(self._draw_other, name) for name in others[: MAX_CURVES - 1]]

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
        moderators, extra = self._plan.moderators, self._model._sample.extra
        assert extra is not None
        columns = dict(zip(moderators.names, moderators.matrix(extra), strict=True))
        return pd.DataFrame(dict(super()._own_variables()) | columns)

"""The model of quantile effects at a kink in a known rule."""

from __future__ import annotations

from typing import Any, ClassVar

from rdcont.designs.base import RDModel
from rdcont.designs.binary.planning import GridOptions
from rdcont.designs.kink.estimator import SANDWICH
from rdcont.designs.kink.results import RuleKinkResults, diagnose_outcome, diagnose_rule
from rdcont.designs.mean import state_options
from rdcont.diagnostics import OF_THE_RUNNING_VARIABLE, OF_THE_WINDOW
from rdcont.diagnostics.window import diagnose_cutoffs
from rdcont.errors import DataError
from rdcont.options.values import takes
from rdcont.results.fitted import RDResults


class ContinuousRKD(RDModel):
    """Quantile effects at a kink, of a treatment that is a function of the running variable.

    A benefit with a ceiling is one, and so is a tax. With no treatment, as in ``y ~ 1 | r``, the
    effects are the changes in the quantiles' slopes. The parameters are those of `RDModel`.

    References
    ----------
    Chiang, H. D. and Y. Sasaki (2019). Causal inference by quantile regression kink designs.
    Journal of Econometrics.

    Examples
    --------
    >>> import rdcont
    >>> data = rdcont.datasets.simulate("benefit", n=20_000)
    >>> rdcont.ContinuousRKD(data.y, data.t, data.r).fit(quantiles=[0.5]).params.index.tolist()
    ['LATE', 'QTE(0.50)']
    """

    _designs = ("kink",)
    _methods: ClassVar = {"sandwich": SANDWICH, "rdrobust": SANDWICH.as_rdrobust()}
    _options_type = GridOptions
    _results_type = RuleKinkResults
    _diagnostics = (
        *OF_THE_WINDOW,
        *OF_THE_RUNNING_VARIABLE,
        diagnose_cutoffs,
        diagnose_rule,
        diagnose_outcome,
        state_options,
    )

    def _check_sample(self) -> None:
        sample = self._sample
        if sample.binary_treatment and sample.treatment is not None:
            raise DataError(
                f"ContinuousRKD needs a continuous treatment, and '{sample.names.treatment}' is "
                "binary. Use QuantileRKD, or let rd() choose."
            )

    @takes(GridOptions, _methods, without=["sharp_bandwidth"])
    def fit(self, **options: Any) -> RDResults:
        """Estimate the mean effect and the quantile effects of one more unit of the treatment.

        Returns
        -------
        RDResults
            The LATE, and a QTE for each quantile.

        Raises
        ------
        DataError
            If the treatment varies given the running variable.

        Warns
        -----
        WeakFirstStageWarning
            If the treatment has no clear kink.
        MassPointsWarning
            If a quantile lies on a mass point of the outcome.

        Examples
        --------
        >>> import rdcont
        >>> data = rdcont.datasets.simulate("benefit", n=20_000)
        >>> model = rdcont.rd("y ~ t | r", data, design="kink", estimand="quantile")
        >>> model.fit(quantiles=[0.25, 0.75]).effects.index.tolist()
        [0.25, 0.75]
        """
        return self._fit(**options)

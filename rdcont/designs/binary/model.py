"""The models of a binary treatment's quantile effects."""

from __future__ import annotations

from typing import Any, ClassVar

from rdcont.designs.base import RDModel
from rdcont.designs.binary.estimator import SANDWICH, QuantileOptions
from rdcont.designs.binary.published import PUBLISHED_JUMP, PUBLISHED_KINK
from rdcont.designs.binary.results import (
    QuantileResults,
    diagnose_quantiles,
    diagnose_trend,
    outcome_details,
)
from rdcont.designs.mean import state_options
from rdcont.diagnostics import OF_A_RATIO_OF_JUMPS, OF_THE_RUNNING_VARIABLE, OF_THE_WINDOW
from rdcont.errors import DataError
from rdcont.options.values import takes
from rdcont.results.record import Fit


class _BinaryModel(RDModel):
    _options_type = QuantileOptions
    _results_type = QuantileResults
    _diagnostics = (
        *OF_THE_WINDOW,
        *OF_THE_RUNNING_VARIABLE,
        *OF_A_RATIO_OF_JUMPS,
        diagnose_quantiles,
        diagnose_trend,
        state_options,
    )

    def _check_sample(self) -> None:
        sample = self._sample
        other = "ContinuousRKD" if self.design == "kink" else "ContinuousRD"
        if not sample.binary_treatment:
            raise DataError(
                f"{type(self).__name__} needs a binary treatment, and '{sample.names.treatment}' "
                f"has more than two values. Use {other} or MeanRD, or let rd() choose."
            )
        if sample.treatment is None and self.design == "kink":
            raise DataError(
                "QuantileRKD needs a binary treatment, as in 'y ~ treated | r'. For the change in "
                "the outcome's slope, use ContinuousRKD or MeanRD, or let rd() choose."
            )

    def _details(self, fit: Fit) -> object:
        return outcome_details(fit)


class QuantileRD(_BinaryModel):
    """Quantile effects of a binary treatment for compliers, where take-up jumps at a cutoff.

    The design may be sharp, one-sided or fuzzy, and take-up may rise or fall. The parameters are
    those of `RDModel`.

    References
    ----------
    Frandsen, B. R., M. Frölich and B. Melly (2012). Quantile treatment effects in the regression
    discontinuity design. Journal of Econometrics.

    Examples
    --------
    >>> import rdcont
    >>> model = rdcont.QuantileRD.from_formula("y ~ t | r", rdcont.datasets.simulate("roy"))
    >>> model.fit(quantiles=[0.5]).params.index.tolist()
    ['LATE', 'QTE(0.50)']
    """

    _designs = ("discontinuity",)
    _methods: ClassVar = {
        "sandwich": SANDWICH,
        "rdrobust": SANDWICH.as_rdrobust(),
        "plugin": PUBLISHED_JUMP,
    }

    @takes(QuantileOptions, _methods, without=["constrained"])
    def fit(self, **options: Any) -> QuantileResults:
        """Estimate the mean effect and the quantile effects.

        ``method="plugin"`` has a uniform kernel, no bias correction, and a bandwidth for each side,
        treatment group and quantile.

        Returns
        -------
        QuantileResults
            The LATE, and a QTE for each quantile.

        Warns
        -----
        WeakFirstStageWarning
            If take-up barely changes.
        MassPointsWarning
            If the outcome is discrete.
        RDWarning
            If there are too few rows for some quantiles, or the bandwidth is too wide for them.

        Examples
        --------
        >>> import rdcont
        >>> model = rdcont.rd("y ~ t | r", rdcont.datasets.simulate("roy"))
        >>> model.fit(quantiles=[0.25, 0.75]).effects.index.tolist()
        [0.25, 0.75]
        """
        return self._fit(**options)


class QuantileRKD(_BinaryModel):
    """Quantile effects of a binary treatment, where take-up changes slope at a cutoff.

    A kink needs a very large sample. The parameters are those of `RDModel`.

    References
    ----------
    Chen, H., H. D. Chiang and Y. Sasaki (2020). Quantile treatment effects in regression kink
    designs. Econometric Theory.

    Examples
    --------
    >>> import rdcont
    >>> data = rdcont.datasets.simulate("kink", n=100_000)
    >>> rdcont.QuantileRKD(data.y, data.t, data.r).fit(quantiles=[0.5]).params.index.tolist()
    ['LATE', 'QTE(0.50)']
    """

    _designs = ("kink",)
    _methods: ClassVar = {
        "sandwich": SANDWICH,
        "rdrobust": SANDWICH.as_rdrobust(),
        "plugin": PUBLISHED_KINK,
    }

    @takes(QuantileOptions, _methods)
    def fit(self, **options: Any) -> QuantileResults:
        """Estimate the mean effect and the quantile effects.

        ``method="plugin"`` is the paper's local cubic, with the kernel, bandwidth and density floor
        of the authors' Stata command ``rkqte``.

        Returns
        -------
        QuantileResults
            The LATE, and a QTE for each quantile.

        Examples
        --------
        >>> import rdcont
        >>> model = rdcont.rd("y ~ t | r", rdcont.datasets.simulate("kink", 50_000), design="kink")
        >>> model.fit(quantiles=[0.5], bandwidth=0.9).bandwidths.main
        (0.9, 0.9)
        """
        return self._fit(**options)

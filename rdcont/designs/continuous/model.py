"""The model of a continuous treatment."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

from rdcont.designs.base import RDModel
from rdcont.designs.continuous.diagnostics import (
    describe_average,
    diagnose_ceiling,
    diagnose_continuous,
    diagnose_cutoff_shares,
    diagnose_pooling,
    diagnose_signs,
    diagnose_ties,
    mass_details,
    mean_first_stage,
)
from rdcont.designs.continuous.planning import (
    SANDWICH,
    ContinuousOptions,
)
from rdcont.designs.continuous.published import PUBLISHED
from rdcont.designs.continuous.results import ContinuousResults
from rdcont.diagnostics import OF_THE_RUNNING_VARIABLE, OF_THE_WINDOW
from rdcont.diagnostics.estimates import diagnose_strength
from rdcont.errors import DataError
from rdcont.options.common import (
    OF_THE_SELECTOR,
    Options,
)
from rdcont.options.values import takes
from rdcont.results.record import Fit


class ContinuousRD(RDModel):
    """The effect of a continuous treatment whose distribution changes at a cutoff.

    Units of equal treatment rank are compared across the cutoff. That gives an effect at each rank
    that moves, the Q-LATE, and their weighted average, the WQ-LATE. Neither needs the mean
    treatment to jump. The parameters are those of `RDModel`.

    References
    ----------
    Dong, Y., Y.-Y. Lee and M. Gou (2023). Regression discontinuity designs with a continuous
    treatment. Journal of the American Statistical Association.

    Examples
    --------
    >>> import rdcont
    >>> data = rdcont.datasets.simulate("shift")
    >>> model = rdcont.ContinuousRD(data.y, data.t, data.r, cutoff=0)
    >>> model.fit(quantiles=[0.25, 0.75]).params.index.tolist()
    ['WQ-LATE', 'Q-LATE(0.25)', 'Q-LATE(0.75)']
    """

    _designs = ("discontinuity",)
    _methods: ClassVar = {"sandwich": SANDWICH, "plugin": PUBLISHED}
    _options_type = ContinuousOptions
    _results_type = ContinuousResults
    _diagnostics = (
        *OF_THE_WINDOW,
        *OF_THE_RUNNING_VARIABLE,
        diagnose_cutoff_shares,
        describe_average,
        diagnose_pooling,
        diagnose_signs,
        diagnose_ceiling,
        diagnose_continuous,
        diagnose_strength,
        diagnose_ties,
    )

    @takes(ContinuousOptions, _methods, without=OF_THE_SELECTOR)
    def fit(self, **options: Any) -> ContinuousResults:
        """Estimate the Q-LATEs and the WQ-LATE. None stands for the method's default.

        The WQ-LATE covers all ranks if their first stage is strong, and otherwise the runs of ranks
        that the rule moves. ``averages`` has both, and ``averaged_ranks`` shows which it is.

        Returns
        -------
        ContinuousResults
            The estimates, with their tests, checks, tables and figures.

        Warns
        -----
        WeakFirstStageWarning
            If the ranks barely move. If none moves, the WQ-LATE is NaN.
        MassPointsWarning
            If the treatment has a mass point at kept ranks that are not pooled.

        Examples
        --------
        >>> import rdcont
        >>> model = rdcont.rd("y ~ t | r", rdcont.datasets.simulate("shift"))
        >>> model.fit(quantiles=[0.25, 0.75]).effects["kept"].tolist()
        [True, True]
        """
        return self._fit(**options)

    def _check_sample(self) -> None:
        sample = self._sample
        if sample.treatment is None or sample.binary_treatment:
            raise DataError(
                "ContinuousRD needs a treatment with more than two values. For a binary treatment "
                "or a sharp design use QuantileRD, or let rd() choose."
            )

    def _estimate(self, options: Options) -> Fit:
        assert isinstance(options, ContinuousOptions)
        if options.declared is None:
            self._require_ranks()
        return super()._estimate(options)

    def _require_ranks(self) -> None:
        sample, right = self._sample, self._sample.right
        assert sample.treatment is not None
        for name, rows in (("left", ~right), ("right", right)):
            value = sample.treatment[rows.argmax()]
            if not (rows & (sample.treatment != value)).any():
                raise DataError(
                    f"The treatment '{sample.names.treatment}' is constant on the {name} of the "
                    f"cutoff, at {value:g}, so units there have no ranks to compare. Use the "
                    "default method with pool='auto', or estimand='mean', for the "
                    "average effect of one unit of it."
                )

    def _details(self, fit: Fit) -> object:
        return replace(mass_details(fit), mean_first_stage=mean_first_stage(fit))

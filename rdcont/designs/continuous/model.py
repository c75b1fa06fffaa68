"""The model of a continuous treatment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

from rdcont.designs.base import RDModel
from rdcont.designs.continuous.diagnostics import (
    describe_average,
    diagnose_ceiling,
    diagnose_continuous,
    diagnose_cutoff_shares,
    diagnose_signs,
    mean_first_stage,
)
from rdcont.designs.continuous.options import (
    AggregateOption,
    ContinuousOptions,
    PoolOption,
    TrimOption,
)
from rdcont.designs.continuous.planning import SANDWICH
from rdcont.designs.continuous.published import PUBLISHED
from rdcont.designs.continuous.results import ContinuousResults
from rdcont.designs.continuous.ties import (
    diagnose_pooling,
    diagnose_ties,
    mass_details,
)
from rdcont.diagnostics.standard import OF_THE_RUNNING_VARIABLE, OF_THE_WINDOW
from rdcont.diagnostics.strength import diagnose_strength
from rdcont.errors import DataError
from rdcont.options.common import (
    BandwidthOption,
    CovType,
    KernelName,
    MethodName,
    Options,
    Rho,
    Width,
)
from rdcont.options.values import QuantilesOption, arguments, strict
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

    @strict
    def fit(
        self,
        *,
        quantiles: QuantilesOption = None,
        bandwidth: BandwidthOption = "auto",
        rho: Rho = None,
        kernel: KernelName | None = None,
        method: MethodName = "sandwich",
        bias_correction: bool | None = None,
        cov_type: CovType = "robust",
        reps: int = 500,
        seed: int = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        treatment_bandwidth: float | Sequence[float] | None = None,
        trim: TrimOption | None = None,
        min_jump: float = 0.0,
        aggregate: AggregateOption = "jump",
        pool: PoolOption | None = None,
        bias_bandwidth: Width | None = None,
    ) -> ContinuousResults:
        """Estimate the Q-LATEs and the WQ-LATE. None stands for the method's default.

        By default the WQ-LATE covers whole runs of ranks, out to where nobody crosses, and is
        causal under monotonicity or rank similarity. It is instead the average of the grid's
        Q-LATEs, which needs rank similarity, if you give `quantiles`, `trim`, `min_jump`, another
        `aggregate`, ``pool="none"`` or ``method="plugin"``. ``averaged_ranks`` shows which.

        Parameters
        ----------
        quantiles : sequence of float, optional
            The grid of ranks; by default 0.10, 0.15, …, 0.90.
        bandwidth : {"auto", "mse", "cer", "per-quantile"}, float or (left, right)
            h, in the running variable's units. "auto" adapts to the data's curvature; "mse" aims
            at the least mean squared error and "cer" at the least error in coverage;
            "per-quantile" gives each Q-LATE its own bandwidths.
        bias_bandwidth, rho : float or (left, right), optional
            The bandwidth b of the bias estimate, or else h over b. The default method has b = h.
        kernel : {"triangular", "uniform", "epanechnikov"}, optional
        method : {"sandwich", "plugin"}
            "plugin" follows the authors' program, for replication; the manual gives its coverage.
        bias_correction : bool, optional
            False reports the conventional estimates, for use with a small bandwidth.
        cov_type : {"robust", "bootstrap", "jackknife"}, "HC0" to "HC3", or "CR1" to "CR3"
            Each is clustered if the model has clusters. "jackknife" needs them, and holds where
            they are few or uneven.
        reps : int
            Bootstrap draws; also the most refits that the jackknife makes.
        seed : int
            For the bootstrap, and for the draws behind bands and joint tests.
        n_jobs : int
            Workers for the refits; -1 is every core. The results do not depend on it.
        progress : bool, optional
            Show the refits' progress; by default on a terminal or in a notebook.
        treatment_bandwidth : float or (left, right), optional
            h_T, in the treatment's units; by default in proportion to h, and narrowed where the
            outcome bends sharply in the treatment.
        trim : {"joint", "pointwise", "max", "none"} or float, optional
            Which ranks move too little to keep: those whose jump is within 2.26 of its own
            standard errors (with "plugin", 1.96 of those at 3h/4), within as many of the largest on
            the grid, zero, or under this number. "joint" is "pointwise" but keeps no rank unless
            the jumps are jointly significant. By default that rule applies inside the runs.
        min_jump : float
            Added to the trimming threshold.
        aggregate : {"jump", "equal"} or callable
            The WQ-LATE's weights: each rank's absolute jump, equal, or a function of the rank.
        pool : {"auto", "none"} or list of (first, last), optional
            "auto" finds the treatment's mass points, and gives the ranks that each covers one
            Q-LATE. Intervals of ranks, such as ``[(0, 0.5)]``, are pooled as well as those. "none"
            pools nothing, and is the default of ``method="plugin"``.

        Returns
        -------
        ContinuousResults
            The estimates, with their tests, checks, tables and figures.

        Warns
        -----
        WeakFirstStageWarning
            If the ranks barely move. If none moves, the WQ-LATE is NaN.
        MassPointsWarning
            If the treatment piles up at kept ranks that are not pooled.

        Examples
        --------
        >>> import rdcont
        >>> model = rdcont.rd("y ~ t | r", rdcont.datasets.simulate("shift"))
        >>> model.fit(quantiles=[0.25, 0.75]).effects["kept"].tolist()
        [True, True]
        """
        return self._fit(**arguments(locals()))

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

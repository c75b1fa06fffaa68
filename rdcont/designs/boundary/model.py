"""The model of two running variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NoReturn

from rdcont.core.units import Units
from rdcont.core.variances import CR1_WITH_HC1, VARIANCES
from rdcont.designs.base import RDModel
from rdcont.designs.boundary.planning import SANDWICH, BoundaryOptions
from rdcont.designs.boundary.points import points_at
from rdcont.designs.boundary.results import (
    BoundaryResults,
    diagnose_points,
    needs_one_running_variable,
)
from rdcont.diagnostics.estimates import diagnose_ratio
from rdcont.diagnostics.window import diagnose_coding, diagnose_weights
from rdcont.errors import OptionError
from rdcont.options.common import OF_THE_SELECTOR, Options
from rdcont.options.values import takes
from rdcont.results.record import Fit


class BoundaryRD(RDModel):
    """The mean effect along a boundary in two running variables, sharp or fuzzy.

    `rd` builds it, from ``y ~ t | a + b`` and either a cutoff for each score or a ``side``.

    References
    ----------
    Cattaneo, M. D., R. Titiunik and R. R. Yu (2025). Estimation and inference in boundary
    discontinuity designs: location-based methods.

    Examples
    --------
    >>> import rdcont
    >>> data = rdcont.datasets.simulate("two-scores")
    >>> rdcont.rd("y ~ 1 | a + b", data, cutoff={"a": 0, "b": 0})
    <BoundaryRD: y ~ 1 | a + b, inside where a >= 0 and b >= 0, 5,000 rows>
    """

    _designs: ClassVar = ("discontinuity",)
    _methods: ClassVar = {
        "sandwich": SANDWICH,
        "rdrobust": SANDWICH.as_rdrobust(VARIANCES["HC1"], CR1_WITH_HC1),
    }
    _options_type = BoundaryOptions
    _results_type = BoundaryResults
    _diagnostics = (
        diagnose_coding,
        diagnose_weights,
        diagnose_points,
        diagnose_ratio,
    )

    @takes(
        BoundaryOptions,
        _methods,
        without=["rho", "bias_bandwidth", "allow_jumps", *OF_THE_SELECTOR],
    )
    def fit(self, **options: Any) -> BoundaryResults:
        """Estimate the effect at points of the boundary, and their average.

        The robust errors divide each residual by one less its leverage, or its cluster's.

        Returns
        -------
        BoundaryResults
            The average along the boundary, and then the effect at each point.

        Examples
        --------
        >>> import rdcont
        >>> data = rdcont.datasets.simulate("two-scores")
        >>> model = rdcont.rd("y ~ 1 | a + b", data, cutoff={"a": 0, "b": 0})
        >>> model.fit(points=[(0, 0.5), (0, 0)]).params.index.tolist()
        ['LATE', 'LATE(0, 0.5)', 'LATE(0, 0)']
        """
        return self._fit(**options)

    def __repr__(self) -> str:
        names, running = self._sample.names, " + ".join(self._sample.names.coordinates)
        return (
            f"<BoundaryRD: {names.outcome} ~ {names.treatment or 1} | {running}, "
            f"inside where {self._sample.boundary.description}, {self.nobs:,} rows>"
        )

    @property
    def cutoff(self) -> Any:
        """Each score's cutoff, by name; None for a border."""
        cutoffs = self._sample.boundary.cutoffs
        if cutoffs is None:
            return None
        return dict(zip(self._sample.names.coordinates, cutoffs.tolist(), strict=True))

    def _check_sample(self) -> None:
        if not self._sample.names.coordinates:
            raise OptionError(
                "BoundaryRD needs two running variables. Build it with rd('y ~ 1 | a + b', data, "
                "...), and give a cutoff for each score, or a side."
            )

    def _along(self, moderators: Any, center: Any, scope: Any) -> NoReturn:
        raise needs_one_running_variable("fit_along")

    def _randomized(self) -> NoReturn:
        raise needs_one_running_variable("Local randomization")

    def _checked(self, **given: Any) -> Options:
        widths, scores = given["bandwidth"], self._sample.names.coordinates
        if isinstance(widths, Mapping):
            if set(widths) != set(scores):
                raise OptionError(f"bandwidth={widths!r} must name {' and '.join(scores)}.")
            given["bandwidth"] = [widths[name] for name in scores]
        return super()._checked(sides=self._sides, boundary=self._sample.boundary, **given)

    def _estimate(self, options: Options) -> Fit:
        assert isinstance(options, BoundaryOptions)
        if options.boundary is not (own := self._sample.boundary):  # a group shares only the points
            points = points_at(options.points.places, self._sides, own, options.order)
            options = replace(options, boundary=own, points=points)
        fit = super()._estimate(options)
        # The rows behind the estimates are those around the points, not those in a strip.
        window = fit.sides.select(fit.plan.covered(fit.sides))
        record = replace(fit.record, effective=(window.left.size, window.right.size))
        if record.clusters is not None:
            ways = Units.of(window).by_way
            record = replace(record, clusters=min(ways), two_way=ways if window.two_way else ())
        return replace(fit, window=window, record=record)

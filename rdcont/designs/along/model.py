"""The model behind `fit_along`, its options, and the one bandwidth for all of its terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.adaptive import adaptive_bandwidth
from rdcont.core.bandwidths import Bandwidths, both, require_fit, times
from rdcont.core.effects import MeanPlan
from rdcont.core.products import combine, cross, dot
from rdcont.core.rows import Side, Sides
from rdcont.core.variances import CR1, VARIANCES
from rdcont.data.source import Scope
from rdcont.designs.along.estimator import AlongPlan
from rdcont.designs.along.moderators import Moderators, support, with_moderators
from rdcont.designs.along.results import AlongResults, describe_terms, diagnose_moderators
from rdcont.designs.along.settings import Centre, Neighbours, read_centre
from rdcont.designs.base import RDModel
from rdcont.designs.mean import SANDWICH, MeanOptions, MeanRD, mean_plan, state_options
from rdcont.diagnostics import OF_THE_RUNNING_VARIABLE, OF_THE_WINDOW
from rdcont.diagnostics.estimates import diagnose_ratio
from rdcont.diagnostics.window import diagnose_cutoffs
from rdcont.errors import OptionError
from rdcont.notes import Note
from rdcont.options.values import check_keywords
from rdcont.tuning import CONTROLS_WIDENING, FEW_CONTROLS, ROWS_PER_CONTROL

#: On each side, a column needs this many rows beyond the order of the bias fit.
SPARE_ROWS = 3
#: Covariates' products with the moderators only add precision. More than this cost gigabytes.
MOST_PRODUCTS = 100
#: Stands for a constant column's spread, and is large enough that no square overflows.
LEAST_SPREAD = np.finfo(float).tiny ** 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class AlongOptions(MeanOptions):
    moderators: Moderators
    centre: Centre
    shown: str  # the moderator whose curve is in `effects`


def along_plan(sides: Sides, options: AlongOptions) -> tuple[AlongPlan, list[Note]]:
    mean, notes = mean_plan(sides, options)
    polynomial, bandwidths, moderators = mean.polynomial, mean.bandwidths, options.moderators
    require_fit(sides, options.kernel, bandwidths, polynomial.order, polynomial.extra_orders)
    if isinstance(options.bandwidth, str):
        if options.rule == "adaptive":
            bandwidths = _for_all_terms(sides, mean, options)
        if (factor := _room(sides, options, bandwidths.main)) > 1:
            bandwidths = bandwidths.scaled(factor)
            bandwidths = replace(bandwidths, bias=options.bias_bandwidth or bandwidths.bias)
            notes.append(Note("The bandwidth was widened to hold enough rows for the moderators."))
    window = sides.within(options.kernel, bandwidths.main)
    weights = window.kernel_weights(options.kernel, bandwidths.main)
    rows = Neighbours(moderators, window.joined("extra"), weights, window.counts)
    centre, grid, remarks = rows.read(options.shown, options.centre)
    products = len(sides.left.covariates) * len(moderators.columns)
    most = MOST_PRODUCTS if options.method.is_default else np.inf
    crossed = products <= np.clip(window.size / ROWS_PER_CONTROL, FEW_CONTROLS, most)
    plan = AlongPlan(polynomial, bandwidths, moderators, centre, grid, bool(crossed))
    return replace(plan, scale=mean.scale), [*notes, *remarks]


def _room(sides: Sides, options: AlongOptions, main: Pair) -> float:
    """Return the factor by which h must grow for every category and column to have a fit."""
    moderators, least, factor = options.moderators, options.bias_order + SPARE_ROWS, 1.0
    while True:
        window = sides.within(options.kernel, times(main, factor))
        if len(window) == len(sides) or all(
            side.size >= least * (1 + len(moderators.columns))
            and min(support(moderators, sides, side).values()) >= least
            for side in window
        ):
            return factor
        factor *= CONTROLS_WIDENING


def _slope_outcomes(side: Side, columns: FloatArray, weights: FloatArray) -> FloatArray:
    """Return variables whose noise and curvature in x are those of the outcome's slopes in W.

    Each is a column of W times what is left of the outcome after a local line in x, W and the
    covariates. `weights` are for the leading rows.
    """
    near, shares = slice(len(weights)), weights / weights.sum()
    varying = np.concatenate([columns, side.covariates])
    varying = varying - dot(varying[:, near], shares)[:, None]
    varying /= np.sqrt(dot(varying[:, near] ** 2, shares))[:, None].clip(LEAST_SPREAD)
    columns, running = varying[: len(columns)], side.distance / side.distance[near][-1]
    design = np.vstack([np.ones(len(side)), running, columns * running, varying])
    sums = cross(np.vstack([design[:, near], side.outcome[near]]), design[:, near], shares)
    coefficients = np.linalg.lstsq(sums[:-1], sums[-1], rcond=None)[0]
    return columns * combine(-coefficients[None], design, onto=side.outcome[None])


def _for_all_terms(sides: Sides, mean: MeanPlan, options: AlongOptions) -> Bandwidths:
    """Return the mean's bandwidths, narrowed where a slope bends.

    The mean's curve can be straight where each group's is not.
    """
    order, effect, (main, _) = mean.polynomial.order + 1, 0.0, mean.bandwidths.main
    if not sides.sharp:
        effect = np.nan_to_num(
            replace(mean, scale=1)(sides.without_covariates()).conventional.values[0]
        )
    outcomes = []
    for side in sides:
        assert side.extra is not None
        net = replace(side, outcome=side.outcome - effect * side.treatment)
        weights = side.within(options.kernel, main).kernel_weights(options.kernel, main)
        outcomes.append(_slope_outcomes(net, options.moderators.matrix(side.extra), weights))
    bare, slopes = replace(sides.without_covariates(), sharp=True), np.hstack(outcomes)
    least = min(
        adaptive_bandwidth(bare.with_values("outcome", e), order, len(slopes)) for e in slopes
    )
    chosen = both(min(main, least))
    return replace(mean.bandwidths, main=chosen, bias=options.bias_for(chosen) or chosen)


ALONG = replace(SANDWICH, plan=along_plan)
MEAN_EFFECT = "This is the mean effect: fit_along has no effects by rank or by quantile."


class AlongRD(MeanRD):
    """The mean effect of another model's data, as a function of moderators."""

    _methods: ClassVar = {"sandwich": ALONG, "rdrobust": ALONG.as_rdrobust(VARIANCES["HC3"], CR1)}
    _results_type = AlongResults
    _diagnostics: ClassVar[tuple[Any, ...]] = (
        describe_terms,
        *OF_THE_WINDOW,
        *OF_THE_RUNNING_VARIABLE,
        diagnose_cutoffs,
        diagnose_ratio,
        diagnose_moderators,
        state_options,
    )
    _moderators: Moderators
    _centre: Centre

    @classmethod
    def _around(cls, model: RDModel, spec: Any, center: Any, scope: Scope | None) -> AlongRD:
        sample, moderators = with_moderators(model._sample, spec, model._source.within(scope))
        why = () if isinstance(model, MeanRD) else (MEAN_EFFECT,)
        along = cls._of(sample, model._source, model.design, model._notes, why)
        assert sample.extra is not None
        along._moderators, along._centre = moderators, read_centre(center, moderators, sample.extra)
        return along

    def _options(self, **given: Any) -> AlongOptions:
        check_keywords("fit_along", given, ["center", *self._defaults()], self._why)
        if given.get("neighbours") is not None:
            raise OptionError(
                "neighbours has no effect in fit_along, whose residuals come from the fit: rows "
                "that are near in the running variable differ in the moderators. Leave it out."
            )
        checked = vars(super()._options(**given))
        moderators = self._moderators
        first = next(iter(moderators.variables))
        return AlongOptions(**checked, moderators=moderators, centre=self._centre, shown=first)

"""The model behind `fit_along`: the one bandwidth for all of its terms, and its results."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, Pair
from rdcont.core.adaptive import adaptive_bandwidth
from rdcont.core.bandwidths import Bandwidths, both, require_fit, times
from rdcont.core.effects import MeanPlan
from rdcont.core.hypotheses import HypothesisTest, wald
from rdcont.core.inference import infer
from rdcont.core.jump import Jump
from rdcont.core.linear import Effect
from rdcont.core.products import combine, cross, dot
from rdcont.core.rows import Side, Sides
from rdcont.core.variances import CR1, VARIANCES
from rdcont.data.source import Scope
from rdcont.designs.along.estimator import AlongPlan
from rdcont.designs.along.moderators import Moderators, support, with_moderators
from rdcont.designs.along.settings import Centre, Neighbours, read_centre
from rdcont.designs.base import RDModel
from rdcont.designs.mean import SANDWICH, MeanOptions, MeanRD, mean_plan, state_options
from rdcont.diagnostics import OF_THE_RUNNING_VARIABLE, OF_THE_WINDOW
from rdcont.diagnostics.estimates import diagnose_ratio
from rdcont.diagnostics.window import diagnose_cutoffs
from rdcont.errors import EstimationError, OptionError, RDWarning, quoted
from rdcont.notes import Fact, Message, Note, Panel
from rdcont.options.values import check_keywords
from rdcont.results.fitted import RDResults
from rdcont.results.record import Fit
from rdcont.results.tables import covariates_text, with_error
from rdcont.tuning import CONTROLS_WIDENING, FEW_CONTROLS, ROWS_PER_CONTROL

#: On each side, a column needs this many rows beyond the order of the bias fit.
SPARE_ROWS = 3
#: Covariates' products with the moderators only add precision. More than this cost gigabytes.
MOST_PRODUCTS = 100
#: Stands for a constant column's spread, and is large enough that no square overflows.
LEAST_SPREAD = np.finfo(float).tiny ** 0.25
#: The chance that sound moderators get the warning of a jump.
JUMP_ALPHA = 0.01
#: The overview draws the curves of at most so many moderators.
MAX_CURVES = 6
#: The summary lists the effect at each value of a moderator that has no more than these.
MAX_LISTED = 12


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
    plan = AlongPlan(
        polynomial, bandwidths, moderators, centre, grid, bool(crossed), options.corrected
    )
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


def describe_terms(fit: Fit) -> list[Message]:
    """Say what the rows of the table are."""
    plan: AlongPlan = fit.plan
    moderators, given = plan.moderators, plan.centre.given
    where = [
        f"{name} = {value if isinstance(value, str) else format(float(value), 'g')}"
        for name, value in given.items()
    ]
    if len(plan.centre.setting) < len(moderators.labels):
        where.append(f"the {'other ' if given else ''}moderators at their means at the cutoff")
    text = (
        f"The LATE is the effect with {', '.join(where)}, and each other row is the change in the "
        "effect for one unit of that column."
    )
    messages: list[Message] = [
        Fact("Moderators", covariates_text(tuple(moderators.variables), fit.sample.names.labels)),
        Note(text, in_table=True),
    ]
    if fit.sample.names.covariates and not plan.crossed:
        text = "The covariates are many, so their products with the moderators are left out."
        messages.append(Note(text))
    return messages


def diagnose_moderators(fit: Fit) -> list[Message]:
    """Warn of columns whose mean changes at the cutoff."""
    plan: AlongPlan = fit.plan
    jump = Jump(fit.sides.without_covariates(), plan.polynomial, plan.bandwidths)
    changes = jump.linear(plan.moderators.matrix(jump.window.joined("extra")), corrected=True)
    found = infer(Effect(changes), fit.record.allowance, jointly=False)
    certain = (found.values != 0) & (found.std_err == 0)
    changing = np.flatnonzero(certain | (found.pvalues < JUMP_ALPHA / len(certain)))
    if not len(changing):
        return []
    names, verb = quoted([plan.moderators.names[at] for at in changing]), fit.record.change
    sizes = ", ".join(map(with_error, found.values[changing], found.std_err[changing]))
    subject = f"moderator {names} itself {verb}s"
    if len(changing) > 1:
        subject = f"moderators {names} themselves {verb}"
    text = (
        f"The {subject} at the cutoff, by {sizes}. If the treatment moves a moderator, or units "
        "sort on it, rows with the same value are not comparable across the cutoff, and these are "
        "not causal effects. Use its value from before the treatment."
    )
    return [Note(text, RDWarning)]


class AlongResults(RDResults):
    """The effect with the moderators at their centre, and its slope in each of their columns.

    ``effects``, the band and the figure follow one moderator, with the others at their centre.
    It is the first, and `along` gives another. The column ``share`` is that of the weight inside
    the bandwidth that lies at each point, and the figure draws it as bars. `honest_int`
    has no place for moderators, and raises an `OptionError`.
    """

    _plan: AlongPlan
    _details: FloatArray
    _subject = "mean effect along moderators"

    @property
    def center(self) -> pd.Series:
        """Each column's value in the first row of ``params``."""
        return pd.Series(self._details, self._plan.moderators.names, copy=True)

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
        options: Any = self._record.options
        return self._model._results(self._model._estimate(replace(options, shown=moderator)))

    def test_homogeneity(self) -> HypothesisTest:
        """Test that the effect is constant: that every slope is zero, by an F test."""
        slopes = self._estimates[1:]
        if np.isnan(slopes.std_err).any():
            raise EstimationError("The test of a constant effect needs every slope's error.")
        statistic, rank, _, pvalue = wald(slopes)
        if rank < len(slopes.values):
            raise EstimationError("There are too few clusters to test so many slopes together.")
        return HypothesisTest("the effect is constant", statistic / rank, pvalue)

    def _refusals(self) -> dict[str, str]:
        return {
            "honest_int": "honest_int has no place for moderators. Use it on the results of fit(), "
            "or on a group of fit_by()."
        }

    def _drawn(self, alpha: float) -> tuple[pd.DataFrame, pd.Series]:
        curve = self._curve(alpha)
        if len(curve) == 2:  # nothing lies between the two values of an indicator
            curve.index = pd.Index([term.position for term in self._on_grid])
        return curve, curve["share"]

    def _drawings(self) -> list[Any]:
        others = [name for name in self.moderators if name != self._axis.name]
        return [self.along(name).plot_effects for name in others[: MAX_CURVES - 1]]

    def _panels(self, alpha: float) -> list[Panel]:
        if len(self._on_grid) > MAX_LISTED and not self._axis.categories:
            return super()._panels(alpha)
        index = pd.Index([term.position for term in self._on_grid], name=self._axis.name)
        on_grid = np.array([term.level is not None for term in self._terms])
        frame = self._summarised(np.flatnonzero(on_grid), alpha).set_axis(index)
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

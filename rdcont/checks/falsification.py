"""A fit's own estimator, applied to many other outcomes at once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray
from rdcont.checks.base import Specification, TestedCheck, draw_in_errors, require_any
from rdcont.core.detrending import flattened_covariate
from rdcont.core.hypotheses import POOLED_UNITS, HypothesisTest, Multipliers, pool, step_down
from rdcont.core.inference import pointwise, tail_share
from rdcont.core.jump import Jump
from rdcont.core.linear import Estimates
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.errors import EstimationError
from rdcont.frequencies import Counts, among, ranked, size
from rdcont.terms import BINARY_TERMS
from rdcont.wording import quoted

#: Numbers in the influence of one batch of outcomes: 400 MB.
BATCH_CELLS = 50_000_000


class Refit(Protocol):
    """The fit's own estimator, ready for other outcomes."""

    window: Sides
    units: Units
    terms: list[str]
    ranks: FloatArray  # of the terms after the first
    spans: FloatArray  # their first and last ranks, which differ for a block

    def __call__(
        self, outcomes: list[FloatArray], present: list[BoolArray] | None, units: Units
    ) -> Estimates:
        """Return the effects, term by term, with the outcomes varying fastest."""


class RatioRefit:
    """The ratio of an outcome's jump to the treatment's, with its error when the ratio is zero."""

    def __init__(self, spec: Specification) -> None:
        self._specification = spec
        self.terms = BINARY_TERMS.labels([])
        self.ranks = np.empty(0)
        self.spans = np.empty((0, 2))
        self._jump = Jump(spec.sides.without_covariates(), spec.polynomial, spec.bandwidths)
        self.window, self.units = self._jump.window, self._jump.units
        self._first_stage = 1.0 if self.window.sharp else self._jump.of(self._jump.treatment, False)
        if self._first_stage == 0:
            raise EstimationError("The fit has no first stage, so there is no effect to falsify.")

    def __call__(
        self, outcomes: list[FloatArray], present: list[BoolArray] | None, units: Units
    ) -> Estimates:
        jump, spec, values = self._jump, self._specification, np.hstack(outcomes)
        codes = np.concatenate([units.left, units.right])
        if present is not None:
            rows = np.concatenate(present)
            jump = Jump(self.window.select(rows), spec.polynomial, spec.bandwidths)
            values, codes = values[:, rows], codes[rows]
        weights = jump.raw_weights(spec.corrected) / self._first_stage
        influence = units.total(jump.residuals(values), weights * jump.residual_inflation(), codes)
        return units.estimates(values @ weights, influence)


def by_known_rows(variables: Iterable[FloatArray]) -> Iterable[tuple[BoolArray, list[int]]]:
    """Return each pattern of rows with a value, and the indices of the variables that have it."""
    patterns: dict[bytes, tuple[BoolArray, list[int]]] = {}
    for index, known in enumerate(map(np.isfinite, variables)):
        patterns.setdefault(np.packbits(known).tobytes(), (known, []))[1].append(index)
    return patterns.values()


def each_outcome(
    refit: Refit, outcomes: list[FloatArray], units: Units
) -> Iterator[tuple[int, Estimates]]:
    """Yield each outcome's place and effects. Outcomes with the same missing rows share a fit."""
    cut, terms = [len(refit.window.left)], len(refit.terms)
    size = max(BATCH_CELLS // max(terms * units.count, len(refit.window)), 1)
    for known, indices in by_known_rows(outcomes):
        present = None if known.all() else np.split(known, cut)
        for batch in (indices[at : at + size] for at in range(0, len(indices), size)):
            values = np.array([outcomes[index] for index in batch], dtype=float)
            values -= values[:, [known.argmax()]]
            by_side = [np.ascontiguousarray(each) for each in np.split(values, cut, axis=1)]
            try:
                effects = refit(by_side, present, units)
            except EstimationError:
                effects = units.blank(terms * len(batch))
            effects = units.estimates(effects.values, effects.influence)
            for column, index in enumerate(batch):
                yield index, effects[column :: len(batch)]


if TYPE_CHECKING:
    from matplotlib.figure import Figure

DECILES = np.arange(1, 10) / 10
MAX_PANELS = 24


@dataclass(frozen=True, eq=False)
class _Covariate:
    name: str
    values: FloatArray  # on the window's rows
    nobs: int
    counts: Counts

    @property
    def cuts(self) -> FloatArray:
        """The distinct deciles that have something above them, or else the lowest value."""
        known = np.isfinite(self.values)
        values, counts = self.values[known], among(self.counts, known)
        cuts = np.unique(ranked(values, counts, (DECILES * size(values, counts)).astype(int)))
        return cuts[cuts < values.max()] if cuts[0] < values.max() else values.min(keepdims=True)

    def moments(self, orders: tuple[int, ...]) -> dict[str, FloatArray]:
        """Return its powers. Those of an indicator add nothing to the indicator itself."""
        low, high = np.nanmin(self.values), np.nanmax(self.values)
        if not ((self.values > low) & (self.values < high)).any():
            orders = (1,)
        return {self.name if k == 1 else f"{self.name}^{k}": self.values**k for k in orders}


def _pooled(effects: Estimates) -> FloatArray:
    return pool(effects.dependence.summands(effects.influence))


def _moment_test(
    refit: Refit, covariates: list[_Covariate], orders: tuple[int, ...], draws: Multipliers
) -> tuple[pd.DataFrame, HypothesisTest]:
    powers = [
        (name, values, each.nobs)
        for each in covariates
        for name, values in each.moments(orders).items()
    ]
    names, outcomes, counts = map(list, zip(*powers, strict=True))
    shape = (len(names), len(refit.terms))
    values, std_err = np.empty(shape), np.empty(shape)
    pooled = np.empty((*shape, draws.units))
    for place, effects in each_outcome(refit, outcomes, refit.units):
        values[place], std_err[place] = effects.values, effects.std_err()
        pooled[place] = _pooled(effects)
    # A covariate that is constant in a rank's window has an error of zero, up to rounding.
    usable = (std_err > 1e-9 * std_err.max(axis=1, keepdims=True)).ravel()
    require_any(usable.any(), ["No covariate has enough varied rows near the cutoff to be tested."])
    index = pd.MultiIndex.from_product([names, refit.terms], names=["variable", "term"])
    table = pointwise(values.ravel(), np.where(usable, std_err.ravel(), np.nan), index=index)
    observed, adjusted = np.abs(table["z"].to_numpy()[usable]), np.full(len(table), np.nan)
    adjusted[usable] = step_down(observed, draws.absolute_z(pooled.reshape(len(table), -1)[usable]))
    table["adjusted_pvalue"] = np.maximum(adjusted, table["pvalue"])
    table["nobs"] = np.repeat(counts, len(refit.terms))
    null = "the treatment moves no moment of any covariate"
    return table, HypothesisTest(null, float(observed.max()), float(table["adjusted_pvalue"].min()))


def _without_trends(
    spec: Specification, refit: Refit, covariates: list[_Covariate]
) -> tuple[list[_Covariate], list[str]]:
    """Return the covariates as the test of distributions should see them, and a note on that."""
    flat, changed = [], []
    for each in covariates:
        values = flattened_covariate(
            refit.window, each.values, spec.polynomial, spec.bandwidths, spec.corrected
        )
        flat.append(replace(each, values=values))
        if values is not each.values:
            changed.append(each.name)
    note = (
        "The test of distributions detrends, or reads nearer the cutoff, what tracks the running "
        f"variable: {quoted(changed)}."
    )
    return flat, [note] if changed else []


def _distribution_test(
    refit: Refit, covariates: list[_Covariate], draws: Multipliers
) -> HypothesisTest:
    units = refit.units.pooled(POOLED_UNITS)
    owners = [(number, cut) for number, each in enumerate(covariates) for cut in each.cuts]
    missing = [
        np.where(np.isnan(each.values), np.float32("nan"), np.float32(0)) for each in covariates
    ]
    outcomes = [(covariates[number].values <= cut) + missing[number] for number, cut in owners]
    values = np.empty((len(owners), len(refit.terms)))
    influence = np.empty((*values.shape, draws.units))
    for index, effects in each_outcome(refit, outcomes, units):
        values[index], influence[index] = effects.values, _pooled(effects)
    # Each estimate is divided by the largest error over its covariate's deciles. Its own error
    # would not do: a cell in the tail has almost no variance, and the test would reject too often.
    owner = np.array([number for number, _ in owners])
    std_err = np.sqrt(np.einsum("ctu,ctu->ct", influence, influence))
    scale = np.maximum.reduceat(std_err, np.unique(owner, return_index=True)[1])[owner]
    usable = np.isfinite(values) & (scale > 1e-6 * scale.max())
    statistic = float(np.abs(values[usable] / scale[usable]).max(initial=0))
    maxima = draws.maxima(influence[usable] / scale[usable][:, None])
    null = "the treatment moves no covariate's distribution"
    return HypothesisTest(null, statistic, tail_share(maxima, statistic))


@dataclass(frozen=True, eq=False, repr=False)
class Falsification(TestedCheck):
    """Effects on the covariates, which should all be zero.

    ``plot()`` draws each covariate's effects by rank or, for a binary treatment, in standard
    errors.

    Attributes
    ----------
    table : DataFrame
        Every estimate, by variable and term, with its family-wise ``adjusted_pvalue``.
    distribution_test : HypothesisTest
        The test over the covariates' whole distributions.
    """

    distribution_test: HypothesisTest
    ranks: FloatArray
    spans: FloatArray  # the first and last rank of each, which differ for a block

    def _averages(self) -> pd.DataFrame:
        return self.table.xs(self.table.index[0][1], level="term")

    def _shown(self) -> pd.DataFrame:
        average = self._averages()
        least = self.table["adjusted_pvalue"].groupby(level="variable", sort=False).min()
        shown = average[["estimate", "std_err", "pvalue"]]
        return shown.assign(adjusted_pvalue=least, nobs=average["nobs"])

    def _verdicts(self) -> tuple[str, ...]:
        return str(self.test), str(self.distribution_test)

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.effects import draw_effects
        from rdcont.report.figures.style import panels

        names = self.table.index.unique("variable")
        if not len(self.ranks) or len(names) > MAX_PANELS:
            return draw_in_errors(self._averages(), "Effect", ax)
        figure, axes = panels(len(names), ax)
        for name, panel in zip(names, axes, strict=True):
            rows = self.table.xs(name, level="variable")[["estimate", "ci_lower", "ci_upper"]]
            curve = rows.iloc[1:].set_axis(self.ranks).assign(band_lower=np.nan, band_upper=np.nan)
            curve[["rank_from", "rank_to"]] = self.spans
            draw_effects(
                curve,
                average=tuple(rows.iloc[0]),
                average_label=rows.index[0],
                xlabel="Treatment rank",
                ylabel="Effect",
                title=name,
                ax=panel,
            )
        return figure


def falsification(
    spec: Specification,
    refit: Refit,
    variables: pd.DataFrame,
    orders: tuple[int, ...],
    detrend: bool,
) -> Falsification:
    rows, covariates, notes = refit.window.joined("rows"), [], []
    for name, column in variables.items():
        values = column.to_numpy()[rows]
        if np.isnan(values).all() or np.nanmin(values) == np.nanmax(values):
            notes.append(f"'{name}' is left out: it is constant or missing near the cutoff.")
        else:
            covariates.append(
                _Covariate(str(name), values, spec.known(column), refit.window.counts)
            )
    require_any(bool(covariates), notes)

    draws = Multipliers(sum(refit.units.by_way), spec.seed)
    table, test = _moment_test(refit, covariates, orders, draws)
    if table["std_err"].isna().any():
        notes.append(
            "A blank is a covariate with too few varied rows near the cutoff, at that rank."
        )
    if detrend:
        covariates, said = _without_trends(spec, refit, covariates)
        notes += said
    least = ", and is the least over the ranks" if len(refit.ranks) else ""
    what = (
        f"The estimate is the {refit.terms[0]} with the covariate as the outcome, at the fit's "
        f"bandwidths. The adjusted p-value allows for all the tests made{least}."
    )
    return Falsification(
        "Falsification tests",
        table,
        (what, *notes, *spec.notes),
        test,
        _distribution_test(refit, covariates, draws),
        refit.ranks,
        refit.spans,
    )

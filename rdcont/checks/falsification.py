"""The falsification tests: a covariate fixed before the treatment must not be affected by it.

With a continuous treatment this is Dong, Lee and Gou's (2023) test of rank similarity. With a
binary one it compares the covariates of treated and untreated compliers.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray
from rdcont.checks.base import ALPHA, Specification, TestedCheck, draw_in_errors, require_any
from rdcont.core.allowances import allowance_for
from rdcont.core.detrending import flattened_covariate
from rdcont.core.hypotheses import (
    POOLED_UNITS,
    HypothesisTest,
    Multipliers,
    pool,
    step_down,
    tail_share,
)
from rdcont.core.inference import Allowance, Inference, Widening, critical_value
from rdcont.core.jump import Jump
from rdcont.core.linear import Effect, Linear, divide
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.errors import EstimationError, quoted
from rdcont.frequencies import Counts, among, ranked, size
from rdcont.report.text import label_of
from rdcont.terms import BINARY_TERMS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DECILES = np.arange(1, 10) / 10
MAX_PANELS = 24
#: Numbers in the influence of one batch of outcomes: 400 MB.
BATCH_CELLS = 50_000_000


class Refit(Protocol):
    """The fit's own estimator, ready for other outcomes."""

    window: Sides
    units: Units
    terms: list[str]
    ranks: FloatArray  # of the terms after the first
    spans: FloatArray  # their first and last ranks, which differ for a block
    bottoms: Sequence[Linear] | None  # the terms' first stages, conventional and corrected

    def __call__(
        self, outcomes: list[FloatArray], present: list[BoolArray] | None, units: Units
    ) -> tuple[FloatArray, Linear]:
        """Return the conventional and the reported jumps, with the outcomes varying fastest."""


class RatioRefit:
    """The ratio of an outcome's jump to the treatment's."""

    def __init__(self, spec: Specification) -> None:
        self._specification = spec
        self.bottoms: Sequence[Linear] | None
        self.terms = BINARY_TERMS.labels([])
        self.ranks = np.empty(0)
        self.spans = np.empty((0, 2))
        jump = Jump(spec.sides.without_covariates(), spec.polynomial, spec.bandwidths)
        self.window, self.units, self.bottoms = jump.window, jump.units, jump.first_stage
        if self.bottoms is not None and not all(each.values[0] for each in self.bottoms):
            raise EstimationError("The fit has no first stage, so there is no effect to falsify.")

    def __call__(
        self, outcomes: list[FloatArray], present: list[BoolArray] | None, units: Units
    ) -> tuple[FloatArray, Linear]:
        spec, window, values = self._specification, self.window, np.hstack(outcomes)
        if present is not None:
            rows = np.concatenate(present)
            window, values = window.select(rows), values[:, rows]
            units = replace(units, left=units.left[present[0]], right=units.right[present[1]])
        jump = Jump(window, spec.polynomial, spec.bandwidths, units)
        return jump.of(values, corrected=False), jump.linear(values, spec.corrected)


def by_known_rows(variables: Iterable[FloatArray]) -> Iterable[tuple[BoolArray, list[int]]]:
    """Return each pattern of rows with a value, and the indices of the variables that have it."""
    patterns: dict[bytes, tuple[BoolArray, list[int]]] = {}
    for index, known in enumerate(map(np.isfinite, variables)):
        patterns.setdefault(np.packbits(known).tobytes(), (known, []))[1].append(index)
    return patterns.values()


def each_outcome(
    refit: Refit, outcomes: list[FloatArray], units: Units
) -> Iterator[tuple[int, FloatArray, Linear]]:
    """Yield each outcome's place and `Refit` jumps. Those that lack the same rows share a fit."""
    cut, terms = [len(refit.window.left)], len(refit.terms)
    size = max(BATCH_CELLS // max(terms * units.count, len(refit.window)), 1)
    for known, indices in by_known_rows(outcomes):
        present = None if known.all() else np.split(known, cut)
        for batch in (indices[at : at + size] for at in range(0, len(indices), size)):
            values = np.array([outcomes[index] for index in batch], dtype=float)
            values -= values[:, [known.argmax()]]
            by_side = [np.ascontiguousarray(each) for each in np.split(values, cut, axis=1)]
            try:
                plain, jumps = refit(by_side, present, units)
            except EstimationError:
                jumps = units.blank(terms * len(batch))
                plain = jumps.values
            for column, index in enumerate(batch):
                yield index, plain[column :: len(batch)], jumps[column :: len(batch)]


@dataclass(frozen=True, eq=False)
class _Covariate:
    name: str
    values: FloatArray  # on the window's rows
    nobs: int
    counts: Counts
    widening: Widening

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


def _pooled(effects: Linear) -> FloatArray:
    return pool(effects.dependence.summands(effects.influence))


def _widening(spec: Specification, values: FloatArray) -> Widening:
    """Return what a covariate's jump needs allowing for. `values` are in the sample's order."""
    sides = replace(spec.sides.without_covariates(), sharp=True)
    sides = sides.with_values("outcome", values[sides.joined("rows")])
    try:
        known = sides.select(np.isfinite(sides.joined("outcome")))
        return allowance_for(Jump(known, spec.polynomial, spec.bandwidths)).outcome
    except EstimationError:
        return Widening()


def _moment_test(
    spec: Specification,
    refit: Refit,
    covariates: list[_Covariate],
    orders: tuple[int, ...],
    draws: Multipliers,
) -> tuple[pd.DataFrame, HypothesisTest]:
    powers = [
        (name, values, each) for each in covariates for name, values in each.moments(orders).items()
    ]
    names, outcomes, owners = map(list, zip(*powers, strict=True))
    parts, bottoms = {}, refit.bottoms
    pooled = np.empty((len(names), len(refit.terms), draws.units))
    for place, plain, jumps in each_outcome(refit, outcomes, refit.units):
        pooled[place], effect = _pooled(jumps), Effect(jumps)
        if bottoms is not None:
            effect = divide(jumps, bottoms[spec.corrected], (plain, bottoms[0].values))
        allowance = Allowance(owners[place].widening, owners[place].widening)
        found = spec.inferred(effect, allowance, jointly=False)
        # A covariate that is constant in a rank's window has an error of zero, up to rounding.
        varies = found.std_err > 1e-9 * np.nan_to_num(found.std_err).max()
        parts[place] = replace(found, variances=np.where(varies, found.variances, np.nan))
    effects = Inference.stack([parts[place] for place in range(len(names))])
    usable = np.isfinite(effects.scores)
    require_any(
        bool(usable.any()), ["No covariate has enough varied rows near the cutoff to be tested."]
    )
    table = effects.frame(
        pd.MultiIndex.from_product([names, refit.terms], names=["variable", "term"])
    )
    observed, adjusted = np.abs(effects.scores[usable]), np.full(len(table), np.nan)
    adjusted[usable] = step_down(observed, draws.absolute_z(pooled.reshape(len(table), -1)[usable]))
    table["adjusted_pvalue"] = np.maximum(adjusted, table["pvalue"])
    table["nobs"] = np.repeat([each.nobs for each in owners], len(refit.terms))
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
    for index, _, jumps in each_outcome(refit, outcomes, units):
        widening = covariates[owners[index][0]].widening
        # Each jump shrinks as far as its interval would be wider than the normal one.
        degrees = 1 / (1 / jumps.degrees + 1 / widening.degrees + np.finfo(float).tiny)
        stretch = critical_value(0.025, degrees) / critical_value(0.025)
        stretch *= np.hypot(widening.scale, np.linalg.norm(widening.doubt))
        values[index], influence[index] = jumps.values / stretch, _pooled(jumps)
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
        """Return each variable's average and, where that hides a rejection, its worst rank."""
        table = self.table[["estimate", "std_err", "pvalue", "adjusted_pvalue", "nobs"]]
        rejected = table.loc[table["adjusted_pvalue"] < ALPHA, "pvalue"]
        worst = table.index.isin(list(rejected.groupby(level="variable").idxmin()))
        average = table.index.get_level_values("term") == table.index[0][1]
        return table[average | worst] if (worst & ~average).any() else table[average].droplevel(1)

    def _verdicts(self) -> tuple[str, ...]:
        return str(self.test), str(self.distribution_test)

    def _draw_small(self, ax: Any) -> Figure:
        return draw_in_errors(self._labelled(self._averages()), "Effect", ax)

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.effects import draw_effects
        from rdcont.report.figures.style import panels

        names = self.table.index.unique("variable")
        if not len(self.ranks) or len(names) > MAX_PANELS:
            return self._draw_small(ax)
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
                title=label_of(name, self._variables),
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
            known, widening = spec.known(column), _widening(spec, column.to_numpy())
            covariates.append(_Covariate(str(name), values, known, refit.window.counts, widening))
    require_any(bool(covariates), notes)

    draws = Multipliers(sum(refit.units.by_way), spec.seed)
    table, test = _moment_test(spec, refit, covariates, orders, draws)
    if table["std_err"].isna().any():
        notes.append(
            "A blank is a covariate with too few varied rows near the cutoff, at that rank."
        )
    if detrend:
        covariates, said = _without_trends(spec, refit, covariates)
        notes += said
    ranks = ", at every rank; a rank is listed if it rejects" if len(refit.ranks) else ""
    what = (
        f"The estimate is the {refit.terms[0]} with the covariate as the outcome, at the fit's "
        f"bandwidths. The adjusted p-value allows for all the tests made{ranks}."
    )
    return Falsification(
        "Falsification tests",
        table,
        (what, *notes, *spec.notes),
        test,
        _distribution_test(refit, covariates, draws),
        refit.ranks,
        refit.spans,
        _variables=spec.names.labels,
    )

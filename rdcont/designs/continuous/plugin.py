"""The densities, curvatures and variances in the formulas of Dong, Lee and Gou (2023)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, Pair
from rdcont.core.bandwidths import Bandwidths, usable
from rdcont.core.effects import Effects
from rdcont.core.kernels import UNIFORM, Kernel
from rdcont.core.least_squares import LeastSquares
from rdcont.core.linear import Effect, Marginals
from rdcont.core.partialling import Prepared
from rdcont.core.products import dot
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.designs.continuous.estimator import ContinuousDetails, ContinuousPlan
from rdcont.designs.continuous.first_stage import FirstStage
from rdcont.designs.continuous.layout import Layout
from rdcont.designs.continuous.plan import grid_widths
from rdcont.designs.continuous.ratios import Average, TrimRule, moving_ranks
from rdcont.designs.continuous.second_stage import INTERCEPT, TT, XX, T, adjusted_cells, surfaces
from rdcont.designs.continuous.tuning import MIN_SURFACE_ROWS
from rdcont.errors import EstimationError
from rdcont.frequencies import std
from rdcont.terms import CONTINUOUS_TERMS, Term

#: The paper's rule of thumb for the bandwidths of the conditional density of T.
CONDITIONAL_DENSITY_RULE = 0.7344


@dataclass(frozen=True, eq=False)
class Scales:
    """What the formulas take from the whole sample."""

    nobs: int
    running_sd: float
    treatment_sd: float
    running_density: float  # f_x at the cutoff
    treatment_range: FloatArray  # sides by (least, greatest)
    density_rows: tuple[int, int]  # the n in each side's bandwidths for f±

    @classmethod
    def of(cls, sides: Sides, by_side: bool = False) -> Scales:
        """`by_side` counts each side's own rows for f±, as the authors' program does."""
        running = sides.running()
        running_sd = std(running, sides.counts)
        bandwidth = UNIFORM.rule_of_thumb * running_sd * sides.nobs**-0.2
        weights = None if sides.left.weights is None else sides.joined("weights")
        density = float(np.average(UNIFORM(running / bandwidth), weights=weights)) / bandwidth
        if density == 0:
            raise EstimationError(
                "method='plugin' and bandwidth='per-quantile' need the density at the cutoff, and "
                f"no row is within {bandwidth:.4g} of it. Use the default method and bandwidth."
            )
        return cls(
            sides.nobs,
            running_sd,
            std(sides.joined("treatment"), sides.counts),
            density,
            np.array([[side.treatment.min(), side.treatment.max()] for side in sides]),
            (sides.left.size, sides.right.size) if by_side else (sides.nobs, sides.nobs),
        )


def treatment_density(sides: Sides, first: FirstStage, scales: Scales) -> FloatArray:
    """Return f±, the density of T at each quantile and the cutoff: ranks by sides; NaN if zero."""
    density = np.full(first.limits.shape, np.nan)
    for column, (whole, rows) in enumerate(zip(sides, scales.density_rows, strict=True)):
        factor = CONDITIONAL_DENSITY_RULE * rows ** (-1 / 6)
        across, along = factor * scales.running_sd, factor * scales.treatment_sd
        side = whole.within(UNIFORM, across)
        weights = side.kernel_weights(UNIFORM, across)
        for index, level in enumerate(first.limits[:, column]):
            mass = dot(UNIFORM((side.treatment - level) / along), weights)
            if mass > 0:
                density[index, column] = mass / (along * weights.sum())
    return density


class Ingredients:
    """Each array is ranks by sides, and NaN at a rank that is not kept."""

    def __init__(
        self, first: FirstStage, kept: BoolArray, density: FloatArray, scales: Scales
    ) -> None:
        self.first, self.density, self.scales = first, density, scales
        outcomes, self.unused = adjusted_cells(first.sides)
        fitted = np.full((5, len(first.ranks), 2), np.nan)
        self.reasons: dict[int, str] = {}
        for index in np.flatnonzero(kept & (first.jump != 0)).tolist():
            try:
                pair = surfaces(first, [index])
            except EstimationError as error:
                self.reasons[index] = str(error)
                continue
            for column, surface in enumerate(pair):
                y = outcomes[column].take(surface.rows, axis=1)
                mean, terms = (each[0, 0] for each in surface.fit(y))
                plane = LeastSquares(surface.design[:XX], surface.bias_weights[0])
                centred = y - plane.coefficients(y)[0, INTERCEPT]
                fitted[:, index, column] = (
                    mean,
                    terms[T] / surface.scale,
                    2 * terms[XX] / first.bandwidths.widest[column] ** 2,
                    2 * terms[TT] / surface.scale**2,
                    plane.coefficients(centred**2)[0, INTERCEPT],
                )
        #: m, m_t, m_xx, m_tt and s².
        self.mean, self.slope, self.mean_xx, self.mean_tt, self.variance = fitted
        self.quantile_xx = np.column_stack([each.curvature for each in first.quantiles])
        self.kept = np.isfinite(self.mean[:, 0])
        self.jump = np.where(self.kept, first.jump, np.nan)
        self.effects = (self.mean[:, 1] - self.mean[:, 0]) / self.jump

    def bias_constants(self, effects: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each side's signed part of B_R and of B_T, with `effects` in the place of τ."""
        kernel, signed = self.first.kernel, np.array([-1, 1]) / self.jump[:, None]
        curvature = self.mean_xx + self.quantile_xx * (self.slope - effects[:, None])
        return kernel.bias_constant * curvature * signed, kernel.moment(2) * self.mean_tt * signed

    def variance_constants(self) -> FloatArray:
        """Return each side's part of V_τ."""
        kernel = self.first.kernel
        constant = 2 * kernel.squared_moment(0) * kernel.variance_constant
        denominator = self.density * self.jump[:, None] ** 2 * self.scales.running_density
        return constant * self.variance / denominator


INTEGRATION_POINTS = 2000
#: The authors trim by this many standard errors of a first stage at this share of h.
TRIMMING_Z, TRIMMING_SHARE = 1.96, 3 / 4


def rank_variance_factor(rho: float) -> float:
    """Return the paper's Var τ̂_bc / Var τ̂, which it gives for the uniform kernel."""
    covariance = 3.125 * rho**3 if rho <= 1 else 37.5 * (rho / 3 - 1 / 4)
    return 1 + 9.765625 * rho**6 + rho * covariance


def average_variance_factor(rho: float) -> float:
    """Return the paper's factor by which bias correction raises V_πm, for the uniform kernel."""
    covariance = 3.125 * rho - 2.5 * rho**3 if rho <= 1 else 2.5 - 1.875 / rho
    return 1 + 1.640625 * rho**5 + rho**2 * covariance


def overlap_factor(kernel: Kernel, span: FloatArray, support: FloatArray, width: float) -> float:
    """Return A, for ranks whose treatments cover `span` on a side that covers `support`."""
    (q_low, q_high), (t_low, t_high) = span / width, support / width

    def integral(start: float, end: float) -> float:
        start, end = np.clip([start, end], -1, 1)
        s = start + (end - start) * (np.arange(INTEGRATION_POINTS) + 0.5) / INTEGRATION_POINTS
        return float((end - start) * np.mean(kernel.cdf(s - (q_high - q_low)) * kernel(s)))

    inside = float(kernel.cdf(t_high - q_high) - kernel.cdf(t_low - q_high))
    return (
        inside - integral(q_high - t_high, q_high - t_low) - integral(t_low - q_low, t_high - q_low)
    )


def _overlap_factors(parts: Ingredients, averaged: BoolArray) -> FloatArray:
    """Return A for each side, over the span of the treatment at the averaged ranks."""
    first = parts.first
    levels = first.limits[averaged]
    if len(levels) == 1:
        # One rank spans nothing, and A = 0 would leave the outcome's noise out of the error.
        # This A gives the average the V_τ of its one Q-LATE.
        span = grid_widths(first.ranks)[averaged][0] / parts.density[averaged][0]
        return 2 * first.kernel.squared_moment(0) * span / first.bandwidths.level
    spans = np.column_stack([levels.min(axis=0), levels.max(axis=0)])
    by_side = zip(spans, parts.scales.treatment_range, first.bandwidths.level, strict=True)
    return np.array([overlap_factor(first.kernel, *each) for each in by_side])


def program_trimming(sides: Sides, first: FirstStage, trim: TrimRule) -> BoolArray:
    """Mark the ranks whose jump at h is large beside its sandwich error at 3h/4."""
    left, right = (
        usable(sides, TRIMMING_SHARE * h, 3, MIN_SURFACE_ROWS) for h in first.bandwidths.main
    )
    narrow = FirstStage(sides, first.kernel, Bandwidths((left, right), (left, right)), first.ranks)
    return moving_ranks(Marginals.of(first.jump, narrow.std_err() ** 2), trim)


class AverageTerms:
    """The WQ-LATE with each side's part of its bias and variance constants."""

    def __init__(self, parts: Ingredients, average: Average) -> None:
        first, kept = parts.first, parts.kept
        self.shares = average.shares(first.jump, kept)
        if not self.shares.any():
            self.effect = np.nan
            self.running_bias = self.treatment_bias = np.full(2, np.nan)
            self.outcome_variance = self.quantile_variance = np.full(2, np.nan)
            return
        shares, ranks = self.shares[kept], first.ranks[kept]
        self.effect = float(shares @ parts.effects[kept])
        centre = np.full(len(kept), self.effect) if average.name == "jump" else parts.effects
        #: B_Rπ and B_Tπ.
        self.running_bias, self.treatment_bias = (
            shares @ each[kept] for each in parts.bias_constants(centre)
        )
        # The weight on each Δm(u): σ du / ∫|Δq|du for the usual average.
        loading = shares / parts.jump[kept]
        scale = first.kernel.variance_constant / parts.scales.running_density
        noise = _overlap_factors(parts, self.shares != 0) * parts.variance[kept]
        #: V_πm and V_πq.
        self.outcome_variance = scale * (loading**2 / grid_widths(first.ranks)[kept]) @ noise
        exposure = loading[:, None] * ((parts.slope - centre[:, None]) / parts.density)[kept]
        bridge = np.minimum.outer(ranks, ranks) - np.outer(ranks, ranks)
        self.quantile_variance = scale * np.einsum("us,uv,vs->s", exposure, bridge, exposure)


@dataclass(frozen=True, eq=False)
class PublishedPlan(ContinuousPlan):
    """The default's point estimates, with the paper's formulas for everything else."""

    scales: Scales = field(kw_only=True)

    def laid_out(
        self, sides: Sides, bandwidths: Bandwidths, declared: Sequence[Pair] | None
    ) -> PublishedPlan:
        """The paper has no runs, and pools nothing."""
        layout = Layout.found(sides, self.kernel, bandwidths, self.ranks, None)
        return replace(self, bandwidths=bandwidths, pooling=layout.pooling)

    @property
    def terms(self) -> tuple[Term, ...]:
        return CONTINUOUS_TERMS.on(self.ranks)

    def _jump(self, first: FirstStage, density: FloatArray) -> Marginals:
        rows = self.scales.nobs * self.scales.running_density * np.array(first.bandwidths.main)
        noise = self.kernel.variance_constant * first.ranks * (1 - first.ranks)
        return Marginals.of(first.jump, noise * (1 / (rows * density**2)).sum(axis=1))

    def ingredients(self, sides: Sides) -> Ingredients:
        prepared = Prepared.of(sides.within(self.kernel, self.bandwidths.widest))
        first = FirstStage(prepared.sides, self.kernel, self.bandwidths, self.ranks)
        kept = program_trimming(sides, first, self.trim) if self.kept is None else self.kept
        parts = Ingredients(first, kept, treatment_density(sides, first, self.scales), self.scales)
        parts.unused = prepared.unused(parts.unused)
        return parts

    def _solve(self, sides: Sides, units: Units) -> Effects:
        parts = self.ingredients(sides)
        first = parts.first
        average = AverageTerms(parts, self.average)
        h, h_t = np.array(first.bandwidths.main), np.array(first.bandwidths.level)
        rho, rows = h / first.bandwidths.bias, self.scales.nobs * h

        running_bias, treatment_bias = parts.bias_constants(parts.effects)
        bias = np.vstack([average.running_bias, running_bias]) @ h**2
        bias += np.vstack([average.treatment_bias, treatment_bias]) @ h_t**2

        def variances(rank_factor: FloatArray, average_factor: FloatArray) -> FloatArray:
            pooled = average.quantile_variance + average.outcome_variance * average_factor
            by_rank = parts.variance_constants() * rank_factor / h_t
            return np.vstack([pooled, by_rank]) @ (1 / rows)

        values = np.append(average.effect, parts.effects)
        factors = [
            np.array([f(r) for r in rho]) for f in (rank_variance_factor, average_variance_factor)
        ]
        return Effects(
            self.terms,
            Effect(Marginals.of(values, variances(np.ones(2), np.ones(2)))),
            Effect(Marginals.of(values - bias, variances(*factors))),
            units,
            first_stage=self._jump(first, parts.density),
            limits=first.limits,
            unused_covariates=parts.unused,
            columns={"kept": parts.kept, "weight": average.shares},
            reasons=parts.reasons,
            details=ContinuousDetails(flat=not first.sparsities[parts.kept].all()),
        )


def published_bandwidth(pilot: PublishedPlan, sides: Sides) -> float:
    """Return the paper's h for the WQ-LATE, or NaN if the pilot fit gives no usable constants."""
    average = AverageTerms(pilot.ingredients(sides), pilot.average)
    variance = (average.outcome_variance + average.quantile_variance).sum()
    bias = average.running_bias.sum()
    if not (variance > 0 and bias != 0):
        return np.nan
    return float(min((variance / (4 * bias**2 * sides.nobs)) ** 0.2, sides.extent))


def rank_bandwidths(
    sides: Sides, kernel: Kernel, pilot: Bandwidths, ranks: FloatArray, scales: Scales
) -> dict[int, tuple[float, float]]:
    """Return the paper's (h, h_T) for each rank whose pilot fit gives usable constants."""
    first = FirstStage(Prepared.of(sides.within(kernel, pilot.widest)).sides, kernel, pilot, ranks)
    density = treatment_density(sides, first, scales)
    parts = Ingredients(first, np.ones(len(ranks), dtype=bool), density, scales)
    running, treatment = (np.abs(each.sum(axis=1)) for each in parts.bias_constants(parts.effects))
    variance, chosen = parts.variance_constants().sum(axis=1), {}
    for index in np.flatnonzero((variance > 0) & (running > 0) & (treatment > 0)):
        level = (variance[index] / 8 / scales.nobs) ** (1 / 6)
        main = level * treatment[index] ** (1 / 12) / running[index] ** (5 / 12)
        across = level * running[index] ** (1 / 12) / treatment[index] ** (5 / 12)
        chosen[int(index)] = min(main, sides.extent), min(across, np.ptp(scales.treatment_range))
    return chosen

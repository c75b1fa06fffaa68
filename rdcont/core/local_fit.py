"""A bias-corrected fit in a window, as weights on its rows. Designs differ only in its basis.

Only this module scales residuals, and counts the degrees of freedom of an error.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from rdcont.arrays import FloatArray, IntArray, renumber
from rdcont.core.controls import Adjustment, Regression
from rdcont.core.least_squares import MIN_RESIDUAL_SHARE, Reduced, quadratic_form
from rdcont.core.linear import ROUNDING, Linear
from rdcont.core.products import combine, cross, dot, inner, scatter
from rdcont.core.quantiles import effective_size
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.core.variances import HC2, SmallSample, neighbour_residuals
from rdcont.frequencies import Counts, per_person, squares, summed

#: Past this many degrees of freedom, a quick lower bound gives the same interval to 0.01%.
MANY_DEGREES = 200
#: The overlap is about 0.6 where b = h. A wider b raises it, until nothing is left to choose on.
MOST_OVERLAP = 0.7

#: A fit on some of a window's rows.
Block = tuple[slice, Any]


class CorrectedFit:
    """A fit at the bandwidth h, and a richer one at b that estimates its bias.

    Parameters
    ----------
    main, bias_fit
        Each a `LeastSquares` or a `Regression`. The main fit's regressors lead the richer one's.
    contrast
        The combination of the main fit's coefficients to estimate, or a matrix of several.
    omitted
        The richer fit's next regressors, which make up the bias that is corrected.
    noise_fit
        The richer fit on every row that has a weight in either, if `bias_fit` leaves some out.
    terms
        How many regressors of interest the richer fit has.
    """

    def __init__(
        self,
        main: Any,
        bias_fit: Any,
        contrast: FloatArray,
        omitted: FloatArray,
        noise_fit: Any = None,
        terms: int = 0,
    ) -> None:
        self.main, self.bias_fit, self.noise_fit = main, bias_fit, noise_fit or bias_fit
        self._omitted, self._size, self._terms = omitted, contrast.shape[-1], terms
        #: l: an outcome times these weights is the conventional estimate.
        self.conventional: FloatArray = main.row(contrast)

    @cached_property
    def bias_constant(self) -> FloatArray:
        """l·Z_k: how far the estimate moves with each of the richer fit's coefficients."""
        shape = self.conventional.shape[:-1]
        moved = inner(np.atleast_2d(self.conventional), self._omitted).reshape(*shape, -1)
        constants = np.zeros((*shape, self._terms))
        constants[..., self._size : self._size + len(self._omitted)] = moved
        return constants

    @cached_property
    def corrected(self) -> FloatArray:
        """l_bc: an outcome times these weights is the bias-corrected estimate."""
        if not len(self._omitted):
            return self.conventional
        return self.conventional - self.bias_fit.row(self.bias_constant)

    @cached_property
    def overlap(self) -> float:
        """κ = l'w / w'w, the part of the conventional estimate that follows the corrected one.

        So (l − κw) / (1 − κ) estimates the same jump, and is uncorrelated with the corrected one.
        A choice that is made on it leaves that estimate's test valid.
        """
        each = per_person(self.corrected, self.main.counts)
        return min(float(dot(self.conventional, each) / dot(self.corrected, each)), MOST_OVERLAP)


class _Shrinkage:
    """How far fits shrink each unit's residuals, if the noise is even and independent.

    With M a fit's residual maker, MM' = I + F'CF, where F has two rows for each regressor and C is
    small. So nothing here needs a matrix of rows by rows, or of units by units.
    """

    def __init__(self, blocks: Sequence[Block], counts: Counts) -> None:
        self._blocks, self._counts, middles = blocks, counts, []
        for _, fit in blocks:
            spread = cross(fit.design, fit.design, squares(fit.weights, fit.counts))
            inverse, size = fit.inverse, len(fit.inverse)
            middle = np.zeros((2 * size, 2 * size))
            middle[:size, :size] = inverse @ spread @ inverse
            middle[:size, size:] = middle[size:, :size] = -inverse
            middles.append(middle)
        self._middles = middles

    @cached_property
    def _by_row(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The `_gains` of rows, from the diagonal of MM'. They are the same for any weights."""
        parts = []
        for (_, fit), middle in zip(self._blocks, self._middles, strict=True):
            size = len(fit.inverse)
            parts.append(1 + quadratic_form(middle[:size, :size], fit.design) - 2 * fit.leverage())
        return self._gains(np.concatenate(parts))

    @staticmethod
    def _gains(share: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the share of their variance that residuals keep; 1 / share; and its root."""
        gain = 1 / np.maximum(share, MIN_RESIDUAL_SHARE**2)
        return share, gain, np.sqrt(gain)

    def _factors(self, weights: FloatArray, clusters: IntArray | None) -> list[FloatArray]:
        """Return each block's rows of F, times the weights and summed by unit."""
        codes = np.arange(len(weights)) if clusters is None else clusters
        found = []
        for rows, fit in self._blocks:
            sums = np.zeros((2, len(fit.design), codes.max() + 1))
            design, own = np.ascontiguousarray(fit.design), np.ascontiguousarray(weights[rows])
            scatter(design, own, codes[rows], sums[0])
            scatter(design, own * per_person(fit.weights, fit.counts), codes[rows], sums[1])
            found.append(sums.reshape(2 * len(design), -1))
        return found

    def of(self, weights: FloatArray, clusters: IntArray | None) -> tuple[FloatArray, float]:
        """Return the factor on each row's residual, and the variance's degrees of freedom.

        A unit's factor makes the square of its weighted residuals unbiased. For a row, or a cluster
        with one running value, that is Bell and McCaffrey's (2002) correction. The degrees are
        Satterthwaite's, (tr Q)² / tr Q², with Q the covariance of those sums.
        """
        factors, people = None, self._counts if clusters is None else None
        if clusters is None:
            weights = per_person(weights, people)
            whole, (share, gain, scale) = weights * weights, self._by_row
        else:
            factors = self._factors(weights, clusters)
            whole = np.bincount(clusters, squares(weights, self._counts))
            # C is symmetric and its last block is zero, so its first rows say it all.
            tops = (e[: len(e) // 2] * np.repeat([1, 2], len(e) // 2) for e in self._middles)
            lost = sum(map(quadratic_form, tops, factors))
            share, gain, scale = self._gains(1 + lost / np.where(whole > 0, whole, np.inf))
        unit = whole.max() or 1.0  # so that no unit of measure overflows
        scaled = whole * (gain / unit)
        kept = scaled * share
        trace = summed(kept, people).sum()
        spread = dot(summed(kept, people), np.maximum(scaled, kept))
        if 0 < trace**2 < MANY_DEGREES * spread:
            stacked = np.vstack(factors or self._factors(weights, None)) * (scale / unit**0.5)
            low = block_diag(*self._middles) @ inner(summed(stacked, people), stacked)
            spread = dot(summed(scaled, people), 2 * kept - scaled) + (low * low.T).sum()
        degrees = max(trace**2 / spread, 1.0) if spread > 0 else 1.0
        return scale if clusters is None else scale.take(clusters), float(degrees)


class LocalFit:
    """Turns any variables on a window's rows, left rows first, into `Linear` estimates.

    Parameters
    ----------
    parts
        The `CorrectedFit` of all the rows, or one for each side. With two, the estimate is the
        right one's less the left one's.
    adjustment
        For a few covariates, whose coefficients are taken as known.
    units
        Those of a wider window, so that several fits share one covariance.
    """

    def __init__(
        self,
        window: Sides,
        parts: list[Block],
        adjustment: Adjustment | None = None,
        units: Units | None = None,
    ) -> None:
        self.window, self.parts, self.adjustment = window, parts, adjustment
        self.units = units or Units.of(window)
        self._rule = window.variance
        self._units_are_rows = units is None and window.total_clusters is None
        self._cache: dict[tuple[str, bool], Any] = {}
        #: The fit that also holds the controls, if they are many.
        self.joint = parts[0][1] if isinstance(parts[0][1].main, Regression) else None

    def mixed(self, matrix: FloatArray) -> LocalFit:
        """Return the fit of other contrasts, which are these combinations of its own."""
        if isinstance(self._rule, SmallSample):
            self._shrinkage, self._clusterings  # noqa: B018  # costly, and the same for all
        other = copy(self)
        other._cache = {("raw", e): combine(matrix, self.raw_weights(e)) for e in (False, True)}
        return other

    # Estimates.

    def raw_weights(self, corrected: bool) -> FloatArray:
        """Return w or w_bc, without a few covariates' adjustment."""
        if ("raw", corrected) not in self._cache:
            each = [fit.corrected if corrected else fit.conventional for _, fit in self.parts]
            joined = each[0] if len(each) == 1 else np.concatenate([-each[0], each[1]])
            self._cache["raw", corrected] = joined
        return self._cache["raw", corrected]

    def weights(self, corrected: bool) -> FloatArray:
        """Return the weights that turn a variable into its estimate."""
        raw = self.raw_weights(corrected)
        if self.adjustment is not None and ("folded", corrected) not in self._cache:
            self._cache["folded", corrected] = self.adjustment.fold(raw)
        return self._cache.get(("folded", corrected), raw)

    def of(self, variables: FloatArray, corrected: bool) -> Any:
        """Return the estimate for a variable, or for each of several; zero if it is rounding."""
        terms = np.subtract(variables, variables[..., :1], dtype=float) * self.weights(corrected)
        found = terms.sum(axis=-1)
        return found * (np.abs(found) > ROUNDING * np.abs(terms, out=terms).sum(axis=-1))

    def linear(self, variables: FloatArray, corrected: bool) -> Linear:
        """Return the estimate for each variable, or for each contrast, with its influence."""
        return self.both(variables, (corrected,))[0]

    def both(
        self, variables: FloatArray, corrections: Sequence[bool] = (False, True)
    ) -> list[Linear]:
        """Return `linear` for each of `corrections`, from one set of residuals if that serves."""
        variables = np.atleast_2d(variables)
        pairs = zip(corrections, self.noises(variables, corrections), strict=True)
        return [self.with_noise(self.of(variables, e), *noise, e) for e, noise in pairs]

    def noises(
        self, variables: FloatArray, corrections: Sequence[bool]
    ) -> Iterator[tuple[FloatArray, bool]]:
        """Yield the `noise` for each of `corrections`. It is found once, if that serves."""
        noise = None
        for corrected in corrections:
            if noise is None or self._rule.own_residuals:
                noise = self.noise(variables, corrected)
            yield noise

    def with_noise(
        self, values: FloatArray, residuals: FloatArray, is_scaled: bool, corrected: bool
    ) -> Linear:
        """Return estimates with their influence, given the `noise` of their variables."""
        weights = self.raw_weights(corrected) if is_scaled else self.error_weights(corrected)
        return self.units.estimates(values, self.total(residuals, weights), self.degrees())

    # Their errors.

    def residuals(self, variables: FloatArray) -> FloatArray:
        """Return the residuals from the richer fit and the controls, ready for `error_weights`."""
        if self.joint is not None:
            return self.joint.noise_fit.restore(self.joint.noise_fit.residuals(variables))
        adjusted = variables if self.adjustment is None else self.adjustment.apply(variables)
        each = [fit.noise_fit.residuals(adjusted[:, rows]) for rows, fit in self.parts]
        return np.concatenate(each, axis=1)

    def noise(self, variables: FloatArray, corrected: bool = True) -> tuple[FloatArray, bool]:
        """Return the residuals behind the error of a mean, and whether the rule has scaled them."""
        centred, rule = variables - variables[:, :1], self._rule
        nearest = len(self.parts) == 2 and rule.uses_neighbours(self.window.left.clusters)
        is_scaled = self.joint is None and not isinstance(rule, SmallSample)
        if is_scaled:
            adjusted = centred if self.adjustment is None else self.adjustment.apply(centred)
            residuals = np.empty_like(adjusted, dtype=float)
            for (rows, fit), side in zip(self.parts, self.window, strict=False):
                own = fit.main if rule.own_residuals and not corrected else fit.noise_fit
                clusters = self._clusters(rows)
                for out, values in zip(residuals, adjusted[:, rows], strict=True):
                    out[rows] = (
                        neighbour_residuals(side.distance, values, rule.neighbours, side.counts)
                        if nearest
                        else rule.residuals(own, values, clusters)
                    )
        else:
            residuals = self.residuals(centred)
        left, whole = (np.maximum(e.max(axis=1), -e.min(axis=1)) for e in (residuals, centred))
        residuals[left <= ROUNDING * whole] = 0  # only the rounding error of an exact fit
        return residuals, is_scaled

    @cached_property
    def _clusterings(self) -> list[IntArray]:
        return [renumber(way) for way in self.window.clusterings()]

    def _clusters(self, rows: slice) -> IntArray | None:
        return None if self.window.total_clusters is None else self.codes[rows]

    @cached_property
    def _shrinkage(self) -> _Shrinkage:
        blocks = [(rows, fit.noise_fit) for rows, fit in self.parts]
        if self.joint is not None:
            blocks = [(slice(None), self.joint.noise_fit.within())]
        elif self.adjustment is not None:  # the covariates use up degrees of freedom too
            design = block_diag(*(fit.design for _, fit in blocks))
            weights = np.concatenate([fit.weights for _, fit in blocks])
            covariates, counts = self.adjustment.covariates, self.window.counts
            blocks = [(slice(None), Reduced(design, covariates, weights, counts))]
        return _Shrinkage(blocks, self.window.counts)

    def _small_sample(self) -> tuple[FloatArray, FloatArray]:
        """Return each contrast's factors and degrees of freedom, by the way that needs most.

        They are the corrected estimate's. The conventional one has its residuals, and borrows them.
        """
        if ("small", True) not in self._cache:
            weights = self.weights(corrected=True)
            scales, degrees = [], []
            for own in np.atleast_2d(weights):
                found = [self._shrinkage.of(own, way) for way in self._clusterings]
                found = found or [self._shrinkage.of(own, None)]
                scales.append(reduce(np.maximum, [scale for scale, _ in found]))
                degrees.append(min(count for _, count in found))
            alike = weights.ndim == 1 or not self._clusterings
            self._cache["small", True] = scales[0] if alike else np.array(scales), np.array(degrees)
        return self._cache["small", True]

    def degrees(self) -> Any:
        """Return the degrees of freedom of each contrast's standard error."""
        if self._rule.normal:
            return np.inf
        degrees = self._small_sample()[1]
        if self.joint is not None and not self._clusterings:
            return np.maximum(degrees * self.joint.noise_fit.room(), 1)
        return degrees

    def scales(self) -> Any:
        """Return the factors that undo the fit's shrinking of `residuals`."""
        if self.joint is not None:
            return 1.0
        if isinstance(self._rule, SmallSample):
            return self._small_sample()[0]
        if ("leverage", True) not in self._cache:
            fits = [(fit.noise_fit, self._clusters(rows)) for rows, fit in self.parts]
            each = [self._rule.inflation(f.leverage(own), HC2, f.counts) for f, own in fits]
            self._cache["leverage", True] = np.concatenate(each)
        return self._cache["leverage", True]

    def error_weights(self, corrected: bool) -> FloatArray:
        """Return the weights that turn `residuals` into each row's influence."""
        if ("error", corrected) not in self._cache:
            # The published rules take the covariates' coefficients as known.
            exact = isinstance(self._rule, SmallSample)
            weights = self.weights(corrected) if exact else self.raw_weights(corrected)
            self._cache["error", corrected] = weights * self.scales()
        return self._cache["error", corrected]

    @cached_property
    def codes(self) -> IntArray:
        """Each row's unit."""
        return np.concatenate([self.units.codes(side) for side in self.window])

    def total(self, residuals: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the residuals times the weights, summed by unit."""
        if self._units_are_rows:
            return residuals * self.units.scaled(weights, self.codes)
        if weights.ndim > 1:
            residuals, weights = residuals * weights, np.ones(len(self.codes))
        return self.units.total(residuals, weights, self.codes)

    def influence(self, scores: FloatArray, corrected: bool) -> FloatArray:
        """Return the influence of the estimate for each of `scores`, which truly is zero."""
        return self.total(self.residuals(scores), self.error_weights(corrected))


def effective_units(window: Sides, weights: FloatArray) -> float:
    """Return how many equal rows or clusters would carry the variance of these weights."""
    shares = squares(weights / np.abs(weights).max(), window.counts)
    counts = (effective_size(np.bincount(way, shares)) for way in window.clusterings())
    return min(counts, default=effective_size(shares, window.counts))

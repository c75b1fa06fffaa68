"""The weights that turn any variable into its jump, or its kink, at the cutoff."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial as Curve

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.core.bandwidths import Bandwidths, require_fit
from rdcont.core.compiled import map_tasks
from rdcont.core.controls import Adjustment, Regression, as_few_covariates
from rdcont.core.kernels import Kernel
from rdcont.core.least_squares import (
    CorrectedFit,
    LeastSquares,
    SingularFitError,
    gram_of_powers,
    powers,
    unit,
)
from rdcont.core.products import combine, dot
from rdcont.core.quantiles import effective_size
from rdcont.core.rows import Side, Sides
from rdcont.core.units import Units
from rdcont.core.variances import HC2, neighbour_residuals
from rdcont.frequencies import among, mean, squares

#: A sum this small beside the size of its terms is zero.
ROUNDING = 1e-10


@dataclass(frozen=True)
class Polynomial:
    """Which local polynomial to fit, and which of its derivatives to difference."""

    kernel: Kernel
    derivative: int = 0  # ν: 0 at a jump, 1 at a kink
    order: int = 1  # p
    constrained: bool = False  # one intercept for both sides, at a kink
    extra_orders: int = 1  # q − p

    @property
    def bias_order(self) -> int:
        """q, the order of the fit that estimates the bias."""
        return self.order + self.extra_orders


def side_fit(side: Side, polynomial: Polynomial, main: float, bias: float) -> CorrectedFit:
    """Fit one side's rows. The estimate is the derivative in the signed running variable."""
    scale, size = max(main, bias), polynomial.order + 1
    design = powers(side.distance / scale, polynomial.bias_order)
    weights = bias_weights = side.kernel_weights(polynomial.kernel, bias)
    gram = bias_gram = gram_of_powers(design, bias_weights)
    if main != bias:
        weights = side.kernel_weights(polynomial.kernel, main)
        gram = gram_of_powers(design[:size], weights)
    contrast = unit(polynomial.derivative, size) * (side.sign / scale) ** polynomial.derivative
    grams = gram[:size, :size], bias_gram
    return CorrectedFit(design, contrast, weights, bias_weights, counts=side.counts, grams=grams)


def two_sided(window: Sides, scale: float, order: int) -> FloatArray:
    """Return each side's indicator times 1, |x|, …, |x|^order: left and right by turns."""
    design, cut = np.zeros((2 * order + 2, len(window))), len(window.left)
    powers(window.left.distance / scale, order, out=design[::2, :cut])
    powers(window.right.distance / scale, order, out=design[1::2, cut:])
    return design


def _pooled_fit(window: Sides, polynomial: Polynomial, bandwidths: Bandwidths) -> CorrectedFit:
    """Fit both sides with one intercept. The estimate is the change in slope."""
    scale = max(bandwidths.widest)
    design = two_sided(window, scale, polynomial.bias_order)[1:]
    design[0] = 1
    contrast = np.zeros(1 + 2 * polynomial.order)
    contrast[1:3] = 1 / scale  # slopes in |x| add up to the change of slope in x
    weights = window.kernel_weights(polynomial.kernel, bandwidths.main)
    bias_weights = window.kernel_weights(polynomial.kernel, bandwidths.bias)
    return CorrectedFit(design, contrast, weights, bias_weights, leading=2, counts=window.counts)


def _beyond_rounding(residuals: FloatArray, values: FloatArray) -> FloatArray:
    """Return the residuals, or zeros if they are only the rounding error of a fit to `values`."""
    left, whole = (max(each.max(), -each.min()) for each in (residuals, values))
    return residuals if left > ROUNDING * whole else 0 * residuals


class JointFit:
    """Both sides' polynomials and many controls: one regression at h, and a richer one at b.

    Each has its own coefficients on the controls. With those at h alone, the groups beyond h would
    have none, and the controls would take up part of the bias that is to be corrected.
    """

    def __init__(self, window: Sides, polynomial: Polynomial, bandwidths: Bandwidths) -> None:
        scale = max(bandwidths.widest)
        main = window.kernel_weights(polynomial.kernel, bandwidths.main)
        bias = window.kernel_weights(polynomial.kernel, bandwidths.bias)
        steps = int(not polynomial.constrained)  # the controls hold the constant
        design = two_sided(window, scale, polynomial.bias_order)[2 - steps :]
        size = steps + 2 * polynomial.order
        self._design, self._shares = design[:size], main / main.sum()
        if polynomial.derivative:
            self._level, self._left = 0, -unit(steps, size) / scale
            contrast = unit(steps + 1, size) / scale - self._left
        else:
            self._level, self._left = 1, -dot(self._design, self._shares)
            contrast = unit(0, size)
        both = (design[:size], main), (design, bias)
        self.main, bias_fit = map_tasks(lambda each: Regression(window, *each), both, len(window))
        self.conventional = self.main.row(contrast)
        bias_constant, leading = np.zeros(len(design)), slice(size, size + 2)
        bias_constant[leading] = dot(design[leading], self.conventional)
        self.corrected = self.conventional - bias_fit.row(bias_constant)
        #: The richer fit on every row that has a weight in either.
        self.bias_fit = (
            bias_fit if (bias >= main).all() else Regression(window, design, main + bias)
        )

    def adjust(self, variables: FloatArray) -> FloatArray:
        """Return Y − Xγ inside h, with the weighted mean of Y."""
        coefficients, residuals = self.main.fit(variables)
        adjusted = combine(coefficients, self._design, onto=residuals)
        return adjusted + dot(variables - adjusted, self._shares)[:, None]

    def left_limit(self, variable: FloatArray) -> float:
        """Return the value, or slope, of the adjusted variable just left of the cutoff."""
        return float(dot(self._level * self._shares + self.main.row(self._left), variable))

    def residuals(self, variables: FloatArray) -> FloatArray:
        return self.bias_fit.restore(self.bias_fit.fit(variables)[1])


class Jump:
    """Right less left at the cutoff, as weights on the rows of a window, left rows first.

    `units` may be those of a wider window, so that several fits share one covariance.
    """

    def __init__(
        self,
        sides: Sides,
        polynomial: Polynomial,
        bandwidths: Bandwidths,
        units: Units | None = None,
    ) -> None:
        require_fit(sides, polynomial.kernel, bandwidths, polynomial.order, polynomial.extra_orders)
        self.polynomial, self.bandwidths = polynomial, bandwidths
        self.window = window = sides.within(polynomial.kernel, bandwidths.widest)
        self.units = units or Units.of(window)
        self._units_are_rows = units is None and window.total_clusters is None
        self.codes = np.concatenate([self.units.codes(side) for side in window])
        self.outcome, self.treatment = window.joined("outcome"), window.joined("treatment")
        cut = len(window.left)
        self.halves = slice(cut), slice(cut, None)
        #: For a few controls, and for many. At most one is set.
        self.adjustment: Adjustment | None = None
        self.joint: JointFit | None = None
        #: The positions of the covariates that could not be used.
        self.unused: tuple[int, ...] = ()
        if window.controlled:
            self._control()
        if self.joint is None:
            self._conventional = self._difference([fit.conventional for _, fit in self.blocks])

    @cached_property
    def blocks(self) -> list[tuple[slice, CorrectedFit]]:
        """The rows of each side, or of both, with their fit that has no controls."""
        polynomial, bandwidths = self.polynomial, self.bandwidths
        if polynomial.constrained:
            return [(slice(None), _pooled_fit(self.window, polynomial, bandwidths))]
        parts = zip(self.halves, self.window, bandwidths.main, bandwidths.bias, strict=True)
        return [(rows, side_fit(side, polynomial, h, b)) for rows, side, h, b in parts]

    def _difference(self, parts: list[FloatArray]) -> FloatArray:
        """Join the blocks' weights, with the left side's negated if it has a fit of its own."""
        weights = np.concatenate(parts)
        if len(parts) == 2:
            weights[self.halves[0]] *= -1
        return weights

    @cached_property
    def _corrected(self) -> FloatArray:
        return self._difference([fit.corrected for _, fit in self.blocks])

    def _control(self) -> None:
        window = self.window
        few = as_few_covariates(window, window.within(self.polynomial.kernel, self.bandwidths.main))
        if few is None:
            self.joint = JointFit(window, self.polynomial, self.bandwidths)
            self._conventional, self._corrected = self.joint.conventional, self.joint.corrected
            used = self.joint.main.used
        elif few.controlled:
            fits = [fit.main for _, fit in self.blocks]
            self.adjustment = Adjustment(few.joined("covariates"), fits, self.bandwidths.main)
            used = self.adjustment.used[len(few.left.covariates) - len(window.left.covariates) :]
        else:
            return  # the window holds one group
        self.unused = tuple(np.flatnonzero(~used).tolist())

    def raw_weights(self, corrected: bool) -> FloatArray:
        """Return the weights for `residuals`: w or w_bc, without a few covariates' adjustment."""
        return self._corrected if corrected else self._conventional

    def weights(self, corrected: bool) -> FloatArray:
        """Return w or w_bc with the covariate adjustment folded in."""
        raw = self.raw_weights(corrected)
        return raw if self.adjustment is None else self.adjustment.fold(raw)

    def inside_main(self) -> BoolArray:
        return np.concatenate([fit.main.weights > 0 for _, fit in self.blocks])

    def adjust(self, variables: FloatArray) -> FloatArray:
        if self.joint is not None:
            return self.joint.adjust(variables)
        return variables if self.adjustment is None else self.adjustment.apply(variables)

    def of(self, variable: FloatArray, corrected: bool) -> float:
        """Return the jump in `variable`; zero if it is rounding error."""
        terms = np.subtract(variable, variable[0], dtype=float)
        terms *= self.weights(corrected)
        jump = float(terms.sum())
        return jump if abs(jump) > ROUNDING * np.abs(terms, out=terms).sum() else 0.0

    def residuals(self, variables: FloatArray) -> FloatArray:
        """Return the residuals of the covariate-adjusted variables from the fit at b."""
        if self.joint is not None:
            return self.joint.residuals(variables)
        adjusted = self.adjust(variables)
        return np.concatenate(
            [fit.bias_fit.residuals(adjusted[:, rows]) for rows, fit in self.blocks], axis=1
        )

    def _clusters(self, rows: slice) -> IntArray | None:
        return None if self.window.total_clusters is None else self.codes[rows]

    def residual_inflation(self, power: float = HC2) -> FloatArray:
        """Return what `residuals` must still be multiplied by to undo their shrinking."""
        if self.joint is not None:
            return np.ones(len(self.window))
        inflation = self.window.variance.inflation
        return np.concatenate(
            [
                inflation(fit.bias_fit.leverage(self._clusters(rows)), power, fit.bias_fit.counts)
                for rows, fit in self.blocks
            ]
        )

    def mean_residuals(self, variable: FloatArray, corrected: bool = True) -> FloatArray:
        """Return the residuals behind a mean's error, by the window's rule."""
        centred, rule = (variable - variable[0])[None], self.window.variance
        if self.joint is not None:
            return _beyond_rounding(self.joint.residuals(centred), centred)
        adjusted = self.adjust(centred)[0]
        if rule.uses_neighbours(self.window.left.clusters):
            parts = [
                neighbour_residuals(side.distance, adjusted[rows], rule.neighbours, side.counts)
                for side, rows in zip(self.window, self.halves, strict=True)
            ]
            if self.adjustment is None:
                return np.concatenate(parts)[None]  # no fit has added rounding error
        else:
            fits = [(rows, fit.bias_fit if corrected else fit.main) for rows, fit in self.blocks]
            parts = [rule.residuals(fit, adjusted[at], self._clusters(at)) for at, fit in fits]
        return _beyond_rounding(np.concatenate(parts)[None], centred)

    def mean_influences(
        self, variable: FloatArray, corrections: tuple[bool, ...]
    ) -> list[FloatArray]:
        """Return the influence of the jump in a variable's mean, for each of `corrections`."""
        if self.window.variance.own_residuals and self.joint is None:
            return [self.influence(self.mean_residuals(variable, e), e) for e in corrections]
        residuals = self.mean_residuals(variable)
        return [self.influence(residuals, each) for each in corrections]

    def covariate_coefficients(self, variable: FloatArray) -> FloatArray:
        """Return γ at h. A covariate that could not be used has NaN."""
        centred, count = (variable - variable[0])[None], len(self.window.left.covariates)
        if self.joint is not None:
            return self.joint.main.covariate_coefficients(centred)[0]
        if self.adjustment is None:
            return np.empty(0)
        found = self.adjustment.gamma(centred[0])
        return found[len(found) - count :]  # the fixed effects' indicators come first

    def most_degrees(self) -> float:
        """Return the degrees of freedom that many controls leave an error; else infinity.

        It is Satterthwaite's count for the weights. Without clusters, it falls by the share of the
        rows that the controls use up, since the residuals in one group move together.
        """
        if self.joint is None:
            return np.inf
        counts, fit = self.window.counts, self.joint.bias_fit
        variances = np.bincount(self.codes, squares(self._corrected, counts), self.units.count)
        left = 1.0
        if self.window.total_clusters is None:
            left = mean(fit.residual_share[fit.rows], among(counts, fit.rows))
        return left * effective_size(variances, self.units.dependence.counts)

    def influence(self, residuals: FloatArray, corrected: bool) -> FloatArray:
        if self._units_are_rows:
            return residuals * self.units.scaled(self.raw_weights(corrected), self.codes)
        return self.units.total(residuals, self.raw_weights(corrected), self.codes)

    def limits(self, variable: FloatArray) -> tuple[float, float]:
        """Return the uncorrected value, or slope, of `variable` just left and just right."""
        origin = 0.0 if self.polynomial.derivative else variable[0]
        centred = variable - variable[0]
        if self.joint is not None:
            left = self.joint.left_limit(centred)
        elif self.polynomial.constrained:
            slopes = self.blocks[0][1].main.coefficients(self.adjust(centred[None]))
            left = -slopes[0, 1] / max(self.bandwidths.widest)
        else:
            rows, fit = self.blocks[0]
            left = float(dot(fit.conventional, self.adjust(centred[None])[0, rows]))
        left = float(origin + left)
        return left, left + self.of(variable, corrected=False)


class SideCurve(LeastSquares):
    """Least squares in the distance from the cutoff, by default with the sampling weights."""

    def __init__(self, side: Side, order: int, weights: FloatArray | None = None) -> None:
        if side.distinct() <= order:
            raise SingularFitError
        low, high = side.distance[[0, -1]]
        self._domain = low, high if high > low else low + 1
        # Powers of a variable on [−1, 1] are far less collinear than those of a distance.
        scaled = 2 * (side.distance - low) / (self._domain[1] - low) - 1
        weights = side.sampling_weights() if weights is None else weights
        super().__init__(powers(scaled, order), weights)

    def through(self, values: FloatArray) -> Curve:
        """Return the fit to `values`. Its domain is the range of the side's distances."""
        return Curve(self.coefficients(values[None])[0], self._domain)

"""The jump, or the kink, in any variable at the cutoff: a polynomial in |x| on each side."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial as Curve

from rdcont.arrays import BoolArray, FloatArray
from rdcont.core.bandwidths import Bandwidths, require_fit
from rdcont.core.compiled import map_tasks
from rdcont.core.controls import Adjustment, Regression, as_few_covariates, levelled, with_own_lines
from rdcont.core.kernels import Kernel
from rdcont.core.least_squares import LeastSquares, SingularFitError, gram_of_powers, powers, unit
from rdcont.core.linear import Effect, Linear, ratios
from rdcont.core.local_fit import CorrectedFit, LocalFit
from rdcont.core.partialling import Partialled
from rdcont.core.products import combine, dot
from rdcont.core.rows import Side, Sides
from rdcont.core.units import Units


@dataclass(frozen=True)
class Polynomial:
    """Which local polynomial to fit, and which of its derivatives to difference."""

    kernel: Kernel
    derivative: int = 0  # ν: 0 at a jump, 1 at a kink
    order: int = 1  # p
    constrained: bool = False  # one intercept for both sides, at a kink
    extra_orders: int = 1  # q − p
    by_cutoff: bool = True  # whether pooled cutoffs have their own levels and slopes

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
    return CorrectedFit(
        LeastSquares(design[:size], weights, gram[:size, :size], side.counts),
        LeastSquares(design, bias_weights, bias_gram, side.counts),
        unit(polynomial.derivative, size) * (side.sign / scale) ** polynomial.derivative,
        design[size : size + 1],
        terms=len(design),
    )


def two_sided(window: Sides, scale: float, order: int) -> FloatArray:
    """Return each side's indicator times 1, |x|, …, |x|^order: left and right by turns."""
    design, cut = np.zeros((2 * order + 2, len(window))), len(window.left)
    powers(window.left.distance / scale, order, out=design[::2, :cut])
    powers(window.right.distance / scale, order, out=design[1::2, cut:])
    return design


def pooled_basis(
    window: Sides, polynomial: Polynomial, scale: float
) -> tuple[FloatArray, FloatArray]:
    """Return one design for both sides, and the contrast of its main part that is the estimate.

    The constant leads. Then come the step, unless it is constrained, and each side's powers.
    """
    design = two_sided(window, scale, polynomial.bias_order)[int(polynomial.constrained) :]
    design[0], slopes = 1, 2 - polynomial.constrained
    contrast = np.zeros(slopes + 2 * polynomial.order)
    if polynomial.derivative:
        contrast[slopes : slopes + 2] = 1 / scale  # slopes in |x| add up to the change of slope
    else:
        contrast[1] = 1
    return design, contrast


def pooled_fit(
    solve: Callable[[FloatArray, FloatArray], Any],
    design: FloatArray,
    contrast: FloatArray,
    leading: int,
    weights: tuple[FloatArray, FloatArray],
    own_controls: bool = True,
) -> CorrectedFit:
    """Fit all the rows at once, by `solve`, with the kernel weights at h and at b.

    The `leading` regressors after the contrast's make up the bias. With `own_controls`, each fit
    has its own coefficients on them, so a row beyond b needs a fit that holds it for its residual.
    """
    (main, bias), size = weights, contrast.shape[-1]
    both = (design[:size], main), (design, bias)
    main_fit, bias_fit = map_tasks(lambda each: solve(*each), both, len(main))
    noise_fit = solve(design, main + bias) if own_controls and (bias < main).any() else None
    omitted = design[size : size + leading]
    return CorrectedFit(main_fit, bias_fit, contrast, omitted, noise_fit, len(design))


class Jump(LocalFit):
    """Right less left at the cutoff, for any variable, with the model's controls."""

    def __init__(
        self,
        sides: Sides,
        polynomial: Polynomial,
        bandwidths: Bandwidths,
        units: Units | None = None,
    ) -> None:
        require_fit(sides, polynomial.kernel, bandwidths, polynomial.order, polynomial.extra_orders)
        self.sides, self.polynomial, self.bandwidths = sides, polynomial, bandwidths
        self.window = window = sides.within(polynomial.kernel, bandwidths.widest)
        self.halves = slice(len(window.left)), slice(len(window.left), None)
        rows = window
        if polynomial.by_cutoff and window.left.cutoff_codes is not None:
            weights = window.kernel_weights(polynomial.kernel, bandwidths.main)
            rows = with_own_lines(window, weights if polynomial.derivative else None)
        few: Sides | None = rows
        if rows.controlled:
            few = as_few_covariates(rows, rows.within(polynomial.kernel, bandwidths.main))
        adjustment, used = None, np.ones(len(window.left.covariates), dtype=bool)
        if few is None:
            parts = [(slice(None), self._pooled(partial(Regression, rows), constant=False))]
            used = parts[0][1].main.used
        else:
            parts = self.blocks
            if few.controlled:
                fits = [fit.main for _, fit in parts]
                adjustment = Adjustment(few.joined("covariates"), fits, bandwidths.main)
                used = adjustment.used
        super().__init__(window, parts, adjustment, units)
        #: The positions of the covariates that could not be used.
        self.unused = tuple(np.flatnonzero(~self._of_covariates(used)).tolist())

    def _of_covariates(self, entries: np.ndarray) -> np.ndarray:
        """Return the covariates' entries. Those of the fixed effects and the cutoffs come first."""
        return entries[len(entries) - len(self.window.left.covariates) :]

    def _basis(self, constant: bool) -> tuple[FloatArray, FloatArray]:
        design, contrast = pooled_basis(self.window, self.polynomial, max(self.bandwidths.widest))
        return design[1 - constant :], contrast[1 - constant :]

    def _pooled(self, solve: Callable[..., Any], constant: bool) -> CorrectedFit:
        """`constant` is False where the controls hold it."""
        kernel, bandwidths = self.polynomial.kernel, self.bandwidths
        main, bias = (
            self.window.kernel_weights(kernel, h) for h in (bandwidths.main, bandwidths.bias)
        )
        return pooled_fit(solve, *self._basis(constant), 2, (main, bias), not constant)

    @cached_property
    def blocks(self) -> list[tuple[slice, CorrectedFit]]:
        """The rows of each side, or of both, with their fit that has no controls."""
        polynomial, bandwidths = self.polynomial, self.bandwidths
        if polynomial.constrained:
            solve = partial(LeastSquares, counts=self.window.counts)
            return [(slice(None), self._pooled(solve, constant=True))]
        parts = zip(self.halves, self.window, bandwidths.main, bandwidths.bias, strict=True)
        return [(rows, side_fit(side, polynomial, h, b)) for rows, side, h, b in parts]

    @cached_property
    def outcome(self) -> FloatArray:
        return self.window.joined("outcome")

    @cached_property
    def treatment(self) -> FloatArray:
        return self.window.joined("treatment")

    @cached_property
    def first_stage(self) -> list[Linear] | None:
        """The treatment's jump, conventional and corrected; None if the design is sharp."""
        return None if self.window.sharp else self.both(self.treatment)

    def ratios(self, variables: FloatArray) -> tuple[Effect, Effect]:
        """Return each variable's jump over the treatment's, conventional and corrected."""
        return ratios(self.both(variables), self.first_stage)

    def inside_main(self) -> BoolArray:
        return np.concatenate([fit.main.weights > 0 for _, fit in self.blocks])

    def _shares(self) -> FloatArray:
        weights = self.window.kernel_weights(self.polynomial.kernel, self.bandwidths.main)
        return weights / weights.sum()

    def adjust(self, variables: FloatArray) -> FloatArray:
        """Return Y − Xγ inside h, with the weighted mean of Y."""
        if self.joint is None:
            return variables if self.adjustment is None else self.adjustment.apply(variables)
        coefficients, residuals = self.joint.main.fit(variables)
        design = self._basis(constant=False)[0][: coefficients.shape[1]]
        adjusted = combine(coefficients, design, onto=residuals)
        return adjusted + dot(variables - adjusted, self._shares())[:, None]

    def covariate_coefficients(self, variable: FloatArray) -> FloatArray:
        """Return γ at h. A covariate that could not be used has NaN."""
        centred = (variable - variable[0])[None]
        if self.joint is not None:
            return self._of_covariates(self.joint.main.covariate_coefficients(centred)[0])
        if self.adjustment is None:
            return np.empty(0)
        return self._of_covariates(self.adjustment.gamma(centred[0]))

    def limits(self, variable: FloatArray) -> tuple[float, float]:
        """Return the uncorrected value, or slope, of `variable` just left and just right."""
        adjusted, (rows, fit) = self.adjust((variable - variable[0])[None]), self.blocks[0]
        if self.polynomial.constrained:
            left = -fit.main.coefficients(adjusted)[0, 1] / max(self.bandwidths.widest)
        else:
            left = dot(fit.conventional, adjusted[0, rows])
        left = float(left + (0.0 if self.polynomial.derivative else variable[0]))
        return left, left + float(self.of(variable, corrected=False))


def plain_jump(
    sides: Sides, kernel: Kernel, bandwidths: Bandwidths, units: Units | None = None
) -> Jump:
    """Return the local linear jump of one cutoff's rows, whatever controls they have."""
    bare = sides.without_covariates() if sides.controlled else sides
    return Jump(bare, Polynomial(kernel, by_cutoff=False), bandwidths, units)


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


def without_any_controls(sides: Sides, order: int) -> Sides:
    """Return the rows as one cutoff's, with the controls taken out of Y and T.

    Their coefficients come from one regression, with a polynomial on each whole side.
    """
    few = as_few_covariates(sides, sides)
    if few is None:
        return levelled(Partialled(sides, order).with_treatment())
    if few.controlled:
        curves = [SideCurve(side, min(order, side.distinct() - 1)) for side in few]
        fields = ("outcome",) if sides.sharp else ("outcome", "treatment")
        variables = np.array([few.joined(each) for each in fields])
        adjusted = Adjustment(few.joined("covariates"), curves).apply(variables - variables[:, :1])
        for name, values in zip(fields, adjusted, strict=True):
            few = few.with_values(name, values)
    return levelled(few.without_covariates())

"""From estimates to p-values, intervals, bands and power. Nothing else computes those.

There is one test. It asks whether the jump in Y − θT is zero, by Student's t, and an interval holds
each θ that passes (Anderson and Rubin, 1949). With no first stage that is the usual t test.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from rdcont.arrays import FloatArray
from rdcont.core.linear import ROUNDING, Effect, Linear, Marginals, divide
from rdcont.errors import OptionError

#: Simulated maxima behind a band or a joint p-value. A p-value near .05 is good to about ±.003.
DRAWS = 20_000
#: A standard error this small beside the largest is zero to rounding.
NO_VARIATION = 1e-10
#: Every band and joint test of a fit has the same draws, so they are kept: up to about 50 MB.
LARGEST_KEPT = 800_000
#: A first stage with a smaller |z| is weak: its square is the usual F of 10.
WEAK_Z = 3.2

#: The errors behind each term: of its estimate, of the ratio of its two jumps, and of its first
#: stage as a share of that first stage. The test reads the last two.
ESTIMATE, RATIO, FIRST_STAGE = range(3)
#: Columns of possible bias: one for each side.
DOUBTS = 2

Shape = Literal["interval", "outside", "all"]


@lru_cache(maxsize=8)
def _draw(seed: int, shape: tuple[int, int], dtype: type) -> np.ndarray:
    draws = np.random.default_rng(seed).standard_normal(shape, dtype)  # type: ignore[call-overload]
    draws.flags.writeable = False
    return draws


def normal_draws(seed: int, shape: tuple[int, int], dtype: type = np.float64) -> np.ndarray:
    """Return the standard normals that `seed` gives. They are shared, and so read-only."""
    return (_draw if shape[0] * shape[1] <= LARGEST_KEPT else _draw.__wrapped__)(seed, shape, dtype)


def check_alpha(alpha: float) -> None:
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise OptionError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")


def critical_value(tail: Any, degrees: Any = np.inf) -> Any:
    """Return the value that Student's t exceeds with the chance `tail`."""
    # Older versions of SciPy lose digits at infinite degrees of freedom.
    return -np.where(np.isinf(degrees), ndtri(tail), stdtrit(np.minimum(degrees, 1e9), tail))[()]


def upper_tail(statistic: Any, degrees: Any = np.inf) -> Any:
    """Return the chance that Student's t exceeds `statistic`."""
    finite = stdtr(np.minimum(degrees, 1e9), -statistic)
    return np.where(np.isinf(degrees), ndtr(-statistic), finite)[()]


def pooled_degrees(shares: FloatArray, degrees: FloatArray, independent: bool) -> FloatArray:
    """Return the degrees of freedom of sums, given each part's variance along the last axis.

    Independent parts add theirs up, as in Satterthwaite (1946). Parts on the same units do not.
    """
    shares = np.nan_to_num(shares)
    shares = shares / np.maximum(shares.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
    with np.errstate(divide="ignore"):
        return 1 / (shares ** (1 + independent) / degrees).sum(axis=-1)


@dataclass(frozen=True)
class Widening:
    """What the sandwich misses in one variable's jump, in units of that jump's standard error."""

    scale: float = 1.0  # for noise that neighbours share
    degrees: float = np.inf  # of that scale
    doubt: tuple[float, ...] = (0.0,) * DOUBTS  # the bias that few running values may leave


@dataclass(frozen=True)
class Allowance:
    """The widening of a fit's errors. Each estimate takes it in proportion."""

    outcome: Widening = Widening()  # for the noise that the treatment's does not explain
    treatment: Widening = Widening()

    @property
    def of_the_treatment(self) -> Allowance:
        """The allowance for estimates whose outcome is the treatment."""
        return Allowance(self.treatment)


NO_ALLOWANCE = Allowance()


@dataclass(frozen=True, eq=False)
class Inference:
    """Estimates with all that their tests need, and no rows. NaN marks what is unknown."""

    values: FloatArray
    centre: FloatArray  # the ratio of the two jumps, at which the test's statistic is zero
    bottom: FloatArray  # the first stages
    degrees: FloatArray
    variances: FloatArray  # of the three errors with one another: 3 by 3 by terms
    doubt: FloatArray  # the possible bias of the three errors: 3 by terms by DOUBTS
    joint: FloatArray | None  # the same as `variances`, by terms by terms, if that is known
    seed: int = 0
    #: False for a published procedure, whose interval is the estimate ± so many standard errors.
    inverted: bool = True
    draws: int = DRAWS

    @classmethod
    def of(cls, estimates: Linear, seed: int = 0) -> Inference:
        """`infer`, for estimates that have no first stage and need no allowance."""
        return infer(Effect(estimates), seed=seed)

    @classmethod
    def separate(cls, values: Any, std_err: Any, degrees: Any = np.inf) -> Inference:
        """Return estimates of which only the standard errors are known."""
        known = Marginals.of(np.asarray(values, float), np.square(np.asarray(std_err, float)))
        return infer(Effect(replace(known, degrees=degrees)))

    @classmethod
    def stack(cls, parts: Sequence[Inference | None]) -> Inference:
        """Join estimates whose covariances with each other are not needed. None is a blank."""
        blank = cls.separate([np.nan], [np.nan])
        found = [part or blank for part in parts]
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in found], axis=axis)
            for name, axis in _BY_TERM.items()
        }
        return cls(**joined, joint=None, inverted=all(part.inverted for part in found))

    def __getitem__(self, rows: slice | np.ndarray) -> Inference:
        parts = {
            name: getattr(self, name)[(slice(None),) * axis + (rows,)]
            for name, axis in _BY_TERM.items()
        }
        joint = None if self.joint is None else self.joint[:, :, rows][:, :, :, rows]
        return replace(self, joint=joint, **parts)

    # The estimates.

    @property
    def std_err(self) -> FloatArray:
        variance = self.variances[ESTIMATE, ESTIMATE]
        return np.sqrt(np.where(np.isfinite(self.values) & (variance >= 0), variance, np.nan))

    @property
    def z(self) -> FloatArray:
        return self.values / np.where(self.std_err > 0, self.std_err, np.nan)

    @property
    def covariance(self) -> FloatArray:
        known = np.isfinite(self.std_err)
        if self.joint is None:
            return np.where(np.eye(len(known), dtype=bool), self.std_err**2, np.nan)
        return np.where(known & known[:, None], self.joint[ESTIMATE, ESTIMATE], np.nan)

    def without_zero_errors(self) -> Inference:
        """Mark as unknown the errors of what has no value, or a standard error of zero."""
        return replace(self, variances=np.where(self.std_err > 0, self.variances, np.nan))

    def varying(self) -> Inference:
        """Return the estimates that have a positive standard error."""
        std_err = np.nan_to_num(self.std_err)
        return self[std_err > NO_VARIATION * std_err.max(initial=0)]

    def first_stages(self) -> Inference:
        """Return the first stages that the estimates were divided by."""
        errors = np.zeros((3, 3, len(self.values)))
        errors[:FIRST_STAGE, FIRST_STAGE] = self.bottom
        return self._mapped(errors, self.bottom)

    def numerators(self) -> Inference:
        """Return what was divided by them."""
        errors = np.zeros((3, 3, len(self.values)))
        errors[:FIRST_STAGE, RATIO:] = self.bottom, self.bottom * self.centre
        return self._mapped(np.nan_to_num(errors), self.bottom * self.centre)

    def undivided(self) -> Inference:
        """Return the estimates, tested as if their first stages were known."""
        errors = np.zeros((3, 3, len(self.values)))
        errors[:FIRST_STAGE, ESTIMATE] = 1
        return self._mapped(errors, self.values)

    def _mapped(self, errors: FloatArray, values: FloatArray) -> Inference:
        variances, doubt, joint = _through(errors, self.variances, self.doubt, self.joint)
        changes = {"variances": variances, "doubt": doubt, "joint": joint}
        return replace(self, values=values, centre=values, bottom=np.ones(len(values)), **changes)  # type: ignore[arg-type]

    def plus(self, covariance: FloatArray) -> Inference:
        """Return the estimates with further noise, which is independent of theirs."""
        added = np.multiply.outer(np.outer([1, 1, 0], [1, 1, 0]), np.nan_to_num(covariance))
        joint = None if self.joint is None else self.joint + added
        return replace(self, variances=self.variances + added.diagonal(0, 2, 3), joint=joint)

    def ratio(self, plain_top: float, plain_bottom: float) -> Inference:
        """`divide` the first of two estimates by the second, given their conventional values."""
        roots, axes = np.linalg.eigh(self.covariance)
        jumps = Linear(self.values, axes * np.sqrt(roots.clip(0)), degrees=self.degrees[0])
        effect = divide(jumps[:1], jumps[1:], (np.array([plain_top]), np.array([plain_bottom])))
        found, (top, bottom) = (
            infer(effect, seed=self.seed, inverted=self.inverted),
            self.doubt[RATIO],
        )
        net = top - found.centre * bottom
        return replace(found, doubt=np.array([[net], [net], [bottom]]) / self.values[1])

    def unexplained(self) -> FloatArray:
        """Return what its first stage leaves of each ratio's error, as multiples of the three.

        Unlike the whole error's variance, that of this part does not move with the estimate.
        """
        shared, relative = np.nan_to_num(self.variances[RATIO:, FIRST_STAGE])
        slope = shared / np.where(relative > 0, relative, np.inf)
        return np.array([np.zeros(len(slope)), np.ones(len(slope)), -slope])

    def combined(self, matrix: FloatArray, cautious: bool = True) -> Inference:
        """Return linear combinations of the estimates, whose covariances must be known.

        An error in a combination is shared out among its ratios as their `unexplained` variance is.
        That gives it a blend of their first stages, in which the weakest counts for most. If
        `cautious`, the blend is `no_stronger` than they are.
        """
        assert self.joint is not None
        rest = self.unexplained()
        pulls = matrix * (matrix @ np.einsum("ak,abkl,bl->kl", rest, self.joint, rest))
        total = pulls.sum(axis=1, keepdims=True)
        maps = np.array([matrix, matrix, pulls / np.where(total > 0, total, np.inf)])
        joint = maps[:, None] @ self.joint @ maps.swapaxes(1, 2)
        parts = matrix**2 * self.variances[RATIO, RATIO]
        found = replace(
            self,
            values=matrix @ self.values,
            centre=matrix @ self.centre,
            bottom=np.ones(len(matrix)),
            degrees=pooled_degrees(parts, self.degrees, independent=False),
            variances=joint.diagonal(0, 2, 3),
            doubt=maps @ self.doubt,
            joint=joint,
        )
        if not cautious:
            return found
        return found.no_stronger(maps[FIRST_STAGE] @ np.nan_to_num(1 / self.strength))

    def no_stronger(self, weakness: FloatArray) -> Inference:
        """Return sums of ratios, whose blended first stages have a |z| of at most 1 / `weakness`.

        Weak first stages do not make up for each other: if none is significant, no sum is bounded.
        """
        added, own = np.zeros_like(self.variances), (FIRST_STAGE, FIRST_STAGE)
        added[own] = np.fmax(weakness**2 - self.variances[own], 0)
        joint = (
            None if self.joint is None else self.joint + added[..., None] * np.eye(len(weakness))
        )
        return replace(self, variances=self.variances + added, joint=joint)

    # The test.

    def _tested(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return θ*, and V, C and R: the test of θ* + δ has the variance V − 2δC + δ²R.

        A possible bias counts as one more error, which covers as well as a bound on it does
        (Armstrong and Kolesár, 2020).
        """
        if not self.inverted:
            variance = self.std_err**2
            return self.values, variance, 0 * variance, 0 * variance
        moments = self.variances + np.einsum("akd,bkd->abk", self.doubt, self.doubt)
        (variance, shared), (_, relative) = moments[RATIO:, RATIO:]
        return self.centre, np.maximum(variance, 0), shared, relative

    @property
    def strength(self) -> FloatArray:
        """Each first stage's |z|; infinite if it has no sampling error."""
        with np.errstate(divide="ignore"):
            return 1 / np.sqrt(np.abs(self.variances[FIRST_STAGE, FIRST_STAGE]))

    def statistics(self, at: Any = 0.0) -> FloatArray:
        """Return the t statistics of the hypotheses that the true values are `at`."""
        centre, variance, shared, relative = self._tested()
        gap = at - centre
        # If Y − θT has no noise at all, rounding must not hide that its jump is certain.
        least = np.finfo(float).eps * variance
        variance = np.maximum(variance + gap * (gap * relative - 2 * shared), least)
        return -gap / np.sqrt(np.where(variance > 0, variance, np.nan))

    @property
    def pvalues(self) -> FloatArray:
        return 2 * upper_tail(np.abs(self.statistics()), self.degrees)

    @property
    def scores(self) -> FloatArray:
        """The normal statistics with the same p-values, which a joint test can compare."""
        statistics = self.statistics()
        tail = upper_tail(np.abs(statistics), self.degrees)
        # Past the least double, the statistic itself keeps the order.
        return np.where(tail > 1e-300, np.sign(statistics) * critical_value(tail), statistics)

    def sets(self, alpha: float = 0.05) -> tuple[FloatArray, FloatArray, np.ndarray]:
        """Return the limits and the `Shape` of the values that the test does not reject."""
        check_alpha(alpha)
        centre, variance, shared, relative = self._tested()
        squared = critical_value(alpha / 2, self.degrees) ** 2
        a, b = 1 - squared * relative, squared * shared  # aδ² + 2bδ ≤ squared · variance
        discriminant = b * b + a * squared * variance
        with np.errstate(divide="ignore", invalid="ignore"):
            far = -b - np.copysign(np.sqrt(discriminant), b)  # so that no digits cancel
            ends = np.sort([far / a, np.where(far == 0, 0, -squared * variance / far)], axis=0)
        shapes = np.where(a > 0, "interval", np.where(discriminant > 0, "outside", "all"))
        lower, upper = np.where((a <= 0) & (shapes == "all"), [[-np.inf], [np.inf]], centre + ends)
        return lower, upper, shapes

    def intervals(self, alpha: float = 0.05) -> tuple[FloatArray, FloatArray]:
        """Return the least intervals that hold the `sets`."""
        lower, upper, shapes = self.sets(alpha)
        outside = shapes == "outside"
        return np.where(outside, -np.inf, lower), np.where(outside, np.inf, upper)

    def _shift(self, effects: Any) -> Any:
        """Return the first term's t statistic, if these effects are true and its noise stays."""
        _, variance, shared, relative = (each[0] for each in self._tested())
        return np.abs(effects) / np.sqrt(variance + effects * (effects * relative + 2 * shared))

    def _power_at(self, shift: Any, alpha: float) -> Any:
        # Johnson and Welch's (1940) form of the noncentral t, held to the test's own size.
        critical, degrees = critical_value(alpha / 2, self.degrees[0]), self.degrees[0]
        bound = critical_value(alpha / 2)
        scale = np.sqrt(1 + critical**2 / (2 * degrees))
        return ndtr(shift / scale - bound) + ndtr(-shift / scale - bound)

    def power(self, effects: Any, alpha: float) -> Any:
        """Return the chance that the first term's test detects these true effects."""
        return self._power_at(self._shift(effects), alpha)

    def _needed_shift(self, power: float, alpha: float) -> float:
        shift = critical_value(alpha / 2) + critical_value(1 - power)
        for _ in range(50):  # the far tail adds a little power, which a few steps take off
            far = ndtr(-shift - critical_value(alpha / 2))
            shift, last = critical_value(alpha / 2) + critical_value(1 - power + far), shift
            if abs(shift - last) < 1e-13:
                break
        critical = critical_value(alpha / 2, self.degrees[0])
        return float(shift * np.sqrt(1 + critical**2 / (2 * self.degrees[0])))

    def shortfall(self, effects: Any, power: float, alpha: float) -> Any:
        """Return the factor by which the errors must shrink to have this power against effects."""
        with np.errstate(divide="ignore"):
            return self._needed_shift(power, alpha) / self._shift(effects)

    def detectable(self, power: float, alpha: float) -> float:
        """Return the least positive effect from which on the first term's test has this power."""
        _, variance, shared, relative = (each[0] for each in self._tested())
        squared = self._needed_shift(power, alpha) ** 2
        a, b = 1 - squared * relative, squared * shared  # aδ² − 2bδ = squared · variance
        if a <= 0:  # the first stage is itself detected less often
            return np.inf
        return float((b + np.sqrt(b * b + a * squared * variance)) / a)

    # Several estimates at once. All of them must vary, and their covariances be known.

    def correlation(self) -> FloatArray:
        assert self.joint is not None
        error = RATIO if self.inverted else ESTIMATE
        covariance = self.joint[error, error] + self.doubt[error] @ self.doubt[error].T
        spreads = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
        return covariance / spreads / spreads[:, None]

    def simulated_z(self) -> FloatArray:
        """Draw the `scores` of zero effects: draws by estimates.

        This equals a Gaussian multiplier bootstrap, at a cost that is free of the sample's size.
        """
        variances, axes = np.linalg.eigh(self.correlation())
        # The symmetric root is unique, so rounding cannot flip an axis and change the draws.
        root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        # Stored by estimate, which makes the maximum of each draw several times quicker to find.
        return (root.T @ normal_draws(self.seed, (self.draws, len(root))).T).T

    def band(self, alpha: float = 0.05) -> tuple[FloatArray, FloatArray]:
        """Return limits that hold every true value at once, with probability 1 − alpha."""
        check_alpha(alpha)
        varying = self.varying()
        if len(varying.values) <= 1:
            return self.intervals(alpha)
        if self.joint is None:
            return np.nan * self.values, np.nan * self.values
        largest = np.quantile(np.abs(varying.simulated_z()).max(axis=1), 1 - alpha)
        return self.intervals(min(alpha, float(2 * upper_tail(largest))))

    def frame(self, index: object = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their errors, p-values and intervals."""
        columns = [self.values, self.std_err, self.z, self.pvalues, *self.intervals(alpha)]
        names = ["estimate", "std_err", "z", "pvalue", "ci_lower", "ci_upper"]
        return pd.DataFrame(np.column_stack(columns), index, names)

    def curve(self, index: object, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their pointwise intervals and their uniform band."""
        lower, upper = self.band(alpha)
        frame = self.frame(index, alpha).drop(columns=["z", "pvalue"])
        return frame.assign(band_lower=lower, band_upper=upper)


#: The fields of `Inference` that have an entry for each term, and the axis of those entries.
_BY_TERM = {"values": 0, "centre": 0, "bottom": 0, "degrees": 0, "variances": 2, "doubt": 1}


def _through(
    errors: FloatArray, variances: FloatArray, doubt: FloatArray, joint: FloatArray | None
) -> tuple[FloatArray, FloatArray, FloatArray | None]:
    """Return the moments of new errors. `errors` has, for each term, their multiples of the old."""
    if joint is not None:
        joint = np.einsum("ajkl,bjl->abkl", np.einsum("aik,ijkl->ajkl", errors, joint), errors)
    variances = np.einsum("aik,ijk,bjk->abk", errors, variances, errors)
    return variances, np.einsum("aik,ikd->akd", errors, doubt), joint


def _moments(effect: Effect, jointly: bool) -> tuple[FloatArray, FloatArray | None]:
    """Return the variances of each estimate with its first stage, and those across estimates."""
    own, bottom, size = effect.estimates, effect.bottom, len(effect.values)
    if jointly and not isinstance(own, Marginals):
        if bottom is None:
            joint = np.zeros((2, 2, size, size))
            joint[0, 0] = own.covariance()
        else:
            places = np.array([np.arange(size), size + np.arange(size) % len(bottom.values)])
            covariance = own.dependence.covariance(own.influence, bottom.influence)
            joint = covariance[places[:, None, :, None], places[None, :, None, :]]
        return joint.diagonal(0, 2, 3), joint
    variances = np.zeros((2, 2, size))
    variances[0, 0] = own.std_err() ** 2
    if bottom is not None:
        below = np.broadcast_to(bottom.influence, own.influence.shape)
        variances[0, 1] = variances[1, 0] = own.dependence.paired(own.influence, below)
        variances[1, 1] = bottom.std_err() ** 2
    return variances, None


def three_errors(effect: Effect) -> FloatArray:
    """Return the three errors' multiples of the estimate's and first stage's: 3 by 2 by terms."""
    (centre, ratio, divisor), bottom = effect.around(), effect.first_stages
    errors = np.zeros((3, 2, len(bottom)))
    known = np.isfinite(centre) & (bottom != 0)
    errors[ESTIMATE, 0] = 1
    found = [divisor, ratio - centre, np.ones(len(bottom))] / np.where(known, bottom, 1)
    errors[RATIO, 0], errors[RATIO, 1], errors[FIRST_STAGE, 1] = np.where(known, found, 0)
    return errors


def influence_of(effect: Effect, inference: Inference, units: Any) -> FloatArray:
    """Return the three errors' influence on some units: 3 by terms by units.

    It is stretched to the errors of `inference`, which may be widened, or a bootstrap's.
    """
    errors, own = three_errors(effect), effect.estimates.influence[:, units]
    variances = np.einsum("aik,ijk,ajk->ak", errors, _moments(effect, False)[0], errors)
    ratios = inference.variances.diagonal().T / np.where(variances > 0, variances, np.nan)
    errors *= np.sqrt(np.nan_to_num(ratios).clip(0))[:, None]
    influence = errors[:, 0, :, None] * own
    if effect.bottom is not None:
        influence += errors[:, 1, :, None] * effect.bottom.influence[:, units]
    return influence


def _allowing(
    allowance: Allowance, variances: FloatArray, effect: Effect
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return what widens each estimate's error and its first stage's, their doubt, and its degrees.

    An estimate's error has a part that follows its first stage's, and that part takes the
    treatment's allowance. The rest takes the outcome's.
    """
    outcome, treatment = allowance.outcome, allowance.treatment
    (own, shared), (_, below) = np.nan_to_num(variances)
    slope = shared / np.where(below > 0, below, np.inf)
    widening = np.zeros_like(variances)
    widening[0, 0], widening[1, 1] = outcome.scale, treatment.scale
    widening[0, 1] = slope * (treatment.scale - outcome.scale)

    rest = np.sqrt(np.maximum(own - slope * shared, 0)) * np.sign(effect.first_stages)
    of_bottom = np.outer(np.sqrt(below), treatment.doubt)
    doubt = np.array([np.outer(rest, outcome.doubt) + slope[:, None] * of_bottom, of_bottom])

    with np.errstate(divide="ignore", invalid="ignore"):
        # The treatment's share of the variance at an end of the interval, two errors out.
        share = np.nan_to_num(slope * shared / own + 4 * below / effect.first_stages**2).clip(0, 1)
        added = np.maximum(1 / outcome.degrees, share / treatment.degrees)
        return widening, np.nan_to_num(doubt), 1 / (1 / effect.estimates.degrees + added)


def infer(
    effect: Effect,
    allowance: Allowance = NO_ALLOWANCE,
    *,
    seed: int = 0,
    inverted: bool = True,
    jointly: bool = True,
) -> Inference:
    """Add up the influence of some estimates. Unless `jointly`, their covariances are skipped."""
    variances, joint = _moments(effect, jointly)
    errors, degrees = three_errors(effect), effect.estimates.degrees.copy()
    doubt = np.zeros((2, len(degrees), DOUBTS))
    if allowance != NO_ALLOWANCE:
        widening, doubt, degrees = _allowing(allowance, variances, effect)
        variances, _, joint = _through(widening, variances, doubt, joint)
    values, centre = effect.values.copy(), effect.around()[0]
    if inverted:
        # Where the treatment bends sharply, a linear correction of the ratio falls short. If that
        # leaves it over a standard error from the centre of its own test, the centre replaces it.
        astray = ((values - centre) / np.where(errors[RATIO, 0], errors[RATIO, 0], 1)) ** 2
        astray = astray > np.maximum(variances[0, 0], (ROUNDING * values) ** 2)
        values[astray], errors[ESTIMATE][:, astray] = centre[astray], errors[RATIO][:, astray]
    moments = _through(errors, variances, doubt, joint)
    return Inference(values, centre, effect.first_stages, degrees, *moments, seed, inverted)

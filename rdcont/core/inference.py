"""Pointwise and joint inference from estimates that are about normal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit

from rdcont.arrays import FloatArray
from rdcont.core.honest import Shape
from rdcont.core.linear import Estimates
from rdcont.errors import OptionError

#: Simulated maxima behind a band or a joint p-value. A p-value near .05 is good to about ±.003.
DRAWS = 20_000
#: A standard error this small beside the largest is zero to rounding.
NO_VARIATION = 1e-10
#: Every band and joint test of a fit has the same draws, so they are kept: up to about 50 MB.
LARGEST_KEPT = 800_000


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


def tail_share(simulated: FloatArray, observed: float) -> float:
    """Return a simulated p-value. Counting the observed value as a draw keeps it above zero."""
    return (1 + int(np.count_nonzero(simulated >= observed))) / (1 + len(simulated))


def pointwise(
    values: FloatArray, std_err: FloatArray, alpha: float = 0.05, index: object = None
) -> pd.DataFrame:
    """Return estimates with their z statistics, p-values and intervals."""
    check_alpha(alpha)
    z = values / np.where(std_err > 0, std_err, np.nan)
    margin = -ndtri(alpha / 2) * std_err
    columns = [values, std_err, z, 2 * ndtr(-np.abs(z)), values - margin, values + margin]
    return pd.DataFrame(
        np.column_stack(columns),
        index=index,
        columns=["estimate", "std_err", "z", "pvalue", "ci_lower", "ci_upper"],
    )


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Estimates and their covariance. NaN marks what is unknown, in either."""

    values: FloatArray
    covariance: FloatArray
    seed: int
    #: The standard errors are estimates too. A maximum seeks out the one that came out too small,
    #: so bands and joint tests widen their tails to Student's t with these degrees of freedom.
    degrees: float = np.inf
    draws: int = DRAWS

    @classmethod
    def of(cls, estimates: Estimates, seed: int) -> Gaussian:
        degrees = estimates.degrees_of_freedom()
        return cls(estimates.values.copy(), estimates.covariance(), seed, degrees)

    def __post_init__(self) -> None:
        self.values.flags.writeable = self.covariance.flags.writeable = False

    def __getitem__(self, rows: slice | np.ndarray) -> Gaussian:
        return replace(self, values=self.values[rows], covariance=self.covariance[rows][:, rows])

    @property
    def std_err(self) -> FloatArray:
        variance = self.covariance.diagonal()
        return np.sqrt(np.where(np.isfinite(self.values) & (variance >= 0), variance, np.nan))

    @property
    def z(self) -> FloatArray:
        return self.values / np.where(self.std_err > 0, self.std_err, np.nan)

    def without_zero_errors(self) -> Gaussian:
        """Mark as unknown the covariances of what has no value, or a standard error of zero."""
        unknown = ~(self.std_err > 0)
        if not unknown.any():
            return self
        return replace(
            self, covariance=np.where(unknown | unknown[:, None], np.nan, self.covariance)
        )

    def varying(self) -> Gaussian:
        """Return the estimates that have a positive standard error."""
        std_err = np.nan_to_num(self.std_err)
        return self[std_err > NO_VARIATION * std_err.max(initial=0)]

    @property
    def is_joint(self) -> bool:
        """Whether the covariances between the estimates are known."""
        return bool(np.isfinite(self.varying().covariance).all())

    def centred(self) -> Gaussian:
        """Return each estimate less the mean of them all."""
        centring = np.eye(len(self.values)) - 1 / len(self.values)
        covariance = centring @ self.covariance @ centring
        return replace(self, values=centring @ self.values, covariance=covariance)

    def simulated_z(self) -> FloatArray:
        """Draw the z statistics of zero effects: draws by estimates, all of which must vary.

        This equals a Gaussian multiplier bootstrap, at a cost that is free of the sample's size.
        """
        correlation = self.covariance / np.outer(self.std_err, self.std_err)
        variances, axes = np.linalg.eigh(correlation)
        # The symmetric root is unique, so rounding cannot flip an axis and change the draws.
        root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        # Stored by estimate, which makes the maximum of each draw several times quicker to find.
        return (root.T @ normal_draws(self.seed, (self.draws, len(root))).T).T

    def band(self, alpha: float = 0.05) -> tuple[FloatArray, FloatArray]:
        """Return limits that hold every true value at once, with probability 1 − alpha."""
        check_alpha(alpha)
        varying, critical = self.varying(), -ndtri(alpha / 2)
        if not self.is_joint:
            critical = np.nan
        elif len(varying.values) > 1:
            maxima = np.abs(varying.simulated_z()).max(axis=1)
            critical = -stdtrit(self.degrees, ndtr(-max(critical, np.quantile(maxima, 1 - alpha))))
        return self.values - critical * self.std_err, self.values + critical * self.std_err

    def frame(self, index: object = None, alpha: float = 0.05) -> pd.DataFrame:
        return pointwise(self.values, self.std_err, alpha, index)

    def curve(self, index: object, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their pointwise intervals and their uniform band."""
        lower, upper = self.band(alpha)
        frame = self.frame(index, alpha).drop(columns=["z", "pvalue"])
        return frame.assign(band_lower=lower, band_upper=upper)


#: Keeping the ranks that moved most is like keeping the best of several independent tries. For a
#: fine grid, seven tries give the uniform band's critical value of about 2.7.
MOST_TRIES = 7
#: Past this |z| the same ranks would nearly always be kept, and the extra tries fade as |z|^−FADE.
#: Both were set by simulation, on first stages from none to strong.
LUCKY_Z = 2.5
FADE = 6


class Ratios:
    """Numerators and denominators, with the variances and the covariance of each pair."""

    def __init__(self, fractions: Gaussian) -> None:
        count, variances = len(fractions.values) // 2, fractions.covariance.diagonal()
        self.top, self.bottom = fractions.values[:count], fractions.values[count:]
        self.above, self.below = variances[:count], variances[count:]
        self.between = fractions.covariance.diagonal(count)

    @property
    def strength(self) -> FloatArray:
        """Each denominator's |z|; infinite if it has no sampling error."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.abs(self.bottom) / np.sqrt(self.below)

    def endogeneity(self, effects: FloatArray) -> FloatArray:
        """Return the absolute correlation of each denominator with the jump in Y − θT."""
        shared = self.between - effects * self.below
        net = self.above - effects * (self.between + shared)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.minimum(np.fmax(np.abs(shared) / np.sqrt(net * self.below), 0), 1)

    def sets(
        self, index: list[str], estimates: FloatArray, alpha: float, candidates: int
    ) -> pd.DataFrame:
        """Return each ratio's set. `candidates` is how many jumps the trimming chose from."""
        check_alpha(alpha)
        luck = (LUCKY_Z / np.fmax(self.strength, LUCKY_Z)) ** FADE
        tries = 1 + (np.clip(candidates, 1, MOST_TRIES) - 1) * luck
        squared = ndtri(-np.expm1(np.log1p(-alpha) / tries) / 2) ** 2
        quadratics = (
            self.bottom**2 - squared * self.below,
            self.top * self.bottom - squared * self.between,
            self.top**2 - squared * self.above,
        )
        found = map(_stretched, map(_solve, *quadratics), estimates)
        frame = pd.DataFrame(found, index, ["lower", "upper", "shape"])
        with np.errstate(divide="ignore", invalid="ignore"):
            single = 2 * ndtr(-np.abs(self.top) / np.sqrt(self.above))
            return frame.assign(pvalue=-np.expm1(tries * np.log1p(-single)))


def _stretched(found: tuple[float, float, Shape], estimate: float) -> tuple[float, float, Shape]:
    """Stretch a set to the reported estimate, whose bias correction is only linear."""
    low, high, shape = found
    if shape == "interval":
        return float(np.fmin(low, estimate)), float(np.fmax(high, estimate)), shape
    if shape == "outside" and low < estimate < high:
        nearer_low = estimate - low < high - estimate
        return (estimate, high, shape) if nearer_low else (low, estimate, shape)
    return found


def _solve(a: float, b: float, c: float) -> tuple[float, float, Shape]:
    """Return the θ for which aθ² − 2bθ + c ≤ 0. Where nothing is known, that is every θ."""
    discriminant = b * b - a * c
    if np.isnan(discriminant) or (a <= 0 and discriminant <= 0):
        return -np.inf, np.inf, "all"
    far = b + np.copysign(np.sqrt(max(discriminant, 0)), b)  # so that no digits cancel
    low, high = sorted((far / a if a else -np.copysign(np.inf, far), c / far if far else 0.0))
    return low, high, "interval" if a > 0 else "outside"

"""An estimate as a linear function of the rows, divided last."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle
from typing import Any

import numpy as np

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.dependence import INDEPENDENT, Dependence, merged
from rdcont.core.products import combine, dot

#: A sum this small beside the size of its terms is zero.
ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Linear:
    """Values with their influence ψ: each value less its truth is about the sum of its row of ψ.

    The columns of ψ are units: rows of data, or clusters of them. Their `dependence` says how they
    add up. A value that could not be estimated is NaN, and its influence is zero.
    """

    values: FloatArray
    influence: FloatArray  # values by units
    dependence: Dependence = INDEPENDENT
    #: The degrees of freedom of each standard error. One number serves them all.
    degrees: Any = np.inf

    def __post_init__(self) -> None:
        if np.shape(self.degrees) != self.values.shape:
            vars(self)["degrees"] = np.full(self.values.shape, self.degrees, dtype=float)

    @classmethod
    def blank(cls, size: int, units: int, dependence: Dependence = INDEPENDENT) -> Linear:
        return cls(np.full(size, np.nan), np.zeros((size, units)), dependence)

    @classmethod
    def stack(cls, parts: list[Linear]) -> Linear:
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.influence for part in parts]),
            parts[0].dependence,
            np.concatenate([part.degrees for part in parts]),
        )

    def __getitem__(self, rows: slice | np.ndarray) -> Linear:
        return Linear(self.values[rows], self.influence[rows], self.dependence, self.degrees[rows])

    def __setitem__(self, rows: slice | np.ndarray, other: Linear) -> None:
        self.values[rows], self.influence[rows] = other.values, other.influence
        self.degrees[rows] = other.degrees

    def __sub__(self, other: Linear) -> Linear:
        degrees = np.minimum(self.degrees, other.degrees)
        influence = self.influence - other.influence
        return Linear(self.values - other.values, influence, self.dependence, degrees)

    def covariance(self) -> FloatArray:
        return self.dependence.covariance(self.influence)

    def std_err(self) -> FloatArray:
        return np.sqrt(self.dependence.variances(self.influence))

    def thinned(self) -> Linear:
        """Return the estimates with no more degrees of freedom than their own influence shows.

        A quantile or a rank rests on a part of the window's units, which the fit's weights do not
        tell. Errors that are taken as known stay so.
        """
        if np.isinf(self.degrees).all():
            return self
        shown = self.dependence.degrees_of_freedom(self.influence)
        return replace(self, degrees=np.fmin(self.degrees, shown))


@dataclass(frozen=True, eq=False)
class Marginals(Linear):
    """Values whose variances come from a formula, and whose covariances are unknown."""

    variances: FloatArray = field(kw_only=True)

    @classmethod
    def of(cls, values: FloatArray, variances: FloatArray) -> Marginals:
        return cls(values, np.empty((len(values), 0)), variances=variances)

    def __getitem__(self, rows: slice | np.ndarray) -> Marginals:
        return Marginals.of(self.values[rows], self.variances[rows])

    def __setitem__(self, rows: slice | np.ndarray, other: Linear) -> None:
        self.values[rows], self.variances[rows] = other.values, other.std_err() ** 2

    def std_err(self) -> FloatArray:
        usable = np.isfinite(self.variances) & (self.variances >= 0)
        return np.sqrt(np.where(usable, self.variances, np.nan))


def align(parts: list[tuple[Linear, IntArray]]) -> Linear:
    """Stack estimates from different windows of one sample, given the labels of their units."""
    present = np.bincount(np.concatenate([labels for _, labels in parts])) > 0
    columns = np.cumsum(present) - 1
    values = np.concatenate([estimates.values for estimates, _ in parts])
    influence, end = np.zeros((len(values), np.count_nonzero(present))), 0
    for estimates, labels in parts:
        start, end = end, end + len(estimates.values)
        if isinstance(estimates, Marginals):
            influence[start:end] = np.nan
        else:
            influence[start:end, columns[labels]] = estimates.influence
    dependences = [(estimates.dependence, columns[labels]) for estimates, labels in parts]
    degrees = np.concatenate([estimates.degrees for estimates, _ in parts])
    return Linear(values, influence, merged(dependences, influence.shape[1]), degrees)


@dataclass(frozen=True, eq=False)
class Effect:
    """Estimates, and the first stage that they were divided by, if there is one.

    The first stage has a row for each estimate, or one for them all. `divide` makes the ratios of
    two jumps. Any other estimate whose noise grows as a first stage shrinks, such as a quantile of
    the compliers, is given as it is, and is then tested as if it were such a ratio.
    """

    estimates: Linear
    bottom: Linear | None = None
    #: By estimate: the ratio of its two jumps, and then the ratio and the first stage around which
    #: it was made linear. They are NaN for an estimate that `divide` did not make.
    pivots: Any = None

    def __post_init__(self) -> None:
        if self.pivots is None:
            vars(self)["pivots"] = np.full((3, len(self.estimates.values)), np.nan)

    @classmethod
    def blank(cls, size: int, like: Effect) -> Effect:
        """Return room for so many effects, each with a first stage of its own if `like` has any."""
        shape = size, like.estimates.influence.shape[1], like.estimates.dependence
        return cls(Linear.blank(*shape), like.bottom and Linear.blank(*shape))

    def _bottom_rows(self, rows: slice | np.ndarray) -> slice | np.ndarray:
        return slice(None) if self.bottom is None or len(self.bottom.values) == 1 else rows

    def __getitem__(self, rows: slice | np.ndarray) -> Effect:
        bottom = self.bottom and self.bottom[self._bottom_rows(rows)]
        return Effect(self.estimates[rows], bottom, self.pivots[:, rows])

    def __setitem__(self, rows: slice | np.ndarray, other: Effect) -> None:
        self.estimates[rows], self.pivots[:, rows] = other.estimates, other.pivots
        if self.bottom is not None and other.bottom is not None:
            self.bottom[self._bottom_rows(rows)] = other.bottom

    @property
    def values(self) -> FloatArray:
        return self.estimates.values

    @property
    def first_stages(self) -> FloatArray:
        """Each estimate's first stage, which is 1 if it has none."""
        return np.ones(len(self.values)) * (1 if self.bottom is None else self.bottom.values)

    def around(self) -> FloatArray:
        """Return `pivots`, in which any other estimate is its own."""
        return np.where(
            np.isnan(self.pivots), [self.values, self.values, self.first_stages], self.pivots
        )

    def jumps(self) -> FloatArray:
        """Return the numerators and then the first stage: what a refit has to estimate."""
        bottom = np.empty(0) if self.bottom is None else self.bottom.values
        return np.append(self.around()[0] * self.first_stages, bottom)

    def with_errors(self, errors: Linear) -> Effect:
        """Return the same estimates, whose `jumps` have this influence."""
        size = len(self.values)
        influence, bottom = errors.influence[:size], self.bottom
        if bottom is not None:
            bottom = replace(errors[size:], values=bottom.values)
            influence = _linearised(influence.copy(), bottom.influence, *self.around()[1:])
        degrees = np.fmin(self.estimates.degrees, errors.degrees[:size])
        return Effect(Linear(self.values, influence, degrees=degrees), bottom, self.pivots)

    def condensed(self) -> Effect:
        """Return the same effects on two made-up units, for a large table that is not reported.

        Each keeps its variance, and its covariance with its own first stage. Covariances across
        the estimates no longer mean anything.
        """
        own, bottom = self.estimates, self.bottom
        above, below = np.zeros((2, len(self.values), 2))
        if bottom is not None:
            below[:, 0] = spread = bottom.std_err()
            shared = own.dependence.paired(own.influence, bottom.influence)
            above[:, 0] = shared / np.where(spread > 0, spread, np.inf)
            bottom = Linear(bottom.values, below, degrees=bottom.degrees)
        above[:, 1] = np.sqrt(np.maximum(own.std_err() ** 2 - above[:, 0] ** 2, 0))
        return Effect(Linear(own.values, above, degrees=own.degrees), bottom, self.pivots)

    def average(self, shares: FloatArray) -> Effect:
        """Return a weighted mean of the estimates, whose first stage is a blend of theirs."""
        used = np.flatnonzero(shares)
        parts, shares = self[used], shares[used]
        own = parts.estimates
        influence = combine(shares[None], own.influence)
        mean = Linear(shares[None] @ own.values, influence, own.dependence, own.degrees.min())
        if parts.bottom is None or len(parts.bottom.values) == 1:
            return Effect(mean, parts.bottom)
        # An error in the mean is shared out among the ratios as its variance is.
        pulls = shares * dot(own.influence, influence[0])
        blend = pulls / (pulls.sum() or 1) / parts.bottom.values
        size = shares @ np.abs(parts.bottom.values)
        influence = combine(size * blend[None], parts.bottom.influence)
        return Effect(mean, replace(mean, values=np.array([size]), influence=influence))


def _linearised(
    top: FloatArray, bottom: FloatArray, ratios: FloatArray, divisors: FloatArray
) -> FloatArray:
    """Turn the influence of numerators, in place, into that of their ratios."""
    known = np.isfinite(ratios)
    ratios, factors = np.where(known, ratios, 0), known / np.where(known, divisors, 1)
    for net, first, ratio, factor in zip(top, cycle(bottom), ratios.tolist(), factors.tolist()):
        whole = dot(net, net)
        net -= ratio * first
        # An outcome that the treatment fixes leaves only rounding error.
        net *= factor * (dot(net, net) > ROUNDING**2 * whole)
    return top


def divide(
    top: Linear, bottom: Linear | None, conventional: tuple[FloatArray, FloatArray] | None = None
) -> Effect:
    """Return the ratios of two jumps; NaN where the first stage is zero. `top` is overwritten.

    If the jumps are corrected for bias, `conventional` has their values before that. The correction
    of the ratio is then linear, as in Calonico, Cattaneo and Titiunik (2014).
    """
    if bottom is None:
        return Effect(top)
    plain, divisors = conventional or (top.values, bottom.values)
    known = np.isfinite(top.values) & (divisors != 0) & (bottom.values != 0)
    divisors = np.where(known, divisors, np.nan)
    ratios, exact = plain / divisors, top.values / np.where(known, bottom.values, np.nan)
    values = ratios + (top.values - ratios * bottom.values) / divisors if conventional else ratios
    influence = _linearised(top.influence, bottom.influence, ratios, divisors)
    estimates = Linear(values, influence, top.dependence, top.degrees)
    return Effect(estimates, bottom, np.array([exact, ratios, divisors]))


def ratios(tops: Sequence[Linear], bottoms: Sequence[Linear] | None) -> tuple[Effect, Effect]:
    """`divide` the conventional jumps, and then the corrected ones."""
    if bottoms is None:
        return Effect(tops[0]), Effect(tops[1])
    conventional = tops[0].values, bottoms[0].values
    return divide(tops[0], bottoms[0]), divide(tops[1], bottoms[1], conventional)

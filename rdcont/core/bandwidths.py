"""Bandwidths, and the bounds that keep any rule's choice usable."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from rdcont import frequencies
from rdcont.arrays import FloatArray, Pair
from rdcont.core.kernels import Kernel
from rdcont.core.quantiles import normal_density
from rdcont.core.rows import Side, Sides
from rdcont.errors import EstimationError
from rdcont.frequencies import Counts, among, marked, median

#: Widens a distance just enough that a row at it has a positive weight.
JUST_BEYOND = 1 + 1e-8
#: A robust scale replaces the standard deviation once that is this many times larger.
TAIL_ALLOWANCE = 1.5
NORMAL_MAD = 0.6745


@dataclass(frozen=True)
class Bandwidths:
    """The bandwidths of a fit, each a (left, right) pair.

    Attributes
    ----------
    main
        h, in the running variable's units.
    bias
        b, for the fit that estimates the bias.
    treatment
        h_T, in the treatment's units; None unless the treatment is continuous.
    selector
        The rule that chose them, or "manual".
    treatment_bias
        b_T, for the fit that estimates the bias; None if it is to h_T as b is to h.
    """

    main: Pair
    bias: Pair
    treatment: Pair | None = None
    selector: str = "manual"
    treatment_bias: Pair | None = None

    @property
    def widest(self) -> Pair:
        """The wider of h and b on each side: the window that the fit reads."""
        return max(self.main[0], self.bias[0]), max(self.main[1], self.bias[1])

    @property
    def level(self) -> Pair:
        """h_T, for code that knows the treatment to be continuous."""
        assert self.treatment is not None
        return self.treatment

    @property
    def level_bias(self) -> Pair:
        """b_T, likewise."""
        left, right = (
            t * (b / h) for t, b, h in zip(self.level, self.bias, self.main, strict=True)
        )
        return self.treatment_bias or (left, right)

    def scaled(self, factor: float) -> Bandwidths:
        """Widen or narrow every bandwidth alike.

        Parameters
        ----------
        factor : float
            What each is multiplied by.

        Returns
        -------
        Bandwidths
            The products, under the same selector's name.
        """
        return Bandwidths(
            times(self.main, factor),
            times(self.bias, factor),
            self.treatment and times(self.treatment, factor),
            self.selector,
            self.treatment_bias and times(self.treatment_bias, factor),
        )


def both(value: float) -> Pair:
    return float(value), float(value)


def as_pair(values: Iterable[float]) -> Pair:
    left, right = values
    return float(left), float(right)


def times(pair: Pair, factor: float) -> Pair:
    return float(pair[0] * factor), float(pair[1] * factor)


def envelope(bandwidths: list[Bandwidths]) -> Pair:
    """Return the window that holds all of these."""
    left, right = map(max, zip(*(each.widest for each in bandwidths), strict=True))
    return float(left), float(right)


def robust_spread(values: FloatArray, counts: Counts = None) -> float:
    """Return the standard deviation, unless a long tail inflates it."""
    spread = frequencies.std(values, counts)
    deviations = np.abs(values - median(values, counts))
    # Counting is quicker than a second median, which only a long tail needs.
    near = marked(deviations < spread * NORMAL_MAD / TAIL_ALLOWANCE, counts)
    if 2 * near < frequencies.size(values, counts):
        return spread
    # Rows on a mass point at the median say nothing of the spread.
    off = deviations > 0
    if not off.any():
        return spread
    return min(spread, TAIL_ALLOWANCE * median(deviations[off], among(counts, off)) / NORMAL_MAD)


def least_bandwidth(sides: Iterable[Side], distinct: int, rows: int) -> float:
    """Return the least bandwidth that holds so many distinct values and rows on each side.

    It also spans twice any gap at the cutoff: a fit is not carried further than its rows stretch.
    """
    return JUST_BEYOND * max(
        max(side.reach(distinct), side.nth(min(rows, side.size) - 1), 2 * side.distance[0])
        for side in sides
    )


def reach_of_clusters(sides: Iterable[Side], count: int) -> float:
    """Return the least bandwidth that holds so many clusters on each side, or all that it has."""
    least = 0.0
    for side in sides:
        for clusters in side.clusterings():
            # The nearest rows mostly hold them, which saves sorting all.
            firsts = np.unique(clusters[: 20 * count], return_index=True)[1]
            if len(firsts) < count:
                firsts = np.unique(clusters, return_index=True)[1]
            least = max(least, JUST_BEYOND * side.distance[np.sort(firsts)[:count][-1]])
    return float(least)


def usable(sides: Iterable[Side], bandwidth: float, distinct: int, rows: int) -> float:
    """Return `bandwidth`, widened if need be so that enough values have a real weight."""
    least = least_bandwidth(sides, distinct, rows)
    # A value at the very edge is inside the window, but its weight is next to nothing.
    return bandwidth if bandwidth > 1.001 * least else least * (1 + 0.5 / distinct)


def require_distinct(sides: Sides, kernel: Kernel, bandwidths: Pair, order: int) -> None:
    """Refuse a bandwidth whose window cannot carry a polynomial of this order."""
    for side, bandwidth in zip(sides, bandwidths, strict=True):
        count = side.count(kernel, bandwidth)
        people = count if side.counts is None else side.counts[:count].sum()
        if people > order + 1 and side.distance[count - 1] > side.reach(order):
            continue
        window = side[:count]
        whole = side.size <= order + 1 or side.distinct() <= order
        raise EstimationError(
            f"On the {side.name} of the cutoff, a bandwidth of {bandwidth:.4g} holds too few rows: "
            f"{people}, with {window.distinct()} distinct running values. A local polynomial "
            f"of order {order} needs {order + 2} rows and {order + 1} distinct values. "
            + ("That side has too few at any bandwidth." if whole else "Give a wider bandwidth.")
        )


def require_fit(
    sides: Sides, kernel: Kernel, bandwidths: Bandwidths, order: int = 1, extra_orders: int = 1
) -> None:
    """Refuse bandwidths that cannot carry a polynomial and its bias correction."""
    require_distinct(sides, kernel, bandwidths.main, order)
    require_distinct(sides, kernel, bandwidths.bias, order + extra_orders)


def quantile_widening(levels: FloatArray, order: int = 1) -> FloatArray:
    """Return the ratio of a quantile's best bandwidth to the mean's (Yu and Jones, 1998)."""
    return (levels * (1 - levels) / normal_density(ndtri(levels)) ** 2) ** (1 / (2 * order + 3))

"""How many bins a picture of the data needs (Calonico, Cattaneo and Titiunik, 2015).

A rule's name is that of rdplot. It starts with "es" for evenly spaced bins or "qs" for quantiles.
With "mv" the bin means mimic the data's variance; without, they minimise the integrated squared
error. With "pr" the noise is measured by polynomial regression, and otherwise by neighbours.
"""

import math

import numpy as np

from rdcont import frequencies
from rdcont.core.jump import SideCurve
from rdcont.core.rows import Side

RULES = ("es", "esmv", "qs", "qsmv", "espr", "esmvpr", "qspr", "qsmvpr")
#: The order of the polynomials that stand in for the mean and the second moment.
PILOT_ORDER = 4
#: The order of tied rows is arbitrary, so once this share of a side's rows repeat a running
#: value, polynomials take the place of neighbours, as in rdplot.
TIED_SHARE = 0.2


def bin_counts(sides: list[Side], rule: str) -> list[int]:
    """Return each side's number of bins. Like the paper's rules, this ignores sampling weights."""
    nobs = sum(side.size for side in sides)
    tied = any(1 - side.distinct() / side.size >= TIED_SHARE for side in sides)
    counts = [_count(side, nobs, rule, tied or rule.endswith("pr")) for side in sides]
    # A side on which nothing varies, such as the treatment of the ineligible, follows the other.
    return [count or max(*counts, 1) for count in counts]


def _count(side: Side, nobs: int, rule: str, by_polynomial: bool) -> int:
    x, y = side.distance, side.outcome
    if side.distinct() <= PILOT_ORDER:
        return side.distinct()
    if np.ptp(y) == 0:
        return 0
    curve = SideCurve(side, PILOT_ORDER, frequencies.summed(np.ones(len(side)), side.counts))
    mean, square = curve.through(y), curve.through(y**2)
    total = frequencies.variance(y, side.counts)
    gaps, middles, even = np.diff(x), (x[1:] + x[:-1]) / 2, rule.startswith("es")
    if by_polynomial:
        at = middles if even else x
        noise = square(at) - mean(at) ** 2
        noise[noise < 0] = total
        noise = noise if even else frequencies.summed(noise, side.counts)
    else:
        # A side sorts tied rows by their outcome, which would hide some of the noise.
        noise = np.diff(y[np.lexsort((side.sign * side.rows, x))]) ** 2 / 2
    variance = gaps @ noise / x[-1] if even else noise.sum() / side.size
    if not variance > 0:
        return side.distinct()
    if "mv" in rule:
        return math.ceil(total / variance * nobs / math.log(nobs) ** 2)
    if even:
        bias = (
            x[-1] ** 2 / (12 * nobs) * frequencies.summed(mean.deriv()(x) ** 2, side.counts).sum()
        )
    else:
        bias = side.size**2 / (24 * nobs) * np.sum((gaps * mean.deriv()(middles)) ** 2)
    return max(math.ceil((2 * bias / variance * nobs) ** (1 / 3)), 1)

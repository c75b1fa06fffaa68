"""Are rows near the cutoff as likely to fall on one side as on the other?

The test is that of Cattaneo, Titiunik and Vazquez-Bare (2017). It needs no smooth density.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import bdtr

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.rows import Side, Sides

#: As in rddensity, the first window holds this many rows on each side, and the rest are its
#: multiples.
FIRST_ROWS = 20
WINDOWS = 10
#: A value within this share of a step of a window's end is at that end.
ROUNDING = 0.01


def _draws(side: Side) -> Side:
    """Return those who were drawn. A cluster's rows at one value were drawn together."""
    if side.clusters is None:
        return side
    repeats = [
        pd.DataFrame({"distance": side.distance, "cluster": way}).duplicated().to_numpy()
        for way in ([side.clusters] if side.ways is None else side.ways)
    ]
    return replace(side, counts=None)[~max(repeats, key=np.count_nonzero)]


def _nearer(side: Side, distances: FloatArray) -> IntArray:
    rows = side.distance.searchsorted(distances)
    return rows if side.counts is None else np.append(0, side.counts.cumsum())[rows]


def _step(draws: list[FloatArray]) -> float:
    """Return the least gap between running values near the cutoff: their lattice's, if any."""
    left, right = (np.unique(each)[:FIRST_ROWS] for each in draws)
    return float(np.diff(np.concatenate([-left[::-1], right])).min())


def binomial_tests(sides: Sides) -> pd.DataFrame:
    """Return the rows on each side of ever wider windows, and the exact two-sided p-values.

    On a lattice, a window must hold as many of its points on each side. So it is a whole number of
    steps long, and the side that has the cutoff's own point goes without its far end.
    """
    drawn = [_draws(side) for side in sides]
    draws = [side.distance for side in drawn]
    step = _step(draws)
    slack = [step * (-ROUNDING if each[0] == 0 else ROUNDING) for each in draws]
    enough = [
        side.nth(min(FIRST_ROWS, side.size) - 1) - room
        for side, room in zip(drawn, slack, strict=True)
    ]
    windows = step * np.ceil(max(enough) / step) * np.arange(1, WINDOWS + 1)
    # A window that runs past one side's last row would find fewer rows there.
    reach = min(each[-1] for each in draws)
    windows = windows[windows <= reach] if windows[0] <= reach else np.array([reach])
    left, right = (_nearer(side, windows + room) for side, room in zip(drawn, slack, strict=True))
    pvalue = np.minimum(2 * bdtr(np.minimum(left, right), left + right, 0.5), 1)
    columns = {"nobs_left": left, "nobs_right": right, "pvalue": pvalue}
    return pd.DataFrame(columns, pd.Index(windows, name="window"))

"""Samples from the simulated designs, and their true effects."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rdcont.datasets.binary_designs import BINARY, BinaryDesign, Roy
from rdcont.datasets.boundary_designs import BOUNDARY, BoundaryDesign
from rdcont.datasets.continuous_designs import CONTINUOUS, MIDPOINTS, ContinuousDesign
from rdcont.datasets.further_designs import FURTHER, FurtherDesign
from rdcont.errors import OptionError, suggestion
from rdcont.terms import BINARY_TERMS, CONTINUOUS_TERMS, default_quantiles

#: The designs whose true effects are those of the default fit of ``y ~ t | r``.
DESIGNS = (*CONTINUOUS, *BINARY)
Design = ContinuousDesign | BinaryDesign | FurtherDesign | BoundaryDesign
_BY_NAME: dict[str, Design] = {**CONTINUOUS, **BINARY, **FURTHER, **BOUNDARY}
#: All the names that `simulate` takes.
ALL_DESIGNS = tuple(_BY_NAME)


def _design(name: str, alpha: float | None) -> Design:
    if name not in ALL_DESIGNS:
        raise OptionError(
            f"There is no design {name!r}.{suggestion(name, ALL_DESIGNS)} "
            f"The designs are {', '.join(ALL_DESIGNS)}."
        )
    if alpha is None:
        return _BY_NAME[name]
    if name != "roy" or not alpha > 0:
        raise OptionError(
            f"alpha={alpha!r} must be positive, and belongs to the design 'roy' alone."
        )
    return Roy(alpha)


def check_size(n: int) -> None:
    if not isinstance(n, Integral) or n < 1:
        raise OptionError(f"n={n!r} must be a positive whole number of rows.")


def simulate(
    design: str, n: int = 5000, seed: int = 0, *, alpha: float | None = None
) -> pd.DataFrame:
    """Simulate a sample with a known effect and a cutoff at 0.

    Parameters
    ----------
    design : str
        With a continuous treatment: "floor", "shift", "spread", "curved", "cap", "skewed",
        "clustered", "whole", "wave" or "bump". With mass points in it: "exact-floor", "two-floors",
        "notch", "moving-cap", "zeros", "years", "one-sided", "near-floor", "grant", "quota" or
        "hours". With a binary one: "sharp", "roy", "kink" or "trend". "moderated" is for
        ``fit_along("age + female")``, and "benefit" for quantile effects at a kink in a known rule.
        With two running variables: "two-scores" and "either-score", in ``a`` and ``b``, and
        "border", in ``lon`` and ``lat`` with the side ``inside``.
    n : int
        Rows.
    seed : int
        One seed gives one sample.
    alpha : float, optional
        For "roy": the push into treatment at the cutoff. The default, 3, moves take-up by 48
        points, and 0.5 moves it by 14.

    Returns
    -------
    DataFrame
        The outcome ``y``, the treatment ``t``, the running variable ``r`` and, for "clustered"
        and "quota", ``cluster``. `true_effects` gives the truth.

    Examples
    --------
    >>> simulate("shift", n=1000).columns.tolist()
    ['y', 't', 'r']
    """
    check_size(n)
    frame = pd.DataFrame(_design(design, alpha).draw(np.random.default_rng(seed), n))
    frame.attrs["simulated"] = True
    return frame


def true_effects(
    design: str,
    quantiles: Sequence[float] | None = None,
    *,
    alpha: float | None = None,
    spans: ArrayLike | None = None,
    points: ArrayLike | None = None,
) -> pd.Series:
    """Return a design's true effects, labelled like a fit's ``params``.

    Parameters
    ----------
    design, alpha : str, float
        As in `simulate`.
    quantiles : sequence of float, optional
        The grid. If it is given, the true WQ-LATE averages over it, as does that of a fit with
        `quantiles`, so pass the ranks that the fit kept. Else it covers all ranks, as by default.
    spans : array_like, optional
        For a fit that pools ranks, the ``rank_from`` and ``rank_to`` of each. A pooled rank then
        has its block's effect.
    points : array_like, optional
        With two running variables, the fit's points.

    Returns
    -------
    Series
        The average effect, then each quantile's. A rank that does not move has no Q-LATE: NaN.

    Examples
    --------
    >>> true_effects("sharp", [0.5]).to_dict()
    {'LATE': 0.5, 'QTE(0.50)': 0.5}
    """
    grid = default_quantiles() if quantiles is None else np.sort(np.asarray(quantiles, dtype=float))
    if spans is None:
        found = _design(design, alpha)
        if isinstance(found, FurtherDesign):
            return found.effects(grid).rename("truth")
        if isinstance(found, BoundaryDesign):
            return found.labelled(points)
        average, effects = found.truth(grid)
    elif design in CONTINUOUS and np.shape(spans) == (len(grid), 2):
        order = slice(None) if quantiles is None else np.argsort(quantiles)
        average, effects = CONTINUOUS[design].truth(grid, np.asarray(spans, dtype=float)[order])
    else:
        raise OptionError("spans needs a continuous design, and a first and last for each rank.")
    if quantiles is None and design in CONTINUOUS:
        average = CONTINUOUS[design].truth(MIDPOINTS)[0]
    terms = CONTINUOUS_TERMS if design in CONTINUOUS else BINARY_TERMS
    return pd.Series([average, *effects], index=terms.labels(grid), name="truth")

"""Binned means and fitted curves, for a picture of the data."""

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.errors import EstimationError
from rdcont.estimators.sides import Side
from rdcont.smoothing.kernels import Kernel
from rdcont.smoothing.least_squares import LeastSquares, powers
from rdcont.smoothing.quantiles import weighted_quantile

CURVE_POINTS = 50


def binned(side: Side, values: FloatArray, bins: int, levels: tuple[float, ...]) -> pd.DataFrame:
    """Return the mean and the quantiles of `values` in bins of equal width.

    If the running variable has few values, each is a bin.
    """
    if side.distinct() <= 2 * bins:
        starts = np.unique(side.distance, return_index=True)[1]
    else:
        edges = np.linspace(0, side.distance[-1], bins, endpoint=False)
        starts = np.unique(side.distance.searchsorted(edges))
    weights = np.ones(len(side)) if side.weights is None else side.weights
    totals = np.add.reduceat(weights, starts)
    frame = pd.DataFrame(
        {
            "x": side.sign * np.add.reduceat(weights * side.distance, starts) / totals,
            "mean": np.add.reduceat(weights * values, starts) / totals,
            "side": side.name,
        }
    )
    cells = list(zip(np.split(values, starts[1:]), np.split(weights, starts[1:]), strict=True))
    for level in levels:
        frame[level] = [weighted_quantile(*cell, level) for cell in cells]
    return frame


def fitted_curve(
    side: Side, values: FloatArray, kernel: Kernel, bandwidth: float, order: int
) -> pd.DataFrame:
    """Return the local polynomial at the cutoff, across its window; empty if there is none."""
    window = side.within(kernel, bandwidth)
    try:
        design = powers(window.distance / bandwidth, order)
        fit = LeastSquares(design, window.kernel_weights(kernel, bandwidth))
    except EstimationError:
        return pd.DataFrame({"x": np.empty(0), "fit": np.empty(0), "side": side.name})
    distance = np.linspace(0, min(bandwidth, side.distance[-1]), CURVE_POINTS)
    curve = fit.coefficients(values[None, : len(window)])[0] @ powers(distance / bandwidth, order)
    return pd.DataFrame({"x": side.sign * distance, "fit": curve, "side": side.name})

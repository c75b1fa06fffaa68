"""The response to a dose.

`dose` has a parabola and moves all ranks. `banks` has a straight line, clusters and a floor.
`hours` has a parabola and a heap that is pooled in a block. `wave` has a parabola, and no choice
in the estimator rests on it.
"""

import time

import numpy as np
from harness import Part, model_of
from numpy.polynomial import Polynomial
from scipy.special import ndtri

import rdcont
from rdcont.datasets import _log_capital
from rdcont.datasets.continuous_designs import CONTINUOUS, MIDPOINTS

JUST_LEFT = np.full(len(MIDPOINTS), -1e-12)
#: The true response, two doses, and another rule.
DESIGNS = {
    "dose": (Polynomial([0, 2.5, -0.15]), (4.5, 6.5), lambda t: t + 0.5),
    "banks": (Polynomial([0, 1]), (10.3, 10.8), lambda t: np.maximum(t, 10.6)),
    "hours": (Polynomial([0, 0.2, -0.002]), (22, 38), lambda t: t + 3),
    "wave": (Polynomial([0, 1, -0.2]), (-0.3, 0.8), lambda t: t + 0.4),
}


def left_doses(design):
    if design == "banks":
        return _log_capital(ndtri(MIDPOINTS), JUST_LEFT)
    return CONTINUOUS[design].quantile(JUST_LEFT, MIDPOINTS, 0)


def holds(estimate, truth):
    """Return whether a row's interval holds the truth; NaN if the question is refused."""
    try:
        row = estimate().iloc[0]
    except rdcont.OptionError:
        return np.nan
    return row.ci_lower <= truth <= row.ci_upper


def sample(design, n, number):
    """The default curve. Coverage is among the samples with an answer, and counts unbounded sets.

    "Refused" is the share in which the effect or the rule was out of reach. "Misfit" is how often
    the test of fit rejects. The straight line's length is over the WQ-LATE's, and the time over
    that of the fit.
    """
    (response, doses, rule), model = DESIGNS[design], model_of(design, n, number)
    start = time.process_time()
    fit = model.fit()
    fitted = time.process_time()
    try:
        curve = fit.dose_response()
    except rdcont.EstimationError:
        return {"default": {"no estimate": 1}}
    took = (time.process_time() - fitted) / (fitted - start)
    effects, left = curve.effects, left_doses(design)
    slopes = response.deriv()(effects.index.to_numpy())
    effect = holds(lambda: curve.effect(*doses), response(doses[1]) - response(doses[0]))
    other = holds(
        lambda: curve.counterfactual(rule), (response(rule(left)) - response(left)).mean()
    )
    scores = {
        "no estimate": 0,
        "straight": curve.degree == 1,
        "unbounded band": np.isinf(effects.band_lower).any(),
        "refused": np.isnan(effect + other),
        "pointwise": ((effects.ci_lower <= slopes) & (slopes <= effects.ci_upper)).mean(),
        "band": ((effects.band_lower <= slopes) & (slopes <= effects.band_upper)).all(),
        "effect": effect,
        "rule": other,
        "misfit": np.nan if curve.test is None else curve.pvalue < 0.05,
        "median time": took,
    }
    if design == "banks":
        line, average = fit.dose_response(1).effects.iloc[0], fit.summary_frame().iloc[0]
        scores["line"] = line.ci_lower <= 1 <= line.ci_upper
        scores["line's length"] = (line.ci_upper - line.ci_lower) / (
            average.ci_upper - average.ci_lower
        )
    return {"default": scores}


PARTS = {
    "dose": Part(
        sample,
        ["design", "rows"],
        [((each, n), samples) for each in DESIGNS for n, samples in ((5000, 500), (50_000, 200))],
    )
}

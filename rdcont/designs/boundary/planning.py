"""The way from a boundary's options to its bandwidths."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.bandwidths import JUST_BEYOND, Bandwidths, both
from rdcont.core.jump import Polynomial
from rdcont.core.rows import Sides
from rdcont.core.variances import ROBUST
from rdcont.designs.boundary.estimator import BoundaryPlan
from rdcont.designs.boundary.options import BoundaryOptions
from rdcont.designs.boundary.points import pilot_bandwidth, spread
from rdcont.designs.boundary.tuning import PILOT_POINTS, WIDEST_PILOT
from rdcont.errors import EstimationError
from rdcont.notes import Note


def plan_at(widths: FloatArray, sides: Sides, options: BoundaryOptions) -> BoundaryPlan:
    """Return the plan with these bandwidths, one for each running variable."""
    strip = both(np.sqrt(np.prod(widths)))
    rule = "mse" if isinstance(options.bandwidth, str) else "manual"
    polynomial = Polynomial(options.kernel, 0, options.order)
    bandwidths = Bandwidths(strip, strip, None, rule)
    plan = BoundaryPlan(polynomial, options.boundary, options.points, widths, bandwidths, strip)
    farthest = sides.joined("distance").max(where=plan.covered(sides), initial=strip[0])
    return replace(plan, window=both(JUST_BEYOND * farthest))


def boundary_plan(sides: Sides, options: BoundaryOptions) -> tuple[BoundaryPlan, list[Note]]:
    if not isinstance(options.bandwidth, str):
        plan = plan_at(np.array(options.bandwidth), sides, options)
        return replace(plan, density=options.density), []
    least = options.points.least_bandwidth
    pilot = max(pilot_bandwidth(sides.nobs, options.order), least)
    width = _best_bandwidth(pilot, sides, options)
    if least < WIDEST_PILOT * width < pilot:
        width = _best_bandwidth(WIDEST_PILOT * width, sides, options)
    text = "The bandwidth is widened to hold enough places on both sides of most points."
    plan = plan_at(options.points.widths(max(width, least)), sides, options)
    return plan, [Note(text)] if width < least else []


def _best_bandwidth(pilot: float, sides: Sides, options: BoundaryOptions) -> float:
    """Return the h with the least mean squared error of the outcome's jump, over the boundary.

    At the pilot c, the fit of order p has variance V, and its gap from the next order is its bias
    B, with variance R. At h, the variance is V (c/h)² and the bias B (h/c)^(p + 1). Adding R to B²
    keeps h finite where there is no curvature, as in Imbens and Kalyanaraman (2012).
    """
    sides = replace(sides, sharp=True, variance=ROBUST)
    points = replace(options.points, places=spread(options.points.places, PILOT_POINTS))
    plan = plan_at(options.points.widths(pilot), sides, replace(options, points=points))
    try:
        effects = plan(sides)
    except EstimationError:
        return pilot  # the fit itself will say which points fail, and why
    density, gaps = effects.details.density, (effects.conventional - effects.corrected)[1:]
    variance = density @ effects.conventional[1:].std_err() ** 2
    bias = density @ (np.nan_to_num(gaps.values) ** 2 + gaps.std_err() ** 2)
    if not (variance > 0 and bias > 0):
        return pilot
    power = options.order + 1
    return pilot * float(variance / (power * bias)) ** (1 / (2 * power + 2))

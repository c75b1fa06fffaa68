"""The options of a fit along a boundary, and its bandwidths."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.adaptive import NARROWEST_SHARE, TOLERATED_NEAR_MISFIT, misfit, narrowing
from rdcont.core.bandwidths import JUST_BEYOND, Bandwidths, both
from rdcont.core.jump import Polynomial
from rdcont.core.kernels import UNIFORM
from rdcont.core.rows import Sides
from rdcont.core.variances import VARIANCES
from rdcont.designs.boundary.estimator import BoundaryDetails, BoundaryPlan
from rdcont.designs.boundary.geometry import Boundary, distinct
from rdcont.designs.boundary.local import Window, places_of, terms_of
from rdcont.designs.boundary.points import Points, choose_points, pilot_bandwidth, spread
from rdcont.designs.boundary.tuning import (
    LOCAL_SCALE,
    MISFIT_POINTS,
    MISFIT_REACH,
    PILOT_POINTS,
    SCALE_PLACES,
    START_SHARE,
    WIDEST_PILOT,
)
from rdcont.errors import EstimationError, OptionError
from rdcont.notes import Note
from rdcont.options.common import Method, Options, rule_or_pair
from rdcont.options.values import option, whole

#: A cubic in two variables, for the bias of a quadratic, has ten coefficients a side already.
MAX_ORDER = 2


def _widths(name: str, rule: Any) -> str | Pair:
    if isinstance(rule, str) and rule.lower() not in ("auto", "mse", "mserd"):
        raise OptionError(
            f"{name}={rule!r} is not a rule for two running variables. Give 'auto', one "
            "number for both, or one for each."
        )
    if isinstance(rule, list | tuple | np.ndarray) and np.ndim(rule) and len(rule) != 2:
        raise OptionError(
            f"{name} must be one number, or one for each running variable, not {len(rule)}."
        )
    return rule_or_pair(name, rule)


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundaryOptions(Options):
    """`bandwidth` is a pair by running variable, not by side."""

    bandwidth: str | Pair = option(
        "auto",
        '"auto", float, pair or dict',
        "Half the width of each point's window in each running variable, in its own units or, for "
        'degrees, in kilometres. "auto" is wide, and narrows where the data bend. "mse" has the '
        "least mean squared error along the boundary.",
        _widths,
    )
    points: Points = option(
        None,
        "int or list of pairs",
        "How many points to spread along the boundary (10 by default), or up to 100 points, each "
        "in the order of the running variables. They are spread where both sides have data.",
    )
    order: int = option(
        1,
        "int",
        "The order of the polynomial on each side, from 0 to 2. The next order corrects its bias.",
        partial(whole, least=0, most=MAX_ORDER),
    )
    boundary: Boundary
    #: The points' weights in an earlier fit, which a check keeps.
    density: FloatArray | None = None

    @classmethod
    def of(cls, **given: Any) -> BoundaryOptions:
        sides = given.pop("sides")
        options = super().of(**given)
        points = choose_points(options.points, sides, options.boundary, options.order)
        return replace(options, points=points)

    @property
    def size(self) -> int:
        return 1 + len(self.points.places)


def plan_at(widths: FloatArray, sides: Sides, options: BoundaryOptions) -> BoundaryPlan:
    """Return the plan with these bandwidths, one for each running variable."""
    strip = both(np.sqrt(np.prod(widths)))
    rule = options.rule if isinstance(options.bandwidth, str) else "manual"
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
    if options.rule == "adaptive":
        width = _adaptive_bandwidth(sides, options)
    elif least < WIDEST_PILOT * (width := _best_bandwidth(pilot, sides, options)) < pilot:
        width = _best_bandwidth(WIDEST_PILOT * width, sides, options)
    text = "The bandwidth is widened to hold enough places on both sides of most points."
    plan = plan_at(options.points.widths(max(width, least)), sides, options)
    return plan, [Note(text)] if width < least else []


def _local_scale(sides: Sides, scale: FloatArray) -> float:
    """Return how far places typically are from the other side, in units of `scale`.

    With many separate zones that is far less than the spread of the map.
    """
    from scipy.spatial import KDTree

    places = [distinct(places_of(side) / scale[:, None]).T for side in sides]
    outside, inside = (each[:: 1 + len(each) // SCALE_PLACES] for each in places)
    gaps = [KDTree(b).query(a)[0] ** 2 for a, b in ((outside, inside), (inside, outside))]
    return float(np.average([*map(np.mean, gaps)], weights=[*map(len, places)]) ** 0.5)


def _misfit(sides: Sides, options: BoundaryOptions, width: float) -> float:
    """Return how far Y or T departs from the polynomial at a typical point, scaled to `width`."""
    order, points = options.order + 1, spread(options.points.places, MISFIT_POINTS)
    tested, total = range(terms_of(order), terms_of(order + 1)), 0.0
    for point in points:
        reach = options.boundary.reach(point, options.points.widths(MISFIT_REACH * width))
        window = Window(sides, point, reach, UNIFORM)
        parts = np.split(window.terms(order + 1), [len(window.rows.left)], axis=1)
        for side, terms in zip(window.rows, parts, strict=True):
            read = [side.outcome] if sides.sharp else [side.outcome, side.treatment]
            held = side.covariates - side.covariates[:, :1]
            each = (np.vstack([terms, held, values - values[0]]) for values in read if len(side))
            total += max((misfit(side, e, tested, 2 * len(points)) for e in each), default=0)
    return total / len(points) / MISFIT_REACH ** (2 * order + 4)


def _adaptive_bandwidth(sides: Sides, options: BoundaryOptions) -> float:
    """Return a wide window, narrowed where the data depart from the polynomial."""
    local = min(LOCAL_SCALE * _local_scale(sides, options.boundary.scale), 1)
    width, share = START_SHARE * local * pilot_bandwidth(sides.nobs, options.order), 0.0
    while share <= NARROWEST_SHARE and width > options.points.least_bandwidth:
        excess = _misfit(sides, options, width) / TOLERATED_NEAR_MISFIT
        share = narrowing(excess, 2 * options.order + 6)
        width *= share
    return width


def _best_bandwidth(pilot: float, sides: Sides, options: BoundaryOptions) -> float:
    """Return the h with the least mean squared error of the outcome's jump, over the boundary.

    At the pilot c, the fit of order p has variance V, and its gap from the next order is its bias
    B, with variance R. At h, the variance is V (c/h)² and the bias B (h/c)^(p + 1). Adding R to B²
    keeps h finite where there is no curvature, as in Imbens and Kalyanaraman (2012).
    """
    sides = replace(sides, sharp=True, variance=replace(VARIANCES["HC3"], normal=True))
    points = replace(options.points, places=spread(options.points.places, PILOT_POINTS))
    plan = plan_at(options.points.widths(pilot), sides, replace(options, points=points))
    try:
        effects = plan(sides)
    except EstimationError:
        return pilot  # the fit itself will say which points fail, and why
    assert isinstance(effects.details, BoundaryDetails)
    density, conventional = effects.details.density, effects.conventional.estimates[1:]
    gaps, variance = (
        conventional - effects.corrected.estimates[1:],
        density @ conventional.std_err() ** 2,
    )
    bias = density @ (np.nan_to_num(gaps.values) ** 2 + gaps.std_err() ** 2)
    if not (variance > 0 and bias > 0):
        return pilot
    power = options.order + 1
    return pilot * float(variance / (power * bias)) ** (1 / (2 * power + 2))


SANDWICH = Method(boundary_plan, {})

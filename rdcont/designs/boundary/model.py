"""The model of two running variables: its options, and the bandwidths that follow from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NoReturn

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.adaptive import NARROWEST_SHARE, TOLERATED_NEAR_MISFIT, misfit, narrowing
from rdcont.core.bandwidths import JUST_BEYOND, Bandwidths, both
from rdcont.core.jump import Polynomial
from rdcont.core.kernels import UNIFORM
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.core.variances import CR1_WITH_HC1, VARIANCES
from rdcont.designs.base import RDModel
from rdcont.designs.boundary.estimator import BoundaryPlan, Window
from rdcont.designs.boundary.geometry import distinct
from rdcont.designs.boundary.points import (
    Points,
    choose_points,
    pilot_bandwidth,
    places_of,
    spread,
    terms_of,
)
from rdcont.designs.boundary.results import (
    BoundaryResults,
    diagnose_points,
    needs_one_running_variable,
)
from rdcont.diagnostics.estimates import diagnose_ratio
from rdcont.diagnostics.window import diagnose_coding, diagnose_weights
from rdcont.errors import EstimationError, OptionError
from rdcont.notes import Note
from rdcont.options.common import OF_THE_SELECTOR, Method, Options, rule_or_pair
from rdcont.options.values import option, takes, whole
from rdcont.results.record import Fit

#: A cubic in two variables, for the bias of a quadratic, has ten coefficients a side already.
MAX_ORDER = 2
#: The default bandwidth starts at this share of the pilot, in standard deviations or, if the places
#: lie nearer than that to the other side, in this many times their typical distance from it.
START_SHARE, LOCAL_SCALE = 0.75, 1.25
#: It narrows by the misfit within this many bandwidths of so many points.
MISFIT_REACH, MISFIT_POINTS = 1.5, 5
#: That distance is measured on so many places of each side.
SCALE_PLACES = 2_000
#: Neighbours share most of their rows, so more pilot points than this add little.
PILOT_POINTS = 10
#: A pilot over twice the bandwidth that it chose would smooth away the curvature that matters.
WIDEST_PILOT = 2.0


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
    #: The points' weights in an earlier fit, which a check keeps.
    density: FloatArray | None = None

    @property
    def size(self) -> int:
        return 1 + len(self.points.places)


def plan_at(widths: FloatArray, sides: Sides, options: BoundaryOptions) -> BoundaryPlan:
    """Return the plan with these bandwidths, one for each running variable."""
    strip = both(np.sqrt(np.prod(widths)))
    rule = options.rule if isinstance(options.bandwidth, str) else "manual"
    polynomial = Polynomial(options.kernel, 0, options.order)
    bandwidths = Bandwidths(strip, strip, None, rule)
    plan = BoundaryPlan(polynomial, options.points, widths, bandwidths, strip, options.corrected)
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
        reach = options.points.reach(point, options.points.widths(MISFIT_REACH * width))
        window = Window(sides, point, reach, UNIFORM)
        parts = np.split(window.terms(order + 1), [len(window.rows.left)], axis=1)
        for side, terms in zip(window.rows, parts, strict=True):
            read = [side.outcome] if sides.sharp else [side.outcome, side.treatment]
            held = side.covariates - side.covariates[:, :1]
            each = (np.vstack([terms, held, values - values[0]]) for values in read if len(side))
            places, tests = np.hypot(terms[1], terms[2]), 2 * len(points)
            total += max((misfit(side, e, tested, tests, places=places) for e in each), default=0)
    return total / len(points) / MISFIT_REACH ** (2 * order + 4)


def _adaptive_bandwidth(sides: Sides, options: BoundaryOptions) -> float:
    """Return a wide window, narrowed where the data depart from the polynomial."""
    local = min(LOCAL_SCALE * _local_scale(sides, options.points.boundary.scale), 1)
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
    plan = plan_at(
        options.points.widths(pilot), sides, replace(options, points=points, corrected=False)
    )
    try:
        effects = plan(sides)
    except EstimationError:
        return pilot  # the fit itself will say which points fail, and why
    density, conventional = effects.columns["share"], effects.conventional.estimates[1:]
    gaps = conventional - effects.corrected.estimates[1:]
    variance = density @ conventional.std_err() ** 2
    bias = density @ (np.nan_to_num(gaps.values) ** 2 + gaps.std_err() ** 2)
    if not (variance > 0 and bias > 0):
        return pilot
    power = options.order + 1
    return pilot * float(variance / (power * bias)) ** (1 / (2 * power + 2))


SANDWICH = Method(boundary_plan, {})


class BoundaryRD(RDModel):
    """The mean effect along a boundary in two running variables, sharp or fuzzy.

    `rd` builds it, from ``y ~ t | a + b`` and either a cutoff for each score or a ``side``.

    References
    ----------
    Cattaneo, M. D., R. Titiunik and R. R. Yu (2025). Estimation and inference in boundary
    discontinuity designs: location-based methods.

    Examples
    --------
    >>> import rdcont
    >>> data = rdcont.datasets.simulate("two-scores")
    >>> rdcont.rd("y ~ 1 | a + b", data, cutoff={"a": 0, "b": 0})
    <BoundaryRD: y ~ 1 | a + b, inside where a >= 0 and b >= 0, 5,000 rows>
    """

    _designs: ClassVar = ("discontinuity",)
    _methods: ClassVar = {
        "sandwich": SANDWICH,
        "rdrobust": SANDWICH.as_rdrobust(VARIANCES["HC1"], CR1_WITH_HC1),
    }
    _options_type = BoundaryOptions
    _results_type = BoundaryResults
    _diagnostics = (diagnose_coding, diagnose_weights, diagnose_points, diagnose_ratio)

    @takes(
        BoundaryOptions,
        _methods,
        without=["rho", "bias_bandwidth", "allow_jumps", *OF_THE_SELECTOR],
    )
    def fit(self, **options: Any) -> BoundaryResults:
        """Estimate the effect at points of the boundary, and their average.

        The robust errors divide each residual by one less its leverage, or its cluster's.

        Returns
        -------
        BoundaryResults
            The average along the boundary, and then the effect at each point.

        Examples
        --------
        >>> import rdcont
        >>> data = rdcont.datasets.simulate("two-scores")
        >>> model = rdcont.rd("y ~ 1 | a + b", data, cutoff={"a": 0, "b": 0})
        >>> model.fit(points=[(0, 0.5), (0, 0)]).params.index.tolist()
        ['LATE', 'LATE(0, 0.5)', 'LATE(0, 0)']
        """
        return self._fit(**options)

    def __repr__(self) -> str:
        names, running = self._sample.names, " + ".join(self._sample.names.coordinates)
        return (
            f"<BoundaryRD: {names.outcome} ~ {names.treatment or 1} | {running}, "
            f"inside where {self._sample.boundary.description}, {self.nobs:,} rows>"
        )

    @property
    def cutoff(self) -> Any:
        """Each score's cutoff, by name; None for a border."""
        scores = self._sample.boundary.scores
        return scores and dict(zip(scores.names, scores.cutoffs.tolist(), strict=True))

    def _check_sample(self) -> None:
        if not self._sample.names.coordinates:
            raise OptionError(
                "BoundaryRD needs two running variables. Build it with rd('y ~ 1 | a + b', data, "
                "...), and give a cutoff for each score, or a side."
            )

    def _along(self, moderators: Any, center: Any, scope: Any) -> NoReturn:
        raise needs_one_running_variable("fit_along")

    def _randomized(self) -> NoReturn:
        raise needs_one_running_variable("Local randomization")

    def _checked(self, **given: Any) -> Options:
        widths, scores = given["bandwidth"], self._sample.names.coordinates
        if isinstance(widths, Mapping):
            if set(widths) != set(scores):
                raise OptionError(f"bandwidth={widths!r} must name {' and '.join(scores)}.")
            given["bandwidth"] = [widths[name] for name in scores]
        options = BoundaryOptions.of(**given)
        points = choose_points(options.points, self._sides, self._sample.boundary, options.order)
        return replace(options, points=points)

    def _estimate(self, options: Options) -> Fit:
        assert isinstance(options, BoundaryOptions)
        points, own = options.points, self._sample.boundary
        if points.boundary is not own:  # a group shares only the points
            points = choose_points(points.places, self._sides, own, options.order, check=False)
            options = replace(options, points=points)
        fit = super()._estimate(options)
        # The rows behind the estimates are those around the points, not those in a strip.
        window = fit.sides.select(fit.plan.covered(fit.sides))
        record = replace(fit.record, effective=(window.left.size, window.right.size))
        if record.clusters is not None:
            ways = Units.of(window).by_way
            record = replace(record, clusters=min(ways), two_way=ways if window.two_way else ())
        return replace(fit, window=window, record=record)

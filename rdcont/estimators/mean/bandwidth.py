"""The mean effect's bandwidth rules: their pilot, their targets, and the room for controls."""

from dataclasses import dataclass, replace
from statistics import median_low

import numpy as np

from rdcont import frequencies
from rdcont.arrays import Pair
from rdcont.errors import EstimationError
from rdcont.estimators.bandwidths import Bandwidths, both, least_bandwidth, times
from rdcont.estimators.controls.covariates import as_few_covariates
from rdcont.estimators.controls.groups import spare_rows
from rdcont.estimators.controls.partialling import Partialled
from rdcont.estimators.jump import Jump, Polynomial
from rdcont.estimators.mean.selection import Pilot, Selector, as_pair
from rdcont.estimators.sides import Sides
from rdcont.smoothing.kernels import UNIFORM, Kernel
from rdcont.tuning import (
    CONTROLS_WIDENING,
    LONG_TAIL,
    MIN_SIDE_ROWS,
    PILOT_VALUES,
    REPEATED_SHARE,
    SPARE_DEGREES,
    TAIL_CUT,
)

NORMAL_IQR = 1.349

#: What a bandwidth is best for, by the end of a rule's name: the difference of the two limits,
#: their sum, or each side's own. A compromise is the smaller of two, or the median of three.
TARGETS = {
    "": ("difference",),
    "sum": ("sum",),
    "two": ("sides",),
    "comb1": ("difference", "sum"),
    "comb2": ("difference", "sum", "sides"),
}
#: "mse" aims at the least mean squared error, and "cer" at the least error in coverage.
RULES = tuple(aim + target for aim in ("mse", "cer") for target in TARGETS)


@dataclass(frozen=True)
class Selection:
    """The settings that every rule shares."""

    #: Multiplies the bias estimate's standard error, which keeps h finite where there is no bias.
    regularization: float = 1.0
    sharp: bool = False  # whether a fuzzy design takes the bandwidth of the outcome's jump
    mass_points: bool = True  # whether the pilot counts distinct running values, and not rows


USUAL_SELECTION = Selection()


def _pilot_scale(sides: Sides) -> tuple[float, float]:
    """Return min(sd, IQR/1.349) of the running variable, and its typical distance."""
    running = np.concatenate([-sides.left.distance[::-1], sides.right.distance])
    left, right = sides.left.counts, sides.right.counts
    counts = None if left is None or right is None else np.append(left[::-1], right)
    places = np.array([0.25, 0.75]) * sides.size
    people = np.array([np.ceil(places) - 1, places], dtype=np.intp)
    low, high = running[frequencies.rows_of(people, counts)].sum(axis=0) / 2
    spread = frequencies.std(running, counts)
    scale = min(spread, (high - low) / NORMAL_IQR) or spread
    return scale, max(scale, *(side.nth(side.size // 2) for side in sides))


@dataclass(frozen=True)
class _Start:
    """The rows that the selector reads, and its first bandwidth."""

    sides: Sides
    pilot: float
    values: int  # the distinct running values that a pilot holds on each side
    units: int  # the rows or, as in rdrobust, the clusters on the left plus those on the right
    notes: list[str]

    @classmethod
    def of(cls, sides: Sides, polynomial: Polynomial, selection: Selection) -> "_Start":
        scale, typical = _pilot_scale(sides)
        distinct = [side.distinct() if selection.mass_points else side.size for side in sides]
        notes = []
        repeats = any(
            count <= (1 - REPEATED_SHARE) * side.size
            for count, side in zip(distinct, sides, strict=True)
        )
        values = PILOT_VALUES if repeats else polynomial.bias_order + 3
        least = least_bandwidth(sides, values, MIN_SIDE_ROWS)
        clusters = [side.cluster_count() for side in sides if side.clusters is not None]
        units = int(sum(clusters)) or sides.nobs
        if sides.extent > LONG_TAIL * typical:
            sides = sides.within(UNIFORM, both(max(TAIL_CUT * typical, least)))
            notes.append(
                "The running variable has a long tail, so the bandwidth was chosen from the rows "
                f"within {sides.extent:.4g} of the cutoff."
            )
        pilot = polynomial.kernel.rule_of_thumb * scale * sum(distinct) ** -0.2
        return cls(sides, max(min(pilot, sides.extent), least), values, units, notes)


def _net_of_controls(start: _Start, polynomial: Polynomial, selection: Selection) -> _Start:
    """Take many controls out over the whole range, since a pilot window can have too few rows.

    A fuzzy design becomes the sharp one for Y − θT, whose noise and bias are the ratio's.
    """
    partialled = Partialled(start.sides, polynomial.bias_order + 2)
    sharp = start.sides.sharp or selection.sharp
    net = _Start.of(
        partialled.sides if sharp else partialled.with_treatment(), polynomial, selection
    )
    effect = 0.0
    if not sharp:
        jump = Jump(net.sides, polynomial, Bandwidths(both(net.pilot), both(net.pilot)))
        first_stage = jump.of(jump.treatment, corrected=False)
        effect = jump.of(jump.outcome, corrected=False) / first_stage if first_stage else 0.0
    sides = net.sides.with_values(
        "outcome", net.sides.joined("outcome") - effect * net.sides.joined("treatment")
    )
    sides = sides.with_values("treatment", np.zeros(len(sides)))
    return replace(net, sides=sides, notes=start.notes or net.notes)


def room_for_controls(sides: Sides, kernel: Kernel, bandwidths: Pair) -> float:
    """Return the factor by which bandwidths must grow to have rows to spare for many controls."""
    covariates, factor = len(sides.left.covariates), 1.0
    while True:
        window = sides.within(kernel, times(bandwidths, factor))
        spare = spare_rows(window.factor_codes(), window.counts) - covariates
        if spare >= max(SPARE_DEGREES, covariates) or len(window) == len(sides):
            return factor
        factor *= CONTROLS_WIDENING


def select_mean_bandwidths(
    sides: Sides, polynomial: Polynomial, rule: str, selection: Selection = USUAL_SELECTION
) -> tuple[Bandwidths, list[str]]:
    """Return h and b by one of the RULES, or else by "mse"; and notes on any departure from it."""
    start = _Start.of(sides, polynomial, selection)
    rule, kernel = rule if rule in RULES else "mse", polynomial.kernel
    if not sides.controlled:
        return _select(start, polynomial, rule, selection)
    few = as_few_covariates(start.sides, start.sides.within(kernel, both(start.pilot)))
    start = (
        _net_of_controls(start, polynomial, selection) if few is None else replace(start, sides=few)
    )
    bandwidths, notes = _select(start, polynomial, rule, selection)
    many = as_few_covariates(sides, sides.within(kernel, bandwidths.main)) is None
    if many and (factor := room_for_controls(sides, kernel, bandwidths.main)) > 1:
        bandwidths = bandwidths.scaled(factor)
        notes.append("The bandwidth was widened to hold enough rows for so many controls.")
    return bandwidths, notes


def _select(
    start: _Start, polynomial: Polynomial, rule: str, selection: Selection
) -> tuple[Bandwidths, list[str]]:
    sides, order, notes = start.sides, polynomial.order, list(start.notes)
    kernel = polynomial.kernel
    pilots = [Pilot(side, kernel, start.pilot, polynomial.bias_order + 1) for side in sides]
    fuzzy = not selection.sharp and all(
        (each.near.treatment != each.near.treatment[0]).any() for each in pilots
    )
    targets = TARGETS[rule[3:]]
    selectors = [Selector(sides, start.pilot, pilots, fuzzy, each) for each in targets]
    selector = selectors[-1]
    try:
        found = [
            e.bandwidths(polynomial, start.values, selection.regularization) for e in selectors
        ]
        main, bias = (as_pair(map(median_low, each)) for each in np.array(found).transpose(1, 2, 0))
    except EstimationError:
        main = bias = selector.usable(both(start.pilot), polynomial.bias_order + 1)
        notes.append(
            "The bandwidth is a rule of thumb: the running variable or the outcome takes too few "
            "values near the cutoff to estimate curvature."
        )
    else:
        if rule.startswith("cer"):
            main = times(main, start.units ** (-order / (3 + order) / (3 + 2 * order)))
        chosen, main = main, selector.usable(main, order + 1)
        if main != chosen:
            notes.append("The bandwidth was widened to hold enough distinct running values.")
    return Bandwidths(main, bias, None, rule), notes

"""Does one side have units that the other lacks, and what could the jump be if so?"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, IntArray, Pair
from rdcont.checks import density
from rdcont.checks.base import Check, Specification, TestedCheck
from rdcont.core.allowances import allowance_for
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.detrending import flattened_covariate
from rdcont.core.hypotheses import HypothesisTest, all_zero, exactly_zero
from rdcont.core.inference import Inference, critical_value, infer, upper_tail
from rdcont.core.joint import Piece, together
from rdcont.core.jump import Jump, Polynomial
from rdcont.core.linear import Effect
from rdcont.core.mse import select_mean_bandwidths
from rdcont.core.products import combine, dot
from rdcont.core.quantiles import Distribution
from rdcont.core.rows import Sides
from rdcont.core.variances import ROBUST
from rdcont.data.build import with_incomplete_rows
from rdcont.data.sample import Sample, sides_of
from rdcont.errors import EstimationError, OptionError, plural
from rdcont.report.text import label_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


NULL = "the share of rows dropped is the same on both sides"


class Dropped:
    """The rows that could have been used, with an outcome of 1 for each that the fit dropped.

    It always has the default method's errors, so that a fit's warning and its checks agree.
    `bandwidths` are the fit's, and are used if the user gave them.
    """

    def __init__(self, sample: Sample, polynomial: Polynomial, bandwidths: Bandwidths) -> None:
        whole = sample if sample.complete else with_incomplete_rows(sample)
        if whole is None:
            raise OptionError(
                "The rows that this fit dropped cannot be told from the others. Fit its rows on "
                "their own, with subset=."
            )
        self._whole, self._polynomial = whole, polynomial
        # Along a boundary, the fit's bandwidths are not distances from it.
        self._given = bandwidths if bandwidths.selector == "manual" and not whole.boundary else None
        self._dropped = 1.0 * np.isin(whole.rows, sample.rows, invert=True)
        self.count = whole.nobs - sample.nobs

    @cached_property
    def sides(self) -> Sides:
        sides = sides_of(replace(self._whole, outcome=self._dropped, treatment=None))
        return replace(sides.without_covariates(), variance=ROBUST)

    def _fit(self, derivative: int) -> Jump:
        polynomial = Polynomial(self._polynomial.kernel, derivative, derivative + 1)
        bandwidths = self._given or select_mean_bandwidths(self.sides, polynomial, "adaptive")[0]
        return Jump(self.sides, polynomial, bandwidths)

    @cached_property
    def jump(self) -> Jump:
        return self._fit(0)

    def piece(self, fit: Jump, variable: np.ndarray) -> Piece:
        """Return the change in a variable whose noise is that of being dropped."""
        effect = Effect(fit.linear(variable, corrected=True))
        units = self._whole.unit_ids[fit.units.labels]
        return Piece(infer(effect, allowance_for(fit)), effect, units)

    @cached_property
    def shares(self) -> tuple[float, float]:
        """The share dropped just left and just right. Their difference is the corrected jump."""
        jump = self.jump
        # A variable that is zero on the right has a jump of minus its limit on the left.
        left = -float(jump.of(jump.outcome * (1 - jump.treatment), corrected=True))
        return left, left + float(jump.of(jump.outcome, corrected=True))

    @cached_property
    def _fits(self) -> dict[str, Jump]:
        return {"jump": self.jump} | ({"kink": self._fit(1)} if self._polynomial.derivative else {})

    @cached_property
    def changes(self) -> Inference:
        """The share's jump, and at a kink its change of slope."""
        return together([self.piece(fit, fit.outcome) for fit in self._fits.values()])

    @cached_property
    def test(self) -> HypothesisTest:
        if len(self.changes.varying().values):
            return all_zero(self.changes, NULL)
        # On each side near the cutoff, either no row was dropped or every row was.
        return exactly_zero(self.changes.values, NULL)

    def table(self) -> pd.DataFrame:
        table = self.changes.frame(pd.Index(list(self._fits), name="change"))
        if not len(self.changes.varying().values):
            table["pvalue"] = self.test.pvalue
        left, right = (pd.Series({"jump": share}) for share in np.clip(self.shares, 0, 1) + 0.0)
        bandwidths = [fit.bandwidths.main[0] for fit in self._fits.values()]
        return table.assign(left=left, right=right, bandwidth=bandwidths)


@dataclass(frozen=True, eq=False, repr=False)
class Attrition(TestedCheck):
    """The share of rows dropped for missing values on each side, and the test that they agree.

    ``plot()`` draws that share along the running variable.
    """

    _drawing: Callable[[Any], Figure]

    def _shown(self) -> pd.DataFrame:
        return self.table[["left", "right", "estimate", "std_err", "pvalue", "bandwidth"]]

    def _draw(self, ax: Any) -> Figure:
        return self._drawing(ax)


def attrition(spec: Specification, dropped: Dropped, drawing: Callable[[Any], Figure]) -> Attrition:
    notes = (
        f"The test counts {plural(dropped.count, 'row')} dropped for a missing outcome, treatment "
        "or control. It cannot count a row that has no running value, cluster or weight.",
        "Left and right are the shares dropped at the cutoff. All are corrected for bias.",
    )
    return Attrition("Attrition", dropped.table(), (*notes, *spec.notes), dropped.test, drawing)


#: A side this small beside the other is empty, but for rounding.
LEAST_RATIO = 1e-6
#: The figure runs to twice the estimated share, and at least this far.
LEAST_DRAWN_SHARE = 0.2
DRAWN_POINTS = 41


@dataclass(frozen=True, eq=False)
class Excess:
    """How many units each side has at the cutoff."""

    sizes: Pair  # in any common unit
    error: Piece  # of log(right / left)
    reason: str  # what the sizes are, as a sentence

    def __post_init__(self) -> None:
        if not min(self.sizes) > LEAST_RATIO * max(self.sizes):
            raise EstimationError(
                "One side is estimated to have no units at the cutoff, so nothing bounds the jump."
            )

    @property
    def side(self) -> int:
        """The side with more: 0 for the left, 1 for the right."""
        return int(self.sizes[1] >= self.sizes[0])

    @property
    def share(self) -> float:
        """p, the share of that side's units that the other lacks."""
        return 1 - min(self.sizes) / max(self.sizes)


def by_attrition(dropped: Dropped) -> Excess:
    jump, kept = dropped.jump, 1 - np.array(dropped.shares)
    relative = (1 - jump.outcome) / np.where(kept > 0, kept, 1)[jump.treatment.astype(np.intp)]
    left, right = kept.clip(0, 1)
    reason = (
        f"At the cutoff, the fit keeps {left:.1%} of rows on the left and {right:.1%} on the right."
    )
    return Excess((kept[0], kept[1]), dropped.piece(jump, relative), reason)


def by_sorting(sides: Sides, unit_ids: IntArray) -> Excess:
    if not (fits := density.side_densities(sides, density.density_bandwidths(sides))):
        raise EstimationError("A side has under three running values, too few for a density.")
    limits = density.density_jump(fits)[:2]
    left, right = limits.values
    slopes = np.array([[-1, 1]]) / np.where(limits.values > 0, limits.values, 1)
    influence = combine(slopes, limits.influence)
    effect = Effect(replace(limits[:1], values=np.zeros(1), influence=influence))
    error = Piece(infer(effect), effect, unit_ids[np.union1d(*(fit.labels for fit in fits))])
    reason = f"The density at the cutoff is {left:.4g} on the left and {right:.4g} on the right."
    return Excess((left, right), error, reason)


class Trimming:
    """One variable's jump, when the side `at` loses its highest or its lowest units.

    With a share p of extra units, the mean of the rest lies between the means without the
    highest and without its lowest p (Lee, 2009; Gerard, Rokkanen and Rothe, 2020). With c the
    p-quantile and the odds k = p / (1 − p), leaving out the lowest raises the mean by

        k E[(Y − c)₊] + E[(c − Y)₊].

    An error in c moves that only to second order. So a bound is the jump in one constructed
    variable, plus a multiple of the error in k.
    """

    def __init__(self, spec: Specification, values: FloatArray, at: int) -> None:
        """`values` are for the rows of `spec`, in the order of `joined`."""
        polynomial, bandwidths = spec.polynomial, spec.bandwidths
        sides = replace(spec.sides.without_covariates(), sharp=True).with_values("outcome", values)
        window = sides.within(polynomial.kernel, bandwidths.widest)
        # The tail of a variable that tracks x bends in x, even if its mean is straight.
        flat = flattened_covariate(window, window.joined("outcome"), polynomial, bandwidths, True)
        if not (known := np.isfinite(flat)).all():
            sides, flat = window.select(known), flat[known]
        self.jump = Jump(sides, polynomial, bandwidths)
        self._rows, self._fit = self.jump.blocks[at]
        self._flat, self._sign = flat[self._rows], 2 * at - 1
        order = np.argsort(self._flat)
        self._steps = Distribution.from_weights(self._flat[order], self._fit.conventional[order])

    def _moves(self, share: float) -> tuple[FloatArray, FloatArray]:
        """Return what each row adds to the lower and the upper bound, and its slope in the odds."""
        signs = self._sign * np.array([[-1], [1]])  # 1 where the lowest units are left out
        cuts = self._steps.quantile(np.where(signs > 0, share, 1 - share))
        beyond = signs * (self._flat - cuts)
        kept, lost = np.maximum(beyond, 0), np.maximum(-beyond, 0) * (share > 0)
        outward = self._sign * signs
        return outward * (share / (1 - share) * kept + lost), outward * kept

    def _ordered(self, moves: FloatArray) -> FloatArray:
        """Return the plain jump and its bounds. Negative weights must not turn those inward."""
        plain, (down, up) = self.jump.of(self.jump.outcome, True), dot(moves, self._fit.corrected)
        return plain + np.array([0, min(down, 0), max(up, 0)])

    def at(self, share: float) -> FloatArray:
        return self._ordered(self._moves(share)[0])

    def bounds(self, excess: Excess, unit_ids: IntArray) -> tuple[float, Inference]:
        """Return the plain jump, and its two bounds with the noise of the share in their errors."""
        jump, (moves, slopes) = self.jump, self._moves(excess.share)
        variables = np.array([jump.outcome, jump.outcome])
        variables[:, self._rows] += self._sign * moves
        effect = Effect(jump.linear(variables, corrected=True))
        own = Piece(infer(effect, allowance_for(jump)), effect, unit_ids[jump.units.labels])
        # 1 + k is the larger side's size over the other's.
        slopes = dot(slopes, self._fit.conventional) * self._sign / (1 - excess.share)
        found = together([own, excess.error]).combined(np.column_stack([np.eye(2), slopes]))
        values = self._ordered(moves)
        return float(values[0]), replace(found, values=values[1:], centre=values[1:])


def imbens_manski(ends: Inference, alpha: float) -> Pair:
    """Return limits that hold any one value between two bounds (Imbens and Manski, 2004).

    Only the nearer limit can miss it, so the tests become one-sided as the bounds part.
    """
    from scipy.optimize import brentq

    lower, upper = ends.intervals(alpha)
    if not (error := (upper - lower).max() / (2 * critical_value(alpha / 2))) > 0:
        return ends.values[0], ends.values[1]
    gap = np.ptp(ends.values) / error
    tail = brentq(
        lambda t: t + upper_tail(critical_value(t) + gap) - alpha, alpha / 4, 1.01 * alpha
    )
    lower, upper = ends.intervals(2 * tail)
    return lower[0], upper[1]


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Check):
    """Bounds on the jump in the outcome and, in a fuzzy design, on that in the treatment.

    ``plot()`` draws the outcome's bounds against the share of units that is trimmed.

    Attributes
    ----------
    table : DataFrame
        By variable: the bounds ``lower`` and ``upper``, their interval from ``ci_lower`` to
        ``ci_upper``, and the ``jump`` without trimming.
    share : float
        The share of one side's units that is trimmed.
    side : str
        That side: "left" or "right".
    """

    share: float
    side: str
    _trimming: Trimming
    _level: float

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.checks import draw_bounds

        last = max(min(2 * self.share, (1 + self.share) / 2), LEAST_DRAWN_SHARE)
        shares = np.union1d(np.linspace(0, last, DRAWN_POINTS), self.share)
        curve = [self._trimming.at(share)[1:] for share in shares]
        return draw_bounds(
            pd.DataFrame(curve, shares, ["lower", "upper"]),
            self.share,
            self.table.iloc[0],
            side=self.side,
            outcome=label_of(self.table.index[0], self._variables),
            level=self._level,
            ax=ax,
        )


def bounds(
    spec: Specification, excess: Excess, unit_ids: IntArray, source: str, alpha: float
) -> Bounds:
    sides, names, side = spec.sides, spec.names, ("left", "right")[excess.side]
    fields: Mapping[Any, str] = {names.outcome: "outcome"} | (
        {} if sides.sharp else {names.treatment: "treatment"}
    )
    trimmings, rows = [Trimming(spec, sides.joined(e), excess.side) for e in fields.values()], []
    for each in trimmings:
        plain, ends = each.bounds(excess, unit_ids)
        rows.append((*ends.values, *imbens_manski(ends, alpha), plain))
    columns = ["lower", "upper", "ci_lower", "ci_upper", "jump"]
    assumed = {
        "attrition": "units that would be observed on either side, if crossing the cutoff changes "
        "who is observed in one direction only",
        "sorting": "units that do not sort, if the others all sort to one side",
    }
    error = (1 - excess.share) * excess.error.estimates.std_err[0]
    notes = [
        f"{excess.reason} So the bounds leave out the highest or the lowest {excess.share:.1%} on "
        f"the {side}, a share whose standard error is {100 * error:.1f} points.",
        f"They hold for the {assumed[source]}. The {100 * (1 - alpha):g}% interval is Imbens and "
        "Manski's, and allows for that error.",
    ]
    if not sides.sharp:
        notes.append("These are jumps in means. The effect of the treatment is a ratio of two.")
    if sides.controlled:
        notes.append("The fit's covariates and fixed effects are not used.")
    return Bounds(
        f"Bounds on the jump under {source}",
        pd.DataFrame(rows, pd.Index(list(fields), name="variable"), columns),
        (*notes, *spec.notes),
        excess.share,
        side,
        trimmings[0],
        1 - alpha,
        _variables=names.labels,
    )

"""`RDResults.plot_data`: a picture of the rows at each cutoff, or one of them all pooled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.checks.base import Specification
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.controls import common_reach
from rdcont.core.inference import check_alpha
from rdcont.core.jump import Jump
from rdcont.core.kernels import UNIFORM
from rdcont.core.rows import Side, Sides
from rdcont.data.build import read_variables
from rdcont.data.source import capture_scope
from rdcont.errors import DataError, OptionError, choice
from rdcont.options import values as check
from rdcont.report.text import join_text, label_of
from rdcont.results.binned import (
    RULES,
    bin_counts,
    binned,
    binned_spread,
    fitted_curve,
    without_controls,
)
from rdcont.results.checking import Checkable
from rdcont.results.record import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rdcont.report.figures.cutoff import Picture

BINS, MIN_BINS, MAX_BINS = 20, 4, 1000
#: A picture with the local fit reaches at most this many bandwidths from the cutoff.
PLOT_REACH = 6
#: The figure of attrition shows this many bandwidths on each side, in this many bins.
DROPPED_REACH, DROPPED_BINS = 2, 15
#: Higher orders only follow the noise.
MAX_ORDER = 8
#: More cutoffs than this cannot be told apart in one picture.
MAX_APART = 8
#: Past this many, a polynomial through each side of each one only follows the noise.
MAX_POLYNOMIALS_APART = 3
#: A scatter of more rows on a side would be a solid blot.
MAX_DOTS = 10_000


@dataclass(frozen=True)
class Sketch:
    """What to draw around a cutoff."""

    spec: Specification
    bins: Sequence[int] | str  # on each side, or a rule
    even: bool = True  # bins of equal width, or else with equal numbers of rows
    order: int | None = None  # of a polynomial through each whole side, in place of the local fit
    bin_alpha: float | None = None  # for the bins' intervals
    band_alpha: float | None = 0.05  # for the fit's
    spread: bool = False
    scatter: bool = False

    def _shown(self, side: Side) -> Side:
        bandwidth = self.spec.bandwidths.main[side.sign > 0]
        # Past the rows of half of the cutoffs, the bins would show only a changing mix.
        reach = max(common_reach(side, bandwidth, 0.5), bandwidth)
        if self.order is None and not isinstance(self.bins, str):
            reach = min(reach, PLOT_REACH * bandwidth)
        return side[: max(int(side.distance.searchsorted(reach, side="right")), 1)]

    def __call__(self, sides: list[Side], cutoff: Any) -> Picture:
        """Picture the outcome of one or both sides."""
        from rdcont.report.figures.cutoff import Picture

        spec, sides = replace(self.spec, cutoff=cutoff), list(map(self._shown, sides))
        if isinstance(self.bins, str):
            counts = bin_counts(sides, self.bins)
        else:
            counts = [self.bins[side.sign > 0] for side in sides]
        bins, fits, spreads, rows, window = [], [], [], [], [0.0, 0.0]
        for side, count in zip(sides, counts, strict=True):
            if self.order is None:
                kernel, order = spec.polynomial.kernel, spec.polynomial.order
                bandwidth = spec.bandwidths.main[side.sign > 0]
                near = side.within(kernel, bandwidth)
                reach = min(bandwidth, side.distance[-1])
                weights = near.kernel_weights(kernel, bandwidth)
                fits.append(fitted_curve(near, order, weights, reach, self.band_alpha))
                window[side.sign > 0] = side.sign * reach
            else:
                reach = side.distance[-1]
                fits.append(fitted_curve(side, self.order, None, reach, self.band_alpha))
            bins.append(binned(side, count, self.even, self.bin_alpha))
            if self.scatter:
                dots = side[:: -(-len(side) // MAX_DOTS)]
                rows.append(pd.DataFrame({"x": side.sign * dots.distance, "value": dots.outcome}))
            elif self.spread:
                spreads.append(binned_spread(side, count))

        def placed(parts: list[pd.DataFrame]) -> pd.DataFrame:
            frame = pd.concat(parts, ignore_index=True)
            return frame.assign(x=spec.positions(frame["x"]))

        return Picture(
            placed(bins),
            placed(fits),
            cutoff,
            tuple(spec.positions(window)) if self.order is None else None,
            placed(spreads) if spreads else None,
            placed(rows) if rows else None,
        )


def draw_dropped(spec: Specification, jump: Jump, ax: Any) -> Figure:
    """Draw the share of rows dropped, with the quadratic that corrects its `jump` for bias."""
    from rdcont.report.figures.cutoff import draw_data

    left, right = bias = jump.bandwidths.bias
    quadratic = replace(jump.polynomial, order=2)
    spec = replace(spec, polynomial=quadratic, bandwidths=Bandwidths(bias, bias))
    shown = jump.sides.within(UNIFORM, (DROPPED_REACH * left, DROPPED_REACH * right))
    pictures = [Sketch(spec, [DROPPED_BINS] * 2)(list(shown), spec.cutoff)]
    running = spec.names.label(spec.names.running)
    return draw_data(pictures, xlabel=running, ylabel="Share of rows dropped", shares=True, ax=ax)


def _with_variable(sides: Sides, values: FloatArray) -> list[Side]:
    """Return each side with `values`, in the sample's order, as its outcome where they exist."""
    found = (replace(side, outcome=values[side.rows]) for side in sides)
    return [side[np.isfinite(side.outcome)] for side in found]


def _adjusted_sides(spec: Specification, drawn: list[Side], order: int | None) -> list[Side]:
    """Take the controls out of the outcome, by the local fit or by the polynomial of `order`."""
    sides, main = spec.sides.map(*drawn), spec.bandwidths.main
    if order is None:
        kernel, order = spec.polynomial.kernel, spec.polynomial.order
        weights = [side.kernel_weights(kernel, h) / h for side, h in zip(sides, main, strict=True)]
    else:
        weights = [side.sampling_weights() for side in sides]
    values = np.full(spec.sides.joined("rows").max() + 1, np.nan)
    values[sides.joined("rows")] = without_controls(sides, order, np.concatenate(weights))
    return _with_variable(sides, values)


def _by_cutoff(sketch: Sketch, sides: list[Side], cutoffs: tuple[Any, ...]) -> list[Picture]:
    """Picture each cutoff from its own rows, in the running variable's own units."""
    parts = (
        [side[np.flatnonzero(side.cutoff_codes == code)] for side in sides]
        for code in range(len(cutoffs))
    )
    return [
        sketch(found, cutoff)
        for cutoff, part in zip(cutoffs, parts, strict=True)
        if (found := [side for side in part if len(side)])
    ]


def _bins(given: Any, spacing: Any) -> tuple[Sequence[int] | str, bool]:
    """Return the rule or each side's number of bins, and whether they are of equal width."""
    even = spacing is None or choice("spacing", spacing, ("even", "quantile")) == "even"
    if isinstance(given, str):
        rule = choice("bins", given.lower(), RULES)
        if spacing is not None and even != rule.startswith("es"):
            raise OptionError(f"bins={given!r} sets the spacing, so leave out spacing={spacing!r}.")
        return rule, rule.startswith("es")
    pair = list(given) if np.ndim(np.asarray(given, dtype=object)) == 1 else [given, given]
    if len(pair) != 2:
        raise OptionError(f"bins={given!r} must be one number, a (left, right) pair or a rule.")
    return [check.whole("bins", each, 1, MAX_BINS) for each in pair], even


def _variable(model: Model, variable: Any, scope: Any) -> tuple[str, FloatArray]:
    sample = model._sample
    if isinstance(variable, str) and variable in ("outcome", sample.names.outcome):
        return sample.names.outcome, sample.outcome
    if isinstance(variable, str) and variable in ("treatment", sample.names.treatment):
        values = 1.0 * sample.right if sample.treatment is None else sample.treatment
        return sample.names.treatment or "treatment", values
    frame = read_variables(model._source, variable, sample.rows, scope)
    if frame.shape[1] > 1:
        raise OptionError(
            f"plot_data draws one numeric variable, and that gives {frame.shape[1]} columns."
        )
    return frame.columns[0], frame.iloc[:, 0].to_numpy()


@check.strict
def plot_data(
    self: Checkable,
    variable: Any = "outcome",
    ax: Any = None,
    *,
    bins: int | Sequence[int] | str | None = None,
    order: int | None = None,
    ci: bool = False,
    alpha: float = 0.05,
    pooled: bool | None = None,
    spacing: str | None = None,
    band: bool | None = None,
    adjusted: bool = False,
    scatter: bool = False,
) -> Figure:
    """Draw binned means, with the local fit on each side and the bandwidth marked.

    The picture reaches at most six bandwidths from the cutoff, unless it has an `order` or
    a rule for its `bins`.

    Parameters
    ----------
    variable : str
        "outcome", "treatment" or a column. A continuous treatment also shows its middle 80%.
    ax : Axes, optional
        Where to draw; by default in a new figure.
    bins : int, (left, right) or str, optional
        How many on each side: by default 20, or fewer beside other cutoffs. "es", "esmv",
        "qs" and "qsmv" choose the number and the spacing from the data, as in rdplot.
    order : int, optional
        Draw all the rows, and a polynomial of this order through each whole side in place of
        the local fit. The usual figure has 4.
    ci : bool
        Whether to draw each bin's confidence interval, with the fit's weights and clusters.
        A bin of under five rows or clusters has none.
    alpha : float
        One less the coverage of those intervals, and of the band.
    pooled : bool, optional
        With several cutoffs, whether to lay them over one another at zero, or to draw each in
        its own place. By default up to eight are drawn in their places, or three with `order`.
    spacing : {"even", "quantile"}, optional
        Bins of equal width, the default, or with equal numbers of rows.
    band : bool, optional
        Whether to shade the fit's pointwise intervals, which have no bias correction. By
        default the local fit around one cutoff has them.
    adjusted : bool
        Whether to take out the fit's covariates and fixed effects, so that the local fit's gap
        is the conventional estimate of the jump. With fixed effects and no `order`, only the
        rows inside the bandwidth are drawn.
    scatter : bool
        Whether to draw the rows themselves behind the bins, which shows a floor or a cap. Of more
        than 10,000 on a side, it draws an even selection.

    Returns
    -------
    Figure
        The whole matplotlib figure.
    """
    from rdcont.report.figures.cutoff import draw_data

    name, values = _variable(self._model, variable, capture_scope(0, depth=2))
    sample, spec = self._model._sample, self._specification()
    count = len(sample.cutoffs)
    most = MAX_APART if order is None else MAX_POLYNOMIALS_APART
    apart = count <= most if pooled is None else not check.flag("pooled", pooled)
    apart = apart and count > 1
    if bins is None:
        # Listed cutoffs share out the axis, while those of a column may each span all of it.
        crowd = count if sample.cutoffs_listed else count**0.5
        bins = max(round(BINS / crowd), MIN_BINS) if apart else BINS
    check_alpha(alpha)
    if band is None:
        band = order is None and not apart
    sketch = Sketch(
        spec,
        *_bins(bins, spacing),
        None if order is None else check.whole("order", order, 0, MAX_ORDER),
        alpha if check.flag("ci", ci) else None,
        alpha if check.flag("band", band) else None,
        spread=values is sample.treatment and not sample.binary_treatment,
        scatter=check.flag("scatter", scatter),
    )
    sides = _with_variable(spec.sides, values)
    for side in sides:
        if not len(side):
            raise DataError(f"'{name}' has no values on the {side.name} of the cutoff.")
        if order is not None and side.distinct() <= order:
            raise OptionError(
                f"order={order} needs {order + 1} distinct running values on each side, and "
                f"the {side.name} has {side.distinct()}."
            )
    name = label_of(name, sample.names.labels)
    shares = all(np.isin(side.outcome, (0, 1)).all() for side in sides)
    label = "Local fit" if order is None else f"Polynomial of order {order}"
    if check.flag("adjusted", adjusted) and spec.sides.controlled:
        sides, name = _adjusted_sides(spec, sides, sketch.order), join_text(name, ", adjusted")
    elif spec.sides.controlled and order is None:
        label += ", without controls"
    return draw_data(
        _by_cutoff(sketch, sides, sample.cutoffs) if apart else [sketch(sides, sample.cutoff)],
        xlabel=spec.names.label(sample.names.running if apart else spec.names.running),
        ylabel=name,
        fit_label=label,
        shares=shares,
        level=1 - alpha,
        ax=ax,
    )

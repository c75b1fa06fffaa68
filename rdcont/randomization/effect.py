"""The effect inside a window in which the sides are as good as randomly assigned.

The test is that of Cattaneo, Frandsen and Titiunik (2015). No polynomial is fitted.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from rdcont.arrays import BoolArray, FloatArray, IntArray, Pair
from rdcont.checks.base import DrawnTable
from rdcont.core.controls import Regression
from rdcont.core.inference import check_alpha
from rdcont.core.linear import ROUNDING
from rdcont.core.resampling import progress_bar
from rdcont.core.rows import Sides
from rdcont.data.sample import Names
from rdcont.errors import EstimationError, OptionError, RDWarning
from rdcont.frequencies import summed
from rdcont.notes import Note, warn
from rdcont.options import values as check
from rdcont.options.common import Width
from rdcont.randomization.permutations import Arrangements, Permuting, Statistic, invert
from rdcont.randomization.windows import (
    REPS,
    WORDS,
    inside,
    movable,
    reach_text,
    read_options,
    read_window,
)
from rdcont.report.text import join_text
from rdcont.results.record import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The level of the test for a trend. It is low so that a sound window is seldom doubted.
TREND_LEVEL = 0.001
PLOTTED_EFFECTS = 81
#: With fewer cells the Kolmogorov–Smirnov p-value rises and falls in wide steps, so a search for
#: the interval's limits looks at more effects.
RAGGED_CELLS = 200


class Experiment:
    """A window's outcome Y and treatment T. An effect θ is tested on Y − θT."""

    def __init__(self, window: Sides, groups: IntArray, options: Permuting) -> None:
        both = np.array([window.joined("outcome"), window.joined("treatment")])
        both -= both[:, :1]
        self.outcome, self.treatment = _net_of_controls(window, both) if window.controlled else both
        if not self.treatment.any():
            raise EstimationError(
                "The treatment does not vary inside the window, or the controls absorb it, so "
                "there is no effect to test."
            )
        self.arrangements = Arrangements(window, groups, options)
        if self.arrangements.count == 1:
            raise EstimationError(
                "Sides are permuted within the groups of every fixed effect and category, and no "
                "combination of those has both sides in the window. Keep only the factor within "
                "which the sides were assigned, or give a wider window."
            )
        self.first_stage = first = self.difference(self.treatment)
        self.estimate = self.difference(self.outcome) / first if first else np.nan
        # Where an interval is sought, and about how wide it is.
        spread = (self.outcome.std() or 1.0) / (self.treatment.std() or 1.0)
        self.centre = float(np.nan_to_num(self.estimate))
        self.scale = spread / np.sqrt(len(self.arrangements.observed))

    def test(self, effect: float, keep: bool = True) -> Pair:
        """Return the statistic and the p-value."""
        return self.arrangements.test(self.outcome - effect * self.treatment, keep)

    def difference(self, values: FloatArray) -> float:
        """Return the right side's mean less the left side's; zero if that is rounding error."""
        found = Statistic("mean", values, self.arrangements).observed
        return found if abs(found) > ROUNDING * np.ptp(values) else 0.0


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest(DrawnTable):
    """A test that holds in samples of any size, if the sides are as good as randomly assigned.

    It prints as its summary, and has ``to_latex()`` and the other formats. ``plot()`` draws
    the p-value of each constant effect. The interval is where it is over 5%.

    Attributes
    ----------
    estimate : float
        The difference in the outcome's mean, right less left, over that in the treatment's.
    statistic, pvalue : float
        For the hypothesis that the effect is `effect` on every row. The p-value is two-sided.
    effect : float
    exact : bool
        Whether every arrangement was listed.
    window : (left, right)
        Each side's reach.
    nobs : (left, right)
        The rows inside it.
    title : str
    notes : tuple of str
    """

    estimate: float
    statistic: float
    pvalue: float
    effect: float
    exact: bool
    window: Pair
    nobs: tuple[int, int]
    title: str
    notes: tuple[str, ...]
    _outcome: str
    _label: str
    _experiment: Experiment
    _intervals: dict[float, Pair] = field(default_factory=dict)

    def conf_int(self, alpha: float = 0.05) -> Pair:
        """Return the limits of the constant effects that the test does not reject.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        (lower, upper)
            Infinite if the arrangements are too few or the first stage too weak; NaN if every
            constant effect is rejected.
        """
        check_alpha(alpha)
        if alpha not in self._intervals:
            found, options = self._experiment, self._experiment.arrangements.options
            ragged = options.statistic == "ks" and len(found.arrangements.observed) < RAGGED_CELLS
            parts = 8 if ragged else 2
            with progress_bar("Interval", None, options.progress, unit=" effects") as bar:

                def test(effect: float) -> Pair:
                    bar.update()
                    return found.test(effect)

                self._intervals[alpha] = invert(
                    test, alpha, found.centre, found.scale, self.effect, parts
                )
        return self._intervals[alpha]

    @property
    def table(self) -> pd.DataFrame:
        """The estimate, the p-value, the 95% interval and the rows on each side."""
        names = ["estimate", "pvalue", "ci_lower", "ci_upper", "nobs_left", "nobs_right"]
        row = [self.estimate, self.pvalue, *self.conf_int(), *self.nobs]
        return pd.DataFrame([row], [self._outcome], names)

    def _table_parts(self) -> tuple[pd.DataFrame, str, tuple[str, ...]]:
        limits, remark = self.conf_int(), "The 95% interval holds the constant effects that pass."
        if np.isnan(limits).any():
            remark = "The 95% interval is empty: the test rejects every constant effect."
        elif np.isinf(limits).any():
            remark = (
                "The 95% interval is unbounded: the window has too few rows or clusters, or too "
                "weak a first stage."
            )
        table = self.table.set_axis(pd.Index([self._label], dtype=object))
        return table, self.title, (*self.notes[:2], remark, *self.notes[2:])

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.checks import draw_pvalue_curve

        found, (lower, upper) = self._experiment, self.conf_int()
        if not 0 < upper - lower < np.inf:
            lower, upper = found.centre - 5 * found.scale, found.centre + 5 * found.scale
        margin = (upper - lower) / 2
        effects = np.linspace(lower - margin, upper + margin, PLOTTED_EFFECTS)
        curve = pd.Series([found.test(each)[1] for each in effects], effects)
        return draw_pvalue_curve(curve, self.estimate, join_text("Effect on ", self._label), ax=ax)


def _net_of_controls(window: Sides, variables: FloatArray) -> FloatArray:
    """Return residuals from a fit that ignores the sides, so that the test stays exact.

    That is Rosenbaum's (2002) adjustment. It is linear, so it serves Y − θT for every θ.
    """
    weights = window.sampling_weights()
    try:
        fit = Regression(window, np.empty((0, len(window))), weights)
    except EstimationError:
        raise EstimationError(
            f"The {window.size:,} rows in the window are too few for the model's controls. Give a "
            "wider window, or a model with fewer controls."
        ) from None
    residuals = fit.fit(variables)[1]
    varies = np.ptp(residuals, axis=1) > np.sqrt(ROUNDING) * np.ptp(variables, axis=1)
    return residuals * varies[:, None]


def _groups(window: Sides) -> IntArray:
    """Return the fixed effects by rows, with those that are written as a run of indicators."""
    runs: list[list[BoolArray]] = [[]]
    for column in window.joined("covariates"):
        indicator = np.isin(column, (0, 1)).all()
        if not indicator or any(column[each].any() for each in runs[-1]):
            runs.append([])
        runs[-1] += [column == 1] if indicator else []
    written = [np.argmax([np.zeros(len(window)), *run], axis=0) for run in runs if len(run) > 1]
    return np.array([*window.factor_codes(), *written], np.intp).reshape(-1, len(window))


def _trend(window: Sides, experiment: Experiment, names: Names) -> list[Note]:
    """Warn if the cells' outcomes, net of the effect, follow the running variable within sides."""
    cells, right = experiment.arrangements.cells, experiment.arrangements.observed
    net = experiment.outcome - experiment.centre * experiment.treatment
    totals = [np.bincount(cells, summed(v, window.counts)) for v in (window.running(), net)]
    means = np.array(totals) / np.bincount(cells, window.counts)
    x, y = means - np.where(right, *(means[:, s].mean(axis=1)[:, None] for s in (right, ~right)))
    spare = len(x) - 3
    if spare < 1 or min(x.std() / window.extent, y.std() / (np.ptp(net) or 1)) < ROUNDING:
        return []
    correlation = min(abs(x @ y) / np.sqrt((x @ x) * (y @ y)), 1 - ROUNDING)
    if 2 * stdtr(spare, -correlation * np.sqrt(spare / (1 - correlation**2))) >= TREND_LEVEL:
        return []
    gap = (x @ y) / (x @ x) * experiment.difference(window.running())
    text = (
        f"'{names.outcome}' trends with '{names.running}' inside the window, which alone would set "
        f"the sides {abs(gap):.3g} apart. The test takes a trend for an effect. Narrow the window, "
        "or use fit()."
    )
    return [Note(text, RDWarning)]


@check.strict
def randomization_test(
    self: Model,
    window: Width | str,
    *,
    statistic: str = "mean",
    effect: float = 0.0,
    reps: int = REPS,
    seed: int = 0,
    exact: bool | None = None,
    progress: bool | None = None,
) -> RandomizationTest:
    """Test the effect by permuting the sides of the rows, or of whole clusters, in a window.

    It needs no local polynomial, so it holds with few rows or running values. It assumes
    that the outcome has no trend inside the window: a trend passes for an effect.

    Parameters
    ----------
    window : float, (left, right) or str
        How far it reaches from the cutoff, or its ends, as in ``"25 to 26"``. They are included.
    statistic : {"mean", "rank", "ks"}
        The difference in means, the rank sum or the Kolmogorov–Smirnov distance. They are
        taken of the outcome less `effect` times the treatment, net of the model's controls.
    effect : float
        The effect on every row, under the null hypothesis.
    reps : int
        The random arrangements, if they are too many to list. Up to 50 million, and 5 billion
        over the number of rows or clusters.
    seed : int
        For those.
    exact : bool, optional
        Whether to list every arrangement. By default that is done for up to about 20 rows or
        clusters, and whenever there are no more arrangements than `reps`.
    progress : bool, optional
        Whether to show a progress bar. By default, in a terminal or a notebook if the wait is long.

    Returns
    -------
    RandomizationTest
        ``estimate``, ``pvalue`` and ``conf_int()``.

    References
    ----------
    Cattaneo, M. D., B. R. Frandsen and R. Titiunik (2015). Randomization inference in the
    regression discontinuity design. Journal of Causal Inference.

    Examples
    --------
    >>> import rdcont
    >>> data = {"y": [0, 0, 1, 2, 4, 7, 8, 12, 0, 0], "r": [-2, -2, -1, -1, -1, 1, 1, 1, 2, 2]}
    >>> rdcont.rd("y ~ 1 | r", data).randomization_test(window=1).pvalue
    0.1
    """
    sides, notes = self._randomized()
    names = self._sample.names
    if isinstance(effect, bool) or not isinstance(effect, Real) or not np.isfinite(effect):
        raise OptionError(f"effect={effect!r} must be one finite number.")
    reach = read_window("window", window, self._sample)
    options = read_options(statistic, reps, seed, progress, exact)
    rows = movable(inside(sides, reach), options)
    for side, whole in zip(rows, sides, strict=True):
        if not len(side):
            raise EstimationError(
                f"The window holds no row on the {side.name}, where the nearest is "
                f"{whole.distance[0]:.4g} from the cutoff. Give a wider one."
            )
    experiment = Experiment(rows, groups := _groups(rows), options)
    found = experiment.arrangements
    # The interval reuses the arrangements. Many more than usual are kept only once it is asked for.
    observed, pvalue = experiment.test(effect, keep=reps <= REPS and not exact)
    moved = "rows" if names.cluster is None else f"whole clusters of {names.cluster}"
    moved += " within groups" if len(groups) else ""
    source = f"It comes from {reps:,} random arrangements"
    source = f"It is exact, from all {found.count:,} arrangements" if found.exact else source
    own = [
        f"The window reaches {reach_text(reach)} from the cutoff in '{names.running}'.",
        f"The p-value is for an effect of {effect:g} on every row, by the "
        f"{WORDS[options.statistic]}, which is {observed:.4g}. {source} of {moved}.",
    ]
    if not rows.sharp:
        own.append(
            "The estimate is the outcome's difference in means over the treatment's, which is "
            f"{experiment.first_stage:.4g}."
        )
    if controls := (*names.covariates, *names.factors):
        own.append(f"Adjusted for {', '.join(controls)}.")
    if names.weights:
        own.append(f"Weighted by {names.weights}.")
    warn(warnings := _trend(rows, experiment, names))
    caution = [*map(str, warnings)] or ["A trend inside the window would pass for an effect."]
    return RandomizationTest(
        experiment.estimate,
        observed,
        pvalue,
        float(effect),
        found.exact,
        reach,
        (rows.left.size, rows.right.size),
        "Local randomization",
        (*own, *caution, *notes),
        names.outcome,
        names.label(names.outcome),
        experiment,
    )

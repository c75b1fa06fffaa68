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

from rdcont.arrays import BoolArray, FloatArray, Pair
from rdcont.checks.base import DrawnTable
from rdcont.checks.calibration import as_people
from rdcont.core.controls import Regression
from rdcont.core.inference import check_alpha
from rdcont.core.jump import ROUNDING
from rdcont.core.rows import Sides
from rdcont.data.sample import Names
from rdcont.errors import EstimationError, OptionError, RDWarning
from rdcont.notes import Note, warn
from rdcont.options import values as check
from rdcont.options.common import Width
from rdcont.randomization.permutations import (
    Arrangements,
    invert,
    mean_difference,
    permutation_test,
)
from rdcont.results.record import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WORDS = {
    "mean": "difference in means",
    "rank": "difference in mean rank (the rank sum)",
    "ks": "Kolmogorov–Smirnov distance",
}
#: A row this near a window's end, as a share of its reach, is at that end: 50.3 − 50 is not 0.3.
AT_THE_END = 1e-9
#: `exact=True` lists at most this many arrangements, which takes about a minute.
MAX_ARRANGEMENTS = 200_000_000
#: The level of the test for a trend. It is low so that a sound window is seldom doubted.
TREND_LEVEL = 0.001
PLOTTED_EFFECTS = 81


@dataclass(frozen=True)
class Permuting:
    """The checked options of a randomization test."""

    statistic: str
    reps: int
    seed: int
    exact: bool | None = None

    def arrangements(self, window: Sides) -> Arrangements:
        clusters = None if window.total_clusters is None else window.joined("clusters")
        found = Arrangements.of(on_right(window), clusters, self.reps, self.seed, self.exact)
        if self.exact and found.count > MAX_ARRANGEMENTS:
            raise OptionError(
                f"exact=True would list over {MAX_ARRANGEMENTS:,} arrangements. Leave it out, and "
                "raise reps for a finer p-value."
            )
        return found


def on_right(window: Sides) -> BoolArray:
    return np.arange(len(window)) >= len(window.left)


def weights_of(window: Sides) -> FloatArray:
    return np.concatenate([side.sampling_weights() for side in window])


def inside(sides: Sides, reach: Pair) -> Sides:
    """Return the rows within each side's reach of the cutoff, ends included."""
    ends = (
        np.searchsorted(s.distance, r * (1 + AT_THE_END), "right")
        for s, r in zip(sides, reach, strict=True)
    )
    return sides.map(*(side[:end] for side, end in zip(sides, ends, strict=True)))


def reach_text(reach: Pair) -> str:
    left, right = reach
    return f"{left:.4g}" if left == right else f"{left:.4g} (left) and {right:.4g} (right)"


@dataclass(frozen=True, eq=False)
class Experiment:
    """A window's outcome Y and treatment T. An effect θ is tested on Y − θT."""

    outcome: FloatArray
    treatment: FloatArray
    weights: FloatArray
    arrangements: Arrangements
    statistic: str

    def test(self, effects: FloatArray) -> tuple[FloatArray, FloatArray]:
        net = self.outcome - effects[:, None] * self.treatment
        return permutation_test(self.statistic, net, self.weights, self.arrangements)

    def difference(self, values: FloatArray) -> float:
        """Return the right side's mean less the left side's; zero if that is rounding error."""
        means = mean_difference(values[None] - values[0], self.weights, self.arrangements.cells)
        found = float(means(self.arrangements.observed[None])[0, 0])
        return found if abs(found) > ROUNDING * np.ptp(values) else 0.0

    @property
    def estimate(self) -> float:
        first_stage = self.difference(self.treatment)
        return self.difference(self.outcome) / first_stage if first_stage else np.nan

    @property
    def search(self) -> Pair:
        """Where an interval is sought, and about how wide it is."""
        spread = (self.outcome.std() or 1.0) / (self.treatment.std() or 1.0)
        return float(np.nan_to_num(self.estimate)), spread / np.sqrt(
            len(self.arrangements.observed)
        )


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
            found = self._experiment
            self._intervals[alpha] = invert(found.test, alpha, *found.search, self.effect)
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
        return self.table, self.title, (*self.notes[:2], remark, *self.notes[2:])

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.checks import draw_pvalue_curve

        (centre, scale), (lower, upper) = self._experiment.search, self.conf_int()
        if not 0 < upper - lower < np.inf:
            lower, upper = centre - 5 * scale, centre + 5 * scale
        margin = (upper - lower) / 2
        effects = np.linspace(lower - margin, upper + margin, PLOTTED_EFFECTS)
        curve = pd.Series(self._experiment.test(effects)[1], effects)
        return draw_pvalue_curve(curve, self.estimate, f"Effect on {self._outcome}", ax=ax)


def _net_of_controls(window: Sides, variables: FloatArray) -> FloatArray:
    """Return residuals from a fit that ignores the sides, so that the test stays exact.

    That is Rosenbaum's (2002) adjustment. It is linear, so it serves Y − θT for every θ.
    """
    try:
        fit = Regression(window, np.empty((0, len(window))), weights_of(window))
    except EstimationError:
        raise EstimationError(
            f"The {len(window):,} rows in the window are too few for the model's controls. Give a "
            "wider window, or a model with fewer controls."
        ) from None
    residuals = fit.fit(variables)[1]
    varies = np.ptp(residuals, axis=1) > np.sqrt(ROUNDING) * np.ptp(variables, axis=1)
    return residuals * varies[:, None]


def _trend(window: Sides, experiment: Experiment, names: Names) -> list[Note]:
    """Warn if the cells' outcomes, net of the effect, follow the running variable within sides."""
    cells, right = experiment.arrangements.cells, experiment.arrangements.observed
    net = experiment.outcome - np.nan_to_num(experiment.estimate) * experiment.treatment
    means = np.array([np.bincount(cells, v) / np.bincount(cells) for v in (window.running(), net)])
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


def _method(experiment: Experiment, names: Names, effect: float, statistic: float) -> str:
    found = experiment.arrangements
    moved = "rows" if names.cluster is None else f"whole clusters of {names.cluster}"
    if found.exact:
        source = f"It is exact, from all {int(found.count):,} arrangements of {moved}"
    else:
        source = f"It comes from {found.reps:,} random arrangements of {moved}"
    if found.pairs:
        source += f"; the {found.pairs:,} with rows on both sides swap them"
    return (
        f"The p-value is for an effect of {effect:g} on every row, by the "
        f"{WORDS[experiment.statistic]}, which is {statistic:.4g}. {source}."
    )


def permute_sides(
    sides: Sides, names: Names, reach: Pair, effect: float, options: Permuting, notes: list[str]
) -> RandomizationTest:
    window = as_people(inside(sides, reach))
    for side, whole in zip(window, sides, strict=True):
        if not len(side):
            raise EstimationError(
                f"The window holds no row on the {side.name}, where the nearest is "
                f"{whole.distance[0]:.4g} from the cutoff. Give a wider one."
            )
    variables = np.array([window.joined("outcome"), window.joined("treatment")])
    variables -= variables[:, :1]
    outcome, treatment = _net_of_controls(window, variables) if window.controlled else variables
    if not treatment.any():
        raise EstimationError(
            "The treatment does not vary inside the window, or the controls absorb it, so there "
            "is no effect to test."
        )
    arrangements = options.arrangements(window)
    experiment = Experiment(outcome, treatment, weights_of(window), arrangements, options.statistic)
    (statistic,), (pvalue,) = experiment.test(np.array([effect]))
    own = [f"The window reaches {reach_text(reach)} from the cutoff in '{names.running}'."]
    own.append(_method(experiment, names, effect, statistic))
    if not window.sharp:
        own.append(
            "The estimate is the outcome's difference in means over the treatment's, which is "
            f"{experiment.difference(treatment):.4g}."
        )
    if window.controlled:
        own.append(f"Adjusted for {', '.join((*names.covariates, *names.factors))}.")
    if names.weights:
        own.append(f"Weighted by {names.weights}.")
    warnings = _trend(window, experiment, names)
    warn(warnings)
    caution = [*map(str, warnings)] or ["A trend inside the window would pass for an effect."]
    return RandomizationTest(
        experiment.estimate,
        float(statistic),
        float(pvalue),
        effect,
        arrangements.exact,
        reach,
        (len(window.left), len(window.right)),
        "Local randomization",
        (*own, *caution, *notes),
        names.outcome,
        experiment,
    )


#: rdlocrand's spellings stand beside ours.
STATISTICS = {"mean": "mean", "rank": "rank", "ks": "ks"}
STATISTICS |= {"diffmeans": "mean", "ranksum": "rank", "ksmirnov": "ks"}
MAX_DRAWS = 1_000_000_000


def _permuting(statistic: str, reps: int, seed: int, exact: bool | None = None) -> Permuting:
    return Permuting(
        check.named("statistic", statistic, STATISTICS),
        check.whole("reps", reps, 1, MAX_DRAWS),
        check.whole("seed", seed, 0, check.MAX_SEED),
        None if exact is None else check.flag("exact", exact),
    )


def _reach(option: str, given: Any, dated: bool) -> Pair:
    given = check.in_days(option, given, dated)
    ends = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given, given]
    if len(ends) != 2 or not all(isinstance(end, Real) and float(end) >= 0 for end in ends):
        raise OptionError(
            f"{option}={given!r} must be a distance from the cutoff, or a (left, right) pair of "
            "them, such as 0.75 or (0.5, 1). select_window() gives None if none is balanced."
        )
    return check.number(option, ends[0], zero=True), check.number(option, ends[1], zero=True)


def randomized(self: Model) -> tuple[Sides, list[str]]:
    """Return the rows to permute, and what to say of them."""
    if self.design == "kink":
        raise OptionError(
            "Local randomization compares the sides' levels, and a kink changes only a slope. "
            "Use fit()."
        )
    sample, notes = self._sample, []
    if sample.ways is not None:
        raise OptionError(
            "Local randomization permutes whole clusters, and two-way clusters overlap. "
            "Cluster by the one way in which the sides were assigned."
        )
    if sample.dated:
        notes.append("Windows are in days.")
    if sample.cutoff_codes is not None:
        notes.append("The cutoffs are pooled: a window is measured from each row's own.")
    return self._sides, [*notes, *self._notes, *sample.notes]


@check.strict
def randomization_test(
    self: Model,
    window: Width,
    *,
    statistic: str = "mean",
    effect: float = 0.0,
    reps: int = 9999,
    seed: int = 0,
    exact: bool | None = None,
) -> RandomizationTest:
    """Test the effect by permuting the sides of the rows, or of whole clusters, in a window.

    It needs no local polynomial, so it holds with few rows or running values. It assumes
    that the outcome has no trend inside the window: a trend passes for an effect.

    Parameters
    ----------
    window : float or (left, right)
        How far it reaches from the cutoff, ends included.
    statistic : {"mean", "rank", "ks"}
        The difference in means, the rank sum or the Kolmogorov–Smirnov distance. They are
        taken of the outcome less `effect` times the treatment, net of the model's controls.
    effect : float
        The effect on every row, under the null hypothesis.
    reps : int
        The random arrangements, if they are too many to list.
    seed : int
        For those.
    exact : bool, optional
        Whether to list every arrangement. By default that is done for up to about 20 rows or
        clusters, and whenever there are no more arrangements than `reps`.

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
    sample = self._sample
    if isinstance(effect, bool) or not isinstance(effect, Real) or not np.isfinite(effect):
        raise OptionError(f"effect={effect!r} must be one finite number.")
    reach = _reach("window", window, sample.dated)
    options = _permuting(statistic, reps, seed, exact)
    return permute_sides(sides, sample.names, reach, float(effect), options, notes)

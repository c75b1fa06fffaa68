"""The distributions of the compliers' two potential outcomes.

With g = D for the treated outcome and g = 1 − D for the untreated one,

    F(y) = Σ w g 1(Y ≤ y) / Σ w g

for the mean effect's weights w (Frandsen, Frölich and Melly, 2012; Chen, Chiang and Sasaki, 2020).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.compiled import compiled, map_tasks
from rdcont.core.jump import Jump
from rdcont.core.quantiles import Distribution, effective_size
from rdcont.errors import EstimationError
from rdcont.frequencies import Counts, among, size

BOTH_ARMS = UNTREATED, TREATED = 0, 1
#: Each arm's sign in an effect, and that of its jump in g beside the jump in take-up.
SIGNS = -1, 1
#: The 95% interval of a quantile near a gap reaches across it.
Z_95 = 1.96


@compiled
def _step_scores(
    outcome: FloatArray,
    treatment: FloatArray,
    level: float,
    cuts: FloatArray,
    scales: FloatArray,
    on_cut: FloatArray,
    out: FloatArray,
) -> None:
    """Fill `out` with scale · (level − 1(Y ≤ cut)), with the cut and scale of each row's arm.

    A row at the cut counts as `on_cut` of one.
    """
    for i in range(len(out)):
        arm = int(treatment[i] > 0)
        below = (outcome[i] < cuts[arm]) + on_cut[arm] * (outcome[i] == cuts[arm])
        out[i] = scales[arm] * (level - below)


class Arm:
    """One potential outcome. `rows` are those with g = 1, sorted by the outcome."""

    def __init__(
        self, outcome: FloatArray, counts: Counts, rows: IntArray, weights: FloatArray, scale: float
    ) -> None:
        self._outcome, self._rows, self._weights = outcome, rows, weights
        #: 1 / Σ w g.
        self.scale = scale
        values, shares = self._sorted()
        self.steps = Distribution.from_weights(values, shares)
        counts = among(counts, rows)
        self.size = effective_size(shares, counts)
        #: Whether a twentieth of the rows repeat another's outcome, and whether most do.
        self.has_atom = 0.95 * size(values, counts) > len(self.steps.points)
        self.is_tied = size(values, counts) > 2 * len(self.steps.points)
        #: How many rows the steps rest on. Unlike `size`, it does not fall with the take-up.
        self.support = effective_size(np.abs(shares, out=shares), counts)

    def _sorted(self) -> tuple[FloatArray, FloatArray]:
        return self._outcome.take(self._rows), self._weights.take(self._rows) * self.scale

    @cached_property
    def weighted(self) -> tuple[FloatArray, FloatArray]:
        """The sorted outcomes and their weights, which sum to one. A default fit keeps neither."""
        return self._sorted()

    def distribution(self, smoothing: float) -> Distribution:
        return Distribution.smoothed(*self.weighted, smoothing) if smoothing else self.steps

    def quantile(self, level: float, smoothing: float = 0.0) -> float:
        return float(self.distribution(smoothing).quantile(np.array([level]))[0])


class Compliers:
    """Potential outcomes, with and without bias correction, from one sort of the outcome.

    Parameters
    ----------
    outcome
        On the rows of `jump`, less any trend.
    corrected
        The estimate whose trend that is.
    levels
        The quantiles that will be asked for. Finding their slopes together is as quick as one.
    """

    def __init__(
        self,
        jump: Jump,
        outcome: FloatArray,
        corrected: bool,
        arms: tuple[int, ...],
        levels: FloatArray | None = None,
    ) -> None:
        self.jump, self.outcome, self.corrected = jump, outcome, corrected
        take_up = [jump.of(jump.treatment, each) for each in (False, True)]
        if not all(take_up):
            raise EstimationError("Take-up does not change at the cutoff: nobody complies.")
        weights = [jump.weights(each) for each in (False, True)]
        inside, counts = jump.inside_main(), jump.window.counts

        def both_fits(arm: int) -> list[Arm]:
            rows = np.flatnonzero(jump.treatment == arm)
            rows = rows.take(np.argsort(outcome.take(rows)))
            by_fit = zip((rows[inside.take(rows)], rows), weights, take_up, strict=True)
            return [Arm(outcome, counts, used, w, SIGNS[arm] / total) for used, w, total in by_fit]

        #: By arm, and then by whether it is bias-corrected.
        self.arms = dict(zip(arms, map_tasks(both_fits, arms, len(jump.window)), strict=True))
        self._gaps: set[tuple[int, float]] = set()
        self._slopes: dict[tuple[int, float], float] = {}
        if levels is not None:
            for arm, (conventional, _) in self.arms.items():
                slopes = conventional.steps.sparsity(levels, conventional.size)
                self._slopes |= {(arm, at): slope for at, slope in zip(levels, slopes, strict=True)}

    def allow_for_gap(self, level: float) -> float:
        """Steepen the slope if a distribution has a gap near this level.

        There an estimate can land on the gap's wrong side, so its interval must reach across.
        Return the least standard error that does, or zero.
        """
        found = 0.0
        for arm, fits in self.arms.items():
            error = (level * (1 - level) / fits[self.corrected].size) ** 0.5
            if gap := fits[self.corrected].steps.gap(level, error, fits[self.corrected].is_tied):
                self._slopes[arm, level] = max(gap / (Z_95 * error), self._slopes[arm, level])
                self._gaps.add((arm, level))
                found = max(found, gap / Z_95)
            elif fits[False].has_atom:
                steeper = fits[False].steps.slope_beside_atom(level, error)
                self._slopes[arm, level] = max(steeper, self._slopes[arm, level])
        return found

    @property
    def support(self) -> float:
        """The effective rows behind the sparser potential outcome."""
        return min(fits[self.corrected].support for fits in self.arms.values())

    def add_influence(self, score: FloatArray, corrected: bool, out: FloatArray) -> None:
        """Add to the one row of `out` the influence of the jump in `score`, which truly is zero."""
        out += self.jump.influence(score[None], corrected)

    def sparsity(self, arm: int, level: float, smoothing: float, corrected: bool) -> float:
        """Return the slope of the quantile function, from the steadier uncorrected weights."""
        if not smoothing and (arm, level) in self._slopes:
            return self._slopes[arm, level]
        conventional = self.arms[arm][False]
        distribution = conventional.distribution(smoothing)
        return float(distribution.sparsity(np.array([level]), conventional.size)[0])

    def quantiles(
        self, level: float, smoothing: FloatArray, corrected: bool, influence: FloatArray
    ) -> FloatArray:
        """Return each arm's quantile, and add to `influence` that of their difference.

        `smoothing` is h_Y by arm. An arm that is not here counts as zero.
        """
        cuts, scales, treatment = np.zeros(2), np.zeros(2), self.jump.treatment
        for arm, fits in self.arms.items():
            cuts[arm] = fits[corrected].quantile(level, smoothing[arm])
            sparsity = self.sparsity(arm, level, smoothing[arm], corrected)
            scales[arm] = SIGNS[arm] * fits[corrected].scale * sparsity
        values, on_cut = cuts.copy(), np.ones(2)
        for arm, fits in self.arms.items():
            if (arm, level) in self._gaps:  # what is in doubt is the share on the gap's near side
                steps = fits[corrected].steps
                cuts[arm] = steps.points[np.abs(steps.cdf[:-1] - level).argmin()]
            elif not (fits[corrected].has_atom or self.jump.window.variance.normal):
                on_cut[arm] = 0.5  # the quantile's own row lies on neither side of it
        if smoothing.all():
            arms = treatment.astype(np.intp)
            score = scales[arms] * (level - ndtr((cuts[arms] - self.outcome) / smoothing[arms]))
        else:
            score = np.empty(len(treatment))
            _step_scores(self.outcome, treatment, float(level), cuts, scales, on_cut, score)
        self.add_influence(score, corrected, influence)
        return values

"""The continuous design's first stage: quantiles of the treatment on each side of the cutoff."""

from dataclasses import dataclass

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray, renumber
from rdcont.estimators.bandwidths import Bandwidths, require_fit
from rdcont.estimators.continuous.ratios import Jumps
from rdcont.estimators.jump import Polynomial, side_fit
from rdcont.estimators.sides import Side, Sides
from rdcont.estimators.units import Units
from rdcont.inference.estimates import Estimates
from rdcont.smoothing.compiled import map_tasks
from rdcont.smoothing.kernels import Kernel
from rdcont.smoothing.products import combine, dot, stacks
from rdcont.smoothing.quantile_regression import QuantileRegression
from rdcont.smoothing.quantiles import effective_size, slope_levels, weighted_quantile


@dataclass(frozen=True, eq=False)
class RankQuantile:
    """The treatment's quantile at the cutoff, for one rank and one side."""

    rank: float  # u
    quantile: float  # q̂
    curvature: float  # q_xx
    bias: float  # β_q
    sparsity: float  # s, the slope of the quantile function
    signs: np.ndarray  # of each row's residual from the local parabola

    def scores(self) -> FloatArray:
        """Return s · (u − 1(r < 0) − ½·1(r = 0)). Times the smoother's weights, this is ψ_q."""
        return self.signs * (self.sparsity / 2) + self.sparsity * (self.rank - 0.5)


class SideQuantiles:
    """Local quantile regressions of the treatment, on one side's window."""

    def __init__(self, side: Side, kernel: Kernel, main: float, bias: float) -> None:
        self.side, self.kernel, self.main, self.bias = side, kernel, main, bias
        self.fit = side_fit(side, Polynomial(kernel), main, bias)
        v, treatment = self.fit.rich.design[1], side.treatment
        near, far = side.count(kernel, main), side.count(kernel, bias)
        self._line = QuantileRegression(v[:near], treatment[:near], self.fit.main.weights[:near], 1)
        self._weights = self.fit.rich.weights[:far]
        self._parabola = QuantileRegression(v[:far], treatment[:far], self._weights, 2)
        self._size = effective_size(self._weights)
        #: Differences in the treatment under this are rounding error.
        self.rounding = 1e-9 * self._parabola.spread + 4e-15 * abs(self._parabola.centre)
        #: Whether sampling weights differ, so that a few rows can hold much of the weight.
        self.uneven = side.weights is not None and bool(np.ptp(side.weights) > 0)
        self.clusters = None
        self._score_weights = self.fit.plain, self.fit.corrected
        if side.clusters is not None:
            # A fit follows a whole cluster much more than it follows one row's sign.
            self.clusters = renumber(side.clusters)
            inflation = self.fit.rich.residual_inflation(self.clusters)
            self._score_weights = self.fit.plain * inflation, self.fit.corrected * inflation

    def weights(self, corrected: bool) -> FloatArray:
        """Return the weights that turn a rank's scores into its influence."""
        return self._score_weights[corrected]

    def gaps(self, rank: float) -> FloatArray:
        """Return how far each row's treatment is above the quantile line at a rank."""
        line = self._line.solve(rank)
        return self.side.treatment - (line[0] + line[1] * self.fit.rich.design[1])

    def over(self, ranks: FloatArray) -> list[RankQuantile]:
        """Return the quantile at each of a few ranks."""
        parabolas = np.array([self._parabola.solve(rank) for rank in ranks])
        residuals = combine(-parabolas, self.fit.rich.design, self.side.treatment)
        above, below = residuals > self.rounding, residuals < -self.rounding
        signs, far = above.view(np.int8) - below.view(np.int8), len(self._weights)
        levels, found = np.column_stack([ranks, *slope_levels(ranks, self._size)]), []
        for at, (rank, low, high) in enumerate(levels.tolist()):
            inside, square = residuals[at, :far], float(parabolas[at, 2])
            weights = self._release_nodes(signs[at, :far], rank) if self.uneven else self._weights
            spread = weighted_quantile(inside, weights, high)
            spread -= weighted_quantile(inside, weights, low)
            found.append(
                RankQuantile(
                    rank,
                    float(self._line.solve(rank)[0]),
                    2 * square / max(self.main, self.bias) ** 2,
                    float(self.fit.leakage[2]) * square,
                    spread / (high - low) if spread > self.rounding else 0.0,
                    signs[at],
                )
            )
        return found

    def _release_nodes(self, signs: np.ndarray, rank: float) -> FloatArray:
        """Give the parabola's nodes the signs they have without it. Return the others' weights.

        The parabola passes through three rows, and is drawn to the heaviest. Their residuals of
        zero would hide both the noise that they bring and the spread around the quantile.
        """
        nodes, weights = np.flatnonzero(signs == 0), self._weights.copy()
        if len(nodes) > 3 or len(nodes) == len(signs):  # ties, which no one row's weight explains
            return weights
        weights[nodes], design = 0, self.fit.rich.design[:, : len(signs)]
        # At the minimum the nodes' scores offset the others'. A node lies on the side it pulls to.
        scores = np.linalg.lstsq(
            design[:, nodes], -dot(design, weights * (rank - (signs < 0))), None
        )
        signs[nodes] = np.sign(scores[0].round(12))
        return weights


class FirstStage:
    """Both sides' quantiles over a grid of ranks, and the jumps between them."""

    def __init__(
        self,
        sides: Sides,
        kernel: Kernel,
        bandwidths: Bandwidths,
        ranks: FloatArray,
        units: Units | None = None,
    ) -> None:
        require_fit(sides, kernel, bandwidths)
        self.kernel, self.bandwidths, self.ranks = kernel, bandwidths, ranks
        self.window = sides.within(kernel, bandwidths.widest)
        self.units = units or Units.of(self.window)
        size = len(self.window)
        settings = zip(self.window, bandwidths.main, bandwidths.bias, strict=True)
        self.sides = list(
            map_tasks(lambda each: SideQuantiles(each[0], kernel, *each[1:]), settings, size)
        )
        runs = map_tasks(
            lambda run: [smoother.over(run) for smoother in self.sides], stacks(ranks, size), size
        )
        #: For each rank, the left and the right quantile.
        self.quantiles = [pair for run in runs for pair in zip(*run, strict=True)]
        self.limits = np.reshape(
            [each.quantile for pair in self.quantiles for each in pair], (-1, 2)
        )
        #: Δq, and its bias.
        self.jump = self.limits[:, 1] - self.limits[:, 0]
        self.jump[np.abs(self.jump) <= max(smoother.rounding for smoother in self.sides)] = 0
        self.jump_bias = np.array([right.bias - left.bias for left, right in self.quantiles])

    def is_flat(self, ranks: BoolArray) -> bool:
        """Tell whether either side's quantile function is flat at any of the marked ranks."""
        return any(not each.sparsity for at in np.flatnonzero(ranks) for each in self.quantiles[at])

    def fill(self, jumps: Jumps, terms: IntArray, units: Units) -> None:
        """Put each rank's jump, with its influence on `units`, in its term of `jumps`."""
        jumps.values[terms, 0], jumps.bias[terms, 0] = self.jump, self.jump_bias

        def fill(place: int) -> None:
            for smoother, solved in zip(self.sides, self.quantiles[place], strict=True):
                side = smoother.side
                scores, codes = side.sign * solved.scores()[None], units.codes(side)
                for version, influence in jumps.influence.items():
                    units.add(scores, smoother.weights(version), codes, influence[terms[place]])

        list(map_tasks(fill, range(len(self.ranks)), len(self.window)))

    def estimates(self, corrected: bool = False) -> Estimates:
        """Return the jumps with their influence."""
        jumps = Jumps.blank(len(self.ranks), 1, self.units.count, (corrected,))
        self.fill(jumps, 1 + np.arange(len(self.ranks)), self.units)
        return jumps.estimates(corrected)[1:]

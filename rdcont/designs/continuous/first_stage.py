"""The continuous design's first stage: quantiles of the treatment on each side of the cutoff."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rdcont.arrays import FloatArray, IntArray, renumber
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.compiled import map_tasks
from rdcont.core.jump import Jump, plain_jump
from rdcont.core.kernels import Kernel
from rdcont.core.products import combine, dot, slices
from rdcont.core.quantile_regression import QuantileRegression
from rdcont.core.quantiles import effective_size, quantile_ranges, slope_levels
from rdcont.core.rows import Side, Sides
from rdcont.core.units import Units
from rdcont.designs.continuous.ratios import Jumps
from rdcont.frequencies import among, marked, squares

#: Weights this close in relative terms are equal, however dividing by the counts rounds them.
SAME_WEIGHT = 1e-14


@dataclass(frozen=True, eq=False)
class RankQuantiles:
    """The treatment's quantiles at the cutoff, on one side. Each field is by rank."""

    rank: FloatArray  # u
    quantile: FloatArray  # q̂
    curvature: FloatArray  # q_xx
    bias: FloatArray  # β_q
    sparsity: FloatArray  # s, the slope of the quantile function
    signs: np.ndarray  # of each row's residual from the local parabola

    def scores(self, run: IntArray) -> FloatArray:
        """Return 2 (u − 1(r < 0) − ½·1(r = 0)). Times s / 2 and the fit's weights, this is ψ_q."""
        scores = self.signs[run].astype(float)
        scores += 2 * self.rank[run, None] - 1
        return scores


def stacks(indices: IntArray, terms: IntArray, cells: int) -> list[IntArray]:
    """Divide `indices` into stacks, in each of which their `terms` follow one another."""
    ends = [0, *(1 + np.flatnonzero(terms[1:] != terms[:-1] + 1)).tolist(), len(terms)]
    parts = (indices[start:end] for start, end in pairwise(ends))
    return [part[run] for part in parts for run in slices(len(part), cells)]


class SideQuantiles:
    """Local quantile regressions of the treatment, on one side's window."""

    def __init__(self, side: Side, local: Jump) -> None:
        """`local` is the mean's fit of both sides, without controls."""
        at, self.side, self._local = side.sign > 0, side, local
        self.kernel = kernel = local.polynomial.kernel
        self.main, self.bias = main, bias = local.bandwidths.main[at], local.bandwidths.bias[at]
        self.variance = local.window.variance
        #: The treatment as the second stage reads it.
        self.levels = side.treatment
        self._rows, self.fit = local.blocks[at]
        v, treatment = self.fit.bias_fit.design[1], side.treatment
        near, far = side.count(kernel, main), side.count(kernel, bias)
        self._weights = self.fit.bias_fit.weights[:far]
        self._parabola = QuantileRegression(v[:far], treatment[:far], self._weights, 2)
        if main == bias:
            self._line = self._parabola.line()
        else:
            weights = self.fit.main.weights[:near]
            self._line = QuantileRegression(v[:near], treatment[:near], weights, 1)
        self._counts = among(side.counts, slice(far))
        self._size = effective_size(self._weights, self._counts)
        #: Differences in the treatment under this are rounding error.
        self.rounding = 1e-9 * self._parabola.spread + 4e-15 * abs(self._parabola.centre)
        #: Whether sampling weights differ, so that a few rows can hold much of the weight.
        given = side.person_weights
        self.uneven = given is not None and bool(np.ptp(given) > SAME_WEIGHT * given.max())
        self.clusters = None if side.clusters is None else renumber(side.clusters)

    def error_weights(self, corrected: bool) -> FloatArray:
        """Return the weights that turn residuals from the parabola into the jump's influence."""
        return self._local.error_weights(corrected)[self._rows]

    def weights(self, corrected: bool) -> FloatArray:
        """Return the weights that turn a rank's scores into its influence."""
        if self.clusters is None:
            return self.fit.corrected if corrected else self.fit.conventional
        # A fit follows a whole cluster much more than it follows one row's sign.
        return self.side.sign * self.error_weights(corrected)

    def gaps(self, rank: float) -> FloatArray:
        """Return how far each row's treatment is above the quantile line at a rank."""
        line = self._line.solve(rank)
        return self.side.treatment - (line[0] + line[1] * self.fit.bias_fit.design[1])

    def over(self, ranks: FloatArray) -> RankQuantiles:
        """Return the quantiles at rising ranks."""
        parabolas, far = self._parabola.solve(ranks), len(self._weights)
        signs = np.empty((len(ranks), len(self.side)), np.int8)

        def residuals() -> Iterator[tuple[FloatArray, FloatArray]]:
            """Yield each rank's residuals and their weights, and note their signs."""
            for run in slices(len(ranks), len(self.side)):
                stack = combine(-parabolas[run], self.fit.bias_fit.design, self.side.treatment)
                above, below = stack > self.rounding, stack < -self.rounding
                signs[run] = above.view(np.int8) - below.view(np.int8)
                for inside, sign, rank in zip(stack[:, :far], signs[run], ranks[run], strict=True):
                    weights = (
                        self._release_nodes(sign[:far], rank) if self.uneven else self._weights
                    )
                    yield inside, weights

        low, high = slope_levels(ranks, self._size)
        spreads = quantile_ranges(residuals(), low, high)
        return RankQuantiles(
            ranks,
            self._line.solve(ranks)[:, 0],
            2 * parabolas[:, 2] / max(self.main, self.bias) ** 2,
            self.fit.bias_constant[2] * parabolas[:, 2],
            np.where(spreads > self.rounding, spreads / (high - low), 0),
            signs,
        )

    def _release_nodes(self, signs: np.ndarray, rank: float) -> FloatArray:
        """Give the parabola's nodes the signs they have without it. Return the others' weights.

        The parabola passes through three rows, and is drawn to the heaviest. Their residuals of
        zero would hide both the noise that they bring and the spread around the quantile.
        """
        nodes, weights = np.flatnonzero(signs == 0), self._weights.copy()
        # More than three are ties, which no one row's weight explains.
        if marked(signs == 0, self._counts) > 3 or len(nodes) == len(signs):
            return weights
        weights[nodes], design = 0, self.fit.bias_fit.design[:, : len(signs)]
        # At the minimum the nodes' scores offset the others'. A node lies on the side it pulls to.
        scores = np.linalg.lstsq(
            design[:, nodes], -dot(design, weights * (rank - (signs < 0))), None
        )
        signs[nodes] = np.sign(scores[0].round(12))
        return weights


class FirstStage:
    """Both sides' quantiles over a grid of ranks, and the jumps between them."""

    def __init__(
        self, sides: Sides, kernel: Kernel, bandwidths: Bandwidths, ranks: FloatArray
    ) -> None:
        self.kernel, self.bandwidths, self.ranks = kernel, bandwidths, ranks
        self.window = sides.within(kernel, bandwidths.widest)
        self.local = plain_jump(self.window, kernel, bandwidths)

        def solve(at: int) -> tuple[SideQuantiles, RankQuantiles]:
            side = self.window.right if at else self.window.left
            smoother = SideQuantiles(side, self.local)
            return smoother, smoother.over(ranks)

        #: Left, then right.
        self.sides, self.quantiles = zip(*map_tasks(solve, (0, 1), len(self.window)), strict=True)
        left, right = self.quantiles
        #: Ranks by sides.
        self.limits = np.array([left.quantile, right.quantile]).T
        self.sparsities = np.array([left.sparsity, right.sparsity]).T
        #: Δq, and its bias.
        self.jump, self.jump_bias = right.quantile - left.quantile, right.bias - left.bias
        self.jump[np.abs(self.jump) <= max(smoother.rounding for smoother in self.sides)] = 0

    def drift(self) -> FloatArray:
        """Return how far each rank's quantile may be off, over h_T, on its worse side."""
        found = []
        for smoother, solved, reach in zip(
            self.sides, self.quantiles, self.bandwidths.level, strict=True
        ):
            spread = np.sqrt(solved.rank * (1 - solved.rank)) * solved.sparsity
            error = spread * np.sqrt(squares(smoother.fit.conventional, smoother.side.counts).sum())
            found.append(np.maximum(np.abs(solved.bias), error) / reach)
        return np.maximum(*found)

    def fill(self, jumps: Jumps, terms: IntArray, units: Units) -> None:
        """Put each rank's jump, with its influence on `units`, in its term of `jumps`."""
        jumps.values[terms, 0], jumps.bias[terms, 0] = self.jump, self.jump_bias

        def fill(run: IntArray) -> None:
            for smoother, solved in zip(self.sides, self.quantiles, strict=True):
                scores, codes = solved.scores(run), units.codes(smoother.side)
                scales = smoother.side.sign / 2 * solved.sparsity[run, None]
                for corrected, out in jumps.influence_of(terms[run]).items():
                    units.add_outer(scales, scores, smoother.weights(corrected), codes, out)

        size = len(self.window)
        list(map_tasks(fill, stacks(np.arange(len(terms)), terms, size // 2), size))

    def std_err(self) -> FloatArray:
        """Return the jumps' standard errors."""
        units = Units.of(self.window)
        jumps = Jumps.blank(len(self.ranks), 1, units, (False,))
        self.fill(jumps, 1 + np.arange(len(self.ranks)), units)
        return jumps.estimates(corrected=False)[1:].std_err()

"""Where a continuous fit estimates its jumps: at which cutoffs, and in which blocks of ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from rdcont.arrays import FloatArray, IntArray, Pair
from rdcont.core.bandwidths import Bandwidths, require_fit, robust_spread
from rdcont.core.inference import pooled_degrees
from rdcont.core.jump import Jump, plain_jump
from rdcont.core.kernels import Kernel
from rdcont.core.least_squares import COLLINEAR
from rdcont.core.local_fit import CorrectedFit
from rdcont.core.products import dot, inner
from rdcont.core.rows import Side, Sides
from rdcont.core.units import Units
from rdcont.designs.continuous.blocks import Block, Pooling
from rdcont.designs.continuous.mass_points import FREE, find_mass_points, label_rows
from rdcont.designs.continuous.ratios import Jumps
from rdcont.designs.continuous.tuning import (
    MIN_RANKED_ROWS,
    MIN_RANKED_SHARE,
    MIN_RANKED_VALUES,
    MIN_SURFACE_ROWS,
)
from rdcont.errors import EstimationError
from rdcont.frequencies import tally, thinned

Rows = TypeVar("Rows", bound=np.ndarray)


@dataclass(frozen=True, eq=False)
class CutoffRows:
    """One cutoff's rows of a window."""

    code: int
    sides: Sides
    share: float = 1.0  # of the kernel weight
    rows: tuple[IntArray, IntArray] | None = None  # on each side of the window, if not all of them
    weights: FloatArray | None = None  # its rows' shares of the kernel weight, left rows first
    sign: int = 1  # −1 if its jumps count with their signs turned

    def take(self, by_side: Sequence[Rows]) -> list[Rows]:
        """Return its rows of something that is given for each side of the window."""
        if self.rows is None:
            return list(by_side)
        return [each[..., rows] for each, rows in zip(by_side, self.rows, strict=True)]  # type: ignore[misc]

    def units(self, shared: Units) -> Units:
        """Return the units that it has rows in. Their labels are their places among `shared`."""
        if self.rows is None:
            return shared
        left, right = self.take([shared.left, shared.right])
        indices, codes = np.unique(np.append(left, right), return_inverse=True)
        return Units(
            codes[: len(left)],
            codes[len(left) :],
            len(indices),
            shared.factor,
            indices,
            shared.dependence[indices],
        )


def rows_by_code(side: Side, codes: Iterable[int]) -> list[IntArray]:
    """Return the places of each cutoff's rows, which stay sorted outward."""
    assert side.cutoff_codes is not None
    order = np.argsort(side.cutoff_codes, kind="stable")
    ordered = side.cutoff_codes[order]
    return [order[slice(*ordered.searchsorted([code, code + 1]))] for code in codes]


def split_by_cutoff(
    window: Sides, codes: Sequence[int], kernel: Kernel, main: Pair
) -> list[CutoffRows]:
    """Cut a window into the cutoffs with these codes. With one cutoff, it stays whole."""
    if window.left.cutoff_codes is None:
        return [CutoffRows(0, window)]
    rows = list(zip(*(rows_by_code(side, codes) for side in window), strict=True))
    left, right = (side.kernel_weights(kernel, h) / h for side, h in zip(window, main, strict=True))
    weights = [np.append(left[each[0]], right[each[1]]) for each in rows]
    total = sum(each.sum() for each in weights)
    return [
        CutoffRows(
            code,
            window.map(window.left[places[0]], window.right[places[1]]),
            float(each.sum() / total),
            places,
            each / total,
        )
        for code, places, each in zip(codes, rows, weights, strict=True)
    ]


def full_cutoffs(sides: Sides, kernel: Kernel, bandwidths: Bandwidths) -> tuple[int, ...]:
    """Return the codes of the cutoffs that have enough rows for ranks. Refuse if most do not."""
    if sides.left.cutoff_codes is None:
        return (0,)
    size, narrowest = (
        1 + sides.joined("cutoff_codes").max(),
        map(min, bandwidths.main, bandwidths.bias),
    )
    enough, weights = np.ones(size, dtype=bool), np.zeros(size)
    for whole, h in zip(sides, narrowest, strict=True):
        side = whole.within(kernel, h)
        assert side.cutoff_codes is not None
        weights += np.bincount(side.cutoff_codes, side.kernel_weights(kernel, h) / h, size)
        enough &= tally(side.cutoff_codes, side.counts, size) >= MIN_RANKED_ROWS
        codes = np.flatnonzero(enough)
        values = np.array([side[rows].distinct() for rows in rows_by_code(side, codes)])
        # A running variable with few values has its own warning, and is no fault of one cutoff.
        enough[codes] = values >= min(MIN_RANKED_VALUES, side.distinct())
    share = weights[enough].sum() / weights.sum()
    if share < MIN_RANKED_SHARE:
        raise EstimationError(
            f"A continuous treatment is ranked within each cutoff, which takes {MIN_RANKED_ROWS} "
            f"rows on each side inside the bandwidth. Only {enough.sum():,} of the {size:,} "
            f"cutoffs have so many, with {share:.0%} of the weight. "
            "Use estimand='mean' for the usual fuzzy "
            "estimate over all cutoffs, give a wider bandwidth, or keep the large cutoffs with "
            "`subset`. If the treatment has one distribution at all cutoffs, give the distance "
            "from the cutoff as the running variable, with cutoff=0."
        )
    return tuple(np.flatnonzero(enough).tolist())


def share_weighted(
    cutoffs: Sequence[CutoffRows], parts: Sequence[Jumps], local: Sequence[Units], shared: Units
) -> Jumps:
    """Return Σ p_c Δ_c. A part's influence is on its `local` units, and the sum's on `shared`."""
    if cutoffs[0].rows is None:
        return parts[0]
    pairs = list(zip(cutoffs, parts, strict=True))
    values, bias = (
        sum(s.sign * s.share * getattr(p, name) for s, p in pairs) for name in ("values", "bias")
    )
    assert isinstance(values, np.ndarray)
    assert isinstance(bias, np.ndarray)
    total = {each: np.zeros((*values.shape, shared.count)) for each in parts[0].influence}
    for (cutoff_rows, part), units in zip(pairs, local, strict=True):
        # The shares are estimates too, which matters as far as the cutoffs' jumps differ.
        assert cutoff_rows.weights is not None
        codes = np.append(units.left, units.right)
        weights = np.bincount(codes, units.scaled(cutoff_rows.weights, codes))
        excess = np.nan_to_num(cutoff_rows.sign * part.values - values)[..., None] * weights
        for corrected, influence in total.items():
            share = cutoff_rows.sign * cutoff_rows.share
            influence[..., units.labels] += share * part.influence[corrected] + excess
    for influence in total.values():
        influence[np.isnan(values)] = 0
    return Jumps(values, bias, total, shared.dependence)


def mean_degrees(cutoffs: Sequence[CutoffRows], fits: Sequence[Jump]) -> float:
    """Return the degrees of freedom of the cutoffs' mean jump."""
    shares, each = [rows.share for rows in cutoffs], [np.min(fit.degrees()) for fit in fits]
    independent = fits[0].window.total_clusters is None
    return float(pooled_degrees(np.array(shares), np.array(each), independent))


#: A spread shows in so many of a side's rows.
SPREAD_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Layout:
    """A grid at given bandwidths. A rank inside a block stands for the whole block."""

    kernel: Kernel
    bandwidths: Bandwidths
    ranks: FloatArray
    pooling: Pooling
    cutoff_codes: tuple[int, ...]  # the codes of the cutoffs that take part
    runs: tuple[Block, ...] = ()  # further terms, after those of the grid
    #: The cutoffs that move the treatment against the others, whose sides are therefore swapped.
    flipped: tuple[int, ...] = ()

    @classmethod
    def found(
        cls,
        sides: Sides,
        kernel: Kernel,
        bandwidths: Bandwidths,
        ranks: FloatArray,
        declared: Sequence[Pair] | None,
    ) -> Layout:
        """Find the cutoffs with enough rows and their mass points; see `Pooling.of`."""
        require_fit(sides, kernel, bandwidths)
        layout = cls(kernel, bandwidths, ranks, Pooling(), full_cutoffs(sides, kernel, bandwidths))
        points = [
            point
            for cutoff_rows in layout.cut(sides)
            for side, h, b in zip(cutoff_rows.sides, bandwidths.main, bandwidths.bias, strict=True)
            for point in find_mass_points(side, kernel, h, b, cutoff_rows.code)
        ]
        return replace(layout, pooling=Pooling.of(points, declared))

    def window(self, sides: Sides) -> Sides:
        return sides.within(self.kernel, self.bandwidths.widest)

    def cut(self, sides: Sides) -> list[CutoffRows]:
        """Return each cutoff's rows of the window."""
        parts = split_by_cutoff(
            self.window(sides), self.cutoff_codes, self.kernel, self.bandwidths.main
        )
        return [replace(each, sign=-1) if each.code in self.flipped else each for each in parts]

    def free_treatments(self, sides: Sides) -> list[Side]:
        """Return each side of each cutoff, with a treatment of NaN on a mass point."""
        cells = []
        for cutoff_rows in self.cut(sides):
            for side in cutoff_rows.sides.within(self.kernel, self.bandwidths.main):
                points = self.pooling.on(cutoff_rows.code, side.sign)
                if points:
                    free = label_rows(side, points) == FREE
                    side = replace(side, treatment=np.where(free, side.treatment, np.nan))
                cells.append(side)
        return cells

    def free_spread(self, sides: Sides) -> float:
        """Return the treatment's typical spread off the mass points, on one side of one cutoff."""
        probes = (thinned(e.treatment, e.counts, SPREAD_ROWS) for e in self.free_treatments(sides))
        free = (each[np.isfinite(each)] for each in probes)
        return float(np.mean([robust_spread(e) for e in free if len(e) >= MIN_SURFACE_ROWS] or [0]))


#: Gives the weights that turn one side's variable into an estimate.
Estimator = Callable[[CorrectedFit], FloatArray]


def local_line(fit: CorrectedFit) -> FloatArray:
    return fit.conventional


def for_choosing(fit: CorrectedFit) -> FloatArray:
    """Return the weights of an estimate that is uncorrelated with the corrected one."""
    return (fit.conventional - fit.overlap * fit.corrected) / (1 - fit.overlap)


def cubic_bias(fit: CorrectedFit) -> FloatArray:
    """Return the weights that estimate the bias which a cubic term leaves after the correction."""
    parabola = fit.bias_fit
    cube = parabola.design[1] * parabola.design[2]
    weights = parabola.residuals(cube[None])[0] * parabola.weights
    size = dot(weights, cube)
    if size <= COLLINEAR * dot(parabola.weights, cube * cube):  # only three running values
        return np.zeros(len(cube))
    return weights * (dot(fit.corrected, cube) / size)


class MeanJumps:
    """Local fits on each side of each cutoff, without controls."""

    def __init__(self, sides: Sides, layout: Layout) -> None:
        self.window, self.cutoffs = layout.window(sides), layout.cut(sides)
        self._units = Units.of(self.window)
        self._local = [rows.units(self._units) for rows in self.cutoffs]
        self.jumps = [
            plain_jump(rows.sides, layout.kernel, layout.bandwidths, units)
            for rows, units in zip(self.cutoffs, self._local, strict=True)
        ]
        #: By cutoff, and then by side.
        self.fits = [[fit for _, fit in jump.blocks] for jump in self.jumps]

    def by_cutoff(
        self, variables: Iterable[list[FloatArray]], estimators: Sequence[Estimator] = (local_line,)
    ) -> tuple[list[Jumps], FloatArray]:
        """Return each cutoff's jumps, a term for each estimator, and the first one's mean limits.

        `variables` gives, for each cutoff and then each side, variables by rows. The limits are
        variables by sides.
        """
        parts, limits = [], []
        for pair, rows, jump in zip(variables, self.cutoffs, self.jumps, strict=True):
            units, scales = jump.units, jump.scales()
            jumps, ends = Jumps.blank(len(estimators) - 1, len(pair[0]), units, (False,)), []
            for side, (own, fit), values in zip(rows.sides, jump.blocks, pair, strict=True):
                weights, codes = np.array([each(fit) for each in estimators]), units.codes(side)
                ends.append(inner(weights, values))
                weights *= side.sign * scales[own]
                residuals = fit.bias_fit.residuals(values)
                for row, out in zip(weights, jumps.influence[False], strict=True):
                    units.add(residuals, row, codes, out)
            jumps.values[:] = ends[1] - ends[0]
            parts.append(jumps)
            limits.append(rows.share * np.array(ends)[:: rows.sign, 0].T)
        return parts, np.sum(limits, axis=0)

    def pooled(self, parts: list[Jumps]) -> Jumps:
        return share_weighted(self.cutoffs, parts, self._local, self._units)

    def of(
        self, variables: Iterable[list[FloatArray]], estimators: Sequence[Estimator] = (local_line,)
    ) -> tuple[Jumps, FloatArray]:
        """Return the mean of `by_cutoff`."""
        parts, limits = self.by_cutoff(variables, estimators)
        return self.pooled(parts), limits

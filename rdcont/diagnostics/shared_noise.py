"""Whether the rows at one running value share their noise, as the people of a town do.

The means at successive running values are compared with the scatter within each, as in an analysis
of variance. Third differences of the means remove any trend that is locally quadratic, so a curve
is not taken for shared noise (Gasser, Sroka and Jennen-Steinmetz, 1986, use second differences).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.fixed_effects import Groups
from rdcont.core.rows import Sides
from rdcont.diagnostics.window import mass_point, widest_window
from rdcont.errors import RDWarning
from rdcont.frequencies import Counts, mean, summed
from rdcont.notes import Message, Note
from rdcont.results.record import Fit

#: The running values in one third difference.
SPAN = 4
#: Overlapping third differences have correlations of −0.75, 0.3 and −0.05, so this many of them
#: are worth an independent one.
OVERLAP = 1 + 2 * (0.75**2 + 0.3**2 + 0.05**2)
#: With fewer differences, the running values are too few to be clusters.
MIN_DIFFERENCES = 12
#: Tied rows are this share of the window or more. Fewer could add little to a variance.
TIED_SHARE = 0.5
#: The median difference is this share of the variable's variance or more. A treatment that a rule
#: fixes has no scatter within a running value either, but its differences are nearly all 0.
ROUGHNESS = 1e-3
#: The median of the square of a standard normal.
MEDIAN_SQUARE = 0.455
#: Variances that are this many times too small make a 5% test reject 11% of the time.
DESIGN_EFFECT = 1.5
PVALUE = 0.001


@dataclass(frozen=True, eq=False)
class Ties:
    """The groups of rows that share a running value, in the order of `Sides.joined`."""

    starts: IntArray
    lengths: IntArray  # in rows
    sizes: IntArray  # in people
    counts: Counts  # by row
    members: IntArray  # the tied groups in each difference
    contrasts: FloatArray  # their coefficients, scaled to the variance of one independent row

    @classmethod
    def of(cls, window: Sides) -> Ties | None:
        """Return None if too few rows or running values are tied."""
        if sum(side.distinct() for side in window) > (1 - TIED_SHARE / 2) * window.size:
            return None  # even pairs would leave fewer running values
        distance = window.joined("distance")
        fresh = np.concatenate([[True], distance[1:] != distance[:-1], [True]])
        fresh[len(window.left)] = True
        bounds = np.flatnonzero(fresh)
        starts, lengths, counts = bounds[:-1], bounds[1:] - bounds[:-1], window.counts
        sizes = lengths if counts is None else np.add.reduceat(counts, starts)
        tied = np.flatnonzero(sizes > 1)
        members = tied[np.arange(len(tied) - SPAN + 1)[:, None] + np.arange(SPAN)]
        on_left = starts[members] < len(window.left)
        members = members[on_left[:, 0] == on_left[:, -1]]
        if len(members) < MIN_DIFFERENCES or sizes[tied].sum() < TIED_SHARE * window.size:
            return None
        x = distance[starts[members]]
        gaps = (x[:, :, None] - x[:, None, :]) / (x[:, -1] - x[:, 0])[:, None, None]
        contrasts = 1 / (gaps + np.eye(SPAN)).prod(axis=2)  # Newton's divided differences
        contrasts /= np.sqrt((contrasts**2 / sizes[members]).sum(axis=1, keepdims=True))
        return cls(starts, lengths, sizes, counts, members, contrasts)

    def _sums(self, values: FloatArray) -> FloatArray:
        return np.add.reduceat(summed(values, self.counts), self.starts)

    def share(self, values: FloatArray) -> bool:
        """Tell whether the rows of a group are clearly correlated, by enough to matter."""
        values = values - mean(values, self.counts)
        means = self._sums(values) / self.sizes
        squares = (self.contrasts * means[self.members]).sum(axis=1) ** 2
        median = np.sort(squares)[len(squares) // 2]
        if median <= ROUGHNESS * mean(values**2, self.counts):
            return False
        # Each group's variance counts as its mean does, in case small groups are the noisier.
        scatter = self._sums((values - np.repeat(means, self.lengths)) ** 2)
        variances = scatter / np.maximum(self.sizes - 1, 1)
        expected = (self.contrasts**2 * (variances / self.sizes)[self.members]).sum()
        if expected == 0:
            return True
        # The median is deaf to a few odd running values, such as a heap or a second threshold.
        design_effect = median / MEDIAN_SQUARE * len(squares) / expected
        free = len(squares) / OVERLAP, self.sizes.sum() - len(self.starts)
        pvalue = fdtrc(*free, squares.sum() / expected)
        return bool(design_effect > DESIGN_EFFECT and pvalue < PVALUE)


def diagnose_shared_noise(fit: Fit) -> list[Message]:
    """Warn if a model has no clusters, and the rows at each running value are correlated."""
    if fit.sides.total_clusters is not None:
        return []
    window, names = widest_window(fit), fit.sample.names
    if (ties := Ties.of(window)) is None:
        return []
    noise, effect = window.joined("outcome"), fit.record.conventional.values[0]
    if not window.sharp and np.isfinite(effect):
        noise -= effect * window.joined("treatment")
    # Controls may explain what the rows share. Removing them is slow, so it comes second.
    if ties.share(noise) and ties.share(_less_controls(window, noise)):
        what = f"are correlated in '{names.outcome}'"
    elif _share_a_treatment(window, ties):
        what = f"also share their '{names.treatment}'"
    else:
        return []
    text = (
        f"Rows that share a value of '{names.running}' {what}, so the standard errors may be far "
        "too small. If they belong to one unit, such as a town or a school, name it in cluster=."
    )
    return [Note(text, RDWarning)]


def is_set_by_group(fit: Fit) -> bool:
    """Tell whether the treatment's ties are only those of units, such as towns, with many rows."""
    window = widest_window(fit)
    ties = Ties.of(window)
    return ties is not None and _share_a_treatment(window, ties)


def _share_a_treatment(window: Sides, ties: Ties) -> bool:
    if window.sharp:
        return False
    treatment = window.joined("treatment")
    by_group = treatment[ties.starts]
    if not np.array_equal(np.repeat(by_group, ties.lengths), treatment):
        return False
    return mass_point(by_group) is None and ties.share(treatment)


def _less_controls(window: Sides, values: FloatArray) -> FloatArray:
    """Return the residuals from the covariates, the fixed effects and each cutoff's two levels."""
    running, right = window.running(), np.arange(len(window)) >= len(window.left)
    cutoffs = 0 if window.left.cutoff_codes is None else window.joined("cutoff_codes")
    factors = np.vstack([2 * cutoffs + right, window.factor_codes()])
    columns = np.vstack([values, running, running * right, window.joined("covariates")])
    people = summed(np.ones(len(window)), window.counts)
    columns = Groups(factors, people).demean(columns) * np.sqrt(people)
    sizes = np.linalg.norm(columns[1:], axis=1)
    controls = columns[1:].T / np.where(sizes > 0, sizes, 1)
    residuals: FloatArray = columns[0] - controls @ np.linalg.lstsq(controls, columns[0], None)[0]
    return residuals / np.sqrt(people)

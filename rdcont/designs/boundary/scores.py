"""A rule on two scores: its boundary, the way that each score faces, and scores that are coarse."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.data.build import take
from rdcont.data.sample import Sample
from rdcont.errors import DataError, OptionError, quoted
from rdcont.frequencies import Counts, among, marked, median, quantile, summed

#: A score's part of the boundary ends at this quantile of the rows along it, short of any outlier.
LAST_QUANTILE = 0.99
#: The treatment overrules a rule if it jumps this many times more where the rule has no boundary,
#: and the gap is this many standard errors.
CONTRARY_RATIO, CONTRARY_Z = 3, 3
_OPPOSITE = {">=": "<", ">": "<=", "<": ">=", "<=": ">"}


def names_scores(cutoff: Any) -> bool:
    """Tell whether `cutoff` gives each of two scores its own: {"a": 60, …} or "a>=60,b<50"."""
    return isinstance(cutoff, Mapping) or (isinstance(cutoff, str) and bool({*cutoff} & {*"<=>"}))


def read_conditions(given: Any, names: list[str]) -> tuple[list[str], FloatArray]:
    """Return each score's comparison, which is empty if the user gave none, and its cutoff."""
    if isinstance(given, str):
        parts = (re.findall(r"(.*?)([<>]?=?[^<>=]*)$", part)[0] for part in given.split(","))
        given = {name.strip(): condition for name, condition in parts}
    if set(given) != set(names):
        raise OptionError(
            f"cutoff names {quoted(given) or 'nothing'}, but the running variables are "
            f"{quoted(names)}. Give one number for each of those."
        )
    with suppress(ValueError):
        found = [re.findall(r"\s*([<>]=?|)=?(.*)", str(given[name]))[0] for name in names]
        if np.isfinite(cutoffs := np.array([float(value) for _, value in found])).all():
            return [sign for sign, _ in found], cutoffs
    raise OptionError(
        f"cutoff={dict(given)!r} must give each score one finite number, or a condition such as "
        "'<= 85'."
    )


def rule_distance(margins: FloatArray, rule: str) -> FloatArray:
    """Return the signed distance to the edge of the region where all, or any, margins pass zero."""
    if rule == "any":
        return -rule_distance(-margins, "all")
    return np.maximum(margins.min(axis=0), 0) - np.hypot(*np.minimum(margins, 0))


@dataclass(frozen=True, eq=False)
class Scores:
    """A rule on two scores, and where some rows stand against it."""

    names: list[str]
    signs: tuple[str, ...]  # each one's comparison with its cutoff, such as "<="
    cutoffs: FloatArray
    rule: str  # whether "all" must pass, or "any"
    offsets: FloatArray  # from the cutoffs, by row
    stated: tuple[bool, ...]  # whether each sign is the user's own

    def __str__(self) -> str:
        return (" and " if self.rule == "all" else " or ").join(self.conditions)

    @property
    def conditions(self) -> list[str]:
        parts = zip(self.names, self.signs, self.cutoffs, strict=True)
        return [f"{name} {sign} {cutoff:.12g}" for name, sign, cutoff in parts]

    @property
    def directions(self) -> FloatArray:
        return np.array([1.0 if ">" in sign else -1.0 for sign in self.signs])

    @property
    def margins(self) -> FloatArray:
        return self.offsets * self.directions[:, None]

    @cached_property
    def in_corner(self) -> BoolArray:
        """Mark, by score, the rows on the side of the quadrant that the rule sets apart."""
        margins, ties = self.margins, np.array([["=" in sign] for sign in self.signs])
        return ((margins > 0) | (ties & (margins == 0))) == (self.rule == "all")

    def among(self, rows: IntArray) -> Scores:
        return replace(self, offsets=self.offsets.take(rows, 1))

    def reversed(self, *indices: int) -> Scores:
        signs = (_OPPOSITE[sign] if at in indices else sign for at, sign in enumerate(self.signs))
        return replace(self, signs=tuple(signs))

    def line(self, counts: Counts) -> FloatArray:
        """Return the boundary's legs, in along one and out along the other."""
        line, corner, offsets = np.zeros((2, 3)), self.in_corner, self.offsets
        for along, end in ((1, 0), (0, 2)):
            leg, people = offsets[along, corner[along]], among(counts, corner[along])
            # No fit can cross a cutoff with too few values beyond it, so that leg gets no points.
            if not _is_coarse(offsets[1 - along, ~corner[1 - along]]):
                last = quantile(np.abs(leg), people, np.array(LAST_QUANTILE))
                line[along, end] = np.copysign(last, leg.sum())
        return line + self.cutoffs[:, None]

    def misfacing(self, sample: Sample) -> list[int]:
        """Return the scores that face the other way, as the treatment shows.

        The cutoffs make a cross, of which a rule's boundary is two arms. A score faces the wrong
        way if the treatment jumps across the arm beyond its cutoff, and not across the rule's.
        """
        assert sample.treatment is not None
        corner, wrong = self.in_corner, []
        distances = np.abs(self.offsets)
        for index, other in ((0, 1), (1, 0)):
            cells = [(corner[index] == a) & (corner[other] == b) for a in (1, 0) for b in (1, 0)]
            if not all(cell.any() for cell in cells):
                break
            fits = [_limit(sample, distances[other], cell) for cell in cells]
            limits, variances, squares, people = np.transpose(fits)
            ruled, beyond = np.abs(limits[::2] - limits[1::2])
            noise = max(squares.sum() / people.sum(), 1e-12 * sample.treatment.var())
            error = np.sqrt(noise * variances.sum())
            if beyond > CONTRARY_RATIO * ruled and beyond - ruled > CONTRARY_Z * error:
                wrong.append(index)
        return wrong

    def frontier(self, sample: Sample) -> tuple[Sample, str] | None:
        """If one score is too coarse for a fit, keep the rows for which the other alone decides."""
        corner = self.offsets[:, self.in_corner.all(axis=0)]
        if not (coarse := [index for index in (0, 1) if _is_coarse(corner[index])]):
            return None
        index, fine = coarse[0], 1 - coarse[0]
        where = (self if self.rule == "all" else self.reversed(0, 1)).conditions[index]
        text = (
            f"'{self.names[index]}' has under three values where {where}, too few for a fit in it"
        )
        if len(coarse) > 1:
            raise DataError(
                f"{text}, and '{self.names[fine]}' is as coarse. Use randomization_test() with "
                f"that as the only running variable, and subset='{where}'."
            )
        kept, direction = self.in_corner[index], self.directions[fine]
        along = replace(
            sample,
            running=self.margins[fine],
            cutoffs=(float(direction * self.cutoffs[fine]),),
            at_cutoff="right" if "=" in self.signs[fine] else "left",
            names=replace(sample.names, running="-" * int(direction < 0) + self.names[fine]),
            locate=None,
        )
        return take(along, kept), (
            f"{text}. So this is the effect of '{self.conditions[fine]}' among the rows with "
            f"{where}; {marked(~kept, sample.counts):,} others are left out."
        )


def _limit(sample: Sample, distance: FloatArray, cell: BoolArray) -> tuple[float, ...]:
    """Fit a line to the treatment in the nearer half of a cell.

    Return its value at zero, that value's variance for noise of 1, the squared residuals' sum,
    and the number of people.
    """
    assert sample.treatment is not None
    near = cell & (distance <= median(distance[cell], among(sample.counts, cell)))
    x, root = distance[near], np.sqrt(summed(1.0 * near, sample.counts)[near])
    terms = np.column_stack([root, root * x / x.max()] if np.ptp(x) else [root])
    values = root * sample.treatment[near]
    inverse = np.linalg.pinv(terms.T @ terms)
    line = inverse @ (values @ terms)
    return line[0], inverse[0, 0], np.square(values - terms @ line).sum(), (root**2).sum()


def _is_coarse(values: FloatArray) -> bool:
    """Tell whether there are fewer than the three values that a line and its bias need."""
    return not len(values) or not ((values > values.min()) & (values < values.max())).any()

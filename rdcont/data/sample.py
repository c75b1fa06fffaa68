"""The rows that one model is fitted to: which they are, and whether any design could use them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray, renumber
from rdcont.core.rows import Sides, split
from rdcont.data.convert import Variable, as_code, two_values
from rdcont.data.covariates import Interaction
from rdcont.data.running import show_position
from rdcont.errors import DataError, plural
from rdcont.frequencies import Counts, marked, size

#: A quadratic for the bias takes three rows, and its residual variance two more.
MIN_ROWS_A_SIDE = 5


@dataclass(frozen=True)
class Names:
    """What the user calls each variable."""

    outcome: str
    treatment: str | None
    running: str
    covariates: tuple[str, ...] = ()
    cluster: str | None = None
    weights: str | None = None
    factors: tuple[str, ...] = ()  # one for each row of `Sample.factors`, such as "state:year"
    cutoff: str | None = None  # the column that gives each row its own of several cutoffs
    freq_weights: str | None = None
    ways: tuple[str, ...] = ()  # the two columns of two-way clusters
    #: Sentences on the subset, and on which value counts as 1.
    meanings: tuple[str, ...] = field(default=(), compare=False)
    #: Two running variables, if `running` is the distance from a boundary in them.
    coordinates: tuple[str, ...] = ()
    #: What tables and figures call any variable: the user's labels, over those of a data file.
    labels: Mapping[str, str] = field(default_factory=dict, compare=False)

    def label(self, name: str | None) -> str:
        return self.labels.get(name or "", name or "")


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete, finite rows in the user's order. No array shares memory with the user's data."""

    outcome: FloatArray
    treatment: FloatArray | None  # None in the sharp design; 0/1 when `binary_treatment`
    running: FloatArray  # less the row's cutoff; in days for dates
    covariates: FloatArray  # rows by columns, with no intercept; may have no columns
    terms: Sequence[Interaction]  # all the covariates on the user's rows, if any is absorbed
    factors: IntArray  # factors by rows, each coded from 0 without gaps; may have no factors
    weights: FloatArray | None  # positive
    cluster_ids: IntArray | None  # each row's code among all the clusters of the user's data
    rows: IntArray  # positions in the user's data
    cutoffs: tuple[Any, ...]  # those that have rows, sorted; floats or pandas Timestamps
    cutoff_codes: IntArray | None  # each row's position in `cutoffs`; None if there is one
    at_cutoff: str  # "left" or "right"
    binary_treatment: bool  # also true in the sharp design
    names: Names
    notes: tuple[str, ...]  # sentences for the summary: rows dropped, levels recoded
    at_cutoff_given: bool = True  # False if it is only the default
    cautions: tuple[str, ...] = ()  # readings of a column that may be wrong; each fit warns
    complete: bool = True  # False if rows were dropped for missing values
    scores: Any = None  # if so, the `Sample` that has them, or the `Inputs` that make it
    extra: FloatArray | None = None  # a design's further variables, such as moderators, by rows
    missing: str = "drop"  # what becomes of a row that lacks a variable read later: or "raise"
    counts: Counts = None  # the identical people that each row stands for
    ways: IntArray | None = None  # two-way clusters by rows; `cluster_ids` are then their cells
    #: With two running variables, the `Boundary` among these rows, and what finds it among others.
    boundary: Any = None
    locate: Any = None

    @property
    def nobs(self) -> int:
        """The number of people, which with `counts` is more than that of the rows."""
        return size(self.running, self.counts)

    @property
    def cutoff(self) -> Any:
        """The only cutoff, or 0.0 if there are several."""
        return self.cutoffs[0] if self.cutoff_codes is None else 0.0

    @property
    def clusters(self) -> IntArray | None:
        """Codes from 0 without gaps, which do not depend on the order of the rows."""
        return None if self.cluster_ids is None else renumber(self.cluster_ids)

    @property
    def unit_ids(self) -> IntArray:
        """Name each row, or each cluster, as every other sample of the same data names it."""
        return (
            self.rows if self.cluster_ids is None else np.flatnonzero(np.bincount(self.cluster_ids))
        )

    @property
    def cutoffs_listed(self) -> bool:
        """Tell whether several cutoffs came as a list, so that each row has the nearest."""
        return self.cutoff_codes is not None and self.names.cutoff is None

    @property
    def dated(self) -> bool:
        """Tell whether the running variable is a date, measured in days."""
        return not isinstance(self.cutoffs[0], float)

    @property
    def right(self) -> BoolArray:
        """Mark the rows on the right of the cutoff."""
        return self.running >= 0 if self.at_cutoff == "right" else self.running > 0


def usable_rows(
    variables: Sequence[Variable],
    weights: Sequence[Variable] | None,
    keep: BoolArray | None,
    missing: str,
) -> tuple[IntArray, list[str]]:
    """Return the positions of the complete rows within `keep`, and notes on the others."""
    total, notes = len(variables[0].values), []
    if total == 0:
        raise DataError("The data have no rows.")
    if keep is None:
        keep = np.ones(total, dtype=bool)
    elif not keep.any():
        raise DataError(f"The subset keeps none of the {plural(total, 'row')}.")
    elif not keep.all():
        notes.append(f"The subset leaves out {total - keep.sum():,} of {plural(total, 'row')}.")
    for each in weights or ():
        if negative := _rows(keep & (each.values < 0)):
            raise DataError(
                f"The weights '{each.name}' are negative in {negative}. They must be zero or more."
            )
        if zero := _rows(keep & (each.values == 0)):
            notes.append(f"Dropped {zero} with zero weight.")
            keep = keep & (each.values != 0)
        if not keep.any():
            raise DataError(f"The weights '{each.name}' are zero in every row.")
    flawed = [v for v in (*variables, *(weights or ())) if not np.isfinite(v.values).all()]
    if flawed:
        keep, dropped = _complete_rows(flawed, keep, missing)
        notes += dropped
    rows = np.arange(total) if keep.all() else np.flatnonzero(keep)
    for variable in flawed:
        check_defined(variable, rows)
    return rows, notes


def _rows(mask: BoolArray) -> str:
    """Return "3 rows", or "" if the mask marks none."""
    count = int(np.count_nonzero(mask))
    return plural(count, "row") if count else ""


def _complete_rows(
    variables: Sequence[Variable], keep: BoolArray, missing: str
) -> tuple[BoolArray, list[str]]:
    complete, counts = keep.copy(), {}
    for variable in variables:
        absent = np.isnan(variable.values) & keep
        if variable.undefined is not None:
            absent &= ~variable.undefined
        if np.array_equal(absent, keep):
            raise DataError(f"'{variable.name}' is missing in all {_rows(keep)} used.")
        if count := np.count_nonzero(absent):
            # The columns of a spline are missing together, and count as one variable.
            counts[re.sub(r"(?<=\))\[\d+\]$", "", variable.name)] = count
            complete &= ~absent
    dropped = _rows(keep & ~complete)
    detail = ", ".join(f"{count:,} in '{name}'" for name, count in counts.items())
    if dropped and missing == "raise":
        raise DataError(
            f"Values are missing in {dropped} ({detail}). Fill them, or pass missing='drop'."
        )
    if not complete.any():
        raise DataError(f"No row is complete: of {keep.sum():,}, the missing are {detail}.")
    return complete, [f"Dropped {dropped} with missing values ({detail})."] if dropped else []


def check_defined(variable: Variable, rows: IntArray) -> None:
    """Refuse infinities, and NaN that a transform made from values that were there."""
    name, remedy = variable.name, "Leave those rows out with subset=, or change the term."
    if infinite := _rows(np.isinf(variable.values)[rows]):
        raise DataError(
            f"'{name}' is infinite in {infinite}, probably from the log of zero or a division by "
            f"zero. {remedy}"
        )
    if variable.undefined is not None and (undefined := _rows(variable.undefined[rows])):
        raise DataError(
            f"'{name}' is undefined (NaN) in {undefined} whose inputs are not missing, probably "
            f"from the log or root of a negative number, or from 0/0. {remedy}"
        )


def validate(sample: Sample) -> None:
    """Check for rows on both sides, variation in each variable, and more than one cluster."""
    names = sample.names
    _check_sides(sample)
    _check_varies(sample.outcome, f"The outcome '{names.outcome}'", "")
    if sample.treatment is not None:
        advice = (
            f" If crossing the cutoff is itself the treatment, write '{names.outcome} ~ 1 | "
            f"{names.running}', and then any covariates."
        )
        _check_varies(sample.treatment, f"The treatment '{names.treatment}'", advice)
    ways = [sample.cluster_ids] if sample.ways is None else sample.ways
    for name, codes in zip(names.ways or [names.cluster], ways, strict=True):
        if codes is not None and np.ptp(codes) == 0:
            raise DataError(
                f"'{name}' has a single cluster in the rows used, and clustered errors need "
                "many. Cluster at a finer level, or leave cluster out."
            )


def _check_varies(values: FloatArray, subject: str, advice: str) -> None:
    if values[0] == values[-1] and (values == values[0]).all():
        raise DataError(f"{subject} is constant: it is {values[0]:.7g} in every row used.{advice}")


def _check_sides(sample: Sample) -> None:
    on_right = marked(sample.right, sample.counts)
    count, side = min((sample.nobs - on_right, "left"), (on_right, "right"))
    if count >= MIN_ROWS_A_SIDE:
        return
    if sample.cutoff_codes is not None:
        raise DataError(
            f"Too few rows on the {side} of their cutoffs: '{sample.names.running}' has "
            f"{plural(count, 'row')} there, and each side needs at least {MIN_ROWS_A_SIDE}. Check "
            "any subset, and that the running variable is in the cutoffs' units and not centred."
        )
    name, cutoff = sample.names.running, sample.cutoff
    low, high = float(sample.running.min()), float(sample.running.max())
    shown = f"cutoff={show_position(0, cutoff)}"
    span = f"{show_position(low, cutoff)} to {show_position(high, cutoff)}"
    if low == high:
        raise DataError(
            f"The running variable '{name}' is constant: it is {show_position(low, cutoff)} in "
            "every row used."
        )
    if not count and two_values(sample.running) is not None:
        raise DataError(
            f"The running variable '{name}' has only two values ({span}), and {shown} does not "
            "part them. If it is the treatment, it goes before the bar and the running variable "
            "after it."
        )
    unsigned = _sign_advice(name) if cutoff == 0 and low >= 0 else ""
    if low > 0 or high < 0:
        why = _why_outside(cutoff, low, high)
        raise DataError(f"{shown} is outside '{name}' ({span}). {why}{unsigned}")
    advice = "Check the cutoff and any subset."
    if (low if side == "left" else high) == 0 and side != sample.at_cutoff:
        advice = f"Rows at the cutoff join the {sample.at_cutoff}; at_cutoff='{side}' moves them."
    raise DataError(
        f"Too few rows on the {side} of {shown}: '{name}' ({span}) has {plural(count, 'row')} "
        f"there, and each side needs at least {MIN_ROWS_A_SIDE}. {advice}{unsigned}"
    )


def _sign_advice(name: str) -> str:
    return (
        f" If '{name}' is a distance to a border, make it negative on the untreated side: write "
        f"I({as_code(name)} * (2 * inside - 1)), where 'inside' is 1 on the treated side and 0 "
        "elsewhere. From coordinates, rdcont.signed_distance('lon + lat', data, side='inside') "
        "gives it."
    )


def _why_outside(cutoff: Any, low: float, high: float) -> str:
    if not isinstance(cutoff, float):
        return "Check the cutoff and any subset."
    low, high = low + cutoff, high + cutoff
    if cutoff == 0:
        return "The cutoff is 0 unless you give one."
    if low < 0 < high:
        return "If the column is already centred, use cutoff=0."
    if cutoff > 0 and low < math.log(cutoff) < high:
        return f"Is the column in logs? Then use cutoff={math.log(cutoff):.10g}."
    return "Is it in the same units as the column?"


def sides_of(sample: Sample, design: str = "discontinuity") -> Sides:
    """Sort a sample into its two sides."""
    right, treatment = sample.right, sample.treatment
    if treatment is not None and design != "kink" and (treatment == right).all():
        treatment = None  # everyone complies, so the design is sharp
    return split(
        sample.running,
        right,
        sample.outcome,
        treatment,
        sample.covariates,
        sample.weights,
        sample.clusters,
        sample.cutoff_codes,
        sample.factors,
        sample.names.factors,
        sample.extra,
        sample.counts,
        sample.ways,
    )

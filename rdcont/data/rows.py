"""Choose the rows to use, account for every one that is left out, and group them in clusters."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rdcont.arrays import BoolArray, IntArray, count_groups
from rdcont.data.convert import Variable, as_groups
from rdcont.data.table import Namespace
from rdcont.errors import DataError, OptionError
from rdcont.limits import EXACT_WHOLE
from rdcont.wording import plural


def usable_rows(
    variables: Sequence[Variable],
    weights: Sequence[Variable] | None,
    keep: BoolArray | None,
    missing: str,
) -> tuple[IntArray, list[str]]:
    """Return the positions of the complete rows within `keep`, and notes on the others."""
    total = len(variables[0].values)
    if total == 0:
        raise DataError("The data have no rows.")
    notes = []
    if keep is None:
        keep = np.ones(total, dtype=bool)
    elif not keep.any():
        raise DataError(f"The subset keeps none of the {plural(total, 'row')}.")
    elif not keep.all():
        notes.append(f"The subset leaves out {total - keep.sum():,} of {plural(total, 'row')}.")

    for each in weights or ():
        variables = [*variables, each]
        keep, weight_notes = _weighted_rows(each, keep)
        notes += weight_notes

    flawed = [variable for variable in variables if not np.isfinite(variable.values).all()]
    if flawed:
        keep, missing_notes = _complete_rows(flawed, keep, missing)
        notes += missing_notes
    rows = np.arange(total) if keep.all() else np.flatnonzero(keep)
    for variable in flawed:
        check_defined(variable, rows)
    return rows, notes


def check_defined(variable: Variable, rows: IntArray) -> None:
    """Refuse infinities, and NaN that a transform made from values that were there."""
    name = variable.name
    remedy = "Leave those rows out with subset=, or change the term."
    infinite = np.count_nonzero(np.isinf(variable.values)[rows])
    if infinite:
        if "log" in name and "(" in name:
            cause = "the log of zero"
        else:
            cause = "a division by zero" if "/" in name else "a log of zero or a division by zero"
        raise DataError(
            f"'{name}' is infinite in {plural(int(infinite), 'row')}, probably from {cause}. "
            f"{remedy}"
        )
    undefined = 0 if variable.undefined is None else np.count_nonzero(variable.undefined[rows])
    if undefined:
        raise DataError(
            f"'{name}' is undefined (NaN) in {plural(int(undefined), 'row')} whose inputs are not "
            f"missing, probably from the log or root of a negative number, or from 0/0. {remedy}"
        )


def as_counts(weights: Variable, rows: IntArray) -> IntArray:
    """Return the frequency weights of `rows`, which must be whole numbers."""
    values = weights.values[rows]
    subject = f"freq_weights count people, but '{weights.name}'"
    counts = np.round(values)
    # A count that was computed, as a share times a total is, may be a few bits off.
    broken = np.abs(values - counts) > 1e-12 * values
    if broken.any():
        raise DataError(
            f"{subject} is not a whole number in {plural(int(broken.sum()), 'row')}, such as "
            f"{values[broken][0]:.15g}. If they are sampling weights, give them as weights=."
        )
    if counts.sum() >= EXACT_WHOLE:
        raise DataError(f"{subject} sums to {counts.sum():.3g}, too many to count exactly.")
    return counts.astype(np.intp)


def _weighted_rows(weights: Variable, keep: BoolArray) -> tuple[BoolArray, list[str]]:
    negative = int(np.count_nonzero(keep & (weights.values < 0)))
    if negative:
        raise DataError(
            f"The weights '{weights.name}' are negative in {plural(negative, 'row')}. "
            "Weights must be zero or more."
        )
    zero = keep & (weights.values == 0)
    if not zero.any():
        return keep, []
    if np.array_equal(zero, keep):
        raise DataError(f"The weights '{weights.name}' are zero in every row.")
    return keep & ~zero, [f"Dropped {plural(int(zero.sum()), 'row')} with zero weight."]


def _complete_rows(
    variables: Sequence[Variable], keep: BoolArray, missing: str
) -> tuple[BoolArray, list[str]]:
    available = int(np.count_nonzero(keep))
    complete, counts = keep.copy(), {}
    for variable in variables:
        absent = np.isnan(variable.values) & keep
        if variable.undefined is not None:
            absent &= ~variable.undefined
        count = int(np.count_nonzero(absent))
        if count == available:
            raise DataError(f"'{variable.name}' is missing in all {plural(count, 'row')} used.")
        if count:
            # The columns of a spline are missing together, and count as one variable.
            counts[re.sub(r"(?<=\))\[\d+\]$", "", variable.name)] = count
            complete &= ~absent
    if not counts:
        return keep, []
    dropped = plural(available - int(np.count_nonzero(complete)), "row")
    detail = ", ".join(f"{count:,} in '{name}'" for name, count in counts.items())
    if missing == "raise":
        raise DataError(
            f"Values are missing in {dropped} ({detail}). Fill them, or pass missing='drop'."
        )
    if not complete.any():
        raise DataError(f"No row is complete: of {available:,}, the missing are {detail}.")
    return complete, [f"Dropped {dropped} with missing values ({detail})."]


@dataclass(frozen=True)
class Clustering:
    """The clusters of all the user's rows."""

    cells: Variable  # with two ways, the combinations that occur
    ways: tuple[Variable, ...] = ()  # empty if there is one


def read_clusters(cluster: Any, namespace: Namespace) -> Clustering:
    """Code one column or two. Two may be named as ``"state + year"``."""
    if isinstance(cluster, str) and "+" in cluster and cluster not in namespace.table.names:
        cluster = [name.strip().strip("`") for name in cluster.split("+")]
    ways = [as_groups(column) for column in namespace.columns(cluster, "cluster")]
    if len(ways) > 2:
        raise OptionError(
            f"cluster takes one column or two, not {len(ways)}. If one lies within another, as "
            "counties do within states, name only the coarser."
        )
    if len(ways) == 1:
        return Clustering(ways[0])
    first, second = ways
    known = np.isfinite(first.values + second.values)
    one, other = (way.values[known].astype(np.int64) for way in ways)
    pairs, codes = np.unique(one * (other.max(initial=0) + 1) + other, return_inverse=True)
    for fine, coarse, own in ((first, second, one), (second, first, other)):
        if len(pairs) and count_groups(own) == len(pairs):
            note = (
                f"Each cluster of '{fine.name}' lies within one of '{coarse.name}', so clustering "
                f"by both is clustering by '{coarse.name}'."
            )
            return Clustering(replace(coarse, notes=(*coarse.notes, note)))
    cells = np.full(len(known), np.nan)
    cells[known] = codes
    return Clustering(Variable(f"{first.name} and {second.name}", cells), (first, second))

"""Give each row its cutoff: the only one, the nearest of a list, or its own from a column."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import IntArray, renumber
from rdcont.data.convert import Column, Variable, as_years, is_date, is_missing, is_single
from rdcont.data.formula.namespace import Namespace
from rdcont.data.running import Axis, show_position
from rdcont.data.sample import Sample
from rdcont.data.table import is_vector
from rdcont.data.ties import restore_ties
from rdcont.errors import DataError, OptionError
from rdcont.limits import MAX_LISTED_CUTOFFS
from rdcont.wording import NAMES_SHOWN, plural

_LITERAL = re.compile(r"\s*(?:[-+]?[\d.]+(?:e[-+]?\d+)?|\d{4}-\d\d[-\d T:.+Z]*)\s*", re.IGNORECASE)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?")
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+")


@dataclass(frozen=True, eq=False)
class Placement:
    """Where each of the user's rows stands against its cutoff."""

    distance: Variable
    cutoffs: tuple[Any, ...]  # distinct and sorted
    codes: IntArray | None = None  # positions in `cutoffs`; None for a single cutoff
    column: Variable | None = None  # the column of cutoffs, for its name and its missing rows
    #: For a distance from a boundary, the two running variables and then any other that it needs.
    sources: tuple[Variable, ...] = ()
    #: It then gives a sample its distances, which depend on the rows that the sample has.
    locate: Any = None


def place(running: Column, cutoff: Any, namespace: Namespace, at_cutoff: str) -> Placement:
    """Read the option `cutoff`, and measure the running variable from it."""
    placement = _measure(running, cutoff, namespace, at_cutoff)
    if not isinstance(placement.cutoffs[0], float):  # dates are exact
        return placement
    distance = restore_ties(placement.distance, placement.cutoffs, at_cutoff)
    return Placement(distance, placement.cutoffs, placement.codes, placement.column)


def _measure(running: Column, cutoff: Any, namespace: Namespace, at_cutoff: str) -> Placement:
    if _is_column(cutoff, namespace):
        return _own(running, namespace.column(cutoff, "cutoff"))
    given = _listed(cutoff, len(running.values))
    axis = Axis.of(running, given[0])
    hint = namespace.nearest(cutoff) if isinstance(cutoff, str) else ""
    points = tuple(sorted({axis.point(each, hint) for each in given}))
    if len(points) == 1:
        return Placement(axis.distance(points), points)
    if isinstance(cutoff, str):
        _check_commas(cutoff, points, axis)
    codes = _nearest(axis, points, at_cutoff)
    return Placement(axis.distance(points, codes), points, codes)


def without_empty_cutoffs(sample: Sample) -> Sample:
    """Keep the cutoffs that have rows. With one left, the sample is an ordinary one."""
    if sample.cutoff_codes is None:
        return sample
    cutoffs = tuple(
        sample.cutoffs[code] for code in np.flatnonzero(np.bincount(sample.cutoff_codes))
    )
    if len(cutoffs) > 1:
        return replace(sample, cutoffs=cutoffs, cutoff_codes=renumber(sample.cutoff_codes))
    return replace(
        sample, cutoffs=cutoffs, cutoff_codes=None, names=replace(sample.names, cutoff=None)
    )


def unused_cutoffs(placement: Placement, sample: Sample) -> list[str]:
    """Name the cutoffs of a list that are no row's nearest."""
    if placement.column is not None:
        return []
    unused = sorted(set(placement.cutoffs) - set(sample.cutoffs))
    if len(unused) > NAMES_SHOWN:
        return [f"{len(unused):,} cutoffs are left out: no row used is nearest to them."]
    return [
        f"The cutoff {show_position(0, point)} is left out: no row used is nearest to it."
        for point in unused
    ]


def _is_column(cutoff: Any, namespace: Namespace) -> bool:
    if isinstance(cutoff, str):
        # A wide table may have a column called "2010", which is still a number here.
        return not _LITERAL.fullmatch(cutoff) and namespace.table.get(cutoff) is not None
    return isinstance(cutoff, pd.Series) or (is_vector(cutoff) and hasattr(cutoff, "to_pandas"))


def _listed(cutoff: Any, nobs: int) -> list[Any]:
    if isinstance(cutoff, str):
        parts = cutoff.split(",")
        return parts if all(map(_LITERAL.fullmatch, parts)) else [cutoff]
    if not (is_vector(cutoff) or isinstance(cutoff, set | frozenset)):
        return [cutoff]
    if len(cutoff) == 0:
        raise OptionError("cutoff is an empty list. Give at least one.")
    if len(cutoff) == nobs > 1:
        raise OptionError(
            f"cutoff has one value for each of the {plural(nobs, 'row')}, but a list or an array "
            "is a set of thresholds, of which each row takes the nearest. To give each row its "
            "own, pass a column's name or pandas.Series(values)."
        )
    if len(cutoff) > MAX_LISTED_CUTOFFS:
        raise OptionError(
            f"cutoff lists {len(cutoff):,} thresholds, and the limit is {MAX_LISTED_CUTOFFS:,}."
        )
    return list(cutoff)


def _check_commas(text: str, points: tuple[Any, ...], axis: Axis) -> None:
    """Refuse "3,000" and "0,5" where one number suits the data as well as several do."""
    if axis.dates is not None:
        return
    values = pd.Series(axis.distance((0.0,)).values)
    low, high = values.min(), values.max()
    if _THOUSANDS.fullmatch(text) and low <= float(text.replace(",", "")) <= high:
        number = text.replace(",", "")
    elif _DECIMAL_COMMA.fullmatch(text) and not low < points[0] < points[-1] < high:
        number = text.replace(",", "" if _THOUSANDS.fullmatch(text) else ".")
    else:
        return
    raise OptionError(
        f"cutoff={text!r} could be one number or several. Write {number} for one, or "
        f"{text.replace(',', ', ')!r} for several."
    )


def _nearest(axis: Axis, points: tuple[Any, ...], at_cutoff: str) -> IntArray:
    """Find each row's nearest cutoff. A row halfway between two goes to the side `at_cutoff`."""
    offsets = axis.offsets(points)
    halfway = (offsets[:-1] + offsets[1:]) / 2
    positions = axis.distance(points[:1]).values
    return np.searchsorted(halfway, positions, "right" if at_cutoff == "right" else "left")


def _own(running: Column, column: Column) -> Placement:
    values = column.values.mask(is_missing(column.values))
    if not is_date(running.values) and (years := as_years(values)) is not None:
        values = years
    codes, distinct = pd.factorize(values)
    if not len(distinct):
        raise DataError(f"The cutoff '{column.name}' is missing in every row.")
    # The shortest spelling of a single-precision 0.1 is the 0.1 that was meant.
    given = [float(str(np.float32(each))) for each in distinct] if is_single(values) else distinct
    axis = Axis.of(running, given[0])
    try:
        read = [axis.point(each) for each in given]
    except OptionError as error:
        raise DataError(f"In the column '{column.name}', {error}") from None
    order, points = pd.factorize(pd.Series(read), sort=True)
    cutoffs, cutoff_codes = tuple(points.tolist()), order[codes]
    present = Variable(column.name, np.where(codes < 0, np.nan, 0.0))
    return Placement(axis.distance(cutoffs, cutoff_codes), cutoffs, cutoff_codes, present)

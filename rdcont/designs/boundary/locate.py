"""From two running variables and a rule, or a side, to each row's signed distance."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.core.bandwidths import robust_spread
from rdcont.data.cells import is_date
from rdcont.data.convert import Column, Variable, as_numbers, as_numbers_or_levels, code_binary
from rdcont.data.expression import one_column
from rdcont.data.formula import split
from rdcont.data.running import Placement, place
from rdcont.data.sample import MIN_ROWS_A_SIDE, Sample, usable_rows
from rdcont.data.source import Source, capture_scope
from rdcont.designs.boundary import geometry
from rdcont.designs.boundary.geometry import Boundary
from rdcont.designs.boundary.scores import Scores, names_scores, read_conditions, rule_distance
from rdcont.errors import DataError, FormulaError, OptionError, choice, plural, quoted
from rdcont.frequencies import Counts, ranked, size
from rdcont.options.common import AtCutoff
from rdcont.options.values import flag, strict

Rule = Literal["all", "any"]

#: Names that say by themselves that a variable is in degrees, such as "gps_lat" and "LONGNUM".
_NAMED = r"(?i)[\w. ]*(?:{})(?:itude?|num|dd|deg)?(?:[\d_. ][\w. ]*)?"
_LATITUDE, _LONGITUDE = re.compile(_NAMED.format("lat")), re.compile(_NAMED.format("long?|lng"))
#: Once they are known to be degrees, less is enough to tell the two apart.
_NORTH, _EAST = re.compile(r"(?i)lat|north|^y|_y$"), re.compile(r"(?i)lon|lng|east|^x|_x$")
#: Keeps a row that is on the boundary on its own side, in standard deviations.
_LEAST_DISTANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Map:
    """All the user's rows in two running variables. It places any of them against the boundary.

    Only the rows that it is asked about have a say, so dropping a row is the same as deleting it.
    """

    names: list[str]
    places: FloatArray
    degrees: bool | None
    scores: Scores | None
    side: Variable | None
    border: Any

    def __call__(self, sample: Sample) -> Sample:
        """Return the sample with the signed distance as its running variable."""
        if self.side is None and sample.treatment is not None and not sample.boundary:
            self, sample = self._as_treated(sample)
        distance, places, boundary = self.locate(sample.rows, sample.counts, sample.at_cutoff)
        name = (
            "km from the boundary" if boundary.north is not None else "distance from the boundary"
        )
        return replace(
            sample,
            running=distance,
            extra=places if sample.names.coordinates else None,
            names=replace(sample.names, running=name),
            boundary=boundary,
            locate=self,
        )

    def _as_treated(self, sample: Sample) -> tuple[Map, Sample]:
        given = self.scores
        if given is None or not (wrong := given.among(sample.rows).misfacing(sample)):
            return self, sample
        found = given.reversed(*wrong)
        text = f"'{sample.names.treatment}' jumps at the boundary of '{found}', not of '{given}'"
        if any(given.stated[index] for index in wrong):
            raise DataError(
                f"{text}. Give cutoff='{', '.join(found.conditions)}', or the other rule with each "
                "of those signs reversed."
            )
        notes = (f"{text}, so the rule is read that way.", *sample.notes)
        return replace(self, scores=found), replace(sample, notes=notes)

    def locate(
        self, rows: IntArray, counts: Counts, at_cutoff: str
    ) -> tuple[FloatArray, FloatArray, Boundary]:
        """Return these rows' signed distances, their places, and the boundary among them."""
        places, scores = self.places.take(rows, 1), self.scores and self.scores.among(rows)
        north = _latitude(places, self.names, self.degrees)
        centre = np.array([ranked(each, counts, size(each, counts) // 2) for each in places])
        places = places if scores else geometry.unwrapped(places, north, centre)
        units = geometry.unit_lengths(centre, north)
        scale = np.array([robust_spread(each, counts) for each in places])
        scale = scale if north is None else np.sqrt(np.prod(scale * units)) / units
        if scores:
            inside = scores.in_corner.all(axis=0) == (scores.rule == "all")
            _require_both_sides(inside, str(scores), places, self.names)
            if self.side:
                _require_agreement(self.side, rows, inside, str(scores), places)
            margins = scores.margins * geometry.unit_lengths(places, north)
            distance, line = np.abs(rule_distance(margins, scores.rule)), scores.line(counts)
            boundary = Boundary((line,), scale, units, north, str(scores), scores.among(rows[:0]))
        else:
            assert self.side is not None
            inside, description = self.side.values[rows] == 1, f"{self.side.name} is true"
            _require_both_sides(inside, description, places, self.names)
            if self.border is None:
                lines = geometry.trace(places, inside, self.side.name)
            else:
                lines = [geometry.unwrapped(each, north, centre) for each in _border(self.border)]
                vertices = np.hstack(lines)
                if ((vertices.min(1) > places.max(1)) | (vertices.max(1) < places.min(1))).any():
                    raise OptionError(
                        "The border lies wholly outside the data. Give its vertices in the order "
                        "and the units of the two variables."
                    )
            distance = geometry.line_distance(places, lines, north)
            boundary = Boundary(tuple(lines), scale, units, north, description)
        strays = (distance == 0) & ((inside != (at_cutoff == "right")) | (scores is None))
        distance[strays] = _LEAST_DISTANCE * (scale * units).min()
        return np.where(inside, distance, -distance), places, boundary


@dataclass(frozen=True)
class Locator:
    """The options of `rd` that describe a boundary."""

    cutoff: Any
    rule: Rule | None
    side: Any
    degrees: bool | None
    at_cutoff: str
    border: Any = None

    @property
    def wanted(self) -> bool:
        """Whether the options speak of two running variables."""
        return names_scores(self.cutoff) or self.side is not None

    def __call__(self, columns: Sequence[Column], namespace: Source) -> Placement:
        """Read the variables. The distances wait until the sample's rows are known."""
        self._check_options(columns)
        read = [as_numbers(column) for column in columns]
        names, places = [each.name for each in read], np.array([each.values for each in read])
        side = None if self.side is None else _side(namespace.column(self.side, "side"))
        scores = None
        if names_scores(self.cutoff):
            given, cutoffs = read_conditions(self.cutoff, names)
            signs = tuple(sign or (">" if self.at_cutoff == "left" else ">=") for sign in given)
            ties = ("right" if sign in (">=", "<") else "left" for sign in signs)
            offsets = [
                place(column, cutoff, namespace, joined).distance
                for column, cutoff, joined in zip(columns, cutoffs.tolist(), ties, strict=True)
            ]
            # What was said in placing each score goes into the summary with it.
            read = [replace(r, notes=each.notes) for r, each in zip(read, offsets, strict=True)]
            values, stated = np.array([each.values for each in offsets]), tuple(map(bool, given))
            scores = Scores(names, signs, cutoffs, self.rule or "all", values, stated)
        return Placement(
            Variable("distance from the boundary", np.zeros(places.shape[1])),
            (0.0,),
            sources=(*read, side) if side else tuple(read),
            locate=Map(names, places, self.degrees, scores, side, self.border),
        )

    def _check_options(self, columns: Sequence[Column]) -> None:
        if len(columns) != 2:
            given = "side" if self.side is not None else "a cutoff for each score"
            raise OptionError(
                f"With {given}, the formula needs two running variables, as in 'y ~ 1 | a + b', "
                f"and it has only '{columns[0].name}'."
            )
        for column in columns:
            if is_date(column.values):
                raise DataError(
                    f"Two running variables must be numbers, and '{column.name}' holds dates. "
                    "Turn it into days from its cutoff."
                )
        if names_scores(self.cutoff):
            choice("rule", "all" if self.rule is None else self.rule, get_args(Rule))
            if self.border is not None:
                raise OptionError("Give cutoffs or a border, not both: each sets the boundary.")
        elif self.rule is not None or not (isinstance(self.cutoff, Real) and self.cutoff == 0):
            example = {column.name: 0 for column in columns}
            raise OptionError(
                f"With two running variables, a rule needs a cutoff for each: cutoff={example}. "
                "A border needs `side` alone."
            )


def with_one_running_variable(sample: Sample, wanted: bool) -> tuple[Sample, tuple[str, ...]]:
    """Return the sample on one running variable, and why, if that is `wanted` or all it supports.

    If a score is too coarse for a fit along the boundary, the other's frontier is what is left.
    """
    scores, coordinates = sample.locate.scores, sample.names.coordinates
    if scores and (frontier := scores.among(sample.rows).frontier(sample)):
        sample, text = frontier
    elif wanted:
        text = (
            f"The running variable is the distance in {' and '.join(coordinates)}, positive where "
            f"{sample.boundary.description}. The effects average over the boundary."
        )
        if sample.boundary.north is not None:
            text += f" '{coordinates[sample.boundary.north]}' is read as the latitude."
    else:
        return sample, ()
    names = replace(sample.names, coordinates=(), meanings=(*sample.names.meanings, text))
    return replace(sample, extra=None, names=names), (text,)


@strict
def signed_distance(
    variables: str,
    data: Any = None,
    *,
    cutoff: Any = 0,
    rule: Rule | None = None,
    side: Any = None,
    border: Any = None,
    degrees: bool | None = None,
    at_cutoff: AtCutoff = "right",
) -> pd.Series:
    """Return each row's distance from a boundary, positive on the rule's side.

    As a running variable with a cutoff of zero, it gives any design at a border.

    Parameters
    ----------
    variables : str
        The two running variables, as in ``"lon + lat"``.
    data, cutoff, rule, side, degrees, at_cutoff : optional
        As in `rd`. Give a cutoff for each score, or a side.
    border : array_like, optional
        With `side`, the border's vertices in order, or a list of such lines. By default it is
        traced halfway between neighbouring places on opposite sides.

    Returns
    -------
    Series
        With the data's index; NaN where a variable is missing. It is in kilometres on the ground
        for degrees, and otherwise in the variables' own units, so standardise unlike scores.

    Examples
    --------
    >>> import rdcont
    >>> data = {"a": [3, -3] * 5, "b": [2, -4] * 5}
    >>> rdcont.signed_distance("a + b", data, cutoff={"a": 0, "b": 0}).tolist()[:2]
    [2.0, -5.0]
    """
    choice("at_cutoff", at_cutoff, get_args(AtCutoff))
    locator = Locator(cutoff, rule, side, degrees, at_cutoff, border)
    if not locator.wanted:
        raise OptionError("signed_distance needs `side`, or a cutoff for each score by name.")
    codes = split(variables, "+") if isinstance(variables, str) else []
    if len(codes) != 2 or not all(codes):
        raise FormulaError(f"{variables!r} must name two variables, as 'lon + lat' does.")
    namespace = Source(data, capture_scope(0, depth=2))
    placement = locator([one_column(code, namespace) for code in codes], namespace)
    rows, _ = usable_rows(placement.sources, None, None, "drop")
    distance = np.full(len(placement.distance.values), np.nan)
    distance[rows] = placement.locate.locate(rows, None, at_cutoff)[0]
    return pd.Series(distance, namespace.index, name="distance")


def _side(column: Column) -> Variable:
    """Return the side as 0 and 1, with NaN where it is missing."""
    variable = as_numbers_or_levels(column)
    known, values = ~np.isnan(variable.values), variable.values.copy()
    if variable.levels is not None and known.any():
        try:
            values[known] = code_binary(variable, values[known], "treatment").values
        except DataError:
            values[known] = -1
    if not np.isin(values[known], (0, 1)).all():
        found = variable.levels or [f"{each:g}" for each in np.unique(values[known])]
        raise DataError(
            f"side='{column.name}' must be true or 1 on the rule's side and false or 0 on the "
            f"other, but it holds {quoted(found, 4)}. Make such a column with a comparison."
        )
    return Variable(column.name, values)


def _latitude(places: FloatArray, names: list[str], degrees: bool | None) -> int | None:
    """Return which variable is the latitude, or None if they are not in degrees."""
    for name, values in zip(names, places, strict=True):
        if np.ptp(values) == 0:
            raise DataError(
                f"The running variable '{name}' is constant: it is {values[0]:.7g} in every row."
            )
    if degrees is None:
        named = any(
            _LATITUDE.fullmatch(a) and _LONGITUDE.fullmatch(b) for a, b in (names, names[::-1])
        )
        # Projected coordinates often keep these names, but most of them are then far larger.
        degrees = named and bool(np.median(np.abs(places), axis=1).max() <= 360)
    if not flag("degrees", degrees):
        return None
    first, second = (bool(_NORTH.search(name)) - bool(_EAST.search(name)) for name in names)
    north = 0 if first > second else 1
    for index, what, limit in ((north, "latitude", 90), (1 - north, "longitude", 360)):
        if len(beyond := places[index, np.abs(places[index]) > limit]):
            raise DataError(
                f"'{names[index]}' is read as a {what}, but it passes {limit} in "
                f"{plural(len(beyond), 'row')}, such as {beyond[0]:.7g}. If that is a code for a "
                "missing value, make it missing. If the two are not degrees, pass degrees=False. "
                "Unless their names say otherwise, the longitude comes first."
            )
    return north


def _border(given: Any) -> list[FloatArray]:
    """Read one line of vertices, or several."""
    lines = []
    with suppress(TypeError, ValueError, IndexError):
        several = isinstance(given, list | tuple) and np.ndim(given[0]) == 2
        lines = [np.asarray(each, dtype=float).T for each in (given if several else [given])]
    if not lines or not all(
        each.ndim == 2 and len(each) == 2 and np.isfinite(each).all() and np.diff(each).any()
        for each in lines
    ):
        raise OptionError(
            "border must be a list of two or more vertices (x, y) in order, or several such lists."
        )
    return lines


def _require_both_sides(
    inside: BoolArray, description: str, places: FloatArray, names: list[str]
) -> None:
    count = int(inside.sum())
    if min(count, len(inside) - count) < MIN_ROWS_A_SIDE:
        spans = " and ".join(
            f"'{name}' from {each.min():.7g} to {each.max():.7g}"
            for name, each in zip(names, places, strict=True)
        )
        raise DataError(
            f"'{description}' holds in {count:,} of {plural(len(inside), 'row')}, and each side "
            f"needs at least {MIN_ROWS_A_SIDE}. The rows have {spans}."
        )


def _require_agreement(
    side: Variable, rows: IntArray, inside: BoolArray, description: str, places: FloatArray
) -> None:
    name, wrong = side.name, np.flatnonzero(side.values[rows] != inside)
    if len(wrong):
        first, second = places[:, wrong[0]]
        raise DataError(
            f"The scores contradict side='{name}': it differs from '{description}' in "
            f"{plural(len(wrong), 'row')}, such as the one at ({first:.7g}, {second:.7g}). Check "
            f"the cutoffs, rule and at_cutoff. If '{name}' is a treatment that some rows defy, put "
            "it before the bar and leave side out."
        )

"""From two running variables and a rule, or a side, to each row's signed distance."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

from rdcont.arrays import BoolArray, FloatArray
from rdcont.core.bandwidths import robust_spread
from rdcont.data.binary import code_treatment
from rdcont.data.convert import Column, Variable, as_numbers, as_numbers_or_levels, is_date
from rdcont.data.cutoffs import Placement, place
from rdcont.data.formula.namespace import Namespace
from rdcont.data.rows import as_counts, usable_rows
from rdcont.data.validate import MIN_ROWS_A_SIDE
from rdcont.designs.boundary import geometry
from rdcont.designs.boundary.geometry import KM_PER_DEGREE, Boundary
from rdcont.errors import DataError, OptionError, choice
from rdcont.frequencies import Counts, mean
from rdcont.options.values import flag
from rdcont.wording import plural, quoted

Rule = Literal["all", "any"]

_LONGITUDE = re.compile(r"(?:.*[_. ])?(?:lon|long|lng|longitude)(?:[_. ].*)?", re.IGNORECASE)
_LATITUDE = re.compile(r"(?:.*[_. ])?(?:lat|latitude)(?:[_. ].*)?", re.IGNORECASE)
#: Keeps a row that is on a traced border on its own side, in standard deviations.
_LEAST_DISTANCE = 1e-9


def names_scores(cutoff: Any) -> bool:
    """Tell whether `cutoff` gives each of two scores its own: {"a": 60, …} or "a=60,b=50"."""
    return isinstance(cutoff, Mapping) or (isinstance(cutoff, str) and "=" in cutoff)


@dataclass
class Locator:
    """Places rows against the boundary that the options of `rd` describe, and keeps it."""

    cutoff: Any
    rule: Rule | None
    side: Any
    degrees: bool | None
    at_cutoff: str
    border: Any = None
    boundary: Boundary | None = None

    @property
    def wanted(self) -> bool:
        """Whether the options speak of two running variables."""
        return names_scores(self.cutoff) or self.side is not None

    def __call__(
        self,
        columns: Sequence[Column],
        namespace: Namespace,
        subset: BoolArray | None = None,
        people: Variable | None = None,
    ) -> Placement:
        self._check_options(columns)
        scores = [as_numbers(column) for column in columns]
        names = [score.name for score in scores]
        side = None if self.side is None else _side(namespace.column(self.side, "side"))
        read = scores if side is None else [*scores, side]
        rows, _ = usable_rows(read, [people] if people else [], subset, "drop")
        counts = None if people is None else as_counts(people, rows)
        places = np.array([score.values[rows] for score in scores])
        degrees, units, scale = _measures(places, counts, names, self.degrees)
        rule, cutoffs = self.rule or "all", None
        if names_scores(self.cutoff):
            cutoffs = _cutoffs(self.cutoff, names)
            margins = [
                place(column, cutoff, namespace, self.at_cutoff).distance
                for column, cutoff in zip(columns, cutoffs.tolist(), strict=True)
            ]
            # What was said in placing each score goes into the summary with it.
            read[:2] = (replace(s, notes=m.notes) for s, m in zip(scores, margins, strict=True))
            scaled = np.array([each.values[rows] for each in margins]) * units[:, None]
            distance = geometry.rule_distance(scaled, rule)
            inside = distance >= 0 if self.at_cutoff == "right" else distance > 0
            description = self._describe(names, cutoffs, rule)
            _require_both_sides(inside, description, places, names)
            if side is not None:
                _require_agreement(side.name, side.values[rows] == 1, inside, description, places)
            lines = [geometry.rule_line(places, counts, cutoffs, rule)]
        else:
            assert side is not None
            inside, description = side.values[rows] == 1, f"{side.name} is true"
            _require_both_sides(inside, description, places, names)
            lines = self._lines(places, inside, scale, side.name)
            stretched = [line * units[:, None] for line in lines]
            distance = geometry.line_distance(places * units[:, None], stretched)
            distance = np.maximum(distance, _LEAST_DISTANCE * (scale * units).min())
            distance *= np.where(inside, 1, -1)
        self.boundary = Boundary(tuple(lines), scale, units, degrees, cutoffs, rule, description)
        # A row with no place is dropped later, and counted under the variable that it lacks.
        values = np.zeros(len(scores[0].values))
        values[rows] = distance
        name = "km from the boundary" if degrees else "distance from the boundary"
        return Placement(Variable(name, values), (0.0,), sources=tuple(read))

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

    def _describe(self, names: list[str], cutoffs: FloatArray, rule: str) -> str:
        sign = ">=" if self.at_cutoff == "right" else ">"
        parts = [f"{name} {sign} {at:.12g}" for name, at in zip(names, cutoffs, strict=True)]
        return (" and " if rule == "all" else " or ").join(parts)

    def _lines(
        self, places: FloatArray, inside: BoolArray, scale: FloatArray, side: str
    ) -> list[FloatArray]:
        if self.border is not None:
            return _border(self.border, places)
        scaled = places / scale[:, None]
        halves = (geometry.distinct(scaled[:, ~inside]), geometry.distinct(scaled[:, inside]))
        return [line * scale[:, None] for line in geometry.trace(*halves, side)]


def _side(column: Column) -> Variable:
    """Return the side as 0 and 1, with NaN where it is missing."""
    variable = as_numbers_or_levels(column)
    known, values = ~np.isnan(variable.values), variable.values.copy()
    if variable.levels is not None and known.any():
        try:
            values[known] = code_treatment(variable, values[known])[0]
        except DataError:
            values[known] = -1
    if not np.isin(values[known], (0, 1)).all():
        found = variable.levels or [f"{each:g}" for each in np.unique(values[known])]
        raise DataError(
            f"side='{column.name}' must be true or 1 on the rule's side and false or 0 on the "
            f"other, but it holds {quoted(found, 4)}. Make such a column with a comparison."
        )
    return Variable(column.name, values)


def _cutoffs(given: Any, names: list[str]) -> FloatArray:
    if isinstance(given, str):
        parts = (part.rpartition("=") for part in given.split(","))
        given = {name.strip(): value for name, _, value in parts}
    if set(given) != set(names):
        raise OptionError(
            f"cutoff names {quoted(given) or 'nothing'}, but the running variables are "
            f"{quoted(names)}. Give one number for each of those."
        )
    with suppress(TypeError, ValueError):
        cutoffs = np.array([float(given[name]) for name in names])
        if np.isfinite(cutoffs).all():
            return cutoffs
    raise OptionError(f"cutoff={dict(given)!r} must give each score one finite number.")


def _measures(
    places: FloatArray, counts: Counts, names: list[str], degrees: bool | None
) -> tuple[bool, FloatArray, FloatArray]:
    """Return whether the places are in degrees, and the `units` and `scale` of a `Boundary`."""
    for name, values in zip(names, places, strict=True):
        if np.ptp(values) == 0:
            raise DataError(
                f"The running variable '{name}' is constant: it is {values[0]:.7g} in every row."
            )
    spread = np.array([robust_spread(values, counts) for values in places])
    north = 0 if _LATITUDE.fullmatch(names[0]) else 1
    latitude, longitude = places[north], places[1 - north]
    possible = np.abs(latitude).max() <= 90 and np.abs(longitude).max() <= 360
    named = _LATITUDE.fullmatch(names[north]) and _LONGITUDE.fullmatch(names[1 - north])
    if not (named and possible if degrees is None else flag("degrees", degrees)):
        return False, np.ones(2), spread
    if not possible:
        raise OptionError(
            f"degrees=True, but '{names[1 - north]}' and '{names[north]}' pass 360 or 90. The "
            "longitude comes first."
        )
    if np.ptp(longitude) > 180:
        raise DataError(
            f"'{names[1 - north]}' spans more than 180 degrees, too far for a flat map. If the "
            "data cross the date line, add 360 to the negative longitudes. Otherwise use a subset, "
            "or pass degrees=False."
        )
    units = np.full(2, KM_PER_DEGREE)
    units[1 - north] *= np.cos(np.radians(mean(latitude, counts)))
    return True, units, np.sqrt(np.prod(spread * units)) / units


def _border(given: Any, places: FloatArray) -> list[FloatArray]:
    """Read one line of vertices, or several."""
    lines = []
    with suppress(TypeError, ValueError, IndexError):
        several = isinstance(given, list | tuple) and np.ndim(given[0]) == 2
        lines = [np.asarray(each, dtype=float).T for each in (given if several else [given])]
    if not lines or not all(
        each.ndim == 2 and len(each) == 2 and each.shape[1] > 1 and np.isfinite(each).all()
        for each in lines
    ):
        raise OptionError(
            "border must be a list of two or more vertices (x, y) in order, or several such lists."
        )
    vertices = np.concatenate(lines, axis=1)
    if ((vertices.min(1) > places.max(1)) | (vertices.max(1) < places.min(1))).any():
        raise OptionError(
            "The border lies wholly outside the data. Give its vertices in the order and the units "
            "of the two variables."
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
    name: str, side: BoolArray, inside: BoolArray, description: str, places: FloatArray
) -> None:
    wrong = np.flatnonzero(side != inside)
    if len(wrong):
        first, second = places[:, wrong[0]]
        raise DataError(
            f"The scores contradict side='{name}': it differs from '{description}' in "
            f"{plural(len(wrong), 'row')}, such as the one at ({first:.7g}, {second:.7g}). Check "
            f"the cutoffs, rule and at_cutoff. If '{name}' is a treatment that some rows defy, put "
            "it before the bar and leave side out."
        )

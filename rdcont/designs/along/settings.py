"""The values of the moderators at which the effect is read: its centre, and a curve's grid.

Where one moderator is set, the others stay at their means, unless no rows are like that. Those
others then follow it, taking the values that the rows around it have.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.least_squares import independent
from rdcont.core.quantiles import weighted_quantile
from rdcont.designs.along.moderators import ROWS_TO_TELL, Moderator, Moderators
from rdcont.errors import OptionError, plural, quoted
from rdcont.frequencies import Counts, every, marked, per_person, ranked, size
from rdcont.notes import Note
from rdcont.terms import Axis

#: A value for some of the parts, by their row in `extra`. The rest are averaged at the cutoff.
Setting = Mapping[int, float]

#: A curve has at most so many steps, over this range of the moderator's quantiles near the cutoff.
#: Further out, a few rows would set the scale of the figure and the width of the band.
STEPS, RANGE = 24, (0.025, 0.975)
ROUND_STEPS = (1, 2, 5, 10)
#: The rows around a value are this share of the window, and at least so many, or so many a part.
NEAR_SHARE, NEAR_ROWS, ROWS_PER_PART = 0.1, 20, 3
#: Values that are this many standard deviations from those rows are not held by the data.
UNHELD = 3


@dataclass(frozen=True)
class Centre:
    setting: Setting
    given: Mapping[str, float | str]  # as the user named them
    point: Mapping[int, float] = field(default_factory=dict)  # those moderators' values, by row


@dataclass(frozen=True, eq=False)
class Grid:
    """The points of one moderator's curve."""

    axis: Axis
    levels: FloatArray
    settings: list[Setting]
    shares: FloatArray  # of the weight inside the bandwidth that lies nearest to each point


def _settings(moderator: Moderator, values: FloatArray, extra: FloatArray) -> list[Setting]:
    """Return the moderator's parts at each value. A transform is read off the rows around it."""
    parts = {moderator.row: values} if moderator.row in moderator.parts else {}
    if made := [part for part in (*moderator.parts, *moderator.tied) if part != moderator.row]:
        known, first = np.unique(extra[moderator.row], return_index=True)
        if values.min() < known[0] or values.max() > known[-1]:
            raise OptionError(
                f"center lies outside '{moderator.name}' ({known[0]:g} to {known[-1]:g}), where "
                "its transform is not known."
            )
        parts |= {part: np.interp(values, known, extra[part, first]) for part in made}
    return [dict(zip(parts, point, strict=True)) for point in np.transpose([*parts.values()])]


def _number(name: str, value: Any) -> float:
    if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
        raise OptionError(f"center for '{name}' must be a finite number, not {value!r}.")
    return float(value)


def _code(moderator: Moderator, value: Any, extra: FloatArray) -> float:
    if moderator.levels is None:
        return _number(moderator.name, value)
    codes = {moderator.levels[int(code)]: code for code in np.unique(extra[moderator.row])}
    if str(value) not in codes:
        raise OptionError(
            f"center for '{moderator.name}' must be one of {quoted(list(codes))}, not {value!r}."
        )
    return codes[str(value)]


def read_centre(center: Any, moderators: Moderators, extra: FloatArray) -> Centre:
    """Check the argument `center`."""
    by_name = moderators.variables
    if isinstance(center, Real) and center == 0:
        zeros = dict.fromkeys(moderators.labels, 0.0)
        return Centre(dict(enumerate(zeros.values())), zeros)
    if center is None or isinstance(center, Mapping | pd.Series):
        given = {} if center is None else dict(center)
    else:
        values = list(center) if isinstance(center, list | tuple | np.ndarray) else [center]
        if len(values) != len(by_name):
            raise OptionError(
                f"center has {plural(len(values), 'value')}, and the moderators are "
                f"{quoted(list(by_name))}. Give one for each, or a dict of some by name."
            )
        given = dict(zip(by_name, values, strict=True))
    setting: dict[int, float] = {}
    point = {}
    for name, value in given.items():
        if name in by_name:
            point[by_name[name].row] = code = _code(by_name[name], value, extra)
            found = _settings(by_name[name], np.array([code]), extra)[0]
            setting = {**found, **setting, **{part: found[part] for part in by_name[name].parts}}
        elif name in moderators.labels:
            setting[moderators.labels.index(name)] = _number(name, value)
        else:
            raise moderators.unknown(name)
    return Centre(setting, given, point)


def _round_points(values: FloatArray, weights: FloatArray) -> FloatArray:
    low, high = (weighted_quantile(values, weights, level) for level in RANGE)
    if low == high:  # nearly every row has one value
        low, high = values.min(), values.max()
    least = (high - low) / STEPS
    power = int(np.floor(np.log10(least)))
    step = next(each * 10.0**power for each in ROUND_STEPS if each * 10.0**power >= least)
    points = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
    return np.clip(points.round(max(-power, 0)), low, high) + 0.0  # which turns −0 into 0


def _grid(moderator: Moderator, extra: FloatArray, weights: FloatArray) -> Grid:
    """Return the points for rows with these weights: every value if there are few."""
    values = extra[moderator.row]
    points, axis = np.unique(values), Axis(moderator.name, moderator.levels or ())
    if moderator.levels is not None or len(points) <= STEPS + 1:
        shares = np.bincount(points.searchsorted(values), weights)
    else:
        points = _round_points(values, weights)
        half = (points[1] - points[0]) / 2
        ends = points[0] - half, points[-1] + half
        shares = np.histogram(values, len(points), ends, weights=weights)[0]
    return Grid(axis, points, _settings(moderator, points, extra), shares / weights.sum())


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The moderators of the rows inside the bandwidth, and which values they hold together."""

    moderators: Moderators
    extra: FloatArray
    weights: FloatArray
    counts: Counts

    @cached_property
    def _moments(self) -> tuple[FloatArray, FloatArray]:
        return self._moments_of(np.arange(len(self.weights)))

    @cached_property
    def _unit(self) -> FloatArray:
        """Each row's standard deviation, or 1 for a constant."""
        variances = self._moments[1].diagonal()
        return np.sqrt(variances) + (variances == 0)

    def _moments_of(self, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        values, shares = self.extra.take(rows, 1), self.weights[rows] / self.weights[rows].sum()
        centred = values - (means := values @ shares)[:, None]
        return means, (centred * shares) @ centred.T

    def _around(self, point: Mapping[int, float]) -> IntArray:
        """Return the rows with exactly these values if there are enough, and else the nearest."""
        gaps = sum(np.abs(self.extra[row] - at) / self._unit[row] for row, at in point.items())
        gaps = np.where(self.weights > 0, gaps, np.inf)
        least, people = max(NEAR_ROWS, ROWS_PER_PART * len(self.extra)), size(gaps, self.counts)
        if marked(gaps == 0, self.counts) >= least:
            return np.flatnonzero(gaps == 0)
        rank = min(max(least, int(NEAR_SHARE * people)), people - 1)
        return np.flatnonzero(gaps <= ranked(gaps, self.counts, rank))

    def _following(self, moderator: Moderator) -> list[int]:
        """Return the other parts that cannot stay at their means along this moderator's curve."""
        own = {*moderator.parts, *moderator.tied}
        others = [
            [part for part in each.parts if part not in own]
            for each in self.moderators.variables.values()
        ]
        if not any(others):
            return []
        (means, covariance), local = self._moments, []
        for value in _grid(moderator, self.extra, self.weights).levels:
            near = self._around({moderator.row: value})
            # One row's worth of the whole spread allows for what a few rows lack by chance.
            centre, spread = self._moments_of(near)
            local.append((means - centre, spread + covariance / len(near)))
        gaps, spreads = map(np.array, zip(*local, strict=True))
        gaps, spreads = gaps / self._unit, spreads / np.outer(self._unit, self._unit)
        held: list[int] = []
        # Indicators are held first, since a product is more likely made of one than the reverse.
        for parts in sorted(others, key=lambda rows: not np.isin(self.extra[rows], (0, 1)).all()):
            rows = [*held, *parts]
            inverse = np.linalg.pinv(spreads[:, rows][:, :, rows], hermitian=True)
            if np.einsum("gi,gij,gj->g", gaps[:, rows], inverse, gaps[:, rows]).max() <= UNHELD**2:
                held = rows
        return [part for parts in others for part in parts if part not in held]

    def _completed(
        self, point: Mapping[int, float], setting: Setting, following: list[int]
    ) -> Setting:
        """Add the parts that follow, by their regression on the rest in the rows around `point`."""
        if not following:
            return setting
        means, unit, near = self._moments[0], self._unit, self._around(point)
        parts = range(len(self.moderators.labels))
        rest = {part: setting.get(part, means[part]) for part in parts if part not in following}

        def terms(values: Mapping[int, float]) -> FloatArray:
            offsets = ((self.extra[row, near] - at) / unit[row] for row, at in values.items())
            return np.array([np.ones(len(near)), *offsets])

        root = np.sqrt(self.weights[near])
        design = (terms(point)[:, None] * terms(rest) * root).reshape(-1, len(near))
        # A term that these rows cannot tell from the constant, or from earlier ones, is left out.
        design = design[independent(gram := design @ design.T, gram.diagonal())]
        found = np.linalg.lstsq(design.T, (self.extra[following][:, near] * root).T, rcond=None)[0]
        return rest | dict(zip(following, found[0], strict=True))

    def read(self, shown: str, centre: Centre) -> tuple[Centre, Grid, list[Note]]:
        """Return the centre and the curve of one moderator, at values that the data hold."""
        variables, setting = self.moderators.variables, centre.setting
        given = [variables[name] for name in centre.given if name in variables]
        rows = every(1 + size(self.weights, self.counts) // ROWS_TO_TELL, self.counts)
        weights = per_person(self.weights, self.counts)[rows]
        few = Neighbours(self.moderators, self.extra[:, rows], weights, None)
        following = {each.name: few._following(each) for each in {variables[shown], *given}}
        unset = sorted({part for each in given for part in following[each.name]} - {*setting})
        setting = self._completed(centre.point, setting, unset)
        moderator = variables[shown]
        grid = _grid(moderator, self.extra, self.weights)
        settings = [
            self._completed({moderator.row: value}, {**setting, **own}, following[shown])
            for value, own in zip(grid.levels, grid.settings, strict=True)
        ]
        moving = {
            *unset,
            *following[shown],
            *(p for each in (moderator, *given) for p in each.tied),
        }
        names = [
            name for name, each in variables.items() if moving & {*each.parts} and name != shown
        ]
        text = (
            f"No rows hold {quoted(names)} fixed while the other moderators vary, so the curve and "
            "any centre give them the values of the rows around each point."
        )
        notes = [Note(text)] if names else []
        return replace(centre, setting=setting), replace(grid, settings=settings), notes

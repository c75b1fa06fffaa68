"""The values of the moderators at which the effect is read: its centre, and a curve's grid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.core.quantiles import weighted_quantile
from rdcont.designs.along.moderators import Moderator, Moderators
from rdcont.errors import OptionError
from rdcont.terms import Axis
from rdcont.wording import plural, quoted

#: A value for some of the parts, by their row in `extra`. The rest are averaged at the cutoff.
Setting = Mapping[int, float]

#: A curve has at most so many steps, over this range of the moderator's quantiles near the cutoff.
#: Further out, a few rows would set the scale of the figure and the width of the band.
STEPS, RANGE = 24, (0.025, 0.975)
ROUND_STEPS = (1, 2, 5, 10)


@dataclass(frozen=True)
class Centre:
    setting: Setting
    given: Mapping[str, float | str]  # as the user named them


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
    if made := [part for part in moderator.parts if part != moderator.row]:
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
    for name, value in given.items():
        if name in by_name:
            code = _code(by_name[name], value, extra)
            setting |= _settings(by_name[name], np.array([code]), extra)[0]
        elif name in moderators.labels:
            setting[moderators.labels.index(name)] = _number(name, value)
        else:
            raise moderators.unknown(name)
    return Centre(setting, given)


def _round_points(values: FloatArray, weights: FloatArray) -> FloatArray:
    low, high = (weighted_quantile(values, weights, level) for level in RANGE)
    if low == high:  # nearly every row has one value
        low, high = values.min(), values.max()
    least = (high - low) / STEPS
    power = int(np.floor(np.log10(least)))
    step = next(each * 10.0**power for each in ROUND_STEPS if each * 10.0**power >= least)
    points = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
    return np.clip(points.round(max(-power, 0)), low, high) + 0.0  # which turns −0 into 0


def make_grid(moderator: Moderator, extra: FloatArray, weights: FloatArray) -> Grid:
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

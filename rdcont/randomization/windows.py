"""The rows of a window, and the widest window in which the covariates are balanced.

The search is that of Cattaneo, Frandsen and Titiunik (2015).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from itertools import islice, pairwise
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, Pair
from rdcont.checks.base import Check
from rdcont.checks.calibration import as_people
from rdcont.checks.falsification import by_known_rows
from rdcont.core.rows import Side, Sides
from rdcont.data.build import covariate_columns, read_variables
from rdcont.data.sample import Sample
from rdcont.data.source import capture_scope
from rdcont.errors import EstimationError, OptionError
from rdcont.limits import MAX_ARRANGEMENTS, MAX_PERMUTED_CELLS, MAX_WINDOWS
from rdcont.options import values as check
from rdcont.options.common import Width
from rdcont.randomization.permutations import (
    TIE,
    Arrangements,
    Permuting,
)
from rdcont.report.text import Advice, label_of
from rdcont.results.record import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: As in rdlocrand: the rows on each side of the first window, those that each next one adds, and
#: the windows that are tried. The search goes on while all are balanced, up to `MOST_WINDOWS`.
FIRST_ROWS, STEP_ROWS, WINDOWS = 10, 5, 10
MOST_WINDOWS = 20
REPS = 9999
#: rdlocrand's spellings stand beside ours.
STATISTICS = {"mean": "mean", "rank": "rank", "ks": "ks"}
STATISTICS |= {"diffmeans": "mean", "ranksum": "rank", "ksmirnov": "ks"}
WORDS = {
    "mean": "difference in means",
    "rank": "difference in mean rank (the rank sum)",
    "ks": "Kolmogorov–Smirnov distance",
}
#: A row this near a window's end, as a share of its reach, is at that end: 50.3 − 50 is not 0.3.
AT_THE_END = 1e-9


class Reach(NamedTuple):
    """How far a window reaches from the cutoff on each side."""

    left: float
    right: float

    def __repr__(self) -> str:
        return repr(tuple(self))


def inside(sides: Sides, reach: Pair) -> Sides:
    """Return the rows within each side's reach of the cutoff, ends included."""
    ends = (
        np.searchsorted(s.distance, r * (1 + AT_THE_END), "right")
        for s, r in zip(sides, reach, strict=True)
    )
    return sides.map(*(side[:end] for side, end in zip(sides, ends, strict=True)))


def reach_text(reach: Pair) -> str:
    left, right = reach
    return f"{left:.4g}" if left == right else f"{left:.4g} (left) and {right:.4g} (right)"


def movable(window: Sides, options: Permuting) -> Sides:
    """Return a row for each person who can change sides alone."""
    if window.total_clusters is not None or window.counts is None:
        return window
    options.require_room(window.size)
    return as_people(window, renumbered=False)


def read_options(
    statistic: str, reps: int, seed: int, progress: bool | None, exact: bool | None = None
) -> Permuting:
    return Permuting(
        check.named("statistic", statistic, STATISTICS),
        check.whole("reps", reps, 1, MAX_ARRANGEMENTS),
        check.whole("seed", seed, 0, check.MAX_SEED),
        None if progress is None else check.flag("progress", progress),
        None if exact is None else check.flag("exact", exact),
    )


def read_window(option: str, given: Any, sample: Sample) -> Reach:
    """Read a distance from the cutoff, a pair of them, or the running values at the two ends."""
    text, cutoff, ends = isinstance(given, str) and " to " in given, sample.cutoff, []
    with suppress(TypeError, ValueError):
        pair = given.split(" to ") if text else given
        if sample.dated and (text or isinstance(pair[0], date | str | np.datetime64)):
            ends = [
                (pd.Timestamp(end, tz=cutoff.tz) - cutoff) / pd.Timedelta(days=1) for end in pair
            ]
        elif not sample.dated and not isinstance(pair, str | Reach):
            ends = [float(end) - cutoff for end in pair]
    straddles = len(ends) == 2 and ends[0] <= 0 <= ends[1] and np.isfinite(ends).all()
    if straddles and (text or sample.dated or given[0] < 0):
        return Reach(abs(ends[0]), ends[1])
    given = check.in_days(option, given, sample.dated)
    pair = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given, given]
    if len(pair) != 2 or not all(isinstance(end, Real) and float(end) >= 0 for end in pair):
        raise OptionError(
            f"{option}={given!r} must be a distance from the cutoff, a (left, right) pair of them, "
            "or two running values around the cutoff, as in '25 to 26'. select_window() gives None "
            "if none is balanced."
        )
    left, right = (check.number(option, end, zero=True) for end in pair)
    if not straddles or cutoff == 0 or left == right:
        return Reach(left, right)
    extent = np.array([-sample.running.min(), sample.running.max()])
    if (np.abs(ends) <= extent).all() and (
        (left, right) > extent
    ).any():  # only scores fit the data
        return Reach(abs(ends[0]), ends[1])
    raise OptionError(
        f"{option}={given!r} could be two values of '{sample.names.running}' around the cutoff, or "
        f"two distances from it. Write '{left:.12g} to {right:.12g}' for the values, or "
        f"'{cutoff - left:.12g} to {cutoff + right:.12g}' for the distances."
    )


def randomized(self: Model) -> tuple[Sides, list[str]]:
    """Return the rows to permute, and what to say of them."""
    if self.design == "kink":
        raise OptionError(
            "Local randomization compares the sides' levels, and a kink changes only a slope. "
            "Use fit()."
        )
    sample, notes = self._sample, []
    if sample.ways is not None:
        raise OptionError(
            "Local randomization permutes whole clusters, and two-way clusters overlap. "
            "Cluster by the one way in which the sides were assigned."
        )
    if sample.dated:
        notes.append("Windows are in days.")
    sides = self._sides
    if sample.cutoff_codes is not None:
        notes.append("Each row is compared with those at its own cutoff.")
        groups = np.vstack([sides.factor_codes(), sides.joined("cutoff_codes")])
        parts = zip(sides, np.split(groups, [len(sides.left)], axis=1), strict=True)
        sides = sides.map(*(replace(side, factors=codes) for side, codes in parts))
    return sides, [*notes, *self._notes, *sample.notes]


@dataclass(frozen=True, eq=False, repr=False)
class WindowSelection(Check):
    """The covariates' balance in ever wider windows, and the window to use.

    ``plot()`` draws each window's least p-value against the threshold.

    Attributes
    ----------
    table : DataFrame
        For each window: its reach and rows on each side, the least ``pvalue``, and the
        ``covariate`` that has it.
    window : float, (left, right) or None
        For `randomization_test`. None if even the narrowest is not balanced.
    pvalues : DataFrame
        By window and covariate.
    threshold : float
    """

    window: float | Pair | None
    pvalues: pd.DataFrame
    threshold: float

    def _shown(self) -> pd.DataFrame:
        symmetric = self.table["reach_left"].equals(self.table["reach_right"])
        named = [label_of(name, self._variables) for name in self.table["covariate"]]
        shown = self.table.assign(covariate=named).set_index(
            "reach_left" if symmetric else ["reach_left", "reach_right"]
        )
        return shown.drop(columns="reach_right").rename_axis("window") if symmetric else shown

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.checks import draw_windows

        chosen = None if self.window is None else float(np.max(self.window))
        return draw_windows(self.table["pvalue"], self.threshold, chosen, ax=ax)


def _first_reach(side: Side) -> float:
    """Return the distance that holds the first window's rows or, with clusters, as many of them."""
    if side.clusters is None:
        return side.nth(min(FIRST_ROWS, side.size) - 1)
    entries = np.sort(side.distance[np.unique(side.clusters, return_index=True)[1]])
    return float(entries[:FIRST_ROWS][-1])


def default_windows(sides: Sides) -> Iterator[Pair]:
    """Yield nested windows, each of which ends at a running value.

    They are symmetric, unless rows are tied at the cutoff itself. The running variable then counts
    as discrete, and a window holds as many of its values on each side: first −1 and 0.
    """
    if any(side.size > 1 and side.nth(1) == 0 for side in sides):
        values = [np.unique(side.distance) for side in sides]
        steps = np.arange(max(map(len, values)))
        ends = [each.take(steps, mode="clip") for each in values]
    else:
        ends = [np.unique(sides.joined("distance"))] * 2
    needed = [_first_reach(side) for side in sides]
    while True:
        at = max(each.searchsorted(reach) for each, reach in zip(ends, needed, strict=True))
        reach = Reach(float(ends[0][at]), float(ends[1][at]))
        yield reach
        rows = [side.size + STEP_ROWS for side in inside(sides, reach)]
        if any(count > side.size for count, side in zip(rows, sides, strict=True)):
            return
        needed = [side.nth(count - 1) for count, side in zip(rows, sides, strict=True)]


def _balance(window: Sides, covariates: FloatArray, options: Permuting) -> FloatArray:
    """Return each covariate's p-value, on the rows that have it; NaN if none can change sides."""
    values, pvalues = covariates[:, window.joined("rows")], np.full(len(covariates), np.nan)
    for known, alike in by_known_rows(values):
        part = window.select(known)
        if not all(map(len, part)):
            continue
        found = Arrangements(part, part.factor_codes(), options)
        strata = np.repeat(np.arange(len(found.sizes)), found.sizes)[found.cells]
        for index in alike if found.count > 1 else ():
            each = values[index, known]
            if len(part.factor_codes()):  # only differences within groups can change
                means = np.bincount(strata, found.shares * each) / np.bincount(strata, found.shares)
                each = (each - means[strata]) * (np.abs(each - means[strata]) > TIE * np.abs(each))
            pvalues[index] = found.test(each, keep=len(alike) > 1)[1]
    return pvalues


def widest_balanced(
    sides: Sides,
    covariates: pd.DataFrame,
    given: Iterable[Pair] | None,
    threshold: float,
    options: Permuting,
    notes: list[str],
) -> WindowSelection:
    values = covariates.to_numpy(dtype=float).T
    rows: list[tuple[Any, ...]] = []
    found, chosen, balanced = [], None, True
    reaches = list(islice(default_windows(sides), MOST_WINDOWS) if given is None else given)
    if sides.total_clusters is None:  # the search as a whole keeps to one test's limit
        people = np.cumsum([inside(sides, reach).size for reach in reaches])
        options.require_room(int(people[0 if given is None else -1]))
        reaches = reaches[: np.count_nonzero(people * options.reps <= MAX_PERMUTED_CELLS)]
    for reach in reaches:
        if given is None and not balanced and len(rows) >= WINDOWS:
            break
        window = movable(inside(sides, reach), options)
        pvalues = _balance(window, values, options)
        found.append(pvalues)
        least, name = np.nan, ""
        if np.isfinite(pvalues).any():
            least, name = np.nanmin(pvalues), covariates.columns[np.nanargmin(pvalues)]
            balanced &= least >= threshold
            chosen = reach if balanced else chosen
        rows.append((*reach, window.left.size, window.right.size, least, name))
    if np.isnan(found).all():
        raise EstimationError("No window has a covariate's values on both sides of the cutoff.")
    index = pd.Index([max(row[:2]) for row in rows], name="window")
    columns = ["reach_left", "reach_right", "nobs_left", "nobs_right", "pvalue", "covariate"]
    if chosen is None:
        verdict = f"No window can be used: even the narrowest has a p-value under {threshold:g}."
    else:
        verdict = (
            f"Use a window of {reach_text(chosen)}: the widest in which, and inside which, every "
            f"p-value is {threshold:g} or more."
        )
    method = (
        f"Each p-value is the least over the covariates, by a randomization test of the "
        f"{WORDS[options.statistic]}. Balance does not show that the outcome has no trend."
    )
    remarks = []
    if balanced:
        remarks.append("Every window that was tried is balanced, so a wider one may be too.")
        remarks.append(Advice("Try `windows`."))
    if np.isnan(found).any():
        remarks.append(
            "A covariate is not tested in a window where no row that has it can change sides."
        )
    return WindowSelection(
        "Balance in windows around the cutoff",
        pd.DataFrame(rows, index, columns),
        (verdict, *remarks, method, *notes),
        chosen[0] if chosen and chosen[0] == chosen[1] else chosen,
        pd.DataFrame(found, index, covariates.columns),
        threshold,
    )


def select_window(
    self: Model,
    covariates: Any = None,
    *,
    windows: Sequence[Width] | None = None,
    threshold: float = 0.15,
    statistic: str = "mean",
    reps: int = REPS,
    seed: int = 0,
    progress: bool | None = None,
) -> WindowSelection:
    """Choose the widest window in which, and inside which, the covariates are balanced.

    Parameters
    ----------
    covariates : str, list of str or DataFrame, optional
        Variables fixed before the treatment, such as ``"age + income"``; by default those of
        the model. Each uses the rows that it has.
    windows : sequence of float or of (left, right), optional
        Up to 200 nested windows. By default the first has 10 rows or clusters on each side, and
        each next one at least 5 rows more.
    threshold : float
        The least p-value that counts as balance.
    statistic, reps, seed, progress : optional
        As in `randomization_test`.

    Returns
    -------
    WindowSelection
        ``table`` has the balance in each window, and ``window`` the one to use.
    """
    sides, notes = self._randomized()
    sample = self._sample
    if covariates is not None:
        frame = read_variables(self._source, covariates, sample.rows, capture_scope(0, depth=1))
    elif (frame := pd.DataFrame(covariate_columns(sample))).empty:
        raise OptionError("No covariates were given. Name some, as in 'age + income'.")
    if check.number("threshold", threshold) >= 1:
        raise OptionError(f"threshold={threshold!r} is a p-value, so it must be under 1.")
    given = None
    if windows is not None:
        listed: Any = windows if pd.api.types.is_list_like(windows) else [windows]
        if len(listed := list(islice(listed, MAX_WINDOWS + 1))) > MAX_WINDOWS:
            raise OptionError(f"windows lists more than the limit of {MAX_WINDOWS}.")
        given = sorted({read_window("windows", each, sample) for each in listed})
        if not given or any(inner[1] > outer[1] for inner, outer in pairwise(given)):
            raise OptionError("windows must be one or more windows, each inside the next.")
    options = read_options(statistic, reps, seed, progress)
    found = widest_balanced(sides, frame, given, float(threshold), options, notes)
    return replace(found, _variables=sample.names.labels)

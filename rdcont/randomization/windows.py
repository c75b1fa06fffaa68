"""The widest window with balanced covariates (Cattaneo, Frandsen and Titiunik, 2015)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, Pair
from rdcont.checks.base import Check
from rdcont.checks.calibration import as_people
from rdcont.checks.falsification import by_known_rows
from rdcont.core.rows import Side, Sides
from rdcont.data.build import covariate_columns
from rdcont.data.source import capture_scope
from rdcont.errors import EstimationError, OptionError
from rdcont.options import values as check
from rdcont.options.common import Width
from rdcont.randomization.effect import (
    WORDS,
    Permuting,
    _permuting,
    _reach,
    inside,
    reach_text,
    weights_of,
)
from rdcont.randomization.permutations import permutation_test
from rdcont.report.text import Advice
from rdcont.results.record import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: As in rdlocrand: the rows on each side of the first window, those that each next one adds, and
#: the windows that are tried. The search goes on while all are balanced, up to `MOST_WINDOWS`.
FIRST_ROWS, STEP_ROWS, WINDOWS = 10, 5, 10
MOST_WINDOWS = 20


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
        shown = self.table.set_index("reach_left" if symmetric else ["reach_left", "reach_right"])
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
        reach = float(ends[0][at]), float(ends[1][at])
        yield reach
        rows = [side.size + STEP_ROWS for side in inside(sides, reach)]
        if any(count > side.size for count, side in zip(rows, sides, strict=True)):
            return
        needed = [side.nth(count - 1) for count, side in zip(rows, sides, strict=True)]


def _balance(window: Sides, covariates: FloatArray, options: Permuting) -> FloatArray:
    """Return each covariate's p-value, on the rows that have it; NaN if a side has none."""
    values, pvalues = covariates[:, window.joined("rows")], np.full(len(covariates), np.nan)
    for known, alike in by_known_rows(values):
        part = window.select(known)
        if all(map(len, part)):
            pvalues[alike] = permutation_test(
                options.statistic,
                values[alike][:, known],
                weights_of(part),
                options.arrangements(part),
            )[1]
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
    for reach in islice(default_windows(sides), MOST_WINDOWS) if given is None else given:
        if given is None and not balanced and len(rows) >= WINDOWS:
            break
        window = as_people(inside(sides, reach), renumbered=False)
        pvalues = _balance(window, values, options)
        found.append(pvalues)
        least, name = np.nan, ""
        if np.isfinite(pvalues).any():
            least, name = np.nanmin(pvalues), covariates.columns[np.nanargmin(pvalues)]
            balanced &= least >= threshold
            chosen = reach if balanced else chosen
        rows.append((*reach, len(window.left), len(window.right), least, name))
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
        remarks.append("A covariate is not tested in a window where one side lacks its values.")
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
    reps: int = 9999,
    seed: int = 0,
) -> WindowSelection:
    """Choose the widest window in which, and inside which, the covariates are balanced.

    Parameters
    ----------
    covariates : str, list of str or DataFrame, optional
        Variables fixed before the treatment, such as ``"age + income"``; by default those of
        the model. Each uses the rows that it has.
    windows : sequence of float or of (left, right), optional
        Nested windows. By default the first has 10 rows or clusters on each side, and each
        next one at least 5 rows more.
    threshold : float
        The least p-value that counts as balance.
    statistic, reps, seed : optional
        As in `randomization_test`.

    Returns
    -------
    WindowSelection
        ``table`` has the balance in each window, and ``window`` the one to use.
    """
    sides, notes = self._randomized()
    sample = self._sample
    if covariates is not None:
        frame = self._source.variables(covariates, sample.rows, capture_scope(0, depth=1))
    elif (frame := pd.DataFrame(covariate_columns(sample))).empty:
        raise OptionError("No covariates were given. Name some, as in 'age + income'.")
    if check.number("threshold", threshold) >= 1:
        raise OptionError(f"threshold={threshold!r} is a p-value, so it must be under 1.")
    given = None
    if windows is not None:
        listed = windows if pd.api.types.is_list_like(windows) else [windows]
        given = sorted({_reach("windows", each, sample.dated) for each in listed})
        if not given or any(inner[1] > outer[1] for inner, outer in pairwise(given)):
            raise OptionError("windows must be one or more windows, each inside the next.")
    options = _permuting(statistic, reps, seed)
    return widest_balanced(sides, frame, given, float(threshold), options, notes)

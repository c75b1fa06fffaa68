"""What estimates are called, and the axis of the grid that they lie on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray, Pair
from rdcont.errors import NAMES_SHOWN, noun_for


def default_quantiles() -> FloatArray:
    """Return 0.10, 0.15, …, 0.90."""
    return np.arange(2, 19) / 20


def span_text(span: Pair) -> str:
    """Write an interval of ranks."""
    return f"{span[0]:.2f}–{span[1]:.2f}"


def level_text(level: float) -> str:
    """Write a quantile with two decimals, or as many more as it has."""
    return np.format_float_positional(level, precision=12, min_digits=2)


@dataclass(frozen=True)
class Axis:
    """What a grid runs over, such as a moderator's values or points on a boundary."""

    name: str  # as in "the same at every age"
    #: If the grid is of categories or places, their names. Its levels are then 0, 1, 2, …
    categories: tuple[str, ...] = ()

    def text(self, level: float) -> str:
        if self.categories:
            return self.categories[int(level)]
        return np.format_float_positional(level, precision=10, fractional=False, trim="-")

    def index(self, levels: Sequence[float]) -> pd.Index:
        """Return the index of a table with a row for each level."""
        if self.categories:
            return pd.Index([self.text(level) for level in levels], name=self.name)
        return pd.Index(levels, float, name=self.name)

    def title(self, outcome: str, treatment: str | None) -> str:
        """Return its label in a figure."""
        return self.name

    def listed(self, grid: FloatArray, marked: BoolArray) -> str:
        """Name the marked levels of a grid, as in "ranks 0.10 to 0.30 and 0.50"."""
        indices, parts = np.flatnonzero(marked), []
        for run in np.split(indices, 1 + np.flatnonzero(np.diff(indices) > 1)):
            texts = [self.text(level) for level in grid[run]]
            parts += [f"{texts[0]} to {texts[-1]}"] if len(run) > 2 else texts
        text = " and ".join([", ".join(parts[:-1]), parts[-1]]) if len(parts) > 1 else parts[0]
        return f"{noun_for(len(indices), self.name)} {text}"


class _Quantiles(Axis):
    def text(self, level: float) -> str:
        return level_text(level)

    def index(self, levels: Sequence[float]) -> pd.Index:
        return pd.Index(levels, float, name="quantile")

    def title(self, outcome: str, treatment: str | None) -> str:
        return f"Quantile of {outcome}"


class _Ranks(_Quantiles):
    def title(self, outcome: str, treatment: str | None) -> str:
        return f"Rank of {treatment}"


class _Points(Axis):
    """Its categories are the points' coordinates. A table by point numbers them from 1."""

    def index(self, levels: Sequence[float]) -> pd.Index:
        return pd.Index([int(level) + 1 for level in levels], name=self.name)

    def title(self, outcome: str, treatment: str | None) -> str:
        return "Point on the boundary"

    def listed(self, grid: FloatArray, marked: BoolArray) -> str:
        texts = [f"({self.text(level)})" for level in grid[marked]]
        more = f" and {len(texts) - NAMES_SHOWN} more" if len(texts) > NAMES_SHOWN else ""
        return f"{noun_for(len(texts), self.name)} {', '.join(texts[:NAMES_SHOWN])}{more}"


def point_text(point: FloatArray) -> str:
    return ", ".join(f"{each + 0.0:.10g}" for each in point)


QUANTILES, RANKS = _Quantiles("quantile"), _Ranks("rank")


@dataclass(frozen=True)
class Term:
    """One estimate of a design: a single number, or a point on a grid."""

    kind: str  # such as "LATE" or "QTE"
    level: float | None = None  # its position on the grid
    span: Pair | None = None  # for a rank: the first and last of the ranks that share its estimate
    axis: Axis = QUANTILES
    #: False for a point of a curve that is only in ``effects``, and for a further average.
    in_params: bool = True

    @property
    def label(self) -> str:
        """Its name in ``params``."""
        return self.kind if self.level is None else f"{self.kind}({self.axis.text(self.level)})"

    @property
    def is_aside(self) -> bool:
        """Whether summaries and tables show it, though it is not in ``params``."""
        return self.level is None and not self.in_params

    @property
    def position(self) -> str:
        """Its level, or the levels that share its estimate, as text; "" if it is on no grid."""
        if self.span is not None and self.span[0] < self.span[1]:
            return span_text(self.span)
        return "" if self.level is None else self.axis.text(self.level)

    @property
    def heading(self) -> str:
        """Its name in a table. Terms with one heading are one estimate, which is shown once."""
        return self.kind if self.level is None else f"{self.kind}({self.position})"


@dataclass(frozen=True)
class Family:
    """An average effect, and the effects on a grid that go with it."""

    average: str
    by_level: str
    axis: Axis

    def on(self, levels: Iterable[float], in_params: bool = True) -> tuple[Term, ...]:
        """Return the average, and then the terms of a grid. A rank spans itself alone."""
        ranked = self.axis == RANKS
        return Term(self.average), *(
            Term(self.by_level, level, (level, level) if ranked else None, self.axis, in_params)
            for level in map(float, levels)
        )

    def labels(self, levels: Iterable[float]) -> list[str]:
        return [term.label for term in self.on(levels)]


def point_terms(points: FloatArray) -> tuple[Term, ...]:
    """Return the average along a boundary, and then a term for each of its points."""
    axis = _Points("point", tuple(map(point_text, points)))
    return Family("LATE", "LATE", axis).on(range(len(points)))


def grid_axis(terms: Iterable[Term]) -> Axis | None:
    """Return the axis of the terms that lie on a grid, if any do. A fit has one grid."""
    return next((term.axis for term in terms if term.level is not None), None)


CONTINUOUS_TERMS = Family("WQ-LATE", "Q-LATE", RANKS)
BINARY_TERMS = Family("LATE", "QTE", QUANTILES)

"""What estimates are called, and the default grid of quantiles."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rdcont.arrays import FloatArray, Pair


def default_quantiles() -> FloatArray:
    """Return 0.10, 0.15, …, 0.90."""
    return np.arange(2, 19) / 20


@lru_cache(maxsize=1024)
def level_text(level: float) -> str:
    """Write a quantile with two decimals, or as many more as it has."""
    return np.format_float_positional(level, precision=12, min_digits=2)


@dataclass(frozen=True)
class Term:
    """One estimate of a design: a single number, or a point on a grid of quantiles or ranks."""

    kind: str  # such as "LATE" or "QTE"
    level: float | None = None  # its place on the grid
    span: Pair | None = None  # for a rank: the first and last of the ranks that share its estimate

    @property
    def label(self) -> str:
        """Its name in ``params``."""
        return self.kind if self.level is None else f"{self.kind}({level_text(self.level)})"

    @property
    def heading(self) -> str:
        """Its name in a table. Terms with one heading are one estimate, which is shown once."""
        if self.span is None or self.span[0] == self.span[1]:
            return self.label
        return f"{self.kind}({self.span[0]:.2f}–{self.span[1]:.2f})"


@dataclass(frozen=True)
class Family:
    """An average effect, and the effects on a grid that go with it."""

    average: str
    by_level: str
    ranked: bool  # whether the grid is of the treatment's ranks, which can be pooled

    def on(self, levels: Iterable[float]) -> tuple[Term, ...]:
        """Return the terms for a grid. A rank spans itself alone."""
        grid = (Term(self.by_level, u, (u, u) if self.ranked else None) for u in map(float, levels))
        return Term(self.average), *grid

    def labels(self, levels: Iterable[float]) -> list[str]:
        return [term.label for term in self.on(levels)]


CONTINUOUS_TERMS = Family("WQ-LATE", "Q-LATE", ranked=True)
BINARY_TERMS = Family("LATE", "QTE", ranked=False)

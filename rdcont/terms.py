"""The default grid of quantiles, and the names of the estimates on a grid."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rdcont.arrays import FloatArray


def default_quantiles() -> FloatArray:
    """Return 0.10, 0.15, …, 0.90."""
    return np.arange(2, 19) / 20


def level_text(level: float) -> str:
    """Write a quantile with two decimals, or as many more as it has."""
    return np.format_float_positional(level, precision=12, min_digits=2)


@dataclass(frozen=True)
class Terms:
    """What a design calls its estimates."""

    average: str
    by_quantile: str
    axis: str  # what the grid is a grid of

    def labels(self, quantiles: Iterable[float]) -> list[str]:
        return [self.average, *(f"{self.by_quantile}({level_text(u)})" for u in quantiles)]


CONTINUOUS_TERMS = Terms("WQ-LATE", "Q-LATE", "rank")
BINARY_TERMS = Terms("LATE", "QTE", "quantile")

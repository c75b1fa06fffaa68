"""What a fit hands to a table."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from rdcont.arrays import Pair
from rdcont.notes import Fact
from rdcont.report.text import as_label, join_text
from rdcont.terms import Term


@dataclass(frozen=True)
class Statistic:
    """A number for a table's foot, such as the first stage."""

    label: str
    value: float
    std_err: float = math.nan  # printed beneath it
    by_default: bool = True  # otherwise it is shown only if `foot` names it
    note: str = ""  # for a table that shows it
    digits: int | None = None  # decimals, if not the table's


@dataclass(frozen=True)
class Choice:
    """One of the choices behind a fit. If the columns differ in it, it gets a row in the foot."""

    label: str
    text: str
    phrase: str = ""  # for the first note, if all columns share it


@dataclass(frozen=True)
class ResultColumn:
    """What a table shows of one fit."""

    #: ``estimate, std_err, z, pvalue, ci_lower, ci_upper``, by the terms' headings. With
    #: ``conventional``, the table can show the estimates without their bias correction.
    frame: pd.DataFrame
    terms: tuple[Term, ...]  # with those of the grid that have no estimate, and so no row
    nobs: int
    nobs_effective: tuple[int, int] | None  # inside the bandwidth, left and right; None for OLS
    bandwidth: Pair | None = None
    bias_bandwidth: Pair | None = None
    treatment_bandwidth: Pair | None = None
    clusters: int | None = None
    notes: tuple[str, ...] = ()  # whatever bears on the meaning of the estimates
    facts: tuple[Fact, ...] = ()  # rows for the foot, as are the statistics and the choices
    sets: pd.DataFrame | None = None  # the confidence sets that are unbounded, if any are
    statistics: tuple[Statistic, ...] = ()
    choices: tuple[Choice, ...] = ()
    corrected: bool = True  # whether `frame` is corrected for bias
    #: Two running variables. Pairs of bandwidths are then by variable, and not by side.
    coordinates: tuple[str, ...] = ()
    grid_notes: tuple[str, ...] = ()  # for a table that shows the effects on the grid
    outcome: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)  # of the model's variables
    adjusted_pvalue: float = math.nan  # of the first estimate, as one of several outcomes

    def heading(self, name: str) -> str:
        """Return a column's name, with the outcome's label if it is named for its outcome."""
        numbered = re.fullmatch(re.escape(self.outcome) + r"( \(\d+\))?", name)
        if numbered is None or self.outcome not in self.labels:
            return as_label(name)
        label = self.labels[self.outcome]
        return join_text(label, numbered[1]) if numbered[1] else label

    @property
    def bandwidths(self) -> dict[str, Pair | None]:
        """The three bandwidths, by their labels."""
        return {
            "Bandwidth": self.bandwidth,
            "Bias bandwidth": self.bias_bandwidth,
            "Treatment bandwidth": self.treatment_bandwidth,
        }

"""The validated rows that one model is fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray, renumber
from rdcont.data.covariates import Interaction
from rdcont.frequencies import Counts, size


@dataclass(frozen=True)
class Names:
    """What the user calls each variable."""

    outcome: str
    treatment: str | None
    running: str
    covariates: tuple[str, ...] = ()
    cluster: str | None = None
    weights: str | None = None
    factors: tuple[str, ...] = ()  # one for each row of `Sample.factors`, such as "state:year"
    cutoff: str | None = None  # the column that gives each row its own of several cutoffs
    freq_weights: str | None = None
    ways: tuple[str, ...] = ()  # the two columns of two-way clusters
    #: Sentences on the subset, and on which value counts as 1.
    meanings: tuple[str, ...] = field(default=(), compare=False)
    #: Two running variables, if `running` is the distance from a boundary in them.
    coordinates: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete, finite rows in the user's order. No array shares memory with the user's data."""

    outcome: FloatArray
    treatment: FloatArray | None  # None in the sharp design; 0/1 when `binary_treatment`
    running: FloatArray  # less the row's cutoff; in days for dates
    covariates: FloatArray  # rows by columns, with no intercept; may have no columns
    terms: Sequence[Interaction]  # all the covariates on the user's rows, if any is absorbed
    factors: IntArray  # factors by rows, each coded from 0 without gaps; may have no factors
    weights: FloatArray | None  # positive
    cluster_ids: IntArray | None  # each row's code among all the clusters of the user's data
    rows: IntArray  # positions in the user's data
    cutoffs: tuple[Any, ...]  # those that have rows, sorted; floats or pandas Timestamps
    cutoff_codes: IntArray | None  # each row's position in `cutoffs`; None if there is one
    at_cutoff: str  # "left" or "right"
    binary_treatment: bool  # also true in the sharp design
    names: Names
    notes: tuple[str, ...]  # sentences for the summary: rows dropped, levels recoded
    cautions: tuple[str, ...] = ()  # readings of a column that may be wrong; each fit warns
    complete: bool = True  # False if rows were dropped for missing values
    scores: Any = None  # if so, the `Inputs` from which the density test can bring them back
    extra: FloatArray | None = None  # a design's further variables, such as moderators, by rows
    missing: str = "drop"  # what becomes of a row that lacks a variable read later: or "raise"
    counts: Counts = None  # the identical people that each row stands for
    ways: IntArray | None = None  # two-way clusters by rows; `cluster_ids` are then their cells
    #: With two running variables, the `Boundary` among these rows, and what finds it among others.
    boundary: Any = None
    locate: Any = None

    @property
    def nobs(self) -> int:
        """The number of people, which with `counts` is more than that of the rows."""
        return size(self.running, self.counts)

    @property
    def cutoff(self) -> Any:
        """The only cutoff, or 0.0 if there are several."""
        return self.cutoffs[0] if self.cutoff_codes is None else 0.0

    @property
    def clusters(self) -> IntArray | None:
        """Codes from 0 without gaps, which do not depend on the order of the rows."""
        return None if self.cluster_ids is None else renumber(self.cluster_ids)

    @property
    def unit_ids(self) -> IntArray:
        """Name each row, or each cluster, as every other sample of the same data names it."""
        return (
            self.rows if self.cluster_ids is None else np.flatnonzero(np.bincount(self.cluster_ids))
        )

    @property
    def cutoffs_listed(self) -> bool:
        """Tell whether several cutoffs came as a list, so that each row has the nearest."""
        return self.cutoff_codes is not None and self.names.cutoff is None

    @property
    def dated(self) -> bool:
        """Tell whether the running variable is a date, measured in days."""
        return not isinstance(self.cutoffs[0], float)

    @property
    def right(self) -> BoolArray:
        """Mark the rows on the right of the cutoff."""
        return self.running >= 0 if self.at_cutoff == "right" else self.running > 0

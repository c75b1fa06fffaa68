"""What a fit leaves behind for its results."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.data.sample import Names
from rdcont.errors import WeakFirstStageWarning
from rdcont.estimators.effects import Plan
from rdcont.inference.gaussian import Gaussian
from rdcont.notes import Fact, Message, Misfit, Note
from rdcont.options.common import Method, Options
from rdcont.terms import Term


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """All that printing needs. It holds covariances, and nothing that grows with the sample."""

    # The sample.
    names: Names
    cutoff: Any
    dated: bool  # whether the running variable is a date, measured in days
    at_cutoff: str
    sharp: bool
    rows: tuple[int, int]  # left, right
    effective: tuple[int, int]  # inside the main bandwidth
    clusters: int | None  # inside the window; of two ways, the one with fewer
    two_way: tuple[int, ...] = ()  # those of each way, if there are two
    origin: tuple[str, ...]  # where the data came from, which every table repeats
    sample_notes: tuple[str, ...]  # on the choice of the model, and on rows dropped or recoded

    # The fit.
    options: Options
    plan: Plan
    terms: tuple[Term, ...]
    reported: Gaussian  # by term
    conventional: Gaussian
    first_stage: Gaussian
    fractions: Gaussian  # the numerators of the terms that are ratios, then their denominators
    limits: FloatArray
    columns: dict[str, np.ndarray]
    details: object
    messages: tuple[Message, ...]

    @property
    def nobs(self) -> int:
        return sum(self.rows)

    @property
    def compliance(self) -> str:
        return "Sharp" if self.sharp else "Fuzzy"

    @property
    def is_kink(self) -> bool:
        return self.options.design == "kink"

    @property
    def is_published(self) -> bool:
        """Whether the fit follows a paper's own formulas, and not the default method."""
        return self.options.method.name != Method.name

    @property
    def change(self) -> str:
        """What the design finds at the cutoff."""
        return "kink" if self.is_kink else "jump"

    def facts(self, place: str) -> list[Fact]:
        return [each for each in self.messages if isinstance(each, Fact) and each.place == place]

    @property
    def notes(self) -> list[Note]:
        return [each for each in self.messages if isinstance(each, Note)]

    @property
    def is_misfit(self) -> bool:
        return any(isinstance(note, Misfit) for note in self.notes)

    @property
    def is_weak(self) -> bool:
        return any(note.category is WeakFirstStageWarning for note in self.notes)

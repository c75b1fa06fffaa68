"""What a fit leaves behind for its results."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.core.effects import Effects, Plan
from rdcont.core.inference import Allowance, Inference
from rdcont.core.joint import Piece
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.data.sample import Names, Sample
from rdcont.data.source import Source
from rdcont.errors import WeakFirstStageWarning
from rdcont.notes import Fact, Message, Misfit, Note
from rdcont.options.common import Design, Options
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
    reported: Inference  # by term
    conventional: Inference
    first_stage: Inference
    allowance: Allowance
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
        return self.options.method.name == "plugin"

    @property
    def has_ratios(self) -> bool:
        """Whether the effects come with their first stages. The published ranks' do not."""
        return not (self.is_published and self.plan.bandwidths.treatment)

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


@dataclass(frozen=True, eq=False)
class FitRows:
    """A record, and the rows that its settings serve."""

    sample: Sample
    sides: Sides
    window: Sides  # inside the main bandwidth
    record: Record

    def labels(self, units: Units) -> IntArray:
        """Name units as the rows or clusters of the user's data."""
        parts = 1 + self.record.options.splits_clusters(self.sides)
        return self.sample.unit_ids[units.labels // parts] * parts + units.labels % parts


@dataclass(frozen=True, eq=False)
class Fit(FitRows):
    """A fit with its rows and their influence still at hand: what a diagnostic reads."""

    effects: Effects

    @property
    def plan(self) -> Any:
        """The design's plan. A diagnostic annotates it with the type that it expects."""
        return self.record.plan

    @property
    def details(self) -> Any:
        """Likewise, the design's `Effects.details`, with whatever its model has added."""
        return self.record.details

    def recording(self, **fields: Any) -> Fit:
        return replace(self, record=replace(self.record, **fields))

    def piece(self) -> Piece:
        """Return the reported estimates, with their influence."""
        effect = self.effects.reported(self.record.options.corrected)
        return Piece(self.record.reported, effect, self.labels(self.effects.units))


class Model(Protocol):
    """What the code beneath `RDModel` asks of a model."""

    _sample: Sample
    _source: Source
    _notes: tuple[str, ...]
    design: Design

    @property
    def _sides(self) -> Sides: ...

    @property
    def endog_names(self) -> str: ...

    def _defaults(self) -> dict[str, Any]: ...

    def _options(self, **options: Any) -> Options: ...

    def _part(self, rows: BoolArray, alone: bool = False, groups: Any = None) -> Model: ...

    def _estimate(self, options: Options) -> Fit: ...

    def _randomized(self) -> tuple[Sides, list[str]]: ...

    def _results(self, fit: Fit) -> Any: ...

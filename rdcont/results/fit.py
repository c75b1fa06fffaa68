"""A fit with its rows still at hand, and the model that holds those rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

from rdcont.arrays import BoolArray, IntArray
from rdcont.data.sample import Sample
from rdcont.data.source import Source
from rdcont.estimators.effects import Effects
from rdcont.estimators.sides import Sides
from rdcont.options.common import Design, Options
from rdcont.results.record import Record


@dataclass(frozen=True, eq=False)
class FitRows:
    """A record, and the rows that its settings serve."""

    sample: Sample
    sides: Sides
    window: Sides  # inside the main bandwidth
    record: Record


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

    @property
    def labels(self) -> IntArray:
        """The effects' units, as rows or clusters of the user's data."""
        return self.sample.unit_ids[self.effects.units.labels]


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

    def _part(self, rows: BoolArray) -> Model: ...

    def _estimate(self, options: Options) -> Fit: ...

    def _randomized(self) -> tuple[Sides, list[str]]: ...

    def _results(self, fit: Fit) -> Any: ...

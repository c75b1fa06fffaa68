"""What a fit has to say: notes and warnings, facts, and further tables."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.errors import RDWarning
from rdcont.terms import Axis


@dataclass(frozen=True)
class Note:
    text: str
    category: type[RDWarning] | None = None  # None for a plain note
    in_table: bool = False  # for a plain note that changes what the estimates mean

    @property
    def brief(self) -> str:
        """Its first sentence, for the notes of a table; "" if a table can do without it."""
        if self.category is None and not self.in_table:
            return ""
        return self.text.split(". ")[0].rstrip(".") + "."

    def about(self, name: str) -> "Note":
        """Return the note, saying which of several fits it belongs to."""
        return replace(self, text=f"{name}: {self.text}")

    def __str__(self) -> str:
        return self.text if self.category is None else f"Warning: {self.text}"


class Misfit(Note):
    """A warning that the first stage comes from a curve fitted across a switch, and is no jump."""


class FailedRefits(Note):
    """A warning that bootstrap or jackknife refits failed, which leaves the errors too small."""


@dataclass(frozen=True)
class Fact:
    """A line in the summary's header, on the sample or the method; or a row at a table's foot."""

    label: str
    text: str
    place: Literal["sample", "method", "table"] = "sample"
    otherwise: str = ""  # in a table's columns that lack this fact


@dataclass(frozen=True, eq=False)
class Panel:
    """A table that the summary shows under the estimates."""

    heading: str
    frame: pd.DataFrame


@dataclass(frozen=True)
class UnusedRows:
    """Rows of the sample that the fit could not use, and that a table must not count."""

    nobs: int
    left: int  # of those inside the bandwidth
    right: int


Message = Note | Fact | Panel | UnusedRows


def warn(notes: Iterable[Note]) -> None:
    """Issue each warning once, from the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "rdcont":
        frame, level = frame.f_back, level + 1
    for note in dict.fromkeys(notes):
        if note.category is not None:
            warnings.warn(note.text, note.category, stacklevel=level)


def caution(text: str) -> None:
    """Issue a warning that belongs to no fit."""
    warn([Note(text, RDWarning)])


def dropped(grid: FloatArray, reasons: dict[int, str], axis: Axis) -> list[Note]:
    """Say why points of the grid have no estimate."""
    notes = []
    for reason in dict.fromkeys(reasons.values()):
        marked = np.array([reasons.get(index) == reason for index in range(len(grid))])
        notes.append(Note(f"No estimate at {axis.listed(grid, marked)}: {reason}."))
    return notes

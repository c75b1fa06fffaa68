"""What a column of text holds: numbers in some layout, or labels in several spellings."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.data import metadata, numerals
from rdcont.wording import quoted

#: Missing text. The dot is Stata's.
BLANKS = ("", ".")
_DIGITS = re.compile(r"\d+(?:[.,]\d+)*")
#: Cells that are enough to show that a column of labels holds no numbers.
_GLANCE = 20
#: More values than a question has answers, such as "1 day" to "7 days".
_MANY_VALUES = 20


def written_numbers(
    values: pd.Series, distinct: list[Any], others: list[Any]
) -> tuple[Any, list[Any]] | None:
    """Read cells such as 25.5% and $ (1,234.00), if the first of `others` include any."""
    glance = [cell.strip() for cell in others[:_GLANCE] if isinstance(cell, str)]
    read = [numerals.number(cell, decimal) for cell in glance for decimal in ".,"]
    if not np.isfinite(np.array(read, dtype=np.float64)).any():
        return None
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in distinct]
    found = numerals.readings(cells, ".,")
    if not found:
        tries = [[numerals.number(cell, decimal) for cell in cells] for decimal in ".,"]
        best = min(tries, key=lambda numbers: numbers.count(None))
        stray = [cell for cell, number in zip(cells, best, strict=True) if number is None]
        return np.array(best, dtype=np.float64), stray
    numbers = numerals.choose(found, metadata.decimal_marks(values), values.name, cells)
    if any("%" in str(cell) for cell in cells):
        # Beside 25%, a bare 0.3 could be 0.3% or 30%.
        bare = np.array(["%" not in str(cell) for cell in cells]) & (np.abs(numbers) > 0)
        return np.where(bare, np.nan, numbers), [cells[row] for row in np.flatnonzero(bare)]
    return numbers, []


def merge_spellings(name: str, levels: tuple[str, ...], positions: FloatArray) -> tuple[str, ...]:
    """Give one position to labels that look the same, and none to blanks. Note near misses."""
    same: dict[str, int] = {}
    similar: dict[str, str] = {}
    merged, kept_apart = [], []
    for position, level in enumerate(levels):
        look = " ".join(normalize("NFKC", level).split())
        positions[position] = same.setdefault(look, position)
        if look in BLANKS:
            positions[position] = np.nan
        elif positions[position] != position:
            merged.append(look)
        elif (twin := similar.setdefault(look.casefold().rstrip("."), level)) != level:
            kept_apart += [twin, level]
    notes = []
    if merged:
        notes.append(
            f"In '{name}', spellings of {quoted(dict.fromkeys(merged))} that differ only in spaces "
            "or in their encoding count as one."
        )
    if kept_apart:
        notes.append(
            f"In '{name}', {quoted(dict.fromkeys(kept_apart))} count as different labels, though "
            "they differ only in case or a full stop."
        )
    return tuple(notes)


def are_measurements(cells: list[Any]) -> bool:
    """Tell whether many cells are numbers with one unit, as "12 kg" is and "Area 12" is not."""
    shapes = Counter(_DIGITS.sub("0", str(cell)).lstrip("-+") for cell in cells)
    shape, count = max(shapes.items(), key=lambda pair: pair[1], default=("", 0))
    if count <= max(_MANY_VALUES, len(cells) / 2) or shape.count("0") != 1 or shape == "0":
        return False
    return shape.startswith("0") or any(re.search(r"\d[.,]\d", str(cell)) for cell in cells)

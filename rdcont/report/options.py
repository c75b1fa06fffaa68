"""Checks of the options that the table exports share."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Literal, TypedDict

from rdcont.errors import OptionError, suggestion
from rdcont.report.table import Table
from rdcont.report.text import Advice, as_label

#: A double holds no more decimals than this.
MAX_DIGITS = 15
MAX_STARS = 4
DEFAULT_STARS = (0.1, 0.05, 0.01)

Labels = Mapping[Any, str] | Sequence[str] | None
Levels = float | Iterable[float] | None

_BREAKS_A_LABEL = re.compile(r"[\\{}%#~$^&]|[^ -~]")


class FrameOptions(TypedDict, total=False):
    """The options that every table takes. `to_latex` explains them."""

    digits: int
    labels: Labels
    caption: str | None
    label: str | None
    notes: str | Sequence[str] | bool | None
    standalone: bool


class TableOptions(FrameOptions, total=False):
    """The options that a table of fits takes."""

    stars: Levels
    estimate: Literal["corrected", "conventional"]
    below: str | Sequence[str] | None
    quantiles: Levels
    foot: str | Sequence[str] | bool | None
    extra_rows: Mapping[str, Any] | None


def check_digits(digits: Any) -> int:
    """Return the number of decimals."""
    whole = isinstance(digits, Integral) and not isinstance(digits, bool)
    if not whole or digits not in range(MAX_DIGITS + 1):
        raise OptionError(f"digits must be a whole number from 0 to {MAX_DIGITS}, not {digits!r}.")
    return int(digits)


def check_levels(levels: Any, option: str, example: str) -> tuple[float, ...]:
    """Return one number or several as a tuple, all strictly between 0 and 1."""
    values = tuple(levels) if isinstance(levels, Iterable) else (levels,)
    if isinstance(levels, str) or not all(isinstance(v, Real) and 0 < float(v) < 1 for v in values):
        raise OptionError(
            f"{option} must be numbers between 0 and 1, such as {example}, not {levels!r}."
        )
    return tuple(float(value) for value in values)


def check_stars(stars: Any) -> tuple[float, ...]:
    """Return the significance levels, from that of one star to that of the most."""
    if stars is None or isinstance(stars, bool):
        return DEFAULT_STARS if stars else ()
    levels = sorted(set(check_levels(stars, "stars", f"{DEFAULT_STARS}, or None")), reverse=True)
    if len(levels) > MAX_STARS:
        raise OptionError(f"stars has {len(levels)} levels; give at most {MAX_STARS}.")
    return tuple(levels)


def check_below(below: Any) -> tuple[str, ...]:
    """Return what stands beneath each estimate, in order."""
    if below is None:
        return ()
    kinds = tuple(below) if isinstance(below, list | tuple) else (below,)
    if not all(isinstance(kind, str) and kind in ("se", "ci", "p") for kind in kinds):
        raise OptionError(f"below must be 'se', 'ci', 'p', a list of them, or None, not {below!r}.")
    return tuple(dict.fromkeys(kinds))


def captioned(
    table: Table,
    caption: Any = None,
    label: Any = None,
    notes: Any = None,
    standalone: bool = False,
) -> Table:
    """Return the table with the options that stand around its cells."""
    if not isinstance(caption, str | None):
        raise OptionError(f"caption must be text, not {caption!r}.")
    # LaTeX would misread such a key, and escaping it would change it.
    if label is not None and (not isinstance(label, str) or _BREAKS_A_LABEL.search(label)):
        raise OptionError(
            f"label={label!r} cannot be a cross-reference key. Use ASCII letters, digits and "
            "':', '-', '_' or '.', as in 'tab:capital'."
        )
    title = table.title if caption is None else caption
    notes = _merge_notes((note for note in table.notes if not isinstance(note, Advice)), notes)
    return replace(table, title=title, notes=notes, label=label, standalone=standalone)


def _merge_notes(own: Iterable[str], notes: Any) -> tuple[str, ...]:
    """Add the user's notes to the table's own; False omits them all."""
    if notes is None or isinstance(notes, bool):
        return () if notes is False else tuple(own)
    added = list(notes) if isinstance(notes, Iterable) and not isinstance(notes, str) else [notes]
    if not all(isinstance(note, str) for note in added):
        raise OptionError(f"notes must be text, a list of texts, or False for none, not {notes!r}.")
    return (*own, *(note for note in added if note))


def check_labels(labels: Any, columns: Sequence[Any], rows: Iterable[Any]) -> dict[Any, str]:
    """Return the new name of each row or column that is renamed."""
    if labels is None:
        return {}
    if isinstance(labels, Mapping):
        known = [*columns, *rows]
        for name in labels:
            if name not in known:
                raise OptionError(
                    f"labels renames {name!r}, which is no row or column of the table."
                    + (suggestion(name, known) or f" Its columns are {list(columns)}.")
                )
        return {name: as_label(label) for name, label in labels.items()}
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise OptionError(
            "labels must be a dict from old names to new, or a list with a name for each "
            f"column, not {labels!r}."
        )
    names = [as_label(label) for label in labels]
    if len(names) != len(columns):
        raise OptionError(
            f"labels has {len(names)} names, but the table's columns are {list(columns)}. "
            "Give a name for each, or a dict from old names to new."
        )
    return dict(zip(columns, names, strict=True))

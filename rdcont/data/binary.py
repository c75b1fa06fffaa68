"""Decide which of two values counts as 1."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.data.convert import Variable, as_code
from rdcont.errors import DataError
from rdcont.wording import quoted

_YES = (
    *("yes", "y", "true", "t", "1", "on", "treated", "treatment", "treat"),
    *("oui", "ja", "si", "sí", "sim"),
)
_NO = (
    *("no", "n", "false", "f", "0", "off", "control", "untreated", "placebo", "none"),
    *("non", "nein", "não"),
)
_WORDS = dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)
_NEGATION = re.compile(r"(?:not|non|no|un|in)[ _-]?(.+)")
#: What follows the word that decides, as in "Yes, enrolled" and "Control group".
_ELABORATION = re.compile(r"(?<=\w\w)(?:,.*| group| arm)$")
#: Rows that are enough to show that nearly any continuous variable has a third value.
_GLANCE = 64
#: How surveys number their answers. Yes is as often the lower as the higher.
_ANSWER_CODES = frozenset(range(1, 10))


class Coded(NamedTuple):
    """An outcome or a treatment, as it is fitted."""

    values: FloatArray
    binary: bool
    notes: list[str]  # on which value counts as 1
    cautions: list[str]  # where that is in doubt


def positive_levels(levels: Sequence[str], ordered: bool) -> list[bool] | None:
    """Mark the levels that mean yes, or return None if the words do not say."""
    words = [_ELABORATION.sub("", level.strip().lower()) for level in levels]
    if all(word in _WORDS for word in words):
        return [_WORDS[word] for word in words]
    if len(words) != 2:
        return None
    for position, word in enumerate(words):
        negated = _NEGATION.fullmatch(word)
        if negated and negated[1] == words[1 - position]:
            return [position == 1, position == 0]
        # A lone letter says too little: "f" beside "m" is not "false".
        if len(word) > 1 and word in _WORDS:
            return [_WORDS[word] == (position == other) for other in range(2)]
    return [False, True] if ordered else None


def _code_levels(variable: Variable, codes: FloatArray, role: str) -> Coded:
    """Turn a text outcome or treatment into 0 and 1, with a note that says how."""
    assert variable.levels is not None
    name, positions = variable.name, codes.astype(np.intp)
    present = np.flatnonzero(np.bincount(positions))
    levels = [variable.levels[position] for position in present]
    if len(levels) == 1:
        raise DataError(f"The {role} '{name}' is constant: it is {levels[0]!r} in every row used.")
    positive = positive_levels(levels, variable.ordered)
    if positive is None or len(set(positive)) == 1:
        shown = quoted(levels, 4)
        raise DataError(
            f"The {role} '{name}' is text with {len(levels)} values ({shown}). Give it as numbers, "
            f"or say which value counts as 1, as in I({as_code(name)} == {levels[-1]!r})."
        )
    ones = " or ".join(repr(level) for level, yes in zip(levels, positive, strict=True) if yes)
    zeros = " or ".join(repr(level) for level, yes in zip(levels, positive, strict=True) if not yes)
    lookup = np.zeros(len(variable.levels))
    lookup[present] = positive
    return Coded(lookup[positions], True, [_note(name, role, ones, zeros)], [])


def two_values(values: FloatArray) -> tuple[float, float] | None:
    """Return the lower and the higher value if there are exactly two."""
    if len(set(values[:_GLANCE].tolist())) > 2:
        return None
    low, high = float(values.min()), float(values.max())
    at_ends = np.count_nonzero(values == low) + np.count_nonzero(values == high)
    return (low, high) if low < high and at_ends == len(values) else None


def code_treatment(variable: Variable, values: FloatArray) -> Coded:
    """Return the treatment, as 0 and 1 if it is binary."""
    return _code(variable, values, "treatment")


def code_outcome(variable: Variable, values: FloatArray) -> Coded:
    """Return the outcome, as 0 and 1 if it is in words or its labels put yes below no."""
    return _code(variable, values, "outcome")


def _code(variable: Variable, values: FloatArray, role: str) -> Coded:
    if variable.levels is not None:
        return _code_levels(variable, values, role)
    if (pair := two_values(values)) is None:
        return Coded(values, False, [], [])
    meanings = _meanings(variable, pair)
    cautions = [] if meanings else _doubtful_codes(variable, pair, role)
    no, yes = reversed(pair) if meanings == [True, False] else pair
    if (no, yes) == (0, 1) or (role == "outcome" and no < yes):
        return Coded(values, True, [], cautions)
    note = _note(variable.name, role, _shown(variable, yes), _shown(variable, no))
    return Coded((values == yes).astype(np.float64), True, [note], cautions)


def _doubtful_codes(variable: Variable, pair: tuple[float, float], role: str) -> list[str]:
    """Warn where codes such as 1 and 2 set the effect's sign, and no label says which is yes."""
    if not _ANSWER_CODES.issuperset(pair):
        return []
    low, high = pair
    name = as_code(variable.name)
    return [
        f"The {role} '{variable.name}' is coded {_shown(variable, low)} and "
        f"{_shown(variable, high)}, and no label says which is yes, so the higher is taken. If it "
        f"is {low:g}, the effect has the wrong sign. Write I({name} == {low:g}) or "
        f"I({name} == {high:g}). A file's labels are lost when tables are merged or reshaped."
    ]


def _meanings(variable: Variable, pair: tuple[float, float]) -> list[bool] | None:
    """Mark the code whose label means yes, or return None if the labels do not say."""
    words = [variable.labels.get(code) for code in pair]
    positive = None if None in words else positive_levels(list(map(str, words)), False)
    return positive if positive and positive[0] != positive[1] else None


def _shown(variable: Variable, code: float) -> str:
    label = variable.labels.get(code)
    return f"{code:.7g}" if label is None else f"{code:.7g} ({label!r})"


def _note(name: str, role: str, yes: str, no: str) -> str:
    one, zero = ("treated", "untreated") if role == "treatment" else ("1", "0")
    return f"In '{name}', {yes} counts as {one} and {no} as {zero}."

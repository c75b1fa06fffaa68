"""CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable

from pandas.api.types import is_number

from rdcont.report.numbers import DASH, Number
from rdcont.report.table import Table
from rdcont.report.text import one_line

_FORMULA_STARTS = ("=", "+", "-", "@")


def render_csv(table: Table) -> str:
    """Return the cells as CSV. The title and notes are left out, to keep it rectangular."""
    return rows_to_csv(row.cells for row in table.head + table.rows)


def rows_to_csv(rows: Iterable[Iterable[object]]) -> str:
    """Return rows as CSV in which no text can be taken for a formula. None is an empty field."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_field, row) for row in rows)
    return buffer.getvalue()


def _field(value: object) -> object:
    if isinstance(value, Number):
        return None if value == DASH else re.sub(r",(?=\d)", "", value)
    if value is None or is_number(value):
        return value
    text = one_line(str(value))
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text

"""Tables as an Excel workbook. Importing this needs openpyxl.

A cell holds its number at full precision. Decimals, parentheses and stars are its format.
"""

import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from openpyxl import Workbook
from openpyxl.styles import DEFAULT_FONT, Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter

from rdcont.report.numbers import DASH, Interval, Number, split_number
from rdcont.report.table import Row, Table
from rdcont.report.text import display_width, one_line, wrap

#: The least and the most width of a column, in characters, and the height of a line, in points.
WIDTHS = (12, 50)
LINE_HEIGHT = 15
_TITLE = Font(DEFAULT_FONT.name, DEFAULT_FONT.size, bold=True)
_RULES = {"heavy": Side(style="medium"), "light": Side(style="thin")}


def workbook_of(tables: Sequence[Table]) -> bytes:
    """Return a workbook with a sheet for each table."""
    book = Workbook()
    book.remove(book.active)
    for number, table in enumerate(tables, start=1):
        _fill(book.create_sheet(f"Table {number}"), table)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _fill(sheet: Any, table: Table) -> None:
    split = (part for row in table.rows for part in _one_number_a_cell(row))
    table = replace(table, rows=tuple(split))
    rows = table.head + table.rows
    top = 2 if table.title else 1
    if table.title:
        _put(sheet.cell(1, 1), table.title).font = _TITLE
    for number, (row, rules) in enumerate(table.ruled_rows()):
        border = Border(**{edge: _RULES[weight] for edge, weight in rules.items()})
        for position, text in enumerate(row.cells):
            cell = _put(sheet.cell(top + number, position + 1), text)
            side = "center" if table.numeric[position] else "left"
            cell.alignment, cell.border = Alignment(side, "top", wrap_text=True), border
    total = 0
    for position in range(len(table.header)):
        longest = max((display_width(row.cells[position]) for row in rows), default=0)
        width = min(max(longest + 2, WIDTHS[0]), WIDTHS[1])
        sheet.column_dimensions[get_column_letter(position + 1)].width = width
        total += width
    if table.notes:
        line, notes = top + len(rows), "Notes: " + " ".join(table.notes)
        _put(sheet.cell(line, 1), notes).alignment = Alignment(vertical="top", wrap_text=True)
        sheet.merge_cells(None, line, 1, line, len(table.header))
        sheet.row_dimensions[line].height = LINE_HEIGHT * len(wrap(notes, total))
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0


def _one_number_a_cell(row: Row) -> Iterator[Row]:
    """Give the two ends of a row's intervals a row each."""
    if not any(isinstance(cell, Interval) for cell in row.cells):
        yield row
        return
    for end, name in enumerate(("lower", "upper")):
        cells = (cell.ends[end] if isinstance(cell, Interval) else cell for cell in row.cells[1:])
        yield replace(row, cells=(f"{row.cells[0] or '95% CI'}, {name}", *cells))


def _put(cell: Any, text: str) -> Any:
    if isinstance(text, Number) and math.isfinite(text.value):
        cell.value, cell.number_format = text.value, _number_format(text)
    elif text:
        cell.value = "–" if text is DASH else one_line(text)
        # Text that starts with "=" would be a formula, now or once someone edits the cell.
        cell.data_type, cell.quotePrefix = "s", True
    return cell


def _number_format(number: Number) -> str:
    """Return the format under which Excel shows a number as the other formats print it."""
    parts = split_number(number)
    if parts is None:
        return "#,##0"
    decimals, _, exponent = parts.fraction.partition("e")
    body = "0" if exponent else "#,##0"
    if decimals:
        body += "." + "0" * (len(decimals) - 1)
    if exponent:
        body += "E+00"
    if parts.whole.startswith("<"):
        return f'[{number}]"{number}";{body}'
    opening, closing = (
        f'"{each}"' if each else "" for each in (parts.opening, parts.closing + parts.stars)
    )
    return f"{opening}{body}{closing};{opening}-{body}{closing}"

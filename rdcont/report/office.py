"""Tables as a Word document or an Excel workbook, with a journal's three rules.

In Excel a cell holds its number at full precision. Decimals, parentheses and stars are its format.
"""

import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

from rdcont.errors import OptionError, RDError
from rdcont.report.latex import latex_ruler
from rdcont.report.numbers import DASH, Interval, Number, split_number, typographic
from rdcont.report.table import Panel, Row, Ruler, Table, fit_columns
from rdcont.report.text import display_width, one_line, text_width, wrap

FONT = "Times New Roman"
#: In points: the line of a letter page inside margins of an inch, and the sizes of the font.
LINE = 468
LARGEST, SMALLEST = 10.5, 8
#: The least width of a table, and the space added to a column if the line has room, in ems.
MIN_EMS, EXTRA_GAP_EMS = 30.0, 2.5
#: Text gets this much more room than in LaTeX, since a reader without Times sees a wider font.
SPARE = 1.15
GAP_EMS = 1.0
#: Rules, in eighths of a point.
RULES = {"heavy": 8, "light": 4}
#: A longer table may be parted by the end of a page.
UNBROKEN_ROWS = 35


def _require(module: str, kind: str, extra: str) -> None:
    if find_spec(module) is None:
        raise RDError(f"Writing {kind} files needs an extra: pip install 'rdcont[{extra}]'.")


def render_docx(tables: Sequence[Table]) -> bytes:
    """Return a Word document that holds the tables, each with its title and notes."""
    _require("docx", "Word", "word")
    import docx

    document = docx.Document()
    section, normal = document.sections[0], document.styles["Normal"]
    section.left_margin = section.right_margin = _points(72)
    normal.font.name = FONT
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = _points(0), 1
    document.core_properties.author = document.core_properties.comments = ""
    for table in tables:
        _add_table(document, table)
    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def _points(points: float) -> Any:
    from docx.shared import Pt

    return Pt(points)


def _add_table(document: Any, table: Table) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH

    latex = latex_ruler(table, unbroken=(Number,))  # Word wraps raw LaTeX as it does any text
    ruler = Ruler(
        lambda text: SPARE * latex.measure(text),
        SPARE * latex.character,
        [SPARE * width for width in latex.rigid],
        [max(gap, GAP_EMS) for gap in latex.gaps],
    )
    panels = fit_columns(table, ruler, LINE / LARGEST, LINE / SMALLEST)
    ems = max(map(ruler.total, panels))
    size = min(LARGEST, max(int(2 * LINE / ems) / 2, SMALLEST))  # sizes go by half points
    width = min(LINE, size * max(ems + EXTRA_GAP_EMS * len(table.header), MIN_EMS))

    def paragraph(before: float) -> Any:
        added = document.add_paragraph()
        look = added.paragraph_format
        look.left_indent = look.right_indent = _points((LINE - width) / 2)
        look.space_before, look.keep_together = _points(before), True
        return added

    if table.title:
        title = paragraph(0)
        _write(title, table.title, LARGEST).bold = True
        title.alignment = WD_ALIGN_PARAGRAPH.CENTER
        title.paragraph_format.keep_with_next = True
        title.paragraph_format.space_after = _points(6)
    for panel in panels:
        spare = (width - size * ruler.total(panel)) / len(panel)
        widths = {at: size * (ems + ruler.gaps[at]) + spare for at, ems in panel.items()}
        _add_panel(document, table, widths, size)
        after = paragraph(4)  # Word would join two tables with nothing between them
    if table.notes:
        _write(after, "Notes: ", size - 1.5).italic = True
        _write(after, " ".join(table.notes), size - 1.5)
    after.paragraph_format.space_after = _points(18)


def _add_panel(document: Any, table: Table, widths: Panel, size: float) -> None:
    from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT, WD_TABLE_ALIGNMENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_TAB_ALIGNMENT

    rows = list(table.ruled_rows())
    grid = document.add_table(len(rows), len(widths))
    grid.alignment, grid.autofit = WD_TABLE_ALIGNMENT.CENTER, False
    margins = _append(grid._tbl.tblPr, "tblCellMar", before="tblLook")
    for edge in ("left", "right"):
        _append(margins, edge, w=0, type="dxa")
    for column, width in zip(grid.columns, widths.values(), strict=True):
        column.width = _points(width)
    points = {at: width / 2 + size * _point_offset(table, at) for at, width in widths.items()}
    for (row, rules), line in zip(rows, grid.rows, strict=True):
        if row.kind == "header":
            _append(line._tr.get_or_add_trPr(), "tblHeader")  # repeated on each page
        for cell, (at, width) in zip(line.cells, widths.items(), strict=True):
            cell.width = _points(width)
            borders = _append(cell._tc.get_or_add_tcPr(), "tcBorders")
            for edge, weight in rules.items():
                _append(borders, edge, val="single", sz=RULES[weight], color="000000")
            if row.kind == "header":
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
            paragraph = cell.paragraphs[0]
            look = paragraph.paragraph_format
            look.space_before = _points(0 if row.kind == "beneath" else 5 if row.above else 2)
            look.space_after = _points(2 if "bottom" in rules else 0.5)
            look.keep_with_next = len(rows) <= UNBROKEN_ROWS
            if row.number(at):
                look.tab_stops.add_tab_stop(_points(points[at]), WD_TAB_ALIGNMENT.DECIMAL)
            elif table.numeric[at]:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
            _write(paragraph, row.cells[at], size)
            # The paragraph's mark has a size too, by which an empty cell would heighten its row.
            _append(_append(paragraph._p.pPr, "rPr"), "sz", val=round(2 * size))


def _point_offset(table: Table, position: int) -> float:
    """Return how far right of a column's centre its decimal points stand, in ems."""
    before, after = table.extent(position, lambda digits: text_width(Number(digits)))
    return (before - after) / 2


def _write(paragraph: Any, text: str, size: float) -> Any:
    """Add text to a paragraph, with a number's stars and exponents raised; return the last run."""
    pieces = typographic(text) if isinstance(text, Number) else [one_line(text)]
    for number, piece in enumerate(pieces):
        run = paragraph.add_run(piece)
        run.font.size, run.font.superscript = _points(size), number % 2 == 1 or None
    return run


def _append(parent: Any, tag: str, before: str | None = None, **attributes: object) -> Any:
    """Add an element that python-docx has no method for. Word insists on their order."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    element = OxmlElement(f"w:{tag}", {qn(f"w:{k}"): str(v) for k, v in attributes.items()})
    if before is None:
        parent.append(element)
    else:
        parent.find(qn(f"w:{before}")).addprevious(element)
    return element


#: The least and the most width of a column, in characters, and the height of a line, in points.
WIDTHS = (12, 50)
LINE_HEIGHT = 15
#: Excel's own limits: the characters in a cell, and a row's height in points.
MAX_CELL, MAX_HEIGHT = 32_767, 409
_BORDERS = {"heavy": "medium", "light": "thin"}
#: Excel reads _x000D_ as the character of that code, unless the first underscore is escaped too.
_STARTS_A_CODE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")


def render_excel(tables: Sequence[Table]) -> bytes:
    """Return a workbook with a sheet for each table."""
    _require("openpyxl", "Excel", "excel")
    from openpyxl import Workbook

    book = Workbook()
    book.remove(book.active)
    for number, table in enumerate(tables, start=1):
        _fill(book.create_sheet(f"Table {number}"), table)
    return _in_memory(book)


def _in_memory(book: Any) -> bytes:
    """Save a workbook. openpyxl's own `save` drafts each sheet on a disk, which may be full."""
    from openpyxl.drawing.spreadsheet_drawing import SpreadsheetDrawing
    from openpyxl.writer.excel import ExcelWriter, WorksheetWriter

    class Writer(ExcelWriter):
        def write_worksheet(self, sheet: Any) -> None:
            writer = WorksheetWriter(sheet, io.BytesIO())
            writer.write()
            sheet._drawing, sheet._rels = SpreadsheetDrawing(), writer._rels
            self._archive.writestr(sheet.path[1:], writer.read())
            self.manifest.append(sheet)

    content = io.BytesIO()
    Writer(book, ZipFile(content, "w", ZIP_DEFLATED)).save()
    return content.getvalue()


def _fill(sheet: Any, table: Table) -> None:
    from openpyxl.styles import DEFAULT_FONT, Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    split = (part for row in table.rows for part in _one_number_a_cell(row))
    table = replace(table, rows=tuple(split))
    rows = table.head + table.rows
    top = 2 if table.title else 1
    if table.title:
        _put(sheet.cell(1, 1), table.title).font = Font(
            DEFAULT_FONT.name, DEFAULT_FONT.size, bold=True
        )
    for number, (row, rules) in enumerate(table.ruled_rows()):
        border = Border(**{edge: Side(_BORDERS[weight]) for edge, weight in rules.items()})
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
        sheet.row_dimensions[line].height = min(LINE_HEIGHT * len(wrap(notes, total)), MAX_HEIGHT)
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
        written = "–" if text is DASH else _STARTS_A_CODE.sub("_x005F_", one_line(text))
        if len(written) > MAX_CELL:
            raise OptionError(f"{text[:30]!r}... is past Excel's {MAX_CELL:,} characters a cell.")
        cell.value = written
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

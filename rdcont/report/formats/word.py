"""Tables as a Word document, with a journal's three rules. Importing this needs python-docx."""

import io
from collections.abc import Sequence
from typing import Any

import docx
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT, WD_TABLE_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_TAB_ALIGNMENT
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt

from rdcont.report.formats.fitting import Panel, Ruler, fit_columns
from rdcont.report.formats.latex_columns import latex_ruler
from rdcont.report.formats.latex_text import text_width
from rdcont.report.numbers import Number, typographic
from rdcont.report.table import Table
from rdcont.report.text import one_line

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


def document_of(tables: Sequence[Table]) -> bytes:
    """Return a document that holds the tables, each with its title and notes."""
    document = docx.Document()
    section, normal = document.sections[0], document.styles["Normal"]
    section.left_margin = section.right_margin = Inches(1)
    normal.font.name = FONT
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(0), 1
    document.core_properties.author = document.core_properties.comments = ""
    for table in tables:
        _add_table(document, table)
    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def _add_table(document: Any, table: Table) -> None:
    latex = latex_ruler(table)
    ruler = Ruler(
        lambda text: SPARE * latex.measure(text),
        SPARE * latex.character,
        [SPARE * width for width in latex.rigid],
        [max(gap, GAP_EMS) for gap in latex.gaps],
    )
    panels = fit_columns(table, ruler, LINE / LARGEST, LINE / SMALLEST)
    ems = max(map(ruler.total, panels))
    size = min(LARGEST, int(2 * LINE / ems) / 2)  # Word's sizes go by half points
    width = min(LINE, size * max(ems + EXTRA_GAP_EMS * len(table.header), MIN_EMS))

    def paragraph(before: float) -> Any:
        added = document.add_paragraph()
        look = added.paragraph_format
        look.left_indent = look.right_indent = Pt((LINE - width) / 2)
        look.space_before, look.keep_together = Pt(before), True
        return added

    if table.title:
        title = paragraph(0)
        _write(title, table.title, LARGEST).bold = True
        title.alignment = WD_ALIGN_PARAGRAPH.CENTER
        title.paragraph_format.keep_with_next = True
        title.paragraph_format.space_after = Pt(6)
    for panel in panels:
        spare = (width - size * ruler.total(panel)) / len(panel)
        widths = {at: size * (ems + ruler.gaps[at]) + spare for at, ems in panel.items()}
        _add_panel(document, table, widths, size)
        after = paragraph(4)  # Word would join two tables with nothing between them
    if table.notes:
        _write(after, "Notes: ", size - 1.5).italic = True
        _write(after, " ".join(table.notes), size - 1.5)
    after.paragraph_format.space_after = Pt(18)


def _add_panel(document: Any, table: Table, widths: Panel, size: float) -> None:
    rows = list(table.ruled_rows())
    grid = document.add_table(len(rows), len(widths))
    grid.alignment, grid.autofit = WD_TABLE_ALIGNMENT.CENTER, False
    margins = _append(grid._tbl.tblPr, "tblCellMar", before="tblLook")
    for edge in ("left", "right"):
        _append(margins, edge, w=0, type="dxa")
    for column, width in zip(grid.columns, widths.values(), strict=True):
        column.width = Pt(width)
    points = {at: width / 2 + size * _point_offset(table, at) for at, width in widths.items()}
    for (row, rules), line in zip(rows, grid.rows, strict=True):
        if row.kind == "header":
            _append(line._tr.get_or_add_trPr(), "tblHeader")  # repeated on each page
        for cell, (at, width) in zip(line.cells, widths.items(), strict=True):
            cell.width = Pt(width)
            borders = _append(cell._tc.get_or_add_tcPr(), "tcBorders")
            for edge, weight in rules.items():
                _append(borders, edge, val="single", sz=RULES[weight], color="000000")
            if row.kind == "header":
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
            paragraph = cell.paragraphs[0]
            look = paragraph.paragraph_format
            look.space_before = Pt(0 if row.kind == "beneath" else 5 if row.above else 2)
            look.space_after = Pt(2 if "bottom" in rules else 0.5)
            look.keep_with_next = len(rows) <= UNBROKEN_ROWS
            if row.number(at):
                look.tab_stops.add_tab_stop(Pt(points[at]), WD_TAB_ALIGNMENT.DECIMAL)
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
        run.font.size, run.font.superscript = Pt(size), number % 2 == 1 or None
    return run


def _append(parent: Any, tag: str, before: str | None = None, **attributes: object) -> Any:
    """Add an element that python-docx has no method for. Word insists on their order."""
    element = OxmlElement(f"w:{tag}", {qn(f"w:{k}"): str(v) for k, v in attributes.items()})
    if before is None:
        parent.append(element)
    else:
        parent.find(qn(f"w:{before}")).addprevious(element)
    return element

"""Tables as fixed-width text, HTML, Markdown and CSV."""

import base64
import csv
import html
import io
import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any

from pandas.api.types import is_number

from rdcont.report.numbers import DASH, Number, typographic
from rdcont.report.table import (
    FIGURE_DPI,
    Block,
    Heading,
    Panel,
    Plate,
    Row,
    Ruler,
    Table,
    fit_columns,
)
from rdcont.report.text import Latex, display_width, one_line, wrap

LINE_WIDTH = 80
GAP = 2
#: A narrow table is widened to this, so that its notes do not become a thin strip.
WIDTH_WITH_NOTES = 48


def render_text(table: Table, *, stretch: bool = False) -> str:
    """Return the table within 80 columns; `stretch` makes it fill them."""
    columns = [_aligned(table, position) for position in range(len(table.header))]
    rigid = [max((len(c) for c in cells if isinstance(c, Number)), default=0) for cells in columns]
    ruler = Ruler(display_width, 1, rigid, [GAP] * len(columns))
    # The ruler counts a gap after the last column, where none is printed.
    panels = fit_columns(table, ruler, LINE_WIDTH + GAP, LINE_WIDTH + GAP)
    width = max(
        *(int(ruler.total(panel)) - GAP for panel in panels),
        min(display_width(table.title or ""), LINE_WIDTH),
        WIDTH_WITH_NOTES if table.notes else 1,
        LINE_WIDTH if stretch else 1,
    )
    lines = wrap(table.title, width) if table.title else []
    for panel in panels:
        lines += ["=" * width, *_panel_lines(table, columns, panel, width)]
    lines.append("=" * width)
    if table.notes:
        lines += wrap("Notes: " + " ".join(table.notes), width)
    return "\n".join(lines)


def _aligned(table: Table, position: int) -> list[str]:
    """Pad a column's numbers to one width, with their decimal points in line."""
    numbers = table.numbers(position)
    before = max((len(n.opening + n.whole) for n in numbers), default=0)
    after = max((len(n.fraction + n.closing + n.stars) for n in numbers), default=0)
    cells = []
    for row in table.rows:
        cell = row.cells[position]
        if n := row.number(position):
            whole, fraction = n.opening + n.whole, n.fraction + n.closing + n.stars
            cell = Number(whole.rjust(before) + fraction.ljust(after))
        cells.append(cell)
    return cells


def _panel_lines(table: Table, columns: list[list[str]], panel: Panel, width: int) -> list[str]:
    widths = [int(size) for size in panel.values()]
    numeric = [table.numeric[position] for position in panel]
    spare = width - sum(widths)
    gap, extra = divmod(spare, max(len(widths) - 1, 1))
    widths[0] += extra

    def set_row(cells: Iterable[str], *, sink: bool = False) -> list[str]:
        stacks = [wrap(cell, size) for cell, size in zip(cells, widths, strict=True)]
        if sink:
            depth = max(map(len, stacks))
            stacks = [[""] * (depth - len(stack)) + stack for stack in stacks]
        return [_join(line, widths, numeric, gap) for line in zip_longest(*stacks, fillvalue="")]

    lines = []
    if table.head:
        lines += [*set_row((table.header[position] for position in panel), sink=True), "-" * width]
    for index, row in enumerate(table.rows):
        if row.above:
            lines.append("-" * width if row.above == "rule" else "")
        lines += set_row(columns[position][index] for position in panel)
    return lines


def _join(cells: Sequence[str], widths: list[int], numeric: list[bool], gap: int) -> str:
    padded = []
    for cell, width, centred in zip(cells, widths, numeric, strict=True):
        spare = width - display_width(cell)
        before = (spare + 1) // 2 if centred else 0
        padded.append(" " * before + cell + " " * (spare - before))
    return (" " * gap).join(padded).rstrip()


# Styles are inline because notebooks and e-mail strip style sheets, and use the current colour
# so that they suit dark themes.
_TABLE_STYLE = (
    "border-collapse:collapse;margin:0.8em 1em 0.8em 0;font-variant-numeric:tabular-nums;"
    "border-top:2px solid;table-layout:auto"
)
#: Stars take no width, so that they do not push their number off centre.
_STARS = '<sup style="display:inline-block;width:0;text-indent:0.1em">'
#: Room at each side of a cell. With the next cell's, or the margin, it holds three stars.
_PADDING_EM = 0.9
#: Widths in digits of the characters that are not as wide as a digit.
_DIGIT_WIDTHS = {",": 0.5, ".": 0.5, "-": 1.15, "<": 1.15}
#: Text and headings up to these lengths are never broken; long text is, even inside a word.
_SHORT_TEXT = 15
_SHORT_HEADING = 8
_LONG_TEXT = 30

# An underscore between two letters or digits is not emphasis, so it is left readable.
_MARKDOWN_SPECIAL = re.compile(r"[\\`*\[\]|$~#^]|(?<![^\W_])_|_(?![^\W_])")


def escape_html(text: str) -> str:
    """Return `text` as HTML that shows it as typed; `Latex` is left for MathJax."""
    if isinstance(text, Number):
        pieces = [html.escape(piece) for piece in typographic(text)]
        pieces[1::2] = [
            f"{_STARS if '*' in each else '<sup>'}{each}</sup>" for each in pieces[1::2]
        ]
        return "".join(pieces)
    escaped = html.escape(one_line(text))
    if isinstance(text, Latex):
        return f'<span class="tex2jax_process mathjax_process">{escaped}</span>'
    return escaped


def html_block(content: str) -> str:
    """Wrap HTML so that it scrolls rather than overflows, and dollars are not mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">\n{content}\n</div>'


def render_html(table: Table) -> str:
    """Return the table as an HTML fragment, or a whole page."""
    key = f' id="{html.escape(table.label)}"' if table.label else ""
    room = ";min-width:min(24em,100%)" if table.notes or table.title else ""
    lines = [f'<table{key} style="{_TABLE_STYLE}{room}">']
    if table.title:
        style = "caption-side:top;font-weight:bold;padding:0.4em;overflow-wrap:anywhere"
        lines.append(f'<caption style="{style}">{escape_html(table.title)}</caption>')
    if table.head:
        headings = (
            _html_cell('th scope="col"', name, numeric, ["vertical-align:bottom"])
            for name, numeric in zip(table.header, table.numeric, strict=True)
        )
        lines.append(f'<thead><tr style="border-bottom:1px solid">{"".join(headings)}</tr></thead>')
    extents = [table.extent(position, _digits) for position in range(len(table.header))]
    lines.append('<tbody style="border-bottom:2px solid">')
    lines += [_html_row(table, row, extents) for row in table.rows]
    lines.append("</tbody>")
    if table.notes:
        # With no width of its own, the note wraps to the table instead of stretching it.
        style = "width:0;min-width:100%;font-size:0.85em;text-align:left;overflow-wrap:anywhere"
        notes = " ".join(map(escape_html, table.notes))
        lines.append(
            f'<tfoot><tr><td colspan="{len(table.header)}" style="padding:0.4em 0">'
            f'<div style="{style}"><em>Notes:</em> {notes}</div></td></tr></tfoot>'
        )
    fragment = html_block("\n".join([*lines, "</table>"])) + "\n"
    return html_document(fragment, table.title) if table.standalone else fragment


def html_document(fragment: str, title: str | None = None, head: str = "") -> str:
    """Return a whole page around `fragment`."""
    title = html.escape(one_line(title or "Table"))
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<head><meta charset="utf-8"><title>{title}</title>'
        f"{head}</head>\n<body>\n{fragment}</body>\n</html>\n"
    )


_REPORT_HEAD = """<meta name="viewport" content="width=device-width, initial-scale=1"><style>
body {max-width:60em; margin:2em auto; padding:0 1em; font:16px/1.45 Georgia,serif}
h1, h2, p, figcaption {overflow-wrap:anywhere}
h2 {margin-top:1.8em; border-bottom:1px solid #bbb}
p {margin:.5em 0}
table {margin:1.5em auto !important; font-size:.92em}
figure {margin:1.5em 0; text-align:center}
figcaption {font-weight:bold; font-size:.92em; margin-bottom:.4em}
img {width:29em; max-width:100%}
@media (max-width:40em) {
  body {padding:0 8px; font-size:15px}
  table {font-size:11px}
  caption {text-align:left}
  tfoot div {min-width:min(100%, 100vw - 16px) !important}
}
</style>"""


def html_report(title: str, blocks: Iterable[Block]) -> str:
    """Return one page that needs no other file."""

    def image(figure: Any, name: str) -> str:
        figure.savefig(drawn := io.BytesIO(), format="svg", dpi=FIGURE_DPI, metadata={"Date": None})
        source = base64.b64encode(drawn.getvalue()).decode()
        return f'<img alt="{html.escape(name)}" src="data:image/svg+xml;base64,{source}">'

    lines = [f"<h1>{escape_html(title)}</h1>"]
    for block in blocks:
        if isinstance(block, Table):
            lines.append(render_html(block))
        elif isinstance(block, Plate):
            lines.append(f"<figure><figcaption>{escape_html(block.title)}</figcaption>")
            lines += [*(image(each, block.title) for each in block.panels), "</figure>"]
        elif isinstance(block, Heading):
            lines.append(f"<h2>{escape_html(block.text)}</h2>")
        else:
            text = escape_html(block.text)
            lead = f"<b>{escape_html(block.lead)}</b> " if block.lead else ""
            lines.append(f"<p><code>{text}</code></p>" if block.code else f"<p>{lead}{text}</p>")
    return html_document("\n".join(lines) + "\n", title, _REPORT_HEAD)


def _digits(text: str) -> float:
    """Return how many digits wide a part of a number is."""
    return sum(_DIGIT_WIDTHS.get(char, 1) for char in text)


def _html_row(table: Table, row: Row, extents: list[tuple[float, float]]) -> str:
    cells = []
    for position, cell in enumerate(row.cells):
        styles = ["vertical-align:baseline"]
        if number := row.number(position):
            before, after = extents[position]
            pads = {
                "left": before - _digits(number.whole),
                "right": after - _digits(number.fraction),
            }
            for side, pad in pads.items():
                if pad > 0:
                    styles.append(f"padding-{side}:calc({_PADDING_EM}em + {pad:.2f}ch)")
        if row.kind == "beneath":
            styles.append("padding-top:0")
        elif row.above == "space":
            styles.append("padding-top:0.8em")
        cells.append(_html_cell("td", cell, table.numeric[position], styles))
    rule = ' style="border-top:1px solid"' if row.above == "rule" else ""
    return f"<tr{rule}>{''.join(cells)}</tr>"


def _html_cell(tag: str, text: str, numeric: bool, styles: list[str]) -> str:
    own = [f"text-align:{'center' if numeric else 'left'}", f"padding:0.2em {_PADDING_EM}em"]
    if isinstance(text, Number) or len(text) <= (_SHORT_HEADING if numeric else _SHORT_TEXT):
        own.append("white-space:nowrap")
    elif len(text) > _LONG_TEXT:
        own.append("overflow-wrap:anywhere;min-width:9em;max-width:30em")
    return f'<{tag} style="{";".join(own + styles)}">{escape_html(text)}</{tag.split()[0]}>'


def escape_markdown(text: str) -> str:
    """Return `text` as Markdown that shows it as typed; `Latex` is left for MathJax."""
    if isinstance(text, Latex):
        return one_line(text).replace("|", r"\|")
    if isinstance(text, Number):
        return text.replace("*", r"\*")
    return html.escape(_MARKDOWN_SPECIAL.sub(r"\\\g<0>", one_line(text)), quote=False)


def render_markdown(table: Table) -> str:
    """Return the table as a pipe table, padded so that its source is readable too."""
    grid = [
        [escape_markdown(cell) for cell in cells]
        for cells in (table.header, *(row.cells for row in table.rows))
    ]
    widths = [max(3, *map(display_width, column)) for column in zip(*grid, strict=True)]
    columns = list(zip(widths, table.numeric, strict=True))

    def line(cells: list[str]) -> str:
        padded = []
        for cell, (width, numeric) in zip(cells, columns, strict=True):
            padding = " " * (width - display_width(cell))
            padded.append(padding + cell if numeric else cell + padding)
        return f"| {' | '.join(padded)} |"

    rule = ["-" * (width - 1) + ":" if numeric else "-" * width for width, numeric in columns]
    blocks = ["\n".join(map(line, [grid[0], rule, *grid[1:]]))]
    if table.title and table.title.strip():
        blocks.insert(0, f"**{escape_markdown(table.title).strip()}**")
    if table.notes:
        blocks.append("*Notes:* " + " ".join(map(escape_markdown, table.notes)))
    return "\n\n".join(blocks) + "\n"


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

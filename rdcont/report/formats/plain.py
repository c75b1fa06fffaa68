"""Tables as fixed-width text."""

from collections.abc import Iterable, Sequence
from itertools import zip_longest

from rdcont.report.formats.fitting import Panel, Ruler, fit_columns
from rdcont.report.table import Table
from rdcont.report.text import display_width, one_line, wrap

LINE_WIDTH = 80
GAP = 2
#: A narrow table is widened to this, so that its notes do not become a thin strip.
WIDTH_WITH_NOTES = 48


def render_text(table: Table, *, stretch: bool = False) -> str:
    """Return the table within 80 columns; `stretch` makes it fill them."""
    columns = [_aligned(table, position) for position in range(len(table.header))]
    rigid = [
        max(map(display_width, cells), default=0) if numeric else 0
        for cells, numeric in zip(columns, table.numeric, strict=True)
    ]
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
            cell = (n.opening + n.whole).rjust(before)
            cell += (n.fraction + n.closing + n.stars).ljust(after)
        cells.append(one_line(cell))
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

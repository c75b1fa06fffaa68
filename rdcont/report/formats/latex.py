"""Tables as LaTeX that needs only booktabs.

The page is not known here. So a table is wrapped and split until it would fit the smallest
page of the standard classes in a small font, and LaTeX picks the largest font that does fit.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from rdcont.report.formats.fitting import Panel, Ruler, fit_columns
from rdcont.report.formats.latex_text import escape_latex, text_width
from rdcont.report.numbers import EXPONENT, Number, split_number, split_numbers
from rdcont.report.text import Latex, Typeset, wrap

if TYPE_CHECKING:
    from rdcont.report.table import Row, Table

#: The line of the article class holds this many ems in \small, and the next in \scriptsize.
PREFERRED_EMS = 35.5
MAX_EMS = 42.0
#: The line of a standalone document, in \footnotesize.
STANDALONE_MAX_EMS = 54.0
#: Narrower tables would squeeze their caption and notes.
MIN_EMS = 22.0
GAP_EMS = 0.9
STAR_EMS = 0.43
#: What is added to each gap when the line has room.
ROOMY_EMS = 1.1
CHARACTER_EMS = 0.46
#: A table of more lines than this is continued on further pages, each of about the next number.
MAX_LINES = 64
PAGE_LINES = 44
#: The height of the rules and of the space around the caption and notes, in lines.
FRAME_LINES = 3
#: Tables of up to this many rows can afford a little space between estimates.
AIRY_ROWS = 32

_SMALLER_FONTS = (r"\small", r"\footnotesize", r"\scriptsize")
_PREAMBLE = r"""\documentclass{article}
\IfFileExists{lmodern.sty}{\usepackage[T1]{fontenc}\usepackage{lmodern}}{}
\usepackage[margin=1in]{geometry}
\usepackage{amsmath,amssymb}
\usepackage{booktabs}
\pagestyle{empty}
\begin{document}
"""


@dataclass(frozen=True)
class _Line:
    """A row of one panel, in LaTeX, and the lines it fills."""

    row: Row
    source: str
    height: int


def latex_document(fragment: str) -> str:
    """Return a whole document around `fragment`."""
    return f"{_PREAMBLE}{fragment}\\end{{document}}\n"


def render_latex(
    table: Table, *, label: str | None = None, standalone: bool = False, floating: bool = True
) -> str:
    """Return the table as LaTeX: a float if it has a title or label, else a centred block."""
    floating = floating and bool(table.title or label)
    blocks = []
    pages = _pages(table, STANDALONE_MAX_EMS if standalone else MAX_EMS)
    for number, (width, height, columns, body) in enumerate(pages):
        heading = _heading(table.title or "", label, floating, continued=number > 0)
        notes = _notes(table.notes) if number == len(pages) - 1 else []
        roomy = max(width + ROOMY_EMS * (columns - 1), MIN_EMS)
        lines = [
            "\\begin{table}[!htbp]\n\\centering" if floating else r"\begin{center}",
            *_choose_font(width, height),
            rf"\begin{{minipage}}{{\ifdim\linewidth<{roomy:.1f}em\linewidth\else{roomy:.1f}em\fi}}",
            *heading,
            *body,
            *notes,
            r"\end{minipage}",
            r"\end{table}" if floating else r"\end{center}",
        ]
        blocks.append("\n".join(lines) + "\n")
    # LaTeX can hold back only so many floats, so each page is put out before the next.
    fragment = ("\\clearpage\n" if floating else "").join(blocks)
    return latex_document(fragment) if standalone else fragment


def _pages(table: Table, limit: float) -> list[tuple[float, float, int, list[str]]]:
    """Return the width, height, number of columns and tabulars of each page."""
    columns = [_aligned(table, position) for position in range(len(table.header))]
    ruler = _ruler(table)
    panels = fit_columns(table, ruler, PREFERRED_EMS, limit)
    width = max(map(ruler.total, panels))
    prose_width = max(width, MIN_EMS)
    prose = sum(
        math.ceil(sum(map(text_width, texts)) / prose_width)
        for texts in (table.notes, [table.title or ""])
    )
    parts = [(panel, _header(table, panel), _lines(table, columns, panel)) for panel in panels]
    total = sum(head[1] + sum(line.height for line in lines) for _, head, lines in parts)
    room = math.inf if total + prose + FRAME_LINES <= MAX_LINES else PAGE_LINES
    bodies: list[list[str]] = []
    heights: list[float] = []
    for panel, (header, header_height), lines in parts:
        for chunk in _chunks(lines, room):
            height = header_height + sum(line.height for line in chunk)
            if bodies and heights[-1] + height <= room:
                bodies[-1].append(r"\par\medskip")
                heights[-1] += height
            else:
                bodies.append([])
                heights.append(height)
            bodies[-1] += _tabular(table, ruler, panel, header, chunk)
    # One height for all pages gives them all the same font.
    tallest = max(heights) + prose + FRAME_LINES
    return [(width, tallest, max(map(len, panels)), body) for body in bodies]


def _chunks(lines: list[_Line], room: float) -> list[list[_Line]]:
    """Cut rows into pages of like length, keeping errors with their estimate."""
    total = sum(line.height for line in lines)
    share = total / max(math.ceil(total / room), 1)
    chunks: list[list[_Line]] = [[]]
    used = 0
    for line in lines:
        if used >= share * len(chunks) and line.row.kind == "body":
            chunks.append([])
        chunks[-1].append(line)
        used += line.height
    return chunks


def _choose_font(width: float, height: float) -> list[str]:
    """Step the font down until the table fits; an em and a line shrink with the font."""
    tests = []
    if width > MIN_EMS:
        tests.append(rf"\ifdim\linewidth<{width:.1f}em")
    if height > PAGE_LINES / 2:
        tests.append(rf"\ifdim\textheight<{math.ceil(height)}\baselineskip")
    return [" ".join(rf"{test}{font}\fi" for test in tests) for font in _SMALLER_FONTS if tests]


def _heading(title: str, label: str | None, floating: bool, *, continued: bool) -> list[str]:
    text = escape_latex(title, breakable=True)
    if not floating:
        suffix = " (continued)" if continued else ""
        return [rf"{{\centering\textbf{{{text}{suffix}}}\par}}\smallskip"] if title else []
    if continued:
        return [rf"\addtocounter{{table}}{{-1}}\caption[]{{{text} (continued)}}", r"\smallskip"]
    return [rf"\caption{{{text}}}", *([rf"\label{{{label}}}"] if label else []), r"\smallskip"]


def _notes(notes: tuple[str, ...]) -> list[str]:
    if not notes:
        return []
    return [
        r"\par\smallskip",
        # Notes are set in \footnotesize, unless the table itself is smaller still.
        r"\dimen0=\baselineskip\footnotesize\ifdim\baselineskip>\dimen0\scriptsize\fi",
        r"\textit{Notes:}",
        *(escape_latex(note, breakable=True) for note in notes),
    ]


def _ruler(table: Table) -> Ruler:
    rigid, gaps = [], []
    for position, heading in enumerate(table.header):
        cells = table.column(position)
        whole, fraction = _padding(table, position)
        numbers = split_numbers(cells)
        brackets = "()" if any(number.opening for number in numbers) else ""
        padded = sum(text_width(Number(piece)) for piece in (whole + fraction).elements())
        unbroken = [cell for cell in cells if table.numeric[position]]
        unbroken += [cell for cell in (heading, *cells) if isinstance(cell, Latex | Typeset)]
        rigid.append(max([padded + text_width(brackets), *map(text_width, unbroken)]))
        stars = max((len(number.stars) for number in numbers), default=0)
        last = position == len(table.header) - 1
        gaps.append(max(stars * STAR_EMS, 0 if last else GAP_EMS))
    return Ruler(text_width, CHARACTER_EMS, rigid, gaps)


def _glyphs(part: str) -> Counter[str]:
    """Count the glyphs of part of a number, taking all digits to be as wide as zero."""
    level = EXPONENT.sub("", part)
    glyphs = Counter("0" if char.isdigit() else char for char in level)
    glyphs.update(f"e{sign or '+'}{'1' * len(power)}" for sign, power in EXPONENT.findall(part))
    return glyphs


def _padding(table: Table, position: int) -> tuple[Counter[str], Counter[str]]:
    """Return the glyphs that cover every number of a column, before and after the point."""
    whole: Counter[str] = Counter()
    fraction: Counter[str] = Counter()
    for number in split_numbers(table.column(position, footer=False)):
        whole |= _glyphs(number.whole)
        fraction |= _glyphs(number.fraction)
    return whole, fraction


def _phantom(glyphs: Counter[str]) -> str:
    # A lone "-" would be read as the dash of a missing number.
    source = "".join(
        "$-$" if glyph == "-" else escape_latex(Number(glyph)) for glyph in glyphs.elements()
    )
    return rf"\hphantom{{{source.replace('$$', '${}$')}}}" if source else ""


def _aligned(table: Table, position: int) -> list[str]:
    """Pad a centred column's numbers invisibly, so that their decimal points line up.

    Parentheses need no padding: they add as much to the left as to the right.
    """
    whole, fraction = _padding(table, position)
    cells = []
    for row in table.rows:
        cell = row.cells[position]
        if row.kind != "footer" and (number := split_number(cell)):
            before = _phantom(whole - _glyphs(number.whole))
            after = _phantom(fraction - _glyphs(number.fraction))
            cell = Latex(before + escape_latex(cell) + after)
        cells.append(cell)
    return cells


def _set_row(table: Table, panel: Panel, cells: Iterable[str], anchor: str) -> tuple[str, int]:
    """Return a row's source and its height, stacking the lines of text that must wrap."""
    sources, height = [], 1
    for cell, (position, width) in zip(cells, panel.items(), strict=True):
        lines = (
            [cell] if isinstance(cell, Latex | Typeset | Number) else wrap(cell, width, text_width)
        )
        source = r" \\ ".join(map(escape_latex, lines))
        if len(lines) > 1:
            align = "c" if table.numeric[position] else "l"
            source = rf"\begin{{tabular}}[{anchor}]{{@{{}}{align}@{{}}}}{source}\end{{tabular}}"
        sources.append(source)
        height = max(height, len(lines))
    row = " & ".join(sources)
    # After a rule or a line break, LaTeX would take these for the start of an argument.
    return ("{}" if row.lstrip().startswith(("[", "*", "(")) else "") + row + r" \\", height


def _header(table: Table, panel: Panel) -> tuple[list[str], int]:
    if not any(table.header):
        return [], 0
    source, height = _set_row(table, panel, (table.header[position] for position in panel), "b")
    return [source, r"\midrule"], height + 1


def _lines(table: Table, columns: list[list[str]], panel: Panel) -> list[_Line]:
    return [
        _Line(row, *_set_row(table, panel, (columns[position][index] for position in panel), "t"))
        for index, row in enumerate(table.rows)
    ]


def _tabular(
    table: Table, ruler: Ruler, panel: Panel, header: list[str], lines: list[_Line]
) -> list[str]:
    layout = "".join(
        ("c" if table.numeric[position] else "l") + rf"@{{\hspace{{{ruler.gaps[position]:.2g}em}}}}"
        for position in panel
    )
    source = [rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{layout}}}"]
    source += [r"\toprule", *header]
    for above, line in zip([None, *lines], lines, strict=False):
        if above and line.row.starts_group:
            source.append(r"\midrule" if line.row.kind == "footer" else r"\addlinespace")
        elif (
            above
            and len(table.rows) <= AIRY_ROWS
            and (above.row.kind == "beneath" or above.height > 1)
        ):
            source.append(r"\addlinespace[0.2em]")
        source.append(line.source)
    return [*source, r"\bottomrule", r"\end{tabular*}"]

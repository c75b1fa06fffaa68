"""Tables as LaTeX that needs only booktabs.

The page is not known here. So a table is wrapped and split until it would fit the smallest
page of the standard classes in a small font, and LaTeX picks the largest font that does fit.
"""

import io
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

from rdcont.report.numbers import EXPONENT, Interval, Number, split_number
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
from rdcont.report.text import Latex, Stacked, Typeset, escape_latex, text_width, wrap

#: The line of the article class holds this many ems in \scriptsize.
MAX_EMS = 42.0
#: The line of a standalone document, in \footnotesize.
STANDALONE_MAX_EMS = 54.0
#: Text wraps to keep a table to this share of the limit, which spares it the smallest fonts.
PREFERRED_SHARE = 0.85
#: Narrower tables would squeeze their caption and notes.
MIN_EMS = 22.0
#: A table is widened, up to this, rather than let its notes run past the next number of lines.
LONG_NOTES_EMS = 36.0
NOTE_LINES = 6
#: What is added to each gap when the line has room.
EXTRA_GAP_EMS = 1.1
#: A table of more lines than this is continued on further pages, each of about the next number.
MAX_LINES = 65
PAGE_LINES = 38
#: Heights in lines: of the space around the caption and notes, and of one tabular's rules.
FRAME_LINES = 2.5
RULE_LINES = 2.0
#: Tables of up to this many rows can afford a little space between estimates.
SPACED_ROWS = 32

#: What may stand between two rows, and its height in lines.
_RULE, _SPACE, _THIN_SPACE = r"\midrule", r"\addlinespace", r"\addlinespace[0.2em]"
_SEPARATOR_LINES = {_RULE: 0.6, _SPACE: 0.6, _THIN_SPACE: 0.2, "": 0.0}
_UNBROKEN = (Latex, Typeset, Number)
_SMALLER_FONTS = (r"\small", r"\footnotesize", r"\scriptsize")
_PREAMBLE = r"""\documentclass{article}
\IfFileExists{lmodern.sty}{\usepackage[T1]{fontenc}\usepackage{lmodern}}{}
\usepackage[margin=1in]{geometry}
\usepackage{amsmath,amssymb}
\usepackage{booktabs}
"""


@dataclass(frozen=True)
class _Line:
    """A row of one panel, in LaTeX, and the lines it fills."""

    row: Row
    separator: str
    source: str
    height: float


def latex_document(fragment: str, setup: str = "\\pagestyle{empty}") -> str:
    """Return a whole document around `fragment`. `setup` ends the preamble."""
    return f"{_PREAMBLE}{setup}\n\\begin{{document}}\n{fragment}\\end{{document}}\n"


_REPORT_SETUP = r"""\usepackage{graphicx,textcomp}
\setlength{\parindent}{0pt}\setlength{\parskip}{0.4em}\sloppy\raggedbottom"""


def latex_report(title: str, blocks: Iterable[Block], figures: str) -> tuple[bytes, str]:
    """Return the figures, as the pages of one PDF file with this name, and the document."""
    from matplotlib.backends.backend_pdf import PdfPages

    drawn, escape = io.BytesIO(), partial(escape_latex, breakable=True)
    parts = [rf"{{\LARGE\raggedright {escape(title)}\par}}\bigskip"]
    with PdfPages(drawn, metadata={"CreationDate": None}) as pdf:
        for block in blocks:
            if isinstance(block, Table):
                parts.append(_fragment(replace(block, standalone=True), floating=False))
            elif isinstance(block, Plate):
                lines = [rf"\begin{{center}}\textbf{{{escape(block.title)}}}\par\nopagebreak"]
                for figure in block.panels:
                    pdf.savefig(figure, dpi=FIGURE_DPI)
                    options = rf"width=0.48\linewidth,page={pdf.get_pagecount()}"
                    lines.append(rf"\includegraphics[{options}]{{{figures}}}")
                parts.append("\n".join([*lines, r"\end{center}"]))
            elif isinstance(block, Heading):
                parts.append(rf"\section*{{{escape(block.text)}}}")
            elif block.code:  # one character at a time, so that no quote is curled
                text = "".join(r"\textquotesingle{}" if c == "'" else escape(c) for c in block.text)
                parts.append(rf"{{\raggedright\small\ttfamily {text}\par}}")
            else:
                lead = rf"\textbf{{{escape(block.lead)}}} " if block.lead else ""
                parts.append(lead + escape(block.text))
    return drawn.getvalue(), latex_document("\n\n".join(parts) + "\n", _REPORT_SETUP)


def render_latex(table: Table, *, floating: bool = True) -> str:
    """Return the table as LaTeX: a float if it has a title or label, else a centred block."""
    fragment = _fragment(table, floating)
    return latex_document(fragment) if table.standalone else fragment


def _fragment(table: Table, floating: bool) -> str:
    """A `standalone` table is fitted to the page of `latex_document`, and any other to any page."""
    floating = floating and bool(table.title or table.label)
    table, ruler, panels = _fitted(table)
    width = max(map(ruler.total, panels))
    pages, height = _pages(table, ruler, panels, max(width, _prose_width(table)))
    pages[-1] += _notes(table.notes)
    wanted = max(width + EXTRA_GAP_EMS * (max(map(len, panels)) - 1), _prose_width(table))
    blocks = []
    for number, page in enumerate(pages):
        lines = [
            "\\begin{table}[!htbp]\n\\centering" if floating else r"\begin{center}",
            *_choose_font(width, height),
            rf"\begin{{minipage}}{{\ifdim\linewidth<{wanted:.1f}em\linewidth\else{wanted:.1f}em\fi}}",
            *_heading(table.title or "", table.label, floating, continued=number > 0),
            *page,
            r"\end{minipage}",
            r"\end{table}" if floating else r"\end{center}",
        ]
        blocks.append("\n".join(lines) + "\n")
    # LaTeX can hold back only so many floats, so each page is put out before the next.
    return ("\\clearpage\n" if floating else "").join(blocks)


def _fitted(table: Table) -> tuple[Table, Ruler, list[Panel]]:
    """Share out the line. Intervals take two lines each if that keeps the table in one panel."""
    limit = STANDALONE_MAX_EMS if table.standalone else MAX_EMS

    def fit(table: Table) -> tuple[Table, Ruler, list[Panel]]:
        ruler = latex_ruler(table)
        return table, ruler, fit_columns(table, ruler, PREFERRED_SHARE * limit, limit)

    def stacked(row: Row) -> Row:
        cells = (Stacked(cell) if isinstance(cell, Interval) else cell for cell in row.cells)
        return replace(row, cells=tuple(cells))

    *_, panels = plain = fit(table)
    if len(panels) == 1:
        return plain
    *_, panels = narrow = fit(replace(table, rows=tuple(map(stacked, table.rows))))
    return narrow if len(panels) == 1 else plain


def _pages(
    table: Table, ruler: Ruler, panels: list[Panel], width: float
) -> tuple[list[list[str]], float]:
    """Return each page's tabulars, and the tallest page's height, which sets the font of all."""
    columns = [aligned_cells(table, position) for position in range(len(table.header))]
    texts = (table.notes, [table.title or ""])
    prose = sum(math.ceil(sum(map(text_width, text)) / width) for text in texts)
    parts = [(panel, _header(table, panel), _lines(table, columns, panel)) for panel in panels]
    # A table or panel that can be squeezed on to one page is not cut.
    most = max(MAX_LINES - prose - FRAME_LINES, PAGE_LINES / 2)
    whole = [head[1] + sum(line.height for line in lines) for _, head, lines in parts]
    room = most if sum(whole) <= most else min(PAGE_LINES, most)
    bodies: list[list[str]] = []
    heights: list[float] = []
    for (panel, (header, header_height), lines), panel_height in zip(parts, whole, strict=True):
        for chunk in [lines] if panel_height <= most else _chunks(lines, room):
            height = header_height + sum(line.height for line in chunk)
            if bodies and heights[-1] + height <= room:
                bodies[-1].append(r"\par\medskip")
                heights[-1] += height
            else:
                bodies.append([])
                heights.append(height)
            bodies[-1] += _tabular(table, ruler, panel, header, chunk)
    return bodies, max(heights) + prose + FRAME_LINES


def _prose_width(table: Table) -> float:
    """Return the least width, in ems, that the table's notes call for."""
    return min(max(sum(map(text_width, table.notes)) / NOTE_LINES, MIN_EMS), LONG_NOTES_EMS)


def _chunks(lines: list[_Line], room: float) -> list[list[_Line]]:
    """Cut rows into pages of like length, keeping errors with their estimate."""
    total = sum(line.height for line in lines)
    share = total / max(math.ceil(total / room), 1)
    chunks: list[list[_Line]] = [[]]
    used = 0.0
    for line in lines:
        if used >= share * len(chunks) and line.row.kind == "body":
            chunks.append([])
        chunks[-1].append(line)
        used += line.height
    return chunks


def _choose_font(width: float, height: float) -> list[str]:
    """Step the font down until the table fits; an em and a line shrink with the font."""
    too_wide = rf"\ifdim\linewidth<{width:.1f}em"
    too_tall = rf"\ifdim\textheight<{math.ceil(height)}\baselineskip"
    tests = [too_wide] if width > MIN_EMS else []
    if height > PAGE_LINES / 2:
        tests.append(too_tall)
    lines = [" ".join(rf"{test}{font}\fi" for test in tests) for font in _SMALLER_FONTS if tests]
    if height > PAGE_LINES:
        lines.append(rf"{too_tall}\renewcommand{{\arraystretch}}{{0.85}}\fi")
    return lines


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


def _set_row(table: Table, panel: Panel, cells: Iterable[str], anchor: str) -> tuple[str, int]:
    """Return a row's source and its height, stacking the lines of text that must wrap."""
    sources, height = [], 1
    for cell, (position, width) in zip(cells, panel.items(), strict=True):
        if isinstance(cell, _UNBROKEN):
            lines = cell.lines if isinstance(cell, Stacked) else [cell]
        else:
            lines = wrap(cell, width, text_width)
        source = r" \\ ".join(map(escape_latex, lines))
        if len(lines) > 1:
            align = "c" if table.numeric[position] else "l"
            source = rf"\begin{{tabular}}[{anchor}]{{@{{}}{align}@{{}}}}{source}\end{{tabular}}"
        sources.append(source)
        height = max(height, len(lines))
    row = " & ".join(sources)
    # After a rule or a line break, LaTeX would take these for the start of an argument.
    return ("{}" if row.lstrip().startswith(("[", "*", "(")) else "") + row + r" \\", height


def _header(table: Table, panel: Panel) -> tuple[list[str], float]:
    if not table.head:
        return [], RULE_LINES
    source, height = _set_row(table, panel, (table.header[position] for position in panel), "b")
    return [source, _RULE], height + RULE_LINES


def _lines(table: Table, columns: list[list[str]], panel: Panel) -> list[_Line]:
    lines, after_tall_row = [], False
    for index, row in enumerate(table.rows):
        source, height = _set_row(table, panel, (columns[column][index] for column in panel), "t")
        separator = _THIN_SPACE if after_tall_row and len(table.rows) <= SPACED_ROWS else ""
        if row.above:
            separator = _RULE if row.above == "rule" else _SPACE
        lines.append(_Line(row, separator, source, height + _SEPARATOR_LINES[separator]))
        after_tall_row = row.kind == "beneath" or height > 1
    return lines


def _tabular(
    table: Table, ruler: Ruler, panel: Panel, header: list[str], lines: list[_Line]
) -> list[str]:
    layout = "".join(
        ("c" if table.numeric[position] else "l") + rf"@{{\hspace{{{ruler.gaps[position]:.2g}em}}}}"
        for position in panel
    )
    source = [rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{layout}}}"]
    source += [r"\toprule", *header]
    for line in lines:
        if line.separator and line is not lines[0]:
            source.append(line.separator)
        source.append(line.source)
    return [*source, r"\bottomrule", r"\end{tabular*}"]


GAP_EMS = 0.75
STAR_EMS = 0.45
CHARACTER_EMS = 0.46
#: A longer word in a heading may be cut, so its width cannot be counted on.
WIDE_HEADING_EMS = 5.0


def latex_ruler(table: Table, unbroken: tuple[type, ...] = _UNBROKEN) -> Ruler:
    """Measure a table's columns in ems. Cells of the `unbroken` kinds cannot be wrapped."""
    rigid, gaps = [], []
    for position, heading in enumerate(table.header):
        cells = table.column(position)
        whole, fraction = _padding(table, position)
        numbers = [parts for parts in map(split_number, cells) if parts]
        brackets = "()" if any(number.opening for number in numbers) else ""
        padded = sum(text_width(Number(piece)) for piece in (whole + fraction).elements())
        widths = [text_width(cell) for cell in (heading, *cells) if isinstance(cell, unbroken)]
        rigid.append(max([padded + text_width(brackets), *widths]))
        stars = max((len(number.stars) for number in numbers), default=0)
        last = position == len(table.header) - 1
        # Stars hang past their number, first into the room left by parentheses or by text.
        words = " ".join([heading, *table.texts(position)]).split()
        widest_word = max(map(text_width, words), default=0)
        room = max(rigid[-1], min(widest_word, WIDE_HEADING_EMS)) - padded
        gaps.append(max(stars * STAR_EMS - room / 2, 0 if last else GAP_EMS))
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
    for number in table.numbers(position):
        whole |= _glyphs(number.whole)
        fraction |= _glyphs(number.fraction)
    return whole, fraction


def _phantom(glyphs: Counter[str]) -> str:
    # A lone "-" would be read as the dash of a missing number.
    source = "".join(
        "$-$" if glyph == "-" else escape_latex(Number(glyph)) for glyph in glyphs.elements()
    )
    return rf"\hphantom{{{source.replace('$$', '${}$')}}}" if source else ""


def aligned_cells(table: Table, position: int) -> list[str]:
    """Pad a centred column's numbers invisibly, so that their decimal points line up.

    Parentheses need no padding: they add as much to the left as to the right.
    """
    whole, fraction = _padding(table, position)
    cells = []
    for row in table.rows:
        cell = row.cells[position]
        if number := row.number(position):
            before = _phantom(whole - _glyphs(number.whole))
            after = _phantom(fraction - _glyphs(number.fraction))
            cell = Latex(before + escape_latex(cell) + after)
        cells.append(cell)
    return cells

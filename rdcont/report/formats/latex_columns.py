"""The columns of a LaTeX table: their widths, and the alignment of their decimal points."""

from collections import Counter

from rdcont.report.formats.fitting import Ruler
from rdcont.report.formats.latex_text import escape_latex, text_width
from rdcont.report.numbers import EXPONENT, Number, split_number
from rdcont.report.table import Table
from rdcont.report.text import Latex, Typeset

GAP_EMS = 0.75
STAR_EMS = 0.45
CHARACTER_EMS = 0.46
#: A longer word in a heading may be cut, so its width cannot be counted on.
WIDE_HEADING_EMS = 5.0


def latex_ruler(table: Table) -> Ruler:
    """Measure a table's columns in ems."""
    rigid, gaps = [], []
    for position, heading in enumerate(table.header):
        cells = table.column(position)
        whole, fraction = _padding(table, position)
        numbers = [parts for parts in map(split_number, cells) if parts]
        brackets = "()" if any(number.opening for number in numbers) else ""
        padded = sum(text_width(Number(piece)) for piece in (whole + fraction).elements())
        unbroken = [cell for cell in cells if table.numeric[position]]
        unbroken += [cell for cell in (heading, *cells) if isinstance(cell, Latex | Typeset)]
        rigid.append(max([padded + text_width(brackets), *map(text_width, unbroken)]))
        stars = max((len(number.stars) for number in numbers), default=0)
        last = position == len(table.header) - 1
        # Stars hang past their number, first into the room left by parentheses or a heading.
        heading_word = max(map(text_width, heading.split()), default=0)
        room = max(rigid[-1], min(heading_word, WIDE_HEADING_EMS)) - padded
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

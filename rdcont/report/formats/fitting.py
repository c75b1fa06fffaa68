"""Fitting a table to a page of fixed width: wrap its text, then split its columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rdcont.report.table import Table
from rdcont.report.text import Measure, one_line

#: Text is not wrapped more narrowly than this many characters; or than the next number, if that
#: saves a panel; or than anything, if nothing else will fit.
NARROWEST_TEXT = 22
SQUEEZED_TEXT = 16
#: A word in the heading of a column of numbers is cut if it has more characters than this.
LONGEST_HEADING_WORD = 16

#: The width given to each column of a panel, by the column's position in the table.
Panel = dict[int, float]


@dataclass(frozen=True)
class Ruler:
    """How one format measures one table."""

    measure: Measure
    #: The width of a typical character, and the step by which columns grow.
    character: float
    #: For each column, the width of what cannot be wrapped, and the space that follows it.
    rigid: Sequence[float]
    gaps: Sequence[float]

    def widest(self, texts: Iterable[str]) -> float:
        return max((self.measure(one_line(text)) for text in texts), default=0)

    def total(self, panel: Panel) -> float:
        """Return the width of a panel with its gaps."""
        return sum(width + self.gaps[position] for position, width in panel.items())


def fit_columns(table: Table, ruler: Ruler, preferred: float, limit: float) -> list[Panel]:
    """Share out the width among the columns, in several panels if they pass `limit`.

    Text wraps to keep a panel within `preferred`; numbers never do.
    """
    panels = min(
        (_tight_panels(table, ruler, limit, width) for width in (NARROWEST_TEXT, SQUEEZED_TEXT)),
        key=len,
    )
    for panel in panels:
        texts = {at: ruler.widest(table.column(at)) for at in panel if not table.numeric[at]}
        headings = {at: ruler.widest([table.header[at]]) for at in panel}
        room = preferred if ruler.total(panel) <= preferred else (preferred + limit) / 2
        for wanted in (texts, headings):
            _grow(panel, wanted, ruler, room)
    return panels


def _tight_panels(table: Table, ruler: Ruler, limit: float, text_width: int) -> list[Panel]:
    """Return panels whose columns are as narrow as they may be."""
    stubs = list(range(table.stubs))
    others = list(range(table.stubs, len(table.header)))
    for narrowest in range(text_width, 1, -1):
        least = [_least_width(table, ruler, column, narrowest) for column in stubs + others]
        groups = _split(stubs, others, least, ruler, limit)
        panels = [{column: least[column] for column in stubs + group} for group in groups]
        if all(ruler.total(panel) <= limit for panel in panels):
            break
    return panels


def _least_width(table: Table, ruler: Ruler, column: int, narrowest: int) -> float:
    longest_word = ruler.widest(one_line(table.header[column]).split())
    width = min(longest_word, min(LONGEST_HEADING_WORD, narrowest) * ruler.character)
    if not table.numeric[column]:
        width = max(width, min(ruler.widest(table.column(column)), narrowest * ruler.character))
    return max(width, ruler.rigid[column])


def _split(
    stubs: list[int], others: list[int], least: list[float], ruler: Ruler, limit: float
) -> list[list[int]]:
    """Group the columns into the fewest panels, and those as evenly as can be."""

    def fill(most: int) -> list[list[int]]:
        groups: list[list[int]] = [[]]
        for column in others:
            trial = {position: least[position] for position in (*stubs, *groups[-1], column)}
            if groups[-1] and (ruler.total(trial) > limit or len(groups[-1]) == most):
                groups.append([])
            groups[-1].append(column)
        return groups

    fewest = fill(len(others))
    even = fill(-(-len(others) // len(fewest)))
    return even if len(even) == len(fewest) else fewest


def _grow(panel: Panel, wanted: dict[int, float], ruler: Ruler, room: float) -> None:
    """Widen columns towards `wanted`, the narrowest first, while there is room."""
    while short := [column for column in wanted if panel[column] < wanted[column]]:
        column = min(short, key=panel.__getitem__)
        width = min(panel[column] + ruler.character, wanted[column])
        if ruler.total({**panel, column: width}) > room:
            return
        panel[column] = width

"""Summaries in the manner of statsmodels. Importing this module imports statsmodels."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from rdcont.report.latex import latex_document, render_latex
from rdcont.report.markup import (
    LINE_WIDTH,
    escape_html,
    escape_markdown,
    html_block,
    render_csv,
    render_html,
    render_markdown,
    render_text,
    rows_to_csv,
)
from rdcont.report.table import Row, Table, frame_table
from rdcont.report.text import as_label, display_width, escape_latex, one_line, typeset, wrap

_INDENT = "  "
_FACT_GAP = 4
_FACT_WIDTH = (LINE_WIDTH - _FACT_GAP) // 2

Fact = tuple[str, str]


class SummaryTable(SimpleTable):
    """A `SimpleTable` that escapes its text and fits the page. Format options are ignored."""

    def __init__(self, table: Table) -> None:
        # statsmodels would read a line break in a heading as a second header row.
        header = [one_line(name) for name in table.header] if any(table.header) else None
        cells = [[str(cell) for cell in row.cells] for row in table.rows]
        super().__init__(cells, headers=header, title=table.title or "")
        self.table = replace(table, notes=())  # a summary has its notes at the end

    def as_text(self, **options: Any) -> str:
        """Return the table as text, 80 columns wide."""
        return render_text(self.table, stretch=True)

    def as_html(self, **options: Any) -> str:
        """Return the table as HTML."""
        return render_html(self.table)

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """Return the table as LaTeX that needs booktabs."""
        return render_latex(self.table, floating=False)

    def as_csv(self, **options: Any) -> str:
        """Return the table as CSV, under its title."""
        return rows_to_csv([[self.title]] if self.title else []) + render_csv(self.table)


class FactsTable(SummaryTable):
    """The head of a summary: labelled facts in two columns."""

    def __init__(self, title: str, facts: Sequence[Fact]) -> None:
        self.facts = [(f"{label.removesuffix(':')}:", as_label(text)) for label, text in facts]
        rows = tuple(Row((*left, *right)) for left, right in _side_by_side(self.facts))
        super().__init__(Table(("",) * 4, rows, (False,) * 4, stubs=4, title=title))

    def as_text(self, **options: Any) -> str:
        """Return the facts as text; those too long for a column come first, at full width."""
        facts = [(one_line(label), one_line(text)) for label, text in self.facts]
        short = [fact for fact in facts if display_width(" ".join(fact)) <= _FACT_WIDTH]
        lines = [
            " " * ((LINE_WIDTH - display_width(line)) // 2) + line
            for line in wrap(self.title, LINE_WIDTH)
        ]
        lines.append("=" * LINE_WIDTH)
        for fact in facts:
            if fact not in short:
                lines += _hanging(" ".join(fact))
        for pair in _side_by_side(short):
            halves = (
                label + " " * (_FACT_WIDTH - display_width(label + text)) + text
                for label, text in pair
            )
            lines.append((" " * _FACT_GAP).join(halves).rstrip())
        return "\n".join([*lines, "=" * LINE_WIDTH])


class RDSummary(Summary):
    """A statsmodels `Summary` that fits 80 columns and prints every name as it was typed."""

    def __init__(self, tables: Sequence[SummaryTable], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self._given_notes = {one_line(note): note for note in notes}
        self.extra_txt = "\n".join(self._given_notes) or None

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _notes(self) -> list[str]:
        """The notes, read from `extra_txt` so that `add_extra_txt` works as in statsmodels."""
        lines = (self.extra_txt or "").splitlines()
        return [self._given_notes.get(line, line) for line in lines]

    def as_text(self) -> str:
        """Return the summary as text, at most 80 columns wide."""
        lines: list[str] = []
        for table in self.tables:
            block = table.as_text().splitlines()
            if lines and block[0] == lines[-1]:
                block = block[1:]  # a table with no heading shares the rule above it
            elif lines:
                lines.append("")
            lines += block
        if self._notes:
            lines += ["", "Notes:", *(line for note in self._notes for line in _hanging(note))]
        return "\n".join(lines)

    def as_latex(self, *, standalone: bool = False) -> str:
        """Return the summary as LaTeX that needs booktabs, or as a whole document."""
        source = "".join(table.as_latex_tabular() for table in self.tables)
        if self._notes:
            notes = "\n".join(escape_latex(note, breakable=True) for note in self._notes)
            source += f"{{\\footnotesize\\sloppy\\noindent\\textit{{Notes:}}\n{notes}\n\\par}}\n"
        return latex_document(source) if standalone else source

    def as_html(self) -> str:
        """Return the summary as an HTML fragment."""
        source = "".join(table.as_html() for table in self.tables)
        if self._notes:
            notes = "<br>\n".join(map(escape_html, self._notes))
            style = "max-width:50em;font-size:0.9em;overflow-wrap:anywhere"
            source += html_block(f'<p style="{style}"><em>Notes:</em> {notes}</p>') + "\n"
        return source

    def as_markdown(self) -> str:
        """Return the summary as Markdown."""
        blocks = [render_markdown(table.table) for table in self.tables]
        if self._notes:
            blocks.append(f"*Notes:* {' '.join(map(escape_markdown, self._notes))}\n")
        return "\n".join(blocks)

    def as_csv(self) -> str:
        """Return the summary as CSV, with an empty line between its tables."""
        blocks = [table.as_csv() for table in self.tables]
        if self._notes:
            blocks.append(rows_to_csv([note] for note in self._notes))
        return "\n".join(blocks)


def make_summary(
    title: str,
    facts: Sequence[Fact],
    tables: Sequence[tuple[str | None, pd.DataFrame]],
    notes: Sequence[str],
    *,
    alpha: float,
) -> RDSummary:
    """Assemble a summary from facts, which are set in two columns, and frames under headings.

    A frame like `summary_frame`, with intervals at `alpha`, takes the headings of statsmodels.
    """
    parts: list[SummaryTable] = [FactsTable(title, facts)]
    for heading, frame in tables:
        letter = "t" if "t" in frame else "z"
        labels = {
            "estimate": "coef",
            "std_err": "std err",
            "pvalue": typeset(f"P>|{letter}|", f"$P>|{letter}|$"),
            "ci_lower": f"[{alpha / 2:g}",
            "ci_upper": f"{1 - alpha / 2:g}]",
        }
        labels = labels | {"t": typeset("t", "$t$")} if labels.keys() <= set(frame) else {}
        parts.append(SummaryTable(frame_table(frame, title=heading, labels=labels)))
    return RDSummary(parts, notes)


def _side_by_side(facts: list[Fact]) -> list[tuple[Fact, Fact]]:
    half = (len(facts) + 1) // 2
    return list(zip_longest(facts[:half], facts[half:], fillvalue=("", "")))


def _hanging(text: str) -> list[str]:
    first, *rest = wrap(text, LINE_WIDTH - len(_INDENT))
    return [first, *(_INDENT + line for line in rest)]

"""The export methods that results, comparisons and checks share.

To give a new result every format, inherit from `FrameExport` and supply `_table_parts`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from rdcont.errors import OptionError, suggestion
from rdcont.report.column import ResultColumn
from rdcont.report.effects_table import estimates_table
from rdcont.report.files import FilePath, write_atomically
from rdcont.report.formats import render_docx, render_excel
from rdcont.report.formats.latex import render_latex
from rdcont.report.formats.markup import render_html, render_markdown
from rdcont.report.formats.plain import render_text
from rdcont.report.frames import frame_table
from rdcont.report.options import FrameOptions, TableOptions, captioned
from rdcont.report.table import Table

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary
    from typing_extensions import Unpack


def _saved(text: str, path: FilePath | None) -> str:
    if path is not None:
        write_atomically(path, text.removesuffix("\n") + "\n")
    return text


class Exports:
    """One table in every format."""

    #: The options that this kind of table takes.
    _table_options = tuple(FrameOptions.__annotations__)

    def _lay_out(self, **options: Any) -> Table:
        """Return the table, given the options that choose and name its rows and columns."""
        raise NotImplementedError

    def _table(self, call: str, options: TableOptions) -> Table:
        for name in options:
            if name not in self._table_options:
                hint = suggestion(name, self._table_options)
                raise OptionError(f"{call}() has no option {name!r}.{hint}")
        layout: dict[str, Any] = dict(options)
        around = layout.keys() & {"caption", "label", "notes", "standalone"}
        captions = {name: layout.pop(name) for name in around}
        return captioned(self._lay_out(**layout), **captions)

    def to_latex(self, path: FilePath | None = None, **options: Unpack[TableOptions]) -> str:
        """Return the table as LaTeX that needs only booktabs.

        Parameters
        ----------
        path : str or path, optional
            A file to write as well, in UTF-8.
        **options
            Every table takes these:

            digits : int, default 3
                Decimals. Very large numbers get fewer, very small ones more or a power of ten.
            labels : dict or list
                New names for rows and columns, or a list with a name for each column.
                Names are printed as typed; wrap one in `Latex` to pass it on raw.
            caption : str
                The title. In LaTeX, a table with a title or a label is a float.
            label : str
                The key for cross-references in LaTeX, and the ``id`` in HTML.
            notes : str, list of str or False
                Added to the table's own notes; False omits all notes.
            standalone : bool
                Give a whole LaTeX or HTML document rather than a fragment.

            A table of fits also takes these:

            stars : sequence of float or None, default (0.1, 0.05, 0.01)
                The p-values below which an estimate earns one star, two, and so on.
            estimate : {"corrected", "conventional"}
                "conventional" shows the estimate without bias correction, above the robust
                interval and p-value, as rdrobust's users report it.
            below : {"se", "ci", "p"}, a list of them, or None
                What stands beneath each estimate: its error, its 95% interval or its p-value.
            quantiles : sequence of float
                The quantiles to show; by default all that have an estimate.
            foot : list of str or False
                The foot's rows by name, in order. "default" stands for the usual ones, and
                "all" for every one there is.
            extra_rows : dict
                Your own rows for the foot, such as ``{"Controls": ["No", "Yes"]}``.

        Returns
        -------
        str
            The table, whether or not it was also written to `path`.
        """
        return _saved(render_latex(self._table("to_latex", options)), path)

    def to_html(self, path: FilePath | None = None, **options: Unpack[TableOptions]) -> str:
        """Return the table as HTML.

        Parameters
        ----------
        path, **options : optional
            As in `to_latex`.

        Returns
        -------
        str
            The table.
        """
        return _saved(render_html(self._table("to_html", options)), path)

    def to_markdown(self, path: FilePath | None = None, **options: Unpack[TableOptions]) -> str:
        """Return the table as Markdown.

        Parameters
        ----------
        path, **options : optional
            As in `to_latex`.

        Returns
        -------
        str
            The table.
        """
        return _saved(render_markdown(self._table("to_markdown", options)), path)

    def to_text(self, path: FilePath | None = None, **options: Unpack[TableOptions]) -> str:
        """Return the table as plain text.

        Parameters
        ----------
        path, **options : optional
            As in `to_latex`.

        Returns
        -------
        str
            The table.
        """
        return _saved(render_text(self._table("to_text", options)), path)

    def to_docx(self, path: FilePath, **options: Unpack[TableOptions]) -> None:
        """Write the table as a Word document. This needs ``pip install 'rdcont[word]'``.

        Parameters
        ----------
        path : str or path
            The file to write.
        **options
            As in `to_latex`.
        """
        write_atomically(path, render_docx([self._table("to_docx", options)]))

    def to_excel(self, path: FilePath, **options: Unpack[TableOptions]) -> None:
        """Write the table's numbers as a workbook. This needs ``pip install 'rdcont[excel]'``.

        Parameters
        ----------
        path : str or path
            The file to write.
        **options
            As in `to_latex`.
        """
        write_atomically(path, render_excel([self._table("to_excel", options)]))

    def _repr_html_(self) -> str:
        return self.to_html()


class EstimatesExport(Exports):
    """Tables of one fit or several. A subclass supplies `_table_columns`."""

    _table_options = tuple(TableOptions.__annotations__)

    def _table_columns(self) -> dict[str, ResultColumn]:
        """Return the fits by the names of their columns."""
        raise NotImplementedError

    def _table_extras(self) -> tuple[str, ...]:
        """Return notes on the table as a whole."""
        return ()

    def _lay_out(self, **options: Any) -> Table:
        return estimates_table(self._table_columns(), self._table_extras(), **options)

    def to_frame(self, **options: Unpack[TableOptions]) -> pd.DataFrame:
        """Return the table as a DataFrame of strings.

        Parameters
        ----------
        **options
            As in `to_latex`.

        Returns
        -------
        DataFrame
            The printed cells, indexed by the rows' names.
        """
        return self._table("to_frame", options).to_frame()


class FrameExport(Exports):
    """Tables of a check, or of any other frame. A subclass supplies `_table_parts`."""

    def _table_parts(self) -> tuple[pd.DataFrame, str, tuple[str, ...]]:
        """Return the frame, its title and its notes."""
        raise NotImplementedError

    def _lay_out(self, **options: Any) -> Table:
        frame, title, notes = self._table_parts()
        return frame_table(frame, title=title, notes=notes, **options)

    def summary(self) -> Summary:
        """Return the table and its notes as a statsmodels ``Summary``."""
        from rdcont.report.summary import RDSummary, SummaryTable

        table = self._lay_out()
        return RDSummary([SummaryTable(table)], table.notes)

"""The export methods that results, comparisons and checks share, and writing files whole.

To give a new result every format, inherit from `FrameExport` and supply `_table_parts`.
"""

from __future__ import annotations

import os
import re
import shutil
import stat
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import pandas as pd
from pandas.api.types import is_list_like

from rdcont.errors import DataError, OptionError, suggestion
from rdcont.report.column import Cells
from rdcont.report.effects_table import Levels, estimates_table
from rdcont.report.latex import render_latex
from rdcont.report.markup import render_html, render_markdown, render_text
from rdcont.report.office import render_docx, render_excel
from rdcont.report.table import Labels, Table, frame_table
from rdcont.report.text import Advice

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary
    from typing_extensions import Unpack

FilePath = str | os.PathLike[str]

_BREAKS_A_LABEL = re.compile(r"[\\{}%#~$^&]|[^ -~]")
_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


class FrameOptions(TypedDict, total=False):
    """The options that every table takes. `to_latex` explains them."""

    digits: int
    labels: Labels
    caption: str | None
    label: str | None
    notes: str | Sequence[str] | bool | None
    standalone: bool


class TableOptions(FrameOptions, total=False):
    """The options that a table of fits takes."""

    stars: Levels
    estimate: Literal["corrected", "conventional"]
    below: str | Sequence[str] | None
    quantiles: Levels
    foot: str | Sequence[str] | bool | None
    extra_rows: Mapping[str, Any] | None


def _captioned(
    table: Table,
    caption: Any = None,
    label: Any = None,
    notes: Any = None,
    standalone: bool = False,
) -> Table:
    """Return the table with the options that stand around its cells."""
    if not isinstance(caption, str | None):
        raise OptionError(f"caption must be text, not {caption!r}.")
    # LaTeX would misread such a key, and escaping it would change it.
    if label is not None and (not isinstance(label, str) or _BREAKS_A_LABEL.search(label)):
        raise OptionError(
            f"label={label!r} cannot be a cross-reference key. Use ASCII letters, digits and "
            "':', '-', '_' or '.', as in 'tab:capital'."
        )
    added = (
        [] if isinstance(notes, bool | None) else list(notes) if is_list_like(notes) else [notes]
    )
    if not all(isinstance(note, str) for note in added):
        raise OptionError(f"notes must be text, a list of texts, or False for none, not {notes!r}.")
    own = [note for note in table.notes if notes is not False and not isinstance(note, Advice)]
    title, notes = table.title if caption is None else caption, (*own, *filter(None, added))
    return replace(table, title=title, notes=notes, label=label, standalone=standalone)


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
        return _captioned(self._lay_out(**layout), **captions)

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
                New names for rows and columns, over any that the model was given; or a list
                with a name for each column.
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
            below : {"se", "ci", "p", "adjusted"}, a list of them, or None
                What stands beneath each estimate: its error, its 95% interval, its p-value, or
                its p-value adjusted for several outcomes.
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
    """Tables of one fit or several. A subclass supplies `_table_cells`."""

    _table_options = tuple(TableOptions.__annotations__)

    def _table_cells(self) -> Cells:
        """Return the fits by their places."""
        raise NotImplementedError

    def _table_extras(self) -> tuple[str, ...]:
        """Return notes on the table as a whole."""
        return ()

    def _lay_out(self, **options: Any) -> Table:
        return estimates_table(self._table_cells(), self._table_extras(), **options)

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

    #: The labels of the model's variables.
    _variables: Mapping[str, str] = MappingProxyType({})

    def _table_parts(self) -> tuple[pd.DataFrame, str, tuple[str, ...]]:
        """Return the frame, its title and its notes."""
        raise NotImplementedError

    def _lay_out(self, **options: Any) -> Table:
        frame, title, notes = self._table_parts()
        return frame_table(frame, title=title, notes=notes, variables=self._variables, **options)

    def summary(self) -> Summary:
        """Return the table and its notes as a statsmodels ``Summary``."""
        from rdcont.report.summary import RDSummary, SummaryTable

        table = self._lay_out()
        return RDSummary([SummaryTable(table)], table.notes)


def write_atomically(path: FilePath, content: str | bytes) -> None:
    """Write `content` to `path`, so that a failure leaves any earlier file as it was.

    Text is written as UTF-8. A symbolic link is followed, and a file keeps its permissions.
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not {path!r}.")
    write_together({path: content})


def write_together(contents: Mapping[FilePath, str | bytes]) -> None:
    """Write several files as `write_atomically` does, and replace none until all are written."""
    drafts = {}
    with ExitStack() as cleanup:
        for path, content in contents.items():
            check_writable(path)
            data = content.encode("utf-8") if isinstance(content, str) else content
            with _writing(path) as target:
                if (descriptor := _descriptor(target)) is not None:
                    with open(descriptor, "wb", closefd=False) as stream:
                        stream.write(data)
                elif target.exists() and not target.is_file():
                    target.write_bytes(data)  # a pipe or a device must not be replaced by a file
                else:
                    drafts[path] = cleanup.enter_context(_draft(target, data))
        for path, draft in drafts.items():
            with _writing(path) as target:
                os.replace(draft, os.path.realpath(target))


def check_target(path: FilePath) -> None:
    """Refuse, before any work, a file that could not be written."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if os.path.isdir(target) or not os.path.isdir(target.parent):
        raise OptionError(f"{os.fspath(path)} must name a file in a folder that exists.")
    check_writable(path)


def check_writable(path: FilePath) -> None:
    """Refuse a read-only file, which a rename would replace regardless."""
    with _writing(path) as target:
        if _descriptor(target) is not None or not target.is_file():
            return
        # The system lets an administrator write to anything, so the mode is asked as well.
        if not (os.access(target, os.W_OK) and target.stat().st_mode & _WRITE_BITS):
            raise PermissionError("it is read-only")


def same_file(first: FilePath, second: FilePath) -> bool:
    """Tell whether two paths lead to one file, by any link or spelling, or will once written."""
    one, other = (os.path.realpath(os.path.expanduser(path)) for path in (first, second))
    try:
        return os.path.samefile(one, other)
    except OSError:
        return one.casefold() == other.casefold()  # as macOS and Windows would have it


@contextmanager
def _writing(path: FilePath) -> Iterator[Path]:
    target = Path(os.path.expanduser(path))
    try:
        yield target
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        if isinstance(error, FileNotFoundError):
            reason = f"the folder {str(target.parent)!r} does not exist"
        raise DataError(f"Cannot write {os.fspath(path)!r}: {reason}.") from error


def _descriptor(target: Path) -> int | None:
    """Return the open stream that a path names. The file behind it must be added to."""
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d{1,9})", str(target))
    return int(numbered[1]) if numbered else {"/dev/stdout": 1, "/dev/stderr": 2}.get(str(target))


@contextmanager
def _draft(target: Path, data: bytes) -> Iterator[Path]:
    target = Path(os.path.realpath(target))
    # Beside the target, because a rename is atomic only within one file system.
    temporary = target.with_name(f".rdcont-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)

"""What the command writes: where, in what format, and with what options."""

import argparse
import codecs
import io
import json
import os
import sys
from collections.abc import Callable, Sequence
from math import inf
from pathlib import Path
from typing import Any

from rdcont.cli.flags import FIGURE, FIGURE_FORMATS, FORMATS_BY_SUFFIX, TABLE, given
from rdcont.designs.continuous.dose import DoseResponse
from rdcont.errors import DataError, OptionError
from rdcont.multiple.specifications import single_fits
from rdcont.report.exports import FilePath, check_target, same_file, write_together
from rdcont.report.latex import latex_document
from rdcont.report.markup import html_document, rows_to_csv
from rdcont.report.office import render_docx, render_excel
from rdcont.report.table import FIGURE_DPI
from rdcont.results.reporting import report_files, report_targets

#: Formats that hold the estimates alone, at full precision.
_FOR_PROGRAMS = ("csv", "json")
_BINARY = {"docx": render_docx, "excel": render_excel}
_DOCUMENTS: dict[str, Callable[[str], str]] = {"latex": latex_document, "html": html_document}


def check_targets(arguments: argparse.Namespace) -> None:
    """Refuse, before any work, a file that could not be written or must not be."""
    taken = {"the data": arguments.data}
    reports = [] if arguments.report is None else report_targets(arguments.report)
    targets = [("--output", arguments.output), ("--plot", arguments.plot)]
    for flag, target in (*targets, *(("--report", each) for each in reports)):
        if target is None:
            continue
        for what, other in taken.items():
            if same_file(target, other):
                raise OptionError(f"{flag} {target} would overwrite {what}, {other}.")
        check_target(target)
        taken["the other output" if len(taken) == 1 else f"the file of {flag}"] = target


def _table_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the options of `to_latex` that the flags give."""
    options = given(arguments, TABLE)
    for name in options.keys() & {"labels", "extra_rows"}:
        options[name] = dict(options[name])
    if arguments.notes == ["none"]:
        options["notes"] = False
    return options


def output_format(arguments: argparse.Namespace) -> str:
    """Return the format, and refuse flags that would have no effect in it."""
    suffix = Path(arguments.output or "").suffix.lower()
    if suffix in (".doc", ".xls"):
        raise OptionError(f"--output cannot write {suffix} files. Use {suffix}x.")
    named = FORMATS_BY_SUFFIX.get(suffix)
    if suffix and not (named or arguments.format):
        raise OptionError(
            f"--output does not know {suffix} files. Use one of {', '.join(FORMATS_BY_SUFFIX)}, or "
            "give --format. A figure goes to --plot."
        )
    format = arguments.format or named or "text"
    if named in _BINARY and format != named:
        raise OptionError(f"--format {format} would make a {suffix} file that cannot be opened.")
    if format in _BINARY and arguments.output is None:
        raise OptionError(f"--format {format} needs a file. Give --output.")
    if format in _FOR_PROGRAMS and (options := _table_options(arguments)):
        flag = next(iter(options)).replace("_", "-")
        raise OptionError(f"--{flag} is for a printed table, and {format} holds the numbers alone.")
    if format not in _DOCUMENTS and (arguments.standalone or arguments.label is not None):
        flag = "--standalone" if arguments.standalone else "--label"
        raise OptionError(f"{flag} is for LaTeX and HTML, and the format is {format}.")
    if arguments.plot is None and given(arguments, FIGURE):
        raise OptionError(
            "--bins, --plot-order, --adjusted and --scatter need a figure. Give --plot."
        )
    if arguments.plot is not None and Path(arguments.plot).suffix[1:].lower() not in FIGURE_FORMATS:
        raise OptionError(
            f"--plot {arguments.plot} must end in one of {', '.join(FIGURE_FORMATS)}."
        )
    return format


def write(results: Any, further: Sequence[Any], format: str, arguments: argparse.Namespace) -> None:
    """Write every file or none, and then anything that goes to standard output."""
    content = _render(results, further, format, arguments)
    # A table for a program has no room for notes or checks, so a person gets them on stderr.
    if format in _FOR_PROGRAMS:
        for note in dict.fromkeys(note for fit in single_fits(results) for note in fit.notes):
            if not note.startswith("Warning"):
                print(f"rdcont: note: {note}", file=sys.stderr)
        for page in further:
            print(page.summary().as_text(), end="\n\n", file=sys.stderr)
    files: dict[FilePath, str | bytes] = {}
    if arguments.plot is not None:
        files[arguments.plot] = _figure(results, further, arguments)
    if arguments.output is not None:
        files[arguments.output] = content
    if arguments.report is not None:
        if not hasattr(results, "report"):
            raise OptionError("--report is for a fit of one outcome or several, and not of groups.")
        title, covariates = arguments.caption, arguments.check or None
        files |= report_files(results, arguments.report, covariates, title, (), arguments.progress)
    write_together(files)
    if arguments.output is None and isinstance(content, str):
        _show(content, format)


def _numbers(results: Any, format: str) -> str:
    frame = results.table if hasattr(results, "table") else results._exported()
    named = frame.index.nlevels > 1 or frame.index.name == "window"
    frame = (frame if named else frame.rename_axis("term")).reset_index()
    frame = frame.astype(object).where(frame.notna(), None)
    if format == "csv":
        return rows_to_csv([frame.columns, *frame.to_numpy()])
    # JSON has no infinite numbers, and null already stands for a missing one.
    frame = frame.mask(frame == inf, "Infinity").mask(frame == -inf, "-Infinity")
    return json.dumps(frame.to_dict("records"), indent=2) + "\n"


def _render(
    results: Any, further: Sequence[Any], format: str, arguments: argparse.Namespace
) -> str | bytes:
    """Return the results' table and any further ones as one document."""
    if format in _FOR_PROGRAMS:
        return _numbers(results, format)
    options = _table_options(arguments)
    shared = {name: options[name] for name in options.keys() & {"digits"}}
    pages = [(results, options), *((page, shared) for page in further)]
    if format in _BINARY:
        return _BINARY[format]([page._table(f"to_{format}", own) for page, own in pages])
    texts = [
        page.summary().as_text()
        if format == "text" and not own
        else getattr(page, f"to_{format}")(**own)
        for page, own in pages
    ]
    text = "\n\n".join(each.rstrip("\n") for each in texts) + "\n"
    return _DOCUMENTS[format](text) if arguments.standalone and format in _DOCUMENTS else text


def _show(content: str, format: str) -> None:
    """Write to standard output, which on Windows may have a code page such as cp1252.

    Text is for the console, and takes its encoding. The other formats are for a file, and are UTF-8
    as under ``--output``. HTML and Markdown can spell any character in ASCII, which suits both.
    """
    encoding = codecs.lookup(sys.stdout.encoding or "utf-8").name
    try:
        if encoding == "utf-8":
            sys.stdout.write(content)
        elif format == "text":
            sys.stdout.write(content.encode(encoding, "backslashreplace").decode(encoding))
        elif format in ("html", "markdown"):
            sys.stdout.write(content.encode("ascii", "xmlcharrefreplace").decode())
        else:
            sys.stdout.buffer.write(content.encode())
        sys.stdout.flush()
    except OSError as error:
        # Python would flush what is left as it exits, and fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader, such as `head`, has seen enough
            raise DataError(f"Cannot write to standard output: {error.strerror}.") from error


def _figure(results: Any, further: Sequence[Any], arguments: argparse.Namespace) -> bytes:
    """Return the image for ``--plot``."""
    import matplotlib

    matplotlib.use("Agg")
    options = {
        name.removeprefix("plot_"): value for name, value in given(arguments, FIGURE).items()
    }
    if options and not hasattr(results, "plot_data"):
        raise OptionError(
            "--bins, --plot-order and --adjusted draw a fit's data, not those of groups."
        )
    if not options and (curves := [page for page in further if isinstance(page, DoseResponse)]):
        if len(curves) > 1:
            raise OptionError("With --dose-response, --plot draws one fit's curve. Fit only one.")
        results = curves[0]
    drawn, image = results.plot_data(**options) if options else results.plot(), io.BytesIO()
    drawn.savefig(image, format=Path(arguments.plot).suffix[1:].lower(), dpi=FIGURE_DPI)
    return image.getvalue()

"""The command line: a thin layer over the library."""

import argparse
import sys
import warnings
from collections.abc import Sequence

from rdcont.cli.flags import parse, with_flags
from rdcont.cli.output import FOR_PROGRAMS, check_targets, figure, output_format, render, show
from rdcont.cli.pages import compute
from rdcont.errors import OptionError, RDError, RDWarning
from rdcont.multiple.specifications import single_fits
from rdcont.report.exports import FilePath, write_together
from rdcont.results.reporting import report_files

OUT_OF_MEMORY, BAD_INPUT, INTERRUPTED = 1, 2, 130


def _run(arguments: argparse.Namespace) -> None:
    check_targets(arguments)
    format = output_format(arguments)
    results, *further = compute(arguments)
    content = render(results, further, format, arguments)
    # A table for a program has no room for notes or checks, so a person gets them on stderr.
    if format in FOR_PROGRAMS:
        for note in dict.fromkeys(note for fit in single_fits(results) for note in fit.notes):
            if not note.startswith("Warning"):
                print(f"rdcont: note: {note}", file=sys.stderr)
        for page in further:
            print(page.summary().as_text(), end="\n\n", file=sys.stderr)
    files: dict[FilePath, str | bytes] = {}
    if arguments.plot is not None:
        files[arguments.plot] = figure(results, further, arguments)
    if arguments.output is not None:
        files[arguments.output] = content
    if arguments.report is not None:
        if not hasattr(results, "report"):
            raise OptionError("--report is for a fit of one outcome or several, and not of groups.")
        title, covariates = arguments.caption, arguments.check or None
        files |= report_files(results, arguments.report, covariates, title, (), arguments.progress)
    write_together(files)
    if arguments.output is None and isinstance(content, str):
        show(content, format)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RDWarning)
            _run(arguments)
    except RDError as error:
        print(f"rdcont: error: {with_flags(str(error))}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print(
            "rdcont: error: out of memory. Use fewer rows, quantiles or covariates.",
            file=sys.stderr,
        )
        return OUT_OF_MEMORY
    except KeyboardInterrupt:
        print("rdcont: interrupted", file=sys.stderr)
        return INTERRUPTED
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"rdcont: warning: {message}", file=sys.stderr)
    return 0

"""Split delimited text into a table."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from rdcont.data.numerals import MISSING_CODES
from rdcont.errors import DataError, OptionError
from rdcont.io.cells import doubles_are_doubtful, interpret
from rdcont.io.layout import HEAD_ROWS, column_names, is_number, locate_header, without_margins
from rdcont.io.options import ReadOptions
from rdcont.notes import caution

#: Ties go to the earlier one: commas also occur inside numbers, and spaces inside text.
_SEPARATORS = ("\t", ";", "|", ",")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)  # Excel's own first line
_HEAD_CHARACTERS = 1 << 21
# A value typed as the cutoff must equal the cutoff. From 3.1, pandas rounds exactly unasked.
_PANDAS = tuple(int(part) for part in re.findall(r"\d+", pd.__version__)[:2])
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_delimited(text: str, options: ReadOptions) -> pd.DataFrame:
    """Read decoded text, finding the separator and the header unless they are given."""
    if (sep := options.sep) is not None:
        sep = _NAMED.get(str(sep), sep)
        if not isinstance(sep, str) or len(sep) != 1 or sep in '"\n\r':
            raise OptionError(f"sep must be one character, 'tab' or 'space', not {sep!r}.")
    declared = _DECLARED.match(text)
    skipped = options.skip_rows or int(declared is not None)
    text = "".join(text.split("\n", skipped)[skipped:])
    sep = sep or (declared[1] if declared else _find_separator(text[:_HEAD_CHARACTERS]))
    if sep == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)

    head = list(islice(_records(text[:_HEAD_CHARACTERS], sep), HEAD_ROWS))
    rows = [row for _, row in head]
    header, last = locate_header(rows, options.skip_rows is not None)
    header_end = head[last][0]
    body = "".join(text.split("\n", header_end)[header_end:])
    below = [row for row in rows[header + 1 :] if len(row) > 1]
    cells = _fit_header(rows[header], below)
    names = column_names(["", *cells] if _has_row_names(cells, below, body, sep) else cells)

    # Pandas reads plain numbers fastest, but must not see 1.234 if the point may group digits.
    point_is_default = sep != ";"
    as_text = not point_is_default or options.decimal == "," or options.date_format is not None
    # It also pads short rows and cuts a long first row without a word, so count the fields.
    _check_widths(body, sep, len(names), skipped + header_end)
    frame = _parse(body, sep, names, as_text)
    if doubles_are_doubtful(frame):
        frame = _parse(body, sep, names, as_text=True)
    return interpret(without_margins(frame), options, point_is_default)


def _records(text: str, sep: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the number of the line on which it ends."""
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error:  # a quote that is never closed; pandas reports it
        return


def _find_separator(head: str) -> str:
    split = {
        sep: [row for _, row in islice(_records(head, sep), HEAD_ROWS) if len(row) > 1]
        for sep in (*_SEPARATORS, " ")
    }
    # A separator scores the rows that it gives its commonest number of fields.
    scores = {sep: max(Counter(map(len, rows)).values(), default=0) for sep, rows in split.items()}
    best = max(scores[sep] for sep in _SEPARATORS)
    if 2 * best < scores[" "]:
        return " "
    # A comma in a title must not outvote the semicolons of a file with decimal commas.
    for sep in ("\t", ";"):
        if 2 * scores[sep] > best and _has_header(split[sep]):
            return sep
    return max(_SEPARATORS, key=scores.__getitem__) if best else ","


def _has_header(rows: list[list[str]]) -> bool:
    """Tell whether the first row holds names, with numbers somewhere below it."""
    numeric = [any(map(is_number, row)) for row in rows]
    return not numeric[0] and 2 * sum(numeric) >= len(rows)


def _fit_header(cells: list[str], rows: list[list[str]]) -> list[str]:
    """Allow for a separator that ends each line."""
    if not rows:
        return cells
    width = Counter(map(len, rows)).most_common(1)[0][0]
    usual = [row for row in rows if len(row) == width]
    if width < len(cells) and not "".join(cells[width:]).strip():
        return cells[:width]
    if width > len(cells) and not any("".join(row[len(cells) :]).strip() for row in usual):
        return cells + [""] * (width - len(cells))
    return cells


def _has_row_names(names: list[str], rows: list[list[str]], body: str, sep: str) -> bool:
    """Tell whether each row starts with a distinct field that has no name, as R writes them."""
    labels = [row[0] for row in rows]
    if {len(row) for row in rows} != {len(names) + 1} or len(set(labels)) < len(labels):
        return False
    if body.startswith('"') or labels == [str(number + 1) for number in range(len(rows))]:
        return True
    if sep == ",":  # a decimal comma would add a field too
        return False
    caution(
        f"The header has one name fewer than the rows have fields, so the first field, such as "
        f"{labels[0]!r}, was taken for a row name. If another column lacks its name, add it."
    )
    return True


def _parse(body: str, sep: str, names: list[str], as_text: bool) -> pd.DataFrame:
    try:
        frame = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=sep,
            header=None,
            names=range(len(names)),
            usecols=range(len(names)),
            index_col=False,
            dtype=object if as_text else None,
            keep_default_na=False,
            na_values=MISSING_CODES,
            skipinitialspace=True,
            low_memory=False,
            **_EXACT_FLOATS,
        )
    except pd.errors.EmptyDataError:
        raise DataError("it has no rows of data.") from None
    except pd.errors.ParserError as error:
        if "EOF inside string" in str(error):
            raise DataError('a quote (") is opened and never closed.') from None
        raise DataError("it has no rows of data that match its header.") from None
    return frame.set_axis(names, axis=1)


def _check_widths(body: str, sep: str, width: int, skipped: int) -> None:
    if '"' not in body and sep != " ":
        counts = {line.count(sep) for line in body.split("\n") if line}
        if counts <= {width - 1}:
            return
    footnote = None
    for line, row in _records(body, sep):
        if len(row) == width and footnote is None:
            continue
        if not "".join(row).strip():
            continue
        if len(row) == 1 and width > 1 and not is_number(row[0]):
            footnote = footnote or (line, row)
            continue
        if footnote is None and len(row) > width and not "".join(row[width:]).strip():
            continue
        line, row = footnote or (line, row)
        raise DataError(
            f"line {line + skipped} has {len(row)} fields ({sep.join(row)[:60]!r}), but the "
            f"header has {width}. Mend the line, or set the option sep (now {sep!r}) or skip_rows."
        )

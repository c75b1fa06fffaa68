"""Find the table in delimited text or in a workbook: below any title, above any footnotes."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from rdcont.data.cells import MISSING_AMONG_NUMBERS, MISSING_CODES
from rdcont.errors import DataError, OptionError
from rdcont.io.columns import (
    ReadOptions,
    doubles_are_doubtful,
    has_fractions,
    interpret,
    only_mark,
    with_dates,
)
from rdcont.limits import EXACT_WHOLE
from rdcont.notes import caution

READABLE = "CSV, Stata, SPSS, SAS, R, Excel or Parquet"
_UNICODE = [
    f"utf-{form}" for form in ("8", "8-sig", "16", "16-le", "16-be", "32", "32-le", "32-be")
]
#: Given more code pages to choose from, chardet takes Spanish for Polish. Latin-1 fits any bytes.
_DETECTION: dict[str, Any] = {
    "include_encodings": ["ascii", *_UNICODE, "cp1252", "iso8859-1", "cp932", "gb18030", "cp949"],
    "no_match_encoding": "iso8859-1",
    "prefer_superset": False,
    "compat_names": False,
}
#: Ties go to the earlier one: commas also occur inside numbers, and spaces inside text.
_SEPARATORS = ("\t", ";", "|", ",")
_DECLARED = re.compile(rb'"?sep=([\t -~])"?[,;\t]*\n', re.IGNORECASE)  # Excel's own first line
#: Rows examined to find the separator and the header.
_HEAD_ROWS = 200
_NUMBER = re.compile(r"[-+−]?[\d.,' ]*\d(?:[eE][-+]?\d+)?")
_YEAR = re.compile(r"[12]\d{3}")
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?", re.IGNORECASE)
# A value typed as the cutoff must equal the cutoff. From 3.1, pandas rounds exactly unasked.
_PANDAS = tuple(int(part) for part in re.findall(r"\d+", pd.__version__)[:2])
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_delimited(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    """Read text, finding the separator and the header unless they are given."""
    text = _as_utf8(content, name, options.encoding)
    declared = _DECLARED.match(text)
    skipped = options.skip_rows or int(declared is not None)
    text = b"".join(text.split(b"\n", skipped)[skipped:])
    sep = options.sep or (declared[1].decode() if declared else _find_separator(text))
    if sep == " ":
        text = re.sub(rb"(?m)^ +| +$", b"", text)

    head = list(islice(_records(text, sep), _HEAD_ROWS))
    rows = [row for _, row in head]
    header, last = _locate_header(rows, options.skip_rows is not None)
    header_end = head[last][0]
    body = b"".join(text.split(b"\n", header_end)[header_end:])
    below = [row for row in rows[header + 1 :] if len(row) > 1]
    names = _column_names(_fit_header(rows[header], below, sep, quoted=body.startswith(b'"')))
    # Pandas pads short rows and cuts a long first row without a word, so count the fields.
    _check_widths(body, sep, len(names), skipped + header_end)

    # It reads numbers fastest, but must not take 1.234 for one if the point may group digits.
    full = (map(str.strip, row) for row in rows[last + 1 :] if len(row) == len(names))
    marks = list(map(only_mark, zip(*full, strict=True)))
    decimal = options.decimal or ("," if "," in marks else ".")
    # A format for dates, or a missing code such as -99,9, is matched to the cells as written.
    as_written = options.date_format or (decimal == "," and "," in "".join(options.na_values))
    frame = _parse(body, sep, names, None if as_written else decimal)
    is_usual = options.decimal or (decimal == "." and sep != ";")
    is_shown = (mark == decimal and has_fractions(frame.iloc[:, k]) for k, mark in enumerate(marks))
    if any(dtype.kind == "f" for dtype in frame.dtypes) and (
        not (is_usual or any(is_shown)) or doubles_are_doubtful(frame, decimal)
    ):
        frame = _parse(body, sep, names, None)
    return interpret(_without_margins(frame), options, decimal, point_is_default=sep != ";")


def read_excel(content: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read a sheet, finding it and its header unless they are given."""
    from python_calamine import CalamineWorkbook

    with warnings.catch_warnings():
        # It asks for an option on merged cells that its releases for Python 3.10 do not take.
        warnings.simplefilter("ignore", DeprecationWarning)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        load, names = cache(book.get_sheet_by_name), book.sheet_names
        if options.sheet is None and len(names) > 1:
            names = [name for name in names if _is_table(load(name))] or names[:1]
        rows = load(pick_table(names, options.sheet, "sheet")).to_python(skip_empty_area=False)
    grid = pd.DataFrame(
        [list(map(_as_typed, row)) for row in rows[options.skip_rows :]], dtype=object
    )
    grid = grid.loc[:, grid.notna().any()]
    head = [
        ["" if pd.isna(cell) else str(cell) for cell in row]
        for row in grid.head(_HEAD_ROWS).to_numpy()
    ]
    header, last = _locate_header(head, options.skip_rows is not None)
    frame = _without_margins(grid.iloc[last + 1 :].set_axis(_column_names(head[header]), axis=1))
    return with_dates(interpret(frame, options, ""))


def _as_typed(cell: Any) -> Any:
    """Return NaN for an empty cell or an error, and a whole number as an integer."""
    if type(cell) is float:
        return int(cell) if cell.is_integer() and abs(cell) < EXACT_WHOLE else cell
    return np.nan if cell == "" else cell


def _is_table(sheet: Any) -> bool:
    """Tell a sheet of data from a cover sheet or a codebook, which have few numbers."""
    rows = [row for row in sheet.to_python(nrows=_HEAD_ROWS) if any(cell != "" for cell in row)]
    numeric = sum(any(_is_number(str(cell)) for cell in row) for row in rows)
    return bool(rows) and len(rows[0]) > 1 and 2 * numeric >= len(rows)


def pick_table(names: list[str], sheet: str | int | None, noun: str) -> str:
    """Return the table that the option `sheet` names or numbers, or else the only one."""
    if sheet is None and len(names) > 1:
        raise DataError(f"it has the {noun}s {names}. Choose one with the option sheet.")
    if sheet is None or sheet in names:
        return str(sheet or names[0])
    if not (str(sheet).isdecimal() and int(sheet) < len(names)):
        raise OptionError(f"it has no {noun} {sheet!r}, only {names}.")
    return names[int(sheet)]


def _as_utf8(content: bytes, name: str, encoding: str | None) -> bytes:
    """Return a file's text, with Unix line ends. A code page can only be guessed, so that warns."""
    import chardet

    chosen = (
        encoding or chardet.detect(content, max_bytes=len(content) + 1, **_DETECTION)["encoding"]
    )
    if chosen is None:
        raise DataError(
            f"it is not text, nor in a binary format that is read. Save it as {READABLE}."
        )
    try:
        text = content if chosen == "ascii" and not encoding else content.decode(chosen).encode()
    except UnicodeError as error:
        raise DataError(f"it is not {chosen} ({error}). Set the option encoding.") from None
    text = text.rstrip(b"\x1a\0")  # DOS marks the end of a file
    if b"\0" in text:
        raise DataError(f"it is not text throughout: read as {chosen}, it holds zero bytes.")
    if not (encoding or chosen in ("ascii", *_UNICODE)):
        words = (word[0].decode() for word in re.finditer(rb"[^\0-@|]+", text))
        example = next((word for word in words if not word.isascii()), "")
        caution(
            f"'{name}' is not UTF-8, so it was read as {chosen}. Numbers are unaffected. If text "
            f"such as {example[:30]!r} looks wrong, set the option encoding."
        )
    # Files that were joined may each have a mark of their byte order. One byte is found fastest.
    for old, new in ((codecs.BOM_UTF8, b""), (b"\r\n", b"\n"), (b"\r", b"\n")):
        text = text.replace(old, new) if old[:1] in text else text
    return text


def _records(text: bytes, sep: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the number of the line on which it ends."""
    # A field may be as long as the file, as a border's outline can be. The limit is only raised.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    lines = io.TextIOWrapper(io.BytesIO(text), "utf-8")
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, row


def _find_separator(text: bytes) -> str:
    split = {
        sep: [row for _, row in islice(_records(text, sep), _HEAD_ROWS) if len(row) > 1]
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
    numeric = [any(map(_is_number, row)) for row in rows]
    return not numeric[0] and 2 * sum(numeric) >= len(rows)


def _fit_header(cells: list[str], rows: list[list[str]], sep: str, quoted: bool) -> list[str]:
    """Allow for a separator that ends each line, and for the unnamed row names that R writes."""
    widths = Counter(map(len, rows))
    width = max(widths, key=widths.__getitem__, default=len(cells))
    spare = cells[width:] + [c for row in rows if len(row) == width for c in row[len(cells) :]]
    if not "".join(spare).strip():
        return (cells + [""] * width)[:width]
    labels = [row[0] for row in rows]
    if set(widths) != {len(cells) + 1} or len(set(labels)) < len(labels):
        return cells
    if not quoted and labels != [str(count + 1) for count in range(len(rows))]:
        if sep == ",":  # a decimal comma would add a field too
            return cells
        caution(
            f"The header has one name fewer than the rows have fields, so the first field, such as "
            f"{labels[0]!r}, was taken for a row name. If another column lacks its name, add it."
        )
    return ["", *cells]


def _parse(body: bytes, sep: str, names: list[str], decimal: str | None) -> pd.DataFrame:
    """Read the rows with this decimal mark or, if there is none, as text."""
    try:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=sep,
            header=None,
            names=range(len(names)),
            usecols=range(len(names)),
            index_col=False,
            dtype=None if decimal else object,
            decimal=decimal or ".",
            keep_default_na=False,
            na_values=MISSING_CODES,
            skipinitialspace=b" " in body,  # which slows the reading
            low_memory=False,
            **_EXACT_FLOATS,
        )
    except pd.errors.EmptyDataError:
        raise DataError("it has no rows of data.") from None
    except pd.errors.ParserError as error:
        if "EOF inside string" in str(error):
            raise DataError('a quote (") is opened and never closed.') from None
        raise DataError("it has no rows of data that match its header.") from None
    # Among whole numbers beyond 2**63, pandas keeps a blank as text, which would hide a footnote.
    if decimal and frame.tail(1).isin([""]).any(axis=None):
        return _parse(body, sep, names, None)
    return frame.set_axis(names, axis=1)


def _is_tidy(body: bytes, sep: bytes, width: int) -> bool:
    """Tell quickly whether every line has `width` fields, and quotes only stand around fields."""
    unquoted = body.split(b'"')[::2] if b'"' in body else [body]
    if not {piece[-1:] for piece in unquoted[:-1]} <= {b"", b"\n", sep}:
        return False
    others = bytes(set(range(256)) - set(sep + b"\n"))
    lines = b"".join(unquoted).translate(None, others).split(b"\n")
    return set(lines[:-1] if body.endswith(b"\n") else lines) == {sep * (width - 1)}


def _check_widths(body: bytes, sep: str, width: int, skipped: int) -> None:
    if sep != " " and _is_tidy(body, sep.encode(), width):
        return
    footnote = None
    for line, row in _records(body, sep):
        if len(row) == width and footnote is None:
            continue
        if not "".join(row).strip():
            continue
        if len(row) == 1 and width > 1 and not _is_number(row[0]):
            footnote = footnote or (line, row)
            continue
        if footnote is None and len(row) > width and not "".join(row[width:]).strip():
            continue
        line, row = footnote or (line, row)
        raise DataError(
            f"line {line + skipped} has {len(row)} fields ({sep.join(row)[:60]!r}), but the "
            f"header has {width}. Mend the line, or set the option sep (now {sep!r}) or skip_rows."
        )


def _is_number(cell: str) -> bool:
    """Tell whether a cell looks like a number in any convention."""
    return _NUMBER.fullmatch(cell.strip()) is not None


def _find_header(rows: Sequence[Sequence[str]]) -> int:
    """Return the position of the row that names the columns."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    content = [position for position, count in enumerate(filled) if count]
    if not content:
        raise DataError("it is empty.")
    usual = Counter(filled[position] for position in content if filled[position] > 1)
    width = max(usual, key=lambda count: (usual[count], count), default=1)
    for position, following in zip(content, [*content[1:], None], strict=True):
        if 2 * filled[position] <= width:
            continue
        # A title or a comment may spill over several cells, but then a row of names follows it.
        if following is not None and not any(map(_is_number, rows[following])):
            set_apart = following > position + 1 or rows[position][0].startswith("#")
            if filled[following] + set_apart > filled[position]:
                continue
        numbers = [cell for cell in rows[position] if _is_number(cell)]
        data = [cell for cell in numbers if not _YEAR.fullmatch(cell.strip())]
        if 2 * len(data) >= filled[position]:
            raise DataError(
                f"its first full row holds numbers such as {data[0]!r}, not names. Add a header, "
                "or say how many lines stand above it with the option skip_rows."
            )
        return position
    return content[0]


def _end_of_header(rows: Sequence[Sequence[str]], header: int) -> int:
    """Return the position of the header's last row, which may hold units or descriptions."""
    second, below = rows[header + 1 : header + 2], rows[header + 2 :]
    if not below or any(map(_is_number, second[0])):
        return header
    words = [
        cell
        for column, cell in enumerate(second[0])
        if cell.strip().lower() not in MISSING_AMONG_NUMBERS
        and 2 * sum(column < len(row) and _is_number(row[column]) for row in below) > len(below)
    ]
    if len(words) < 2:
        return header
    caution(
        f"Left out the row below the header, which has text such as {words[0]!r} above numbers. "
        "If that row holds the names, set the option skip_rows."
    )
    return header + 1


def _locate_header(rows: Sequence[Sequence[str]], is_first: bool) -> tuple[int, int]:
    """Return the row of names, and the last row above the data."""
    header = 0 if is_first and any(rows) else _find_header(rows)
    return header, _end_of_header(rows, header)


def _column_names(cells: Sequence[str]) -> list[str]:
    """Trim the names, and give one to each column that has none. Repeats are kept as they are."""
    return [" ".join(cell.split()) or f"Unnamed: {column}" for column, cell in enumerate(cells)]


def _without_margins(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop empty rows, empty unnamed columns, repeats of the header, footnotes and a total."""
    present = frame.notna()
    unnamed = frame.columns.str.startswith("Unnamed: ")
    columns = ~unnamed | present.any().to_numpy()
    counts = present.to_numpy().sum(axis=1)
    keep = counts > 0
    frame = frame.loc[:, columns]
    if frame.shape[1] > 1 and all(dtype.kind not in "fi" for dtype in frame.dtypes):
        keep &= ~(frame.astype(object) == frame.columns.to_numpy()).all(axis=1).to_numpy()
    for position in range(len(frame) - 1, -1, -1) if frame.shape[1] > 1 else ():
        first = frame.iat[position, 0]
        if not keep[position]:
            continue
        if not isinstance(first, str) or _is_number(first):
            break
        if _TOTAL.fullmatch(first.strip()) and (frame.iloc[:, 0] == first).sum() == 1:
            caution(f"Left out the last row, {first!r}.")
        elif counts[position] > 1:
            break
        keep[position] = False
    return (frame if keep.all() else frame.loc[keep]).reset_index(drop=True).infer_objects()

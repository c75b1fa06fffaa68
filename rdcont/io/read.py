"""Read a data file, whatever program saved it. Nothing in a file is ever evaluated."""

from __future__ import annotations

import importlib
import io
import os
import re
import tarfile
import zipfile
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Literal, NamedTuple

import pandas as pd

from rdcont.data.convert import set_labels
from rdcont.errors import DataError, OptionError, RDError, quoted, suggestion
from rdcont.io import statistical
from rdcont.io.columns import ReadOptions, mask_missing
from rdcont.io.sheets import READABLE, read_delimited, read_excel


class Format(NamedTuple):
    signature: bytes  # a pattern for the start of the file
    #: If no signature fits, these decide: a damaged file is refused as what it claims to be.
    suffixes: tuple[str, ...] = ()
    extra: str = ""  # which installs its reader


_FORMATS = {
    "Excel": Format(rb"PK\x03\x04|\xd0\xcf\x11\xe0", extra="excel"),
    "Parquet": Format(rb"PAR1[^\0]*\0", extra="parquet"),
    "Feather": Format(rb"ARROW1\0", extra="parquet"),
    "Stata": Format(rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0", (".dta",)),
    "SPSS": Format(rb"\$FL[23]", (".sav", ".zsav"), "spss"),
    "SPSS portable": Format(b"", (".por",), "spss"),
    "SAS": Format(rb"\0{12}\xc2\xea\x81\x60", (".sas7bdat",), "sas"),
    "SAS transport": Format(rb"HEADER RECORD\*{7}LIB", (".xpt",), "sas"),
    "R": Format(
        rb"RD[ABX][23]\r?\n|[BX]\n[\0\x02\x03]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
        (".rds", ".rda", ".rdata"),
        "r",
    ),
}
_PICKLE = re.compile(rb"\x80[\x02-\x05]")
_UNREAD_SUFFIXES = (".mat", ".json", ".h5", ".pdf", ".7z", ".rar", ".zst")

_ZIP = b"PK\x03\x04"
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY": "bz2", rb"\xfd7zXZ": "lzma"}
_TAR = re.compile(rb".{257}ustar[\0 ]", re.DOTALL)
#: Members that show a zip file to be a spreadsheet.
_DOCUMENT_PARTS = {"[Content_Types].xml", "mimetype"}
#: What operating systems add to a folder.
_CLUTTER = re.compile(r"(?:^|/)(?:__MACOSX/|\.[^/.]|(?:Thumbs\.db|desktop\.ini)$)", re.IGNORECASE)
#: What comes with a table to explain it or to analyse it.
_COMPANION = re.compile(
    r"(?:^|/)(?:read_?me|licen[cs]e|codebook)[^/]*$|\.(?:md|pdf|docx?|html?|do|r|py|log)$",
    re.IGNORECASE,
)
#: A compressed file in a compressed tar archive has three layers.
_MAX_LAYERS = 4


def read_data(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: str | None = None,
    sheet: str | int | None = None,
    skip_rows: int | None = None,
    na_values: str | Sequence[str] | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Stata, SPSS, SAS, R, Excel, Parquet or Feather file.

    Each option is detected when it is None. Where a file could be read in two ways, the error or
    warning names the option that settles it. Pickles are refused.

    Parameters
    ----------
    path : str or path-like
        A local file. It may be compressed, or the one table in a zip or tar archive.
    encoding : str, optional
        Of the file's text, such as ``"cp1252"``.
    sep : str, optional
        The character between fields, or ``"tab"`` or ``"space"``.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : str, optional
        The character that groups digits.
    sheet : str or int, optional
        The name of a worksheet, or of a data frame in an .RData file, or its position from 0.
    skip_rows : int, optional
        The number of lines above the header.
    na_values : str or list of str, optional
        Further codes for a missing value, such as ``"-999"`` or ``"9999-12-31"``.
    date_format : str, optional
        Of dates written as text, such as ``"%d/%m/%Y"``.
    timezone : str, optional
        Of the times that R saved without their zone, such as ``"Europe/Berlin"``.

    Returns
    -------
    DataFrame
        Labelled variables hold their numbers, and percentages their text. A model finds the
        labels of values and variables, and the file's decimal mark, in ``attrs``.

    Raises
    ------
    DataError
        If the file is absent, damaged or ambiguous.
    OptionError
        If an option has a value that it cannot take.

    Examples
    --------
    >>> towns = read_data("towns.csv", decimal=",")  # doctest: +SKIP
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"read_data takes the path of a file, not a {type(path).__name__}.")
    options = ReadOptions(
        encoding, sep, decimal, thousands, sheet, skip_rows, na_values, date_format, timezone
    )
    file = Path(os.path.expanduser(path))
    kind = "compressed"
    try:
        content, name = _unpack(_load(file), file.name)
        kind = _file_format(content, name)
        frame = _read(content, kind, file.name, options)
    except RDError as error:
        failure = OptionError if isinstance(error, OptionError) else DataError
        raise failure(f"Cannot read '{path}': {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        if isinstance(error, ImportError) and kind in _FORMATS and (extra := _FORMATS[kind].extra):
            raise DataError(
                f"Reading {kind} files needs an extra: pip install 'rdcont[{extra}]'."
            ) from error
        reason = str(error) or f"its reader stopped with {type(error).__name__}."
        raise DataError(f"Cannot read '{path}' as {kind} data: {reason}") from error
    if frame.empty:
        raise DataError(f"Cannot read '{path}': it has no rows of data.")
    return frame


def _load(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except FileNotFoundError:
        nearby = os.listdir(file.parent) if file.parent.is_dir() else []
        raise DataError(f"there is no such file.{suggestion(file.name, nearby)}") from None
    except OSError as error:
        raise DataError(f"{str(error.strerror).lower()}.") from None


def _read(content: bytes, kind: str, name: str, options: ReadOptions) -> pd.DataFrame:
    if options.sheet is not None and kind not in ("Excel", "R"):
        raise OptionError(f"it is a {kind} file, which has no sheets. Leave the option sheet out.")
    if kind == "text":
        return read_delimited(content, name, options)
    if kind == "Excel":
        return read_excel(content, options)
    if kind in ("Parquet", "Feather"):
        read = pd.read_parquet if kind == "Parquet" else pd.read_feather
        return mask_missing(read(io.BytesIO(content)), options.na_values)
    if kind == "Stata":
        frame, codes, variables = statistical.read_stata(content, options.encoding)
    elif kind == "R":
        frame, codes, variables = statistical.read_r(content, options)
    else:
        frame, codes, variables = statistical.read_spss_or_sas(content, kind, options.encoding)
    frame = mask_missing(frame, options.na_values)
    set_labels(frame, codes, variables)
    return frame


def _file_format(content: bytes, name: str) -> str:
    """Return the name of the format, or "text" for whatever has no signature."""
    suffix = Path(name).suffix.lower()
    if suffix in (".pkl", ".pickle") or _PICKLE.match(content):
        raise DataError(f"it is a pickle, which can run code. Save it as {READABLE}.")
    if suffix in _UNREAD_SUFFIXES:
        raise DataError(f"{suffix} files are not read. Save it as {READABLE}.")
    for kind, each in _FORMATS.items():
        if each.signature and re.match(each.signature, content):
            return kind
    return next((kind for kind, each in _FORMATS.items() if suffix in each.suffixes), "text")


def _unpack(content: bytes, name: str) -> tuple[bytes, str]:
    """Return the content and the name of the one table in a file, which may be the file itself.

    Pandas would refuse an archive with a README, or one that was made on a Mac.
    """
    for _ in range(_MAX_LAYERS):
        module = next((m for magic, m in _COMPRESSIONS.items() if re.match(magic, content)), None)
        if module is not None:
            content = importlib.import_module(module).decompress(content)
            name = re.sub(r"\.(gz|bz2|xz)$", "", name, flags=re.IGNORECASE)
        elif _TAR.match(content):
            with tarfile.open(fileobj=io.BytesIO(content)) as tar:
                name = _the_table([member.name for member in tar if member.isfile()])
                content = (tar.extractfile(name) or io.BytesIO()).read()
        elif content.startswith(_ZIP):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if _DOCUMENT_PARTS & set(archive.namelist()):
                    break
                name = _the_table([n for n in archive.namelist() if not n.endswith("/")])
                content = archive.read(name)
        else:
            break
    return content, PurePosixPath(name).name


def _the_table(names: list[str]) -> str:
    files = [name for name in names if not _CLUTTER.search(name)]
    tables = [name for name in files if not _COMPANION.search(name)] or files
    if not tables:
        raise DataError("the archive holds no table.")
    if len(tables) > 1:
        raise DataError(
            f"the archive holds {len(tables)} files ({quoted(tables)}). Extract the one to read."
        )
    return tables[0]

"""Read a data file, whatever program saved it. Nothing in a file is ever evaluated."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from rdcont.data.convert import set_labels
from rdcont.errors import DataError, OptionError, RDError, suggestion
from rdcont.io import statistical
from rdcont.io.archives import unpack
from rdcont.io.cells import mask_missing
from rdcont.io.decode import decode
from rdcont.io.delimited import read_delimited
from rdcont.io.excel import read_excel
from rdcont.io.formats import FORMATS, file_format
from rdcont.io.options import ReadOptions
from rdcont.io.r import read_r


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
        Further codes for a missing value, such as ``"-999"``.
    date_format : str, optional
        Of dates written as text, such as ``"%d/%m/%Y"``.
    timezone : str, optional
        Of the times that R saved without their zone, such as ``"Europe/Berlin"``.

    Returns
    -------
    DataFrame
        Labelled variables hold their numbers, and percentages their text. A model finds the
        labels and the file's decimal mark in ``attrs``.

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
        content, name = unpack(_load(file), file.name)
        kind = file_format(content, name)
        frame = _read(content, kind, file.name, options)
    except RDError as error:
        failure = OptionError if isinstance(error, OptionError) else DataError
        raise failure(f"Cannot read '{path}': {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        if isinstance(error, ImportError) and kind in FORMATS and (extra := FORMATS[kind].extra):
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
        return read_delimited(decode(content, options.encoding, name), options)
    if kind == "Excel":
        return read_excel(content, options)
    if kind == "Stata":
        frame, labels = statistical.read_stata(content, options.encoding)
    elif kind == "R":
        frame, labels = read_r(content, options)
    elif kind in statistical.READSTAT_READERS:
        frame, labels = statistical.read_spss_or_sas(content, kind, options.encoding)
    else:
        read = pd.read_parquet if kind == "Parquet" else pd.read_feather
        frame, labels = read(io.BytesIO(content)), {}
    frame = mask_missing(frame, options.na_values)
    set_labels(frame, labels, {})
    return frame

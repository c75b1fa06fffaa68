"""The options of `read_data`, which documents them."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import pandas as pd

from rdcont.data.numerals import GROUPING
from rdcont.errors import OptionError


@dataclass
class ReadOptions:
    """What the user has said about a file. None is left to be detected."""

    encoding: str | None
    sep: str | None
    decimal: str | None
    thousands: str | None
    sheet: str | int | None
    skip_rows: int | None
    na_values: Any  # becomes a list of texts
    date_format: str | None
    timezone: str | None

    def __post_init__(self) -> None:
        skip = self.skip_rows
        if skip is not None and (not isinstance(skip, Integral) or skip < 0):
            raise OptionError(f"skip_rows must be a whole number from 0, not {skip!r}.")
        try:
            "a".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError, ValueError):
            raise OptionError(
                f"encoding={self.encoding!r} is unknown. Try 'utf-8' or 'cp1252'."
            ) from None
        try:
            pd.Timestamp(0, tz=self.timezone)
        except (LookupError, TypeError, ValueError, OSError):
            raise OptionError(
                f"timezone={self.timezone!r} is unknown. Try 'Europe/Berlin', 'America/New_York' "
                "or 'UTC'."
            ) from None
        if self.decimal not in (None, ".", ","):
            raise OptionError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        marks = [mark for mark in ".,_" + GROUPING if mark != self.decimal]
        if self.thousands not in (None, *marks):
            raise OptionError(
                "thousands must be a comma, a point, a space or an apostrophe, and differ from "
                f"decimal: got {self.thousands!r}."
            )
        if not isinstance(self.date_format, str | None):
            raise OptionError(
                f"date_format must be text such as '%d/%m/%Y', not {self.date_format!r}."
            )
        # Either of the point and the comma implies the other.
        self.decimal = self.decimal or {".": ",", ",": "."}.get(self.thousands or "")
        codes = () if self.na_values is None else self.na_values
        self.na_values = list(map(str, codes if pd.api.types.is_list_like(codes) else [codes]))

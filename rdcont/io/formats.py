"""Tell a file's format by its signature, since extensions are often wrong."""

import re
from pathlib import Path
from typing import NamedTuple

from rdcont.errors import DataError


class Format(NamedTuple):
    signature: bytes  # a pattern for the start of the file
    #: If no signature fits, these decide: a damaged file is refused as what it claims to be.
    suffixes: tuple[str, ...] = ()
    extra: str = ""  # which installs its reader


FORMATS = {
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
_UNREAD_SUFFIXES = (".mat", ".json", ".ods", ".h5", ".pdf", ".7z", ".rar", ".zst")
READABLE = "CSV, Stata, SPSS, SAS, R, Excel or Parquet"


def file_format(content: bytes, name: str) -> str:
    """Return the name of the format, or "text" for whatever has no signature."""
    suffix = Path(name).suffix.lower()
    if suffix in (".pkl", ".pickle") or _PICKLE.match(content):
        raise DataError(f"it is a pickle, which can run code. Save it as {READABLE}.")
    if suffix in _UNREAD_SUFFIXES:
        raise DataError(f"{suffix} files are not read. Save it as {READABLE}.")
    for kind, each in FORMATS.items():
        if each.signature and re.match(each.signature, content):
            return kind
    return next((kind for kind, each in FORMATS.items() if suffix in each.suffixes), "text")

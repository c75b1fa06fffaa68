"""Recognise dates kept as digits, in which 200012 and 200101 are a month apart and not 89."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.data.sample import Sample

#: So many rows, spread over the sample, show its codes. More would only take longer.
GLANCE = 2000
#: Fewer distinct numbers could spell dates by chance.
MIN_CODES = 6

_YEAR, _MONTH = r"(?:1[89]|20)\d\d", r"(?:0[1-9]|1[0-2])"
#: Single precision rounds eight digits to an even number, and so to a day 00 or 32.
_DAY = r"(?:[0-2]\d|3[0-2])"


class Layout(NamedTuple):
    """A way to write a date as a number."""

    meaning: str
    pattern: str  # of the number, written with two decimals
    periods: str = ""  # a formula for the periods since the year 0, with {0} for the column
    date_format: str = ""  # or the format that makes it a date


LAYOUTS = (
    Layout("a year and a quarter", rf"{_YEAR}[1-4]\.00", "4 * ({0} // 10) + {0} % 10"),
    Layout("a year and a quarter", rf"{_YEAR}0[1-4]\.00", "4 * ({0} // 100) + {0} % 100"),
    Layout("a year and a quarter", rf"{_YEAR}\.[1-4]0", "4 * ({0} // 1) + round({0} % 1 * 10)"),
    Layout("a year and a month", rf"{_YEAR}{_MONTH}\.00", "12 * ({0} // 100) + {0} % 100"),
    Layout("a year and a month", rf"{_YEAR}\.{_MONTH}", "12 * ({0} // 1) + round({0} % 1 * 100)"),
    Layout(
        "a year and a week",
        rf"{_YEAR}(?:0[1-9]|[1-4]\d|5[0-3])\.00",
        "52.18 * ({0} // 100) + {0} % 100",
    ),
    Layout("a date", rf"{_YEAR}{_MONTH}{_DAY}\.00", date_format="%Y%m%d"),
    Layout("a date and a time", rf"{_YEAR}{_MONTH}{_DAY}\d{{2}}\.00", date_format="%Y%m%d%H"),
    Layout("a date and a time", rf"{_YEAR}{_MONTH}{_DAY}\d{{4}}\.00", date_format="%Y%m%d%H%M"),
    Layout("a date and a time", rf"{_YEAR}{_MONTH}{_DAY}\d{{6}}\.00", date_format="%Y%m%d%H%M%S"),
    Layout("a date", rf"[1-3]?\d{_MONTH}{_YEAR}\.00", date_format="%d%m%Y"),
    Layout("a date", rf"1?\d{_DAY}{_YEAR}\.00", date_format="%m%d%Y"),
)
#: The step from a period's last code to the next one's first, as from 12 to 101, by what the
#: last two digits count. It stays when the codes are centred, or have no century.
CARRIES = {"months": (89,), "days": (70, 71, 72, 73), "weeks": (48, 49), "minutes": (41,)}


def calendar_codes(sample: Sample) -> list[str]:
    """Warn if the running variable is a calendar code that skips numbers within the sample."""
    if sample.dated:
        return []
    first = float(sample.running[0] + sample.cutoffs[0])
    if sample.cutoff_codes is None and 0.001 < first % 1 < 0.999 and not 1800 < first < 2100:
        return []  # one row rules out nearly every measurement
    rows = np.linspace(0, len(sample.rows) - 1, min(GLANCE, len(sample.rows))).astype(np.intp)
    cutoff = 0 if sample.cutoff_codes is None else sample.cutoff_codes[rows]
    codes = np.unique(np.round(sample.running[rows] + np.array(sample.cutoffs)[cutoff], 3))
    # Codes that are evenly spaced, such as the months of one year, measure time well enough.
    if len(codes) < MIN_CODES or np.diff(codes).max() < 2 * np.diff(codes).min():
        return []
    name = sample.names.running
    for layout in LAYOUTS:
        if all(re.fullmatch(layout.pattern, f"{code:.2f}") for code in codes):
            # Gaps within one year are only periods with no rows.
            if layout.periods and f"{codes[0]:.0f}"[:4] == f"{codes[-1]:.0f}"[:4]:
                return []
            return [
                f"'{name}' looks like {layout.meaning} written as digits, such as {codes[0]:.14g}, "
                "so its distances are not times and the estimates are wrong. "
                + _conversion(layout, name)
            ]
    if sample.cutoff_codes is None and (unit := _carried_unit(codes)):
        return [
            f"'{name}' skips numbers as a code does whose last two digits count {unit}, so its "
            f"distances are not times and the estimates are wrong. Count the {unit} from the "
            "cutoff instead, or convert the original column with pandas.to_datetime."
        ]
    return []


def _carried_unit(codes: FloatArray) -> str | None:
    """Name the unit if the codes run in steps of 1 and then skip to the next hundred."""
    steps = np.diff(codes)
    if (codes % 1).any() or np.median(steps) != 1:
        return None
    # The last two digits, as points on a circle, leave one stretch unused.
    digits = np.unique(codes % 100)
    unused = np.diff(digits, append=digits[0] + 100).max()
    for unit, carries in CARRIES.items():
        if unused in carries and np.isin(steps, carries).any():
            return unit
    return None


def _conversion(layout: Layout, name: str) -> str:
    name = name if name.isidentifier() else f"`{name}`"
    if layout.periods:
        return f"Write I({layout.periods.format(name)}), and convert the cutoff in the same way."
    digits = f"{name}.astype('Int64').astype('string')"
    if not layout.date_format.startswith("%Y"):
        digits += ".str.zfill(8)"  # a number drops the zero in front of a day or a month
    return (
        f"Write pd.to_datetime({digits}, format='{layout.date_format}'), with a cutoff such as "
        "'2001-01-31'."
    )

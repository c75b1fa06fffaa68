"""Numbers as they are printed, and their parts on each side of the decimal point."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from typing import Self

#: From here on decimals are noise, and from the next even the integer is too long to read.
WHOLE_FROM = 1e5
SCIENTIFIC_FROM = 1e9
#: Beside an error this large, decimals mean nothing.
WHOLE_FROM_ERROR = 1e3
#: Magnitudes below 10 ** -SMALL_DIGITS get more decimals than were asked for, up to the limit.
SMALL_DIGITS = 3
MAX_EXTENDED_DECIMALS = 6
BANDWIDTH_FIGURES = 4

_PARTS = re.compile(r"(\(?)([<-]?[\d,]+)((?:\.\d+)?(?:e[+-]\d+)?)(\)?)(\**)")
EXPONENT = re.compile(r"e\+?(-?)0*(\d+)")


class Number(str):
    """A formatted number in ASCII, such as ``-1.250**``, ``(0.031)`` or ``[0.1, 0.4]``.

    Each format gives it that format's minus sign, exponent and stars. A spreadsheet gets `value`.
    """

    value: float

    def __new__(cls, text: str, value: float = math.nan) -> Self:
        number = super().__new__(cls, text)
        number.value = float(value)
        return number

    def within(self, before: str, after: str) -> Number:
        """Return the same number with parentheses or stars."""
        return Number(f"{before}{self}{after}", self.value)


class Interval(Number):
    """Two numbers in brackets."""

    ends: tuple[Number, Number]


class Centred(Number):
    """A large whole number among decimals. Lining up their points would double a column's width."""


def format_interval(lower: Number, upper: Number) -> Interval:
    interval = Interval(f"[{lower}, {upper}]")
    interval.ends = lower, upper
    return interval


#: Stands for a number that does not exist.
DASH = Number("-")


class Parts(NamedTuple):
    """A single number, cut at its decimal point."""

    opening: str
    whole: str
    fraction: str
    closing: str
    stars: str


def split_number(cell: str) -> Parts | None:
    """Cut a number into its parts; text, dashes and intervals have none."""
    aligned = isinstance(cell, Number) and not isinstance(cell, Centred)
    match = _PARTS.fullmatch(cell) if aligned else None
    return Parts(*match.groups()) if match else None


def typographic(number: Number) -> list[str]:
    """Spell a number with proper signs, in pieces of which every second one is raised."""
    if number == DASH:
        return ["–"]
    text = EXPONENT.sub(r"×10^\1\2^", number).replace("inf", "∞").replace("-", "−")
    return re.sub(r"\*+", r"^\g<0>^", text).split("^")


def format_number(value: float, digits: int, scale: float = math.nan) -> Number:
    """Print `value` with `digits` decimals, unless that would hide it or make it unreadable.

    `scale` is the magnitude that must stay visible, such as the standard error: 0.0001 is
    rightly 0.000 beside an error of 0.05, but not beside one of 0.00002. It defaults to the value.
    """
    if math.isnan(value):
        return DASH
    if math.isinf(value):
        return Number("inf" if value > 0 else "-inf")
    size = abs(value)
    decimals = 0 if size >= WHOLE_FROM or scale >= WHOLE_FROM_ERROR else digits
    scale = scale if 0 < scale < math.inf else size
    small = 10.0 ** -max(digits, SMALL_DIGITS)
    too_small = False
    if 0 < scale < small and size < WHOLE_FROM:
        two_figures = 1 - math.floor(math.log10(scale))
        if two_figures <= MAX_EXTENDED_DECIMALS:
            decimals = two_figures
        else:
            too_small = 0 < size < small
    if too_small or size >= SCIENTIFIC_FROM:
        return Number(f"{value:.{max(digits - 1, 1)}e}", value)
    text = f"{value:,.{decimals}f}"
    return Number(text if text.strip("-0.") else text.lstrip("-"), value)


def format_pvalue(value: float, digits: int) -> Number:
    """Print a p-value, as ``<0.001`` where it would round to zero."""
    if math.isnan(value):
        return DASH
    digits = max(digits, SMALL_DIGITS)
    smallest = 10.0**-digits
    return Number(f"<{smallest:.{digits}f}" if value < smallest else f"{value:.{digits}f}", value)


def format_count(value: float) -> Number:
    """Print a whole number with thousands separators."""
    return Number(f"{int(value):,}", value) if math.isfinite(value) else DASH


def format_bandwidth(value: float, digits: int) -> Number:
    """Print a bandwidth without the decimals that its size makes pointless."""
    if 1 <= value < math.inf:
        digits = min(digits, max(BANDWIDTH_FIGURES - 1 - math.floor(math.log10(value)), 0))
    elif value < 1:
        digits = max(digits, SMALL_DIGITS)
    return format_number(value, digits)

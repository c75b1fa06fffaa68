"""Users' text: how it is marked, cleaned, measured and wrapped, and how LaTeX spells it."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

from pylatexenc.latexencode import unicode_to_latex

from rdcont.report.numbers import DASH, EXPONENT, Number

#: The width of a piece of text, in whatever unit the format uses.
Measure = Callable[[str], float]

# Control characters, lone surrogates and line separators would break a row in every format.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+")
_MADE_FROM = re.compile(r"(?P<name>.+?)(?:\^(?P<power>\d)|\[(?P<level>.+)\])")
_POWERS = {"2": " squared", "3": " cubed"}
_NAME_PIECE = re.compile(r"[^_./-]*[_./-]+|[^_./-]+")


class Latex(str):
    r"""A label, caption or note that is LaTeX already, and so is not escaped.

    Any other text is printed exactly as typed, in every format. Figures set the
    mathematics with matplotlib's mathtext; HTML and Markdown leave it for MathJax.

    Examples
    --------
    >>> labels = {"assets": Latex(r"$\Delta \log A_i$")}
    """

    __slots__ = ()


class Advice(str):
    """A note on what to type next. A summary prints it, and a table for a paper leaves it out."""


class Typeset(str):
    """Plain text that carries a better spelling of itself for LaTeX."""

    latex: str
    has_raw_part = False  # whether a part of the plain text is the user's own LaTeX


def typeset(plain: str, latex: str) -> Typeset:
    """Return text that reads `latex` in LaTeX and `plain` in all other formats."""
    text = Typeset(plain)
    text.latex = latex
    return text


def as_label(name: object) -> str:
    """Return `name` as text; `str` alone would turn `Latex` into ordinary text."""
    return name if isinstance(name, Latex | Typeset | Number) else str(name)


def one_line(text: str) -> str:
    """Replace line breaks and other unprintable characters by spaces."""
    return unicodedata.normalize("NFC", _UNPRINTABLE.sub(" ", text))


def display_width(text: str) -> int:
    """Count the terminal columns that `text` fills."""
    if text.isascii():
        return len(text)
    return sum(
        2 if unicodedata.east_asian_width(char) in "WF" else 1
        for char in text
        if not unicodedata.combining(char)
    )


def wrap(text: str, width: float, measure: Measure = display_width) -> list[str]:
    """Break `text` into lines no wider than `width`, losing nothing but spaces at the breaks."""
    text = one_line(text)
    if measure(text) <= width:
        return [text]
    lines = [""]
    for word in text.split(" "):
        for position, piece in enumerate(_pieces(word, width, measure)):
            space = " " if position == 0 and lines[-1] else ""
            if lines[-1] and measure(lines[-1] + space + piece) > width:
                lines.append(piece)
            else:
                lines[-1] += space + piece
    return [line.rstrip() for line in lines]


def _pieces(word: str, width: float, measure: Measure) -> list[str]:
    """Cut a word that is too wide after its punctuation, or failing that anywhere."""
    if measure(word) <= width:
        return [word]
    pieces: list[str] = []
    for part in _NAME_PIECE.findall(word):
        pieces.extend([part] if measure(part) <= width else part)
    return pieces


#: Where pylatexenc has no spelling, prints another sign, or needs a font that may be a bitmap.
_SPELLINGS = {
    # Braces keep these from being read as arguments of the \\ that ends the row above.
    **{char: f"{{{char}}}" for char in "[*"},
    "~": r"\ensuremath{\sim}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "\u00a0": "~",
    "°": r"\ensuremath{^\circ}",
    "×": r"\ensuremath{\times}",
    "⁄": "/",
}
#: What pylatexenc spells with no package: Latin and Greek letters, punctuation and common signs.
_NEEDS_NO_PACKAGE = re.compile("[ -ſΑ-ΡΣ-Ωα-ω‐-‚“-„†-•‰′€₩₫₱←-↓∂∆∈∑−√∞∼≈≠≡≤≥]")
#: These exist only in the T1 encoding, which the document may not have chosen.
_NEEDS_T1 = "«»ÐÞðþĄąĐđĘęĮįŊŋŲų‚„"
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327",
        "`'^~=u.\"rHvdcc",
        strict=True,
    )
)
#: An apostrophe that starts a word, and that another closes.
_OPENING_QUOTE = re.compile(r"(?<![^\s(\[])'(?=\S.{0,200}?'(?!\w))")
#: Straight double quotes around a word or a phrase. Others, as in 12" or x="a", stay straight.
_DOUBLE_QUOTES = re.compile(r'(?<![^\s(\[])"([^\s"][^"]*)"(?!\w)')

#: Widths in ems in Computer Modern, rounded up. Times and most other text fonts are narrower.
_WIDTHS = {
    char: width
    for chars, width in (
        ("il.,:;!'[]|", 0.28),
        ("fj -", 0.34),
        ("rstI()", 0.4),
        ("cez", 0.45),
        ("0123456789ago*/$\\{}^`", 0.5),
        ('bdhknpquvxy?"', 0.56),
        ("ABCDEFGHJKLNOPQRSTUVXYZw&+<=>@~_", 0.78),
        ("m%#", 0.84),
        ("MW", 1.03),
    )
    for char in chars
}
_SYMBOL_WIDTH = 1.0
_TIMES_TEN_WIDTH = 1.85
_SUPERSCRIPT_SCALE = 0.82
#: In running text, an unbroken stretch of this many characters may be followed by a line break.
_LONGEST_RUN = 24


class Stacked(Number):
    """An interval that is set on two lines."""

    @property
    def lines(self) -> list[str]:
        return [Number(half) for half in self.split()]


def escape_latex(text: str, *, breakable: bool = False) -> str:
    """Return LaTeX that prints `text` as typed; `breakable` lets very long words wrap.

    A character that pdflatex cannot set is printed as its code point, such as [U+4E2D].
    """
    if isinstance(text, Latex):
        return str(text)
    if isinstance(text, Typeset):
        return text.latex
    if isinstance(text, Number):
        return _number(text)
    pieces, run = [], 0.0
    for char in _DOUBLE_QUOTES.sub(r"“\1”", _OPENING_QUOTE.sub("‘", one_line(text))):
        spelling, width = _set_character(char)
        run = 0 if char == " " else run + width / _WIDTHS["0"]
        if breakable and run > _LONGEST_RUN:
            pieces.append(r"\hfil\allowbreak\hfilneg{}")
        pieces.append(spelling)
    # Two hyphens, commas or apostrophes would merge into one dash or quotation mark.
    return re.sub(r"(?<=([-,']))(?=\1)", "{}", "".join(pieces))


def join_text(*parts: str) -> str:
    """Concatenate text, keeping those parts that are LaTeX raw."""
    if not any(isinstance(part, Latex | Typeset) for part in parts):
        return "".join(parts)
    text = typeset("".join(parts), "".join(escape_latex(part, breakable=True) for part in parts))
    text.has_raw_part = any(map(has_raw_part, parts))
    return text


def listing(names: Iterable[str]) -> str:
    """Join those names that are not empty by commas, as `join_text` would."""
    return join_text(*[part for name in names if name for part in (", ", name)][1:])


def has_raw_part(text: str) -> bool:
    return isinstance(text, Latex) or getattr(text, "has_raw_part", False)


def keeping(text: str, *labels: str) -> str:
    """Return a phrase that was written around some labels, with those that are LaTeX still raw."""
    for label in filter(has_raw_part, labels):
        if label and label in text:
            before, _, after = text.partition(label)
            return join_text(keeping(before, *labels), label, keeping(after, *labels))
    return text


def label_of(name: Any, labels: Mapping[Any, str]) -> Any:
    """Return a variable's label, which also serves its powers and its levels; or else its name."""
    if name in labels:
        return labels[name]
    made = _MADE_FROM.fullmatch(name) if isinstance(name, str) else None
    if made is None or (label := label_of(made["name"], labels)) == made["name"]:
        return name
    power = _POWERS.get(made["power"], f" to the power {made['power']}")
    return join_text(label, power if made["power"] else f": {made['level']}")


def text_width(text: str) -> float:
    """Estimate the width of `text` in ems, erring on the wide side."""
    if isinstance(text, Stacked):
        return max(map(text_width, text.lines))
    if isinstance(text, Number):
        # Stars take no width, and a minus sign is as wide as a plus.
        bare = text.rstrip("*")
        raised = "".join(sign + power for sign, power in EXPONENT.findall(bare))
        level, powers = EXPONENT.subn("", bare)
        return (
            text_width(level.replace("-", "+"))
            + powers * _TIMES_TEN_WIDTH
            + _SUPERSCRIPT_SCALE * text_width(raised.replace("-", "+"))
        )
    if isinstance(text, Latex):
        # A command with an argument only changes the font; one without is a symbol.
        text = re.sub(r"\\[A-Za-z]+", "MM", re.sub(r"\\[A-Za-z]+\{", "", text))
        text = re.sub(r"[${}^_\\]", "", text)
    return sum(_set_character(char)[1] for char in text)


def _number(number: Number) -> str:
    if number == DASH:
        return "--"
    text = re.sub(r"(?<!e)-", "$-$", number).replace("<", "$<$").replace("inf", r"$\infty$")
    text = EXPONENT.sub(r"${\\times}10^{\1\2}$", text).replace("$$", "")
    # Without a space, stars would read as part of an exponent.
    gap = r"\\," if EXPONENT.search(number) else ""
    # Stars take no width, so that they do not push their number off centre.
    return re.sub(r"\*+", r"\\rlap{" + gap + r"$^{\g<0>}$}", text)


@cache
def _set_character(char: str) -> tuple[str, float]:
    """Return one character's spelling in LaTeX, and its width."""
    base, *marks = list(unicodedata.normalize("NFD", char))
    width = _WIDTHS.get(base, _SYMBOL_WIDTH)
    if char in _SPELLINGS:
        return _SPELLINGS[char], width
    if unicodedata.category(char) == "Cf":  # invisible, such as a zero-width space
        return "", 0.0
    if (plain := unicodedata.normalize("NFKC", char)) != char:
        spelling = "".join(_set_character(part)[0] for part in plain)
        kind = unicodedata.decomposition(char).partition(" ")[0]
        if kind in ("<super>", "<sub>"):
            spelling = rf"\text{kind[1:-1]}script{{{spelling}}}"
        return spelling, text_width(plain)
    if _NEEDS_NO_PACKAGE.match(char):
        spelling = unicode_to_latex(char, replacement_latex_protection="braces-after-macro")
        return (
            rf"{{\fontencoding{{T1}}\selectfont{spelling}}}" if char in _NEEDS_T1 else spelling,
            width,
        )
    if marks and base.isalpha() and _NEEDS_NO_PACKAGE.match(base):
        # Such as Romanian and Vietnamese letters. TeX cannot stack two accents, so one is set.
        accent = next((_ACCENTS[mark] for mark in marks if mark in _ACCENTS), None)
        if accent is None or not base.isascii():
            return _set_character(base)
        return rf"\{accent}{{{base}}}", width
    code = f"[U+{ord(char):04X}]"
    return f"{{{code}}}", text_width(code)

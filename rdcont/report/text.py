"""Users' text: what marks it as raw LaTeX, how it is cleaned, and how it is wrapped."""

import re
import unicodedata
from collections.abc import Callable

from rdcont.report.numbers import Number

#: The width of a piece of text, in whatever unit the format uses.
Measure = Callable[[str], float]

# Control characters, lone surrogates and line separators would break a row in every format.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+")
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

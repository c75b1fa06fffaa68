"""Text and numbers as LaTeX that needs no package, and estimates of how wide they will be."""

import re
import unicodedata

from rdcont.report.numbers import DASH, EXPONENT, Number
from rdcont.report.text import Latex, Typeset, one_line, typeset

_TEXT = {
    **{char: "\\" + char for char in "&%$#_{}"},
    # Braces keep these from being read as arguments of the \\ that ends the row above.
    **{char: f"{{{char}}}" for char in "[*"},
    "\\": r"\textbackslash{}",
    "~": r"\ensuremath{\sim}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "\u00a0": "~",
    "–": "--{}",
    "—": "---{}",
    "‐": "-",
    "‘": "{`}",
    "’": "{'}",
}
_TEXT_COMMANDS = (
    "ß ss æ ae Æ AE œ oe Œ OE ø o Ø O ł l Ł L ı i § S ¶ P † dag ‡ ddag £ pounds € texteuro "
    "¥ textyen ¢ textcent © copyright ® textregistered ™ texttrademark ‰ textperthousand "
    "… dots • textbullet ¡ textexclamdown ¿ textquestiondown "
    "“ textquotedblleft ” textquotedblright"
)
# These exist only in the T1 encoding, which the document may not have chosen.
_T1_COMMANDS = "ð dh Ð DH þ th Þ TH đ dj Đ DJ ŋ ng « guillemotleft » guillemotright"
_MATH_COMMANDS = (
    "α alpha β beta γ gamma δ delta ε varepsilon ϵ epsilon ζ zeta η eta θ theta ι iota κ kappa "
    "λ lambda μ mu ν nu ξ xi π pi ρ rho σ sigma ς varsigma τ tau υ upsilon φ varphi ϕ phi χ chi "
    "ψ psi ω omega Γ Gamma Δ Delta ∆ Delta Θ Theta Λ Lambda Ξ Xi Π Pi Σ Sigma Υ Upsilon Φ Phi "
    "Ψ Psi Ω Omega ≤ leq ≥ geq ≠ neq ≈ approx ≡ equiv ± pm × times ÷ div · cdot ∞ infty √ surd "
    "→ rightarrow ← leftarrow ↑ uparrow ↓ downarrow ∈ in ∂ partial ∑ Sigma ∼ sim ¬ neg ℓ ell"
)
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
_OGONEK = "\u0328"
_IN_T1 = r"{\fontencoding{T1}\selectfont%s}"


def _pairs(listing: str) -> list[tuple[str, str]]:
    words = listing.split()
    return list(zip(words[::2], words[1::2], strict=True))


_SPELLINGS = {
    **_TEXT,
    **{char: rf"\{name}{{}}" for char, name in _pairs(_TEXT_COMMANDS)},
    **{char: _IN_T1 % f"\\{name}" for char, name in _pairs(_T1_COMMANDS)},
    **{char: rf"\ensuremath{{\{name}}}" for char, name in _pairs(_MATH_COMMANDS)},
    # Greek letters that TeX does not name, because they look like Latin ones.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο⁄", "ABEZHIKMNOPTXo/", strict=True)),
    "−": r"\ensuremath{-}",
    "°": r"\ensuremath{^\circ}",
    "′": r"\ensuremath{'}",
}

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
    return re.sub(r"(?<=([-,']))(?=\1)(?!-{1,2}\{\})", "{}", "".join(pieces))


def join_text(*parts: str) -> str:
    """Concatenate text, keeping those parts that are LaTeX raw."""
    if not any(isinstance(part, Latex | Typeset) for part in parts):
        return "".join(parts)
    return typeset("".join(parts), "".join(escape_latex(part, breakable=True) for part in parts))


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


def _set_character(char: str) -> tuple[str, float]:
    """Return one character's spelling in LaTeX, and its width."""
    if char in _SPELLINGS or char.isascii():
        return _SPELLINGS.get(char, char), _WIDTHS.get(char, _SYMBOL_WIDTH)
    if unicodedata.category(char) == "Cf":  # invisible, such as a zero-width space
        return "", 0.0
    base, *marks = list(unicodedata.normalize("NFD", char))
    if marks:
        spelling, width = _set_character(base)
        if base.isascii() and base.isalpha():
            return _accented(base, marks), width
        if base in _SPELLINGS:
            return spelling, width
    plain = unicodedata.normalize("NFKC", char)
    if plain != char:
        spelling = "".join(_set_character(part)[0] for part in plain)
        kind = unicodedata.decomposition(char).partition(" ")[0]
        if kind in ("<super>", "<sub>"):
            spelling = rf"\text{kind[1:-1]}script{{{spelling}}}"
        return spelling, text_width(plain)
    code = f"[U+{ord(char):04X}]"
    return f"{{{code}}}", text_width(code)


def _accented(letter: str, marks: list[str]) -> str:
    """Put the first accent that TeX has on `letter`; it cannot stack two."""
    if marks[0] == _OGONEK:
        return _IN_T1 % rf"\k{{{letter}}}"
    accent = next((_ACCENTS[mark] for mark in marks if mark in _ACCENTS), None)
    if accent is None:
        return letter
    dotless = r"\i" if letter == "i" and accent not in "cd" else letter
    return f"\\{accent}{{{dotless}}}"

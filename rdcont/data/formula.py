"""Split ``outcomes ~ treatment | running | covariates`` into terms, evaluating nothing.

Patsy expands the operators. It cannot split the parts, and would respell the terms that results
are named after.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import comb

from rdcont.errors import FormulaError
from rdcont.limits import MAX_COVARIATE_COLUMNS

#: The code of each factor in one covariate term: ``a:b`` is ``("a", "b")``.
Term = tuple[str, ...]

LAYOUT = "'outcome ~ treatment | running | covariates'"
_STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
QUOTED = re.compile(rf"`[^`]*`|{_STRING}", re.DOTALL)
_QUOTED_NAME = re.compile(rf"(?<![\w.])Q\(\s*({_STRING})\s*\)|`([^`]*)`|{_STRING}", re.DOTALL)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
#: Operators of the formula language, which outside a call do not mean arithmetic.
_OPERATOR = re.compile(r"[-:*/^]|^\(")
_INTERCEPTS = ("0", "1", "-1")


@dataclass(frozen=True)
class Formula:
    """The code of each term, as typed."""

    outcomes: tuple[str, ...]
    treatment: str | None
    running: str
    covariates: tuple[Term, ...]
    has_bar: bool
    second_running: str | None = None


@lru_cache(maxsize=64)  # a simulation builds one model many times
def parse_formula(formula: str, boundary: bool = False) -> Formula:
    """Split a formula into its parts. With a `boundary`, it may have two running variables."""
    sides = split(formula, "~")
    if len(sides) != 2:
        raise FormulaError(f"The formula {formula!r} needs exactly one '~', as in {LAYOUT}.")
    left, right = sides
    parts = split(right, "|")
    if len(split(left, "|")) > 1 or len(parts) > 3:
        raise FormulaError(f"The formula {formula!r} has a '|' too many. Write {LAYOUT}.")
    has_bar = len(parts) > 1
    if not has_bar:
        parts = ["1", *parts]
    outcomes = _summands(left, "outcome")
    treatments = [code for code in _summands(parts[0], "treatment") if code != "1"]
    runnings = _summands(parts[1], "running variable")
    scores = (
        [code for code in runnings if code not in _INTERCEPTS] if has_bar else _variables(runnings)
    )
    if len(scores) > 1 and not has_bar:  # written as a regression
        first, second = scores[:2]
        roles = [(first, second), (second, first), ("1", first)]
        raise FormulaError(_readings(left, roles, scores))
    is_pair = boundary and len(runnings) == len(scores) == 2
    if treatments == ["0"] or len(treatments) > 1 or (len(runnings) > 1 and not is_pair):
        doses = [code for code in treatments if code != "0"] or ["1"]
        roles = [(dose, score) for dose in doses[:2] for score in scores[:2] or ["running"]]
        advice = _readings(left, roles, [*doses, *scores, *parts[2:]])
        raise FormulaError(advice + (_two_scores(*scores[:2]) if len(scores) > 1 else ""))
    for code in (*outcomes, *treatments, *runnings):
        if _OPERATOR.search(outline(code)) and not re.fullmatch(r"\(\w+\)", code):
            arithmetic = code.replace(":", "*").replace("^", "**")
            raise FormulaError(
                f"'{code}' must be a single variable. For the arithmetic, write I({arithmetic}); "
                f"for a column of that name, `{code}`. For effects by group, use fit_by."
            )
    shown = [display_name(code) for code in outcomes]
    for name in shown:
        if shown.count(name) > 1:
            raise FormulaError(f"The outcome '{name}' is listed twice.")
    covariates = parse_terms(parts[2]) if len(parts) == 3 else ()
    sole = next(iter(treatments), None)
    return Formula(tuple(outcomes), sole, runnings[0], covariates, has_bar, *runnings[1:])


def _readings(outcomes: str, roles: Sequence[tuple[str, str]], terms: Sequence[str]) -> str:
    """Offer a formula for each likely treatment and running variable. Only the user knows which."""
    formulas = []
    for treatment, running in roles:
        rest = " + ".join(term for term in terms if term not in (treatment, running, "1"))
        formulas.append(f"'{outcomes} ~ {' | '.join(filter(None, (treatment, running, rest)))}'")
    return (
        f"A formula is {LAYOUT}, with one treatment, or 1 if crossing the cutoff is the treatment. "
        "The running variable stands alone, since each side gets its own curve. Write "
        f"{' or '.join(formulas)}. Nothing that the cutoff changes may be a covariate."
    )


def _two_scores(first: str, second: str) -> str:
    return (
        f" If '{first}' and '{second}' are both scores, keep just those two and give rd() "
        f"cutoff={{{first!r}: ..., {second!r}: ...}}. If they are coordinates, give it side=, a "
        "column that is true on the treated side of the border."
    )


def _variables(terms: list[str]) -> list[str]:
    """Return the variables of a regression, without the terms that are made from another."""
    factors = (
        factor for term in terms for piece in split(term, "*") for factor in split(piece, ":")
    )
    found = dict.fromkeys(factor for factor in factors if not re.fullmatch(r"-?[\d.]*", factor))
    return [one for one in found if not (set(re.findall(r"\w+", one)) - {one}) & found.keys()]


def parse_terms(part: str) -> tuple[Term, ...]:
    """Expand a list of covariates into distinct terms, without the intercept."""
    if re.search(r"[|~]", outline(part)):
        raise FormulaError(f"Join the variables in {part!r} with '+', not '|' or '~'.")
    pieces = _summands(part, "covariate")
    for piece in pieces:
        _check_operators(piece)
    # A minus removes terms from anywhere before it, so patsy must then see the whole part.
    terms: list[Term] = []
    for piece in [part] if "-" in outline(part) else pieces:
        if _OPERATOR.search(outline(piece)):
            terms += _expand(piece)
        elif piece not in _INTERCEPTS:
            terms.append((piece,))
    distinct: dict[frozenset[str], Term] = {}
    for term in terms:
        distinct.setdefault(frozenset(term), term)
    return tuple(distinct.values())


def outline(text: str) -> str:
    """Blank whatever stands inside quotes or brackets, keeping every position."""
    unquoted = QUOTED.sub(lambda match: "_" * len(match[0]), text)
    expected: list[str] = []
    kept = []
    for char in unquoted:
        if char in "\"'`":
            raise FormulaError(f"The quote {char} is never closed in {text!r}.")
        if char in ")]}" and (not expected or expected.pop() != char):
            raise FormulaError(f"The bracket '{char}' closes nothing in {text!r}.")
        kept.append("_" if expected else char)
        if char in _CLOSING:
            expected.append(_CLOSING[char])
    if expected:
        raise FormulaError(f"A closing '{expected[-1]}' is missing from {text!r}.")
    return "".join(kept)


def split(text: str, separator: str) -> list[str]:
    """Split at each `separator` that stands outside quotes and brackets."""
    pieces, start = [], 0
    for blanked in outline(text).split(separator):
        pieces.append(text[start : start + len(blanked)].strip())
        start += len(blanked) + len(separator)
    return pieces


def without_backticks(code: str) -> str:
    """Write each name in backticks as a call of ``Q``, which Python can parse."""
    return QUOTED.sub(lambda m: f"Q({m[0][1:-1]!r})" if m[0][0] == "`" else m[0], code)


def quoted_name(code: str) -> str | None:
    """Return the name if `code` is one name in backticks or ``Q("...")``, else None."""
    match = _QUOTED_NAME.fullmatch(code)
    return _unquote(match) if match and match.lastindex else None


def display_name(code: str) -> str:
    """Return a term as typed, less the quoting of odd names."""
    return _QUOTED_NAME.sub(_unquote, code)


def _unquote(match: re.Match[str]) -> str:
    if match[1] is None:
        return match[0] if match[2] is None else match[2]
    try:
        return str(ast.literal_eval(match[1]))
    except (SyntaxError, ValueError):
        return match[1][1:-1]


def _summands(part: str, role: str) -> list[str]:
    if not part.strip():
        raise FormulaError(f"No {role} is named. The layout of a formula is {LAYOUT}.")
    pieces = split(part, "+")
    if not all(pieces):
        raise FormulaError(f"A '+' in {part!r} has nothing on one side.")
    return pieces


def _check_operators(piece: str) -> None:
    """Refuse powers that patsy would silently ignore, and expansions it would never finish."""
    shape = outline(piece).replace(" ", "")
    if "^" in shape or ("**" in shape and not re.search(r"(?<!\w)\(_*\)\*\*", shape)):
        raise FormulaError(f"Write a power as I({piece.replace('^', '**')}), not as '{piece}'.")
    size = 2 ** (shape.replace("**", "").count("*") + 1) - 1
    if power := re.search(r"\*\*(\d{1,9})", shape):
        factors = piece.count("+") + 1
        size *= sum(comb(factors, k + 1) for k in range(min(int(power[1]), factors)))
    if size > MAX_COVARIATE_COLUMNS:
        raise FormulaError(
            f"'{piece}' expands to more than the limit of {MAX_COVARIATE_COLUMNS:,} covariates."
        )


def _expand(piece: str) -> list[Term]:
    from patsy import ModelDesc

    try:
        terms = ModelDesc.from_formula(without_backticks(piece)).rhs_termlist
    except Exception as error:  # patsy lets the tokenizer's errors and its own assertions through
        reason = getattr(error, "message", None) or "invalid syntax"
        raise FormulaError(f"Cannot read the covariates {piece!r}: {reason}.") from None
    return [tuple(factor.code for factor in term.factors) for term in terms if term.factors]

"""What to say of an outcome's quantiles, in any design: too few rows, and a trend."""

from rdcont.arrays import BoolArray, FloatArray, Pair
from rdcont.core.quantiles import rows_needed
from rdcont.core.trends import Flattening
from rdcont.errors import RDWarning
from rdcont.notes import Note
from rdcont.terms import QUANTILES

#: With this much drift left, the bias is about half a standard error.
HARMFUL_DRIFT = 1.5
TREND_NAMES = {1: "linear", 2: "quadratic", 3: "cubic"}


def too_few_rows(
    levels: FloatArray, sparse: BoolArray, support: float, advice: str = ""
) -> list[Note]:
    """Say which quantiles have no estimate. `advice` is for when none has."""
    if not sparse.any():
        return []
    which = "quantile effects" if sparse.all() else QUANTILES.listed(levels, sparse)
    text = f"There are too few rows near the cutoff to estimate {which}."
    needed = min(rows_needed(level) for level in levels[sparse])
    if support < needed:  # a quantile's own bandwidth can hold fewer than the common one
        text += (
            f" That takes {needed:.0f} effective rows, and the sparser of the two distributions "
            f"has {int(support)}."
        )
    return [Note(f"{text} {advice}" if advice and sparse.all() else text, RDWarning)]


def shown_width(width: Pair) -> str:
    return "; ".join(dict.fromkeys(f"{each:.4g}" for each in width))


def trend_notes(flattening: Flattening, outcome: str, along: str, width: Pair) -> list[Note]:
    """Say what was done about a trend `along` some variables. `width` is the narrowed h."""
    notes = []
    if flattening.trends:
        trend = flattening.trends[0]
        text = (
            f"For its quantiles, '{outcome}' is detrended: a {TREND_NAMES[trend.degree]} trend in "
            f"{along} is taken out of {'its logarithm' if trend.proportional else 'it'}, which "
            "leaves its distribution at the cutoff as it is."
        )
        notes.append(Note(text))
    why = "that cannot be taken out without smearing its mass points"
    why = why if flattening.tied else "in its spread or shape"
    if flattening.narrowing < 1:
        text = (
            f"The quantiles use {flattening.narrowing:.0%} of the bandwidth, or "
            f"{shown_width(width)}: '{outcome}' has a trend {why}."
        )
        notes.append(Note(text))
    if flattening.drift > HARMFUL_DRIFT:
        text = (
            f"The bandwidth is too wide for quantiles: '{outcome}' has a trend {why}. Their "
            "intervals may not cover. Give a narrower bandwidth, if the rows allow one."
        )
        notes.append(Note(text, RDWarning))
    return notes

"""What to say of the estimates: weak first stages, widened intervals, and doubtful quantiles."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np
import pandas as pd

from rdcont.arrays import BoolArray, FloatArray, Pair
from rdcont.core.inference import RATIO, WEAK_Z, Inference
from rdcont.core.quantiles import rows_needed
from rdcont.core.trends import Flattening
from rdcont.errors import RDWarning, WeakFirstStageWarning, quoted
from rdcont.notes import Fact, Message, Note
from rdcont.options.common import Method
from rdcont.report.effects_table import set_text
from rdcont.results.record import Fit, Record
from rdcont.results.tables import DIGITS, with_error
from rdcont.terms import QUANTILES

#: A first stage with no sampling error is misfitted if bias correction moves it by this share.
MISFIT = 0.1


def diagnose_ratio(fit: Fit) -> list[Message]:
    """Give the treatment's one jump, or kink, and say if it is too small to divide by."""
    if fit.sides.sharp:
        return []
    first = fit.record.first_stage
    fact = Fact("First stage", with_error(first.values[0], first.std_err[0]))
    if np.isfinite(fit.record.reported.values[0]):
        return [fact, *diagnose_strength(fit)]
    text = (
        f"There is no first stage: '{fit.sample.names.treatment}' has no {fit.record.change} "
        "at the cutoff, so the effects are NaN."
    )
    return [fact, Note(text, WeakFirstStageWarning)]


def weak_first_stage(estimates: Inference, term: str, what: str) -> list[Note]:
    """Warn if the first estimate divides by something weak. `what` names that."""
    main = estimates[:1]
    (lower,), (upper,), (shape,) = main.sets()
    if not (main.strength[0] < WEAK_Z or np.isinf(main.intervals()[0][0])):
        return []
    found = "Its interval allows for that, but the estimate itself may be far off."
    if not main.inverted:
        found = (
            "Its interval may not cover as stated: report conf_set(), or use the default method."
        )
    elif shape != "interval":
        row = pd.Series({"lower": lower, "upper": upper, "shape": shape})
        found = f"Its 95% confidence set is unbounded: {set_text(row, DIGITS)}."
    text = (
        f"The first stage is weak: the {term} divides by {what} with a robust |z| of "
        f"{main.strength[0]:.2f}."
    )
    return [Note(f"{text} {found}", WeakFirstStageWarning)]


def diagnose_strength(fit: Fit) -> list[Message]:
    """Warn if the main estimate divides by a weak jump, and else name the terms that do."""
    record, effects = fit.record, fit.record.reported
    if np.isnan(effects.values[0]):
        return []
    what = f"a {record.change} in '{record.names.treatment}'"
    if not record.has_ratios:  # the published formulas give only each rank's own jump
        z = np.nanmax(np.abs(record.first_stage.z[record.columns["kept"]]), initial=0)
        text = (
            f"The first stage is weak: the clearest {what[2:]} has |z| = {z:.2f}, so the intervals "
            "may not cover as stated. Those of the default method allow for that."
        )
        return [Note(text, WeakFirstStageWarning)] * bool(z < WEAK_Z)
    unbounded, weak = np.isinf(effects.intervals()[0]), effects.strength < WEAK_Z
    if unbounded[0] or weak[0]:
        return [*weak_first_stage(effects, record.terms[0].label, what)]
    others = unbounded if effects.inverted else weak
    return [*_diagnose_exact(record), *(_diagnose_others(record, others) if others.any() else ())]


def _diagnose_others(record: Record, weak: BoolArray) -> list[Note]:
    """Name the further terms whose first stage is weak or, if that is allowed for, unbounding."""
    effects = record.reported
    on_grid = np.array([term.level is not None for term in record.terms])
    places = [term.label for term in compress(record.terms, weak & ~on_grid) if term.in_params]
    if (weak & on_grid).any():
        grid = list(compress(record.terms, on_grid))
        places.append(grid[0].axis.listed(np.array([t.level for t in grid]), weak[on_grid]))
    verdict = "too weak to bound the effect" if effects.inverted else "weak; see conf_set()"
    text = f"For {', '.join(places)}, the first stage is {verdict}."
    return [Note(text, in_table=True)] * bool(places)


def _diagnose_exact(record: Record) -> list[Note]:
    """Warn of a treatment that the running variable fixes, and that the local fit misses."""
    conventional, reported = record.conventional.bottom[0], record.reported.bottom[0]
    is_exact = np.isinf(record.reported.strength[0])
    if not is_exact or abs(reported - conventional) <= MISFIT * abs(conventional):
        return []
    text = (
        "The first stage has an error of exactly 0, yet it is not known: "
        f"'{record.names.treatment}' is fixed by '{record.names.running}' in a way that the local "
        f"fit does not follow. Bias correction moves it from {conventional:.3g} to "
        f"{reported:.3g}. Check the cutoff and at_cutoff."
    )
    return [Note(text, RDWarning)]


#: With fewer degrees of freedom, an interval is over 5% longer than the normal one.
FEW_DEGREES = 25
#: A first stage whose error is under this share of it is as good as known.
EXACT = 0.01


def _widened(record: Record) -> Iterator[Note]:
    """Say in a line each what made the intervals longer than the usual sandwich's."""
    names, main, allowance = record.names, record.reported[:1], record.allowance
    if not main.std_err[0] > 0:
        return
    variables = {names.outcome: allowance.outcome, names.treatment: allowance.treatment}
    noisy = {name: each.scale for name, each in variables.items() if each.scale > 1}
    if record.first_stage.std_err.max() < EXACT * np.abs(record.first_stage.values).max():
        noisy.pop(names.treatment, None)  # a rule's rounding, which matters to no interval
    if noisy:
        text = (
            f"Neighbouring rows seem to share their noise in {quoted([*map(str, noisy)])}, as in a "
            "time series, unclustered towns or a bend that the fit misses. That makes errors up to "
            f"{max(noisy.values()):.2f} times as large."
        )
        yield Note(text, in_table=True)
    if (bias := float(np.linalg.norm(main.doubt[RATIO])) / main.std_err[0]) > 0:
        text = (
            f"The intervals allow for a bias of {bias:.1f} standard errors, since "
            f"'{names.running}' has too few values for a narrower window."
        )
        yield Note(text, in_table=True)
    if main.degrees[0] < FEW_DEGREES and not noisy:
        units = "rows" if record.clusters is None else "clusters"
        text = (
            f"A few {units} carry the estimate, so its interval is Student's, with "
            f"{main.degrees[0]:.1f} degrees of freedom."
        )
        yield Note(text)


def diagnose_method(fit: Fit) -> list[Message]:
    record, options = fit.record, fit.record.options
    notes: list[Message] = [*_widened(record)]
    if unused := fit.effects.unused_covariates:
        names = quoted([fit.sample.names.covariates[k] for k in unused])
        notes.append(Note(f"Dropped as constant or collinear inside the bandwidth: {names}."))
    unknown = np.isfinite(record.reported.values) & np.isnan(record.reported.std_err)
    if lacking := [term for term in compress(record.terms, unknown) if term.in_params]:
        labels = ", ".join(dict.fromkeys(term.heading for term in lacking))
        why = Method.no_error if options.resampled else options.method.no_error
        notes.append(Note(f"No standard error for {labels}: {why}.", RDWarning))
    if not options.corrected:
        text = (
            "Estimates are not corrected for bias, so the intervals are valid only at a "
            "bandwidth well under the one with the least mean squared error."
        )
        notes.append(Note(text))
    return notes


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

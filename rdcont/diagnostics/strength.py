"""Whether the first stage is strong enough to divide by."""

from itertools import compress

import numpy as np
import pandas as pd

from rdcont.core.inference import WEAK_Z, Inference
from rdcont.errors import RDWarning, WeakFirstStageWarning
from rdcont.notes import Fact, Message, Note
from rdcont.report.effects_table import set_text
from rdcont.results.record import Fit, Record
from rdcont.results.tables import DIGITS, with_error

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
    weak = weak_first_stage(effects, record.terms[0].label, what)
    return [*(weak or [*_diagnose_exact(record), *_diagnose_others(record)])]


def _diagnose_others(record: Record) -> list[Note]:
    """Name the further terms whose first stage is weak or, if that is allowed for, unbounding."""
    effects = record.reported
    weak = np.isinf(effects.intervals()[0]) if effects.inverted else effects.strength < WEAK_Z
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

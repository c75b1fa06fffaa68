"""Notice a wrong cutoff: a treatment that switches somewhere else."""

from __future__ import annotations

import numpy as np

from rdcont.data.running import show_position
from rdcont.data.sample import Sample
from rdcont.diagnostics.window import widest_window
from rdcont.errors import RDWarning
from rdcont.estimators.controls.groups import Factor
from rdcont.estimators.sides import Sides
from rdcont.estimators.switches import better_split, local_step
from rdcont.notes import Fact, Message, Misfit, Note
from rdcont.results.fit import Fit

#: The switch is the best of many places, so it must pass a z that chance reaches at none.
CLEAR_Z = 5
#: It must also be this many times the step at the cutoff. Rules may well have several thresholds.
LARGER = 2
#: Fewer rows between the switch and the cutoff could all be exceptions to the rule.
MIN_BETWEEN = 5
#: A first stage that reaches this |z| is there, and a switch outside the window cannot explain it.
FIRST_STAGE_Z = 4
#: Rows that are read, evenly spread. More would place a switch no better than a message shows it.
MAX_ROWS = 5000


def diagnose_switch(fit: Fit) -> list[Message]:
    """Warn if the treatment clearly steps away from the cutoff, and much less at it."""
    if fit.sides.sharp:
        return []
    window, first = widest_window(fit), fit.record.first_stage
    name = f"treatment '{fit.sample.names.treatment}'"
    searches = [(window, False)]
    if not (np.abs(first.values) > FIRST_STAGE_Z * first.std_err).any():
        searches.append((fit.sides, False))
        if not fit.sample.binary_treatment:
            searches.append((fit.sides, True))
    for sides, spread in searches:
        if (found := _switch(sides, spread)) is None:
            continue
        low, high, size = found
        subject = f"The spread of the {name}" if spread else f"The {name}"
        text = (
            f"{subject} switches {_place(low, high, fit.sample)}, by {size:+.2g}, and much less "
            "or not at all at the cutoff. Check the cutoff."
        )
        if -window.left.distance[-1] <= low and high <= window.right.distance[-1]:
            text += " The fit reads rows on both sides of the switch, so its first stage is misfit."
            return [Misfit(text, RDWarning), Fact("First-stage fit", "Misfit", "table")]
        return [Note(text, RDWarning)]
    return []


def _switch(sides: Sides, spread: bool) -> tuple[float, float, float] | None:
    """Return the running values on either side of a switch in level or spread, and its size."""
    stride = 1 + sides.size // MAX_ROWS
    probe = [side.every(stride) for side in sides]

    def in_order(field: str) -> np.ndarray:
        left, right = (getattr(side, field) for side in probe)
        return np.concatenate([left[::-1], right])

    running, treatment = in_order("distance"), in_order("treatment")
    cutoff = len(probe[0])
    running[:cutoff] *= -1
    if sides.left.cutoff_codes is not None:
        treatment -= Factor(in_order("cutoff_codes"), np.ones(len(running))).means(treatment)
    if spread:
        treatment = np.abs(treatment - np.median(treatment))
    if not 0 < cutoff < len(running) or (split := better_split(running, treatment, cutoff)) is None:
        return None
    at, rows = split
    # Rows exactly at the cutoff are a matter of at_cutoff, which has its own diagnostic.
    if np.count_nonzero(running[min(at, cutoff) : max(at, cutoff)]) < MIN_BETWEEN:
        return None
    step = local_step(running, treatment, at, cutoff, rows)
    if abs(step.size) <= CLEAR_Z * step.std_err:
        return None
    if abs(step.size) < LARGER * abs(local_step(running, treatment, cutoff, at, rows).size):
        return None
    return float(running[at - 1]), float(running[at]), step.size


def _place(low: float, high: float, sample: Sample) -> str:
    """Name the roundest number above the last row before the switch, up to the first after it."""
    name, cutoff = sample.names.running, sample.cutoff
    if not sample.dated:
        rounded = (round(cutoff + high, digits) - cutoff for digits in range(-12, 12))
        high = next((each for each in rounded if low + (high - low) / 1000 < each <= high), high)
    if sample.cutoff_codes is None:
        return f"where '{name}' reaches about {show_position(high, cutoff)}"
    return f"where '{name}' is about {abs(high):.7g} {'below' if high < 0 else 'above'} its cutoff"

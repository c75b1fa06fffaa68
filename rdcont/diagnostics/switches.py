"""Find where a variable steps, among rows that are sorted by the running variable."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.fixed_effects import Factor
from rdcont.core.rows import Sides
from rdcont.data.running import show_position
from rdcont.data.sample import Sample
from rdcont.diagnostics.window import widest_window
from rdcont.errors import RDWarning
from rdcont.notes import Fact, Message, Misfit, Note
from rdcont.results.record import Fit

#: Twice the log likelihood ratio by which a step must beat the given one. The true place of a
#: threshold is beaten by so much in 1% of samples (Hansen, 2000).
BETTER_FIT = 10.59
#: A step is measured on just enough rows to give it this z, so that a curve cannot pass for one.
TARGET_Z = 10
#: Beside a cubic, a step between m rows each way has this variance, in units of σ² / m.
STEP_VARIANCE = 14
TREND_ORDER = 3
#: The least rows and running values on each side of a step, where the sample has so many.
NEAR_ROWS, NEAR_VALUES = 40, 15
#: Noise this small against the step is rounding error.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Step:
    size: float
    std_err: float


def better_split(running: FloatArray, values: FloatArray, given: int) -> tuple[int, int] | None:
    """Return the first row above the step that best fits beside a line, and the rows it takes.

    The rows are those, each way, that would measure it at `TARGET_Z`. Return None if a step up to
    the row `given` fits nearly as well.
    """
    count = len(values)
    x, residuals = running - running.sum() / count, values - values.sum() / count
    x /= np.sqrt(x @ x)
    residuals -= x * (x @ residuals)
    below = np.arange(1.0, count)
    # The sum of squares of each step's indicator, net of the line, and its product with the values.
    spread = below * (1 - below / count) - x[:-1].cumsum() ** 2
    product = residuals[:-1].cumsum()
    gain = (running[1:] > running[:-1]) * product**2 / np.maximum(spread, ROUNDING)
    best = int(gain.argmax())
    noise = max((residuals @ residuals - gain[best]) / count, ROUNDING**2 * (values @ values))
    if gain[best] - gain[given - 1] <= BETTER_FIT * noise:
        return None
    rows = STEP_VARIANCE * TARGET_Z**2 * noise * max(spread[best], ROUNDING) / gain[best]
    return best + 1, int(min(max(rows, NEAR_ROWS), count))


def local_step(running: FloatArray, values: FloatArray, at: int, other: int, rows: int) -> Step:
    """Measure the step up to the row `at`, beside a cubic and a step up to the row `other`.

    Its error is the larger of two: one for unequal variances, and one for noise that the rows at a
    running value share.
    """
    bounds = np.flatnonzero(np.concatenate([[True], running[1:] != running[:-1], [True]]))
    here, low, high = bounds.searchsorted([at, at - rows, at + rows])
    low, high = min(low, here - NEAR_VALUES), max(high, here + NEAR_VALUES)
    bounds = bounds[max(low, 0) : high + 1]
    index = np.arange(bounds[0], bounds[-1])
    x, y = running[index] - running[at], values[index] - values[at]
    columns = [index >= at, np.vander(x / np.abs(x).max(), TREND_ORDER + 1)]
    if index[0] < other <= index[-1]:
        columns.append(index >= other)
    design = np.column_stack(columns)
    free = len(bounds) - 1 - design.shape[1]
    if free < 1:
        return Step(0.0, np.inf)
    solver = np.linalg.pinv(design.T @ design, hermitian=True) @ design.T
    weights, residuals = solver[0], y - design @ (solver @ y)
    cells = np.add.reduceat(residuals, bounds[:-1] - bounds[0])
    between = (cells**2 / np.diff(bounds)).sum() / free
    variance = max(between * (weights @ weights), weights**2 @ residuals**2)
    return Step(float(weights @ y), max(float(np.sqrt(variance)), ROUNDING * np.ptp(y)))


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
        if (found := _switch(sides, spread, fit.record.is_kink)) is None:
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


def _less_own_lines(
    values: FloatArray, running: FloatArray, codes: IntArray, kink: bool
) -> FloatArray:
    """Take out each cutoff's line, and any kink. Their mix would step where one's rows end."""
    means, rest = Factor(codes, np.ones(len(codes))).means, [values, running]
    rest += [np.maximum(running, 0)] * kink
    rest = [each - means(each) for each in rest]
    while len(rest) > 1:
        term = rest.pop()
        size = means(term * term).clip(np.finfo(float).tiny)
        rest = [each - term * means(each * term) / size for each in rest]
    return rest[0] * (np.abs(rest[0]) > ROUNDING * np.ptp(values))


def _switch(sides: Sides, spread: bool, kink: bool) -> tuple[float, float, float] | None:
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
        treatment = _less_own_lines(treatment, running, in_order("cutoff_codes"), kink)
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

"""Mistakes in a call that the data give away.

Rows at the cutoff may be on the wrong side, a covariate built to jump, or the cutoff itself wrong.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray, Pair
from rdcont.core.fixed_effects import Factor
from rdcont.core.rows import Side, Sides
from rdcont.data.running import show_position
from rdcont.data.sample import Sample
from rdcont.diagnostics.window import widest_window
from rdcont.errors import OptionError, RDWarning, plural, quoted
from rdcont.frequencies import Counts, mean, median, size, squares, std, summed, tally, variance
from rdcont.notes import Fact, Message, Misfit, Note
from rdcont.results.record import Fit

#: Each side's line rests on at least this many running values and rows. They do not follow the
#: bandwidth, which the misplaced rows themselves distort.
NEAR_VALUES, NEAR_ROWS = 6, 100
#: Standard errors by which the rows at the cutoff must miss their own side's line.
MISPLACED_Z = 4
#: They must also lie this many times nearer to the other side's.
NEARER = 3
#: Fewer rows could all be exceptions to the rule, unless no other row is one.
MIN_MISPLACED_ROWS = 5
#: A line and a residual.
MIN_LINE_VALUES = 3
#: A difference this small against the values themselves is rounding error.
ROUNDING = 1e-9


class Line(NamedTuple):
    """A side's line, without the rows at the cutoff."""

    limit: float  # at the cutoff
    variance: float  # of the limit
    noise: float  # a row's variance
    misfit: float  # the variance of what all the rows at one running value share


def _misplaced(sample: Sample, sides: Sides) -> str:
    """Say so if the rows exactly at the cutoff plainly behave like the other side."""
    other, own = sides
    if sample.at_cutoff == "left":
        own, other = other, own
    count = int(own.distance.searchsorted(0, side="right"))
    if not count:
        return ""
    parts = own[:count], _nearest(own[count:]), _nearest(other)
    if min(part.distinct() for part in parts[1:]) < MIN_LINE_VALUES:
        return ""
    if not any(
        _is_like_other(at, parts[0].counts, _line(parts[1], near), _line(parts[2], far))
        for at, near, far in _evidence(parts, sample.treatment is not None)
    ):
        return ""
    return (
        f"At the cutoff itself ({plural(parts[0].size, 'row')}), "
        f"'{sample.names.treatment or sample.names.outcome}' behaves as on the {other.name}, but "
        f"those rows count as {own.name}. If the rule puts them on the {other.name}, "
        f"pass at_cutoff='{other.name}'."
    )


def may_misplace(sample: Sample) -> bool:
    """Tell whether rows at the cutoff have their side by default, and a treatment to check it."""
    chosen = sample.at_cutoff_given or bool(sample.names.coordinates)  # two scores have signs
    return not chosen and sample.treatment is not None and not sample.running.all()


def refuse_misplaced(sample: Sample, sides: Sides) -> None:
    """Stop if the treatment of the rows at the cutoff shows that they belong to the other side."""
    if text := _misplaced(sample, sides):
        raise OptionError(f"{text} To keep them where they are, pass at_cutoff='right'.")


def diagnose_boundary(fit: Fit) -> list[Message]:
    """Warn of such rows if the user chose their side, or if only the outcome tells."""
    text = _misplaced(fit.sample, fit.sides)
    return [Note(text, RDWarning)] if text else []


def _nearest(side: Side) -> Side:
    if not len(side):
        return side
    reach = max(side.nth(min(NEAR_ROWS, side.size) - 1), side.reach(NEAR_VALUES))
    return side[: int(side.distance.searchsorted(reach, side="right"))]


def _evidence(parts: tuple[Side, ...], has_treatment: bool) -> Iterator[list[FloatArray]]:
    """Yield what the rule changes, on each part: the outcome, or a treatment's level and spread."""
    if not has_treatment:
        yield [part.outcome for part in parts]
        return
    yield [part.treatment for part in parts]
    counts = None if parts[0].counts is None else np.hstack([part.counts for part in parts])  # type: ignore[misc]
    middle = median(np.concatenate([part.treatment for part in parts]), counts)
    yield [np.abs(part.treatment - middle) for part in parts]


def _line(side: Side, values: FloatArray) -> Line:
    distance = side.distance / side.distance[-1]
    regressors = np.column_stack([np.ones(len(side)), distance])
    root = np.sqrt(summed(np.ones(len(side)), side.counts))
    weights = np.linalg.pinv(regressors * root[:, None]) * root
    residuals = values - regressors @ (weights @ values)
    totals = summed(residuals, side.counts)
    noise = totals @ residuals / (side.size - 2)
    cells = np.unique(distance, return_inverse=True)[1]
    sizes, shares = tally(cells, side.counts), np.bincount(cells, weights[0])
    between = (np.bincount(cells, totals) ** 2 / sizes).sum() / (len(sizes) - 2)
    misfit = max(between - noise, 0) / sizes.mean()
    total = noise * squares(weights[0], side.counts).sum() + misfit * shares @ shares
    return Line(float(weights[0] @ values), float(total), float(noise), float(misfit))


def _is_like_other(at: FloatArray, counts: Counts, own: Line, other: Line) -> bool:
    rounding = ROUNDING * max(abs(own.limit), abs(other.limit))
    noise = max(own.noise, other.noise, variance(at, counts, ddof=0))
    people, level = size(at, counts), mean(at, counts)
    if people < MIN_MISPLACED_ROWS and np.sqrt(noise) > rounding:
        return False
    error = np.sqrt(own.variance + noise / people + max(own.misfit, other.misfit))
    from_own, from_other = abs(level - own.limit), abs(level - other.limit)
    return bool(from_own > max(MISPLACED_Z * error, NEARER * from_other, rounding))


#: The size of the test for any change: three standard errors for one covariate. A centred
#: interaction has no change, and is sound.
ALPHA = 0.0027
#: A line mistakes curvature for a change, so a cubic must find this many standard deviations too.
CURVED_ORDER, CURVED_SIZE = 3, 0.1
_CATEGORY = re.compile(r"\[[^\]]*\]")
_VARIABLE = re.compile(r"\b[^\W\d]\w*\b(?!\s*[(.])")


def diagnose_interactions(fit: Fit) -> list[Message]:
    """Refuse covariates that are built from the side or the treatment, and change with it."""
    names, at_kink = fit.sample.names, fit.record.options.design == "kink"
    if not names.covariates:
        return []
    design = _variables(names.running) | _variables(names.treatment or "")
    built = _is_one_sided(fit.sides)
    built |= [bool(_variables(name) & design) for name in names.covariates]
    built[list(fit.effects.unused_covariates)] = False
    indices = np.flatnonzero(built)
    if not len(indices):
        return []
    changing = [names.covariates[k] for k in indices[_changes(fit, indices, int(at_kink))]]
    if not changing:
        return []
    subject = f"covariates {quoted(changing)}" if changing[1:] else f"covariate {quoted(changing)}"
    verb = ("kink" if at_kink else "jump") + ("" if changing[1:] else "s")
    text = (
        f"The {subject} {verb} at the cutoff by construction, so the estimates are not the "
        "average effects there."
    )
    if fit.record.options.allow_jumps:
        return [Note(text, in_table=True)]
    raise OptionError(
        f"{text} An interaction with the side or the treatment makes them the effects where the "
        "other variable is zero. Leave the term out, and use fit_along or fit_by for effects that "
        "vary; or centre that variable at its mean at the cutoff. To keep the term as it is, pass "
        "allow_jumps=True to the fit."
    )


def _variables(term: str) -> set[str]:
    return set(_VARIABLE.findall(_CATEGORY.sub("", term)))


def _widened(side: Side, window: Side) -> Side:
    """Return the window, with further rows if it has too few running values for a cubic."""
    needed = side.distance.searchsorted(side.reach(CURVED_ORDER + 1), side="right")
    return side[: max(len(window), int(needed))]


def _is_one_sided(sides: Sides) -> BoolArray:
    """Mark the covariates that are constant on a whole side, or among the treated or untreated."""
    parts = [side.covariates for side in sides]
    treatment = sides.joined("treatment")
    if not sides.sharp and np.isin(treatment, (0, 1)).all():
        covariates = np.hstack(parts)
        parts += [covariates[:, treatment == value] for value in (0, 1)]
    return np.any([np.ptp(part, axis=1) == 0 for part in parts], axis=0)


def _changes(fit: Fit, indices: IntArray, derivative: int) -> BoolArray:
    """Mark the covariates whose level, or slope, changes at the cutoff."""
    window = fit.sides.map(*map(_widened, fit.sides, fit.window))
    reach = max(side.distance[-1] for side in window)

    def change(order: int) -> tuple[FloatArray, FloatArray]:
        left, right = (_limits(side, indices, reach, order, derivative) for side in window)
        return right[0] - left[0], np.sqrt(left[1] + right[1])

    straight, error = change(1)
    curved, _ = change(CURVED_ORDER)
    near = np.hstack([side.covariates[indices] for side in window])
    spread = np.array([std(each, window.counts, ddof=0) for each in near])
    overall = [std(fit.sample.covariates[:, at], fit.sample.counts, ddof=0) for at in indices]
    # The tail of a spline is all but zero in the window, and so is its spread there.
    spread = np.maximum(spread, CURVED_SIZE * np.array(overall))
    is_real = curved * np.sign(straight) > CURVED_SIZE * spread
    critical = NormalDist().inv_cdf(1 - ALPHA / (2 * len(indices)))
    return (np.abs(straight) > critical * error) & is_real


def _limits(
    side: Side, indices: IntArray, reach: float, order: int, derivative: int
) -> tuple[FloatArray, FloatArray]:
    """Return a polynomial's level or slope at the cutoff for each covariate, with its variance."""
    order = max(min(order, side.distinct() - 1), derivative)
    regressors = np.vander(side.sign * side.distance / reach, order + 1, increasing=True)
    root = np.sqrt(side.sampling_weights())
    weights = np.linalg.pinv(regressors * root[:, None]) * root
    values = side.covariates[indices].T
    coefficients = weights @ values
    residuals = values - regressors @ coefficients
    return coefficients[derivative], squares(weights[derivative], side.counts) @ residuals**2


#: Twice the log likelihood ratio by which a step must beat the given one. The true place of a
#: threshold is beaten by so much in 1% of samples (Hansen, 2000).
BETTER_FIT = 10.59
#: A step is measured on just enough rows to give it this z, so that a curve cannot pass for one.
TARGET_Z = 10
#: Beside a cubic, a step between m rows each way has this variance, in units of σ² / m.
STEP_VARIANCE = 14
TREND_ORDER = 3
#: The least rows and running values on each side of a step, where the sample has so many.
STEP_ROWS, STEP_VALUES = 40, 15


def _better_split(running: FloatArray, values: FloatArray, given: int) -> tuple[int, int] | None:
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
    return best + 1, int(min(max(rows, STEP_ROWS), count))


def _local_step(running: FloatArray, values: FloatArray, at: int, other: int, rows: int) -> Pair:
    """Measure the step up to the row `at`, beside a cubic and a step up to the row `other`.

    Return its size and its error. That is the larger of two: one for unequal variances, and one for
    noise that the rows at a running value share.
    """
    bounds = np.flatnonzero(np.concatenate([[True], running[1:] != running[:-1], [True]]))
    here, low, high = bounds.searchsorted([at, at - rows, at + rows])
    low, high = min(low, here - STEP_VALUES), max(high, here + STEP_VALUES)
    bounds = bounds[max(low, 0) : high + 1]
    index = np.arange(bounds[0], bounds[-1])
    x, y = running[index] - running[at], values[index] - values[at]
    columns = [index >= at, np.vander(x / np.abs(x).max(), TREND_ORDER + 1)]
    if index[0] < other <= index[-1]:
        columns.append(index >= other)
    design = np.column_stack(columns)
    free = len(bounds) - 1 - design.shape[1]
    if free < 1:
        return 0.0, np.inf
    solver = np.linalg.pinv(design.T @ design, hermitian=True) @ design.T
    weights, residuals = solver[0], y - design @ (solver @ y)
    cells = np.add.reduceat(residuals, bounds[:-1] - bounds[0])
    between = (cells**2 / np.diff(bounds)).sum() / free
    variance = max(between * (weights @ weights), weights**2 @ residuals**2)
    return float(weights @ y), max(float(np.sqrt(variance)), ROUNDING * np.ptp(y))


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
    if (
        not 0 < cutoff < len(running)
        or (split := _better_split(running, treatment, cutoff)) is None
    ):
        return None
    at, rows = split
    # Rows exactly at the cutoff are a matter of at_cutoff, which has its own diagnostic.
    if np.count_nonzero(running[min(at, cutoff) : max(at, cutoff)]) < MIN_BETWEEN:
        return None
    step, error = _local_step(running, treatment, at, cutoff, rows)
    if abs(step) <= CLEAR_Z * error:
        return None
    if abs(step) < LARGER * abs(_local_step(running, treatment, cutoff, at, rows)[0]):
        return None
    return float(running[at - 1]), float(running[at]), step


def _place(low: float, high: float, sample: Sample) -> str:
    """Name the roundest number above the last row before the switch, up to the first after it."""
    name, cutoff = sample.names.running, sample.cutoff
    if not sample.dated:
        rounded = (round(cutoff + high, digits) - cutoff for digits in range(-12, 12))
        high = next((each for each in rounded if low + (high - low) / 1000 < each <= high), high)
    if sample.cutoff_codes is None:
        return f"where '{name}' reaches about {show_position(high, cutoff)}"
    return f"where '{name}' is about {abs(high):.7g} {'below' if high < 0 else 'above'} its cutoff"

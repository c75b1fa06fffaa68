"""Two mistakes in a call: rows at the cutoff on the wrong side, and a covariate built to jump."""

import re
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, IntArray
from rdcont.core.rows import Side, Sides
from rdcont.data.sample import Sample
from rdcont.errors import OptionError, RDWarning
from rdcont.frequencies import Counts, mean, median, size, squares, std, summed, tally, variance
from rdcont.notes import Message, Note
from rdcont.results.record import Fit
from rdcont.wording import plural, quoted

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

"""What to say of the rows inside the bandwidth, and of what widened the intervals."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from rdcont.arrays import FloatArray, count_groups
from rdcont.core.controls import as_few_covariates
from rdcont.core.fixed_effects import accompanied, is_absorbed
from rdcont.core.inference import RATIO
from rdcont.core.rows import Side, Sides
from rdcont.data.sample import Names
from rdcont.errors import EstimationError, MassPointsWarning, RDWarning
from rdcont.frequencies import Counts, marked, size, tally, thinned
from rdcont.notes import Fact, Message, Note
from rdcont.options.common import Method
from rdcont.results.honest import honest_advice
from rdcont.results.record import Fit, Record
from rdcont.wording import plural, quoted

#: One value is a mass point if it holds a step of the default grid, in at least this many rows.
TIED_VALUE_SHARE = 0.05
TIED_VALUE_ROWS = 5
#: With fewer degrees of freedom, an interval is over 5% longer than the normal one.
FEW_DEGREES = 25
#: A first stage whose error is under this share of it is as good as known.
EXACT = 0.01


def mass_point(values: FloatArray, counts: Counts = None) -> tuple[float, float] | None:
    """Return the commonest value and its share, if it holds enough rows to be a mass point."""
    # A mass point shows in a few thousand rows, which saves sorting them all.
    probe = np.sort(thinned(values, counts, 5000))
    edges = np.flatnonzero(np.concatenate([[True], probe[1:] != probe[:-1], [True]]))
    commonest = float(probe[edges[np.diff(edges).argmax()]])
    count, total = marked(values == commonest, counts), size(values, counts)
    if count < max(TIED_VALUE_SHARE * total, TIED_VALUE_ROWS):
        return None
    return commonest, count / total


def widest_window(fit: Fit) -> Sides:
    """Return the rows inside the wider of h and b."""
    plan = fit.record.plan
    return fit.sides.within(plan.polynomial.kernel, plan.bandwidths.widest)


def require_window(window: Sides, outcome: str) -> None:
    """Refuse a window that can support no inference."""
    values = window.joined("outcome")
    if len(values) and values.min() == values.max():
        raise EstimationError(
            f"The outcome '{outcome}' is constant near the cutoff: it is {values[0]:g} on all "
            f"{window.size:,} rows inside the bandwidth. Give a wider bandwidth."
        )
    sparse = min(window, key=Side.cluster_count)
    if sparse.cluster_count() < 2:
        raise EstimationError(
            f"The rows inside the bandwidth on the {sparse.name} all belong to one cluster, so a "
            "clustered error cannot be estimated. Give a wider bandwidth or finer clusters."
        )


def diagnose_window(fit: Fit) -> list[Message]:
    """Warn of a window with so few running values that it barely supports a fit."""
    options, order = fit.record.options, fit.record.plan.polynomial.order + 1
    rows = fit.sides if options.method.is_default else fit.window
    count, name = min((side.distinct(), side.name) for side in rows)
    # The default's allowance needs two further powers of x, and another method has none.
    if count > order + 1 + options.method.is_default:
        return []
    text = (
        f"On the {name}, '{fit.sample.names.running}' takes only {count} distinct values near the "
        "cutoff. That is too few to show a bend, so the estimate rests on the polynomial's shape."
    )
    return [Note(text + honest_advice(fit.record), MassPointsWarning)]


def diagnose_coding(fit: Fit) -> list[Message]:
    return [Note(text, RDWarning) for text in fit.sample.cautions]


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


#: With about 35 rows in the groups that span the cutoff, intervals covered 89%; with 100, 93%.
FEW_SPANNING_ROWS = 75


def diagnose_controls(fit: Fit) -> list[Message]:
    window, plan = fit.window, fit.record.plan
    if not window.controlled:
        return []
    if is_absorbed(window.joined("outcome"), window.factor_codes()):
        raise EstimationError(
            f"The fixed effects of {quoted(window.factor_names)} absorb the outcome "
            f"'{fit.sample.names.outcome}': near the cutoff it does not vary within their groups. "
            "Absorb a coarser factor, or cluster by this one instead."
        )
    messages = _fixed_effects(window, fit.record.names) if window.factor_names else []
    if as_few_covariates(fit.sides.within(plan.polynomial.kernel, plan.window), window) is None:
        messages.append(Fact("Controls", "many; errors allow for them", "method"))
    return messages


def _fixed_effects(window: Sides, variables: Names) -> list[Message]:
    factors, names = window.factor_codes(), window.factor_names
    groups = map(count_groups, factors)
    listed = ", ".join(f"{name} ({count:,})" for name, count in zip(names, groups, strict=True))
    alone = int((~accompanied(factors, np.ones(len(window), dtype=bool), window.counts)).sum())
    messages: list[Message] = [
        Fact("Fixed effects", f"{listed} in bandwidth"),
        Fact("Groups of one row", f"{alone:,}"),
        *fixed_effect_rows(variables),
    ]
    if alone:
        rows = f"{plural(alone, 'row')} inside the bandwidth {'is' if alone == 1 else 'are'}"
        text = f"{rows} alone in a group, and left out: a fixed effect fits one row exactly."
        messages.append(Note(text))
    cut = len(window.left)
    for name, codes in zip(names, factors, strict=True):
        left, right = (
            tally(each, side.counts, codes.max() + 1)
            for side, each in zip(window, np.split(codes, [cut]), strict=True)
        )
        spanning = int((left + right)[(left > 0) & (right > 0)].sum())
        if spanning < min(FEW_SPANNING_ROWS, window.size / 2):
            text = (
                f"The estimate rests on the {spanning} rows whose group of '{name}' has rows on "
                "both sides of the cutoff, too few for its interval to be reliable. Absorb a "
                "coarser factor, or cluster by this one instead."
            )
            messages.append(Note(text, RDWarning))
    return messages


def fixed_effect_rows(names: Names) -> list[Fact]:
    headings = (names.labels.get(name) or _heading(name) for name in names.factors)
    return [Fact(f"{each} fixed effects", "Yes", "table", "No") for each in headings]


def _heading(name: str) -> str:
    """Return a factor's name as a table's stub: "State × year" for "state:year"."""
    return name[0].upper() + name[1:].replace(":", " × ")

"""What to say of the rows that a fit reads: their values, controls, weights, cutoffs and gaps."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, count_groups
from rdcont.checks.base import ALPHA
from rdcont.checks.selection import Dropped
from rdcont.core.controls import as_few_covariates
from rdcont.core.fixed_effects import accompanied, is_absorbed
from rdcont.core.quantiles import effective_size
from rdcont.core.rows import Side, Sides
from rdcont.data.running import show_position
from rdcont.data.sample import Names
from rdcont.errors import EstimationError, MassPointsWarning, RDError, RDWarning, plural, quoted
from rdcont.frequencies import Counts, marked, size, tally, thinned
from rdcont.notes import Fact, Message, Note, Panel
from rdcont.report.numbers import format_pvalue
from rdcont.results.honest import honest_advice
from rdcont.results.record import Fit

#: One value is a mass point if it holds a step of the default grid, in at least this many rows.
TIED_VALUE_SHARE = 0.05
TIED_VALUE_ROWS = 5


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


#: Rows of the window that are searched for repeats, nearest the cutoff first.
PROBE_ROWS = 5000
#: A table has the same number of rows in this share of its cells. Sampled people, whose numbers are
#: about Poisson, have the greatest number in only a few.
FULL_CELLS = 0.5
#: Fewer cells than this could agree by chance.
MIN_CELLS = 12
#: People who should repeat each other this often fail to in e⁻⁴ of samples, which is under 2%.
MIN_REPEATS = 4
#: If rows typically hold this many people with one outcome, it takes few values, which then recur.
CROWDED = 5


def _is_table(window: Sides) -> bool:
    """Tell whether the rows are a table's cells: one, or equally many, for each set of values."""
    probe = window.map(*(side[: PROBE_ROWS // 2] for side in window))
    values = pd.DataFrame(np.vstack([probe.joined("outcome"), probe.joined("treatment")]).T)
    running, kind = probe.running(), values.groupby([0, 1]).ngroup().to_numpy()
    cells = pd.DataFrame({"running": running, "kind": kind}).value_counts().to_numpy()
    if len(cells) < MIN_CELLS or np.mean(cells == cells.max()) < FULL_CELLS:
        return False
    if cells.max() > 1:
        return True
    # No row repeats another. How many pairs would, among people with these running values?
    expected = 0.0
    for side, kinds in zip(probe, np.split(kind, [len(probe.left)]), strict=True):
        pairs = [
            n @ (n - 1.0)
            for n in (np.unique(side.distance, return_counts=True)[1], np.bincount(kinds))
        ]
        expected += float(pairs[0] / 2 * pairs[1]) / max(len(side) * (len(side) - 1), 1)
    return expected >= MIN_REPEATS


def _diagnose_counts(fit: Fit) -> list[Message]:
    """Point whole weights to `freq_weights`. Surveys have them too, so only a table is warned."""
    weights, name = fit.sample.weights, fit.sample.names.weights
    if weights is None or fit.sample.counts is not None:
        return []
    if weights.max() == 1 or (weights % 1).any():
        return []
    advice = f"If '{name}' counts people with the same values, give it as freq_weights=."
    if not _is_table(fit.sides):
        return [Note(f"Each row is one observation, whatever its sampling weight. {advice}")]
    text = (
        f"The rows look like the cells of a table, but weights= makes them {len(weights):,} "
        f"observations, not {weights.sum():,.0f}, so errors may be far too large and tests too "
        f"weak. {advice}"
    )
    return [Note(text, RDWarning)]


def _diagnose_means(fit: Fit) -> list[Message]:
    """Warn of frequency weights on cell means, which have lost the noise among their people."""
    counts, names = fit.sample.counts, fit.sample.names
    if counts is None or len(counts) < MIN_CELLS or np.median(counts) < CROWDED:
        return []
    if 2 * len(np.unique(fit.sample.outcome)) <= len(counts):
        return []
    text = (
        f"freq_weights= takes all of a row's people to have its '{names.outcome}', but few rows "
        f"share a value. If '{names.outcome}' is the mean of a row's people, or "
        f"'{names.freq_weights}' a sampling weight, the errors are far too small: use weights=."
    )
    return [Note(text, RDWarning)]


def diagnose_weights(fit: Fit) -> list[Message]:
    """Give Kish's (1965) effective rows, (Σw)²/Σw² with the kernel."""
    if fit.sample.weights is None:
        return _diagnose_means(fit)
    kernel, pairs = (
        fit.record.options.kernel,
        zip(fit.window, fit.record.plan.bandwidths.main, strict=True),
    )
    sizes = (effective_size(side.kernel_weights(kernel, h), side.counts) for side, h in pairs)
    return [
        Fact("Kish effective rows", "; ".join(f"{size:,.0f}" for size in sizes)),
        *_diagnose_counts(fit),
    ]


#: The table of cutoffs has at most this many rows.
MAX_LISTED = 12
#: Characters for the cutoffs in the summary's header.
MAX_HEADER = 24


def _table(fit: Fit, names: list[str], given: Mapping[str, FloatArray]) -> pd.DataFrame:
    count, kernel = len(names), fit.record.options.kernel
    weights = fit.window.kernel_weights(kernel, fit.record.plan.bandwidths.main)
    cutoff_codes = fit.window.joined("cutoff_codes")
    left, right = np.split(cutoff_codes, [len(fit.window.left)])
    columns = {
        "Rows": tally(fit.sides.joined("cutoff_codes"), fit.sides.counts, count),
        "Effective, left": tally(left, fit.window.left.counts, count),
        "Effective, right": tally(right, fit.window.right.counts, count),
        "Share": np.bincount(cutoff_codes, weights, count) / weights.sum(),
        **given,
    }
    table = pd.DataFrame(columns, pd.Index(names, name="Cutoff"))
    if count <= MAX_LISTED:
        return table
    order = np.argsort(-table["Share"].to_numpy(), kind="stable")
    rest = table.iloc[order[MAX_LISTED - 1 :]]
    other = rest.sum().to_frame(f"{len(rest):,} others").T.astype(table.dtypes)
    return pd.concat([table.iloc[np.sort(order[: MAX_LISTED - 1])], other]).rename_axis("Cutoff")


def _cut_short(fit: Fit, names: list[str]) -> list[Message]:
    """Say where a neighbouring cutoff ends a window before the bandwidth does."""
    gaps = np.diff(fit.sample.cutoffs)
    halves = (
        np.array([gap / pd.Timedelta(days=1) for gap in gaps] if fit.sample.dated else gaps) / 2
    )
    if max(fit.record.plan.bandwidths.widest) <= halves.min():
        return []
    first = int(halves.argmin())
    text = (
        "A window stops halfway to the next cutoff, whatever the bandwidth: between "
        f"{names[first]} and {names[first + 1]}, at a distance of {halves[first]:.4g}."
    )
    return [Note(text)]


def diagnose_cutoffs(fit: Fit, columns: Mapping[str, FloatArray] | None = None) -> list[Message]:
    """Describe the cutoffs. `columns` add to their table, or replace its "Share"."""
    sample = fit.sample
    if sample.cutoff_codes is None:
        return []
    names = [show_position(0, cutoff) for cutoff in sample.cutoffs]
    own = "the nearest cutoff" if sample.cutoffs_listed else "each row's own cutoff"
    text = (
        f"The fit pools {len(names):,} cutoffs, with '{sample.names.running}' measured from {own}. "
        "A cutoff's share is that of the weight inside the bandwidth."
    )
    listed = ", ".join(names)
    shown = listed if len(listed) <= MAX_HEADER else f"{len(names):,} cutoffs"
    if sample.at_cutoff == "left":
        shown += ", joins the left"
    messages: list[Message] = [
        Fact("Cutoff", shown),
        Fact("Cutoffs", f"{len(names):,}", "table", "1"),
        Panel("Cutoffs", _table(fit, names, columns or {})),
        Note(text),
    ]
    if sample.cutoffs_listed:
        messages += _cut_short(fit, names)
    return messages


#: Most real data lack some values, so a warning needs more evidence than a plain note does.
WARNING_SIZE = 0.01


def diagnose_attrition(fit: Fit) -> list[Message]:
    if fit.sample.complete:
        return []
    try:
        dropped = Dropped(fit.sample, fit.plan.polynomial, fit.plan.bandwidths)
        if not dropped.count or not dropped.test.pvalue < ALPHA:
            return []
    except RDError as error:
        return [Note(f"Attrition was not tested. {error}")]
    test, change = dropped.test, "changes slope at the cutoff"
    if np.nan_to_num(dropped.changes.pvalues, nan=1).argmin() == 0:
        left, right = np.clip(dropped.shares, 0, 1) + 0.0
        change = f"jumps at the cutoff, from {left:.0%} to {right:.0%}"
    shown = f"p = {format_pvalue(test.pvalue, 3)}".replace("= <", "< ")
    advice = (
        "" if fit.record.is_kink or fit.sample.boundary else ", and bounds() what it could hide"
    )
    text = (
        f"In the fit of '{fit.sample.names.outcome}', the share of rows dropped for missing values "
        f"{change} ({shown}). The units that remain may not be comparable, which would bias the "
        f"estimate. attrition() shows the test{advice}."
    )
    return [Note(text, RDWarning if test.pvalue < WARNING_SIZE else None)]

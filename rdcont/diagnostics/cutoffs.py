"""What a fit that pools several cutoffs says of them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray
from rdcont.data.running import show_position
from rdcont.frequencies import tally
from rdcont.notes import Fact, Message, Note, Panel
from rdcont.results.record import Fit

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

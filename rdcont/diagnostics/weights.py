"""Whether sampling weights are really counts, or counts are really weights."""

import numpy as np
import pandas as pd

from rdcont.core.quantiles import effective_size
from rdcont.core.rows import Sides
from rdcont.errors import RDWarning
from rdcont.notes import Fact, Message, Note
from rdcont.results.record import Fit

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

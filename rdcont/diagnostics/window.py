"""Whether the rows inside the bandwidth can support inference."""

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.errors import EstimationError, MassPointsWarning
from rdcont.estimators.sides import Side, Sides
from rdcont.frequencies import Counts, marked, size, thinned
from rdcont.notes import Message, Note
from rdcont.results.fit import Fit
from rdcont.results.honest import honest_advice

#: With fewer distinct running values than this on a side, the fit is mostly extrapolation.
FEW_VALUES = 4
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
    count, name = min((side.distinct(), side.name) for side in fit.window)
    if count >= FEW_VALUES:
        return []
    text = (
        f"On the {name}, '{fit.sample.names.running}' takes only {count} "
        "distinct values inside the bandwidth, so the estimate rests on the polynomial's shape."
    )
    return [Note(text + honest_advice(fit.record), MassPointsWarning)]

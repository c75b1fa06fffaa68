"""What the papers' own procedures share."""

from functools import partial

from rdcont import frequencies
from rdcont.core.bandwidths import robust_spread
from rdcont.core.variances import NEAREST
from rdcont.errors import RDWarning
from rdcont.notes import Message, Note
from rdcont.options.common import Method
from rdcont.results.record import Fit

#: A standard deviation this many times the robust one is a long tail's doing.
LONG_TAIL_SPREAD = 2

published_method = partial(
    Method,
    name="plugin",
    errors="plug-in",
    variances=(NEAREST, NEAREST),
    no_error="the plug-in variance, or a density in it, came out negative or zero. Use "
    "cov_type='bootstrap' or the default method",
)


def diagnose_tail(fit: Fit) -> list[Message]:
    """Warn that the published rules, which read the whole sample, are misled by a long tail."""
    running, counts = fit.sides.running(), fit.sides.counts
    if frequencies.std(running, counts, 0) <= LONG_TAIL_SPREAD * robust_spread(running, counts):
        return []
    text = (
        f"'{fit.sample.names.running}' has a long tail, which can make method='plugin' far off. "
        "Its bandwidths and densities follow the spread of the whole sample. Use the default "
        "method, or a subset near the cutoff."
    )
    return [Note(text, RDWarning)]

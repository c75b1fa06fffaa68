"""Whether the errors rest on too few clusters."""

import numpy as np

from rdcont.core.jump import side_fit
from rdcont.core.quantiles import effective_size
from rdcont.diagnostics.window import widest_window
from rdcont.errors import RDWarning
from rdcont.frequencies import squares
from rdcont.notes import Message, Note
from rdcont.results.record import Fit

#: With fewer clusters than this on a side, their number is to blame and not their sizes.
FEW_ON_A_SIDE = 15
#: Where the clusters were worth fewer than this, intervals covered 82% to 91% in simulations.
FEW_EFFECTIVE = 25


def _effective_clusters(fit: Fit) -> list[float]:
    """Return how many equal clusters would estimate the jump's variance as well as these do.

    That is Satterthwaite's count of the clusters' shares in the variance. A large cluster has a
    large share, and so has one with heavy weights, or with its rows close to the cutoff. Two-way
    clusters have a count for each way.
    """
    plan, window, shares = fit.record.plan, widest_window(fit), []
    for side, main, bias in zip(window, plan.bandwidths.main, plan.bandwidths.bias, strict=True):
        local = side_fit(side, plan.polynomial, main, bias)
        weights = local.corrected if fit.record.options.corrected else local.conventional
        shares.append(squares(weights, side.counts))
    return [
        effective_size(np.bincount(way, np.concatenate(shares))) for way in window.clusterings()
    ]


def diagnose_clusters(fit: Fit) -> list[Message]:
    if fit.sides.total_clusters is None or fit.record.options.cov_type == "jackknife":
        return []
    count, name = min((side.cluster_count(), side.name) for side in fit.window)
    if count < FEW_ON_A_SIDE:
        text = f"Only {count} clusters lie inside the bandwidth on the {name}."
    else:
        worth, count = min(zip(_effective_clusters(fit), fit.effects.units.by_way, strict=True))
        if not worth < FEW_EFFECTIVE:
            return []
        text = (
            f"A few clusters dominate: the {count:,} in the window are worth {int(worth)} of equal "
            "weight."
        )
    advice = "Fit with cov_type='jackknife'."
    if fit.sides.two_way:
        advice = "Compare those of each way alone, with cov_type='jackknife'."
    return [Note(f"{text} The standard errors tend to be too small. {advice}", RDWarning)]

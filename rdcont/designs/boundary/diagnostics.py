"""What the summary says of a fit along a boundary."""

import numpy as np
from scipy.special import fdtrc

from rdcont.core.inference import Ratios
from rdcont.core.least_squares import LeastSquares, independent
from rdcont.core.products import cross
from rdcont.core.quantiles import effective_size
from rdcont.designs.boundary.estimator import BoundaryPlan
from rdcont.designs.boundary.local import SIDE_NAMES, Window
from rdcont.diagnostics.clusters import FEW_ON_A_SIDE
from rdcont.diagnostics.window import fixed_effect_rows
from rdcont.errors import MassPointsWarning, RDWarning, WeakFirstStageWarning
from rdcont.frequencies import squares, summed
from rdcont.notes import Fact, Message, Note, dropped
from rdcont.results.record import Fit
from rdcont.results.tables import with_error
from rdcont.tuning import ENDOGENEITY_MARGIN, WEAK_Z

#: A point whose variance was spread over about eight rows or clusters covered 93% to 94% in
#: simulations. A typical point with fewer than this is a warning.
FEW_UNITS = 5
#: Rows at one place are taken to share a shock if that is this clear, and adds half to a variance.
SHARED_PVALUE, SHARED_RATIO = 0.001, 1.5


def diagnose_points(fit: Fit) -> list[Message]:
    """Say what the average is, how the map is measured, and which points are left out."""
    plan: BoundaryPlan = fit.plan
    record, boundary, grid = fit.record, plan.boundary, np.arange(len(plan.points.places))
    text = "The LATE averages the points, each weighted by the density of the data there"
    text += "." if record.sharp else " times its first stage."
    messages: list[Message] = [Fact("Cutoff", boundary.description), Note(text, in_table=True)]
    if boundary.north is not None:
        latitude = record.names.coordinates[boundary.north]
        text = (
            f"The running variables are read as degrees, with '{latitude}' as the latitude. "
            "Bandwidths and distances are in kilometres."
        )
        messages.append(Note(text, in_table=True))
    if record.names.factors:
        messages.append(Fact("Fixed effects", ", ".join(record.names.factors)))
        messages += fixed_effect_rows(record.names.factors)
    if not record.sharp and not fit.sample.binary_treatment:
        text = (
            "These are mean effects. For effects by the treatment's rank, on the signed distance "
            "from the boundary, pass estimand='quantile'."
        )
        messages.append(Note(text))
    return [*messages, *dropped(grid, fit.effects.reasons, plan.points.axis)]


def diagnose_first_stage(fit: Fit) -> list[Message]:
    """Warn if the average, or most points, divide by a weak jump; and else name those that do."""
    record, treatment = fit.record, fit.record.names.treatment
    if record.sharp:
        return []
    first, effects = record.first_stage, record.reported.values
    fact = Fact("First stage", with_error(first.values[0], first.std_err[0]))
    if np.isnan(effects[0]):
        text = f"There is no first stage: '{treatment}' has no jump at the boundary."
        return [fact, Note(text, WeakFirstStageWarning)]
    ratios = Ratios(record.fractions)
    z, limit = ratios.strength, WEAK_Z + ENDOGENEITY_MARGIN * ratios.endogeneity(effects)
    weak, count = (z < limit)[1:], np.isfinite(effects[1:]).sum()
    advice = "Report the robust confidence sets, from conf_set(), and not the usual intervals."
    if z[0] < limit[0]:
        text = (
            f"The first stage is weak: the average jump in '{treatment}' has |z| = {z[0]:.2f}, "
            f"under {limit[0]:.2f}. The effects divide by it, so their intervals may not cover as "
            f"stated. {advice}"
        )
    elif weak.sum() > count / 2:
        text = (
            f"The first stage is weak at {weak.sum()} of {count} points, though not on average. "
            f"Their intervals and the band may not cover as stated. {advice}"
        )
    elif weak.any():
        where = record.terms[-1].axis.listed(np.arange(len(weak)), weak)
        text = f"At {where} the first stage is weak, so the effect is fragile."
        return [fact, Note(f"{text} conf_set() allows for that.", in_table=True)]
    else:
        return [fact]
    return [fact, Note(text, WeakFirstStageWarning)]


def diagnose_support(fit: Fit) -> list[Message]:
    """Look at the window of a typical point: do enough independent units lie behind its error?"""
    plan: BoundaryPlan = fit.plan
    names = fit.record.names
    assert plan.density is not None
    typical = sorted(plan.kept, key=plan.density.item)[len(plan.kept) // 2]
    window = plan.around(typical, fit.window)
    rows, fits = window.rows, window.fits(plan.polynomial.order)
    variances = squares(fits[fit.record.options.corrected].weights, rows.counts)
    worth = min(
        (effective_size(np.bincount(way, variances)) for way in rows.clusterings()),
        default=effective_size(variances, rows.counts),
    )
    if rows.total_clusters is None and _share_shocks(window, plan.polynomial.bias_order):
        text = (
            "Rows at the same place share their noise, so the standard errors are too small. The "
            "places' means stray from the fit by more than their rows explain. Cluster by a column "
            f"that names each pair of '{names.coordinates[0]}' and '{names.coordinates[1]}', or "
            "by a larger unit."
        )
        return [Note(text, MassPointsWarning)]
    units = "rows" if rows.total_clusters is None else "clusters"
    count, side = min(zip((side.cluster_count() for side in rows), SIDE_NAMES, strict=True))
    if count < FEW_ON_A_SIDE:
        text = f"A typical point's window holds only {count} clusters {side} the boundary."
    elif worth < FEW_UNITS:
        text = f"A few {units} dominate: a typical point's are worth {int(worth)} of equal weight."
    else:
        return []
    advice = "Its error is itself uncertain, so prefer the average, or give a wider bandwidth."
    return [Note(f"{text} {advice}", RDWarning)]


def _share_shocks(window: Window, order: int) -> bool:
    """Test whether the places' means stray from the polynomial by more than their rows explain."""
    rows, design = window.rows, window.design(order)
    first, second = rows.joined("extra")
    sides = np.split(first + 1j * second, [len(rows.left)])
    outside, inside = (np.unique(each, return_inverse=True)[1] for each in sides)
    codes = np.append(outside, inside + outside.max() + 1)
    people = summed(np.ones(len(codes)), rows.counts)
    counts = np.bincount(codes, people)
    between, within = len(counts) - len(design), rows.size - len(counts)
    if within < between:  # most rows have a place of their own
        return False
    controls, outcome = rows.joined("covariates"), rows.joined("outcome")
    regressors = np.concatenate([design, controls - controls[:, :1]])
    gram = cross(regressors, regressors, people)
    fit = LeastSquares(regressors[independent(gram, gram.diagonal())], people)
    residuals = fit.residuals((outcome - outcome[0])[None])[0]
    means = np.bincount(codes, people * residuals) / counts
    noise = people @ (residuals - means[codes]) ** 2 / within
    if not noise > 0:
        return True
    ratio = counts @ means**2 / between / noise
    return bool(ratio > SHARED_RATIO and fdtrc(between, within, ratio) < SHARED_PVALUE)

"""Notice forgotten clusters: rows that share a running value, and their noise with it."""

from __future__ import annotations

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.diagnostics.window import mass_point, widest_window
from rdcont.errors import RDWarning
from rdcont.estimators.controls.groups import Groups
from rdcont.estimators.shared_noise import Ties
from rdcont.estimators.sides import Sides
from rdcont.frequencies import summed
from rdcont.notes import Message, Note
from rdcont.results.fit import Fit


def diagnose_shared_noise(fit: Fit) -> list[Message]:
    """Warn if a model has no clusters, and the rows at each running value are correlated."""
    if fit.sides.total_clusters is not None:
        return []
    window, names = widest_window(fit), fit.sample.names
    if (ties := Ties.of(window)) is None:
        return []
    noise, effect = window.joined("outcome"), fit.record.conventional.values[0]
    if not window.sharp and np.isfinite(effect):
        noise -= effect * window.joined("treatment")
    # Controls may explain what the rows share. Removing them is slow, so it comes second.
    if ties.share(noise) and ties.share(_less_controls(window, noise)):
        what = f"are correlated in '{names.outcome}'"
    elif _share_a_treatment(window, ties):
        what = f"also share their '{names.treatment}'"
    else:
        return []
    text = (
        f"Rows that share a value of '{names.running}' {what}, so the standard errors may be far "
        "too small. If they belong to one unit, such as a town or a school, name it in cluster=."
    )
    return [Note(text, RDWarning)]


def is_set_by_group(fit: Fit) -> bool:
    """Tell whether the treatment's ties are only those of units, such as towns, with many rows."""
    window = widest_window(fit)
    ties = Ties.of(window)
    return ties is not None and _share_a_treatment(window, ties)


def _share_a_treatment(window: Sides, ties: Ties) -> bool:
    if window.sharp:
        return False
    treatment = window.joined("treatment")
    by_group = treatment[ties.starts]
    if not np.array_equal(np.repeat(by_group, ties.lengths), treatment):
        return False
    return mass_point(by_group) is None and ties.share(treatment)


def _less_controls(window: Sides, values: FloatArray) -> FloatArray:
    """Return the residuals from the covariates, the fixed effects and each cutoff's two levels."""
    running, right = window.running(), np.arange(len(window)) >= len(window.left)
    cutoffs = 0 if window.left.cutoff_codes is None else window.joined("cutoff_codes")
    factors = np.vstack([2 * cutoffs + right, window.factor_codes()])
    columns = np.vstack([values, running, running * right, window.joined("covariates")])
    people = summed(np.ones(len(window)), window.counts)
    columns = Groups(factors, people).demean(columns) * np.sqrt(people)
    sizes = np.linalg.norm(columns[1:], axis=1)
    controls = columns[1:].T / np.where(sizes > 0, sizes, 1)
    residuals: FloatArray = columns[0] - controls @ np.linalg.lstsq(controls, columns[0], None)[0]
    return residuals / np.sqrt(people)

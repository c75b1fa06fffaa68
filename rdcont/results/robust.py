"""Confidence sets that are robust to a weak first stage, and how tables show them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rdcont.core.inference import Ratios
from rdcont.errors import OptionError
from rdcont.notes import Panel
from rdcont.report.effects_table import set_text
from rdcont.results.checking import Checkable
from rdcont.results.record import Record
from rdcont.results.tables import DIGITS


def _sets(record: Record, alpha: float) -> pd.DataFrame:
    """Return the set of each ratio that is in ``params``, with its term's heading."""
    ratios = Ratios(record.fractions)
    terms = record.terms[: len(ratios.top)]
    candidates = len({term.heading for term in terms if term.span})
    frame = ratios.sets([term.label for term in terms], record.reported.values, alpha, candidates)
    frame["heading"] = [term.heading for term in terms]
    return frame[np.isfinite(ratios.top) | [term.level is None for term in terms]]


def conf_set(self: Checkable, alpha: float = 0.05) -> pd.DataFrame:
    """Return confidence sets that are robust to a weak first stage.

    A set misses in at most about `alpha` of all samples, where one with no estimate is not a
    miss. With a continuous treatment, a very weak first stage gives an estimate only by luck,
    and among those samples alone the sets cover less.

    Parameters
    ----------
    alpha : float
        One less the coverage.

    Returns
    -------
    DataFrame
        A row for the WQ-LATE and each Q-LATE, or for the LATE; a QTE has none. ``shape`` is
        "interval" (from ``lower`` to ``upper``), "outside" (all but the values between them)
        or "all". ``pvalue`` is for an effect of zero.
    """
    self._require("conf_set")
    record = self._record
    if not len(record.fractions.values):
        raise OptionError(
            "conf_set needs the joint covariance of an effect's two jumps, which "
            f"method={record.options.method.name!r} does not give. Use the default method."
        )
    return _sets(record, alpha).drop(columns="heading")


def sets_if_weak(record: Record, alpha: float) -> pd.DataFrame | None:
    """Return the sets by heading, if the fit has an estimate and warned of its first stage."""
    if not record.is_weak or not np.isfinite(record.fractions.values[:1]).any():
        return None
    return _sets(record, alpha).drop_duplicates("heading").set_index("heading").rename_axis(None)


def sets_panel(record: Record, alpha: float) -> list[Panel]:
    if (sets := sets_if_weak(record, alpha)) is None:
        return []
    texts = [set_text(row, DIGITS) for _, row in sets.iterrows()]
    frame = pd.DataFrame({f"{100 * (1 - alpha):g}% set": texts, "pvalue": sets["pvalue"]})
    return [Panel("Confidence sets that are robust to the weak first stage", frame)]

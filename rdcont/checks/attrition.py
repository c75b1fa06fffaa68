"""Does the share of rows that the fit dropped change at the cutoff?"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.checks.base import Specification, TestedCheck
from rdcont.core.allowances import allowance_for
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.hypotheses import HypothesisTest, all_zero
from rdcont.core.inference import infer
from rdcont.core.joint import Piece, together
from rdcont.core.jump import Jump, Polynomial
from rdcont.core.linear import Effect
from rdcont.core.mse import select_mean_bandwidths
from rdcont.core.rows import Sides, split
from rdcont.core.variances import ROBUST
from rdcont.data.build import with_incomplete_rows
from rdcont.data.sample import Sample
from rdcont.errors import OptionError
from rdcont.wording import plural

if TYPE_CHECKING:
    from collections.abc import Callable

    from matplotlib.figure import Figure

NULL = "the share of rows dropped is the same on both sides"


class Dropped:
    """The rows that could have been used, with an outcome of 1 for each that the fit dropped.

    It always has the default method's errors, so that a fit's warning and its checks agree.
    `bandwidths` are the fit's, and are used if the user gave them.
    """

    def __init__(self, sample: Sample, polynomial: Polynomial, bandwidths: Bandwidths) -> None:
        whole = sample if sample.complete else with_incomplete_rows(sample)
        if whole is None:
            raise OptionError(
                "The rows that this fit dropped cannot be told from the others. Fit its rows on "
                "their own, with subset=."
            )
        self._whole, self._polynomial = whole, polynomial
        # Along a boundary, the fit's bandwidths are not distances from it.
        self._given = bandwidths if bandwidths.selector == "manual" and not whole.boundary else None
        self._dropped = 1.0 * np.isin(whole.rows, sample.rows, invert=True)
        self.count = whole.nobs - sample.nobs

    @cached_property
    def sides(self) -> Sides:
        whole = self._whole
        sides = split(
            whole.running,
            whole.right,
            self._dropped,
            weights=whole.weights,
            clusters=whole.clusters,
            cutoff_codes=whole.cutoff_codes,
            counts=whole.counts,
            ways=whole.ways,
        )
        return replace(sides, variance=ROBUST)

    def _fit(self, derivative: int) -> Jump:
        polynomial = Polynomial(self._polynomial.kernel, derivative, derivative + 1)
        bandwidths = self._given or select_mean_bandwidths(self.sides, polynomial, "adaptive")[0]
        return Jump(self.sides, polynomial, bandwidths)

    @cached_property
    def jump(self) -> Jump:
        return self._fit(0)

    def piece(self, fit: Jump, variable: np.ndarray) -> Piece:
        """Return the change in a variable whose noise is that of being dropped."""
        effect = Effect(fit.linear(variable, corrected=True))
        units = self._whole.unit_ids[fit.units.labels]
        return Piece(infer(effect, allowance_for(fit)), effect, units)

    @cached_property
    def shares(self) -> tuple[float, float]:
        """The share dropped just left and just right. Their difference is the corrected jump."""
        jump = self.jump
        # A variable that is zero on the right has a jump of minus its limit on the left.
        left = -float(jump.of(jump.outcome * (1 - jump.treatment), corrected=True))
        return left, left + float(jump.of(jump.outcome, corrected=True))

    def tested(self) -> tuple[pd.DataFrame, HypothesisTest]:
        """Return the share's jump, and at a kink its change of slope; and their test."""
        fits = {"jump": self.jump} | ({"kink": self._fit(1)} if self._polynomial.derivative else {})
        changes = together([self.piece(fit, fit.outcome) for fit in fits.values()])
        table = changes.frame(pd.Index(list(fits), name="change"))
        table = table.assign(
            left=pd.Series({"jump": self.shares[0]}).clip(0, 1) + 0.0,
            right=pd.Series({"jump": self.shares[1]}).clip(0, 1) + 0.0,
            bandwidth=[fit.bandwidths.main[0] for fit in fits.values()],
        )
        if len(changes.varying().values):
            return table, all_zero(changes, NULL)
        # On each side near the cutoff, either no row was dropped or every row was.
        table["pvalue"] = pvalue = float(not changes.values.any())
        return table, HypothesisTest(NULL, 0.0 if pvalue else np.inf, pvalue)


@dataclass(frozen=True, eq=False, repr=False)
class Attrition(TestedCheck):
    """The share of rows dropped for missing values on each side, and the test that they agree.

    ``plot()`` draws that share along the running variable.
    """

    _drawing: Callable[[Any], Figure]

    def _shown(self) -> pd.DataFrame:
        return self.table[["left", "right", "estimate", "std_err", "pvalue", "bandwidth"]]

    def _draw(self, ax: Any) -> Figure:
        return self._drawing(ax)


def attrition(spec: Specification, dropped: Dropped, drawing: Callable[[Any], Figure]) -> Attrition:
    table, test = dropped.tested()
    notes = (
        f"The test counts {plural(dropped.count, 'row')} dropped for a missing outcome, treatment "
        "or control. It cannot count a row that has no running value, cluster or weight.",
        "Left and right are the shares dropped at the cutoff. All are corrected for bias.",
    )
    return Attrition("Attrition", table, (*notes, *spec.notes), test, drawing)

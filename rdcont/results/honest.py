"""The interval for the LATE that allows for the worst bias."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import Pair
from rdcont.core.honest import HonestFit, default_curvature, honest_fit, shortest_bandwidth
from rdcont.core.inference import Shape, check_alpha
from rdcont.errors import EstimationError, OptionError, RDWarning
from rdcont.notes import Note, warn
from rdcont.options import values as check
from rdcont.report.exports import FrameExport
from rdcont.report.numbers import format_bandwidth, format_number
from rdcont.results.checking import Checkable
from rdcont.results.record import Record
from rdcont.results.tables import DIGITS
from rdcont.terms import BINARY_TERMS
from rdcont.tuning import MIN_HONEST_UNITS

#: A row with more of the variance than this makes the estimate too far from normal. The largest
#: share is about 0.2 in the narrowest window that is ever chosen.
MAX_LEVERAGE = 1 / 3


@dataclass(frozen=True, repr=False)
class HonestInterval(FrameExport):
    """A confidence set for the LATE that allows for the worst bias. It prints as a sentence.

    Attributes
    ----------
    estimate, std_err : float
        Of the local linear estimate, which is not corrected for bias.
    max_bias : float
        Its largest bias under the bound on curvature. In a fuzzy design, this and `std_err` are
        first-order approximations, which the set does not use.
    ci_lower, ci_upper : float
    shape : {"interval", "outside", "all"}
        With a weak first stage, the set can be all values but those between the limits, or all.
    pvalue : float
        For an effect of zero.
    bandwidth : float or (left, right)
    curvature : float or (outcome, treatment)
    alpha : float
    title : str
        Of its table: it has ``summary()``, ``to_latex()`` and the other formats.
    """

    estimate: float
    std_err: float
    max_bias: float
    ci_lower: float
    ci_upper: float
    shape: Shape
    pvalue: float
    bandwidth: float | Pair
    curvature: float | Pair
    alpha: float
    title: str = "Honest interval"

    def __repr__(self) -> str:
        estimate, std_err, bias, lower, upper = (
            format_number(value, DIGITS, self.std_err)
            for value in (self.estimate, self.std_err, self.max_bias, self.ci_lower, self.ci_upper)
        )
        found = {
            "interval": f"interval for the LATE is [{lower}, {upper}]",
            "outside": f"set for the LATE is every value outside ({lower}, {upper})",
            "all": "set for the LATE is every value",
        }[self.shape]
        bounds = [f"{bound:.4g}" for bound in np.atleast_1d(self.curvature)]
        treatment = f", and the treatment's at most {bounds[1]}" if len(bounds) > 1 else ""
        weak = "" if self.shape == "interval" else ", as the first stage may be zero"
        width = " and ".join(format_bandwidth(h, DIGITS) for h in np.atleast_1d(self.bandwidth))
        return (
            f"If the outcome's curvature is at most {bounds[0]}{treatment}, the honest "
            f"{100 * (1 - self.alpha):g}% {found}{weak} (estimate {estimate}, standard error "
            f"{std_err}, largest bias {bias}, bandwidth {width})."
        )

    def _table_parts(self) -> tuple[pd.DataFrame, str, tuple[str, ...]]:
        names = ["estimate", "std_err", "max_bias", "pvalue"]
        # Limits in a table would be read as an interval, so other shapes are left to the note.
        if self.shape == "interval":
            names += ["ci_lower", "ci_upper"]
        frame = pd.DataFrame({name: getattr(self, name) for name in names}, [BINARY_TERMS.average])
        return frame, self.title, (repr(self),)


def honest_advice(record: Record) -> str:
    """Return a sentence that points a fit with few running values here; "" at a kink."""
    if record.is_kink:
        return ""
    where = (
        "" if record.terms[0].kind == BINARY_TERMS.average else ", on a fit with estimand='mean',"
    )
    return f" honest_int(){where} allows for a bend of a size that you state."


def _curvature(given: Any, record: Record) -> Pair:
    several = isinstance(given, list | tuple | np.ndarray) and np.ndim(np.asarray(given, object))
    bounds = [
        check.number("curvature", each, zero=True) for each in (given if several else [given])
    ]
    # A treatment with which everyone complies has no curvature, so a bound on it holds already.
    if record.sharp and 1 <= len(bounds) <= 1 + (record.names.treatment is not None):
        return bounds[0], 0.0
    if record.sharp:
        raise OptionError(f"curvature={given!r} must be one number, as the design is sharp.")
    if len(bounds) != 2:
        raise OptionError(
            f"curvature={given!r} must be a pair in a fuzzy design: the bound for "
            f"'{record.names.outcome}', and then that for '{record.names.treatment}'."
        )
    return bounds[0], bounds[1]


def _diagnose(fit: HonestFit, record: Record) -> list[Note]:
    """Refuse a window that can support no interval, and warn of one that barely does."""
    names, jumps = record.names, fit.jumps
    if jumps.values[1] == 0 == jumps.covariance[1, 1]:
        raise EstimationError(f"There is no first stage: '{names.treatment}' is constant here.")
    clusters = min(side.cluster_count() for side in fit.window)
    if clusters < 2 or not jumps.covariance[0, 0] > 0:
        raise EstimationError(
            f"The noise in '{names.outcome}' cannot be measured inside this bandwidth: it is "
            "constant, or a side has too few rows or clusters. Give a wider bandwidth."
        )
    if clusters < MIN_HONEST_UNITS:
        cause = f"Only {clusters} clusters lie on one side inside the bandwidth"
    elif fit.leverage > MAX_LEVERAGE:
        cause = f"One row carries {fit.leverage:.0%} of the estimate's variance"
    else:
        return []
    return [Note(f"{cause}, so the honest interval may cover too little.", RDWarning)]


@check.strict
def honest_int(
    self: Checkable,
    curvature: float | Sequence[float] | None = None,
    bandwidth: float | Sequence[float] | None = None,
    alpha: float = 0.05,
) -> HonestInterval:
    """Return an interval for the LATE at a jump that allows for the worst bias.

    It holds with few running values, and for any curve within the bound on curvature. It is
    a local linear fit of its own, with this fit's kernel, clusters, weights and controls.

    Parameters
    ----------
    curvature : float or (outcome, treatment), optional
        The bound on the size of the mean's second derivative in the running variable; a pair
        in a fuzzy design. By default, the largest of a quartic fitted to each whole side.
    bandwidth : float or (left, right), optional
        By default the one at which the interval is shortest. With dates, it is in days or
        a ``Timedelta``, and the curvature is per day squared.
    alpha : float
        One less the coverage.

    Returns
    -------
    HonestInterval
        The estimate, its largest bias, and the limits.

    References
    ----------
    Armstrong, T. B. and M. Kolesár (2020). Simple and honest confidence intervals in
    nonparametric regression. Quantitative Economics.

    Noack, C. and C. Rothe (2024). Bias-aware inference in fuzzy regression discontinuity
    designs. Econometrica.

    Examples
    --------
    >>> import rdcont
    >>> results = rdcont.rd("y ~ r", rdcont.datasets.simulate("sharp"), estimand="mean").fit()
    >>> round(results.honest_int(curvature=2, bandwidth=0.5).max_bias, 2)
    0.05
    """
    self._require("honest_int")
    record, sides = self._record, self._model._sides
    kernel = record.options.kernel
    if record.is_kink:
        raise OptionError("honest_int is for the LATE at a jump, and this design is a kink.")
    if record.terms[0].kind != BINARY_TERMS.average:
        raise OptionError(
            f"honest_int is for the LATE, not the {record.terms[0].kind}. Fit the usual fuzzy "
            "estimate, with estimand='mean', and call it on those results."
        )
    if getattr(record.plan, "scale", 1) != 1:
        raise OptionError("honest_int is for the LATE itself. Fit without `scale` first.")
    check_alpha(alpha)
    bounds = default_curvature(sides) if curvature is None else _curvature(curvature, record)
    if bandwidth is None:
        bandwidth = shortest_bandwidth(sides, kernel, bounds, alpha)
    left, right = self._bandwidth(bandwidth)
    fit = honest_fit(sides, kernel, (left, right), bounds)
    warn(_diagnose(fit, record))
    outcome, first_stage = fit.jumps.values.tolist()
    estimate = outcome / first_stage if first_stage else np.nan
    std_err, max_bias = fit.jumps.ratio_errors(estimate) if first_stage else (np.nan, np.nan)
    return HonestInterval(
        estimate,
        std_err,
        max_bias,
        *fit.jumps.confidence_set(alpha),
        fit.jumps.pvalue(),
        left if left == right else (left, right),
        bounds[0] if sides.sharp else bounds,
        float(alpha),
    )

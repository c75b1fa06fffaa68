"""Whom an estimate speaks for, and whom it may lack: methods of `RDResults`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from rdcont.checks.base import Specification
from rdcont.checks.description import Compliers
from rdcont.checks.description import compliers as describe_compliers
from rdcont.checks.selection import Attrition, Bounds, Dropped, by_attrition, by_sorting
from rdcont.checks.selection import attrition as test_attrition
from rdcont.checks.selection import bounds as find_bounds
from rdcont.core.inference import check_alpha
from rdcont.core.jump import Jump
from rdcont.core.kernels import UNIFORM
from rdcont.core.variances import ROBUST
from rdcont.data.build import covariate_columns
from rdcont.data.source import capture_scope
from rdcont.errors import OptionError, choice
from rdcont.results.binned import binned, fitted_curve
from rdcont.results.checking import Checkable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The figure of attrition shows this many bandwidths on each side, in this many bins.
PLOT_REACH = 2
PLOT_BINS = 15


def _require_one_jump(self: Checkable, method: str) -> None:
    if self._record.is_kink:
        raise OptionError(f"{method} needs a jump at the cutoff, and this design has a kink.")
    if self._record.names.coordinates:
        raise OptionError(
            f"{method} needs one running variable. Use it on a fit along rdcont.signed_distance()."
        )


def _with_default_errors(self: Checkable) -> Specification:
    spec = self._specification(own_errors=True)
    if spec.sides.variance != ROBUST:
        spec = spec.noting("This check uses the default method's errors, not those of the fit.")
    return replace(spec, sides=replace(self._model._sides, variance=ROBUST))


def _dropped(self: Checkable) -> Dropped:
    return Dropped(self._model._sample, self._plan.polynomial, self._plan.bandwidths)


def compliers(self: Checkable, covariates: Any = None) -> Compliers:
    """Describe the units that the rule moves, beside all the units at the cutoff.

    Parameters
    ----------
    covariates : str, list of str or DataFrame, optional
        Variables fixed before the treatment. By default those of the model, if it has any.

    Returns
    -------
    Compliers
        ``table`` has a row for each covariate. ``moved`` has the compliers' share, and their
        treatment on each side.
    """
    _require_one_jump(self, "compliers")
    if covariates is None:
        variables = pd.DataFrame(covariate_columns(self._model._sample))
    else:
        variables = self._covariates(covariates, capture_scope(0, depth=1))
    spec = self._specification(own_errors=True)
    return describe_compliers(spec, self._movers(spec), variables)


def _draw_dropped(spec: Specification, jump: Jump, ax: Any) -> Figure:
    from rdcont.report.figures.cutoff import Picture, draw_data

    kernel, (left, right) = jump.polynomial.kernel, jump.bandwidths.bias
    shown = jump.sides.within(UNIFORM, (PLOT_REACH * left, PLOT_REACH * right))
    bins = pd.concat([binned(side, PLOT_BINS, True, None) for side in shown])
    fits = pd.concat(
        fitted_curve(side, 2, side.kernel_weights(kernel, h), side.distance[-1], 0.05)
        for side, h in zip(jump.window, (left, right), strict=True)
    )
    bins, fits = (each.assign(x=spec.positions(each["x"])) for each in (bins, fits))
    picture = Picture(bins, fits, spec.cutoff, tuple(spec.positions([-left, right])))
    running = spec.names.label(spec.names.running)
    return draw_data([picture], xlabel=running, ylabel="Share of rows dropped", shares=True, ax=ax)


def attrition(self: Checkable) -> Attrition:
    """Test that the share of rows dropped for missing values is continuous at the cutoff.

    Every fit that drops rows makes this test, and warns if its p-value is under 0.01. It has its
    own data-driven bandwidth, unless the fit was given one. In a kink design it covers the share's
    slope too.

    Returns
    -------
    Attrition
        Each side's share, and the test.
    """
    spec, dropped = _with_default_errors(self), _dropped(self)
    return test_attrition(spec, dropped, partial(_draw_dropped, spec, dropped.jump))


def bounds(self: Checkable, source: str = "attrition", alpha: float = 0.05) -> Bounds:
    """Bound the jump in the mean outcome, if one side has units that the other lacks.

    In a sharp design that jump is the effect. A fuzzy one also gets bounds on the treatment's jump.

    Parameters
    ----------
    source : {"attrition", "sorting"}
        What measures the share of such units: the jump in the share of rows that the fit kept, or
        that in the density of the running variable.
    alpha : float
        The interval misses the true jump with at most this probability.

    Returns
    -------
    Bounds
        ``table`` has ``lower``, ``upper``, ``ci_lower`` and ``ci_upper``.
    """
    _require_one_jump(self, "bounds")
    source = choice("source", source, ("attrition", "sorting"))
    check_alpha(alpha)
    spec, units = _with_default_errors(self), self._model._sample.unit_ids
    excess = by_sorting(spec.sides, units) if source == "sorting" else by_attrition(_dropped(self))
    return find_bounds(spec, excess, units, source, alpha)

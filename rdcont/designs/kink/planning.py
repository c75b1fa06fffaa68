"""The options of the quantile kink, and the way from them to a plan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.bandwidths import require_fit
from rdcont.core.least_squares import LeastSquares, powers
from rdcont.core.rows import Side, Sides
from rdcont.core.variances import neighbour_residuals
from rdcont.data.sample import Sample
from rdcont.designs.binary.options import GridOptions
from rdcont.designs.kink.estimator import KinkPlan
from rdcont.designs.mean.planning import jump_plan
from rdcont.errors import DataError, OptionError
from rdcont.frequencies import std, summed
from rdcont.notes import Note
from rdcont.options.common import Method

#: A treatment counts as a function of x if its scatter is under this share of its spread in the
#: window. That allows for a benefit rounded to whole units, or worked out from a finer wage.
ROUNDING_SCATTER = 0.05


def _refuse_per_quantile(options: GridOptions, sample: Sample) -> None:
    if options.bandwidth == "per-quantile":
        raise OptionError(
            "bandwidth='per-quantile' is for a binary treatment. This design has one bandwidth for "
            "all quantiles."
        )


def _scatter(side: Side, order: int) -> FloatArray:
    """Return the treatment's departures from a function of x: from a curve, then its neighbours."""
    people = summed(np.ones(len(side)), side.counts)
    fit = LeastSquares(powers(side.distance / side.distance[-1], order), people)
    residuals = fit.residuals(side.treatment[None])[0]
    return neighbour_residuals(side.distance, residuals, people=side.counts)


def _require_known_treatment(window: Sides, order: int) -> None:
    scatter = std(np.concatenate([_scatter(side, order) for side in window]), window.counts)
    spread = std(window.joined("treatment"), window.counts)
    if scatter <= ROUNDING_SCATTER * spread or not spread:
        return
    fits = "fit_by" if window.left.cutoff_codes is None else "fit_by_cutoff"
    raise DataError(
        "Quantile effects at a kink need a treatment that is binary, or a function of the running "
        f"variable. This one varies given the running variable, with a standard deviation of "
        f"{scatter:.3g}, so they are not identified. Use estimand='mean' for the mean effect or, "
        f"if each group has a rule of its own, {fits}()."
    )


def kink_plan(sides: Sides, options: GridOptions) -> tuple[KinkPlan, list[Note]]:
    # A known treatment adds no noise, so the bandwidth is that of the outcome's kink.
    sharp = replace(options, selection=replace(options.selection, sharp=True))
    mean, notes = jump_plan(sides, sharp)
    polynomial, bandwidths = mean.polynomial, mean.bandwidths
    require_fit(sides, options.kernel, bandwidths, polynomial.order)
    if not sides.sharp:
        _require_known_treatment(sides.within(options.kernel, mean.window), polynomial.order)
    plan = KinkPlan(polynomial, bandwidths, options.quantiles, options.corrected)
    return plan.for_outcome(sides), notes


SANDWICH = Method(
    kink_plan, {"kernel": "triangular", "bias_correction": True}, check=_refuse_per_quantile
)

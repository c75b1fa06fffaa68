"""`method="plugin"` for a continuous treatment: the settings of Dong, Lee and Gou's program."""

from dataclasses import replace
from functools import partial

import numpy as np

from rdcont.core.bandwidths import Bandwidths
from rdcont.core.kernels import UNIFORM
from rdcont.core.rows import Sides
from rdcont.data.sample import Sample
from rdcont.designs.continuous.estimator import ContinuousPlan
from rdcont.designs.continuous.planning import ContinuousOptions, Spreads, complete_plan, pilot_plan
from rdcont.designs.continuous.plugin import (
    TRIMMING_Z,
    PublishedPlan,
    Scales,
    published_bandwidth,
)
from rdcont.designs.published import diagnose_tail, published_method
from rdcont.errors import OptionError
from rdcont.notes import Fact, Message, Note
from rdcont.results.record import Fit
from rdcont.results.tables import pair_text


def _check(options: ContinuousOptions, sample: Sample) -> None:
    if sample.cutoff_codes is not None:
        raise OptionError(
            "method='plugin' is for one cutoff: the paper has no way to pool the ranks of several. "
            "Use the default method, or a subset around one cutoff."
        )
    if options.declared is not None:
        raise OptionError(
            "method='plugin' pools no ranks: the paper has no formula for a block of them. Use the "
            "default method, or pool='none'."
        )
    if options.which != "grid":
        raise OptionError(
            f"method='plugin' averages the grid's Q-LATEs, and has no average={options.which!r}. "
            "Use the default method."
        )
    if options.trim.rule == "joint":
        raise OptionError(
            "method='plugin' has no joint test of the first stage to trim by. Use the default "
            "method, or trim='pointwise'."
        )
    if options.resampled:
        return
    remedy = "Use cov_type='bootstrap', or the default method."
    if sample.clusters is not None or sample.weights is not None:
        raise OptionError(f"method='plugin' has no formula for clusters or weights. {remedy}")
    if options.corrected and options.kernel != UNIFORM:
        raise OptionError(
            "method='plugin' has the variance of its bias correction for the uniform "
            f"kernel alone, not for kernel={options.kernel.name!r}. {remedy}"
        )


def _plan(sides: Sides, options: ContinuousOptions) -> tuple[ContinuousPlan, list[Note]]:
    scales, notes = Scales.of(sides, by_side=True), []
    spreads = Spreads(sides.nobs, scales.running_sd, scales.treatment_sd)
    trim = replace(options.trim, z=TRIMMING_Z, errors_at=", at three quarters of the bandwidth,")
    pilot = PublishedPlan(**vars(pilot_plan(replace(options, trim=trim), spreads)), scales=scales)
    chosen = published_bandwidth(pilot, sides) if isinstance(options.bandwidth, str) else 0.0
    if np.isnan(chosen):
        chosen = spreads.pilot
        text = "The pilot fit kept no rank or had a negative variance, so h is the pilot's."
        notes.append(Note(text))
    plan, widened = complete_plan(sides, options, spreads, pilot, chosen, "mse", 1)
    if options.rho is None and options.fixed is None:
        plan = _with_pilot_bias(plan, pilot.bandwidths)
    return plan, notes + widened


def _with_pilot_bias(plan: ContinuousPlan, pilot: Bandwidths) -> ContinuousPlan:
    """Keep b and b_T at the pilot's, as the authors' program does. Their theorems take h_T/ρ."""
    held = partial(replace, bias=pilot.main, treatment_bias=pilot.level)
    by_rank = plan.rank_bandwidths and {at: held(h) for at, h in plan.rank_bandwidths.items()}
    return replace(plan, bandwidths=held(plan.bandwidths), rank_bandwidths=by_rank)


def _describe_bandwidths(fit: Fit) -> list[Message]:
    text = pair_text(fit.record.plan.bandwidths.level_bias)
    return [Fact("Treatment bias bandwidth", text, "method")]


def _diagnose_bands(fit: Fit) -> list[Message]:
    text = (
        "The plug-in formulas give no covariance between ranks, so the uniform band is NaN "
        "and there are no joint tests. For those, use cov_type='bootstrap'."
    )
    return [] if fit.record.options.resampled else [Note(text)]


PUBLISHED = published_method(
    _plan,
    {"kernel": "uniform", "bias_correction": True, "trim": "pointwise", "pool": "none"},
    check=_check,
    diagnostics=(_describe_bandwidths, diagnose_tail, _diagnose_bands),
)

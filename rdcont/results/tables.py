"""What a table of fits says of one of them, beside its estimates."""

from __future__ import annotations

import numpy as np

from rdcont.arrays import IntArray
from rdcont.data.running import show_position
from rdcont.errors import EstimationError
from rdcont.estimators.jump import Jump
from rdcont.estimators.sides import Sides
from rdcont.inference.confidence_sets import Ratios
from rdcont.notes import UnusedRows
from rdcont.report.column import Choice, Statistic
from rdcont.report.numbers import format_count
from rdcont.report.text import typeset
from rdcont.results.record import Record
from rdcont.results.summaries import POLYNOMIALS, covariates_text

#: The arguments of `fit` that a table states in words of its own, or that change no estimate.
_STATED = {
    "points",
    *("bandwidth", "bias_bandwidth", "treatment_bandwidth", "rho", "kernel", "order", "quantiles"),
    *("bias_correction", "cov_type", "reps", "detrend", "scale", "seed", "n_jobs", "progress"),
}
#: `detectable_z` for 80% power at 5%, written out so that a table need not load a root finder.
USUAL_Z = 2.8015817870136
UNTREATED_MEAN = "Untreated mean"
_RULES = {"manual": "", "mse": "MSE-optimal bandwidth", "cer": "coverage-optimal bandwidth"}


def choices(record: Record) -> tuple[Choice, ...]:
    """Return whatever could set this fit apart from another in the same table."""
    options, names = record.options, record.names
    design = f"{record.compliance} kink" if record.is_kink else record.compliance
    order, kernel = record.plan.polynomial.order, options.kernel.name.replace("epa", "Epa")
    rule, cutoff = record.plan.bandwidths.selector, show_position(0, record.cutoff)
    own = {each.label: each.text for each in record.facts("sample")}
    method = options.method.name
    return (
        Choice("Outcome", names.outcome),
        *([Choice("Treatment", names.treatment)] if names.treatment else []),
        Choice("Running variable", ", ".join(names.coordinates) or names.running),
        Choice("Cutoff", own.get("Cutoff", cutoff)),
        Choice("Side of rows at the cutoff", record.at_cutoff.capitalize()),
        Choice("Design", design, f"{design.lower()} design"),
        Choice("Method", method, f"{method} method" if record.is_published else ""),
        Choice("Polynomial order", format_count(order), f"local {POLYNOMIALS[order]} fit"),
        Choice("Kernel", kernel.capitalize(), f"{kernel} kernel"),
        Choice("Bandwidth rule", rule, _RULES.get(rule, f"{rule} bandwidth")),
        Choice("Covariates", "Yes" if names.covariates else "No"),
        *(
            Choice(f"Option {name}", text, "" if text == usual else f"{name}={text}")
            for name, (text, usual) in options.arguments.items()
            if name not in _STATED
        ),
    )


def notes(record: Record) -> tuple[str, ...]:
    """Return the notes on the errors, the controls and the sample."""
    options, names = record.options, record.names
    kind = {
        "robust": options.method.errors.capitalize(),
        "bootstrap": f"Bootstrap ({options.resampling.reps:,} draws)",
        "jackknife": "Jackknife",
    }.get(options.cov_type, options.cov_type)
    found = [f"{kind} standard errors."]
    if names.cluster:
        found.append(f"Errors are clustered by {names.cluster}.")
    if names.covariates:
        found.append(f"Adjusted for {covariates_text(names.covariates)}.")
    if names.weights:
        found.append(f"Weighted by {names.weights}.")
    if names.freq_weights:
        found.append(f"Observations are counted by {names.freq_weights}.")
    return (*found, *names.meanings, *record.origin)


def counts(record: Record) -> IntArray:
    """Return the rows that the estimates rest on: in all, and inside the left and right windows."""
    found = np.array([record.nobs, *record.effective])
    for each in record.messages:
        if isinstance(each, UnusedRows):
            found -= each.nobs, each.left, each.right
    return found


def untreated_mean(sides: Sides, record: Record) -> list[Statistic]:
    """Return the outcome's limit from the side with less treatment, to set the effect against."""
    if record.is_kink:
        return []
    try:
        jump = Jump(sides, record.plan.polynomial, record.plan.bandwidths)
    except EstimationError:
        return []
    falls = jump.of(jump.treatment, corrected=False) < 0
    binary = record.plan.bandwidths.treatment is None
    return [untreated_row(jump.limits(jump.outcome)[falls], binary)]


def untreated_row(value: float, binary: bool) -> Statistic:
    """No side of a continuous treatment is untreated, so there the row must be asked for."""
    note = "The untreated mean is the outcome's limit from the side with less treatment."
    return Statistic(UNTREATED_MEAN, value, by_default=binary, note=note)


def first_stage(record: Record) -> list[Statistic]:
    """Return the change in the treatment that the main estimate divides by, and its strength."""
    if record.sharp or record.is_misfit:
        return []
    first, rows = record.first_stage, []
    corrected = "bias-corrected " if record.options.corrected else ""
    if record.plan.bandwidths.treatment is None:
        note = f"The first stage is the treatment's {record.change}, without bias correction."
        rows.append(Statistic("First stage", first.values[0], first.std_err[0], note=note))
    if not len(record.fractions.values):  # the published formulas give no average over ranks
        return rows
    ratios = Ratios(record.fractions)
    if not rows:
        note = f"The first stage over ranks is the {corrected}average size of their jumps."
        average, std_err = ratios.bottom[0], np.sqrt(ratios.below[0])
        rows.append(Statistic("First stage over ranks", average, std_err, note=note))
    if np.isinf(ratios.strength[0]):  # a first stage with no sampling error has no F
        return rows
    label = typeset("First-stage F", "First-stage $F$")
    note = f"F is the square of the first stage's {corrected}z statistic."
    return [*rows, Statistic(label, ratios.strength[0] ** 2, note=note, digits=1)]


def detectable_effect(record: Record) -> Statistic:
    """Return the row for a table's foot, which shows it if `foot` names it."""
    note = "The minimum detectable effect is for a 5% test with 80% power."
    value = USUAL_Z * record.reported.std_err[0]
    return Statistic("Minimum detectable effect", value, by_default=False, note=note)

"""What the summary and the tables say of a fit. They read its record, and nothing else."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, IntArray, Pair
from rdcont.core.bandwidths import Bandwidths
from rdcont.core.hypotheses import HypothesisTest
from rdcont.core.inference import Inference
from rdcont.data.running import show_position
from rdcont.data.sample import Names
from rdcont.errors import RDError
from rdcont.notes import Panel, UnusedRows
from rdcont.report.column import Statistic, setting
from rdcont.report.numbers import format_bandwidth, format_count, format_number
from rdcont.report.text import join_text, label_of, listing, typeset
from rdcont.results.record import Record

DIGITS = 3
NAMED_COVARIATES = 12
POLYNOMIALS = ("constant", "linear", "quadratic", "cubic", "quartic")


def with_error(value: float, std_err: float) -> str:
    return f"{format_number(value, DIGITS, std_err)} ({format_number(std_err, DIGITS, std_err)})"


def pair_text(pair: Pair | None) -> str:
    return ", ".join(format_bandwidth(value, DIGITS) for value in dict.fromkeys(pair or ()))


def covariates_text(names: tuple[str, ...], labels: Mapping[str, str]) -> str:
    if len(names) > NAMED_COVARIATES:
        return f"{len(names):,} covariates"
    return listing(label_of(name, labels) for name in names)


def jumps_frame(limits: FloatArray, jumps: Inference, index: Any) -> pd.DataFrame:
    columns = np.column_stack([limits, jumps.values, jumps.std_err])
    return pd.DataFrame(columns, index, ["left", "right", "jump", "std_err"])


def limits_table(limits: FloatArray, corrected: Inference) -> pd.DataFrame:
    """Set the outcome's and the treatment's (left, right) beside their bias-corrected jumps."""
    left, right = limits.T
    # A treatment that follows a rule has no error. An outcome with none has too few varied rows.
    std_err = np.array([corrected.without_zero_errors().std_err[0], corrected.std_err[1]])
    pvalue = np.where((std_err == 0) & (corrected.values != 0), 0, corrected.pvalues)
    columns = {"left": left, "right": right, "jump": right - left, "corrected": corrected.values}
    return pd.DataFrame(columns | {"std_err": std_err, "pvalue": pvalue}, ["outcome", "treatment"])


def facts(record: Record) -> list[tuple[str, str]]:
    """Return the summary's header. A diagnostic's fact replaces one with the same label."""
    names, options, bandwidths = record.names, record.options, record.plan.bandwidths
    days, clustered = " days" if record.dated else "", record.clusters is not None
    cutoff = show_position(0, record.cutoff)
    if record.at_cutoff == "left":
        cutoff += ", joins the left"
    counts = " and ".join(f"{each:,}" for each in record.two_way or [record.clusters or 0])
    errors = "clustered" if clustered else options.method.errors
    if options.cov_type != "robust":
        errors = f"cluster {options.cov_type}" if clustered else options.cov_type
    if record.two_way:
        errors = f"two-way {errors}"
    degrees = record.reported.degrees[0] if record.reported.std_err[0] > 0 else 0
    lines = [
        ("Outcome", names.label(names.outcome)),
        ("Treatment", names.label(names.treatment) or "right of the cutoff"),
        ("Running variable", names.label(names.running)),
        ("Cutoff", cutoff),
        ("Covariates", covariates_text(names.covariates, names.labels)),
        ("Weights", names.weights),
        ("Frequency weights", names.freq_weights),
        ("Observations", f"{record.nobs:,}"),
        ("Left, right", "{:,}; {:,}".format(*record.rows)),
        ("Inside bandwidth", "{:,}; {:,}".format(*record.effective)),
        ("Clusters", names.cluster and f"{names.cluster} ({counts} in window)"),
        *((fact.label, fact.text) for fact in record.facts("sample")),
        ("Method", options.method.name),
        (
            "Local fit",
            POLYNOMIALS[record.plan.polynomial.order]
            + (", bias-corrected" if options.corrected else ", uncorrected"),
        ),
        ("Kernel", options.kernel.name),
        ("Bandwidth rule", bandwidths.selector),
        ("Bandwidth", pair_text(bandwidths.main) + days),
        ("Bias bandwidth", pair_text(bandwidths.bias) + days),
        ("Treatment bandwidth", pair_text(bandwidths.treatment)),
        ("Treatment bias bandwidth", pair_text(bandwidths.treatment_bias)),
        *((fact.label, fact.text) for fact in record.facts("method")),
        ("Errors", errors),
        (
            "Degrees of freedom",
            f"{degrees:,.{int(degrees < 100)}f}" if 0 < degrees < np.inf else "",
        ),
    ]
    if record.is_misfit:
        lines.append(("First stage", "misfit; see the warning"))
    if options.cov_type == "bootstrap":
        lines.append(("Bootstrap draws", f"{options.resampling.reps:,}"))
    return [(label, text) for label, text in dict(lines).items() if text]


def tests_panel(tests: Iterable[Callable[[], HypothesisTest]]) -> list[Panel]:
    """Return a table of those tests that can be made, if any can."""
    rows = {}
    for make in tests:
        with suppress(RDError):
            test = make()
            rows[test.null[0].upper() + test.null[1:]] = test.statistic, test.pvalue
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "pvalue"])
    return [Panel("Tests", frame.rename_axis("Null hypothesis"))] if rows else []


#: The arguments of `fit` that a table states in words of its own, or that change no estimate.
_STATED = {
    "points",
    *("bandwidth", "bias_bandwidth", "treatment_bandwidth", "rho", "kernel", "order", "quantiles"),
    *("bias_correction", "cov_type", "reps", "detrend", "scale", "seed", "n_jobs", "progress"),
}
UNTREATED_MEAN = "Untreated mean"
CLUSTERS_NOTE = (
    "Clusters are counted inside the widest bandwidth, usually the bias bandwidth, and effective "
    "observations inside the main one."
)
_SIDES = ("Left of the cutoff", "Right of the cutoff")
_BOUNDARY_SIDES = ("Outside the boundary", "Inside the boundary")
_BANDWIDTHS = ("Bandwidth", "Bias bandwidth", "Treatment bandwidth")
_RULES = {"manual": "", "mse": "MSE-optimal bandwidth", "cer": "coverage-optimal bandwidth"}


def choices(record: Record) -> tuple[Statistic, ...]:
    """Return whatever could set this fit apart from another in the same table."""
    options, names = record.options, record.names
    design = f"{record.compliance} kink" if record.is_kink else record.compliance
    order, kernel = record.plan.polynomial.order, options.kernel.name.replace("epa", "Epa")
    rule, cutoff = record.plan.bandwidths.selector, show_position(0, record.cutoff)
    own = {each.label: each.text for each in record.facts("sample")}
    method, running = options.method.name, names.coordinates or (names.running,)
    return (
        setting("Outcome", names.label(names.outcome)),
        *([setting("Treatment", names.label(names.treatment))] if names.treatment else []),
        setting("Running variable", covariates_text(running, names.labels)),
        setting("Cutoff", own.get("Cutoff", cutoff)),
        setting("Side of rows at the cutoff", record.at_cutoff.capitalize()),
        setting("Design", design, f"{design.lower()} design"),
        setting("Method", method, "" if options.method.is_default else f"{method} method"),
        setting("Polynomial order", format_count(order), f"local {POLYNOMIALS[order]} fit"),
        setting("Kernel", kernel.capitalize(), f"{kernel} kernel"),
        setting("Bandwidth rule", rule, _RULES.get(rule, f"{rule} bandwidth")),
        setting("Covariates", "Yes" if names.covariates else "No"),
        *(
            setting(f"Option {name}", text, "" if text == usual else f"{name}={text}")
            for name, (text, usual) in options.arguments.items()
            if name not in _STATED
        ),
    )


def table_facts(record: Record) -> list[Statistic]:
    """Return the rows that the diagnostics add to a table's foot."""
    found = record.facts("table")
    return [Statistic(f.label, f.text, kind="fact", otherwise=f.otherwise) for f in found]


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
        found.append(f"Errors are clustered by {names.label(names.cluster)}.")
    if names.covariates:
        found.append(
            join_text("Adjusted for ", covariates_text(names.covariates, names.labels), ".")
        )
    if names.weights:
        found.append(f"Weighted by {names.label(names.weights)}.")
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


def sizes(
    names: Names, rows: IntArray, bandwidths: Bandwidths | None = None, clusters: int | None = None
) -> list[Statistic]:
    """Return the foot's rows for the `counts` of rows, and for any clusters and bandwidths."""
    nobs, left, right = rows.tolist()
    sides = _BOUNDARY_SIDES if names.coordinates else _SIDES
    counted = {"Observations": nobs, "Effective observations": left + right}
    counted |= zip(sides, (left, right), strict=True)
    found = [Statistic(label, count, kind="count") for label, count in counted.items()]
    if bandwidths is None:
        return found
    bias = None if names.coordinates else bandwidths.bias
    if clusters is not None:
        note = "" if bias in (None, bandwidths.main) else CLUSTERS_NOTE
        found.append(Statistic("Clusters", clusters, note=note, kind="count"))
    parts, pairs = (
        names.coordinates or ("left", "right"),
        (bandwidths.main, bias, bandwidths.treatment),
    )
    for label, pair in zip(_BANDWIDTHS, pairs, strict=True):
        if pair is not None:
            found.append(Statistic(label, dict(zip(parts, pair, strict=True)), kind="bandwidth"))
    return found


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
    if not record.has_ratios:
        return rows
    main = record.reported[:1]
    if not rows:
        note = "The first stage over ranks is their mean jump or, if they move both ways, its size."
        average = record.conventional[:1].first_stages()
        rows.append(
            Statistic("First stage over ranks", average.values[0], average.std_err[0], note=note)
        )
    if not np.isfinite(main.strength[0]):  # a first stage with no sampling error has no F
        return rows
    label = typeset("First-stage F", "First-stage $F$")
    note = f"F is the square of the first stage's {corrected}z statistic."
    return [*rows, Statistic(label, main.strength[0] ** 2, note=note, digits=1)]


def detectable_effect(record: Record) -> Statistic:
    """Return the row for a table's foot, which shows it if `foot` names it."""
    note = "The minimum detectable effect is for a 5% test with 80% power."
    value = record.reported.detectable(0.8, 0.05)
    return Statistic("Minimum detectable effect", value, by_default=False, note=note)

"""What the summary and the tables say of a fit. They read its record, and nothing else."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, Pair
from rdcont.data.running import show_position
from rdcont.errors import RDError
from rdcont.inference.gaussian import Gaussian
from rdcont.inference.hypotheses import HypothesisTest
from rdcont.notes import Panel
from rdcont.report.numbers import format_bandwidth, format_number
from rdcont.results.record import Record

DIGITS = 3
NAMED_COVARIATES = 12
POLYNOMIALS = ("constant", "linear", "quadratic", "cubic", "quartic")


def with_error(value: float, std_err: float) -> str:
    return f"{format_number(value, DIGITS, std_err)} ({format_number(std_err, DIGITS, std_err)})"


def pair_text(pair: Pair | None) -> str:
    return ", ".join(format_bandwidth(value, DIGITS) for value in dict.fromkeys(pair or ()))


def covariates_text(names: tuple[str, ...]) -> str:
    return ", ".join(names) if len(names) <= NAMED_COVARIATES else f"{len(names):,} covariates"


def jumps_frame(limits: FloatArray, jumps: Gaussian, index: Any) -> pd.DataFrame:
    columns = np.column_stack([limits, jumps.values, jumps.std_err])
    return pd.DataFrame(columns, index, ["left", "right", "jump", "std_err"])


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
    lines = [
        ("Outcome", names.outcome),
        ("Treatment", names.treatment or "right of the cutoff"),
        ("Running variable", names.running),
        ("Cutoff", cutoff),
        ("Covariates", covariates_text(names.covariates)),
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

"""Made-up frames shaped like those of a study of banks."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import norm

from rdcont import Bandwidths
from rdcont.data.sample import Names
from rdcont.report.column import Place, ResultColumn
from rdcont.report.exports import EstimatesExport, FrameExport
from rdcont.results.tables import sizes
from rdcont.terms import CONTINUOUS_TERMS

RANKS = np.round(np.linspace(0.1, 0.9, 17), 2)
AWKWARD = [
    "R&D_%",
    "a$b{#}$",
    "<b>",
    "x|y",
    "~^\\",
    "[1] first",
    "*star*",
    "Größe, año, Łódź, ą",
    "β ≤ −1 µ²",
    "中文 🙂",
    '=1+"2"--`3`',
    "two\nlines",
]
NOTES = (
    "Local linear estimates with a triangular kernel, corrected for bias.",
    "Standard errors are robust and clustered by town.",
)


def estimates(terms, scale=1.0, seed=0):
    generator = np.random.default_rng(seed)
    value = scale * generator.normal(0.3, 0.8, len(terms))
    error = scale * generator.uniform(0.1, 0.4, len(terms))
    columns = {
        "estimate": value,
        "std_err": error,
        "z": value / error,
        "pvalue": 2 * norm.sf(abs(value / error)),
        "ci_lower": value - 1.96 * error,
        "ci_upper": value + 1.96 * error,
    }
    return pd.DataFrame(columns, index=terms)


WIDTHS = Bandwidths((1039.52,) * 2, (1462.7,) * 2, (0.4441,) * 2)


def column(kept=4, scale=1.0, seed=0, widths=WIDTHS, clusters=412, **changes):
    terms = [f"Q-LATE({rank:.2f})" for rank in RANKS]
    fit = ResultColumn(
        frame=estimates(["WQ-LATE", *terms[:kept]], scale, seed),
        terms=CONTINUOUS_TERMS.on(RANKS),
        corrected=True,
        foot=sizes(Names("y", "t", "r"), np.array([12_345, 1_204, 876]), widths, clusters),
        notes=NOTES,
    )
    return replace(fit, **changes)


class Fits(EstimatesExport):
    def __init__(self, columns):
        self.columns = columns

    def _table_cells(self):
        return {Place("", "", name): fit for name, fit in self.columns.items()}


class Check(FrameExport):
    def __init__(self, frame, title="Balance of R&D_%"):
        self.frame, self.title = frame, title

    def _table_parts(self):
        return self.frame, self.title, ("The joint p-value is 0.43.",)


def several(count, kept=4):
    names = ["Assets", "Leverage", "Suspended", "Deposits per resident", "Loans", "Cash"]
    names += [f"Outcome {number}" for number in range(6, count)]
    return Fits({name: column(kept, seed=seed) for seed, name in enumerate(names[:count])})


def balance(names):
    frame = estimates(pd.Index(names, name="covariate"))
    return frame.assign(adjusted_pvalue=frame["pvalue"], nobs_left=1204, nobs_right=876)


def diagnosis():
    advice = "Units may sort around the cutoff, so look at the histogram and try a donut. "
    columns = {
        "statistic": [1.2, np.nan, 25.31],
        "pvalue": [0.23, np.nan, 1e-9],
        "passed": [True, True, False],
        "finding": ["No sign of sorting.", None, advice * 2 + "very_long_name_" * 6],
    }
    return pd.DataFrame(columns, index=["Density", "Balance", "Placebo cutoffs"])


def summary_parts(names=("assets", "capital")):
    facts = [
        ("Outcome", names[0]),
        ("Treatment", names[1]),
        ("Running variable", "population"),
        ("Cutoff", "3,000"),
        ("Observations", "12,345"),
        ("Bandwidth", "1,040"),
        ("Errors", "clustered by town"),
    ]
    tables = [
        (None, column().frame),
        ("Checks", diagnosis()),
        ("Balance", balance(list(names))),
    ]
    return f"Effects on {names[0]}", facts, tables, [*NOTES, f"{names[1]} was trimmed. " * 4]


def effects(kept=RANKS < 0.33, ranks=RANKS):
    value = np.where(kept, 0.9 - ranks, np.nan)
    widths = {"estimate": 0, "ci_lower": -0.3, "ci_upper": 0.3, "band_lower": -0.45}
    widths["band_upper"] = 0.45
    return pd.DataFrame({name: value + width for name, width in widths.items()}, index=ranks)


def first_stage():
    left = 10 + 1.5 * RANKS
    jump = np.maximum(0.9 - 2.5 * RANKS, 0)
    columns = {"left": left, "right": left + jump, "jump": jump, "kept": jump > 0.1}
    return pd.DataFrame(columns, index=RANKS).assign(band_lower=jump - 0.1, band_upper=jump + 0.1)


def along_population(count, low=100, high=6000):
    x = np.linspace(low, high, count)
    level = 10 + x / 4000 + 0.3 * (x >= 3000)
    return pd.DataFrame({"x": x, "side": np.where(x < 3000, "left", "right")}), level


def binned():
    bins, level = along_population(40)
    level = level + np.random.default_rng(0).normal(0, 0.05, 40)
    fits, fit = along_population(100, 2000, 4000)
    quantiles = bins.copy()
    for rank in (0.1, 0.5, 0.9):
        quantiles[rank] = level + rank - 0.55
    return bins.assign(mean=level), fits.assign(fit=fit), quantiles


def density():
    edges = np.linspace(0, 6000, 31)
    heights = 4e-4 * np.exp(-edges[1:] / 3000)
    histogram = pd.DataFrame({"left": edges[:-1], "right": edges[1:], "density": heights})
    fits, _ = along_population(60, 1500, 4500)
    fit = 4e-4 * np.exp(-fits["x"] / 3000)
    return histogram, fits.assign(density=fit, ci_lower=0.8 * fit, ci_upper=1.2 * fit)


def distributions(count):
    y = np.linspace(-4, 5, count)
    return pd.DataFrame({"untreated": norm.cdf(y), "treated": norm.cdf(y - 1)}, index=y)

"""The processor time of every public call, in Python and through the command.

python tests/benchmarks/calls.py            # print them all
python tests/benchmarks/calls.py placebo    # those whose text holds a word
python tests/benchmarks/calls.py --write    # also put the ten slowest into docs/speed.md

The survey below is no design that a rule or a constant was set on.
"""

import contextlib
import io
import shlex
import sys
import tempfile
import time
import warnings
from functools import partial

import matplotlib
import numpy as np
import pandas as pd
from speed import markdown, milliseconds, write

import rdcont
from rdcont import rd
from rdcont.cli import main

SIZES = (2_000, 20_000, 200_000)
#: The default fit of each design, which the calls below know by name.
FITS = {
    "ranks": 'rd("y ~ grant | score", data, cluster="town").fit()',
    "quantiles": 'rd("y ~ takes | score", data, cluster="town").fit()',
    "mean": 'rd("y ~ takes | score", data, cluster="town", estimand="mean").fit()',
}
MODEL = 'rd("y ~ grant | score", data, cluster="town")'
#: Calls that neither resample nor draw.
PLAIN = [
    *FITS.values(),
    'rd("y ~ grant | score | age + C(region)", data, absorb="year", weights="weight").fit()',
    'rd("y ~ grant | score", data, cluster=["town", "year"]).fit()',
    'rd("y ~ grant | placed", data, cutoff="line").fit()',
    'rd("y ~ grant | placed", data, cutoff="line", estimand="mean").fit_by_cutoff()',
    'rd("y + age + spend ~ grant | score", data).fit().adjusted_pvalues',
    'rd("y ~ cap | score", data, design="kink", estimand="quantile").fit()',
    'rd("y ~ 1 | score + need", data, cutoff={"score": 0, "need": 0}).fit()',
    'rd("y ~ 1 | east + north", data, side="zone").fit()',
    'rdcont.signed_distance("east + north", data, side="zone")',
    'rd("y ~ grant | score", data).fit(method="plugin")',
    'rd("y ~ takes | score", data).fit(method="plugin")',
    'rd("y ~ takes | score", data, estimand="mean").fit(method="rdrobust")',
    'model.fit(bandwidth="per-quantile")',
    'model.fit_by("sex").difference(0, 1)',
    'model.fit_along("age + sex")',
    'model.fit_along("C(region)")',
    "ranks.summary(full=True)",
    "ranks.effects",
    "ranks.conf_set()",
    "ranks.to_latex()",
    "ranks.to_docx(folder + '/table.docx')",
    "ranks.to_excel(folder + '/table.xlsx')",
    "ranks.first_stage_table()",
    "ranks.reduced_form_table()",
    "ranks.first_stage_distribution()",
    "ranks.outcome_quantiles(0.2)",
    "ranks.power_analysis([0.5, 1])",
    "ranks.dose_response().effects",
    'ranks.compliers("age + sex")',
    'rd("seen ~ grant | score", data).fit().attrition()',
    'rd("seen ~ takes | score", data, estimand="mean").fit().bounds()',
    'ranks.describe("age + sex")',
    'ranks.balance("age + sex")',
    'ranks.falsification("age + sex")',
    "ranks.density_test()",
    "ranks.placebo()",
    "ranks.sensitivity()",
    "ranks.donut()",
    'ranks.diagnose("age + sex")',
    'quantiles.diagnose("age + sex")',
    "quantiles.distributions",
    "quantiles.distribution_effects([2, 3, 4])",
    "quantiles.inequality()",
    "quantiles.lorenz()",
    "mean.honest_int()",
    "rdcont.compare([ranks, quantiles, mean]).to_latex()",
    'rdcont.read_data(folder + "/survey.csv")',
    'rdcont.read_data(folder + "/survey.dta")',
    'command("")',
    'command("--format latex")',
    'command("--check age")',
    'command("--by sex")',
    'command("--along age")',
]
OTHERS = [
    'model.fit(cov_type="bootstrap", reps=50)',
    'model.fit(cov_type="jackknife", reps=50)',
    "mean.calibrate(reps=50)",
    'rd("y ~ 1 | score", data).randomization_test(0.05).summary()',
    'rd("y ~ 1 | score", data).select_window("age")',
    "ranks.plot().savefig(io.BytesIO())",
    "ranks.plot_data(scatter=True).savefig(io.BytesIO())",
    "quantiles.plot().savefig(io.BytesIO())",
    'ranks.report(folder + "/study.html", covariates="age")',
    'command(f"--plot {folder}/figure.png")',
]


def survey(n):
    """Households with a skewed score, a minimum grant past the cutoff, and uneven towns."""
    g = np.random.default_rng(n)
    sizes = g.lognormal(size=n // 10)
    town = g.choice(len(sizes), n, p=sizes / sizes.sum())
    score, luck = g.gamma(4, 0.5, n) - 2, g.normal(size=n)
    grant = np.logaddexp(3 * g.gumbel(size=n) + luck, np.where(score >= 0, 4, -9)) / 3
    takes = 1.0 * (luck < 2.2 * (score >= 0) - 1.1)
    y = 4 + np.tanh(score) + 0.5 * grant + 0.3 * takes + 0.3 * g.normal(size=len(sizes))[town]
    data = pd.DataFrame({"town": town, "score": score, "grant": grant, "takes": takes})
    for name, count in {"sex": 2, "region": 12, "year": 30, "line": 4}.items():
        data[name] = g.integers(count, size=n)
    for name in ("age", "spend", "need", "east", "north"):
        data[name] = g.normal(size=n)
    return data.assign(
        y=y + g.gamma(2, 0.4, n),
        seen=lambda d: d.y.mask(g.random(n) < 0.05 + 0.05 * (score >= 0)),
        cap=np.minimum(score, 0),
        weight=g.lognormal(0, 0.5, n),
        placed=score + data.line,
        zone=data.north > np.sin(2 * data.east),
    )


def command(folder, flags):
    arguments = ["y ~ grant | score", f"{folder}/survey.csv", "--cluster", "town"]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert main([*arguments, *shlex.split(flags)]) == 0


def seconds(call, names, runs):
    """Return the least processor time of so many runs. Each has fresh fits, with nothing cached."""
    times = []
    for _ in range(runs):
        names |= {name: eval(fit, names) for name, fit in FITS.items() if name in call}
        names["model"] = eval(MODEL, names)
        start = time.process_time()
        eval(call, names)
        times.append(time.process_time() - start)
    return min(times)


def measure(calls):
    found = pd.DataFrame(index=calls, columns=SIZES, dtype=float)
    for n in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            data = survey(n)
            data.to_csv(f"{folder}/survey.csv", index=False)
            data.to_stata(f"{folder}/survey.dta", write_index=False)
            names = {"rd": rd, "rdcont": rdcont, "io": io, "data": data, "folder": folder}
            names["command"] = partial(command, folder)
            found[n] = [seconds(call, names, 1 if n == SIZES[-1] else 2) for call in calls]
    return found


def table(heading, times, default):
    yield heading, *(f"{n:,} rows, ms" for n in SIZES), "Default fits"
    for call, row in times.iterrows():
        text = "`" + call.replace("|", r"\|") + "`"
        yield text, *map(milliseconds, row), f"{row.iloc[-1] / default:.1f}"


if __name__ == "__main__":
    matplotlib.use("Agg")
    warnings.simplefilter("ignore")
    words = [each for each in sys.argv[1:] if each != "--write"] or [""]
    wanted = [e for e in PLAIN + OTHERS if e == PLAIN[0] or any(word in e for word in words)]
    times = measure(wanted)
    default = times.iloc[0, -1]
    print(markdown(*table("Call", times, default)))
    if "--write" in sys.argv[1:]:
        write(markdown(*table("The slowest calls", times.nlargest(10, SIZES[-1]), default)))

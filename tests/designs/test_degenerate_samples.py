"""Small, degenerate samples end in finite results, a NaN with a reason, or an RDError."""

import re
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
import pytest

import rdcont
from rdcont import RDError, rd

RUNNING = {
    "smooth": lambda rng, n: rng.normal(size=n),
    "few values": lambda rng, n: rng.integers(-4, 4, n).astype(float),
    "gap": lambda rng, n: rng.choice([-1, 1], n) * (5 + rng.random(n)),
    "long tail": lambda rng, n: rng.lognormal(0, 4, n) - 1,
    "heap": lambda rng, n: rng.normal(size=n) * (rng.random(n) < 0.4),
    "lopsided": lambda rng, n: rng.normal(-1, 1, n),
}
CONTINUOUS = {
    "smooth": lambda rng, r: rng.normal(size=len(r)) + 2 * (r >= 0),
    "mostly zero": lambda rng, r: np.maximum(rng.normal(size=len(r)) - 1 + 2 * (r >= 0), 0),
    "three values": lambda rng, r: rng.integers(0, 2, len(r)) + 1.0 * (r >= 0),
    "exact": lambda rng, r: r + 1.0 * (r >= 0),
    "no jump": lambda rng, r: rng.standard_cauchy(len(r)),
}
BINARY = {
    "sharp": lambda rng, r: 1 * (r >= 0),
    "fuzzy": lambda rng, r: 1 * (rng.random(len(r)) < 0.2 + 0.6 * (r >= 0)),
    "one-sided": lambda rng, r: 1 * ((rng.random(len(r)) < 0.5) & (r < 0)),
    "far away": lambda rng, r: 1 * (r >= np.sort(r)[-2]),
}
OUTCOMES = {
    "smooth": lambda rng, t, r: t + rng.normal(size=len(r)),
    "counts": lambda rng, t, r: rng.poisson(0.5, len(r)),
    "exact": lambda rng, t, r: 2 * t + 1,
    "constant nearby": lambda rng, t, r: np.abs(r) * (np.abs(r) > np.quantile(np.abs(r), 0.8)),
    "huge": lambda rng, t, r: 1e12 * rng.lognormal(0, 3, len(r)),
}
COMMON = [{}, {}, {"bandwidth": 1.0}, {"bandwidth": (6, 0.5), "rho": 0.7}, {"bandwidth": "cer"}]
COMMON += [{"kernel": "uniform"}, {"bias_correction": False}, {"cov_type": "bootstrap", "reps": 4}]
BY_QUANTILE = [{"method": "plugin"}, {"bandwidth": "per-quantile"}, {"quantiles": [0.01, 0.99]}]
MODELS = {
    "ContinuousRD": [*BY_QUANTILE, {"trim": "none"}, {"aggregate": "equal", "trim": "max"}],
    "QuantileRD": [*BY_QUANTILE, {"smooth": True}],
    "QuantileRKD": [*BY_QUANTILE, {"constrained": True}],
    "MeanRD": [{"order": 0}, {"order": 3}],
}


def pick(rng, options):
    options = list(options.values()) if isinstance(options, dict) else options
    return options[rng.integers(len(options))]


def degenerate_fit(name, seed):
    rng = np.random.default_rng([seed, list(MODELS).index(name)])
    n = pick(rng, [12, 20, 40, 80, 200, 400, 800])
    r = pick(rng, RUNNING)(rng, n)
    kinds = {"ContinuousRD": CONTINUOUS, "MeanRD": [*CONTINUOUS.values(), *BINARY.values()]}
    t = pick(rng, kinds.get(name, BINARY))(rng, r)
    data = pd.DataFrame({"y": pick(rng, OUTCOMES)(rng, t, r), "t": t, "r": r})
    data["x"], data["g"] = rng.normal(size=n), rng.integers(0, pick(rng, [2, 5, 50]), n)
    data["rare"], data["w"] = 1.0 * (np.arange(n) < 2), rng.lognormal(0, 2, n)
    data["patchy"] = data.x.where(rng.random(n) < 0.5)
    formula = pick(rng, ["y ~ t | r", "y ~ t | r", "y ~ t | r | x + rare"])
    design = pick(rng, [{}, {}, {"cluster": "g"}, {"weights": "w"}, {"at_cutoff": "left"}])
    model = getattr(rdcont, name).from_formula(formula, data, **design)
    options = {"quantiles": [0.25, 0.5, 0.75]} if name != "MeanRD" else {}
    options |= pick(rng, COMMON + MODELS[name])
    return model, options, model.fit(**options)


def check_frame(frame):
    """Only limits and degrees of freedom are infinite, and an estimate lies in its interval."""
    numbers = frame.select_dtypes("number")
    assert not np.isinf(numbers.filter(regex="^(?!ci_|band_|df$)")).any(axis=None)
    known = frame[frame.std_err.notna()]
    assert (known.std_err >= 0).all()
    assert known.estimate.notna().all()
    assert known.estimate.between(known.ci_lower, known.ci_upper).all()
    if "pvalue" in known:
        assert known.pvalue[known.std_err > 0].between(0, 1).all()


def check_text(text):
    """Only an interval, or the statistic of a first stage without any noise, may be infinite."""
    text = re.sub(r"-inf,? +inf", "", text)
    assert not re.search(r"\b(nan|None|inf(?! +<0.001))\b", text)


def check_fit(results):
    frame, text = results.summary_frame(), " ".join(results.summary().as_text().split())
    check_frame(frame)
    check_text(text)
    if frame.estimate.isna().any():
        assert "NaN" in text
    if frame.std_err[frame.estimate.notna()].isna().any():
        assert "No standard error" in text


def check_latex(source):
    check_text(source)
    assert source.count(r"\toprule") == source.count(r"\bottomrule") >= 1


def check_test(test):
    assert 0 <= test.pvalue <= 1
    assert np.isfinite(test.statistic)


def check_diagnosis(diagnosis):
    """Each check has a p-value, or is named in a note that says why it has none."""
    check_text(diagnosis.summary().as_text())
    excuses = " ".join(note.partition(":")[0] for note in diagnosis.notes if "Not run" in note)
    for name, pvalue in diagnosis.table.pvalue.items():
        assert 0 <= pvalue <= 1 or name in excuses, name


def check_groups(comparison):
    check_frame(comparison.summary_frame())
    check_text(comparison.to_text())


def further_results(model, options, results):
    """Return, by name, more calls on a fit, each with the check of what it returns."""
    calls = {
        "effects": (lambda: results.effects, check_frame),
        "to_latex": (results.to_latex, check_latex),
        "test_significance": (results.test_significance, check_test),
        "diagnose": (lambda: results.diagnose("x + rare + patchy"), check_diagnosis),
        "fit_by": (lambda: model.fit_by(np.arange(model.nobs) % 2, **options), check_groups),
        "fit_by, with a tiny group": (lambda: model.fit_by("rare", **options), check_groups),
    }
    if isinstance(results, rdcont.QuantileResults):
        for name in ("inequality", "lorenz", "distribution_effects"):
            calls[name] = getattr(results, name), check_frame
    if isinstance(results, rdcont.ContinuousResults):
        calls["outcome_quantiles"] = lambda: results.outcome_quantiles(0.5), check_frame
    return calls


def attempt(call):
    """Return what the call gives, or None after an error that explains itself."""
    try:
        return call()
    except RDError as error:
        message = str(error)
    assert len(message.split()) > 4, message
    return None


@pytest.mark.filterwarnings("error", "ignore::rdcont.RDWarning")
@pytest.mark.parametrize("name", MODELS)
def test_degenerate_samples_end_cleanly(name):
    finite, checked = 0, Counter()
    for seed in range(120):
        if not (fitted := attempt(partial(degenerate_fit, name, seed))):
            continue
        check_fit(fitted[-1])
        finite += np.isfinite(fitted[-1].summary_frame().iloc[0, :4]).all()
        for label, (call, check) in further_results(*fitted).items() if seed % 5 == 0 else ():
            if (found := attempt(call)) is not None:
                check(found)
                checked[label] += 1
    assert 20 < finite < 120  # both ends are really reached
    assert min(checked[label] for label in ("to_latex", "diagnose", "fit_by")) >= 3, checked


def test_a_long_tail_leaves_the_bandwidth_near_the_cutoff():
    rng = np.random.default_rng(0)
    population = np.clip(rng.lognormal(np.log(2500), 2, 20_000), 100, 1e7).round()
    t = rng.normal(size=len(population)) + 0.3 * np.log(population) + (population >= 3000)
    y = t + 0.5 * np.log(population) + rng.normal(size=len(t))
    for estimand in ("auto", "mean"):
        results = rd("y ~ t | population", cutoff=3000, estimand=estimand).fit()
        assert 300 < results.bandwidths.main[0] < 6000
        assert abs(results.params.iloc[0] - 1) < 3 * results.bse.iloc[0] < 1
    assert len(y) == results.nobs
    for formula in ("y ~ t | population", "y ~ population"):
        with pytest.warns(rdcont.RDWarning) as caught:
            rd(formula, cutoff=3000).fit(method="plugin", quantiles=0.5)
        assert any("'population' has a long tail" in str(each.message) for each in caught)

"""A seeded spread of rdrobust's options, each line run by both packages."""

import numpy as np
import pytest

from rdcont import MeanRD

rdrobust = pytest.importorskip("rdrobust").rdrobust
pytestmark = pytest.mark.filterwarnings("ignore")

ROWS = 1200
LINES = 150
SELECTORS = [a + b for a in ("mse", "cer") for b in ("rd", "two", "sum", "comb1", "comb2")]
OUR_NAMES = {
    "h": "bandwidth",
    "bwselect": "bandwidth",
    "b": "bias_bandwidth",
    "p": "order",
    "q": "bias_order",
    "vce": "cov_type",
    "nnmatch": "neighbours",
    "scalepar": "scale",
    "scaleregul": "regularization",
    "sharpbw": "sharp_bandwidth",
    "masspoints": "adjust_mass_points",
}
OUR_VALUES = {"nn": "robust", "off": False, "check": False}


def line(seed):
    """Return data, and options, as rdrobust takes them."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    x = (2 * rng.beta(2, 3, ROWS) - 1).round(pick(15, 15, 2))
    z, right, kink = rng.normal(size=(ROWS, 2)), x >= 0, pick(0, 0, 1)
    t = (
        2 * x * right + rng.normal(0, 0.1, ROWS)
        if kink
        else 1.0 * (rng.random(ROWS) < 0.2 + 0.6 * right)
    )
    y = np.sin(3 * x) + t + 0.3 * z[:, 0] + rng.normal(size=ROWS) * (0.3 + 0.4 * right)
    data = {
        "y": y,
        "x": x,
        "fuzzy": pick(None, t),
        "covs": pick(None, z),
        "weights": pick(None, rng.uniform(0.3, 2, ROWS)),
        "cluster": pick(None, None, rng.integers(60, size=ROWS)),  # most have rows on both sides
        "deriv": kink,
    }
    p = kink + pick(0, 1, 1, 2)
    options = {"p": p, "q": p + pick(1, 1, 2), "kernel": pick("tri", "uni", "epa")}
    options["scalepar"] = pick(1, 1, -2.5)
    options["vce"] = pick("nn", "nn", "hc0", "hc1", "hc2", "hc3")
    if data["cluster"] is not None:
        options["vce"] = pick("cr1", "cr2", "cr3")
    if options["vce"] == "nn":
        options["nnmatch"] = pick(1, 3, 6)
    if pick(True, False, False):
        options["h"] = pick(0.405, [0.305, 0.505])
        options |= pick({}, {"b": 0.605}, {"b": [0.555, 0.455]}, {"rho": 0.7})
    else:
        options |= {"bwselect": pick(*SELECTORS), "scaleregul": pick(1, 1, 0, 2.5)}
        options |= pick({}, {}, {"rho": 0.8}) | pick({}, {"masspoints": pick("off", "check")})
        options["sharpbw"] = pick(False, True)
    return data, options


def ours(data, options):
    model = MeanRD(
        data["y"],
        data["fuzzy"],
        data["x"],
        covariates=data["covs"],
        weights=data["weights"],
        cluster=data["cluster"],
        design="kink" if data["deriv"] else "discontinuity",
    )
    spelt = {k: OUR_VALUES.get(v, v) if isinstance(v, str) else v for k, v in options.items()}
    named = {OUR_NAMES.get(name, name): value for name, value in spelt.items()}
    return model.fit(method="rdrobust", **named)


@pytest.mark.parametrize("seed", range(LINES))
def test_a_line_gives_rdrobusts_numbers(seed):
    """The exceptions are those that docs/methods/mean.md lists."""
    data, options = line(seed)
    if options["q"] > options["p"] + 1 and data["cluster"] is not None:
        options = {name: value for name, value in options.items() if name != "b"} | {"rho": 0.8}
    res, theirs, asked = ours(data, options), rdrobust(**data, **options), options

    def agree(found, expected, rtol=1e-4):
        np.testing.assert_allclose(np.ravel(found), np.ravel(expected), rtol, err_msg=str(options))

    if options["q"] > options["p"] + 1 and "bwselect" in options:
        if "rho" not in options:
            agree(res.bandwidths.bias, theirs.bws.loc["b"])
        options = {
            name: value for name, value in options.items() if name not in ("bwselect", "rho")
        }
        res = ours(data, options | {name: list(theirs.bws.loc[name]) for name in "hb"})
    agree([res.bandwidths.main, res.bandwidths.bias], theirs.bws)
    agree([res.conventional.estimate, res.params], theirs.coef.iloc[[0, 2]])
    errors = theirs.se.iloc[[0, 2]]
    if data["fuzzy"] is not None and options["scalepar"] != 1:
        unscaled = asked | {"scalepar": 1}
        errors = abs(options["scalepar"]) * rdrobust(**data, **unscaled).se.iloc[[0, 2]]
    outside_b = options["vce"] == "cr2" and (theirs.bws.loc["h"] > theirs.bws.loc["b"]).any()
    rtol = 0.02 if outside_b else 1e-4
    agree([res.conventional.std_err, res.bse], errors, rtol)
    if options["scalepar"] == 1 and not outside_b:
        agree(res.conf_int() - res.params.iloc[0], theirs.ci.iloc[2] - theirs.coef.iloc[2, 0])
    if data["fuzzy"] is not None:
        first = res.limits.loc["treatment"]
        agree(first[["jump", "corrected"]], np.ravel(theirs.tau_T)[[0, 2]])
        agree([res.first_stage.std_err.iloc[0], first.std_err], np.ravel(theirs.se_T)[[0, 2]], rtol)
    if data["covs"] is not None:
        agree(res.covariate_params, np.asarray(theirs.coef_covs)[:, 0])

"""The mean effect's further options in every design, `limits`, and the errors that teach them."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import sqrtm

from rdcont import OptionError, rd
from rdcont.cli import main
from rdcont.datasets import simulate

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")


def data(design="roy"):
    frame, rng = simulate(design, 2000), np.random.default_rng(0)
    return frame.assign(g=rng.integers(40, size=2000), z=rng.normal(size=2000))


def mean(formula="y ~ t | r", **model):
    return rd(formula, data(), estimand="mean", **model)


def regression(frame, *more):
    """Return the rows within 0.5 of the cutoff, and their two lines, with the jump first."""
    near = frame[frame.r.abs() <= 0.5]
    right = 1.0 * (near.r >= 0)
    columns = [right, np.ones(len(near)), near.r, near.r * right, *(near[e] for e in more)]
    return near, np.column_stack(columns)


@pytest.mark.parametrize("kind", ["HC0", "hc2", "Hc3"])
def test_hc_errors_are_those_of_least_squares(kind):
    near, design = regression(data())
    res = mean("y ~ 1 | r").fit(bandwidth=0.5, kernel="uni", cov_type=kind)
    expected = sm.OLS(near.y, design).fit(cov_type=kind.upper()).bse.iloc[0]
    assert res.conventional.std_err.iloc[0] == pytest.approx(expected)
    assert kind.upper() in str(res.summary())
    assert kind.upper() in res.to_latex()


def test_cr3_sums_the_changes_from_leaving_out_clusters_that_span_both_sides():
    near, design = regression(data())

    def jump(rows):
        return np.linalg.lstsq(design[rows], near.y[rows], rcond=None)[0][0]

    changes = [jump(near.g != each) - jump(near.g >= 0) for each in range(40)]
    res = mean("y ~ 1 | r", cluster="g").fit(bandwidth=0.5, kernel="uni", cov_type="CR3")
    assert res.conventional.std_err.iloc[0] == pytest.approx(np.linalg.norm(changes))


@pytest.mark.parametrize("design", ["roy", "shift", "floor"])
@pytest.mark.parametrize("absorb", [None, "g"])
def test_every_design_takes_hc_and_cr_errors_in_their_usual_order(design, absorb):
    frame = data(design).assign(town=np.arange(2000) % 50)
    options = {"bandwidth": 0.8, "quantiles": [0.2]}
    if design == "floor":  # the errors would otherwise choose which ranks are averaged
        options["average"] = "grid"
    for cluster, kinds in (
        (None, ["HC0", "HC2", "HC3"]),
        (None, ["HC0", "HC1", "HC3"]),
        ("town", ["CR1", "CR3"]),
        ("town", ["CR2", "CR3"]),
    ):
        model = rd("y ~ t | r", frame, absorb=absorb, cluster=cluster)
        fits = [model.fit(**options, cov_type=kind) for kind in kinds]
        assert (np.diff([fit.bse for fit in fits], axis=0) > 0).all()
        np.testing.assert_allclose(fits[0].params, fits[-1].params)


@pytest.mark.parametrize("design", ["roy", "shift"])
def test_a_bias_bandwidth_is_the_same_as_its_rho(design):
    model = rd("y ~ t | r", data(design))
    given = model.fit(bandwidth=(0.4, 0.6), bias_bandwidth=(0.8, 0.75))
    assert given.bandwidths.bias == (0.8, 0.75)
    np.testing.assert_allclose(given.bse, model.fit(bandwidth=(0.4, 0.6), rho=(0.5, 0.8)).bse)


@pytest.mark.parametrize("absorb", [None, "g"])
@pytest.mark.parametrize("design", ["roy", "shift"])
def test_limits_and_covariate_params_are_those_of_one_regression(design, absorb):
    frame = data(design)
    res = rd("y ~ t | r | z", frame, absorb=absorb).fit(bandwidth=0.5, kernel="uniform")
    near, regressors = regression(frame, "z")
    if absorb:
        regressors = np.column_stack([regressors, near.g.to_numpy()[:, None] == np.arange(1, 40)])
    found = np.linalg.lstsq(regressors, near[["y", "t"]], rcond=None)[0]
    assert list(res.limits) == ["left", "right", "jump", "corrected", "std_err", "pvalue"]
    np.testing.assert_allclose(res.limits.jump[["outcome", "treatment"]], found[0])
    np.testing.assert_allclose(res.limits.left, found[1] + regressors[:, 4:].mean(0) @ found[4:])
    assert res.covariate_params.to_dict() == pytest.approx({"z": found[4, 0]})


def test_the_reduced_form_is_the_sharp_estimate():
    sharp = mean("y ~ 1 | r").fit(bandwidth=0.5, cov_type="HC3")
    row = mean().fit(bandwidth=0.5, cov_type="HC3").limits.loc["outcome"]
    expected = sharp.params.iloc[0], sharp.bse.iloc[0], sharp.pvalues.iloc[0]
    np.testing.assert_allclose(row[["corrected", "std_err", "pvalue"]], expected)
    assert sharp.limits.loc["treatment"].tolist() == [0, 1, 1, 1, 0, 0]
    assert sharp.covariate_params.empty


def test_the_checks_of_a_mean_follow_the_fits_errors_and_the_density_test_does_not():
    low, high = (mean(cluster="g").fit(bandwidth=0.3, cov_type=kind) for kind in ("CR2", "CR3"))
    assert (low.placebo([0.4]).table.std_err < high.placebo([0.4]).table.std_err).all()
    assert (low.balance("z").table.std_err < high.balance("z").table.std_err).all()
    assert high.density_test().pvalue == mean(cluster="g").fit().density_test().pvalue


def test_a_scale_reaches_every_interval_and_is_stated():
    usual, scaled = mean().fit(), mean().fit(scale=-2)
    np.testing.assert_allclose(scaled.conf_int(), -2 * usual.conf_int().iloc[:, ::-1])
    ends = usual.conf_set()[["upper", "lower"]]
    np.testing.assert_allclose(scaled.conf_set()[["lower", "upper"]], -2 * ends)
    assert "multiplied" in str(scaled.summary())
    assert "multiplied" in scaled.to_latex()
    with pytest.raises(OptionError, match="scale"):
        scaled.honest_int()


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: mean().fit(h=1), r"fit\(bandwidth="),
        (lambda: mean().fit(vce="hc1"), r"fit\(cov_type="),
        (lambda: mean().fit_by("g", p=1), r"fit\(order="),
        (lambda: mean(c=0), "cutoff="),
        (lambda: mean(covs="z"), "third part"),
        (lambda: mean(bandwidth=1), r"fit\(bandwidth="),
        (lambda: mean().fit(cluster="g"), r"give it to rd\(\)"),
        (lambda: rd("y ~ r", data()).fit(order=2), "estimand='mean'"),
        (lambda: rd("y ~ t | r", data("shift")).fit(regularization=0), "its own rule"),
        (lambda: rd("y ~ t | r", data("shift")).fit(bandwidth="msesum"), "two limits of a mean"),
        (lambda: rd("y ~ r", data()).fit(method="plugin", cov_type="HC1"), "default method"),
        (lambda: mean().fit(cov_type="CR2"), "cov_type='HC2'"),
        (lambda: mean(cluster="g").fit(cov_type="HC0"), "cov_type='CR1'"),
        (lambda: mean().fit(cov_type="HC1", neighbours=5), "no effect"),
        (lambda: mean().fit(rho=1, bias_bandwidth=1), "not both"),
        (lambda: mean().fit(order=2, bias_order=2), "from 3 to"),
        (lambda: mean().fit(scale=0), "other than zero"),
    ],
)
def test_an_error_gives_our_spelling_or_the_reason(call, advice):
    with pytest.raises(OptionError, match=advice):
        call()


def test_the_command_has_the_same_options_and_advice(capsys):
    command = ["y ~ t | r", "roy", "--estimand", "mean", "--format", "csv"]
    flags = "--bandwidth msecomb2 --rho 0.5,0.8 --bias-order 3 --neighbours 5 --scale -2"
    flags += " --regularization 0 --sharp-bandwidth --no-adjust-mass-points --kernel epa"
    assert main(command + flags.split()) == 0
    expected = rd("y ~ t | r", simulate("roy"), estimand="mean").fit(
        bandwidth="msecomb2",
        rho=(0.5, 0.8),
        bias_order=3,
        neighbours=5,
        scale=-2,
        regularization=0,
        sharp_bandwidth=True,
        kernel="epanechnikov",
    )
    row = capsys.readouterr().out.splitlines()[1].split(",")
    assert list(map(float, row[1:3])) == pytest.approx([*expected.params, *expected.bse])
    with pytest.raises(SystemExit):
        main([*command, "--deriv", "1"])
    assert "use --design kink" in capsys.readouterr().err


def test_cr2_is_the_matrix_formula_when_a_cluster_has_one_row_inside_b():
    frame = data().assign(pair=np.arange(2000) // 2)
    frame["pair"] = 2 * frame.pair + (frame.r >= 0)
    model = rd("y ~ r", frame, estimand="mean", cluster="pair")
    res, variance = model.fit(bandwidth=0.4, bias_bandwidth=0.2, cov_type="CR2"), 0
    for _, side in frame[frame.r.abs() < 0.4].groupby(frame.r >= 0):
        design = np.vander(side.r, 3, increasing=True)
        at_h, at_b = (
            np.linalg.pinv(design[:, :size] * root[:, None]) * root
            for size, width in ((2, 0.4), (3, 0.2))
            for root in [np.maximum(1 - side.r.abs().to_numpy() / width, 0) ** 0.5]
        )
        weights, hat = at_h[0] - at_h[0] @ design[:, 2] * at_b[2], design @ at_b
        residuals = side.y.to_numpy() - hat @ side.y.to_numpy()
        for rows in side.groupby("pair").indices.values():
            root = sqrtm(np.eye(len(rows)) - hat[np.ix_(rows, rows)])
            variance += (weights[rows] @ np.linalg.solve(root, residuals[rows])) ** 2
    assert res.bse.iloc[0] == pytest.approx(variance**0.5, rel=1e-8)

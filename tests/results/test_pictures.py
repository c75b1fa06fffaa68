"""What `plot_data` draws, against direct calculations."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from scipy import stats

from rdcont import OptionError, rd
from rdcont.datasets import simulate


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    r, cluster = rng.integers(0, 60, 3000).astype(float), rng.integers(0, 40, 3000)
    y = np.sin(r / 9) + (r >= 20) + rng.normal(size=40)[cluster] + rng.normal(size=3000)
    return pd.DataFrame({"y": y, "r": r, "cluster": cluster, "w": rng.uniform(1, 3, 3000)})


def curves(figure):
    return [line.get_xydata() for line in figure.axes[0].lines if len(line.get_xdata()) == 50]


def cutoff_lines(figure):
    return [line.get_xdata()[0] for line in figure.axes[0].lines if line.get_linestyle() == "--"]


def test_a_global_polynomial_is_least_squares_on_each_whole_side(data):
    results = rd("y ~ r", data, cutoff=20, weights="w", estimand="mean").fit(bandwidth=5)
    drawn = curves(results.plot_data(order=4))
    for curve, side in zip(drawn, (data[data.r < 20], data[data.r >= 20]), strict=True):
        expected = np.polyval(np.polyfit(side.r, side.y, 4, w=side.w**0.5), curve[:, 0])
        assert curve[:, 1] == pytest.approx(expected)
    assert drawn[1][-1, 0] == 59


def test_a_bins_interval_allows_for_clusters_and_weights(data):
    results = rd("y ~ r", data, cutoff=20, cluster="cluster", weights="w", estimand="mean").fit()
    whiskers = results.plot_data(bins=1, order=0, ci=True, alpha=0.1).axes[0].collections[0]
    left = data[data.r < 20]
    fit = sm.WLS(left.y.to_numpy(), np.ones(len(left)), left.w).fit(
        cov_type="cluster", cov_kwds={"groups": left.cluster}
    )
    expected = stats.t(39, fit.params[0], fit.bse[0]).interval(0.9)
    assert whiskers.get_segments()[0][:, 1] == pytest.approx(expected)


def test_the_band_holds_the_middle_of_a_continuous_treatment(shift, shift_fit):
    figure = shift_fit.plot_data("treatment", bins=1, band=False)
    band = figure.axes[0].collections[0].get_paths()[0]
    expected = np.quantile(shift.t[shift.r < 0], [0.1, 0.9], method="inverted_cdf")
    assert np.unique(band.vertices[:, 1]) == pytest.approx(expected)


def test_a_block_is_drawn_once_in_both_figures():
    results = rd("y ~ t | r", simulate("exact-floor", 3000)).fit()
    span = results.effects[["rank_from", "rank_to"]].iloc[0].tolist()
    for ax, value in (
        (results.plot_effects().axes[0], results.effects.estimate.iloc[0]),
        (results.plot_first_stage().axes[1], results.first_stage.jump.iloc[0]),
    ):
        (bar,) = (line for line in ax.lines if value in line.get_ydata() and line.get_lw() > 2)
        assert list(bar.get_xdata()) == span


@pytest.mark.filterwarnings("ignore::rdcont.WeakFirstStageWarning")
def test_a_coarse_first_stage_is_drawn_by_level():
    results = rd("y ~ t | r", simulate("years", 3000)).fit()
    drawn = results.plot_first_stage().axes[1].lines[1].get_xydata()
    assert drawn == pytest.approx(results.first_stage_distribution().jump.reset_index().to_numpy())


def test_several_cutoffs_are_drawn_in_their_places_or_pooled(data):
    results = rd("y ~ r", data, cutoff=[20, 30, 50], estimand="mean").fit(bandwidth=8)
    figure = results.plot_data()
    assert cutoff_lines(figure) == [20, 30, 50]
    ends = [(curve[:, 0].min(), curve[:, 0].max()) for curve in curves(figure)]
    assert all(earlier[1] <= later[0] for earlier, later in pairwise(ends))
    assert cutoff_lines(results.plot_data(pooled=True)) == [0]


def test_dated_cutoffs_whose_rows_overlap_are_named(data):
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.r, "D")
    start = pd.to_datetime(np.where(data.cluster % 2, "2020-01-21", "2020-02-01"))
    results = rd(
        "y ~ day", data.assign(day=day, start=start), cutoff="start", estimand="mean"
    ).fit()
    labels = [text.get_text() for text in results.plot_data().axes[0].get_legend().get_texts()]
    assert labels[:2] == ["Cutoff 2020-01-21", "Cutoff 2020-02-01"]


@pytest.mark.parametrize(
    "bad",
    [
        {"order": -1},
        {"order": 8},
        {"ci": 95},
        {"pooled": "yes"},
        {"bins": "ex"},
        {"bins": [1, 2, 3]},
        {"band": 1},
    ],
)
def test_a_bad_option_is_named(data, bad):
    results = rd("y ~ r", data, cutoff=6, estimand="mean").fit(bandwidth=9)
    with pytest.raises(OptionError, match=next(iter(bad))):
        results.plot_data(**bad)


def test_a_column_can_use_the_callers_names(shift_fit):
    factor = 2  # noqa: F841
    assert shift_fit.plot_data("I(factor * y)").axes[0].get_ylabel() == "I(factor * y)"


def points(figure):
    drawn = figure.axes[0].lines[0].get_xydata()
    return drawn[drawn[:, 0].argsort()]


@pytest.mark.parametrize("rule", ["es", "esmv", "qs", "qsmv", "espr", "qsmvpr"])
@pytest.mark.parametrize("tied", [False, True])
def test_the_bins_are_those_of_rdplot(rule, tied):
    rdplot = pytest.importorskip("rdrobust").rdplot
    rng = np.random.default_rng(3)
    r = rng.choice(2 * rng.beta(2, 4, 1500) - 1, 1500, replace=tied)
    y = np.sin(3 * r) + (r >= 0) + rng.normal(size=1500)
    peer = rdplot(y, r, binselect=rule, hide=True).vars_bins
    drawn = points(rd("y ~ r", {"y": y, "r": r}, estimand="mean").fit().plot_data(bins=rule))
    assert drawn == pytest.approx(peer[["rdplot_mean_x", "rdplot_mean_y"]].to_numpy())


def test_each_side_can_have_its_own_number_of_bins(shift, shift_fit):
    drawn = points(shift_fit.plot_data(bins=(3, 5), spacing="quantile", order=1))
    left = shift[shift.r < 0]
    assert len(drawn) == 8
    assert drawn[:3, 1] == pytest.approx(left.y.groupby(pd.qcut(left.r, 3)).mean(), abs=0.01)


def test_the_band_is_the_local_fits_clustered_interval(data):
    results = rd("y ~ r", data, cutoff=20, cluster="cluster", estimand="mean").fit(bandwidth=10)
    band = results.plot_data().axes[0].collections[0].get_paths()[0].vertices
    left = data[(data.r < 20) & (data.r > 10)]
    fit = sm.WLS(left.y.to_numpy(), sm.add_constant(left.r.to_numpy() - 20), left.r - 10).fit(
        cov_type="cluster", cov_kwds={"groups": left.cluster}, use_t=True
    )
    assert np.unique(band[band[:, 0] == 20, 1]) == pytest.approx(fit.conf_int()[0])


@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
@pytest.mark.parametrize(("absorb", "bandwidth"), [(None, (8, 14)), ("cluster", 10)])
def test_the_adjusted_gap_is_the_estimate(data, absorb, bandwidth):
    z = (data.r >= 20) + np.random.default_rng(1).normal(size=len(data))
    data = data.assign(z=z, y=data.y - 3 * z)
    model = rd("y ~ 1 | r | z", data, cutoff=20, absorb=absorb, weights="w", estimand="mean")
    results = model.fit(bandwidth=bandwidth)

    def gap(**options):
        left, right = curves(results.plot_data(**options))
        return right[0, 1] - left[0, 1]

    assert gap(adjusted=True) == pytest.approx(results.conventional.estimate["LATE"])
    assert gap() < 0 < gap(adjusted=True, order=4)


def test_a_binary_outcomes_axis_ends_at_zero_and_one(data):
    results = rd("I(y > 0.5) ~ r", data[:400], cutoff=20, estimand="mean").fit()
    ax = results.plot_data(ci=True, bins=60).axes[0]
    assert ax.get_ylim()[0] > -0.05
    assert (ax.get_yticks().min(), ax.get_yticks().max()) == (0, 1)


def test_many_cutoffs_share_one_polynomial_a_side(data):
    results = rd("y ~ r", data, cutoff=[8, 22, 36, 50], estimand="mean").fit(bandwidth=6)
    assert len(curves(results.plot_data(order=4))) == 2
    assert len(curves(results.plot_data(order=4, pooled=False))) == 8

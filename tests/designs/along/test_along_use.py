"""What a fit along moderators refuses, warns of, prints and draws."""

import pickle
import warnings

import numpy as np
import pytest

import rdcont
from rdcont import RDError, RDWarning, WeakFirstStageWarning, rd
from rdcont.cli import main


@pytest.fixture(scope="module")
def along(people):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RDWarning)
        return rd("fuzzy ~ t | r | z", people, cluster="g").fit_along("w + region")


@pytest.mark.parametrize(
    ("moderators", "options", "message"),
    [
        ("I(0 * w)", {}, "is constant"),
        ("I(r > 0.9)", {"bandwidth": 0.5}, "Inside the bandwidth, the moderator .* is constant"),
        ("w + I(2 * w)", {}, r"'I\(2 \* w\)' is collinear"),
        ("r", {}, "is the running variable"),
        ("I(r >= 0)", {}, "absorbs the effect itself"),
        ("I(w * (r > 0))", {}, "too few rows on one side"),
        ("y", {}, "is the outcome"),
        ("C(g)", {}, "299 columns, and the limit is 50"),
        (None, {}, "No moderator is named"),
        ("1", {}, "No moderator is named"),
        ("regoin", {}, "Did you mean 'region'"),
        ("log(w)", {}, "undefined"),
        ("w", {"center": {"age": 1}}, "no moderator 'age'"),
        ("w", {"center": np.nan}, "finite number"),
        ("w + z", {"center": 3}, "Give one for each"),
        ("region", {"center": "west"}, "must be one of"),
        ("bs(w, df=4)", {"center": 99}, "lies outside 'w'"),
        ("w", {"centre": 0}, "Did you mean 'center'"),
        ("w", {"quantiles": [0.5]}, "no option 'quantiles'"),
        ("w", {"neighbours": 5}, "no effect in fit_along"),
        ("w + z", {"bandwidth": 0.005}, "too few"),
    ],
)
def test_bad_input_names_its_cause(people, moderators, options, message):
    with pytest.raises(RDError, match=message):
        rd("y ~ r", people).fit_along(moderators, **options)


def test_rows_without_a_moderator_are_dropped_and_counted(people):
    holes = people.assign(w=people.w.mask(people.index < 50))
    along = rd("y ~ r", holes).fit_along("w")
    assert along.params.equals(rd("y ~ r", people[50:]).fit_along("w").params)
    assert "Dropped 50 rows with missing values (50 in 'w')." in along.notes
    with pytest.raises(RDError, match="missing in 50 rows"):
        rd("y ~ r", holes, missing="raise").fit_along("w")


def test_moderators_may_be_arrays_or_the_callers_variables(people):
    own = people.w.to_numpy()
    model = rd("y ~ r", people)
    for given in ("own", own, ["w"], people[["w"]]):
        np.testing.assert_array_equal(model.fit_along(given).params, model.fit_along("w").params)


def test_a_moderator_that_jumps_gets_a_warning(people):
    with pytest.warns(RDWarning, match="'moved' itself jumps"):
        rd("y ~ r", people.assign(moved=people.w + (people.r >= 0))).fit_along("z + moved")


def test_a_rare_category_has_few_degrees_of_freedom(people):
    data = people.assign(kind=np.where(people.index % 150 == 0, "a", "b"))
    degrees = rd("y ~ r", data).fit_along("kind", bandwidth=0.9).summary_frame()["df"]
    assert degrees.iloc[1] < 20 - 6  # its rows, less their two parabolas
    assert "widened" in " ".join(rd("y ~ r", data).fit_along("kind").notes)


def test_a_first_stage_that_is_weak_in_one_group_gets_a_warning(people):
    data = people.assign(t=people.t - 2.0 * (people.r >= 0) * (people.region == "east"))
    with pytest.warns(WeakFirstStageWarning, match="unbounded"):
        along = rd("fuzzy ~ t | r", data).fit_along("region")
    assert np.isinf(along.conf_int().loc["LATE"]).all()
    with pytest.warns(WeakFirstStageWarning, match="There is no first stage"):
        along = rd("y ~ I(1.0 * (r >= 0) * female) | r", people).fit_along("female")
    assert along.params.isna().all()
    assert "NaN" in str(along.summary())


def test_tables_have_the_slopes_and_not_the_curve(along, tmp_path):
    for text in (str(along.summary()), along.to_latex(), along.to_html(), along.to_markdown()):
        assert "south" in text
        assert "means at the cutoff" in " ".join(text.split())
        assert "CATE" not in text
    for write, name in ((along.to_docx, "a.docx"), (along.to_excel, "a.xlsx")):
        write(tmp_path / name)
        assert (tmp_path / name).stat().st_size
    small = pickle.loads(pickle.dumps(along.remove_data()))
    assert small.effects.equals(along.effects)
    assert "The effect by region" in str(along.along("region").summary())


def test_the_figure_shows_the_band_and_the_data(along):
    ax = along.plot_effects().axes[0]
    assert ax.get_xlabel() == "w"
    assert {"Uniform band", "Share of the data"} <= {t.get_text() for t in ax.get_legend().texts}
    heights = np.array([bar.get_height() for bar in ax.patches])
    np.testing.assert_allclose(
        heights / heights.max(), along.effects.share / along.effects.share.max()
    )
    assert [each.get_xlabel() for each in along.plot().axes] == ["r", "r", "region", "w"]


def test_the_checks_take_the_moderators_for_covariates(along):
    checks = along.diagnose().checks
    assert checks["balance"].table.index.tolist() == ["z", "w", "region[north]", "region[south]"]
    assert checks["donut"].table.estimate.iloc[0] == pytest.approx(along.params.iloc[0])
    assert {"density", "falsification", "placebo", "sensitivity"} <= checks.keys()
    np.testing.assert_allclose(along.conf_set()[["lower", "upper"]], along.conf_int())
    with pytest.raises(RDError, match="fit_by"):
        along.honest_int()


def test_several_outcomes_share_a_table(people, along):
    table = rd("y + fuzzy ~ t | r | z", people, cluster="g").fit_along("w + region")
    assert table["fuzzy"].params.equals(along.params)
    assert len(table.plot().axes) == 2
    assert "region[south]" in rdcont.compare([along, table["y"]]).to_markdown().replace("\\", "")


def test_the_command_takes_moderators_and_their_centre(capsys, tmp_path):
    data, path = rdcont.datasets.simulate("moderated"), str(tmp_path / "data.csv")
    data.to_csv(path)
    flags = ["--along", "age + female", "--center", "age=30,female=1", "--format", "csv"]
    assert main(["y ~ t | r", path, *flags]) == 0
    model = rd("y ~ t | r", data)
    expected = model.fit_along("age + female", {"age": 30, "female": 1}).params.iloc[0]
    assert float(capsys.readouterr().out.split("\n")[1].split(",")[1]) == pytest.approx(expected)
    assert main(["y ~ t | r", path, "--center", "0"]) == 2

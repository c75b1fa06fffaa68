"""Degrees, the rows that trace a border, and scores that are coarse or qualify from below."""

import sys

import numpy as np
import pandas as pd
import pytest
import shapely
from pyproj import Geod

import rdcont
from rdcont import rd, signed_distance
from rdcont.cli import main
from rdcont.datasets import simulate

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
MAP = "y ~ 1 | lon + lat"


@pytest.fixture(scope="module")
def villages():
    return simulate("border", 4000)


@pytest.fixture(scope="module")
def births():
    """Treated if IQ is at most 85 or a birth score at most 8. The effect is 8."""
    rng, n = np.random.default_rng(0), 4000
    data = pd.DataFrame({"iq": rng.normal(88, 11, n).round(), "ap": rng.integers(5, 11, n)})
    data["t"] = 1 * ((data.iq <= 85) | (data.ap <= 8))
    return data.assign(y=50 + 0.4 * data.iq + 1.5 * data.ap + 8 * data.t + rng.normal(0, 2, n))


@pytest.mark.parametrize("west", [-120, 160, 340])
def test_distances_are_geodesics_across_a_continent_and_the_date_line(west):
    rng = np.random.default_rng(0)
    lon, lat = west + rng.uniform(0, 40, 300), rng.uniform(30, 65, 300)
    turn = (lambda x: x % 360) if west == 340 else (lambda x: (x + 180) % 360 - 180)
    data = {"lon": turn(lon), "lat": lat, "above": lat > 49}
    border = [(turn(west - 5), 49), (turn(west + 45), 49)]
    expected = Geod(ellps="WGS84").inv(lon, lat, lon, np.full(300, 49))[2] / 1000
    found = signed_distance("lon + lat", data, side="above", border=border)
    np.testing.assert_allclose(found, np.sign(lat - 49) * expected, rtol=1e-3, atol=0.01)


def test_a_fit_across_the_date_line_is_that_of_any_other_longitude(villages):
    moved = villages.assign(lon=(villages.lon + 353) % 360 - 180)
    here, there = (rd(MAP, each, side="inside").fit() for each in (villages, moved))
    np.testing.assert_allclose(here.summary_frame(), there.summary_frame(), atol=1e-6)


@pytest.mark.parametrize(
    ("lat", "lon", "degrees"),
    [
        ("LATNUM", "LONGNUM", True),
        ("LATNUM", "LONGNUM", None),
        ("INTPTLAT", "INTPTLON", None),
        ("gps_latitude", "gps_lng", None),
        ("y_coord", "x_coord", True),
        ("north", "east", True),
    ],
)
def test_names_say_which_is_the_latitude(villages, lat, lon, degrees):
    expected = signed_distance("lon + lat", villages, side="inside")
    named = villages.rename(columns={"lat": lat, "lon": lon})
    for variables in (f"{lat} + {lon}", f"{lon} + {lat}"):
        found = signed_distance(variables, named, side="inside", degrees=degrees)
        np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(("column", "code"), [("lat", -999), ("lat", 99), ("lon", 9999)])
def test_an_impossible_coordinate_is_refused_unless_its_row_is_left_out(villages, column, code):
    coded = villages.assign(**{column: villages[column].mask(villages.index == 7, code)})
    with pytest.raises(rdcont.DataError, match=f"'{column}' is read as.*1 row, such as {code}"):
        signed_distance("lon + lat", coded, side="inside")
    assert rd(MAP, coded, side="inside", subset=f"{column} != {code}").nobs == 3999


def test_a_bandwidth_is_in_kilometres_whatever_the_estimand(villages):
    point, earth = (7.0, 46.0), Geod(ellps="WGS84")
    mean = rd(MAP, villages, side="inside").fit(points=[point], bandwidth=40)
    east, north = earth.fwd(*point, 90, 40_000)[0] - 7, earth.fwd(*point, 0, 40_000)[1] - 46
    box = ((villages.lon - 7).abs() < east) & ((villages.lat - 46).abs() < north)
    assert sum(mean.nobs_effective) == box.sum()
    quantile = rd(MAP, villages, side="inside", estimand="quantile").fit(bandwidth=40)
    km = signed_distance("lon + lat", villages, side="inside")
    assert sum(quantile.nobs_effective) == (km.abs() < 40).sum()
    assert mean.bandwidths.main == quantile.bandwidths.main == (40, 40)


def test_a_border_names_the_extra_that_it_needs(villages, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(rdcont.RDError, match=r"rdcont\[maps\]"):
        rd(MAP, villages, side="inside")


@pytest.mark.parametrize("estimand", ["mean", "quantile"])
def test_only_a_fits_own_rows_trace_its_border(villages, estimand):
    odd = villages.cluster % 2 == 1
    options = {"side": "inside", "estimand": estimand}
    deleted = rd(MAP, villages[odd], **options).fit()
    for model in (
        rd(MAP, villages.assign(y=villages.y.where(odd)), **options),
        rd(MAP, villages, weights=1.0 * odd, **options),
        rd(MAP, villages, subset=odd, **options),
    ):
        pd.testing.assert_frame_equal(model.fit().summary_frame(), deleted.summary_frame())
    group = rd(MAP, villages, **options).fit_by(1 * odd)[1]
    if estimand == "mean":  # groups share their points, so that they can be compared
        deleted = deleted.model.fit(points=group.effects[["lon", "lat"]].to_numpy())
    pd.testing.assert_frame_equal(group.summary_frame(), deleted.summary_frame())


@pytest.mark.parametrize("grid", [False, True])
def test_units_do_not_move_a_traced_border(villages, grid):
    data = villages.round({"lon": 1, "lat": 1}) if grid else villages
    data = data.assign(inside=data.lon - 7 >= 0.37 * np.sin(4 * (data.lat - 46)))
    expected = rd(MAP, data, side="inside")._sample.boundary.lines
    for size, origin in (([1, 1], 0), ([77.3, 111.2], 0), ([77_300, 364_800], 5e5)):
        other = data.assign(lon=data.lon * size[0] + origin, lat=data.lat * size[1] + origin)
        lines = rd(MAP, other, side="inside", degrees=False)._sample.boundary.lines
        np.testing.assert_allclose((np.hstack(lines).T - origin) / size, np.hstack(expected).T)


@pytest.mark.parametrize("cutoff", [{"a": "<= 0", "b": 0}, "a<=0, b>=0", {"a": 0, "b": 0}])
def test_a_score_may_qualify_from_below_and_the_treatment_shows_if_it_does(cutoff):
    data, points = simulate("either-score"), np.array([(0, -1), (-1, 0)])
    expected = rd("y ~ t | a + b", data, cutoff="a=0,b=0", rule="any").fit(points=points)
    model = rd("y ~ t | a + b", data.assign(a=-data.a), cutoff=cutoff, rule="any")
    found = model.fit(points=points * (-1, 1))
    np.testing.assert_allclose(found.summary_frame(), expected.summary_frame())
    assert ("read that way" in str(found.notes)) == (cutoff == {"a": 0, "b": 0})
    assert (model.fit().effects.a >= 0).all()


def test_each_sign_places_its_own_ties():
    a, b = np.mgrid[-3:4, -3:4].reshape(2, -1)
    for cutoff, inside in (("a<0,b>=0", (a < 0) & (b >= 0)), ("a<=0,b>0", (a <= 0) & (b > 0))):
        for at_cutoff, passes in (("right", np.greater_equal), ("left", np.greater)):
            found = signed_distance("a + b", {"a": a, "b": b}, cutoff=cutoff, at_cutoff=at_cutoff)
            np.testing.assert_array_equal(passes(found, 0), inside)


def test_a_stated_rule_that_the_treatment_contradicts_is_refused(births):
    with pytest.raises(rdcont.DataError, match="Give cutoff='iq > 85, ap > 8', or the other rule"):
        rd("y ~ t | iq + ap", births, cutoff="iq<=85, ap<=8")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1 | iq + ap", {"cutoff": {"iq": "<= 85", "ap": "<= 8"}}),
        ("y ~ t | ap + iq", {"cutoff": {"iq": 85, "ap": 8}, "at_cutoff": "left"}),
        ("y ~ t | I(-iq) + I(-ap)", {"cutoff": {"I(-iq)": -85, "I(-ap)": -8}}),
    ],
)
def test_a_coarse_score_leaves_the_others_frontier(births, formula, options):
    alone = rd("y ~ t | iq", births, cutoff=85, at_cutoff="left", subset="ap > 8", estimand="mean")
    found = rd(formula, births, rule="any", **options).fit()
    np.testing.assert_allclose(found.summary_frame(), alone.fit().summary_frame(), rtol=1e-6)
    assert abs(found.params.iloc[0] - 8) < 3 * found.bse.iloc[0]
    assert f"{(births.ap <= 8).sum():,} others are left out" in str(found.notes)


@pytest.mark.parametrize("last", [6, 7])
def test_a_score_with_a_few_values_gets_a_bandwidth_that_holds_them(births, last):
    t = (births.iq <= 85) | (births.ap <= last)
    data = births.assign(y=births.y + 8 * (t - births.t))
    found = rd("y ~ 1 | iq + ap", data, cutoff=f"iq<=85, ap<={last}", rule="any").fit()
    assert found.effects.estimate.notna().all()
    assert abs(found.params.iloc[0] - 8) < 3 * found.bse.iloc[0]
    assert (found.effects.iq > 85).any() == (last == 7)  # 5 and 6 are too few to fit across


def test_two_coarse_scores_are_refused(births):
    with pytest.raises(rdcont.DataError, match="randomization_test"):
        rd("y ~ 1 | iq + ap", births.assign(iq=births.iq.clip(80, 87)), cutoff="iq>85, ap>8")


def test_the_command_takes_conditions(capsys):
    assert main(["y ~ t | a + b", "either-score", "--cutoff", "a<0,b<0"]) == 0
    assert "a < 0 and b < 0" in capsys.readouterr().out


def test_the_distance_from_rough_lines_is_shapelys():
    rng = np.random.default_rng(0)
    lines = [rng.normal(size=(size, 2)).cumsum(axis=0) for size in (2, 64, 1500)]
    a, b = rng.uniform(-30, 30, (2, 1000))
    found = signed_distance("a + b", {"a": a, "b": b}, side=a > 0, border=lines)
    expected = shapely.distance(shapely.MultiLineString(lines), shapely.points(a, b))
    np.testing.assert_allclose(found.abs(), expected, atol=1e-4)


def test_groups_on_either_side_of_the_date_line_share_their_points(villages):
    """Each group writes its longitudes around its own median, and those are 360° apart."""
    data = villages.assign(group=1 * (villages.index % 4 < 1 + 2 * (villages.lon > 7)))
    moved = data.assign(lon=(data.lon + 353) % 360 - 180)
    here, there = (rd(MAP, each, side="inside").fit_by("group") for each in (data, moved))
    for group in (0, 1):
        np.testing.assert_allclose(here[group].params, there[group].params, atol=1e-6)

"""The signed distance, degrees, and the errors of a design with two running variables."""

import numpy as np
import pandas as pd
import pytest

import rdcont
from rdcont import rd, signed_distance
from rdcont.datasets import simulate

AT_ZERO = {"cutoff": {"a": 0, "b": 0}}
FORMULA = "y ~ 1 | a + b"


@pytest.fixture(scope="module")
def data():
    return simulate("two-scores", 3000)


@pytest.mark.parametrize("rule", ["all", "any"])
def test_a_rules_distance_is_that_to_its_two_legs(data, rule):
    leg = np.linspace(0, 1 if rule == "all" else -1, 2001)
    edge, rows = np.concatenate([leg, 1j * leg]), data[:300]
    nearest = np.abs((rows.a + 1j * rows.b).to_numpy()[:, None] - edge).min(axis=1)
    inside = getattr(rows[["a", "b"]] >= 0, rule)(axis=1)
    found = signed_distance("a + b", rows, rule=rule, **AT_ZERO)
    np.testing.assert_allclose(found, np.where(inside, nearest, -nearest), atol=3e-4)


def test_a_given_border_is_exact_and_a_traced_one_is_close():
    data = simulate("two-scores", 20_000)
    exact = signed_distance("a + b", data, **AT_ZERO)
    given = signed_distance("a + b", data, side="t", border=[(0, 1), (0, 0), (1, 0)])
    np.testing.assert_allclose(given, exact, rtol=1e-3, atol=2e-3)
    traced = signed_distance("a + b", data, side="t")
    assert ((traced > 0) == data.t).all()
    assert (traced - exact).abs().max() < 0.03


def test_an_enclave_is_traced_too(data):
    radius = np.hypot(data.a + 0.5, data.b + 0.5)
    traced = signed_distance("a + b", data, side=(data.a > 0.5) | (radius < 0.3))
    assert (traced - np.maximum(data.a - 0.5, 0.3 - radius)).abs().max() < 0.06


def test_degrees_are_kilometres_on_the_ground(data):
    # At 60° north, a degree of longitude is half one of latitude.
    north = pd.DataFrame({"lon": data.a, "lat": 60 + data.b, "east": data.a > 0, "y": data.y})
    meridian = [(0, 50), (0, 70)]
    for variables, border in (("lon + lat", meridian), ("lat + lon", np.fliplr(meridian))):
        km = signed_distance(variables, north, side="east", border=border)
        np.testing.assert_allclose(
            km, 55.8 * north.lon * np.cos(np.radians(north.lat)) / 0.5, rtol=0.001, atol=0.001
        )
    plain = signed_distance("lon + lat", north, side="east", border=meridian, degrees=False)
    np.testing.assert_allclose(plain, north.lon, rtol=1e-3)
    results = rd("y ~ 1 | lon + lat", north, side="east").fit()
    assert np.divide(*results.bandwidths.main) == pytest.approx(1)
    assert "read as degrees" in str(results.notes)


def test_quantile_effects_run_on_the_signed_distance(data):
    direct = rd(FORMULA, data, estimand="quantile", **AT_ZERO).fit()
    by_hand = rd("y ~ 1 | d", data.assign(d=signed_distance("a + b", data, **AT_ZERO))).fit()
    pd.testing.assert_series_equal(direct.params, by_hand.params)
    assert "QTE(0.50)" in direct.params
    assert "a >= 0 and b >= 0" in str(direct.notes)


def test_missing_values_and_a_subset_are_accounted_for(data):
    holed = data.assign(a=data.a.mask(data.index < 5), t=data.t.mask(data.index == 9))
    holed.index = holed.index[::-1]
    results = rd(FORMULA, holed, side="t", subset="b > -0.9").fit()
    assert results.nobs == (holed.dropna().b > -0.9).sum()
    assert "in 'a', 1 in 't'" in str(results.notes)
    distance = signed_distance("a + b", holed, side="t")
    assert distance.isna().equals(holed.isna().any(axis=1))
    with pytest.raises(rdcont.DataError, match="missing in 5 rows"):
        rd(FORMULA, holed, missing="raise", **AT_ZERO)


def test_at_cutoff_places_a_score_that_equals_its_cutoff(data):
    marks = data.assign(a=(10 * data.a).round(), b=(10 * data.b).round())
    for at_cutoff, inside in (("right", marks >= 0), ("left", marks > 0)):
        rd(FORMULA, marks, side=inside.a & inside.b, at_cutoff=at_cutoff, **AT_ZERO)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {}, r"Write 'y ~ 1 \| a \| b'.*cutoff=\{'a'.*side="),
        (FORMULA, {"cutoff": 0.5}, r"Write 'y ~ 1 \| a \| b'"),
        ("y ~ 1 | a + b + t", AT_ZERO, "keep just those two"),
        ("y ~ 1 | a", AT_ZERO, "needs two running variables"),
        ("y ~ 1 | a", {"side": "t"}, "needs two running variables"),
        ("y ~ 1 | a", {"rule": "any"}, "for a formula with two"),
        (FORMULA, {"cutoff": {"a": 0, "c": 0}}, "names 'a', 'c', but the running variables are"),
        (FORMULA, {"cutoff": {"a": 0, "b": None}}, "one finite number"),
        (FORMULA, {"cutoff": {"a": 60, "b": 0}}, "holds in 0 of 3,000 rows.*'a' from -"),
        (FORMULA, AT_ZERO | {"rule": "both"}, "not one of 'all', 'any'"),
        (FORMULA, AT_ZERO | {"design": "kink"}, "single running variable"),
        (FORMULA, AT_ZERO | {"side": "t", "rule": "any"}, "scores contradict side='t'"),
        (FORMULA, {"side": "t", "cutoff": 1}, "a cutoff for each"),
        (FORMULA, {"side": "a"}, "must be true or 1"),
        (FORMULA, {"side": np.arange(3000) % 4 == 0}, "does not divide the map into regions"),
        ("y ~ 1 | a + I(0 * b)", {"side": "t"}, "is constant"),
        ("y ~ 1 | a + I(2 * a)", {"side": "t"}, "on one line"),
        ("y ~ 1 | a + I(200 * b)", {"side": "t", "degrees": True}, "longitude comes first"),
        (FORMULA, {"cutoff": {"a": "=< 0", "b": 0}}, "or a condition such as"),
        ("y ~ 1 | I(abs(a) + 1)", {}, "signed_distance"),
    ],
)
def test_a_bad_design_names_its_cause(data, formula, options, message):
    with pytest.raises(rdcont.RDError, match=message):
        rd(formula, data, **options)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (AT_ZERO, {"points": [(0.5, 0.5)]}, r"\(0.5, 0.5\) is off the boundary"),
        (AT_ZERO, {"points": [(0, -0.5)]}, "off the boundary.*the other passes"),
        (AT_ZERO, {"points": [(0, 9)]}, "beyond all the data"),
        ({"side": "t"}, {"points": [(0.5, 0.5)]}, "off the boundary.*only places inside"),
        ({"side": "t"}, {"points": [(46, 7)]}, "beyond all the data"),
        (AT_ZERO, {"points": [(0, 0), (0, 0)]}, "listed twice"),
        (AT_ZERO, {"points": [(0, 0, 1)]}, "list of pairs"),
        (AT_ZERO, {"points": 101}, "from 1 to 100"),
        (AT_ZERO, {"points": np.zeros((101, 2))}, "the limit is 100"),
        (AT_ZERO, {"bandwidth": "cer"}, "not a rule for two"),
        (AT_ZERO, {"bandwidth": [1, 2, 3]}, "one for each running variable"),
        (AT_ZERO, {"bandwidth": {"a": 1}}, "must name a and b"),
        (AT_ZERO, {"bandwidth": 1e-4}, "No point has an estimate"),
        (AT_ZERO, {"cov_type": "CR1"}, "has none"),
    ],
)
def test_a_bad_option_names_its_cause(data, design, options, message):
    with pytest.raises(rdcont.RDError, match=message):
        rd(FORMULA, data, **design).fit(**options)


@pytest.mark.parametrize("size", [300, 4000])
@pytest.mark.parametrize("defiers", [0.4, 0.5])
def test_a_side_that_nearly_half_the_rows_defy_is_refused(size, defiers):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        a, b = rng.uniform(-1, 1, (2, size))
        places = {"a": a, "b": b, "t": (a > 0) ^ (rng.random(size) < defiers)}
        with pytest.raises(rdcont.DataError, match="does not divide the map into regions"):
            rdcont.signed_distance("a + b", places, side="t")
        places["t"] = (np.floor(2 * a) + np.floor(2 * b)) % 2 == 0  # sixteen squares are regions
        assert rdcont.signed_distance("a + b", places, side="t").gt(0).eq(places["t"]).all()

"""A curve rests only on combinations of moderators that the data hold."""

import numpy as np
import pandas as pd
import pytest

from rdcont import rd


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 8000
    d = pd.DataFrame({"x": rng.uniform(-1, 1, n), "inc": rng.uniform(1, 5, n)})
    d["female"], d["region"] = rng.integers(2, size=n), rng.choice(list("abc"), n)
    d["year"], d["z"] = rng.integers(2000, 2012, n), rng.normal(size=n)
    effect = 0.5 + 0.25 * (d.inc - 3) ** 2 + 0.3 * d.inc * d.female + (d.region == "c")
    return d.assign(
        y=d.x + (d.x >= 0) * effect + rng.normal(0, 0.5, n),
        inc2=d.inc**2,
        log_inc=np.log(d.inc).round(4),
        rich=1 * (d.inc > 3.9),
        inc_female=d.inc * d.female,
        year_female=d.year * d.female,
        b=1 * (d.region == "b"),
        c=1 * (d.region == "c"),
        savings=rng.uniform(size=n) * (d.inc - 1),
    )


@pytest.mark.parametrize(
    ("columns", "formula", "center"),
    [
        ("inc + inc2", "inc + I(inc**2)", None),
        ("inc + z + inc2", "inc + z + I(inc**2)", {"inc": 2}),
        ("inc + log_inc", "inc + np.log(inc)", None),
        ("inc + rich", "inc + I(1 * (inc > 3.9))", None),
        ("inc + inc_female + female", "inc * female", {"female": 1}),
        ("inc + female + inc_female", "inc * female", {"inc": 3.2, "female": 0}),
        ("female + inc + inc_female", "female * inc", {"inc": 2}),
        ("year + female + year_female", "year * female", {"year": 2006, "female": 1}),
    ],
)
def test_a_column_of_its_own_gives_the_formulas_curve(data, columns, formula, center):
    found, expected = (
        rd("y ~ x", data).fit_along(each, center, bandwidth=0.7) for each in (columns, formula)
    )
    pd.testing.assert_frame_equal(found.effects, expected.effects, atol=1e-3)
    assert found.params.iloc[0] == pytest.approx(expected.params.iloc[0], abs=0.02)
    assert "No rows hold" in str(found.notes)


def test_an_indicator_switches_off_the_others_of_its_kind(data):
    by_region = rd("y ~ x", data).fit_along("region", bandwidth=0.7).effects.estimate
    found = rd("y ~ x", data).fit_along("b + c", bandwidth=0.7).effects.estimate
    assert found[1] == pytest.approx(by_region["b"])
    assert found[0] == pytest.approx(by_region[["a", "c"]].mean(), abs=0.05)


def test_a_moderator_that_another_bounds_follows_it(data):
    richer = data.assign(y=data.x + (data.x >= 0) * data.savings + 0.1 * data.z)
    curve = rd("y ~ x", richer).fit_along("inc + savings").effects.estimate
    np.testing.assert_allclose(curve, (curve.index - 1) / 2, atol=0.2)


@pytest.mark.parametrize("rows", [300, 8000])
@pytest.mark.filterwarnings("ignore::rdcont.RDWarning")
def test_moderators_that_are_only_correlated_stay_fixed(data, rows):
    data = data.assign(z=data.z + 0.6 * data.inc)[:rows]
    found = rd("y ~ x", data).fit_along("inc + z + region + female")
    assert "No rows hold" not in str(found.notes)
    slope = np.diff(found.effects.estimate) / np.diff(found.effects.index)
    np.testing.assert_allclose(slope, found.params["inc"])

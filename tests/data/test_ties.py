"""Rows at the cutoff that rounding error moved."""

import numpy as np
import pandas as pd
import pytest

from rdcont import DataError


@pytest.fixture
def grades():
    hundredths = np.repeat(np.arange(30, 400), 3)
    data = pd.DataFrame({"y": np.sin(hundredths), "exact": hundredths / 100, "cut": 1.3})
    data["gpa"] = data.exact.astype(np.float32)
    return data.assign(
        widened=data.gpa.astype(float),
        stored=data.gpa - data.cut,
        stored_single=(data.gpa - data.cut).astype(np.float32),
        summed=data.exact + 0.1 + 0.2,
    )


@pytest.mark.parametrize("at_cutoff", ["left", "right"])
@pytest.mark.parametrize(
    ("running", "cutoff"),
    [
        ("stored", 0),
        ("stored_single", 0),
        ("I(gpa - cut)", 0),
        ("I(100 * (gpa - 1.3))", 0),
        ("I(cut - gpa - 2 * (cut - exact))", 0),
        ("widened", 1.3),
        ("widened", "cut"),
        ("summed", 1.6),
        ("exact", float(np.float32(1.3))),
    ],
)
def test_ties_stay_at_the_cutoff(running, cutoff, at_cutoff, grades, build):
    sample = build(f"y ~ 1 | {running}", grades, cutoff=cutoff, at_cutoff=at_cutoff)
    expected = grades.exact >= 1.3 if at_cutoff == "right" else grades.exact > 1.3
    np.testing.assert_array_equal(sample.right, expected)


@pytest.mark.parametrize("miss", [3e-16, 1e-16, 1e-15, 2.2e-16])
@pytest.mark.parametrize("at_cutoff", ["left", "right"])
@pytest.mark.parametrize("ties", [1, 30])
@pytest.mark.parametrize("close", [[], [1.7e-6, 1e-4]])
def test_centring_in_doubles_moves_no_tie(miss, at_cutoff, ties, close, build):
    exact = np.array([*np.arange(1, 21) / -100, *[0] * ties, *close, *np.arange(1, 21) / 100])
    centred = exact + (miss if at_cutoff == "left" else -miss)
    sample = build("y ~ r", {"y": np.cos(exact), "r": centred}, at_cutoff=at_cutoff)
    np.testing.assert_array_equal(sample.right, exact >= 0 if at_cutoff == "right" else exact > 0)


def test_the_summary_says_so(grades, build):
    assert "rounding error alone (up to 4.8e-08)" in build("y ~ 1 | stored", grades).notes[0]
    assert not build("y ~ 1 | stored", grades, at_cutoff="left").notes


@pytest.mark.parametrize("term", ["gpa >= cut", "gpa >= 1.3", "gpa - cut >= 0"])
def test_a_comparison_of_two_precisions(term, grades, build):
    sample = build(f"y ~ I({term}) | exact", grades, cutoff=1.3)
    np.testing.assert_array_equal(sample.treatment, grades.exact >= 1.3)
    assert build("y ~ 1 | exact", grades, cutoff=1.3, subset="gpa == widened").nobs == len(grades)


@pytest.mark.parametrize("nudge", [1e-5, 1e-7, 5e-9, 1e-12])
def test_a_cutoff_that_was_nudged_on_purpose_is_obeyed(nudge, grades, build):
    sample = build("y ~ 1 | exact", grades, cutoff=1.3 + nudge)
    np.testing.assert_array_equal(sample.right, grades.exact > 1.3)
    sample = build(f"y ~ 1 | I(exact - 1.3 - {nudge})", grades)
    np.testing.assert_array_equal(sample.right, grades.exact > 1.3)


def test_a_close_race_is_no_tie(build):
    margin = np.append(np.random.default_rng(0).uniform(-1, 1, 100_000), -1.234e-9)
    sample = build("y ~ 1 | r", {"y": np.sin(margin), "r": margin})
    np.testing.assert_array_equal(sample.running, margin)


@pytest.mark.parametrize("nearest", [0, 0.5])
def test_an_unsigned_distance_gets_a_sign(nearest, frame, build):
    data = frame.assign(km=frame.r.abs() + nearest, inside=frame.r >= 0)
    with pytest.raises(DataError, match=r"border.*I\(km \* \(2 \* inside - 1\)\)"):
        build("y ~ 1 | km", data)
    np.testing.assert_array_equal(build("y ~ I(km * (2 * inside - 1))", data).right, data.inside)

"""Invariances of the continuous model, with its default bandwidths."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdcont import rd
from rdcont.datasets import simulate

pytestmark = pytest.mark.filterwarnings("ignore::rdcont.RDWarning")

quick = settings(max_examples=15)
designs = st.sampled_from(["floor", "shift", "spread", "curved"])
seeds = st.integers(0, 1000)
kernels = st.sampled_from(["triangular", "uniform", "epanechnikov"])
sizes = st.sampled_from([1e-6, 1e-3, 7.0, 1e4, 1e9])


def sample(design, seed, ties=False):
    data = simulate(design, 1500, seed)
    return data.round({"y": 1, "t": 1, "r": 2}) if ties else data


def fit(data, formula="y ~ t | r", cutoff=0, **options):
    return rd(formula, data, cutoff=cutoff).fit(**options)


def assert_scaled(changed, base, factor, rtol=1e-6):
    assert changed.params.index.equals(base.params.index)
    np.testing.assert_allclose(changed.params / factor, base.params, rtol=rtol, atol=rtol)
    np.testing.assert_allclose(changed.bse / abs(factor), base.bse, rtol=rtol)


@quick
@given(designs, seeds, kernels, st.booleans())
def test_row_order_changes_nothing(design, seed, kernel, ties):
    data = sample(design, seed, ties).assign(g=np.arange(1500) % 300, w=1 + np.arange(1500) % 3)
    first, second = (
        rd("y ~ t | r", each, cluster="g", weights="w").fit(kernel=kernel)
        for each in (data, data.sample(frac=1, random_state=seed))
    )
    pd.testing.assert_frame_equal(first.effects, second.effects, check_exact=True)
    pd.testing.assert_frame_equal(first.summary_frame(), second.summary_frame(), check_exact=True)


@quick
@given(designs, seeds, kernels, st.booleans(), sizes, sizes, sizes)
def test_units_scale_the_results(design, seed, kernel, ties, of_y, of_t, of_r):
    data = sample(design, seed, ties)
    base, changed = fit(data, kernel=kernel), fit(data * [of_y, of_t, of_r], kernel=kernel)
    assert_scaled(changed, base, of_y / of_t)
    np.testing.assert_allclose(changed.bandwidths.main[0], base.bandwidths.main[0] * of_r)
    np.testing.assert_allclose(changed.first_stage.jump / of_t, base.first_stage.jump, atol=1e-8)


@quick
@given(designs, seeds, st.booleans(), sizes, st.sampled_from(["y", "t", "r"]))
def test_origins_change_nothing(design, seed, ties, origin, column):
    moved = sample(design, seed, ties)
    moved[column] += origin
    # Adding 1e9 rounds the data themselves, so the comparison is with the rounded values.
    data = moved.assign(**{column: moved[column] - origin})
    assert_scaled(fit(moved, cutoff=origin * (column == "r")), fit(data), 1, rtol=1e-5)


@quick
@given(designs, seeds, kernels)
def test_mirroring_the_running_variable_leaves_the_effects(design, seed, kernel):
    data = sample(design, seed)
    base, mirrored = fit(data, kernel=kernel), fit(data.assign(r=-data.r), kernel=kernel)
    assert_scaled(mirrored, base, 1)
    np.testing.assert_allclose(mirrored.first_stage.jump, -base.first_stage.jump)


@quick
@given(designs, seeds, st.booleans(), st.sampled_from(["jump", "equal"]))
def test_the_effect_on_y_less_t_is_the_effect_less_one(design, seed, ties, aggregate):
    data = sample(design, seed, ties)
    base, net = fit(data, aggregate=aggregate), fit(data, "I(y - t) ~ t | r", aggregate=aggregate)
    np.testing.assert_allclose(net.bandwidths.main, base.bandwidths.main)
    np.testing.assert_allclose(net.params, base.params - 1, atol=1e-7)
    np.testing.assert_allclose(net.bse, base.bse, rtol=1e-6)


@quick
@given(designs, seeds)
def test_whole_weights_give_the_estimates_of_repeated_rows(design, seed):
    data = sample(design, seed).assign(w=np.random.default_rng(seed).integers(1, 4, 1500))
    options = {"bandwidth": 0.5, "treatment_bandwidth": 0.6, "trim": 0.2, "average": "grid"}
    weighted = rd("y ~ t | r", data, weights="w").fit(**options)
    repeated = fit(data.loc[data.index.repeat(data.w)], **options)
    # Their errors differ, and a ratio's correction may depend on its error. Its two jumps do not.
    ours, theirs = (each.conventional["estimate"] for each in (weighted, repeated))
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)
    np.testing.assert_allclose(weighted._estimates.centre, repeated._estimates.centre, rtol=1e-7)

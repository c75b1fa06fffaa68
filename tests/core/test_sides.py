"""The sample, sorted into two sides."""

import numpy as np
import pytest

from rdcont.core.rows import split


def tied_sample(order=slice(None), clustered=False):
    """Rows that only their cutoff and their groups tell apart."""
    generator = np.random.default_rng(0)
    running = generator.integers(-3, 3, 200).astype(float)[order]
    cutoff_codes = generator.integers(3, size=200)[order]
    factors = generator.integers(5, size=(2, 200))[:, order]
    clusters = factors[0] if clustered else None
    sides = split(
        running,
        running >= 0,
        np.zeros(200),
        clusters=clusters,
        cutoff_codes=cutoff_codes,
        factors=factors,
    )
    return sides, cutoff_codes, factors


@pytest.mark.parametrize("clustered", [False, True])
def test_cutoffs_and_groups_follow_their_rows(clustered):
    sides, cutoff_codes, factors = tied_sample(clustered=clustered)
    for each in (
        sides,
        sides.resample(np.random.default_rng(1)),
        sides.map(*(s[5:40] for s in sides)),
    ):
        rows = each.joined("rows")
        np.testing.assert_array_equal(each.joined("cutoff_codes"), cutoff_codes[rows])
        np.testing.assert_array_equal(each.joined("factors"), factors[:, rows])


def test_cutoffs_and_groups_break_ties_so_that_the_files_order_is_lost():
    first, second = tied_sample()[0], tied_sample(np.random.default_rng(2).permutation(200))[0]
    for field in ("cutoff_codes", "factors"):
        np.testing.assert_array_equal(first.joined(field), second.joined(field))

"""Keeping a check of several pooled cutoffs to the rows in which their mix does not change."""

from dataclasses import replace

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.checks.base import Specification
from rdcont.core.cutoffs import common_reach
from rdcont.core.kernels import UNIFORM

#: The mix has changed once cutoffs with this share of the rows have ended.
ENDED_SHARE = 0.1


def _room(spec: Specification) -> Pair:
    left, right = map(common_reach, spec.sides, spec.bandwidths.main, [ENDED_SHARE] * 2)
    return left, right


def with_steady_mix(spec: Specification, distances: FloatArray | None) -> Specification:
    """Return the setting for false cutoffs, which would take a change in the mix for a jump."""
    if spec.sides.left.cutoff_codes is None:
        return spec
    left, right = _room(spec)
    where = f"{-left:.4g} to {right:.4g}, beyond which the mix of cutoffs changes"
    if distances is not None and not -left < distances.min() <= distances.max() < right:
        note = f"A false cutoff lies outside {where}. That alone can make a jump."
        return spec.noting(note)
    sides = spec.sides.within(UNIFORM, (left, right))
    return replace(spec, sides=sides).noting(f"The rows used run from {where}.")


def steady_multiples(spec: Specification, multiples: FloatArray) -> tuple[FloatArray, list[str]]:
    """Leave out the multiples of the bandwidths that would widen them into a changing mix."""
    # A continuous treatment's effects are estimated within each cutoff, whatever their mix.
    if spec.sides.left.cutoff_codes is None or spec.bandwidths.treatment is not None:
        return multiples, []
    kept = multiples <= max(np.divide(_room(spec), spec.bandwidths.widest).min(), 1)
    note = "Wider bandwidths are left out: some cutoffs' rows would end inside them."
    return multiples[kept], [] if kept.all() else [note]

"""Estimates from several fits, with the covariance that shared rows or clusters create."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.dependence import INDEPENDENT, TwoWay, merged
from rdcont.core.inference import DOUBTS, RATIO, Inference, influence_of, pooled_degrees
from rdcont.core.linear import Effect, Linear, Marginals


@dataclass(frozen=True, eq=False)
class Piece:
    """One fit's estimates, and their influence on the rows or clusters that `units` names."""

    estimates: Inference
    effect: Effect
    units: IntArray

    @classmethod
    def independent(cls, estimates: Inference) -> Piece:
        """Return a piece that shares no unit with any other."""
        blank = Effect(Linear.blank(len(estimates.values), 0))
        return cls(estimates, blank, np.empty(0, dtype=np.intp))

    def __getitem__(self, terms: slice | np.ndarray) -> Piece:
        return Piece(self.estimates[terms], self.effect[terms], self.units)

    def among(self, shared: IntArray) -> tuple[IntArray, FloatArray]:
        """Return the places of its units among the `shared` ones, and its influence on them."""
        inside = np.isin(self.units, shared)
        places = shared.searchsorted(self.units[inside])
        if isinstance(self.effect.estimates, Marginals):
            return places, np.zeros((3, len(self.estimates.values), len(places)))
        return places, influence_of(self.effect, self.estimates, inside)


def _overlap(pieces: Sequence[Piece]) -> tuple[IntArray, TwoWay | None]:
    """Return the units through which pieces covary. If clusters cross, that is all of them."""
    uses = np.bincount(np.concatenate([piece.units for piece in pieces]))
    dependences = [piece.effect.estimates.dependence for piece in pieces]
    if not all(isinstance(each, TwoWay) for each in dependences):
        return np.flatnonzero(uses > 1), None
    units = np.flatnonzero(uses)
    places = [units.searchsorted(piece.units) for piece in pieces]
    crossed = merged(list(zip(dependences, places, strict=True)), len(units))
    assert isinstance(crossed, TwoWay)
    return units, crossed


def _covariance(influence: FloatArray, crossed: TwoWay | None = None) -> FloatArray:
    """Return the `joint` of an influence that is 3 by terms by units."""
    size = influence.shape[1]
    flat = (crossed or INDEPENDENT).covariance(influence.reshape(3 * size, -1))
    return flat.reshape(3, size, 3, size).swapaxes(1, 2)


def covariance_is_unknown(pieces: Sequence[Piece]) -> bool:
    """Tell whether the pieces share units, and one has its variances from a formula."""
    formulas = any(isinstance(piece.effect.estimates, Marginals) for piece in pieces)
    return formulas and bool(len(_overlap(pieces)[0]))


def together(pieces: Sequence[Piece]) -> Inference:
    """Return all the pieces' estimates in turn, with their joint covariance."""
    stacked, (shared, crossed) = Inference.stack([e.estimates for e in pieces]), _overlap(pieces)
    ends = np.cumsum([0, *(len(piece.estimates.values) for piece in pieces)])
    influence, blocks = np.zeros((3, ends[-1], len(shared))), [*map(slice, ends, ends[1:])]
    for piece, block in zip(pieces, blocks, strict=True):
        places, own = piece.among(shared)
        influence[:, block, places] = own
    joint = _covariance(influence, crossed)
    for piece, block in zip(pieces, blocks, strict=True):
        part = piece.estimates
        apart = part.variances[..., None] * np.eye(len(part.values))
        joint[:, :, block, block] = np.nan_to_num(apart if part.joint is None else part.joint)
    return replace(stacked, joint=joint, seed=pieces[0].estimates.seed)


def weighted_sum(pieces: Sequence[Piece], weights: Sequence[float] | FloatArray) -> Inference:
    """Add up pieces with the same terms, as `Inference.combined` adds up terms.

    A term that one of them lacks is NaN.
    """
    parts, (shared, crossed) = [piece.estimates for piece in pieces], _overlap(pieces)
    size = len(parts[0].values)
    squared = np.square(weights)[:, None]
    pulls = squared * [(e.unexplained() * e.variances[RATIO]).sum(axis=0).clip(0) for e in parts]
    spreads = squared * [e.variances[RATIO, RATIO] for e in parts]
    shares = np.nan_to_num(pulls / np.where(pulls.sum(axis=0) > 0, pulls.sum(axis=0), np.inf))
    variances, doubt = np.zeros((3, 3, size)), np.zeros((3, size, DOUBTS))
    joint, total = np.zeros((3, 3, size, size)), np.zeros((3, size, len(shared)))
    for piece, part, weight, share in zip(pieces, parts, weights, shares, strict=True):
        factors = np.array([np.full(size, weight), np.full(size, weight), share])
        variances += factors[:, None] * factors * part.variances
        doubt += factors[..., None] * part.doubt
        if part.joint is not None:
            joint += factors[:, None, :, None] * factors[:, None] * np.nan_to_num(part.joint)
        if len(shared):  # what it has on the shared units is counted with the others' instead
            places, own = piece.among(shared)
            own *= factors[..., None]
            total[..., places] += own
            overlap = _covariance(own)
            joint, variances = joint - overlap, variances - overlap.diagonal(0, 2, 3)
    overlap = _covariance(total, crossed)
    if crossed is not None:
        joint, variances = 0 * joint, 0 * variances
    joint, variances = joint + overlap, variances + overlap.diagonal(0, 2, 3)
    degrees = np.transpose([part.degrees for part in parts])
    found = replace(
        parts[0],
        values=np.dot(weights, [part.values for part in parts]),
        centre=np.dot(weights, [part.centre for part in parts]),
        bottom=np.ones(size),
        degrees=pooled_degrees(spreads.T, degrees, independent=not len(shared)),
        variances=variances,
        doubt=doubt,
        joint=None if any(part.joint is None for part in parts) else joint,
        inverted=all(part.inverted for part in parts),
    )
    return found.no_stronger((shares / [part.strength for part in parts]).sum(axis=0))

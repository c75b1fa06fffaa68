"""Q-LATEs and the WQ-LATE of a continuous treatment (Dong, Lee and Gou, 2023).

    τ(u) = Δm(u) / Δq(u)        π = Σ τ(u) |Δq(u)| / Σ |Δq(u)|

Δq(u) is the jump in the treatment's u-quantile, and Δm(u) the jump in the outcome's mean there.
"""

from dataclasses import dataclass, replace

import numpy as np

from rdcont.arrays import BoolArray, FloatArray, Pair
from rdcont.errors import EstimationError
from rdcont.estimators.bandwidths import Bandwidths, envelope
from rdcont.estimators.effects import Effects
from rdcont.estimators.first_stage import FirstStage, TrimRule, moving_ranks
from rdcont.estimators.second_stage import T, adjusted_outcomes, surfaces
from rdcont.estimators.sides import Sides
from rdcont.estimators.units import Units
from rdcont.inference.estimates import Estimates
from rdcont.smoothing.compiled import map_tasks
from rdcont.smoothing.kernels import Kernel
from rdcont.smoothing.products import combine, dot


@dataclass(frozen=True, eq=False)
class Average:
    """How Q-LATEs are averaged into the WQ-LATE."""

    name: str  # "jump", "equal" or "custom"
    weights: FloatArray  # by rank: its share of the grid's width, times any weight of the user's

    def shares(self, jump: FloatArray, kept: BoolArray) -> FloatArray:
        """Return each rank's share of the average; all zero if no kept rank has a weight."""
        weights = self.weights * kept * (np.abs(jump) if self.name == "jump" else 1)
        return weights / weights.sum() if weights.any() else weights


def grid_widths(ranks: FloatArray) -> FloatArray:
    """Return the stretch of ranks that each point of the grid stands for."""
    return np.gradient(ranks) if len(ranks) > 1 else np.full(1, 0.05)


class RankEffects:
    """Effects on several outcomes at once: the average first, then each rank of the grid.

    Parameters
    ----------
    outcomes
        For each side, outcomes by the rows of its window.
    versions
        Which to compute: True for the bias-corrected estimates, False for the conventional ones.
    present
        For each side, the rows to use in the second stage, if not all of them.
    """

    def __init__(
        self,
        first: FirstStage,
        outcomes: list[FloatArray],
        kept: BoolArray,
        average: Average,
        versions: tuple[bool, ...] = (True, False),
        units: Units | None = None,
        present: list[BoolArray] | None = None,
    ) -> None:
        self._first, self._outcomes, self._present = first, outcomes, present
        self._units = units or first.units
        shape = (1 + len(first.ranks), len(outcomes[0]))
        self._values, self._bias = np.full(shape, np.nan), np.full(shape, np.nan)
        self._influence = {each: np.zeros((*shape, self._units.count)) for each in versions}
        places = np.flatnonzero(kept & (first.jump != 0)).tolist()
        failures = map_tasks(self._fill_rank, places, len(first.window))
        #: Why a rank that passed the trimming has no estimate.
        self.reasons = {at: why for at, why in zip(places, failures, strict=True) if why}
        self.kept = np.isfinite(self._values[1:, 0])
        self.shares = average.shares(first.jump, self.kept)
        if self.shares.any():
            self._fill_average(average.name == "jump")

    def estimates(self, corrected: bool) -> Estimates:
        """Return the estimates, with the outcomes varying fastest."""
        values = self._values - self._bias if corrected else self._values
        return Estimates(values.ravel(), self._influence[corrected].reshape(values.size, -1))

    def _fill_rank(self, place: int) -> str | None:
        first, units = self._first, self._units
        try:
            pair = surfaces(first, place, self._present)
        except EstimationError as error:
            return str(error)
        jump = first.jump[place]
        observed = [y.take(each.rows, axis=1) for y, each in zip(self._outcomes, pair, strict=True)]
        left, right = (dot(y, each.fit.plain) for y, each in zip(observed, pair, strict=True))
        effect, bias = (right - left) / jump, 0.0
        for smoother, solved, surface, y in zip(
            first.sides, first.quantiles[place], pair, observed, strict=True
        ):
            scale, codes = smoother.side.sign / jump, units.codes(smoother.side)
            coefficients = surface.fit.rich.coefficients(y)
            # An error in q̂ moves m̂ along its slope m_t, and moves the denominator too.
            exposure = coefficients[:, T] / surface.scale - effect
            bias = bias + scale * (coefficients @ surface.fit.leakage + exposure * solved.bias)
            residuals, scores = surface.fit.rich.residuals(y, coefficients), solved.scores()[None]
            inflation, near = scale * surface.inflation, codes.take(surface.rows)
            for version, influence in self._influence.items():
                out = influence[1 + place]
                units.add(residuals, inflation * surface.weights(version), near, out)
                units.add_outer(scale * exposure, scores, smoother.weights(version), codes, out)
        self._values[1 + place], self._bias[1 + place] = effect, bias
        return None

    def _fill_average(self, by_jump: bool) -> None:
        first, units, places = self._first, self._units, np.flatnonzero(self.shares)
        shares, effects = self.shares[places], self._values[1 + places]
        self._values[0] = shares @ effects
        self._bias[0] = shares @ self._bias[1 + places]
        for influence in self._influence.values():
            flat = influence.reshape(len(influence), -1)
            flat[0] = combine(self.shares[None], flat[1:])[0]
        if not by_jump:
            return
        # The weights |Δq| are estimates too, which matters as far as the effects differ.
        exposures = (effects - self._values[0]) * (shares / first.jump[places])[:, None]
        self._bias[0] += first.jump_bias[places] @ exposures
        for place, exposure in zip(places, exposures, strict=True):
            for smoother, solved in zip(first.sides, first.quantiles[place], strict=True):
                side, scores = smoother.side, solved.scores()[None]
                for version, influence in self._influence.items():
                    weights, codes = smoother.weights(version), units.codes(side)
                    units.add_outer(side.sign * exposure, scores, weights, codes, influence[0])


@dataclass(frozen=True, eq=False)
class ContinuousPlan:
    """Everything that is held fixed in a fit. Calling it on a sample gives the effects."""

    kernel: Kernel
    bandwidths: Bandwidths
    ranks: FloatArray
    average: Average
    trim: TrimRule
    #: The ranks to keep, once that is settled. Until then the trimming rule decides.
    kept: BoolArray | None = None
    #: The bandwidths of those ranks, by place on the grid, that have their own.
    own: dict[int, Bandwidths] | None = None

    @property
    def window(self) -> Pair:
        return envelope([self.bandwidths, *(self.own or {}).values()])

    def __call__(self, sides: Sides) -> Effects:
        units = Units.of(sides.within(self.kernel, self.window))
        effects = self._effects(
            sides, FirstStage(sides, self.kernel, self.bandwidths, self.ranks, units)
        )
        if self.own is None:
            return effects
        kept, used = effects.columns["kept"], {}
        for place in filter(self.own.__contains__, np.flatnonzero(kept).tolist()):
            alone = self._alone(sides, place, self.own[place], units)
            if alone is None and self.kept is not None:
                raise EstimationError("A rank's own bandwidths hold too few rows.")
            if alone is not None:
                used[place] = self.own[place]
                for version in (True, False):
                    effects.reported(version)[1 + place : 2 + place] = alone.reported(version)[1:]
        each = [used.get(place, self.bandwidths) for place in range(len(kept))]
        effects.columns["bandwidth"] = np.where(kept, [h.main[0] for h in each], np.nan)
        effects.columns["treatment_bandwidth"] = np.where(kept, [h.level[0] for h in each], np.nan)
        return effects

    def settled(self, effects: Effects) -> "ContinuousPlan":
        """Return the plan with the ranks that a fit kept, and the own bandwidths that it used."""
        own = self.own and {
            place: each
            for place, each in self.own.items()
            if effects.columns["treatment_bandwidth"][place] == each.level[0]
            and effects.columns["bandwidth"][place] == each.main[0]
        }
        return replace(self, kept=effects.columns["kept"], own=own)

    def _alone(self, sides: Sides, place: int, own: Bandwidths, units: Units) -> Effects | None:
        """Return one rank's effect at its own bandwidths, if they hold enough rows."""
        ranks, kept = self.ranks[place : place + 1], np.ones(1, dtype=bool)
        plan = replace(self, ranks=ranks, average=Average("equal", np.ones(1)), kept=kept)
        try:
            first = FirstStage(sides, self.kernel, own, ranks, units)
        except EstimationError:
            return None
        effects = plan._effects(sides, first)
        return effects if effects.columns["kept"][0] else None

    def _keep(self, jump: Estimates) -> BoolArray:
        if self.kept is not None:
            return self.kept
        return moving_ranks(jump.values, jump.std_err(), self.trim)

    def _effects(self, sides: Sides, first: FirstStage) -> Effects:
        jump, (outcomes, unused) = first.estimates(), adjusted_outcomes(first)
        ranks = RankEffects(first, outcomes, self._keep(jump), self.average)
        return Effects(
            ranks.estimates(corrected=True),
            ranks.estimates(corrected=False),
            jump,
            first.limits,
            first.units,
            unused,
            {"kept": ranks.kept, "weight": ranks.shares},
            ranks.reasons,
            flat=first.is_flat(ranks.kept),
        )

"""A polynomial response g to the dose, fitted to the jumps at the ranks that move.

If Y = g(T) + an error, and ranks are similar, then Y − g(T) jumps at no rank (Torgovitsky, 2015).
So the powers of T go through both stages as further outcomes. That gives g(q₊) − g(q₋) at a rank,
with the noise of both quantiles, and the mean of that difference in a block.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.core.jump import Jump
from rdcont.core.linear import ROUNDING, Effect, Linear, ratios
from rdcont.core.partialling import Prepared
from rdcont.core.products import combine
from rdcont.core.quantiles import Distribution
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.designs.continuous.blocks import Block, Edge
from rdcont.designs.continuous.controls import predicted_treatment, remove_imbalance
from rdcont.designs.continuous.mass_points import carried, tie_tolerance
from rdcont.designs.continuous.plan import RankPlan, grid_widths
from rdcont.designs.continuous.ratios import BOTH, Jumps
from rdcont.designs.continuous.stages import Stages
from rdcont.errors import EstimationError

#: The share of a run's or a block's units, at each end, whose doses are left out of its range.
REACHED_TAIL, FITTED_TAIL = 0.01, 0.1


@dataclass(frozen=True)
class Powers:
    """The terms of g: powers of the dose, measured from `centre` in units of `scale`."""

    centre: float
    scale: float
    degree: int

    def __call__(self, doses: FloatArray) -> FloatArray:
        """Return terms by doses."""
        return np.cumprod(np.tile((doses - self.centre) / self.scale, (self.degree, 1)), axis=0)

    def slopes(self, doses: FloatArray) -> FloatArray:
        """Return their derivatives."""
        lower = np.vstack([np.ones(len(doses)), self(doses)[:-1]])
        return np.arange(1, self.degree + 1)[:, None] * lower / self.scale


def _stretches(span: FloatArray, runs: Sequence[Block]) -> list[tuple[Edge, Edge]]:
    """Return the parts of some ranks that lie in runs, since a block may hold ranks that stay put.

    A single rank speaks for all of its run.
    """
    first, last = span.tolist()
    whole = first == last
    return [
        (
            run.lower if whole or run.lower.rank >= first else Edge(first),
            run.upper if whole or run.upper.rank <= last else Edge(last),
        )
        for run in runs
        if run.lower.rank < last and first < run.upper.rank
    ]


class MovedRanks:
    """The ranks and blocks that have Q-LATEs or, if none has, the runs of the WQ-LATE."""

    def __init__(self, sides: Sides, plan: RankPlan) -> None:
        assert plan.kept is not None
        if plan.kept.any():
            used = plan.kept & plan.pooling.leading(plan.ranks)
            self.layout = replace(plan.layout, ranks=plan.ranks[used])
            spans, widths = np.array(plan.spans)[used], grid_widths(plan.ranks)[used]
        elif runs := plan.averaged():
            spans, widths = np.array([run.span for run in runs]), np.zeros(len(runs))
            pooling = replace(plan.pooling, blocks=runs)
            self.layout = replace(plan.layout, ranks=spans.mean(axis=1), pooling=pooling)
        else:
            raise EstimationError("The fit found no rank that moves, so no dose has a response.")
        #: The share of the units that each stands for.
        self.widths = np.where(spans[:, 1] > spans[:, 0], spans[:, 1] - spans[:, 0], widths)
        self._runs, self._spans = plan.runs.moved, spans

        self.window = window = self.layout.window(sides)
        self._prepared = prepared = Prepared.of(window, plan.cutoff_codes)
        mean = Jump(window, plan.polynomial, plan.bandwidths, Units.of(window))
        self.stages = Stages(prepared.sides, self.layout, prepared.units(window, mean.units))
        self.degrees = float(np.min(mean.degrees()))
        self.tolerance = tie_tolerance(window, plan.pooling.points)
        #: The treatment at the cutoff: by cutoff, and then by side.
        self.distributions: list[list[Distribution]] = []
        for rows, cutoff in zip(self.stages.rows_by_cutoff, self.stages.cutoffs, strict=True):
            fits = [each.fit for each in cutoff.first.sides]
            levels = carried(list(cutoff.first.window), fits, plan.pooling.at(rows.code))
            self.distributions.append(
                [
                    Distribution.from_weights(each[order], fit.conventional[order])
                    for each, order, fit in zip(levels, map(np.argsort, levels), fits, strict=True)
                ]
            )

    def doses(self, fitted: bool) -> list[Pair]:
        """Return the ranges of doses that the rule crosses: at all, or at the `fitted` ranks."""
        tail, found = FITTED_TAIL if fitted else REACHED_TAIL, []
        stretches: list[tuple[Edge, Edge]] = []
        for span, width in zip(self._spans, self.widths, strict=True):
            own = np.clip(span.mean() + np.array([-width, width]) / 2, 0, 1)
            if _stretches(span, self._runs):
                stretches += _stretches(own if fitted else span, self._runs)
            else:  # the user's own trimming can keep a rank that is in no run
                stretches.append((Edge(own[0]), Edge(own[1])))
        for rows, pair in zip(self.stages.rows_by_cutoff, self.distributions, strict=True):
            for lower, upper in dict.fromkeys(stretches):
                margin = tail * (upper.rank - lower.rank)
                ranks = np.array([lower.rank + margin, upper.rank - margin])
                least = lower.values[rows.code] if lower.values else -np.inf
                most = upper.values[rows.code] if upper.values else np.inf
                found.append(np.clip([side.quantile(ranks) for side in pair], least, most))
        ranges: list[Pair] = []
        for low, high in sorted((float(each.min()), float(each.max())) for each in found):
            if ranges and low <= ranges[-1][1]:
                ranges[-1] = ranges[-1][0], max(ranges[-1][1], high)
            else:
                ranges.append((low, high))
        return [(low, high) for low, high in ranges if high - low > self.tolerance]

    def jumps(self, powers: Powers) -> Jumps:
        """Return the jumps in the outcome, and then in each power of the treatment."""
        stages = self.stages
        parts = [stages.adjusted_outcomes()[0], [powers(side.treatment) for side in stages.window]]
        predicted = predicted_treatment(self.window, self.layout.cutoff_codes, stages.window)
        variables = [
            np.vstack(each) for each in zip(*parts, *filter(None, [predicted]), strict=True)
        ]
        jumps, reasons = stages.outcomes(variables, np.ones(len(self.widths), dtype=bool))
        if reasons:
            raise EstimationError(
                f"A rank has no estimate at the common bandwidths: {reasons.popitem()[1]}"
            )
        if self._prepared.partialled is not None:
            stages.add_controls(self._prepared.partialled, jumps)
        if predicted is not None:
            last = jumps[:, -1:]
            for index in range(1 + powers.degree):
                remove_imbalance(jumps[:, index, None], last)
        return jumps


def _mixed(matrix: FloatArray, estimates: Linear) -> Linear:
    values, influence = matrix @ estimates.values, combine(matrix, estimates.influence)
    return Linear(values, influence, estimates.dependence, estimates.degrees.min())


class Response:
    """The regression of the outcome's jumps on those of the first `degree` powers.

    The regressors' noise is shared with the outcome, and would bias least squares toward the
    selection into doses. So their instruments are the estimates of them that are uncorrelated with
    the corrected ones. The coefficients β then solve Aβ = b, in sums of the jumps over ranks.
    """

    def __init__(self, ranks: MovedRanks, jumps: Jumps, degree: int) -> None:
        self.degree, stages, size = degree, ranks.stages, len(ranks.widths)
        self._jumps, degrees = jumps, ranks.degrees
        chosen = [stages.for_choosing(jumps[:, 1 + at, None]) for at in range(degree)]
        regressors = np.transpose([each.values for each in chosen])
        root = np.sqrt(ranks.widths)[:, None] * regressors
        #: The z of the highest power's own first stage; zero if the others leave nothing of it.
        self.strength = 0.0
        if size < degree or np.linalg.cond(root) > 1 / np.sqrt(ROUNDING):
            return
        spread = np.linalg.inv(root.T @ root)
        self._instruments = spread @ (ranks.widths * regressors.T)
        along = spread[-1] / spread[-1, -1]
        own = _mixed(np.kron(along, self._instruments[-1])[None], Linear.stack(chosen))
        self.strength = float(1 / max(own.std_err()[0], ROUNDING))

        # Each row of b and A in turn, conventional and then corrected.
        sums = np.kron(self._instruments, np.eye(1 + degree, jumps.values.shape[1]))
        self._sums = [
            _mixed(sums, replace(jumps.estimates(each)[jumps.values.shape[1] :], degrees=degrees))
            for each in BOTH[::-1]
        ]
        system = self._sums[0].values.reshape(degree, -1)
        self._inverse = np.linalg.inv(system[:, 1:])
        self._coefficients = self._inverse @ system[:, 0]
        errors = np.kron(self._inverse, np.append(1, -self._coefficients))
        covariance = _mixed(errors, self._sums[1]).covariance()
        # The second term serves an outcome that has no noise.
        self._spread = covariance / (np.trace(covariance) or 1) + ROUNDING * np.eye(degree)

    def effects(self, contrasts: FloatArray, noise: Linear | None = None) -> Sequence[Effect]:
        """Return c′β for each row c, conventional and corrected. One c may have `noise` of its own.

        Each is a ratio of two sums of jumps, so that its test can be inverted. As c′β changes, β
        moves with it as their errors do, and the rest of β is held fixed.
        """
        along = contrasts @ self._spread
        along /= (along * contrasts).sum(axis=1, keepdims=True)
        rest = self._coefficients - along * (contrasts @ self._coefficients)[:, None]
        rows, size = (contrasts @ self._inverse)[:, :, None], len(contrasts)
        tops, bottoms = (
            [_mixed((rows * each[:, None]).reshape(size, -1), sums) for sums in self._sums]
            for each in (np.insert(-rest, 0, 1, axis=1), np.insert(along, 0, 0, axis=1))
        )
        if noise is not None:
            for top in tops:
                top.influence[:] += combine(self._coefficients[None], noise.influence)
        found = ratios(tops, bottoms)
        for effect in found:
            effect.estimates.degrees[:] = effect.estimates.thinned().degrees
        return found

    def residuals(self, corrected: bool) -> Linear:
        """Return each rank's jump in Y − g(T), allowing for g having been fitted to them."""
        jumps, size = self._jumps, self._instruments.shape[1]
        every = jumps.estimates(corrected)[jumps.values.shape[1] :]
        values = every.values.reshape(size, -1)
        regressors = values[:, 1 : 1 + self.degree]
        solver = np.linalg.solve(self._instruments @ regressors, self._instruments)
        net = np.zeros(values.shape[1])
        net[: 1 + self.degree] = 1, *(-solver @ values[:, 0])
        found = _mixed(np.kron(np.eye(size) - regressors @ solver, net), every)
        # An outcome that the treatment fixes leaves only rounding error.
        found.influence[:] *= found.std_err().max() > ROUNDING * np.abs(values[:, 0]).max()
        return replace(found, degrees=self._sums[0].degrees[0]).thinned()

"""The response to a dose as a result: its slope, and the effects of other doses and rules."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rdcont.arrays import FloatArray, Pair
from rdcont.checks.base import Specification, TestedCheck
from rdcont.core.hypotheses import HypothesisTest, all_zero, wald
from rdcont.core.inference import WEAK_Z, Allowance, Inference
from rdcont.core.linear import Effect, Linear
from rdcont.designs.continuous.diagnostics import plan_of
from rdcont.designs.continuous.layout import MeanJumps
from rdcont.designs.continuous.response import MovedRanks, Powers, Response
from rdcont.errors import EstimationError, OptionError, choice, plural
from rdcont.report.text import keeping
from rdcont.results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_DEGREE, MAX_DEGREE = 2, 4
SHAPES = {1: "straight line", 2: "parabola", 3: "cubic", 4: "quartic"}
#: Any rule takes a few extreme units out of reach. It is refused if more of its change lies there.
MOST_BEYOND = 0.1
#: The table has this many steps, and `effects` divides each into so many more.
STEPS, FINER = 8, 4
ASSUMPTION = (
    "This assumes that {outcome} is one function of {treatment} for all units, plus an error, and "
    "that ranks are similar on both sides. If effects differ by rank and not by dose, the data "
    "look the same, and the effects of other doses and rules are wrong."
)


def _dose(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and np.isfinite(float(value))):
        raise OptionError(f"{name}={value!r} must be one finite dose.")
    return float(value)


def _ranges_text(ranges: Sequence[Pair]) -> str:
    """Write ranges of doses, with digits enough to tell their ends apart."""
    size = np.abs(ranges).max() / max(high - low for low, high in ranges)
    digits = 3 + max(int(np.log10(size) + 0.5), 0)
    ends = ([np.format_float_positional(e, digits, False, False, "-") for e in r] for r in ranges)
    return " and ".join(f"from {low} to {high}" for low, high in ends)


@dataclass(frozen=True, eq=False)
class Curve:
    """A fitted response, with what its tests need."""

    ranks: MovedRanks
    powers: Powers
    response: Response
    spec: Specification
    allowance: Allowance

    def inferred(self, contrasts: FloatArray, noise: Linear | None = None) -> Inference:
        """Return combinations of the coefficients, one for each row of `contrasts`."""
        effect = self.response.effects(contrasts, noise)[self.spec.corrected]
        return self.spec.inferred(effect, self.allowance)

    def slopes(self, doses: FloatArray) -> Inference:
        """Return the slope at each dose; for a straight line, its one slope."""
        return self.inferred(self.powers.slopes(doses if self.powers.degree > 1 else doses[:1]).T)

    def test_fit(self) -> HypothesisTest | None:
        """Test that Y − g(T) jumps at no rank, if any rank is left over to tell."""
        residuals = Effect(self.response.residuals(self.spec.corrected))
        if len(self.ranks.widths) == self.powers.degree or not residuals.estimates.influence.any():
            return None
        null = f"one {SHAPES[self.powers.degree]} fits every rank"
        return all_zero(self.spec.inferred(residuals, self.allowance), null)

    def test_straight(self) -> HypothesisTest | None:
        """Test that the higher powers are zero, if there are any."""
        if self.powers.degree == 1:
            return None
        higher = self.inferred(np.eye(self.powers.degree)[1:])
        if not higher.std_err.all():
            return None
        statistic, *_, pvalue = wald(higher)
        return HypothesisTest("the slope is the same at every dose", statistic, pvalue)

    def mean_changes(self, rule: Callable[[FloatArray], FloatArray], at: int) -> Linear:
        """Return the mean change that a rule makes in each power, on one side of the cutoff."""
        means = MeanJumps(self.ranks.window, replace(self.ranks.layout, flipped=()))

        def changes(side: Any) -> FloatArray:
            if (side.sign > 0) != at:
                return np.zeros((self.powers.degree, len(side)))
            return side.sign * (self.powers(rule(side.treatment)) - self.powers(side.treatment))

        variables = ([changes(side) for side in rows.sides] for rows in means.cutoffs)
        estimator = (lambda fit: fit.corrected if self.spec.corrected else fit.conventional,)
        return means.of(variables, estimator)[0].estimates(corrected=False)


@dataclass(frozen=True, eq=False, repr=False)
class DoseResponse(TestedCheck):
    """The outcome's response to the dose of a continuous treatment.

    ``plot()`` draws its slope and band, over the Q-LATEs that it was fitted to.

    Attributes
    ----------
    table : DataFrame
        A few rows of `effects`, as they are printed.
    effects : DataFrame
        By dose, the slope: ``estimate``, ``std_err``, its interval, and a band for all doses.
    degree : int
        Of the polynomial.
    doses : tuple of (float, float)
        The ranges of doses that the rule moves units across. `effects` has those of the
        ranks that were fitted.
    test : HypothesisTest or None
        That the curve fits every rank. None if it has as many coefficients as there are ranks.
    linearity : HypothesisTest or None
        That the slope is constant. None for a straight line.
    """

    effects: pd.DataFrame
    degree: int
    doses: tuple[Pair, ...]
    linearity: HypothesisTest | None
    _curve: Curve
    _spans: pd.DataFrame
    _alpha: float

    def _verdicts(self) -> tuple[str, ...]:
        return tuple(str(each) for each in (self.linearity, self.test) if each is not None)

    def _beyond(self, start: Any, end: Any) -> Any:
        """Return how much of the way between doses the rule never crosses."""
        slack = self._curve.ranks.tolerance
        inside = sum(
            np.abs(
                np.clip(end, low - slack, high + slack) - np.clip(start, low - slack, high + slack)
            )
            for low, high in self.doses
        )
        return np.maximum(np.abs(end - start) - inside, 0)

    def _out_of_reach(self, what: str) -> OptionError:
        return OptionError(
            f"{what} The cutoff moves '{self._curve.spec.names.treatment}' only "
            f"{_ranges_text(self.doses)}, so the response to other doses is not identified."
        )

    def _row(self, label: str, contrast: FloatArray, noise: Linear | None = None) -> pd.DataFrame:
        if not contrast.any():
            raise OptionError("That changes no dose, so it has no effect to estimate.")
        found = self._curve.inferred(contrast[None], noise)
        return found.frame([label], self._alpha).assign(df=found.degrees)

    def effect(self, start: float, end: float) -> pd.DataFrame:
        """Estimate the effect of going from one dose to another.

        Parameters
        ----------
        start, end : float
            In the treatment's units, as in the formula. Both must lie in one range of `doses`.

        Returns
        -------
        DataFrame
            One row, with the columns of `summary_frame`.
        """
        start, end = _dose("start", start), _dose("end", end)
        label = f"{start:g} to {end:g}"
        if self._beyond(start, end) > 0:
            raise self._out_of_reach(f"The way from {label} crosses doses that are never reached.")
        return self._row(label, np.diff(self._curve.powers(np.array([start, end])))[:, 0])

    def counterfactual(self, rule: Callable[[Any], Any], side: str = "left") -> pd.DataFrame:
        """Estimate the mean effect, at the cutoff, of another rule.

        Parameters
        ----------
        rule : callable
            Takes an array of doses and gives the new ones, as ``lambda t: np.maximum(t, 10)``.
            It is refused if over a tenth of its change in the doses lies outside `doses`.
        side : {"left", "right"}
            The side whose doses it is applied to: the one that the actual rule leaves alone.

        Returns
        -------
        DataFrame
            One row, with the columns of `summary_frame`. ``attrs["beyond"]`` is the share of the
            change that lies outside `doses`, where the curve is extrapolated.
        """
        at, curve = int(choice("side", side, ("left", "right")) == "right"), self._curve

        def applied(doses: FloatArray) -> FloatArray:
            usage = "rule must take an array of doses and give a finite dose for each, as "
            usage += "`lambda t: np.maximum(t, 10)` does."
            try:
                new = np.broadcast_to(np.asarray(rule(doses.copy()), dtype=float), doses.shape)
            except (TypeError, ValueError) as error:
                raise OptionError(f"{usage} It failed with: {error}") from error
            if not np.isfinite(new).all():
                raise OptionError(usage)
            return new

        levels = (np.arange(1000) + 0.5) / 1000
        old = np.concatenate([pair[at].quantile(levels) for pair in curve.ranks.distributions])
        shares = np.repeat([rows.share for rows in curve.ranks.stages.rows_by_cutoff], len(levels))
        new = applied(old)
        beyond = float(shares @ self._beyond(old, new) / (shares @ np.abs(new - old) or 1))
        if beyond > MOST_BEYOND:
            what = f"{beyond:.0%} of that rule's change lies at doses that are never reached."
            raise self._out_of_reach(what)
        changes = curve.mean_changes(applied, at)
        row = self._row(f"Rule, applied on the {side}", changes.values, changes)
        row.attrs["beyond"] = beyond
        return row

    def _draw(self, ax: Any) -> Figure:
        from rdcont.report.figures.effects import draw_response

        names, doses = self._curve.spec.names, self.effects.index
        drawn = self._curve.ranks.doses(fitted=True)
        parts = [self.effects[(doses >= low) & (doses <= high)] for low, high in drawn]
        outcome, treatment = names.label(names.outcome), names.label(names.treatment)
        return draw_response(parts, self._spans, outcome, treatment, level=1 - self._alpha, ax=ax)


def _unidentified(curve: Curve, doses: FloatArray) -> str:
    """Say why the ranks do not identify a curve, if they do not."""
    count, degree, strength = len(curve.ranks.widths), curve.powers.degree, curve.response.strength
    if count < degree:
        reason = f"the fit has {plural(count, 'distinct effect')} by rank"
    # A straight line with a weak first stage has an unbounded interval, as the fit has.
    elif strength <= (WEAK_Z if degree > 1 else 0):
        reason = f"the first stage of its highest power has z = {strength:.1f}, under {WEAK_Z}"
    elif degree > 1 and np.isinf(curve.slopes(doses).intervals()[0]).all():
        reason = "its slope is unbounded at every dose"
    else:
        return ""
    return f"The ranks do not identify a {SHAPES[degree]}: {reason}."


def dose_response(
    spec: Specification, record: Record, spans: pd.DataFrame, degree: int | None, alpha: float
) -> DoseResponse:
    """`spans` has the fit's Q-LATEs, with their doses on each side."""
    ranks, names = MovedRanks(spec.sides, plan_of(record)), spec.names
    drawn, reached = ranks.doses(fitted=True), ranks.doses(fitted=False)
    if not drawn:
        raise EstimationError("The rule moves too few units to tell which doses it reaches.")
    steps, low, high = max(STEPS // len(drawn), 1), drawn[0][0], drawn[-1][1]
    grid = np.array([np.linspace(*each, steps * FINER + 1) for each in drawn])
    powers = Powers((low + high) / 2, (high - low) / 2, degree or DEFAULT_DEGREE)
    jumps, notes = ranks.jumps(powers), []
    for tried in (degree,) if degree else (DEFAULT_DEGREE, 1):
        response = Response(ranks, jumps, tried)
        curve = Curve(ranks, replace(powers, degree=tried), response, spec, record.allowance)
        if not (why := _unidentified(curve, grid[:, ::FINER].ravel())):
            break
        notes.append(f"{why} The line gives the average slope over the doses, not that at each.")
    else:
        raise EstimationError(why + " Give a lower degree." * (tried > 1))

    slopes = curve.slopes(grid.ravel())
    effects = slopes.curve(None, alpha).iloc[np.arange(grid.size) % len(slopes.values)]
    effects = effects.set_axis(pd.Index(grid.ravel(), name="dose"))
    shown = np.arange(grid.size).reshape(grid.shape)[
        :, :: FINER * (1 if response.degree > 1 else steps)
    ]
    outcome, treatment = names.label(names.outcome), names.label(names.treatment)
    about = (
        f"Each row is the effect of one more unit of {treatment} at that dose, with its "
        f"{100 * (1 - alpha):g}% interval and a band for all doses. The response is a "
        f"{SHAPES[response.degree]}, and the rule moves doses {_ranges_text(reached)}."
    )
    if np.isinf(effects["band_lower"]).any():
        notes.append("Where the band is unbounded, the rule moves too few units to tell the slope.")
    if len(ranks.distributions) > 1:
        notes.append("All the cutoffs are taken to share one response.")
    assumption = ASSUMPTION.format(outcome=outcome, treatment=treatment)
    return DoseResponse(
        keeping(f"Response of {outcome} to the dose of {treatment}", outcome, treatment),
        effects.iloc[shown.ravel()],
        (keeping(about, treatment), keeping(assumption, outcome, treatment), *notes, *spec.notes),
        curve.test_fit(),
        effects,
        response.degree,
        tuple(reached),
        curve.test_straight(),
        curve,
        spans,
        alpha,
    )

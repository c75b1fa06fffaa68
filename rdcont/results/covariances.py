"""The errors that the options ask for: from the influence, or from refits."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rdcont.arrays import FloatArray, IntArray, renumber
from rdcont.core.effects import Plan
from rdcont.core.inference import Allowance, Inference, infer
from rdcont.core.jump import Jump
from rdcont.core.linear import Effect, Linear
from rdcont.core.resampling import Resampling, bootstrap, jackknife
from rdcont.core.rows import Sides
from rdcont.errors import OptionError, RDWarning
from rdcont.limits import MAX_MATRIX_CELLS
from rdcont.notes import FailedRefits, Note, warn
from rdcont.options.common import Options
from rdcont.results.record import Record

Statistic = Callable[[Sides], list[Effect]]

#: More failed bootstrap draws than this share is a warning.
FAILED_SHARE = 0.1


def _values(statistic: Statistic, sides: Sides) -> FloatArray:
    return np.concatenate([part.jumps() for part in statistic(sides)])


def _draw(statistic: Statistic, window: Sides, generator: np.random.Generator) -> FloatArray:
    return _values(statistic, window.resample(generator))


def _without(statistic: Statistic, window: Sides, groups: IntArray, group: int) -> FloatArray:
    return _values(statistic, window.select(groups != group))


def _bootstrap(
    statistic: Statistic, window: Sides, values: FloatArray, plan: Resampling
) -> tuple[Linear, list[Note]]:
    errors = bootstrap(partial(_draw, statistic, window), values, plan)
    failed = plan.reps - errors.influence.shape[1]
    text = f"{failed:,} of {plan.reps:,} bootstrap draws failed"
    if failed > FAILED_SHARE * plan.reps:
        text += (
            ", for want of rows or of a first stage, so the errors may be too small. Give a "
            "wider bandwidth or fewer quantiles."
        )
        return errors, [FailedRefits(text, RDWarning)]
    return errors, [Note(f"{text} and were left out.")] if failed else []


def _jackknife(
    statistic: Statistic, window: Sides, values: FloatArray, plan: Resampling
) -> tuple[Linear, list[Note]]:
    clusters = renumber(window.joined("clusters"))
    count, notes = int(clusters.max()) + 1, []
    if count > plan.reps:
        text = f"The jackknife puts the {count:,} clusters into {plan.reps:,} groups, for `reps`."
        count, notes = plan.reps, [Note(text)]
    without = partial(_without, statistic, window, clusters % count)
    errors = jackknife(without, values, count, plan)
    failed = count - errors.influence.shape[1]
    text = (
        f"{failed:,} of {count:,} jackknife refits failed, so the errors are too small. An "
        "estimate needs the rows of one cluster. Give a wider bandwidth or fewer quantiles."
    )
    return errors, [*notes, FailedRefits(text, RDWarning)] if failed else notes


def with_errors(
    parts: list[Effect], statistic: Statistic, sides: Sides, plan: Plan, options: Options
) -> tuple[list[Effect], list[Note]]:
    """Return the parts as they are or, if the options ask, with errors from refits of them."""
    if not options.resampled:
        return parts, []
    jumps = [part.jumps() for part in parts]
    refit = _bootstrap if options.cov_type == "bootstrap" else _jackknife
    window = sides.within(plan.polynomial.kernel, plan.window)
    errors, notes = refit(statistic, window, np.concatenate(jumps), options.resampling)
    ends = np.cumsum([0, *map(len, jumps)])
    rows = map(slice, ends, ends[1:])
    return [part.with_errors(errors[own]) for part, own in zip(parts, rows, strict=True)], notes


def inferred(
    effect: Effect, allowance: Allowance, options: Options, jointly: bool = True
) -> Inference:
    """`infer`, by the fit's method."""
    seed, inverted = options.resampling.seed, options.method.is_default
    return infer(effect, allowance, seed=seed, inverted=inverted, jointly=jointly)


def infer_further(
    statistic: Statistic, sides: Sides, record: Record, allowance: Allowance | None = None
) -> Inference:
    """Estimate something after a fit, with its kind of errors and, by default, its allowance."""
    (effect,), notes = with_errors(statistic(sides), statistic, sides, record.plan, record.options)
    warn(notes)
    return inferred(effect, allowance or record.allowance, record.options)


def both_jumps(sides: Sides, plan: Plan, corrections: tuple[bool, ...]) -> list[Effect]:
    """Return the jumps in the mean outcome, for each of `corrections`, and then the treatment's.

    They are to be tested `undivided`. The first stage is there so that each takes its allowance.
    """
    jump = Jump(sides, plan.polynomial, plan.bandwidths)
    known = jump.units.estimates(np.ones(1), np.zeros((1, jump.units.count)))
    treatment = [(jump.first_stage or [known, known])[each] for each in corrections]
    jumps = Linear.stack([*jump.both(jump.outcome, corrections), *treatment])
    return [Effect(jumps, replace(treatment[0], values=np.ones(1)))]


def require_room(sides: Sides, plan: Plan, estimates: int) -> None:
    """Refuse so many estimates that their influence would not fit in memory."""
    if len(sides) * estimates <= MAX_MATRIX_CELLS:
        return
    rows = len(sides.within(plan.polynomial.kernel, plan.window))
    if rows * estimates > MAX_MATRIX_CELLS:
        raise OptionError(
            f"So many quantiles on the {rows:,} rows inside the bandwidth would take "
            f"{rows * estimates * 8 / 1e9:.0f} GB. Ask for fewer at a time."
        )

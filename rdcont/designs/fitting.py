"""From a sample to a record: sort it, make the plan, run it, and find the covariance."""

from functools import partial

from rdcont.core.effects import Effects, Plan
from rdcont.core.linear import Effect
from rdcont.core.rows import Sides
from rdcont.core.units import Units
from rdcont.data.sample import Sample
from rdcont.diagnostics.window import require_window
from rdcont.options.common import Options
from rdcont.results.covariances import inferred, require_room, with_errors
from rdcont.results.record import Fit, Record

#: Rows of influence for each term: corrected and conventional, and their first stages.
INFLUENCES = 4


def _parts(effects: Effects, corrected: bool) -> list[Effect]:
    return [effects.reported(corrected), effects.conventional, Effect(effects.first_stage)]


def _statistic(sides: Sides, plan: Plan, corrected: bool) -> list[Effect]:
    return _parts(plan(sides), corrected)


def estimate(
    sample: Sample, sides: Sides, options: Options, origin: tuple[str, ...], why: tuple[str, ...]
) -> Fit:
    """Return a fit that no diagnostic has read yet."""
    whole, sides = sides, options.on(sides)
    plan, notes = options.method.plan(sides, options)
    require_room(sides, plan, INFLUENCES * options.size)
    effects = plan(sides)
    window = sides.within(options.kernel, plan.bandwidths.main)
    plan = plan.for_refits(effects)
    require_window(window, sample.names.outcome)
    statistic = partial(_statistic, plan=plan, corrected=options.corrected)
    parts = _parts(effects, options.corrected)
    (reported, conventional, first_stage), failures = with_errors(
        parts, statistic, sides, plan, options
    )
    allowance, units = effects.allowance(), effects.units
    if options.splits_clusters(whole):
        units = Units.of(whole.within(options.kernel, plan.window))
    record = Record(
        names=sample.names,
        cutoff=sample.cutoff,
        dated=sample.dated,
        at_cutoff=sample.at_cutoff,
        sharp=sides.sharp,
        rows=(sides.left.size, sides.right.size),
        effective=(window.left.size, window.right.size),
        clusters=None if sides.total_clusters is None else min(units.by_way),
        two_way=effects.units.by_way if sides.two_way else (),
        origin=origin,
        sample_notes=(*why, *sample.notes),
        options=options,
        plan=plan,
        terms=effects.terms,
        reported=inferred(reported, allowance, options).without_zero_errors(),
        conventional=inferred(
            conventional, allowance, options, jointly=False
        ).without_zero_errors(),
        first_stage=inferred(first_stage, allowance.of_the_treatment, options),
        allowance=allowance,
        limits=effects.limits,
        columns=effects.columns,
        details=effects.details,
        messages=(*notes, *failures),
    )
    return Fit(sample, sides, window, record, effects)

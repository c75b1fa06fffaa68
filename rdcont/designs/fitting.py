"""From a sample to a record: sort it, make the plan, run it, and find the covariance."""

from dataclasses import replace
from functools import partial

from rdcont.core.effects import Effects, Plan
from rdcont.core.linear import Estimates
from rdcont.core.rows import Sides, split
from rdcont.data.sample import Sample
from rdcont.diagnostics.window import require_window
from rdcont.errors import OptionError
from rdcont.options.common import Design, Options
from rdcont.results.covariances import infer, require_room
from rdcont.results.record import Fit, Record

#: Rows of influence for each term: corrected, conventional, and its first stage.
INFLUENCES = 3


def sides_of(sample: Sample, design: Design) -> Sides:
    """Sort a sample into its two sides."""
    right, treatment = sample.right, sample.treatment
    if treatment is not None and design != "kink" and (treatment == right).all():
        treatment = None  # everyone complies, so the design is sharp
    return split(
        sample.running,
        right,
        sample.outcome,
        treatment,
        sample.covariates,
        sample.weights,
        sample.clusters,
        sample.cutoff_codes,
        sample.factors,
        sample.names.factors,
        sample.extra,
        sample.counts,
        sample.ways,
    )


def _parts(effects: Effects, corrected: bool) -> list[Estimates]:
    reported, fractions = effects.reported(corrected), effects.fractions(corrected)
    return [reported, effects.conventional, effects.first_stage, fractions]


def _statistic(sides: Sides, plan: Plan, corrected: bool) -> list[Estimates]:
    return _parts(plan(sides), corrected)


def estimate(
    sample: Sample, sides: Sides, options: Options, origin: tuple[str, ...], why: tuple[str, ...]
) -> Fit:
    """Return a fit that no diagnostic has read yet."""
    lost_counts = sample.counts is not None and sides.left.counts is None
    if lost_counts or (sample.ways is not None and not sides.two_way):
        raise OptionError("This design takes no freq_weights or two-way clusters.")
    sides = replace(sides, variance=options.variance)
    plan, notes = options.method.plan(sides, options)
    require_room(sides, plan, INFLUENCES * options.size)
    effects = plan(sides)
    window = sides.within(options.kernel, plan.bandwidths.main)
    plan = plan.for_refits(effects)
    require_window(window, sample.names.outcome)
    statistic = partial(_statistic, plan=plan, corrected=options.corrected)
    parts, failures = infer(_parts(effects, options.corrected), statistic, sides, plan, options)
    reported, conventional, first_stage, fractions = parts
    record = Record(
        names=sample.names,
        cutoff=sample.cutoff,
        dated=sample.dated,
        at_cutoff=sample.at_cutoff,
        sharp=sides.sharp,
        rows=(sides.left.size, sides.right.size),
        effective=(window.left.size, window.right.size),
        clusters=None if sides.total_clusters is None else min(effects.units.by_way),
        two_way=effects.units.by_way if sides.two_way else (),
        origin=origin,
        sample_notes=(*why, *sample.notes),
        options=options,
        plan=plan,
        terms=effects.terms,
        reported=reported.without_zero_errors(),
        conventional=conventional.without_zero_errors(),
        first_stage=first_stage,
        fractions=fractions,
        limits=effects.limits,
        columns=effects.columns,
        details=effects.details,
        messages=(*notes, *failures),
    )
    return Fit(sample, sides, window, record, effects)

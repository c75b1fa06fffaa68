"""The way from the mean effect's options to its bandwidths."""

from __future__ import annotations

from dataclasses import replace

from rdcont.core.bandwidths import Bandwidths
from rdcont.core.jump import Polynomial
from rdcont.core.mean import MeanPlan
from rdcont.core.mse import select_mean_bandwidths
from rdcont.core.rows import Sides
from rdcont.core.variances import NEIGHBOURS
from rdcont.designs.mean.options import MeanOptions
from rdcont.notes import Fact, Message, Note
from rdcont.options.common import Options
from rdcont.results.record import Fit


def mean_plan(sides: Sides, options: MeanOptions) -> tuple[MeanPlan, list[Note]]:
    derivative, p, q = int(options.design == "kink"), options.order, options.bias_order
    polynomial = Polynomial(options.kernel, derivative, p, extra_orders=q - p)
    return _plan(sides, options, polynomial, options.scale)


def jump_plan(
    sides: Sides, options: Options, constrained: bool = False
) -> tuple[MeanPlan, list[Note]]:
    """Return the mean effect's plan at the usual orders, for a design that builds on it."""
    derivative = int(options.design == "kink")
    return _plan(
        sides, options, Polynomial(options.kernel, derivative, derivative + 1, constrained)
    )


def _plan(
    sides: Sides, options: Options, polynomial: Polynomial, scale: float = 1.0
) -> tuple[MeanPlan, list[Note]]:
    """Choose the bandwidths that the options leave open."""
    rule = options.bandwidth
    if isinstance(rule, str):
        found, notes = select_mean_bandwidths(sides, polynomial, rule, options.selection)
    else:
        found, notes = Bandwidths(rule, rule), []
    bias = options.bias_for(found.main) or found.bias
    bandwidths = options.fixed or Bandwidths(found.main, bias, selector=found.selector)
    return MeanPlan(polynomial, bandwidths, scale=scale), [Note(note) for note in notes]


def state_options(fit: Fit) -> list[Message]:
    """Say which of the rarer options a fit had, since each changes what its numbers mean."""
    options, plan = fit.record.options, fit.record.plan
    assert isinstance(plan, MeanPlan)
    facts = []
    if plan.scale != 1:
        facts.append(Fact("Effect multiplied by", f"{plan.scale:g}", "method", "1"))
    if plan.polynomial.extra_orders != 1:
        facts.append(
            Fact("Order of the bias fit", str(plan.polynomial.bias_order), "method", "p + 1")
        )
    if options.variance.neighbours != NEIGHBOURS:
        facts.append(
            Fact("Neighbours", str(options.variance.neighbours), "method", str(NEIGHBOURS))
        )
    selection, changes = options.selection, []
    if selection.regularization != 1:
        changes.append(f"regularization {selection.regularization:g}")
    if selection.sharp:
        changes.append("as if sharp")
    if not selection.mass_points:
        changes.append("mass points ignored")
    if changes and plan.bandwidths.selector != "manual":
        facts.append(Fact("Selector settings", ", ".join(changes), "method", "usual"))
    return [*facts, *(replace(fact, place="table") for fact in facts)]

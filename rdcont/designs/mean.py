"""The mean effect: its options, the way from them to its bandwidths, and its model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from math import inf
from numbers import Real
from typing import Any, ClassVar

from rdcont.core.bandwidths import Bandwidths
from rdcont.core.effects import MeanPlan
from rdcont.core.jump import Polynomial
from rdcont.core.mse import select_mean_bandwidths
from rdcont.core.rows import Sides
from rdcont.core.variances import NEAREST, NEIGHBOURS, ROBUST
from rdcont.data.sample import Sample
from rdcont.designs.base import RDModel
from rdcont.diagnostics import OF_A_RATIO_OF_JUMPS, OF_THE_RUNNING_VARIABLE, OF_THE_WINDOW
from rdcont.errors import OptionError
from rdcont.notes import Fact, Message, Note
from rdcont.options.common import Method, Options
from rdcont.options.values import option, optional, takes, whole
from rdcont.results.fitted import RDResults
from rdcont.results.record import Fit

MAX_ORDER = 4
#: The selector fits two orders more than q, and past that a polynomial is mostly rounding error.
MAX_BIAS_ORDER = 5
MAX_NEIGHBOURS = 100


def _factor(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < abs(float(value)) < inf:
        raise OptionError(f"{name}={value!r} must be a finite number other than zero.")
    return float(value)


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanOptions(Options):
    order: int = option(
        None, "int", "The order of the local polynomial, by default 1 at a jump and 2 at a kink."
    )
    bias_order: int = option(
        None, "int", "The order of the polynomial that estimates the bias, by default one more."
    )
    neighbours: int | None = option(
        None,
        "int",
        "Take each row's residual from so many of its nearest neighbours, and not from the fit. "
        f'method="rdrobust" has {NEIGHBOURS}, unless there are clusters.',
        optional(partial(whole, least=1, most=MAX_NEIGHBOURS)),
    )
    scale: float = option(
        1.0,
        "float",
        "A known factor that multiplies the effect, such as one over a rule's change of slope.",
        _factor,
    )

    @classmethod
    def of(cls, **given: Any) -> MeanOptions:
        options, derivative = super().of(**given), int(given["design"] == "kink")
        p, q, variance = options.order, options.bias_order, options.variance
        p = derivative + 1 if p is None else whole("order", p, derivative, MAX_ORDER)
        q = p + 1 if q is None else whole("bias_order", q, p + 1, MAX_BIAS_ORDER)
        if options.neighbours is not None:
            variance = replace(
                NEAREST if variance == ROBUST else variance, neighbours=options.neighbours
            )
        if options.bandwidth == "per-quantile":
            raise OptionError("bandwidth='per-quantile' has no meaning for a mean effect.")
        return replace(options, order=p, bias_order=q, variance=variance)

    def require_suited(self, sample: Sample) -> None:
        super().require_suited(sample)
        rule = self.variance
        if self.neighbours is not None and not rule.uses_neighbours(sample.clusters):
            raise OptionError(
                f"neighbours={rule.neighbours} has no effect with clusters or with HC errors, "
                "whose residuals come from the fit. Leave it out."
            )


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
    polynomial = replace(polynomial, by_cutoff=options.method.is_default)
    if isinstance(rule, str):
        found, notes = select_mean_bandwidths(sides, polynomial, options.rule, options.selection)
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


SANDWICH = Method(mean_plan, {"kernel": "triangular", "bias_correction": True})


class MeanRD(RDModel):
    """The mean effect at a jump or a kink, sharp or fuzzy, with robust bias correction.

    The treatment may be binary, continuous or absent. The parameters are those of `RDModel`.

    References
    ----------
    Calonico, S., M. D. Cattaneo and R. Titiunik (2014). Robust nonparametric confidence intervals
    for regression-discontinuity designs. Econometrica.

    Examples
    --------
    >>> import rdcont
    >>> data = rdcont.datasets.simulate("sharp")
    >>> rdcont.MeanRD.from_formula("y ~ 1 | r", data).fit().params.index.tolist()
    ['LATE']
    """

    _methods: ClassVar = {"sandwich": SANDWICH, "rdrobust": SANDWICH.as_rdrobust()}
    _options_type = MeanOptions
    _diagnostics = (*OF_THE_WINDOW, *OF_THE_RUNNING_VARIABLE, *OF_A_RATIO_OF_JUMPS, state_options)

    @takes(MeanOptions, _methods)
    def fit(self, **options: Any) -> RDResults:
        """Estimate the mean effect.

        Returns
        -------
        RDResults
            With one estimate, the LATE.

        Examples
        --------
        >>> import rdcont
        >>> model = rdcont.rd("y ~ 1 | r", rdcont.datasets.simulate("sharp"), estimand="mean")
        >>> model.fit(bandwidth=0.5).bandwidths.main
        (0.5, 0.5)
        """
        return self._fit(**options)

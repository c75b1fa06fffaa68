"""The options of the mean effect."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from math import inf
from numbers import Real
from typing import Any

from rdcont.core.variances import NEIGHBOURS
from rdcont.data.sample import Sample
from rdcont.errors import OptionError
from rdcont.options.common import Options
from rdcont.options.declared import option
from rdcont.options.values import optional, whole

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
        f"How many rows the robust errors compare each row with; {NEIGHBOURS} by default. With "
        "clusters, their residuals come from the fit at b instead.",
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
            variance = replace(variance, neighbours=options.neighbours)
        if options.bandwidth == "per-quantile":
            raise OptionError("bandwidth='per-quantile' has no meaning for a mean effect.")
        return replace(options, order=p, bias_order=q, variance=variance)

    def require_suited(self, sample: Sample) -> None:
        super().require_suited(sample)
        rule = self.variance
        if rule.neighbours != NEIGHBOURS and not rule.uses_neighbours(sample.clusters):
            raise OptionError(
                f"neighbours={rule.neighbours} has no effect with clusters or with HC errors, "
                "whose residuals come from the fit. Leave it out."
            )

"""The results at a kink in a known rule, whose first stage is a fact and not an estimate."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rdcont.report.column import Choice, ResultColumn, Statistic
from rdcont.results.fitted import RDResults

_DESIGN = Choice("Design", "Sharp kink", "sharp kink design")


class RuleKinkResults(RDResults):
    """The rule sets everyone's treatment, so the design is sharp (Card, Lee, Pei and Weber, 2015).

    The rule has no noise but rounding, so its z and F would be in the thousands or millions, and
    are not shown.
    """

    _title = "Sharp regression kink: quantile effects"

    def _tests(self) -> list[Any]:
        return [test for test in super()._tests() if test != self.test_first_stage]

    def _statistics(self) -> list[Statistic]:
        return [
            replace(each, by_default=False) if each.label == "First-stage F" else each
            for each in super()._statistics()
        ]

    def _column(self, alpha: float = 0.05) -> ResultColumn:
        column = super()._column(alpha)
        choices = (_DESIGN if each.label == _DESIGN.label else each for each in column.choices)
        return replace(column, choices=tuple(choices))

    def _refusals(self) -> dict[str, str]:
        return {
            "plot_distributions": "At a kink in a rule, the outcome has one distribution on both "
            "sides, and only its quantiles' slopes change. Use plot_effects() or plot_data() "
            "instead."
        }

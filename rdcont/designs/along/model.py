"""The model behind `fit_along`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

from rdcont.data.table import Scope
from rdcont.designs.along.moderators import Moderators, with_moderators
from rdcont.designs.along.planning import AlongOptions, along_plan
from rdcont.designs.along.results import (
    AlongResults,
    describe_terms,
    diagnose_first_stage,
    diagnose_moderators,
    diagnose_support,
)
from rdcont.designs.along.settings import Centre, read_centre
from rdcont.designs.base import RDModel
from rdcont.designs.mean.model import SANDWICH, MeanRD
from rdcont.designs.mean.planning import state_options
from rdcont.diagnostics.cutoffs import diagnose_cutoffs, diagnose_mix
from rdcont.diagnostics.standard import OF_THE_RUNNING_VARIABLE, OF_THE_WINDOW
from rdcont.errors import OptionError
from rdcont.options.values import check_keywords

MEAN_EFFECT = "This is the mean effect: fit_along has no effects by rank or by quantile."


class AlongRD(MeanRD):
    """The mean effect of another model's data, as a function of moderators."""

    _methods: ClassVar = {"sandwich": replace(SANDWICH, plan=along_plan)}
    _results_type = AlongResults
    _diagnostics: ClassVar[tuple[Any, ...]] = (
        describe_terms,
        *OF_THE_WINDOW,
        *OF_THE_RUNNING_VARIABLE,
        diagnose_cutoffs,
        diagnose_mix,
        diagnose_first_stage,
        diagnose_moderators,
        diagnose_support,
        state_options,
    )
    _moderators: Moderators
    _centre: Centre

    @classmethod
    def _around(cls, model: RDModel, spec: Any, center: Any, scope: Scope | None) -> AlongRD:
        sample, moderators = with_moderators(model._sample, spec, model._source.namespace(scope))
        why = () if isinstance(model, MeanRD) else (MEAN_EFFECT,)
        along = cls._of(sample, model._source, model.design, model._notes, why)
        assert sample.extra is not None
        along._moderators, along._centre = moderators, read_centre(center, moderators, sample.extra)
        return along

    def _options(self, **given: Any) -> AlongOptions:
        check_keywords("fit_along", given, ["center", *self._defaults()], self._why)
        if given.get("neighbours") is not None:
            raise OptionError(
                "neighbours has no effect in fit_along, whose residuals come from the fit: rows "
                "that are near in the running variable differ in the moderators. Leave it out."
            )
        checked = vars(super()._options(**given))
        moderators = self._moderators
        first = next(iter(moderators.variables))
        return AlongOptions(**checked, moderators=moderators, centre=self._centre, shown=first)

"""One design with several outcomes."""

from collections.abc import Sequence
from typing import Any

from rdcont.data.source import capture_scope
from rdcont.errors import OptionError, UnknownColumnError, suggestion
from rdcont.multiple.comparison import Comparison
from rdcont.notes import warn
from rdcont.options.values import check_keywords
from rdcont.results.checking import record_of
from rdcont.results.record import Model


class MultipleOutcomes:
    """One design with several outcomes. Index it by outcome for the separate models."""

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = {model.endog_names: model for model in models}

    def __getitem__(self, outcome: str) -> Any:
        if outcome not in self._models:
            raise UnknownColumnError(
                f"There is no outcome {outcome!r}.{suggestion(outcome, self._models)}"
            )
        return self._models[outcome]

    def __repr__(self) -> str:
        return "\n".join(map(repr, self._models.values()))

    def fit(self, **options: Any) -> Comparison:
        """Fit each outcome as if it were the only one.

        Parameters
        ----------
        **options
            Those of the models' `fit`. An outcome that gets the mean effect, such as a binary one,
            skips options about quantiles.

        Returns
        -------
        Comparison
            The fits by name, with one table and one figure for them all.
        """
        known = {name: model._defaults() for name, model in self._models.items()}
        check_keywords(
            "fit", options, dict.fromkeys(key for each in known.values() for key in each)
        )
        checked = {
            name: model._options(
                **{key: value for key, value in options.items() if key in known[name]}
            )
            for name, model in self._models.items()
        }
        results = {
            name: model._results(model._estimate(checked[name]))
            for name, model in self._models.items()
        }
        warn(note for each in results.values() for note in record_of(each).notes)
        return Comparison(results, keys={name: name for name in results})

    def fit_along(self, moderators: Any, center: Any = None, **options: Any) -> Comparison:
        """Fit each outcome's mean effect as a function of moderators.

        Parameters
        ----------
        moderators, center, **options : optional
            As in `RDModel.fit_along`.

        Returns
        -------
        Comparison
            The fits by name, with one table and one figure for them all.
        """
        scope = capture_scope(0, depth=1)
        results = {
            name: self[name]._along(moderators, center, scope)._fit(**options)
            for name in self._models
        }
        return Comparison(results, keys={name: name for name in results})

    def fit_by(self, by: Any, **options: Any) -> Comparison:
        """Refuse: subgroups are fitted for one outcome at a time.

        Parameters
        ----------
        by : str or array_like
            As in `RDModel.fit_by`.
        **options
            As in `RDModel.fit_by`.

        Returns
        -------
        Comparison
            Never: it raises an `OptionError` that shows how.
        """
        raise self._one_at_a_time("fit_by")

    def fit_by_cutoff(self, **options: Any) -> Comparison:
        """Refuse: cutoffs are compared for one outcome at a time.

        Parameters
        ----------
        **options
            As in `RDModel.fit_by_cutoff`.

        Returns
        -------
        Comparison
            Never: it raises an `OptionError` that shows how.
        """
        raise self._one_at_a_time("fit_by_cutoff")

    def _one_at_a_time(self, call: str) -> OptionError:
        example = f"model[{next(iter(self._models))!r}].{call}(...)"
        return OptionError(f"{call} takes one outcome at a time, as in {example}.")

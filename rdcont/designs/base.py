"""What all models share: their data, and the way from options to results."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from datetime import date
from functools import cache, cached_property
from numbers import Number
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, get_args

from rdcont.arrays import BoolArray
from rdcont.core.rows import Sides
from rdcont.data.build import build_samples, data_options, sample_from_arrays, take
from rdcont.data.running import show_position
from rdcont.data.sample import Sample, sides_of
from rdcont.data.source import Source, capture_scope
from rdcont.designs import subgroups
from rdcont.designs.fitting import estimate
from rdcont.designs.outcomes import MultipleOutcomes
from rdcont.diagnostics import OF_EVERY_FIT, OF_THE_RUNNING_VARIABLE, OF_THE_WINDOW
from rdcont.diagnostics.mistakes import may_misplace, refuse_misplaced
from rdcont.errors import choice
from rdcont.notes import Message, warn
from rdcont.options.common import AtCutoff, Design, Method, Missing, Options
from rdcont.options.values import check_keywords, in_days, strict
from rdcont.randomization import effect, windows
from rdcont.results.fitted import RDResults
from rdcont.results.record import Fit, Record

if TYPE_CHECKING:
    from rdcont.designs.along.model import AlongResults

Model = TypeVar("Model", bound="RDModel")
#: Reads a fit, and returns what the summary should say of it.
Diagnostic = Callable[[Fit], list[Message]]

SIMULATED = "The data are simulated."
#: A longer list in a call is data.
MAX_SPELT = 20


_signature = cache(inspect.signature)


def data_notes(data: Any) -> tuple[str, ...]:
    attributes = getattr(data, "attrs", None)
    simulated = isinstance(attributes, dict) and attributes.get("simulated") is True
    return (SIMULATED,) if simulated else ()


def written(name: str, function: Callable[..., Any], given: Mapping[str, Any]) -> str:
    """Return a call as it was made, for a report. Data and arrays are named, and not spelt out."""
    parts = []
    for key, parameter in _signature(function).parameters.items():
        value = given.get(key, parameter.default)
        plain = isinstance(value, str | Number | date | None) or (
            isinstance(value, list | tuple | dict) and len(value) <= MAX_SPELT and key != "data"
        )
        text = repr(value) if plain else key
        if key not in ("self", "cls", "eval_env", "labels") and text != repr(parameter.default):
            parts.append(f"{key}={text}" if parameter.kind is parameter.KEYWORD_ONLY else text)
    return f"{name}({', '.join(parts)})"


def as_one(models: Sequence[Model], call: str) -> Model | MultipleOutcomes:
    """Return what a formula made, given the `written` call."""
    for model in models:
        model._call = call
    return models[0] if len(models) == 1 else MultipleOutcomes(models)


@cache
def _defaults_of(method: Callable[..., Any]) -> Mapping[str, Any]:
    _self, *parameters = _signature(method).parameters.values()
    return {each.name: each.default for each in parameters}


class RDModel:
    """A design and its data. `rd` builds the right subclass from a formula.

    Parameters
    ----------
    endog, treatment, running : array_like
        The outcome, the treatment (None in a sharp design) and the running variable.
    covariates : DataFrame or array_like, optional
    cutoff, design, absorb, cluster, weights, freq_weights : optional
        As in `rd`.
    subset, at_cutoff, missing, labels : optional
        As in `rd`.
    """

    # Methods that are written, with their docstrings, in a module of their own.
    fit_by = subgroups.fit_by
    fit_by_cutoff = subgroups.fit_by_cutoff
    randomization_test = effect.randomization_test
    select_window = windows.select_window
    _randomized = windows.randomized

    # What a design says of itself.
    fit: Callable[..., Any]
    _designs: ClassVar[tuple[Design, ...]] = get_args(Design)
    _methods: ClassVar[Mapping[str, Method]]  # by name; the first is for a `fit` with no `method`
    _options_type: ClassVar[type[Options]] = Options
    _results_type: ClassVar[type[RDResults]] = RDResults
    _diagnostics: ClassVar[tuple[Diagnostic, ...]] = (*OF_THE_WINDOW, *OF_THE_RUNNING_VARIABLE)

    #: Why `rd` chose this model, if a user might expect another.
    _why: tuple[str, ...] = ()
    #: The call that made it, and the method that fits it with that method's own arguments.
    _call = ""
    _fitted_by: tuple[str, ...] = ("fit",)

    @strict
    def __init__(
        self,
        endog: Any,
        treatment: Any,
        running: Any,
        *,
        cutoff: Any = 0,
        covariates: Any = None,
        design: Design | None = None,
        absorb: Any = None,
        cluster: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        at_cutoff: AtCutoff | None = None,
        missing: Missing = "drop",
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self._call, source = written(type(self).__name__, RDModel.__init__, locals()), Source(None)
        sample = sample_from_arrays(
            endog,
            treatment,
            running,
            covariates=covariates,
            source=source,
            **data_options(locals()),
        )
        self._bind(sample, source, design, data_notes(endog))

    @classmethod
    @strict
    def from_formula(
        cls: type[Model],
        formula: str,
        data: Any = None,
        *,
        cutoff: Any = 0,
        design: Design | None = None,
        absorb: Any = None,
        cluster: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        at_cutoff: AtCutoff | None = None,
        missing: Missing = "drop",
        labels: Mapping[str, str] | None = None,
        eval_env: Any = 0,
    ) -> Model | MultipleOutcomes:
        """Build this model from a formula.

        Parameters
        ----------
        formula, data, cutoff, design, absorb, cluster, weights, freq_weights : optional
            As in `rd`.
        subset, at_cutoff, missing, labels, eval_env : optional
            As in `rd`.

        Returns
        -------
        RDModel
            Of this class. With several outcomes, a `MultipleOutcomes`.
        """
        source = Source(data, capture_scope(eval_env, depth=2))
        samples = build_samples(formula, source, **data_options(locals()))
        models = [cls._of(sample, source, design, data_notes(data)) for sample in samples]
        return as_one(models, written(f"{cls.__name__}.from_formula", cls.from_formula, locals()))

    @classmethod
    def _of(
        cls: type[Model],
        sample: Sample,
        source: Source,
        design: Design | None,
        notes: tuple[str, ...],
        why: tuple[str, ...] = (),
    ) -> Model:
        model = cls.__new__(cls)
        model._why = why
        model._bind(sample, source, design, notes)
        return model

    def _bind(
        self, sample: Sample, source: Source, design: Design | None, notes: tuple[str, ...]
    ) -> None:
        self._sample, self._source, self._notes = sample, source, notes
        #: "discontinuity" or "kink".
        self.design: Design = choice(
            "design", self._designs[0] if design is None else design, self._designs
        )
        self._check_sample()
        if may_misplace(sample):
            refuse_misplaced(sample, self._sides)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the sorted rows out of a pickle, and out of a copy that may get other rows."""
        return {name: value for name, value in vars(self).items() if name != "_sides"}

    def __repr__(self) -> str:
        names, cutoffs = self._sample.names, self._sample.cutoffs
        where = f"cutoff {show_position(0, cutoffs[0])}"
        where = where if len(cutoffs) == 1 else f"{len(cutoffs):,} cutoffs"
        return (
            f"<{type(self).__name__}: {names.outcome} ~ {names.treatment or 1} | {names.running}, "
            f"{where}, {self.nobs:,} rows>"
        )

    @property
    def nobs(self) -> int:
        """The number of rows used or, with `freq_weights`, of the people that they stand for."""
        return self._sample.nobs

    @property
    def cutoff(self) -> Any:
        """The cutoff: a number or a date; a tuple of them if there are several."""
        return self._sample.cutoff if self._sample.cutoff_codes is None else self._sample.cutoffs

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._sample.names.outcome

    @cached_property
    def _sides(self) -> Sides:
        return sides_of(self._sample, self.design)

    def fit_along(self, moderators: Any, center: Any = None, **options: Any) -> AlongResults:
        """Estimate the mean effect as a function of moderators, whatever this model's estimand.

        Parameters
        ----------
        moderators : str, list of str or DataFrame
            Variables fixed before the treatment, as in ``"age + female"``. A term may be a
            transform, a category, a spline or a product. They may make up to 50 columns.
        center : dict, sequence or 0, optional
            The moderators' values in the first estimate, such as ``{"age": 40}``. By default, and
            for any that a dict leaves out, their means at the cutoff. 0 sets every column to zero.
        **options
            Those of `MeanRD.fit`.

        Returns
        -------
        AlongResults
            The effect at `center`, and then a slope for each column.

        Warns
        -----
        RDWarning
            If a moderator itself jumps at the cutoff, or a category has few rows near it.
        WeakFirstStageWarning
            If the treatment barely moves at some values of the moderators.

        Examples
        --------
        >>> import rdcont
        >>> model = rdcont.rd("y ~ r", rdcont.datasets.simulate("moderated"))
        >>> model.fit_along("age + female").params.index.tolist()
        ['LATE', 'age', 'female']
        """
        return self._along(moderators, center, capture_scope(0, depth=1))._fit(**options)

    def _along(self, moderators: Any, center: Any, scope: Any) -> RDModel:
        from rdcont.designs.along.model import AlongRD  # which is a subclass of this one

        along = AlongRD._around(self, moderators, center, scope)
        named = repr(moderators) if isinstance(moderators, str | list) else "moderators"
        centred = () if center is None else (f"center={center!r}",)
        along._call, along._fitted_by = self._call, ("fit_along", named, *centred)
        return along

    def _as_rdrobust(self, record: Record) -> RDResults:
        """Fit the mean effect as rdrobust would, with what a fit was told of its local fit."""
        from rdcont.designs.mean import MeanRD  # which is a subclass of this one

        model = MeanRD._of(self._sample, self._source, self.design, self._notes)
        plan = record.plan
        given: dict[str, Any] = {"scale": getattr(record.options, "scale", 1.0)}
        if plan.bandwidths.selector == "manual":
            given |= {"bandwidth": plan.bandwidths.main}
        if isinstance(self, MeanRD):
            given |= {"order": plan.polynomial.order}
        if not record.is_published:  # whose kernel is its paper's, and no choice of the user's
            given |= {"kernel": record.options.kernel.name}
        return model._results(model._estimate(model._options(method="rdrobust", **given)))

    def _check_sample(self) -> None:
        """Refuse a sample that this model is not for."""

    def _details(self, fit: Fit) -> Any:
        """Return the plan's details, with what else printing needs. Refits skip this."""
        return fit.record.details

    # The way through: fit builds its options, they make a plan, and the plan makes estimates.

    def _defaults(self) -> dict[str, Any]:
        """Return the options of `fit`, with their defaults."""
        return dict(_defaults_of(type(self).fit))

    def _options(self, **given: Any) -> Options:
        """Check the arguments of `fit`."""
        defaults = self._defaults()
        check_keywords(f"{type(self).__name__}.fit", given, defaults, self._why)
        given = defaults | given
        for width in given.keys() & {"bandwidth", "bias_bandwidth"}:
            given[width] = in_days(width, given[width], self._sample.dated)
        name = given.pop("method", next(iter(self._methods)))
        method = self._methods[choice("method", name, self._methods)]
        given |= {key: value for key, value in method.defaults.items() if given[key] is None}
        usual = defaults | dict(method.defaults)
        arguments = {key: (str(value), str(usual[key])) for key, value in given.items()}
        options = self._checked(method=method, design=self.design, arguments=arguments, **given)
        return options.for_sample(self._sample)

    def _checked(self, **given: Any) -> Options:
        """Return the checked options. A design adds here what they need to know of its data."""
        return self._options_type.of(**given)

    def _estimate(self, options: Options) -> Fit:
        return estimate(self._sample, self._sides, options, self._notes, self._why)

    def _results(self, fit: Fit) -> Any:
        if (details := self._details(fit)) is not fit.record.details:
            fit = fit.recording(details=details)
        method = fit.record.options.method
        for diagnose in (*self._diagnostics, *method.diagnostics, *OF_EVERY_FIT):
            if found := diagnose(fit):  # a later diagnostic reads what the earlier ones said
                fit = fit.recording(messages=(*fit.record.messages, *found))
        return self._results_type(self, fit.record)

    def _fit(self, **given: Any) -> Any:
        results = self._results(self._estimate(self._options(**given)))
        warn(results._record.notes)
        return results

    def _part(self: Model, rows: BoolArray, alone: bool = False, groups: Any = None) -> Model:
        """Return the same model on some of the rows."""
        part = copy(self)
        part._sample = take(self._sample, rows, alone, groups)
        part._call = f"{self._call}  # on one group of its rows"
        part._check_sample()
        return part

"""`rd`: from a formula to the model that suits its data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, get_args

from rdcont.data.build import build_samples, data_options
from rdcont.data.convert import two_values
from rdcont.data.sample import Sample
from rdcont.data.source import Source, capture_scope
from rdcont.designs.base import as_one, data_notes, written
from rdcont.designs.binary.model import QuantileRD, QuantileRKD
from rdcont.designs.boundary.locate import Locator, Rule, with_one_running_variable
from rdcont.designs.boundary.model import BoundaryRD
from rdcont.designs.continuous.model import ContinuousRD
from rdcont.designs.kink import ContinuousRKD
from rdcont.designs.mean import MeanRD
from rdcont.designs.outcomes import MultipleOutcomes
from rdcont.errors import OptionError, choice
from rdcont.options.common import AtCutoff, Design, Missing
from rdcont.options.values import strict

Estimand = Literal["auto", "mean", "quantile"]
AnyModel = ContinuousRD | ContinuousRKD | QuantileRD | QuantileRKD | MeanRD | BoundaryRD


def _model_for(
    sample: Sample, design: str, estimand: str
) -> tuple[type[AnyModel], tuple[str, ...]]:
    """Return the model's class, and the reason if it is not the one that a user might expect."""
    if sample.names.coordinates:
        return BoundaryRD, ()
    binary = sample.treatment is not None and sample.binary_treatment
    if estimand == "mean":
        return MeanRD, ()
    if estimand == "auto":
        if design == "kink" and not binary:
            return MeanRD, (
                "This is the mean effect. If the treatment is a function of the running variable, "
                "estimand='quantile' gives quantile effects.",
            )
        if sample.binary_treatment and two_values(sample.outcome) is not None:
            return MeanRD, (
                f"This is the mean effect: the outcome '{sample.names.outcome}' is binary, so its "
                "mean describes its whole distribution.",
            )
    if design == "kink":
        return (QuantileRKD if binary else ContinuousRKD), ()
    return (QuantileRD if sample.binary_treatment else ContinuousRD), ()


@strict
def rd(
    formula: str,
    data: Any = None,
    *,
    cutoff: Any = 0,
    design: Design = "discontinuity",
    estimand: Estimand = "auto",
    absorb: Any = None,
    cluster: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    at_cutoff: AtCutoff | None = None,
    missing: Missing = "drop",
    labels: Mapping[str, str] | None = None,
    eval_env: Any = 0,
    rule: Rule | None = None,
    side: Any = None,
    degrees: bool | None = None,
) -> AnyModel | MultipleOutcomes:
    """Describe a regression discontinuity design. Call ``fit()`` on the result.

    Parameters
    ----------
    formula : str
        ``outcomes ~ treatment | running | covariates``; the last part is optional, and
        ``y ~ 1 | r`` is the sharp design. A formula is Python code: run none that you distrust.
    data : DataFrame or mapping, optional
        Names that are not in it come from the caller's scope. It is never changed.
    cutoff : float, date, list, dict or str
        A list is several thresholds, and a row belongs to the nearest. A column's name, or a
        Series, gives each row its own. With two running variables, as in ``y ~ t | a + b``, a
        dict gives each score its own, or a condition: ``{"a": 60, "b": "<= 8"}``.
    design : {"discontinuity", "kink"}
        Whether the treatment changes level or slope at the cutoff.
    estimand : {"auto", "mean", "quantile"}
        "auto" gives effects by quantile wherever they have a meaning, and else the mean effect.
        At a kink, only "quantile" gives them for a treatment that is not binary.
    absorb : str or list of str, optional
        Fixed effects: a formula part such as ``"state + year"``, or a list of columns.
    cluster : str, list of two str or array_like, optional
        A column's name, or one label a row. Two columns give two-way clusters.
    weights : str or array_like, optional
        Sampling weights. Each row is one observation, whatever its weight.
    freq_weights : str or array_like, optional
        Whole numbers: each row stands for so many people with exactly its values.
    subset : str or array_like, optional
        A query such as ``"year > 1900"``, or a mask.
    at_cutoff : {"right", "left"}, optional
        The side that rows exactly at the cutoff join. By default it is the right, and the call
        stops if their treatment is plainly that of the left.
    missing : {"drop", "raise"}
        Dropped rows are counted in the summary.
    labels : dict, optional
        What every table and figure calls the variables, as in ``{"y": "Log assets"}``. The default
        is a Stata or SPSS file's variable labels. Results are still indexed by the names.
    eval_env : int
        How many frames above the caller to look for names.
    rule : {"all", "any"}, optional
        Whether both scores must pass their cutoffs, the default, or either.
    side : str or array_like, optional
        For a border in two running variables, a column that is true on the rule's side.
    degrees : bool, optional
        Whether the two running variables are longitude and latitude. By default, they are if they
        are named so. Distances and bandwidths are then in kilometres. This and `side` need
        ``pip install 'rdcont[maps]'``.

    Returns
    -------
    ContinuousRD, ContinuousRKD, QuantileRD, QuantileRKD, MeanRD or BoundaryRD
        With several outcomes, a `MultipleOutcomes`, whose ``fit`` gives `OutcomesResults`.

    Examples
    --------
    >>> import rdcont
    >>> banks = rdcont.datasets.banks()  # simulated
    >>> rdcont.rd("assets ~ capital | population", banks, cutoff=3000)
    <ContinuousRD: assets ~ capital | population, cutoff 3000, 5,000 rows>
    """
    call = written("rd", rd, locals())
    design = choice("design", design, get_args(Design))
    estimand = choice("estimand", estimand, get_args(Estimand))
    source = Source(data, capture_scope(eval_env, depth=2))
    locator = Locator(cutoff, rule, side, degrees, at_cutoff or "right")
    if locator.wanted and design == "kink":
        raise OptionError(
            "design='kink' needs a single running variable, such as rdcont.signed_distance()."
        )
    samples = build_samples(
        formula, source, locator if locator.wanted else None, **data_options(locals())
    )
    if not locator.wanted and (rule, degrees) != (None, None):
        raise OptionError("rule and degrees are for a formula with two running variables.")
    models: list[AnyModel] = []
    for sample in samples:
        why: tuple[str, ...] = ()
        if locator.wanted:
            sample, why = with_one_running_variable(sample, estimand == "quantile")
            estimand = "mean" if estimand == "auto" else estimand
        model, reason = _model_for(sample, design, estimand)
        models.append(model._of(sample, source, design, data_notes(data), (*why, *reason)))
    return as_one(models, call)

"""The ways into a design with two running variables: its model, or its signed distance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from rdcont.data.build import one_column
from rdcont.data.formula.parse import split
from rdcont.data.sample import Sample
from rdcont.data.source import Source, capture_scope
from rdcont.designs.boundary.locate import Locator, Rule
from rdcont.errors import FormulaError, OptionError, choice
from rdcont.options.common import AtCutoff
from rdcont.options.values import strict


def on_the_distance(sample: Sample, locator: Locator) -> Sample:
    """Return the sample with the signed distance as its only running variable."""
    assert locator.boundary is not None
    text = (
        f"The running variable is the distance in {' and '.join(sample.names.coordinates)}, "
        f"positive where {locator.boundary.description}. The effects average over the boundary."
    )
    names = replace(sample.names, coordinates=(), meanings=(*sample.names.meanings, text))
    return replace(sample, extra=None, names=names, notes=(text, *sample.notes))


@strict
def signed_distance(
    variables: str,
    data: Any = None,
    *,
    cutoff: Any = 0,
    rule: Rule | None = None,
    side: Any = None,
    border: Any = None,
    degrees: bool | None = None,
    at_cutoff: AtCutoff = "right",
) -> pd.Series:
    """Return each row's distance from a boundary, positive on the rule's side.

    As a running variable with a cutoff of zero, it gives any design at a border.

    Parameters
    ----------
    variables : str
        The two running variables, as in ``"lon + lat"``.
    data, cutoff, rule, side, degrees, at_cutoff : optional
        As in `rd`. Give a cutoff for each score, or a side.
    border : array_like, optional
        With `side`, the border's vertices in order, or a list of such lines. By default it is
        traced halfway between neighbouring places on opposite sides.

    Returns
    -------
    Series
        With the data's index; NaN where a variable is missing. It is in kilometres for degrees,
        and otherwise in the variables' own units, so standardise scores that are unlike.

    Examples
    --------
    >>> import rdcont
    >>> data = {"a": [3, -3] * 5, "b": [2, -4] * 5}
    >>> rdcont.signed_distance("a + b", data, cutoff={"a": 0, "b": 0}).tolist()[:2]
    [2.0, -5.0]
    """
    choice("at_cutoff", at_cutoff, get_args(AtCutoff))
    locator = Locator(cutoff, rule, side, degrees, at_cutoff, border)
    if not locator.wanted:
        raise OptionError("signed_distance needs `side`, or a cutoff for each score by name.")
    codes = split(variables, "+") if isinstance(variables, str) else []
    if len(codes) != 2 or not all(codes):
        raise FormulaError(f"{variables!r} must name two variables, as 'lon + lat' does.")
    namespace = Source(data, capture_scope(0, depth=2)).namespace()
    placement = locator([one_column(code, namespace) for code in codes], namespace)
    missing = np.isnan([each.values for each in placement.sources]).any(axis=0)
    values = np.where(missing, np.nan, placement.distance.values)
    return pd.Series(values, namespace.table.index, name="distance")

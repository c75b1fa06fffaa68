"""Local randomization: methods of `RDModel` that need no fit.

They are for a window so narrow that the sides are as good as randomly assigned inside it.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rdcont.arrays import Pair
from rdcont.checks.randomization import Permuting, RandomizationTest, permute_sides
from rdcont.checks.windows import WindowSelection, widest_balanced
from rdcont.core.rows import Sides
from rdcont.data.assemble import covariate_columns
from rdcont.data.source import capture_scope
from rdcont.errors import OptionError
from rdcont.options import values as check
from rdcont.options.common import Width
from rdcont.results.record import Model

#: rdlocrand's spellings stand beside ours.
STATISTICS = {"mean": "mean", "rank": "rank", "ks": "ks"}
STATISTICS |= {"diffmeans": "mean", "ranksum": "rank", "ksmirnov": "ks"}
MAX_DRAWS = 1_000_000_000


def _permuting(statistic: str, reps: int, seed: int, exact: bool | None = None) -> Permuting:
    return Permuting(
        check.named("statistic", statistic, STATISTICS),
        check.whole("reps", reps, 1, MAX_DRAWS),
        check.whole("seed", seed, 0, check.MAX_SEED),
        None if exact is None else check.flag("exact", exact),
    )


def _reach(option: str, given: Any, dated: bool) -> Pair:
    given = check.in_days(option, given, dated)
    ends = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given, given]
    if len(ends) != 2 or not all(isinstance(end, Real) and float(end) >= 0 for end in ends):
        raise OptionError(
            f"{option}={given!r} must be a distance from the cutoff, or a (left, right) pair of "
            "them, such as 0.75 or (0.5, 1). select_window() gives None if none is balanced."
        )
    return check.number(option, ends[0], zero=True), check.number(option, ends[1], zero=True)


def randomized(self: Model) -> tuple[Sides, list[str]]:
    """Return the rows to permute, and what to say of them."""
    if self.design == "kink":
        raise OptionError(
            "Local randomization compares the sides' levels, and a kink changes only a slope. "
            "Use fit()."
        )
    sample, notes = self._sample, []
    if sample.ways is not None:
        raise OptionError(
            "Local randomization permutes whole clusters, and two-way clusters overlap. "
            "Cluster by the one way in which the sides were assigned."
        )
    if sample.dated:
        notes.append("Windows are in days.")
    if sample.cutoff_codes is not None:
        notes.append("The cutoffs are pooled: a window is measured from each row's own.")
    return self._sides, [*notes, *self._notes, *sample.notes]


@check.strict
def randomization_test(
    self: Model,
    window: Width,
    *,
    statistic: str = "mean",
    effect: float = 0.0,
    reps: int = 9999,
    seed: int = 0,
    exact: bool | None = None,
) -> RandomizationTest:
    """Test the effect by permuting the sides of the rows, or of whole clusters, in a window.

    It needs no local polynomial, so it holds with few rows or running values. It assumes
    that the outcome has no trend inside the window: a trend passes for an effect.

    Parameters
    ----------
    window : float or (left, right)
        How far it reaches from the cutoff, ends included.
    statistic : {"mean", "rank", "ks"}
        The difference in means, the rank sum or the Kolmogorov–Smirnov distance. They are
        taken of the outcome less `effect` times the treatment, net of the model's controls.
    effect : float
        The effect on every row, under the null hypothesis.
    reps : int
        The random arrangements, if they are too many to list.
    seed : int
        For those.
    exact : bool, optional
        Whether to list every arrangement. By default that is done for up to about 20 rows or
        clusters, and whenever there are no more arrangements than `reps`.

    Returns
    -------
    RandomizationTest
        ``estimate``, ``pvalue`` and ``conf_int()``.

    References
    ----------
    Cattaneo, M. D., B. R. Frandsen and R. Titiunik (2015). Randomization inference in the
    regression discontinuity design. Journal of Causal Inference.

    Examples
    --------
    >>> import rdcont
    >>> data = {"y": [0, 0, 1, 2, 4, 7, 8, 12, 0, 0], "r": [-2, -2, -1, -1, -1, 1, 1, 1, 2, 2]}
    >>> rdcont.rd("y ~ 1 | r", data).randomization_test(window=1).pvalue
    0.1
    """
    sides, notes = self._randomized()
    sample = self._sample
    if isinstance(effect, bool) or not isinstance(effect, Real) or not np.isfinite(effect):
        raise OptionError(f"effect={effect!r} must be one finite number.")
    reach = _reach("window", window, sample.dated)
    options = _permuting(statistic, reps, seed, exact)
    return permute_sides(sides, sample.names, reach, float(effect), options, notes)


def select_window(
    self: Model,
    covariates: Any = None,
    *,
    windows: Sequence[Width] | None = None,
    threshold: float = 0.15,
    statistic: str = "mean",
    reps: int = 9999,
    seed: int = 0,
) -> WindowSelection:
    """Choose the widest window in which, and inside which, the covariates are balanced.

    Parameters
    ----------
    covariates : str, list of str or DataFrame, optional
        Variables fixed before the treatment, such as ``"age + income"``; by default those of
        the model. Each uses the rows that it has.
    windows : sequence of float or of (left, right), optional
        Nested windows. By default the first has 10 rows or clusters on each side, and each
        next one at least 5 rows more.
    threshold : float
        The least p-value that counts as balance.
    statistic, reps, seed : optional
        As in `randomization_test`.

    Returns
    -------
    WindowSelection
        ``table`` has the balance in each window, and ``window`` the one to use.
    """
    sides, notes = self._randomized()
    sample = self._sample
    if covariates is not None:
        frame = self._source.variables(covariates, sample.rows, capture_scope(0, depth=1))
    elif (frame := pd.DataFrame(covariate_columns(sample))).empty:
        raise OptionError("No covariates were given. Name some, as in 'age + income'.")
    if check.number("threshold", threshold) >= 1:
        raise OptionError(f"threshold={threshold!r} is a p-value, so it must be under 1.")
    given = None
    if windows is not None:
        listed = windows if pd.api.types.is_list_like(windows) else [windows]
        given = sorted({_reach("windows", each, sample.dated) for each in listed})
        if not given or any(inner[1] > outer[1] for inner, outer in pairwise(given)):
            raise OptionError("windows must be one or more windows, each inside the next.")
    options = _permuting(statistic, reps, seed)
    return widest_balanced(sides, frame, given, float(threshold), options, notes)

"""The options of a fit along a boundary."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rdcont.arrays import FloatArray, Pair
from rdcont.designs.boundary.geometry import Boundary
from rdcont.designs.boundary.points import Points, choose_points
from rdcont.errors import OptionError
from rdcont.options.common import Options, rule_or_pair
from rdcont.options.declared import option
from rdcont.options.values import whole

#: A cubic in two variables, for the bias of a quadratic, has ten coefficients a side already.
MAX_ORDER = 2


def _widths(name: str, rule: Any) -> str | Pair:
    if isinstance(rule, str) and rule.lower() not in ("auto", "mse", "mserd"):
        raise OptionError(
            f"{name}={rule!r} is not a rule for two running variables. Give 'auto', one "
            "number for both, or one for each."
        )
    if isinstance(rule, list | tuple | np.ndarray) and np.ndim(rule) and len(rule) != 2:
        raise OptionError(
            f"{name} must be one number, or one for each running variable, not {len(rule)}."
        )
    return rule_or_pair(name, rule)


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundaryOptions(Options):
    """`bandwidth` is a pair by running variable, not by side."""

    bandwidth: str | Pair = option(
        "auto",
        '"auto", float, pair or dict',
        "Half the width of each point's window in each running variable, in its own units or, for "
        'degrees, in kilometres. "auto" has the least mean squared error along the boundary.',
        _widths,
    )
    points: Points = option(
        None,
        "int or list of pairs",
        "How many points to spread along the boundary (10 by default), or up to 100 points, each "
        "in the order of the running variables. They are spread where both sides have data.",
    )
    order: int = option(
        1,
        "int",
        "The order of the polynomial on each side, from 0 to 2. The next order corrects its bias.",
        partial(whole, least=0, most=MAX_ORDER),
    )
    boundary: Boundary
    #: The points' weights in an earlier fit, which a check keeps.
    density: FloatArray | None = None

    @classmethod
    def of(cls, **given: Any) -> BoundaryOptions:
        sides = given.pop("sides")
        options = super().of(**given)
        points = choose_points(options.points, sides, options.boundary, options.order)
        return replace(options, points=points)

    @property
    def size(self) -> int:
        return 1 + len(self.points.places)

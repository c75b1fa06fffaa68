"""Read the option `cluster`: one clustering, or two that cross."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rdcont.arrays import count_groups
from rdcont.data.convert import Variable, as_groups
from rdcont.data.formula.namespace import Namespace
from rdcont.errors import OptionError


@dataclass(frozen=True)
class Clustering:
    """The clusters of all the user's rows."""

    cells: Variable  # with two ways, the combinations that occur
    ways: tuple[Variable, ...] = ()  # empty if there is one


def read_clusters(cluster: Any, namespace: Namespace) -> Clustering:
    """Code one column or two. Two may be named as ``"state + year"``."""
    if isinstance(cluster, str) and "+" in cluster and cluster not in namespace.table.names:
        cluster = [name.strip().strip("`") for name in cluster.split("+")]
    ways = [as_groups(column) for column in namespace.columns(cluster, "cluster")]
    if len(ways) > 2:
        raise OptionError(
            f"cluster takes one column or two, not {len(ways)}. If one lies within another, as "
            "counties do within states, name only the coarser."
        )
    if len(ways) == 1:
        return Clustering(ways[0])
    first, second = ways
    known = np.isfinite(first.values + second.values)
    one, other = (way.values[known].astype(np.int64) for way in ways)
    pairs, codes = np.unique(one * (other.max(initial=0) + 1) + other, return_inverse=True)
    for fine, coarse, own in ((first, second, one), (second, first, other)):
        if len(pairs) and count_groups(own) == len(pairs):
            note = (
                f"Each cluster of '{fine.name}' lies within one of '{coarse.name}', so clustering "
                f"by both is clustering by '{coarse.name}'."
            )
            return Clustering(replace(coarse, notes=(*coarse.notes, note)))
    cells = np.full(len(known), np.nan)
    cells[known] = codes
    return Clustering(Variable(f"{first.name} and {second.name}", cells), (first, second))

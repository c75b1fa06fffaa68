"""An order of the rows that does not depend on the order of the file."""

import numpy as np

from rdcont.arrays import FloatArray, IntArray


def sort_rows(
    distance: FloatArray, rows: IntArray, keys: list[np.ndarray]
) -> tuple[FloatArray, IntArray]:
    """Sort distances and their rows. Each key in turn breaks ties, so the file's order is lost."""
    order = distance.argsort()
    distance, rows = distance.take(order), rows.take(order)
    fresh = distance[1:] != distance[:-1]
    for key in keys:
        if fresh.all():
            break
        tied = np.flatnonzero(~(np.append(True, fresh) & np.append(fresh, True)))
        group = np.cumsum(np.append(True, fresh)[tied])
        # One sort of whole numbers is several times quicker than a lexicographic sort.
        combined = group * len(tied) + np.unique(key[rows[tied]], return_inverse=True)[1]
        order = np.argsort(combined)
        rows[tied], combined = rows[tied][order], combined[order]
        fresh[tied[:-1]] = combined[1:] != combined[:-1]
    return distance, rows

"""Statistics of rows that each stand for several identical people, as with frequency weights.

Each function gives what it would on the people's own records. `counts` is None where every row is
one person.
"""

import numpy as np

from rdcont.arrays import FloatArray, IntArray

Counts = IntArray | None


def size(rows: np.ndarray, counts: Counts) -> int:
    """Return the number of people."""
    return len(rows) if counts is None else int(counts.sum())


def marked(mask: np.ndarray, counts: Counts) -> int:
    """Return the number of people in the rows that `mask` marks."""
    return int(np.count_nonzero(mask) if counts is None else counts[mask].sum())


def among(counts: Counts, rows: slice | np.ndarray) -> Counts:
    """Return the counts of some of the rows."""
    return None if counts is None else counts[rows]


def tally(codes: IntArray, counts: Counts, minlength: int = 0) -> IntArray:
    """Return the number of people with each code."""
    return np.bincount(codes, counts, minlength).astype(np.intp, copy=False)


def per_person(totals: FloatArray, counts: Counts) -> FloatArray:
    """Share each row's total, such as its weight or its leverage, among its people."""
    return totals if counts is None else totals / counts


def summed(values: FloatArray, counts: Counts) -> FloatArray:
    """Return each row's total of what each of its people has."""
    return values if counts is None else values * counts


def squares(totals: FloatArray, counts: Counts) -> FloatArray:
    """Return, for each row, the sum of the squares of its people's parts of `totals`."""
    return totals * per_person(totals, counts)


def mean(values: FloatArray, counts: Counts) -> float:
    return float(summed(values, counts).sum() / size(values, counts))


def variance(values: FloatArray, counts: Counts, ddof: int = 1) -> float:
    squared = np.square(values - mean(values, counts))
    return float(summed(squared, counts).sum() / (size(values, counts) - ddof))


def std(values: FloatArray, counts: Counts, ddof: int = 1) -> float:
    return float(np.sqrt(variance(values, counts, ddof)))


def rows_of(people: int | IntArray, counts: Counts) -> IntArray:
    """Return the rows of these people, who are numbered from 0 in the order of the rows."""
    people = np.asarray(people)
    return people if counts is None else counts.cumsum().searchsorted(people, "right")


def ranked(values: FloatArray, counts: Counts, ranks: int | IntArray) -> FloatArray:
    """Return order statistics. The least has rank 0."""
    if counts is None:
        return (np.sort(values) if np.ndim(ranks) else np.partition(values, ranks))[ranks]
    order = np.argsort(values)
    return values[order[rows_of(ranks, counts[order])]]


def quantile(values: FloatArray, counts: Counts, levels: FloatArray) -> FloatArray:
    """Interpolate between order statistics, as NumPy does."""
    if counts is None:
        return np.quantile(values, levels)
    whole, part = np.divmod(levels * (counts.sum() - 1), 1)
    low, high = ranked(values, counts, np.array([whole, whole + (part > 0)], dtype=np.intp))
    return low + part * (high - low)


def median(values: FloatArray, counts: Counts) -> float:
    people = size(values, counts)
    return float(ranked(values, counts, np.array([people - 1, people]) // 2).sum() / 2)


def every(step: int, counts: Counts) -> slice | IntArray:
    """Return the row of every `step`-th person. A row of many may come several times."""
    if counts is None:
        return slice(None, None, step)
    return rows_of(np.arange(0, counts.sum(), step), counts)


def thinned(values: FloatArray, counts: Counts, most: int) -> FloatArray:
    """Return the values of at most so many people, evenly spaced."""
    return values[every(1 + size(values, counts) // most, counts)]

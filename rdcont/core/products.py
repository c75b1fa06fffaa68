"""Products of short, wide matrices: a few variables by many rows.

BLAS splits a large product over its threads, which is slow at these shapes, and makes the last
digits depend on the number of workers. So it is given the rows in pieces that it does on one.
"""

import numpy as np

from rdcont.arrays import FloatArray, IntArray
from rdcont.core.compiled import compiled
from rdcont.frequencies import Counts, per_person

#: With more pairs of variables than this, the pieces would be too short to pay.
MAX_PAIRS = 4_000
#: The multiplications that OpenBLAS does on one thread, for two matrices and with a vector.
MATRIX_WORK = 262_144
VECTOR_WORK = 9_215
#: A stack holds at most this many numbers, which stay in the cache.
STACK_CELLS = 90_000


def slices(count: int, cells: int) -> list[slice]:
    """Deal `count` items, which each need so many `cells`, into runs worth doing together."""
    size = max(STACK_CELLS // max(cells, 1), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def _work(height: int, width: int) -> int:
    return VECTOR_WORK if height == 1 or width == 1 else MATRIX_WORK


def _is_small(height: int, width: int, rows: int) -> bool:
    """Tell whether a product is best done whole."""
    return height * width * rows <= _work(height, width) or height * width > MAX_PAIRS


def _pieces(height: int, width: int, *arrays: FloatArray) -> tuple[list[FloatArray], int]:
    """Return each array's leading rows as a stack of equal pieces, and where those end."""
    size = _work(height, width) // (height * width)
    count = (arrays[0].shape[1] - 1) // size
    end = count * size
    return [each[:, :end].reshape(len(each), count, size).swapaxes(0, 1) for each in arrays], end


def inner(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return `a @ b.T`."""
    if _is_small(len(a), len(b), a.shape[1]):
        return a @ b.T
    pieces, end = _pieces(len(a), len(b), a, b)
    return (pieces[0] @ pieces[1].swapaxes(1, 2)).sum(axis=0) + a[:, end:] @ b[:, end:].T


def cross(a: FloatArray, b: FloatArray, weights: FloatArray) -> FloatArray:
    """Return Σ_i weights_i a_ji b_ki, for every variable j of `a` and k of `b`."""
    if len(a) > len(b):  # weighting the fewer variables is less work
        return cross(b, a, weights).T
    if a.size <= STACK_CELLS:
        return inner(a * weights, b)
    total = np.zeros((len(a), len(b)))
    for rows in slices(len(weights), len(a)):
        total += inner(a[:, rows] * weights[rows], b[:, rows])
    return total


def gram(a: FloatArray) -> FloatArray:
    """Return `a @ a.T`."""
    return inner(a, a)


def combine(
    coefficients: FloatArray, variables: FloatArray, onto: FloatArray | None = None
) -> FloatArray:
    """Return `coefficients @ variables`, plus `onto` if that is given."""
    if _is_small(len(coefficients), len(variables), variables.shape[1]):
        out = coefficients @ variables
    else:
        out = np.empty((len(coefficients), variables.shape[1]))
        pieces, end = _pieces(*coefficients.shape, variables, out)
        np.matmul(coefficients, pieces[0], out=pieces[1])
        np.matmul(coefficients, variables[:, end:], out=out[:, end:])
    return out if onto is None else np.add(out, onto, out=out)


def concentration(values: FloatArray, counts: Counts = None) -> FloatArray:
    """Return Σv⁴ / (Σv²)² for each row of `values`, or NaN if it is all zero.

    A column's v² is the sum of `counts` equal ones.
    """
    found = np.empty(len(values))
    for run in slices(*values.shape):
        with np.errstate(all="ignore"):
            shares = np.square(values[run])
            shares *= 1 / shares.sum(axis=1, keepdims=True)  # so that no unit of measure overflows
        found[run] = np.einsum("ji,ji->j", shares, per_person(shares, counts))
    return found


def dot(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return `a @ b` for a vector `b`."""
    return a @ b if a.size <= VECTOR_WORK else np.einsum("...i,i->...", a, b)


@compiled
def scatter_multiples(
    values: FloatArray, scales: FloatArray, weights: FloatArray, columns: IntArray, out: FloatArray
) -> None:
    """`scatter` row j of `values`, times each `scales[j, k]`, to `out[j, k]`."""
    for j in range(len(values)):
        for k in range(len(scales[j])):
            scale = scales[j, k]
            for i in range(len(columns)):
                out[j, k, np.uintp(columns[i])] += scale * weights[i] * values[j, i]


def scatter(values: FloatArray, weights: FloatArray, columns: IntArray, out: FloatArray) -> None:
    """Add `weights` times each row of `values` to that row of `out`, at `columns`."""
    scatter_multiples(values, np.ones((len(values), 1)), weights, columns, out[:, None])

"""Products of short, wide matrices: a few variables by many rows.

With many rows BLAS is slow at these shapes, and it splits long sums over its threads, so that their
last digits would depend on the number of workers. These loops do neither. With few rows NumPy is as
quick, and a small fit then has none of them to compile. The shapes alone decide which is used.

`cross` and `combine` also take stacks of matrices along a first axis, so that many small products
cost one call.
"""

from itertools import repeat

import numpy as np

from rdcont.arrays import FloatArray, IntArray
from rdcont.smoothing.compiled import compiled

#: Rows handled at a time, so that each variable is read from the first-level cache.
BLOCK = 512
#: With more pairs of variables than this, BLAS wins after all.
MAX_PAIRS = 4_000
#: NumPy does the work up to this many rows and this many multiplications.
FEW_ROWS = 8_192
LITTLE_WORK = 1_000_000
#: The multiplications that OpenBLAS does on one thread, for two matrices and with a vector.
MATRIX_WORK = 262_144
VECTOR_WORK = 9_215
#: A stack holds at most this many numbers, which stay in the cache.
STACK_CELLS = 90_000


def stacks(items: np.ndarray, cells: int) -> list[np.ndarray]:
    """Deal `items`, which each need so many `cells`, into runs that are worth doing together."""
    size = max(STACK_CELLS // max(cells, 1), 1)
    return [items[start : start + size] for start in range(0, len(items), size)]


def is_small(pairs: int, rows: int) -> bool:
    return rows <= FEW_ROWS and pairs * rows <= LITTLE_WORK


def _small_product(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return `a @ b` in a way that leaves BLAS on one thread."""
    (height, inner), width = a.shape[-2:], b.shape[-1]
    limit = VECTOR_WORK if 1 in (height, width) else MATRIX_WORK
    if height * inner * width <= limit:
        return a @ b
    if limit == VECTOR_WORK or inner < width:
        return np.einsum("...ij,...jk->...ik", a, b)
    half = inner // 2
    first, second = (a[..., :half], b[..., :half, :]), (a[..., half:], b[..., half:, :])
    return _small_product(*first) + _small_product(*second)


@compiled
def _cross(a: FloatArray, b: FloatArray, weights: FloatArray, out: FloatArray) -> None:
    for start in range(0, len(weights), BLOCK):
        w = weights[start : start + BLOCK]
        for k in range(len(b)):
            second = b[k, start : start + BLOCK]
            for j in range(len(a)):
                first = a[j, start : start + BLOCK]
                total = 0.0
                for i in range(len(w)):
                    total += w[i] * first[i] * second[i]
                out[j, k] += total


@compiled
def _lower_gram(a: FloatArray, out: FloatArray) -> None:
    for start in range(0, a.shape[1], BLOCK):
        for j in range(len(a)):
            first = a[j, start : start + BLOCK]
            for k in range(j + 1):
                second = a[k, start : start + BLOCK]
                total = 0.0
                for i in range(len(first)):
                    total += first[i] * second[i]
                out[j, k] += total


def concentration(values: FloatArray) -> FloatArray:
    """Return Σv⁴ / (Σv²)² for each row of `values`, or NaN if it is all zero."""
    found = np.empty(len(values))
    with np.errstate(all="ignore"):
        for run in stacks(np.arange(len(values)), values.shape[1]):
            shares = np.square(values[run[0] : run[-1] + 1])
            shares *= 1 / shares.sum(axis=1, keepdims=True)  # so that no unit of measure overflows
            found[run] = np.einsum("ji,ji->j", shares, shares)
    return found


@compiled
def _add_combinations(coefficients: FloatArray, variables: FloatArray, out: FloatArray) -> None:
    for start in range(0, out.shape[1], BLOCK):
        for k in range(len(out)):
            target = out[k, start : start + BLOCK]
            for j in range(len(variables)):
                source = variables[j, start : start + BLOCK]
                coefficient = coefficients[k, j]
                for i in range(len(target)):
                    target[i] += coefficient * source[i]


def cross(a: FloatArray, b: FloatArray, weights: FloatArray) -> FloatArray:
    """Return Σ_i weights_i a_ji b_ki, for every variable j of `a` and k of `b`."""
    if is_small(a.shape[-2] * b.shape[-2], weights.shape[-1]):
        return _small_product(a * weights[..., None, :], b.swapaxes(-1, -2))
    if weights.ndim > 1:
        return np.array(list(map(cross, a if a.ndim > 2 else repeat(a), b, weights)))
    if len(a) * len(b) > MAX_PAIRS:
        return (a * weights) @ b.T
    out = np.zeros((len(a), len(b)))
    _cross(np.ascontiguousarray(a), np.ascontiguousarray(b), np.ascontiguousarray(weights), out)
    return out


def gram(a: FloatArray) -> FloatArray:
    """Return `a @ a.T`."""
    if a.shape[1] <= FEW_ROWS and len(a) ** 2 <= MAX_PAIRS:
        return _small_product(a, a.T)
    if len(a) ** 2 > MAX_PAIRS:
        return a @ a.T
    out = np.zeros((len(a), len(a)))
    _lower_gram(np.ascontiguousarray(a), out)
    return out + np.tril(out, -1).T


def add_combinations(coefficients: FloatArray, variables: FloatArray, out: FloatArray) -> None:
    """Add `coefficients @ variables` to `out`."""
    if is_small(coefficients.size, variables.shape[1]):
        out += _small_product(coefficients, variables)
    else:
        _add_combinations(np.ascontiguousarray(coefficients), np.ascontiguousarray(variables), out)


def combine(
    coefficients: FloatArray, variables: FloatArray, onto: FloatArray | None = None
) -> FloatArray:
    """Return `coefficients @ variables`, added to a copy of `onto` if that is given."""
    if is_small(coefficients.shape[-2] * coefficients.shape[-1], variables.shape[-1]):
        out = _small_product(coefficients, variables)
        return out if onto is None else np.add(out, onto, out=out)
    out = np.empty((*coefficients.shape[:-1], variables.shape[-1]))
    out[...] = 0 if onto is None else onto
    for at in np.ndindex(out.shape[:-2]):
        add_combinations(coefficients[at], variables[at], out[at])
    return out


def dot(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return `a @ b` for a vector `b`."""
    return a @ b if a.size <= VECTOR_WORK else np.einsum("...i,i->...", a, b)


@compiled
def scatter(values: FloatArray, weights: FloatArray, columns: IntArray, out: FloatArray) -> None:
    """Add `weights` times each row of `values` to that row of `out`, at `columns`."""
    for k in range(len(values)):
        for i in range(len(columns)):
            out[k, np.uintp(columns[i])] += weights[i] * values[k, i]


@compiled
def scatter_residuals(
    values: FloatArray,
    coefficients: FloatArray,
    design: FloatArray,
    weights: FloatArray,
    columns: IntArray,
    out: FloatArray,
    residuals: FloatArray,
) -> None:
    """`scatter` the `residuals` of `values - coefficients @ design`, a BLOCK at a time."""
    for start in range(0, len(columns), BLOCK):
        w, at = weights[start : start + BLOCK], columns[start : start + BLOCK]
        for k in range(len(values)):
            source, target = values[k, start : start + BLOCK], out[k]
            for i in range(len(w)):
                residuals[i] = source[i]
            for j in range(len(design)):
                source, coefficient = design[j, start : start + BLOCK], coefficients[k, j]
                for i in range(len(w)):
                    residuals[i] -= coefficient * source[i]
            for i in range(len(w)):
                target[np.uintp(at[i])] += w[i] * residuals[i]

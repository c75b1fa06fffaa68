"""The bootstrap: many independent draws, with the same answer on any number of workers."""

import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.errors import EstimationError

#: Draws sent to a worker at a time: enough to pay for sending the data, few enough to stop soon.
BATCH = 20
#: Seconds before the progress bar appears unasked.
PATIENCE = 1.0

Draw = Callable[[np.random.Generator], FloatArray]


@dataclass(frozen=True)
class Resampling:
    """How many draws to make, and where."""

    reps: int
    seed: int
    n_jobs: int | None
    progress: bool | None


def _run_batch(draw: Draw, seed: int, numbers: range, size: int) -> FloatArray:
    out = np.full((len(numbers), size), np.nan)
    for row, number in enumerate(numbers):
        # A draw's seed depends on its number alone, and so not on who runs it.
        generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
        try:
            out[row] = draw(generator)
        except EstimationError:
            continue
    return out


def _watched() -> bool:
    """Whether a person is likely to see a progress bar."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def bootstrap_covariance(
    draw: Draw, values: FloatArray, plan: Resampling
) -> tuple[FloatArray, int]:
    """Return the covariance of `draw` and the number of draws that failed.

    A draw fails if it cannot give every estimate that is finite in `values`.
    """
    from joblib import Parallel, delayed
    from tqdm import tqdm

    batches = (range(at, min(at + BATCH, plan.reps)) for at in range(0, plan.reps, BATCH))
    # Workers get plain copies: joblib's read-only memory maps would make numba compile again.
    results = Parallel(n_jobs=plan.n_jobs, return_as="generator", max_nbytes=None)(
        delayed(_run_batch)(draw, plan.seed, numbers, len(values)) for numbers in batches
    )
    known = np.isfinite(values)
    count, total, products = 0, np.zeros(known.sum()), np.zeros((known.sum(), known.sum()))
    with tqdm(
        total=plan.reps,
        desc="Bootstrap",
        unit="draw",
        disable=not (_watched() if plan.progress is None else plan.progress),
        delay=PATIENCE if plan.progress is None else 0,
        leave=False,
    ) as bar:
        for batch in results:
            errors = batch[:, known] - values[known]
            errors = errors[np.isfinite(errors).all(axis=1)]
            count += len(errors)
            total += errors.sum(axis=0)
            products += np.einsum("ij,ik->jk", errors, errors)
            bar.update(len(batch))
    covariance = np.full((len(values), len(values)), np.nan)
    if count > 1:
        covariance[np.ix_(known, known)] = (products - np.outer(total, total) / count) / (count - 1)
    return covariance, plan.reps - count

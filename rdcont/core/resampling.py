"""The bootstrap and the jackknife: many refits, with the same answer on any number of workers."""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from rdcont.arrays import FloatArray
from rdcont.core.products import concentration, gram
from rdcont.errors import EstimationError

#: Draws sent to a worker at a time: enough to pay for sending the data, few enough to stop soon.
BATCH = 20
#: Batches for each worker between updates of the progress bar, where results come only as lists.
ROUND = 4
#: Seconds before the progress bar appears unasked.
PATIENCE = 1.0

#: Takes a refit's number, and gives its estimates.
Draw = Callable[[int], FloatArray]
RandomDraw = Callable[[np.random.Generator], FloatArray]


@dataclass(frozen=True)
class Resampling:
    """How many draws to make, and where."""

    reps: int
    seed: int
    n_jobs: int | None
    progress: bool | None


def _run_batch(draw: Draw, numbers: range, size: int) -> FloatArray:
    out = np.full((len(numbers), size), np.nan)
    for row, number in enumerate(numbers):
        with suppress(EstimationError):
            out[row] = draw(number)
    return out


def _run_batches(draw: Draw, plan: Resampling, size: int) -> Iterator[FloatArray]:
    """Yield the draws in order, a batch at a time, from joblib's active backend."""
    from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

    def tasks(draw: Draw) -> Iterator[object]:
        for at in range(0, plan.reps, BATCH):
            yield delayed(_run_batch)(draw, range(at, min(at + BATCH, plan.reps)), size)

    # Workers get plain copies: joblib's read-only memory maps would make numba compile again.
    try:
        parallel = Parallel(n_jobs=plan.n_jobs, return_as="generator", max_nbytes=None)
    except ValueError:  # a backend such as multiprocessing, which returns only whole lists
        parallel = Parallel(n_jobs=plan.n_jobs, max_nbytes=None)
    if parallel.return_generator:
        yield from parallel(tasks(draw))
        return
    # Such a backend may have only plain pickle, which cannot send a closure.
    waiting = tasks(wrap_non_picklable_objects(draw, keep_wrapper=False))
    with parallel:
        while next_round := list(islice(waiting, ROUND * effective_n_jobs(plan.n_jobs))):
            yield from parallel(next_round)


def _watched() -> bool:
    """Whether a person is likely to see a progress bar."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(name: str, total: int | None, shown: bool | None, unit: str = "draw") -> Any:
    """Return a bar. Unless it is `shown` or not, it appears if someone watches a long wait."""
    from tqdm import tqdm

    return tqdm(
        total=total,
        desc=name,
        unit=unit,
        disable=not (_watched() if shown is None else shown),
        delay=PATIENCE if shown is None else 0,
        leave=False,
    )


def _batches(draw: Draw, size: int, plan: Resampling, name: str) -> Iterator[FloatArray]:
    """Yield batches of draws, under a progress bar. A draw that fails is all NaN."""
    with progress_bar(name, plan.reps, plan.progress) as bar:
        for batch in _run_batches(draw, plan, size):
            yield batch
            bar.update(len(batch))


def _errors(draw: Draw, values: FloatArray, plan: Resampling, name: str) -> Iterator[FloatArray]:
    """Yield batches of draws less the finite `values`. A draw that lacks one of those fails."""
    known = np.isfinite(values)
    for batch in _batches(draw, len(values), plan, name):
        errors = batch[:, known] - values[known]
        yield errors[np.isfinite(errors).all(axis=1)]


def _seeded(draw: RandomDraw, seed: int, number: int) -> FloatArray:
    # A draw's seed depends on its number alone, and so not on who runs it.
    return draw(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))))


def seeded_draws(draw: RandomDraw, size: int, plan: Resampling, name: str) -> FloatArray:
    """Return every draw's `size` numbers; NaN for a draw that failed."""
    return np.vstack([*_batches(partial(_seeded, draw, plan.seed), size, plan, name)])


def bootstrap_covariance(
    draw: RandomDraw, values: FloatArray, plan: Resampling
) -> tuple[FloatArray, int]:
    """Return the covariance of `draw` and the number of draws that failed."""
    known = np.isfinite(values)
    count, total, products = 0, np.zeros(known.sum()), np.zeros((known.sum(), known.sum()))
    for errors in _errors(partial(_seeded, draw, plan.seed), values, plan, "Bootstrap"):
        count += len(errors)
        total += errors.sum(axis=0)
        products += np.einsum("ij,ik->jk", errors, errors)
    covariance = np.full((len(values), len(values)), np.nan)
    if count > 1:
        covariance[np.ix_(known, known)] = (products - np.outer(total, total) / count) / (count - 1)
    return covariance, plan.reps - count


def jackknife_covariance(
    without: Draw, values: FloatArray, groups: int, plan: Resampling
) -> tuple[FloatArray, int]:
    """Return the covariance from leaving out each group, and the number of refits that failed.

    It is centred on `values`, with no factor (G − 1)/G, as in Hansen (2025). Each error is then
    widened so that the normal 95% interval is Student's, as in Imbens and Kolesár (2016), with
    Satterthwaite's count of the groups that it rests on.
    """
    errors = np.vstack([*_errors(without, values, replace(plan, reps=groups), "Jackknife")]).T
    known, count = np.isfinite(values), errors.shape[1]
    covariance = np.full((len(values), len(values)), np.nan)
    if count > 1:
        degrees = np.fmin(3 / concentration(errors), count - 1)
        widening = stdtrit(degrees, 0.975) / ndtri(0.975)
        covariance[np.ix_(known, known)] = gram(errors * widening[:, None])
    return covariance, groups - count

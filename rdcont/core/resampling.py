"""The bootstrap and the jackknife: many refits, with the same answer on any number of workers."""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from rdcont.arrays import FloatArray
from rdcont.core.dependence import INDEPENDENT
from rdcont.core.linear import ROUNDING, Linear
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


def _errors(draw: Draw, values: FloatArray, plan: Resampling, name: str) -> FloatArray:
    """Return the draws less the `values`: values by draws. One that lacks a finite value fails."""
    errors = np.vstack([*_batches(draw, len(values), plan, name)]) - values
    errors[:, ~np.isfinite(values)] = 0
    errors = errors[np.isfinite(errors).all(axis=1)].T
    # Refits of what is known, such as a rule's kink, differ by rounding error alone.
    return errors * (np.abs(errors).max(axis=1, initial=0) > ROUNDING * np.abs(values))[:, None]


def _seeded(draw: RandomDraw, seed: int, number: int) -> FloatArray:
    # A draw's seed depends on its number alone, and so not on who runs it.
    return draw(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))))


def seeded_draws(draw: RandomDraw, size: int, plan: Resampling, name: str) -> FloatArray:
    """Return every draw's `size` numbers; NaN for a draw that failed."""
    return np.vstack([*_batches(partial(_seeded, draw, plan.seed), size, plan, name)])


def bootstrap(draw: RandomDraw, values: FloatArray, plan: Resampling) -> Linear:
    """Return the values with a column of influence for each draw that succeeded."""
    errors = _errors(partial(_seeded, draw, plan.seed), values, plan, "Bootstrap")
    count = errors.shape[1]
    errors -= errors.sum(axis=1, keepdims=True) / max(count, 1)
    return Linear(values, errors / np.sqrt(max(count - 1, 1)))


def jackknife(without: Draw, values: FloatArray, groups: int, plan: Resampling) -> Linear:
    """Return the values with a column of influence for each group that could be left out.

    It is centred on `values`, with no factor (G − 1)/G, as in Hansen (2025).
    """
    errors = _errors(without, values, replace(plan, reps=groups), "Jackknife")
    degrees = np.fmin(INDEPENDENT.degrees_of_freedom(errors), max(errors.shape[1] - 1, 1))
    return Linear(values, errors, degrees=degrees)

"""How inner loops are compiled, and how independent pieces of work share the cores."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import wraps
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, TypeVar, cast

import numba
import numpy as np
from platformdirs import user_cache_dir

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

#: Reassociation lets sums use vector instructions. Infinities and NaN keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc"}, "error_model": "numpy"}
#: Under this many rows a task is mostly interpreter time, and threads only queue for the GIL.
ROWS_FOR_THREADS = 100_000
#: Each thread holds its own working arrays, and past this the memory bus is the limit anyway.
MAX_THREADS = 4


def subroutine(function: Function) -> Function:
    """Mark a loop that only `compiled` functions call. It is cached as a part of them."""
    return cast(Function, numba.njit(**OPTIONS)(function))


def _cached(function: Callable[..., Any]) -> Any:
    """Compile with a cache in the user's folder, or raise an OSError.

    Left alone, numba writes beside the source, where its files outlive an uninstall and hide the
    next copy. Each version gets a folder, and inside it numba gives each copy its own.
    """
    config: Any = numba.config
    chosen = config.CACHE_DIR
    root = Path(chosen, "rdcont") if chosen else Path(user_cache_dir("rdcont", appauthor=False))
    folder = root / import_module("rdcont").__version__
    folder.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=folder).close()
    config.CACHE_DIR = str(folder)
    try:
        dispatcher = numba.njit(cache=True, **OPTIONS)(function)
    finally:
        config.CACHE_DIR = chosen  # it is the setting of every other package too
    if not Path(dispatcher.stats.cache_path).is_relative_to(folder):
        raise PermissionError(f"numba cannot write to this copy's part of {folder}")
    return dispatcher


def compiled(function: Function) -> Function:
    """Compile a loop for Python to call, and cache the machine code where that is possible."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return np.errstate(all="ignore")(function)  # machine code divides by zero in silence
    current = uncached = numba.njit(**OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # without a cache, each process compiles
        current = _cached(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal current
        tried = current
        try:
            return tried(*arguments)
        except Exception:  # a damaged file or a full disk, either met before the loop starts
            if tried is uncached:
                raise
            current = uncached
            with suppress(Exception):
                tried.recompile()  # empties the cache, so that the next run can fill it again
            return uncached(*arguments)

    return cast(Function, call)


def map_tasks(task: Callable[[Item], Result], items: Iterable[Item], rows: int) -> Iterator[Result]:
    """Yield `task(item)` in order, on several threads if `rows` makes that worth while.

    Only a few tasks are ever ahead of the consumer, which bounds memory and lets Ctrl-C through.
    """
    threads = min(numba.config.NUMBA_NUM_THREADS, MAX_THREADS)  # type: ignore[attr-defined]
    if rows < ROWS_FOR_THREADS or threads == 1:
        yield from map(task, items)
        return
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(task, item))
            if len(pending) > threads + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)

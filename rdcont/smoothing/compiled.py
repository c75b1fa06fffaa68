"""How inner loops are compiled, and how independent pieces of work share the cores."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

#: Under this many rows a task is mostly interpreter time, and threads only queue for the GIL.
ROWS_FOR_THREADS = 20_000
#: Each thread holds its own working arrays, and past this the memory bus is the limit anyway.
MAX_THREADS = 4


def compiled(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache the machine code where that is possible."""
    # Reassociation lets sums use vector instructions. Infinities and NaN keep their meaning.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc"}, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the home folder can be written to
        return cast(Function, numba.njit(**options)(function))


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

"""How inner loops are compiled, and how independent pieces of work share the cores."""

import gc
import pickle
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler import Compiler
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

#: Up to this many rows on a side, a fit does without the loops that take longest to compile.
SMALL_SAMPLE = 1_000
#: Under this many rows a task is mostly interpreter time, and threads only queue for the GIL.
ROWS_FOR_THREADS = 100_000
#: Each thread holds its own working arrays, and past this the memory bus is the limit anyway.
MAX_THREADS = 4


class _CheckedFile(IndexDataCacheFile):
    """Cached code with a checksum, since damaged machine code would crash the process."""

    def save(self, key: object, data: object) -> None:
        content = dumps(data)
        super().save(key, (zlib.crc32(content), content))

    def load(self, key: object) -> object:
        checksum, content = super().load(key) or (None, b"")
        return pickle.loads(content) if checksum == zlib.crc32(content) else None


class _OptionalCache(FunctionCache):
    """A cache whose every failure, such as a full disk or a damaged file, costs only time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFile

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()  # a fresh index, so that the next run has a cache again
            return None

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _PlainCompiler(Compiler):
    """Skips Numba's single-assignment form, which these loops do not need: no name changes type."""

    def define_pipelines(self) -> Any:
        self.state.flags.enable_ssa = False
        return super().define_pipelines()


@contextmanager
def _collection_paused() -> Iterator[None]:
    """Compiling makes so many objects that the collector would walk every module's, repeatedly."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def compiled(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache the machine code where that is possible.

    The function cannot make arrays: its caller passes them in. That saves a third of the time
    to compile, which every user waits for once.
    """
    options: dict[str, Any] = {
        "nogil": True,
        # Reassociation lets sums use vector instructions. Infinities and NaN keep their meaning.
        "fastmath": {"reassoc"},
        "error_model": "numpy",
        "_nrt": False,
        "no_cfunc_wrapper": True,
        "no_rewrites": True,
        "pipeline_class": _PlainCompiler,
    }
    dispatcher = numba.njit(**options)(function)
    dispatcher.compile = _collection_paused()(dispatcher.compile)
    with suppress(RuntimeError, OSError):  # neither the install nor the home folder can be written
        dispatcher._cache = _OptionalCache(function)
    return cast(Function, dispatcher)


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

"""Compiled loops, threads, and the parallel map over local cores or a Dask cluster."""

import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, copy_context
from dataclasses import dataclass
from functools import cache, wraps
from threading import Lock, local
from typing import Any, Generic, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from geoppp._util.progress import listening, report, tracked

_Arguments = ParamSpec("_Arguments")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

THREADED_VALUES = 200_000  # set by hand: waking threads costs more than work on fewer does
_WORKER_START = 4.0  # set by hand: seconds of work that repay starting processes
COMPILING = "Compiling for this computer, which only the first run needs"

_compiling = Lock()
_native_pools = cache(ThreadpoolController)  # made on first use, when BLAS has been loaded
_pool_thread = local()  # `context`, of the thread that it works for, and its share of the `cores`


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile a loop with numba on its first call. It then runs without the interpreter lock.

    The loop cannot call another compiled one. Its machine code is cached on disk where possible.
    One that makes no array and takes no slice compiles three times as fast.
    """
    loops: list[Any] = []

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with _compiling:
            if not loops:
                loops.append(_dispatcher(function))
        return loops[0](*args, **kwargs)

    return call


def _dispatcher(function: Callable[..., Any]) -> Any:
    """numba's, which calls its own ``compile`` for each new kind of arguments."""
    import numba
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, event: Any) -> None:
            getattr(_pool_thread, "context", copy_context()).run(report, COMPILING)

        def on_end(self, event: Any) -> None:
            pass

    options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    options["no_cfunc_wrapper"] = True  # nothing calls a loop from C, so that need not be compiled
    try:
        loop = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        loop = numba.njit(**options)(function)
    load_or_compile = loop.compile

    def compile_for(signature: tuple[Any, ...]) -> Any:
        # A cached loop makes no event.
        with _compiling, event.install_listener("numba:compile", Announcer()):
            try:
                return load_or_compile(signature)
            except Exception:  # a damaged cache fails in any way that unpickling can
                numba.njit(cache=True)(function).recompile()  # which only empties it
                return load_or_compile(signature)

    loop.compile = compile_for
    return loop


def thread_count() -> int:
    """The cores open to this process, or OMP_NUM_THREADS, which joblib sets for its workers.

    A thread of a pool has only its share of them.
    """
    if hasattr(_pool_thread, "cores"):
        return int(_pool_thread.cores)
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdecimal() and int(limit) > 0:
        return int(limit)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threaded(
    function: Callable[[_Item], _Result], items: Iterable[_Item], values: float = math.inf
) -> Iterator[_Result]:
    """``map`` on a pool of threads. Results come in order, so sums do not depend on the pool.

    ``values`` is about how many numbers the items work on in all, where that may be few.
    """
    items = list(items)
    if len(items) < 2 or values < THREADED_VALUES or thread_count() == 1:
        yield from map(function, items)
        return
    given = getattr(_pool_thread, "context", copy_context()), max(thread_count() // len(items), 1)
    with (
        blas_on_one_thread(),
        ThreadPoolExecutor(thread_count(), initializer=_work_for, initargs=given) as pool,
    ):
        yield from pool.map(function, items)


def side_by_side(
    first: Callable[[], _Item], second: Callable[[], _Result]
) -> tuple[_Item, _Result]:
    """Both results, worked out at once. Only ``first`` stays on this thread and shows progress."""
    if thread_count() == 1:
        return first(), second()
    with blas_on_one_thread(), ThreadPoolExecutor(1) as pool:
        aside = pool.submit(second)
        return first(), aside.result()


@contextmanager
def blas_on_one_thread() -> Iterator[None]:
    """BLAS's threads spin for a while after each product, and so take the cores from ours."""
    with _native_pools().limit(limits=1, user_api="blas"):
        yield


def _work_for(context: Context, cores: int) -> None:
    _pool_thread.context, _pool_thread.cores = context, cores


def parallel_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], label: str, *, heavy: bool = False
) -> list[_Result]:
    """``function`` of each item, in order, with progress under ``label``.

    It follows ``joblib.parallel_config``. Without one it uses every core, unless the first item
    shows the work to be too short for that; ``heavy`` says that it is not, and skips the trial.
    Each item must carry its own seed, so that the results do not depend on where they are computed.
    """
    items = list(items)
    return list(tracked(_results(function, items, heavy), label, len(items)))


def _results(
    function: Callable[[_Item], _Result], items: list[_Item], heavy: bool
) -> Iterator[_Result]:
    import joblib

    backend, workers = joblib.parallel.get_active_backend()
    if workers is None and backend.nesting_level:  # inside a worker, and the others are busy too
        workers = 1
    elif workers is None:
        short = False
        if items and not heavy:
            started = time.process_time()
            yield _Task(function, items[0])()
            items = items[1:]
            short = (time.process_time() - started) * len(items) < _WORKER_START
        workers = 1 if short else min(joblib.cpu_count(), len(items))
    if items:
        run = joblib.Parallel(n_jobs=workers, return_as="generator")
        # Each task holds its own data. joblib would scatter arguments over a Dask cluster ahead of
        # their tasks, and what was scattered is lost for good when its worker dies.
        yield from run(joblib.delayed(_Task(function, item))() for item in items)


@dataclass(frozen=True, eq=False, repr=False)
class _Task(Generic[_Item, _Result]):
    function: Callable[[_Item], _Result]
    item: _Item

    def __call__(self) -> _Result:
        with listening(None):  # the item's own steps would only flicker in the progress display
            return self.function(self.item)

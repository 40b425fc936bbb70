"""Compiled loops, and the threads that run them."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, copy_context
from functools import cache, wraps
from threading import Lock, local
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from geoppp.basics.progress import report

_Arguments = ParamSpec("_Arguments")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

THREADED_VALUES = 200_000  # a judgement: waking threads costs more than work on fewer does
COMPILING = "Compiling for this computer, which only the first run needs"

_compiling = Lock()
_native_pools = cache(ThreadpoolController)  # made on first use, when BLAS has been loaded
_pool_thread = local()  # `context`, of the thread that it works for, and its share of the `cores`


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile a loop with numba on its first call. It then runs without the interpreter lock.

    The loop cannot call another compiled one. Its machine code is cached on disk where possible.
    One that makes no array and takes no slice compiles three times as fast.
    """
    machine_code: list[Any] = []

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with _compiling:
            if not machine_code:
                machine_code.append(_compile(function, args))
        return machine_code[0](*args, **kwargs)

    return call


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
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
    with event.install_listener("numba:compile", Announcer()):  # a cached loop makes no event
        loop.compile(tuple(map(numba.typeof, arguments)))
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

"""Compiled loops, and the threads that run them."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, wraps
from threading import Lock
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

_Arguments = ParamSpec("_Arguments")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_compiling = Lock()
_native_pools = cache(ThreadpoolController)  # made on first use, when BLAS has been loaded


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile a loop with numba on its first call. It then runs without the interpreter lock.

    The loop cannot call another compiled one. Its machine code is cached on disk where possible.
    """
    machine_code: list[Any] = []

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with _compiling:
            if not machine_code:
                machine_code.append(_compile(function))
        return machine_code[0](*args, **kwargs)

    return call


def _compile(function: Callable[..., Any]) -> Any:
    import numba

    options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        return numba.njit(**options)(function)


def thread_count() -> int:
    """The cores open to this process, or OMP_NUM_THREADS, which joblib sets for its workers."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdecimal() and int(limit) > 0:
        return int(limit)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threaded(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """``map`` on a pool of threads. Results come in order, so sums do not depend on the pool."""
    items = list(items)
    if len(items) < 2 or thread_count() == 1:
        yield from map(function, items)
        return
    # BLAS would start threads of its own in each of ours, and they would fight for the cores.
    with (
        _native_pools().limit(limits=1, user_api="blas"),
        ThreadPoolExecutor(thread_count()) as pool,
    ):
        yield from pool.map(function, items)

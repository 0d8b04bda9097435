"""How kernels are compiled, and how their work is shared between threads.

A kernel that serves every dimension takes ``axes``, a tuple with one entry for each coordinate.
Its length is a compile-time constant, so the short loops unroll, and a dimension is only
compiled when a run needs it.
"""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
import numpy.typing as npt

from ._cache import cache_for

Array = npt.NDArray[Any]
Arrays = Mapping[str, Array]
Axes = tuple[int, ...]
Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

THREAD_LIMIT: ContextVar[int | None] = ContextVar("threads", default=None)  # set within a sweep

_WIDE = 32  # times the least range, from which the cost of four lanes' own sums is slight
_PROCESS = os.getpid()
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where that is possible."""
    compiled = numba.njit(fastmath={"contract", "reassoc", "arcp", "nsz"}, **_OPTIONS)(function)
    compiled._cache = cache_for(function)
    return compiled


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, into its callers."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def forked() -> bool:
    """Whether this process is a fork. Libraries' pools of threads do not survive one, and hang."""
    return os.getpid() != _PROCESS


def thread_count() -> int:
    """The threads femflow may use: ``OMP_NUM_THREADS`` if it is set, else the usable cores."""
    if forked():
        return 1
    limit = str(THREAD_LIMIT.get() or os.environ.get("OMP_NUM_THREADS", ""))
    if limit.isdigit() and int(limit) > 0:
        return int(limit)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(work: Callable[..., None], count: int, least: int, *arguments: Any) -> None:
    """Call ``work(start, stop, *arguments)`` on ranges that cover ``count`` independent items.

    A thread gets at least ``least`` items. The result must not depend on the split.
    """
    threads = 1 if count < 2 * least else min(thread_count(), count // least)
    if threads == 1:
        work(0, count, *arguments)
        return
    cuts = [count * k // threads for k in range(threads + 1)]
    others = []
    try:
        for start, stop in zip(cuts[1:], cuts[2:]):
            try:
                others.append(_pool(threads - 1).submit(work, start, stop, *arguments))
            except RuntimeError:  # pools shut down when the main thread ends, though others go on
                work(start, stop, *arguments)
        work(0, cuts[1], *arguments)
    finally:
        for other in others:
            other.result()


def in_lanes(work: Callable[[slice], Result], count: int, least: int) -> list[Result]:
    """``work`` of each of a few ranges that cover ``count`` items, with ``least`` or more in each.

    The ranges do not depend on the number of threads, so neither does a sum of the results.
    """
    if count < 2 * least:
        return [work(slice(0, count))]
    lanes = 2 if count < _WIDE * least else 4
    results: dict[int, Result] = {}

    def some(start: int, stop: int) -> None:
        for k in range(start, stop):
            results[k] = work(slice(count * k // lanes, count * (k + 1) // lanes))

    in_threads(some, lanes, 1)
    return [results[k] for k in range(lanes)]


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    """Kept, as starting a thread costs more than a stage of a step. A fork never asks for one."""
    return ThreadPoolExecutor(workers, "femflow")


@helper
def index(place: int) -> Any:
    """Unsigned, so that a hot loop need not ask whether it counts from the end."""
    return np.uint64(place)


@helper
def power(base: float, exponent: float) -> float:
    """Whole exponents are far quicker by multiplication."""
    if exponent == 1:
        return base
    if exponent == 2:
        return base * base
    if exponent == 3:
        return base * base * base
    return base ** int(exponent) if exponent == int(exponent) else base**exponent

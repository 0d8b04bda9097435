"""How kernels are compiled, and how their work is shared between threads.

A kernel that serves every dimension takes ``axes``, a tuple with one entry for each coordinate.
Its length is a compile-time constant, so the short loops unroll, and a dimension is only
compiled when a run needs it.

The first run waits for each kernel that it uses. So the caller makes a kernel's arrays where it
can, as numba compiles each of numpy's functions again for each kind of argument. A branch on a
tuple's length, or on whether an argument is None, is settled first, and only one side is compiled.
"""

import os
from collections.abc import Callable, Iterator, Mapping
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

# From this many times the least range, four lanes are used: their separate sums then cost little.
_WIDE = 32
_BLOCK = 4096
_PROCESS = os.getpid()
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile a function on first use, and keep its machine code on disk where that is possible."""
    return _cached(function, _FAST_MATH)


def ordered_kernel(function: Function) -> Function:
    """Compile a kernel whose sums keep their order.

    The compiler then leaves a loop over a short sparse row alone. With vector instructions such a
    loop can take twice as long.
    """
    return _cached(function, {"contract"})


def _cached(function: Function, fast_math: set[str]) -> Function:
    compiled = numba.njit(fastmath=fast_math, **_OPTIONS)(function)
    compiled._cache = cache_for(function)
    return compiled


def subroutine(function: Function) -> Function:
    """Compile a kernel that only kernels call. It is kept on disk as a part of its callers."""
    return numba.njit(fastmath=_FAST_MATH, no_cpython_wrapper=True, **_OPTIONS)(function)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It is inlined into its callers."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def forked() -> bool:
    """Say whether this process is a fork, in which libraries' pools of threads would hang."""
    return os.getpid() != _PROCESS


def thread_count() -> int:
    """Give the number of threads that femflow may use.

    A forked process has one. Otherwise it is a sweep's limit, or else ``OMP_NUM_THREADS``, or else
    the number of usable cores.
    """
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
    futures = []
    try:
        for start, stop in zip(cuts[1:], cuts[2:]):
            try:
                futures.append(_pool(threads - 1).submit(work, start, stop, *arguments))
            except RuntimeError:  # pools shut down when the main thread ends, though others go on
                work(start, stop, *arguments)
        work(0, cuts[1], *arguments)
    finally:
        for future in futures:
            future.result()


def in_lanes(work: Callable[[slice], Result], count: int, least: int) -> list[Result]:
    """Give ``work(lane)`` for each of one, two or four slices that cover ``count`` items.

    The items are split only so far that each lane has ``least`` or more. The lanes do not depend on
    the number of threads, so neither does a sum of the results.
    """
    if count < 2 * least:
        return [work(slice(0, count))]
    lanes = 2 if count < _WIDE * least else 4
    results: dict[int, Result] = {}

    def run_lanes(start: int, stop: int) -> None:
        for k in range(start, stop):
            results[k] = work(slice(count * k // lanes, count * (k + 1) // lanes))

    in_threads(run_lanes, lanes, 1)
    return [results[k] for k in range(lanes)]


def blocks(count: int, size: int = _BLOCK) -> Iterator[slice]:
    """Yield slices of this ``size`` that cover ``count`` items.

    Array code that takes one block of cells at a time keeps its temporary arrays in the processor's
    cache. On a large mesh that is several times faster, and it bounds memory.
    """
    for start in range(0, count, size):
        yield slice(start, start + size)


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    """Give a pool of threads. A forked process never asks for one.

    The pool is kept, as starting a thread costs more than a stage of a step.
    """
    return ThreadPoolExecutor(workers, "femflow")


@helper
def index(place: int) -> Any:
    """Make an index unsigned, so that a hot loop need not ask whether it counts from the end."""
    return np.uint64(place)


@helper
def power(base: float, exponent: float) -> float:
    """Give ``base ** exponent``. Whole exponents use multiplication, which is far quicker."""
    if exponent == 1:
        return base
    if exponent == 2:
        return base * base
    if exponent == 3:
        return base * base * base
    return base ** int(exponent) if exponent == int(exponent) else base**exponent

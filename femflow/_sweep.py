"""``sweep``: one function, many sets of parameters, on many cores or machines."""

import pickle
import queue
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent import futures
from contextlib import closing
from typing import Any, NamedTuple

from . import _checks
from ._compiled import THREAD_LIMIT, thread_count
from ._errors import FemflowError, InputError, attach, recording, warn
from ._progress import progress_bar

_LIBRARY_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

Task = tuple[bytes, bytes]  # the function and its arguments, each pickled
Results = Iterator[tuple[int, Any]]  # each run's index and result, in the order that they finish


class _Warned(NamedTuple):
    """A run's result from another process, with the warnings that it gave there."""

    result: Any
    messages: list[str]


def sweep(
    function: Callable[..., Any],
    parameters: Iterable[Mapping[str, Any]],
    *,
    executor: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> list[Any]:
    """Call ``function(**p)`` for each dict ``p``, in parallel, and give the results in order.

    A run that raises, or whose process dies, has the exception in place of its result. If the
    sweep itself is interrupted, the exception has ``results``, with None for each unfinished run.
    Each ``FemflowWarning`` of the runs is given again here, at the end.

    Args:
        function: Any function, a lambda or one from a notebook included.
        parameters: The keyword arguments of each run.
        executor: A ``concurrent.futures`` executor or a Dask client. By default, local processes.
        workers: How many local processes. By default ``OMP_NUM_THREADS``, or one for each core.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.

    >>> ff.sweep(lambda m: m**2, [{"m": 2}, {"m": 3}], workers=1)
    [4, 9]
    """
    from threadpoolctl import threadpool_limits

    _checks.function("function", function)
    cases = _cases(parameters)
    process_count = (
        thread_count() if workers is None else _checks.whole_number("workers", workers, 1)
    )
    if executor is not None and (not hasattr(executor, "submit") or workers is not None):
        raise InputError(
            f"executor is {executor!r} and workers is {workers!r}. Give a concurrent.futures "
            "executor or a Dask client, or else a number of workers."
        )
    if isinstance(executor, futures.ThreadPoolExecutor):
        finished_runs = _on_threads(executor, function, cases)
    else:
        packed = _pack("function", function)
        tasks = {k: (packed, _pack(f"parameters[{k}]", case)) for k, case in enumerate(cases)}
        if executor is None:
            finished_runs = _on_processes(tasks, process_count)
        elif hasattr(executor, "scheduler_info"):
            finished_runs = _on_dask(executor, tasks)
        else:
            finished_runs = _on_executor(executor, tasks)
    results: list[Any] = [None] * len(cases)
    messages: dict[int, list[str]] = {}
    bar = progress_bar(progress, total=len(cases), unit="run")
    try:
        with bar, threadpool_limits(1), closing(finished_runs):  # type: ignore[type-var]
            for index, result in finished_runs:
                if isinstance(result, _Warned):
                    result, messages[index] = result
                results[index] = result
                bar.update()
        for index in sorted(messages):
            for message in messages[index]:
                warn(f"In run {index}, with {cases[index]!r:.80}: {message}")
    except BaseException as error:
        attach(error, "results", results)
        raise
    return results


def _cases(parameters: Any) -> list[dict[str, Any]]:
    """Give ``parameters`` as a list of dicts, or raise InputError."""
    is_list = isinstance(parameters, Iterable) and not isinstance(parameters, Mapping)
    cases: list[Any] = list(parameters) if is_list else [None]
    if not all(isinstance(case, Mapping) for case in cases):
        raise InputError(
            f"parameters is {parameters!r:.80}. Give a list of dicts, such as [{{'m': 2}}]."
        )
    return [dict(case) for case in cases]


def _pack(name: str, value: Any) -> bytes:
    """Pickle a value for another process, or raise InputError."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to another process: {error}. Keep open files and locks inside "
            "the function, or use a ThreadPoolExecutor."
        ) from None


def _attempt(function: Callable[..., Any], arguments: dict[str, Any], threads: int) -> Any:
    """Give ``function(**arguments)``, or the error that it raises, within so many ``threads``."""
    from threadpoolctl import threadpool_limits

    token = THREAD_LIMIT.set(threads)
    try:
        with threadpool_limits(threads):
            return function(**arguments)
    except (Exception, SystemExit) as error:
        error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return error
    finally:
        THREAD_LIMIT.reset(token)


def _work(task: Task, threads: int = 1) -> bytes:
    """Do one run in a worker, and give its result and its warnings, pickled.

    Only this sweep's own messages are unpickled, never a file.
    """
    with recording() as messages:
        result = _attempt(pickle.loads(task[0]), pickle.loads(task[1]), threads)
    return _pack("The result", _Warned(result, list(messages)))


def _outcome(future: Any) -> Any:
    """Give a finished future's unpickled result, or the exception that takes its place."""
    try:
        return pickle.loads(future.result())
    except Exception as error:
        return error


def _on_threads(
    executor: Any, function: Callable[..., Any], cases: list[dict[str, Any]]
) -> Results:
    """Run the cases on the user's pool of threads, for which nothing is pickled."""
    index_of = {executor.submit(_attempt, function, case, 1): k for k, case in enumerate(cases)}
    try:
        yield from ((index_of[done], done.result()) for done in futures.as_completed(index_of))
    finally:
        for future in index_of:
            future.cancel()


def _on_processes(tasks: dict[int, Task], workers: int) -> Results:
    """Run the tasks in local processes.

    Each worker has a pool to itself, so one that dies takes only its own run with it.
    """
    import loky

    workers = min(workers, len(tasks))
    threads = max(1, thread_count() // max(workers, 1))
    limits = dict.fromkeys(_LIBRARY_LIMITS, str(threads))
    waiting = iter(tasks.items())
    running = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def feed(pool: Any) -> None:
        """Give the next task to ``pool``, or to a new one if it is None. Close an idle pool."""
        for index, task in waiting:
            pool = pool or loky.ProcessPoolExecutor(1, env=limits)
            future = pool.submit(_work, task, threads)
            running[future] = index, pool
            future.add_done_callback(finished.put)
            return
        if pool is not None:
            pool.shutdown(wait=False)

    try:
        for _ in range(workers):
            feed(None)
        while running:
            future = finished.get()
            index, pool = running.pop(future)
            result = _outcome(future)
            if isinstance(future.exception(), futures.BrokenExecutor):
                pool.shutdown()
                pool = None
                cause = result
                result = FemflowError(
                    f"The process of run {index} died. If it ran out of memory, use fewer workers."
                )
                result.__cause__ = cause
            feed(pool)
            yield index, result
    finally:
        for _, pool in running.values():
            pool.shutdown(kill_workers=True)


def _on_executor(executor: Any, tasks: dict[int, Task]) -> Results:
    """Run the tasks on the user's ``concurrent.futures`` executor.

    A dead worker breaks a standard pool for good. The tasks that are then unfinished are run in
    local processes.
    """
    index_of = {}
    unfinished = dict(tasks)
    try:
        for index, task in tasks.items():
            try:
                index_of[executor.submit(_work, task)] = index
            except futures.BrokenExecutor:
                break
        for done in futures.as_completed(index_of):
            if done.cancelled() or not isinstance(done.exception(), futures.BrokenExecutor):
                del unfinished[index_of[done]]
                yield index_of[done], _outcome(done)
    finally:
        for future in index_of:
            future.cancel()
    yield from _on_processes(unfinished, thread_count())


def _on_dask(client: Any, tasks: dict[int, Task]) -> Results:
    """Run the tasks on a Dask client.

    When a worker dies, Dask blames every run that was on it. So each of those gets one more try,
    alone.
    """
    from distributed import KilledWorker, as_completed

    index_of = {client.submit(_work, task, pure=False): index for index, task in tasks.items()}
    blamed = []
    for done in as_completed(list(index_of)):
        index = index_of.pop(done)
        result = _outcome(done)
        if isinstance(result, KilledWorker):
            blamed.append(index)
        else:
            yield index, result
    for index in blamed:
        yield index, _outcome(client.submit(_work, tasks[index], pure=False))

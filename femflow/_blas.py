"""Keeping BLAS to one thread while a run lasts.

femflow asks BLAS for little but products of vectors. Its threads would make their rounding depend
on the number of cores, and between products they would spin on the cores that the kernels need.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_limits: list[Any] = []  # of the runs in progress, of which the first has the user's own setting


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread, until the last of the runs that overlap has ended."""
    _limits.append(_libraries().limit(limits=1))
    try:
        yield
    finally:
        last = _limits.pop()
        if not _limits:
            last.restore_original_limits()

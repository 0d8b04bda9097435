"""The cache of compiled kernels. A fault of the disk may cost time, but never a run or an answer.

numba's own cache is not enough. It watches only the file that defines a kernel, it trusts its
index, and it lets the disk's errors reach the caller.
"""

import logging
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache, NullCache


@cache
def _text(path: str) -> bytes:
    """Give the text of a source file. It is empty if the file cannot be read."""
    try:
        return Path(path).read_bytes()
    except OSError:
        return b""


def _names(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names that ``code`` uses, in its nested functions too."""
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


def _frozen(function: Any, seen: set[Any]) -> Iterator[bytes]:
    """Yield, as bytes, a function's source file and the global values that compiling would freeze.

    The compiled functions that it calls are searched too, except for those already ``seen``.
    """
    yield _text(function.__code__.co_filename)
    names = list(_names(function.__code__))
    values = [function.__globals__.get(name) for name in names]
    for module in [value for value in values if isinstance(value, ModuleType)]:
        values += [vars(module).get(name) for name in names]
    for value in values:
        if isinstance(value, int | float | complex | str | tuple | np.generic):
            yield repr(value).encode()
        elif isinstance(value, np.ndarray):
            yield value.tobytes()
        elif hasattr(value, "py_func") and value not in seen:
            seen.add(value)
            yield from _frozen(value.py_func, seen)


@cache
def _explain() -> None:
    """Tell the user, once, that compiled code cannot be kept.

    The message goes to the log, because the user may have made warnings into errors.
    """
    logging.getLogger(__package__).warning(
        "femflow cannot keep its compiled code on disk, so it will compile again at each start. "
        "Make room there, or set NUMBA_CACHE_DIR to a folder that you can write to."
    )


class _LabelledFiles:
    """A wrapper of numba's cache ``files`` that stores each entry's key beside its code.

    After a failed save, the index may point to code that was compiled from other sources. Such an
    entry has the wrong key, and is not loaded.
    """

    def __init__(self, files: Any) -> None:
        self.files = files
        self.flush = files.flush
        self.stamp = files._source_stamp

    def load(self, key: Any) -> Any:
        stored = self.files.load(key)
        return stored[1] if stored and stored[0] == (self.stamp, key) else None

    def save(self, key: Any, code: Any) -> None:
        self.files.save(key, ((self.stamp, key), code))


class _OnDisk(FunctionCache):
    """numba's cache, whose keys cover all that a kernel calls, and whose errors are caught."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        with suppress(AttributeError):  # if numba's private names have gone, its own files serve
            self._cache_file: Any = _LabelledFiles(self._cache_file)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        options = _text(str(Path(__file__).with_name("_compiled.py")))
        frozen = zlib.crc32(b"\0".join([options, *_frozen(self._py_func, set())]))
        return super()._index_key(signature, codegen), frozen

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged file shows as any error at all
            return None

    def save_overload(self, signature: Any, code: Any) -> None:
        try:
            super().save_overload(signature, code)
        except Exception:
            try:  # with a new index, in case that was damaged
                self.flush()
                super().save_overload(signature, code)
            except Exception:
                _explain()


class _Nowhere(NullCache):
    """A cache that keeps nothing, and tells the user so."""

    def save_overload(self, *_: Any) -> None:
        _explain()


def cache_for(function: Callable[..., Any]) -> Any:
    """Give the cache in which numba is to keep this kernel's machine code."""
    try:
        return _OnDisk(function)
    except (RuntimeError, AttributeError):  # no folder is writable, or numba's cache has changed
        return _Nowhere()
